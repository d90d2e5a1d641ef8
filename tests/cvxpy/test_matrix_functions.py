"""The derivatives of the bridge's own atoms, against differences."""

import numpy as np
import pytest

import ncmodel as nc
from ncmodel.cvxpy.matrix_functions import MatrixPower, PerronRoot
from ncmodel.expressions.tape import Tape
from tests.expressions.second_order import check_hessian_product

ATOMS = {"log": lambda X: MatrixPower(X, 0.0), "root": lambda X: MatrixPower(X, -0.5), "Perron": PerronRoot}


@pytest.mark.parametrize("name", ATOMS)
@pytest.mark.parametrize("spread", [0.0, 1.0], ids=["repeated eigenvalues", "distinct"])
def test_derivatives(name, spread):
    rng = np.random.default_rng(0)
    X = nc.Variable((3, 3), value=2 * np.eye(3) + 0.5 + spread * rng.random((3, 3)))
    node, direction = ATOMS[name](X), rng.standard_normal((3, 3))
    tape, seed = Tape([node], [X]), np.asarray(rng.standard_normal(node.shape))
    ahead, behind = (tape([X.value + step * direction]).outputs[0] for step in (1e-6, -1e-6))
    (gradient,) = tape([X.value]).pullback([seed])
    assert np.vdot(gradient, direction) == pytest.approx(np.vdot(seed, ahead - behind) / 2e-6, rel=1e-6)
    check_hessian_product(node, [X], rng)
