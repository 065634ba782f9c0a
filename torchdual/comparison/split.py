"""The rows on which all methods are trained and scored."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from torchdual.data.site_data import SiteData
from torchdual.errors import InputError
from torchdual.estimators.scoring import local_score
from torchdual.rows.columns import validation_features
from torchdual.rows.loaders import read_loaders
from torchdual.rows.reading import read_table
from torchdual.rows.rows import Rows
from torchdual.training.validation import is_by_agent

HOLDOUT = 0.3
"""The share of each agent's rows to score on, if no others are given. It leaves a small agent a few dozen."""


@dataclass(frozen=True)
class Split:
    """All agents' training rows, and for each agent the rows that it is ``judged`` on."""

    training: Rows
    judged: list[Rows]

    @classmethod
    def of(cls, shards: Any, validation: Any, seed: int) -> "Split":
        """From the arguments of ``compare``."""
        if isinstance(shards, SiteData):
            if validation is not None or shards.sites.size > 1:
                raise InputError("give compare what read_sites has read in one process, with holdout= or test=")
            training, unseen, n_agents = shards.training, shards.unseen, shards.graph.n_agents
        else:
            if not (shards := read_loaders(shards)):
                raise InputError("compare needs a shard for each agent, and was given none")
            training, n_agents = read_table(shards), len(shards)
            unseen = training[np.zeros(len(training), bool)]
            unseen = unseen if validation is None else _read_validation(validation, training, unseen)
        if n_agents < 2:
            raise InputError("one agent has nobody to train with: compare needs two or more")
        if validation is None and not len(unseen):
            spare, random = np.zeros(len(training), bool), np.random.default_rng(seed)
            for own in (np.flatnonzero(training.agents == agent) for agent in range(n_agents)):
                spare[random.permutation(own)[: round(HOLDOUT * len(own))]] = True
            training, unseen = training[~spare], training[spare]
        if not len(unseen):
            raise InputError("there are no rows to score on: give some in validation")
        parts = [unseen if unseen.agents[0] < 0 else unseen[unseen.agents == agent] for agent in range(n_agents)]
        return cls(training, [replace(rows, agents=np.full(len(rows), agent)) for agent, rows in enumerate(parts)])

    def scores(self, model: Any) -> list[float | None]:
        """The fitted ``model``'s score for each agent."""
        return [local_score(model, rows) for rows in self.judged]


def _read_validation(validation: Any, training: Rows, nothing: Rows) -> Rows:
    """Rows that are for all agents get the owner −1."""
    if (by_agent := is_by_agent(validation)) and len(validation) != len(training.counts):
        raise InputError(
            f"validation must have an entry for each of the {len(training.counts)} shards, or be one (X, y)"
        )
    parts = [(nothing.X, nothing.y) if rows is None else rows for rows in (validation if by_agent else [validation])]
    parts = [(validation_features(X, training.columns, training.width), *rest) for X, *rest in read_loaders(parts)]
    rows = read_table(parts)
    return rows if by_agent else replace(rows, agents=rows.agents - 1)
