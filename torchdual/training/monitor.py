"""The history of one optimizer's run, and all who watch it: the stopping rule, callbacks, the bar and the log."""

import logging
import math
import sys
import time
from contextlib import ExitStack
from dataclasses import asdict
from typing import Any

from torchdual.network.dialogue import Question
from torchdual.optim import DecentralizedOptimizer
from torchdual.training.checkpoints import Progress
from torchdual.training.options import RunOptions
from torchdual.training.progress import ProgressBar
from torchdual.training.result import Record, Result, Status, Verdict
from torchdual.training.search import Search
from torchdual.training.stopping.rule import Ruling, StoppingRule
from torchdual.training.stopping.state import RuleState
from torchdual.training.tensorboard import TensorBoardLog
from torchdual.training.validation import scorer


class Monitor:
    """Takes the checks of a run, keeps their records, and shows them to the observers.

    Args:
        has_callbacks: whether any site has callbacks, which may stop the run or move its models.
        stack: holds the progress bar and the log open.
    """

    def __init__(
        self,
        optimizer: DecentralizedOptimizer,
        options: RunOptions,
        search: Search | None,
        has_callbacks: bool,
        stack: ExitStack,
    ) -> None:
        self.optimizer = optimizer
        self.has_callbacks = has_callbacks
        self.score = scorer(optimizer.objective, options.validation)
        self.stopping_rule = StoppingRule(optimizer.iterate, options.check_every, has_callbacks)
        self.started = time.perf_counter()
        self.history: list[Record] = []
        self.observers = list(options.callbacks)
        self.log: TensorBoardLog | None = None

        speaks = optimizer.network.sites.speaks
        shows_progress = sys.stderr.isatty() if options.progress is None else options.progress
        if speaks and shows_progress:
            self.observers.append(stack.enter_context(ProgressBar(options.tol)))
        if speaks and options.log_dir:
            self.log = stack.enter_context(TensorBoardLog(optimizer, options, search))
            self.observers.append(self.log)

    @property
    def seconds(self) -> float:
        return time.perf_counter() - self.started

    def progress(self) -> Progress:
        """Return what a checkpoint keeps beside the optimizer's state."""
        traffic = asdict(self.optimizer.traffic)
        return Progress(traffic, self.stopping_rule.state.to_plain(), self.seconds, self.history[:])

    def resume(self, progress: Progress) -> None:
        """Go on from the ``progress`` of a checkpoint."""
        self.stopping_rule.state = RuleState.from_plain(progress.rule, self.optimizer.objective.models.device)
        self.started -= progress.seconds
        self.history = progress.history
        if self.optimizer.network.sites.speaks:
            logging.getLogger("torchdual").info("resuming at round %d", self.optimizer.traffic.rounds)

    def check(self, ending: Verdict | None) -> Ruling | None:
        """Ask the stopping rule, and show its record to the observers.

        The verdict is the stopping rule's if it has one, else the ``ending`` that the run faces, else a callback's.
        """
        optimizer = self.optimizer
        ruling = self.stopping_rule.check(optimizer.iterate, self.seconds, last=ending is not None)
        if ruling is None:
            return None
        record = ruling.record
        verdict = ruling.verdict or ending
        scores = self.score(optimizer.coordinates.to_own(ruling.point))
        record.scores = {name: float(value) for name, value in scores.items()}
        self.history.append(record)
        if verdict:  # the last record counts the sums that led to it
            record.total_rounds = optimizer.traffic.total_rounds
            record.total_floats = optimizer.traffic.total_floats

        wishes_to_stop = [observer(optimizer, record) for observer in self.observers]
        if self.has_callbacks and not verdict:
            heard = optimizer.network.sites.ask(Question({"run:stop": any(wishes_to_stop)})).words
            if any(heard["run:stop"]):
                verdict = Status.STOPPED, f"a callback stopped the run at an estimated gap of {record.gap:.1e}"
        return ruling._replace(verdict=verdict)

    def result(self, ruling: Ruling, status: Status, advice: str) -> Result:
        """Return the result of a run that ``ruling`` has ended."""
        optimizer = self.optimizer
        record = ruling.record
        optimizer.network.settle()
        counts: dict[str, Any] = optimizer.traffic.counts()
        return Result(
            status=status,
            advice=advice,
            model=optimizer.coordinates.to_own(ruling.point),
            objective=record.objective,
            gap=record.gap if record.certified else math.inf,
            steps=optimizer.steps,
            gradient_calls=record.gradient_calls,
            seconds=self.seconds,
            history=self.history,
            mixing=optimizer.mixing,
            covers=optimizer.network.sites.names,
            **counts,
        )
