"""The one training loop."""

import logging
import math
import os
import sys
import time
import warnings
from collections.abc import Callable, Iterable, Mapping
from contextlib import ExitStack
from dataclasses import asdict
from typing import Any

import torch
from torch import Tensor

from torchdual.checks import positive, whole_number
from torchdual.errors import ConvergenceWarning, InputError
from torchdual.objectives import Objective
from torchdual.objectives.linear import LinearObjective
from torchdual.optim import DecentralizedOptimizer
from torchdual.training.checkpoints import Checkpoints, Progress
from torchdual.training.monitor import Monitor
from torchdual.training.progress import ProgressBar
from torchdual.training.result import Record, Result, Status
from torchdual.training.roll_call import RollCall
from torchdual.training.signals import StopSignals
from torchdual.training.tensorboard import TensorBoardLog

Callback = Callable[[DecentralizedOptimizer, Record], bool | None]
Scorer = Callable[[Tensor], Mapping[str, float]]


@torch.no_grad()
def fit(
    optimizer: DecentralizedOptimizer,
    *,
    tol: float = 1e-8,
    max_rounds: int | None = None,
    validation: tuple[Any, Any] | Scorer | None = None,
    callbacks: Iterable[Callback] = (),
    log_dir: str | os.PathLike[str] | None = None,
    progress: bool | None = None,
    check_every: int | None = None,
    checkpoint_dir: str | os.PathLike[str] | None = None,
    checkpoint_seconds: float = 60.0,
    resume: bool = False,
) -> Result:
    """Step ``optimizer`` until every agent's own model is shown to be within ``tol`` of the pooled optimum.

    Any other end has its own status and advice, and raises a ``ConvergenceWarning``. Calling ``fit`` again continues.
    Under a process group every site calls it, and gets the same result; only site 0 writes logs and draws the bar.

    Args:
        tol: the relative gap ``(F(xᵢ) − F*)/|F*|`` of the pooled objective ``F`` to reach at the worst agent.
        max_rounds: the optimizer's total budget of rounds. The default grows with the graph and is at least 20,000;
            a printed algorithm gets what its theorem needs.
        validation: ``(X, y)`` to score at each check, or a function from the mean model to named scores.
        callbacks: each is called at every check with the optimizer and the ``Record``. True stops the run.
        log_dir: a folder for TensorBoard.
        progress: whether to draw a progress bar; by default only on a terminal.
        check_every: the steps between checks; by default they are few, and timed by the rate of convergence.
        checkpoint_dir: a folder for this site's checkpoints, written now and then, on a signal and at the end.
        checkpoint_seconds: the time between checkpoints; 0 writes one after every step.
        resume: whether to continue from the newest checkpoint that every site has. With none, the run begins.

    Example:
        >>> import torchdual as td
        >>> shards = [([[0.0], [2.0]], [0, 1]), ([[1.0]], [0]), ([[3.0]], [1])]
        >>> fit(td.DualFGM(td.Logistic(shards, l2=0.1), "ring")).status == "converged"
        True
    """
    if not isinstance(optimizer, DecentralizedOptimizer):
        raise InputError(f"fit takes a torchdual optimizer such as DualFGM, not a {type(optimizer).__name__}")
    sites = optimizer.objective.sites
    with sites.together(wait=False):
        tol = positive("tol", tol, or_zero=True)
        budget = _default_budget(optimizer) if max_rounds is None else whole_number("max_rounds", max_rounds, 0)
        monitor = Monitor(optimizer, tol, None if check_every is None else whole_number("check_every", check_every))
        score, observers = _scorer(optimizer.objective, validation), list(callbacks)
        period = positive("checkpoint_seconds", checkpoint_seconds, or_zero=True) if checkpoint_dir else math.inf
        if resume and not checkpoint_dir:
            raise InputError("resume needs checkpoint_dir, the folder to resume from")
    rules = {"tol": tol, "max_rounds": budget, "check_every": check_every, "checkpoint_seconds": period}
    rules.update(resume=bool(resume), steps=optimizer.steps)
    may_be_stopped = any(sites.meet(bool(observers), {**optimizer.settings(), **rules}))

    with ExitStack() as stack:
        signals = stack.enter_context(StopSignals(sigterm=bool(checkpoint_dir) or sites.size > 1))
        checkpoints = stack.enter_context(Checkpoints(checkpoint_dir, optimizer)) if checkpoint_dir else None
        started, history = time.perf_counter(), []
        if checkpoints and not resume:
            checkpoints.claim()
        elif checkpoints and (restored := checkpoints.restore()):
            monitor.state.update(restored.monitor)
            started, history = started - restored.seconds, restored.history
            if sites.rank == 0:
                logging.getLogger("torchdual").info("resuming at round %d", optimizer.traffic.rounds)
        stack.push(lambda failure, *_: sites.leave() if failure else None)  # or the others would wait for ever

        log = None
        if sites.rank == 0 and (sys.stderr.isatty() if progress is None else progress):
            observers.append(stack.enter_context(ProgressBar(tol)))
        if sites.rank == 0 and log_dir:
            observers.append(log := stack.enter_context(TensorBoardLog(log_dir, optimizer, tol, resume)))

        roll_call, save_now = RollCall(sites, signals, period), False
        while True:
            ending = _out_of_steps(optimizer, budget, tol) or _interruption(optimizer, roll_call.signal)
            if checkpoints and (save_now or ending or monitor.due):
                # Taken before the check, which a resumed run then repeats only if an unbroken one would have made it.
                before = Progress(
                    asdict(optimizer.traffic), {**monitor.state}, time.perf_counter() - started, history[:]
                )
                if save_now or ending:
                    if log:
                        log.flush()
                    checkpoints.save(before)
                    roll_call.note_checkpoint()
            if ending or monitor.due:
                record = monitor.check(time.perf_counter() - started, last=ending is not None)
                record.scores = {name: float(value) for name, value in score(monitor.pooled.point).items()}
                history.append(record)
                wishes = [observer(optimizer, record) for observer in observers]
                if verdict := monitor.verdict or ending:
                    break
                if may_be_stopped and sites.any(any(wishes)):
                    verdict = Status.STOPPED, f"a callback stopped the run at an estimated gap of {record.gap:.1e}"
                    break
            optimizer.step()
            save_now = roll_call.after_step()

        status, advice = verdict
        if checkpoints and status != Status.NON_FINITE:
            checkpoints.save(before)
        refine = status == Status.CONVERGED and monitor.certificate
        result = Result(
            status=status,
            advice=advice,
            model=refine.refined() if refine else monitor.pooled.point,
            objective=record.objective,
            gap=record.gap if record.certified else math.inf,
            steps=optimizer.steps,
            gradient_calls=record.gradient_calls,
            seconds=time.perf_counter() - started,
            history=history,
            **asdict(optimizer.traffic),
        )
        if log:
            log.finish(result)
    if not result.converged:
        warnings.warn(f"{status}: {advice}", ConvergenceWarning, stacklevel=3)
    return result


def _default_budget(optimizer: DecentralizedOptimizer) -> float:
    if optimizer.planned_steps is not None:
        return math.inf
    return max(20_000, round(2000 / math.sqrt(optimizer.graph.normalized_gap), -3))


def _out_of_steps(optimizer: DecentralizedOptimizer, budget: float, tol: float) -> tuple[Status, str] | None:
    if optimizer.planned_steps is not None and optimizer.steps >= optimizer.planned_steps:
        return Status.COMPLETED, (
            f"the {optimizer.planned_steps} iterations of the theorem are done, so its guarantee in eps holds, but "
            f"tol={tol:g} could not be shown. Lower eps for a closer solution"
        )
    # A lone agent exchanges nothing, so its steps count instead.
    if max(optimizer.traffic.rounds + optimizer.upcoming_rounds(), optimizer.steps + 1) > budget:
        return Status.MAX_ROUNDS, (
            f"{budget:.0f} rounds did not reach tol={tol:g}. Raise max_rounds and fit again to continue; a better "
            "connected graph, scaled features or a stronger penalty would need fewer"
        )
    return None


def _interruption(optimizer: DecentralizedOptimizer, signal: str | None) -> tuple[Status, str] | None:
    if signal:
        return Status.INTERRUPTED, f"{signal} ended the run after {optimizer.traffic.rounds} rounds"
    return None


def _scorer(objective: Objective, validation: tuple[Any, Any] | Scorer | None) -> Scorer:
    if validation is None:
        return lambda model: {}
    if callable(validation):
        return validation
    if not isinstance(objective, LinearObjective):
        raise InputError(f"{type(objective).__name__} has no score of its own: give validation as a function")
    return lambda model: objective.validate(model, *validation)
