"""The families whose targets are labels: logistic regression and the support vector machine."""

from collections.abc import Hashable, Mapping

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from torchdual.checks import one_of, positive
from torchdual.errors import InputError
from torchdual.model.at_optimum import AtOptimum
from torchdual.model.family import LARGEST_SCORE, Family
from torchdual.model.metrics import FOR_CLASSES, Metric, metric_for
from torchdual.network import Sites, current_sites
from torchdual.network.dialogue import Dialogue, alongside, named, total
from torchdual.objectives import Logistic, SquaredHinge
from torchdual.objectives.linear.classification import best_class
from torchdual.objectives.personal.marginal import Laplace
from torchdual.objectives.row_objective import RowObjective
from torchdual.rows.agreement import AgreedRows
from torchdual.rows.rows import Rows

ClassWeight = Mapping[Hashable, float] | str | None


class Classes(Family):
    """What the classifiers share. Their objectives choose the loss once the number of classes is known.

    The rows that they score have the numbers of classes as targets, and -1 for a label that the model does not know.

    Args:
        class_weight: a weight by label, or ``"balanced"`` for the inverse of the pooled class frequencies.
        classes: all labels, if the rows may lack some.
    """

    needs = Logistic.needs
    score_name = "accuracy"
    has_probabilities = False

    def __init__(self, class_weight: ClassWeight = None, classes: ArrayLike | None = None) -> None:
        self.class_weight = class_weight
        self.classes = classes

    def adapt(self, facts: AgreedRows) -> AgreedRows:
        return self._with_all_classes(facts)

    def _with_all_classes(self, facts: AgreedRows) -> AgreedRows:
        return facts if self.classes is None else facts.among(self.classes)

    def count_events(self, facts: AgreedRows) -> float | None:
        totals = self._with_all_classes(facts).class_weights
        if len(totals) != 2 or isinstance(self.class_weight, Mapping):
            return None
        return float(totals[1])

    def _class_factors(self, facts: AgreedRows) -> dict[Hashable, float]:
        """Return the factor on each class's loss, and refuse a ``class_weight`` that does not fit the classes."""
        assert facts.classes is not None
        totals = dict(zip(facts.classes.tolist(), facts.class_weights.tolist(), strict=True))
        if self.class_weight is None:
            return dict.fromkeys(totals, 1.0)
        if isinstance(self.class_weight, Mapping):
            unknown: set = set(self.class_weight) - set(totals)
            if unknown and set(totals) - set(self.class_weight):
                raise InputError(f"class_weight names {sorted(unknown)}, but the classes are {sorted(totals)}")
            return {label: _given_factor(self.class_weight, label) for label in totals}
        if self.class_weight != "balanced":
            raise InputError(f"class_weight must be a dict by label, 'balanced' or None, not {self.class_weight!r}")
        mean = sum(totals.values()) / len(totals)
        return {label: mean / weight if weight else 0.0 for label, weight in totals.items()}

    def coefficients(self, objective: RowObjective, models: Tensor) -> tuple[np.ndarray, np.ndarray]:
        weights, intercepts = (part.cpu().numpy().copy() for part in objective.unpack(models))
        return weights, intercepts

    def pooled_scores(self, scores: np.ndarray, rows: Rows) -> Dialogue[dict[str, float]]:
        sites = current_sites()
        accuracy = metric_for("accuracy", sites)
        log_loss = metric_for("neg_log_loss", sites)
        is_known = rows.y >= 0
        case = scores[is_known], rows.y[is_known], np.ones(np.count_nonzero(is_known))
        hits = [accuracy.tally(*case)[0], len(rows)]  # a label that the model does not know counts as an error
        losses = log_loss.tally(*case) if self.has_probabilities else np.zeros(2)
        dialogues: list[Dialogue[np.ndarray]] = [total("hits and losses", [hits, losses])]
        if scores.shape[1] == 1:
            dialogues.append(named("auc ", metric_for("roc_auc", sites).pooled(lambda: [case])))
        (all_hits, all_losses), *areas = yield from alongside(*dialogues)
        return {
            "score": accuracy.result(all_hits),
            "log_loss": -log_loss.result(all_losses),
            "auc": areas[0][0] if areas else np.nan,
        }

    def local_score(self, scores: np.ndarray, rows: Rows) -> float:
        return float(np.mean(best_class(scores) == rows.y)) if len(rows) else np.nan

    def fold_strata(self, y: np.ndarray, classes: np.ndarray | None) -> np.ndarray:
        assert classes is not None
        return np.searchsorted(classes, y)

    def metric(self, scoring: str, sites: Sites) -> Metric:
        return metric_for(one_of("scoring", scoring, FOR_CLASSES), sites)


class Logit(Classes):
    """Logistic regression, which is multinomial with more than two classes.

    Args:
        multi_class: scikit-learn's argument. It may only name what is done anyway.
    """

    has_probabilities = True
    infinite_effect_cause = "one class only"
    random_effects = Laplace
    can_be_private = True
    ratio = "odds ratio"

    def __init__(
        self, class_weight: ClassWeight = None, classes: ArrayLike | None = None, multi_class: str = "auto"
    ) -> None:
        super().__init__(class_weight, classes)
        self.multi_class = multi_class
        if class_weight is not None:
            self.why_no_likelihood = "class weights are no part of a likelihood: leave them out"

    def row_weights(self, y: np.ndarray, weights: np.ndarray) -> np.ndarray:
        if not isinstance(self.class_weight, Mapping):
            return weights
        labels, places = np.unique(y, return_inverse=True)
        factors = np.array([_given_factor(self.class_weight, label) for label in labels.tolist()])
        return weights * factors[places]

    def adapt(self, facts: AgreedRows) -> AgreedRows:
        facts = super().adapt(facts)
        factors = self._class_factors(facts)
        if self.class_weight == "balanced":  # other class weights are in the rows' weights already
            return facts.with_class_factors(np.array(list(factors.values())))
        return facts

    def mean_loss(self, facts: AgreedRows, intercept: bool) -> Logistic:
        objective = Logistic(facts, intercept=intercept)
        if self.multi_class not in ("auto", "deprecated", "ovr" if objective.outputs == 1 else "multinomial"):
            raise InputError(
                f"multi_class={self.multi_class!r} is not supported: leave it out, or wrap the model in "
                "OneVsRestClassifier"
            )
        return objective

    def coefficients(self, objective: RowObjective, models: Tensor) -> tuple[np.ndarray, np.ndarray]:
        weights, intercepts = super().coefficients(objective, models)
        if objective.outputs == 1:
            return weights, intercepts
        # Softmax ignores a shift of all classes. Like scikit-learn, report those that sum to zero.
        if not objective.l1:
            weights = weights - weights.mean(-2, keepdims=True)
        return weights, intercepts - intercepts.mean(-1, keepdims=True)

    def weights_and_events(self, fit: AtOptimum) -> tuple[Tensor, Tensor | None]:
        if fit.objective.outputs > 1:
            return fit.counted_weights, None
        return fit.counted_weights, (fit.targets[:, 0] > 0).to(fit.targets)

    def likelihood_totals(self, fit: AtOptimum) -> Tensor:
        losses = fit.mean_loss.loss.value(fit.scores, fit.targets).sum(1)
        pearson = fit.weights[:, 0] @ losses.clamp_max(LARGEST_SCORE).expm1()
        return torch.stack([fit.twice_the_loss(), pearson])


class Margin(Classes):
    """The squared hinge loss of a linear support vector machine, with each class against the rest."""

    # The loss is flat beyond the margin, so an agent's rows may not determine parameters of its own.
    takes_personal_parameters = False
    why_no_likelihood = "the squared hinge loss is no likelihood: use DualLogisticRegression"

    def mean_loss(self, facts: AgreedRows, intercept: bool) -> SquaredHinge:
        return SquaredHinge(facts, class_weight=self._class_factors(facts), intercept=intercept)


def _given_factor(class_weight: Mapping[Hashable, float], label: Hashable) -> float:
    return positive("class_weight", class_weight.get(label, 1), or_zero=True)
