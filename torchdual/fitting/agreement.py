"""All that the sites tell each other before they train: names in one trip, and totals in a second."""

import warnings
from dataclasses import dataclass, replace

import numpy as np
import torch

from torchdual.errors import DataWarning, InputError, RowWarning
from torchdual.fitting.agents import agree_agents, local_agents
from torchdual.fitting.options import Options
from torchdual.fitting.weights import Weighing, agree_weights
from torchdual.graph import Graph
from torchdual.model.spec import ModelSpec
from torchdual.network import Sites
from torchdual.network.dialogue import Question, asking
from torchdual.optim.base import agree_start
from torchdual.rows.agreement import AgreedRows, agree_names, agree_totals, read_rows
from torchdual.rows.reading import by_owner
from torchdual.rows.rows import Rows
from torchdual.training.run import Run


@dataclass(frozen=True)
class Agreement:
    """This site's rows, and what all sites now know together.

    Attributes:
        rows: in the order in which they were given, with this site's agents numbered from 0.
        facts: the same rows agent by agent, as the loss takes them, with the totals of all sites.
        sites: the sites, which talk along the ``graph``.
        agents: the label of the agent at each node of the ``graph``.
        owners_given: whether the user has said which agent has each row. If not, the rows were dealt.
        starts_alike: whether all agents start from one model.
        is_warm: whether any site starts from an earlier fit.
    """

    rows: Rows
    facts: AgreedRows
    sites: Sites
    graph: Graph
    agents: np.ndarray
    owners_given: bool
    weighing: Weighing
    n_events: float | None
    starts_alike: bool
    is_warm: bool

    @property
    def order(self) -> np.ndarray:
        """For each row of ``facts``, its place in ``rows``."""
        return by_owner(self.rows.agents, self.rows.n_agents)

    @property
    def left_out(self) -> list[int]:
        """The features that a federation's guards have replaced by zeros."""
        return list(self.facts.changes.left_out)


def agree(spec: ModelSpec, rows: Rows, options: Options, run: Run, sites: Sites) -> Agreement:
    """Check this site's ``rows``, and take both trips. Bad input at one site ends the fit at all."""
    family = spec.family
    owners_given = rows.agents is not None
    with sites.together(wait=False):
        family.check_targets(rows.y)
        local = local_agents(rows, family, options, sites)
        rows = replace(rows, agents=local.owners, n_agents=len(local.names))
        weighted = replace(rows, weights=family.row_weights(rows.y, rows.weights))
        grouped = read_rows(weighted, sites, family.needs, n_agents=rows.n_agents)

    start = None
    if options.warm_start:
        start = torch.from_numpy(options.warm_start.numbers()[None])
    answer, placement, names, _, starts_alike = sites.settle(
        asking(Question({"run:warm": start is not None}, settings=options.settings)),
        agree_agents(local, options, sites),
        agree_names(grouped, sites, family.needs),
        run.agree(sites),
        agree_start(start),
    )
    sites = placement.sites
    facts, weighing = sites.settle(
        agree_totals(grouped, names, sites, family.needs), agree_weights(rows.weights, sites)
    )
    if not facts.total_weight:
        cause = "sample_weight" if weighted.weights is rows.weights else "sample_weight or class_weight"
        raise InputError(f"{cause} is zero for every row: at least one weight must be above zero")

    for doubt in family.doubts(rows.y, rows.offsets):
        warnings.warn(doubt, RowWarning, stacklevel=2)
    if spec.has_personal_parameters and not owners_given and rows.n_agents > 1:
        doubt = "the rows are dealt at random, so an agent's own parameters mean nothing: give `agents=` to fit"
        warnings.warn(doubt, DataWarning, stacklevel=2)
    return Agreement(
        rows=replace(rows, y=facts.changes.merges.apply(rows.y)),
        facts=family.adapt(replace(facts, sites=sites.agreed())),
        sites=sites,
        graph=placement.graph,
        agents=placement.names,
        owners_given=owners_given,
        weighing=weighing,
        n_events=family.count_events(facts),
        starts_alike=starts_alike,
        is_warm=any(answer.words["run:warm"]),
    )
