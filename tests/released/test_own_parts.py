"""A user's own loss, oracle, mixing and objective, written against 4593ec0."""

from dataclasses import dataclass

import numpy as np
import pytest
import torch
from scipy.special import expit
from sklearn.linear_model import PoissonRegressor

import torchdual as td
from tests.reference import pooled_logistic
from tests.released.problems import COUNTS, POOLED, RIDGE, X, Y, close, logistic, ridge
from tests.threads import on_threads
from torchdual.optim.local import LocalProblem
from torchdual.optim.state import DualState


class Poisson(td.Loss):
    def value(self, scores, targets):
        return scores.exp() - targets * scores


class QuickPoisson(Poisson):
    log_curvature_rate = 1.0
    nonnegative = never_zero = flattens = False
    known_convex = True

    def slope(self, scores, targets):
        return scores.exp() - targets

    def curvature(self, scores, targets):
        return scores.exp()


@pytest.mark.parametrize("loss", [Poisson(), QuickPoisson()])
def test_a_loss(loss):
    shards = td.split(X, COUNTS, 4)
    objective = td.LinearModel(shards=shards, loss=loss, l2=0.1, l1=0, intercept=True, dtype=torch.float64, sites=None)
    weights, intercepts = objective.unpack(td.fit(td.DualFGM(objective, "ring")).model)
    pooled = PoissonRegressor(alpha=0.1, tol=1e-10).fit(X, COUNTS)
    close(weights[0], pooled.coef_)
    close(intercepts[0], pooled.intercept_)


def test_what_a_loss_inherits():
    loss, scores, targets = Poisson(), torch.tensor([[1.0], [2.0]]).double().log(), torch.ones(2, 1).double()
    close(loss.slope(scores, targets), [[0], [1]])
    close(loss.curvature(scores, targets), [[1], [2]])
    close(loss.curvature_operator(scores, targets)(3 * targets), [[3], [6]])
    assert loss.coupling(scores) is None
    assert loss.can_vanish(targets).all()
    rates = scores.exp()
    exact = (rates + 0.1) * (1 + 0.1 / rates).log() - 0.1
    bound = loss.duality_gap(scores, targets, 0.1 * targets)
    assert ((exact <= bound) & bound.isfinite()).all()
    assert loss.log_curvature_rate == np.inf
    assert not any([loss.nonnegative, loss.never_zero, loss.flattens, loss.known_convex])


class HalfSteps(td.Oracle):
    solves = 0

    def solve(self, problem):
        assert isinstance(problem, LocalProblem)
        self.solves += 1
        best = problem.start
        assert best.x.shape == best.gradient.shape == best.loss_gradient.shape == best.weighted.shape
        close(problem.size(best.gradient), (best.gradient * problem.precondition(best.gradient)).sum(1, keepdim=True))
        for attempt in range(1, problem.most_gradients + 1):
            working = problem.unsolved(best) & (problem.size(best.gradient) > problem.rounding)
            if not working.any():
                break
            best = problem.at(best.x - problem.precondition(best.gradient) / 2, agents=working).where(working, best)
            assert problem.adapt(best, working, working, attempt).shape == working.shape
        return best


@pytest.mark.parametrize(("method", "mixing"), [(td.DualFGM, "tree"), (td.DualFGM, "gossip"), (td.ADMM, "auto")])
def test_an_oracle(method, mixing):
    oracle = HalfSteps()
    close(td.fit(method(logistic(), "ring", oracle=oracle, mixing=mixing)).model, POOLED)
    assert oracle.solves > 0


class Ascent(td.Mixing):
    """Plain ascent on the dual, with only what a mixing must define."""

    state_type = DualState

    def __init__(self, optimizer):
        self.objective, self.network = optimizer.objective, optimizer.network

    def respond(self, state, z):
        return self.objective.maximizer()(z)

    def dual_step(self, state, x, z):
        return self.network.laplacian(x) / (4 * self.network.graph.lambda_max)


@dataclass(eq=False)
class Remembering(DualState):
    last: torch.Tensor = None


class Averaging(td.Mixing[Remembering]):
    """Sums in place of exchanges, local gradient steps, a state of its own, and every hook."""

    name, sums_values, state_type = "averaging", False, Remembering

    def __init__(self, optimizer):
        self.optimizer = optimizer

    def start(self, state):
        assert not state.z.any()
        state.last = self.optimizer.objective.models.detach().clone()

    def respond(self, state, z):
        x = state.last
        for _ in range(4):
            x = x - (self.optimizer.local_gradient(x) - z)
        return x

    def dual_step(self, state, x, z):
        assert z is state.z_ahead
        return (x - self.optimizer.network.mean(x)) / 4

    def momentum(self, state):
        return (0.1 if state.step else 0.0), 0.0

    def conclude(self, state, x):
        state.last = x
        return x

    def upcoming_rounds(self, state):
        return self.optimizer.network.sum_rounds

    def findings(self, state):
        return super().findings(state)

    def rough_solver(self, state):
        return super().rough_solver(state)

    def settings(self):
        return {"local steps": 4}


@pytest.mark.parametrize(("mixing", "name"), [(Ascent, "gossip"), (lambda given: Averaging(given), "averaging")])
@pytest.mark.sends("unnamed")
def test_a_mixing(mixing, name):
    result = td.fit(td.DualFGM(ridge(), "ring", mixing=mixing), max_steps=1000)
    close(result.model, RIDGE)
    assert result.mixing == name


@pytest.mark.sends("unnamed")
def test_a_mixings_state_is_saved_and_its_gradients_are_counted(tmp_path):
    optimizer, loaded, resumed = (td.DualFGM(ridge(), "ring", mixing=Averaging) for _ in range(3))
    with pytest.warns(td.ConvergenceWarning):
        assert td.fit(optimizer, max_steps=3, checkpoint_dir=tmp_path).gradient_calls == 12
    loaded.load_state_dict(optimizer.state_dict())
    optimizer.step()
    loaded.step()
    close(loaded.objective.models, optimizer.objective.models.detach(), 1e-12)
    close(td.fit(resumed, max_steps=1000, checkpoint_dir=tmp_path, resume=True).model, RIDGE)


@pytest.mark.sends("unnamed")
def test_a_mixing_at_two_sites():
    def work(sites):
        shards = td.split(X, X @ [1, 2, 3], 4)[2 * sites.rank :][:2]
        return td.fit(td.DualFGM(td.LeastSquares(shards, l2=1.0, intercept=False), "ring", mixing=Ascent)).model

    for model in on_threads(2, work)[0]:
        close(model, np.linalg.solve(X.T @ X + 48 * np.eye(3), X.T @ X @ [1, 2, 3]))


class Distances(td.Objective):
    """The squared distances to 0, 1, 4, 9 and so on, one for each agent. It reads who is where as it is built."""

    def __init__(self, n_agents):
        super().__init__(n_agents)
        self.centres = torch.arange(self.total_agents).double().square()[self.first_agent :][: self.n_agents, None]
        self.start_from(torch.zeros(2, dtype=torch.float64))

    def value(self, x):
        return (x - self.centres).square().sum(1)


@pytest.mark.parametrize("method", [td.DualFGM, td.ADMM, td.NIDS])
@pytest.mark.sends("unnamed")
def test_an_objective_at_three_sites(method):
    def work(sites):
        objective = Distances(2 if sites.rank == 1 else 1)
        assert (objective.agents_per_site, objective.sites.rank) == ([1, 2, 1], sites.rank)
        close(objective.sites.sum(objective.centres.sum(0)), [14])
        return td.fit(method(objective, "path")).model

    for model in on_threads(3, work)[0]:
        close(model, [3.5, 3.5])


def test_what_an_objective_inherits():
    objective, x, twice = Distances(3), torch.ones(3, 2).double(), 2 * np.eye(2)
    close(objective.forward(x[0]), [2, 0, 18])
    close(objective.total(x), 20)
    close(objective.totals_at(torch.tensor([[0.0, 0.0], [1.0, 1.0]]).double()), [34, 20])
    close(objective.value_and_gradient(x)[1][:, 0], [2, 0, -6])
    close(objective.hessian_operator(x)(x), 2 * x)
    close(torch.cat(list(objective.hessian_products(x, torch.eye(2).double())), 1), [twice] * 3)
    close(objective.hessian_diagonal(x), 2 * x)
    close(objective.total_hessian(x), 3 * twice)
    close(objective.largest_curvature(x), objective.per_agent(2))
    close(torch.cat([objective.sizes(), objective.scales()]), [1] * 5)
    assert not objective.curves_down(x).any()
    assert (objective.most_rank(), objective.settings()["dim"], objective.identity()) == (2, 2, {})
    assert (objective.l1_weights, objective.l2_weights.tolist(), objective.own_moments) == (None, [0, 0], None)
    assert (objective.empty_agents, objective.pooled_floats, objective.revision) == (0, 0, 0)
    assert all([objective.smooth, objective.by_autograd, objective.gap_bound()])
    assert not any([objective.known_convex, objective.quadratic, objective.has_conjugate])
    assert not any([objective.flattens, objective.couples_scores])


def test_a_built_in_objective_scores_rows_and_takes_a_new_penalty():
    optimizer = td.DualFGM(objective := logistic(), "ring")
    model = td.fit(optimizer).model
    close(objective.validate(model, X, Y)["accuracy"], np.mean((expit(X @ POOLED) > 0.5) == Y))
    objective.l2 = 1 / 48
    close(td.fit(optimizer).model, pooled_logistic(X, Y, fit_intercept=False).coef_[0])
