"""A site whose fixed effect is infinite says nothing about the coefficients, and so is no cluster of their errors."""

import numpy as np
import pytest
import statsmodels.api as sm
from scipy import stats

import torchdual as td
from recipes.federation.setup import write_federation
from tests.federations import at_sites, succeeded

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore:.*cannot have a finite fixed effect")]
RNG = np.random.default_rng(0)
X = RNG.normal(size=(180, 2))
SITE = np.arange(180) // 30
LABELS = 1 * (RNG.logistic(X @ [1, -0.5]) > 0)
COUNTS = RNG.poisson(np.exp(X @ [0.5, -0.3]))


def logistic():
    return td.DualLogisticRegression(C=np.inf, site_effects="fixed")


@pytest.mark.parametrize(
    ("model", "family", "y"),
    [
        (logistic(), sm.families.Binomial(), np.select([SITE == 1, SITE == 4], [0, 1], LABELS)),
        (
            td.DualPoissonRegressor(alpha=0, site_effects="fixed"),
            sm.families.Poisson(),
            np.where(np.isin(SITE, [1, 4]), 0, COUNTS),
        ),
    ],
    ids=["logistic", "poisson"],
)
def test_the_clusters_are_the_other_sites(model, family, y):
    table = model.fit(X, y, agents=SITE).summary("site")

    others = [0, 2, 3, 5]
    kept = np.isin(SITE, others)
    design = np.c_[X, np.eye(6)[SITE][:, others]]
    options = {"groups": SITE[kept], "use_correction": False}
    pooled = sm.GLM(y[kept], design[kept], family).fit(tol=1e-13, cov_type="cluster", cov_kwds=options)
    # Stata's factor for 4 clusters, 180 rows and 2 coefficients. Effects within the clusters do not count.
    errors = pooled.bse[:2] * np.sqrt(4 / 3 * 179 / 178)

    assert table.attrs["degrees_of_freedom"] == 3
    np.testing.assert_allclose(table["std_err"], errors, rtol=1e-5)
    np.testing.assert_allclose(table["ci_high"], pooled.params[:2] + stats.t(3).ppf(0.975) * errors, rtol=1e-5)


def test_one_site_with_both_classes_gives_no_clustered_errors():
    model = logistic().fit(X, LABELS * (SITE == 0), agents=SITE)
    with pytest.raises(td.InputError, match="two agents or more"):
        model.summary("site")


def test_a_site_with_one_class_hides_no_other_sites_gradient(tmp_path):
    """Its own gradient is zero, so four masked sites are then only three."""
    y = LABELS * (SITE > 0)

    def work(number, _):
        return logistic().fit(X[number == SITE], y[number == SITE])

    for model in succeeded(at_sites(write_federation(tmp_path, "abcd"), "abcd", work)):
        with pytest.raises(td.InputError, match="4 sites with masked sums"):
            model.summary("site")
