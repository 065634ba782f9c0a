"""The Python API under a process group."""

import copy
import os
import shutil
import signal
import time

import numpy as np
import pandas as pd
import pytest
import torch
from sklearn.datasets import load_svmlight_file

import torchdual as td
from tests.processes import linux_only, on_sites
from tests.reference import classification, logistic_gap, pooled_logistic
from tests.released.states import FORMATS
from torchdual.errors import PeerError
from torchdual.network import Network, alone, current_sites

pytestmark = [pytest.mark.slow, linux_only]
X, Y = classification()
COUNTS = ("rounds", "floats_sent", "reductions", "floats_reduced", "total_rounds", "total_floats")
POOLED = pooled_logistic(X, Y)


def optimizer_for(method="DualFGM", graph="ring", data=(X, Y), n_agents=8, l2=1 / 120, **options):
    shards, block = td.split(*data, n_agents, by="label"), current_sites().block(n_agents)
    return getattr(td, method)(td.Logistic(shards[block.start : block.stop], l2=l2), graph, **options)


def train(rank, cases):
    outcomes = []
    for setting, options in cases:
        optimizer = optimizer_for(**setting)
        outcomes.append((td.fit(optimizer, **options), optimizer.objective.models.detach()))
    return outcomes


def assert_as_in_one_process(sizes, cases):
    expected = train(0, cases)
    for size in sizes:
        for (result, models), *sites in zip(expected, *on_sites(size, train, cases), strict=True):
            torch.testing.assert_close(torch.cat([own for _, own in sites]), models, rtol=0, atol=1e-9)
            for theirs, _ in sites:
                assert theirs.converged
                assert [getattr(theirs, name) for name in COUNTS] == [getattr(result, name) for name in COUNTS]
                assert torch.equal(theirs.model, sites[0][0].model)
                torch.testing.assert_close(theirs.model, result.model, rtol=0, atol=1e-9)


def test_processes_give_the_model_and_rounds_of_one():
    settings = [
        {},
        {"mixing": "gossip"},
        {"method": "Newton"},
        {"method": "ADMM", "graph": "star"},
        {"method": "NIDS", "l2": 0.3},
    ]
    settings.append({"curvature": "low_rank", "l2": 0.1})
    assert_as_in_one_process([3], [(setting, {}) for setting in settings])


def test_a9a_on_two_and_four_processes(data_dir):
    a9a = {"data": load_svmlight_file(str(data_dir / "a9a")), "n_agents": 16, "l2": 1 / 32561}
    assert_as_in_one_process([2, 4], [(a9a, {}), ({**a9a, "mixing": "gossip"}, {})])


class Spy:
    def __init__(self, group):
        self.group, self.sent = group, []

    def send(self, tensors, site, tag):
        self.sent.append((site, tensors[0].clone()))
        return self.group.send(tensors, site, tag)

    def __getattr__(self, name):
        return getattr(self.group, name)


def exchange(rank):
    sites = current_sites()
    largest = sites.max(torch.tensor([torch.nan if rank == 2 else 0.0, rank]))
    shared = sites.share({"é": "x" * rank})
    spy = sites.transport._group = Spy(sites.transport._group)
    laplacian = Network(td.Graph.path(8), sites, [2] * 4).laplacian(
        torch.arange(8.0).double()[2 * rank :][:2, None] ** 2
    )
    with alone():
        assert current_sites().size == 1
    assert copy.deepcopy(sites) is sites
    return (
        [(site, [message.view(torch.float64).tolist()]) for site, message in spy.sent],
        laplacian.flatten().tolist(),
        largest,
        shared,
    )


def test_a_round_is_one_message_to_each_neighbour_and_none_to_others():
    sent, laplacian, largest, shared = zip(*on_sites(4, exchange), strict=True)
    assert sent == ([(1, [[1]])], [(0, [[4]]), (2, [[9]])], [(1, [[16]]), (3, [[25]])], [(2, [[36]])])
    assert np.concatenate(laplacian).tolist() == [-1, -2, -2, -2, -2, -2, -2, 13]
    np.testing.assert_array_equal(torch.stack(largest), [[np.nan, 3]] * 4)
    assert shared == ([{"é": "x" * rank} for rank in range(4)],) * 4


def train_on_a_star(rank, mixing):
    transport = current_sites().transport
    transport.connect()
    spies = transport._group, transport._watch._group = Spy(transport._group), Spy(transport._watch._group)
    transport.timeout = 10  # so that a sign of life is asked for after a second
    model = td.DualLogisticRegression(graph="star", mixing=mixing, class_weight="balanced").fit(X[rank::4], Y[rank::4])
    time.sleep(1.6)
    return model.result_.converged, *({site for site, _ in spy.sent} for spy in spies)


@pytest.mark.parametrize("mixing", ["tree", "gossip"])
def test_sites_that_are_not_neighbours_exchange_nothing_not_even_signs_of_life(mixing):
    assert on_sites(4, train_on_a_star, mixing) == [(True, {1, 2, 3}, {1, 2, 3})] + [(True, {0}, {0})] * 3


def parts(size, length):
    return torch.randn(size, length, dtype=torch.float64, generator=torch.Generator().manual_seed(length))


def reduce(rank, size):
    sites = current_sites()
    results = [operation(parts(size, n)[rank]) for n in (3, 5000) for operation in (sites.sum, sites.max)]
    return torch.cat(results), sites.share("x" * (250 + rank))


@pytest.mark.parametrize("size", [2, 7])
def test_reductions_give_all_sites_the_same_bits(size):
    results, shared = zip(*on_sites(size, reduce, size), strict=True)
    expected = [operation(parts(size, n), 0) for n in (3, 5000) for operation in (torch.sum, torch.amax)]
    torch.testing.assert_close(results[0], torch.cat(expected), rtol=0, atol=1e-14)
    assert all(torch.equal(result, results[0]) for result in results)
    assert shared == (["x" * (250 + rank) for rank in range(size)],) * size


def fit_estimators(rank):
    own = np.argsort(Y).reshape(3, -1)[rank]  # the outer sites hold one class each
    halves = np.arange(len(own)) % 2
    everything = slice(None) if rank == 1 else slice(0)
    return [
        td.DualLogisticRegression().fit(X[own], Y[own]),
        td.DualLogisticRegression(n_agents=7, graph="erdos_renyi", random_state=None).fit(X[own], Y[own]),
        td.DualLogisticRegression(graph=td.Graph.star(6)).fit(X[own], Y[own], agents=2 * rank + halves),
        td.DualLogisticRegression().fit(X[own], Y[own], agents=[f"{rank}{'ab'[half]}" for half in halves]),
        td.DualLogisticRegression().fit(X[everything], Y[everything]),
    ]


def test_estimators_pool_the_rows_of_all_sites():
    for models in on_sites(3, fit_estimators):
        assert [len(model.agent_coef_) for model in models] == [3, 7, 6, 6, 3]
        assert models[3].agents_.tolist() == ["0a", "0b", "1a", "1b", "2a", "2b"]
        for model in models:
            np.testing.assert_allclose(model.predict_proba(X), POOLED.predict_proba(X), atol=1e-7)


def estimate(X=X, y=Y, agents=None, **settings):
    return td.DualLogisticRegression(**settings).fit(X, y, agents=agents)


WIDE = pd.DataFrame(np.tile(X, 2), columns=list("abcdefghij"))
MISMATCHES = {
    "site 1 has C = 2.0, but site 0 has 1.0": lambda odd: estimate(C=1.0 + odd),
    "site 1 has width = 4, but site 0 has 5": lambda odd: estimate(X[:, odd:]),
    "site 1 has columns[7] = 'z', but site 0 has 'h'": lambda odd: estimate(WIDE.rename(columns={"h": "hz"[odd]})),
    "site 1 has text labels, but site 0 has numbers": lambda odd: estimate(y=Y.astype(str) if odd else Y),
    "site 1: this site hosts the nodes 2 to 3, but agents names 0, 1": lambda odd: estimate(agents=Y, n_agents=4),
    "site 1 has graph = ": lambda odd: optimizer_for(graph="path" if odd else "ring"),
    "site 1 has method = 'ADMM', but site 0 has 'DualFGM'": lambda odd: optimizer_for("ADMM" if odd else "DualFGM"),
    "site 1 has step = 0.2, but site 0 has 0.1": lambda odd: optimizer_for("NIDS", step=0.1 + odd / 10).step(),
    "site 1 has tol = 0.001, but site 0 has 0.01": lambda odd: td.fit(optimizer_for(), tol=1e-3 if odd else 1e-2),
    "site 1: feature 0 is NaN in row": lambda odd: estimate(X * np.nan if odd else X),
}


def mismatch(rank):
    messages = []
    for attempt in MISMATCHES.values():
        with pytest.raises(td.InputError) as caught:
            attempt(rank)
        messages.append(str(caught.value))
    return messages


def test_a_mismatch_ends_every_site_and_is_named():
    for messages in on_sites(2, mismatch):
        assert [message[: len(start)] for message, start in zip(messages, MISMATCHES, strict=True)] == [*MISMATCHES]


def other_version(rank):
    td.__version__ = f"{rank}.0"
    optimizer_for()


def test_another_version_is_refused():
    assert {*map(str, on_sites(2, other_version))} == {"site 1 has torchdual version = '1.0', but site 0 has '0.0'"}


def suffer(rank, trouble, folder=None):
    """Site 3, at the end of a path and so no neighbour of sites 0 and 1, has trouble in its fifth step."""
    current_sites().timeout = 3
    optimizer = optimizer_for(graph="path", mixing="gossip")

    def hook(*_):
        if rank == 3 and optimizer.steps == 4:
            if trouble == "slow":
                time.sleep(5)
            elif trouble == "bug":
                raise ZeroDivisionError
            else:
                os.kill(os.getpid(), trouble)

    optimizer.register_step_pre_hook(hook)
    return td.fit(optimizer, checkpoint_dir=folder and folder / str(rank), resume=bool(folder))


@pytest.mark.parametrize(
    ("trouble", "words"),
    [(signal.SIGKILL, "site 3 died"), (signal.SIGSTOP, "site 3 stopped answering"), ("bug", "site 3 left the run")],
)
def test_every_site_names_the_one_at_fault(trouble, words):
    for error in on_sites(4, suffer, trouble, lost=[3]):
        assert isinstance(error, PeerError)
        assert str(error).startswith(words)


def test_a_site_that_is_busy_for_longer_than_the_timeout_is_waited_for():
    assert all(result.converged for result in on_sites(4, suffer, "slow"))


def idle(rank):
    sites = current_sites()
    sites.share()
    time.sleep(3)
    sites.timeout = 2 if rank else 600  # less than the silence so far, and than the other site's pace
    time.sleep(4)
    return sites.share(rank)


def test_sites_may_differ_in_their_timeouts_and_change_them():
    assert on_sites(2, idle) == [[0, 1]] * 2


def stop_at_one_site(rank):
    return td.fit(optimizer_for(), callbacks=[lambda _, record: record.step > 0] if rank else [])


def test_a_callback_that_only_one_site_has_stops_all():
    assert {(result.status, result.steps) for result in on_sites(2, stop_at_one_site)} == {("stopped", 1)}


def test_a_signal_at_one_site_stops_all_after_the_same_step(tmp_path):
    stopped = on_sites(4, suffer, signal.SIGTERM, tmp_path)
    assert {(result.status, result.steps) for result in stopped} == {("interrupted", stopped[0].steps)}
    resumed, unbroken = on_sites(4, suffer, None, tmp_path)[0], td.fit(optimizer_for(graph="path", mixing="gossip"))
    assert (resumed.rounds, resumed.reductions) == (unbroken.rounds, unbroken.reductions)
    torch.testing.assert_close(resumed.model, unbroken.model, rtol=0, atol=1e-9)


def resume_format_1(rank, folder):
    shutil.copy(FORMATS / f"checkpoint-1-site{rank}.safetensors", folder / f"site{rank}-step000000008.safetensors")
    optimizer, steps = optimizer_for(), []
    optimizer.register_step_pre_hook(lambda *_: steps.append(optimizer.steps))
    return td.fit(optimizer, checkpoint_dir=folder, resume=True), steps[0], optimizer.objective.models.detach().numpy()


def test_format_1_resumes_at_several_sites(tmp_path):
    for result, first_step, models in on_sites(2, resume_format_1, tmp_path):
        assert (result.status, result.mixing, first_step) == ("converged", "gossip", 8)
        assert logistic_gap(X, Y, 1, models[:, :-1], models[:, -1]) <= 1e-8


def resume_on_own_disks(rank, root):
    def fit(name, **options):
        optimizer, steps = optimizer_for(), []
        optimizer.register_step_pre_hook(lambda *_: steps.append(optimizer.steps))
        result = td.fit(optimizer, checkpoint_dir=root / f"{name}{rank}", resume=True, **options)
        return steps[0], result.model

    unbroken = fit("unbroken")[1]
    for name in ("behind", "wiped"):
        fit(name, max_rounds=20, checkpoint_seconds=0)
    fit("first", max_rounds=20)
    older, newer = sorted((root / f"behind{rank}").glob("*.safetensors"))
    if rank == 1:
        newer.unlink()
        shutil.rmtree(root / "wiped1")
        shutil.rmtree(root / "first1")
    start, model = fit("behind")
    assert (start, torch.equal(model, unbroken)) == (int(older.stem[-9:]), True)
    assert fit("first")[0] == 0
    with pytest.raises(td.InputError, match=r"no whole checkpoint in common.*site 1 has none"):
        fit("wiped")
    return len(list((root / f"wiped{rank}").glob("*.safetensors")))


def test_sites_resume_from_the_newest_step_that_all_have(tmp_path):
    assert on_sites(2, resume_on_own_disks, tmp_path) == [2, 0]
