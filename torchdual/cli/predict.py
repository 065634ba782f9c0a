"""``torchdual predict``."""

import csv
import io
import sys
from argparse import Namespace
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from torchdual.cli import output, personal
from torchdual.cli.arguments import dialect
from torchdual.cli.failures import say
from torchdual.cli.wording import as_flags
from torchdual.data.schema import Schema
from torchdual.data.site_data import labelled_rows
from torchdual.data.tables.table import Dialect
from torchdual.errors import InputError
from torchdual.estimators import load
from torchdual.estimators.scoring import local_score
from torchdual.estimators.store import FILE_NAME


def run(arguments: Namespace) -> int:
    inputs = [Path(arguments.file), Path(arguments.model), Path(arguments.model, FILE_NAME)]
    if arguments.out and Path(arguments.out).resolve() in [path.resolve() for path in inputs]:
        raise InputError(f"--out would overwrite {arguments.out}, which this command reads: choose another")
    model: Any = load(arguments.model)
    if arguments.probabilities and not hasattr(model, "predict_proba"):
        raise InputError(f"--probabilities needs a logistic model, but {arguments.model} is a {type(model).__name__}")
    schema = Schema.of_model(model, arguments.model)
    vars(model).pop("feature_names_in_", None)  # the schema has matched the names
    sample = schema.sample(arguments.file, Dialect.of(**dialect(arguments)))
    for warning in sample.warnings:
        say(f"warning: {warning}")
    agent, notes = personal.agent_for(model, arguments.agent)
    notes = [*map(as_flags, sample.notes), *notes]
    given = {"offset": sample.offsets, **({} if agent is None else {"agents": [agent] * sample.X.shape[0]})}
    predictions = model.predict(sample.X, **given).tolist()
    report = {
        "predictions": predictions,
        "score": None,
        "notes": notes,
        "warnings": list(map(as_flags, sample.warnings)),
    }
    if len(sample.y) > (0 if schema.target.classes else 1):
        labelled = labelled_rows(sample)
        labelled = labelled if agent is None else replace(labelled, agents=np.full(len(labelled), agent))
        report["score"] = local_score(model, labelled)
    rows = [[prediction] for prediction in predictions]
    if arguments.probabilities:
        classes, probabilities = model.classes_.tolist(), model.predict_proba(sample.X, **given).tolist()
        report.update(classes=classes, probabilities=probabilities)
        rows = [["prediction", *(f"P({label})" for label in classes)], *map(list.__add__, rows, probabilities)]

    if arguments.out:
        Path(arguments.out).parent.mkdir(parents=True, exist_ok=True)
        Path(arguments.out).write_text(_as_csv(rows), encoding="utf-8")
    if arguments.json:
        output.print_json(report)
        return output.CONVERGED
    score = [] if report["score"] is None else [f"{model._family().score_name} {report['score']:.3f}"]
    output.say(*notes, *score, file=sys.stderr)
    if not arguments.out:
        output.say(*_as_csv(rows).splitlines())
    return output.CONVERGED


def _as_csv(rows: list[list[Any]]) -> str:
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows([output.inert(cell) for cell in row] for row in rows)
    return text.getvalue()
