import numpy as np
import pandas as pd
import pytest
import torch
from sklearn import metrics
from sklearn.datasets import load_breast_cancer, load_diabetes, load_iris
from sklearn.linear_model import LogisticRegression, Ridge
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler, scale
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from tensorboard.plugins.hparams.metadata import SESSION_START_INFO_TAG, parse_session_start_info_plugin_data
from torch.utils.data import DataLoader, TensorDataset

import torchdual as td

RAW, Y = load_breast_cancer(return_X_y=True)
X = scale(RAW)
TRAINING, HELD_OUT = td.split(X[:400], Y[:400], 10), td.split(X[400:], Y[400:], 10)
POOLED = LogisticRegression(solver="newton-cholesky", tol=1e-10).fit(X[:400], Y[:400])


def last_scores(validation, shards=TRAINING, **options):
    optimizer = td.DualFGM(td.Logistic(shards, l2=1 / 400), "ring")
    return td.fit(optimizer, validation=validation, tol=1e-12, **options).history[-1].scores


def test_scores_equal_scikit_learns():
    p = POOLED.predict_proba(X[400:])[:, 1]
    expected = {"accuracy": POOLED.score(X[400:], Y[400:]), "loss": metrics.log_loss(Y[400:], p)}
    assert last_scores((X[400:], Y[400:])) == pytest.approx(expected | {"auc": metrics.roc_auc_score(Y[400:], p)}, 1e-5)
    rows, y = load_iris(return_X_y=True)
    model = td.DualLogisticRegression().fit(rows, y, validation=(rows, y))
    assert model.result_.history[-1].scores["loss"] == pytest.approx(metrics.log_loss(y, model.predict_proba(rows)))
    rows, y = load_diabetes(return_X_y=True)
    model = td.DualRidge().fit(rows, y, validation=(rows, y))
    halved = metrics.mean_squared_error(y, model.predict(rows)) / 2
    assert model.result_.history[-1].scores == pytest.approx({"r2": model.score(rows, y), "loss": halved})


def test_each_agent_is_scored_on_its_own_rows(tmp_path):
    loader = DataLoader(TensorDataset(*map(torch.tensor, HELD_OUT[0])), shuffle=True)
    scores = last_scores([loader, None, (X[:0], Y[:0]), *HELD_OUT[3:]], log_dir=tmp_path)
    own = {k: POOLED.score(*rows) for k, rows in enumerate(HELD_OUT) if k not in (1, 2)}
    values = list(own.values())
    expected = {"": np.mean(values), "/worst": min(values), "/spread": np.std(values)}
    expected |= {f"/agent {k}": value for k, value in own.items()}
    assert {name[8:]: value for name, value in scores.items() if "accuracy" in name} == pytest.approx(expected)
    assert scores["loss/worst"] == max(scores[f"loss/agent {k}"] for k in own)
    tags = EventAccumulator(str(tmp_path)).Reload().Tags()["scalars"]
    assert {"validation/auc", "validation/loss/worst", "validation/accuracy/agent 7", "result/auc"} < set(tags)
    assert "validation/accuracy/agent 8" not in tags


def test_two_agents_are_told_from_one_pair():
    shards = td.split(X[:400], Y[:400], 2)
    assert "accuracy/agent 1" in last_scores(HELD_OUT[:2], shards)
    assert "accuracy/worst" not in last_scores([X[:2].tolist(), Y[:2].tolist()], shards)
    with pytest.raises(td.InputError, match="rows for 3 agents, and this site has 2"):
        td.DualLogisticRegression(n_agents=2).fit(X, Y, validation=HELD_OUT[:3])


def test_rows_that_a_pipeline_did_not_scale_draw_a_warning():
    pipeline = make_pipeline(StandardScaler(), td.DualLogisticRegression())
    with pytest.warns(UserWarning, match="on another scale"):
        pipeline.fit(RAW, Y, duallogisticregression__validation=(RAW, Y))
    pipeline.fit(RAW, Y, duallogisticregression__validation=(X[:2], Y[:2]))


def test_fits_that_share_a_folder_each_get_a_run(tmp_path):
    search = GridSearchCV(td.DualLogisticRegression(log_dir=tmp_path), {"C": [0.5, 2.0]}, cv=2, refit=False)
    search.fit(X, Y)
    runs = [EventAccumulator(str(tmp_path / name)).Reload() for name in ("", "fit-2", "fit-3", "fit-4")]
    starts = [run.PluginTagToContent("hparams")[SESSION_START_INFO_TAG] for run in runs]
    assert [parse_session_start_info_plugin_data(s).hparams["C"].number_value for s in starts] == [0.5, 0.5, 2, 2]


def test_an_optimizer_goes_on_in_its_own_run(tmp_path):
    first, second = (td.DualFGM(td.Logistic(TRAINING, l2=l2), "ring") for l2 in (1e-3, 1.0))
    with pytest.warns(td.ConvergenceWarning):
        td.fit(first, log_dir=tmp_path, max_steps=1)
    results = {"fit-2": td.fit(second, log_dir=tmp_path), "": td.fit(first, log_dir=tmp_path)}
    for name, result in results.items():
        points = EventAccumulator(str(tmp_path / name)).Reload().Scalars("convergence/objective")
        assert points[-1].value == pytest.approx(result.objective)


def test_plain_shards_are_scored():
    model = td.DualLogisticRegression().fit(X[:400], Y[:400])
    scores = td.score_sites(model, TRAINING, HELD_OUT)
    assert scores[:2] == pytest.approx((POOLED.score(X[:400], Y[:400]), POOLED.score(X[400:], Y[400:])))
    assert td.score_sites(model, TRAINING, (X[400:], Y[400:])) == pytest.approx(scores)
    assert td.score_sites(model, TRAINING).test is None
    gains = td.gain_from_joining(model, TRAINING, [*HELD_OUT[:-1], None], seconds=60)
    assert gains[-1].alone_status == "no_rows"
    for gain, own, spare in zip(gains[:-1], TRAINING, HELD_OUT, strict=False):
        alone = LogisticRegression(tol=1e-8).fit(*own)
        assert (gain.alone_score, gain.joint_score) == pytest.approx((alone.score(*spare), POOLED.score(*spare)))


@pytest.mark.filterwarnings("error")
def test_frames_are_matched_by_name():
    rows, y = load_diabetes(return_X_y=True, as_frame=True)
    model, shards = td.DualRidge().fit(rows, y), [(rows[:200], y[:200]), (rows[200:].iloc[:, ::-1], y[200:])]
    assert td.score_sites(model, shards).train == pytest.approx(Ridge().fit(rows, y).score(rows, y))
    assert td.gain_from_joining(model, shards)[0].alone_score == pytest.approx(
        Ridge().fit(*shards[0]).score(*shards[0])
    )
    with pytest.raises(td.InputError, match="other columns"):
        td.score_sites(model, [(pd.DataFrame({"a": [1.0]}), [1.0])])


@pytest.mark.parametrize("options", [{"personal_penalty": 1.0}, {"site_effects": "fixed"}, {"site_effects": "random"}])
def test_an_agent_is_validated_with_its_own_model(options):
    rows, agents = X[:, :3] + 50, (X[:, 20] > -0.2).astype(int)
    shards = [(rows[agents == k], Y[agents == k]) for k in (0, 1)]
    model = td.DualLogisticRegression(n_agents=2, **options).fit(rows, Y, agents=agents, validation=shards)
    p = model.predict_proba(rows, agents=agents)[agents == 1]
    assert model.result_.history[-1].scores["loss/agent 1"] == pytest.approx(metrics.log_loss(shards[1][1], p), 1e-3)
