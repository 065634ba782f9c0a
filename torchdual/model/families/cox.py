"""Cox's proportional hazards, with one stratum for each agent."""

import math
from collections.abc import Iterable, Iterator
from dataclasses import replace
from typing import cast

import numpy as np
import torch
from torch import Tensor

from torchdual.checks import one_of
from torchdual.errors import InputError
from torchdual.model.at_optimum import AtOptimum
from torchdual.model.concordance import concordant_pairs
from torchdual.model.family import MEAN_DEVIANCE, Family, Figures
from torchdual.model.folding import Folding
from torchdual.model.metrics import Metric, ratio
from torchdual.network import Sites
from torchdual.network.dialogue import Dialogue, total
from torchdual.objectives.cox.objective import Cox, strata_of
from torchdual.objectives.row_objective import RowObjective
from torchdual.rows.agreement import AgreedRows
from torchdual.rows.rows import Rows


class Hazards(Family):
    """The partial likelihood of targets with the columns (time, event) or (entry, time, event).

    It is a sum over events and not over rows, so it has no ``value`` for a single score.
    """

    needs = Cox.needs
    score_name = "concordance"
    agents_are_strata = True
    takes_personal_parameters = False
    ratio = "hazard ratio"

    def doubts(self, y: np.ndarray, offsets: np.ndarray | None) -> list[str]:
        has_entries = y.shape[1] == 3  # the scale of time may then start anywhere
        if has_entries or not (y[:, 0] < 0).any():
            return []
        row = int(np.argmax(y[:, 0] < 0))
        return [f"the time is {y[row, 0]:g} in row {row}, and counts as the earliest: correct it"]

    def count_events(self, facts: AgreedRows) -> float:
        return round(float(facts.means["events"]) * facts.total_weight, 6)

    def mean_loss(self, facts: AgreedRows, intercept: bool) -> Cox:
        return Cox(facts)

    def squared_gradients(self, fit: AtOptimum, power: int) -> Tensor:
        n = fit.total_weight
        parts = []
        for stratum, hazards in cast(Cox, fit.objective).hazards(fit.x):
            weights = n * stratum.weights[:, None]
            parts.append(stratum.residuals(hazards) * (n * weights ** (power / 2 - 1)))
        residuals = torch.cat(parts)
        return residuals.T @ residuals

    def weights_and_events(self, fit: AtOptimum) -> tuple[Tensor, Tensor | None]:
        strata = cast(Cox, fit.objective).strata
        weights = fit.total_weight * torch.cat([stratum.weights for stratum in strata])
        events = [torch.zeros_like(stratum.weights).index_fill_(0, stratum.events, 1) for stratum in strata]
        return weights, torch.cat(events)

    def likelihood_totals(self, fit: AtOptimum) -> Tensor:
        return fit.twice_the_loss()[None]

    def figures(self, totals: list[float], n: float, p: int, log_weights: float) -> Figures:
        (deviance,) = totals
        return Figures(deviance, deviance + 2 * p, 1.0, math.nan)

    def pooled_scores(self, scores: np.ndarray, rows: Rows) -> Dialogue[dict[str, float]]:
        in_order, pairs = yield from total("concordant pairs", _pairs_in_strata(scores[:, 0], rows.y, rows.agents))
        return {"score": in_order / pairs}

    def fold_strata(self, y: np.ndarray, classes: np.ndarray | None) -> np.ndarray:
        return y[:, -1].astype(int)

    def metric(self, scoring: str, sites: Sites) -> Metric:
        """A case of either scoring is the two totals of a ratio."""
        one_of("scoring", scoring, (MEAN_DEVIANCE, "concordance"))
        return Metric(lambda *totals: np.array(totals), ratio)

    def folding(self, mean_loss: RowObjective, facts: AgreedRows, weights: np.ndarray, scoring: str) -> Folding:
        kind = _ByConcordance if scoring == "concordance" else _ByDeviance
        return kind(mean_loss, facts, weights)


def _pairs_in_strata(risks: np.ndarray, y: np.ndarray, strata: np.ndarray) -> np.ndarray:
    """Return ``concordant_pairs``, summed over the strata."""
    counts = np.zeros(2)
    for stratum in np.unique(strata):
        counts += concordant_pairs(risks[strata == stratum], y[strata == stratum])
    return counts


class _ByDeviance(Folding):
    """Risk sets change with their rows, so each fold builds its own.

    A fold's deviance is what its rows add to that of the training rows. Unlike the deviance of those rows alone, that
    is of use even if a stratum has few of them.
    """

    def totals(self, training: np.ndarray) -> Tensor:
        weights = self.weights * training
        events = weights @ self.facts.data.y[:, -1]
        least_value = sum(stratum.least_value(1.0) for stratum in strata_of(self.facts.data, weights))
        return self.mean_loss.models.new_tensor([weights.sum(), events, least_value]) / self.facts.total_weight

    def training_loss(self, training: np.ndarray, totals: list[float], sites: Sites) -> Cox:
        share, events, least_value = totals
        if not events:
            raise InputError("a fold has no event to train on: use fewer folds, or give the penalty")
        facts = replace(
            self.facts,
            data=replace(self.facts.data, weights=self.weights * training),
            sites=sites,
            total_weight=share * self.facts.total_weight,
            means={
                **self.facts.means,
                "events": np.array(events / share),
                "least value": np.array(least_value / share),
            },
        )
        return Cox(facts).to(self.mean_loss.models.device)

    def cases(self, training: np.ndarray, scored: np.ndarray, models: Iterable[Tensor]) -> Iterator[np.ndarray]:
        trained_on = strata_of(self.facts.data, self.weights * training)
        with_scored = strata_of(self.facts.data, self.weights * np.maximum(training, scored))
        for model in models:
            before = sum(float(stratum.hazards(model.cpu(), 1.0).value) for stratum in trained_on)
            after = sum(float(stratum.hazards(model.cpu(), 1.0).value) for stratum in with_scored)
            yield np.array([2 * (before - after), self.weights @ scored])


class _ByConcordance(_ByDeviance):
    def cases(self, training: np.ndarray, scored: np.ndarray, models: Iterable[Tensor]) -> Iterator[np.ndarray]:
        rows = self.facts.data[np.flatnonzero(self.weights * scored > 0)]
        offsets = 0 if rows.offsets is None else rows.offsets[:, 0]
        for model in models:
            yield _pairs_in_strata(rows.X @ model.cpu().numpy() + offsets, rows.y, rows.agents)
