"""Sparse Jacobians and Hessians against differences of the tape's values and gradients."""

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.sparse.linalg import aslinearoperator

import ncmodel as nc
from ncmodel.compiler.derivatives.sparse import SparseDerivatives
from ncmodel.compiler.lower.matrices import Matrices
from ncmodel.compiler.lower.oracles import Oracle
from ncmodel.compiler.model.layout import Layout
from ncmodel.compiler.model.terms import variables_of
from ncmodel.expressions.data import dense
from ncmodel.linalg.patterns import TooLarge
from tests.atoms.test_registry import built, every_case
from tests.compiler.curvature.sampling import resolved


def oracle_of(smooth, maps):
    smooth, maps = resolved(smooth), resolved(maps.reshape(-1))
    return Oracle(smooth, maps, Layout(variables_of([smooth, maps])))


def check(smooth, maps, rng, directions=2):
    oracle = oracle_of(smooth, maps)
    layout, derivatives = oracle.layout, Matrices(oracle)()
    x = layout.pack([np.asarray(v.value) for v in layout.variables])
    at, p = derivatives(x), rng.standard_normal(maps.size)
    jacobian, hessian = at.jacobian(), at.hessian(0.7, p)

    def close(found, expected, tolerance):
        np.testing.assert_allclose(found, expected, atol=tolerance * (1 + np.abs(expected).max()))

    close(np.append(at.maps, at.value), np.append(oracle(x).maps, oracle(x).value), 1e-12)
    close(at.gradient(), oracle(x).pullback(1.0, None), 1e-11)
    for d in map(layout.tied, rng.standard_normal((directions, x.size))):
        ahead, behind = oracle(x + 1e-6 * d), oracle(x - 1e-6 * d)
        close(jacobian @ d, (ahead.maps - behind.maps) / 2e-6, 1e-6)
        change = (ahead.pullback(0.7, p) - behind.pullback(0.7, p)) / 2e-6
        close(hessian @ d, change, 1e-5)
        close(oracle.hessian_product(x, 0.7, p)(d), change, 1e-5)
    other = derivatives(1.01 * x)
    for first, second in ((jacobian, other.jacobian()), (hessian, other.hessian(0.0, 0 * p))):
        assert not sp.issparse(first) or np.array_equal(first.indices, second.indices)
    return derivatives


@every_case
def test_every_atom(name, case):
    _, expr, rng = built(name, case)
    assert isinstance(check(nc.sum(nc.sin(expr)), expr, rng), SparseDerivatives)


def random_step(rng, pick):
    a, b, n = pick(), pick(), 4
    mask = rng.random((n, n)) < 0.5
    steps = [
        lambda: a + 2 * b,
        lambda: a * b,
        lambda: a / (2 + b**2),
        lambda: a @ b / 3,
        lambda: nc.tanh(a.T),
        lambda: nc.sin(a) - b[::-1],
        lambda: nc.multiply(mask * rng.standard_normal((n, n)), nc.cos(a)),
        lambda: sp.csr_array(mask * 1.0) @ a - b @ rng.standard_normal((n, n)) / 3,
        lambda: a[rng.integers(n, size=(n, n)), rng.integers(n, size=(n, n))],
        lambda: nc.log_sum_exp(a, axis=int(rng.integers(2)), keepdims=True) + b,
        lambda: nc.norm(nc.hstack([a, np.ones((n, 1))]), 2, axis=1, keepdims=True) * b / 3,
        lambda: nc.multiply(nc.sum(a, axis=0, keepdims=True), b) / 3,
        lambda: nc.diag(a[0]) + nc.cumsum(b, axis=int(rng.integers(2))) / 2,
        lambda: nc.vstack([a[:1], b[1:] ** 2]),
        lambda: nc.log1p(nc.sum_squares(a)) + b,
        lambda: nc.einsum("ij,kj,k->ki", a, b, np.linspace(0, 1, n)) / 3,
        lambda: nc.kl_div(1 + a**2, 2 + nc.sin(b)) / 3,
        lambda: nc.log_det(a @ a.T + np.eye(n)) / 5 - b,
        lambda: nc.prod(nc.atan(a), axis=1, keepdims=True) + b,
    ]
    return steps[rng.integers(len(steps))]()


@pytest.mark.parametrize("seed", range(60))
def test_random_graphs(seed):
    rng = np.random.default_rng(seed)
    S, x, t = (
        rng.uniform(-1, 1, (4, 4)),
        nc.Variable(40, value=rng.uniform(-1, 1, 40)),
        nc.Variable(value=0.3),
    )
    nodes = [
        nc.Variable((4, 4), symmetric=True, value=(S + S.T) / 2),
        x[:16].reshape(4, 4),
        x[24:].reshape(4, 4) + t,
    ]
    for _ in range(8):
        nodes.append(random_step(rng, lambda: nodes[rng.integers(len(nodes))]))
    check(nc.sum(nodes[-1]) + nodes[-2][1, 2], nc.vstack([nodes[-2], nodes[-3][:2]]), rng)


def test_dense_and_long_rows():
    rng = np.random.default_rng(0)
    x = nc.Variable(120, value=rng.uniform(0, 0.1, 120))
    tall, other, wide = rng.standard_normal((300, 60)), rng.standard_normal((300, 80)), rng.random((5, 120))
    smooth = nc.sum(nc.logistic(tall @ x[:60])) + nc.sum_squares(wide @ x) + nc.log_sum_exp(x)
    plan = check(smooth, (tall @ x[:60]) * (other @ x[40:]), rng).hessian
    assert len(plan.blocks) == 2 and plan.factors.shape[0] == 6


def test_a_long_row_keeps_a_large_hessian_sparse():
    x = nc.Variable(50_000)
    oracle = oracle_of(nc.sum(x) ** 2 + nc.log_sum_exp(x), nc.diff(x) ** 2)
    parts = Matrices(oracle).in_parts(np.zeros(x.size)).hessian_parts(1.0, np.ones(x.size - 1))
    assert parts.upper.nnz == 2 * x.size - 1 and sorted(parts.weights) == [-1, 2]
    assert Matrices(oracle)() is None


def test_entries_that_nothing_reads_have_no_place():
    x = nc.Variable(100)
    oracle = oracle_of(nc.sum(nc.multiply(np.eye(100, k=1), nc.cos(x[:, None] - x[None]))), x[0])
    assert np.count_nonzero(dense(Matrices(oracle)()(np.zeros(100)).hessian(1.0, None))) == 298


def test_operators_black_boxes_and_recurrences():
    rng = np.random.default_rng(0)
    x = nc.Variable(5, value=rng.uniform(0.1, 0.5, 5))
    own = nc.custom_smooth(lambda z: (np.sum(z**4), 4 * z**3), x[:3] * x[2:])
    check(own, nc.exp(nc.matmul(aslinearoperator(rng.random((7, 5))), x)), rng)
    state = x[0]
    for _ in range(150):
        state = nc.sin(x[1] * state) + x[2]
    check(state, state * x, rng)


def test_what_would_not_fit_is_refused_before_it_is_formed():
    x = nc.Variable(100_000)
    with pytest.raises(TooLarge):
        SparseDerivatives(resolved(nc.sum(nc.exp(nc.cumsum(x)))), None, Layout([x]))
