"""Fit a model of rounds, bytes and time to small runs, check it on runs that it has not seen, and plan a large one.

    python recipes/hosts/cost_model.py --agents 10000 --hosts 100 --round-trip 0.02

docs/cost-model.md explains the formulas. The problem is logistic regression on synthetic rows, dealt at random.
"""

import argparse
import itertools
import math
import multiprocessing
import os
import tempfile
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import torch
import torch.distributed as dist
from scipy.optimize import nnls

import torchdual as td
from torchdual.network import current_sites
from torchdual.network.collectives import FAN
from torchdual.network.gloo import OVERHEAD

FEATURES, ROWS = 15, 30
DIM = FEATURES + 1
TRIANGLE = DIM * (DIM + 1) // 2
FAMILIES = {
    "random_regular": td.Graph.random_regular,
    "grid": lambda n: td.Graph.grid(math.isqrt(n), math.isqrt(n)),
    "ring": td.Graph.ring,
}
SMALL = [(name, n) for name in ("random_regular", "grid") for n in (16, 64, 256, 900)] + [("ring", 16), ("ring", 64)]
UNSEEN = [("ring", 256, 1), ("grid", 2500, 1), ("random_regular", 10_000, 1), ("ring", 64, 2), ("grid", 2500, 2)]


@dataclass
class Cost:
    rounds: float
    floats: float
    reductions: float
    seconds: float


def train(graph: td.Graph) -> Cost:
    rng = np.random.default_rng(0)
    X = rng.normal(size=(graph.n_agents, ROWS, FEATURES))
    y = X @ rng.normal(size=FEATURES) / math.sqrt(FEATURES) + rng.logistic(size=X.shape[:2]) > 0
    shards = [(X[agent], y[agent]) for agent in current_sites().block(graph.n_agents)]
    result = td.fit(td.DualFGM(td.Logistic(shards, l2=1 / y.size), graph), progress=False)
    return Cost(result.rounds, result.floats_sent, result.reductions, result.seconds)


def on_two_processes(graphs: list[td.Graph]) -> list[Cost]:
    context = multiprocessing.get_context("fork")
    answers = context.SimpleQueue()

    def site(rank: int, store: Path) -> None:
        os.environ["GLOO_SOCKET_IFNAME"] = "lo"
        dist.init_process_group("gloo", init_method=store.as_uri(), rank=rank, world_size=2)
        answers.put([train(graph) for graph in graphs])
        current_sites().leave()

    with tempfile.TemporaryDirectory() as folder:
        sites = [context.Process(target=site, args=(rank, Path(folder, "store"))) for rank in range(2)]
        for process in sites:
            process.start()
        for process in sites:
            process.join()
    if any(process.exitcode for process in sites):
        raise SystemExit("a process failed")
    return answers.get()


def relative_fit(terms: list[list[float]], measured: list[float]) -> np.ndarray:
    """The coefficients, none negative, with the least squared relative error."""
    return nnls(np.array(terms) / np.array(measured)[:, None], np.ones(len(measured)))[0]


class Model:
    def __init__(self, graphs: list[td.Graph], costs: list[Cost]) -> None:
        runs = list(zip(graphs, costs, strict=True))
        slope, offset = np.polyfit(np.log([g.normalized_gap for g in graphs]), np.log([c.rounds for c in costs]), 1)
        self.scale, self.power = math.exp(offset), -slope
        self.refreshes = float(np.mean([(c.floats / (2 * g.n_edges) - DIM * c.rounds) / TRIANGLE for g, c in runs]))
        self.reductions = float(np.mean([c.reductions for c in costs]))
        self.compute = relative_fit([[c.rounds, c.rounds * g.n_agents] for g, c in runs], [c.seconds for c in costs])

    def predict(self, graph: td.Graph, hosts: int, round_trip: float, bandwidth: float = math.inf) -> Cost:
        rounds = self.scale / graph.normalized_gap**self.power
        floats = 2 * graph.n_edges * (DIM * rounds + TRIANGLE * self.refreshes)
        cost = Cost(rounds, floats, self.reductions, 0.0)
        cost.seconds = self._busy_seconds(graph, hosts, cost, bandwidth) + round_trip * trips(hosts, cost)
        return cost

    def _busy_seconds(self, graph: td.Graph, hosts: int, cost: Cost, bandwidth: float) -> float:
        computing = cost.rounds * (self.compute @ [1, graph.n_agents / hosts])
        return computing + busiest_bytes(graph, hosts, cost) / bandwidth

    def round_trip(self, graph: td.Graph, seen: Cost, bandwidth: float) -> float:
        """What explains a run on two processes. Timing bare exchanges gives a fraction of that."""
        return max(0.0, seen.seconds - self._busy_seconds(graph, 2, seen, bandwidth)) / trips(2, seen)


def trips(hosts: int, cost: Cost) -> float:
    """One a round. A reduction takes one up each level of its tree, and half of one down to a waiting receiver."""
    levels = next(levels for levels in itertools.count() if FAN**levels >= hosts)
    return cost.rounds + 1.5 * levels * cost.reductions if hosts > 1 else 0.0


def busiest_bytes(graph: td.Graph, hosts: int, cost: Cost) -> float:
    """What the busiest host sends. A round takes an agent's row once to each host that needs it, in one message."""
    source, target = graph.edge_index.numpy()
    host_of = np.searchsorted(np.arange(1, hosts + 1) * graph.n_agents // hosts, np.arange(graph.n_agents), "right")
    agent, needed_at = np.unique([source, host_of[target]], axis=1)
    sender, receiver = np.unique([host_of[agent], needed_at], axis=1)
    rows, messages = np.bincount(host_of[agent], host_of[agent] != needed_at), np.bincount(sender, sender != receiver)
    return float((8 * cost.floats * rows / len(source) + OVERHEAD * cost.rounds * messages).max())


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--agents", type=int, default=10_000)
    parser.add_argument("--hosts", type=int, default=100)
    parser.add_argument("--round-trip", type=float, default=0.02, help="seconds between hosts (default: 0.02)")
    parser.add_argument("--bandwidth", type=float, default=12.5e6, help="bytes a second and host (default: 12.5e6)")
    parser.add_argument(
        "--loopback-bandwidth",
        type=float,
        default=math.inf,
        help="bytes a second and process, if loopback is throttled",
    )
    plan = parser.parse_args()
    torch.set_num_threads(1)  # one core a process, which also makes forking safe
    train(td.Graph.ring(4))  # the first run pays for imports

    small = [FAMILIES[name](n) for name, n in SMALL]
    model = Model(small, [train(graph) for graph in small])
    unseen = [(FAMILIES[name](n), hosts) for name, n, hosts in UNSEEN]
    probe = td.Graph.ring(32)
    seen, *spread = on_two_processes([probe, *(graph for graph, hosts in unseen if hosts == 2)])
    loopback = model.round_trip(probe, seen, plan.loopback_bandwidth)
    print(
        f"a = {model.scale:.1f}, b = {model.power:.2f}, h = {model.refreshes:.1f}, k = {model.reductions:.0f}, "
        f"c0 = {1e3 * model.compute[0]:.2f} ms, c1 = {1e6 * model.compute[1]:.1f} µs, "
        f"t on loopback = {1e3 * loopback:.2f} ms\n"
    )
    print("| graph | agents | processes | rounds | MB | reductions | seconds |\n|---|---|---|---|---|---|---|")
    for graph, hosts in unseen:
        seen = train(graph) if hosts == 1 else spread.pop(0)
        said = model.predict(graph, hosts, loopback, plan.loopback_bandwidth)
        print(
            f"| {graph.name} | {graph.n_agents:,} | {hosts} | {said.rounds:,.0f} / {seen.rounds:,} "
            f"| {8e-6 * said.floats:,.1f} / {8e-6 * seen.floats:,.1f} | {said.reductions:.0f} / {seen.reductions} "
            f"| {said.seconds:.2f} / {seen.seconds:.2f} |"
        )
    print(f"\nEach cell is predicted / measured. The plan for {plan.hosts} hosts:\n")
    print("| graph | agents | rounds | MB | MB from the busiest host | seconds |\n|---|---|---|---|---|---|")
    for graph in (build(plan.agents) for build in FAMILIES.values()):
        said = model.predict(graph, plan.hosts, plan.round_trip, plan.bandwidth)
        print(
            f"| {graph.name} | {graph.n_agents:,} | {said.rounds:,.0f} | {8e-6 * said.floats:,.0f} "
            f"| {1e-6 * busiest_bytes(graph, plan.hosts, said):,.1f} | {said.seconds:,.0f} |"
        )


if __name__ == "__main__":
    main()
