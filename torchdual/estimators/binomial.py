"""Logistic regression on grouped rows."""

from dataclasses import dataclass

from torchdual.estimators.drop_in import penalty_by_C
from torchdual.estimators.regressors import DualRegressor
from torchdual.model.families.binomial import Proportions
from torchdual.model.penalty import Penalty


@dataclass(repr=False, eq=False, kw_only=True)
class DualBinomialRegressor(DualRegressor):
    """Logistic regression on proportions, with their numbers of trials as ``sample_weight``.

    It finds the model that ``DualLogisticRegression`` would on one row for each trial, and takes its ``C`` and
    ``l1_ratio``. ``predict`` gives the probability that a trial succeeds. See ``DualEstimator`` for the rest.

    Examples:
        >>> import numpy as np
        >>> model = DualBinomialRegressor(C=np.inf).fit([[0], [1]], [0.2, 0.5], sample_weight=[50, 40])
        >>> np.exp(model.summary()["coef"]).round(6).tolist()
        [4.0, 0.25]
    """

    C: float = 1.0
    l1_ratio: float = 0.0

    def _family(self) -> Proportions:
        return Proportions()

    def _penalty(self) -> Penalty:
        return penalty_by_C("elasticnet", self.C, self.l1_ratio)
