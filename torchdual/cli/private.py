"""``torchdual train --epsilon``, in one process or at each site of a federation."""

import os
from argparse import Namespace
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import numpy as np

from torchdual.cli import output
from torchdual.cli.arguments import dialect
from torchdual.cli.failures import say
from torchdual.cli.folder import RUN_FILES
from torchdual.cli.models import wants_classifier
from torchdual.data.site_data import localize
from torchdual.data.tables.table import Dialect
from torchdual.errors import InputError
from torchdual.estimators import DualLogisticRegression, DualRidge, save
from torchdual.estimators.private import fit_privately
from torchdual.network import Sites, using
from torchdual.network.guards import Guards
from torchdual.network.ledger import Ledger
from torchdual.privacy.domain import Domain
from torchdual.privacy.files import Encoding
from torchdual.privacy.rows import bound
from torchdual.privacy.settings import Privacy


def run(arguments: Namespace, membership: dict[str, Any] | None) -> int:
    """Train, in the federation that ``join`` enters with the arguments ``membership`` if there are any."""
    if membership is None and os.environ.get("WORLD_SIZE", "1") != "1":
        raise InputError("a private run takes place in one process or in a --federation, and not under torchrun")
    with ExitStack() as stack:
        if membership is None:
            sites = stack.enter_context(using(Sites()))
            sites.guards = Guards(ledger=Ledger.of(arguments.privacy_ledger, arguments.privacy_budget))
        else:
            from torchdual.federation import join

            sites = stack.enter_context(join(**membership))
        return _train(arguments, sites)


def _train(arguments: Namespace, sites: Sites) -> int:
    with sites.private().together(wait=False):
        out = arguments.out and _claim(Path(localize(arguments.out, sites)))
        drop, positive = (
            [v for word in words for v in word.split(",")] for words in (arguments.drop, arguments.positive)
        )
        domain, how = Domain.read(arguments.domain), Dialect.of(**dialect(arguments))
        encoding = Encoding(domain, arguments.target, drop, positive, how)
        model, schema = _estimator(arguments, encoding, sites), encoding.schema
        X, y, notes = zip(*(encoding.read(localize(path, sites)) for path in arguments.files), strict=True)
        test = arguments.test and encoding.read(localize(arguments.test, sites))
    for note in (note for own in [*notes, test[2] if test else []] for note in own):
        say(f"warning: {note}")
    settings = {"`target=`": schema.target.name, "`positive=`": schema.target.positive}
    settings["`domain=`"] = [f"{name}: {list(entry)}" for name, entry in encoding.used.items()]
    fit_privately(model, np.vstack(X), np.concatenate(y), {}, columns=list(encoding.used), settings=settings)
    if out:
        save(model, out, metadata={"schema": schema.to_json(), "sites": sites.names, "features": schema.feature_names})
    _report(arguments, model, sites, _score(model, *test[:2]) if test else None)
    return output.CONVERGED


def _claim(folder: Path) -> Path:
    """Make sure that the model can be kept, before it is paid for."""
    if any(any(folder.glob(pattern)) for pattern in RUN_FILES):
        raise InputError(f"{folder} already holds a run: choose another --out")
    folder.mkdir(parents=True, exist_ok=True)
    if not os.access(folder, os.W_OK):
        raise InputError(f"the model could not be written to {folder}: choose another --out")
    return folder


def _estimator(arguments: Namespace, encoding: Encoding, sites: Sites) -> Any:
    def given(*names: str) -> dict[str, Any]:
        return {name: getattr(arguments, name) for name in names if getattr(arguments, name) is not None}

    target, n_files = encoding.schema.target, len(arguments.files)
    if wants_classifier(arguments) not in (None, bool(target.classes)):
        has, needs = ("categories", "a range") if target.classes else ("a range", "categories")
        raise InputError(f"the domain gives the target {target.name!r} {has}, but the model's flags need {needs}")
    return (DualLogisticRegression if target.classes else DualRidge)(
        privacy=Privacy(**given("epsilon", "delta", "colluders"), **encoding.limits),
        n_agents=n_files if n_files > 1 and sites.size == 1 and arguments.agents is None else arguments.agents,
        random_state=arguments.seed,
        **given("C", "alpha", "graph"),
    )


def _score(model: Any, X: np.ndarray, y: np.ndarray) -> float | None:
    """The exact score on this site's own test rows, which is shown here and never sent."""
    bounded = bound(X, y, model.privacy)
    rows = bounded.rows
    y = model.classes_[rows.y.astype(int)] if model.privacy.classes else bounded.target.undo(rows.y)
    return float(model.score(bounded.features.undo(rows.X), y)) if len(y) > 1 else None


def _report(arguments: Namespace, model: Any, sites: Sites, score: float | None) -> None:
    result, ledger, sent = model.result_, sites.guards.ledger, sites.tally.since()
    name = "logistic" if model.privacy.classes else "ridge"
    spent = dict(zip(("epsilon", "delta"), map(float, ledger.spent()), strict=True)) if ledger else None
    if arguments.json:
        found = {"status": str(result.status), "advice": result.advice, **model.privacy_._asdict(), "ledger": spent}
        found.update(model=name, n_features=model.n_features_in_, n_agents=model.graph_.n_agents, covers=result.covers)
        output.print_json({**found, "test_score": score, "run": sent})
        return
    output.say(f"model: {name}", f"{result.status}: {result.advice}")
    if score is not None:
        output.say(f"{model._family().score_name} {score:.3f} on {arguments.test} (exact, and not sent)")
    if ledger and spent:
        output.say(f"{ledger.path}: all runs have spent ε = {spent['epsilon']:g} and δ = {spent['delta']:g}")
    if sites.size > 1:
        output.say(output.describe_run(sent))
