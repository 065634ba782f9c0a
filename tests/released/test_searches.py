"""The models and checkpoints that a release stored of searches open whole, and their runs can be resumed."""

import shutil

import pytest

import torchdual as td
from tests.released.pickles import FITS
from tests.released.problems import OWNERS, close
from tests.released.searches import SEARCHES, stored

RELEASE = "32510f5"


@pytest.mark.parametrize("name", SEARCHES)
def test_a_stored_model_predicts_as_a_new_fit_does(name):
    build, rows, y = FITS[name]
    then = td.load(stored(RELEASE, name, "model"))
    now = build().fit(rows, y, agents=OWNERS)
    close(then.agent_intercept_, now.agent_intercept_)
    close(then.predict(rows, agents=OWNERS), now.predict(rows, agents=OWNERS))


@pytest.mark.parametrize("name", SEARCHES)
def test_a_stored_checkpoint_is_resumed(name, tmp_path):
    build, rows, y = FITS[name]
    then = td.load(stored(RELEASE, name, "model"))
    shutil.copy(stored(RELEASE, name, "checkpoint"), tmp_path / f"site0-step{then.result_.steps:09}.safetensors")
    now = build().fit(rows, y, agents=OWNERS, checkpoint_dir=tmp_path, resume=True)
    assert now.result_.converged
    assert now.result_.history[0].seconds == then.result_.history[0].seconds
    close(now.coef_, then.coef_, 1e-6)
    close(now.agent_intercept_, then.agent_intercept_, 1e-6)
