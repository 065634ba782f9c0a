"""The catalogue names all that is sent, and nothing else. conftest.py holds every other test against it."""

import ast
import contextlib
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import torchdual as td
from tests import protocol
from tests.reference import classification
from tests.threads import on_threads
from torchdual.network import catalogue, gate
from torchdual.network.gate import Kind

NAMES = [name for table in catalogue.TABLES for name in table.holds]
PACKAGE = Path(td.__file__).parent


def take_rare_steps():
    """Fits whose steps search a line, and carry the terms of a bound."""
    X, y = classification(90)
    td.DualPoissonRegressor(n_agents=3).fit(X, np.exp(3 * X[:, 0]))
    td.DualLinearSVC(n_agents=3).fit(X, y)


def talk_in_a_cluster(sites):
    """Pool an AUC from histograms, and then fail in the two ways that send a word."""
    X, y = classification(90)
    td.DualLogisticRegressionCV(Cs=[1], cv=2, scoring="roc_auc").fit(X[sites.rank :: 2], y[sites.rank :: 2])
    with contextlib.suppress(td.InputError):
        sites.agree({"rank": sites.rank})
    with contextlib.suppress(td.InputError), sites.together():
        raise ValueError("bad input")


def spelled_out():
    """The names like ``topic:thing`` that the package spells out. Too many are rare for a rehearsal to send all."""
    found = set()
    for path in set(PACKAGE.rglob("*.py")) - {Path(catalogue.__file__)}:
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.Constant) and isinstance(node.value, str) and ":" in node.value:
                found.add(node.value)
    return found


@pytest.mark.slow
def test_the_catalogue_names_nothing_that_is_not_sent(tmp_path):
    with protocol.listening() as sent:
        protocol.rehearse(tmp_path)
        take_rare_steps()
        on_threads(2, talk_in_a_cluster)
    unused = set(NAMES) - {catalogue.plain_name(item.name) for item in sent} - spelled_out()
    assert not unused, f"Nothing sends {sorted(unused)}: take that out of torchdual/network/catalogue.py"


def test_no_name_is_in_two_tables():
    assert len(NAMES) == len(set(NAMES))
    assert gate.UNNAMED not in NAMES


def test_the_parts_of_a_step_travel_in_the_order_of_the_catalogue():
    steps = []

    def note(_, outgoing):
        steps.append([item.name for item in outgoing if item.name.startswith("step:")])

    with gate.listening(note):
        take_rare_steps()
    assert set().union(*steps) == set(catalogue.PARTS_OF_A_STEP)
    for names in steps:
        assert names == [name for name in catalogue.PARTS_OF_A_STEP if name in names]


def test_the_tables_of_the_manual_are_those_of_the_catalogue():
    page = protocol.PRIVACY.read_text()
    assert page == protocol.with_fresh_tables(page), "docs/privacy.md is stale: run `python -m tests.protocol`"
    assert page.count("<!-- catalogue: ") == len(catalogue.TABLES)
    assert protocol.with_fresh_tables(page.replace("| `step:gradient` |", "| `step:slope` |")) == page


@pytest.mark.parametrize(
    ("sent", "fault"),
    [
        (protocol.Sent("folds:a new sum", Kind.SUM, False), "not in the catalogue"),
        (protocol.Sent("step:curvature", Kind.SUM, True), "as a SUM, and the catalogue says ROOT_SUM"),
        (protocol.Sent("files: training rows", Kind.WORD, True), "as a WORD, and the catalogue says SUM"),
        (protocol.Sent("files: path", Kind.WORD, True), "in a federation, which the catalogue denies"),
    ],
)
def test_what_goes_to_more_sites_than_the_catalogue_says_is_a_fault(sent, fault):
    with pytest.raises(AssertionError, match=fault):
        protocol.require_catalogued([sent])


FORGETFUL_TEST = """
import torchdual as td
from tests.reference import classification
from torchdual.network import catalogue

def test_a_fit():
    del catalogue.PARTS_OF_A_STEP["step:gradient"]
    td.DualLogisticRegression().fit(*classification(30))
"""


@pytest.mark.slow
def test_any_test_fails_if_its_fit_sends_what_the_catalogue_lacks(tmp_path):
    path = tmp_path / "test_forgetful.py"
    path.write_text(FORGETFUL_TEST)
    command = [sys.executable, "-m", "pytest", "-p", "tests.conftest", "-p", "no:cacheprovider", str(path)]
    run = subprocess.run(command, cwd=Path(__file__).parents[2], capture_output=True, text=True)
    assert run.returncode == pytest.ExitCode.TESTS_FAILED
    assert "`step:gradient` is sent as a ROOT_SUM, and is not in the catalogue" in run.stdout
