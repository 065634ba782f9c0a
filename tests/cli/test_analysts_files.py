"""Small files of the kinds that analysts have, through the command line. The expected figures are those of R 4.2.2."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm

import torchdual as td
from recipes.federation.setup import write_federation
from tests.federations import at_sites, succeeded
from tests.tables import run
from tests.threads import on_threads
from torchdual.cli import train
from torchdual.cli.arguments import build_parser

pytestmark = pytest.mark.slow

INPUTS = Path(__file__).parents[1] / "inputs"
COX, COUNTS = "--model cox --target days --event-column", "--model poisson --target cases"
SEVERITY = "severity.csv --model gamma --target cost --weight-column claims"
SURVEY, IPTW = "survey.csv --target visited --weight-column weight", "iptw.csv --target improved --weight-column weight"


@pytest.fixture
def command(capsys, monkeypatch):
    """The exit code, output and errors of ``torchdual train LINE`` in the folder of inputs."""
    monkeypatch.chdir(INPUTS)
    return lambda line: run(capsys, "train", *line.split())


@pytest.fixture
def fitted(command):
    def report(line):
        code, out, err = command(f"{line} --summary --json")
        assert code == 0, err
        return json.loads(out)

    return report


def figures(report, term):
    (row,) = (row for row in report["summary"]["terms"] if row["term"] == term)
    return row["coef"], row["std_err"]


@pytest.mark.parametrize(
    ("line", "term", "expected", "facts"),
    [
        ("north.csv south.csv --target improved", "treated", (0.9675, 0.3289), {"positive_class": "yes"}),
        ("case_control.csv --target group --positive case", "smoker", (1.320, 0.3904), {"positive_class": "case"}),
        (f"{SURVEY} --covariance robust --weight-kind sampling", "insured", (0.3235, 0.3622), {"events": 65}),
        (f"{IPTW} --weight-kind sampling", "treated", (0.4915, 0.3218), {"covariance": "robust", "aic": None}),
        (f"{SEVERITY} --weight-kind precision", "urban", (0.2144, 0.05381), {"dispersion": 1.056}),
        (f"{SEVERITY} --weight-kind frequency", "urban", (0.2144, 0.01359), {"rows_used": 100, "n_rows": 1524}),
        ("gaps.csv --target died", "treated", (0.1704, 0.5490), {"rows": 122, "rows_dropped": 78}),
        ("gaps.csv --target died --incomplete fill", "treated", (1.051, 0.3550), {"rows": 200, "rows_dropped": 0}),
        (f"status12.csv {COX} status --event-value 2", "treated", (-0.7118, 0.2496), {"events": 70}),
        (f"status12.csv {COX} status --event-value 2 --agents 5 --split label", "treated", (-0.7118, 0.2496), {}),
        (f"cnsr.csv {COX} cnsr --event-value 0", "treated", (-0.6758, 0.2350), {"events": 76}),
        (f"entry.csv {COX} died --entry-column entry", "treated", (-0.5133, 0.2257), {}),
        (f"missing_event.csv {COX} died", "treated", (-0.7205, 0.2677), {"rows": 79, "events": 61, "rows_dropped": 1}),
        (f"one_blank.csv {COX} died", "treated", (-0.8925, 0.2795), {"rows": 99, "events": 59}),
        (f"exposure.csv {COUNTS} --exposure-column years", "exposed", (0.5421, 0.1292), {}),
        (f"overdispersed.csv {COUNTS} --dispersion estimate", "treated", (0.2077, 0.1866), {"dispersion": 10.53}),
        (f"two_rates.csv {COUNTS} --offset-column log_years", "exposed", (0.8294, 0.2297), {"events": 96}),
        ("dose_groups.csv --model logistic --target share --trials-column trials", "dose", (0.7580, 0.08431), {}),
        ("dose_groups.csv --target share --trials-column trials", "dose", (0.7580, 0.08431), {"model": "logistic"}),
    ],
)
def test_the_table_is_that_of_r_and_draws_no_warning(fitted, line, term, expected, facts):
    report = fitted(line)
    assert figures(report, term) == pytest.approx(expected, rel=5e-4)  # R's figures have four digits
    found = {name: {**report["summary"], **report}[name] for name in facts}
    assert {name: float(f"{v:.4g}") if isinstance(v, float) else v for name, v in found.items()} == facts
    assert report["warnings"] == []


def test_lung_cancer_by_institution(fitted, data_dir):
    report = fitted(
        f"{data_dir}/lung.csv --model cox --target time --event-column status --event-value 2 --site-column inst "
        "--drop ph.karno,pat.karno,meal.cal,wt.loss"
    )
    expected = [(0.00956134, 0.0102919), (-0.547357, 0.181845), (0.597253, 0.137823)]
    np.testing.assert_allclose([figures(report, term) for term in ("age", "sex", "ph.ecog")], expected, rtol=1e-5)
    assert (report["rows"], report["events"], report["rows_dropped"]) == (226, 163, 2)


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ("case_control.csv --target group", ["odds of 'control'", "--positive case"]),
        (SURVEY, ["for 150 rows", "--weight-kind"]),
        (IPTW, ["not whole", "--weight-kind"]),
        (f"negative_time.csv {COX} died", ["line 18", "negative"]),
        (f"cnsr.csv {COX} cnsr", ["--event-value 0"]),
        (f"exposure.csv {COUNTS} --offset-column years --dispersion fixed", ["--exposure-column"]),
        (f"overdispersed.csv {COUNTS}", ["10.5 times", "--dispersion estimate"]),
        ("north.csv --target improved --covariance site", ["dealt", "--site-column"]),
        ("north.csv south.csv ./north.csv --target improved", ["same rows"]),
    ],
)
def test_a_doubt_is_printed_once_and_reported(command, line, words):
    _, out, err = command(f"{line} --summary --json")
    (warning,) = json.loads(out)["warnings"]
    assert all(word in warning for word in words)
    assert err == f"torchdual: warning: {warning}\n"


@pytest.mark.parametrize(
    ("line", "code", "words"),
    [
        (f"one_blank.csv {COX} died --incomplete fill", 3, "what separates: 'stage='\n"),
        ("dose_groups.csv --model logistic --target share --weight-column trials", 3, "see --trials-column"),
        (f"status12.csv {COX} status", 2, "give --event-value"),
        (f"entry.csv {COX} died --entry-column age", 2, "column 'age': '45' is not before"),
        (f"exposure.csv {COUNTS} --exposure-column exposed", 2, "is not an exposure"),
        ("exposure.csv --target cases --exposure-column years", 2, "belongs to --model poisson"),
        ("dose_groups.csv --target dose --trials-column trials", 2, "no proportion"),
        ("gaps.csv --target died --entry-column score", 2, "needs --event-column"),
    ],
)
def test_a_fault_is_named(command, line, code, words):
    found, _, err = command(f"{line} --summary")
    assert (found, words in err) == (code, True), err


def test_the_table_says_what_was_modelled(command):
    out = command(f"one_blank.csv {COX} died --summary --scale")[1]
    for words in ("hazard of died = 1", "99 rows used, 1 dropped; 59 events", "stage = early", "features are scaled"):
        assert words in out
    out = command("north.csv south.csv --target improved --summary")[1]
    assert "odds of improved = yes, against no" in out
    assert "features are not scaled" in out
    assert "70 events" in command(f"status12.csv {COX} status --event-value 2")[1]


@pytest.mark.parametrize("spellings", [("Yes", "no"), ("yes", "NO"), ("YES", "No")])
def test_capitals_do_not_choose_the_class(fitted, tmp_path, spellings):
    frame = pd.read_csv(INPUTS / "south.csv")
    frame.assign(improved=np.where(frame.improved == "yes", *spellings)).to_csv(tmp_path / "rows.csv", index=False)
    ours, plain = (fitted(f"{file} --target improved") for file in (tmp_path / "rows.csv", "south.csv"))
    assert figures(ours, "treated") == pytest.approx(figures(plain, "treated"))


def test_a_copy_of_a_file_draws_a_warning(tmp_path):
    (tmp_path / "copy.csv").write_bytes((INPUTS / "north.csv").read_bytes())
    with pytest.warns(td.DataWarning, match="same rows"):
        td.read_sites([INPUTS / "north.csv", tmp_path / "copy.csv"], target="improved")


def test_only_gaps_in_columns_of_the_model_cost_rows(tmp_path):
    frame = pd.read_csv(INPUTS / "gaps.csv")
    now_and_then = frame.index % 2 == 0
    frame = frame.assign(
        note=pd.Series([f"text {row}" for row in frame.index]).where(now_and_then),
        seen=pd.Series("2020-01-01", frame.index).where(now_and_then),
        empty=np.nan,
        ward=np.where(frame.score.isna(), "only where a score lacks", np.where(now_and_then, "a", "b")),
        weight=np.where(frame.index == frame.score.first_valid_index(), np.nan, 1),
    )
    frame.to_csv(file := tmp_path / "rows.csv", index=False)
    data = td.read_sites(file, target="died", incomplete="drop", weight_column="weight", holdout=0.2)
    assert data.schema.feature_names == ["treated", "score", "ward=a", "ward=b"]
    assert (data.n_rows + len(data.held_out), len(data.training), data.rows_dropped) == (121, data.n_rows, 79)
    assert data.schema.features[1].mean == pytest.approx(data.training.X[:, 1].mean())
    with pytest.warns(td.DataWarning, match="incomplete='drop'"):
        assert td.read_sites(INPUTS / "gaps.csv", target="died", reference=True).n_rows == 200
    frame.assign(other=np.where(frame.score.isna(), frame.index % 7, np.nan)).to_csv(file, index=False)
    with pytest.raises(td.InputError, match=r"every row has a gap.*'other'"):
        td.read_sites(file, target="died", incomplete="drop", drop="weight")


@pytest.mark.parametrize("flags", ["--summary", "--cv 2"])
def test_processes_that_share_a_file_keep_it_one_stratum(command, monkeypatch, flags):
    line, reports = f"entry.csv {COX} died --entry-column entry --json {flags}", []
    alone = json.loads(command(line)[1])
    monkeypatch.setattr(train.output, "print_json", reports.append)
    on_threads(2, lambda sites: train.run(build_parser().parse_args(["train", *line.split(), "--agents", "2"]), sites))
    for name in ("objective", "train_score", "events"):
        assert reports[0][name] == pytest.approx(alone[name], rel=1e-7)


def test_a_process_may_lose_all_its_rows(monkeypatch, tmp_path):
    frame, reports = pd.read_csv(INPUTS / "gaps.csv"), []
    for rank, rows in enumerate((frame.dropna(), frame[frame.score.isna()])):
        rows.to_csv(tmp_path / f"{rank}.csv", index=False)
    monkeypatch.setattr(train.output, "print_json", reports.append)
    words = ["train", str(tmp_path / "{rank}.csv"), "--target", "died", "--summary", "--json"]
    on_threads(2, lambda sites: train.run(build_parser().parse_args(words), sites))
    assert figures(reports[0], "treated") == pytest.approx((0.1704, 0.5490), rel=5e-4)


@pytest.mark.filterwarnings("ignore::torchdual.DataWarning")
def test_sites_fill_gaps_and_say_so_rather_than_fall_below_a_guard(tmp_path):
    frame = pd.read_csv(INPUTS / "gaps.csv")
    frame.loc[(frame.index % 3 == 2) & (frame.index > 15), "score"] = np.nan

    def work(rank, _):
        data = td.read_sites(frame[rank::3], target="died", incomplete="auto")
        with pytest.raises(td.InputError, match="fewer complete rows"):
            td.read_sites(frame[rank::3], target="died", incomplete="drop")
        return data

    for data in succeeded(at_sites(write_federation(tmp_path, "abc"), "abc", work)):
        assert (data.n_rows, data.rows_dropped, "gaps are filled" in data.warnings[0]) == (200, 0, True)


def test_a_saved_model_applies_its_exposure_and_its_events(command, capsys, tmp_path):
    """``formats/exposure-model-3.safetensors`` is what the first command writes."""
    command(f"exposure.csv {COUNTS} --exposure-column years --summary --out {tmp_path}/rates")
    frame = pd.read_csv("exposure.csv")
    design = sm.add_constant(frame[["exposed", "age"]])
    expected = sm.GLM(frame.cases, design, sm.families.Poisson(), exposure=frame.years).fit().fittedvalues
    for model in (tmp_path / "rates", INPUTS.parent / "formats/exposure-model-3.safetensors"):
        found = json.loads(run(capsys, "predict", model, "exposure.csv", "--json")[1])
        np.testing.assert_allclose(found["predictions"], expected, rtol=1e-6)
    trained = command(f"entry.csv {COX} died --event-value 0 --entry-column entry --out {tmp_path}/cox --json")[1]
    found = json.loads(run(capsys, "predict", tmp_path / "cox", "entry.csv", "--json")[1])
    assert found["score"] == pytest.approx(json.loads(trained)["train_score"])


@pytest.mark.parametrize("is_masked", [False, True])
def test_sites_get_the_table_of_one_process(fitted, tmp_path, monkeypatch, is_masked):
    lines = {
        "gaps": "--target died",
        "survey": "--target visited --weight-column weight --weight-kind sampling",
        "entry": f"{COX} died --entry-column entry",
        "overdispersed": f"{COUNTS} --dispersion estimate",
    }
    for name in lines:
        for rank in range(3):
            pd.read_csv(f"{name}.csv")[rank::3].to_csv(tmp_path / f"{name}{rank}.csv", index=False)

    def work(rank, sites):
        for name, flags in lines.items():
            file = tmp_path / f"{name}{rank if is_masked else '{rank}'}.csv"
            words = ["train", file, *flags.split(), "--summary", "--json"]
            assert train.run(build_parser().parse_args(list(map(str, words))), sites) == 0

    reports = []
    with monkeypatch.context() as patch:
        patch.setattr(train.output, "print_json", reports.append)
        if is_masked:
            succeeded(at_sites(write_federation(tmp_path, "abc"), "abc", work))
        else:
            on_threads(3, lambda sites: work(sites.rank, sites))
    for name, flags in lines.items():
        alone = fitted(" ".join([*(f"{tmp_path}/{name}{rank}.csv" for rank in range(3)), flags]))
        theirs = [report for report in reports if report["summary"]["target"] == flags.split("--target ")[1].split()[0]]
        assert len(theirs) == (3 if is_masked else 1)
        for report in theirs:
            for term in alone["features"]:
                assert figures(report, term) == pytest.approx(figures(alone, term), rel=1e-6)
            assert (report["rows_dropped"], report["events"]) == (alone["rows_dropped"], alone["events"])
