"""Logistic regression on grouped rows."""

from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
from scipy.special import entr, expit, log_expit
from sklearn.utils import check_consistent_length, column_or_1d

from torchdual.checks import positive
from torchdual.estimators.drop_in import classifier_penalty
from torchdual.estimators.likelihoods import Grouped, Likelihood
from torchdual.estimators.own.estimator import Personalizable
from torchdual.estimators.regressors import DualRegressor, elastic
from torchdual.network import Sites
from torchdual.network.dialogue import Dialogue, total
from torchdual.objectives.linear.binomial import Binomial, require_proportions
from torchdual.rows.agreement import AgreedRows, Needs


@dataclass(repr=False, eq=False, kw_only=True)
class DualBinomialRegressor(Personalizable, DualRegressor):
    """Logistic regression on proportions, with their numbers of trials as ``sample_weight``.

    It finds the model that ``DualLogisticRegression`` would on one row for each trial, and takes its ``C`` and
    ``l1_ratio``. The other arguments and the attributes are those of ``Personalizable`` and ``DualEstimator``.

    Examples:
        >>> model = DualBinomialRegressor(C=np.inf).fit([[0], [1]], [0.2, 0.5], sample_weight=[50, 40])
        >>> np.exp(model.summary()["coef"]).round(6).tolist()
        [4.0, 0.25]
    """

    C: float = 1.0
    l1_ratio: float = 0.0
    _measure: ClassVar[str] = "D²"

    def _check_data(self, X: Any, y: Any, **checks: Any) -> tuple[Any, np.ndarray]:
        X, y = super()._check_data(X, y, y_numeric=True, **checks)
        require_proportions(y, "row {}".format)
        return X, y

    def _needs(self) -> Needs:
        return Binomial.needs

    def _personal_unit(self, total_weight: float) -> float:
        return (1 / positive("C", self.C) if np.inf > self.C else 1.0) / total_weight

    def _objective(self, rows: AgreedRows) -> Binomial:
        strength, ratio = classifier_penalty("elasticnet", self.C, self.l1_ratio)
        penalties: dict[str, Any] = elastic(strength / rows.total_weight, ratio)
        return Binomial(rows, **penalties, intercept=self.fit_intercept)

    def _likelihood(self) -> Likelihood:
        return Grouped()

    def predict(self, X: Any, *, offset: Any = None, agents: Any = None) -> np.ndarray:
        """The probability that a trial succeeds."""
        return expit(self._scores(X, offset, agents))

    def score(self, X: Any, y: Any, sample_weight: Any = None, *, offset: Any = None, agents: Any = None) -> float:
        """D², the share of the deviance that the model explains beyond one probability for all rows."""
        scores, y = self._scores(X, offset, agents), column_or_1d(y, dtype=float)
        check_consistent_length(scores, y, sample_weight)
        require_proportions(y, "row {}".format)
        weights = np.ones(len(y)) if sample_weight is None else np.asarray(sample_weight, float)
        return float(Sites().settle(_explained(scores, y, weights))[0])

    def _judge(self, scores: np.ndarray, rows: Any) -> Dialogue[dict[str, float]]:
        return {"score": (yield from _explained(scores[:, 0], rows.y, rows.weights))}


def _explained(scores: np.ndarray, y: np.ndarray, weights: np.ndarray) -> Dialogue[float]:
    losses = -y * log_expit(scores) - (1 - y) * log_expit(-scores)
    parts = [weights @ part for part in (np.ones(len(y)), y, entr(y) + entr(1 - y), losses)]
    trials, successes, least, loss = yield from total("deviances", parts)
    null = trials * (entr(successes / trials) + entr(1 - successes / trials))
    return 1 - (loss - least) / (null - least)
