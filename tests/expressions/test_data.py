"""Every kind of data, on either side of every operator."""

import operator
import tracemalloc

import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator, aslinearoperator

import ncmodel as nc
from ncmodel.compiler.resolve.resolver import Resolver
from ncmodel.expressions.data import dense
from ncmodel.expressions.tape import Tape
from tests.expressions.samples import check_formula, variable

A = np.array([[1.0, 2.0], [4.0, 3.0]])
V = np.array([[0.5, 3.0], [1.5, 2.0]])
SPARSE = [sp.csr_array, sp.csc_array, sp.coo_array, sp.csr_matrix, sp.coo_matrix, sp.dia_matrix, sp.lil_array]
MATRICES = [*SPARSE, pd.DataFrame, np.ndarray.tolist, np.float32, np.int64, np.asfortranarray]
VECTORS = [pd.Series, tuple, sp.coo_array, lambda a: pd.Series(a, index=["b", "a"], dtype="Int64")]
OPERATORS = [operator.add, operator.sub, operator.mul, operator.truediv, operator.pow, operator.matmul]
RELATIONS = {
    operator.le: lambda a, b: np.maximum(a - b, 0),
    operator.ge: lambda a, b: np.maximum(b - a, 0),
    operator.eq: lambda a, b: np.abs(a - b),
}


@pytest.mark.parametrize(("kind", "numbers"), [(k, A) for k in MATRICES] + [(k, A[1]) for k in VECTORS])
def test_data_on_either_side_gives_one_expression_or_constraint(kind, numbers):
    data, value = kind(numbers), V if numbers.ndim == 2 else V[0]
    x = variable(value)
    for apply in OPERATORS:
        np.testing.assert_allclose(dense(apply(x, data).value), apply(value, numbers))
        keeps_it = apply is (operator.pow if sp.issparse(data) else kind is pd.DataFrame and operator.matmul)
        built = apply(nc.Constant(data) if keeps_it else data, x)
        assert isinstance(built, nc.Expression)
        np.testing.assert_allclose(dense(built.value), apply(numbers, value))
    for relate, violation in RELATIONS.items():
        np.testing.assert_allclose(relate(x, data).violation(), violation(value, numbers))
        np.testing.assert_allclose(relate(data, x).violation(), violation(numbers, value))


@pytest.mark.parametrize("kind", [np.asarray, sp.csr_array, sp.csc_matrix])
def test_matrix_inequalities_with_data_on_either_side(kind):
    X, identity = variable(np.diag([3.0, 0.5])), kind(np.eye(2))
    assert (X >> identity).violation() == (identity << X).violation() == 0.5
    assert (X << identity).violation() == (identity >> X).violation() == 2


@pytest.mark.parametrize(
    "formula", ["L @ x", "x @ L", "L @ Y", "Y.T @ L.T", "(2 * L - L.T) @ x", "L @ L @ x"]
)
def test_linear_operators(formula):
    matrix = np.arange(9.0).reshape(3, 3)
    expected = check_formula(formula, L=matrix).value
    L = nc.Constant(LinearOperator((3, 3), matrix.__matmul__, matrix.T.__matmul__, dtype=float))
    x, Y = (check_formula(name) for name in "xY")
    built = eval(formula, {"L": L, "x": x, "Y": Y})
    np.testing.assert_allclose(built.value, expected)
    leaf = Y if "Y" in formula else x
    gradient = Tape([built], [leaf])([leaf.value]).pullback([expected])[0]
    assert np.vdot(gradient, leaf.value) == pytest.approx(np.vdot(expected, expected))


@pytest.mark.parametrize("kind", [aslinearoperator, pd.DataFrame])
def test_what_keeps_the_product_to_itself_is_told_the_way(kind):
    x = variable([1.0, 1.0])
    with pytest.raises(nc.UsageError, match=r"Constant\(A\) @ x"):
        kind(A) @ x
    assert nc.matmul(kind(A), x).value.tolist() == [3, 7]


@pytest.mark.parametrize(
    "formula",
    [
        "S @ x",
        "x @ S",
        "(p * S) @ x",
        "(S / p + S.T) @ x",
        "(C - p * C.T) @ x",
        "(C @ C) @ x",
        "(C * C) @ x",
        "C[1:, :] @ x",
        "nc.vstack([C, S]) @ x",
        "nc.diag(nc.Constant(np.ones(len(x)))) @ x",
        "nc.quad_form(x, p * S)",
        "np.dot(S, x)",
        "(p * L) @ x",
        "(L + L.T) @ x",
    ],
)
def test_sparse_data_stays_sparse(formula):
    n = 3000
    S = sp.diags_array([1.0, -2.0], offsets=[0, 1], shape=(n, n), format="csr")
    x, p = variable(np.ones(n)), nc.Parameter(value=2.0)
    names = {"np": np, "nc": nc, "S": S, "C": nc.Constant(S), "L": nc.Constant(aslinearoperator(S))}
    tracemalloc.start()
    try:
        built = eval(formula, {**names, "x": x, "p": p})
        trace = Tape([Resolver()(built)], [x])([x.value])
        trace.pullback([np.ones(built.shape)])
        np.testing.assert_allclose(trace.outputs[0], built.value)
        assert tracemalloc.get_traced_memory()[1] < n * n
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize(
    "formula",
    [
        "np.ones((2, 3)).dot(x) + np.zeros(2) * t",
        "np.sum([x, y])",
        "np.array([x, y]) @ x",
        "np.sum([x, y], 0) * t",
    ],
)
def test_numpy_that_does_not_dispatch_keeps_its_meaning(formula):
    check_formula(formula)


def test_taking_a_long_vector_apart_warns_and_a_huge_one_raises():
    with pytest.warns(nc.NcmodelWarning, match="Write A @ x") as caught:
        assert np.ones(40).dot(variable(np.ones(40))).value == 40
    assert caught[0].filename == __file__
    with pytest.raises(nc.UsageError, match="Write A @ x"):
        np.asarray(nc.Variable(10**6))


@pytest.mark.parametrize(
    ("data", "words"),
    [
        (np.array([[1, 2], [np.nan, 4]]), r"NaN at \[1, 0\]"),
        (sp.csr_array([[0, np.nan], [0, 0]]), r"NaN at \[0, 1\]"),
        ([1, np.inf], r"infinity at \[1\]"),
        (pd.Series([1, None], dtype="Int64"), r"NaN at \[1\]"),
        (pd.DataFrame({"a": [1, 2], "b": ["u", "v"]}), "holds a str"),
        (np.ma.array([1, 2], mask=[0, 1]), "masked"),
        (complex(0, np.nan), "NaN"),
        (sp.csr_array(complex(0, np.nan) * A), "NaN"),
        ([[1, 2], [3]], "rows differ"),
        (None, "NoneType"),
        ("1", "holds a str"),
        (10**400, "float64"),
    ],
    ids=range(12),
)
def test_bad_data_is_named(data, words):
    with pytest.raises(nc.DataError, match=words):
        nc.Variable((2, 2)) + data
