"""The manual's examples run as they stand: a page's Python blocks in order, sharing their names, then its commands."""

import os
import re
import shlex
from contextlib import chdir
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from recipes.federation.setup import free_addresses, write_federation
from tests.processes import CONTEXT, PATIENCE
from torchdual.cli import main

pytestmark = pytest.mark.slow

ROOT = Path(__file__).parents[2]
README = ROOT / "README.md"
GETTING_STARTED = ROOT / "docs/index.md"
FIRST_PAGES = (README, GETTING_STARTED)
"""The pages that a reader begins in an empty folder."""
PAGES = [README, *sorted(ROOT.glob("docs/**/*.md"))]
WITH_PLACEHOLDERS = ("federation.md",)
"""The pages whose commands name files or hosts that only the reader has."""
MEMBERS = ("cleveland", "hungary", "zurich")
"""The sites of the manual's federation. Its examples are written for the first."""


def blocks(page, language="python|py"):
    """Each block's source, after as many empty lines as make a traceback's numbers those of the page."""
    text = page.read_text(encoding="utf-8")
    return [
        "\n" * text.count("\n", 0, found.start(2)) + re.sub(f"(?m)^{found[1]}", "", found[2])
        for found in re.finditer(rf"(?ms)^( *)```(?:{language})\n(.*?)^\1```", text)
    ]


def commands(page):
    """The arguments of each ``torchdual`` command in the page's shell blocks."""
    script = "".join(blocks(page, "sh")).replace("\\\n", " ")
    return [shlex.split(line, comments=True) for line in re.findall(r"(?m)^torchdual (.*)", script)]


def write_example_files(folder):
    """Run the block of Getting started that writes the files which the other pages read."""
    (source,) = [block for block in blocks(GETTING_STARTED) if "to_csv" in block]
    with chdir(folder):
        exec(compile(source, GETTING_STARTED, "exec"), {})


def write_site_file(folder, seed):
    """Write the file that stands for the rows of the reader's site."""
    rng = np.random.default_rng(seed)
    age = rng.normal(60, 10, 80)
    dose = rng.normal(size=80)
    outcome = (dose + rng.logistic(size=80) > 0).astype(int)
    pd.DataFrame({"age": age, "dose": dose, "outcome": outcome}).to_csv(folder / "mine.csv", index=False)


def as_script(source, page, folder, environment):
    os.chdir(folder)
    os.environ.update(environment, GLOO_SOCKET_IFNAME="lo")
    exec(compile(source, page, "exec"), scope := {"__name__": "__main__"})
    result = scope["model"].result_
    assert result.converged
    assert result.run.trips > 0  # or the sites have each trained alone


def at_three_sites(source, page, folder):
    """Run a block that fits ``model`` in three processes, each in a folder with its own rows."""
    federation, port = write_federation(folder, MEMBERS), free_addresses(1)[0].split(":")[1]
    sites = []
    for rank, name in enumerate(MEMBERS):
        (home := folder / name).mkdir(exist_ok=True)
        write_site_file(home, rank)
        for shared in (federation, folder / "keys"):
            if not (home / shared.name).exists():
                (home / shared.name).symlink_to(shared)
        torchrun = {"RANK": str(rank), "WORLD_SIZE": "3", "MASTER_ADDR": "127.0.0.1", "MASTER_PORT": port}
        job = source.replace(MEMBERS[0], name), str(page), home, {} if "td.join(" in source else torchrun
        sites.append(CONTEXT.Process(target=as_script, args=job))
        sites[-1].start()
    try:
        for site in sites:
            site.join(PATIENCE)
            assert site.exitcode == 0
    finally:
        for site in sites:
            site.kill()


def run_page(page, folder):
    if page not in FIRST_PAGES:
        write_example_files(folder)
    scope = {"__name__": "__main__"}
    for source in blocks(page):
        if "td.join(" in source or "init_process_group(" in source:
            at_three_sites(source, page, folder)
        else:
            exec(compile(source, page, "exec"), scope)


@pytest.fixture(autouse=True)
def in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.mark.filterwarnings("ignore:stopped. a callback")
@pytest.mark.parametrize("page", [page for page in PAGES if blocks(page)], ids=lambda page: page.name)
@pytest.mark.sends("unnamed", "rows", "age", "cities")
def test_a_pages_blocks_run(page, tmp_path):
    run_page(page, tmp_path)


@pytest.mark.parametrize("page", FIRST_PAGES, ids=lambda page: page.name)
def test_a_first_pages_commands_run_on_the_files_that_it_writes(page, tmp_path):
    run_page(page, tmp_path)
    assert commands(page)
    for arguments in commands(page):
        assert main(arguments) == 0, shlex.join(arguments)


@pytest.mark.parametrize(
    "page",
    [page for page in PAGES if commands(page) and page not in FIRST_PAGES and page.name not in WITH_PLACEHOLDERS],
    ids=lambda page: page.name,
)
def test_a_later_pages_commands_run_on_the_example_files(page, tmp_path):
    write_example_files(tmp_path)
    for arguments in commands(page):
        assert main(arguments) == 0, shlex.join(arguments)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_the_source_files_that_a_page_names_exist(page):
    paths = re.findall(r"`(\w+/[\w/]*(?:\.py|\.ipynb))`", page.read_text(encoding="utf-8"))
    assert not [path for path in paths if not ((ROOT / path).exists() or (ROOT / "torchdual" / path).exists())]


def test_the_files_that_the_architecture_names_hold_what_it_says():
    text = (ROOT / "docs/architecture.md").read_text(encoding="utf-8")
    places = re.findall(r"`([\w.]+)`\s+\(`([\w/]+\.py)`\)", text)
    places += re.findall(r"(?m)^\| `([\w.]+)` \|.*\| `([\w/]+\.py)` \|$", text)
    assert {"fit_model", "dual_fgm_step", "fast_gradient", "ModelSpec"} <= {name for name, _ in places}
    for name, path in places:
        source = (ROOT / "torchdual" / path).read_text(encoding="utf-8")
        for part in name.removeprefix("td.").split("."):
            assert re.search(rf"(def|class) {part}\b", source), f"{path} does not define {name}"
