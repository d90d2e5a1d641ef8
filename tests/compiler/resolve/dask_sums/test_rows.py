"""Sums over the rows of Dask arrays equal their local twins, and other uses are refused."""

import pickle

import dask
import dask.array as da
import numpy as np
import pytest
import scipy.sparse as sp

import ncmodel as nc
from ncmodel.compiler.resolve.dask_sums import DaskResolver
from ncmodel.expressions.tape import Tape

rng = np.random.default_rng(0)
N = 23
DATA = {
    "A": rng.standard_normal((N, 4)),
    "y": rng.choice([-1, 1], N),
    "Y": np.eye(3)[rng.integers(3, size=N)],
    "B": rng.standard_normal((9, 4)).astype(np.float32),
}
CHUNKS = {"A": ((10, 0, 1, 12), (3, 1)), "y": 6, "Y": (N, 3), "B": (4, 4)}
LOCAL = {"weights": rng.uniform(size=N), "S": sp.random_array((N, 4), density=0.4, rng=rng)}
VARIABLES = {
    name: nc.Variable(shape, name, value=rng.standard_normal(shape))
    for name, shape in {"w": 4, "b": (), "W": (4, 3), "c": 3, "s": N}.items()
}


@pytest.fixture(autouse=True)
def one_thread():
    with dask.config.set(scheduler="synchronous"):
        yield


def build(formula, partitioned=True, **changed):
    data = {name: da.from_array(a, CHUNKS[name]) if partitioned else a for name, a in DATA.items()}
    names = {**vars(nc), "np": np, "da": da, "p": nc.Parameter(value=0.7), **LOCAL, **VARIABLES}
    return eval(formula, {**names, **data, **changed})


def value_and_gradient(expression):
    variables = list(VARIABLES.values())
    trace = Tape([DaskResolver()(expression)], variables)([np.asarray(x.value) for x in variables])
    gradients = trace.pullback([np.ones(expression.shape)])
    parts = [np.zeros(x.shape) if g is None else g for g, x in zip(gradients, variables, strict=True)]
    return np.concatenate([np.ravel(part) for part in (trace.outputs[0], *parts)])


@pytest.mark.parametrize(
    "formula",
    [
        "sum(logistic(-y * (A @ w + b)))",
        "mean(huber(A @ w - y, p)) + p * sum_squares(w)",
        "sum_squares(Constant(A, name='A') @ w - y) / sum_squares(B @ w) + sum(tanh(A @ w))",
        "norm(A @ w - y) + norm(A @ w)**2 + norm(A @ W - Y, 'fro')",
        "(A @ w - y) @ (A @ w - y) + y @ np.exp(A @ w) + sigmoid(np.dot(A, w)) @ weights",
        "(A @ W[:, :1]).T @ (A @ W[:, 1:2])",
        "sum(weights * (A @ w + S @ w - s)**2)",
        "sum(pos(1 - y * (A @ w))**2) + sum(abs(A @ w)**3)",
        "sum(log_sum_exp(A @ W + c, axis=1)) - vdot(Y, A @ W + c)",
        "mean((tanh(A @ W) @ c - y)**2) + sum(sum((A @ W) * Y, axis=1, keepdims=True)**2)",
        "sum((A @ W)[:, 0] * (A @ W)[..., 2]) + sum((A @ W)[:, [0, 0]]**2) + sum((A @ w)[:, None] * Y)",
        "sum(cumsum(hstack([A @ W, Y]), axis=1)**2) + sum(stack([A @ w, y], axis=1)**3)",
        "sum(einsum('ij,jk,ik->i', A, W, Y)**2) + sum(smooth(A[:, 0] * b)**2)",
        "np.var(A @ w) + sum(Constant(y)**2) * b",
        "sum((A @ w / sum(Constant(y)**2))**2)",
        "sum_squares(A @ exp(w) - 2 * y)",
    ],
)
def test_value_and_gradient_match_the_local_ones(formula):
    remote, local = build(formula), build(formula, partitioned=False)
    np.testing.assert_allclose(value_and_gradient(remote), value_and_gradient(local), rtol=1e-11, atol=1e-12)
    np.testing.assert_allclose(pickle.loads(pickle.dumps(remote)).value, local.value, rtol=1e-11)


def test_sparse_blocks_and_unknown_heights():
    S = LOCAL["S"].toarray()
    blocks = da.from_array(S, (8, 4)).map_blocks(sp.csr_array)
    assert build("sum_squares(A @ w)", A=blocks).value == pytest.approx(
        np.sum((S @ VARIABLES["w"].value) ** 2)
    )
    chosen = "sum_squares(A[A[:, 0] > 0] @ w)"
    assert build(chosen).value == pytest.approx(build(chosen, partitioned=False).value)


def test_value_is_none_without_a_start():
    assert build("sum(A @ w) + 1", w=nc.Variable(4)).value is None


def test_several_sums_take_one_round_trip_and_the_data_is_loaded_once():
    loads, trips = [], []

    def load(block):
        loads.append(block.shape)
        return block

    def scheduler(graph, keys, **options):
        trips.append(keys)
        return dask.get(graph, keys)

    A = da.from_array(DATA["A"], (12, 4)).map_blocks(load, meta=np.empty((0, 0)))
    total = build("sum(logistic(A @ w)) + sum_squares(A @ w - b) + mean(huber(B @ w))", A=A)
    with dask.config.set(scheduler=scheduler):
        tape = Tape([DaskResolver()(total)], [VARIABLES["w"]])
        trips.clear()
        for scale in range(3):
            tape([np.full(4, scale)]).pullback([np.ones(())])
        assert len(trips) == 3 and total.value > 0
    assert sorted(loads) == [(11, 4), (12, 4)]


@pytest.mark.parametrize(
    ("formula", "words"),
    [
        ("A @ w", "is not summed"),
        ("(A @ w).value", "is not summed"),
        ("Constant(A).value", "is not summed"),
        ("max(A @ w)", "max.* does not treat each row"),
        ("sum(cumsum(A @ w))", "cumsum.* does not treat each row"),
        ("sum((A @ w)[1:])", "does not treat each row"),
        ("sum(w @ A.T)", "does not treat each row"),
        ("sum_squares(A.T @ (A @ w))", "does not treat each row"),
        ("sum(A @ (w * A[0]))", "does not treat each row"),
        ("quad_form(w, A.T @ A)", "does not treat each row"),
        ("sum(sum(A @ W, axis=0)**2)", "does not treat each row"),
        ("b * y.sum()", "no rows"),
        ("s[y]", "An index is a Dask array"),
        ("np.where(y > 0, s, 0)", "is a Dask array"),
        ("Parameter(23, value=y)", "is a Dask array"),
        ("Variable(23, bounds=(y, 2))", "gathered"),
        ("(s <= y).violation()", "is not summed"),
        ("sum((A * 1j) @ w)", "real numbers"),
    ],
)
def test_any_other_use_is_refused_before_anything_is_computed(formula, words):
    def scheduler(graph, keys, **options):
        pytest.fail("the array was computed")

    with dask.config.set(scheduler=scheduler), pytest.raises(nc.DataError, match=words):
        DaskResolver()(build(formula))


@pytest.mark.parametrize(
    "formula", ["norm1(A @ w - y)", "mean(pos(1 - y * (A @ w)))", "sum(abs(A @ w)**0.5)"]
)
def test_a_kink_in_each_row_is_refused(formula):
    with pytest.raises(nc.CurvatureError, match="huber"):
        DaskResolver()(build(formula))


@pytest.mark.parametrize("kind", [np.asarray, sp.csr_array])
@pytest.mark.parametrize(("number", "name"), [(np.nan, "NaN"), (np.inf, "infinity")])
def test_a_bad_entry_is_located(kind, number, name):
    A = DATA["A"].copy()
    A[17, 2] = number
    with pytest.raises(nc.DataError, match=rf"shape \(23, 4\) has {name} at \[17, 2\]"):
        DaskResolver()(build("sum(y * (A @ w))", A=da.from_array(A, (5, 4)).map_blocks(kind)))
