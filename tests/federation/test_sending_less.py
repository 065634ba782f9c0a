"""Totals that would give rows away are not sent. The curious site reads what our sites sent it, on invented rows."""

import itertools
import os
import stat
from fractions import Fraction

import numpy as np
import pytest
import torch
from sklearn.metrics import roc_auc_score

import torchdual as td
from recipes.federation.setup import write_federation
from tests.curious import CURIOUS, federated, is_among, square
from tests.federation.test_federation_parts import masked_sum
from tests.federations import at_sites, succeeded
from tests.reference import classification
from tests.tables import patients, write
from torchdual.federation import masks
from torchdual.model import metrics
from torchdual.model.families import classes

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::torchdual.DataWarning")]
X, Y = classification(240)


def test_no_histogram_gives_outcomes_away(tmp_path, monkeypatch):
    frames = [patients(40, seed) for seed in range(3)]
    paths = [write(tmp_path / f"{k}.csv", frame.to_csv(index=False)) for k, frame in enumerate(frames)]

    def work(k, _):
        rows = (data := td.read_sites(paths[k], target="outcome")).training
        model = td.DualLogisticRegression().fit(rows.X, rows.y)
        return model.decision_function(rows.X), rows.y == model.classes_[1], td.score_sites(model, data).train_auc

    def outcomes_read(results, seen):
        """How many foreign rows' outcomes follow from their features, which give their scores and so their bins."""
        sums = {name.split("auc ")[-1]: total for name, total in seen.sums}
        if "score moments" not in sums:
            return 0
        n, first, second = sums["score moments"][0]
        own = [((u[:, None] - first / n) / np.sqrt(second / n - (first / n) ** 2), y * 1) for u, y, _ in results]
        each = [metrics._histograms(u, y, np.ones(len(y))).reshape(2, -1) for u, y in own]
        foreign = sums["score tallies"].reshape(2, -1) - each[CURIOUS]
        return ((each[0] + each[2]) * (foreign[::-1] == 0)).sum()

    results, seen = federated(work)
    assert outcomes_read(results, seen) == 0
    assert max(total.size for name, total in seen.sums if name.startswith("scores:")) <= 4
    pairs = [y.sum() * (~y).sum() for _, y, _ in results]
    assert results[0][2] == pytest.approx(np.average([roc_auc_score(y, u) for u, y, _ in results], weights=pairs))

    without_masks = type("Cluster", (), {"size": 3, "masked": False})
    monkeypatch.setattr(classes, "metric_for", lambda name, _: metrics.metric_for(name, without_masks))
    assert outcomes_read(*federated(work)) >= 70  # of 80


def test_one_process_has_the_exact_auc():
    rng = np.random.default_rng(0)
    scores, y, weights = rng.integers(0, 9, (50, 1)) * 1e-9 + 5, rng.integers(0, 2, 50), rng.random(50)
    metric = metrics.metric_for("roc_auc", td.network.Sites())
    expected = roc_auc_score(y, scores[:, 0], sample_weight=weights)
    assert metric.result(metric.tally(scores, y, weights)) == pytest.approx(expected, abs=1e-14)


def test_no_two_hessians_of_the_squared_hinge_differ_by_a_row():
    rng = np.random.default_rng(2)
    X = rng.normal(size=(240, 5))
    Y = X @ np.ones(5) + rng.normal(size=240) > 0

    def rows_read(seen):
        matrices = [step.totals["curvature"] for step in seen.steps if "curvature" in step.totals]
        if matrices[0].size != (X.shape[1] + 1) * (X.shape[1] + 2) // 2:
            return sum(not np.allclose(one, matrices[0], rtol=1e-12) for one in matrices)
        changes = [square(one - other)[-1] for one, other in itertools.pairwise(matrices)]
        return sum(is_among(row[:-1] / row[-1], X) for row in changes if abs(row[-1]) > 1e-9)

    def work(k, _):
        return td.DualLinearSVC().fit(X[k::3], Y[k::3])

    assert rows_read(federated(work, least=1)[1])
    (model, *_), seen = federated(work)
    assert not rows_read(seen)
    assert model.result_.converged
    np.testing.assert_allclose(model.coef_, td.DualLinearSVC().fit(X, Y).coef_, atol=1e-4)


@pytest.mark.filterwarnings("ignore::torchdual.ConvergenceWarning")
@pytest.mark.parametrize("options", [{"C": np.inf}, {"max_iter": 2}, {"C": np.inf, "separable": True}])
def test_the_pooled_hessian_stays_at_the_root(options):
    rows = np.random.default_rng(0).normal(size=(len(Y), 30))
    y = rows[:, 0] > 0 if options.pop("separable", False) else Y
    (model, *_), seen = federated(lambda k, _: td.DualLogisticRegression(**options).fit(rows[k::3], y[k::3]))
    assert max(message.length for message in seen.messages if message.sender == CURIOUS) < 8 * 31 * 32 / 2
    alone = td.DualLogisticRegression(**options).fit(rows, y, agents=np.arange(len(y)) % 3)
    assert model.result_.status == alone.result_.status
    for kind in ("model", "robust") if alone.result_.converged else ():
        np.testing.assert_allclose(model.summary(kind), alone.summary(kind), rtol=1e-6, atol=1e-9)


@pytest.mark.parametrize(("size", "is_given"), [(3, False), (4, True)])
def test_clustered_errors_need_four_sites_however_many_agents_they_host(size, is_given):
    def work(k, _):
        return td.DualLogisticRegression(C=np.inf).fit(X[k::size], Y[k::size], agents=np.arange(240 // size) % 2)

    assert ("site" in federated(work, size=size)[0][0].inference_.errors) == is_given


def test_the_last_bits_of_a_total_do_not_tell_the_sites_rows(monkeypatch):
    """The root reads exact totals of parts that are known but for a site's rows, and tries every number of rows."""
    factors, counts = np.random.default_rng(0).random(12), (137, 211, 173)

    def fitting_counts():
        digits = masks._unpack(masked_sum([factors * (count / 521) for count in counts])[0])[:, :-1].T.tolist()
        totals = [
            sum(digit * Fraction(2) ** place for digit, place in zip(row, masks.PLACES, strict=True)) for row in digits
        ]
        splits = [(first, 211, 310 - first) for first in range(1, 156)]
        errors = [
            sum(
                abs(total - sum(Fraction(f * (n / 521)) for n in split))
                for f, total in zip(factors, totals, strict=True)
            )
            for split in splits
        ]
        return [split for split, error in zip(splits, errors, strict=True) if error <= 1.5 * min(errors)]

    assert len(fitting_counts()) > 100
    monkeypatch.setattr(masks, "_blurred_digits", masks._digits)
    assert fitting_counts() == [counts]


@pytest.mark.sends("unnamed")
def test_after_a_lost_site_no_sum_goes_unmasked(tmp_path):
    def work(k, sites):
        if k == 2:
            raise RuntimeError("this site fails")
        with pytest.raises(td.PeerError):
            td.DualRidge().fit(X, Y)
        sent, swap = [], sites.transport.swap
        sites.transport.swap = lambda outgoing, incoming: sent.extend(outgoing.values()) or swap(outgoing, incoming)
        with pytest.raises(td.PeerError):
            sites.sum(torch.tensor([1234.5], dtype=torch.float64))
        return sites.masked, np.float64(1234.5).tobytes() in b"".join(sent)

    assert succeeded(at_sites(write_federation(tmp_path, "abc"), "abc", work)[:2]) == [(True, False)] * 2


@pytest.mark.sends("unnamed")
def test_a_failure_between_two_sets_of_masks_leaves_none_to_send_with(tmp_path):
    def work(k, sites):
        def lose_too_many():
            raise td.PeerError("too few sites are left")

        sites.sum(torch.ones(1))
        sites._view, sites.transport.follow_view = None, lose_too_many
        with pytest.raises(td.PeerError, match="too few"):
            td.DualRidge().fit(X, Y)
        with pytest.raises(td.PeerError, match="no masks in common"):
            sites.sum(torch.ones(1))

    succeeded(at_sites(write_federation(tmp_path, "abc"), "abc", work))


@pytest.mark.skipif(os.name != "posix", reason="needs POSIX permissions")
def test_only_their_owner_may_read_checkpoints(tmp_path):
    before = os.umask(0)
    try:
        td.DualRidge().fit(X, Y, checkpoint_dir=tmp_path, checkpoint_seconds=0)
    finally:
        os.umask(before)
    assert {stat.S_IMODE(path.stat().st_mode) for path in tmp_path.glob("*.safetensors")} == {0o600}
