"""What the method on a tree remembers. Vectors here are ``(dim,)``, and the same at every agent."""

import math
from dataclasses import dataclass, field, fields
from typing import NamedTuple

import torch
from torch import Tensor

from torchdual.optim.state import UNSET, CurvatureState, Memory


@dataclass(eq=False)
class Decision(Memory):
    """The numbers that the root sends down the tree with each move."""

    accepted: bool = False
    """Whether the centre has become the agents' model."""
    value: float = math.inf
    """The pooled objective at that model."""
    origin_value: float = math.nan
    """The same at zero."""
    estimate: float = math.inf
    """A guess at how far ``value`` is above the optimum."""
    bound: float = math.inf
    """A bound on that."""
    mean_calls: int = 0
    """The mean agent's gradient calls."""
    momentum: float = 0.0
    """How far the next centre lies beyond the end of the move, as a multiple of the move."""
    solving: bool = False
    """Whether agents solve their local problems before the next sum."""
    searching: bool = False
    """Whether they also send their values along the move, for a line search."""
    proving: bool = False
    """Whether they also send the terms of a bound."""
    refinable: bool = False
    """Whether the model plus the move is known to be no worse than the model."""
    has_optimum: bool = False
    """Whether an optimum has been shown to exist, where that is in doubt."""
    stuck: bool = False
    """Whether further steps will gain nothing."""

    @property
    def has_model(self) -> bool:
        """Whether a centre has been accepted, so that ``value`` is known."""
        return self.value != math.inf


class Answer(NamedTuple):
    """All that comes down the tree in a step. ``TreeState`` explains the two vectors."""

    decision: Decision
    move: Tensor
    imbalance: Tensor

    @staticmethod
    def length(dim: int) -> int:
        """Return the length of ``to_vector`` for a model of ``dim`` parameters."""
        return len(fields(Decision)) + 2 * dim

    def to_vector(self) -> Tensor:
        numbers = self.move.new_tensor(list(vars(self.decision).values()))
        return torch.cat([numbers, self.move, self.imbalance])

    @classmethod
    def from_vector(cls, vector: Tensor) -> "Answer":
        types = Decision.__annotations__.values()
        numbers = vector[: len(types)].tolist()
        decision = Decision(*(convert(number) for convert, number in zip(types, numbers, strict=True)))
        move, imbalance = vector[len(types) :].chunk(2)
        return cls(decision, move, imbalance)


@dataclass(eq=False)
class RootState(Memory):
    """What only the root's site knows."""

    gradient: Tensor = UNSET
    curvature: Tensor = UNSET
    """The pooled gradient at the agents' model, and ``(1, ·)`` the summed Hessians in the method's form."""
    past_moves: list[Tensor] = field(default_factory=list)
    past_changes: list[Tensor] = field(default_factory=list)
    """The memory of L-BFGS, which corrects a rough form. Format 2 stacked each list in one tensor."""
    descent: float = 0.0
    """What the move gains to first order."""
    least_descent: float = math.inf
    damping: float = 0.0
    row_bound: float = math.inf
    """The total of ``GapBound.row_bound``."""
    failures: int = 0
    rejections: int = 0
    """The centres that were turned down: in a row, and in all."""
    idle_steps: int = 0
    """The steps in a row that made no progress."""
    is_exact: bool = True
    """Whether ``gradient`` and ``curvature`` came from a sum that was not compressed."""


@dataclass(eq=False)
class TreeState(CurvatureState):
    """What every site knows, beside the multipliers of its own agents."""

    point: Tensor = UNSET
    """The best point that has been evaluated, which is every agent's model."""
    move: Tensor = UNSET
    """From there to the weighted mean ``x̄``."""
    centre: Tensor = UNSET
    """The point that the next sum evaluates: ``x̄``, carried on by the momentum."""
    imbalance: Tensor = UNSET
    """What was taken from each multiplier to make their sum zero: an L1 term's slope, or rounding."""
    form: str = ""
    """The name of the form of curvature. Format 2 has none, and chose the same form as for gossip."""
    sums: int = 0
    rejected_sums: int = 0
    updates: int = -1
    """How often the model has moved. The first sum only evaluates the start."""
    decision: Decision = field(default_factory=Decision)
    root: RootState = field(default_factory=RootState)
