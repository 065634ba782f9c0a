"""Training in a federation: the model, the masks, the guards, and who is let in."""

import copy
import datetime as dt
import json
import stat

import numpy as np
import pandas as pd
import pytest
import torch
from cryptography.hazmat.primitives.asymmetric import ec
from scipy.stats import chi2_contingency, chisquare
from sklearn.datasets import load_breast_cancer, load_svmlight_file

import torchdual as td
from recipes.federation.relay import Relay
from recipes.federation.setup import HOSPITALS, free_addresses, write_federation
from tests.federations import Site, at_sites, succeeded
from tests.processes import until
from tests.reference import classification, pooled_logistic
from tests.tables import dense, patients, run, write
from torchdual.data.splits import deal
from torchdual.federation import frames, keys, rpc
from torchdual.federation.config import Federation, Identity

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::torchdual.DataWarning")]
X, Y = classification(240)
NAMES = "a", "b", "c", "d"


@pytest.fixture
def path(tmp_path):
    return write_federation(tmp_path, NAMES)


def assert_as_in_one_process(federation, X, y):
    owners = deal(y, 4, "label")
    models = succeeded(
        at_sites(federation, NAMES, lambda k, _: td.DualLogisticRegression().fit(X[owners == k], y[owners == k]))
    )
    kept = np.setdiff1d(np.arange(X.shape[1]), models[0].left_out_)
    alone = td.DualLogisticRegression(graph="path").fit(X[:, kept], y, agents=owners)
    for model in models:
        np.testing.assert_allclose(model.coef_[:, kept], alone.coef_, rtol=0, atol=1e-8)
        assert not model.coef_[:, model.left_out_].any()
        assert (model.result_.total_rounds, model.result_.covers) == (alone.result_.total_rounds, [*NAMES])
        assert (model.floats_gathered_, model.agents_.tolist()) == (0, [*NAMES])
    return models[0].left_out_


def test_raw_breast_cancer(path):
    assert not assert_as_in_one_process(path, *load_breast_cancer(return_X_y=True))


def test_a9a(path, data_dir):
    assert assert_as_in_one_process(path, *load_svmlight_file(data_dir / "a9a")) == [122]  # one row has it


def read_and_fit(file, **options):
    data = td.read_sites(file, **options)
    rows = data.training
    model = td.DualLogisticRegression().fit(rows.X, rows.y, agents=rows.agents)
    return data, model, td.score_sites(model, data), td.gain_from_joining(model, data)


def test_the_four_hospitals(path, data_dir):
    files, options = (
        [data_dir / f"processed.{name}.data" for name in HOSPITALS],
        {"target": -1, "positive": [1, 2, 3, 4]},
    )
    _, alone, expected, _ = read_and_fit(files, **options)
    for _, model, scores, gains in succeeded(at_sites(path, NAMES, lambda k, _: read_and_fit(files[k], **options))):
        np.testing.assert_allclose(model.coef_, alone.coef_, rtol=0, atol=1e-8)
        assert (scores[:4], len(gains)) == (pytest.approx(expected[:4]), 1)


def test_only_names_travel_in_words_and_nothing_in_the_clear(tmp_path):
    inner = dict(zip("bc", free_addresses(2), strict=True))
    relay = Relay(inner["b"])
    federation = write_federation(tmp_path, NAMES, addresses={**inner, "b": relay.address})
    frames_ = [patients(n_rows, seed) for seed, n_rows in enumerate((137, 211, 173, 191))]
    files = [write(tmp_path / f"secret{k}.csv", frame.to_csv(index=False)) for k, frame in enumerate(frames_)]
    own = {"a": {"log_sent": tmp_path / "sent"}, "b": {"listen": inner["b"]}}
    options = {"target": "outcome", "scale": True}
    data, *_ = succeeded(at_sites(federation, NAMES, lambda k, _: read_and_fit(files[k], **options), own))[0]
    relay.close()
    np.testing.assert_allclose(
        dense(data.training.X), dense(td.read_sites(files, **options).training.X)[:137], atol=1e-12
    )
    entries = [json.loads(line) for line in (tmp_path / "sent").read_text().splitlines()]
    words = json.dumps([entry["text"] for entry in entries[1:] if "text" in entry])
    assert "paulo" in words
    assert not any(secret in words for secret in ("secret", " 137,", " 137]", "[137", f"{frames_[0].age.mean():.3f}"))
    assert {(entry["to"], entry["what"]) for entry in entries if "bytes" in entry} == {
        ("b", "words"),
        ("b", "words, and a masked sum, or its total"),
        ("b", "masked sum, or its total"),
    }
    assert len(relay.capture) > sum(entry.get("bytes", 0) for entry in entries)
    assert not any(word in relay.capture for word in (b"income", b"paulo", b"outcome"))


@pytest.mark.sends("unnamed")
def test_a_relay_receives_noise_whatever_the_data(path):
    """Site b hears a's part. It is the same noise when a's data change and d's make up for it."""

    def work(k, sites):
        heard, swap = [], sites.transport.swap
        sites.transport.swap = lambda *messages: heard.append(found := swap(*messages)) or found
        views = []
        for shift in (0.0, 1e9):
            total = sites.sum(torch.full((4000,), [1 + shift, 2, 3, 4 - shift][k], dtype=torch.float64))
            views.append(np.frombuffer(next((found[0] for found in heard if 0 in found), b""), np.uint8))
            assert (total == 10).all()
            heard.clear()
        return views

    counts = [np.bincount(view, minlength=256) for view in succeeded(at_sites(path, NAMES, work))[1]]
    assert counts[0].sum() == 48 * 4001
    assert min(chi2_contingency(counts).pvalue, *(chisquare(own).pvalue for own in counts)) > 1e-7


def test_only_all_other_sites_together_can_take_a_sites_masks_off(path):
    """Site b's neighbours a and c hold every secret that it has but the one with d."""
    adders = succeeded(at_sites(path, NAMES, lambda k, sites: sites.adder))
    part = torch.arange(5.0, dtype=torch.float64)

    def guess(colluders):
        known = copy.copy(adders[1])
        known._secrets = {rank: adders[rank]._secrets[1] for rank in colluders}
        return known.seal(part)

    sent = copy.copy(adders[1]).seal(part)
    assert guess([0, 2, 3]) == sent
    assert sent not in [guess(colluders) for colluders in ([0, 2], [0, 3], [2, 3])]


@pytest.mark.parametrize("names", ["abc", "abcd"])
def test_clustered_errors_need_four_masked_sites(tmp_path, names):
    models = at_sites(write_federation(tmp_path, names), names, lambda k, own: fit_part(k, own, len(names), C=np.inf))
    for model in succeeded(models):
        assert ("site" in model.inference_.errors) == (len(names) == 4)
        assert model.summary("robust")["std_err"].gt(0).all()


def fit_part(k, _, n_sites=4, **settings):
    return td.DualLogisticRegression(**settings).fit(X[k::n_sites], Y[k::n_sites])


@pytest.mark.parametrize("settings", [{"mixing": "gossip"}, {"solver": "admm"}])
def test_gossip_needs_every_sites_consent(path, settings):
    def work(k, sites):
        return fit_part(k, sites, **settings)

    assert all("cannot be masked" in str(error) for error in at_sites(path, NAMES, work))
    assert all("`unmasked=` = True" in str(error) for error in at_sites(path, NAMES, work, {"c": {"unmasked": True}}))
    for model in succeeded(at_sites(path, NAMES, work, unmasked=True)):
        np.testing.assert_allclose(model.coef_, pooled_logistic(X, Y).coef_, atol=1e-6)


def test_two_sites_cannot_be_masked(tmp_path):
    federation = write_federation(tmp_path, "ab")
    assert all("2 sites cannot be masked" in str(error) for error in at_sites(federation, "ab", fit_part))
    for model in succeeded(at_sites(federation, "ab", lambda k, sites: fit_part(k, sites, 2), unmasked=True)):
        np.testing.assert_allclose(model.coef_, pooled_logistic(X, Y).coef_, atol=1e-7)


@pytest.mark.parametrize(
    ("spoil", "guards", "cause"),
    [
        (lambda frame: frame[:9], {}, "9 rows, and its own guard `min_rows=` asks for 10"),
        (lambda frame: frame, {"min_rows": 61}, "asks for 61"),
        (lambda frame: frame, {"allow_columns": ["age"]}, "would use 'outcome'"),
        (lambda frame: frame.assign(age=["Hilda Secret", *frame.age[1:] + 0.5]), {}, "'Hilda Secret' is not a number"),
    ],
)
def test_a_sites_own_refusal_is_named_to_the_others_without_its_details(path, spoil, guards, cause):
    files = [
        write(path.parent / f"{k}.csv", (spoil if k == 3 else pd.DataFrame)(patients(60, k)).to_csv(index=False))
        for k in range(4)
    ]
    *others, own = at_sites(path, NAMES, lambda k, _: td.read_sites(files[k], target="outcome"), {"d": guards})
    assert cause in str(own)
    assert {str(error) for error in others} == {
        "site d: its input is faulty, or one of its own guards forbids the run; its own output says why"
    }


def test_rare_categories_and_barred_columns_are_never_named(path):
    frames_ = [patients(60, seed) for seed in range(4)]
    frames_[0] = frames_[0].assign(hiv=1, city=["Tiny", "Tiny", *frames_[0].city[2:]])
    files = [write(path.parent / f"{k}.csv", frame.to_csv(index=False)) for k, frame in enumerate(frames_)]
    own = {"a": {"allow_columns": [*frames_[1]], "log_sent": path.parent / "sent"}, "b": {"min_category_rows": 0}}
    first, second, *_ = succeeded(at_sites(path, NAMES, lambda k, _: td.read_sites(files[k], target="outcome"), own))
    assert first.schema == second.schema
    assert "1 value with fewer than 3 rows" in first.warnings[0]
    assert not any(word in (path.parent / "sent").read_text().lower() for word in ("tiny", "hiv"))


def test_a_rare_class_is_not_named(path):
    *others, own = at_sites(
        path,
        NAMES,
        lambda k, _: td.DualLogisticRegression().fit(X[:20], ["x", "y"] * 9 + ["rare" if k == 3 else "x"] * 2),
    )
    assert "'rare' has fewer rows" in str(own)
    assert all("site d" in str(error) and "rare" not in str(error) for error in others)


def expire(folder, name):
    key, start = ec.generate_private_key(ec.SECP256R1()), dt.datetime(2020, 1, 1, tzinfo=dt.UTC)
    write(folder / f"keys/{name}.key", keys.private_pem(key))
    write(folder / f"keys/{name}.crt", keys.self_signed(name, key, start, start + dt.timedelta(1)))


def test_intruders_are_told_why_and_the_run_goes_on(tmp_path, monkeypatch, caplog):
    addresses = dict(zip("bc", free_addresses(2), strict=True))
    real = write_federation(tmp_path, NAMES, addresses=addresses)
    waiting = Site(real, "b", lambda sites: fit_part(1, sites))

    def refusal(name, federation=real):
        identity = Identity.of(Federation.read(federation), name, tmp_path / f"keys/{name}.key")
        with pytest.raises(rpc.Refusal) as caught, rpc.dial(identity, "b", "life"):
            pass
        return str(caught.value)

    until(lambda: "nothing listens" not in refusal("d"))
    assert "site d is a member, but no neighbour of site b" in refusal("d")
    assert "is a stranger" in refusal("x", write_federation(tmp_path, "xbc", None, addresses, "strangers.toml"))
    assert "different federation files" in refusal(
        "a", write_federation(tmp_path, "abc", None, addresses, "other.toml")
    )
    digest = Federation.read(real).digest
    for hello, cause in [
        (("a", digest, "life", td.__version__), "claims to be site a"),
        (("d", digest, "life", "9.9", 99), "site d speaks protocol 99 (torchdual 9.9), and site b protocol"),
    ]:
        with monkeypatch.context() as patch:
            patch.setattr(rpc, "greeting", lambda *_, hello=hello: frames.Hello(*hello))
            assert cause in refusal("d")
    assert "refused site d: site d is a member, but no neighbour" in caplog.text
    others = [Site(real, name, lambda sites, k=k: fit_part(k, sites)) for k, name in enumerate(NAMES) if name != "b"]
    for model in succeeded([site.outcome() for site in (waiting, *others)]):
        np.testing.assert_allclose(model.coef_, pooled_logistic(X, Y).coef_, atol=1e-7)


def test_a_member_at_anothers_address_is_not_trusted(tmp_path):
    (address,) = free_addresses(1)
    real = Federation.read(write_federation(tmp_path, "abc", addresses={"b": address}))
    squatting = Federation.read(write_federation(tmp_path, "acb", addresses={"c": address}, file="other.toml"))
    listener = rpc.Listener(Identity.of(squatting, "c", tmp_path / "keys/c.key"), "life", lambda *_: iter(()))
    with (
        pytest.raises(rpc.Refusal, match="a certificate other than"),
        rpc.dial(Identity.of(real, "a", tmp_path / "keys/a.key"), "b", "life"),
    ):
        pass
    listener.stop()


def test_a_frame_over_the_limit_is_never_read(tmp_path):
    federation, heard = Federation.read(write_federation(tmp_path, "abc")), []

    def talk(hello, incoming, hang_up):
        for frame in incoming:
            heard.append(len(frame))
            yield b"thanks"

    listener = rpc.Listener(Identity.of(federation, "b", tmp_path / "keys/b.key"), "life", talk)
    with rpc.dial(Identity.of(federation, "a", tmp_path / "keys/a.key"), "b", "life") as (_, call, send):
        send(iter([bytes(frames.LARGEST_FRAME), bytes(frames.LARGEST_FRAME + 1)]))
        with pytest.raises(rpc.grpc.RpcError):
            list(call)
    listener.stop()
    assert heard == [frames.LARGEST_FRAME]


def test_keys_are_private_and_never_overwritten(tmp_path, capsys):
    assert run(capsys, "keygen", "köln", "--out", tmp_path)[0] == 0
    before = (key := tmp_path / "köln.key").read_bytes()
    assert stat.S_IMODE(key.stat().st_mode) == 0o600
    code, _, err = run(capsys, "keygen", "köln", "--out", tmp_path)
    assert (code, "never overwritten" in err, key.read_bytes()) == (2, True, before)
    assert run(capsys, "keygen", "../up", "--out", tmp_path)[0] == 2


def check(capsys, federation, name, key=None, wait=0):
    key = federation.parent / f"keys/{key or name}.key"
    code, out, _ = run(
        capsys, "federation", "check", federation, "--site", name, "--key", key, "--wait", wait, "--json"
    )
    return code, {
        finding["subject"]: f"{finding['state']}: {finding['detail']}" for finding in json.loads(out)["findings"]
    }


def test_check_names_each_fault_and_disturbs_no_run(path, capsys):
    assert "it is that of site b" in check(capsys, path, "a", "b")[1]["key"]
    code, found = check(capsys, path, "b")
    assert (code, found["port"][:2], found["link to a"][:7]) == (1, "ok", "unknown")
    assert "nothing listens" in found["link to c"]
    waiting = [Site(path, name, lambda sites, k=k: fit_part(k, sites)) for k, name in enumerate("abc")]
    assert check(capsys, path, "d", wait=20)[0] == 0
    assert "in use" in check(capsys, path, "c")[1]["port"]
    last = Site(path, "d", lambda sites: fit_part(3, sites))
    assert all(model.result_.converged for model in succeeded([site.outcome() for site in (*waiting, last)]))
    expire(path.parent, "c")
    assert "expired on 2020-01-02" in check(capsys, path, "c")[1]["key"]
    assert "expired on 2020-01-02" in check(capsys, path, "d")[1]["link to c"]
