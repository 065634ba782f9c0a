"""``torchdual train``. The same code runs in one process and at each of many sites."""

import warnings
from argparse import Namespace
from contextlib import ExitStack
from pathlib import Path
from typing import Any

from torchdual.cli import output, personal, report, summary
from torchdual.cli.arguments import dialect
from torchdual.cli.failures import say
from torchdual.cli.folder import Folder, agree_folder
from torchdual.cli.models import build_estimator, choose_model, settle_intercept, survival_columns, wants_classifier
from torchdual.cli.wording import as_flags
from torchdual.data.site_data import RANK, SiteData, localize, read_beside
from torchdual.data.splits import group
from torchdual.errors import InputError, RowWarning
from torchdual.estimators import save
from torchdual.estimators.gain import gain_from_joining
from torchdual.estimators.scoring import score_sites
from torchdual.estimators.summary import summarize
from torchdual.model.combinations import Request, refuse_conflicts
from torchdual.network import Sites, current_sites, using
from torchdual.network.dialogue import Question, asking

MODEL_FLAGS = (
    *("model", "C", "alpha", "l1_ratio", "power", "class_weight", "no_intercept", "summary", "cv", "scoring"),
    *("report", "solver", "oracle", "mixing", "tol", "max_rounds", "no_share_hessians", "loss", "asleep"),
    *("compression", *personal.FLAGS),
)
"""All sites must give these alike."""
DATA_FLAGS = (
    *("drop", "categorical", "site_column", "weight_column", "offset_column", "scale"),
    *("graph", "split", "concentration", "seed", "holdout", "test"),
    *("event_value", "entry_column", "exposure_column", "trials_column", "formula"),
)
"""``read_sites`` takes these under the same names."""
REPORTED_AGENTS = range(2, 33)


def run(arguments: Namespace, sites: Sites | None = None) -> int:
    def attempt(sites: Sites, again: bool) -> tuple[int, dict[str, Any] | None]:
        with ExitStack() as stack:
            return _train(Namespace(**{**vars(arguments), "resume": arguments.resume or again}), sites, stack)

    code, found = (current_sites() if sites is None else sites).retry(attempt)
    if found:
        output.print_json(found)
    return code


def _train(arguments: Namespace, sites: Sites, stack: ExitStack) -> tuple[int, dict[str, Any] | None]:
    """Return the exit code, and the report if this site is to print it as JSON."""
    data, folder = _read(arguments, sites, stack)
    sites, target = data.sites, data.schema.target
    with sites.together(wait=False):
        name = choose_model(arguments, target)
        model = build_estimator(arguments, name, target)
        model.set_params(graph=data.graph, n_agents=data.graph.n_agents, log_dir=arguments.out)
        refuse_conflicts(Request(model._spec(), model.share_hessians))  # before anything is printed
    data.warnings += personal.doubts(arguments, data)
    prints = sites.speaks and not arguments.json
    if prints:
        output.say(
            *map(as_flags, data.notes), f"model: {name}{'' if arguments.model else ' (see --model)'}", repr(data), ""
        )
    if sites.speaks or any(RANK in path for path in [*arguments.files, arguments.test or ""]):
        for warning in data.warnings:
            say(f"warning: {warning}")
    if arguments.offset_column is not None and name != "cox":
        _warn(model._family().doubts(data.training.y, data.training.offsets), data)

    _fit(model, data, dict(folder.fit_options))
    stack.close()
    if arguments.out:
        personal.gather_for_saving(model, sites, folder.writes)
    table = _summarize(model, arguments, data) if arguments.summary else None
    with sites.together(wait=False):  # the scores' trip then tells every site that all have saved the model
        if folder.writes:
            _save(model, table, Path(arguments.out))
    result, scores = model.result_, score_sites(model, data)
    if prints:
        output.say(
            *report.describe_fit(model, data, scores), *([] if table is None else ["", *summary.describe(table)])
        )
    data.notes += (reminder := [] if table is None else personal.reminder(arguments, model, data))
    if prints:
        output.say(*reminder)
    wanted = (
        data.graph.n_agents in REPORTED_AGENTS and not arguments.summary
        if arguments.report is None
        else arguments.report
    )
    gains = gain_from_joining(model, data) if wanted and result.status not in ("interrupted", "non_finite") else None
    if prints and gains:
        output.say(*report.describe_gains(arguments, model._family().score_name, gains))
    sent = sites.tally.since()
    if prints and sites.size > 1:
        output.say("", output.describe_run(sent))
    found = {
        **report.as_json(model, name, data, scores, gains),
        **({} if table is None else {"events": table.attrs["events"]}),
        "run": sent,
        "summary": None if table is None else summary.as_json(table),
    }
    return output.exit_code(result, explain=sites.speaks), found if sites.speaks and arguments.json else None


def _read(arguments: Namespace, sites: Sites, stack: ExitStack) -> tuple[SiteData, Folder]:
    """Read the files. The first trip of that also compares the model's flags, and settles the folders."""
    arguments.out = arguments.out and localize(arguments.out, sites)
    flags = {
        f"{'-' if name == 'C' else '--'}{name.replace('_', '-')}": getattr(arguments, name) for name in MODEL_FLAGS
    }
    with sites.together(wait=False):
        settle_intercept(arguments)
        (target, event), classify = survival_columns(arguments), wants_classifier(arguments)
    # Dealing a Cox model's rows at random would make strata that mean nothing.
    is_whole = event is not None and len(arguments.files) == sites.size == 1 and arguments.site_column is None
    data, (_, folder) = read_beside(
        sites,
        [asking(Question(settings=flags)), agree_folder(arguments, sites, stack)],
        arguments.files,
        **{name: getattr(arguments, name) for name in DATA_FLAGS},
        target=target,
        event_column=event,
        positive=[value for word in arguments.positive for value in word.split(",")],
        classify=classify,
        by_agent=True,
        reference=arguments.summary,
        incomplete=arguments.incomplete or ("auto" if arguments.summary else "fill"),
        n_agents=1 if is_whole and arguments.agents is None and arguments.graph == "ring" else arguments.agents,
        **dialect(arguments),
    )
    return data, folder


def _fit(model: Any, data: SiteData, options: dict[str, Any]) -> None:
    rows, unseen, model.metadata_ = data.training, data.unseen, data.metadata
    if model.log_dir and len(unseen) and unseen.offsets is None and unseen.y.ndim == 1:
        options["validation"] = unseen.X, unseen.y
        if data.test is None:
            options["validation"] = group(unseen.agents - data.agents.start, len(data.agents), unseen.X, unseen.y)
    warnings.filterwarnings("ignore", category=RowWarning)  # each has been given, with its file and flag
    try:
        with using(data.sites):
            model.fit(rows.X, rows.y, rows.weights, agents=rows.agents, offset=rows.offsets, **options)
    except KeyboardInterrupt:
        if not hasattr(model, "n_iter_"):  # otherwise the run ended in order, and its model is saved and reported
            raise


def _summarize(model: Any, arguments: Namespace, data: SiteData) -> Any:
    try:
        table = summarize(model, arguments.covariance, 0.95, arguments.weight_kind, arguments.dispersion)
    except InputError as error:
        _warn([f"no summary, because {error}"] * data.sites.speaks, data)
        return None
    _warn(table.attrs["warnings"] * data.sites.speaks, data)
    return table


def _warn(doubts: list[str], data: SiteData) -> None:
    """Print warnings that arose after reading, and keep them for the report."""
    data.warnings += doubts
    for doubt in doubts:
        say(f"warning: {doubt}")


def _save(model: Any, table: Any, folder: Path) -> None:
    save(model, folder)
    if table is not None:
        summary.write(table, folder)
