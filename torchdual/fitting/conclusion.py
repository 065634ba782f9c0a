"""From the end of a run to a ``Fit``: every agent's model, and the standard errors."""

import warnings
from typing import NamedTuple, cast

import numpy as np
import torch
from torch import Tensor

from torchdual.errors import DataWarning, InputError
from torchdual.fitting.agreement import Agreement
from torchdual.fitting.fit import Fit
from torchdual.fitting.inference.infer import MOST_PARAMETERS, infer
from torchdual.fitting.inference.separation import separating_columns
from torchdual.fitting.options import Options
from torchdual.fitting.problem import shared_part
from torchdual.fitting.selection.selection import Selection
from torchdual.fitting.site_effects import typical_effects
from torchdual.model.spec import ModelSpec
from torchdual.objectives.personal.objective import PersonalParameters, with_deviations
from torchdual.optim import DecentralizedOptimizer
from torchdual.text import counted, listing
from torchdual.training import Result, Status


class AgentModels(NamedTuple):
    """The models of some agents, beside the one that serves any other.

    Attributes:
        infinite_effects: with fixed site effects, how many agents at all sites have an infinite one.
    """

    shared: Tensor
    agents: np.ndarray
    models: Tensor
    infinite_effects: int | None = None


def conclude(
    spec: ModelSpec,
    agreement: Agreement,
    options: Options,
    selection: Selection,
    optimizer: DecentralizedOptimizer,
    result: Result,
) -> Fit:
    """Return the fit that ``optimizer`` has ended with this ``result``. Collective."""
    if spec.has_personal_parameters:
        found = _personal_models(spec, agreement, options, optimizer, result.model)
    else:
        found = _copies_of_the_model(agreement, options, optimizer, result.model)
    result.model = found.shared
    objective = shared_part(optimizer.objective)
    coef, intercept = spec.family.coefficients(objective, found.shared)
    agent_coef, agent_intercept = spec.family.coefficients(objective, found.models)
    # Steps with a rough form of curvature mix the coordinates, and so bring these to zero only within tol.
    coef[..., agreement.left_out] = 0
    agent_coef[..., agreement.left_out] = 0

    if result.status == Status.NO_OPTIMUM:
        result.advice += _what_separates(optimizer, result.model, options)
    inference = infer(spec, agreement, selection, optimizer, result, found.infinite_effects or 0)
    variance = selection.variance
    return Fit(
        result=result,
        coef=coef,
        intercept=intercept,
        agents=found.agents,
        agent_coef=agent_coef,
        agent_intercept=agent_intercept,
        graph=optimizer.graph,
        inference=inference,
        classes=agreement.facts.classes,
        n_events=agreement.n_events,
        has_offset=agreement.rows.offsets is not None,
        left_out=agreement.left_out,
        merges=agreement.facts.changes.merges,
        floats_gathered=optimizer.traffic.total_floats - result.total_floats,
        choice=selection.choice,
        personal_penalty=selection.problem.personal_penalty,
        site_sd=variance.site_sd if variance else None,
        site_variance=variance.variance if variance else None,
        infinite_effects=found.infinite_effects,
    )


def _copies_of_the_model(
    agreement: Agreement, options: Options, optimizer: DecentralizedOptimizer, model: Tensor
) -> AgentModels:
    """Return the models of all sites' agents. They differ only after gossip, and then within ``tol``."""
    models = model.expand(agreement.graph.n_agents, -1)
    if options.gather_models and not optimizer.sums_values:
        models = optimizer.network.gather(optimizer.objective.models.detach(), name="fit:models")
    return AgentModels(model, agreement.agents, models)


def _personal_models(
    spec: ModelSpec, agreement: Agreement, options: Options, optimizer: DecentralizedOptimizer, model: Tensor
) -> AgentModels:
    """Return the models of this site's agents. Those of other sites stay there."""
    objective = cast(PersonalParameters, optimizer.working)
    agents = agreement.agents[objective.first_agent :][: objective.n_agents]
    # The deviations are the same in the working coordinates as in the user's.
    deviations = objective.deviations(optimizer.coordinates.to_working(model))
    models = with_deviations(model, deviations)
    if spec.site_effects != "fixed":
        return AgentModels(model, agents, models)

    effects = deviations[:, 0]
    typical, count = typical_effects(effects, objective.sizes(), optimizer.network)
    n_infinite = int(count)
    cause = spec.family.infinite_effect_cause
    if n_infinite == objective.total_agents - objective.empty_agents:
        raise InputError(f"every site has {cause}, so fixed site effects leave nothing to fit")
    if n_infinite:
        labels = agents[effects.isinf().cpu().numpy()].tolist()
        _warn_of_infinite_effects(n_infinite, [options.agent_names.get(label, str(label)) for label in labels], cause)
    shared = torch.cat([model[:-1], model[-1:] + typical])
    models[objective.sizes() == 0] = shared  # an agent without rows is like a new one
    return AgentModels(shared, agents, models, n_infinite)


def _warn_of_infinite_effects(count: int, local_names: list[str], cause: str) -> None:
    named = ""
    if local_names:
        where = "here " if len(local_names) < count else ""
        named = f" ({where}{listing(local_names)})"
    warnings.warn(
        f"{counted(count, 'site')} with {cause}{named} cannot have a finite fixed effect, so the coefficients rest on "
        "the other sites' rows. Random site effects use all",
        DataWarning,
        stacklevel=2,
    )


def _what_separates(optimizer: DecentralizedOptimizer, model: Tensor, options: Options) -> str:
    """Return the end of the advice for a fit that has no optimum."""
    by_hessian = options.solver.share_hessians and optimizer.objective.dim <= MOST_PARAMETERS
    columns = separating_columns(optimizer, model, by_hessian=by_hessian)
    if not columns:
        return ""
    names = [options.feature_names[column] if options.feature_names else f"x{column}" for column in columns]
    return f", or leave out or regroup what separates: {listing(map(repr, names))}"
