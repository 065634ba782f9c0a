"""What all objectives that are a mean over rows share: the rows' weights, and the penalty."""

import copy
import warnings
from typing import Any, Self

import torch
from torch import Tensor

from torchdual.checks import positive
from torchdual.errors import InputError
from torchdual.objectives.base import Objective
from torchdual.rows.agreement import AgreedRows


def working_dtype(dtype: torch.dtype) -> torch.dtype:
    """Return the precision in which to compute when a user asks for ``dtype``."""
    if not (isinstance(dtype, torch.dtype) and dtype.is_floating_point):
        raise InputError(f"dtype must be torch.float64 or torch.float32, not {dtype!r}")
    if dtype in (torch.float32, torch.float64):
        return dtype
    warnings.warn(
        f"dtype={dtype} has too few digits for sums over rows, so they are taken in torch.float64. Leave dtype out: "
        "the rows themselves may have any precision",
        stacklevel=2,
    )
    return torch.float64


class RowObjective(Objective):
    """A weighted mean loss over all agents' rows, plus ``l2/2 ‖w‖² + l1 ‖w‖₁``, which agents share equally.

    A subclass lays out the rows, sets the first models, and then calls ``_penalize`` to say which parameters are ``w``.

    Attributes:
        l2: the weight of the ridge penalty. It may be assigned, at all sites alike, and an optimizer then goes on from
            its present models.
        l1: the weight of the lasso penalty, which may be assigned in the same way.
        penalized: ``(dim,)``: 1 for a parameter in ``w``, 0 for an intercept.
        row_weights: each row's share of the pooled mean, laid out as the subclass lays out the rows.
        columns: the names of the features, if they have names.
        rows_per_agent: the number of rows of each of this site's agents.
        left_out: the features that the disclosure guard has replaced by zeros.
        total_rows: the number of rows at all sites whose weight is above zero.
        total_weight: the sum of their weights.
    """

    penalized: Tensor
    outputs: int
    intercept: bool
    column_means: Tensor
    column_squares: Tensor
    row_weights: Tensor

    def __init__(self, rows: AgreedRows, l2: float, l1: float) -> None:
        super().__init__(rows.data.n_agents, rows.sites, agents_per_site=rows.agents_per_site)
        self._l2 = positive("l2", l2, or_zero=True)
        self._l1 = positive("l1", l1, or_zero=True)
        if not rows.total_weight > 0:
            raise InputError("there is nothing to train on: no agent has a row with a weight above zero")
        self.columns = rows.data.columns
        self.left_out = list(rows.changes.left_out)
        self.rows_per_agent: list[int] = rows.data.counts.tolist()
        self.total_weight = rows.total_weight
        self.total_rows = rows.total_rows
        self.empty_agents = rows.empty_agents
        self.pooled_floats = sum(mean.size for mean in rows.means.values())
        self._sizes = rows.data.agent_weights() * (self.total_agents / rows.total_weight)

    @property
    def l2(self) -> float:
        return self._l2

    @l2.setter
    def l2(self, weight: float) -> None:
        self._l2 = positive("l2", weight, or_zero=True)
        self._penalize(self.penalized)

    @property
    def l1(self) -> float:
        return self._l1

    @l1.setter
    def l1(self, weight: float) -> None:
        self._l1 = positive("l1", weight, or_zero=True)
        self._penalize(self.penalized)

    def with_penalty(self, l2: float, l1: float) -> Self:
        """Return the objective of the same rows with another penalty. The two share their ``models``."""
        twin = self._shallow_copy()
        twin._l2 = positive("l2", l2, or_zero=True)
        twin._l1 = positive("l1", l1, or_zero=True)
        twin._penalize(self.penalized)
        return twin

    def _shallow_copy(self) -> Self:
        """Return a copy that shares all tensors with this objective until they are replaced."""
        twin = copy.copy(self)
        for store in ("_parameters", "_buffers", "_modules"):
            vars(twin)[store] = dict(vars(self)[store])
        return twin

    def continue_from(self, previous: Self) -> None:
        """Start where a fit of the same rows at another penalty has ended, and take over what it has computed."""
        self.models.detach().copy_(previous.models.detach())

    def unpack(self, models: Tensor) -> tuple[Tensor, Tensor]:
        """Split ``(…, dim)`` models into ``(…, outputs, features)`` weights and ``(…, outputs)`` intercepts."""
        raise NotImplementedError

    def _penalize(self, penalized: Tensor) -> None:
        """Give each agent an equal share of both penalties, on the parameters at which ``penalized`` is 1."""
        self.register_buffer("penalized", penalized, persistent=False)
        self.l2_weights = penalized * (self.l2 / self.total_agents)
        self.l1_weights = None
        if self.l1:
            self.l1_weights = penalized * (self.l1 / self.total_agents)
        self.revision += 1

    def _ridge(self, x: Tensor) -> Tensor:
        """Return one agent's share of the ridge penalty, for each model in ``x``."""
        return x.square() @ self.l2_weights / 2

    def sizes(self) -> Tensor:
        return self.per_agent(torch.from_numpy(self._sizes))

    def strong_convexity(self) -> Tensor:
        return self.per_agent(self.l2_weights.min())

    def settings(self) -> dict[str, Any]:
        return {**super().settings(), "l2": self.l2, "l1": self.l1}

    def identity(self) -> dict[str, Any]:
        return {"rows": sum(self.rows_per_agent)}
