"""Turn what a command raises into an exit code and one line. Only a fault of torchdual's own shows a traceback."""

import logging
import sys
import warnings
from collections.abc import Callable
from typing import Any

from torchdual.cli.output import BAD_INPUT, FAILURE, STOPPED_SHORT
from torchdual.cli.wording import as_flags
from torchdual.errors import InputError
from torchdual.text import printable

BAD_PATHS = (FileNotFoundError, FileExistsError, IsADirectoryError, NotADirectoryError, PermissionError)

Outcome = tuple[int, str | None]
"""An exit code, and what is still to be said about it."""


def say(message: str) -> None:
    # One write, so that the lines of several processes do not mix.
    sys.stderr.write(f"torchdual: {printable(as_flags(message))}\n")


class _Say(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        say(record.getMessage())


def attempt(command: Callable[[], Outcome]) -> Outcome:
    from torchdual.errors import ConvergenceWarning  # not before a command runs, since it loads scikit-learn

    def show(message: Warning | str, *_: Any, **__: Any) -> None:
        say(f"warning: {message}")

    logger = logging.getLogger("torchdual")
    if not logger.handlers:
        logger.addHandler(_Say())
        logger.setLevel(logging.INFO)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", ConvergenceWarning)  # the command reports the status itself
            warnings.showwarning = show
            return command()
    except (InputError, *BAD_PATHS) as error:
        return BAD_INPUT, f"error: {error}"
    except (OSError, MemoryError) as error:
        return FAILURE, f"failed: {str(error) or 'out of memory'}"
    except RuntimeError as error:
        if "can't allocate memory" not in str(error):  # torch has no exception class for it
            raise
        return FAILURE, "failed: out of memory. Use fewer agents or features, or spread the agents over more hosts"
    except KeyboardInterrupt:
        return STOPPED_SHORT, "interrupted"
