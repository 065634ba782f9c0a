"""Checkpoints of 4593ec0 and 32510f5 from the middle of runs with tree mixing resume, and reach the pooled optimum."""

import shutil

import pytest

import torchdual as td
from tests.reference import logistic_gap, models_of
from tests.released.tree_checkpoints import RUNS, Y, at_each_site, file_in_folder, kept_file


@pytest.mark.filterwarnings("error::UserWarning")  # a run that passes a checkpoint over only warns
@pytest.mark.parametrize("name", RUNS)
@pytest.mark.parametrize("version", [3, 4])
def test_a_checkpoint_resumes_to_the_pooled_optimum(version, name, tmp_path):
    rows, n_sites, steps, _ = RUNS[name]
    for rank in range(n_sites):
        shutil.copy(kept_file(name, rank, version), tmp_path / file_in_folder(name, rank))

    def resume(optimizer, rank):
        started_at = []
        optimizer.register_step_pre_hook(lambda *_: started_at.append(optimizer.steps))
        result = td.fit(optimizer, checkpoint_dir=tmp_path, resume=True)
        assert (result.status, result.mixing, started_at[0]) == ("converged", "tree", steps)
        return models_of(optimizer.objective)

    for models in at_each_site(name, resume):
        assert logistic_gap(rows, Y, 1, *models) <= 1e-8
