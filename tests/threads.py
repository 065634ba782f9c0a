"""Sites that are threads, with a record of every message."""

import collections
import queue
from concurrent.futures import ThreadPoolExecutor

from torchdual.network import Sites, Transport, using

PATIENCE = 30
Message = collections.namedtuple("Message", "sender receiver length step")


class Threads(Transport):
    """``step`` is a logical clock: a message takes one step, and leaves once all that it could depend on has come."""

    def __init__(self, rank, size, mail, log, board):
        self.rank, self.size, self.mail, self.log, self.board, self.step = rank, size, mail, log, board, 0

    def swap(self, outgoing, incoming):
        for site, message in outgoing.items():
            self.log.append(Message(self.rank, site, len(message), self.step + 1))
            self.mail[self.rank, site].put((message, self.step + 1))
        heard = {}
        for site, length in incoming.items():
            heard[site], step = self.mail[site, self.rank].get(timeout=PATIENCE)
            assert len(heard[site]) == length
            self.step = max(self.step, step)
        return heard

    def post(self, notice):
        if self.board is None:
            return None
        for site in range(self.size):
            self.board[self.rank, site].put(notice)
        return [self.board[site, self.rank].get(timeout=PATIENCE) for site in range(self.size)]


def on_threads(size, function, *, board=True):
    """What ``function(sites)`` returns at each site, and all messages."""
    mail, notices = ({(a, b): queue.SimpleQueue() for a in range(size) for b in range(size)} for _ in range(2))
    log = []

    def work(rank):
        with using(Sites(Threads(rank, size, mail, log, notices if board else None))) as sites:
            return function(sites)

    with ThreadPoolExecutor(size) as pool:
        results = list(pool.map(work, range(size)))
    assert all(box.empty() for box in mail.values())
    return results, log
