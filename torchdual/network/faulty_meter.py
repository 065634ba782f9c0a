"""What messages cost when they must be sent until they arrive."""

import itertools
import math

import numpy as np
from scipy.sparse.csgraph import breadth_first_order

from torchdual.errors import InputError
from torchdual.graph import Graph, Tree, spanning_tree
from torchdual.network.faults import Faults
from torchdual.network.meter import Meter, Size, Traffic

RECEIPT = Size(1, 8)
PATIENCE = 12
"""The steps, each stretched by the other faults, after which a link that stays silent is given up."""
MISSED = 0.07
"""An agent in a hurry waits until a message that was sent in time has at most this chance of being still missing."""
TRIES_AT_ONCE = 16


class FaultyMeter(Meter):
    """Follows every message from agent to agent. Each agent has its own clock: the step after which it is ready."""

    def __init__(self, graph: Graph, tree: Tree, faults: Faults) -> None:
        super().__init__(graph, tree)
        self.faults, self.edges = faults, graph.edge_index.numpy()
        mean, deviation = 1 / faults.success, math.sqrt(1 - faults.success) / faults.success
        self.sum_delay = mean + deviation * math.sqrt(math.log(graph.n_agents) / max(1, tree.depth)) / 2
        self.exchange_delay = mean + deviation * math.log(1 + 2 * graph.n_edges / graph.n_agents)
        self.patience = math.ceil(PATIENCE * mean)
        self.short_wait = next(wait for wait in itertools.count(2) if (1 - faults.success) ** wait <= MISSED)
        self.cuts = {pair: step for link, step in faults.cut.items() for pair in (link, link[::-1])}
        self._trees: dict[frozenset[tuple[int, int]], Tree] = {frozenset(): tree}
        if strangers := self.cuts.keys() - set(map(tuple, self.edges.T.tolist())) if self.cuts else None:
            raise InputError(f"cut names the agents {min(strangers)}, which are no neighbours")
        try:
            self._lasting = self._without(frozenset(self.cuts)).to_scipy() if self.cuts else None
        except InputError as error:
            raise InputError(f"no method can bear these faults: without the links in cut, {error}") from None

    def _without(self, links: frozenset[tuple[int, int]]) -> Graph:
        kept = [edge for edge in map(tuple, self.edges.T.tolist()) if edge[0] < edge[1] and edge not in links]
        first, second = np.array(kept, int).reshape(-1, 2).T
        return Graph._simple(first, second, self.graph.n_agents, self.graph.name)

    def _clocks(self, traffic: Traffic) -> np.ndarray:
        return traffic.total_rounds - np.array(traffic.leads or [0] * self.graph.n_agents)

    def _set(self, traffic: Traffic, clocks: np.ndarray) -> None:
        traffic.total_rounds = max(traffic.total_rounds, int(clocks.max()))
        traffic.leads = (traffic.total_rounds - clocks).tolist()

    def _caught_up(self, traffic: Traffic) -> np.ndarray:
        """The step after which each agent is ready, and has every message that it went on without."""
        return np.maximum(self._clocks(traffic), traffic.backlog or 0)

    def exchange(self, traffic: Traffic, size: Size, hurried: bool) -> np.ndarray:
        (senders, receivers), clocks = self.edges, self._clocks(traffic)
        arrivals, complete = self._route(traffic, senders, receivers, clocks[senders], size), clocks.copy()
        np.maximum.at(complete, receivers, arrivals)
        # What goes round a failed link is always late, and holds up others in turn. So many guesses do harm.
        hurried = hurried and not any(step <= traffic.total_rounds for step in self.cuts.values())
        done = np.minimum(complete, clocks + self.short_wait) if hurried else complete
        self._set(traffic, done := np.maximum(done, self._caught_up(traffic)))
        traffic.backlog = complete.tolist()
        return self.edges[:, arrivals > done[receivers]]

    def send_sum(self, traffic: Traffic, up: Size, down: Size) -> int:
        return int(self._sum(traffic, up, down).max())

    def take_sum(self, traffic: Traffic, up: Size, down: Size) -> None:
        self._set(traffic, self._sum(traffic, up, down))

    def wait(self, traffic: Traffic, step: int) -> None:
        self._set(traffic, np.maximum(self._clocks(traffic), step))

    def _sum(self, traffic: Traffic, up: Size, down: Size) -> np.ndarray:
        """The step at which each agent has the total."""
        ready = self._caught_up(traffic)
        # Once the news of a failed link can have reached all, sums follow a tree without it.
        delay = self.patience + self.sum_delay * 2 * self.tree.depth
        known = frozenset(link for link, step in self.cuts.items() if step + delay <= ready.min())
        if known not in self._trees:
            self._trees[known] = spanning_tree(self._without(known))
        tree = self._trees[known]
        layers = [np.flatnonzero(tree.levels == level) for level in range(1, tree.depth + 1)]
        for agents in reversed(layers):
            parents = tree.parents[agents]
            np.maximum.at(ready, parents, self._route(traffic, agents, parents, ready[agents], up))
        for agents in layers:
            parents = tree.parents[agents]
            ready[agents] = self._route(traffic, parents, agents, ready[parents], down)
        return ready

    def _route(
        self, traffic: Traffic, senders: np.ndarray, receivers: np.ndarray, ready: np.ndarray, size: Size
    ) -> np.ndarray:
        """The step at which each message arrives, by its own link or around it."""
        pairs = list(zip(senders.tolist(), receivers.tolist(), strict=True)) if self.cuts else []
        ends = np.array([self.cuts.get(pair, math.inf) for pair in pairs] or np.full(len(senders), math.inf))
        arrivals = self._send(traffic, senders, receivers, ready, ends, size)
        for lost in np.flatnonzero(arrivals < 0):
            towards = breadth_first_order(self._lasting, receivers[lost])[1]
            path, step = [senders[lost]], np.array([max(ready[lost], int(ends[lost]) + self.patience)])
            while path[-1] != receivers[lost]:
                path.append(towards[path[-1]])
            for here, there in itertools.pairwise(np.array(path)[:, None]):
                step = self._send(traffic, here, there, step, np.array([math.inf]), size)
            arrivals[lost] = step[0]
        return arrivals

    def _send(
        self,
        traffic: Traffic,
        senders: np.ndarray,
        receivers: np.ndarray,
        ready: np.ndarray,
        ends: np.ndarray,
        size: Size,
    ) -> np.ndarray:
        """The step at which each message first arrives, or -1 if its link ``ends`` before. Counts every try."""
        faults, arrivals, left = self.faults, np.full(len(senders), -1), np.arange(len(senders))
        for tried in itertools.count(0, TRIES_AT_ONCE):
            one, other, end = senders[left, None], receivers[left, None], ends[left, None]
            steps = ready[left, None] + tried + np.arange(1, TRIES_AT_ONCE + 1)
            sent = faults.is_awake(one, steps) & (steps < end + self.patience)
            heard = sent & (steps < end) & faults.is_awake(other, steps) & faults.passes(one, other, steps)
            confirmed = heard & faults.passes(other, one, steps)
            needed = confirmed.cumsum(1) - confirmed == 0
            self._count(traffic, int((sent & needed).sum()), size)
            self._count(traffic, int((heard & needed).sum()), RECEIPT)
            first = heard.any(1) & (arrivals[left] < 0)
            arrivals[left[first]] = steps[first, heard[first].argmax(1)]
            if not len(left := left[~confirmed.any(1) & (steps[:, -1] < end[:, 0] + self.patience)]):
                break
        return arrivals
