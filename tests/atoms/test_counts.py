"""The counts have NumPy's values."""

import numpy as np
import pytest

import ncmodel as nc

X = np.array([[1.0, 0.0, -2.0], [2.0, 0.0, -4.0], [0.0, 1e-20, 0.0], [0.1, 0.0, -0.2]])


@pytest.mark.parametrize(
    "count",
    [
        np.count_nonzero,
        np.linalg.matrix_rank,
        lambda X: np.count_nonzero(X, axis=0),
        lambda X: np.count_nonzero(X, 1, keepdims=True),
        lambda X: np.linalg.norm(X, 0, axis=1),
        lambda X: np.linalg.norm(X[0], 0.5),
        lambda X: np.sign(np.abs(X)),
    ],
)
@pytest.mark.parametrize("factor", [1, 1 - 2j])
def test_values(count, factor):
    variable = nc.Variable(X.shape, value=factor * X, complex=factor != 1)
    np.testing.assert_allclose(count(variable).value, count(factor * X))


def test_the_sign_of_data():
    np.testing.assert_array_equal(np.sign(nc.Parameter(X.shape, value=X)).value, np.sign(X))
