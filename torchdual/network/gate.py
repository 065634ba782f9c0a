"""The one gate through which every total and every word leaves a site, under a name.

``catalogue.py`` says what each of the package's names holds. Your own code may use any name, or none.

>>> import torch
>>> from torchdual.network import Sites
>>> sent = []
>>> with listening(lambda sites, outgoing: sent.extend(outgoing)):
...     total = Sites().sum(torch.ones(3), name="three ones")
>>> sent[0].name, sent[0].kind.name
('three ones', 'SUM')
"""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from enum import Enum
from typing import TYPE_CHECKING, NamedTuple

from torchdual.network.wire import Adder

if TYPE_CHECKING:
    from torchdual.network.sites import Sites

UNNAMED = "unnamed"
"""The name of whatever is sent without one. The package itself never uses it."""


class Kind(Enum):
    """How something travels. The value says who learns it."""

    WORD = "Every site reads these as they are, and knows whose they are."
    NOTE = "Every site learns the greatest value. Notes are never masked, so a site sees those of the sites below it."
    SUM = "Every site learns the total over all sites."
    ROOT_SUM = "Under masks only the site at the root of the tree learns the total."
    ROUNDED_SUM = "The root learns the total, and each site the partial sums of those below it. Refused under masks."
    MAXIMUM = "Every site learns the greatest value. Refused under masks."
    GATHER = "Every site learns each agent's value. Refused under masks."
    EXCHANGE = "An agent's neighbours learn its value. Refused under masks."
    SWAP = "The site that it is addressed to learns it. Only your own code sends these, by `sites.swap`."


CANNOT_BE_MASKED = {
    Kind.ROUNDED_SUM: "compression",
    Kind.MAXIMUM: "a maximum",
    Kind.GATHER: "gathering every agent's own numbers",
    Kind.EXCHANGE: "gossip",
}
"""The kinds that show one site another's numbers, each with what a refusal calls it."""


class Outgoing(NamedTuple):
    """One named thing that a site is about to send. Several may share a trip."""

    name: str
    kind: Kind
    content: object
    """This site's word or part, before any mask."""


Listener = Callable[["Sites", Sequence[Outgoing]], None]
_listeners: list[Listener] = []


def send(sites: "Sites", outgoing: Sequence[Outgoing]) -> Adder:
    """Let ``outgoing`` leave this site in one trip, or raise if the masks or the site's privacy budget forbid it.

    Everything passes here in a single process too, although it then goes nowhere.

    Returns:
        What must seal the parts of sums on their way: the masks, if there are any.
    """
    if sites.size > 1:
        for item in outgoing:
            if item.kind in CANNOT_BE_MASKED:
                sites.require_unmasked(CANNOT_BE_MASKED[item.kind])
        if not sites.is_private:
            sites.guards.admit_exact()
        sites.record(outgoing)
    for listener in _listeners:
        listener(sites, outgoing)
    return sites.adder


@contextmanager
def listening(listener: Listener) -> Iterator[None]:
    """Inside this context ``listener(sites, outgoing)`` is called for all that passes the gate, on any thread."""
    _listeners.append(listener)
    try:
        yield
    finally:
        _listeners.remove(listener)
