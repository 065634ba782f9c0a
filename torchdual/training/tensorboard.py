"""Write a run's curves, settings and graph for TensorBoard. The horizontal axis is ``total_rounds``."""

import contextlib
import io
import itertools
import math
import os
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any
from weakref import WeakKeyDictionary

from torchdual.graph import Graph
from torchdual.graph.draw import draw_in_shades
from torchdual.optim import DecentralizedOptimizer
from torchdual.training.options import RunOptions
from torchdual.training.result import Record, Result
from torchdual.training.search import Search

CURVES = 8
"""The most agents whose own validation scores are drawn."""
EVENTS = "events.out.tfevents.*"
CLAIM = "events.out.tfevents.0"
"""An empty log. Only one of several fits that start together can create it."""


def _runs(log_dir: str | os.PathLike[str]) -> Iterator[Path]:
    """The folders that fits take in turn."""
    yield Path(log_dir)
    yield from (Path(log_dir, f"fit-{number}") for number in itertools.count(2))


def _new_run(log_dir: str | os.PathLike[str]) -> Path:
    for folder in _runs(log_dir):
        folder.mkdir(parents=True, exist_ok=True)
        if not any(folder.glob(EVENTS)):
            with contextlib.suppress(FileExistsError):
                (folder / CLAIM).touch(exist_ok=False)
                break
    return folder


def _last_run(log_dir: str | os.PathLike[str]) -> Path:
    return [Path(log_dir), *itertools.takewhile(lambda folder: any(folder.glob(EVENTS)), _runs(log_dir))][-1]


_BEGUN: WeakKeyDictionary[DecentralizedOptimizer, dict[Path, Path]] = WeakKeyDictionary()
"""The run that an optimizer has begun in each ``log_dir``."""


class TensorBoardLog:
    def __init__(self, optimizer: DecentralizedOptimizer, options: RunOptions, search: Search | None) -> None:
        self.optimizer = optimizer
        self.options = options
        self.search = search
        self.log_dir = Path(options.log_dir or "")

    def __enter__(self) -> "TensorBoardLog":
        from torch.utils.tensorboard import SummaryWriter

        # Points that an earlier attempt wrote beyond this one's start would otherwise stay in the curves.
        steps, begun = self.optimizer.steps, _BEGUN.setdefault(self.optimizer, {})
        start = self._position(self.optimizer.traffic.total_rounds, steps) if steps else 0
        if self.log_dir not in begun:
            begun[self.log_dir] = (_last_run if self.options.resume else _new_run)(self.log_dir)
        earlier = sorted(path for path in begun[self.log_dir].glob(EVENTS) if path.name != CLAIM)
        if earlier:  # TensorBoard reads files in the order of their names, which tell the time in whole seconds
            time.sleep(min(1.0, max(0.0, math.floor(earlier[-1].stat().st_mtime) + 1 - time.time())))
        self.writer: Any = SummaryWriter(os.fspath(begun[self.log_dir]), purge_step=start)
        (begun[self.log_dir] / CLAIM).unlink(missing_ok=True)
        if start == 0:
            self._write(_picture(self.optimizer.graph), 0)
            self._write_search()
        return self

    def _write_search(self) -> None:
        """Draw the curves of the search that has led to this fit, against the places of its penalties."""
        curves = self.search.curves if self.search else {}
        for tag, curve in curves.items():
            for place, value in enumerate(curve):
                self._write_scalars({tag: value}, place)

    def _write(self, summary: Any, position: int) -> None:
        self.writer.file_writer.add_summary(summary, position)

    def _write_scalars(self, scalars: dict[str, float], position: int) -> None:
        """In one event: each costs a write to the file, and on a short run they would add up."""
        from tensorboard.compat.proto.summary_pb2 import Summary

        values = [Summary.Value(tag=tag, simple_value=value) for tag, value in scalars.items()]
        self._write(Summary(value=values), position)

    @staticmethod
    def _position(rounds: int, steps: int) -> int:
        return rounds or steps  # a lone agent takes no rounds

    def __call__(self, optimizer: DecentralizedOptimizer, record: Record) -> None:
        scalars = {
            "convergence/objective": record.objective,
            "convergence/gap": record.gap,
            "convergence/log10_gap": math.log10(record.gap) if record.gap > 0 else math.nan,
            "convergence/disagreement": record.disagreement,
            "cost/total_rounds": record.total_rounds,
            "cost/total_floats": record.total_floats,
            "cost/rounds": record.rounds,
            "cost/floats_sent": record.floats_sent,
            "cost/gradient_calls": record.gradient_calls,
            **{f"validation/{name}": score for name, score in record.scores.items() if self._is_drawn(name)},
        }
        finite = {tag: value for tag, value in scalars.items() if math.isfinite(value)}
        self._write_scalars(finite, self._position(record.total_rounds, record.step))

    def _is_drawn(self, score: str) -> bool:
        agent = score.partition("/agent ")[2]
        return not agent.isdigit() or int(agent) < self.optimizer.objective.first_agent + CURVES

    def flush(self) -> None:
        self.writer.flush()

    def finish(self, result: Result) -> None:
        """Write the settings and the final figures."""
        from torch.utils.tensorboard.summary import hparams

        settings = {**self.optimizer.settings(), **self.options.hparams, "graph": self.optimizer.graph.name}
        if self.search:
            settings |= self.search.hparams
        settings |= {"tol": self.options.tol, "status": str(result.status)}
        plain = {key: value for key, value in settings.items() if isinstance(value, str | int | float)}
        names = ("objective", "total_rounds", "total_floats", "rounds", "floats_sent", "seconds")
        scores = {name: score for name, score in result.history[-1].scores.items() if "/agent " not in name}
        # TensorBoard shows the first five at once, so the mean scores lead.
        figures = {name: score for name, score in scores.items() if "/" not in name}
        figures |= {name: getattr(result, name) for name in names} | scores
        totals = {f"result/{name}": value for name, value in figures.items()}
        position = self._position(result.total_rounds, result.steps)
        for summary in hparams(plain, totals):
            self._write(summary, position)
        self._write_scalars(totals, position)

    def __exit__(self, *exception: Any) -> None:
        self.writer.close()


def _picture(graph: Graph) -> Any:
    """``add_image`` takes no palette, and compresses for longer than all other logging takes."""
    from tensorboard.compat.proto.summary_pb2 import Summary

    (image := draw_in_shades(graph)).save(png := io.BytesIO(), "PNG", compress_level=1)
    picture = Summary.Image(height=image.height, width=image.width, colorspace=3, encoded_image_string=png.getvalue())
    return Summary(value=[Summary.Value(tag="graph", image=picture)])
