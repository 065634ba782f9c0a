"""Rows that are read where they lie, a batch at a time."""

import itertools
import subprocess
import sys
import threading
import tracemalloc

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
import scipy.sparse as sp
import torch
from scipy.special import softmax
from sklearn.linear_model import LogisticRegression, Ridge
from threadpoolctl import threadpool_limits
from torch.testing import assert_close

import torchdual as td
from torchdual import threads
from torchdual.objectives.linear import measures, passes
from torchdual.objectives.linear.duality import RowDuality
from torchdual.rows import batches, matrix, source
from torchdual.rows.arrays import distinct
from torchdual.sparse import SparseMatrix

pytestmark = pytest.mark.slow


@pytest.fixture(params=["kept", "read anew"])
def tiny_batches(request, monkeypatch):
    """A few hundred rows then take the way of millions."""
    for module in (source, batches, matrix, measures):
        monkeypatch.setattr(module, "CHUNK", 48)
    if request.param == "read anew":
        monkeypatch.setattr(matrix, "KEPT", 96)


def table(rows=200, classes=2, seed=0, width=5):
    """Small whole numbers, which every dtype holds exactly, and mostly zeros."""
    rng = np.random.default_rng(seed)
    X = rng.integers(1, 4, (rows, width)) * (rng.random((rows, width)) < 0.3)
    return X.astype(float), (X @ rng.normal(size=(width, classes)) / 2 + rng.gumbel(size=(rows, classes))).argmax(1)


def frozen(array):
    array.flags.writeable = False
    return array


def untidy(X):
    """CSR with each entry in two halves, columns in falling order, and arrays that cannot be written."""
    tidy = sp.csr_array(X[:, ::-1])
    parts = tidy.data.repeat(2) / 2, X.shape[1] - 1 - tidy.indices.repeat(2), 2 * tidy.indptr
    return sp.csr_array(tuple(map(frozen, parts)), X.shape)


LAYOUTS = {
    "float32": lambda X: frozen(X.astype(np.float32)),
    "float16 by columns": lambda X: frozen(np.asfortranarray(X, np.float16)),
    "strided int8": lambda X: frozen(X.astype(np.int8).repeat(2, 1)[:, ::2]),
    "bfloat16": lambda X: torch.tensor(X).bfloat16(),
    "sparse int8": lambda X: sp.csr_array(X.astype(np.int8)),
    "untidy sparse": untidy,
}


@pytest.mark.parametrize("seed", range(6))
def test_derivatives_match_autograd_however_rows_are_cut(tiny_batches, seed):
    rng, classes = np.random.default_rng(seed), (2, 3, 7)[seed % 3]
    X, y = table(120, classes, seed)
    y[:classes], weights = range(classes), rng.random(120)
    cuts = np.sort(rng.choice([0, 1, 2, 30, 31, 90, 120], 4))
    parts = list(zip(*(np.split(array, cuts) for array in (X, y, weights)), strict=True))
    layouts = rng.choice(list(LAYOUTS.values())[: 4 + 2 * (seed % 2)], 5)
    objective = td.Logistic([(lay(A), b, w) for lay, (A, b, w) in zip(layouts, parts, strict=True)])
    x, v = torch.from_numpy(rng.normal(size=(2, 5, objective.dim)))

    def local(model, A, b, w):
        scores = torch.tensor(np.c_[A, np.ones(len(A))]) @ model.view(-1, 6).T
        scores = torch.cat([0 * scores, scores], 1) if classes == 2 else scores
        return -scores.log_softmax(1)[range(len(b)), b] @ torch.tensor(w) / weights.sum()

    def each(function, points):
        return torch.stack([function(point, *part) for point, part in zip(points, parts, strict=True)])

    for points in (x, x[0].expand_as(x)):
        hessians = each(torch.func.jacrev(torch.func.grad(local)), points)
        expected = each(local, points), each(torch.func.grad(local), points)
        exactly = {"rtol": 1e-12, "atol": 1e-14}
        assert_close(objective.derivatives(points, pooled=False), (*expected, hessians), **exactly)
        assert_close(objective.derivatives(points, pooled=True), (*expected, hessians.sum(0)), **exactly)
        assert_close(objective.hessian_diagonal(points), hessians.diagonal(dim1=1, dim2=2))
        assert_close(objective.hessian_operator(points)(v), (hessians @ v[:, :, None])[:, :, 0])
        assert_close(torch.cat(list(objective.hessian_products(points, v)), 1), v @ hessians)
    assert_close(objective.totals_at(x[:1])[0], expected[0].sum())
    assert_close(torch.autograd.grad(objective(x.requires_grad_()).sum(), x)[0], objective.gradient(x.detach()))
    assert objective.rows.column_bounds().tolist() == [*X.max(0), 1]
    lengths = [(np.c_[A, np.ones(len(A))] ** 2 / objective.column_squares.numpy()).sum(1) for A, *_ in parts]
    assert objective.row_bound() == pytest.approx(sum(own.max(initial=0) for own in lengths))


@pytest.mark.parametrize("layout", LAYOUTS)
def test_an_estimator_reads_any_layout_in_float64(tiny_batches, layout):
    X, y = table()
    pooled = LogisticRegression(solver="newton-cholesky", tol=1e-12).fit(X, y)
    for agents in (None, y):
        assert_close(td.DualLogisticRegression().fit(LAYOUTS[layout](X), y, agents=agents).coef_, pooled.coef_)


@pytest.mark.parametrize("layout", [np.asarray, sp.csr_array])
def test_far_columns_are_centred_as_they_are_read(tiny_batches, layout):
    X, y = table(width=12)
    X[:, 0] = np.arange(200) % 7
    far = frozen(X + 1e9 * (np.arange(12) == 0))
    assert_close(td.DualRidge().fit(layout(far), y).coef_, Ridge().fit(X, y).coef_, rtol=1e-6, atol=1e-8)


@pytest.mark.parametrize("layout", [np.asarray, sp.csr_array])
def test_a_gap_in_a_late_batch_is_located(tiny_batches, layout):
    X, y = table()
    X[151, 3] = np.nan
    with pytest.raises(td.InputError, match="feature 3 is NaN in row 75 of agent 1"):
        td.DualLogisticRegression().fit(layout(X), y, agents=np.arange(200) % 2)


@pytest.mark.parametrize("sparse", [False, True])
def test_neither_dealing_nor_centring_copies_the_rows(monkeypatch, sparse):
    for module in (source, batches, matrix):
        monkeypatch.setattr(module, "CHUNK", 2**14)
    monkeypatch.setattr(matrix, "KEPT", 2**16)
    X, y = table(12_000, width=200)
    X[:, 0] += 1e4
    X = sp.csr_array(X) if sparse else X.astype(np.float32)
    td.DualLogisticRegression().fit(X[:300], y[:300])  # whatever is loaded on first use
    tracemalloc.start()
    model = td.DualLogisticRegression().fit(X, y)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert model.result_.converged
    assert peak < (X.data.nbytes + X.indices.nbytes if sparse else X.nbytes) / 3


@pytest.mark.parametrize("classes", [2, 7])
@pytest.mark.parametrize("likeness", [1, 1e-4])
@pytest.mark.parametrize("form", [np.asarray, sp.csr_array])
def test_float32_hessians_steer_but_never_prove(monkeypatch, classes, likeness, form):
    X, y = table(600, classes)
    X += np.random.default_rng(0).random(X.shape)
    X[:, 1] = X[:, 0] + likeness * X[:, 1]
    kinds, measure, at_once = [], passes.LinearPasses._measure, RowDuality.at_once
    monkeypatch.setattr(passes, "QUICK_FROM", 0)
    monkeypatch.setattr(matrix, "SPARSE_BELOW", 2 * (form is sp.csr_array))
    monkeypatch.setattr(matrix, "KEPT", 1000)
    monkeypatch.setattr(passes.LinearPasses, "_measure", lambda *a: kinds.append(a[-1]) or measure(*a))
    monkeypatch.setattr(RowDuality, "at_once", lambda *a: kinds.append("proof") or at_once(*a))
    result = td.fit(td.Newton(td.Logistic(td.split(form(X), y, 3), l2=1e-9), "ring"))
    pooled = LogisticRegression(C=1e9 / 600, solver="newton-cholesky", tol=1e-12).fit(X, y)
    scores = np.c_[X, np.ones(600)] @ result.model.view(-1, 6).numpy().T
    assert_close(
        softmax(np.c_[0 * scores, scores] if classes == 2 else scores, 1), pooled.predict_proba(X), atol=1e-5, rtol=0
    )
    at_zero = np.tile(X, (classes, 1)), np.arange(classes).repeat(600)  # the first centre is the optimum
    assert td.fit(td.Newton(td.Logistic(td.split(*at_zero, 3), l2=1), "ring")).converged
    assert kinds[0] == "total_quick_hessian"
    assert {before for before, kind in itertools.pairwise(kinds) if kind == "proof"} == {"total_hessian"}


@pytest.mark.parametrize("by_torch", [False, True])
def test_some_sparse_rows_are_made_dense_and_scaled(by_torch):
    X, factors = table(30)[0], torch.linspace(-1, 1, 12, dtype=torch.float64, requires_grad=by_torch)
    rows = SparseMatrix(sp.csr_array(X))
    assert_close(rows.dense(7, 19, factors), torch.tensor(X[7:19]) * factors[:, None])
    assert_close(rows.dense(0, 30), torch.tensor(X))


@pytest.mark.parametrize("dtype", [int, float, str, object])
def test_labels_that_a_sample_misses_are_found(dtype):
    for seed in range(10):
        rng = np.random.default_rng(seed)
        labels = (rng.zipf(3, rng.choice([0, 5, 5000])) * rng.choice([-1, 1])).astype(dtype)
        for ours, theirs in zip(distinct(labels), np.unique(labels, return_inverse=True), strict=True):
            assert np.array_equal(ours, theirs)


UNDER_A_LIMIT = """
import resource, sys, numpy as np, psutil, torchdual as td
rng = np.random.default_rng(0)
X = np.lib.format.open_memmap(sys.argv[1], "w+", np.float32, (200_000, 200))
for part in np.split(X, 50):
    part[:] = rng.random(part.shape, np.float32)
X, y = np.load(sys.argv[1], mmap_mode="r"), X[:, 0] + 2.0 * X[:, 1]
del part
td.DualRidge().fit(X[:3000], y[:3000])
resource.setrlimit(resource.RLIMIT_DATA, (psutil.Process().memory_info().data + X.nbytes // 2,) * 2)
try:
    np.array(X)
except MemoryError:
    print(*td.DualRidge().fit(X, y).coef_[:3].round(2).clip(0))
"""


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux limits a process's own memory apart from mapped files")
def test_a_memory_map_beyond_the_allowed_memory_trains(tmp_path, monkeypatch):
    monkeypatch.setenv("OMP_NUM_THREADS", "1")
    run = subprocess.run([sys.executable, "-c", UNDER_A_LIMIT, tmp_path / "X.npy"], capture_output=True, text=True)
    (tmp_path / "X.npy").unlink(missing_ok=True)
    assert [float(word) for word in run.stdout.split()] == [1, 2, 0], run.stderr


@pytest.fixture
def two_threads():
    torch.set_num_threads(2)
    with threadpool_limits(2, "blas"):
        yield
    torch.set_num_threads(1)


def test_threads_keep_to_the_limits_and_leave_small_work_alone(two_threads):
    def used(jobs):
        with threads.computing():
            return set(threads.spread(lambda _: (threading.get_ident(), torch.get_num_threads()), range(jobs)))

    own = {(threading.get_ident(), 1)}
    assert len(many := used(50)) <= 2
    assert not many & own
    assert {count for _, count in many} == {1}
    assert used(2) == own
    with threadpool_limits(1, "blas"):
        assert used(50) == own
    assert torch.get_num_threads() == 2
    torch.set_num_threads(1)
    assert used(50) == own


def test_the_model_does_not_depend_on_the_number_of_threads(tiny_batches, two_threads):
    X, y = table(classes=3)
    on_two = td.DualLogisticRegression().fit(X, y).coef_
    torch.set_num_threads(1)
    assert np.array_equal(on_two, td.DualLogisticRegression().fit(X, y).coef_)


@pytest.mark.parametrize("kind", [pa.Table, pa.RecordBatch])
def test_arrow_tables_are_shards_whose_columns_go_by_name(kind):
    X, y = table()
    frame = pd.DataFrame(X, columns=list("abcde")).astype({"b": int, "c": "float32"})
    halves = kind.from_pandas(frame[:100]), kind.from_pandas(frame[100:][list("edcba")])
    objective = td.Logistic([(halves[0], pa.array(y[:100])), (halves[1], pa.table({"y": y[100:]}))], l2=1 / 200)
    pooled = LogisticRegression(solver="newton-cholesky", tol=1e-12).fit(X, y)
    assert objective.columns == list("abcde")
    assert_close(td.fit(td.DualFGM(objective, "path")).model[:5].numpy(), pooled.coef_[0])
    assert_close(td.DualLogisticRegression().fit(kind.from_pandas(frame), y).coef_, pooled.coef_)


@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float16])
def test_half_precision_trains_in_float64_and_says_so(dtype):
    with pytest.warns(UserWarning, match="too few digits"):
        objective = td.Logistic(td.split(*table(), 3), l2=0.01, dtype=dtype)
    assert td.fit(td.DualFGM(objective, "ring")).converged
    with pytest.raises(td.InputError, match="dtype must be"):
        td.Logistic(td.split(*table(), 3), dtype=torch.int64)


def test_smoothed_labels_are_named():
    X, y = table()
    with pytest.warns(UserWarning, match="0.05 and 0.95 are taken as the names of two classes"):
        td.Logistic([(X, 0.05 + 0.9 * y)])
