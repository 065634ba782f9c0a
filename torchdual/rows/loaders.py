"""Read PyTorch's ``Dataset`` and ``DataLoader`` as shards, with each row once.

The optimum depends on which rows there are and what they weigh. So shuffling and ``drop_last`` are ignored, and a
sampler that draws some rows more often than others becomes those rows' weights.
"""

import itertools
import warnings
from collections.abc import Callable, Iterable, Mapping, Sized
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.utils import data
from torch.utils.data import DataLoader, Dataset
from tqdm.std import tqdm

from torchdual.errors import InputError
from torchdual.text import listing

BATCH_ROWS = 64
"""The rows in a batch where no loader says how many: few enough for a deep network's activations on images."""
TARGET_KEYS = ("labels", "label", "target", "y")
"""Where a batch that is a dict has its targets."""

Encode = Callable[[Any, str], Tensor]
"""Maps a batch's inputs, a tensor or a dict of them, to its features. It is also told whose batch that is."""


class Pass(NamedTuple):
    """One pass over a shard, with the number of its rows and their weights if they are known before it."""

    batches: Iterable[Any]
    n_rows: int | None = None
    weights: np.ndarray | None = None


def is_loader(shard: Any) -> bool:
    return isinstance(shard, Dataset | DataLoader)


def as_list(shards: Any) -> list[Any]:
    """Return the agents' shards as a list. Warn of a single loader, which is easily given in place of a list."""
    if is_loader(shards):
        warnings.warn(
            f"each item of this {type(shards).__name__} is taken for an agent: give a list with one for each agent",
            stacklevel=2,
        )
    return list(shards)


def read_loaders(shards: Any) -> list[Any]:
    """Return the agents' shards, with arrays in place of datasets and loaders."""
    return [read_loader(shard, f"agent {agent}") for agent, shard in enumerate(as_list(shards))]


def read_loader(shard: Any, owner: str, encode: Encode | None = None) -> Any:
    """Return a dataset's or a loader's rows as ``(X, y, weights)``. Any other shard is returned as it is."""
    if not is_loader(shard):
        return shard
    if encode is None:
        tensors = _tensors(shard)
        if len(tensors) in (2, 3):
            return tensors
    return read_pass(_one_pass(shard), owner, encode)


def read_validation(validation: Any, read: Callable[[Any, str], Any] = read_loader) -> Any:
    """Return ``(X, y)`` from a pair, a dataset or a loader. Each row counts once."""
    if not (is_loader(validation) or (isinstance(validation, tuple | list) and len(validation) == 2)):
        raise InputError("validation must be (X, y), a Dataset, a DataLoader, or a function of the model")
    X, y, *_ = read(validation, "the validation data")
    if not len(y):
        raise InputError("the validation data has no rows")
    return X, y


def read_pass(source: Pass, owner: str, encode: Encode | None) -> tuple[Any, ...]:
    """Gather all batches as ``(X, y, weights)``, with a progress bar if standard error is a terminal."""
    parts = []
    with tqdm(total=source.n_rows, desc=f"reading {owner}", unit=" rows", leave=False, disable=None) as bar:
        for batch in source.batches:
            part = _read_batch(batch, owner, encode or _only_input)
            parts.append(part)
            bar.update(len(part[0]))
    if not parts:
        return np.zeros(0), np.zeros(0), None
    X, y, *given = (_join(column, owner) for column in zip(*parts, strict=True))
    weights = given[0] if given else None
    if source.weights is None:
        return X, y, weights
    if len(source.weights) != len(y):
        raise InputError(
            f"{owner} has a weighted sampler of {len(source.weights)} rows, but its batches have {len(y)}: "
            "let each item of the dataset be one row"
        )
    if weights is None:
        return X, y, source.weights
    return X, y, source.weights * torch.as_tensor(weights).double().cpu().numpy()


def _read_batch(batch: Any, owner: str, encode: Encode) -> list[Tensor | np.ndarray]:
    """Return a batch's features and targets, and its row weights if it has any."""
    inputs, *rest = _unpack(batch, owner)
    part = [encode(inputs, owner), *rest]
    has_scalar = any(np.ndim(values) == 0 for values in part)
    if has_scalar or len({len(values) for values in part}) > 1:
        raise InputError(
            f"a batch of {owner} has the shapes {listing(str(tuple(np.shape(values))) for values in part)}: "
            "its features and targets must each have the rows along their first axis"
        )
    return [_copy(values) for values in part]


def _copy(values: Any) -> Tensor | np.ndarray:
    """A loader may fill one buffer again and again, and a view would keep a whole activation alive."""
    if isinstance(values, Tensor):
        return values.detach().clone()
    return np.array(values)


def _tensors(dataset: Any) -> tuple[Tensor, ...]:
    """Return the tensors of a plain ``TensorDataset`` or of a subset of one. Others must be read row by row."""
    if type(dataset) is data.TensorDataset:
        return dataset.tensors
    if type(dataset) is data.Subset:
        whole = _tensors(dataset.dataset)
        return tuple(tensor[torch.as_tensor(dataset.indices, dtype=torch.long)] for tensor in whole)
    return ()


def _one_pass(shard: Dataset[Any] | DataLoader[Any]) -> Pass:
    """Go through a shard in a fixed order: an encoder's last digits depend on its batches, and resuming on those."""
    loader = shard if isinstance(shard, DataLoader) else DataLoader(shard, BATCH_ROWS)
    batcher: Any = loader.batch_sampler
    if type(batcher) is not data.BatchSampler or type(loader).__iter__ is not DataLoader.__iter__:
        return Pass(loader)
    rows = weights = None
    if not isinstance(loader.dataset, data.IterableDataset):
        rows, weights = _rows_of(batcher.sampler)
    kept = ("collate_fn", "num_workers", "worker_init_fn", "multiprocessing_context", "pin_memory", "timeout")
    options = {name: getattr(loader, name) for name in kept}
    # With a generator of its own, a loader takes no seed from the caller's random numbers.
    ordered = DataLoader(loader.dataset, batcher.batch_size, sampler=rows, generator=torch.Generator(), **options)
    return Pass(ordered, None if rows is None else len(rows), weights)


def _rows_of(sampler: Any) -> tuple[list[Any], np.ndarray | None]:
    """List the rows that a sampler draws from, and how often it is expected to draw each in an epoch if not once."""
    kind = type(sampler)
    if kind is data.RandomSampler:
        return list(range(len(sampler.data_source))), None
    if kind is data.SubsetRandomSampler:
        return sorted(map(int, sampler.indices)), None
    if kind is data.WeightedRandomSampler and sampler.replacement:
        chances = sampler.weights.double().cpu().numpy()
        return np.flatnonzero(chances).tolist(), chances[chances != 0] * (sampler.num_samples / chances.sum())
    if kind is data.DistributedSampler:  # it pads or cuts the dataset, to give all ranks equally many rows
        dataset: Sized = sampler.dataset
        padded: Any = data.DistributedSampler(
            sampler.dataset, sampler.num_replicas, sampler.rank, sampler.shuffle, sampler.seed
        )
        padded.set_epoch(sampler.epoch)
        n_rows = len(range(sampler.rank, len(dataset), sampler.num_replicas))
        return sorted(itertools.islice(padded, n_rows)), None
    return list(sampler), None


def _unpack(batch: Any, owner: str) -> list[Any]:
    """Split a batch into its inputs and targets, and its row weights if it has any."""
    if isinstance(batch, Mapping):
        keys = [key for key in TARGET_KEYS if key in batch]
        if not keys:
            raise InputError(
                f"the batches of {owner} have {listing(map(repr, batch))}, and no targets: "
                f"name them {TARGET_KEYS[0]!r}, or give batches as (x, y)"
            )
        return [{key: value for key, value in batch.items() if key not in keys}, batch[keys[0]]]
    if not isinstance(batch, tuple | list) or len(batch) not in (2, 3):
        found = f"{len(batch)} parts" if isinstance(batch, tuple | list) else f"a {type(batch).__name__}"
        raise InputError(f"a batch of {owner} must be (x, y), (x, y, weights) or a dict, not {found}")
    return list(batch)


def _only_input(inputs: Any, owner: str) -> Any:
    if isinstance(inputs, Mapping):
        arrays = [key for key in inputs if isinstance(inputs[key], Tensor | np.ndarray)]
        if len(arrays) != 1:
            raise InputError(
                f"the batches of {owner} have the inputs {listing(map(repr, inputs)) or 'none'}, and this model takes "
                "one tensor. Several need a ModuleObjective with a frozen encoder under a final head"
            )
        return inputs[arrays[0]]
    if isinstance(inputs, list) and inputs and isinstance(inputs[0], Tensor):
        # Torch's collation turns rows that are lists on their side, which a square batch would hide.
        raise InputError(f"a batch of {owner} has a list of tensors as its x: give each x as one tensor")
    return inputs


def _join(parts: tuple[Any, ...], owner: str) -> Any:
    shapes = sorted({tuple(part.shape[1:]) for part in parts})
    if len(shapes) > 1:
        raise InputError(
            f"the rows of {owner} have the shapes {shapes[0]} and {shapes[-1]} in different batches: pad them to one"
        )
    if isinstance(parts[0], Tensor):
        return torch.cat(parts)
    return np.concatenate(parts)
