"""FedAvg, FedProx and SCAFFOLD against their papers' listings and independent optima."""

import copy
import itertools

import numpy as np
import pytest
import scipy.sparse as sp
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.special import expit
from torch import nn

import torchdual as td
from tests import reference
from tests.curious import federated
from tests.threads import on_threads

every_method = pytest.mark.parametrize("method", [td.FedAvg, td.FedProx, td.Scaffold])
X, Y = reference.classification()
L2 = 0.05
C = 1 / (L2 * len(Y))
BY_LABEL = td.split(X, Y, 6, "label")


def uneven(sizes, rows=X):
    ends = np.cumsum([0, *sizes])
    return [(rows[start:end], Y[start:end]) for start, end in itertools.pairwise(ends)]


def gradient(model, rows, labels):
    """Of the mean logistic loss plus the penalty."""
    rows = np.c_[rows, np.ones(len(rows))]
    return rows.T @ (expit(rows @ model) - labels) / len(rows) + L2 * np.r_[model[:-1], 0]


def after(optimizer, steps):
    for _ in range(steps):
        optimizer.step()
    return optimizer.objective.models.detach().numpy().copy()


def gap(model):
    return reference.logistic_gap(X, Y, C, model[None, :-1].numpy(), model[-1:].numpy())


def network():
    torch.manual_seed(0)
    return nn.Sequential(nn.Linear(5, 8), nn.Tanh(), nn.Linear(8, 1)).double()


@settings(max_examples=10)
@given(st.lists(st.integers(0, 20), max_size=4), st.sampled_from(["star", "ring"]))
def test_one_full_batch_step_is_gradient_descent(sizes, graph):
    model, n_rows = np.zeros(6), 30 + sum(sizes)
    for _ in range(5):
        model -= 0.5 * gradient(model, X[:n_rows], Y[:n_rows])
    optimizer = td.FedAvg(td.Logistic(uneven([*sizes, 30]), l2=L2), graph, lr=0.5, local_steps=1)
    assert np.abs(after(optimizer, 5) - model).max() < 1e-13


@pytest.mark.parametrize("participation", [1, 0.5])
@pytest.mark.parametrize(("method", "options"), [(td.FedAvg, {}), (td.FedProx, {"mu": 0.7}), (td.Scaffold, {})])
def test_a_round_follows_the_listing(method, options, participation):
    shards = BY_LABEL if method is td.Scaffold else uneven([5, 40, 10, 25, 30, 10])
    optimizer = method(
        td.Logistic(shards, l2=L2), "star", lr=0.3, local_steps=4, participation=participation, **options
    )
    x, c, own, calls, draws = np.zeros(6), np.zeros(6), np.zeros((6, 6)), np.zeros(6), set()
    for _ in range(6):
        models, before, calls = after(optimizer, 1), calls, optimizer.memory.gradient_calls.numpy().copy()
        chosen, ends, changes = np.flatnonzero(calls - before), [], []
        for i in chosen:
            y = x
            for _ in range(4):
                y = y - 0.3 * (gradient(y, *shards[i]) + options.get("mu", 0) * (y - x) - own[i] + c)
            ends.append(y)
            changes.append(-c + (x - y) / (4 * 0.3))
        x = np.average(ends, 0, [len(shards[i][1]) for i in chosen])
        if method is td.Scaffold:
            own[chosen] += changes
            c = c + len(chosen) / 6 * np.mean(changes, 0)
        assert len(chosen) == 6 * participation
        assert np.abs(models - x).max() < 1e-13
        draws.add(tuple(chosen))
    assert (len(draws) > 1) == (participation < 1)


def test_scaffold_reaches_the_pooled_optimum_on_sorted_rows_and_fedavg_says_that_it_does_not():
    result = td.fit(td.Scaffold(td.Logistic(BY_LABEL, l2=L2), "star", lr=0.3))
    assert result.converged
    assert gap(result.model) <= 1e-8
    with pytest.warns(td.ConvergenceWarning, match="stalled.*lower lr"):
        result = td.fit(td.FedAvg(td.Logistic(BY_LABEL, l2=L2), "star", lr=0.3))
    assert result.gap >= gap(result.model) > 1e-3


@pytest.mark.parametrize(("method", "vectors"), [(td.FedAvg, 1), (td.FedProx, 1), (td.Scaffold, 2)])
def test_a_round_is_one_sum_and_a_short_run_pays_for_no_certificate(method, vectors):
    with pytest.warns(td.ConvergenceWarning, match="max_rounds"):
        result = td.fit(method(td.Logistic(BY_LABEL, l2=L2), "star"), max_steps=5)
    assert (result.rounds, result.floats_sent) == (5 * 2, 5 * 2 * 5 * (1 + vectors * 6))
    assert (result.total_rounds, result.gradient_calls) == ((5 + 2) * 2, 50)


OBJECTIVES = {
    "dense": lambda shards: td.Logistic(shards, l2=L2),
    "sparse": lambda shards: td.Logistic([(sp.csr_array(A * (A > 0.5)), y) for A, y in shards], l2=L2),
    "layer": lambda shards: td.ModuleObjective(network()[0], nn.CrossEntropyLoss(), shards, l2=L2),
    "network": lambda shards: td.ModuleObjective(network(), nn.BCEWithLogitsLoss(), shards, l2=L2),
}


@pytest.mark.parametrize("build", OBJECTIVES.values(), ids=OBJECTIVES)
def test_the_batches_of_a_pass_hold_each_row_once(build):
    """With steps too short to move, SCAFFOLD's controls are the mean gradients of a round's batches."""
    shards = uneven([90, 0, 2, 10, 15])

    def controls(**options):
        after(optimizer := td.Scaffold(build(shards), "path", lr=1e-30, **options), 1)
        return optimizer.memory.controls

    whole = controls(local_steps=1)
    assert torch.allclose(controls(local_steps=18, batch_size=5), whole, rtol=0, atol=1e-13)
    assert not torch.allclose(controls(local_steps=1, batch_size=5), whole, atol=1e-3)


def test_a_network_with_a_hidden_layer_learns_and_is_never_called_converged():
    labels = (X[:, 0] * X[:, 1] > 0).astype(float)  # which no linear model can tell
    objective = td.ModuleObjective(network(), nn.BCEWithLogitsLoss(), td.split(X, labels, 3))
    optimizer = td.FedAvg(objective, "star", lr=0.5, local_steps=5, batch_size=20)
    with pytest.warns(td.ConvergenceWarning, match="max_rounds"):
        result = td.fit(optimizer, tol=0.9, max_steps=60, check_every=5, validation=(X, labels))
    assert (result.steps, result.gap) == (60, np.inf)
    assert result.history[-1].scores["accuracy"] > 0.9


def test_a_function_that_is_not_convex_is_trained_until_progress_ends():
    class Wells(td.Objective):
        def value(self, x):
            return (x.square() - 1).square().sum(1) + 1

    (objective := Wells(2)).start_from(torch.tensor([0.1, -0.2], dtype=torch.float64))
    with pytest.warns(td.ConvergenceWarning, match="non_convex: progress has ended"):
        result = td.fit(td.FedAvg(objective, "path", lr=0.05, local_steps=1))
    assert result.model.tolist() == pytest.approx([1, -1])


def sampled(method, shards, seed=0):
    return method(td.Logistic(shards, l2=L2), "ring", local_steps=3, batch_size=7, participation=0.5, seed=seed)


@every_method
def test_a_run_depends_on_its_seed_and_not_on_processes_or_breaks(method):
    whole = after(sampled(method, BY_LABEL), 6)
    assert not np.allclose(after(sampled(method, BY_LABEL, seed=1), 6), whole)
    spread, _ = on_threads(3, lambda sites: after(sampled(method, BY_LABEL[2 * sites.rank :][:2]), 6))
    assert np.abs(np.concatenate(spread) - whole).max() < 1e-14
    after(first := sampled(method, BY_LABEL), 3)
    (second := sampled(method, BY_LABEL)).load_state_dict(first.state_dict())
    assert (after(second, 3) == whole).all()
    assert (after(copy.deepcopy(first), 3) == whole).all()


def test_under_masks_scaffold_converges_and_sampling_is_refused():
    def run(**options):
        shards = td.split(X, Y, 3)
        return federated(lambda k, _: td.fit(td.Scaffold(td.Logistic([shards[k]], l2=L2), "path", **options)))[0]

    assert all(result.converged and gap(result.model) <= 1e-8 for result in run(lr=0.3))
    assert all("masks hide" in str(error) for error in [*run(participation=0.5), *run(batch_size=8)])


def test_a_scheduler_sets_the_step():
    optimizer = td.FedAvg(td.Logistic(BY_LABEL, l2=L2), "star", lr=0.5, local_steps=1)
    scheduler, model = torch.optim.lr_scheduler.ExponentialLR(optimizer, 0.5), np.zeros(6)
    for lr in (0.5, 0.25, 0.125):
        model -= lr * gradient(model, X, Y)
        assert np.allclose(after(optimizer, 1), model)
        scheduler.step()


def test_too_long_a_step_is_reported():
    with pytest.warns(td.ConvergenceWarning, match="non_finite"):
        td.fit(td.FedAvg(td.LeastSquares(BY_LABEL), "star", lr=100))


@pytest.mark.parametrize(
    ("name", "value"),
    [("lr", 0), ("local_steps", 0), ("batch_size", 0.5), ("participation", 0), ("participation", 2), ("mu", -1)],
)
def test_bad_settings_are_named(name, value):
    with pytest.raises(td.InputError, match=name):
        td.FedProx(td.Logistic(BY_LABEL), "star", **{name: value})


def test_objectives_without_a_gradient_or_batches_are_refused():
    with pytest.raises(td.InputError, match="L1"):
        td.FedAvg(td.Logistic(BY_LABEL, l1=0.1), "star")
    with pytest.raises(td.InputError, match="no mini-batches"):
        td.FedAvg(td.paper.Median([[0.0], [1.0]]), "star", batch_size=2)


@pytest.mark.parametrize("kind", [td.DualLogisticRegression, td.DualLinearSVC])
@pytest.mark.parametrize("names", [["a", "b"], ["c", "a", "b"]])
def test_an_estimator_that_is_told_its_classes_refits_on_rows_that_lack_one(kind, names):
    labels = np.array(names)[(Y + (X[:, 0] > 0)) % len(names)]
    whole, model = kind().fit(X, labels), kind(classes=names, warm_start=True)
    for kept in (labels != "a", labels != "b"):
        model.fit(X[kept], labels[kept])
        assert (model.classes_.tolist(), model.coef_.shape) == (sorted(names), whole.coef_.shape)
        assert set(model.predict(X[kept])) == set(labels[kept])
    assert np.allclose(model.fit(X, labels).coef_, whole.coef_, atol=1e-4)


def test_told_classes_must_cover_the_labels_and_are_saved(tmp_path):
    for classes, message in (([1, 2], "label 0, which is not among"), ([0], "at least two"), ("01", "a list")):
        with pytest.raises(td.InputError, match=message):
            td.DualLogisticRegression(classes=classes).fit(X, Y)
    td.save(td.DualLogisticRegression(classes=[0, 1, 2]).fit(X, Y), tmp_path)
    assert td.load(tmp_path).classes == [0, 1, 2]
    assert not td.load(tmp_path).predict_proba(X)[:, 2].any()
