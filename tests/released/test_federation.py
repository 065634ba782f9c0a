"""Federations as 4593ec0 offered them, on the loopback interface. A command's test begins with its name."""

import json
import socket
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest

import torchdual as td
from tests.reference import pooled_logistic
from tests.released.problems import TABLE, X, Y, close
from torchdual.cli import main

pytestmark = pytest.mark.slow

POOLED = pooled_logistic(X, Y)


def federate(run, names):
    """Write keys, each site's rows, and a federation in which all dial the first. Returns that one's address."""
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    lines = [f"links = {json.dumps([[names[0], name] for name in names[1:]])}"]
    for rank, name in enumerate(names):
        run(f"keygen {name} --out keys")
        TABLE[rank :: len(names)].to_csv(f"{name}.csv", index=False)
        lines += [f"[sites.{name}]", f'certificate = "keys/{name}.crt"', "" if rank else f'address = "{address}"']
    Path("federation.toml").write_text("\n".join(lines))
    return address


def in_python(name, **options):
    with td.join(federation="federation.toml", site=name, key=f"keys/{name}.key", timeout=30, **options) as sites:
        data = td.read_sites(f"{name}.csv", target="y")
        model = td.DualLogisticRegression().fit(data.training.X, data.training.y)
        return sites, model, td.score_sites(model, data), td.gain_from_joining(model, data)


@pytest.mark.parametrize("line", ["keygen --help", "federation --help"])
def test_help(line, capsys):
    with pytest.raises(SystemExit, match="0"):
        main(line.split())
    assert "torchdual" in capsys.readouterr().out


def test_keygen(run):
    report = run("keygen north --out keys --days 10 --json")
    assert (Path(report["key"]), Path(report["certificate"])) == (Path("keys/north.key"), Path("keys/north.crt"))
    assert Path("keys/north.crt").read_text().startswith("-----BEGIN CERTIFICATE-----")
    assert report["fingerprint"] != run("keygen south --json")["fingerprint"]
    run("keygen north --out keys", code=2)


def test_federation_check(run):
    address = federate(run, ["a", "b"])
    line = f"federation check federation.toml --site a --listen {address} --wait 0 --json"
    report = run(f"{line} --key keys/a.key")
    states = {finding["subject"]: finding["state"] for finding in report["findings"] if finding["detail"]}
    assert report["ok"]
    assert states.items() >= {"file": "ok", "key": "ok", "port": "ok", "link to b": "unknown"}.items()
    assert not run(f"{line} --key keys/b.key", code=2)["ok"]


def test_three_masked_sites_in_python(run):
    address = federate(run, names := ["a", "b", "c"])
    options = dict(min_sites=3, unmasked=False, min_rows=16, min_category_rows=2, allow_columns=list("abcy"))  # noqa: C408
    with ThreadPoolExecutor(3) as pool:
        first = pool.submit(in_python, "a", listen=address, log_sent="sent.jsonl", **options)
        others = [pool.submit(in_python, name, **options) for name in names[1:]]
    for name, site in zip(names, [first, *others], strict=True):
        sites, model, scores, gains = site.result()
        close(model.coef_, POOLED.coef_)
        close(scores.train, POOLED.score(X, Y))
        assert (sites.masked, sites.names, model.result_.covers) == (True, names, names)
        assert [gain.site for gain in gains] == [name]
    assert [json.loads(line) for line in Path("sent.jsonl").read_text().splitlines()]


def test_train_at_two_sites(run, capsys):
    address = federate(run, ["a", "b"])
    common = (
        "--target y --federation federation.toml --unmasked --min-sites 2 --min-rows 20 --min-category-rows 2 "
        "--allow-columns a,b,c,y --timeout 30 --no-report --json"
    )
    lines = [
        f"train a.csv --site a --key keys/a.key --out a --listen {address} --log-sent sent.jsonl {common}",
        f"train b.csv --site b --key keys/b.key --out b {common}",
    ]
    with ThreadPoolExecutor(2) as pool:
        assert list(pool.map(main, map(str.split, lines))) == [0, 0]
    report = json.JSONDecoder().raw_decode(capsys.readouterr().out)[0]
    assert (report["masked"], report["covers"], report["rows"]) == (False, ["a", "b"], 48)
    close([td.load(folder).coef_ for folder in "ab"], [POOLED.coef_] * 2)
    assert Path("sent.jsonl").stat().st_size
