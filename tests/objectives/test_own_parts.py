"""Users' own modules, losses and oracles."""

import contextlib
import re
from pathlib import Path

import numpy as np
import pytest
import torch
from scipy.optimize import minimize
from sklearn.datasets import load_breast_cancer, load_iris, load_svmlight_file
from sklearn.linear_model import LogisticRegression
from torch import nn

import torchdual as td
from tests.reference import classification, logistic_gap, models_of, pooled_logistic, regression

pytestmark = pytest.mark.slow

X, Y = classification()
IRIS, SPECIES = load_iris(return_X_y=True)
every_mixing = pytest.mark.parametrize("mixing", ["tree", "gossip"])


class Wrapped(nn.Module):
    def __init__(self, *shape):
        super().__init__()
        self.layer, self.dropout, self.scale = nn.Linear(*shape), nn.Dropout(), torch.ones((), dtype=torch.float64)

    def forward(self, rows):
        return self.dropout(self.layer(rows)) * self.scale


class Local(Wrapped):
    def __init__(self, rows, labels):
        super().__init__(5, 1)
        self.rows, self.labels = torch.tensor(rows), torch.tensor(labels * 1.0)

    def forward(self):
        loss = nn.functional.binary_cross_entropy_with_logits(
            super().forward(self.rows)[:, 0], self.labels, reduction="sum"
        )
        return loss + self.layer.weight.square().sum() / 6


BUILDERS = {
    "layer": lambda: td.ModuleObjective(nn.Linear(5, 1), nn.BCEWithLogitsLoss(), td.split(X, Y, 3), l2=1 / 120),
    "module": lambda: td.ModuleObjective(Wrapped(5, 1), nn.BCEWithLogitsLoss(), td.split(X, Y, 3), l2=1 / 120),
    "list": lambda: td.LocalModules([Local(*shard) for shard in td.split(X, Y, 3)]),
}


@pytest.mark.parametrize("build", BUILDERS.values(), ids=BUILDERS)
@pytest.mark.parametrize("mode", [contextlib.nullcontext, torch.no_grad, torch.inference_mode])
def test_modules_are_trained_in_any_mode_and_without_dropout(build, mode):
    with mode():
        optimizer = td.DualFGM(objective := build(), "ring")
        assert td.fit(optimizer).converged
    assert type(optimizer.oracle).__name__ == "FGM"
    assert logistic_gap(X, Y, 1, *models_of(objective)) <= 1e-8


@every_mixing
@pytest.mark.parametrize("spoil", [torch.Tensor.detach, lambda u: u / 2 + u.detach() / 2])
def test_gradients_that_are_not_those_of_the_values_are_refused(spoil, mixing):
    objective = td.ModuleObjective(
        nn.Linear(5, 1), lambda u, y: (spoil(u) - y).square().mean(), td.split(X, Y, 3), l2=0.1
    )
    with pytest.raises(td.InputError, match="does not match the change in its values"):
        td.fit(td.DualFGM(objective, "ring", mixing=mixing))


@pytest.mark.parametrize("kind", [nn.Linear, Wrapped])
@pytest.mark.parametrize("zeros", [True, False])
def test_class_weights_and_ignored_rows(kind, zeros):
    module, weights, kept = kind(4, 3), np.array([1.0, 5.0, 0.5]), np.arange(150) % 7 > 0
    for parameter in module.parameters() if zeros else ():
        nn.init.zeros_(parameter)
    loss = nn.CrossEntropyLoss(torch.tensor(weights).float(), ignore_index=-1)
    shards = td.split(IRIS, np.where(kept, SPECIES, -1), 5, by="label")
    objective = td.ModuleObjective(module, loss, shards, l2=1 / weights[SPECIES[kept]].sum())
    theirs = pooled_logistic(IRIS[kept], SPECIES[kept], class_weight=dict(enumerate(weights)))
    np.testing.assert_allclose(td.fit(td.DualFGM(objective, "ring")).model[:12], theirs.coef_.ravel(), atol=1e-5)


def test_a_weighted_mean_in_a_function_is_refused_even_on_a_layer_of_zeros():
    layer, weights = nn.Linear(4, 3), torch.tensor([1.0, 5.0, 0.5]).double()
    nn.init.zeros_(layer.weight), nn.init.zeros_(layer.bias)
    with pytest.raises(td.InputError, match=r"pass an nn\.CrossEntropyLoss"):
        td.ModuleObjective(layer, lambda u, y: nn.functional.cross_entropy(u, y, weights), td.split(IRIS, SPECIES, 3))


@every_mixing
def test_the_tutorials_loss_matches_scipy(mixing):
    source = re.search(
        r"```python\n(.*?)```", (Path(__file__).parents[2] / "docs/extending.md").read_text(), re.DOTALL
    )[1]
    exec(source, scope := {})
    assert len(source.splitlines()) <= 15
    rows, y = regression()
    result = td.fit(
        td.DualFGM(td.LinearModel(td.split(rows, y, 6, by="label"), scope["LogCosh"](), l2=1e-3), "ring", mixing=mixing)
    )
    best = minimize(
        lambda v: np.log(np.cosh(rows @ v[:5] + v[5] - y)).mean() + 1e-3 / 2 * v[:5] @ v[:5], np.zeros(6), tol=1e-12
    )
    assert result.converged
    assert result.objective == pytest.approx(best.fun, rel=1e-8)
    np.testing.assert_allclose(result.model, best.x, atol=1e-5)


def test_a_loss_without_a_value_says_so():
    with pytest.raises(td.InputError, match="must define value"):
        td.LinearModel(td.split(X, Y, 2), td.Loss())


@every_mixing
def test_a_new_penalty_changes_the_objective(mixing):
    optimizer = td.DualFGM(objective := td.Logistic(td.split(X, Y, 4), l2=1.0), "ring", mixing=mixing)
    td.fit(optimizer)
    objective.l2 = 1 / 120
    assert td.fit(optimizer).converged
    assert logistic_gap(X, Y, 1, *models_of(objective)) <= 1e-8


@every_mixing
@pytest.mark.parametrize("name", ["breast cancer", "a9a", "mushrooms"])
def test_the_fast_gradient_oracle_takes_about_the_rounds_of_lbfgs(request, name, mixing):
    rows, y = (
        load_breast_cancer(return_X_y=True)
        if " " in name
        else load_svmlight_file(request.getfixturevalue("data_dir") / name)
    )
    objectives = {oracle: td.Logistic(td.split(rows, y, 16, by="label"), l2=1 / len(y)) for oracle in ("fgm", "lbfgs")}
    fgm, lbfgs = (td.fit(td.DualFGM(own, "ring", oracle=oracle, mixing=mixing)) for oracle, own in objectives.items())
    assert fgm.total_rounds <= 1.25 * lbfgs.total_rounds
    assert logistic_gap(rows, y, 1, *models_of(objectives["fgm"])) <= 1e-8


@every_mixing
@pytest.mark.parametrize("options", [{"curvature": "low_rank"}, {"curvature": "diagonal"}, {"share_hessians": False}])
@pytest.mark.parametrize("ratio", [0, 1])
def test_it_serves_every_form_and_penalty(mixing, options, ratio):
    objective = td.Logistic(td.split(X, Y, 4, by="label"), l2=(1 - ratio) / 12, l1=ratio / 12)
    result = td.fit(td.DualFGM(objective, "ring", oracle="fgm", mixing=mixing, **options))
    theirs = LogisticRegression(C=0.1, l1_ratio=ratio, solver="saga", tol=1e-12, max_iter=10**5).fit(X, Y)
    np.testing.assert_allclose(result.model[:5], theirs.coef_[0], atol=1e-3)


@pytest.mark.parametrize("compression", [False, True])
def test_a_tree_outlasts_an_oracle_that_fails_from_the_first_step(compression):
    class Broken(td.Oracle):
        def solve(self, problem):
            return problem.at(problem.start.x * torch.nan)

    rows, classes = load_iris(return_X_y=True)
    model = td.DualLogisticRegression(oracle=Broken(), compression=compression).fit(rows, classes)
    np.testing.assert_allclose(model.coef_, pooled_logistic(rows, classes).coef_, atol=1e-5)


def test_a_term_that_a_subclass_adds_to_a_layers_value_is_in_its_gradient():
    class Tilted(td.ModuleObjective):
        def value(self, x):
            return super().value(x) + x.sum(1)

    parts = nn.Linear(5, 1), nn.BCEWithLogitsLoss(), td.split(X, Y, 3)
    plain, tilted = td.ModuleObjective(*parts, l2=0.1), Tilted(*parts, l2=0.1)
    torch.testing.assert_close(tilted.gradient(plain.models), plain.gradient(plain.models) + 1)
