"""A mistake in writing a model gets an error that shows the fix."""

import math
import warnings

import numpy as np
import pytest
import scipy.linalg
import scipy.special

import ncmodel as nc

NAMES = {"nc": nc, "np": np, "math": math, "scipy": scipy}


@pytest.mark.parametrize(
    ("code", "error", "words"),
    [
        ("0 <= x <= 1", nc.UsageError, "[0 <= x, x <= 1]"),
        ("(0 <= x) <= 1", nc.UsageError, "[0 <= x, x <= 1]"),
        ("(0 <= x) & (x <= 1)", nc.UsageError, "[0 <= x, x <= 1]"),
        ("(x >= 0) * 2", nc.UsageError, "pos(x)"),
        ("x + (x >= 0)", nc.UsageError, "list of constraints"),
        ("x < 1", nc.UsageError, "<="),
        ("np.ones(3) < x", nc.UsageError, "<="),
        ("max(x)", nc.UsageError, "maximum(a, b)"),
        ("np.max([t, t + 1])", nc.UsageError, "hstack"),
        ("x != 1", nc.UsageError, "not a constraint"),
        ("x ^ 2", nc.UsageError, "x**2"),
        ("x // 2", nc.UsageError, "continuous"),
        ("x[0] = 1", nc.UsageError, "x[0] == 1"),
        ("np.zeros(3)[:] = x", nc.UsageError, "hstack"),
        ("math.exp(t)", nc.UsageError, "not math's"),
        ("int(t)", nc.UsageError, ".value"),
        ("f'{t:.2f}'", nc.UsageError, ".value"),
        ("len(t)", nc.UsageError, "scalar"),
        ("bool(t)", nc.UsageError, "truth value"),
        ("scipy.special.softmax(x)", nc.UsageError, "SciPy's softmax"),
        ("scipy.linalg.norm(x)", nc.UsageError, "ncmodel's atoms"),
        ("nc.sum(e for e in x)", nc.UsageError, "generator"),
        ("x + np.ones(4)", nc.ShapeError, "x of shape (3,) and [1, 1, 1, 1] of shape (4,)"),
        ("np.ones((3, 5)) * x", nc.ShapeError, "use @"),
        ("np.ones((3, 5)) @ x", nc.ShapeError, "<3x5 array> of shape (3, 5)"),
        ("t @ x", nc.ShapeError, "scale with *"),
        ("x[3]", IndexError, "x of shape (3,)"),
        ("x[0.5]", nc.ShapeError, "integers"),
        ("x[x >= 0]", nc.ShapeError, "fixed numbers"),
        ("x.reshape(2, 2)", nc.ShapeError, "(2, 2)"),
        ("x.sum(axis=1)", nc.ShapeError, "axis=1"),
        ("x >> 0", nc.ShapeError, "square"),
        ("x == np.inf", nc.DataError, "only a bound"),
        ("x.value = [1, 2]", nc.ShapeError, "(3,), not (2,)"),
        ("x.value = [1, 2, np.inf]", nc.DataError, "infinity at [2]"),
        ("x.value = 2 * x", nc.DataError, ".value"),
        ("nc.Constant([t, t])", nc.DataError, "holds an expression"),
        ("nc.Variable(3, 4)", nc.UsageError, "(m, n)"),
        ("nc.Variable(2.0)", nc.ShapeError, "not 2.0"),
        ("nc.Variable(3, integer=True)", nc.DataError, "integer"),
        ("nc.Variable(3, nonnegative=True)", nc.UsageError, "nonneg,"),
        ("nc.Variable((2, 3), symmetric=True)", nc.ShapeError, "square"),
        ("nc.Variable(3, bounds=(1, 0))", nc.DomainError, "above"),
        ("nc.Variable(3, bounds=(0, x))", nc.UsageError, "constraints"),
        ("nc.Variable(3, bounds=(0, [1, 2]))", nc.ShapeError, "(2,)"),
        ("nc.Parameter(nonneg=True, value=-1)", nc.DomainError, "nonneg"),
    ],
)
def test_error(code, error, words):
    with pytest.raises(error) as caught:
        exec(code, {**NAMES, "x": nc.Variable(3, name="x"), "t": nc.Variable(name="t")})
    assert words in str(caught.value) and isinstance(caught.value, nc.NcmodelError)


@pytest.mark.parametrize("build", [lambda x, b: x - b, lambda x, b: b * x, lambda x, b: x <= b, np.maximum])
def test_a_vector_paired_with_a_column_warns_at_the_users_line(build):
    with pytest.warns(nc.NcmodelWarning, match=r"(?=.*\(3,\))(?=.*\(3, 1\))") as caught:
        build(nc.Variable(3), np.ones((3, 1)))
    assert [warning.filename for warning in caught] == [__file__]


def test_deliberate_broadcasts_do_not_warn():
    x = nc.Variable(3)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        assert (x[:, None] - x[None, :]).shape == (x + np.ones((3, 3))).shape == nc.outer(x, x).shape


def test_a_refused_value_leaves_the_old_one():
    x = nc.Variable(2, value=[1, 2])
    with pytest.raises(nc.DataError):
        x.value = [np.nan, 0]
    assert x.value.tolist() == x.start.tolist() == [1, 2]


def test_objects_of_cvxpy_are_named_as_such():
    cp = pytest.importorskip("cvxpy")
    x, y = nc.Variable(2), cp.Variable(2)
    for mixed in (
        lambda: x + y,
        lambda: nc.Problem(cp.Minimize(cp.sum(y))),
        lambda: nc.Problem(nc.minimize(nc.sum(x)), [y >= 0]),
    ):
        with pytest.raises(nc.UsageError, match="CVXPY"):
            mixed()
