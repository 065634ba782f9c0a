"""The centres, scales, polynomials and knots that a formula takes from the pooled rows, agreed through totals."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pyarrow as pa

from torchdual.data.agree.survey import Columns, Moments, Survey
from torchdual.data.formulas.factors import BOUNDS, SHIFTS, Step, inner_knots
from torchdual.data.formulas.quantiles import quantiles
from torchdual.data.formulas.values import FormulaInputs
from torchdual.data.tables.columns import Column, Values
from torchdual.errors import InputError
from torchdual.network.dialogue import Answer, Dialogue, Question, alongside, named, total

OUTER = (0.05, 0.95)
"""The quantiles at which a spline has its bounds. The least and the largest value would each be one row's."""


def learn(steps: list[Step], files: Sequence[Columns], target: str, survey: Survey) -> Dialogue[dict[str, Any]]:
    """The figures of each of ``steps``, over the rows where its argument has no gap."""
    learnt = {step.text: {"knots": _increasing(step, knots)} for step in steps if (knots := _given_knots(step))}
    if not (steps := [step for step in steps if step.text not in learnt]):
        return learnt
    arguments = {step.argument.text: step.argument for step in steps}
    derived = [{**file, **{name: _as_column(own, file) for name, own in arguments.items()}} for file in files]
    outlines = yield from survey.outlines(derived, list(arguments), (), target)  # where a site's guards have their say
    if empty := [name for name, outline in outlines.items() if not outline.filled]:
        raise InputError(f"the formula's {empty[0]} has no values")
    moments = yield from survey.moments(derived, list(arguments), spread=any(s.function != "center" for s in steps))
    own = {name: np.concatenate([file[name].numbers for file in derived]) for name in arguments}
    least = survey.guards.min_category_rows
    found = yield from _in_step([_figures(s, own[s.argument.text], moments[s.argument.text], least) for s in steps])
    return learnt | {step.text: figures for step, figures in zip(steps, found, strict=True)}


def _in_step(dialogues: Sequence[Dialogue[Any]]) -> Dialogue[list[Any]]:
    """``alongside`` for dialogues that sum vectors under the same names. Those of one name travel end to end."""
    inner, answer = alongside(*(named(f"{place} ", own) for place, own in enumerate(dialogues))), None
    while True:
        try:
            parts = inner.send(answer).sums  # type: ignore[arg-type]
        except StopIteration as end:
            return end.value
        groups: dict[str, list[str]] = {}
        for name in parts:
            groups.setdefault(name.partition(" ")[2], []).append(name)
        heard = yield Question(sums={name: np.concatenate([parts[k] for k in own]) for name, own in groups.items()})
        totals: dict[str, np.ndarray] = {}
        for name, own in groups.items():
            totals.update(zip(own, np.split(heard.sums[name], np.cumsum([len(parts[k]) for k in own])), strict=False))
        answer = Answer({}, totals)


def _as_column(step: Step, file: Columns) -> Column:
    rows = FormulaInputs.of(file)
    cells = pa.array(rows.numbers(step), from_pandas=True)
    return replace(rows.column(step), name=step.text, values=Values.of(cells, "."), codes=np.arange(len(cells)))


def _figures(step: Step, own: np.ndarray, moments: Moments, least: int) -> Dialogue[dict[str, Any]]:
    n, mean, own = moments.n_values, float(moments.mean), own[~np.isnan(own)]
    deviation = float(np.sqrt(moments.squares / max(n - 1, 1)))
    varies = deviation > 1e-13 * abs(mean)  # by more than rounding
    if step.function in SHIFTS:
        return {"centre": mean, "scale": deviation if varies and step.function == "scale" else 1.0}
    if not varies:
        raise _too_few_values(step)
    if step.function == "poly":
        return {"centre": mean, "scale": deviation, **(yield from _orthogonal(step, (own - mean) / deviation))}
    inner = sorted(step.options.get("knots", ()))
    shares = np.linspace(0, 1, inner_knots(step) + 2)[1:-1].tolist() if "df" in step.options else []
    lower, *found, upper = yield from quantiles(own, [OUTER[0], *shares, OUTER[1]], n, mean, deviation, least)
    if inner:  # the user's knots may lie beyond the usual bounds
        room = float(f"{deviation:.1g}")
        lower, upper = lower if lower < inner[0] else inner[0] - room, upper if upper > inner[-1] else inner[-1] + room
    lower, upper = (step.options.get(name, bound) for name, bound in zip(BOUNDS, (lower, upper), strict=True))
    return {"knots": _increasing(step, [lower, *inner, *found, upper])}


def _orthogonal(step: Step, standardized: np.ndarray) -> Dialogue[dict[str, Any]]:
    """The coefficients of polynomials that are orthonormal over the pooled rows, as R's are."""
    degrees = np.arange(step.options.get("degree", 1) + 1)
    sums = yield from total("sums of powers", [(standardized**power).sum() for power in range(2 * degrees[-1] + 1)])
    gram = sums[degrees[:, None] + degrees]
    if np.linalg.cond(gram / np.sqrt(np.outer(gram.diagonal(), gram.diagonal()))) > 1e12:
        raise _too_few_values(step)
    return {"coefficients": np.linalg.inv(np.linalg.cholesky(gram).T).tolist()}


def _given_knots(step: Step) -> list[float] | None:
    """The bounds with the knots between them, if the formula says them all."""
    if not step.options.keys() >= {"knots", *BOUNDS}:
        return None
    return [step.options["lower_bound"], *sorted(step.options["knots"]), step.options["upper_bound"]]


def _increasing(step: Step, knots: list[float]) -> list[float]:
    if (np.diff(knots) <= 0).any():
        raise InputError(
            f"the formula's {step.text} would have its bounds and knots at {as_list(knots)}, but each must lie above "
            "the last: lower its df, or give other knots, lower_bound or upper_bound"
        )
    return knots


def _too_few_values(step: Step) -> InputError:
    return InputError(f"the formula's {step.text} needs more different values than {step.argument.text} has")


def as_list(values: Sequence[float]) -> str:
    return ", ".join(f"{value:.12g}" for value in values)
