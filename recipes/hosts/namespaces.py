"""Train on four hosts made of Linux namespaces, count the bytes on their links, cut a link, mend it and resume.

    sudo .venv/bin/python recipes/hosts/namespaces.py a9a

Each host has its own name, network stack and disk, which holds a quarter of the LIBSVM file's rows, sorted by label.
Every two hosts have a link of their own, and none leads anywhere else. Everything is removed at the end.
"""

import argparse
import itertools
import json
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

import numpy as np
from sklearn.datasets import load_svmlight_file
from sklearn.linear_model import LogisticRegression

import torchdual as td

HOSTS = range(4)
PREFIX = f"torchdual{os.getpid()}"
TIMEOUT, PATIENCE = 5, 600
# Inside a host: its own disk appears at disk/, and the folder of all disks is hidden.
ENTER = (
    'hostname "$0" && mount --bind names /etc/hosts && mount --bind "disks/$0" disk && '
    'mount -t tmpfs none disks && cd disk && exec "$@"'
)


def ip(words: str) -> str:
    return subprocess.run(["ip", *words.split()], check=True, capture_output=True, text=True).stdout


def address(host: int) -> str:
    return f"192.0.2.{host + 1}"


@contextmanager
def network(frames: bool) -> Iterator[None]:
    with ExitStack() as stack:
        for host in HOSTS:
            ip(f"netns add {PREFIX}-{host}")
            stack.callback(ip, f"netns delete {PREFIX}-{host}")
            # Gloo binds to the address of one interface. A bridge without ports holds it.
            for words in ("link set lo up", "link add eth0 up type bridge", f"address add {address(host)} dev eth0"):
                ip(f"-n {PREFIX}-{host} {words}")
        for host, peer in itertools.combinations(HOSTS, 2):
            ip(f"-n {PREFIX}-{host} link add to{peer} type veth peer to{host} netns {PREFIX}-{peer}")
        for host, peer in itertools.permutations(HOSTS, 2):
            ip(f"-n {PREFIX}-{host} address add {address(host)} peer {address(peer)} dev to{peer}")
            ip(f"-n {PREFIX}-{host} link set to{peer} up {'gso_max_segs 1' if frames else ''}")
        yield


def bytes_sent() -> np.ndarray:
    """From each host to each other so far, headers and all, as the kernel has counted them."""
    counts = np.zeros((len(HOSTS), len(HOSTS)))
    for host, peer in itertools.permutations(HOSTS, 2):
        (link,) = json.loads(ip(f"-n {PREFIX}-{host} -json -stats link show to{peer}"))
        counts[host, peer] = link["stats64"]["tx"]["bytes"]
    return counts


def lay_out_disks(folder: Path, data: Path) -> None:
    rows = sorted(data.read_text().splitlines(), key=lambda row: float(row.split()[0]))
    (folder / "disk").mkdir()
    (folder / "names").write_text("127.0.0.1 localhost\n" + "".join(f"{address(h)} host{h}\n" for h in HOSTS))
    for host in HOSTS:
        disk = folder / "disks" / f"host{host}"
        disk.mkdir(parents=True)
        own = rows[host * len(rows) // len(HOSTS) : (host + 1) * len(rows) // len(HOSTS)]
        (disk / f"site{host}.svm").write_text("\n".join(own) + "\n")


def on_host(folder: Path, host: int, *command: str) -> subprocess.Popen[str]:
    enter = ["ip", "netns", "exec", f"{PREFIX}-{host}", "unshare", "--uts", "--mount", "sh", "-c", ENTER, f"host{host}"]
    environment = {**os.environ, "GLOO_SOCKET_IFNAME": "eth0", "OMP_NUM_THREADS": "1"}
    pipes: dict[str, Any] = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    return subprocess.Popen([*enter, *command], cwd=folder, env=environment, **pipes)


@contextmanager
def training(folder: Path, *flags: str) -> Iterator[list[subprocess.Popen[str]]]:
    torchrun = [sys.executable, "-m", "torch.distributed.run", f"--nnodes={len(HOSTS)}", "--master-addr=host0"]
    train = ["-m", "torchdual", "train", "site{rank}.svm", "--json", "--no-report", f"--timeout={TIMEOUT}", *flags]
    train.append("--mixing=gossip")  # which loads every link alike, and lasts long enough to be cut
    runs = [on_host(folder, host, *torchrun, f"--node-rank={host}", *train) for host in HOSTS]
    try:
        yield runs
    finally:
        for run in runs:
            run.terminate()
            run.wait()


def train(folder: Path, *flags: str) -> dict[str, Any]:
    with training(folder, *flags) as runs:
        outputs = [run.communicate(timeout=PATIENCE) for run in runs]
    if any(run.returncode for run in runs):
        sys.exit("".join(errors for _, errors in outputs))
    return json.loads(outputs[0][0])


def coefficients(folder: Path, run: str) -> np.ndarray:
    """One row a host, from the model on that host's disk."""
    models = [td.load(folder / "disks" / f"host{host}" / run) for host in HOSTS]
    return np.array([np.r_[model.coef_.ravel(), model.intercept_] for model in models])


def check_disks(folder: Path) -> Iterator[tuple[bool, str]]:
    seen = [on_host(folder, host, "find", str(folder), "-name", "*.svm").communicate()[0].split() for host in HOSTS]
    yield seen == [[f"{folder}/disk/site{host}.svm"] for host in HOSTS], "each host can find only its own file"


def check_bytes(folder: Path, data: Path, agents: int) -> Iterator[tuple[bool, str]]:
    before = bytes_sent()
    report = train(folder, f"--agents={agents}", f"--out=run{agents}")
    seen = bytes_sent() - before
    pooled = LogisticRegression(solver="newton-cholesky", tol=1e-14).fit(*load_svmlight_file(str(data)))
    error = np.abs(coefficients(folder, f"run{agents}") - np.r_[pooled.coef_.ravel(), pooled.intercept_]).max()
    yield error < 1e-6, f"{agents} agents: every host is within {error:.0e} of scikit-learn"
    # One in every agents/4 edges of the ring joins two hosts. Links differ, since the tree for sums leaves one out.
    ratio = seen.sum() / (report["total_bytes"] * len(HOSTS) / agents)
    yield abs(ratio - 1) <= 0.2, f"all bytes on all links, headers included, against total_bytes: {ratio:.3f}"


def check_cut(folder: Path, agents: int, ends: tuple[int, int] = (1, 2)) -> Iterator[tuple[bool, str]]:
    flags = f"--agents={agents}", "--out=cut", "--checkpoint-seconds=0"
    link = f"-n {PREFIX}-{ends[0]} link set to{ends[1]}"
    with training(folder, *flags) as runs:
        while runs[0].poll() is None and not any(folder.glob("disks/host0/cut/checkpoints/site*-step*1?.safetensors")):
            time.sleep(0.002)
        ip(f"{link} down")
        cut = time.monotonic()
        lines = [next((line.strip() for line in run.stderr or () if "torchdual: failed" in line), "") for run in runs]
        reported = time.monotonic() - cut
        for run in runs:
            run.communicate(timeout=PATIENCE)
        ended = time.monotonic() - cut
    yield (
        all(run.returncode for run in runs),
        f"with --timeout {TIMEOUT}, all reported {reported:.1f} s after the cut, and torchrun ended by {ended:.1f} s",
    )
    for host, line in enumerate(lines):
        named = "stopped answering" in line and all(f"site {end} (on host{end})" in line for end in ends)
        yield named, f"host{host}: {line}"
    ip(f"{link} up")
    report = train(folder, *flags, "--resume")
    error = np.abs(coefficients(folder, "cut") - coefficients(folder, f"run{agents}")).max()
    yield error <= 1e-9, f"mended and resumed: {report['rounds']} rounds, {error:g} from the unbroken run's model"


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("data", type=Path, help="a LIBSVM file of classes")
    parser.add_argument("--agents", type=int, nargs="+", default=[4, 16], help="sizes of ring to try (default: 4 16)")
    parser.add_argument("--frames", action="store_true", help="cut packets into frames of 1,500 bytes, as a cable does")
    arguments = parser.parse_args()
    if os.geteuid():
        parser.error("making namespaces needs root")
    failures = 0
    with tempfile.TemporaryDirectory() as name, network(arguments.frames):
        folder = Path(name)
        lay_out_disks(folder, arguments.data)
        runs = [check_bytes(folder, arguments.data, agents) for agents in arguments.agents]
        for checks in (check_disks(folder), *runs, check_cut(folder, arguments.agents[0])):
            for passed, finding in checks:
                print("ok    " if passed else "MISSED", finding, flush=True)
                failures += not passed
    return int(failures > 0)


if __name__ == "__main__":
    sys.exit(main())
