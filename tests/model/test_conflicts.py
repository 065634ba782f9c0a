"""The table of what does not combine: the manual shows it, and every estimator follows it."""

from pathlib import Path

import numpy as np
import pytest
from sklearn.base import is_classifier

import torchdual as td
from torchdual.model.combinations import manual_table

ESTIMATORS = [getattr(td, name) for name in td.__all__ if name.startswith("Dual") and hasattr(getattr(td, name), "fit")]
RNG = np.random.default_rng(0)
X = RNG.normal(size=(60, 2))
SHARES = RNG.uniform(0.1, 0.9, 60)


def test_the_manual_shows_the_table():
    page = (Path(__file__).parents[2] / "docs/estimators.md").read_text(encoding="utf-8")
    assert f"\n\n{manual_table()}\n\n" in page, "paste the output of `python -m torchdual.model.combinations`"


@pytest.mark.parametrize("kind", ESTIMATORS, ids=lambda kind: kind.__name__)
@pytest.mark.parametrize(
    ("options", "named"),
    [
        ({"site_effects": "Random"}, "site_effects"),
        ({"personal_penalty": "Auto"}, "personal_penalty"),
        ({"personal_penalty": -1.0}, "personal_penalty"),
        ({"site_effects": "fixed", "personal_penalty": 1.0}, "site_effects"),
        ({"site_effects": "fixed", "fit_intercept": False}, "site_effects"),
        ({"site_effects": "random", "share_hessians": False}, "site.effects"),
    ],
)
def test_every_estimator_checks_the_shared_options(kind, options, named):
    model = kind()
    model.set_params(**{name: value for name, value in options.items() if name in model.get_params()})
    y = SHARES > 0.5 if is_classifier(model) else SHARES
    if "Cox" in kind.__name__:
        y = np.c_[SHARES, np.ones(60)]
    with pytest.raises(td.InputError, match=named):
        model.fit(X, y, agents=np.arange(60) % 3)


def test_the_auc_is_refused_for_three_classes():
    with pytest.raises(td.InputError, match=r"roc_auc.*two classes"):
        td.DualLogisticRegressionCV(scoring="roc_auc").fit(X, np.arange(60) % 3)
