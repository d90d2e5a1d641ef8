from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import lapack

from ncmodel.errors import SolverError
from ncmodel.linalg import decompose
from ncmodel.proximal import OnEigenvalues, OnSingularValues, Separable, Simplex


def random(*shape):
    return np.random.default_rng(0).normal(size=shape)


def check_svd(X):
    U, s, Vt = decompose.svd(X)
    assert_allclose(s, np.linalg.svd(X, compute_uv=False), atol=1e-11)
    assert_allclose(decompose.singular_values(X), s, atol=1e-11)
    assert_allclose((U * s) @ Vt, X, atol=1e-11)
    assert_allclose([U.T @ U, Vt @ Vt.T], [np.eye(s.size)] * 2, atol=1e-10)


def check_eigh(X):
    values, V = decompose.eigh(X)
    assert_allclose([values, decompose.eigenvalues(X)], [np.linalg.eigvalsh(X)] * 2, atol=1e-11)
    assert_allclose([(V * values) @ V.T, V.T @ V], [X, np.eye(len(X))], atol=1e-11)


def fail(monkeypatch, *names):
    for name in names:
        driver = getattr(lapack, name)

        def failing(*args, driver=driver, **options):
            *outputs, _ = driver(*args, **options)
            return (*(0 * output for output in outputs), 1)

        monkeypatch.setattr(lapack, name, failing)


@pytest.mark.parametrize("shape", [(7, 4), (4, 7), (1, 1), (300, 10), (10, 300), (0, 3)])
@pytest.mark.parametrize("rank", [2, 10])
def test_svd(shape, rank):
    check_svd(random(shape[0], rank) @ random(shape[1], rank).T)


def test_a_failed_driver_is_replaced_by_the_next(monkeypatch):
    X = random(80, 80)
    h = OnEigenvalues(80, Simplex(1, 80))
    expected = h.project(X.ravel())
    fail(monkeypatch, "dgesdd", "dsyevd", "dstein")
    check_svd(X)
    check_eigh(X + X.T)
    assert_allclose(h.project(X.ravel()), expected, atol=1e-13)
    fail(monkeypatch, "dsyevr", "dsterf", "dstebz")
    check_eigh(X + X.T)
    assert_allclose(h.project(X.ravel()), expected, atol=1e-13)
    fail(monkeypatch, "dgesvd", "dsyev")
    for function in (decompose.svd, decompose.eigh):
        with pytest.raises(SolverError, match="80 by 80"):
            function(X + X.T)


def test_a_matrix_that_is_not_finite_gives_nan():
    X = np.array([[1.0, np.inf], [np.inf, 2.0]])
    assert all(np.isnan(part).all() for part in (*decompose.svd(X), *decompose.eigh(X)))


@pytest.mark.parametrize("shape", [(5, 4), (300, 10), (10, 300)])
def test_the_point_of_a_prox_is_not_decomposed_again(shape, monkeypatch):
    X = random(*shape)
    threshold = np.median(np.linalg.svd(X, compute_uv=False))
    h = OnSingularValues(shape, Separable(min(shape), left=-threshold, right=threshold))
    Z = h.prox(X.ravel(), 1.0).point.reshape(shape)
    X[:] = 0
    fail(monkeypatch, "dgesdd", "dgesvd", "dsyevd", "dsyevr", "dsyev")
    check_svd(Z.copy())
    with ThreadPoolExecutor(1) as pool, pytest.raises(SolverError):
        pool.submit(decompose.svd, Z).result()  # another thread has its own memory
    monkeypatch.undo()
    Z[0, 0] += 1
    check_svd(Z)


@pytest.mark.parametrize("n", [5, 80])
def test_all_eigenvectors_are_recalled_though_the_prox_needed_few(n, monkeypatch):
    h = OnEigenvalues(n, Simplex(1, n))
    Z = h.project(random(n * n)).reshape(n, n)
    monkeypatch.setattr(decompose, "fresh_eigh", None)
    check_eigh(Z)
