"""All that an optimizer remembers between steps, and its form in a ``state_dict``."""

from dataclasses import dataclass, fields
from enum import Enum
from typing import Any, NamedTuple, Self

import torch
from torch import Tensor

from torchdual.network import Flight

UNSET = torch.empty(0)
"""A tensor that a run has not made yet, or does not need."""


@dataclass(eq=False)
class Memory:
    """Named fields that can be stored as plain data: tensors, numbers, lists and dicts."""

    def to_plain(self) -> dict[str, Any]:
        """Tensors are shared with this object, not copied."""
        return {field.name: _to_plain(getattr(self, field.name)) for field in fields(self)}

    @classmethod
    def from_plain(cls, plain: dict[str, Any], device: torch.device) -> Self:
        """Fields that an earlier format lacks get their defaults."""
        nested: dict[str, Any] = {f.name: f.default_factory for f in fields(cls) if _is_memory(f.default_factory)}
        read = {name: nested[name].from_plain if name in nested else _from_plain for name in plain}
        return cls(**{name: read[name](value, device) for name, value in plain.items()})


def _is_memory(kind: Any) -> bool:
    return isinstance(kind, type) and issubclass(kind, Memory)


def _to_plain(value: Any) -> Any:
    if isinstance(value, Flight):
        return {"$flight": dict(vars(value))}
    if isinstance(value, Enum):
        return value.value
    if isinstance(value, list):
        return [_to_plain(item) for item in value]
    if isinstance(value, dict):
        return dict(value)
    return value.to_plain() if isinstance(value, Memory) else value


def _from_plain(value: Any, device: torch.device) -> Any:
    if isinstance(value, dict) and "$flight" in value:
        return Flight(**{name: _from_plain(item, device) for name, item in value["$flight"].items()})
    if isinstance(value, list):
        return [_from_plain(item, device) for item in value]
    return value.to(device, copy=True) if isinstance(value, Tensor) else value


@dataclass(eq=False)
class State(Memory):
    """What every method remembers. Tensors have one row for each of this site's agents, unless they say otherwise."""

    step: int = 0
    gradient_calls: Tensor = UNSET
    finite_steps: Tensor = UNSET
    """The steps after which an agent's model was finite, which tells later where a NaN began."""
    centred: bool = False
    """Whether the method may work in centred coordinates. States of format 1 do not."""


@dataclass(eq=False)
class DualState(State):
    """What a dual method remembers. The state of your own ``Mixing`` is a dataclass that extends this one."""

    z: Tensor = UNSET
    """The multipliers, which sum to zero over the network."""
    z_ahead: Tensor = UNSET
    """The same, carried on by the momentum."""


@dataclass(eq=False)
class CurvatureState(DualState):
    """What the methods that weigh agents by their curvature remember."""

    hessians: Tensor = UNSET
    typical: Tensor = UNSET
    """``(dim,)``: each parameter's curvature at the mean agent when the run began, and never zero."""
    basis: Tensor = UNSET
    """``(rank, dim)``: the subspace of the low-rank form, or ``(rank, features)`` that of a softmax's classes."""


class Findings(NamedTuple):
    """What a method knows by itself when its agents hold one model, and sum their values in every step."""

    value: float
    """The pooled objective at that model."""
    origin_value: float
    """The same at zero."""
    estimate: float
    """A guess at how far ``value`` is above the optimum."""
    bound: float
    """A bound on that, or infinity."""
    refined: Tensor
    """``(dim,)``: a model that is no worse, and usually far better."""
    stuck: bool
    """Whether further steps will gain nothing."""
    gradient_calls: int
    """At the mean agent."""
    has_optimum: bool = False
    """Whether an optimum has been shown to exist, where that is in doubt."""
