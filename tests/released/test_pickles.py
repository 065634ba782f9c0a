"""Estimators that a release pickled open whole, and can do all that a new one can."""

import gzip
import pickle

import numpy as np
import pytest
from sklearn.base import clone, is_classifier

import torchdual as td
from tests.released.pickles import FITS, FORMATS, SUMMARIZED, plain
from tests.released.problems import OWNERS, close

KEPT = {
    f"{release}-{name}": {"name": name, **kept}
    for release in ("a54786d", "4593ec0", "32510f5")
    for name, kept in pickle.loads(gzip.decompress((FORMATS / f"estimators-{release}.pickle.gz").read_bytes())).items()
}
pytestmark = pytest.mark.filterwarnings("ignore::sklearn.exceptions.InconsistentVersionWarning")


@pytest.fixture(params=KEPT)
def kept(request):
    return KEPT[request.param]


def require_all_of(then, now):
    """A later version may add keys, and must lose none."""
    if isinstance(then, dict):
        for key in then:
            require_all_of(then[key], now[key])
    elif isinstance(then, list):
        for old, new in zip(then, now, strict=True):
            require_all_of(old, new)
    else:
        np.testing.assert_equal(now, then)


def require_the_same_answers(model, kept):
    predictions = model.predict(FITS[kept["name"]][1])
    if is_classifier(model):
        assert predictions.tolist() == kept["predictions"]
    else:
        close(predictions, kept["predictions"], 1e-12)
    for covariance, table in kept.get("summaries", {}).items():
        close(model.summary(covariance).iloc[:, :6], table, 1e-9)


def test_every_estimator_is_kept():
    kinds = {type(pickle.loads(kept["pickle"])).__name__ for kept in KEPT.values()}
    assert len(kinds) == 18
    assert {kept["name"] for kept in KEPT.values() if "summaries" in kept} == set(SUMMARIZED)


def test_it_opens_whole_and_predicts(kept):
    model = pickle.loads(kept["pickle"])
    require_all_of(kept["attributes"], {name: plain(getattr(model, name)) for name in kept["attributes"]})
    require_all_of(kept["params"], plain(model.get_params()))
    require_the_same_answers(model, kept)
    assert type(model).__name__ in repr(model)
    assert model.result_.status == ("private" if kept["name"] == "private" else "converged")
    close(model.to_linear().weight, np.atleast_2d(model.coef_), 0)


def test_it_is_saved_and_pickled_again(kept, tmp_path):
    model = pickle.loads(kept["pickle"])
    td.save(model, tmp_path / "model")
    for again in (td.load(tmp_path / "model"), pickle.loads(pickle.dumps(model))):
        require_the_same_answers(again, kept)


def test_it_is_cloned_and_fitted_again(kept):
    model, (_, rows, y) = pickle.loads(kept["pickle"]), FITS[kept["name"]]
    twin = clone(model)
    assert plain(twin.get_params()) == plain(model.get_params())
    assert not hasattr(twin, "coef_")
    model.fit(rows, y, agents=OWNERS)
    if kept["name"] != "private":  # its noise is new in every fit
        close(model.coef_, kept["attributes"]["coef_"])


def test_a_model_from_before_summaries_has_one_after_a_new_fit():
    model, (_, rows, y) = pickle.loads(KEPT["a54786d-unpenalised"]["pickle"]), FITS["unpenalised"]
    with pytest.raises(td.InputError):
        model.summary()
    close(model.fit(rows, y, agents=OWNERS).summary(), KEPT["4593ec0-unpenalised"]["summaries"]["model"])
