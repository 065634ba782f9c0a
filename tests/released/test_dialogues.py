"""What 32510f5 added to ``torchdual.network``."""

from types import SimpleNamespace

import pytest
import torch

import torchdual as td
from tests.released.problems import close
from tests.released.test_network import VALUES, at_sites
from torchdual import network
from torchdual.network.dialogue import Question

pytestmark = pytest.mark.sends("unnamed", "rows", "age", "cities", "rank")
AGES = [[30, 50], [70]]
CITIES = [["Oslo", "Lima"], ["Oslo"]]


def mean_age(ages):
    answer = yield Question(sums={"rows": len(ages), "age": sum(ages)})
    return answer.sums["age"] / answer.sums["rows"]


def all_cities(cities):
    answer = yield Question(words={"cities": cities})
    return sorted({city for theirs in answer.words["cities"] for city in theirs})


class Rider:
    def __init__(self, number):
        self.number = number
        self.heard = []

    def note(self):
        return bytes([self.number])

    def hear(self, notes):
        self.heard += notes


def test_questions():
    def work(sites):
        assert sites.settle(mean_age(AGES[sites.rank]), all_cities(CITIES[sites.rank])) == [50, ["Lima", "Oslo"]]
        answer = sites.ask(question=Question(words={"rank": sites.rank}, sums={"rows": 1 + sites.rank}))
        assert (answer.words["rank"], answer.sums["rows"]) == ([0, 1], 3)

    at_sites(2, work)


def test_sites_for_other_parts():
    def work(sites):
        sites.agreed().agree({"penalty": sites.rank})
        close(sites.private().sum(VALUES[1 + sites.rank]), [5])
        return sites.least_rows, sites.retry(job=lambda given, again: (given.rank, again))

    assert at_sites(2, work) == [(1, (0, False)), (1, (1, False))]


def test_a_sum_step_by_step():
    def work(sites):
        part = VALUES[1 + sites.rank]
        operation = sites.reduction(part=part, adder=None, decide=torch.neg, like=part, rider=None)
        for _ in range(2):
            sites.advance(operations=[operation])
        return operation.result.tolist()

    assert at_sites(2, work) == [[-5], [-5]]


def test_sums_that_a_network_counts():
    def work(sites):
        ring = network.Network(td.Graph.ring(4), sites, [2, 2])
        close(ring.pool_at_root(part=VALUES[1 + sites.rank], decide=torch.neg, size=1), [-5])
        assert ring.count_sums(dialogue=mean_age(AGES[sites.rank])) == 50
        ring.count_earlier_floats(size=SimpleNamespace(floats=4, bytes=32))
        return ring.traffic.total_rounds, ring.traffic.total_floats

    links_up_and_down = 6
    assert at_sites(2, work) == [(2 * 4, links_up_and_down * (1 + 2 + 4))] * 2


def test_a_rider_hears_the_greatest_note():
    def work(sites):
        ring = network.Network(td.Graph.ring(4), sites, [2, 2])
        rider = Rider(3 + sites.rank)
        ring.carry(rider=rider)
        with ring.carrying(rider=rider):
            ring.mix(VALUES[0], decide=torch.neg, size=1)
        ring.mix(VALUES[0], decide=torch.neg, size=1)
        return rider.heard

    assert at_sites(2, work) == [[4, 4], [4, 4]]
