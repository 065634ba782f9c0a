from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm

import torchdual as td
from tests.reference import classification, pooled_logistic
from torchdual import storage
from torchdual.estimators import store

X, Y = classification()
FORMATS = Path(__file__).parents[1] / "formats"


@pytest.mark.parametrize("model", [td.DualLogisticRegression(graph=td.Graph.star(3)), td.DualRidge(alpha=2)])
def test_a_saved_model_comes_back_whole(tmp_path, model):
    frame = pd.DataFrame(X, columns=list("abcde"))
    td.save(model.fit(frame, Y), tmp_path, metadata={"note": 1})
    loaded = td.load(tmp_path)
    assert set(vars(loaded)) == {*vars(model), "metadata_"}
    assert np.array_equal(loaded.predict(frame), model.predict(frame))
    assert np.array_equal(loaded.agent_coef_, model.agent_coef_)
    assert (loaded.get_params(), loaded.graph_) == (model.get_params(), model.graph_)
    assert (loaded.result_.history, loaded.metadata_) == (model.result_.history, {"note": 1})


def test_format_1_still_opens():
    model = td.load(FORMATS / "model-1.safetensors")
    np.testing.assert_allclose(model.predict_proba(X), pooled_logistic(X, Y).predict_proba(X), atol=1e-6)
    assert model.result_.converged


def searched():
    """A model with most of what format 2 added."""
    options = {"Cs": [0.1, 1.0], "cv": 3, "faults": td.Faults(loss=0.1), "compression": True}
    return td.DualLogisticRegressionCV(**options).fit(X, Y)


def unpenalised():
    return td.DualPoissonRegressor(alpha=0).fit(X, Y, offset=X[:, 0] ** 2 / 9)


@pytest.mark.parametrize("version", range(2, store.FORMAT + 1))
def test_later_formats_still_open(version):
    search, rates = (
        td.load(FORMATS / f"model-{version}-{build.__name__}.safetensors") for build in (searched, unpenalised)
    )
    assert search.result_.run == {"trips": 0, "bytes": 0}
    np.testing.assert_allclose(search.coef_, pooled_logistic(X, Y, search.C_[0]).coef_, atol=1e-5)
    assert (search.faults, search.compression, search.cv_scores_.shape) == (td.Faults(loss=0.1), True, (3, 1, 2))
    expected = sm.GLM(Y, np.c_[X, np.ones(len(Y))], sm.families.Poisson(), offset=X[:, 0] ** 2 / 9).fit()
    np.testing.assert_allclose(rates.summary()["std_err"], expected.bse, rtol=1e-5)


def test_damaged_and_newer_files_are_refused(tmp_path):
    path = tmp_path / "model"
    td.save(td.DualRidge().fit(X, Y), path)
    whole = path.read_bytes()
    for damaged in (whole[:-9], whole[:-9] + bytes([whole[-9] ^ 1]) + whole[-8:], b""):
        path.write_bytes(damaged)
        with pytest.raises(td.InputError, match="damaged"):
            td.load(path)
    storage.write(path, "model", 99, {}, {})
    with pytest.raises(td.InputError, match="upgrade"):
        td.load(path)


if __name__ == "__main__":
    for build in (searched, unpenalised):
        td.save(build(), FORMATS / f"model-{store.FORMAT}-{build.__name__}.safetensors")
