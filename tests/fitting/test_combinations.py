"""Any combination of options equals an independent pooled solver, stops short and says so, or is refused by name.

The columns are in raw units: an income, a year and an age. ``python -m tests.fitting.test_combinations N`` tries the
first N seeds, and counts the outcomes.
"""

import sys
import tempfile
import warnings
from collections import Counter
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pytest
from scipy.special import expit

import torchdual as td
from tests.fitting import pooled

N_ROWS, N_SITES, N_FOLDS = 200, 4, 3
UNITS, ORIGINS = np.array([1e4, 1, 10]), np.array([5e4, 2000, 50])
SPLITS = [(np.flatnonzero(~held), np.flatnonzero(held)) for held in np.arange(N_ROWS) % N_FOLDS == np.c_[:N_FOLDS]]


class Model(NamedTuple):
    """An estimator, the loss of ``pooled`` that it minimizes, and what its penalty stands beside."""

    plain: type
    searching: type | None
    loss: str
    beside: str
    arguments: dict = {}  # noqa: RUF012


MODELS = {
    "ridge": Model(td.DualRidge, td.DualRidgeCV, "squared", "sum"),
    "elastic-net": Model(td.DualElasticNet, td.DualElasticNetCV, "squared", "mean"),
    "logistic": Model(td.DualLogisticRegression, td.DualLogisticRegressionCV, "logistic", "C"),
    "binomial": Model(td.DualBinomialRegressor, None, "logistic", "C"),
    "svm": Model(td.DualLinearSVC, None, "squared_hinge", "C"),
    "poisson": Model(td.DualPoissonRegressor, td.DualPoissonRegressorCV, "poisson", "mean"),
    "gamma": Model(td.DualGammaRegressor, td.DualGammaRegressorCV, "gamma", "mean"),
    "tweedie": Model(td.DualTweedieRegressor, td.DualTweedieRegressorCV, "tweedie", "mean", {"power": 1.5}),
    "cox": Model(td.DualCoxRegressor, td.DualCoxRegressorCV, "cox", "mean"),
}
PENALTIES = {"mean": [0.3, 0.01], "sum": [60.0, 2.0], "C": [0.02, 0.5]}
NO_PENALTY = {"mean": 0.0, "sum": 0.0, "C": np.inf}
PERSONAL_PENALTY = {"mean": 5.0, "sum": 1000.0, "C": 50.0}


class Data(NamedTuple):
    X: np.ndarray
    y: np.ndarray
    weights: np.ndarray
    offsets: np.ndarray | None
    site: np.ndarray

    def part(self, rows):
        return Data(*(None if column is None else column[rows] for column in self))


@dataclass(frozen=True)
class Case:
    seed: int
    family: str
    penalty: str
    searches: bool
    site_effects: str | None
    personal: str | None
    weighted: bool
    has_offsets: bool
    budget: dict
    warm: bool
    resumes: bool

    @classmethod
    def draw(cls, seed):
        rng = np.random.default_rng(seed)

        def one(*choices):
            return choices[rng.integers(len(choices))]

        family = list(MODELS)[seed % len(MODELS)]
        searches = MODELS[family].searching is not None and one(True, False)
        penalties = ["l2"] if family == "ridge" else ["l2", "l2", "l1", "both"]
        site_effects = one(None, None, "fixed", "random")
        return cls(
            seed,
            family,
            penalty=one(*penalties, *[] if searches else ["none"]),
            searches=searches,
            site_effects=site_effects,
            personal=one(*[None] * (12 if site_effects else 2), "given", "auto"),
            weighted=one(True, False),
            has_offsets=one(True, False),
            budget=one({}, {}, {}, {"max_rounds": one(4, 12, 24)}, {"max_iter": one(1, 3)}),
            warm=one(True, False, False),
            resumes=one(True, False),
        )

    @property
    def model(self):
        return MODELS[self.family]

    @property
    def l1_ratio(self):
        return {"l1": 1.0, "both": 0.5}.get(self.penalty, 0.0)

    @property
    def values(self):
        """The penalties to choose from, or the one that is given."""
        if self.penalty == "none":
            return [NO_PENALTY[self.model.beside]]
        return PENALTIES[self.model.beside] if self.searches else PENALTIES[self.model.beside][1:]

    def data(self, seed):
        rng = np.random.default_rng([self.seed, seed])
        site = rng.integers(N_SITES, size=N_ROWS)
        Z = rng.normal(size=(N_ROWS, 3)) + 0.4 * rng.normal(size=(N_SITES, 3))[site]
        offsets = rng.normal(0, 0.3, N_ROWS) if self.has_offsets else None
        scores = Z @ [0.6, -0.4, 0.0] + np.array([-0.7, 0, 0.3, 0.7])[site] + (0 if offsets is None else offsets)
        weights = rng.integers(0, 4, N_ROWS).astype(float) if self.weighted else np.ones(N_ROWS)
        targets = {
            "squared": rng.normal(scores),
            "logistic": rng.binomial(1, expit(scores)),
            "squared_hinge": rng.binomial(1, expit(scores)),
            "poisson": rng.poisson(np.exp(scores)),
            "gamma": rng.gamma(3, np.exp(scores) / 3),
            "tweedie": rng.poisson(np.exp(scores)) * rng.gamma(3, 1 / 3, N_ROWS),
            "cox": np.c_[rng.exponential(np.exp(-scores)), rng.random(N_ROWS) < 0.7],
        }
        y = rng.binomial(3, expit(scores)) / 3 if self.family == "binomial" else targets[self.model.loss]
        return Data(Z * UNITS + ORIGINS, y, weights, offsets, site)

    def estimator(self):
        by_C = self.model.beside == "C"
        arguments = {**self.model.arguments, "site_effects": self.site_effects, "warm_start": self.warm}
        personal_penalties = {"given": PERSONAL_PENALTY[self.model.beside], "auto": "auto"}
        arguments["personal_penalty"] = personal_penalties.get(self.personal)
        if self.searches and by_C:
            arguments.update(Cs=self.values, l1_ratios=[self.l1_ratio], scoring="neg_log_loss")
        elif self.searches:
            arguments.update(alphas=self.values)
        else:
            arguments["C" if by_C else "alpha"] = self.values[0]
        if self.family != "ridge" and "l1_ratios" not in arguments:
            arguments["l1_ratio"] = self.l1_ratio
        if not self.searches:
            return self.model.plain(**arguments)
        if self.model.loss == "squared":
            arguments["scoring"] = "neg_mean_squared_error"
        return self.model.searching(cv=SPLITS, **arguments)

    def words_of_a_refusal(self):
        """What a refusal must name, by the manual. It is None if the combination must be fitted."""
        if self.family in ("svm", "cox") and (self.site_effects or self.personal):
            return "site_effects" if self.site_effects else "personal_penalty"
        if self.site_effects and self.personal:
            return "site_effects.*personal_penalty"
        if self.site_effects == "random":
            if self.family in ("gamma", "tweedie"):
                return "random site effects are for"
            if self.searches:
                return "cross-validation.*random site effects"
            if self.l1_ratio and self.model.loss != "squared":
                return "random site effects.*L1"
        if self.searches and self.personal == "auto":
            return "cross-validation.*personal_penalty"
        return None

    def pooled_fit(self, data, value, personal_penalty):
        total = data.weights.sum()
        if self.model.beside == "C":
            weight = 1 / value / total
            unit = weight or 1 / total
        else:
            unit = 1 / total if self.model.beside == "sum" else 1.0
            weight = value * unit
        arguments = {"l2": weight * (1 - self.l1_ratio), "l1": weight * self.l1_ratio, "site": data.site}
        if self.family == "cox":
            return pooled.cox_fit(*data[:4], **arguments)
        if self.site_effects == "random":
            return pooled.random_intercept_fit(self.model.loss, *data[:4], **arguments)
        personal = personal_penalty and personal_penalty * unit
        return pooled.penalised_fit(
            self.model.loss, *data[:4], **arguments, per_site=self.site_effects, personal=personal
        )


def scores_of(data, coef, intercepts):
    """Each row's score under the model of its site."""
    return (data.X * coef[data.site]).sum(1) + intercepts[data.site] + (0 if data.offsets is None else data.offsets)


def held_out_score(case, data, value, personal_penalty, split):
    """What the estimator's scoring gives one fold at one penalty."""
    training, held_out = data.part(split[0]), data.part(split[1])
    fit = case.pooled_fit(training, value, personal_penalty)
    if case.family == "cox":
        added = cox_loss(data, fit.coef) - cox_loss(training, fit.coef)
        return -2 * added / held_out.weights.sum()
    losses = pooled.LOSSES[case.model.loss](scores_of(held_out, fit.site_coef, fit.site_intercept), held_out.y)[0]
    return -(1 if case.family == "logistic" else 2) * np.average(losses, weights=held_out.weights)


def cox_loss(data, coef):
    """Minus the log partial likelihood of times without ties."""
    data = data.part(data.weights > 0)
    scores = scores_of(data, np.tile(coef, (N_SITES, 1)), np.full(N_SITES, -ORIGINS @ coef))
    times, events = data.y.T
    at_risk = (data.site[:, None] == data.site) & (times[:, None] <= times)
    return (data.weights * events) @ (np.log(at_risk @ (data.weights * np.exp(scores))) - scores)


def require_the_pooled_fit(case, data, model):
    personal_penalty = getattr(model, "personal_penalty_", None)
    value = case.values[0]
    if case.searches:
        scores = [[held_out_score(case, data, v, personal_penalty, split) for v in case.values] for split in SPLITS]
        np.testing.assert_allclose(model.cv_scores_[:, 0], scores, rtol=1e-3)
        value = float(model.C_) if case.model.beside == "C" else model.alpha_
        means = np.mean(scores, 0)
        assert means[case.values.index(value)] == pytest.approx(means.max(), rel=1e-4)
    expected = case.pooled_fit(data, value, personal_penalty)
    ours = scores_of(data, model.agent_coef_.reshape(N_SITES, -1), model.agent_intercept_.ravel())
    theirs = scores_of(data, expected.site_coef, expected.site_intercept)
    if case.family == "cox":  # which has no intercept to take up the columns' origins
        ours, theirs = ours - ours.mean(), theirs - theirs.mean()
    np.testing.assert_allclose(ours, theirs, atol=2e-3)
    if case.site_effects == "random":
        assert model.site_sd_ == pytest.approx(expected.site_sd, abs=1e-3)
    else:
        assert model.result_.objective == pytest.approx(expected.objective, rel=2e-8)


def fit(model, data, **options):
    """Fit the model, and return whether it has warned that it stopped short."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        model.fit(data.X, data.y, data.weights, agents=data.site, offset=data.offsets, **options)
    return any(issubclass(warning.category, td.ConvergenceWarning) for warning in caught)


def judge(case, folder):
    """Return which of the three outcomes the case has, and fail if it has none."""
    model = case.estimator()
    data = case.data(0)
    if case.words_of_a_refusal():
        with pytest.raises(td.InputError, match=case.words_of_a_refusal()):
            fit(model, data)
        return "refused"

    if case.warm:
        fit(model, case.data(1))
    options = {"checkpoint_dir": folder, "resume": True} if case.resumes else {}
    has_warned = fit(model.set_params(**case.budget), data, **options)
    outcome = "equal"
    if not model.result_.converged:
        assert case.budget
        assert has_warned
        assert model.result_.status == "max_rounds"
        assert next(iter(case.budget)) in model.result_.advice
        outcome = "stopped"
    assert model.result_.rounds <= case.budget.get("max_rounds", np.inf)
    assert model.result_.steps <= case.budget.get("max_iter", np.inf)
    if outcome == "equal":
        require_the_pooled_fit(case, data, model)
    if case.resumes:
        model = case.estimator()
        fit(model, data, **options)
        assert model.result_.converged
        require_the_pooled_fit(case, data, model)
    return outcome


SEEDS = range(225)


@pytest.mark.parametrize("seed", SEEDS)
def test_a_combination_is_fitted_stops_and_says_so_or_is_refused(seed, tmp_path):
    judge(Case.draw(seed), tmp_path)


def test_the_seeds_fit_every_search_with_every_way_to_start_and_to_stop():
    cases = [case for case in map(Case.draw, SEEDS) if not case.words_of_a_refusal()]
    searches = {
        "penalty, with fixed effects": [case for case in cases if case.searches and case.site_effects],
        "penalty, with personal models": [case for case in cases if case.searches and case.personal],
        "personal penalty": [case for case in cases if case.personal == "auto"],
        "variance": [case for case in cases if case.site_effects == "random"],
    }
    for search, some in searches.items():
        for option in ("budget", "warm", "resumes", "weighted", "has_offsets"):
            assert any(getattr(case, option) for case in some), (search, option)


def test_the_judge_fails_a_wrong_model():
    case = Case(0, "poisson", "l2", False, "fixed", None, True, True, {}, False, False)
    model = case.estimator().set_params(alpha=0.012)
    fit(model, case.data(0))
    with pytest.raises(AssertionError):
        require_the_pooled_fit(case, case.data(0), model)


if __name__ == "__main__":
    outcomes = Counter()
    for number in range(int(sys.argv[1])):
        with tempfile.TemporaryDirectory() as scratch:
            try:
                outcomes[judge(Case.draw(number), scratch)] += 1
            except Exception as error:
                outcomes["failed"] += 1
                print(Case.draw(number), type(error).__name__, error, flush=True)
    print(dict(outcomes))
