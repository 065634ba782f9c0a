"""A frozen encoder under a trainable head, and linear heads as logistic regression."""

import copy
import io
import sys
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
import torch
from sklearn.linear_model import LogisticRegression
from sklearn.metrics import log_loss
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

import torchdual as td
from tests.reference import classification, pooled_logistic
from tests.threads import on_threads

RNG = np.random.default_rng(0)
IDS = torch.from_numpy(RNG.integers(1, 20, (150, 6)) * (np.arange(6) < RNG.integers(2, 7, (150, 1))))
CLASSES = torch.from_numpy((IDS[:, 0].numpy() // 7 + (RNG.random(150) < 0.3)) % 3)
PARTS = [slice(0, 80), slice(80, 87), slice(87, 150)]
X, Y = classification()


@pytest.fixture(autouse=True)
def seeded():
    torch.manual_seed(0)


class Words(nn.Module):
    def __init__(self):
        super().__init__()
        self.table, self.norm, self.dropout = nn.Embedding(20, 4), nn.BatchNorm1d(4), nn.Dropout()
        self.requires_grad_(False)

    def forward(self, input_ids, attention_mask=None):
        mask = (input_ids > 0 if attention_mask is None else attention_mask)[..., None]
        return self.dropout(self.norm((self.table(input_ids) * mask).sum(1) / mask.sum(1)))


class Classifier(nn.Module):
    def __init__(self, outputs=3, finish=lambda scores: scores):
        super().__init__()
        self.head, self.body, self.finish = nn.Linear(4, outputs), Words(), finish

    def forward(self, input_ids, attention_mask=None):
        return self.finish(self.head(self.body(input_ids, attention_mask)))


def watch(module):
    calls = []
    table = next(part for part in module.modules() if isinstance(part, nn.Embedding))
    table.register_forward_hook(lambda _, ids, out: calls.append((len(out), ids[0].dtype, out.dtype)))
    return calls


def embedded(module):
    words = next(part for part in module.modules() if isinstance(part, Words))
    return copy.deepcopy(words).eval()(IDS).double().numpy()


def padded(rows):
    ids = IDS[rows][:, : int((IDS[rows] > 0).sum(1).max())]
    return {"input_ids": ids, "attention_mask": (ids > 0).long(), "labels": CLASSES[rows]}


MODULES = {
    "sequential": lambda: nn.Sequential(Words(), nn.Linear(4, 3)),
    "nested": lambda: nn.Sequential(nn.Sequential(Words(), nn.Linear(4, 3))),
    "after a layer": lambda: nn.Sequential(Words(), nn.Sequential(nn.Identity(), nn.Linear(4, 3))),
    "own forward": Classifier,
    "logits": lambda: Classifier(finish=lambda scores: SimpleNamespace(logits=scores)),
}
SHARDS = {
    "tensors": lambda rows: (IDS[rows], CLASSES[rows]),
    "dict of arrays": lambda rows: ({"input_ids": IDS[rows].numpy()}, CLASSES[rows]),
    "loader": lambda rows: DataLoader(TensorDataset(IDS[rows], CLASSES[rows]), 32, shuffle=True, drop_last=True),
    "padded dicts": lambda rows: DataLoader(range(150)[rows], 3, collate_fn=padded),
}


@pytest.mark.parametrize("shard", SHARDS.values(), ids=SHARDS)
@pytest.mark.parametrize("build", MODULES.values(), ids=MODULES)
def test_a_frozen_encoder_sees_each_row_once(build, shard):
    features = embedded(module := build())
    calls, before = watch(module), copy.deepcopy(module.state_dict())
    objective = td.ModuleObjective(module, nn.CrossEntropyLoss(), [shard(rows) for rows in PARTS], l2=1 / 150)
    result = td.fit(td.DualFGM(objective, "ring"), validation=shard(PARTS[0]))

    sizes, given, made = zip(*calls, strict=True)
    assert (sum(sizes), set(given), set(made)) == (150 + 80, {torch.int64}, {torch.float32})
    assert max(sizes) <= 64
    theirs = pooled_logistic(features, CLASSES)
    expected = theirs.predict_proba(features)
    scores = {"loss": log_loss(CLASSES[:80], expected[:80]), "accuracy": theirs.score(features[:80], CLASSES[:80])}
    assert result.history[-1].scores == pytest.approx(scores, abs=1e-4)
    for dtype, asked in ((torch.float32, {"dtype": torch.float32}), (torch.float64, {})):
        output = objective.to_module(result.model, **asked)(IDS)
        logits = getattr(output, "logits", output).detach()
        assert logits.dtype == dtype
        np.testing.assert_allclose(logits.softmax(1), expected, atol=1e-5)
    assert module.training
    torch.testing.assert_close(module.state_dict(), before, rtol=0, atol=0)


def test_layers_after_the_first_trainable_one_belong_to_the_head():
    features = embedded(module := nn.Sequential(Words(), nn.Linear(4, 3), nn.LogSoftmax(1)))
    shards = [(IDS[rows], CLASSES[rows]) for rows in PARTS]
    objective = td.ModuleObjective(module, nn.NLLLoss(), shards, l2=1 / 150, penalize=["1.weight"])
    model = td.fit(td.DualFGM(objective, "ring")).model
    np.testing.assert_allclose(model[:12], pooled_logistic(features, CLASSES).coef_.ravel(), atol=1e-4)


@pytest.mark.parametrize(("finish", "factor"), [(lambda u: u[:, 0], 1), (lambda u: 2 * u, 2), (lambda u: u.mul_(2), 2)])
def test_what_follows_the_head_is_not_lost(finish, factor):
    features, y = embedded(module := Classifier(1, finish)), CLASSES > 0
    nn.init.zeros_(module.head.weight), nn.init.zeros_(module.head.bias)
    calls, shards = watch(module), [(IDS[rows], y[rows]) for rows in PARTS]
    objective = td.ModuleObjective(module, nn.BCEWithLogitsLoss(), shards, l2=1 / 150)
    model = td.fit(td.DualFGM(objective, "ring"), validation=(IDS, y)).model
    np.testing.assert_allclose(model[:4], pooled_logistic(factor * features, y).coef_[0], atol=1e-4)
    assert (sum(size for size, *_ in calls) == 300) == (factor == 1)


def test_a_frozen_body_inside_the_last_layer_runs_once_too():
    calls = watch(module := nn.Sequential(nn.Identity(), Classifier()))
    td.fit(td.DualFGM(td.ModuleObjective(module, nn.CrossEntropyLoss(), [(IDS, CLASSES)], l2=0.1), "ring"))
    assert sum(size for size, *_ in calls) == 150


def test_a_head_that_feeds_itself_is_trained_whole():
    class Tied(Classifier):
        def forward(self, input_ids):
            return self.head(self.body(input_ids) * self.head.weight[0])

    module = Tied().eval()
    objective = td.ModuleObjective(module, nn.CrossEntropyLoss(), [(IDS, CLASSES)])
    model = torch.randn(15, dtype=torch.float64)
    torch.testing.assert_close(
        objective(model)[0], nn.functional.cross_entropy(objective.to_module(model)(IDS), CLASSES)
    )


def test_integers_that_are_measurements_become_floats_and_the_callers_rows_stay():
    frozen, rows = nn.Linear(6, 4).requires_grad_(False), IDS.float() - 5
    for given in (rows.to(torch.int8), rows):
        module = nn.Sequential(nn.ReLU(inplace=True), frozen, nn.Linear(4, 3))
        objective = td.ModuleObjective(module, nn.CrossEntropyLoss(), [(given, CLASSES)])
        assert given.min() == -5
        assert objective().item() == pytest.approx(nn.functional.cross_entropy(module(rows.clone()), CLASSES).item())


def test_sites_match_columns_before_the_encoder_and_one_may_have_no_rows():
    module = nn.Sequential(nn.Linear(5, 3).requires_grad_(False), nn.Tanh(), nn.Linear(3, 1))
    frame = pd.DataFrame(X, columns=list("abcde"))
    shards = [(frame[:70], Y[:70]), (frame[70:][list("edcba")], Y[70:]), DataLoader([])]

    def train(sites):
        objective = td.ModuleObjective(module, nn.BCEWithLogitsLoss(), [shards[sites.rank]], l2=1 / 120)
        return td.fit(td.DualFGM(objective, "ring")).model

    theirs = pooled_logistic(module[:2](torch.tensor(X).float()).double(), Y)
    for model in on_threads(3, train)[0]:
        np.testing.assert_allclose(model[:3], theirs.coef_[0], atol=1e-5)


def test_an_encoder_gets_the_callers_threads_and_a_bar_only_on_a_terminal(monkeypatch):
    module, threads = MODULES["sequential"](), set()
    module[0].register_forward_hook(lambda *_: threads.add(torch.get_num_threads()))
    for is_terminal in (False, True):
        monkeypatch.setattr(sys, "stderr", screen := io.StringIO())
        screen.isatty = lambda answer=is_terminal: answer
        torch.set_num_threads(2)
        try:
            td.ModuleObjective(module, nn.CrossEntropyLoss(), [(IDS, CLASSES)])
        finally:
            torch.set_num_threads(1)
        assert ("/150" in screen.getvalue()) == is_terminal
    assert threads == {2}


def test_bad_rows_for_an_encoder_are_named():
    with pytest.raises(td.InputError, match=r"frozen part fails on a batch of agent 1: index out of range"):
        td.ModuleObjective(Classifier(), nn.CrossEntropyLoss(), [(IDS, CLASSES), (IDS + 20, CLASSES)])


@pytest.mark.parametrize(("outputs", "loss"), [(1, nn.BCEWithLogitsLoss()), (3, nn.CrossEntropyLoss())])
def test_a_linear_head_takes_the_steps_of_logistic_on_columns_far_from_zero(outputs, loss):
    rows, y = IDS.numpy() + np.array([1e6, 0, 0, 0, 0, 0]), CLASSES.clamp_max(outputs).numpy()
    layer, shards = nn.Linear(6, outputs), td.split(rows, y, 4, by="label")
    nn.init.zeros_(layer.weight), nn.init.zeros_(layer.bias)
    objectives = td.ModuleObjective(layer, loss, shards, l2=1.0), td.Logistic(shards, l2=1.0)
    optimizers = [td.DualFGM(objective, "ring") for objective in objectives]
    for l2 in (1.0, 1 / 150):
        objectives[0].l2 = objectives[1].l2 = l2
        ours, builtin = map(td.fit, optimizers)
        assert (ours.total_rounds, ours.total_floats) == (builtin.total_rounds, builtin.total_floats)
    theirs = pooled_logistic(IDS.numpy(), y)
    np.testing.assert_allclose(objectives[0].to_module(ours.model).weight.detach(), theirs.coef_, atol=1e-5)


def test_a_head_of_many_classes_gets_the_curvature_by_class():
    y, l2 = np.arange(600) % 40, 0.01
    rows = RNG.normal(size=(40, 120))[y] / 3 + RNG.normal(size=(600, 120))
    objective = td.ModuleObjective(nn.Linear(120, 40), nn.CrossEntropyLoss(), td.split(rows, y, 4), l2=l2)
    result = td.fit(optimizer := td.DualFGM(objective, "ring"))
    assert optimizer.method.curvature.kind.name == "by_class"
    theirs = LogisticRegression(C=1 / (600 * l2), solver="newton-cg", tol=1e-10).fit(rows, y)
    best = log_loss(y, theirs.predict_proba(rows)) + l2 / 2 * np.square(theirs.coef_).sum()
    assert objective(result.model).sum().item() == pytest.approx(best, rel=1e-8)


def test_a_run_resumes_though_the_encoders_last_digits_differ_but_not_with_another_encoder(tmp_path):
    def fit(module, **options):
        shards = [SHARDS["loader"](rows) for rows in PARTS]
        objective = td.ModuleObjective(module, nn.CrossEntropyLoss(), shards, l2=0.01)
        return td.fit(td.DualFGM(objective, "ring"), checkpoint_dir=tmp_path, resume=True, **options)

    module = MODULES["sequential"]()
    with pytest.warns(td.ConvergenceWarning):
        fit(copy.deepcopy(module).double(), max_steps=2)
    assert fit(module).converged
    with pytest.raises(td.InputError, match="the data of agent 0 differ"):
        fit(MODULES["sequential"]())


def test_a_head_may_have_classes_that_no_row_has():
    objective = td.ModuleObjective(nn.Linear(6, 5), nn.CrossEntropyLoss(), td.split(IDS, CLASSES, 3), l2=1 / 150)
    model = td.fit(td.DualFGM(objective, "ring")).model
    found = objective.to_module(model)(IDS.double()).detach().softmax(1)
    np.testing.assert_allclose(found[:, :3], pooled_logistic(IDS, CLASSES).predict_proba(IDS), atol=1e-4)


@pytest.mark.parametrize(
    ("outputs", "loss", "y", "options"),
    [
        (1, nn.BCEWithLogitsLoss(), CLASSES / 2, {}),
        (1, nn.BCEWithLogitsLoss(pos_weight=torch.tensor([3.0])), CLASSES > 0, {}),
        (1, nn.BCEWithLogitsLoss(), CLASSES > 0, {"penalize": ["weight", "bias"]}),
        (2, nn.CrossEntropyLoss(), (CLASSES > 0).long(), {"l1": 0.01}),
        (3, nn.CrossEntropyLoss(label_smoothing=0.2), CLASSES, {}),
        (3, nn.CrossEntropyLoss(torch.tensor([1.0, 4, 2]), ignore_index=-1), CLASSES.where(IDS[:, 1] > 3, -1), {}),
        (3, nn.CrossEntropyLoss(), (nn.functional.one_hot(CLASSES) + 1) / 4, {}),
    ],
)
def test_the_objective_that_is_trained_is_the_modules_own(outputs, loss, y, options):
    shards = [(IDS[rows], y[rows], np.arange(150)[rows] % 4) for rows in PARTS]
    objective = td.ModuleObjective(nn.Linear(6, outputs), loss, shards, l2=0.01, **options)
    result = td.fit(td.DualFGM(objective, "ring"), tol=1e-10)
    assert result.objective == pytest.approx(objective(result.model).sum().item(), rel=1e-8)
