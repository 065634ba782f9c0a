"""Private runs between sites: all that is sent, the shares of the noise, and a site's budget."""

import json
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from pathlib import Path
from unittest import mock

import numpy as np
import pytest
import torch

import torchdual as td
from recipes.federation.setup import write_federation
from tests.curious import federated
from tests.federation.test_federation_failures import ring
from tests.federations import at_sites, succeeded
from tests.threads import on_threads
from torchdual.federation.masks import Masks
from torchdual.network import Sites
from torchdual.network.ledger import Ledger
from torchdual.privacy import noise
from torchdual.privacy.sums import SENSITIVITY

PRIVACY = td.Privacy(1, bounds=(0, 1), classes=[0, 1])
pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore:the private fit")]


def fit(rank, privacy=PRIVACY, n_rows=50, width=2):
    X = np.random.default_rng(rank).uniform(size=(n_rows, width))
    return td.DualLogisticRegression(privacy=privacy).fit(X, (X[:, 0] > 0.5).astype(int))


def all_that_is_sent(X, y):
    """The words and the sizes of the messages, when site 0 has these rows. All numbers must have come from OpenDP."""
    drawn, sealed, words = [], [], []
    gaussian, seal, meet = noise._gaussian, Masks.seal, Sites._meet

    def sampler(scale):
        return lambda exact: drawn.extend(noisy := gaussian(scale)(exact)) or noisy

    def work(rank, _):
        return fit(rank) if rank else td.DualLogisticRegression(privacy=PRIVACY).fit(X, y)

    noise.scale_for(1.0, 1e-5)
    with (
        mock.patch.object(noise, "_gaussian", sampler),
        mock.patch.object(Masks, "seal", lambda self, part: sealed.extend(part.tolist()) or seal(self, part)),
        mock.patch.object(Sites, "_meet", lambda self, *sent: words.append(str(sent[0])) or meet(self, *sent)),
    ):
        models, seen = federated(work)
    succeeded(models)
    assert sorted(sealed) == sorted(drawn)
    assert len(seen.messages) <= 2 * 4 * models[0].result_.run.trips  # two pieces each way on both links, and no more
    assert {name for name, _ in seen.sums} == {
        f"private:{n}" for n in ("count", "mean", "norms", "covariance", "gradient")
    }
    assert not seen.words
    return sorted(words), sorted(seen.messages)


def test_a_site_sends_only_noisy_sums_and_words_that_do_not_depend_on_its_rows():
    usual = all_that_is_sent(np.random.default_rng(0).uniform(size=(300, 2)), np.arange(300) % 2)
    assert all_that_is_sent(np.zeros((0, 2)), []) == usual
    assert all_that_is_sent([[np.nan, 1e300], [0, 0]], [1, "a rare label"]) == usual


def deviation_of_covariance(totals):
    """Of sites without rows, in units of what a trusted server would add."""
    return np.std(dict(totals)["private:covariance"]) / SENSITIVITY / (noise.scale_for(1.0, 1e-5) / 0.18**0.5)


@pytest.mark.parametrize(("colluders", "variance"), [(1, 3 / 2), (2, 3), (5, 3)])
def test_the_noise_of_those_who_do_not_collude_is_enough(colluders, variance):
    _, seen = federated(lambda rank, _: fit(rank, replace(PRIVACY, colluders=colluders), 0, 50))
    assert deviation_of_covariance(seen.sums) == pytest.approx(variance**0.5, rel=0.1)


def test_without_masks_each_site_adds_all_of_the_noise():
    parts, ask = [], Sites.ask
    with mock.patch.object(Sites, "ask", lambda self, q: parts.extend(q.sums.items()) or ask(self, q)):
        on_threads(3, lambda sites: fit(sites.rank, PRIVACY, 0, 50))
    assert deviation_of_covariance(parts) == pytest.approx(1, rel=0.1)


def test_bad_input_is_not_quoted_to_the_others_even_in_a_cluster():
    def work(sites):
        with pytest.raises(ValueError, match=r"Alice|faulty") as error:
            td.DualLogisticRegression(privacy=PRIVACY).fit([["Alice" if sites.rank else 0]], [1])
        return str(error.value)

    assert ["Alice" in told for told in on_threads(2, work)[0]] == [False, True]


def test_settings_that_differ_are_named_and_cost_nothing(tmp_path):
    ledger = Ledger(tmp_path / "ledger", 9)
    errors, seen = federated(lambda rank, _: fit(rank, replace(PRIVACY, epsilon=1 + (rank == 2))), ledger=ledger)
    assert all("site c has `epsilon=` = 2.0" in str(error) for error in errors)
    assert (ledger.spent(), seen.sums) == ((0, 0), [])


def test_a_run_is_paid_for_before_its_first_sum_and_is_not_repeated_after_a_loss(tmp_path):
    class Unlucky(Sites):
        def ask(self, question):
            if question.sums:
                paid.append(self.guards.ledger.spent()[0])
                raise td.PeerError("lost")
            return super().ask(question)

        def retry(self, job):
            with pytest.raises(td.PeerError, match="lost"):
                job(self, False)
            return job(self, True)

    paid, sites = [], Unlucky()
    sites.guards = replace(sites.guards, ledger=Ledger(tmp_path / "ledger", 9))
    with td.network.using(sites), pytest.raises(td.PeerError, match="a second time"):
        fit(0)
    assert paid == [1] == [sites.guards.ledger.spent()[0]]


def test_a_link_that_is_lost_for_good_ends_the_run_at_all_sites(tmp_path):
    federation, relay, own = ring(tmp_path, relayed=True)
    add, names = noise.Noise.add, []

    def cutting(source, name, exact):
        if name == "gradient" and name not in names:
            relay.cut(600, silently=True)
        names.append(name)
        return add(source, name, exact)

    with mock.patch.object(noise.Noise, "add", cutting):
        errors = at_sites(federation, "abcd", lambda k, _: fit(k), own, timeout=3, privacy_ledger=tmp_path / "ledger")
    relay.close()
    assert all(isinstance(error, td.PeerError) and "a second time" in str(error) for error in errors)
    assert names.count("count") == 4 == Ledger(tmp_path / "ledger", None).spent()[0]


def test_a_budget_in_a_real_federation(tmp_path):
    def work(rank, sites):
        def refusal(job):
            with pytest.raises(td.InputError) as error:
                job()
            return str(error.value)

        model = fit(rank, n_rows=[50, 1, 0, 50][rank])
        trips = sites.tally.since().trips
        return model, trips, refusal(lambda: fit(rank)), refusal(lambda: fit(rank, None))

    own = {"a": {"privacy_budget": 1.5, "privacy_ledger": tmp_path / "ledger"}}
    first, *others = succeeded(at_sites(write_federation(tmp_path, "abcd"), "abcd", work, own))
    assert first[1] <= 30
    assert first[0].result_.covers == list("abcd")
    assert "1 of this site's `privacy_budget=` of 1.5 is gone" in first[2]
    assert "not differentially private" in first[3]
    for model, _, *refusals in others:
        np.testing.assert_array_equal(model.coef_, first[0].coef_)
        assert all("site a: its input is faulty" in refusal for refusal in refusals)
    assert json.loads((tmp_path / "ledger").read_text())["sites"] == list("abcd")


@pytest.mark.parametrize("send", [Sites.sum, Sites.share, lambda sites, part: sites.swap({0: part}, {})])
def test_a_budget_lets_nothing_exact_through(send, tmp_path):
    errors, seen = federated(lambda _, sites: send(sites, torch.ones(1)), ledger=Ledger(tmp_path / "ledger", 1))
    assert all("not differentially private" in str(error) for error in errors)
    assert not seen.sums


def test_runs_at_the_same_time_cannot_overspend(tmp_path):
    ledger = Ledger(tmp_path / "ledger", 0.3)
    with ThreadPoolExecutor(6) as pool:
        runs = [pool.submit(ledger.charge, 0.1, 1e-6, 1, None) for _ in range(6)]
    assert sum(run.exception() is None for run in runs) == 3
    assert list(map(float, ledger.spent())) == [0.3, 3e-6]


@pytest.mark.parametrize(
    "line", ['{"format": 1, "eps', '{"format": 1, "epsilon": -1, "delta": 0.1}', '{"format": 2}', "3"]
)
def test_a_ledger_that_cannot_be_read_allows_no_run(line, tmp_path):
    (tmp_path / "ledger").write_text(line)
    with pytest.raises(td.InputError, match=r"line 1|newer"):
        Ledger(tmp_path / "ledger", 9).admit(1, 1)


def test_a_stored_ledger_opens():
    assert list(map(float, Ledger(Path(__file__).parents[1] / "formats/ledger-1.jsonl", None).spent())) == [1.5, 2e-5]
