"""Check the predicted rounds against runs on several graphs, and the predicted time against links with real delay.

    python -m recipes.hosts.cost_model

docs/cost-model.md explains the formulas. The problem is logistic regression on synthetic rows, dealt at random.
"""

import itertools
import math
import statistics
import tempfile
import time
from pathlib import Path

import numpy as np

import torchdual as td
from recipes.federation import setup
from recipes.federation.relay import Relay
from torchdual.network import Network
from torchdual.optim.costs import predicted_rounds

FEATURES, ROWS, FITS = 15, 30, 3
PROBE, DELAYED = (td.Graph.path(3), 0.02), [(td.Graph.path(4), 0.05), (td.Graph.ring(6), 0.02), (td.Graph.star(5), 0.1)]


def shards_for(n_agents: int) -> list[tuple[np.ndarray, np.ndarray]]:
    rng = np.random.default_rng(0)
    X = rng.normal(size=(n_agents, ROWS, FEATURES))
    y = X @ rng.normal(size=FEATURES) / math.sqrt(FEATURES) + rng.logistic(size=X.shape[:2]) > 0
    return list(zip(X, y, strict=True))


def check_rounds() -> None:
    print("| graph | agents | steps of a sum | tree | gossip |\n|---|---|---|---|---|")
    for graph in (td.Graph.ring(16), td.Graph.ring(256), td.Graph.grid(30, 30), td.Graph.random_regular(10_000)):
        network, cells = Network(graph), []
        for mixing, said in predicted_rounds(network, exact=True).items():
            objective = td.Logistic(shards_for(graph.n_agents), l2=1 / (ROWS * graph.n_agents))
            cells.append(f"{said:,.0f} / {td.fit(td.DualFGM(objective, graph, mixing=mixing)).total_rounds:,}")
        print(f"| {graph.name} | {graph.n_agents:,} | {network.sum_rounds} | {' | '.join(cells)} |", flush=True)


def _site(rank: int, folder: Path, ports: list[str]) -> tuple[float, int]:
    times, name = [], f"s{rank}"
    with td.join(folder / "federation.toml", name, folder / f"keys/{name}.key", listen=ports[rank]):
        for _ in range(FITS):
            start = time.perf_counter()
            model = td.DualLogisticRegression().fit(*shards_for(len(ports))[rank])
            times.append(time.perf_counter() - start)
    return statistics.median(times), model.result_.total_rounds


def federated(graph: td.Graph, delay: float) -> tuple[float, int]:
    """The seconds of a whole ``fit``, and its total rounds, when every message takes ``delay`` seconds a link."""
    names, ports = [f"s{rank}" for rank in range(graph.n_agents)], setup.free_addresses(graph.n_agents)
    relays = [Relay(port, delay) for port in ports]
    links = [(names[one], names[other]) for one, other in graph.edge_index.T.tolist() if one < other]
    with tempfile.TemporaryDirectory() as name:
        setup.write_federation(Path(name), names, links, {n: r.address for n, r in zip(names, relays, strict=True)})
        answer = setup.at_each_site(graph.n_agents, _site, Path(name), ports)[0]
    for relay in relays:
        relay.close()
    return answer


def check_time() -> None:
    (calm, rounds), (slow, _) = (federated(PROBE[0], delay) for delay in (0.0, PROBE[1]))
    words = ((slow - calm) / PROBE[1] - rounds) / Network(PROBE[0]).sum_rounds
    print(f"\nOn a path of three, w = {words:.1f}.\n")
    print("| graph | sites | delay, ms | total rounds | seconds without delay | with it |\n|---|---|---|---|---|---|")
    for graph, delay in DELAYED:
        (calm, rounds), (slow, _) = itertools.starmap(federated, [(graph, 0.0), (graph, delay)])
        said = calm + delay * (rounds + words * Network(graph).sum_rounds)
        setting = f"{graph.name} | {graph.n_agents} | {1000 * delay:.0f}"
        print(f"| {setting} | {rounds} | {calm:.2f} | {said:.1f} / {slow:.1f} |")


if __name__ == "__main__":
    print("Pairs are predicted / measured.\n")
    check_rounds()
    check_time()
