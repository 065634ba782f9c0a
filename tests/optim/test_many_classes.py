"""Curvature by class reaches the pooled softmax, its certificate is a proof, and the default chooses it by time."""

import networkx as nx
import numpy as np
import pytest
import scipy.sparse as sp
import torch
from scipy.optimize import minimize
from scipy.special import log_softmax, softmax

import torchdual as td
from recipes.federation.setup import write_federation
from recipes.sweep.__main__ import FALSE, SHORT, try_one
from recipes.sweep.problems import draw
from tests.federations import at_sites, succeeded
from torchdual.optim import default
from torchdual.optim.curvature.by_class import ByClass

pytestmark = pytest.mark.slow

L2 = 1e-3


def clusters(rows=240, features=60, classes=6, seed=0):
    """Correlated rows around one centre for each class, with more features than the form has directions."""
    rng = np.random.default_rng(seed)
    y, spread = np.arange(rows) % classes, rng.normal(size=(features, features)) / (1 + np.arange(features))[:, None]
    return (rng.normal(size=(classes, features))[y] + rng.normal(size=(rows, features))) @ spread / 3 + 0.3, y


def true_gap(model, X, y, weights=None, offsets=0, intercept=True, l1=0.0):
    """Against SciPy's optimum, with the model split into its positive and negative parts."""
    rows, classes = np.c_[X, np.ones((len(y), int(intercept)))], y.max() + 1
    shares, penalized = np.ones(len(y)) if weights is None else weights, np.arange(rows.shape[1]) < X.shape[1]
    shares = shares / shares.sum()

    def objective(parts):
        plus, minus = parts.reshape(2, classes, -1)
        scores, w = rows @ (plus - minus).T + offsets, (plus - minus) * penalized
        value = L2 / 2 * np.square(w).sum() - shares @ log_softmax(scores, 1)[np.arange(len(y)), y]
        slopes = (softmax(scores, 1) - np.eye(classes)[y]).T * shares @ rows + L2 * w
        return value + l1 * ((plus + minus) * penalized).sum(), (l1 * penalized + [slopes, -slopes]).ravel()

    start = np.ravel([model.numpy(), -model.numpy()]).clip(0)
    options = {"ftol": 1e-16, "gtol": 1e-12, "maxcor": 30}
    best = minimize(objective, start, jac=True, bounds=[(0, None)] * len(start), options=options).fun
    return objective(start)[0] / best - 1


def by_class(X, y, *more, **options):
    shards = [tuple(part if part is None else part[k::4] for part in (X, y, *more)) for k in range(4)]
    return td.DualFGM(td.Logistic(shards, **{"l2": L2, **options}), "ring", curvature="by_class")


def form_of(optimizer):
    return optimizer.mixing, optimizer.method.curvature.kind.name


X, Y = clusters()
WEIGHTS = np.random.default_rng(1).exponential(size=len(Y)) * (np.arange(len(Y)) % 7 > 0)
OFFSETS = np.random.default_rng(2).normal(size=(len(Y), 6))


@pytest.mark.parametrize("tol", [1e-3, 1e-8])
@pytest.mark.parametrize(
    ("more", "options"),
    [((), {}), ((WEIGHTS, OFFSETS), {}), ((), {"intercept": False}), ((), {"l1": 1e-3})],
    ids=["plain", "weights and offsets", "no intercept", "l1"],
)
def test_the_certified_gap_is_above_the_true_one(more, options, tol):
    result = td.fit(by_class(X, Y, *more, **options), tol=tol)
    assert result.converged
    assert true_gap(result.model, X, Y, *more, **options) <= result.gap + 1e-14 <= tol + 1e-14


def test_it_sends_far_less_than_a_low_rank_that_knows_no_classes():
    shards = td.split(*clusters(300, 30, 20), 4, by="label")
    ours, other = (
        td.fit(td.DualFGM(td.Logistic(shards, l2=L2), "ring", curvature=c)) for c in ("by_class", "low_rank")
    )
    assert ours.converged
    assert ours.total_floats < other.total_floats / 5


def test_sparse_rows_with_unused_words_need_no_basis_and_a_certificate_of_two_sums():
    words = sp.random_array((300, 3000), density=0.004, rng=0, format="csr")
    optimizer = by_class(words, np.arange(300) % 5, l2=0.05)
    result = td.fit(optimizer)
    assert result.converged
    assert not len(optimizer.memory.basis)
    assert result.reductions <= result.steps + 6  # one for the columns, three to set up, and two for the certificate


def test_a_start_that_all_classes_share_and_a_class_without_weight():
    optimizer = by_class(X, Y, weights := 1.0 * (Y != 2))
    with torch.no_grad():
        optimizer.objective.models.add_(0.05)
    result, kept = td.fit(optimizer), Y != 2
    assert result.converged
    model = result.model.view(6, -1)[[0, 1, 3, 4, 5]].flatten()
    assert true_gap(model, X[kept], Y[kept] - (Y[kept] > 2), weights[kept]) <= 1e-8


def test_multipliers_are_found_when_they_are_asked_for():
    td.fit(optimizer := by_class(X, Y), tol=1e-12)
    gradients = optimizer.objective.gradient(optimizer.objective.models.detach())
    assert optimizer.duals.sum(0).abs().max() < 1e-14
    assert torch.allclose(optimizer.duals, gradients, atol=1e-6)


def test_masked_sites_reach_the_pooled_model(tmp_path):
    def work(k, sites):
        objective = td.Logistic([(X[k * 80 : k * 80 + 80, :20], Y[k * 80 : k * 80 + 80])], l2=L2)
        assert sites.masked
        return td.fit(td.DualFGM(objective, "path", curvature="by_class"))

    first, *others = succeeded(at_sites(write_federation(tmp_path, "abc"), "abc", work))
    assert first.converged
    assert all(torch.equal(first.model, other.model) for other in others)
    assert true_gap(first.model, X[:, :20], Y) <= 1e-8


@pytest.mark.filterwarnings("ignore::torchdual.errors.ConvergenceWarning")
def test_a_checkpoint_resumes_to_the_same_model(tmp_path):
    td.fit(by_class(X, Y), checkpoint_dir=tmp_path, callbacks=[lambda optimizer, _: optimizer.steps == 7])
    resumed, unbroken = td.fit(by_class(X, Y), checkpoint_dir=tmp_path, resume=True), td.fit(by_class(X, Y))
    assert resumed.steps == unbroken.steps
    assert torch.equal(resumed.model, unbroken.model)


def test_a_state_that_names_no_form_goes_on_in_low_rank():
    def build(**options):
        return td.DualFGM(td.Logistic(td.split(X, Y, 4), l2=L2), "ring", mixing="tree", memory_budget=1e6, **options)

    earlier, later = build(curvature="low_rank"), build()
    for _ in range(5):
        earlier.step()
    saved = earlier.state_dict()
    del saved["state"][0]["form"]
    saved["settings"]["curvature"] = "auto"
    assert form_of(later) == ("tree", "by_class")
    later.load_state_dict(saved)
    assert form_of(later) == ("tree", "low_rank")
    assert true_gap(td.fit(later).model, X, Y) <= 1e-8


@pytest.mark.parametrize(
    ("rows", "features", "classes", "n_agents", "form"),
    [
        (200, 20, 5, 8, "full"),
        (200, 100, 50, 8, "by_class"),
        (1000, 100, 7, 1000, "by_class"),
        (1000, 200, 2, 1000, "full"),
    ],
)
def test_the_default_chooses_by_time_and_charges_a_tree_for_one_matrix(rows, features, classes, n_agents, form):
    objective = td.Logistic(td.split(*clusters(rows, features, classes), n_agents), l2=L2)
    optimizer = td.DualFGM(objective, nx.barabasi_albert_graph(n_agents, 2, seed=0))
    assert form_of(optimizer) == ("tree", form)
    assert td.fit(optimizer, tol=1e-4).converged


@pytest.mark.parametrize(("classes", "mixing"), [(2, "tree"), (3, "gossip")])
def test_it_is_refused_where_it_has_no_meaning(classes, mixing):
    with pytest.raises(td.InputError, match="by_class"):
        td.DualFGM(td.Logistic(td.split(X, Y % classes, 4)), "ring", curvature="by_class", mixing=mixing)


def test_awkward_problems_are_never_falsely_converged(monkeypatch):
    monkeypatch.setattr(default, "fastest_form", lambda *_: ByClass)
    seeds = [seed for seed in range(80) if (problem := draw(seed)).kind == "softmax" and not problem.l1]
    assert len(seeds) > 4
    assert not {try_one(seed, mixing="tree").finding for seed in seeds} & {FALSE, SHORT}


def test_banking77_takes_at_most_80_sums(data_dir):
    file = np.load(data_dir / "banking77-minilm.npz")
    X, y = file["X"].astype(float), np.unique(file["y"], return_inverse=True)[1]
    model = td.DualLogisticRegression(C=10, n_agents=8).fit(X, y, agents=y * 8 // 77)
    slopes = (model.predict_proba(X) - np.eye(77)[y]).T @ np.c_[X, np.ones(len(y))]
    assert model.result_.converged
    assert model.result_.reductions <= 80
    assert np.abs(slopes + np.c_[model.coef_, np.zeros(77)] / 10).max() < 1e-6 * len(y)
