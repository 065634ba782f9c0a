"""The one training loop, and the run that owns its budget, status, log and checkpoints."""

import itertools
import math
import warnings
from collections.abc import Iterator
from contextlib import ExitStack
from typing import Self

import torch

from torchdual.errors import ConvergenceWarning
from torchdual.network import Sites
from torchdual.network.dialogue import Dialogue, Question
from torchdual.optim import DecentralizedOptimizer
from torchdual.threads import computing
from torchdual.training.checkpoints import Checkpoints, Progress
from torchdual.training.monitor import Monitor
from torchdual.training.options import RunOptions
from torchdual.training.result import Result, Status, Verdict
from torchdual.training.roll_call import RollCall
from torchdual.training.search import Search
from torchdual.training.signals import StopSignals
from torchdual.training.stopping.budget import Budget
from torchdual.training.stopping.rule import Ruling

AT_THE_END = (Status.CONVERGED, Status.STALLED, Status.NO_OPTIMUM)
"""A fit that ends in one of these ways went as far as it could, so a search may use its model."""


class Run:
    """One call of ``fit``: any search for a penalty or a variance, and then the fit whose model is returned.

    A search takes its fits with ``try_out`` and its own steps from ``search_steps``, so it cannot overrun the budget.
    If it falls short, ``solve`` does not end as converged. As a context, a run holds its folder of checkpoints.
    """

    def __init__(self, options: RunOptions) -> None:
        self.options = options
        self._held = ExitStack()
        self._checkpoints: Checkpoints | None = None
        self._has_callbacks = False
        self._trials: list[Verdict] = []
        self._shortfall: Verdict | None = None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self._held.close()

    def agree(self, sites: Sites, owner: DecentralizedOptimizer | None = None) -> Dialogue[None]:
        """Compare the options with the other sites, and learn of their callbacks and checkpoints, in one question.

        Args:
            owner: the optimizer, if it exists yet. It may go on in a folder that it has written to.
        """
        options = self.options
        offer = None
        if options.checkpoint_dir:
            checkpoints = Checkpoints(options.checkpoint_dir, options.checkpoint_seconds, sites, owner)
            self._checkpoints = self._held.enter_context(checkpoints)
            if not options.resume:
                checkpoints.refuse_other_runs()
            offer = checkpoints.offer()
        words = {"run:callbacks": bool(options.callbacks), "run:checkpoints": offer}
        answer = yield Question(words, settings=options.settings())
        self._has_callbacks = any(answer.words["run:callbacks"])
        if self._checkpoints:
            self._checkpoints.take_offers(answer.words["run:checkpoints"])

    def try_out(self, optimizer: DecentralizedOptimizer, least_tol: float = 0.0) -> Result:
        """Take one of a search's fits, whose agents start from one model. It has the whole budget, and no log."""
        options = self.options
        tol = max(options.tol, least_tol)
        unwatched = RunOptions(tol=tol, max_rounds=options.max_rounds, max_steps=options.max_steps, progress=False)
        result = Run(unwatched)._train(optimizer, starts_alike=True, search=None)
        if result.status == Status.INTERRUPTED:
            raise KeyboardInterrupt
        self._trials.append((result.status, result.advice))
        return result

    def search_steps(self, optimizer: DecentralizedOptimizer) -> Iterator[int]:
        """Count a search's steps, each one sum on the optimizer's network, for as long as the budget allows another."""
        budget = Budget.of(optimizer, self.options.max_rounds, self.options.max_steps)
        for step in itertools.count():
            if step >= budget.steps or optimizer.traffic.rounds + optimizer.network.sum_rounds > budget.rounds:
                limit = "max_iter" if step >= budget.steps else "max_rounds"
                self.fall_short(Status.MAX_ROUNDS, f"the search was cut short after {step} steps. Raise {limit}")
                return
            yield step

    def fall_short(self, status: Status, advice: str) -> None:
        """Note that the search has ended before it found what it was asked for."""
        self._shortfall = status, advice

    @property
    def has_fallen_short(self) -> bool:
        return self._shortfall is not None

    def solve(self, optimizer: DecentralizedOptimizer, starts_alike: bool, search: Search | None = None) -> Result:
        """Take the fit whose model is returned, and warn unless it has converged. Collective.

        Args:
            starts_alike: whether all agents at all sites start from one model.
            search: the search that has led to the optimizer's problem, if any has.
        """
        if search:
            optimizer.traffic.add(search.traffic)
        self._review_trials()
        result = self._train(optimizer, starts_alike, search)
        if not result.converged:
            warnings.warn(f"{result.status}: {result.advice}", ConvergenceWarning, stacklevel=5)
        return result

    def _review_trials(self) -> None:
        """A search falls short if any of its fits did. Fits that went as far as they could only draw a warning."""
        statuses = [status for status, _ in self._trials]
        for status, advice in dict(self._trials).items():
            fits = f"{statuses.count(status)} of the search's {len(statuses)} fits ended as {status}"
            if status not in AT_THE_END:
                self.fall_short(status, f"{fits}, so it may have chosen the wrong penalty. In the last, {advice}")
            elif status != Status.CONVERGED:
                warnings.warn(f"{fits}. In the last, {advice}", ConvergenceWarning, stacklevel=6)

    @computing()
    @torch.no_grad()
    def _train(self, optimizer: DecentralizedOptimizer, starts_alike: bool, search: Search | None) -> Result:
        """Set up the optimizer and its watchers, run the loop, and return the result."""
        options = self.options
        network = optimizer.network
        with ExitStack() as stack:
            signals = stack.enter_context(StopSignals(sigterm=bool(self._checkpoints) or network.n_sites > 1))
            optimizer.prepare()
            restored = None
            if self._checkpoints and options.resume:
                restored = self._checkpoints.restore(optimizer, search)
            # After an error here, the other sites would wait for ever.
            stack.push(lambda _, error, __: network.give_up(error) if error else None)

            optimizer.tol = options.tol
            # A callback may move the models before the first step, if there is a check before it.
            may_be_moved = self._has_callbacks and options.check_every
            optimizer.starts_alike = None if may_be_moved else starts_alike
            stack.callback(setattr, optimizer, "starts_alike", None)

            monitor = Monitor(optimizer, options, search, self._has_callbacks, stack)
            if restored:
                monitor.resume(restored)
            roll_call = RollCall(network, signals, self._checkpoints)
            stack.enter_context(network.carrying(roll_call))
            ruling, verdict = self._loop(optimizer, monitor, roll_call, search)

            result = monitor.result(ruling, *verdict)
            if result.converged and self._shortfall:
                result.status, result.advice = self._shortfall
                result.gap = math.inf
            if monitor.log:
                monitor.log.finish(result)
        return result

    def _loop(
        self, optimizer: DecentralizedOptimizer, monitor: Monitor, roll_call: RollCall, search: Search | None
    ) -> tuple[Ruling, Verdict]:
        """Step until the stopping rule, the budget, a callback or a signal gives a verdict."""

        def save(progress: Progress | None) -> None:
            if self._checkpoints and progress:
                if monitor.log:
                    monitor.log.flush()
                self._checkpoints.save(optimizer, progress, search)

        budget = Budget.of(optimizer, self.options.max_rounds, self.options.max_steps)
        signal = None
        checkpoint_is_due = False
        while True:
            ending = budget.verdict(optimizer) or _interruption(optimizer, signal)
            check_is_due = ending is not None or monitor.stopping_rule.is_due(optimizer.iterate)
            # Taken before the check, which a resumed run then repeats only if an unbroken one would have made it.
            progress = None
            if self._checkpoints and (checkpoint_is_due or check_is_due):
                progress = monitor.progress()
            if checkpoint_is_due or ending:
                save(progress)
            if optimizer.steps >= budget.steps:
                optimizer.catch_up(budget.rounds)
            ruling = monitor.check(ending) if check_is_due else None
            if ruling and ruling.verdict:
                break
            optimizer.step()
            signal, checkpoint_is_due = roll_call.after_step()

        finite_models = monitor.stopping_rule.state.finite_models
        if ruling.verdict[0] != Status.NON_FINITE:
            save(progress)
        elif len(finite_models):
            optimizer.publish(finite_models)
        return ruling, ruling.verdict


def _interruption(optimizer: DecentralizedOptimizer, signal: str | None) -> Verdict | None:
    if signal:
        return Status.INTERRUPTED, f"{signal} ended the run after {optimizer.traffic.rounds} rounds"
    return None
