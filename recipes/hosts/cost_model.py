"""Check the predicted rounds against runs on several graphs, and the reported trips against the clock.

    python -m recipes.hosts.cost_model

docs/choosing.md explains the formulas. Rounds are those of logistic regression on synthetic rows, dealt at random.
The clock times the four hospitals' whole command, and needs their files in TORCHDUAL_DATA.
"""

import contextlib
import io
import json
import math
import os
import statistics
import tempfile
import time
from pathlib import Path

import numpy as np

import torchdual as td
from recipes.federation import setup
from recipes.federation.relay import Relay
from torchdual.cli import main
from torchdual.network import Network
from torchdual.optim.costs import predicted_rounds

FEATURES, ROWS, REPEATS, DELAY = 15, 30, 3, 0.1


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


def _site(rank: int, folder: Path, ports: list[str], start: float, flags: list[str]) -> tuple[float, dict[str, int]]:
    name, file = setup.HOSPITALS[rank], setup.hospital_files(Path(os.environ["TORCHDUAL_DATA"]))[rank]
    words = ["train", str(file), *setup.HEART, *flags, "--json"]
    with contextlib.redirect_stdout(io.StringIO()), contextlib.redirect_stderr(io.StringIO()):
        main([*words, "--out", str(folder / f"warm-up-{name}")])  # imports all that the command needs
    words += [*setup.identity_flags(folder / "federation.toml", name), "--listen", ports[rank]]
    time.sleep(max(0.0, start - time.time()))
    with contextlib.redirect_stdout(printed := io.StringIO()), contextlib.redirect_stderr(io.StringIO()):
        main([*words, "--out", str(folder / name)])
    return time.time() - start, json.loads(printed.getvalue())["run"]


def hospitals(graph: td.Graph, delay: float, flags: list[str]) -> tuple[float, dict[str, int]]:
    """The seconds until the last site has left, and the ``run``, when every message takes ``delay`` seconds a link."""
    names, ports = setup.HOSPITALS, setup.free_addresses(graph.n_agents)
    relays = [Relay(port, delay) for port in ports]
    links = [(names[one], names[other]) for one, other in graph.edge_index.T.tolist() if one < other]
    with tempfile.TemporaryDirectory() as name:
        setup.write_federation(Path(name), names, links, {n: r.address for n, r in zip(names, relays, strict=True)})
        answers = setup.at_each_site(graph.n_agents, _site, Path(name), ports, time.time() + 8, flags)
    for relay in relays:
        relay.close()
    return max(seconds for seconds, _ in answers), answers[0][1]


def check_time() -> None:
    print("\n| links | flags | trips | bytes | seconds without delay | with it | trips by the clock |")
    print("|---|---|---|---|---|---|---|")
    for graph, flags in ((td.Graph.path(4), []), (td.Graph.path(4), ["--summary"]), (td.Graph.star(4), [])):
        runs = [[hospitals(graph, delay, flags) for _ in range(REPEATS)] for delay in (0.0, DELAY)]
        (calm, slow), run = (statistics.median(seconds for seconds, _ in own) for own in runs), runs[1][0][1]
        by_clock = ((slow - calm) / DELAY - 2) / Network(graph).sum_rounds  # less the round trip of the TLS handshake
        setting = f"{graph.name} | {' '.join(flags)} | {run['trips']} | {run['bytes']:,}"
        print(f"| {setting} | {calm:.2f} | {slow:.2f} | {by_clock:.1f} |", flush=True)


if __name__ == "__main__":
    print("Pairs are predicted / measured.\n")
    check_rounds()
    check_time()
