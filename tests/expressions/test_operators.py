"""Operators, broadcasting, indexing and stacking agree with NumPy."""

import itertools
import operator

import numpy as np
import pytest

import ncmodel as nc
from tests.expressions.samples import check_formula, variable

ARITHMETIC = [operator.add, operator.sub, operator.mul, operator.truediv, operator.pow, operator.matmul]
SHAPES = [(), (1,), (3,), (4,), (1, 3), (4, 1), (4, 3), (3, 4), (2, 1, 3), (2, 3, 4)]
KINDS = [variable, lambda a: nc.Parameter(a.shape, value=a), nc.Constant, np.asarray, np.ndarray.tolist]


@pytest.mark.filterwarnings("ignore::ncmodel.NcmodelWarning")
@pytest.mark.parametrize("apply", ARITHMETIC)
def test_arithmetic_has_numpys_value_or_a_shape_error(apply):
    rng = np.random.default_rng(1)
    for shapes in itertools.product(SHAPES, repeat=2):
        a, b = (np.asarray(rng.uniform(0.5, 2, shape)) for shape in shapes)
        try:
            expected = apply(a, b)
        except ValueError:
            expected = None
        for kind in KINDS:
            for left, right in ((variable(a), kind(b)), (kind(a), variable(b))):
                if expected is None:
                    with pytest.raises(nc.ShapeError):
                        apply(left, right)
                    continue
                built = apply(left, right)
                assert built.shape == expected.shape == np.shape(built.value)
                np.testing.assert_allclose(built.value, expected, rtol=1e-13)


FORMULAS = """
-x; +x; abs(x - 0.5); T.T; x.T; (x - 1)**3; (x - 1)**-2; 2**x; x**y; 1 / x; x @ X @ y; sum(x); sum(X * t)
T.sum(1); T.sum(axis=(0, 2), keepdims=True); T.mean(-1); Y.prod(0); Y.max(axis=1); Y.min(); Y.cumsum(1)
Y.trace(); X.trace(); Y.diagonal(1); x.dot(Y); x.dot(2.0); Y.var(0); z.std(); z.clip(0.3, 0.6); c.squeeze()
T.swapaxes(0, 1); T.transpose(1, 0, 2); T.transpose((2, 0, 1)); Y.transpose(); z.take([4, 0]); x.repeat(2)
T.reshape(4, -1); T.reshape((6, 4), order='F'); Y.flatten('F'); Y.ravel(); t.reshape(1, 1)
z[-1]; z[1:4]; z[::-2]; z[3:1]; z[[0, 0, -1]]; z[np.int64(2)]; z[None]; t[None]; t[...]; z[range(1, 3)]
Y[1]; Y[:, 2]; Y[1, 2]; Y[..., None]; Y[[0, 2], [1, -1]]; Y[np.ix_([0, 2], [1, 3])]; Y[1, [0, 0]]; Y[[]]
Y[np.arange(12).reshape(3, 4) % 3 == 0]; Y[[True, False, True]]
Y[:, np.arange(4) > 1]; z[np.eye(2, dtype=int)]
T[0, :, [1, 2]]; T[[0, 1], :, [1, 2]]; T[:, [0, 1], [1, 2]]; T[..., 0]; T[1, ..., ::-1]; T[np.eye(2, 3) > 0]
X[np.triu_indices(3, 1)]; T[:, None, [0, 2]]; Y[np.array([1], np.uint8)]
np.hstack([x, 1.0, t, z]); np.hstack([X, Y]); np.vstack([x, X, np.ones(3)]); np.vstack([t, 2.0])
np.stack([x, y], axis=-1); np.stack((X, np.eye(3)), 1)
np.concatenate([X, Y], 1); np.concatenate([X, z], None)
x + [t, 1, 2 * t]; [[t, 1, 0], [0, t, 1]] @ x; x * np.array([x[1], 2, t]); X + [x, y, [1, 2, 3]]
"""


@pytest.mark.parametrize("formula", FORMULAS.strip().replace("\n", "; ").split("; "))
def test_formula(formula):
    check_formula(formula)


def test_augmented_assignment_changes_neither_operand():
    x, data = variable([1.0, 2.0]), np.ones(2)
    total = data
    total += x
    first = total
    total *= 2
    assert data.tolist() == [1, 1] and first.value.tolist() == [2, 3] and total.value.tolist() == [4, 6]


def test_a_buffer_may_be_reused_while_building():
    x, buffer, rows = variable([1.0, 2.0]), np.zeros(2), []
    for i in range(3):
        buffer[:] = i
        rows.append(buffer @ x)
    assert [row.value for row in rows] == [0, 3, 6]


def test_value_is_none_until_every_leaf_has_one():
    x, p = nc.Variable(2), nc.Parameter()
    total = nc.sum(p * x)
    assert total.value is None and (total <= 1).violation() is None
    x.value = [1, 2]
    assert total.value is None
    p.value = 2
    assert total.value == 6 and isinstance(total.value, float)


def test_violation():
    x, X = variable([1.0, 3.0]), variable([[1.0, 2.0], [2.0, 1.0]])
    assert (x <= 2).violation().tolist() == [0, 1]
    assert (2 <= x).violation().tolist() == [1, 0]
    assert (x == [2, 1]).violation().tolist() == [1, 2]
    assert (x <= [np.inf, 0]).violation().tolist() == [0, 3]
    assert (X >> 0).violation() == pytest.approx(1)
    assert (np.eye(2) >> X).violation() == pytest.approx(2)
