"""A batched model is the user's model: the same values, gradients and duals, in few nodes."""

import pickle

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.sparse.linalg import aslinearoperator

import ncmodel as nc
from ncmodel.atoms.maxima import MaxTerm
from ncmodel.atoms.products import MatMul
from ncmodel.compiler.resolve.batching import batch
from ncmodel.compiler.resolve.resolver import Resolver
from ncmodel.expressions.graph import walk
from ncmodel.expressions.tape import Tape

N = 40
rng = np.random.default_rng(0)


def variable(shape, name):
    return nc.Variable(shape, name, value=rng.uniform(0.5, 1.5, shape))


t, x, y, w = variable((), "t"), variable(N, "x"), variable(N, "y"), variable(5, "w")
X, Z, U, S = variable((N, 3), "X"), variable((3, N), "Z"), variable((2, N), "U"), variable((N, N), "S")
scalars, vectors = ([variable(shape, f"v{i}") for i in range(N)] for shape in [(), 3])
A, Q, B, C = (rng.standard_normal(shape) for shape in [(N, 5), (3, 3), (3, 2), (N, N)])
b, blocks = rng.standard_normal(N), rng.standard_normal((N, 3, 3))
sparse = sp.random_array((N, N), density=0.2, rng=rng, format="csr")
pairs = [(i, j) for i, j in rng.integers(N, size=(3 * N, 2)).tolist() if i != j]
p, P = nc.Parameter(value=0.7), nc.Parameter((N, 5), value=A)
named, named_sparse, operator = (
    nc.Constant(A, "A"),
    nc.Constant(sparse, "M"),
    nc.Constant(aslinearoperator(Q)),
)
image = C @ x

TERMS = {
    "scalar variable": lambda i: (t - i) ** 2,
    "entries": lambda i: (x[i] - i) ** 2,
    "negative and repeated indices": lambda i: nc.exp(x[-1 - i % 7]),
    "rosenbrock": lambda i: 100 * (x[(i + 1) % N] - x[i] ** 2) ** 2 + (1 - x[i]) ** 2,
    "weights and divisors": lambda i: (i + 1) * nc.sin(x[i]) / (2 + i) + x[i] / y[i],
    "dense rows": lambda i: nc.logistic(-b[i] * (A[i] @ w)),
    "rows on the right": lambda i: nc.tanh(w @ A[i]),
    "sparse rows": lambda i: nc.sum(nc.logistic(sparse[[i]] @ x)),
    "sparse columns": lambda i: nc.sum(nc.sin(x @ sparse[:, [i]])),
    "sparse rows of a constant": lambda i: nc.cos(named_sparse[7 * i % N] @ x),
    "sparse blocks": lambda i: nc.sum_squares(
        sp.csr_array(blocks[i]) @ X[i] + X[i] @ sp.csr_array(blocks[i])
    ),
    "rows of a constant": lambda i: (named[i] @ w - 1) ** 2,
    "parameters": lambda i: p * (P[i] @ w - p) ** 2,
    "shared image": lambda i: nc.huber(image[i] - b[i], 1 + i),
    "image written anew": lambda i: nc.atan((C @ x)[i]),
    "differences": lambda i: abs(x[i] - x[i - 1]),
    "hinge": lambda i: nc.maximum(0, 1 - b[i] * (A[i] @ w + t)),
    "minimum": lambda i: nc.minimum(x[i], y[i], 1),
    "distances": lambda i: nc.norm2(X[pairs[i][0]] - X[pairs[i][1]]),
    "stress": lambda i: (nc.norm(X[pairs[i][0]] - X[pairs[i][1]]) - b[i]) ** 2,
    "factors": lambda i: (X[pairs[i][0]] @ Z[:, pairs[i][1]] - b[i]) ** 2,
    "quadratic forms": lambda i: nc.quad_form(Z[:, i], Q) + Z[:, i] @ Q @ Z[:, i] + X[i] @ X[i],
    "forms of one vector": lambda i: nc.sin(nc.quad_form(vectors[0], blocks[i])),
    "forms of many": lambda i: nc.quad_form(X[i], blocks[i]),
    "dynamics": lambda i: nc.sum_squares(Z[:, i] - Q @ Z[:, i - 1] - B @ U[:, i]),
    "operator": lambda i: nc.norm1(operator @ X[i]),
    "matrix products": lambda i: nc.sum(nc.sin(Q @ nc.outer(X[i], U[:, i]) + blocks[i] @ B * t)),
    "two matrices": lambda i: nc.trace(nc.outer(X[i], X[i]).T @ blocks[i]),
    "einsum": lambda i: nc.einsum("i,ij,j", X[i], Q, Z[:, i]),
    "scalar variables": lambda i: (scalars[i] - scalars[i - 1] ** 2) ** 2,
    "vector variables": lambda i: vectors[i][0] * vectors[i - 1][2] + nc.norm_inf(vectors[i]),
    "whole powers": lambda i: x[i] ** i,
    "other powers": lambda i: x[i] ** (i / 7 - 2.05),
    "chained indices": lambda i: X[i][i % 3] ** 2 + X.T[1][i] * S[i, ::2][3],
    "reductions": lambda i: nc.log_sum_exp(X[i]) + nc.prod(X[i]) + nc.max(X[i]) + nc.sum_largest(X[i], 2),
    "layout": lambda i: nc.sum(nc.cumsum(nc.hstack([X[i], t, x[i]])) ** 2) + nc.mean(x[i] * Q),
    "penalties": lambda i: nc.mcp(x[i], 0.5, 3) + nc.scad(y[i], 0.1 + i, 3.7),
    "tags": lambda i: nc.smooth(nc.cos(x[i]), m=1, M=1) + nc.prox(abs(y[i])),
    "mean written anew": lambda i: (x[i] - nc.mean(x)) ** 2,
    "inner sums": lambda i: (sum(A[i, j] * w[j] for j in range(5)) - b[i]) ** 2,
    "ragged inner sums": lambda i: nc.sin(sum(x[j] * y[i] for j in range(i % 9 + 2))),
    "ragged vector sums": lambda i: nc.sum_squares(sum(b[j] * X[j] for j in range(i % 9 + 2))),
    "ragged picks": lambda i: (
        nc.sin(nc.sum(x[list(range(i % 6))])) + nc.sum(nc.exp(S)[[i, 2, 3][: 1 + i % 3], 0])
    ),
    "even picks": lambda i: nc.sum(vectors[i][[0, i % 3]]) ** 2,
    "inner sums of kinks": lambda i: nc.sum([abs(S[i, j]) for j in range(6)]) ** 2,
}


def value_and_gradients(expression, variables):
    resolved = Resolver()(expression)
    trace = Tape([resolved], variables)([v.value for v in variables])
    seed = np.cos(np.arange(expression.size)).reshape(expression.shape)
    gradients = trace.pullback([seed])
    return [trace.outputs[0], *(0.0 if gradient is None else gradient for gradient in gradients)]


def assert_same_function(new, old):
    variables = [node for node in walk([old]) if isinstance(node, nc.Variable)]
    assert new.shape == old.shape
    np.testing.assert_allclose(new.value, old.value, rtol=1e-9, atol=1e-9)
    for a, c in zip(value_and_gradients(new, variables), value_and_gradients(old, variables), strict=True):
        np.testing.assert_allclose(a, c, rtol=1e-9, atol=1e-9)


def work(*roots):
    """The nodes to evaluate, apart from those that put variables side by side."""
    return sum(any(arg.args for arg in node.args) for node in walk(roots))


@pytest.mark.parametrize("name", TERMS)
def test_sums_and_stacks_of_like_terms(name):
    terms = [TERMS[name](i) for i in range(N)]
    for old in (sum(terms), nc.hstack(terms)):
        before = [(node, node.written, node.origin, node.args, node.shape) for node in walk([old])]
        new, _ = batch(old, [])
        assert_same_function(new, old)
        assert work(new) < N
        for node, written, origin, args, shape in before:
            assert node.written is written and node.origin is origin and node.args is args
            assert node.shape == shape


@pytest.mark.parametrize("seed", range(12))
def test_interleaved_kinds_at_any_depth(seed):
    choose = np.random.default_rng(seed)
    kinds = [TERMS[name] for name in choose.choice(list(TERMS), 3)]
    terms = [kinds[k](i) for k, i in choose.integers([3, N], size=(3 * N, 2)).tolist()]
    total = 0
    for term, sign in zip(terms, choose.choice([1, 1, -1], len(terms)), strict=True):
        total = total + term if sign > 0 else 0.99 * total - term
    for old in (
        nc.atan(total / 1e3),
        nc.sum(terms) + total,
        nc.stack(terms[::2] + terms),
        nc.maximum(*terms),
    ):
        assert_same_function(batch(old, [])[0], old)


def test_vectors_stack_along_any_axis():
    pieces = [nc.sin(X[i]) if i % 3 else Z[:, i] ** 2 for i in range(N)] * 2
    for old in (nc.vstack(pieces), nc.stack(pieces, 1), nc.hstack([w, *pieces, t]), sum(pieces) + t):
        new, _ = batch(old, [])
        assert_same_function(new, old)
        assert work(new) < N


def test_a_shared_product_is_computed_once():
    new, _ = batch(sum(nc.sin(image[i]) + (image[i] - x[i]) ** 2 for i in range(N)), [])
    assert [node for node in walk([new]) if isinstance(node, MatMul)] == [image]


def test_sparse_rows_stay_sparse():
    rows = sp.random_array((N, 50_000), density=1e-4, rng=rng, format="csr")
    long, constant = variable(50_000, "long"), nc.Constant(rows)
    for row in (lambda i: rows[[i]], lambda i: rows[i], lambda i: constant[i]):
        old = sum(nc.sum(nc.sin(row(i) @ long)) for i in range(N))
        new = Resolver()(batch(old, [])[0])
        (product,) = [node for node in walk([new]) if isinstance(node, MatMul)]
        assert sp.issparse(product.args[0].data)
        assert new.value == pytest.approx(np.sin(rows @ long.value).sum())


def test_recurrences_take_linear_work():
    level, states, levels = t, scalars[:20], []
    for i in range(600):
        level = 0.9 * level + x[i % N]
        levels.append(level)
    for _ in range(30):
        states = [nc.tanh(states[i - 1] + states[i]) for i in range(20)]
        levels += states
    old = sum((level - 1) ** 2 for level in levels)
    new, _ = batch(old, [])
    assert_same_function(new, old)
    assert work(new) < work(old) / 2


def test_a_long_chain_of_scalings_collapses():
    old = t
    for _ in range(2000):
        old = 0.5 * old + 1
    new, _ = batch(old, [])
    assert new.value == pytest.approx(2.0) and new.depth < 20


def test_small_and_unbatchable_groups_are_left_alone():
    few = sum((x[i] - i) ** 2 for i in range(10))
    spectral = nc.sum([nc.normNuc(S[i : i + 2, :2]) for i in range(20)])
    constraints = [x[i] >= 0 for i in range(10)] + [S[i : i + 2, i : i + 2] >> 0 for i in range(20)]
    for old in (few, spectral, nc.indicator([x[i] >= 0 for i in range(N)])):
        new, kept = batch(old, constraints)
        assert new is old
        assert all(a is c for a, c in zip(kept, constraints, strict=True))


def test_parameters_stay_symbolic():
    weight = nc.Parameter(value=1.0)
    new, _ = batch(sum(weight * x[i] ** 2 for i in range(N)), [])
    weight.value = 3.0
    assert new.value == pytest.approx(3 * x.value @ x.value)


def test_a_batch_prints_its_first_term():
    new, _ = batch(sum((x[i] - i) ** 2 for i in range(N)), [])
    assert str(new.args[0]) == "(x[0] - 0)**2 + ... (39 more like it)"
    assert pickle.loads(pickle.dumps(new)).value == pytest.approx(new.value)


CONSTRAINTS = {
    "bounds": lambda i: x[i] >= 0,
    "infinite bounds": lambda i: x[i] <= (np.inf if i % 2 else i),
    "rows": lambda i: nc.sum(X[i]) == 1,
    "rows, entry by entry": lambda i: sum(S[i, j] for j in range(N)) == 1,
    "broadcast": lambda i: x[i] <= X[i],
    "balls": lambda i: nc.norm(X[i]) <= t,
    "dynamics": lambda i: Z[:, i] == Q @ Z[:, i - 1] + B @ U[:, i],
    "flows": lambda i: sum(x[: i + 2]) - sum(y[j] for j in range(i % 5 + 2)) == b[i],
    "repeats": lambda i: t <= 1,
    "tagged": lambda i: nc.constraint(x[i] * y[i] <= 1),
}


@pytest.mark.parametrize("name", CONSTRAINTS)
def test_like_constraints_share_out_their_dual(name):
    members, other = [CONSTRAINTS[name](i) for i in range(N)], w <= 1
    _, (batched, kept) = batch(t, [members[0], other, *members[1:]])
    assert kept is other and work(*batched.args) < 15
    assert (batched.tagged is None) == (name != "tagged") and "39 more like it" in str(batched)
    np.testing.assert_allclose(batched.violation(), [c.violation() for c in members], atol=1e-12)
    dual = rng.random(batched.shape)
    batched.set_dual(dual)
    np.testing.assert_array_equal([(c if c.tagged is None else c.tagged).dual_value for c in members], dual)
    batched.set_dual(None)
    assert all(c.dual_value is None for c in members)


def test_constraints_on_different_variables_stay_apart():
    _, batched = batch(t, [v[i] >= 0 for i in range(N) for v in (x, y)])
    assert [c.lhs for c in batched][0] is x and batched[1].lhs is y


def test_maximisers_reach_the_users_nodes():
    hinges, rows = [nc.maximum(0, 1 - x[i]) for i in range(N)], [nc.min(X[i]) for i in range(N)]
    worst, largest = nc.max(nc.hstack([y[i] ** 2 for i in range(N)])), nc.maximum(*[y[i] for i in range(N)])
    new, _ = batch(sum(hinges) + sum(rows) + worst + largest, [])
    for node in walk([new]):
        if isinstance(node, MaxTerm):
            pieces = node.penalty(np.array(1.0)).argument.value
            node.set_maximizer((pieces == pieces.max(axis=-1, keepdims=True)).ravel() * 1.0)
    np.testing.assert_array_equal([hinge.dual_value[1] for hinge in hinges], x.value < 1)
    np.testing.assert_array_equal([row.dual_value.argmax() for row in rows], X.value.argmin(axis=1))
    assert worst.dual_value.argmax() == largest.dual_value.argmax() == y.value.argmax()
