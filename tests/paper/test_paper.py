"""The printed algorithms against their listings, their theorems and the paper's ridge experiment."""

import math
from functools import partial
from itertools import islice

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.linalg import sqrtm
from scipy.optimize import minimize
from scipy.special import expit, rel_entr

import torchdual as td
from recipes.paper import ridge as ridge_recipe
from tests import paper_problems as problems
from tests.paper_problems import check_guarantee, laplacian, run
from tests.reference import classification, pooled_logistic
from torchdual.paper.theorems import listing

THEOREMS = {
    3: (problems.ridge, 1e-8),
    4: (problems.kl, 1e-3),
    5: (problems.wide, 3e-3),
    6: (problems.median, 5e-2),
    7: (partial(problems.logistic, 0.3), 1e-6),
    8: (partial(problems.logistic, 0.0), 4e-2),
    9: (problems.one_flat_agent, 1e-3),
    10: (partial(problems.logistic, 0.0), 4e-2),
}


@pytest.mark.parametrize("number", THEOREMS)
def test_the_theorem_holds_with_the_true_radii(number):
    make, eps = THEOREMS[number]
    problem = make()
    graph = td.Graph.path(problem.objective.n_agents)
    radii = problem.radii(graph)
    optimizer = td.paper.algorithm(number, problem.objective, graph, eps=eps, **radii)
    assert optimizer.plan.sources["R"] == "given"
    check_guarantee(problem, optimizer)
    assert optimizer.run_state["gradient_calls"].max() == optimizer.plan.gradient_calls

    # The guarantee is not one that any run meets: the first iterate does not.
    early = td.paper.algorithm(number, make().objective, graph, eps=eps, **radii)
    gap, infeasibility = problem.accuracy(graph, run(early, 1))
    assert gap > eps or infeasibility > eps / radii["R"]


@pytest.mark.parametrize("number", [3, 4, 5, 6, 7, 9])
def test_computed_radii_bound_the_true_ones(number):
    make, eps = THEOREMS[number]
    problem = make()
    graph = td.Graph.path(problem.objective.n_agents)
    optimizer = td.paper.algorithm(number, problem.objective, graph, eps=10 * eps)
    for name, true in problem.radii(graph).items():
        assert true <= getattr(optimizer.plan, name)
        assert optimizer.plan.sources[name] in str(optimizer.plan)
    if number < 9:
        check_guarantee(problem, optimizer)


def test_the_penalty_bounds_a_solution_with_an_intercept():
    X, y = classification()
    plan = td.paper.algorithm(8, td.Logistic(td.split(X + 3, y, 4), l2=1 / len(y)), "ring").plan
    pooled = pooled_logistic(X + 3, y)
    assert "penalty" in plan.sources["R_x"]
    assert 2 * np.linalg.norm(np.r_[pooled.coef_[0], pooled.intercept_]) <= plan.R_x


def momenta(q):
    alpha = max(np.roots([1, 1, -1 - q]))
    while True:
        following = max(np.roots([1, alpha**2 - q, -(alpha**2)]))
        yield alpha * (1 - alpha) / (alpha**2 + following)
        alpha = following


def transcription(respond, W, mu, L, dim):
    """The outer loop of Algorithms 3 and 7, agent by agent."""
    m, spectrum = len(W), np.linalg.eigvalsh(W)
    z, z_tilde = np.zeros((m, dim)), np.zeros((m, dim))
    for beta in momenta(mu / L * spectrum[1] / spectrum[-1]):
        x = np.array([respond(i, z_tilde[i]) for i in range(m)])
        for i in range(m):
            z_next = z_tilde[i] - mu / spectrum[-1] * sum(W[i, j] * x[j] for j in range(m))
            z_tilde[i] = z_next + beta * (z_next - z[i])
            z[i] = z_next
        yield x, z


def check_iterates(optimizer, expected, steps):
    for x, z in islice(expected, steps):
        assert np.abs(run(optimizer, 1) - x).max() <= 1e-10
        assert np.abs(optimizer.duals.numpy() - z).max() <= 1e-10


def test_algorithm_3_is_its_listing():
    (H, b), graph = problems.regression_shards(7, 20, 3), td.Graph.erdos_renyi(7, 0.4)
    hessians = H.transpose(0, 2, 1) @ H / b.size + 0.1 / 7 * np.eye(3)
    mu, L = np.linalg.eigvalsh(hessians).min(), np.linalg.eigvalsh(hessians).max()

    def respond(i, z):
        return np.linalg.solve(hessians[i], z + H[i].T @ b[i] / b.size)

    optimizer = td.paper.algorithm(3, problems.least_squares(H, b, 0.1).objective, graph)
    check_iterates(optimizer, transcription(respond, laplacian(graph), mu, L, 3), 60)


@pytest.mark.parametrize("inner_steps", [None, 3])
def test_algorithm_7_is_its_listing(inner_steps):
    (X, y), graph = problems.classification_shards(), td.Graph.path(3)
    mu = 0.05 / 3
    L = mu + np.linalg.eigvalsh(X.transpose(0, 2, 1) @ X).max() / (4 * y.size)
    optimizer = td.paper.algorithm(7, problems.logistic(0.05).objective, graph, inner_steps=inner_steps)
    betas = list(islice(momenta(mu / L), inner_steps or optimizer.plan.inner_steps))

    def respond(i, z):
        w = w_tilde = np.zeros(2)
        for beta in betas:
            gradient = X[i].T @ (-y[i] * expit(-y[i] * (X[i] @ w_tilde))) / y.size + mu * w_tilde
            w_next = w_tilde + (z - gradient) / L
            w, w_tilde = w_next, w_next + beta * (w_next - w)
        return w

    check_iterates(optimizer, transcription(respond, laplacian(graph), mu, L, 2), 25)
    assert (optimizer.planned_steps is None) == (inner_steps is not None)


def test_the_counts_are_the_printed_formulas():
    eps, R, R_x, mu, L, m, low, high = 1e-3, 2.0, 3.0, 0.1, 5.0, 12, 0.25, 4.0
    chi, M = high / low, R * math.sqrt(low)
    strong, weak = math.log(8**0.5 * high * R**2 / (mu * eps)), math.log(128**0.5 * high * (R * R_x / eps) ** 2)
    four, six = 4 * chi * M**2 / (mu * eps) + 1, 16 * chi * (M * R_x / eps) ** 2 + 1
    printed = {
        3: 2 * math.sqrt(L / mu * chi) * strong,
        4: 2 * math.sqrt(four) * math.log(four),
        5: 2 * math.sqrt((2 * L * R_x**2 / eps + 1) * chi) * weak,
        6: 2 * math.sqrt(six) * math.log(six),
        7: 8 * math.sqrt(L / mu * chi) * strong,
        8: 8 * math.sqrt((2 * L * R_x**2 / eps + 1) * chi) * weak,
        9: 8 * math.sqrt((L / (m * mu) + chi) * chi) * (strong - math.log(m)),
        10: 8 * math.sqrt((2 * R_x**2 * L / (m * eps) + chi + 1) * chi) * (weak - math.log(m)),
    }
    constants = td.paper.Constants(
        eps=eps, R=R, R_x=R_x, strong_convexity=mu, smoothness=L, n_agents=m, lambda_min=low, lambda_max=high
    )
    assert {n: td.paper.iterations(n, constants).outer for n in printed} == {
        n: math.ceil(N) for n, N in printed.items()
    }
    T = math.sqrt(L / mu) * math.log(6 * L * (R * 2 * R_x / eps) ** 2 * math.sqrt(L / mu * chi))
    assert T <= td.paper.iterations(7, constants).inner <= 1.5 * T


def test_the_printed_inner_count_fails_on_a_rescaled_problem_and_ours_does_not():
    (H, b), graph, scale = problems.regression_shards(3, 20, 3), td.Graph.path(3), 1e-6
    problem, eps = problems.least_squares(H * scale, b * scale), 1e-4 * scale**2
    radii, curvatures = problem.radii(graph), np.linalg.eigvalsh(H.transpose(0, 2, 1) @ H / b.size) * scale**2
    mu, L = curvatures.min(), curvatures.max()
    R_w = radii["R_x"] + np.linalg.norm(
        problem.stacked - [np.linalg.lstsq(*shard)[0] for shard in zip(H, b, strict=True)]
    )
    T = math.sqrt(L / mu) * math.log(6 * L * (radii["R"] * R_w / eps) ** 2 * math.sqrt(L / mu * graph.chi))
    printed = td.paper.algorithm(7, problem.objective, graph, eps=eps, inner_steps=max(1, math.ceil(T)), **radii)
    assert problem.accuracy(graph, run(printed))[0] > eps
    check_guarantee(problem, td.paper.algorithm(7, problem.objective, graph, eps=eps, **radii))


@settings(max_examples=40)
@given(st.lists(st.sampled_from([0.0, 1e-3, 1.0, 50.0]), min_size=2, max_size=9).filter(any), st.integers(0, 5))
def test_the_augmented_function_has_half_the_mean_curvature_and_not_the_sum(mus, seed):
    graph = td.Graph.erdos_renyi(len(mus), 0.6, seed=seed)
    spectrum = {"lambda_min": graph.lambda_min, "lambda_max": graph.lambda_max}
    constants = td.paper.Constants(
        eps=1, R=1, strong_convexity=np.mean(mus), smoothness=50, n_agents=len(mus), **spectrum
    )
    line = listing(9, constants)
    true = np.linalg.eigvalsh(np.diag(mus) + line.augmentation * laplacian(graph))[0]
    assert line.strong_convexity <= true <= np.mean(mus) * (1 + 1e-9) < sum(mus)


def ridge_rounds(graph):
    trace = ridge_recipe.problem(graph).printed(3, eps=1e-12)
    assert trace.reached
    return trace.rounds[-1]


def test_the_ridge_experiment_takes_the_expected_rounds():
    assert ridge_rounds(td.Graph.ring(100)) == pytest.approx(1204, rel=0.25)
    assert ridge_rounds(td.Graph.erdos_renyi(100, 0.1)) == pytest.approx(95, rel=0.25)


def test_rounds_grow_linearly_with_a_ring():
    sizes = [10, 20, 40, 80, 160, 320]
    rounds = [ridge_rounds(td.Graph.ring(size)) for size in sizes]
    assert rounds == pytest.approx([110, 235, 457, 921, 1954, 3614], rel=0.25)
    assert 0.85 <= np.polyfit(np.log(sizes), np.log(rounds), 1)[0] <= 1.15


@pytest.mark.parametrize(("number", "options"), [*((n, {}) for n in THEOREMS), (3, {"even_out": True})])
def test_the_certificate_bounds_the_true_accuracy(number, options):
    make, eps = THEOREMS[number]
    problem = make()
    graph = td.Graph.path(problem.objective.n_agents)
    options = {**options, **problem.radii(graph), **({"inner_steps": 4} if number >= 7 else {})}
    optimizer, bounds = td.paper.algorithm(number, problem.objective, graph, eps=eps, **options), []
    for steps in (1, 3, 20, 100):
        run(optimizer, steps)
        accuracy = td.paper.certificate(optimizer)
        gap, infeasibility = problem.accuracy(graph, accuracy.models)
        assert gap <= accuracy.eps + 1e-14
        assert accuracy.infeasibility == pytest.approx(infeasibility, abs=1e-14)
        bounds.append(accuracy.eps)
    assert number != 3 or abs(bounds[-1]) < 1e-6


def test_algorithm_1_has_nesterovs_rate():
    problem = problems.logistic(0.05)
    mu, L = float(problem.objective.strong_convexity().sum()), float(problem.objective.smoothness().sum())
    for k, x in enumerate(islice(td.paper.fgm(problem.objective), 40), 1):
        gap, _ = problem.accuracy(td.Graph.path(3), x.expand(3, -1))
        assert gap <= L * (1 - math.sqrt(mu / L)) ** k * problem.optimum @ problem.optimum + 1e-15


def test_algorithm_2_on_the_root_of_the_laplacian_is_algorithm_3():
    objective, graph = problems.ridge().objective, td.Graph.ring(5)
    centring = np.eye(5) - 1 / 5
    A = np.kron(centring @ sqrtm(laplacian(graph) + 1 / 5), np.eye(3))
    optimizer = td.paper.algorithm(3, objective, graph)
    for _, y in islice(td.paper.constrained_fgm(objective, A), 30):
        optimizer.step()
        assert np.abs(A.T @ y.numpy() - optimizer.duals.numpy().ravel()).max() < 1e-10


def test_algorithm_2_solves_an_entropy_linear_program():
    rng = np.random.default_rng(0)
    prior, feasible, B = rng.dirichlet(np.full(6, 3.0)), rng.dirichlet(np.full(6, 3.0)), rng.normal(size=(2, 6))
    A = B - (B @ feasible)[:, None]
    constraint = {"type": "eq", "fun": lambda x: np.r_[A @ x, x.sum() - 1]}
    expected = minimize(
        lambda x: rel_entr(x, prior).sum(), feasible, bounds=[(1e-9, 1)] * 6, constraints=constraint, tol=1e-14
    )
    x, _ = next(islice(td.paper.constrained_fgm(td.paper.EntropyLinearProgram(prior), A), 2000, None))
    assert np.abs(x[0].numpy() - expected.x).max() < 1e-6


def test_even_out_serves_an_agent_without_curvature():
    problem, graph = problems.one_flat_agent(), td.Graph.path(3)
    with pytest.raises(td.InputError, match=r"μ = 0.*Algorithm 5 or 9"):
        td.paper.algorithm(3, problem.objective, graph)
    for number in (3, 7):
        models = run(td.paper.algorithm(number, problem.objective, graph, even_out=True), 80)
        assert np.abs(models - problem.optimum).max() < 1e-8


def test_chebyshev_gossip_trades_steps_for_rounds():
    problem = problems.ridge(24)
    plain, fast = (td.paper.algorithm(3, problem.objective, "ring", chebyshev=flag) for flag in (False, True))
    assert fast.plan.steps < plain.plan.steps / 4
    assert np.abs(run(fast) - problem.optimum).max() < 1e-6
    assert fast.traffic.rounds == fast.plan.rounds == 7 * fast.plan.steps


def test_neighbours_alone_find_the_same_plan():
    problem, graph = problems.ridge(12), td.Graph.grid(3, 4)
    pooled = td.paper.algorithm(3, problem.objective, graph)
    relayed = td.paper.algorithm(3, problem.objective, graph, neighbours_only=True)
    assert relayed.traffic.reductions == pooled.traffic.rounds == 0
    assert relayed.plan.steps == pytest.approx(pooled.plan.steps, abs=1)
    check_guarantee(problem, relayed)


def test_a_run_continues_on_a_new_graph():
    problem = problems.ridge(8)
    first = td.paper.algorithm(3, problem.objective, "ring", eps=1e-8)
    run(first, 40)
    second = td.paper.restart(first, "star")
    assert torch.equal(second.duals, first.duals)
    assert (second.steps, second.traffic.rounds, second.planned_steps) == (40, 40, 40 + second.plan.steps)
    check_guarantee(problem, second)
    assert first.steps == first.traffic.rounds == 40


def unbounded():
    return td.Logistic(list(zip(*problems.classification_shards(), strict=True)))


def lasso():
    return td.LeastSquares(
        list(zip(*problems.regression_shards(3, 9, 2), strict=True)), l1=0.1, l2=0.1, intercept=False
    )


@pytest.mark.parametrize(
    ("number", "make", "options", "message"),
    [
        (3, lambda: problems.logistic(0.1).objective, {}, r"closed-form conjugate.*Algorithm 7"),
        (3, lambda: problems.kl().objective, {}, r"not smooth.*Algorithm 4"),
        (3, lambda: problems.wide().objective, {}, r"μ = 0.*Algorithm 5"),
        (4, lambda: problems.median().objective, {}, r"μ = 0.*Algorithm 6"),
        (6, lambda: problems.kl().objective, {}, r"regularizer.*Algorithm 4"),
        (6, lambda: problems.absolute_error().objective, {}, r"conjugate.*sliding"),
        (7, unbounded, {}, r"intercept=False.*DualFGM, or Algorithm 8"),
        (7, lasso, {}, r"l1 > 0.*DualFGM"),
        (8, unbounded, {}, "give R_x"),
        (9, unbounded, {}, "an agent with μ > 0"),
        (1, unbounded, {}, "td.paper.fgm"),
        (11, unbounded, {}, "3 to 10"),
        (8, unbounded, {"eps": 0}, "eps must be"),
        (8, unbounded, {"even_out": True}, "Algorithms 3 and 7"),
        (5, unbounded, {"inner_steps": 3}, "no inner loop"),
    ],
)
def test_a_method_outside_its_class_says_what_fits(number, make, options, message):
    with pytest.raises(td.InputError, match=message):
        td.paper.algorithm(number, make(), "path", **options)
