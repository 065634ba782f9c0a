"""Generalized linear models with scikit-learn's objectives."""

from dataclasses import dataclass
from numbers import Real
from typing import ClassVar

from sklearn.utils import Tags

from torchdual.checks import one_of
from torchdual.errors import InputError
from torchdual.estimators.drop_in import penalty_by_alpha
from torchdual.estimators.regressors import DualRegressor
from torchdual.model.families.gaussian import Gaussian
from torchdual.model.families.tweedie import LogLinear
from torchdual.model.family import Family
from torchdual.model.penalty import Penalty, PenaltyGrid


@dataclass(repr=False, eq=False, kw_only=True)
class DualFamily(DualRegressor):
    """Half the mean deviance, plus ``alpha (r ‖w‖₁ + (1 − r)/2 ‖w‖²)``.

    Args:
        alpha: the strength of the penalty. ``summary`` needs 0.
        l1_ratio: ``r``.
    """

    alpha: float = 1.0
    l1_ratio: float = 0.0

    def _penalty(self) -> Penalty | PenaltyGrid:
        return penalty_by_alpha(self.alpha, self.l1_ratio)


@dataclass(repr=False, eq=False, kw_only=True)
class DualGLM(DualFamily):
    """The model of any ``Family`` of one numeric target. See ``DualFamily`` and ``DualEstimator``.

    Args:
        family: the loss and its link. By default it is least squares.
    """

    family: Family | None = None

    def _family(self) -> Family:
        return Gaussian("D²") if self.family is None else self.family


@dataclass(repr=False, eq=False, kw_only=True)
class PowerFamily(DualFamily):
    """A family whose variance is a ``power`` of its mean."""

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.target_tags.positive_only = self.power != 0
        return tags

    def _family(self) -> Family:
        return LogLinear(float(self.power)) if self.power else Gaussian("D²")


@dataclass(repr=False, eq=False, kw_only=True)
class DualPoissonRegressor(PowerFamily):
    """scikit-learn's ``PoissonRegressor``, for counts. See ``DualFamily`` and ``DualEstimator``.

    Examples:
        >>> import numpy as np
        >>> exposure = np.array([1.0, 2.0, 1.0, 3.0])
        >>> model = DualPoissonRegressor(alpha=0).fit([[0], [0], [1], [1]], [2, 4, 5, 19], offset=np.log(exposure))
        >>> np.exp(model.summary()["coef"]).round(6).tolist()
        [3.0, 2.0]
    """

    power: ClassVar[float] = 1.0


@dataclass(repr=False, eq=False, kw_only=True)
class DualGammaRegressor(PowerFamily):
    """scikit-learn's ``GammaRegressor``, for positive amounts. See ``DualFamily`` and ``DualEstimator``."""

    power: ClassVar[float] = 2.0


@dataclass(repr=False, eq=False, kw_only=True)
class TweedieBase(PowerFamily):
    """A family whose power the user chooses."""

    power: float = 0.0
    link: str = "auto"

    def _family(self) -> Family:
        link = one_of("link", self.link, ("auto", "identity", "log"))
        is_squares = self.power == 0 and link != "log"
        is_log_linear = isinstance(self.power, Real) and 1 <= self.power <= 2 and link != "identity"
        if not (is_squares or is_log_linear):
            raise InputError(
                f"with power={self.power!r} and link={link!r} the deviance is not convex and finite everywhere, so no "
                "run could show that it has found the optimum: write link='auto' with a power of 0, or from 1 to 2"
            )
        return super()._family()


@dataclass(repr=False, eq=False, kw_only=True)
class DualTweedieRegressor(TweedieBase):
    """scikit-learn's ``TweedieRegressor``, where it is convex. See ``DualFamily`` and ``DualEstimator``.

    Args:
        power: 0 for least squares, or from 1 (Poisson) to 2 (gamma).
        link: ``"auto"``, which is ``"identity"`` for a power of 0 and ``"log"`` for the others.
    """
