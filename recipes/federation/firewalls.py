"""Run the four hospitals in network namespaces behind firewalls, and search a capture of all that they send.

Needs root, nftables and tcpdump. All four share one switch, and a firewall lets a packet in or out only if it belongs
to a connection from a neighbour to a port that the federation file lists.
"""

import argparse
import itertools
import os
import signal
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack
from pathlib import Path

import numpy as np
import pandas as pd

import torchdual as td
from recipes.federation import setup
from recipes.federation.setup import HOSPITALS

COLUMNS = ["age_in_years", "sex_is_male", "chest_pain", "resting_pressure", "cholesterol", "diagnosis"]
HOSTS = {site: f"192.0.2.{number}" for number, site in enumerate(HOSPITALS, 1)}
LISTENING, PORT, PREFIX = HOSPITALS[1:-1], 7001, f"torchdual{os.getpid()}"
FLAGS = ("--target", "diagnosis", "--positive", "1,2,3,4")
RULES = """table inet site {{
    chain incoming {{ type filter hook input priority 0; policy drop; ct state established accept; {}; }}
    chain outgoing {{ type filter hook output priority 0; policy drop; ct state established accept; {}; }}
}}"""
KNOCK = "import socket, sys; socket.create_connection((sys.argv[1], int(sys.argv[2])), 1)"


def inside(host: str) -> list[str]:
    return ["ip", "netns", "exec", f"{PREFIX}-{host}"]


def ip(words: str) -> None:
    subprocess.run(["ip", *words.split()], check=True)


def build_network(stack: ExitStack) -> None:
    for host in ("switch", *HOSPITALS):
        ip(f"netns add {PREFIX}-{host}")
        stack.callback(ip, f"netns delete {PREFIX}-{host}")
    ip(f"-n {PREFIX}-switch link add switch up type bridge")
    pairs = [pair for link in itertools.pairwise(HOSPITALS) for pair in (link, link[::-1]) if pair[1] in LISTENING]
    for site, address in HOSTS.items():
        ip(f"-n {PREFIX}-switch link add {site} up master switch type veth peer eth0 netns {PREFIX}-{site}")
        ip(f"-n {PREFIX}-{site} address add {address}/24 dev eth0")
        ip(f"-n {PREFIX}-{site} link set eth0 up")
        into = [f"ip saddr {HOSTS[caller]} tcp dport {PORT} accept" for caller, called in pairs if called == site]
        out = [f"ip daddr {HOSTS[called]} tcp dport {PORT} accept" for caller, called in pairs if caller == site]
        rules = RULES.format(*("; ".join([*allowed, "counter"]) for allowed in (into, out)))
        subprocess.run([*inside(site), "nft", "-f", "-"], input=rules, text=True, check=True)


def secrets_in(traffic: bytes, model: td.DualLogisticRegression) -> list[str]:
    """Column names, and the model's numbers as doubles, singles or text."""
    numbers = np.r_[model.coef_.ravel(), model.intercept_]
    forms = [form for x in numbers for form in (x.tobytes()[2:], x.astype("f4").tobytes(), repr(float(x))[:8].encode())]
    return [repr(secret) for secret in [*map(str.encode, COLUMNS), *forms] if secret in traffic]


def checks(folder: Path, sources: list[Path]) -> Iterator[tuple[bool, str]]:
    files = [folder / f"{site}.csv" for site in HOSPITALS]
    for source, file in zip(sources, files, strict=True):
        pd.read_csv(source, names=range(14))[[0, 1, 2, 3, 4, 13]].to_csv(file, header=COLUMNS, index=False)
    federation = setup.write_federation(folder, HOSPITALS, addresses={s: f"{HOSTS[s]}:{PORT}" for s in LISTENING})
    with (folder / "capture").open("wb") as capture:
        command = [*inside("switch"), "tcpdump", "-i", "switch", "-U", "--immediate-mode", "-B", "65536", "-w", "-"]
        tcpdump = subprocess.Popen(command, stdout=capture, stderr=subprocess.PIPE)
        assert tcpdump.stderr
        tcpdump.stderr.readline()
        runs = []
        for site, file in zip(HOSPITALS, files, strict=True):
            identity = setup.identity_flags(federation, site)
            runs.append(setup.start("train", file, *FLAGS, *identity, "--out", folder / site, prefix=inside(site)))
        errors = "".join(run.communicate()[1] for run in runs)
        tcpdump.send_signal(signal.SIGINT)
        tcpdump.communicate()
    if any(run.returncode for run in runs):
        sys.exit(errors)
    setup.start("train", *files, *FLAGS, "--out", folder / "one").communicate()
    models, traffic = [td.load(folder / site) for site in HOSPITALS], (folder / "capture").read_bytes()
    error = max(np.abs(model.coef_ - td.load(folder / "one").coef_).max() for model in models)
    yield error <= 1e-8, f"every site is within {error:.0e} of the model of one process"
    found = secrets_in(traffic, models[0])
    yield len(traffic) > models[0].result_.total_bytes and not found, f"{len(traffic):,} bytes captured hold {found}"
    control = secrets_in((folder / HOSPITALS[0] / "model.safetensors").read_bytes(), models[0])
    yield len(control) > len(COLUMNS), f"the same search has {len(control)} finds in the model's file"
    for caller, called, port in ((0, 2, PORT), (1, 0, PORT), (0, 1, PORT + 1)):
        words = [*inside(HOSPITALS[caller]), sys.executable, "-c", KNOCK, HOSTS[HOSPITALS[called]], str(port)]
        answer = subprocess.run(words, capture_output=True, text=True).stderr
        yield "timed out" in answer, f"the firewall stops {HOSPITALS[caller]} calling {HOSPITALS[called]}:{port}"


def main() -> int:
    parser = argparse.ArgumentParser("python -m recipes.federation.firewalls", description=__doc__)
    parser.add_argument("--data", type=Path, default=os.environ.get("TORCHDUAL_DATA", "."))
    files, failures = setup.hospital_files(parser.parse_args().data), 0
    if os.geteuid():
        parser.error("making namespaces needs root")
    with ExitStack() as stack:
        build_network(stack)
        for passed, finding in checks(Path(stack.enter_context(tempfile.TemporaryDirectory())), files):
            print("ok    " if passed else "MISSED", finding, flush=True)
            failures += not passed
    return int(failures > 0)


if __name__ == "__main__":
    sys.exit(main())
