"""What a fitted model keeps for ``summary``."""

from dataclasses import dataclass, replace
from typing import Any

from torchdual.checks import one_of
from torchdual.errors import InputError
from torchdual.fitting.weights import WEIGHT_KINDS

COVARIANCES = ("model", "robust", "site")


@dataclass
class Inference:
    """What ``summary`` needs, as plain data. Lists have one entry for each coefficient, class by class."""

    coef: list[float]
    errors: dict[str, list[float]]
    degrees: dict[str, float]
    """Of Student's distribution, for the covariances whose tests do not use the normal one."""
    n_rows: float
    deviance: float
    aic: float
    dispersion: float
    ratio: str | None
    """What the exponential of a coefficient is called."""
    collinear: list[int]
    """The columns that nearly repeat each other, if any do."""
    rows_used: int | None = None
    """Each counted once, where ``n_rows`` may count it by its weight."""
    events: float | None = None
    estimated_dispersion: float | None = None
    """Pearson's, with ``residual_degrees`` of freedom."""
    residual_degrees: float = 0
    may_overdisperse: bool = False
    doubtful_weights: str | None = None
    """Why the weights do not look like counts of rows."""
    is_dealt: bool = False
    """Whether rows without owners were dealt to several agents."""
    by_row: dict[str, Any] | str = "this model was fitted before they could be told apart: fit it again"
    """The fields that differ if a row is one observation whatever its weight, or why they are not known."""

    def of_kind(self, weight_kind: str) -> "Inference":
        """The same fit with its weights read in one of the ``WEIGHT_KINDS``."""
        if one_of("`weight_kind=`", weight_kind, WEIGHT_KINDS) == "frequency":
            return self
        if isinstance(self.by_row, str):
            raise InputError(f"weights can only count as rows, because {self.by_row}")
        return replace(self, **self.by_row)
