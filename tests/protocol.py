"""What sites send: its names, which the catalogue must have, and its form, which has a number.

``python -m tests.protocol`` copies the catalogue to docs/privacy.md, and records the present form under the present
number.
"""

import contextlib
import io
import json
import sys
import tempfile
import warnings
from dataclasses import fields
from pathlib import Path
from typing import NamedTuple

import numpy as np

import torchdual as td
from torchdual.network import catalogue, gate, meeting
from torchdual.network.gate import Kind
from torchdual.optim.tree import state

PRIVACY = Path(__file__).parents[1] / "docs/privacy.md"
RECORD = Path(__file__).parent / "formats/protocol.json"
RELEASED = {1, 3}
"""The numbers of protocols whose messages can no longer change. Add the present one at each release."""


class Sent(NamedTuple):
    """Something that has passed the gate. ``axes`` is known only for the sums of questions."""

    name: str
    kind: Kind
    in_federation: bool
    axes: int = 0


@contextlib.contextmanager
def listening():
    """Gather all that passes the gate in this process, as a set of ``Sent``."""
    sent = set()

    def note(sites, outgoing):
        for name, kind, content in outgoing:
            axes = content.ndim if isinstance(content, np.ndarray) else 0
            sent.add(Sent(name, kind, bool(sites.names), axes))

    with gate.listening(note):
        yield sent


def fault(sent):
    """How the catalogue is wrong about ``sent``, or None."""
    found = catalogue.look_up(sent.name)
    if found is None:
        return f"`{sent.name}` is sent as a {sent.kind.name}, and is not in the catalogue"
    table, _ = found
    if sent.in_federation and not table.in_federations:
        return f"`{sent.name}` is sent in a federation, which the catalogue denies"
    expected = Kind.WORD if table.words_in_clusters and not sent.in_federation else table.kind
    if sent.kind is not expected:
        return f"`{sent.name}` is sent as a {sent.kind.name}, and the catalogue says {expected.name}"
    return None


def require_catalogued(sent, custom=()):
    faults = {fault(item) for item in sent if item.name not in custom} - {None}
    assert not faults, (
        f"{'; '.join(sorted(faults))}. Give the call a `name=`, add a line to torchdual/network/catalogue.py, and run "
        "`python -m tests.protocol`. If it is the test that sends it, mark the test with `pytest.mark.sends(name)`"
    )


def with_fresh_tables(page):
    """``page`` with the lines between the two marks of each of the catalogue's tables made anew."""
    for table in catalogue.TABLES:
        start = f"<!-- catalogue: {table.title} -->\n"
        end = "<!-- end of catalogue -->\n"
        assert page.count(start) == 1, f"docs/privacy.md needs the lines {start!r} and {end!r} once"
        before, _, rest = page.partition(start)
        rows = "".join(f"| `{name}` | {holds} |\n" for name, holds in table.holds.items())
        text = f"### {table.title}\n\n{table.kind.value}\n\n| name | holds |\n|---|---|\n{rows}\n"
        page = before + start + text + rest[rest.index(end) :]
    return page


def rehearse(folder):
    """Run every kind of job once, on invented rows. Returns what ``listening`` has gathered, and all words."""
    from recipes.federation.setup import write_federation
    from tests.federations import at_sites, succeeded
    from tests.tables import patients, write
    from torchdual.cli import train
    from torchdual.cli.arguments import build_parser

    def work(k, sites):
        lone = (np.arange(30) == 4 * k) * (k == 0)
        frame = patients(30, k).assign(rare=1.0 * lone, stay=np.arange(30) % 7 + 1, died=np.arange(30) % 2)
        table = write(folder / f"secret{k}.csv", frame.assign(city=frame.city.mask(lone, "Tiny")).to_csv(index=False))
        sparse = write(folder / f"secret{k}.svm", "".join(f"{row % 2} 1:{row} 2:1\n" for row in range(12)))
        out = ["--out", folder / f"secret{k}", "--checkpoint-seconds", 0]
        for words in (
            [table, "--target", "outcome", "--scale", "--holdout", 0.2, *out],
            [table, "--target", "outcome", "--scale", "--holdout", 0.2, *out, "--resume"],
            [table, "--target", "outcome", "--positive", "ill", "--summary"],
            [table, "--target", "stay", "--model", "ridge"],
            [table, "--formula", "outcome ~ poly(age, 2) + ns(income, df=2)"],
            [table, "--target", "stay", "--model", "poisson"],
            [table, "--target", "stay,died", "--model", "cox", "--alpha", 1],
            [sparse, "--scale"],
        ):
            assert train.run(build_parser().parse_args(["train", *map(str, words), "--no-report"]), sites) == 0
        hot = np.eye(2)[np.arange(30) % 2] * ~lone[:, None]
        X, y = np.c_[hot[:, 0], frame.age, hot[:, 1]], np.where(np.arange(30) < (5, 1, 0)[k], 2, frame.died)
        td.DualLogisticRegression().fit(X, y)
        td.DualLogisticRegression(privacy=td.Privacy(1, bounds=(0, 100), classes=range(3))).fit(X, y)
        td.DualLogisticRegressionCV(Cs=[1], cv=8, scoring="roc_auc").fit(X[:, 1:2], np.arange(30) // 2 % 2)

    federation, log, quiet = write_federation(folder, "abc"), folder / "sent", io.StringIO()
    with (
        listening() as sent,
        warnings.catch_warnings(action="ignore"),
        contextlib.redirect_stdout(quiet),
        contextlib.redirect_stderr(quiet),
    ):
        succeeded(at_sites(federation, "abc", work, {"a": {"log_sent": log}}))
    return sent, [entry["text"] for entry in map(json.loads, log.read_text().splitlines()) if "text" in entry]


def form(sent):
    """All that two sites must have alike to understand each other, as lines of text."""
    from torchdual.federation import frames, masks

    between_sites = [item for item in sent if item.in_federation]
    return [
        f"frame {frames.HEADER.format} {[kind.name for kind in frames.Kind]}",
        f"greeting {[field.name for field in fields(frames.Hello)]}",
        f"meeting {meeting.HEADER.format} {meeting.HEAD}",
        f"masked number {masks.PLACES}",
        f"step up {list(catalogue.PARTS_OF_A_STEP)}",
        f"step down {[field.name for field in fields(state.Decision)]}",
        *sorted({f"{item.kind.name} {catalogue.plain_name(item.name)}{' []' * item.axes}" for item in between_sites}),
    ]


if __name__ == "__main__":
    from torchdual.federation.frames import PROTOCOL

    PRIVACY.write_text(with_fresh_tables(PRIVACY.read_text()))
    with tempfile.TemporaryDirectory() as scratch:
        record = {"protocol": PROTOCOL, "messages": form(rehearse(Path(scratch))[0])}
    if PROTOCOL in RELEASED and record != json.loads(RECORD.read_text()):
        sys.exit(f"protocol {PROTOCOL} is released: first raise PROTOCOL in torchdual/federation/frames.py")
    RECORD.write_text(json.dumps(record, indent=1) + "\n")
