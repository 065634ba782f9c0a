"""``torchdual.network`` as 4593ec0 offered it, over a user's own transport."""

import queue
from concurrent.futures import ThreadPoolExecutor

import pytest
import torch

import torchdual as td
from tests.reference import pooled_logistic
from tests.released.problems import POOLED, X, Y, close
from torchdual import network

VALUES = torch.tensor([[0.0], [1.0], [4.0], [9.0]], dtype=torch.float64)


class Queues(network.Transport):
    """Only what a transport must define."""

    def __init__(self, rank, size, mail):
        self.rank, self.size, self.mail = rank, size, mail

    def swap(self, outgoing, incoming):
        for site, message in outgoing.items():
            self.mail[self.rank, site].put(message)
        heard = {site: self.mail[site, self.rank].get(timeout=30) for site in incoming}
        assert {site: len(message) for site, message in heard.items()} == incoming
        return heard


class InALine(Queues):
    """A transport with fixed links, and every hook."""

    def __init__(self, rank, size, mail):
        super().__init__(rank, size, {pair: box for pair, box in mail.items() if abs(pair[0] - pair[1]) == 1})
        self.links, self.timeout, self.has_left = td.Graph.path(size), 30, False

    def post(self, notice):
        return None

    def keep_in_touch(self, neighbours):
        self.neighbours = set(neighbours)

    def leave(self):
        self.has_left = True


def at_sites(size, work, transport=Queues):
    mail = {(one, other): queue.SimpleQueue() for one in range(size) for other in range(size)}
    every = [network.Sites(transport=transport(rank, size, mail), adder=None) for rank in range(size)]
    with ThreadPoolExecutor(size) as pool:
        return list(pool.map(work, every))


@pytest.mark.parametrize("mixing", ["tree", "gossip"])
def test_an_objective_is_given_its_sites(mixing):
    def work(sites):
        objective = td.Logistic([td.split(X, Y, 3)[sites.rank]], l2=1 / 12, intercept=False, sites=sites)
        return td.fit(td.DualFGM(objective, "path", mixing=mixing)).model

    for model in at_sites(3, work, InALine):
        close(model, POOLED)


def test_an_estimator_uses_the_current_sites():
    def work(sites):
        rows = X[sites.rank :: 2], Y[sites.rank :: 2]
        with network.using(sites=sites) as given:
            assert given is network.current_sites() is sites
            with network.alone():
                close(td.DualLogisticRegression().fit(*rows).coef_, pooled_logistic(*rows).coef_)
            return td.DualLogisticRegression().fit(*rows)

    for model in at_sites(2, work):
        close(model.coef_, pooled_logistic(X, Y).coef_)


def test_what_sites_know_by_themselves():
    def work(sites):
        assert (sites.size, sites.masked, sites.speaks, sites.timeout) == (3, False, sites.rank == 0, 30)
        assert (sites.names, list(sites.absent), sites.variant, sites.name(2)) == (None, [], "", "site 2")
        assert (sites.links, sites.tree.root, sites.guards is None) == (td.Graph.path(3), 1, False)
        assert sites.block(n_agents=6) == range(2 * sites.rank, 2 * sites.rank + 2)
        assert sites.complaint(ValueError("no rows")) == "no rows"
        assert sites.persevere(lambda given, again: (given.rank, again)) == (sites.rank, False)
        sites.require_unmasked("a maximum")
        assert sites.along(td.Graph.path(4), agents_per_site=[1, 2, 1]).links == td.Graph.path(3)
        sites.give_up(RuntimeError()) if sites.rank else sites.leave()
        return sites.transport.neighbours, sites.transport.has_left

    assert at_sites(3, work, InALine) == [({1}, True), ({0, 2}, True), ({1}, True)]


@pytest.mark.sends("unnamed")
def test_what_sites_ask_of_each_other():
    def work(sites):
        own, heard, other = VALUES[2 * sites.rank :][:2], torch.empty(2, 1).double(), 1 - sites.rank
        close(sites.sum(own), [[4], [10]])
        close(sites.max(own), [[4], [9]])
        close(sites.gather(own, counts=[2, 2]), VALUES)
        sites.swap({other: own}, {other: heard})
        close(heard, VALUES[2 * other :][:2])
        assert (sites.any(sites.rank == 1), sites.any(False)) == (True, False)
        assert sites.share({"rank": sites.rank}, settings={"C": 1}) == [{"rank": 0}, {"rank": 1}]
        assert sites.meet(sites.rank) == [0, 1]
        sites.agree({"C": 1})
        with pytest.raises(td.InputError, match="penalty"):
            sites.agree({"penalty": sites.rank})
        with pytest.raises(td.InputError, match=r"site 1.*could not convert"), sites.together(wait=True):
            float(["1", "one"][sites.rank])

    at_sites(2, work)


@pytest.mark.sends("unnamed")
def test_exchanges_between_neighbours():
    def work(sites):
        ring = network.Network(td.Graph.ring(4), sites, [1, 3], faults=None)
        mine = list(ring.agents)
        assert (mine, ring.rank, ring.n_sites) == ([[0], [1, 2, 3]][sites.rank], sites.rank, 2)
        halo = ring.exchange(VALUES[mine], floats=None, hurried=False)
        close(halo, VALUES[ring.halo])
        close(ring.neighbour_sum(halo), (VALUES.roll(1) + VALUES.roll(-1))[mine])
        close(ring.laplacian_of(halo), ring.degrees * VALUES[mine] - ring.neighbour_sum(halo))
        assert not ring.some_are_late
        assert not ring.late_sum(halo).any()
        assert (ring.traffic.total_rounds, ring.traffic.total_floats, ring.traffic.total_bytes) == (1, 8, 64)

    at_sites(2, work)


@pytest.mark.sends("unnamed")
def test_sums_over_the_network():
    def work(sites):
        ring = network.Network(td.Graph.ring(4), sites, [2, 2])
        own = VALUES[list(ring.agents)]
        close(ring.pool(ring.in_place(own)), VALUES)
        assert ring.traffic.total_rounds == ring.sum_rounds == 4
        close(ring.mix(own.sum(0), decide=lambda total: torch.cat([total, -total]), size=2), [14, -14])
        flight = ring.start_sum(own.sum(0))
        assert isinstance(flight, network.Flight)
        assert (flight.due, flight.part.tolist(), ring.has_arrived(flight)) == (12, own.sum(0).tolist(), False)
        for _ in range(ring.sum_rounds):
            ring.laplacian(own)
        assert ring.has_arrived(flight)
        ring.settle()
        close(ring.finish_sum(flight), [14])
        with ring.together():
            ring.count_side_by_side([network.Traffic(total_rounds=3), network.Traffic(total_rounds=5)])
        assert ring.share(ring.traffic.total_rounds) == [17, 17]
        ring.give_up(RuntimeError())
        return sites.transport.has_left

    assert at_sites(2, work, InALine) == [True, True]


def test_traffic_and_the_lone_transport():
    traffic = network.Traffic(total_rounds=1, total_floats=2, total_bytes=16, leads=[0], backlog=[1])
    assert (traffic.counts()["total_bytes"], traffic.leads, traffic.backlog) == (16, [0], [1])
    lone = network.Transport()
    assert (lone.rank, lone.size, lone.timeout, lone.links, lone.post(b"")) == (0, 1, 120, None, None)
    assert network.Faults is td.Faults
