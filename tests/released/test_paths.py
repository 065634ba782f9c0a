"""An exported name can still be imported from the module that defined it in a release."""

import pkgutil

import pytest

import torchdual as td


def test_names_that_have_moved_are_found_at_their_old_paths():
    from torchdual.estimators.own.estimator import Personalizable
    from torchdual.network.tally import Run
    from torchdual.training.loop import fit

    from torchdual.optim.dual_fgm import DualFGM

    assert DualFGM is td.DualFGM
    assert fit is td.fit
    assert isinstance(td.DualRidge(), Personalizable)
    assert isinstance(td.DualRidge().fit([[0], [1]], [0, 1]).result_.run, Run)


def test_a_name_that_never_was_there_is_not_found():
    with pytest.raises(AttributeError, match="has no attribute 'ADMM'"):
        pkgutil.resolve_name("torchdual.optim.dual_fgm.ADMM")
