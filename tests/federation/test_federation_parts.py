"""The masks' arithmetic, and the parsers of what other people write."""

import json
import math

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

import torchdual as td
from recipes.federation.setup import write_federation
from torchdual.federation import frames
from torchdual.federation.config import Federation, Identity
from torchdual.federation.key_agreement import KeyAgreement
from torchdual.federation.masks import Masks
from torchdual.federation.mesh import Connection, Mesh
from torchdual.network import sites


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    return write_federation(tmp_path_factory.mktemp("federation"), "abc", addresses={"b": "127.0.0.1:7001"})


def identity(path, name):
    return Identity.of(Federation.read(path), name, path.parent / f"keys/{name}.key")


def masks(n_sites=3):
    return [Masks(k, {j: bytes([j + k]) * 32 for j in range(n_sites) if j != k}) for k in range(n_sites)]


def masked_sum(parts):
    adders, parts = masks(), [torch.tensor(part, dtype=torch.float64) for part in parts]
    sealed = adders[0].combine([adder.seal(part) for adder, part in zip(adders, parts, strict=True)], parts[0])
    return sealed, adders[0].open(sealed, parts[0]).tolist()


@given(st.lists(st.floats(-1e45, 1e45), min_size=3, max_size=3))
def test_a_masked_sum_is_exact_but_for_its_last_bits(parts):
    (total,) = masked_sum([[part] for part in parts])[1]
    assert total == pytest.approx(math.fsum(parts), abs=3e-15 * sum(map(abs, parts)) + 1e-56)


@given(st.lists(st.integers(-(2**51), 2**51), min_size=3, max_size=3))
def test_a_masked_sum_of_whole_numbers_is_exact(parts):
    assert masked_sum([[part] for part in parts])[1] == [sum(parts)]


def test_the_root_learns_the_total_and_not_how_it_came_about():
    assert masked_sum([[-1e11], [1e11 + 0.25], [-3.0]])[0] == masked_sum([[0.0], [0.0], [-2.75]])[0]


def test_what_is_not_finite_stays_so():
    assert masked_sum([[np.nan, -np.inf, 1e300, 1], [1, np.inf, -1e300, 2], [0] * 4])[1] == [np.inf] * 3 + [3]


def test_no_mask_is_used_twice_and_sites_out_of_step_are_noticed():
    adders, zero = masks(), torch.zeros(3, dtype=torch.float64)
    assert adders[0].seal(zero) != adders[0].seal(zero)
    with pytest.raises(td.PeerError, match="did not cancel"):
        adders[0].open(adders[0].combine([adder.seal(zero) for adder in adders], zero), zero)


def test_a_relay_cannot_pass_its_own_key_off_as_anothers(path):
    a, b, c = (KeyAgreement(identity(path, name)) for name in "abc")
    offers = [a.offer, b.offer, c.offer]
    assert (
        a.secrets(["a", "b", "c"], offers)[2]
        == c.secrets(["a", "b", "c"], offers)[0]
        != a.secrets(["a", "b", "c"], offers)[1]
    )
    for forged in (b.offer, [b.offer[0], c.offer[1]], ["zz", ""], None):
        with pytest.raises(td.PeerError, match="site c's masks"):
            a.secrets(["a", "b", "c"], [a.offer, b.offer, forged])


def edited(original):
    def apply(edits):
        data = bytearray(original)
        for place, length, insert in edits:
            data[place % (len(data) + 1) : place % (len(data) + 1) + length] = insert
        return bytes(data)

    inserts = st.binary(max_size=3) | st.sampled_from(
        [b"[]", b"{}", b'""', b"1", b"\n", b"=", b".", b"null", b"\\u0000", b"9" * 5000, b"[" * 3000]
    )
    return st.lists(st.tuples(st.integers(0, 400), st.integers(0, 12), inserts), min_size=1, max_size=4).map(apply)


VALUES = st.recursive(
    st.booleans()
    | st.integers()
    | st.sampled_from(["a", "b", "", "keys/a.crt", "keys/a.key", "keys", "h:1", "h:0", "x" * 5000]),
    lambda inner: st.lists(inner, max_size=3),
    max_leaves=6,
)


@settings(max_examples=400)
@given(st.data())
def test_a_damaged_federation_file_gives_a_message(path, data):
    lines = path.read_text().splitlines()
    place = data.draw(st.sampled_from([k for k, line in enumerate(lines) if "=" in line]))
    lines[place] = f"{lines[place].split()[0]} = {json.dumps(data.draw(VALUES))}"
    (other := path.with_name("damaged.toml")).write_bytes(
        data.draw(edited(path.read_bytes()) | st.just("\n".join(lines).encode()))
    )
    try:
        federation = Federation.read(other)
    except td.InputError as error:
        federation = str(error)
    assert "damaged.toml" in federation if isinstance(federation, str) else len(federation.links) >= 1


@settings(max_examples=100)
@given(st.data())
def test_a_damaged_key_or_certificate_gives_a_message(path, data):
    file = path.parent / data.draw(st.sampled_from(["keys/a.key", "keys/a.crt"]))
    whole = file.read_bytes()
    file.write_bytes(data.draw(edited(whole)))
    try:
        outcome = identity(path, "a").key_path.name
    except td.InputError as error:
        outcome = str(error)
    finally:
        file.write_bytes(whole)
    assert "a.key" in outcome or "a.crt" in outcome


VIEW = frames.View(0, frozenset([("b", "c")]))
FRAMES = [frames.Frame(kind, frames.View().tag, 0, 0, VIEW.pack()).pack() for kind in frames.Kind]


@settings(max_examples=400)
@given(raw=st.one_of(*map(edited, [*FRAMES, frames.Hello("a", "digest", "life", "1").pack(), b'[0,["",1]]'])))
def test_a_damaged_message_gives_a_clear_error(path, raw):
    mesh, outcomes = Mesh(identity(path, "a"), 100), []
    mesh.closed.set()
    mesh.attach("b", "life", connection := Connection(lambda: None))
    for parse in (frames.Hello.parse, lambda raw: mesh.take("b", connection, raw), lambda raw: sites._parse([raw], 1)):
        try:
            parse(raw)
        except (frames.FrameError, td.PeerError) as error:
            outcomes.append(str(error))
    assert len(outcomes) >= 2
    assert all(len(message) < 120 and message.isprintable() for message in outcomes)


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ('address = "127.0.0.1:7001"', "", "neither a nor b has an address"),
        (":7001", "", "a host and a port"),
        ('["b", "c"]', '["b", "x"]', "names 'x'"),
        (', ["b", "c"]', "", "no links lead from site a to c"),
        ("keys/c.crt", "keys/a.crt", "the same key"),
        ("keys/c.crt", "keys/c.key", "holds a private key"),
        ("address", "adress", "unknown entry 'adress'"),
    ],
)
def test_a_faulty_federation_file_names_its_fault(path, old, new, cause):
    (other := path.with_name("faulty.toml")).write_text(path.read_text().replace(old, new))
    with pytest.raises(td.InputError, match=cause):
        Federation.read(other)
