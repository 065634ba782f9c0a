"""Sites of different owners: pinned certificates, encrypted links between neighbours, and masked sums."""

from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from torchdual.federation.joining import join as join

__all__ = ["join"]


def __getattr__(name: str) -> Any:
    """Making a key must not wait for torch."""
    if name != "join":
        raise AttributeError(f"module 'torchdual.federation' has no attribute {name!r}")
    from torchdual.federation.joining import join

    return join
