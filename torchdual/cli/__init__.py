"""The ``torchdual`` command. Only the chosen subcommand's module is imported, so ``--help`` does not wait for torch."""

import gc
import importlib
import os
from argparse import Namespace
from collections.abc import Callable, Sequence

from torchdual.cli.arguments import build_parser
from torchdual.cli.failures import Outcome, attempt, say
from torchdual.cli.federation_flags import join_options
from torchdual.cli.privacy_flags import check_privacy_flags
from torchdual.cli.run_flags import CLUSTER_TIMEOUT, check_run_flags
from torchdual.errors import InputError


def main(argv: Sequence[str] | None = None) -> int:
    arguments = build_parser().parse_args(argv)
    if argv is None:  # the process is ours, and with Python's own threshold the collector takes a third of the imports
        gc.set_threshold(1_000_000)
    code, message = _attempt_on_one_stack(lambda: _dispatch(arguments))
    if message:
        say(message)
    if argv is None:
        gc.freeze()  # or it would walk through all of torch again as the process ends
    return code


def _attempt_on_one_stack(command: Callable[[], Outcome]) -> Outcome:
    """CPython maps and unmaps 16 kB whenever a call crosses the end of its stack of frames.

    The deep imports of torch and SciPy do so some ten thousand times, which takes a tenth of their time. A frame of
    half a megabyte makes it map a whole one, and the rest of that holds all further frames.
    """
    return attempt(command)


_attempt_on_one_stack.__code__ = _attempt_on_one_stack.__code__.replace(co_stacksize=2**16)


def _dispatch(arguments: Namespace) -> Outcome:
    if arguments.command == "train":
        check_privacy_flags(arguments, build_parser())
        check_run_flags(arguments)
        if arguments.epsilon is not None:
            from torchdual.cli import private

            return private.run(arguments, join_options(arguments)), None
        if (options := join_options(arguments)) is not None:
            from torchdual.cli import train
            from torchdual.federation import join

            with join(**options) as sites:
                return train.run(arguments, sites), None
        arguments.timeout = arguments.timeout or CLUSTER_TIMEOUT
        launched = "RANK" in os.environ and os.environ.get("WORLD_SIZE", "1") != "1"
        if launched and arguments.workers is not None:
            raise InputError("torchrun has already started the processes: use its --nproc-per-node, not --workers")
        if launched:
            from torchdual.cli.site import join_torchrun

            return join_torchrun(arguments)
        if arguments.workers not in (None, 1):
            from torchdual.cli.workers import launch

            return launch(arguments)
    return importlib.import_module(f"torchdual.cli.{arguments.command}").run(arguments), None
