"""Agents' shards in the form in which ``read_sites`` gives files, so that both can be scored alike."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from sklearn.utils.validation import check_is_fitted

from torchdual.data.site_data import SiteData
from torchdual.errors import InputError
from torchdual.network import Sites, current_sites
from torchdual.rows.allowed import admit_shard
from torchdual.rows.columns import validation_features
from torchdual.rows.loaders import read_loaders
from torchdual.rows.reading import read_table
from torchdual.rows.rows import Rows
from torchdual.training.validation import is_by_agent


@dataclass
class ShardData:
    """The attributes of ``SiteData`` that scoring reads."""

    training: Rows
    held_out: Rows
    holdout: bool
    test: Rows | None
    agents: Sequence[Any]
    names: dict[Any, str]
    sites: Sites
    shared_test: bool = False

    @property
    def unseen(self) -> Rows:
        return self.held_out if self.test is None else self.test


def as_data(model: Any, shards: SiteData | Sequence[Any], validation: Any) -> SiteData | ShardData:
    """This site's ``shards``, with one ``validation`` shard for each of them, or one for all, or none."""
    if isinstance(shards, SiteData):
        if validation is not None:
            raise InputError("validation goes with a list of shards: give read_sites holdout= or test= instead")
        return shards
    check_is_fitted(model)
    sites, own = current_sites(), is_by_agent(validation)
    with sites.together(wait=False):
        training = _examples(model, shards := read_loaders(shards))
        if own and len(validation) != len(shards):
            raise InputError(f"validation must have an entry for each of the {len(shards)} shards, or be one (X, y)")
        held_out = training[np.zeros(len(training), bool)]
        if own:
            held_out = _examples(model, [(held_out.X, held_out.y) if rows is None else rows for rows in validation])
        test = None if own or validation is None else _examples(model, [validation])
        agents = _agents(model, len(shards))
    for rows in (training, held_out):
        rows.agents = np.array(agents)[rows.agents]
    site = f"{sites.name(sites.rank)}, " if sites.size > 1 else ""
    names = {agent: f"{site}agent {k}" for k, agent in enumerate(agents)}
    return ShardData(training, held_out, own, test, agents, names, sites)


def _agents(model: Any, count: int) -> list[Any]:
    """Whose the shards are. That matters only if each agent has parameters of its own."""
    if not model._has_personal_parameters:
        return list(range(count))
    if len(model.agents_) != count:
        raise InputError(f"give one shard for each of the model's {len(model.agents_)} agents_, in their order")
    return model.agents_.tolist()


def _examples(model: Any, shards: Sequence[Any]) -> Rows:
    columns = list(model.feature_names_in_) if hasattr(model, "feature_names_in_") else None
    for shard in (shards := read_loaders(shards)):
        admit_shard(shard, current_sites().guards)
    shards = [(validation_features(X, columns, model.n_features_in_), *rest) for X, *rest in shards]
    return read_table(shards)
