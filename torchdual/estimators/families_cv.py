"""The Poisson, gamma, Tweedie and Cox models with a penalty that cross-validation chooses."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from numbers import Integral
from typing import Any, ClassVar

import numpy as np
import torch
from torch import Tensor

from torchdual.checks import fraction, one_of, positive, whole_number
from torchdual.errors import InputError
from torchdual.estimators.base import DualEstimator
from torchdual.estimators.cross_validation import CrossValidated, greatest_pull, penalty_values
from torchdual.estimators.families import (
    DualFamily,
    DualGammaRegressor,
    DualPoissonRegressor,
    DualTweedieRegressor,
    TweedieBase,
)
from torchdual.estimators.inputs import Training
from torchdual.estimators.metrics import FOR_NUMBERS, Metric, mean_of, ratio
from torchdual.estimators.paths import FoldedRows
from torchdual.estimators.regressors import elastic
from torchdual.estimators.survival import DualCoxRegressor, concordant_pairs
from torchdual.network import Sites
from torchdual.objectives.cox.objective import Cox, strata_of
from torchdual.objectives.linear.families import HalfDeviance
from torchdual.optim import DecentralizedOptimizer
from torchdual.rows.agreement import AgreedRows

LEAST_RATIO = 0.01
"""No L2 penalty makes every coefficient zero, so its path starts where that of this L1 share would."""
SCIKIT_LEARNS = {1.0: "neg_mean_poisson_deviance", 2.0: "neg_mean_gamma_deviance"}


@dataclass(repr=False, eq=False, kw_only=True)
class DevianceCV(CrossValidated):
    """Chooses ``alpha`` at a given ``l1_ratio``. See ``CrossValidated``. Each fold gets its share of the events.

    Args:
        alphas: the values of ``alpha`` to try, or how many, evenly in the logarithm from a very strong one.
        eps: the last of those, over the least weight of an L1 penalty that makes every coefficient zero.
        scoring: by default ``"neg_mean_deviance"``. A Cox model also has ``"concordance"``, and the others have the
            scorings for numbers, of their predictions.

    Attributes:
        alpha_: the chosen value, among ``alphas_``.
    """

    alphas: Any = 20
    eps: float = 1e-4
    alpha: float = field(default=0.0, init=False)
    l1_ratio: float = 0.0
    _default_scoring: ClassVar[str] = "neg_mean_deviance"

    def _grid(self, optimizer: DecentralizedOptimizer) -> tuple[list[float], np.ndarray]:
        share = fraction("l1_ratio", self.l1_ratio)
        if not isinstance(self.alphas, Integral):
            return [share], np.array([sorted(penalty_values("alphas", self.alphas), reverse=True)])
        steps = np.geomspace(
            1 / max(share, LEAST_RATIO), positive("eps", self.eps), whole_number("alphas", self.alphas)
        )
        return [share], greatest_pull(optimizer) * steps[None]

    def _penalties_at(self, value: float, ratio: float, total_weight: float) -> dict[str, float]:
        return elastic(value, ratio)

    def _chosen(self, ratios: list[float], grid: np.ndarray, path: int, place: int) -> None:
        self.alpha_, self.alphas_ = float(grid[path, place]), grid[0]

    def _setting(self) -> dict[str, float]:
        return {"alpha": self.alpha_, "l1_ratio": self.l1_ratio}


@dataclass(repr=False, eq=False, kw_only=True)
class _FamilyCV(DevianceCV, DualFamily):
    def _kinds(self, y: np.ndarray) -> np.ndarray | None:
        return (y > 0).astype(int) if 1 <= self._power < 2 else None

    def _metric(self, scoring: str, sites: Sites) -> Metric:
        power = self._power
        deviances = [self._default_scoring, *([SCIKIT_LEARNS[power]] if power in SCIKIT_LEARNS else [])]
        is_deviance = one_of("scoring", scoring, [*deviances, *FOR_NUMBERS]) in deviances
        plain = FOR_NUMBERS["neg_mean_squared_error" if is_deviance else scoring]
        if not power:
            return plain
        if is_deviance:
            return mean_of(lambda u, y: -2 * HalfDeviance(power).value(torch.tensor(u), torch.tensor(y)).numpy()[:, 0])
        return plain._replace(tally=lambda u, y, weights: plain.tally(np.exp(u), y, weights))


@dataclass(repr=False, eq=False, kw_only=True)
class DualPoissonRegressorCV(_FamilyCV):
    """``DualPoissonRegressor`` with the ``alpha`` that ``DevianceCV`` chooses."""

    power: ClassVar[float] = 1.0
    _plain: ClassVar[type[DualEstimator]] = DualPoissonRegressor


@dataclass(repr=False, eq=False, kw_only=True)
class DualGammaRegressorCV(_FamilyCV):
    """``DualGammaRegressor`` with the ``alpha`` that ``DevianceCV`` chooses."""

    power: ClassVar[float] = 2.0
    _plain: ClassVar[type[DualEstimator]] = DualGammaRegressor


@dataclass(repr=False, eq=False, kw_only=True)
class DualTweedieRegressorCV(_FamilyCV, TweedieBase):
    """``DualTweedieRegressor`` with the ``alpha`` that ``DevianceCV`` chooses."""

    _plain: ClassVar[type[DualEstimator]] = DualTweedieRegressor


@dataclass(repr=False, eq=False, kw_only=True)
class DualCoxRegressorCV(DevianceCV, DualCoxRegressor):
    """``DualCoxRegressor`` with the ``alpha`` that ``DevianceCV`` chooses.

    A fold's deviance is what its rows add to that of the training rows. Unlike their own, that is of use even if a
    stratum has few of them.
    """

    fit_intercept: bool = field(default=False, init=False)
    _plain: ClassVar[type[DualEstimator]] = DualCoxRegressor

    def _kinds(self, y: np.ndarray) -> np.ndarray:
        return y[:, -1].astype(int)

    def _metric(self, scoring: str, sites: Sites) -> Metric:
        one_of("scoring", scoring, (self._default_scoring, "concordance"))
        return Metric(lambda *parts: np.array(parts), ratio)

    def _folded(self, whole: Any, rows: Training, facts: AgreedRows) -> FoldedRows:
        return _FoldedStrata(whole, rows, facts, by_concordance=self.scoring == "concordance")


class _FoldedStrata(FoldedRows):
    """Risk sets change with their rows, so each fold builds its own. A case is the two totals of a ratio."""

    def __init__(self, whole: Cox, rows: Training, facts: AgreedRows, *, by_concordance: bool) -> None:
        super().__init__(whole, rows)
        self.facts, self.by_concordance = facts, by_concordance

    def totals(self, training: np.ndarray) -> Tensor:
        weights = self.weights * training
        least = sum(stratum.least_value(1.0) for stratum in strata_of(self.facts.data, weights))
        return self.whole.models.new_tensor([weights.sum(), weights @ self.y[:, -1], least]) / self.facts.total_weight

    def objective(self, training: np.ndarray, totals: list[float], sites: Sites) -> Cox:
        (share, events, least), facts = totals, self.facts
        if not events:
            raise InputError("a fold has no event to train on: use fewer folds, or give the penalty")
        means = {**facts.means, "events": np.array(events / share), "least value": np.array(least / share)}
        data = replace(facts.data, weights=self.weights * training)
        own = replace(facts, data=data, sites=sites, total_weight=share * facts.total_weight, means=means)
        return Cox(own).to(self.whole.models.device)

    def cases(self, training: np.ndarray, scored: np.ndarray, points: Tensor) -> Iterator[Any]:
        data, points = self.facts.data, points.cpu()
        if self.by_concordance:
            agents, own = np.repeat(np.arange(len(data.counts)), data.counts), self.weights * scored > 0
            strata = [np.flatnonzero(own & (agents == agent)) for agent in range(len(data.counts))]
            shifts = 0 if data.offsets is None else data.offsets[:, :1]
            for risks in (data.features @ points.numpy().T + shifts).T:
                yield np.sum([concordant_pairs(risks[rows], self.y[rows]) for rows in strata], 0)
            return
        both, trained = (strata_of(data, self.weights * part) for part in (np.maximum(training, scored), training))
        for point in points:
            losses = [sum(float(stratum.hazards(point, 1.0).value) for stratum in own) for own in (both, trained)]
            yield 2 * (losses[1] - losses[0]), self.weights @ scored
