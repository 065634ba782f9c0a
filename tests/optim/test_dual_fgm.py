"""The dual step and the inner fast gradient method each exist once, and all methods that claim them run them."""

import sys
from functools import partial

import pytest
import torch

import torchdual as td
from tests.reference import regression
from torchdual.optim.dual_fgm import dual_fgm_step
from torchdual.optim.local.fast_gradient import Backtracking, ConstantSteps, fast_gradient
from torchdual.optim.state import DualState

X, Y = regression()
GOSSIP = partial(td.DualFGM, mixing="gossip")


def ridge():
    return td.LeastSquares(td.split(X, Y, 4), l2=0.5, intercept=False)


def logistic():
    return td.Logistic(td.split(X, Y > 0, 4), l2=0.01, intercept=False)


def printed(number):
    return partial(td.paper.algorithm, number, eps=0.1)


class Ascent(td.Mixing):
    def __init__(self, optimizer):
        self.maximize = optimizer.objective.maximizer()
        self.network = optimizer.network

    def respond(self, state, z):
        return self.maximize(z)

    def dual_step(self, state, x, z):
        return 0.01 * self.network.laplacian(x, name="gossip:models")


def returns_of(function, optimizer, steps):
    """Run the optimizer, and list the local variables and the result each time that ``function`` returns or yields."""
    returns = []

    def watch(frame, event, result):
        if event == "return" and frame.f_code is function.__code__:
            returns.append((dict(frame.f_locals), result))

    previous = sys.getprofile()
    sys.setprofile(watch)
    try:
        for _ in range(steps):
            optimizer.step()
    finally:
        sys.setprofile(previous)
    return returns


DUAL_METHODS = {
    "gossip": GOSSIP,
    "a user's mixing": partial(td.DualFGM, mixing=Ascent),
    **{f"algorithm {number}": printed(number) for number in range(3, 11)},
}


@pytest.mark.parametrize("method", DUAL_METHODS.values(), ids=DUAL_METHODS)
def test_every_step_is_the_dual_step(method):
    optimizer = method(ridge(), "ring")
    returns = returns_of(dual_fgm_step, optimizer, steps=3)
    assert len(returns) == 3
    variables, models = returns[-1]
    assert torch.equal(optimizer.objective.models, models)
    assert variables["state"] is optimizer.memory


def test_the_tree_does_not_run_the_dual_step():
    assert not returns_of(dual_fgm_step, td.DualFGM(logistic(), "ring", mixing="tree"), steps=3)


def test_the_dual_step_is_the_listing():
    class Numbers(td.Mixing):
        def respond(self, state, z):
            return 2 * z

        def dual_step(self, state, x, z):
            return x / 8

        def momentum(self, state):
            assert state.z.item() == 3
            return 0.5, 0.25

    state = DualState(z=torch.tensor([[1.0]]), z_ahead=torch.tensor([[4.0]]))
    assert dual_fgm_step(Numbers(), state).item() == 8
    assert state.z_ahead.item() == 3 + 0.5 * (3 - 1) + 0.25 * (3 - 4)


@pytest.mark.parametrize(
    ("method", "rule"),
    [(td.DualFGM, Backtracking), (GOSSIP, Backtracking), (td.ADMM, Backtracking), (printed(7), ConstantSteps)],
    ids=["tree", "gossip", "admm", "algorithm 7"],
)
def test_local_problems_are_solved_by_the_one_fast_gradient_method(method, rule):
    returns = returns_of(fast_gradient, method(logistic(), "ring"), steps=3)
    assert {type(variables["rule"]) for variables, _ in returns} == {rule}
