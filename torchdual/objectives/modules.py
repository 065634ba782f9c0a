"""Objectives made of users' own modules, differentiated by autograd."""

import copy
from collections.abc import Callable, Collection, Iterable, Iterator
from typing import Any

import numpy as np
import scipy.sparse as sp
import torch
from torch import Tensor, nn
from torch.func import functional_call, jacrev, vmap

from torchdual.errors import InputError
from torchdual.network import Sites
from torchdual.objectives.autograd import pull_back
from torchdual.objectives.base import Objective
from torchdual.objectives.penalized import RowObjective
from torchdual.objectives.rows import CHUNK, Blocks

MOST_DENSE_BYTES = 4e9


class _Layout:
    """Where each of a module's trainable parameters lies in a flat model."""

    def __init__(self, module: nn.Module, owner: str) -> None:
        if not isinstance(module, nn.Module):
            raise InputError(f"{owner} must be a torch.nn.Module, not a {type(module).__name__}")
        self.shapes = {name: tuple(p.shape) for name, p in module.named_parameters() if p.requires_grad}
        if not self.shapes:
            raise InputError(f"{owner} has no trainable parameters")
        self.sizes = [int(np.prod(shape)) for shape in self.shapes.values()]

    def flatten(self, module: nn.Module) -> Tensor:
        return torch.cat([module.get_parameter(name).detach().flatten() for name in self.shapes])

    def unflatten(self, models: Tensor) -> dict[str, Tensor]:
        parts = zip(self.shapes.items(), models.split(self.sizes, -1), strict=True)
        return {name: part.reshape((*models.shape[:-1], *shape)) for (name, shape), part in parts}


class ModuleObjective(RowObjective):
    """The mean of ``loss_fn(module(X), y)`` over all agents' rows, plus ``l2/2 ‖w‖² + l1 ‖w‖₁``.

    The module is copied, put in evaluation mode and run for all agents at once under ``torch.func.vmap``. The loss
    must be convex and smooth in the module's parameters.

    Args:
        module: maps a batch of rows to outputs, each row on its own. Agents start from its parameters.
        loss_fn: maps outputs and targets to their mean loss, as torch's losses do, or to one loss a row.
        shards: one ``(X, y)`` or ``(X, y, row_weights)`` for each of this process's agents. Sparse rows are made
            dense. For a module with one output, ``y`` may be ``(rows,)``.
        l2: the weight of ``‖w‖²/2``.
        l1: the weight of ``‖w‖₁``.
        penalize: the names of the parameters in ``w``; by default all but those called ``bias``.
        dtype: the precision of all arithmetic.
        sites: the processes that hold the other agents; by default those of the process group, if there is one.

    Example:
        >>> shards = [(torch.randn(5, 3), torch.ones(5)), (torch.randn(2, 3), torch.zeros(2))]
        >>> ModuleObjective(nn.Linear(3, 1), nn.BCEWithLogitsLoss(), shards, l2=0.1).models.shape
        torch.Size([2, 4])
    """

    features: Tensor
    targets: Tensor

    def __init__(
        self,
        module: nn.Module,
        loss_fn: Callable[..., Tensor],
        shards: Any,
        *,
        l2: float = 0.0,
        l1: float = 0.0,
        penalize: Collection[str] | None = None,
        dtype: torch.dtype = torch.float64,
        sites: Sites | None = None,
    ) -> None:
        shards = list(shards)
        super().__init__(len(shards), l2, l1, sites)
        self._layout = _Layout(module, "the module")
        data, shares = self._read(shards, flat=False)
        if data.targets.dtype.kind not in "biuf":
            raise InputError(f"a module's targets must be numbers, not {data.targets.dtype}: encode the labels first")
        if sp.issparse(data.features) and 8.0 * np.prod(data.features.shape) > MOST_DENSE_BYTES:
            raise InputError(f"a module takes dense rows, and {data.features.shape} is too large: use a built-in loss")
        self.blocks = Blocks(data.counts, largest=4096)
        features = data.features.toarray() if sp.issparse(data.features) else data.features
        # Padding repeats a real row, on which the module and the loss are known to be finite.
        source = np.zeros(self.blocks.n_slots, dtype=int)
        source[self.blocks.slots] = np.arange(len(shares))
        for name, rows in (("features", features), ("targets", data.targets)):
            padded = torch.from_numpy(rows[source]) if len(rows) else self.blocks.pad(rows)
            self.register_buffer(name, padded.unflatten(0, (-1, self.blocks.size)), persistent=False)
        self.register_buffer("row_weights", self.blocks.pad(shares).view(-1, self.blocks.size), persistent=False)

        names = [n for n in self._layout.shapes if n.split(".")[-1] != "bias"] if penalize is None else penalize
        if unknown := set(names) - set(self._layout.shapes):
            raise InputError(f"penalize names {sorted(unknown)}, but the module has {list(self._layout.shapes)}")
        chosen = np.repeat([name in names for name in self._layout.shapes], self._layout.sizes)
        self.start_from(self._layout.flatten(module))
        self._penalize(torch.from_numpy(chosen).double())
        self.module = copy.deepcopy(module).eval().requires_grad_(False)
        self.loss_fn = copy.deepcopy(loss_fn) if isinstance(loss_fn, nn.Module) else loss_fn
        self.to(data.device, dtype)
        self._fit_targets()
        self._affine = self._is_affine()

    def _fit_targets(self) -> None:
        """Find the shape and type in which the loss takes its targets, and fail now if it takes none."""
        try:
            outputs = self._outputs(self.models.detach()).flatten(0, 1)
        except (RuntimeError, TypeError, ValueError) as error:
            raise InputError(f"the module fails on rows of shape {tuple(self.features.shape[2:])}: {error}") from error
        targets = self.targets.flatten(0, 1)
        if targets.numel() == outputs.numel():
            targets = targets.reshape(outputs.shape).to(outputs.dtype)
        elif targets.ndim == 1 and (targets == targets.long()).all():
            targets = targets.long()  # class numbers
        self.targets = targets.unflatten(0, (-1, self.blocks.size))
        try:
            whole, by_row = self.loss_fn(outputs, targets).mean(), self._row_losses(outputs, targets)
        except (RuntimeError, TypeError, ValueError, IndexError) as error:
            shapes = f"outputs {tuple(outputs.shape)} and targets {tuple(targets.shape)}"
            raise InputError(f"loss_fn fails on {shapes}: {error}") from error
        if not by_row.isfinite().all():
            agent = self.first_agent + int(self.blocks.owner[(~by_row.isfinite()).nonzero()[0] // self.blocks.size])
            raise InputError(f"the loss is not finite at the module's first parameters on a row of agent {agent}")
        if not torch.isclose(whole, by_row.mean(), rtol=1e-4):
            raise InputError("loss_fn is not the plain mean of its rows' losses: give it reduction='mean' or 'none'")

    def _is_affine(self) -> bool:
        """Whether the outputs follow a straight line as the parameters do, on one random segment."""
        ends = torch.randn(2, 1, self.dim, generator=torch.Generator().manual_seed(0)).to(self.models.detach())
        first, last, between = (self._outputs(x.expand_as(self.models)) for x in (*ends, ends[0].lerp(ends[1], 0.3)))
        error = (first.lerp(last, 0.3) - between).abs().max()
        return bool(error <= 1e3 * torch.finfo(error.dtype).eps * first.abs().max())

    def _predict(self, model: Tensor, rows: Tensor) -> Tensor:
        return functional_call(self.module, self._layout.unflatten(model), (rows,))

    def _outputs(self, x: Tensor) -> Tensor:
        return vmap(self._predict)(self.blocks.spread(x), self.features)

    def _row_losses(self, outputs: Tensor, targets: Tensor) -> Tensor:
        return vmap(lambda output, target: self.loss_fn(output[None], target[None]).mean())(outputs, targets)

    def value(self, x: Tensor) -> Tensor:
        losses = self._row_losses(self._outputs(x).flatten(0, 1), self.targets.flatten(0, 1))
        return self.blocks.total(losses * self.row_weights.flatten()) + self._ridge(x)

    def _gauss_newton(self, x: Tensor) -> Iterator[tuple[Tensor, Tensor, Tensor]]:
        """For a few blocks at a time: their agents, the outputs' Jacobian ``J``, and ``J`` times the loss's Hessian.

        The product of the last two is the Hessian of an affine module, for the price of a few gradients, not ``dim``.
        """
        with torch.enable_grad():
            outputs = self._outputs(x.detach()).requires_grad_()
            losses = self._row_losses(outputs.flatten(0, 1), self.targets.flatten(0, 1))
            slopes = pull_back(losses @ self.row_weights.flatten(), outputs, None, create_graph=True)
            columns = slopes.reshape(self.blocks.n_slots, -1).sum(0).unbind()
        bends = torch.stack([pull_back(column, outputs, None, retain_graph=True) for column in columns], 2)
        bends = bends.reshape(self.blocks.n_blocks, self.blocks.size, len(columns), len(columns))
        row_jacobians = vmap(jacrev(lambda model, row: self._predict(model, row[None]).flatten()), in_dims=(None, 0))
        count = max(1, CHUNK // (self.blocks.size * len(columns) * self.dim))
        for owners, rows, bend in zip(
            *(a.split(count) for a in (self.blocks.owner, self.features, bends)), strict=True
        ):
            jacobian = row_jacobians(x[0].detach(), rows.flatten(0, 1)).unflatten(0, rows.shape[:2])
            yield (
                owners,
                jacobian.flatten(1, 2),
                (bend * jacobian if len(columns) == 1 else bend @ jacobian).flatten(1, 2),
            )

    def hessian(self, x: Tensor) -> Tensor:
        if not self._affine:
            return super().hessian(x)
        hessians = torch.diag(self.l2_weights).repeat(self.n_agents, 1, 1)
        for owners, jacobian, bent in self._gauss_newton(x):
            hessians.index_add_(0, owners, bent.mT @ jacobian)
        return hessians

    def hessian_diagonal(self, x: Tensor) -> Tensor:
        if not self._affine:
            return super().hessian_diagonal(x)
        diagonals = self.l2_weights.repeat(self.n_agents, 1)
        for owners, jacobian, bent in self._gauss_newton(x):
            diagonals.index_add_(0, owners, (bent * jacobian).sum(1))
        return diagonals

    def to_module(self, model: Tensor) -> nn.Module:
        """A copy of the module that holds a ``(dim,)`` model, such as ``result.model`` or a row of ``models``."""
        module = copy.deepcopy(self.module)
        for name, values in self._layout.unflatten(model.detach()).items():
            module.get_parameter(name).copy_(values).requires_grad_()
        return module


class LocalModules(Objective):
    """One module an agent, each called without arguments to return its local value ``fᵢ``.

    The modules are cast to ``dtype``, and their parameters become views of :attr:`models`, so they are trained in
    place. They run one after another: prefer :class:`ModuleObjective` for many agents.
    """

    def __init__(
        self, modules: Iterable[nn.Module], *, dtype: torch.dtype = torch.float64, sites: Sites | None = None
    ) -> None:
        members = list(modules)
        super().__init__(len(members), sites)
        names = [f"the module of agent {self.first_agent + index}" for index in range(len(members))]
        self._layouts = [_Layout(module, name) for module, name in zip(members, names, strict=True)]
        for module, layout, name in zip(members, self._layouts, names, strict=True):
            shapes, first = list(layout.shapes.values()), list(self._layouts[0].shapes.values())
            if shapes != first:
                raise InputError(f"{name} has parameters of shapes {shapes}, but {names[0]} has {first}")
            value = module.to(dtype)()
            if not isinstance(value, Tensor) or value.numel() != 1 or not value.isfinite():
                raise InputError(f"{name} must return its local value as one finite number in a tensor, not {value!r}")
        parameters = [id(p) for module in members for p in module.parameters() if p.requires_grad]
        if len(set(parameters)) < len(parameters):
            raise InputError("two agents' modules share a parameter: give each agent its own copy")
        self._members = members
        self.start_from(torch.stack([a.flatten(b) for a, b in zip(self._layouts, members, strict=True)]))
        self._link()

    def _link(self) -> None:
        for module, layout, model in zip(self._members, self._layouts, self.models.detach(), strict=True):
            for name, view in layout.unflatten(model).items():
                module.get_parameter(name).data = view

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        self._link()

    def value(self, x: Tensor) -> Tensor:
        agents = zip(self._members, self._layouts, x, strict=True)
        return torch.stack([functional_call(m, layout.unflatten(row), ()).reshape(()) for m, layout, row in agents])
