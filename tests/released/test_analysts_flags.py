"""The commands and the flags that 32510f5 added. A test's name begins with the command that it covers."""

import json
import tomllib
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from sklearn import linear_model as sk
from sklearn.datasets import dump_svmlight_file
from sklearn.preprocessing import scale

import torchdual as td
from tests.reference import classification, pooled_logistic
from tests.released.problems import AMOUNTS, COUNTS, OWNERS, TABLE, TARGETS, TIMES, X, Y, close
from tests.released.test_command_line import write_oddly
from tests.released.test_federation import federate, in_python
from torchdual.cli import main

pytestmark = pytest.mark.slow

DESIGN = np.c_[X, np.ones(48)]
SITES = np.eye(3)[OWNERS]
SURVIVAL = TABLE.assign(y=AMOUNTS, start=AMOUNTS / 2, state=np.where(TIMES[:, 1], "dead", "alive"))
PROPORTIONS = TABLE.assign(y=COUNTS % 4 / 4, n=4 * (1 + OWNERS))


def terms(report, key):
    return [term[key] for term in report["summary"]["terms"]]


def pooled_score(run, line):
    """The score of the pooled model, after a check that the dual method has the same."""
    methods = run(f"{line} --methods pooled,dual-fgm --json")["methods"]
    close(methods["dual-fgm"]["mean"], methods["pooled"]["mean"])
    return methods["pooled"]["mean"]


@pytest.mark.parametrize("line", ["compare --help", "domain --help"])
def test_help(line, capsys):
    with pytest.raises(SystemExit, match="0"):
        main(line.split())
    assert "torchdual" in capsys.readouterr().out


def test_train_a_formula_with_an_exposure(run):
    table = TABLE.assign(y=COUNTS, years=1 + OWNERS, w=1.5 + np.arange(48) % 2)
    table.loc[0, "a"] = np.nan
    table.to_csv("claims.csv", index=False)
    report = run(
        "train claims.csv --formula y~a*b --model poisson --exposure-column years --incomplete drop --summary "
        "--weight-column w --weight-kind precision --dispersion estimate --no-report --json"
    )
    kept = table.dropna()
    design = np.c_[kept.a, kept.b, kept.a * kept.b, np.ones(47)]
    pooled = sm.GLM(kept.y, design, sm.families.Poisson(), exposure=kept.years, var_weights=kept.w).fit(scale="X2")
    close([terms(report, "coef"), terms(report, "std_err")], [pooled.params, pooled.bse])


def test_train_with_late_entries(run):
    SURVIVAL.to_csv("times.csv", index=False)
    run("train times.csv --target y --model cox --event-column state --event-value dead --entry-column start --out run")
    close(td.load("run").coef_, sm.PHReg(AMOUNTS, X, TIMES[:, 1], entry=AMOUNTS / 2, ties="efron").fit().params)


def test_train_on_proportions(run):
    PROPORTIONS.to_csv("shares.csv", index=False)
    report = run("train shares.csv --target y --trials-column n --summary --dispersion fixed --no-report --json")
    close(
        terms(report, "coef"),
        sm.GLM(PROPORTIONS.y, DESIGN, sm.families.Binomial(), var_weights=PROPORTIONS.n).fit().params,
    )


def test_train_with_site_effects(run):
    TABLE.assign(y=TARGETS, town=OWNERS).to_csv("towns.csv", index=False)
    report = run("train towns.csv --target y --site-column town --site-effects fixed --summary --no-report --json")
    pooled = sm.OLS(TARGETS, np.c_[X, SITES]).fit()
    close([terms(report, "coef"), terms(report, "std_err")], [pooled.params[:3], pooled.bse[:3]])


def test_train_personal_models(run):
    TABLE.assign(y=TARGETS, town=OWNERS).to_csv("towns.csv", index=False)
    report = run("train towns.csv --target y --site-column town --personal-penalty 1 --no-report --json")
    repeated = np.hstack([X, *(DESIGN * SITES[:, [site]] for site in range(3))])
    close(report["train_score"], sk.Ridge().fit(repeated, TARGETS).score(repeated, TARGETS))


def test_predict_for_one_agent(run):
    TABLE.assign(y=TARGETS, town=np.array(["x", "y", "z"])[OWNERS]).to_csv("towns.csv", index=False)
    run("train towns.csv --target y --site-column town --site-effects fixed --alpha 0 --no-report --out run")
    pooled = sm.OLS(TARGETS, np.c_[X, SITES]).fit()
    close(run("predict run towns.csv --agent z --json")["predictions"], X @ pooled.params[:3] + pooled.params[-1])


def test_train_privately(run):
    rows, labels = classification(4000, 3)
    pd.DataFrame(rows, columns=list("abc")).assign(y=np.where(labels, "yes", "no")).to_csv("many.csv", index=False)
    ranges = "".join(f"{name} = {{ range = [-4, 4] }}\n" for name in "abc")
    Path("domain.toml").write_text(f'[columns]\n{ranges}y = {{ categories = ["no", "yes"] }}')
    line = (
        "train many.csv --target y --test many.csv --epsilon 8 --delta 1e-6 --domain domain.toml --colluders 2 "
        "--privacy-budget 10 --privacy-ledger spent.jsonl"
    )
    report = run(f"{line} --json")
    close(report["test_score"], pooled_logistic(rows, labels).score(rows, labels), 0.02)
    assert [report[key] for key in ("status", "epsilon", "delta", "colluders")] == ["private", 8, 1e-6, 2]
    assert json.loads(Path("spent.jsonl").read_text())["epsilon"] == 8
    run(line, code=2)


@pytest.mark.parametrize(("most", "code"), [(0.2, 0), (0.1, 2)])
def test_train_at_two_sites_with_a_limit_on_parameters(run, most, code):
    federate(run, ["a", "b"])
    common = f"--target y --federation federation.toml --unmasked --proxy none --max-parameters-per-row {most}"
    lines = [f"train {site}.csv --site {site} --key keys/{site}.key {common} --timeout 30 --no-report" for site in "ab"]
    with ThreadPoolExecutor(2) as pool:
        assert list(pool.map(main, map(str.split, lines))) == [code, code]


def test_federation_check_without_a_proxy(run):
    federate(run, ["a", "b"])
    assert run("federation check federation.toml --site a --key keys/a.key --wait 0 --proxy none --json")["ok"]


def test_the_limits_of_a_site_in_python(run):
    federate(run, ["a", "b"])
    options = dict(unmasked=True, proxy="none", max_parameters_per_row=0.2)  # noqa: C408
    with ThreadPoolExecutor(2) as pool:
        for _, model, *_ in pool.map(lambda site: in_python(site, **options), "ab"):
            close(model.coef_, pooled_logistic(X, Y).coef_)

    def with_a_budget(site):
        with pytest.raises(td.InputError, match="not differentially private"):
            in_python(site, privacy_budget=1, privacy_ledger=f"{site}.jsonl", **options)

    with ThreadPoolExecutor(2) as pool:
        list(pool.map(with_a_budget, "ab"))


def test_domain(run):
    write_oddly(TABLE.assign(y=np.where(Y & (OWNERS == 0), "oui", TABLE.y), town=OWNERS))
    run(
        "domain odd.txt --encoding cp1252 --separator semicolon --decimal comma --header yes --skip-lines 1 "
        "--missing rien --same oui yes --categorical town --out domain.toml --json"
    )
    columns = tomllib.loads(Path("domain.toml").read_text())["columns"]
    close(columns["a"]["range"], [X[:, 0].min(), X[:, 0].max()])
    assert (columns["y"], columns["town"]) == ({"categories": ["no", "yes"]}, {"categories": [0, 1, 2]})


def test_domain_of_other_kinds_of_file(run):
    TABLE.to_excel("rows.xlsx", sheet_name="spring", index=False)
    run("domain rows.xlsx --sheet spring --out sheet.toml")
    assert list(tomllib.loads(Path("sheet.toml").read_text())["columns"]) == list("abcy")
    dump_svmlight_file(X, Y, "rows.svm", zero_based=False)
    run("domain rows.svm --index-base 0 --out sparse.toml")
    assert tomllib.loads(Path("sparse.toml").read_text())["libsvm"]["features"] == 4


def test_compare_classifiers(run):
    report = run(
        "compare rows.csv --target y --positive yes --model logistic -C 0.5 --no-intercept --agents 3 --graph path "
        "--split dirichlet --concentration 5 --seed 1 --test rows.csv --methods pooled,fedavg --rounds 2 "
        "--local-steps 2 --batch-size 8 --participation 0.5 --out run --json"
    )
    close(report["methods"]["pooled"]["mean"], pooled_logistic(X, Y, 0.5, fit_intercept=False).score(X, Y))
    assert list(pd.read_csv("run/comparison.csv")["method"]) == ["pooled", "fedavg"]


def test_compare_on_a_faulty_network(run):
    line = (
        "compare rows.csv --target y --class-weight balanced --test rows.csv --loss 0.1 --asleep 0.05 --compression 8"
    )
    close(pooled_score(run, line), pooled_logistic(X, Y, class_weight="balanced").score(X, Y))


def test_compare_on_an_odd_file(run):
    weights = 1 + np.arange(48) % 2
    write_oddly(TABLE.assign(y=TARGETS, w=weights, other=np.nan))
    line = (
        "compare odd.txt --encoding cp1252 --separator semicolon --decimal comma --header yes --skip-lines 1 "
        "--missing rien --target y --drop other --weight-column w --scale --model elastic-net --alpha 0.1 "
        "--l1-ratio 0.3 --test odd.txt"
    )
    pooled = sk.ElasticNet(0.1, l1_ratio=0.3, tol=1e-10).fit(scale(X), TARGETS, weights)
    close(pooled_score(run, line), pooled.score(scale(X), TARGETS))


def test_compare_on_other_kinds_of_file(run):
    table = TABLE.assign(y=np.where(Y & (OWNERS == 0), "oui", TABLE.y), town=OWNERS)
    table.to_excel("rows.xlsx", sheet_name="spring", index=False)
    line = "compare rows.xlsx --target y --sheet spring --same oui yes --categorical town --test rows.xlsx"
    close(pooled_score(run, line), pooled_logistic(np.c_[X, SITES], Y).score(np.c_[X, SITES], Y))
    dump_svmlight_file(X, Y, "rows.svm", zero_based=False)
    close(pooled_score(run, "compare rows.svm --index-base 0 --test rows.svm"), pooled_logistic(X, Y).score(X, Y))


def test_compare_rate_models(run):
    TABLE.assign(y=COUNTS, years=1 + OWNERS, shift=X[:, 2] / 4).to_csv("claims.csv", index=False)
    line = (
        "compare claims.csv --formula y~a*b --model tweedie --power 1 --alpha 0 --exposure-column years "
        "--offset-column shift --incomplete drop --test claims.csv"
    )
    design = np.c_[X[:, :2], X[:, 0] * X[:, 1], np.ones(48)]
    pooled = sm.GLM(COUNTS, design, sm.families.Poisson(), offset=X[:, 2] / 4 + np.log(1 + OWNERS)).fit()
    close(pooled_score(run, line), 1 - pooled.deviance / pooled.null_deviance)


def test_compare_on_proportions(run):
    PROPORTIONS.to_csv("shares.csv", index=False)
    line = "compare shares.csv --target y --trials-column n -C inf --test shares.csv"
    pooled = sm.GLM(PROPORTIONS.y, DESIGN, sm.families.Binomial(), var_weights=PROPORTIONS.n).fit()
    shares = PROPORTIONS.y.to_numpy()
    deviance = pooled.family.deviance
    close(pooled_score(run, line), 1 - deviance(shares, pooled.fittedvalues) / deviance(shares, shares.mean()))


def test_compare_personal_models(run):
    TABLE.assign(y=TARGETS + 20 * OWNERS, town=OWNERS).to_csv("towns.csv", index=False)
    line = "compare towns.csv --target y --site-column town --holdout 0.4 --personal-penalty 0.1"
    methods = run(f"{line} --methods pooled,personal --json")["methods"]
    assert methods["pooled"]["mean"] < 0 < methods["personal"]["mean"]


@pytest.mark.parametrize(
    ("flags", "reason"),
    [
        ("--model cox --event-column state --event-value dead --entry-column start", "no Cox model"),
        ("--drop state,start --site-effects fixed", "no site effects"),
    ],
)
def test_compare_refuses_models_that_agents_do_not_share(run, capsys, flags, reason):
    SURVIVAL.assign(town=OWNERS).to_csv("times.csv", index=False)
    assert main(f"compare times.csv --target y --site-column town {flags}".split()) == 2
    assert reason in capsys.readouterr().err
