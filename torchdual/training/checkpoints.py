"""A folder of checkpoints. Every site keeps its own files, so sites need not share a disk."""

import os
import secrets
import time
import warnings
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any
from weakref import WeakKeyDictionary

import filelock
import numpy as np
import torch
from torch import Tensor

from torchdual import storage
from torchdual.errors import InputError
from torchdual.network import Sites
from torchdual.network.dialogue import Question
from torchdual.optim import DecentralizedOptimizer
from torchdual.training import identity
from torchdual.training.result import Record
from torchdual.training.search import Search

FORMAT = 5

_runs: WeakKeyDictionary[Any, str] = WeakKeyDictionary()
"""The run that each optimizer has written checkpoints for, so that fitting it again may go on in the same folder."""


@dataclass
class Progress:
    """What the loop knows beside the optimizer's state, taken before the step's check."""

    traffic: dict[str, Any]
    rule: dict[str, Any]
    seconds: float
    history: list[Record] = field(default_factory=list)


class Checkpoints:
    """A context that holds the folder against other runs.

    Writing takes no message. The next roll call tells whether every site has written, and only then may older files go,
    so at any moment the sites have a step in common.

    Args:
        seconds: the time between checkpoints.
        owner: the optimizer, if it exists yet. It may go on in a folder that it has written to.

    Attributes:
        has_failed: whether this site could not write the checkpoint that is not yet confirmed.
    """

    def __init__(self, folder: str | os.PathLike[str], seconds: float, sites: Sites, owner: object = None) -> None:
        self.folder, self.seconds, self.has_failed = Path(folder) / sites.variant, seconds, False
        self._run = (owner is not None and _runs.get(owner)) or secrets.token_hex(8)
        self._rank, self._prefix = sites.rank, f"site{sites.rank}-step"
        self._lock = filelock.FileLock(self.folder / f".site{sites.rank}.lock", timeout=1)
        self._confirmed = self._written = -1
        self._exist, self._written_at = False, time.monotonic()

    def __enter__(self) -> "Checkpoints":
        self.folder.mkdir(parents=True, exist_ok=True)
        try:
            self._lock.acquire()
        except filelock.Timeout:
            raise InputError(f"another run is using {self.folder}: end it, or choose another folder") from None
        self._remove(list(self.folder.glob(f".{self._prefix}*.partial")))
        return self

    def __exit__(self, *exception: Any) -> None:
        self._lock.release()

    @property
    def is_due(self) -> bool:
        return time.monotonic() - self._written_at >= self.seconds

    def _files(self) -> dict[int, Path]:
        """This site's checkpoints by step, the newest first."""
        found = {path.stem.removeprefix(self._prefix): path for path in self.folder.glob("*.safetensors")}
        return dict(sorted(((int(step), path) for step, path in found.items() if step.isdecimal()), reverse=True))

    def refuse_other_runs(self) -> None:
        """Refuse a folder that holds checkpoints, unless the owner wrote them."""
        if any(self.folder.glob("site*-step*.safetensors")):
            newest = self._read(next(iter(self._files().values()))) if self._files() else None
            if newest is None or newest["run"] != self._run:
                raise InputError(
                    f"{self.folder} holds the checkpoints of an earlier run: "
                    "continue it with resume=True, or choose another folder"
                )

    def offer(self) -> list[Any]:
        """What this site tells the others before the run: a random name for it, and the steps that it has files of."""
        return [self._run, list(self._files())]

    def take_offers(self, offers: list[list[Any]]) -> None:
        self._run, steps = offers[0][0], [set(own) for _, own in offers]
        self._exist, self._confirmed = any(steps), max(set.intersection(*steps), default=-1)
        self._written = self._confirmed

    def confirm(self, all_have_written: bool) -> None:
        """Take in what a roll call has found of the last checkpoint."""
        if not all_have_written:
            if not self.has_failed:
                warnings.warn("another site could not write a checkpoint, so the run goes on without it", stacklevel=2)
            self._remove([path for step, path in self._files().items() if step == self._written > self._confirmed])
            self._written = self._confirmed
        self._confirmed, self.has_failed = self._written, False

    def save(self, optimizer: DecentralizedOptimizer, progress: Progress, search: Search | None) -> None:
        """Write this step. A site that cannot does not end the run: it warns, and all keep their older checkpoints."""
        if (step := optimizer.steps) == self._written:
            return
        arrays: dict[str, np.ndarray] = {}
        state = optimizer.state_dict()
        state.update(state=state["state"].get(0, {}), traffic=progress.traffic, settings=None)
        contents = {
            "run": self._run,
            "first": not self._files().keys() - {step},
            **identity.describe(optimizer, search),
            "optimizer": state,
            "monitor": progress.rule,
            "seconds": progress.seconds,
            "history": [asdict(record) for record in progress.history],
        }
        details = _set_tensors_aside(contents, "", arrays)
        try:
            path = self.folder / f"{self._prefix}{step:09}.safetensors"
            storage.write(path, "checkpoint", FORMAT, arrays, details, private=True)
            self._remove([path for older, path in self._files().items() if older < self._confirmed])
        except OSError as error:
            self.has_failed = True
            message = f"site {self._rank} could not write a checkpoint, so the run goes on without it: {error}"
            warnings.warn(message, stacklevel=2)
        _runs[optimizer], self._written, self._written_at = self._run, step, time.monotonic()

    @staticmethod
    def _remove(paths: list[Path]) -> None:
        for path in paths:
            path.unlink(missing_ok=True)

    def restore(self, optimizer: DecentralizedOptimizer, search: Search | None) -> Progress | None:
        """Load the newest step that every site has whole. None if the run has to begin. Collective."""
        if not self._exist:
            return None
        sites, self._confirmed, self._written = optimizer.network.sites, -1, -1
        with sites.together(wait=False):
            files = self._files()
            whole = {step: saved for step, path in files.items() if (saved := self._read(path))}
            outdated = []
            for step in list(whole):
                if not identity.can_continue(optimizer, search, whole[step], files[step]):
                    outdated.append(files.pop(step))
                    del whole[step]
        # A crash during the very first checkpoint leaves it at some sites only. The start is then the one before.
        early = len(files) <= 1 and all(saved["first"] for saved in whole.values())
        own = {"early": early, "steps": [f"{step} {whole[step]['run']}" for step in whole]}
        offers = sites.ask(Question({"run:whole checkpoints": own})).words["run:whole checkpoints"]
        common = [name for name in offers[0]["steps"] if all(name in offer["steps"] for offer in offers)]
        begins = all(offer["early"] for offer in offers) and not all(offer["steps"] for offer in offers)
        if not (common or begins):
            raise InputError(_nothing_in_common(self.folder, [offer["steps"] for offer in offers]))
        step = int(common[0].split()[0]) if common else -1
        if not common and any(offer["steps"] for offer in offers):
            warnings.warn("not every site has the run's first checkpoint, so the run begins again", stacklevel=2)
        if outdated:
            warnings.warn("the search has now ended at another value, so the last fit begins again", stacklevel=2)
        with sites.together():
            self._remove(outdated)
            progress = self._load(optimizer, whole[step]) if common else None
            for damaged in files.keys() - whole.keys():
                files[damaged].replace(files[damaged].with_suffix(".damaged"))
            self._remove([files[later] for later in whole if later > step])
        return progress

    def _load(self, optimizer: DecentralizedOptimizer, saved: dict[str, Any]) -> Progress:
        state = saved["optimizer"]
        # The settings have been compared, but for the mixing, which the optimizer takes over.
        settings = optimizer.settings()
        settings.update({"mixing": saved["identity"].get("mixing", "gossip")} if "mixing" in settings else {})
        optimizer.load_state_dict({**state, "state": {0: state["state"]}, "settings": settings})
        self._run = _runs[optimizer] = saved["run"]
        self._confirmed = self._written = optimizer.steps
        rule = _monitor_in_format_3(saved["monitor"], optimizer.network.n_sites)
        return Progress(state["traffic"], rule, saved["seconds"], [Record(**record) for record in saved["history"]])

    @staticmethod
    def _read(path: Path) -> dict[str, Any] | None:
        try:
            arrays, details = storage.read(path, "checkpoint", FORMAT)
        except storage.DamagedFileError as error:
            warnings.warn(f"{error}; it is passed over", stacklevel=2)
            return None
        return _put_tensors_back(details, arrays)


def _monitor_in_format_3(monitor: dict[str, Any], n_sites: int) -> dict[str, Any]:
    """Formats 1 and 2 had no checks on their way, and kept the trail among the other entries."""
    if "trail" in monitor:
        return monitor
    if "gradient" in monitor:  # format 1 has the pooled one; any parts that sum to it will do
        monitor["own_gradient"] = monitor.pop("gradient") / n_sites
    trail = {name: monitor.pop(name) for name in ("origin_value", "point", "own_gradient", "value") if name in monitor}
    return {**monitor, "trail": trail, "pending": []}


def _nothing_in_common(folder: Path, offers: list[list[str]]) -> str:
    held = [", ".join("step {} of run {}".format(*name.split()) for name in names) or "none" for names in offers]
    if len(offers) == 1:
        return f"every checkpoint in {folder} is damaged: restore one from a backup, or choose another folder"
    listing = "; ".join(f"site {site} has {steps}" for site, steps in enumerate(held) if not site or steps != held[0])
    return f"the sites have no whole checkpoint in common ({listing}): check each one's folder, or choose new folders"


def _set_tensors_aside(value: Any, name: str, arrays: dict[str, np.ndarray]) -> Any:
    """``value`` as JSON can hold it, with each tensor moved to ``arrays`` and its name left in its place."""
    if isinstance(value, Tensor):
        arrays[name] = value.detach().cpu().numpy()
        return {"$tensor": name}
    if isinstance(value, dict):
        return {key: _set_tensors_aside(item, f"{name}/{key}", arrays) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_set_tensors_aside(item, f"{name}/{index}", arrays) for index, item in enumerate(value)]
    return value.item() if isinstance(value, np.generic) else value


def _put_tensors_back(value: Any, arrays: dict[str, np.ndarray]) -> Any:
    if isinstance(value, dict):
        if "$tensor" in value:
            return torch.tensor(arrays[value["$tensor"]])
        return {key: _put_tensors_back(item, arrays) for key, item in value.items()}
    return [_put_tensors_back(item, arrays) for item in value] if isinstance(value, list) else value
