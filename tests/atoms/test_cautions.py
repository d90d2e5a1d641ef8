"""Where CVXPY reads an expression differently, it warns once; elsewhere it is quiet."""

import warnings

import numpy as np
import pytest
import scipy.sparse as sp

import ncmodel as nc

A = np.array([[2.0, 1.0], [1.0, 3.0]])
NAMES = {
    "np": np,
    "nc": nc,
    "A": A,
    "S": sp.csr_matrix(A),
    "P": nc.Parameter((2, 2), value=A),
    "x": nc.Variable(2),
    "X": nc.Variable((2, 2)),
    "column": nc.Variable((2, 1)),
}


def warnings_of(action):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("default")
        action()
    return [each for each in caught if each.category is nc.NcmodelWarning]


def solve(code):
    nc.Problem(nc.minimize(nc.sum_squares(eval(code, NAMES) - 1))).solve()


@pytest.mark.parametrize(
    ("code", "words"),
    [
        *((code, ("@", "multiply")) for code in ("A * x", "x * A", "S * x", "P * (x + 1)", "A * column")),
        ("nc.hstack([A * X[i] for i in range(2)])", ("@", "multiply")),
        ("nc.diag(column)", ("vec",)),
        ("np.diag(column.T)", ("vec",)),
        ("nc.sum([x, 2 * x])", ("axis=0",)),
    ],
)
def test_it_warns_once_at_the_users_line(code, words):
    (caught,) = warnings_of(lambda: solve(code))
    assert all(word in str(caught.message) for word in words) and caught.filename == "<string>"


@pytest.mark.parametrize(
    "code",
    """nc.multiply(A, x); np.multiply(A, x); A * X; X * x; A[0] * x; A * x[:, None]; A * x[None]; 2 * x
    A * X.sum(axis=1, keepdims=True); np.average(X, 0, A[0]); np.triu(x); np.where(A > 1, x, 0); x / A
    nc.diag(x); nc.diag(X); nc.sum([x[0], x[1]]); nc.sum([x, x], axis=0); nc.sum(nc.stack([x, x]))""".replace(
        "\n", ";"
    ).split(";"),
)
def test_what_is_meant_stays_quiet(code):
    assert warnings_of(lambda: solve(code.strip())) == []


@pytest.mark.parametrize("code", ["np.ones((2, 3)).T.T * x", "x * np.ones((2, 3))"])
def test_shapes_that_do_not_broadcast_name_the_matrix_product(code):
    with pytest.raises(nc.ShapeError, match="@"):
        eval(code, NAMES)


@pytest.mark.parametrize(
    ("term", "word"),
    [("A * x", "A @ x"), ("diag(c)", "vec"), ("sum([x, x])", "axis=0"), ("sum(x for i in range(2))", None)],
)
def test_model_files(term, word):
    text = f"data A = [[2, 1], [1, 3]]\nvar x[2]\nvar c[2, 1]\nminimize sum_squares({term} - 1)"
    caught = warnings_of(lambda: nc.parse(text).solve())
    assert [word in str(w.message) and ":4:" in str(w.message) for w in caught] == [True] * bool(word)
