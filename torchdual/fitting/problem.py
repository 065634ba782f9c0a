"""One convex problem, with every penalty at a number. A search makes a new one for each value that it tries."""

from dataclasses import dataclass, field
from typing import cast

import torch
from torch import Tensor

from torchdual.errors import InputError
from torchdual.fitting.agreement import Agreement
from torchdual.fitting.options import Options, Solver
from torchdual.graph import Graph
from torchdual.model.penalty import Penalty
from torchdual.model.spec import ModelSpec
from torchdual.objectives import Objective
from torchdual.objectives.linear.objective import LinearObjective
from torchdual.objectives.personal.intercepts import SiteIntercepts
from torchdual.objectives.personal.objective import PersonalParameters, Tangent
from torchdual.objectives.personal.weights import PersonalWeights
from torchdual.objectives.row_objective import RowObjective
from torchdual.optim import DecentralizedOptimizer
from torchdual.rows.agreement import AgreedRows


@dataclass(frozen=True)
class Problem:
    """What is to be minimized, by which solver, and from where. Building one sends nothing.

    Attributes:
        mean_loss: the loss of the rows, without any penalty.
        total_weight: the weight of those rows at all sites, to which the penalties' units refer.
        effects_strength: the weight of the site effects' penalty: 0 for fixed effects, and None if there are none.
        tangent: the linear term by which random effects stand in for the rest of their criterion.
        personal_penalty: in the estimator's units, or None without personal models.
        start: ``(dim,)``, if the agents are not to start from the models of ``mean_loss``.
        is_warm: whether the agents start near the optimum.
    """

    mean_loss: RowObjective
    total_weight: float
    solver: Solver
    graph: Graph
    penalty: Penalty = field(default_factory=Penalty)
    effects_strength: float | None = None
    tangent: Tangent | None = None
    personal_penalty: float | None = None
    start: Tensor | None = None
    is_warm: bool = False

    def objective(self) -> RowObjective | PersonalParameters:
        """Return the function that the network minimizes. Each agent minimizes over its personal parameters itself."""
        shared = self.mean_loss.with_penalty(*self.penalty.l2_and_l1(self.total_weight))
        if self.effects_strength is not None:
            return SiteIntercepts(cast(LinearObjective, shared), self.effects_strength, self.tangent)
        if self.personal_penalty is not None:
            strength = self.personal_penalty * self.penalty.personal_unit(self.total_weight)
            return PersonalWeights(cast(LinearObjective, shared), strength)
        return shared

    def optimizer(self, after: Objective | None = None, spares_work: bool = False) -> DecentralizedOptimizer:
        """Return a new optimizer at the start.

        Args:
            after: the objective of the same rows at other penalties, whose fit this one is to go on from.
            spares_work: whether local work is dearer than rounds.
        """
        objective = self.objective()
        optimizer = self.solver.build(objective, self.graph)
        # With personal parameters, each gradient of a local solve would take a solve of its own.
        optimizer.spares_work = spares_work or isinstance(objective, PersonalParameters)
        optimizer.warm = self.is_warm or after is not None
        if after is not None:
            objective.continue_from(after)  # type: ignore[arg-type]
        if self.start is not None:
            objective.models.detach().copy_(self.start)
        return optimizer


def build_problem(spec: ModelSpec, agreement: Agreement, options: Options) -> Problem:
    """Return the problem that ``spec`` asks for. What a search is still to choose stands at a first guess."""
    facts = agreement.facts
    mean_loss = build_mean_loss(spec, facts, options)
    first_strengths = {None: None, "fixed": 0.0, "random": 1 / facts.total_weight}
    return Problem(
        mean_loss,
        facts.total_weight,
        options.solver,
        agreement.graph,
        penalty=spec.penalty if isinstance(spec.penalty, Penalty) else Penalty(),
        effects_strength=first_strengths[spec.site_effects],
        personal_penalty=1.0 if isinstance(spec.personal_penalty, str) else spec.personal_penalty,
        start=_warm_model(mean_loss, agreement, options),
        is_warm=agreement.is_warm,
    )


def build_mean_loss(spec: ModelSpec, facts: AgreedRows, options: Options) -> RowObjective:
    """Return the family's loss of these rows, on the device that was asked for."""
    mean_loss = spec.family.mean_loss(facts, spec.intercept)
    return mean_loss.to(options.device) if options.device else mean_loss


def _warm_model(mean_loss: RowObjective, agreement: Agreement, options: Options) -> Tensor | None:
    if options.warm_start is None:
        return None
    table = torch.tensor(options.warm_start.model).to(mean_loss.models)
    if table.shape != (mean_loss.outputs, mean_loss.dim // mean_loss.outputs):
        raise InputError("warm_start needs the features and classes of the last fit: turn it off for new data")
    table[:, agreement.left_out] = 0
    return table.flatten()


def shared_part(objective: Objective) -> RowObjective:
    """Return a problem's objective without its personal parameters."""
    if isinstance(objective, PersonalParameters):
        return objective.shared
    return cast(RowObjective, objective)
