"""One suite of identities over every objective of rows, and the errors for bad shards."""

import copy

import numpy as np
import pytest
import scipy.sparse as sp
import torch
from torch import nn
from torch.testing import assert_close

import torchdual as td

COUNTS = [7, 0, 90, 1, 22]


def shards(kind, sparse):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(120, 6)) * (rng.random((120, 6)) < (0.2 if sparse else 1))
    y = {"binary": rng.integers(2, size=120), "classes": rng.integers(3, size=120), "real": rng.normal(size=120)}[kind]
    parts = zip(*(np.split(a, np.cumsum(COUNTS)[:-1]) for a in (X, y, rng.random(120))), strict=True)
    return [(sp.csr_array(X) if sparse else X, y, w) for X, y, w in parts]


def half_square(scores, y):
    return (scores[:, 0] - y) ** 2 / 2


def binary(scores, y):
    return nn.functional.binary_cross_entropy_with_logits(scores[:, 0], y.double(), reduction="none")


def module(parts, l2):
    return td.ModuleObjective(nn.Linear(6, 1), nn.BCEWithLogitsLoss(), parts, l2=l2)


def squared_hinge(scores, y):
    signs = 2 * nn.functional.one_hot(y, 3) - 1
    return (1 - signs * scores).clamp_min(0).square().sum(1)


def wide_module(parts, l2):
    return td.ModuleObjective(nn.Linear(6, 3), nn.CrossEntropyLoss(), parts, l2=l2)


class Curved(nn.Linear):
    """Not affine in its parameters, so its Hessians come from double differentiation."""

    def forward(self, rows):
        return nn.functional.softplus(super().forward(rows))


def curved_module(parts, l2):
    return td.ModuleObjective(Curved(6, 1), lambda outputs, y: outputs.mean(), parts, l2=l2)


CASES = {
    "squared hinge": (td.SquaredHinge, "classes", squared_hinge),
    "wide module": (wide_module, "classes", nn.CrossEntropyLoss(reduction="none")),
    "curved module": (curved_module, "real", lambda scores, y: nn.functional.softplus(scores[:, 0])),
    "least squares": (td.LeastSquares, "real", half_square),
    "logistic": (td.Logistic, "binary", binary),
    "softmax": (td.Logistic, "classes", nn.CrossEntropyLoss(reduction="none")),
    "module": (module, "binary", binary),
}


@pytest.mark.parametrize("sparse", [False, True])
@pytest.mark.parametrize("case", CASES)
def test_values_and_derivatives_match_plain_autograd(case, sparse):
    build, kind, loss = CASES[case]
    parts = shards(kind, sparse)
    objective = copy.deepcopy(build(parts, l2=0.3))
    x, v = torch.randn(2, *objective.models.shape, dtype=torch.float64, generator=torch.Generator().manual_seed(0))
    total = sum(w.sum() for *_, w in parts)
    for agent, (X, y, w) in enumerate(parts):

        def local(model, X=torch.tensor(X.toarray() if sparse else X), y=torch.tensor(y), w=torch.tensor(w)):  # noqa: B008
            table = (
                torch.cat([model[:18].view(3, 6), model[18:, None]], 1) if case == "wide module" else model.view(-1, 7)
            )
            return w @ loss(X @ table[:, :6].T + table[:, 6], y) / total + 0.3 / 2 / 5 * table[:, :6].square().sum()

        hessian = torch.autograd.functional.hessian(local, x[agent])
        assert_close(objective(x)[agent], local(x[agent]))
        assert_close(objective.gradient(x)[agent], torch.func.grad(local)(x[agent]))
        assert_close(objective.hessian(x)[agent], hessian)
        assert_close(objective.hessian_diagonal(x)[agent], hessian.diagonal())
        assert_close(objective.hessian_operator(x)(v)[agent], hessian @ v[agent])
        assert_close(torch.cat(list(objective.hessian_products(x, v)), 1)[agent], v @ hessian)
        spectrum = torch.linalg.eigvalsh(hessian)
        assert objective.strong_convexity()[agent] - 1e-12 <= spectrum[0] <= spectrum[-1]
        assert spectrum[-1] <= objective.smoothness()[agent] + 1e-12
    assert_close(objective.totals_at(x), torch.stack([objective(point).sum() for point in x]))
    objective().sum().backward()
    assert_close(objective.models.grad, objective.gradient(objective.models.detach()))


def test_the_conjugate_meets_fenchel_young():
    objective = td.LeastSquares(shards("real", False), l2=0.3, intercept=False)
    x = torch.randn_like(objective.models)
    z = objective.gradient(x)
    assert_close(objective.maximizer()(z), x)
    assert_close(objective(x) + objective.conjugate(z), (x * z).sum(1))


def test_float32_input_is_promoted_and_tensors_follow_the_module():
    objective = td.Logistic([(torch.randn(4, 2), torch.tensor([0, 1, 0, 1]))])
    assert objective.models.dtype == torch.float64
    assert objective.to("meta").gradient(objective.models).device.type == "meta"


GOOD = (np.eye(2), np.array([0, 1]))


@pytest.mark.parametrize(
    ("bad", "message"),
    [
        ((np.array([[1, 2], [3, np.nan]]), [0, 1]), "feature 1 is NaN in row 1 of agent 1"),
        ((sp.csr_array([[0, 0], [np.inf, 0]]), [0, 1]), "feature 0 is infinite in row 1 of agent 1"),
        ((np.eye(2), [0, np.nan]), "target is NaN in row 1 of agent 1"),
        ((np.eye(3), [0, 1, 1]), "agent 1 has 3 features but agent 0 has 2"),
        ((np.eye(2), [0, 1, 1]), "agent 1 has 2 rows but 3 targets"),
        ((np.eye(2), [0, 1], [1, -1]), "negative in row 1 of agent 1"),
        (([["a", "b"]], [0]), "agent 1 must be real numbers"),
        (np.eye(2), "shard of agent 1"),
    ],
)
def test_bad_shards_name_the_agent(bad, message):
    with pytest.raises(td.InputError, match=message):
        td.Logistic([GOOD, bad])


def test_one_class_overall_is_refused():
    with pytest.raises(td.InputError, match="only one class, 1"):
        td.Logistic([(np.eye(2), [1, 1])] * 2)


@pytest.mark.parametrize(
    ("layer", "loss", "message"),
    [
        (nn.Linear(3, 1), nn.MSELoss(), "module fails on rows"),
        (nn.Linear(2, 1), nn.MSELoss(reduction="sum"), "reduction='mean'"),
        (nn.ReLU(), nn.MSELoss(), "no trainable parameters"),
    ],
)
def test_bad_modules_are_refused(layer, loss, message):
    with pytest.raises(td.InputError, match=message):
        td.ModuleObjective(layer, loss, [GOOD, GOOD])
