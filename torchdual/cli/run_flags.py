"""The flags of ``torchdual train`` that say where a run takes place and how it survives. Loads no torch."""

from argparse import ArgumentParser, Namespace
from pathlib import Path
from typing import TYPE_CHECKING, Any

from torchdual.checks import positive, whole_number
from torchdual.errors import InputError

if TYPE_CHECKING:
    from torchdual.network import Sites

MODEL, CHECKPOINTS = "model.safetensors", "checkpoints"
SAVED_STEPS = f"{CHECKPOINTS}/*.safetensors"
RUN_FILES = (MODEL, SAVED_STEPS, "events.out.tfevents.*")
LEAST_TIMEOUT, CLUSTER_TIMEOUT = 2.0, 120.0


def add_run_flags(train: ArgumentParser) -> None:
    run = train.add_argument_group("processes and checkpoints")
    run.add_argument("--workers", type=int, metavar="N", help="spread the agents over N processes on this machine")
    run.add_argument(
        "--timeout",
        type=float,
        metavar="SECONDS",
        help="give up on a silent site (default: 120, or 600 in a federation)",
    )
    run.add_argument("--resume", action="store_true", help="continue the run in --out, or start it if there is none")
    run.add_argument(
        "--checkpoint-seconds", type=float, metavar="SECONDS", help="the time between checkpoints (default: 60)"
    )


def check_run_flags(arguments: Namespace) -> None:
    """Refuse bad values before any process is started."""
    if arguments.workers is not None:
        whole_number("--workers", arguments.workers)
    if arguments.timeout is not None and not arguments.timeout >= LEAST_TIMEOUT:
        raise InputError(f"--timeout must be at least {LEAST_TIMEOUT:g} seconds, not {arguments.timeout:g}")
    if arguments.checkpoint_seconds is not None:
        positive("--checkpoint-seconds", arguments.checkpoint_seconds, or_zero=True)
    if not arguments.out and (arguments.resume or arguments.checkpoint_seconds is not None):
        raise InputError("checkpoints are kept in the run's folder: give --out")


def claim_folder(arguments: Namespace, sites: "Sites") -> None:
    """Refuse, at every site, an ``--out`` that holds another run. The others hear of it with the next message."""
    with sites.together(wait=False):
        if not arguments.out:
            return
        folder = Path(arguments.out)
        if not arguments.resume and any(any(folder.glob(pattern)) for pattern in RUN_FILES):
            raise InputError(f"{folder} already holds a run: continue it with --resume, or choose another --out")
        if (folder / MODEL).exists() and not (sites.names or any(folder.glob(SAVED_STEPS))):
            raise InputError(f"{folder} holds a model but no checkpoint to resume: choose another --out")
        folder.mkdir(parents=True, exist_ok=True)


def fit_options(arguments: Namespace, sites: "Sites") -> dict[str, Any]:
    """The arguments of ``fit`` that these flags stand for."""
    seconds, resume, keeps = arguments.checkpoint_seconds, arguments.resume, bool(arguments.out)
    if sites.names:  # their owners need not choose alike, and checkpoints are of use only if all keep them
        periods, resumes, folders = zip(*sites.share([seconds, resume, keeps]), strict=True)
        seconds, resume, keeps = min({*periods} - {None}, default=None), any(resumes), all(folders)
    if not keeps:
        return {}
    period = {} if seconds is None else {"checkpoint_seconds": seconds}
    return {"checkpoint_dir": Path(arguments.out) / CHECKPOINTS, "resume": resume, **period}
