"""Nothing leaves a site but through the gate, which refuses what masks or a privacy budget forbid."""

from unittest import mock

import pytest
import torch

import torchdual as td
from tests import protocol
from tests.curious import federated
from tests.reference import classification
from tests.threads import on_threads
from torchdual.network import Network, Sites, gate
from torchdual.network.dialogue import Question
from torchdual.network.gate import Kind
from torchdual.network.guards import Guards
from torchdual.network.ledger import Ledger
from torchdual.network.meter import Size

pytestmark = pytest.mark.sends("mine")

ROW = torch.ones(1, 2, dtype=torch.float64)
SIZE = Size.of(ROW)


def network_of(sites):
    """A path with one agent at each site."""
    return Network(td.Graph.path(sites.size), sites, [1] * sites.size)


def negated(total):
    return -total


def sum_beside_the_rounds(sites):
    network = network_of(sites)
    return network.finish_sum(network.start_sum(ROW, name="mine"))


WAYS_TO_SEND = {
    "Sites.sum": (Kind.SUM, lambda sites: sites.sum(ROW, name="mine")),
    "Sites.max": (Kind.MAXIMUM, lambda sites: sites.max(ROW, name="mine")),
    "Sites.gather": (Kind.GATHER, lambda sites: sites.gather(ROW, [1] * sites.size, name="mine")),
    "Sites.swap": (Kind.SWAP, lambda sites: sites.swap({0: ROW}, {}, name="mine")),
    "Sites.share": (Kind.WORD, lambda sites: sites.share("a word", name="mine")),
    "Sites.any": (Kind.WORD, lambda sites: sites.any(True, name="mine")),
    "Sites.ask, a word": (Kind.WORD, lambda sites: sites.ask(Question(words={"mine": 1}))),
    "Sites.ask, a sum": (Kind.SUM, lambda sites: sites.ask(Question(sums={"mine": 1}))),
    "share": (Kind.WORD, lambda sites: network_of(sites).share("a word", name="mine")),
    "exchange": (Kind.EXCHANGE, lambda sites: network_of(sites).exchange(ROW, name="mine")),
    "laplacian": (Kind.EXCHANGE, lambda sites: network_of(sites).laplacian(ROW, name="mine")),
    "sum": (Kind.SUM, lambda sites: network_of(sites).sum(ROW, name="mine")),
    "mean": (Kind.SUM, lambda sites: network_of(sites).mean(ROW, name="mine")),
    "pool": (Kind.SUM, lambda sites: network_of(sites).pool(ROW, name="mine")),
    "pool_at_root": (Kind.ROOT_SUM, lambda sites: network_of(sites).pool_at_root(ROW[0], negated, 2, name="mine")),
    "max": (Kind.MAXIMUM, lambda sites: network_of(sites).max(ROW, name="mine")),
    "gather": (Kind.GATHER, lambda sites: network_of(sites).gather(ROW, name="mine")),
    "mix": (Kind.ROOT_SUM, lambda sites: network_of(sites).mix(ROW[0], negated, 2, name="mine")),
    "mix, for all": (Kind.SUM, lambda sites: network_of(sites).mix(ROW[0], None, 2, name="mine")),
    "mix_coded": (Kind.ROOT_SUM, lambda sites: network_of(sites).mix_coded(ROW, None, negated, SIZE, name="mine")),
    "mix_coded, rounded": (
        Kind.ROUNDED_SUM,
        lambda sites: network_of(sites).mix_coded(ROW, mock.Mock(size=SIZE), negated, SIZE, name="mine"),
    ),
    "start_sum": (Kind.SUM, sum_beside_the_rounds),
}


@pytest.mark.parametrize("way", WAYS_TO_SEND)
def test_a_single_process_passes_the_gate_once(way):
    kind, send = WAYS_TO_SEND[way]
    passed = []
    with gate.listening(lambda _, outgoing: passed.extend(outgoing)):
        send(Sites())
    assert [(item.name, item.kind) for item in passed] == [("mine", kind)]


@pytest.mark.parametrize("way", WAYS_TO_SEND)
def test_no_byte_leaves_while_the_gate_is_shut(way):
    _, send = WAYS_TO_SEND[way]

    def work(sites):
        with pytest.raises(RuntimeError, match="shut"):
            send(sites)

    with mock.patch.object(gate, "send", side_effect=RuntimeError("shut")):
        _, messages = on_threads(3, work, board=False)
    assert messages == []


@pytest.mark.parametrize("way", WAYS_TO_SEND)
def test_a_privacy_budget_refuses_every_way_even_without_masks(way, tmp_path):
    _, send = WAYS_TO_SEND[way]

    def work(sites):
        sites.guards = Guards(ledger=Ledger(tmp_path / "ledger", 1))
        with pytest.raises(td.InputError, match="not differentially private"):
            send(sites)

    with protocol.listening() as sent:
        on_threads(3, work, board=False)
    assert {item.name for item in sent} <= {"complaint"}


@pytest.mark.parametrize("way", ["Sites.max", "Sites.gather", "exchange", "max", "gather", "mix_coded, rounded"])
def test_masks_refuse_what_shows_one_sites_numbers(way):
    _, send = WAYS_TO_SEND[way]
    errors, seen = federated(lambda _, sites: send(sites))
    assert all("cannot be masked" in str(error) for error in errors)
    assert seen.messages == []


def test_one_process_lists_the_sums_that_sites_would_take():
    X, y = classification(90)

    def sums_of_a_fit(run):
        with protocol.listening() as sent:
            run()
        return {item.name for item in sent if item.kind in (Kind.SUM, Kind.ROOT_SUM)}

    def fit_at_site(sites):
        td.DualLogisticRegression().fit(X[sites.rank :: 3], y[sites.rank :: 3])

    alone = sums_of_a_fit(lambda: td.DualLogisticRegression(n_agents=3).fit(X, y))
    assert {"rows:count", "step:gradient", "step:curvature"} < alone
    assert alone == sums_of_a_fit(lambda: on_threads(3, fit_at_site))
