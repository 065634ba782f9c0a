"""The release's ``state_dict`` files open, and their runs go on. Its other formats: test_store, test_checkpoints."""

import numpy as np
import pytest
import torch
from sklearn.linear_model import LogisticRegression
from sklearn.svm import LinearSVC

import torchdual as td
from tests.released.states import FORMATS, L1, L2, RUNS, X, Y, after_step

SIGNS = 2 * Y - 1


FILES = sorted(path.stem.removeprefix("state-") for path in FORMATS.glob("state-*.pt"))


def reopened(file):
    saved = torch.load(FORMATS / f"state-{file}.pt", weights_only=True)
    optimizer = RUNS[file.partition("-")[2]]()
    optimizer.load_state_dict(saved["state"])
    return optimizer, saved


@pytest.mark.parametrize("name", FILES)
def test_a_state_takes_the_next_step_of_the_release(name):
    optimizer, saved = reopened(name)
    before, after = saved["state"]["models"], saved["later"][0]
    assert torch.equal(optimizer.objective.models, before)
    assert (optimizer.steps, optimizer.traffic.rounds) == (
        saved["state"]["state"][0]["step"],
        saved["state"]["traffic"]["rounds"],
    )
    # Local problems are solved only roughly, so another inner solver may end a little elsewhere.
    share = 1e-6 if name[2:] in ("nids", "acc-dngd", "printed", "sliding") else 0.1
    assert (after_step(optimizer) - after).norm() <= share * (after - before).norm()


@pytest.mark.parametrize("name", [name for name in FILES if name[2:] != "sliding"])
def test_a_state_goes_on_to_the_pooled_optimum(name):
    l1 = L1 if name[2:] == "l1" else 0
    options = {"C": 1 / (len(Y) * (l1 + L2)), "l1_ratio": l1 / (l1 + L2), "fit_intercept": False}
    pooled = LogisticRegression(solver="saga", tol=1e-12, max_iter=10_000, random_state=0, **options).fit(X, Y)

    def value(w):
        return np.logaddexp(0, -SIGNS * (X @ w)).mean() + L2 / 2 * w @ w + l1 * np.abs(w).sum()

    optimizer, _ = reopened(name)
    assert td.fit(optimizer).converged
    assert max(map(value, optimizer.objective.models.detach().numpy())) <= value(pooled.coef_[0]) * (1 + 1e-8)


@pytest.mark.filterwarnings("ignore::torchdual.errors.ConvergenceWarning")
def test_sliding_goes_on_to_its_accuracy():
    def value(w):
        return np.maximum(0, 1 - SIGNS * (X @ w)).mean() + w @ w / 2

    pooled = LinearSVC(loss="hinge", C=1 / len(Y), fit_intercept=False, tol=1e-8).fit(X, Y)
    assert value(td.fit(reopened("1-sliding")[0]).model.numpy()) <= value(pooled.coef_[0]) + 0.05
