"""``torchdual domain`` and ``torchdual train --epsilon``."""

import json
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import torchdual as td
from recipes.federation.setup import identity_flags, write_federation
from torchdual.cli import main
from torchdual.data.tables.table import Dialect
from torchdual.privacy.domain import Domain, Range
from torchdual.privacy.files import Encoding

pytestmark = pytest.mark.slow

DOMAIN = """[columns]
age = { range = [0, 100] }
city = { categories = ["Oslo", "São Paulo"] }
outcome = { categories = ["no", "yes"] }
"""
TRAIN = ["train", "rows.csv", "--target", "outcome", "--domain", "domain.toml", "--epsilon", "8"]


@pytest.fixture(autouse=True)
def table(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    rng = np.random.default_rng(0)
    age, city = rng.uniform(20, 80, 1000).round(1), rng.choice(["Oslo", "São Paulo"], 1000)
    frame = pd.DataFrame({"age": age, "city": city, "outcome": np.where(age + 20 * (city == "Oslo") > 60, "yes", "no")})
    frame.to_csv("rows.csv", index=False)
    Path("domain.toml").write_text(DOMAIN, encoding="utf-8")
    return frame


def report(capsys, *words):
    assert main([*words, "--json"]) == 0
    return json.loads(capsys.readouterr().out)


def test_a_private_model_is_trained_saved_and_applied(capsys):
    found = report(capsys, *TRAIN, "--out", "run", "--test", "rows.csv")
    assert (found["status"], found["epsilon"], found["delta"], found["n_features"]) == ("private", 8, 1e-5, 3)
    assert report(capsys, "predict", "run", "rows.csv")["score"] == found["test_score"] > 0.9
    assert td.load("run").privacy_ == (8, 1e-5, 1)
    assert [path.name for path in Path("run").iterdir()] == ["model.safetensors"]
    assert main([*TRAIN, "--out", "run"]) == 2


def test_a_target_with_a_range_gives_ridge(capsys):
    found = report(capsys, *TRAIN, "--target", "age", "--test", "rows.csv")
    assert found["model"] == "ridge"
    assert found["test_score"] > 0.6


@pytest.mark.parametrize("kind", ["csv", "headless", "parquet", "libsvm"])
def test_a_drafted_domain_serves_a_run(kind, table, capsys):
    flags = ["--target", "-1", "--positive", "yes"]
    if kind == "libsvm":
        lines = (f"{int(o == 'yes')} 1:{a / 100} 2:{int(c == 'Oslo')}\n" for a, c, o in table.to_numpy())
        flags = ["--agents", "3"]
        Path("file").write_text("".join(lines))
    elif kind == "parquet":
        table.to_parquet("file")
    else:
        table.to_csv("file", index=False, header=kind == "csv")
    assert main(["domain", "file", "--out", "draft.toml"]) == 0
    assert "never from those that you will train on" in capsys.readouterr().err
    assert main(["domain", "file", "--out", "draft.toml"]) == 2
    found = report(capsys, "train", "file", "--domain", "draft.toml", "--epsilon", "8", "--out", "run", *flags)
    assert found["n_features"] == (2 if kind == "libsvm" else 3)
    assert report(capsys, "predict", "run", "file")["score"] > 0.8


def test_a_draft_can_hold_any_name():
    names = ['a "b"', "c\\d\x7f", "é.😀"]
    pd.DataFrame(dict(zip(names, [[1.5, 7, 3], ["x\x1b", "y", "Y"], [3, 2, 1]], strict=True))).to_parquet("file")
    assert main(["domain", "file", "--categorical", "-1", "--out", "draft.toml"]) == 0
    assert Domain.read("draft.toml").columns == dict(
        zip(names, [Range(1.5, 7), ["Y", "x\x1b"], [1, 2, 3]], strict=True)
    )


@pytest.mark.parametrize("row", ["1e999;Lima;yes", "old;;no", "2,5;Oslo;maybe", ";;yes"])
def test_an_odd_row_is_no_error_and_changes_no_other(row):
    encoding = Encoding(Domain.read("domain.toml"), "outcome", [], [], Dialect())
    for name, last in (("fewer", ""), ("more", row)):
        Path(name).write_text(f"age;city;outcome\n1.250;oslo;YES\n30;São Paulo;no\n{last}", encoding="utf-8")
        X, y, _ = encoding.read(name)
        assert (X[:2].tolist(), y[:2].tolist()) == ([[1.25, 1, 0], [30, 0, 1]], ["yes", "no"])
    assert main(["train", "more", *TRAIN[2:]]) == 0


@pytest.mark.parametrize(
    "flags",
    ["--summary", "--cv", "--scale", "--holdout 0.2", "--workers 2", "--resume", "--model svm", "--weight-column age"],
)
def test_flags_that_cannot_be_private_are_refused_by_name(flags, capsys):
    assert main([*TRAIN, *flags.split()]) == 2
    assert flags.split()[0] in capsys.readouterr().err


@pytest.mark.parametrize(
    ("old", "new", "said"),
    [
        ("[0, 100]", "[100, 0]", "column 'age': a range"),
        ("{ range = [0, 100] }", "[0, 100]", "column 'age': write"),
        ('"Oslo"', '"Oslo", "OSLO"', "listed twice"),
        ("[columns]", "[colums]", "[columns]"),
        ("]", "", "TOML"),
        ("age", "height", "no column 'height'"),
        ("outcome", "result", "no column 'outcome'"),
    ],
)
def test_a_faulty_domain_is_explained(old, new, said, capsys):
    Path("domain.toml").write_text(DOMAIN.replace(old, new), encoding="utf-8")
    assert main(TRAIN) == 2
    assert said in capsys.readouterr().err


def test_a_budget_adds_up_runs_and_refuses_exact_ones(capsys):
    budget = ["--privacy-budget", "20", "--privacy-ledger", "ledger"]
    assert [report(capsys, *TRAIN, *budget)["ledger"]["epsilon"] for _ in range(2)] == [8, 16]
    for words, said in [
        ([*TRAIN, *budget], "16 of this site's --privacy-budget of 20 is gone"),
        ([*TRAIN[:4], *budget], "not differentially private"),
        ([*TRAIN, *budget[:2]], "needs --privacy-ledger"),
        (TRAIN[:6], "give --epsilon"),
    ]:
        assert main(words) == 2
        assert said in capsys.readouterr().err


def test_sites_of_a_federation_end_with_one_model_and_send_no_words_of_their_rows(tmp_path):
    def site(name):
        own = [
            "--out",
            name,
            "--log-sent",
            f"{name}.log",
            "--privacy-budget",
            "8",
            "--privacy-ledger",
            f"{name}.ledger",
        ]
        return main([*TRAIN, *identity_flags(federation, name), *own, "--timeout", "30"])

    federation = write_federation(tmp_path, "abc")
    with ThreadPoolExecutor(3) as pool:
        assert list(pool.map(site, "abc")) == [0, 0, 0]
    np.testing.assert_array_equal(td.load("a").coef_, td.load("c").coef_)
    sent = map(json.loads, Path("a.log").read_text().splitlines())
    words = {word for line in sent for word in line.get("text", ())}
    assert words == {"key", "jobs done", "least rows", "settings digest"}
    assert Path("b.ledger").read_text().count("\n") == 1
