"""No total singles out a few foreign rows. The curious site reads what our own sites sent it, on invented rows.

Each attack runs twice: with ``least=1``, which turns the rule off, it must find a row, and otherwise none.
"""

import itertools

import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
import torch
from sklearn.linear_model import LogisticRegression, Ridge
from sklearn.model_selection import KFold, LeaveOneOut
from torch import nn

import torchdual as td
from tests.curious import CURIOUS, federated, is_among, square
from tests.tables import dense, patients, write
from torchdual.fitting.selection import cross_validation

pytestmark = pytest.mark.filterwarnings("ignore::torchdual.DataWarning")
N = 40
OWNER = np.repeat(np.arange(3), N)
RNG = np.random.default_rng(0)
PLAIN, Y = RNG.normal(size=(3 * N, 3)), RNG.integers(0, 2, 3 * N)
HOT = np.eye(3)[RNG.permutation(3 * N) % 3]
ROW = 7
"""The row to be found. It is at the first site."""
LONE = (np.arange(3 * N) == ROW) * 1.0


def first_hessian(seen):
    return square(seen.steps[0].totals["curvature"])


def singled_out(hessian, picks):
    """The plain features of the mean row among those that the combination ``picks`` of the columns is not zero in."""
    sums = np.asarray(picks) @ hessian
    return sums[:3] / sums[-1] if abs(sums[-1]) > 1e-12 else np.full(3, np.nan)


def by_estimator(X, y, weights):
    return td.DualLogisticRegression(C=1e12).fit(X, y, weights).coef_[0]


def by_objective(X, y, weights):
    objective = td.Logistic([(sp.csr_array(X), y, weights)], l2=1e-14)
    return td.fit(td.DualFGM(objective, "path")).model[:-1].numpy()


def by_module(X, y, weights):
    torch.manual_seed(0)
    layer = nn.Linear(X.shape[1], 1)
    nn.init.constant_(layer.weight, 1e-9), nn.init.zeros_(layer.bias)
    objective = td.ModuleObjective(layer, nn.BCEWithLogitsLoss(), [(X, y * 1.0, weights)], l2=1e-14)
    return td.fit(td.DualFGM(objective, "path")).model[:-1].numpy()


PADDED = np.isin(np.arange(3 * N), [ROW, 8, 9, 10, 90, 91, 92]) * 1.0
COLUMNS = {
    # further columns, the combination that picks the row, the rows' weights, and how many columns must go
    "one row is 1": (LONE[:, None], [1, 0], 1.0, 1),
    "one row is not 5": (5 - 30 * LONE[:, None], [1, -5], 1.0, 1),
    "the curious site has many": ((LONE + (OWNER == CURIOUS) * Y)[:, None], None, 1.0, 1),
    "a withheld category": (HOT * (1 - LONE[:, None]), [-1, -1, -1, 1], 1.0, 1),
    "the same, standardized": (2 * HOT * (1 - LONE[:, None]) - 0.5, [-1, -1, -1, 0.5], 1.0, 1),
    "a rare category, and then its remainder": (np.c_[HOT * (1 - LONE[:, None]), LONE], [-1, -1, -1, 0, 1], 1.0, 2),
    "two groups, interleaved": (
        np.c_[HOT * (1 - LONE[:, None]), np.roll(HOT, 1, 0)[:, :2]][:, [0, 3, 1, 4, 2]],
        [-1, 0, -1, 0, -1, 1],
        1.0,
        1,
    ),
    "padded with zero weights": (PADDED[:, None], [1, 0], 1 - PADDED + LONE, 1),
}


@pytest.mark.filterwarnings("ignore::torchdual.ConvergenceWarning")
@pytest.mark.parametrize(
    ("case", "fit"),
    [*itertools.product(COLUMNS, [by_estimator]), *itertools.product([*COLUMNS][-2:], [by_objective, by_module])],
)
def test_no_column_or_remainder_gives_a_row_away(case, fit):
    extra, picks, weights, n_left_out = COLUMNS[case]
    X, weights = np.c_[PLAIN, extra], weights * np.ones(3 * N)

    def attack(least):
        (coef, *_), seen = federated(lambda k, _: fit(X[k == OWNER], Y[k == OWNER], weights[k == OWNER]), least)
        own = np.c_[X, np.ones(3 * N)][OWNER == CURIOUS]
        own[:, 3:-1] *= coef[3:] != 0
        foreign = 4 * weights.sum() * first_hessian(seen) - own.T @ own
        return coef, is_among(singled_out(foreign, [0, 0, 0, *(picks or [1, 0])]), PLAIN)

    assert attack(1)[1]
    coef, found = attack(3)
    assert (found, (coef == 0).sum()) == (False, n_left_out)
    pooled = LogisticRegression(C=np.inf, solver="newton-cholesky", tol=1e-12).fit(X[:, coef != 0], Y, weights)
    np.testing.assert_allclose(coef[coef != 0], pooled.coef_[0], atol=1e-4)


def test_a_column_that_is_rare_at_every_site_stays_and_costs_no_trip():
    X = np.c_[PLAIN, np.arange(3 * N) % N < 2, HOT * (np.arange(3 * N) % N > 1)[:, None]]
    (model, *_), _ = federated(lambda k, _: td.DualRidge().fit(X[k == OWNER], PLAIN[k == OWNER, 0] + Y[k == OWNER]))
    np.testing.assert_allclose(model.coef_, Ridge().fit(X, PLAIN[:, 0] + Y).coef_, atol=1e-9)
    assert (model.left_out_, model.result_.run.trips) == ([], model.result_.steps + 2)


def test_a_column_that_is_left_out_is_named_saved_and_has_no_standard_error(tmp_path):
    frame = pd.DataFrame(np.c_[PLAIN, LONE], columns=[*"abc", "hiv"])
    with pytest.warns(td.DataWarning, match="the feature 'hiv' is left out"):
        (model, *_), _ = federated(
            lambda k, _: td.DualLogisticRegression(C=np.inf).fit(frame[k == OWNER], Y[k == OWNER])
        )
    td.save(model, tmp_path)
    table, alone = td.load(tmp_path).summary(), td.DualLogisticRegression(C=np.inf).fit(frame[[*"abc"]], Y).summary()
    assert (td.load(tmp_path).left_out_, table.coef["hiv"], np.isnan(table.std_err["hiv"])) == ([3], 0, True)
    np.testing.assert_allclose(table.drop("hiv"), alone, atol=1e-7)
    assert table.attrs["aic"] == pytest.approx(alone.attrs["aic"])


def test_a_column_that_is_left_out_is_zero_with_rough_curvature_too():
    X = np.c_[PLAIN, LONE]
    assert federated(lambda k, _: td.DualLinearSVC().fit(X[k == OWNER], Y[k == OWNER]))[0][0].coef_[0, 3] == 0


def test_columns_are_counted_again_once_their_order_is_agreed():
    frame = pd.DataFrame(np.c_[PLAIN, LONE], columns=[*"abcd"])
    orders = [[*"abcd"], [*"dcba"], [*"bdac"]]
    found, _ = federated(lambda k, _: td.Logistic([(frame[k == OWNER][orders[k]], Y[k == OWNER])]).left_out)
    assert found == [[3]] * 3


OWN_AND_LONE = LONE + (OWNER == CURIOUS) * Y
TARGETS = {
    "a class": (td.DualLogisticRegression(), OWN_AND_LONE),
    "a count": (td.DualRidge(), 4 * OWN_AND_LONE),
}


@pytest.mark.parametrize("case", TARGETS)
def test_no_class_or_number_that_is_rare_gives_a_row_away(case):
    model, y = TARGETS[case]

    def attack(least):
        fits, seen = federated(lambda k, _: type(model)().fit(PLAIN[k == OWNER], y[k == OWNER]), least)
        own, start = np.c_[PLAIN, np.ones(3 * N)][OWNER == CURIOUS], seen.steps[0].totals["gradient"]
        by_target = 3 * N * (2 * first_hessian(seen)[-1] * (case == "a class") - start)
        foreign = by_target - y[OWNER == CURIOUS] @ own
        return fits[0], abs(foreign[-1]) > 1e-9 and is_among(foreign[:3] / foreign[-1], PLAIN)

    assert attack(1)[1]
    with pytest.warns(td.DataWarning, match="this site"):
        fitted, found = attack(3)
    assert not found
    np.testing.assert_allclose(fitted.coef_, type(model)().fit(PLAIN, y * (1 - LONE)).coef_, atol=1e-7)


def test_a_rare_class_of_a_module_is_merged():
    y = np.where(LONE, 2, Y)

    def work(k, _):
        shard = PLAIN[k == OWNER], y[k == OWNER]
        return int(td.ModuleObjective(nn.Linear(3, 3), nn.CrossEntropyLoss(), [shard]).targets.max())

    assert (federated(work, 1)[0], federated(work)[0]) == ([2, 1, 1], [1, 1, 1])


def test_a_lone_event_gives_no_row_away():
    """The last row at risk but one has the event, so the gradient at zero is half the difference of two rows."""
    times = np.arange(3 * N) + 1.0
    y = np.c_[times, (np.arange(3 * N) == N - 2) + (OWNER == CURIOUS) * Y]
    own = td.objectives.cox.objective.Cox([(PLAIN[OWNER == CURIOUS], y[OWNER == CURIOUS])])

    def attack(least):
        _, seen = federated(lambda k, _: td.DualCoxRegressor(alpha=0.1).fit(PLAIN[k == OWNER], y[k == OWNER]), least)
        return 3 * N * seen.steps[0].totals["gradient"] - N * own.gradient(torch.zeros(1, 3).double())[0].numpy()

    np.testing.assert_allclose(2 * attack(1), PLAIN[N - 1] - PLAIN[N - 2])
    np.testing.assert_allclose(attack(3), 0, atol=1e-12)


def fold_hessians(monkeypatch, X, y, owner, cv, least):
    """The fitted model, and each fold's sum of ``x xᵀ`` over its foreign rows, as the curious site can find it."""
    folds = {}
    fit_folds = cross_validation._fit_folds

    def noting(problem, grid, folding, drawn, *rest):
        folds[problem.mean_loss.sites.rank] = [fold.scored > 0 for fold in drawn]
        return fit_folds(problem, grid, folding, drawn, *rest)

    with monkeypatch.context() as patch:
        patch.setattr(cross_validation, "_fit_folds", noting)
        fits, seen = federated(lambda k, _: td.DualRidgeCV([1e-12], cv=cv).fit(X[k == owner], y[k == owner]), least)
    trained = [square(step.totals["curvature"]) for step in seen.steps[: len(folds[CURIOUS])]]
    sizes = sum(np.sum(own, 1) for own in folds.values())
    grams = [(len(y) - size) * hessian for size, hessian in zip(sizes, trained, strict=True)]
    whole, own = (
        sum(grams) / (len(grams) - 1),
        np.c_[X, np.ones(len(y))][owner == CURIOUS] * (grams[0].diagonal() > 1e-9),
    )
    return fits[0], [whole - gram - own[mine].T @ own[mine] for gram, mine in zip(grams, folds[CURIOUS], strict=True)]


@pytest.mark.parametrize("cv", [10, LeaveOneOut()], ids=["ten", "leave one out"])
def test_small_folds_are_merged(monkeypatch, cv):
    X, y, owner = PLAIN[:30], PLAIN[30:60, 0], np.arange(30) // 10

    def rows_read(least):
        """Two rows are their mean, plus and minus the one direction in which they spread."""
        found = 0
        for gram in fold_hessians(monkeypatch, X, y, owner, cv, least)[1]:
            mean = gram[-1, :3] / gram[-1, -1]
            values, vectors = np.linalg.eigh(gram[:3, :3] / gram[-1, -1] - np.outer(mean, mean))
            found += sum(is_among(mean + sign * values[-1] ** 0.5 * vectors[:, -1], X) for sign in (-1, 1))
        return found

    assert (rows_read(1), rows_read(3)) == (20, 0)


def test_a_column_that_is_rare_within_a_fold_is_left_out_of_the_search_alone(monkeypatch):
    X = np.c_[PLAIN, np.isin(np.arange(3 * N), [0, 10, 20, 30])]
    y = PLAIN[:, 0] + X[:, 3] + Y

    def attack(least):
        model, grams = fold_hessians(monkeypatch, X, y, OWNER, KFold(4), least)
        return model, sum(is_among(singled_out(gram, [0, 0, 0, 1, 0]), PLAIN) for gram in grams)

    model, found = attack(3)
    assert (attack(1)[1], found, len(model.cv_scores_)) == (4, 0, 4)
    np.testing.assert_allclose(model.coef_, Ridge(1e-12).fit(X, y).coef_, atol=1e-8)


def test_ten_folds_of_ten_rows_with_a_small_class_still_run():
    y = np.tile(np.arange(10) < 3, 3)
    fits, _ = federated(lambda k, _: td.DualLogisticRegressionCV(Cs=2, cv=10).fit(PLAIN[k:30:3], y[:10]))
    assert [len(model.cv_scores_) for model in fits] == [2] * 3


def read_and_fit(folder, frames, least, **options):
    paths = [write(folder / f"{k}.csv", frame.to_csv(index=False)) for k, frame in enumerate(frames)]

    def work(k, _):
        rows = (data := td.read_sites(paths[k], target="outcome", **options)).training
        model = td.DualLogisticRegression(C=1e6).fit(rows.X, rows.y, rows.weights)
        return data, model, td.score_sites(model, data)

    results, seen = federated(work, least)
    return results, seen, dict(reversed(seen.sums))


FRAMES = [patients(N, seed).fillna(0) for seed in range(3)]


def test_a_category_that_a_file_withholds_cannot_be_read(tmp_path):
    frames = [FRAMES[0].assign(city=["Tiny", *FRAMES[0].city[1:]]), *FRAMES[1:]]
    ((data, model, _), *_), seen, _ = read_and_fit(tmp_path, frames, 3)
    cities = np.char.startswith(data.schema.feature_names, "city=")
    remainder = np.r_[-1.0 * cities, 1] @ first_hessian(seen)
    assert (cities.sum(), cities[model.left_out_].tolist()) == (3, [True])
    assert 4 * 3 * N * remainder[-1] > 20


@pytest.mark.parametrize("others", [0.0, np.nan])
def test_no_mean_of_a_file_is_that_of_a_few_rows(tmp_path, others):
    frames = [frame.assign(dose=others) for frame in FRAMES]
    frames[0].loc[ROW, "dose"] = 1234.5

    def is_read(least):
        ((_, model, _), *_), seen, _ = read_and_fit(tmp_path, frames, least)
        return any(np.isclose(total, 1234.5).any() for _, total in seen.sums), model.coef_[0, -1] == 0

    assert (is_read(1)[0], is_read(3)) == (True, (False, True))


def test_no_scale_of_a_libsvm_file_is_that_of_a_few_rows(tmp_path):
    lines = [f"{label} 1:{row[0]}{' 2:1234.5' * int(lone)}\n" for label, row, lone in zip(Y, PLAIN, LONE, strict=True)]
    paths = [write(tmp_path / str(k), "".join(lines[k * N : (k + 1) * N])) for k in range(3)]
    for least in (1, 3):
        _, seen = federated(lambda k, _: td.read_sites(paths[k], scale=True), least)
        assert any(np.isclose(total, 1234.5).any() for _, total in seen.sums) == (least == 1)


def test_a_row_of_weight_zero_is_not_the_difference_of_two_means(tmp_path):
    frames = [frame.assign(weight=1 - LONE[k == OWNER]) for k, frame in enumerate(FRAMES)]

    def age_read(least):
        sums = read_and_fit(tmp_path, frames, least, weight_column="weight")[2]
        return sums["columns: sum"][0] - sums["rows:column moments"][0, 0]

    assert (age_read(1), age_read(3)) == (FRAMES[0].age[ROW], 0)


def test_a_small_holdout_gives_no_outcome_away(tmp_path):
    def outcomes_read(least):
        results, _, sums = read_and_fit(tmp_path, FRAMES, least, holdout=0.025)
        held = [data.held_out.y for data, _, _ in results]
        return sums["target: rows of each class"][:2] - sums["rows:class weights"], np.concatenate(held), results

    counts, held, _ = outcomes_read(1)
    assert counts.tolist() == [(held == "ill").sum(), (held == "well").sum()] != [0, 0]
    counts, held, results = outcomes_read(3)
    assert (counts.tolist(), len(held), results[0][2].test) == ([0, 0], 0, None)


def test_a_few_test_rows_are_not_scored(tmp_path):
    test = write(tmp_path / "test.csv", FRAMES[0][:1].to_csv(index=False))
    assert [read_and_fit(tmp_path, FRAMES, least, test=test)[0][0][2].test is None for least in (1, 3)] == [False, True]


def test_few_rows_for_many_features_are_a_warning_or_a_refusal():
    X = RNG.normal(size=(30, 40))

    def work(k, _):
        return td.DualRidge().fit(X[k::3], X[k::3, 0])

    with pytest.warns(td.DataWarning, match="10 rows for 40 features"):
        assert federated(work)[0][0].result_.converged
    errors, seen = federated(work, max_parameters_per_row=0.33)
    assert all("`max_parameters_per_row=` allows 0.33" in str(error) for error in errors)
    assert not seen.words + seen.sums


TABLE = pd.DataFrame({"a": PLAIN[:, 0], "b": PLAIN[:, 1], "hiv": Y, "y": PLAIN[:, 2]})
ESCAPES = {
    "values": lambda: td.DualRidge().fit(TABLE[["a", "hiv"]].values, TABLE.y),
    "the target": lambda: td.DualRidge().fit(TABLE[["a", "b"]], TABLE.hiv),
    "the weights": lambda: td.DualRidge().fit(TABLE[["a", "b"]], TABLE.y, TABLE.hiv),
    "an objective": lambda: td.LeastSquares([(TABLE[["a", "hiv"]], TABLE.y)]),
    "an objective of arrays": lambda: td.LeastSquares([(TABLE[["a", "hiv"]].values, TABLE.y)]),
    "a module": lambda: td.ModuleObjective(nn.Linear(2, 1), nn.MSELoss(), [(TABLE[["a", "b"]], TABLE.hiv)]),
}


@pytest.mark.parametrize("case", ESCAPES)
def test_allow_columns_cannot_be_escaped(tmp_path, case):
    path = write(tmp_path / "table.csv", TABLE.to_csv(index=False))

    def work(k, sites):
        data = td.read_sites(path, target="y")
        td.DualRidge().fit(dense(data.training.X)[5:], data.training.y[5:])
        td.LeastSquares(data.shards), td.DualRidge().fit(TABLE[["a", "b"]], TABLE.y)
        sites.seen.sums.clear() if k == CURIOUS else None
        with pytest.raises(td.InputError, match="allow_columns"):
            ESCAPES[case]()

    results, seen = federated(work, columns=("a", "b", "y"))
    assert (results, seen.sums) == ([None] * 3, [])
