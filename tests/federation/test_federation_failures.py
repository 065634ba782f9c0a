"""Links that drop, and sites that die, come late or stay away."""

import json
import os
import signal
from functools import partial

import numpy as np
import pytest

import torchdual as td
from recipes.federation.relay import Relay
from recipes.federation.setup import free_addresses, identity_flags, write_federation
from tests.federations import at_sites, succeeded
from tests.processes import Command, linux_only
from tests.reference import classification, pooled_logistic
from tests.tables import patients, write
from torchdual.optim import DecentralizedOptimizer

pytestmark = [pytest.mark.slow, linux_only]
X, Y = classification(240)
NAMES = "a", "b", "c", "d"
RING = "ab", "bc", "cd", "da"


def fit_part(k, _, **options):
    return td.DualLogisticRegression().fit(X[k::4], Y[k::4], **options)


def assert_pooled(outcomes, rows=slice(None)):
    for model in succeeded(outcomes):
        np.testing.assert_allclose(model.coef_, pooled_logistic(X[rows], Y[rows]).coef_, atol=1e-7)


def ring(folder, relayed=False):
    addresses = dict(zip(NAMES, free_addresses(4), strict=True))
    relay = Relay(addresses["b"]) if relayed else None
    federation = write_federation(
        folder, NAMES, map(list, RING), {**addresses, **({"b": relay.address} if relay else {})}
    )
    return federation, relay, {"b": {"listen": addresses["b"]}}


def cutting(relay, seconds, silently):
    def cut(_, record):
        if record.step == 2 and not cuts:
            cuts.append(relay.cut(seconds, silently=silently))

    cuts = []
    return lambda k, sites: fit_part(k, sites, callbacks=[] if k else [cut])


@pytest.mark.parametrize("silently", [False, True])
def test_a_cut_link_is_mended_unseen(tmp_path, silently):
    federation, relay, own = ring(tmp_path, relayed=True)
    models = at_sites(federation, NAMES, cutting(relay, 1, silently), own)
    relay.close()
    assert_pooled(models)
    assert models[0].result_.seconds > 1


def test_a_link_that_fails_for_good_is_routed_around(tmp_path):
    federation, relay, own = ring(tmp_path, relayed=True)
    models = at_sites(federation, NAMES, cutting(relay, 600, True), own, timeout=3)
    relay.close()
    assert_pooled(models)
    assert (models[0].graph_.n_edges, models[0].result_.covers) == (3, [*NAMES])


def test_sites_start_in_any_order(tmp_path):
    assert_pooled(
        at_sites(write_federation(tmp_path, NAMES), NAMES, fit_part, {"b": {"delay": 1.5}, "d": {"delay": 0.7}})
    )


def test_a_site_that_stays_away_is_named_everywhere(tmp_path):
    for error in at_sites(write_federation(tmp_path, NAMES), "abc", fit_part, timeout=2):
        assert isinstance(error, td.PeerError)
        assert str(error).startswith("site d stayed away")


def test_a_run_goes_on_without_a_site_and_says_whose_rows_it_covers(tmp_path):
    models = at_sites(ring(tmp_path)[0], "abc", fit_part, timeout=2, min_sites=3)
    assert_pooled(models, np.arange(len(Y)) % 4 < 3)
    td.save(models[0], tmp_path)
    assert td.load(tmp_path).result_.covers == ["a", "b", "c"]


def die_at(step):
    real = DecentralizedOptimizer.step

    def doomed(optimizer, *arguments):
        if optimizer.steps == step:
            os.kill(os.getpid(), signal.SIGKILL)
        return real(optimizer, *arguments)

    DecentralizedOptimizer.step = doomed


@pytest.mark.parametrize(("victim", "step", "flags"), [("a", 3, []), ("b", 2, ["--checkpoint-seconds", 0])])
def test_a_killed_site_comes_back_with_resume(tmp_path, victim, step, flags):
    federation = write_federation(tmp_path, NAMES)
    files = {name: write(tmp_path / f"{name}.csv", patients(80, k).to_csv(index=False)) for k, name in enumerate(NAMES)}

    def command(name, *more, prepare=None):
        words = "train", files[name], "--target", "outcome", "--json", "--out", tmp_path / name, *flags, *more
        return Command(*words, *identity_flags(federation, name), prepare=prepare)

    others = [name for name in NAMES if name != victim]
    with command(others[0]) as first, command(others[1]) as second, command(others[2]) as third:
        with command(victim, prepare=partial(die_at, step)) as doomed:
            assert doomed.finish()[0] == -signal.SIGKILL
        with command(victim, "--resume") as back:
            outcomes = [site.finish() for site in (first, second, third, back)]
    assert [(code, json.loads(out or "{}").get("masked")) for code, out, _ in outcomes] == [(0, True)] * 4, outcomes
    assert ("resuming at round" in outcomes[0][2]) == bool(flags)
    rows = td.read_sites(files.values(), target="outcome").training
    for name in NAMES:
        np.testing.assert_allclose(td.load(tmp_path / name).coef_, pooled_logistic(rows.X, rows.y).coef_, atol=1e-7)
