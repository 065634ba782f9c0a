"""How summaries of files reach every site."""

from contextlib import AbstractContextManager, nullcontext
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from torchdual.network import Sites


class Pool:
    """The files of all ``sites``, or of this process alone.

    Whatever is decided from :meth:`gather` is decided alike everywhere, errors included. It takes one summary a file,
    so that the outcome does not depend on how files are spread over processes.
    """

    def __init__(self, sites: "Sites | None" = None) -> None:
        self._sites = sites

    def gather(self, summaries: list[Any]) -> list[Any]:
        """The summaries of every file, given those of this site's."""
        return [item for theirs in self._sites.meet(summaries) for item in theirs] if self._sites else summaries

    def locally(self) -> AbstractContextManager[None]:
        """A block that works on this site's rows. Bad input in it ends the others at their next :meth:`gather`."""
        return self._sites.together(wait=False) if self._sites else nullcontext()
