"""Hessian-vector products where the registry's generic points do not reach."""

import numpy as np
import pytest
import sympy

import ncmodel as nc
from ncmodel.compiler.lower.kernels import tuned
from ncmodel.expressions.graph import walk
from tests.compiler.curvature.sampling import resolved
from tests.expressions.second_order import check_hessian_product

RNG = np.random.default_rng(0)
TURN = np.linalg.qr(RNG.standard_normal((5, 5)))[0]


@pytest.mark.parametrize("values", [[1, 1, 1, 1], [3, 2, 2, 1], [2, 2, 0, 0], [0, 0, 0, 0]])
@pytest.mark.parametrize("shape", [(4, 4), (5, 4), (4, 5)])
def test_repeated_singular_values(values, shape):
    X = nc.Variable(shape, value=np.zeros(shape))
    left, right = (np.linalg.qr(TURN[:n, :4] + n)[0] for n in shape)
    X.value = (left * values) @ right.T
    check_hessian_product(nc.sum(nc.cosh(nc.sigma(X))), [X], np.random.default_rng(1))


@pytest.mark.parametrize("values", [[1, 1, 1, 1, 1], [-1, 2, 2, 3, 3], [0, 0, 0, 0, 0]])
def test_repeated_eigenvalues(values):
    X = nc.Variable((5, 5), value=(TURN * values) @ TURN.T)
    check_hessian_product(nc.log_sum_exp(nc.eigenvalues(X + X.T)), [X], np.random.default_rng(1))


def test_a_product_with_zeros():
    X = nc.Variable((3, 5), value=[[1, 0, 2, 3, -1], [0, 2, 0, 1, 4], [0, 0, 0, 1, 2]])
    check_hessian_product(nc.prod(X, axis=1), [X], np.random.default_rng(1))


def test_the_users_own_functions():
    x = nc.Variable(3, value=[0.3, -1.2, 2.0])
    own = nc.custom_smooth(lambda z: (np.sum(z**4), 4 * z**3), x[::-1] * x)
    formula = nc.elementwise(lambda t: sympy.Piecewise((t**2, t < 1), (2 * t - 1 + (t - 1) ** 3, True)))
    check_hessian_product(nc.sin(own) + nc.sum(formula(x)), [x], np.random.default_rng(1))


def test_the_faster_kernels():
    rng = np.random.default_rng(2)
    x, L, R, z = (nc.Variable(s, value=rng.standard_normal(s)) for s in (50, (300, 3), (3, 200), 500))
    P = rng.standard_normal((500, 500))
    terms = {
        "TallResidual": nc.sum_squares(rng.standard_normal((1000, 50)) @ x - 1),
        "FactorResidual": nc.sum_squares(L @ R - rng.standard_normal((300, 200))),
        "BlockSquares": sum(k * nc.sum_squares(rng.standard_normal((4, 50)) @ x - k) for k in range(1, 5)),
        "SymmetricForm": nc.quad_form(z, P + P.T),
    }
    for name, term in terms.items():
        (fast,) = tuned([resolved(term)])
        kinds = {type(node).__name__: node for node in walk([fast])}
        assert name == "SymmetricForm" or not kinds[name].is_black_box  # that one needs BLAS on one thread
        check_hessian_product(fast, [x, L, R, z], rng)
