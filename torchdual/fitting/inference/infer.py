"""The standard errors of a fit, or the reason why it has none."""

from typing import cast

from torchdual.fitting.agreement import Agreement
from torchdual.fitting.inference.record import Inference
from torchdual.fitting.inference.sandwich import Parameters, Sandwich
from torchdual.fitting.inference.within import WithinSites
from torchdual.fitting.problem import shared_part
from torchdual.fitting.selection.selection import Selection
from torchdual.fitting.selection.variance_steps import Estimate
from torchdual.fitting.weights import Weighing
from torchdual.model.at_optimum import AtOptimum
from torchdual.model.family import Family
from torchdual.model.spec import ModelSpec
from torchdual.objectives.personal.intercepts import SiteIntercepts
from torchdual.objectives.row_objective import RowObjective
from torchdual.optim import DecentralizedOptimizer
from torchdual.training import Result

MOST_PARAMETERS = 2000
"""The most for which whole matrices are summed after a fit."""


def infer(
    spec: ModelSpec,
    agreement: Agreement,
    selection: Selection,
    optimizer: DecentralizedOptimizer,
    result: Result,
    infinite_effects: int,
) -> Inference | str:
    """Return what ``summary`` needs, or why there is no summary. Collective."""
    reason = _why_no_errors(spec, selection, shared_part(optimizer.objective), result)
    if reason:
        return reason
    if selection.variance is not None:
        return _with_random_effects(selection.variance, spec.family, agreement.weighing, optimizer, result)

    objective = optimizer.working
    point = optimizer.coordinates.to_working(result.model)
    if spec.site_effects:
        fit: AtOptimum = WithinSites(cast(SiteIntercepts, objective), point, infinite_effects)
        shared_intercept = objective.dim - 1
        n_effects = objective.total_agents - objective.empty_agents
        parameters = Parameters.of(fit, [*agreement.left_out, shared_intercept], n_effects)
    else:
        fit = AtOptimum(shared_part(objective), point)
        parameters = Parameters.of(fit, agreement.left_out)
    sandwich = Sandwich(fit, spec.family, parameters, agreement.weighing, optimizer.network, optimizer.coordinates)
    inference = sandwich.infer(result.model)
    inference.is_dealt = not agreement.owners_given and agreement.graph.n_agents > agreement.sites.size
    return inference


def _why_no_errors(spec: ModelSpec, selection: Selection, objective: RowObjective, result: Result) -> str | None:
    if spec.is_cross_validated:
        return "its penalty was chosen on the same rows, so tests would mislead: fit without a penalty"
    if spec.personal_penalty is not None:
        return "a penalty shrinks personal models, so tests would mislead: see `site_effects=`"
    if spec.family.why_no_likelihood:
        return spec.family.why_no_likelihood
    if objective.outputs > 1 and not objective.couples_scores:
        return "it has several targets: fit one at a time"
    if objective.l1 or objective.l2:
        return "a penalty shrinks the coefficients, so tests would mislead: fit with alpha=0, or C=float('inf')"
    if not result.converged:
        return f"the fit ended as {result.status}: {result.advice}"
    if not selection.problem.solver.share_hessians:
        return "they need the pooled Hessian, and share_hessians is off"
    if objective.dim > MOST_PARAMETERS:
        return f"the model has over {MOST_PARAMETERS:,} coefficients"
    return None


def _with_random_effects(
    estimate: Estimate, family: Family, weighing: Weighing, optimizer: DecentralizedOptimizer, result: Result
) -> Inference:
    """The search has found the errors already. It takes one more sum if the family has events to count."""
    objective = shared_part(optimizer.objective)
    weights, events = family.weights_and_events(AtOptimum(objective, result.model))
    n_events = None
    if events is not None:
        counted = events if family.weights_are_trials else weights * events
        n_events = round(float(optimizer.network.pool(counted.sum()[None], name="effects:events")), 6)

    collinear = estimate.collinear.nonzero()[:, 0].tolist()
    n_variances = 2 if objective.quadratic else 1  # least squares also estimates the dispersion
    n_parameters = int(estimate.errors.isfinite().sum()) + n_variances
    inference = Inference(
        coef=result.model.tolist(),
        errors={} if collinear else {"model": estimate.errors.tolist()},
        degrees={},
        n_rows=objective.total_rows if family.weights_are_trials else objective.total_weight,
        events=n_events,
        deviance=estimate.criterion,
        aic=estimate.criterion + 2 * n_parameters,
        dispersion=estimate.dispersion,
        ratio=family.ratio,
        collinear=collinear,
        rows_used=objective.total_rows,
        by_row={},
    )
    if weighing.is_weighted and not family.weights_are_trials:
        inference.doubtful_weights = weighing.doubt(objective.total_weight, objective.total_rows)
        inference.by_row = (
            "random site effects count a weight as that many rows. For another kind, give `site_effects='fixed'`"
        )
    return inference
