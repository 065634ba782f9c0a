"""The program leaves out nothing that the release offered."""

import ast
import json
import re
from pathlib import Path

import pytest

from tests.released.offered import MODULES, RECORD, arguments

OFFERED = json.loads(RECORD.read_text())
PYTHON = ast.parse(Path(__file__).with_name("test_python.py").read_text())
NAMES = {ast.unparse(node) for node in ast.walk(PYTHON) if isinstance(node, ast.Attribute)}
KEYWORDS = {node.arg for node in ast.walk(PYTHON) if isinstance(node, ast.keyword)}


@pytest.mark.parametrize("name", [name for name in OFFERED if "." in name])
def test_every_name_and_argument_is_used_and_still_there(name):
    assert name in NAMES
    if name not in ("td.Record", "td.Result"):  # these are read, not built
        assert set(OFFERED[name]) <= KEYWORDS
    home, _, attribute = name.rpartition(".")
    assert set(OFFERED[name]) <= set(arguments(getattr(MODULES[home], attribute)))


@pytest.mark.parametrize("command", [name for name in OFFERED if "." not in name])
def test_every_flag_is_used(command):
    source = Path(__file__).with_name("test_command_line.py").read_text()
    tests = [part for part in source.split("\ndef test_") if part.startswith(command)]
    assert f"{command} --help" in source
    assert set(OFFERED[command]) - {"--help"} <= set(re.findall(r"-[-\w]+", "".join(tests)))
