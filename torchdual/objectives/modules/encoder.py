"""Run the frozen part of a module once on each row, so that only its trainable head is left to train."""

import inspect
from collections.abc import Iterator, Mapping
from typing import Any, TypeGuard

import numpy as np
import scipy.sparse as sp
import torch
from torch import Tensor, nn

from torchdual.errors import InputError
from torchdual.network import Sites
from torchdual.network.dialogue import Question
from torchdual.objectives.modules.layout import is_untouched
from torchdual.rows.arrays import as_matrix
from torchdual.rows.columns import column_names, column_order, in_order
from torchdual.rows.loaders import BATCH_ROWS, Pass, is_loader, read_loader, read_pass
from torchdual.threads import callers_threads

FAILURES = (RuntimeError, TypeError, ValueError, IndexError, KeyError)
"""What torch's layers raise on inputs that do not suit them."""


class NotSeparable(InputError):
    """A module's output turns out not to be its head's, so the whole module has to be trained."""


class Encoder:
    """Maps a batch's inputs to those of the ``head``, in the frozen part's own dtype and on its device.

    Args:
        module: the whole module, in evaluation mode.
        dtype: that of the arithmetic, if the frozen part has no numbers of its own.

    Attributes:
        columns: the order in which it takes the columns of data frames.
    """

    def __init__(self, module: nn.Module, head: nn.Module, dtype: torch.dtype) -> None:
        self.module, self.head = module, head
        trained = {id(tensor) for tensor in (*head.parameters(), *head.buffers())}
        frozen = [tensor for tensor in (*module.parameters(), *module.buffers()) if id(tensor) not in trained]
        self.dtype = next((tensor.dtype for tensor in frozen if tensor.is_floating_point()), dtype)
        self.device = frozen[0].device if frozen else None
        self.keeps_integers = any(isinstance(part, nn.Embedding | nn.EmbeddingBag) for part in module.modules())
        self.columns: list[Any] | None = None

    def _run(self, inputs: Any) -> Any:
        raise NotImplementedError

    def __call__(self, inputs: Any, owner: str) -> Tensor:
        try:
            features = self._run_in_either_type(inputs)
        except NotSeparable:
            raise
        except FAILURES as error:
            raise InputError(f"the module's frozen part fails on a batch of {owner}: {error}") from error
        if not isinstance(features, Tensor) or not features.ndim:
            raise NotSeparable(f"the frozen part must give its head a tensor of rows, not a {type(features).__name__}")
        return features.detach().cpu()

    def _run_in_either_type(self, inputs: Any) -> Any:
        """Only the module can tell whether integers are token ids or measurements. An embedding suggests ids."""
        try:
            return self._run(self._place(inputs, self.keeps_integers))
        except NotSeparable:
            raise
        except FAILURES as error:
            try:
                features = self._run(self._place(inputs, not self.keeps_integers))
            except FAILURES:
                raise error from None
        self.keeps_integers = not self.keeps_integers
        return features

    def _place(self, inputs: Any, keep_integers: bool) -> Any:
        if isinstance(inputs, Mapping):
            return {name: self._place(value, keep_integers) for name, value in inputs.items()}
        if isinstance(inputs, tuple | list):
            return [self._place(value, keep_integers) for value in inputs]
        if isinstance(inputs, np.ndarray) and inputs.dtype.kind == "U":
            return inputs.tolist()
        if isinstance(inputs, np.ndarray):
            inputs = torch.tensor(inputs.astype(np.float64) if inputs.dtype == object else inputs.copy())
        if not isinstance(inputs, Tensor):
            return inputs
        stays = keep_integers and not inputs.is_floating_point()
        # A copy, since a layer that works in place would change the caller's rows.
        return inputs.detach().to(self.device or inputs.device, inputs.dtype if stays else self.dtype, copy=True)

    def read(self, shard: Any, owner: str) -> Any:
        """``shard`` with the head's inputs in place of its ``X``."""
        with callers_threads():
            if is_loader(shard):
                return read_loader(shard, owner, self)
            if not isinstance(shard, tuple | list) or len(shard) < 2:
                return shard  # for the reader of shards to refuse
            X = in_order(shard[0], self.columns, owner, "the training data")
            X = {name: _sliceable(X[name]) for name in X} if isinstance(X, Mapping) else _sliceable(X)
            shape = (next(iter(X.values())) if isinstance(X, dict) else X).shape
            rows = np.arange(shape[0] if shape else 0)
            spans = (slice(start, start + BATCH_ROWS) for start in rows[::BATCH_ROWS])
            batches = ((_take(X, span), rows[span]) for span in spans)  # the rows' numbers stand in for targets
            return read_pass(Pass(batches, len(rows)), owner, self)[0], *shard[1:]

    def read_all(self, shards: list[Any], sites: Sites) -> list[Any] | None:
        """``read`` for each of a site's agents, or None if the head is not final. Collective."""
        # The columns' names end here, so sites must put them in one order now.
        names = (column_names(shard[0]) for shard in shards if isinstance(shard, tuple | list) and shard)
        own = next(filter(None, names), None)
        with sites.together(wait=False):
            sites.guards.admit_columns(own)
        heard = sites.ask(Question({"rows:columns": own and [str(name) for name in own]})).words["rows:columns"]
        with sites.together(wait=False):
            if own:
                first = next(site for site, theirs in enumerate(heard) if theirs)
                order = column_order(heard[sites.rank], heard[first], sites.name(sites.rank), sites.name(first))
                self.columns = [own[position] for position in order]
            try:
                return [self._widen(self.read(shard, f"agent {agent}")) for agent, shard in enumerate(shards)]
            except NotSeparable:
                return None

    def _widen(self, shard: Any) -> Any:
        """A shard without rows gets the head's width, which a site that has no others must tell the rest."""
        first = next(part for part in self.head.modules() if not list(part.children()))
        if isinstance(shard, tuple) and len(shard) > 1 and isinstance(first, nn.Linear) and not len(shard[0]):
            return np.zeros((0, first.in_features)), *shard[1:]
        return shard


class Prefix(Encoder):
    """The layers of an ``nn.Sequential`` before its first trainable one."""

    def __init__(self, layers: list[nn.Module], module: nn.Module, head: nn.Module, dtype: torch.dtype) -> None:
        super().__init__(module, head, dtype)
        self.layers = layers

    @torch.no_grad()
    def _run(self, inputs: Any) -> Any:
        return _call(nn.Sequential(*self.layers), inputs)


class Tap(Encoder):
    """Runs any module whole, and keeps what its head is given. Every batch must show that the head comes last.

    Args:
        may_reshape: whether the module may squeeze its head's output, which torch's elementwise losses do not mind.
    """

    def __init__(self, module: nn.Module, head: nn.Module, dtype: torch.dtype, may_reshape: bool) -> None:
        super().__init__(module, head, dtype)
        self.may_reshape = may_reshape

    def _run(self, inputs: Any) -> Any:
        given: list[Any] = []
        made: list[tuple[Any, int]] = []
        hooks = (
            self.head.register_forward_pre_hook(
                lambda _, args, named: given.append(None if named or len(args) != 1 else _copy(args[0])),
                prepend=True,
                with_kwargs=True,
            ),
            self.head.register_forward_hook(lambda _, __, out: made.append((out, getattr(out, "_version", 0)))),
        )
        # Only the head asks for gradients, so they cost nothing, and show whether it has a part in its own input.
        with hooks[0], hooks[1], torch.enable_grad():
            output = _call(self.module, inputs)
        is_fed_once = len(given) == 1 and given[0] is not None and not given[0].requires_grad
        if not (is_fed_once and self._is_same(getattr(output, "logits", output), *made[0])):
            raise NotSeparable("the module does not return its head's output on these rows")
        return given[0]

    def _is_same(self, output: Any, made: Any, version: int) -> bool:
        if not (isinstance(output, Tensor) and isinstance(made, Tensor) and made._version == version):
            return False
        is_view = output.data_ptr() == made.data_ptr() and output.is_contiguous() and made.is_contiguous()
        return output is made or (self.may_reshape and is_view and output.numel() == made.numel())


def find_encoder(module: nn.Module, dtype: torch.dtype, may_reshape: bool) -> Encoder | None:
    """The frozen part of ``module``, if it has one and all that is trainable may be a final head."""
    trainable = _trainable(module)
    # Children follow their parents, so the last part that holds every use of a trainable parameter is the smallest.
    head = [part for part in module.modules() if _trainable(part) == trainable][-1]
    if _is_chain(module):
        layers = list(module)
        first = next(place for place, layer in enumerate(layers) if _trainable(layer))
        if first and first < len(layers) - 1:
            return Prefix(layers[:first], module, nn.Sequential(*layers[first:]), dtype)
        if first and not _has_more(layers[-1], head):
            return Prefix(layers[:first], module, layers[-1], dtype)
    return Tap(module, head, dtype, may_reshape) if _has_more(module, head) else None


def _is_chain(module: nn.Module) -> TypeGuard[nn.Sequential]:
    return type(module) is nn.Sequential and is_untouched(module) and len(module) > 0


def _has_more(module: nn.Module, part: nn.Module) -> bool:
    """Whether ``module`` has parameters outside of ``part``."""
    return len(list(module.parameters())) > len(list(part.parameters()))


def _trainable(module: nn.Module) -> list[int]:
    """The identities of the trainable parameters. One that is shared between layers comes once for each."""
    return [id(p) for _, p in module.named_parameters(remove_duplicate=False) if p.requires_grad]


def _call(module: nn.Module, inputs: Any) -> Any:
    """A dict goes by keyword if ``forward`` has those arguments, and else as one argument."""
    if not isinstance(inputs, dict):
        return module(inputs)
    if _is_chain(module):
        first, *rest = module
        return nn.Sequential(*rest)(_call(first, inputs))
    try:
        inspect.signature(module.forward).bind(**inputs)
    except (TypeError, ValueError):
        return module(*inputs.values()) if len(inputs) == 1 else module(inputs)
    return module(**inputs)


def _copy(features: Any) -> Tensor | None:
    return features.clone() if isinstance(features, Tensor) else None


def in_batches(X: Any, size: int) -> Iterator[Tensor]:
    """The rows of a dense or sparse matrix as dense tensors."""
    for start in range(0, X.shape[0], size):
        yield torch.from_numpy(np.array(_take(X, slice(start, start + size)), dtype=np.float64))


def _sliceable(X: Any) -> Any:
    return X if isinstance(X, Tensor) and X.layout == torch.strided else as_matrix(X)


def _take(X: Any, rows: slice) -> Any:
    if isinstance(X, dict):
        return {name: _take(values, rows) for name, values in X.items()}
    return X[rows].toarray() if sp.issparse(X) else X[rows]
