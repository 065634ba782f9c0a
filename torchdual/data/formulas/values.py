"""The numbers that a formula's factors give for some rows."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from torchdual.data.formulas.factors import SHIFTS, SPLINES, Step
from torchdual.data.formulas.terms import library
from torchdual.data.tables.cells import fold, key
from torchdual.data.tables.columns import LARGEST, Column
from torchdual.errors import InputError


@dataclass
class FormulaInputs:
    """Some rows of a file, on which steps are computed."""

    columns: Mapping[str, Column]
    """Under their folded names."""
    means: Mapping[str, float | None] = field(default_factory=dict)
    """What fills each column's gaps. Without it, a step gives NaN there."""
    learnt: Mapping[str, Any] = field(default_factory=dict)
    """For each step that learns, its figures of the pooled rows."""

    @classmethod
    def of(cls, columns: Mapping[str, Column], **known: Any) -> "FormulaInputs":
        return cls({fold(name): column for name, column in columns.items()}, **known)

    def column(self, step: Step) -> Column:
        """The first column that ``step`` names."""
        return self.columns[fold(step.columns[0])]

    def numbers(self, step: Step | float) -> Any:
        """One number for each row. A row for which there is none, as for the logarithm of 0, is refused."""
        if not isinstance(step, Step):
            return step
        if step.function is None:
            values, mean = self.column(step).finite(), self.means.get(fold(step.text))
            return (values if mean is None else np.where(np.isnan(values), mean, values)).take(self.column(step).codes)
        if step.function == "is":
            column = self.column(step)
            found = column.look_up({key(step.options["category"], column.fold): True}, False, False)
            return (found == step.options["equal"]).astype(float).take(column.codes)
        operands = [self.numbers(operand) for operand in step.operands]
        if step.function in SHIFTS:
            return self._standardized(step, operands[0])
        with np.errstate(all="ignore"):
            values = np.asarray(step.function(*operands), float)
        gaps = np.isnan(sum(operands))
        self.refuse(step, ~(abs(values) <= LARGEST) & ~gaps, "is not a finite number")
        return np.where(gaps, np.nan, values)

    def features(self, step: Step) -> dict[int, np.ndarray] | np.ndarray:
        """The columns of a polynomial or spline, numbered from 1, or the numbers of any other step."""
        is_basis = step.function in (*SPLINES, "poly")
        x = self.numbers(step.argument if is_basis else step)
        self.refuse(step, np.isnan(x), "has a gap, and the model has no mean to fill it with")
        if not is_basis:
            return x
        if step.function in SPLINES:
            return dict(enumerate(_spline(step, x, self.learnt[step.text]["knots"]), 1))
        width = step.options.get("degree", 1) + 1
        powers = np.vander(self._standardized(step, x) if step.learns else x, width, increasing=True)
        basis = powers @ np.array(self.learnt[step.text]["coefficients"], float) if step.learns else powers
        return dict(enumerate(basis.T[1:], 1))

    def _standardized(self, step: Step, x: np.ndarray) -> np.ndarray:
        return (x - float(self.learnt[step.text]["centre"])) / float(self.learnt[step.text]["scale"])

    def refuse(self, step: Step, faulty: np.ndarray, problem: str) -> None:
        """Raise for the first of the ``faulty`` rows, if there is one."""
        if faulty.any():
            place = ""
            if step.columns:
                column, row = self.column(step), int(faulty.argmax())
                place = (
                    f"{column.table.path}, {column.table.locate(row if column.rows is None else column.rows[row])}: "
                )
            raise InputError(f"{place}the formula's {step.text} {problem}")


def _spline(step: Step, x: np.ndarray, knots: list[float]) -> list[np.ndarray]:
    """A basis without the constant. Beyond its bounds a natural spline is straight, and a B-spline's pieces go on."""
    transforms = library().transforms
    lower, *inner, upper = map(float, knots)
    options = {"knots": inner, "lower_bound": lower, "upper_bound": upper, "extrapolation": "extend"}
    if step.function == "bs":
        return list(transforms.basis_spline(x, degree=step.options.get("degree", 3), **options).values())
    if not inner:
        return [(x - lower) / (upper - lower)]
    return list(transforms.natural_cubic_spline(x, **options).values())[1:]
