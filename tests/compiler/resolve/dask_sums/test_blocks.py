"""The kinds of Dask data, and second derivatives on the workers."""

import dask
import dask.array as da
import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp

import ncmodel as nc
from ncmodel.compiler.resolve.dask_sums import DaskResolver
from ncmodel.expressions.hessian import HessianProduct
from ncmodel.expressions.tape import Tape

rng = np.random.default_rng(0)
A = rng.integers(-3, 4, (60, 3)).astype(float)
B = A @ [1.0, 2.0, 3.0] + rng.standard_normal(60)
BEST = np.linalg.lstsq(A, B)[1][0]


@pytest.fixture(autouse=True)
def in_this_thread():
    with dask.config.set(scheduler="sync"):
        yield


def fitted(rows, targets):
    return nc.Problem(nc.minimize(nc.sum_squares(nc.Constant(rows) @ nc.Variable(3) - targets))).solve()


@pytest.mark.parametrize("height", [20, 25])
def test_masked_entries_are_refused(height):
    rows, targets = da.from_array(A, 20), da.from_array(B, height)
    with pytest.raises(nc.DataError, match=r"masked entry or NaN at \[23\]"):
        fitted(rows, da.ma.masked_equal(targets, B[23]))
    unannounced = targets.map_blocks(np.ma.masked_equal, B[23], meta=np.empty(0))
    with pytest.raises(nc.DataError, match=r"NaN at \[23\]"):
        fitted(rows, unannounced)
    assert fitted(rows, da.ma.masked_equal(targets, -999.0)) == pytest.approx(BEST)


def test_unsorted_sparse_blocks_are_left_alone():
    block = sp.csr_array(A[:, ::-1].astype(int))[:, [2, 1, 0]]
    before = block.indices.copy()
    rows = da.from_delayed(dask.delayed(block), A.shape, int)
    assert fitted(rows, B) == pytest.approx(BEST)
    assert (block.indices == before).all() and not block.has_sorted_indices


def test_one_row_or_none():
    rows, targets = da.from_array(A, 20), da.from_array(B, 20)
    assert fitted(rows[targets > 1e9], targets[targets > 1e9]) == 0
    assert fitted(da.ones((1, 3)), da.ones(1)) < 1e-10


def test_frames():
    dd = pytest.importorskip("dask.dataframe")
    frame = pd.DataFrame(A).astype({0: "Float64", 1: "Int64"})
    assert fitted(dd.from_pandas(frame, npartitions=3), B) == pytest.approx(BEST)
    frame.iloc[41, 1] = pd.NA
    with pytest.raises(nc.DataError, match=r"NaN at \[41, 1\]"):
        fitted(dd.from_pandas(frame, npartitions=3), B)
    with pytest.raises(nc.DataError, match="column 'city'"):
        nc.Constant(dd.from_pandas(frame.assign(city="Oslo"), npartitions=3))
    series = dd.from_pandas(pd.Series(B), npartitions=3)
    for other in (A @ nc.Variable(3), nc.Variable()):
        with pytest.raises(nc.UsageError, match=r"Constant\(y\)"):
            series - other
    assert fitted(A, series) == pytest.approx(BEST)


def test_hessian_products_are_exact():
    x, at, direction = nc.Variable(3), np.array([0.1, -0.2, 0.3]), np.array([1.0, 2.0, -1.0])
    image = da.from_array(A, 20) @ x
    total = DaskResolver()(nc.sum(nc.exp(image)) + nc.sum(nc.sin(image)) ** 2)
    (product,) = HessianProduct(Tape([total], [x])([at]), [np.ones(())])([direction])
    r = A @ at
    slope, weights = A.T @ np.cos(r), np.exp(r) - 2 * np.sin(r).sum() * np.sin(r)
    expected = A.T @ (weights * (A @ direction)) + 2 * slope * (slope @ direction)
    np.testing.assert_allclose(product, expected, rtol=1e-13)
