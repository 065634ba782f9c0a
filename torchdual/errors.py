"""What torchdual raises and warns with. Importing this module loads nothing else."""

from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from torchdual.convergence import ConvergenceWarning as ConvergenceWarning


class InputError(ValueError):
    """Data, a graph or a setting cannot be used. The message names the cause and what to do."""


class DataWarning(UserWarning):
    """Something in the data will give a wrong model or score unless it is meant, or has made a guard change it."""


class RowWarning(DataWarning):
    """A doubt about arrays. The command line leaves it out, since it says the same in terms of files and flags."""


class PeerError(ConnectionError):
    """Another process of the run died, fell silent or left. The message names it."""

    @property
    def for_peers(self) -> str:
        """The message without this site's own diagnosis, which may name its files."""
        return str(self).partition("; site ")[0]


def __getattr__(name: str) -> Any:
    if name != "ConvergenceWarning":
        raise AttributeError(f"module 'torchdual.errors' has no attribute {name!r}")
    from torchdual.convergence import ConvergenceWarning

    return ConvergenceWarning
