"""Rows of weight zero hide no others, so no guard of a site counts them."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from sklearn.linear_model import Ridge
from sklearn.model_selection import PredefinedSplit

import torchdual as td
from recipes.federation.setup import write_federation
from tests.federations import at_sites, succeeded
from tests.reference import classification, pooled_logistic

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::torchdual.DataWarning")]
X, Y = classification(120, 4)
SITE, PLACE = np.divmod(np.arange(120), 40)
LIVE = (SITE > 0) | (PLACE < 10)
"""The first site has 10 rows that count, and 30 that do not."""


@pytest.fixture
def federation(tmp_path):
    return write_federation(tmp_path, "abc")


def fits(federation, build, rows, y, weights, **options):
    def work(number, _):
        local = number == SITE
        return build().fit(rows[local], y[local], 1.0 * weights[local])

    return at_sites(federation, "abc", work, **options)


def by_an_estimator(number, _):
    local = number == SITE
    return td.DualLogisticRegression().fit(X[local], Y[local], 1.0 * LIVE[local])


def by_an_objective(number, _):
    local = number == SITE
    return td.Logistic([(X[local], Y[local], 1.0 * LIVE[local])])


def by_reading(number, _):
    table = pd.DataFrame(X, columns=list("abcd")).assign(y=Y, w=1.0 * LIVE)
    return td.read_sites(table[number == SITE], target="y", weight_column="w")


@pytest.mark.parametrize("work", [by_an_estimator, by_an_objective, by_reading])
@pytest.mark.parametrize(
    ("guard", "met", "missed", "message"),
    [("min_rows", 10, 11, "would train on 10 rows"), ("max_parameters_per_row", 0.4, 0.39, "4 features on 10 rows")],
)
def test_a_limit_on_rows(federation, work, guard, met, missed, message):
    succeeded(at_sites(federation, "abc", work, **{guard: met}))
    refusal, *_ = at_sites(federation, "abc", work, **{guard: missed})
    assert isinstance(refusal, td.InputError)
    assert message in str(refusal)


def test_the_warning_of_few_rows_for_the_features(federation):
    with pytest.warns(td.DataWarning, match="10 rows for 4 features"):
        succeeded(at_sites(federation, "abc", by_an_estimator))


def test_incomplete_rows_are_filled_if_too_few_others_count(federation):
    table = pd.DataFrame(X, columns=list("abcd")).assign(y=Y, w=1.0 * LIVE)
    table.loc[:3, "a"] = np.nan

    def work(number, _):
        return td.read_sites(table[number == SITE], target="y", weight_column="w", incomplete="auto")

    assert [data.rows_dropped for data in succeeded(at_sites(federation, "abc", work, min_rows=6))] == [4] * 3
    assert [data.rows_dropped for data in succeeded(at_sites(federation, "abc", work, min_rows=7))] == [0] * 3


def test_they_make_no_rare_column_common(federation):
    rare = (SITE == 0) & (PLACE >= 9)
    for model in succeeded(fits(federation, td.DualLogisticRegression, np.c_[X, rare], Y, LIVE)):
        np.testing.assert_allclose(model.coef_[0], [*pooled_logistic(X[LIVE], Y[LIVE]).coef_[0], 0], atol=1e-5)


def test_they_make_no_rare_class_common(federation):
    """The second site could read the first one's only row of class 2, which therefore joins class 0."""
    y = np.select([SITE == 0, (SITE == 1) & (PLACE < 10)], [2 * (PLACE >= 9), 2], Y)
    merged = pooled_logistic(X[LIVE], np.where(SITE == 0, 0, y)[LIVE])
    for model in succeeded(fits(federation, td.DualLogisticRegression, X, y, LIVE)):
        np.testing.assert_allclose(model.predict_proba(X), merged.predict_proba(X), atol=1e-5)


def test_they_make_no_rare_target_common(federation):
    y = 5.0 * ((SITE == 0) & (PLACE >= 9))
    for model in succeeded(fits(federation, td.DualRidge, X, y, LIVE)):
        np.testing.assert_allclose(model.predict(X), 0, atol=1e-9)


def test_they_make_no_rare_event_common(federation):
    events = ((SITE == 0) & (PLACE >= 9)) | (SITE == 1)
    for model in succeeded(fits(federation, td.DualCoxRegressor, X, np.c_[1 + PLACE, events], LIVE)):
        assert model.n_events_ == 40


def test_they_do_not_cover_two_rows(federation):
    """The last site could take its own rows from any total, which would leave one of each other site."""
    weights = (SITE == 2) | (PLACE == 0)
    for refusal in fits(federation, td.DualRidge, X, X.sum(1), weights, min_rows=1):
        assert isinstance(refusal, td.InputError)
        assert "fewer than 3 rows of the others from any total" in str(refusal)


def test_they_fill_no_fold(federation):
    """Of the first two sites, eight rows count. Five folds would each hold too few of them."""
    weights = (SITE == 2) | ((SITE == 0) & (PLACE % 5 == 0))
    y = X.sum(1) + Y
    with pytest.warns(td.DataWarning, match="the 5 folds are merged"):
        models = fits(federation, lambda: td.DualRidgeCV([1.0], cv=5), X, y, weights, min_rows=0)
    for model in succeeded(models):
        np.testing.assert_allclose(model.coef_, Ridge().fit(X[weights], y[weights]).coef_, atol=1e-5)


def test_they_hide_no_unusual_weight(federation):
    """One row of the first site weighs more than its others, so totals with squared weights would single it out."""
    weights = LIVE * np.where(SITE == 0, 1 + (PLACE == 0), 1 + PLACE % 2)
    for model in succeeded(fits(federation, lambda: td.DualRidge(0), X, X.sum(1) + Y, weights)):
        with pytest.raises(td.InputError, match="would single those out"):
            model.summary(weight_kind="precision")


def test_a_few_of_them_are_no_unusual_weights(federation):
    live = np.arange(120) > 1
    y = X.sum(1) + Y
    pooled = sm.OLS(y[live], np.c_[X, np.ones(120)][live]).fit()
    for model in succeeded(fits(federation, lambda: td.DualRidge(0), X, y, live)):
        np.testing.assert_allclose(model.summary(weight_kind="precision")["std_err"], pooled.bse, rtol=1e-5)


def test_they_make_no_rare_column_common_where_sites_order_their_columns_differently(federation):
    table = pd.DataFrame(X, columns=list("abcd")).assign(rare=1.0 * ((SITE == 0) & (PLACE >= 9)))

    def work(number, _):
        local = number == SITE
        columns = np.roll(table.columns, number)
        shard = table.loc[local, columns], Y[local], 1.0 * LIVE[local]
        return td.fit(td.DualFGM(td.Logistic([shard], l2=1 / LIVE.sum()), "path")).model

    for model in succeeded(at_sites(federation, "abc", work)):
        np.testing.assert_allclose(model[:5], [*pooled_logistic(X[LIVE], Y[LIVE]).coef_[0], 0], atol=1e-5)


def test_they_fill_no_fold_that_is_dealt_anew(federation):
    """A given fold has one of the first site's six rows of class 1 that count. They are dealt as three and three."""
    counted = np.isin(PLACE, [0, 1, 2, 4, 6, 8])
    y = np.where(SITE == 0, PLACE < 12, (SITE == 1) & (PLACE % 2))
    weights = (SITE > 0) | counted | (y == 0)
    uneven = PredefinedSplit(1 * (np.arange(40) % 10 == 4))
    with pytest.warns(td.DataWarning, match="merged into 2 other folds"):
        models = fits(federation, lambda: td.DualLogisticRegressionCV(Cs=[1.0], cv=uneven), X, y, weights)
    for model in succeeded(models):
        np.testing.assert_allclose(model.coef_, pooled_logistic(X[weights], y[weights]).coef_, atol=1e-5)


def test_one_of_them_is_left_out_of_the_training_score(federation):
    """The score less the objective would otherwise be that row's loss."""
    live = np.arange(120) > 0
    y = X.sum(1) + Y + 50 * ~live

    def work(number, _):
        shard = X[number == SITE], y[number == SITE], 1.0 * live[number == SITE]
        return td.score_sites(td.DualRidge().fit(*shard), [shard]).train

    expected = Ridge().fit(X[live], y[live]).score(X[live], y[live])
    np.testing.assert_allclose(succeeded(at_sites(federation, "abc", work)), expected, rtol=1e-6)
