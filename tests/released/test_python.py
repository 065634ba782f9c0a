"""Every public name of a54786d, with its arguments and the attributes that its manual showed."""

import copy
import pickle
from itertools import islice

import networkx as nx
import numpy as np
import pytest
import torch
from sklearn.linear_model import ElasticNet, Lasso, Ridge
from sklearn.svm import LinearSVC
from torch import nn

import torchdual as td
from tests.reference import classification, pooled_logistic, regression
from torchdual import network

X, Y = classification(48, 3)
TARGETS = regression(48, 3)[1]
SHARDS = td.split(X=X, y=Y, n_agents=4, by="label")
POOLED = pooled_logistic(X, Y, 0.25, fit_intercept=False).coef_[0]
RIDGE = Ridge(alpha=48, fit_intercept=False).fit(X, TARGETS).coef_
may_stop_short = pytest.mark.filterwarnings("ignore::torchdual.errors.ConvergenceWarning")


def close(ours, theirs, tolerance=1e-3):
    np.testing.assert_allclose(ours.detach() if isinstance(ours, torch.Tensor) else ours, theirs, atol=tolerance)


def logistic():
    return td.Logistic(shards=SHARDS, l2=1 / 12, l1=0, intercept=False, dtype=torch.float64, sites=None)


def ridge():
    return td.LeastSquares(td.split(X, TARGETS, 4), l2=1.0, intercept=False)


def test_errors():
    with pytest.raises(td.InputError, match="l2"):
        td.Logistic(SHARDS, l2=-1)
    with pytest.warns(td.ConvergenceWarning):
        result = td.fit(td.NIDS(logistic(), "ring"), max_rounds=2)
    assert (result.status, result.converged, bool(result.advice)) == (td.Status.MAX_ROUNDS, False, True)
    assert issubclass(td.InputError, ValueError)
    assert issubclass(td.PeerError, ConnectionError)
    assert issubclass(td.ConvergenceWarning, UserWarning)
    statuses = "converged completed max_rounds stalled non_finite non_convex no_optimum stopped interrupted"
    assert all(td.Status[name.upper()] == name for name in statuses.split())


def test_graphs():
    graph = td.Graph(edge_index=[[0, 1, 2, 3], [1, 2, 3, 0]], n_agents=4, name="square")
    assert (graph.name, graph.n_agents, graph.n_edges, graph.degrees.tolist()) == ("square", 4, 4, [2] * 4)
    assert (graph.fingerprint, graph.edge_index.shape) == (td.Graph.ring(4).fingerprint, (2, 8))
    close([graph.lambda_max, graph.lambda_min, graph.chi, graph.normalized_gap], [4, 2, 2, 1])
    close(graph.laplacian.to_dense(), nx.laplacian_matrix(nx.cycle_graph(4)).toarray())
    assert graph.to_scipy().shape == (4, 4)
    built = [td.Graph.path(6), td.Graph.star(6), td.Graph.complete(6), td.Graph.grid(rows=2, columns=3)]
    built += [td.Graph.erdos_renyi(6, p=1.0, seed=1), td.Graph.random_regular(6, degree=3, seed=1)]
    assert [graph.n_edges for graph in built] == [5, 5, 15, 7, 15, 9]
    for given in (nx.cycle_graph(4), nx.adjacency_matrix(nx.cycle_graph(4)), graph.edge_index, "ring"):
        assert td.DualFGM(logistic(), given).graph.fingerprint == graph.fingerprint


def test_fit(tmp_path):
    objective, seen = td.Logistic(td.split(X, Y, 4, "dirichlet", seed=1, concentration=2.0), l2=1 / 48), []
    optimizer = td.DualFGM(objective=objective, graph="ring", share_hessians=True, curvature="auto", memory_budget=1e9)
    result = td.fit(
        optimizer=optimizer,
        tol=1e-10,
        max_rounds=5000,
        validation=(X, Y),
        callbacks=[lambda optimizer, record: seen.append(record)],
        log_dir=tmp_path / "logs",
        progress=False,
        check_every=1,
        checkpoint_dir=tmp_path / "saved",
        checkpoint_seconds=30,
        resume=True,
    )
    pooled, (weights, intercepts), last = pooled_logistic(X, Y), objective.unpack(result.model), result.history[-1]
    close(weights, pooled.coef_)
    close(intercepts, pooled.intercept_)
    assert isinstance(result, td.Result)
    assert isinstance(seen[0], td.Record)
    assert (result.status, last.certified, last.scores["accuracy"]) == ("converged", True, pooled.score(X, Y))
    assert max(result.gap, last.gap) <= 1e-10
    close([result.objective, last.objective, last.disagreement], [objective(result.model).sum().item()] * 2 + [0])
    assert (last.step, last.rounds, last.floats_sent) == (result.steps, result.rounds, result.floats_sent)
    assert min(result.rounds, result.floats_sent, result.reductions, result.floats_reduced, result.seconds) > 0
    assert min(result.gradient_calls, last.gradient_calls, last.seconds) > 0
    assert list((tmp_path / "logs").glob("events.*"))
    assert list((tmp_path / "saved").glob("*.safetensors"))


@may_stop_short
def test_a_callback_stops_the_run():
    assert td.fit(td.NIDS(logistic(), "ring"), callbacks=[lambda optimizer, record: True]).status == "stopped"


@pytest.mark.parametrize(
    "build",
    [
        lambda *given: td.DualFGM(*given, curvature="diagonal"),
        lambda *given: td.DualFGM(*given, share_hessians=False),
        lambda *given: td.ADMM(*given, share_hessians=True, curvature="low_rank", memory_budget=1e9),
        lambda *given: td.NIDS(*given, step=2.0),
        lambda *given: td.EXTRA(*given, step=None),
        lambda *given: td.DIGing(*given, step=None),
        lambda *given: td.AccDNGD(*given, step=None, strongly_convex=True, decay=None),
        lambda *given: td.DualAscent(*given, step=None),
    ],
)
def test_optimizers(build):
    optimizer, calls = build(logistic(), td.Graph.ring(4)), []
    assert isinstance(optimizer, torch.optim.Optimizer)
    with optimizer.register_step_post_hook(lambda *_: calls.append(1)):
        assert optimizer.step(closure=lambda: 7) == 7
    assert (optimizer.steps, calls) == (1, [1])
    assert optimizer.duals is None or optimizer.duals.sum(0).abs().max() < 1e-10
    loaded = build(logistic(), "ring")
    loaded.load_state_dict(optimizer.state_dict())
    twins = [loaded, copy.deepcopy(optimizer), pickle.loads(pickle.dumps(optimizer))]
    optimizer.step()
    for twin in twins:
        twin.step()
        close(twin.objective.models, optimizer.objective.models.detach(), 1e-12)
    close(td.fit(optimizer).model, POOLED)
    assert optimizer.traffic.rounds > 0


class Distance(nn.Module):
    def __init__(self, centre):
        super().__init__()
        self.centre, self.x = centre, nn.Parameter(torch.zeros(2))

    def forward(self):
        return (self.x - self.centre).square().sum()


class Distances(td.Objective):
    def __init__(self):
        super().__init__(n_agents=3, sites=None)
        self.start_from(torch.zeros(2, dtype=torch.float64))

    def value(self, x):
        return (x - torch.tensor([[0.0], [1.0], [5.0]])).square().sum(1)


def test_own_functions():
    modules = [Distance(centre) for centre in (0, 1, 5)]
    for objective in (modules, td.LocalModules(modules=copy.deepcopy(modules), dtype=torch.float64), Distances()):
        close(td.fit(td.DualFGM(objective, "path")).model, [2, 2])
    close(modules[0].x, [2, 2])
    layer = nn.Linear(3, 1, bias=False)
    objective = td.ModuleObjective(
        module=layer, loss_fn=nn.BCEWithLogitsLoss(), shards=SHARDS, l2=1 / 12, penalize=["weight"]
    )
    close(objective.to_module(td.fit(td.DualFGM(objective, "ring")).model).weight[0], POOLED)


def test_objectives():
    objective = ridge()
    x = torch.zeros_like(objective.models)
    assert (objective.n_agents, objective.dim, isinstance(objective, nn.Module)) == (4, 3, True)
    close(objective.value(x).sum(), TARGETS @ TARGETS / 96)
    close(objective.gradient(x).sum(0), -X.T @ TARGETS / 48)
    close(objective.hessian(x).sum(0), X.T @ X / 48 + np.eye(3))
    close(objective.gradient(objective.maximizer()(x)), x)
    close(objective.conjugate(x), -objective(objective.maximizer()(x)).detach())
    assert (objective.strong_convexity() <= objective.smoothness()).all()
    hinge = td.SquaredHinge(SHARDS, class_weight={0: 1, 1: 2}, l2=1 / 48, intercept=False)
    pooled = LinearSVC(class_weight={1: 2}, fit_intercept=False, tol=1e-10).fit(X, Y)
    close(td.fit(td.DualFGM(hinge, "ring")).model, pooled.coef_[0])


@pytest.mark.parametrize(
    ("model", "pooled"),
    [
        (td.DualRidge(2.0), Ridge(2.0)),
        (td.DualLasso(alpha=0.1, solver="admm"), Lasso(0.1, tol=1e-10)),
        (td.DualElasticNet(0.1, l1_ratio=0.3, share_hessians=False), ElasticNet(0.1, l1_ratio=0.3, tol=1e-10)),
    ],
)
def test_regressors(model, pooled):
    close(model.fit(X, TARGETS).predict(X), pooled.fit(X, TARGETS).predict(X))
    close([*model.coef_, model.intercept_], [*pooled.coef_, pooled.intercept_])
    assert (model.agent_coef_.shape, model.agent_intercept_.shape) == ((4, 3), (4,))


def test_classifiers(tmp_path):
    model = td.DualLogisticRegression(
        C=0.5,
        l1_ratio=0,
        class_weight="balanced",
        fit_intercept=True,
        n_agents=2,
        graph="path",
        tol=1e-10,
        max_rounds=5000,
        solver="fgm",
        warm_start=True,
        log_dir=None,
        verbose=False,
        random_state=1,
    )
    model.fit(X, Y).fit(X, Y, sample_weight=np.full(48, 2), agents=np.where(Y, "b", "a"), validation=(X, Y))
    pooled = pooled_logistic(X, Y, 1.0, class_weight="balanced")
    td.save(model=model, path=tmp_path / "model", metadata={"note": 1})
    loaded = td.load(path=tmp_path / "model")
    for method in ("predict", "predict_proba", "predict_log_proba", "decision_function"):
        close(getattr(loaded, method)(X), getattr(pooled, method)(X))
    close(loaded.agent_coef_, [pooled.coef_] * 2)
    close(loaded.to_linear(dtype=torch.float32).weight, pooled.coef_)
    assert (loaded.agents_.tolist(), loaded.classes_.tolist(), loaded.graph_.n_edges) == (["a", "b"], [0, 1], 1)
    assert (loaded.metadata_, loaded.result_.converged, loaded.n_features_in_) == ({"note": 1}, True, 3)
    assert loaded.n_iter_ >= 1
    svm = td.DualLinearSVC(fit_intercept=False).fit(X, Y)
    close(svm.coef_, LinearSVC(fit_intercept=False, tol=1e-10).fit(X, Y).coef_)


@may_stop_short
def test_printed_algorithms():
    options = dict(R=None, R_x=None, inner_steps=None, chebyshev=False, even_out=False)  # noqa: C408
    optimizer = td.paper.algorithm(number=3, objective=ridge(), graph="ring", eps=1e-9, neighbours_only=True, **options)
    plan = optimizer.plan
    assert isinstance(plan, td.paper.Plan)
    fields = {"eps": plan.eps, "R": plan.R, "R_x": plan.R_x, "inner_steps": plan.inner_steps}
    assert plan == td.paper.Plan(
        **fields, steps=plan.steps, rounds=plan.rounds, gradient_calls=plan.gradient_calls, sources=plan.sources
    )
    optimizer.step()
    optimizer = td.paper.restart(optimizer=optimizer, graph="star")
    close(td.fit(optimizer).model, RIDGE)
    accuracy = td.paper.certificate(optimizer)
    assert max(accuracy.eps, accuracy.infeasibility) < 1e-2
    known = td.paper.Constants(eps=1e-3, lambda_min=2, lambda_max=4, R=1, strong_convexity=1, smoothness=4, n_agents=4)
    assert td.paper.iterations(3, constants=known) == (53, 0)
    close(next(islice(td.paper.fgm(ridge()), 50, None)), RIDGE)
    die = td.paper.EntropyLinearProgram(prior=[1] * 6)
    x, _ = next(islice(td.paper.constrained_fgm(die, A=[[face - 4.5 for face in range(1, 7)]]), 300, None))
    close(x.flatten() @ torch.arange(1.0, 7).double(), 4.5)


@may_stop_short
def test_the_papers_objectives():
    def solved(number, objective, eps):
        return td.fit(td.paper.algorithm(number, objective, "complete", eps=eps), tol=1e-3, max_rounds=400).model

    close(solved(4, td.paper.KLBarycenter(distributions=[[1, 1], [1, 9]]), 1e-3), [0.25, 0.75], 0.03)
    close(solved(6, td.paper.Median(points=[[0.0], [1.0], [3.0]]), 0.3), [1], 0.3)
    mirrored = td.paper.WassersteinBarycenter([[1, 3], [3, 1]], cost=[[0, 1], [1, 0]], entropy=0.5)
    close(solved(4, mirrored, 1e-2), [0.5, 0.5], 0.03)
    close(solved(3, td.paper.WideLeastSquares(td.split(X, TARGETS, 4), l2=1.0), 1e-9), RIDGE, 1e-2)
    origin = torch.zeros(4, dtype=torch.float64)
    close(td.paper.Hinge(SHARDS)(origin).sum(), 1)
    close(td.paper.AbsoluteError(td.split(X, TARGETS, 4))(origin).sum(), np.abs(TARGETS).mean())
    errors = td.paper.AbsoluteError([([[1.0]], [2.0])] * 2, l2=1.0, intercept=False)
    close(td.fit(td.paper.sliding(errors, "path", eps=0.02, M=None, multi_phase=None)).model, [1], 0.2)


@pytest.mark.sends("unnamed")
def test_network():
    with network.alone():
        sites = network.current_sites()
    assert isinstance(sites, network.Sites)
    assert (sites.rank, sites.size, sites.block(3), sites.timeout) == (0, 1, range(3), 120)
    sites.timeout = 30
    ring = network.Network(graph=td.Graph.ring(4), sites=sites, agents_per_site=[4])
    values = torch.arange(4.0, dtype=torch.float64)[:, None]
    close(ring.laplacian(values)[:, 0], [-4, 0, 0, 4])
    assert (ring.traffic.rounds, ring.traffic.floats_sent) == (1, 8)
    close(torch.cat([ring.sum(values), ring.max(values), ring.mean(values)]), [6, 3, 1.5])
    close(ring.gather(values), values)
    assert network.Traffic(rounds=1, floats_sent=2, reductions=3, floats_reduced=4).floats_reduced == 4
