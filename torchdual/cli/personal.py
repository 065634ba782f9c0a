"""``--site-effects`` and ``--personal-penalty``: what is said of the result, and how it is saved and used."""

from argparse import Namespace
from dataclasses import replace
from typing import Any

import numpy as np

from torchdual.data.site_data import SiteData
from torchdual.errors import InputError
from torchdual.estimators.metadata import agent_names
from torchdual.model.combinations import Request, conflict_in
from torchdual.network import Sites
from torchdual.text import counted, listing

FLAGS = {"site_effects": "--site-effects", "personal_penalty": "--personal-penalty"}
AGENTS = ("agents_", "agent_coef_", "agent_intercept_")


def doubts(arguments: Namespace, data: SiteData) -> list[str]:
    """What to warn of before the fit."""
    if _are_real(arguments, data) or not (given := [flag for key, flag in FLAGS.items() if getattr(arguments, key)]):
        return []
    return [f"{given[0]} means nothing for agents that are dealt one file's rows: name the sites with --site-column"]


def _are_real(arguments: Namespace, data: SiteData) -> bool:
    """Whether the agents are sites that the rows came from."""
    is_spread = len(arguments.files) > 1 or "{rank}" in arguments.files[0] or bool(data.sites.names)
    return is_spread or arguments.site_column is not None


def describe(model: Any) -> list[str]:
    if model.site_effects == "random":
        return [f"random site effects, with a standard deviation of {model.site_sd_:.4g}"]
    if model.site_effects == "fixed":
        count = model.infinite_effects_
        return ["fixed site effects" + f", of which those of {counted(count, 'site')} are infinite" * bool(count)]
    if hasattr(model, "personal_penalty_"):
        return [f"personal models, with a penalty of {model.personal_penalty_:.4g}; each row is scored by its agent's"]
    return []


def reminder(arguments: Namespace, model: Any, data: SiteData) -> list[str]:
    """The line under a table that ignores which site a row is from, where it need not."""
    spec = model._spec()
    with_effects = Request(replace(spec, site_effects="fixed"), outputs=len(np.atleast_2d(model.coef_)))
    if spec.site_effects or conflict_in(with_effects):
        return []
    if data.graph.n_agents < 2 or not _are_real(arguments, data):
        return []
    return [f"no site effects: differences between the {data.graph.n_agents} sites may confound this (--site-effects)"]


def as_json(model: Any) -> dict[str, Any]:
    fitted = {name: getattr(model, f"{name}_", None) for name in ("site_sd", "infinite_effects", "personal_penalty")}
    return {"site_effects": model.site_effects, **fitted}


def gather_for_saving(model: Any, sites: Sites, writes: bool) -> None:
    """Processes that share a folder, as ``--workers`` do, give their agents' models to the one that writes in it.

    The sites of a federation never do.
    """
    if sites.size > 1 and not sites.names and model._has_personal_parameters:
        # JSON has no infinity.
        own = [model.agents_.tolist(), *(getattr(model, name).astype(str).tolist() for name in AGENTS[1:])]
        for theirs in filter(None, sites.share(None if writes else own, name="command:personal models")):
            for name, values in zip(AGENTS, theirs, strict=True) if writes else ():
                setattr(model, name, np.concatenate([ours := getattr(model, name), np.array(values, ours.dtype)]))


def agent_for(model: Any, name: str | None) -> tuple[Any, list[str]]:
    """The agent whose model ``torchdual predict --agent name`` uses, and a note if that is the shared one."""
    if not model._has_personal_parameters:
        if name is not None:
            raise InputError("--agent needs a model that was trained with --site-effects or --personal-penalty")
        return None, []
    names = agent_names(model)
    agents = {names.get(agent, str(agent)): agent for agent in model.agents_.tolist()}
    if name is None:
        return None, [f"this is the shared model, for a new site; --agent picks the own one of {listing(agents)}"]
    if name not in agents:
        raise InputError(f"this file holds the own models of {listing(agents)}, not of {name!r}")
    return agents[name], []
