"""Safeguards of agreement, checkpoints and stopping that no ordinary run depends on."""

import errno

import numpy as np
import pytest
import torch

import torchdual as td
from tests.reference import classification, logistic_gap, models_of, pooled_logistic
from tests.threads import on_threads
from torchdual import storage
from torchdual.federation.masks import Masks
from torchdual.network.dialogue import Question, total
from torchdual.network.wire import Adder

X, Y = classification()
may_stop_short = pytest.mark.filterwarnings("ignore::torchdual.ConvergenceWarning")


def optimizer_at(sites, rows=X):
    own = slice(sites.rank, None, sites.size)
    return td.DualFGM(td.Logistic([(rows[own], Y[own])], l2=1 / len(Y)), "path")


@pytest.mark.sends("rows")
def test_no_total_is_formed_while_settings_differ():
    opened = []

    class Watched(Adder):
        def open(self, sealed, like):
            opened.append(sealed)
            return super().open(sealed, like)

    def work(sites):
        sites.adder = Watched()
        with pytest.raises(td.InputError, match="site 2 has C = 2"):
            sites.ask(Question(sums={"rows": 10}, settings={"C": 1 + sites.rank // 2}))

    on_threads(3, work, board=False)
    assert not opened


@pytest.mark.sends("rows")
def test_masks_stay_in_step_after_one_site_complains_in_place_of_its_part():
    def faulty(rank):
        if rank == 2:
            raise ValueError("bad")
        return (yield from total("rows", 1))

    def work(sites):
        sites.adder = Masks(sites.rank, {j: bytes([j + sites.rank]) * 32 for j in range(3) if j != sites.rank})
        with pytest.raises(td.InputError, match="site 2: bad"):
            sites.settle(faulty(sites.rank))
        return float(sites.settle(total("rows", sites.rank))[0])

    assert on_threads(3, work, board=False)[0] == [3.0] * 3


@pytest.mark.sends("rows", "columns")
def test_sites_that_ask_different_things_are_told_so():
    def work(sites):
        with pytest.raises(td.PeerError, match="asked each other different things"):
            sites.ask(Question({"rows" if sites.rank else "columns": 1}))

    on_threads(2, work, board=False)


@may_stop_short
def test_a_checkpoint_stays_while_another_site_cannot_write_newer_ones(tmp_path, monkeypatch):
    write = storage.write

    def full_at_site_1(path, *rest, **options):
        if path.name.startswith("site1") and not path.stem.endswith("01"):
            raise OSError(errno.ENOSPC, "No space left on device")
        write(path, *rest, **options)

    def work(sites, **options):
        optimizer, steps = optimizer_at(sites), []
        optimizer.register_step_pre_hook(lambda *_: steps.append(optimizer.steps))
        return td.fit(optimizer, checkpoint_dir=tmp_path / str(sites.rank), checkpoint_seconds=0, **options), steps

    with monkeypatch.context() as patch, pytest.warns(UserWarning, match="could not write a checkpoint"):  # noqa: PT031
        patch.setattr(storage, "write", full_at_site_1)
        unbroken = on_threads(2, work)[0][0][0]
    assert unbroken.steps > 3
    for result, steps in on_threads(2, lambda sites: work(sites, resume=True))[0]:
        assert (steps[0], result.model.tolist()) == (1, unbroken.model.tolist())


@pytest.mark.parametrize("mixing", ["tree", "gossip"])
def test_a_newcomer_joins_sites_that_start_warm(mixing):
    def work(sites):
        model, own = td.DualLogisticRegression(warm_start=True, mixing=mixing), slice(sites.rank, None, 3)
        if sites.rank:
            with td.network.alone():
                model.fit(X[own], Y[own])
        return model.fit(X[own], Y[own]).coef_

    for coef in on_threads(3, work)[0]:
        np.testing.assert_allclose(coef, pooled_logistic(X, Y).coef_, atol=1e-6)


def test_a_state_that_was_centred_otherwise_goes_on_from_its_models():
    def build():
        return td.DualFGM(td.Logistic(td.split(X + 1e3, Y, 4), l2=1 / len(Y)), "ring")

    td.fit(first := build())
    saved = first.state_dict()
    for moved in (saved["working_models"], saved["state"][0]["point"], saved["state"][0]["centre"]):
        moved[..., -1] += 0.5
    (second := build()).load_state_dict(saved)
    assert td.fit(second).converged
    weights, intercepts = models_of(second.objective)
    assert logistic_gap(X, Y, 1, weights, intercepts + 1e3 * weights.sum(-1)) <= 1e-8


@may_stop_short
def test_the_last_update_of_a_budget_of_steps_keeps_the_budget_of_rounds():
    optimizer = td.DualFGM(td.Logistic(td.split(X, Y, 4), l2=1e-3), "ring")
    assert td.fit(optimizer, max_steps=2, max_rounds=8).rounds == 8


@pytest.mark.parametrize("offset", [1e3, 1e6, 1e9])
def test_centred_columns_have_their_own_spread_as_their_scale(offset):
    """The proof of the gap measures rows in these units."""
    working = td.DualFGM(td.Logistic(td.split(X + offset, Y, 4), l2=1e-3), "ring").working
    np.testing.assert_allclose(working.scales()[:-1], X.var(0), rtol=1e-3)


def test_a_separated_group_that_rounding_hides_still_has_no_optimum():
    """The group is the one without a column of its own, and the start is so far out that it has no curvature left."""
    group = (Y == 0) & (np.arange(len(Y)) % 5 == 0)
    objective = td.Logistic(td.split(np.c_[X, ~group], Y, 4))
    objective.models.detach()[:, -2:] = torch.tensor([60.0, -60.0])
    with pytest.warns(td.ConvergenceWarning, match="separable"):
        assert td.fit(td.DualFGM(objective, "ring")).status == "no_optimum"


def test_a_state_in_other_coordinates_goes_on_from_its_models():
    random = np.random.default_rng(0)
    rows, noise = random.normal(size=(200, 3)), random.normal(size=200)
    y, far = rows.sum(1) > noise, rows + 1e4

    def optimizer_with(weights):
        return td.DualFGM(td.Logistic([(far[k::2], y[k::2], weights[k::2]) for k in (0, 1)], l2=1e-2), "ring")

    td.fit(saved := optimizer_with(np.ones(200)))
    (loaded := optimizer_with(weights := 1 + (rows[:, 0] > 0) * 9.0)).load_state_dict(saved.state_dict())
    loaded.step()
    losses = np.logaddexp(
        0, np.where(y, -1, 1) * (np.c_[far, np.ones(200)] @ saved.objective.models[0].numpy(force=True))
    )
    start = np.average(losses, weights=weights) + 5e-3 * float(saved.objective.models[0, :3].detach().square().sum())
    assert loaded.findings().value == pytest.approx(start)
