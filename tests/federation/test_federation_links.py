"""Links that are slow or pass a proxy, sites of another protocol, and sites on a simulated Windows."""

import json
import os
import random
import re
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from types import SimpleNamespace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import torchdual as td
from recipes.federation.relay import Proxy, Relay
from recipes.federation.setup import free_addresses, write_federation
from tests.federations import at_sites, succeeded
from tests.reference import classification, pooled_logistic
from tests.tables import run
from torchdual.federation import frames, keys, mesh, permissions, proxies, rpc
from torchdual.federation.config import Federation, Identity
from torchdual.federation.link import Link
from torchdual.federation.transport import Federated

pytestmark = pytest.mark.slow


@pytest.fixture(autouse=True)
def no_proxy_variables(monkeypatch):
    for name in [name for name in os.environ if name.lower().endswith("_proxy")]:
        monkeypatch.delenv(name)


@pytest.fixture
def quick_clocks(monkeypatch):
    """A connection is replaced after 0.6 s of silence, and all other times shrink with that."""
    for name, seconds in {"LONGEST_LULL": 0.6, "PULSE": 0.05, "TICK": 0.025, "GRACE": 0.1}.items():
        monkeypatch.setattr(mesh, name, seconds)
    monkeypatch.setattr("torchdual.federation.link.PIECE_SECONDS", 0.1)


def identity(path, name, listen=None):
    return Identity.of(Federation.read(path), name, path.parent / f"keys/{name}.key", listen)


def over_a_relay(folder, work, timeout, **line):
    """What ``work(transport, relay)`` returns or raises at the two ends of one link, and then the relay."""
    (port,) = free_addresses(1)
    relay = Relay(port, **line)
    path = write_federation(folder, "ab", addresses={"b": relay.address})

    def end(transport):
        try:
            transport.swap({1 - transport.rank: b"?"}, {1 - transport.rank: 1})
            return work(transport, relay)
        except td.PeerError as error:
            return error
        finally:
            transport.leave()

    b, a = (Federated(identity(path, *site), timeout, None, None) for site in (("b", port), ("a",)))
    pool = ThreadPoolExecutor(2)
    try:
        return *pool.map(end, (a, b), timeout=20), relay
    finally:
        for transport in (a, b):
            transport.leave("the test is over")
        relay.close()


MESSAGE = random.Random(0).randbytes(300_000)


def send_one_way(transport, _):
    return transport.swap({1: MESSAGE}, {}) if transport.rank == 0 else transport.swap({}, {0: len(MESSAGE)})[0]


def test_a_message_may_take_longer_than_the_lull_and_the_timeout(tmp_path, quick_clocks):
    _, heard, relay = over_a_relay(tmp_path, send_one_way, timeout=1.2, rate=150_000)
    assert (heard == MESSAGE, relay.connections) == (True, 1)


def test_a_link_that_turns_slow_goes_back_to_small_frames(tmp_path, quick_clocks):
    def work(transport, relay):
        other = 1 - transport.rank
        for _ in range(200):  # frames grow by the clock, so a busy machine takes more turns
            transport.swap({other: MESSAGE}, {other: len(MESSAGE)})
            piece = getattr(transport.mesh.links["ab"[other]].connection, "piece", 0)
            is_full = piece == frames.PIECE
            if transport.swap({other: bytes([is_full])}, {other: 1})[other][0] and is_full:
                break
        relay.rate = 200_000
        return piece, transport.swap({other: MESSAGE}, {other: len(MESSAGE)})[other] == MESSAGE

    *ends, relay = over_a_relay(tmp_path, work, timeout=5)
    assert ends == [(frames.PIECE, True)] * 2
    assert relay.connections > 1


def test_a_link_that_greets_and_carries_no_data_is_given_up(tmp_path, quick_clocks):
    def work(transport, relay):
        try:
            send_one_way(transport, relay)
            transport.swap({}, {1: 1})  # site a stays for an answer
        except td.PeerError:
            transport.follow_view()

    _, error, relay = over_a_relay(tmp_path, work, timeout=2.5, rate=10_000)
    assert (str(error).startswith("site a stayed away"), relay.connections > 1) == (True, True)


def test_sites_that_wait_for_each_other_say_so(tmp_path, quick_clocks):
    *errors, _ = over_a_relay(tmp_path, lambda transport, _: transport.swap({}, {1 - transport.rank: 1}), timeout=60)
    assert any("the sites a and b wait for each other" in str(error) for error in errors)
    assert all(isinstance(error, td.PeerError) for error in errors)


def test_a_site_may_work_for_longer_than_the_timeout(tmp_path, quick_clocks):
    def work(transport, relay):
        time.sleep(0 if transport.rank else 1.5)
        return send_one_way(transport, relay)

    assert over_a_relay(tmp_path, work, timeout=1)[1] == MESSAGE


@given(st.lists(st.tuples(st.integers(0, 50), st.integers(0, 50))))
def test_data_that_is_sent_again_in_other_pieces_is_kept_once(pieces):
    link, end = Link("b"), 0
    for back, length in pieces:
        start = max(0, end - back)
        link.take(frames.Frame(frames.Kind.DATA, b"", start, 0, MESSAGE[start : start + length]))
        end = max(end, start + length)
    assert (link.unread, link.received) == (MESSAGE[:end], end)


def test_tries_to_dial_thin_out_and_go_on_until_the_timeout():
    tries = [0.0]
    while tries[-1] < 1200:
        tries.append(tries[-1] + rpc.pause(tries[-1], 600))
    assert len(tries) < 300
    assert (tries[5] < 0.5, any(599.9 < moment < 600 for moment in tries)) == (True, True)


# Proxies

LOGIN, ESCAPED = "me:s3cret/@", "me:s3cret%2F%40"


def test_a_run_through_a_proxy(tmp_path, monkeypatch):
    monkeypatch.setenv("no_proxy", "127.0.0.1")  # which an explicit proxy overrules
    X, y = classification(240)
    path = write_federation(tmp_path, "abc")
    proxy = Proxy([address := Federation.read(path).addresses["b"]], LOGIN)

    def work(k, _):
        return td.DualLogisticRegression().fit(X[k::3], y[k::3])

    for model in succeeded(at_sites(path, "abc", work, proxy=f"http://{ESCAPED}@{proxy.address}")):
        np.testing.assert_allclose(model.coef_, pooled_logistic(X, y).coef_, atol=1e-7)
    proxy.close()
    assert proxy.requests.count(address) >= 2
    assert len(proxy.capture) > model.result_.total_bytes


def test_check_goes_through_the_proxy_and_names_its_refusals(tmp_path, capsys, monkeypatch):
    path = write_federation(tmp_path, "abc")
    address = Federation.read(path).addresses["b"]
    willing, strict = Proxy([address], LOGIN), Proxy([])

    def check(*flags):
        words = "federation", "check", path, "--site", "a", "--key", tmp_path / "keys/a.key", "--wait", 0, "--json"
        _, out, err = run(capsys, *words, *flags)
        assert "s3cret" not in out + err
        return json.loads(out)["findings"][-1]["detail"] if '"findings"' in out else err

    good = "--proxy", f"http://{ESCAPED}@{willing.address}"
    assert "(503 Service Unavailable): it cannot reach the site" in check(*good)
    listener = rpc.Listener(identity(path, "b"), "life", lambda *_: iter(()))
    assert f"answers at {address} through the proxy {willing.address}" in check(*good)
    assert "(407 Proxy Authentication Required): it wants a name" in check("--proxy", willing.address)
    assert "does not accept this name and password" in check("--proxy", f"me:s3cret@{willing.address}")
    assert f"{strict.address} refused to connect to {address} (403 Forbidden)" in check("--proxy", strict.address)
    assert "nothing listens at the proxy" in check("--proxy", f"me:s3cret@{free_addresses(1)[0]}")
    assert "--proxy must be an HTTP proxy" in check("--proxy", f"http://me:s3cret/@{willing.address}")

    monkeypatch.setenv("https_proxy", f"http://me:s3cret@{strict.address}")
    assert f"answers at {address}, and" in check()
    monkeypatch.setattr(proxies, "_is_exempt", lambda *_: False)  # as if the site were on another machine
    assert re.search(r"\(from https_proxy\) refused .* give --proxy none", check())
    assert f"answers at {address}, and" in check("--proxy", "none")
    for server in (willing, strict):
        server.close()
    listener.stop()


@pytest.mark.parametrize(
    ("address", "no_proxy", "is_direct"),
    [
        *((f"{host}:1", "", True) for host in ("localhost", "LocalHost.", "127.8.9.1", "[::1]", "[::ffff:127.0.0.1]")),
        *(("a.example.org:1", entry, True) for entry in ("x, example.org", ".example.org", "*.example.org", "x,*")),
        *(("a.example.org:1", entry, False) for entry in ("", "ample.org", "a.example.org:2", "192.0.2.0/24")),
        ("a.example.org:1", "a.example.org:1", True),
        ("192.0.2.7:1", "192.0.2.0/24", True),
        ("192.0.2.7:1", "192.0.2.8,::/0", False),
        ("[2001:db8::1]:1", "2001:db8::/32", True),
    ],
)
def test_the_variables_spare_loopback_and_what_no_proxy_lists(monkeypatch, address, no_proxy, is_direct):
    for name, value in {"HTTPS_PROXY": "127.0.0.1:3128", "http_proxy": "127.0.0.1:80", "NO_PROXY": no_proxy}.items():
        monkeypatch.setenv(name, value)
    expected = {} if is_direct else {"b": proxies.Proxy("127.0.0.1:3128", "https_proxy")}
    assert proxies.choose({"b": address}, None) == expected


def test_a_variable_for_another_kind_of_proxy_draws_a_warning(monkeypatch):
    monkeypatch.setenv("all_proxy", "socks5://127.0.0.1:1080")
    with pytest.warns(UserWarning, match="dialled directly, since all_proxy must be an HTTP proxy"):
        assert proxies.choose({"b": "example.org:1"}, None) == {}


@given(st.text("/?#@:[]% \n1é", max_size=4), st.text("/?#@:[]% \n1é", max_size=4))
def test_no_password_is_ever_shown(before, after):
    try:
        shown = "{0} {0!r}".format(proxies.Proxy.parse(f"http://me:{before}s3cret{after}@127.0.0.1:3128"))
    except td.InputError as error:
        shown = str(error)
    assert "s3cret" not in shown


# Other protocols


def test_protocol_1_is_refused_by_name_in_both_directions(tmp_path, monkeypatch):
    path = write_federation(tmp_path, "abc")
    ours = f"protocol {frames.PROTOCOL} (torchdual {td.__version__})"
    listener = rpc.Listener(identity(path, "b"), "life", lambda *_: iter(()))

    def refusal():
        with pytest.raises(rpc.Refusal) as caught, rpc.dial(identity(path, "a"), "b", "life"):
            pass
        return str(caught.value)

    def refuse_as_protocol_1_did(*_):
        raise rpc.Refusal(f"the protocol versions differ ({frames.PROTOCOL} and 1): install the same torchdual")

    with monkeypatch.context() as patch:
        patch.setattr(rpc, "greeting", lambda *_: frames.Hello("a", "digest", "life", "0.1.0", 1))
        assert f"site a speaks protocol 1 (torchdual 0.1.0), and site b {ours}" in refusal()
    listener.talk = refuse_as_protocol_1_did
    assert f"site b speaks protocol 1, and site a {ours}" in refusal()
    listener.stop()


# Windows


@pytest.mark.parametrize(
    "written",
    [r'"keys\bern.crt"', r"'keys\bern.crt'", r'"keys\\bern.crt"', r'".\keys\bern.crt"', r'"keys/\u0062ern.crt"'],
)
def test_a_path_may_have_backslashes(tmp_path, written):
    path = write_federation(tmp_path, ["bern", "ulm"])
    expected = Federation.read(path).digest
    text = path.read_text().replace('"keys/bern.crt"', written).replace("keys/ulm", r"keys\ulm")
    path.write_text(text, "utf-8-sig", newline="\r\n")
    assert Federation.read(path).digest == expected


ME, USERS, SYSTEM, FULL, READ, WRITE = "S-1-5-21-7", "S-1-5-32-545", "S-1-5-18", 0x1F01FF, 0x120089, 0x100116


@pytest.fixture
def windows(monkeypatch):
    """The rules of access by file name, behind a stand-in for pywin32. All users can read a file that has none set."""
    files = {}

    def get(name, _):
        rules = files.get(name, [((0, 16), FULL, ME), ((0, 16), READ, USERS)])
        listed = None if rules is None else SimpleNamespace(GetAceCount=rules.__len__, GetAce=rules.__getitem__)
        return SimpleNamespace(GetSecurityDescriptorDacl=lambda: listed)

    def set_(name, _, text):
        assert os.path.getsize(name) == 0  # the key is written only once it is safe
        files[name] = [((0, 0), FULL, user) for user in re.findall(r"\(A;;FA;;;([-S\d]+)\)", text)]

    security = SimpleNamespace(
        **dict.fromkeys(["TOKEN_QUERY", "TokenUser", "SDDL_REVISION_1", "DACL_SECURITY_INFORMATION"]),
        ACCESS_ALLOWED_ACE_TYPE=0,
        error=OSError,
        OpenProcessToken=lambda *_: None,
        GetTokenInformation=lambda *_: (ME, 0),
        ConvertSidToStringSid=str,
        ConvertStringSecurityDescriptorToSecurityDescriptor=lambda text, _: text,
        GetFileSecurity=get,
        SetFileSecurity=set_,
    )
    monkeypatch.setitem(sys.modules, "win32security", security)
    monkeypatch.setitem(sys.modules, "win32api", SimpleNamespace(GetCurrentProcess=lambda: -1))
    monkeypatch.setattr(permissions, "IS_WINDOWS", True)
    return files


def test_on_windows_the_access_list_decides_and_not_the_mode(tmp_path, windows):
    key, certificate = keys.generate("a", tmp_path)
    key.chmod(0o666)  # as Windows reports for every file
    assert (permissions.exposure(key), windows[str(key)]) == (None, [((0, 0), FULL, ME)])
    assert permissions.exposure(certificate).endswith(f"/grant:r *{ME}:F /remove:g *{USERS}")
    windows[str(key)] += [((0, 0), FULL, SYSTEM), ((1, 0), READ, USERS), ((0, 0), WRITE, USERS)]
    assert permissions.exposure(key) is None
    windows[str(key)] = None
    assert "has no permissions" in permissions.exposure(key)
