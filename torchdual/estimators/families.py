"""Generalized linear models with scikit-learn's objectives."""

from dataclasses import dataclass
from numbers import Real
from typing import Any, ClassVar

import numpy as np
import torch
from sklearn.utils import Tags, check_consistent_length, column_or_1d

from torchdual.checks import one_of
from torchdual.errors import InputError
from torchdual.estimators.caveats import doubt_offsets
from torchdual.estimators.likelihoods import Gaussian, Likelihood, LogLinear
from torchdual.estimators.own.estimator import Personalizable
from torchdual.estimators.regressors import DualRegressor, elastic
from torchdual.network import Sites
from torchdual.network.dialogue import Dialogue, total
from torchdual.objectives import LeastSquares
from torchdual.objectives.linear.families import HalfDeviance, Tweedie, require_in_range
from torchdual.objectives.linear.losses import Squared
from torchdual.objectives.linear.objective import LinearObjective
from torchdual.rows.agreement import AgreedRows, Needs


@dataclass(repr=False, eq=False, kw_only=True)
class DualFamily(DualRegressor):
    """Half the mean deviance, plus ``alpha (r ‖w‖₁ + (1 − r)/2 ‖w‖²)``.

    Args:
        alpha: the strength of the penalty. ``summary`` needs 0.
        l1_ratio: ``r``.
    """

    alpha: float = 1.0
    l1_ratio: float = 0.0
    _measure: ClassVar[str] = "D²"

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.target_tags.positive_only = self._power != 0
        return tags

    @property
    def _power(self) -> float:
        return self.power

    def _check_data(self, X: Any, y: Any, **checks: Any) -> tuple[Any, np.ndarray]:
        X, y = super()._check_data(X, y, y_numeric=True, **checks)
        if self._power:
            require_in_range(y, self._power, "row {}".format)
        return X, y

    def _doubts(self, y: np.ndarray, offsets: np.ndarray | None) -> list[str]:
        return doubt_offsets(y, offsets) if self._power else []

    def _needs(self) -> Needs:
        return Tweedie.needs_for(self._power) if self._power else LeastSquares.needs

    def _objective(self, rows: AgreedRows) -> LinearObjective:
        options: dict[str, Any] = {**elastic(self.alpha, self.l1_ratio), "intercept": self.fit_intercept}
        return Tweedie(rows, self._power, **options) if self._power else LeastSquares(rows, **options)

    def _likelihood(self) -> Likelihood:
        return LogLinear(self._power) if self._power else Gaussian()

    def predict(self, X: Any, *, offset: Any = None, agents: Any = None) -> np.ndarray:
        """The expected targets. Without the ``offset`` of a rate model, they are rates for one unit of exposure."""
        scores = self._scores(X, offset, agents)
        return np.exp(scores) if self._power else scores

    def score(self, X: Any, y: Any, sample_weight: Any = None, *, offset: Any = None, agents: Any = None) -> float:
        """D², the share of the deviance that the model explains beyond an intercept and the offset."""
        scores, y = self._scores(X, offset, agents), column_or_1d(y, dtype=float)
        check_consistent_length(scores, y, sample_weight)
        if self._power:
            require_in_range(y, self._power, "row {}".format)
        weights = np.ones(len(y)) if sample_weight is None else np.asarray(sample_weight, float)
        return float(Sites().settle(self._explained(scores, y, weights, offset))[0])

    def _judge(self, scores: np.ndarray, rows: Any) -> Dialogue[dict[str, float]]:
        return {"score": (yield from self._explained(scores[:, 0], rows.y, np.ones(len(rows)), rows.offsets))}

    def _explained(self, scores: np.ndarray, y: np.ndarray, weights: np.ndarray, offset: Any) -> Dialogue[float]:
        shift, p = np.zeros(len(y)) + (0 if offset is None else np.ravel(offset)), self._power
        parts = (y * np.exp((1 - p) * shift), np.exp((2 - p) * shift)) if p else (y - shift, np.ones(len(y)))
        level = np.divide(*(yield from total("targets", [weights @ part for part in parts])))
        loss, plain = HalfDeviance(p) if p else Squared(), shift + (np.log(level) if p else level)
        deviances = [weights @ loss.value(torch.tensor(u), torch.tensor(y)).numpy() for u in (scores, plain)]
        own, null = yield from total("deviances", deviances)
        return 1 - own / null


@dataclass(repr=False, eq=False, kw_only=True)
class DualPoissonRegressor(Personalizable, DualFamily):
    """scikit-learn's ``PoissonRegressor``, for counts. See ``DualFamily`` and ``DualEstimator``.

    Examples:
        >>> exposure = np.array([1.0, 2.0, 1.0, 3.0])
        >>> model = DualPoissonRegressor(alpha=0).fit([[0], [0], [1], [1]], [2, 4, 5, 19], offset=np.log(exposure))
        >>> np.exp(model.summary()["coef"]).round(6).tolist()
        [3.0, 2.0]
    """

    power: ClassVar[float] = 1.0


@dataclass(repr=False, eq=False, kw_only=True)
class DualGammaRegressor(Personalizable, DualFamily):
    """scikit-learn's ``GammaRegressor``, for positive amounts. See ``DualFamily`` and ``DualEstimator``."""

    power: ClassVar[float] = 2.0


@dataclass(repr=False, eq=False, kw_only=True)
class TweedieBase(DualFamily):
    """A family whose power the user chooses."""

    power: float = 0.0
    link: str = "auto"

    def _check_data(self, X: Any, y: Any, **checks: Any) -> tuple[Any, np.ndarray]:
        link = one_of("link", self.link, ("auto", "identity", "log"))
        convex = isinstance(self.power, Real) and (
            link != "log" if self.power == 0 else 1 <= self.power <= 2 and link != "identity"
        )
        if not convex:
            raise InputError(
                f"with power={self.power!r} and link={link!r} the deviance is not convex and finite everywhere, so no "
                "run could show that it has found the optimum: write link='auto' with a power of 0, or from 1 to 2"
            )
        return super()._check_data(X, y, **checks)


@dataclass(repr=False, eq=False, kw_only=True)
class DualTweedieRegressor(Personalizable, TweedieBase):
    """scikit-learn's ``TweedieRegressor``, where it is convex. See ``DualFamily`` and ``DualEstimator``.

    Args:
        power: 0 for least squares, or from 1 (Poisson) to 2 (gamma).
        link: ``"auto"``, which is ``"identity"`` for a power of 0 and ``"log"`` for the others.
    """
