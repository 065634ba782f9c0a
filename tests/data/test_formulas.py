"""Formulas give the features that patsy gives for the pooled rows, at any number of sites, and never run as code."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import patsy
import pytest
import statsmodels.formula.api as smf
from hypothesis import given, settings
from hypothesis import strategies as st

import torchdual as td
from recipes.federation.setup import write_federation
from tests.federations import at_sites, succeeded
from tests.tables import dense, write
from torchdual.cli import main
from torchdual.data.formulas.quantiles import quantiles
from torchdual.network import Sites

pytestmark = pytest.mark.slow

DOSES = Path(__file__).parents[1] / "inputs/doses.csv"
STORED = Path(__file__).parents[1] / "formats/formula-model-3.safetensors"
REFERENCE = "y ~ C(dose, contr.treatment('placebo')) * sex + age"


def people(n=240, seed=0):
    rng = np.random.default_rng(seed)
    frame = pd.DataFrame(
        {
            "age": np.sort(rng.normal(55, 12, n)).round(2),  # so that sites differ
            "cost": rng.lognormal(7, 1, n).round(2),
            "dose": rng.choice(["high", "low", "placebo"], n),
            "sex": rng.choice(["f", "m"], n),
            "ward": rng.integers(1, 13, n),
        }
    )
    return frame.assign(y=(np.sin(frame.age / 9) + (frame.dose == "high") + rng.logistic(size=n) > 0).astype(int))


FRAME = people()
PARTS = [FRAME[:50], FRAME[50:130], FRAME[130:]]


def features(formula, frames=PARTS, **options):
    return dense(td.read_sites(frames, formula=formula, **options).training.X)


def assert_same_span(ours, theirs):
    ours = np.c_[np.ones(len(ours)), ours]
    assert np.linalg.matrix_rank(ours) == ours.shape[1] == np.linalg.matrix_rank(theirs)
    np.testing.assert_allclose(ours @ np.linalg.lstsq(ours, theirs, rcond=None)[0], theirs, atol=1e-8)


def run(capsys, *words):
    assert main([*map(str, words), "--json"]) == 0
    return json.loads(capsys.readouterr().out)


@pytest.mark.parametrize(
    ("formula", "expected"),
    [
        (REFERENCE, {"dose=high": [0.4059, 0.5312], "dose=high:sex=m": [1.359, 0.7689], "age": [0.07222, 0.01735]}),
        (REFERENCE.replace("*", "+"), {"dose=high": [1.079, 0.3808]}),
    ],
)
def test_the_doses_have_the_coefficients_that_r_gives(capsys, tmp_path, formula, expected):
    assert main(["train", str(DOSES), "--formula", formula, "--summary", "--out", str(tmp_path)]) == 0
    assert "reference levels: dose = placebo, sex = f" in capsys.readouterr().out
    table = pd.read_csv(tmp_path / "summary.csv", index_col=0)
    for name, values in expected.items():
        assert table.loc[name].iloc[:2].tolist() == pytest.approx(values, rel=5e-4)


@pytest.mark.parametrize(
    ("ours", "theirs"),
    [
        ("dose * sex + age", None),
        ("dose / age + sex:cost", None),
        ("(dose + sex + age)**2 - sex:age", None),
        ("C(ward) * age", None),
        ("C(dose, Treatment(reference='low')) + C(sex, levels=['m', 'f'])", None),
        ("C(dose, contr.sum) * age + C(ward, contr.poly)", "C(dose, Sum) * age + C(ward, Poly)"),
        ("C(dose, contr.helmert)", "C(dose, Helmert)"),
        ("np.log(cost) + I(age**2 / 100) + np.sqrt(np.maximum(age - 50, 0))", None),
        ("I((age > 50) & (SEX == 'M'))", "I(1.0 * ((age > 50) & (sex == 'm')))"),
        (
            "center(age) * sex + I(center(age)**2) + scale(log(cost))",
            "center(age) * sex + I(center(age)**2) + scale(np.log(cost), ddof=1)",
        ),
        ("poly(age, 2, raw=True)", "age + I(age**2)"),
        (
            "bs(age, knots=[50, 60], lower_bound=0, upper_bound=120):sex + sex",
            "sex + bs(age, knots=[50, 60], lower_bound=0, upper_bound=120):sex",
        ),
        (". - cost - ward", "age + dose + sex"),
    ],
)
def test_sites_get_the_features_that_patsy_gives_the_pooled_rows(ours, theirs):
    found, expected = features(f"y ~ {ours}"), np.asarray(patsy.dmatrix(theirs or ours, FRAME))[:, 1:]
    distances = abs(found[:, :, None] - expected[:, None]).max(0)  # the two order their terms differently
    assert found.shape == expected.shape
    assert max(distances.min(0).max(), distances.min(1).max()) < 1e-9


def test_polynomials_are_orthonormal_over_the_pooled_rows():
    q, r = np.linalg.qr(np.vander(FRAME.age - FRAME.age.mean(), 7, increasing=True))
    np.testing.assert_allclose(features("y ~ poly(age, 6)"), (q * np.sign(r.diagonal()))[:, 1:], atol=1e-9)


@pytest.mark.parametrize(
    ("spline", "width"),
    [
        ("bs(age, df=5)", 5),
        ("bs(age, 3, degree=1)", 3),
        ("bs(age, knots=[35, 55])", 5),
        ("ns(age, 4)", 4),
        ("cr(age, df=4)", 3),
    ],
)
def test_a_spline_has_the_knots_that_it_reports_however_rows_are_spread(spline, width):
    data = td.read_sites(PARTS, formula=f"y ~ {spline}")
    ((lower, *inner, upper),) = (own["knots"] for own in data.schema.formula.learnt.values())
    if spline.startswith("bs"):
        theirs = f"bs(age, knots={inner}, degree={1 if 'degree' in spline else 3})"
    else:
        theirs = f"cr(age, knots={inner}, lower_bound={lower}, upper_bound={upper})"
    assert data.training.X.shape[1] == width
    assert_same_span(data.training.X, np.asarray(patsy.dmatrix(theirs, FRAME)))
    np.testing.assert_array_equal(features(f"y ~ {spline}", [FRAME[:9], FRAME[9:]]), data.training.X)
    assert any(f"knots [{inner[0]:g}" in note for note in data.notes)


@settings(max_examples=40)
@given(st.integers(500, 5000), st.floats(0.1, 2), st.sampled_from([1e-6, 1, -1e9]), st.sampled_from([0, 1e4]))
def test_counts_find_the_quantiles_of_skewed_values_in_any_unit(n, skew, unit, shift):
    values = (np.random.default_rng(n).lognormal(0, skew, n) + shift) * unit
    shares = [0.05, 0.25, 0.5, 0.75, 0.95]
    (found,) = Sites().settle(quantiles(values, shares, n, values.mean(), values.std(ddof=1), 0))
    assert [(values <= point).mean() for point in found] == pytest.approx(shares, abs=0.05)


def test_no_count_shows_where_a_sites_extremes_lie():
    values = np.r_[-3.9, np.linspace(-1, 1, 2000), 3.5, 4.1]
    (counts,) = next(quantiles(values, [0.05, 0.95], len(values), 0, 1, 3)).sums.values()
    assert {0, 2003} < {*counts}
    assert not {1, 2, 2001, 2002} & {*counts}


@pytest.mark.filterwarnings("ignore::torchdual.DataWarning")
def test_a_federation_agrees_under_masks_in_few_trips_and_guards_only_the_columns_used(tmp_path):
    trips = {
        "dose * sex + log(cost)": 3,
        "dose + center(age)": 4,
        "scale(age) + poly(cost, 2)": 6,
        "bs(age, df=4) + bs(log(cost), df=4) + poly(ward, 2):sex": 8,
    }

    def work(k, sites):
        frame, found = FRAME[k::3].assign(**{f"note {k}": np.nan}), []
        for formula in trips:
            before = sites.tally.trips
            found.append(
                (
                    td.read_sites(frame, formula=f"y ~ {formula}", positive=1, incomplete="drop"),
                    sites.tally.trips - before,
                )
            )
        return found, sites.masked

    federation, allowed = (
        write_federation(tmp_path, "abc"),
        {"a": {"allow_columns": ["y", "age", "cost", "dose", "sex", "ward"]}},
    )
    outcomes = succeeded(at_sites(federation, "abc", work, allowed))
    for place, (formula, most) in enumerate(trips.items()):
        for k, (found, masked) in enumerate(outcomes):
            data, taken = found[place]
            assert (masked, data.n_rows, data.schema.formula) == (True, 240, outcomes[0][0][place][0].schema.formula)
            assert taken <= most
            np.testing.assert_allclose(data.training.X, data.schema.transform(FRAME[k::3]))
        assert_same_span(data.schema.transform(FRAME), np.c_[np.ones(240), features(f"y ~ {formula}")])
    refused = at_sites(
        federation, "abc", lambda k, _: td.read_sites(FRAME[k::3].assign(bed=1), formula="y ~ bed"), allowed
    )
    assert "'bed', which this site's guard `allow_columns=` does not list" in str(refused[0])
    differing = at_sites(federation, "abc", lambda k, _: td.read_sites(FRAME[k::3], formula=f"y ~ I(age + {k // 2})"))
    assert all("`formula=`" in str(error) for error in differing)


def test_other_columns_cost_no_rows_and_need_not_be_everywhere():
    frames = [PARTS[0].assign(cost=np.nan, extra="x"), PARTS[1].drop(columns="ward"), PARTS[2].assign(cost="much")]
    frames[0].loc[:4, "age"] = np.nan
    dropped = features("y ~ sex + center(age)", frames, incomplete="drop")
    np.testing.assert_allclose(dropped[:, 1], FRAME.age[5:] - FRAME.age[5:].mean())
    filled = features("y ~ log(age)", frames, incomplete="fill")
    np.testing.assert_allclose(filled[:, 0], np.log([FRAME.age[5:].mean()] * 5 + [*FRAME.age[5:]]))


def test_held_out_rows_shape_nothing_and_the_site_may_be_a_term():
    data = td.read_sites(FRAME, formula="~ scale(age) + sex", target="y", site_column="sex", holdout=0.25)
    assert (data.training.X[:, 0].mean(), data.training.X[:, 0].std(ddof=1)) == pytest.approx((0, 1))
    assert data.held_out.X[:, 1].tolist() == data.held_out.agents.tolist()


@pytest.mark.parametrize(
    "words", [["--formula", "y ~ 0 + dose + age"], ["--formula", "y ~ dose + age", "--no-intercept"]]
)
def test_a_model_without_an_intercept_has_every_category(capsys, tmp_path, words):
    run(capsys, "train", DOSES, *words, "--summary", "--out", tmp_path)
    expected = smf.logit("y ~ 0 + dose + age", pd.read_csv(DOSES)).fit(disp=0).params
    np.testing.assert_allclose(td.load(tmp_path).coef_[0], expected, rtol=1e-4)


def test_a_cox_model_takes_a_formula(capsys, tmp_path):
    path = write(tmp_path / "rows.csv", FRAME.to_csv(index=False))
    words = "--model", "cox", "--event-column", "y", "--summary", "--out", tmp_path / "out"
    run(capsys, "train", path, "--formula", "cost ~ dose + log(age) - 1", *words)
    expected = smf.phreg("cost ~ dose + np.log(age)", FRAME, status=FRAME.y, ties="efron").fit().params
    np.testing.assert_allclose(td.load(tmp_path / "out").coef_, expected, rtol=1e-4)


def test_a_saved_model_predicts_through_its_formula(capsys, tmp_path):
    """The stored one is from ``torchdual train doses.csv --summary`` with this formula."""
    formula, frame = (
        "y ~ C(dose, contr.treatment('placebo')) * sex + bs(age, df=4) + I(center(log(age)) * (sex == 'm'))",
        pd.read_csv(DOSES),
    )
    run(capsys, "train", DOSES, "--formula", formula, "--summary", "--out", tmp_path)
    new = write(tmp_path / "new.csv", frame[:3].drop(columns="y").iloc[:, ::-1].to_csv(index=False))
    for model in (tmp_path, STORED):
        _, knot, _ = td.Schema.of_model(td.load(model)).formula.learnt["bs(age, df=4)"]["knots"]
        expected = (
            smf.logit(f"y ~ dose * sex + bs(age, knots=[{knot}]) + I(np.log(age) * (sex == 'M'))", frame)
            .fit(disp=0)
            .predict()
        )
        found = run(capsys, "predict", model, new, "--probabilities")["probabilities"]
        np.testing.assert_allclose(np.array(found)[:, 1], expected[:3], atol=1e-4)


def test_odd_names_and_new_categories():
    frame = FRAME.rename(columns={"age": "age (years)", "dose": "log"})
    schema = td.read_sites(frame, formula="y ~ log * log(`age (years)`)").schema
    assert schema.feature_names[2:4] == ["log(`age (years)`)", "log=low:log(`age (years)`)"]
    assert features("y ~ C(`class`) + ns(age, 1)", FRAME.rename(columns={"ward": "class"})).shape[1] == 12
    sample = schema.read(frame[:1].assign(log="double"))
    assert (sample.X.tolist(), "never saw" in sample.notes[1]) == ([[0, 0, np.log(FRAME.age[0]), 0, 0]], True)


UNLISTED = [
    "print('ran')",
    "I(print('ran'))",
    "{print('ran')}",
    "len(age)",
    "np.cumsum(age)",
    "np.linalg.norm(age)",
    "age.round()",
    "I(age.T)",
    "I(age[0])",
    "I([own for own in age])",
    "I((lambda: age)())",
    "I(age if age else 1)",
    "I((other := age))",
    "I(f'{age}')",
    "log(age, out=age)",
    "log(*age)",
    "bs(age, df=len('four'))",
    "bs(age, **{'df': 4})",
    "poly(age, 2, _state={})",
    "C(dose, print('ran'))",
    "C(dose, contr.treatment(print('ran')))",
    "C(dose, levels=sorted(dose))",
    "lag(age)",
]


@pytest.mark.parametrize("part", UNLISTED)
def test_what_is_not_listed_is_refused_from_a_user_and_from_a_model_file(capsys, tmp_path, part):
    with pytest.raises(td.InputError, match="a formula may not have"):
        td.read_sites("not opened.csv", formula=f"y ~ age + {part}")
    model = td.load(STORED)
    model.metadata_["schema"]["formula"]["text"] += f" + {part}"
    td.save(model, tmp_path)
    assert main(["predict", str(tmp_path), str(DOSES)]) == 2
    printed = capsys.readouterr()
    assert (printed.out, "a formula may not have" in printed.err) == ("", True)


def test_formulaic_is_never_asked_to_evaluate(monkeypatch, capsys):
    monkeypatch.setattr("formulaic.materializers.base.stateful_eval", None)
    assert td.Schema.of_model(td.load(STORED)).transform(DOSES).shape[1] == 10
    for formula in (
        "print('ran') ~ age",
        "print('ran') ~ .",
        "y ~ age | print('ran')",
        "y ~ . - print('ran') + len(age)",
    ):
        with pytest.raises(td.InputError, match="formula"):
            features(formula)
    assert not capsys.readouterr().out


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("y ~ agee", {}, "no column 'agee'; did you mean 'age'"),
        ("y ~ age +", {}, "cannot be read"),
        ("y ~ log(age", {}, "cannot be read"),
        ("y ~ C(ward) + ward:age", {}, "both with and without C"),
        ("y ~ C(class)", {}, "backticks"),
        ("y ~ 1", {}, "names no column"),
        ("y ~ y + age", {}, "is the target"),
        ("y ~ age", {"drop": "age"}, "given to `drop=`"),
        ("y ~ age", {"target": "sex"}, "predicts 'y', but `target=` is 'sex'"),
        ("y ~ age", {"scale": True}, r"scale\(age\)"),
        ("~ age", {}, "say which column to predict"),
        ("log(cost) ~ age", {}, "one plain column"),
        ("y ~ age + (1 | ward)", {}, "site_effects="),
        ("y ~ log(ward - 1)", {}, r"data frame 0, row \d+: the formula's log\(ward - 1\) is not a finite number"),
        ("y ~ I(age * 9**9**9)", {}, "not a finite number"),
        ("y ~ log(dose)", {}, "row 1, column 'dose'.* is not a number"),
        ("y ~ C(dose, contr.treatment('none'))", {}, "none of the column's categories: high, low, placebo"),
        ("y ~ C(dose, levels=['low'])", {}, "must be the column's categories"),
        ("y ~ poly(I(age > 50), 2)", {}, "needs more different values"),
        ("y ~ bs(I(age > 50), df=6)", {}, "each must lie above the last"),
        ("y ~ bs(age, df=2)", {}, "df is at least 3"),
        ("y ~ log(poly(age, 2))", {}, "must stand outermost"),
    ],
)
def test_a_faulty_formula_is_refused_with_its_cause(formula, options, message):
    with pytest.raises(td.InputError, match=message):
        features(formula, **options)


def test_a_misspelt_category_draws_a_warning():
    with pytest.warns(td.DataWarning, match="sex == 'male', but the column's categories are f, m"):
        features("y ~ age + I(sex == 'male')")
