"""The spectral maps at sizes that take the partial and the Gram routes, against plain decompositions."""

import numpy as np
import pytest
from numpy.linalg import norm
from numpy.testing import assert_allclose, assert_array_equal

from ncmodel.proximal import (
    Blocks,
    CallableProx,
    NormBall,
    OnEigenvalues,
    OnSingularValues,
    Separable,
    Simplex,
    SupportFunction,
)
from ncmodel.solvers.certificate import is_subgradient
from tests.proximal.catalogue import check_jacobian, l1

N = 96
SYMMETRIC = {
    "spectraplex": Simplex(1, N),
    "Fantope": Simplex(1, N, 3.0, upper=1.0),
    "few positive": Separable(N, 2.5),
    "top of a box": Separable(N, 2.0, 2.95),
    "few negative": Separable(N, -2.5),
    "both ends": l1(N, 2.5),
    "box": Separable(N, -0.5, 0.5),
    "largest": SupportFunction(Simplex(1, N)),
    "ball": NormBall(1, N, 1.0, inner=Separable(N, upper=0.0)),
    "in a block": Blocks(N, [(np.arange(N)[::-1], Simplex(1, N))]),
}
SPECTRA = {
    "spread": np.linspace(-3, 3, N),
    "repeated": np.repeat([-2.9, 0.1, 2.7, 3.1], [2, N - 7, 3, 2]),
    "clustered": np.r_[np.linspace(-3, 1, N - 4), 3 + 1e-13 * np.arange(4)],
    "two apart": np.r_[np.linspace(-1, 1, N - 2), 2.7, 3.1],
    "a pair apart": np.r_[np.linspace(-1, 1, N - 2), 3.1, 3.1],
    "constant": np.full(N, 0.2),
}


def frame(rng, rows, columns):
    return np.linalg.qr(rng.normal(size=(rows, columns)))[0]


@pytest.mark.parametrize("rotated", [True, False])
@pytest.mark.parametrize("spectrum", SPECTRA)
@pytest.mark.parametrize("name", SYMMETRIC)
def test_functions_of_eigenvalues(name, spectrum, rotated):
    rng = np.random.default_rng(0)
    V, values = frame(rng, N, N) if rotated else rng.permutation(np.eye(N)), SPECTRA[spectrum]
    h, u = OnEigenvalues(N, SYMMETRIC[name]), ((V * values) @ V.T).ravel()
    at, expected = h.prox(u, 1.0), h.inner.prox(values, 1.0)
    point = at.point.reshape(N, N)
    assert_array_equal(point, point.T)
    assert_allclose(point, (V * expected.point) @ V.T, atol=1e-12)
    assert_allclose(at.subgradient.reshape(N, N), (V * expected.subgradient) @ V.T, atol=1e-12)
    check_jacobian(h, u, 1.0, rng)


@pytest.mark.parametrize("shape", [(200, 12), (12, 200), (12, 12)])
@pytest.mark.parametrize(
    "values",
    [np.linspace(4, 1, 12), np.geomspace(1e3, 1e-9, 12), np.repeat([5.0, 0.7, 0.0], [2, 3, 7]), np.zeros(12)],
    ids=["even", "graded", "repeated", "zero"],
)
@pytest.mark.parametrize(
    "inner",
    [
        l1(12, 3.3),
        l1(12, 1e-6),
        Separable(12, -3.3, 3.3),
        NormBall(1, 12, 1.0, 1),
        NormBall(1, 12, 1.0, 2, l1(12)),
    ],
    ids=["high threshold", "low threshold", "spectral ball", "nuclear ball", "chain"],
)
def test_functions_of_singular_values(shape, values, inner):
    rng = np.random.default_rng(0)
    U, V = frame(rng, shape[0], 12), frame(rng, shape[1], 12)
    h, u = OnSingularValues(shape, inner), ((U * values) @ V.T).ravel()
    at, expected = h.prox(u, 1.0), inner.prox(values, 1.0)
    assert norm(at.point.reshape(shape) - (U * expected.point) @ V.T) <= 1e-13 * values[0]
    assert norm(at.subgradient.reshape(shape) - (U * expected.subgradient) @ V.T) <= 1e-13 * values[0]
    if inner.lipschitz() > 1e-3 or inner.is_indicator or values[-1] > 0.1:  # differences need room
        check_jacobian(h, u, 1.0, rng, atol=1e-4)


def test_an_eigenvalue_hidden_from_the_first_estimates_is_not_missed():
    rng = np.random.default_rng(0)
    matrix, V = np.zeros((N, N)), frame(rng, N - 1, N - 1)
    matrix[:-1, :-1], matrix[-1, -1] = (V * np.r_[np.linspace(-1, 1, N - 2), 3]) @ V.T, 2.5
    point = OnEigenvalues(N, Simplex(1, N)).project(matrix.ravel())
    assert point[-1] == pytest.approx(0.25)


def test_rounding_in_a_thin_matrix_of_rank_one_does_not_spoil_the_subgradient():
    h = OnSingularValues((2000, 30), l1(30, 1e-4))
    at = h.prox(np.ones(h.size), 1.0)
    assert is_subgradient(h, at.point, at.subgradient, 1e-12)


@pytest.mark.parametrize("threshold", [1.0, 158.5])
def test_the_jacobian_of_a_matrix_of_many_bands(threshold):
    rng = np.random.default_rng(0)
    h = OnSingularValues((25_000, 6), l1(6, threshold))
    check_jacobian(h, rng.normal(size=h.size), 1.0, rng)


def test_an_inner_function_with_no_jacobian_gives_none():
    inner = CallableProx(3, lambda x: 0.0, lambda v, step: np.maximum(v, 0))
    at = OnEigenvalues(3, inner).prox(np.diag([1.0, -2, 3]).ravel(), 1.0)
    assert at.jacobian is None
    assert_allclose(at.point, np.diag([1.0, 0, 3]).ravel(), atol=1e-15)
