"""Whole models with sums over Dask arrays have the answers of their local twins."""

import dask
import dask.array as da
import numpy as np
import pytest

import ncmodel as nc

rng = np.random.default_rng(0)
FEATURES, TARGETS = rng.standard_normal((40, 3)), rng.standard_normal((40, 2))


@pytest.fixture(autouse=True)
def one_thread():
    with dask.config.set(scheduler="synchronous"):
        yield


def in_a_constraint(A, Y):
    w = nc.Variable(3)
    return nc.Problem(nc.maximize(nc.sum(w)), [nc.mean(nc.huber(A @ w - Y[:, 0])) <= 2])


def low_rank(A, Y):
    W = nc.Variable((3, 2))
    return nc.Problem(nc.minimize(nc.sum_squares(A @ W - Y) / 2 + 5 * nc.normNuc(W)))


def worst_group(A, Y):
    w = nc.Variable(3, nonneg=True)
    losses = [nc.mean((A[rows] @ w - Y[rows, 0]) ** 2) for rows in (slice(15), slice(15, None))]
    return nc.Problem(nc.minimize(nc.maximum(*losses)), [nc.sum(w) == 1])


def tagged(A, Y):
    w = nc.Variable(3, bounds=(-1, 1))
    likelihood = nc.smooth(-nc.sum(nc.smooth(nc.pos(A @ w - Y[:, 0]) ** 2)))
    return nc.Problem(nc.maximize(likelihood - nc.prox(nc.norm1(w))))


def many_terms(A, Y):
    w = nc.Variable(3)
    return nc.Problem(nc.minimize(sum(nc.sum_squares(A @ w - k * Y[:, 0]) for k in range(17))))


@pytest.mark.parametrize(
    ("model", "options"),
    [
        (in_a_constraint, {}),
        (low_rank, {}),
        (worst_group, {}),
        (tagged, {}),
        (tagged, {"variant": "static", "tol": 1e-3}),
        (many_terms, {}),
    ],
)
def test_the_answer_is_the_local_one(model, options):
    remote, local = model(da.from_array(FEATURES, 20), da.from_array(TARGETS, 20)), model(FEATURES, TARGETS)
    assert remote.solve(**options) == pytest.approx(local.solve(), rel=1e-6)
    assert remote.status == local.status == "optimal"
    np.testing.assert_allclose(remote.variables()[0].value, local.variables()[0].value, atol=1e-4)


def test_the_bounds_are_close_to_the_local_ones_and_true():
    w = nc.Variable(3)
    plan = nc.Problem(nc.minimize(nc.sum(nc.log1p((da.from_array(FEATURES, 20) @ w - 1) ** 2)))).compile()
    size = np.linalg.norm(FEATURES, 2) ** 2
    assert not plan.convex and size / 4 <= plan.m < size / 2 and 2 * size <= plan.M < 4 * size
    assert plan.terms[0].basis == "computed"


def test_saving_does_not_gather(tmp_path):
    with pytest.raises(nc.NcmodelError, match="Dask"):
        low_rank(da.from_array(FEATURES, 20), TARGETS).save(tmp_path / "model.ncm")
    assert not list(tmp_path.iterdir())
