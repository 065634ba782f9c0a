"""What a file may ask for. Each limit is checked before the memory is taken."""

import contextlib
import os
from pathlib import Path

from torchdual.errors import InputError
from torchdual.text import counted

FEATURES = 2**24
COLUMNS = 100_000
CLASSES = 1_000
CATEGORIES = 1_000
"""In a text column. One with more is left out."""
DECLARED_CATEGORIES = 20_000
"""In a column named by ``categorical``."""
MODEL_COPIES = 16
"""About how many vectors of the model's size an agent holds."""
READING_OVERHEAD = 8
"""Bytes of memory that a byte of a file can take while it is read."""


def memory() -> int:
    """The bytes of memory that this machine, or its container, has."""
    sizes = []
    with contextlib.suppress(AttributeError, ValueError, OSError):
        sizes.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    with contextlib.suppress(ValueError, OSError):
        sizes.append(int(Path("/sys/fs/cgroup/memory.max").read_text()))
    return min(sizes, default=2**36)


def require_room_to_train(n_agents: int, n_rows: int, width: int, n_classes: int) -> None:
    outputs = n_classes if n_classes > 2 else 1
    require_memory(
        8 * outputs * (MODEL_COPIES * n_agents * (width + 1) + 4 * n_rows),
        f"training {counted(n_agents, 'agent')} with {outputs * width:,} coefficients each",
        "use fewer agents or features, or spread the agents over more hosts",
    )


def require_memory(n_bytes: float, what: str, advice: str) -> None:
    """Refuse ``what`` if it cannot fit in memory."""
    if n_bytes > (available := memory()):
        raise InputError(
            f"{what} would take about {n_bytes / 2**30:,.1f} GiB of memory, "
            f"and there are {available / 2**30:,.1f} GiB: {advice}"
        )
