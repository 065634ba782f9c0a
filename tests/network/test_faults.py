"""Lost messages, sleeping agents, failed links, and members that come and go."""

import numpy as np
import pytest
from sklearn.datasets import load_breast_cancer, load_svmlight_file

import torchdual as td
from tests.reference import classification, logistic_gap, models_of, pooled_logistic
from tests.threads import on_threads
from torchdual.data.splits import deal

pytestmark = pytest.mark.slow

X, Y = classification()
SHARDS = td.split(X, Y, 6, by="label")
METHODS = {
    "tree": lambda *parts, **options: td.DualFGM(*parts, mixing="tree", **options),
    "gossip": lambda *parts, **options: td.DualFGM(*parts, mixing="gossip", **options),
    "admm": td.ADMM,
    "newton": td.Newton,
    "nids": td.NIDS,
}


def train(method, faults, shards=SHARDS):
    objective = td.Logistic(shards, l2=1 / len(Y))
    result = td.fit(METHODS[method](objective, td.Graph.ring(6), faults=faults))
    assert logistic_gap(X, Y, 1, *models_of(objective)) <= 1e-8
    return result


@pytest.mark.parametrize("faults", [td.Faults(0.3), td.Faults(asleep=0.3), td.Faults(cut={(0, 1): 3, (1, 0): 3})])
@pytest.mark.parametrize("method", METHODS)
def test_faults_cost_rounds_and_not_accuracy(method, faults):
    calm, rough = train(method, None), train(method, faults)
    assert rough.total_rounds > calm.total_rounds
    assert rough.total_floats > calm.total_floats


@pytest.mark.sends("unnamed")
def test_a_message_takes_as_many_tries_as_chance_says():
    network = td.NIDS(td.Logistic(td.split(X, Y, 50)), "ring", faults=td.Faults(loss=0.5)).network
    before = network.traffic.total_floats
    for _ in range(200):
        network.exchange(network.degrees.expand(50, 100))
    # A try ends the sending if it and its receipt both pass: one in four. Half of the tries are answered.
    assert network.traffic.total_floats - before == pytest.approx(20_000 * (4 * 100 + 2), rel=0.04)


def test_a_model_that_is_late_has_no_effect_until_it_has_come(monkeypatch):
    exchange = td.network.Network.exchange

    def models(garbled):
        """After each step, and the steps with a late model. In the ``garbled`` one that model is far off."""
        optimizer = td.DualFGM(
            td.LeastSquares(SHARDS[2:4], l2=0.1), "path", mixing="gossip", faults=td.Faults(0.5, 0.2)
        )
        seen, late = [], []

        def listen(network, *arguments, **options):
            halo = exchange(network, *arguments, **options).clone()
            if network.some_are_late:
                late.append(optimizer.steps)
                halo[network._late[0]] += optimizer.steps == garbled
            return halo

        monkeypatch.setattr(td.network.Network, "exchange", listen)
        for _ in range(150):
            optimizer.step()
            seen.append(optimizer.objective.models.detach().clone())
        return seen, late

    true, late = models(None)
    assert {step % 2 for step in late[:6]} == {0, 1}  # within a stage, and at its end
    for step in late[:6]:
        seen, _ = models(step)
        np.testing.assert_allclose(seen[step + 1], true[step + 1], atol=1e-12)
        assert abs(seen[step + 2] - true[step + 2]).max() > 1e-3


def test_guesses_leave_the_sum_of_the_multipliers_at_zero():
    optimizer = METHODS["gossip"](td.Logistic(SHARDS, l2=0.01), "ring", faults=td.Faults(0.3, 0.3))
    guesses = 0
    for _ in range(30):
        optimizer.step()
        guesses += optimizer.network.some_are_late
        assert abs(optimizer.duals.sum(0)).max() < 1e-13
    assert guesses > 5


@pytest.mark.parametrize("method", ["tree", "gossip"])
def test_the_seed_decides_in_one_process_and_in_three(method):
    def counts(seed, shards=SHARDS):
        result = train(method, td.Faults(0.2, 0.2, seed), shards)
        return result.total_rounds, result.total_floats

    spread, _ = on_threads(3, lambda sites: counts(1, SHARDS[2 * sites.rank : 2 * sites.rank + 2]))
    assert set(spread) == {counts(1)} != {counts(2)}


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: td.Faults(loss=1), "next to no message would arrive"),
        (lambda: td.Faults(asleep=-0.1), "asleep must be a number from 0 to 1"),
        (lambda: train("tree", td.Faults(cut={(0, 2): 1})), "no neighbours"),
        (lambda: train("tree", td.Faults(cut={(0, 1): 1, (2, 3): 9})), "no method can bear these faults"),
        (lambda: train("tree", 0.3), "must be a td.Faults"),
        (lambda: td.paper.algorithm(8, td.Logistic(SHARDS), "ring", faults=td.Faults(0.1)), "take no faults"),
        (lambda: td.paper.sliding(td.paper.Hinge(SHARDS), "ring", faults=td.Faults(0.1)), "take no faults"),
    ],
)
def test_what_cannot_be_borne_is_refused_at_the_start(build, message):
    with pytest.raises(td.InputError, match=message):
        build()


@pytest.fixture(params=["a9a", "breast cancer", "ijcnn1"])
def public(request):
    if request.param == "breast cancer":
        return load_breast_cancer(return_X_y=True)
    return load_svmlight_file(request.getfixturevalue("data_dir") / request.param)


@pytest.mark.parametrize(("mixing", "lost", "asleep", "seeds"), [("auto", 1.7, 2.5, 3), ("gossip", 2, 3, 1)])
def test_the_price_of_faults_on_public_data(public, mixing, lost, asleep, seeds):
    def rounds(**options):
        model = td.DualLogisticRegression(mixing=mixing, **options).fit(*public, agents=deal(public[1], 16, "label"))
        return model.result_.total_rounds

    calm = rounds()
    assert max(rounds(faults=td.Faults(loss=0.3, seed=seed)) for seed in range(seeds)) <= lost * calm
    assert max(rounds(faults=td.Faults(asleep=0.3, seed=seed)) for seed in range(seeds)) <= asleep * calm


@pytest.mark.parametrize("joins", [False, True])
def test_a_warm_fit_follows_the_members(public, joins):
    (rows, y), owners = public, deal(public[1], 16, "label")
    before, after = (owners != 5, owners >= 0) if joins else (owners >= 0, owners != 5)
    warm = td.DualLogisticRegression(warm_start=True).fit(rows[before], y[before], agents=owners[before])
    cold = td.DualLogisticRegression()
    for model in (warm, cold):
        model.fit(rows[after], y[after], agents=owners[after])
    assert warm.agents_.tolist() == np.unique(owners[after]).tolist()
    np.testing.assert_allclose(warm.coef_, pooled_logistic(rows[after], y[after]).coef_, atol=1e-5)
    assert warm.result_.total_rounds <= 0.7 * cold.result_.total_rounds
