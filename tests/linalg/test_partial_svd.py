import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose

from ncmodel.linalg import partial_svd
from ncmodel.linalg.partial_svd import Deflated, subspace_svd


def deflated(columns, seed=0):
    rng = np.random.default_rng(seed)
    matrix = sp.random_array((400, columns), density=0.05, rng=rng, data_sampler=rng.standard_normal).tocsr()
    U, V = (np.linalg.qr(rng.standard_normal((n, 3)))[0] for n in matrix.shape)
    dense = (np.eye(400) - U @ U.T) @ matrix.toarray() @ (np.eye(columns) - V @ V.T)
    return Deflated(matrix, U, V), np.linalg.svd(dense, compute_uv=False), rng


def test_subspace_iterations_find_the_leading_triplets():
    rng = np.random.default_rng(0)
    noise = sp.random_array((60, 40), density=0.1, rng=rng).tocsr()
    left, right = rng.standard_normal((60, 2)), rng.standard_normal((40, 2))
    start = rng.standard_normal((40, 2))
    for _ in range(8):
        U, s, Vt = subspace_svd(noise, [(left, right)], start)
        start = Vt.T
    P, values, Qt = np.linalg.svd(noise.toarray() + left @ right.T)
    assert_allclose((U * s) @ Vt, (P[:, :2] * values[:2]) @ Qt[:2], atol=1e-10)


@pytest.mark.parametrize("columns", [50, 300])
def test_leading_values_rise_to_the_truth(columns):
    operator, truth, rng = deflated(columns)
    vectors = np.empty((columns, 0))
    for _ in range(4):
        values, vectors = operator.leading(4, vectors, 6, rng)
        assert (values <= truth[:4] + 1e-10).all()
    assert_allclose(values, truth[:4], rtol=5e-3)


@pytest.mark.parametrize("seed", range(3))
def test_the_norm_bound_is_never_too_small(seed):
    operator, truth, rng = deflated(300, seed)
    for share in (0.9, 0.9999, 1.01, 2.0):
        bound = operator.norm_bound(share * truth[0], rng)
        assert bound >= truth[0]
        assert (bound <= share * truth[0]) == (share > 1)


@pytest.mark.parametrize("columns", [50, 300])
def test_excess_is_the_distance_to_a_spectral_ball(columns, monkeypatch):
    operator, truth, rng = deflated(columns)
    distance = np.linalg.norm(truth[:5] - truth[5])
    assert operator.excess(truth[5], rng) == pytest.approx(distance)
    assert operator.excess(1.000001 * truth[0], rng) == 0
    monkeypatch.setattr(partial_svd, "GRAM_POSSIBLE", 0)
    assert operator.excess(truth[5], rng) >= distance * (1 - 1e-12)
