"""``td.fit``, which trains an optimizer that the user has built."""

import copy
import os
from collections.abc import Iterable

import torch

from torchdual.errors import InputError
from torchdual.network.dialogue import Question, asking
from torchdual.optim import DecentralizedOptimizer
from torchdual.threads import computing
from torchdual.training.options import Callback, RunOptions
from torchdual.training.result import Result
from torchdual.training.run import Run
from torchdual.training.validation import Validation, scorer


@computing()
@torch.no_grad()
def fit(
    optimizer: DecentralizedOptimizer,
    *,
    tol: float = 1e-8,
    max_rounds: int | None = None,
    validation: Validation | None = None,
    callbacks: Iterable[Callback] = (),
    log_dir: str | os.PathLike[str] | None = None,
    progress: bool | None = None,
    check_every: int | None = None,
    max_steps: int | None = None,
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
        validation: ``(X, y)``, a ``Dataset`` or a ``DataLoader`` to score at each check, or a list with one for each
            of this site's agents, or a function from the mean model to named scores.
        callbacks: each is called at every check with the optimizer and the ``Record``. True stops the run.
        log_dir: a folder for TensorBoard. If it holds a run already, this one goes to ``fit-2`` in it, and so on.
        progress: whether to draw a progress bar; by default only on a terminal.
        check_every: the steps between checks. By default tree mixing has one in every step for free, and gossip a few
            that travel beside its rounds. With this or ``callbacks``, gossip's rounds wait for each check.
        max_steps: a total budget of the optimizer's steps, beside that of rounds. Each gives the models an update,
            for which a tree takes one more sum at the end.
        checkpoint_dir: a folder for this site's checkpoints, written now and then, on a signal and at the end.
        checkpoint_seconds: the time between checkpoints; 0 writes one after every step.
        resume: whether to continue from the newest checkpoint that every site has. With none, the run begins.

    Examples:
        >>> import torchdual as td
        >>> shards = [([[0.0], [2.0]], [0, 1]), ([[1.0]], [0]), ([[3.0]], [1])]
        >>> fit(td.DualFGM(td.Logistic(shards, l2=0.1), "ring")).status == "converged"
        True
    """
    if not isinstance(optimizer, DecentralizedOptimizer):
        raise InputError(f"fit takes a torchdual optimizer such as DualFGM, not a {type(optimizer).__name__}")
    sites = optimizer.network.sites
    sent_before = copy.copy(sites.tally)
    with sites.together(wait=False):
        options = RunOptions(
            tol=tol,
            max_rounds=max_rounds,
            max_steps=max_steps,
            check_every=check_every,
            validation=validation,
            callbacks=callbacks,
            log_dir=log_dir,
            progress=progress,
            checkpoint_dir=checkpoint_dir,
            checkpoint_seconds=checkpoint_seconds,
            resume=resume,
        )
        options.validation = scorer(optimizer.objective, validation)
    with Run(options) as run:
        same_steps = asking(Question(settings={"steps": optimizer.steps}))
        starts_alike, _, _ = sites.settle(optimizer.compare(), run.agree(sites, optimizer), same_steps)
        result = run.solve(optimizer, starts_alike)
    result.run = sites.tally.since(sent_before)
    return result
