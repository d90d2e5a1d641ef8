import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose

from ncmodel.linalg.lowrank import LowRank


@pytest.fixture
def factors():
    rng = np.random.default_rng(0)
    return rng.standard_normal((9, 3)), rng.standard_normal((14, 3))


def test_factors_become_singular_triplets(factors):
    left, right = factors
    matrix = LowRank.from_factors(np.hstack([left, left]), np.hstack([right, right]))
    assert (matrix.shape, matrix.rank) == ((9, 14), 3)
    assert_allclose(matrix.dense(), 2 * left @ right.T, atol=1e-13)
    assert_allclose(matrix.s, np.linalg.svd(2 * left @ right.T, compute_uv=False)[:3])
    assert_allclose(matrix.Vt @ matrix.Vt.T, np.eye(3), atol=1e-14)
    assert matrix.inner(matrix) == pytest.approx((matrix.dense() ** 2).sum())


def test_entries_follow_numpy_indexing(factors):
    matrix = pickle.loads(pickle.dumps(LowRank.from_factors(*factors)))
    rng = np.random.default_rng(1)
    many = rng.integers(-9, 9, 40_000), rng.integers(-14, 14, 40_000)
    for index in [many, (2, -1), np.ix_([1, 5], [0, 3, 13])]:
        assert_allclose(matrix.entries(*index), matrix.dense()[index], atol=1e-13)
    with pytest.raises(IndexError):
        matrix.entries([9], [0])


def test_rank_zero():
    zero = LowRank.from_dense(np.zeros((3, 2)))
    assert zero.rank == 0 and zero.T.shape == (2, 3)
    assert zero.entries([0, 2], [1, 1]).tolist() == [0, 0]
