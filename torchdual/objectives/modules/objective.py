"""An objective made of a user's own module and loss, differentiated by autograd."""

import contextlib
import copy
from collections.abc import Callable, Collection
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.func import functional_call, jacrev, vmap

from torchdual.errors import InputError
from torchdual.network import Sites, current_sites
from torchdual.network.dialogue import Question
from torchdual.objectives.autograd import pull_back
from torchdual.objectives.base import Objective
from torchdual.objectives.centring import Coordinates
from torchdual.objectives.gaps import Pool
from torchdual.objectives.linear.objective import column_moments
from torchdual.objectives.linear.softmax import SoftmaxLayer
from torchdual.objectives.modules.curvature import FreshJacobian, StoredJacobian
from torchdual.objectives.modules.encoder import FAILURES, Encoder, find_encoder, in_batches
from torchdual.objectives.modules.layout import Layout, is_untouched, leave_inference_mode
from torchdual.objectives.modules.logistic import LogisticLayer, are_classes, is_logistic
from torchdual.objectives.modules.loss import RowLoss, as_targets
from torchdual.objectives.row_objective import RowObjective, working_dtype
from torchdual.rows.agreement import Needs, agree
from torchdual.rows.allowed import admit_shard
from torchdual.rows.arrays import as_dense, as_matrix
from torchdual.rows.blocks import Blocks
from torchdual.rows.columns import in_order
from torchdual.rows.loaders import as_list, read_loader, read_validation
from torchdual.rows.matrix import DesignMatrix
from torchdual.rows.rows import Rows
from torchdual.rows.source import Source

MOST_DENSE_BYTES = 4e9


def _is_plain_loss(loss_fn: Any) -> bool:
    """Torch's own, convex whatever the targets, and with no weights or hooks that could change that."""
    if type(loss_fn) not in (nn.BCEWithLogitsLoss, nn.MSELoss) or not is_untouched(loss_fn):
        return False
    return not (list(loss_fn.buffers()) or loss_fn._backward_hooks)


def _takes_class_numbers(loss_fn: Any) -> bool:
    functions = nn.functional.cross_entropy, nn.functional.nll_loss
    return isinstance(loss_fn, nn.CrossEntropyLoss | nn.NLLLoss) or any(loss_fn is own for own in functions)


def _is_plain_layer(module: nn.Module, features: Any) -> bool:
    """Whether ``module`` is an untouched ``nn.Linear`` that takes these rows, with nothing frozen."""
    if type(module) is not nn.Linear or not is_untouched(module):
        return False
    return features.shape[1:] == (module.in_features,) and all(p.requires_grad for p in module.parameters())


class ModuleObjective(RowObjective):
    """The mean of ``loss_fn(module(X), y)`` over all agents' rows, plus ``l2/2 ‖w‖² + l1 ‖w‖₁``.

    The module is copied, put in evaluation mode and run for all agents at once under ``torch.func.vmap``. The loss
    must be convex and smooth in the module's trainable parameters. If those are a final head, the frozen part before it
    sees each row once, in batches, in its own dtype and on its own device.

    Args:
        module: maps a batch of rows to outputs, each row on its own. Agents start from its parameters.
        loss_fn: maps outputs and targets to their mean loss, as torch's losses do, or to one loss a row. The class
            weights and ``ignore_index`` of ``nn.CrossEntropyLoss`` and ``nn.NLLLoss`` act on the pooled mean.
        shards: one ``(X, y)``, ``(X, y, row_weights)``, ``Dataset`` or ``DataLoader`` for each of this process's
            agents. Sparse rows are made dense, except for a plain ``nn.Linear``. For a module with one output, ``y``
            may be ``(rows,)``.
        l2: the weight of ``‖w‖²/2``.
        l1: the weight of ``‖w‖₁``.
        penalize: the names of the parameters in ``w``; by default all but those called ``bias``.
        dtype: the precision of all arithmetic but a frozen encoder's.
        sites: the processes that hold the other agents; by default those of the process group, if there is one.

    Examples:
        >>> shards = [(torch.randn(5, 3), torch.ones(5)), (torch.randn(2, 3), torch.zeros(2))]
        >>> ModuleObjective(nn.Linear(3, 1), nn.BCEWithLogitsLoss(), shards, l2=0.1).models.shape
        torch.Size([2, 4])
    """

    features: Tensor
    targets: Tensor
    _encoder: Encoder | None = None
    _logistic: LogisticLayer | None = None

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
        sites, dtype = sites or current_sites(), working_dtype(dtype)
        with sites.together(wait=False):
            shards, self._whole = as_list(shards), Layout(module, "the module")
            for shard in shards:
                admit_shard(shard, sites.guards)
            module = leave_inference_mode(copy.deepcopy(module)).eval()
        encoder = find_encoder(module, dtype, may_reshape=_is_plain_loss(loss_fn))
        if encoder and (encoded := encoder.read_all(shards, sites)):
            self._encoder, module, shards = encoder, encoder.head, encoded
            for shard in shards:
                sites.guards.vouch_for(as_matrix(shard[0]))
            self.data_rounding = torch.finfo(encoder.dtype).eps
        may_be_logistic = is_logistic(module, loss_fn) and type(self) is ModuleObjective

        def moments(data: Rows) -> dict[str, Any]:
            return column_moments(data) if may_be_logistic and _is_plain_layer(module, data.source) else {}

        needs = Needs(moments, flat=False, kind="classes" if _takes_class_numbers(loss_fn) else "numbers")
        super().__init__(agreed := agree(shards, sites, needs), l2, l1)
        self._layout, data, shares = Layout(module, "the module"), agreed.data, agreed.shares
        if data.offsets is not None:
            raise InputError("a module takes no offsets: give them as one more column, and add that in forward")
        if data.y.dtype.kind not in "biuf":
            raise InputError(f"a module's targets must be numbers, not {data.y.dtype}: encode the labels first")
        self.blocks, self._is_layer = Blocks(data.counts, largest=4096), _is_plain_layer(module, data.source)
        self.register_buffer("targets", self._by_block(data.y), persistent=False)
        self._stored: StoredJacobian | None = None
        if self._is_layer:  # its Jacobian is the rows themselves, which may then stay sparse
            places = self._layout.unflatten(torch.arange(sum(self._layout.sizes))).values()
            rows = DesignMatrix(data.source, self.blocks, len(places) == 2)
            self._stored = StoredJacobian(rows, torch.column_stack(list(places)))
        elif data.source.is_sparse and 8.0 * np.prod(data.source.shape) > MOST_DENSE_BYTES:
            raise InputError(f"a module takes dense rows, and {data.source.shape} is too large: use a built-in loss")
        else:
            features = as_dense(data.features)
            self.register_buffer("features", self._by_block(features), persistent=False)
        self.register_buffer("row_weights", self.blocks.pad(shares).view(-1, self.blocks.size), persistent=False)

        weights = {name for name in self._whole.shapes if name.split(".")[-1] != "bias"}
        names = weights if penalize is None else set(penalize)
        if unknown := names - set(self._whole.shapes):
            raise InputError(f"penalize names {sorted(unknown)}, but the module has {list(self._whole.shapes)}")
        chosen = np.repeat([name in names for name in self._whole.shapes], self._whole.sizes)
        self.start_from(self._layout.flatten(module))
        if self._stored and self.left_out:
            self.models.detach()[:, self._stored.places[:, self.left_out].flatten()] = 0
        self._penalize(torch.from_numpy(chosen).double())
        self.module = (copy.deepcopy(module) if self._encoder else module).requires_grad_(False)
        self.loss = RowLoss(loss_fn)
        self.loss_fn = self.loss.whole
        self.to(data.device, dtype)
        with self.sites.together(wait=False):
            self._fit_targets()
        counts = self.loss.counts(self.targets.flatten(0, 1)).double()
        counted = self.row_weights.flatten().double() @ counts
        # A site may have no row on which the module curves, and must still take the others' way.
        kind = [self._is_layer or self._is_affine(), self._is_layer and _is_plain_loss(loss_fn)]
        kind.append(bool(agreed.means) and names == weights and are_classes(data.y, self._n_outputs))
        answer = self.sites.ask(Question({"rows:module is linear": kind}, {"rows:counted weight": float(counted)}))
        if not (denominator := float(answer.sums["rows:counted weight"])) > 0:
            raise InputError("there is nothing to train on: loss_fn ignores every row, or gives it no weight")
        self.row_weights = self.row_weights / denominator
        self._affine, self.known_convex, logistic = map(all, zip(*answer.words["rows:module is linear"], strict=True))
        is_small = self._n_outputs == 1 and 8.0 * self.blocks.n_slots * self.dim <= MOST_DENSE_BYTES
        if self._affine and is_small and not self._is_layer:
            self._stored = self._store_jacobian()
        self.flattens = self._affine and isinstance(loss_fn, nn.BCEWithLogitsLoss | nn.CrossEntropyLoss)
        self.sums_hessians, self.has_batches = self._affine, type(self).value is ModuleObjective.value
        self.couples_scores = isinstance(loss_fn, nn.CrossEntropyLoss)
        if logistic and self._stored:
            data = replace(data, weights=data.weights * counts[self.blocks.slots].cpu().numpy())
            counted_rows = replace(agreed, data=data, total_weight=denominator * agreed.total_weight)
            # Not as a submodule, whose models would be parameters of this one.
            vars(self)["_logistic"] = LogisticLayer(counted_rows, self._stored.places)

    def centred(self, ratio: float, pool: Pool) -> tuple[Objective, Coordinates]:
        return self._logistic.in_place_of(self, ratio, pool) if self._logistic else super().centred(ratio, pool)

    def softmax_layer(self) -> SoftmaxLayer | None:
        return self._logistic.softmax_layer() if self._logistic else None

    def _first_outputs(self) -> Tensor:
        """Whole numbers on which the module fails may be token ids, and are then kept as integers."""
        try:
            return self._outputs(self.models.detach())
        except FAILURES as error:
            if self.features.is_floating_point() and not self.features.frac().any():
                self.features = self.features.long()
                with contextlib.suppress(*FAILURES):
                    return self._outputs(self.models.detach())
            raise InputError(f"the module fails on rows of shape {tuple(self.features.shape[2:])}: {error}") from error

    def _fit_targets(self) -> None:
        """Find the shape and type in which the loss takes its targets, and fail now if it takes none."""
        outputs = self._first_outputs().flatten(0, 1)
        targets, self._n_outputs = as_targets(self.targets.flatten(0, 1), outputs), outputs[0].numel()
        self.targets = targets.unflatten(0, (-1, self.blocks.size))
        try:
            with torch.enable_grad():
                by_row = self.loss(outputs.detach().requires_grad_(), targets).detach()
            self.loss.verify(outputs, targets)
        except InputError:
            raise
        except (RuntimeError, TypeError, ValueError, IndexError) as error:
            shapes = f"outputs {tuple(outputs.shape)} and targets {tuple(targets.shape)}"
            raise InputError(f"loss_fn fails on {shapes}: {error}") from error
        if not by_row.isfinite().all():
            agent = self.first_agent + int(self.blocks.owner[(~by_row.isfinite()).nonzero()[0] // self.blocks.size])
            raise InputError(f"the loss is not finite at the module's first parameters on a row of agent {agent}")

    def _is_affine(self) -> bool:
        """Whether the outputs follow a straight line as the parameters do, on one random segment."""
        ends = torch.randn(2, 1, self.dim, generator=torch.Generator().manual_seed(0)).to(self.models.detach())
        first, last, between = (self._outputs(x.expand_as(self.models)) for x in (*ends, ends[0].lerp(ends[1], 0.3)))
        error = (first.lerp(last, 0.3) - between).abs().max()
        return bool(error <= 1e3 * torch.finfo(error.dtype).eps * first.abs().max())

    def _by_block(self, rows: np.ndarray) -> Tensor:
        """Padding repeats a real row, on which the module and the loss are known to be finite."""
        return self.blocks.pad(rows, rows[0] if len(rows) else 0).unflatten(0, (-1, self.blocks.size))

    def _store_jacobian(self) -> StoredJacobian:
        jacobian = self._jacobian(slice(None)).flatten(0, 2)[self.blocks.slots].double().cpu().numpy()
        rows = DesignMatrix(Source([jacobian]), self.blocks, False)
        return StoredJacobian(rows, torch.arange(self.dim)[None]).to(self.models)

    def _predict(self, model: Tensor, rows: Tensor) -> Tensor:
        return functional_call(self.module, self._layout.unflatten(model), (rows,))

    def _outputs(self, x: Tensor) -> Tensor:
        if self._is_layer and self._stored:
            return self._stored(x).unflatten(0, (-1, self.blocks.size))
        return vmap(self._predict)(self.blocks.spread(x), self.features)

    def _jacobian(self, blocks: slice) -> Tensor:
        by_row = vmap(jacrev(lambda model, row: self._predict(model, row[None]).flatten()), in_dims=(None, 0))
        rows = self.features[blocks]
        return by_row(self.models.detach()[0], rows.flatten(0, 1)).unflatten(0, rows.shape[:2])

    def _weighted_losses(self, outputs: Tensor) -> Tensor:
        return self.loss(outputs.flatten(0, 1), self.targets.flatten(0, 1)) * self.row_weights.flatten()

    def value(self, x: Tensor) -> Tensor:
        return self.blocks.total(self._weighted_losses(self._outputs(x))) + self._ridge(x)

    def _differentiate(self, x: Tensor) -> tuple[Tensor, Tensor]:
        if not (self._is_layer and self._stored) or type(self).value is not ModuleObjective.value:
            return super()._differentiate(x)
        # Autograd sees the loss alone. On a few hundred rows, its graph of the rest takes longer than the arithmetic.
        outputs = self._outputs(x := x.detach())
        with torch.enable_grad():
            losses = self._weighted_losses(outputs.requires_grad_())
            slopes = pull_back(losses.sum(), outputs, None).flatten(0, 1)
        values = self.blocks.total(losses.detach()) + self._ridge(x)
        return values, self._stored.transposed(slopes).addcmul_(self.l2_weights, x)

    def batch_gradient(self, x: Tensor, rows: Tensor, factors: Tensor) -> Tensor:
        slots = self.blocks.slots_of(rows)
        with torch.enable_grad():
            x = x.detach().requires_grad_()
            if self._is_layer:
                outputs = self._outputs(x).flatten(0, 1)[slots]
            else:
                outputs = vmap(self._predict)(x, self.features.flatten(0, 1)[slots])
            losses = self.loss(outputs.flatten(0, 1), self.targets.flatten(0, 1)[slots.flatten()])
            weights = self.row_weights.flatten()[slots] * factors
            return pull_back(losses @ weights.flatten() + self._ridge(x).sum(), x, None)

    def _curvatures(self, x: Tensor) -> Tensor:
        """``(slots, outputs, outputs)``: the weighted loss's second derivatives in each row's outputs."""
        outputs = self._outputs(x.detach()).detach()
        with torch.enable_grad():
            slopes = pull_back(self._weighted_losses(outputs.requires_grad_()).sum(), outputs, None, create_graph=True)
            columns = slopes.reshape(self.blocks.n_slots, -1).sum(0).unbind()
        rows = [pull_back(column, outputs, None, retain_graph=True) for column in columns]
        return torch.stack([row.reshape(self.blocks.n_slots, -1) for row in rows], 1)

    @property
    def _gauss_newton(self) -> StoredJacobian | FreshJacobian:
        return self._stored or FreshJacobian(self._jacobian, self.blocks, self.dim)

    def hessian(self, x: Tensor) -> Tensor:
        if not self._affine:
            return super().hessian(x)
        return self._gauss_newton.hessians(self._curvatures(x), pooled=False).add_(self.l2_weights.diag())

    def total_hessian(self, x: Tensor) -> Tensor:
        if not self._affine:
            return super().total_hessian(x)
        return self._gauss_newton.hessians(self._curvatures(x), pooled=True)[0] + self.n_agents * self.l2_weights.diag()

    def hessian_diagonal(self, x: Tensor) -> Tensor:
        if not self._affine:
            return super().hessian_diagonal(x)
        return self._gauss_newton.diagonals(self._curvatures(x)) + self.l2_weights

    def curves_down(self, x: Tensor) -> Tensor:
        if self._affine:
            curvatures = self._curvatures(x).nan_to_num(0, 0, 0)
            least = curvatures[:, 0, 0] if self._n_outputs == 1 else torch.linalg.eigvalsh(curvatures)[:, 0]
            if not (least < -(torch.finfo(x.dtype).eps ** 0.5) * self.row_weights.flatten()).any():
                return self.per_agent(0).bool()
        return super().curves_down(x)

    def validate(self, model: Tensor, X: Any, y: Any) -> dict[str, float]:
        """The mean ``loss`` without the penalty, and under torch's cross-entropies the ``accuracy``."""
        return self.scorer((X, y))(model)

    def scorer(self, validation: Any) -> Callable[[Tensor], dict[str, float]]:
        X, y = read_validation(validation, self._encoder.read if self._encoder else read_loader)
        rows, y = as_matrix(in_order(X, self.columns, "the validation data", "the training data")), as_matrix(y)
        if rows.shape[0] != len(y) or y.dtype.kind not in "biuf":
            raise InputError(f"the validation data has {rows.shape[0]} rows, and needs as many numbers as targets")
        targets, like = torch.tensor(y.copy()), self.models if self._is_layer else self.features

        @torch.no_grad()
        def score(model: Tensor) -> dict[str, float]:
            try:
                outputs = torch.cat([self._predict(model, batch.to(like)) for batch in in_batches(rows, 4096)])
                return self.loss.scores(outputs, as_targets(targets.to(outputs.device), outputs))
            except FAILURES as error:
                raise InputError(f"the module or its loss fails on the validation data: {error}") from error

        return score

    def to_module(self, model: Tensor, dtype: torch.dtype | None = None) -> nn.Module:
        """A copy of the whole module, frozen part included, in evaluation mode.

        Args:
            model: ``(dim,)``, such as ``result.model`` or a row of ``models``.
            dtype: that of all its floating-point numbers; by default the objective's.
        """
        module = copy.deepcopy(self._encoder.module if self._encoder else self.module).requires_grad_(False)
        module.to(dtype or self.models.dtype)
        for name, values in self._whole.unflatten(model.detach()).items():
            module.get_parameter(name).copy_(values).requires_grad_()
        return module
