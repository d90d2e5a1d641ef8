"""Eigenvalue bounds by products, and the test of semidefiniteness, against known spectra."""

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.sparse.linalg import aslinearoperator

from ncmodel.linalg.definite import is_semidefinite
from ncmodel.linalg.extremes import largest_eigenvalue, operator_norm

SPECTRA = {
    "even": np.linspace(-1, 1, 3000),
    "one just above a cluster": np.r_[np.full(2999, 1.0), 1.001],
    "small beside the other end": np.r_[-np.geomspace(1, 1e6, 40), np.zeros(2959), 3.0],
    "slow decay": 1 / np.arange(1.0, 3001),
    "written out": np.linspace(-5, 2, 50),
}


@pytest.mark.parametrize("name", SPECTRA)
def test_largest_eigenvalue_is_bounded_closely(name):
    for seed in range(3):
        values = np.random.default_rng(seed).permutation(SPECTRA[name])
        assert values.max() <= largest_eigenvalue(lambda v: values * v, values.size) <= 1.021 * values.max()


def test_a_negative_operator_gives_zero():
    values = -np.linspace(1, 2, 1000)
    assert largest_eigenvalue(lambda v: values * v, 1000) == 0


@pytest.mark.parametrize("wrap", [np.asarray, sp.csr_array, aslinearoperator])
@pytest.mark.parametrize("shape", [(5, 300), (300, 250)])
def test_operator_norm(shape, wrap):
    matrix = np.random.default_rng(0).standard_normal(shape)
    assert 1 <= operator_norm(wrap(matrix)) / np.linalg.norm(matrix, 2) <= 1.001


@pytest.mark.parametrize("wrap", [np.asarray, sp.csr_array, aslinearoperator])
@pytest.mark.parametrize("n", [4, 150])
def test_semidefinite_up_to_rounding_only(n, wrap):
    rng = np.random.default_rng(n)
    factor = rng.standard_normal((n // 2, n)) * np.geomspace(1e-4, 1e4, n)
    factor[:, 1] = 0
    gram = factor.T @ factor
    assert is_semidefinite(wrap(gram)) and is_semidefinite(wrap(-gram), -1)
    assert not is_semidefinite(wrap(gram - 1e-9 * np.diag(gram.diagonal())))
    gram[0, 1] = gram[1, 0] = 1e-12
    assert not is_semidefinite(wrap(gram))
