"""What lets code that was written for scikit-learn's classes run after a change of import."""

import math
import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np

from torchdual.checks import fraction, one_of, positive
from torchdual.errors import InputError
from torchdual.model.penalty import Penalty, Units

POOLED_SOLVERS = (
    *("auto", "lbfgs", "liblinear", "newton-cg", "newton-cholesky", "sag", "saga"),
    *("svd", "cholesky", "lsqr", "sparse_cg"),
)
"""They all find the optimum that the default solver finds."""
UNSET_PENALTY = ("auto", "deprecated")


def solver_of(name: Any) -> str:
    return "fgm" if name in POOLED_SOLVERS else one_of("solver", name, ("fgm", "admm"))


def require(name: str, value: Any, allowed: tuple[Any, ...], advice: str) -> None:
    if value not in allowed:
        raise InputError(f"{name}={value!r} is not supported: {advice}")


def penalty_by_C(penalty: Any, C: Any, l1_ratio: Any) -> Penalty:
    """Return the penalty of a classifier's arguments. As in scikit-learn, ``penalty`` overrules ``l1_ratio``."""
    if penalty in (None, "none"):
        return Penalty(math.inf, units=Units.INVERSE)
    if penalty == "elasticnet" and l1_ratio is None:
        raise InputError("penalty='elasticnet' needs l1_ratio, a number from 0 to 1")
    one_of("penalty, unless it is None,", penalty, ("l2", "l1", "elasticnet", *UNSET_PENALTY))
    given = 0.0 if l1_ratio is None else fraction("l1_ratio", l1_ratio)
    ratio = {"l1": 1.0, "l2": 0.0}.get(penalty, given)
    if given not in (0.0, ratio):
        warnings.warn(f"penalty={penalty!r} overrules l1_ratio={l1_ratio}: write penalty='elasticnet'", stacklevel=2)
    return Penalty(C if math.inf == C else positive("C", C), ratio, Units.INVERSE)


def penalty_by_alpha(alpha: Any, l1_ratio: Any, units: Units = Units.MEAN) -> Penalty:
    """Return the penalty of a regressor's arguments."""
    if np.size(alpha) > 1:
        raise InputError("alpha must be one number: for one a target, fit a model for each")
    if isinstance(alpha, np.ndarray):
        alpha = alpha.item()
    return Penalty(positive("alpha", alpha, or_zero=True), fraction("l1_ratio", l1_ratio), units)


class PenaltyArgument:
    """The argument ``penalty``. Unset beside ``l1_ratio=1`` it reads ``"l1"``, for ``SelectFromModel``."""

    def __get__(self, model: Any, owner: Any = None) -> Any:
        if model is None:
            return "auto"
        given = vars(model).get("penalty", "auto")
        ratio: Any = getattr(model, "l1_ratio_", getattr(model, "l1_ratio", None))
        return "l1" if isinstance(given, str) and given in UNSET_PENALTY and np.array_equal(ratio, 1) else given

    def __set__(self, model: Any, value: Any) -> None:
        vars(model)["penalty"] = value


class _AlsoArray:
    """A number that may also be read as an array of that one number, which is how scikit-learn gives it."""

    def _array(self) -> np.ndarray:
        return np.array([self.real])

    def __getitem__(self, index: Any) -> Any:
        return self._array()[index]

    def __len__(self) -> int:
        return 1

    def __iter__(self) -> Iterator[Any]:
        return iter(self._array())

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        return getattr(self._array(), name)


class Count(int, _AlsoArray):
    pass


class Amount(float, _AlsoArray):
    pass
