"""The faster nodes give the values and derivatives of the plain ones."""

import numpy as np
import pytest
import scipy.sparse as sp

import ncmodel as nc
from ncmodel.compiler.lower.kernels.products import product
from ncmodel.compiler.lower.oracles import Oracle, restriction
from ncmodel.compiler.model.layout import Layout
from ncmodel.compiler.model.terms import variables_of
from ncmodel.compiler.resolve.resolver import Resolver
from ncmodel.expressions.tape import Tape
from ncmodel.proximal import Separable

rng = np.random.default_rng(0)
normal = rng.standard_normal
x, w, t, W, H = (nc.Variable(shape) for shape in [1000, 50, (), (300, 12), (400, 12)])
A, tall, Y, Q = normal((600, 1000)), normal((1000, 50)), normal((300, 400)), normal((1000, 1000))
sparse = sp.random_array((2000, 1000), density=0.06, rng=rng, format="csr")
sparse_target = sp.random_array((300, 400), density=0.1, rng=rng)
short_rows = sp.random_array((20_000, 50), density=0.05, rng=rng, format="csr")
gram = Y @ Y.T
rows, columns = rng.integers([[300], [400]], size=(2, 900))
scalars, S = [nc.Variable() for _ in range(20)], nc.Variable((3, 3), symmetric=True)


def small_squares(k):
    left, right = normal((k + 2, 50)), sp.random_array((7, 50), density=0.3, rng=rng)
    return 3 * nc.sum_squares(k - 2 * (left @ w)) - nc.sum_squares(right @ w - normal(7)) / 2


MODELS = {
    "WideProduct": nc.sum(nc.sin(A @ x)) + nc.sum(nc.cos(x @ A.T)),
    "Product": nc.sum(nc.sin(sparse @ x + A[0, ::20] @ (x @ Q[:, ::20]))) + nc.sum(nc.exp(short_rows @ w)),
    "SymmetricForm": nc.quad_form(x, Q),
    "TallResidual": nc.sum_squares(normal(1000) - 2 * (tall @ nc.sin(w))) + nc.sum_squares(tall @ w),
    "FactorResidual": nc.sum_squares(Y - 3 * (W @ H.T)) + nc.sum_squares(normal((400, 12)) @ W.T - Y.T),
    "FactorResidual of a sparse target": nc.sum_squares(W @ H.T - sparse_target),
    "FactorResidual of a tensor": nc.sum_squares(
        nc.einsum("ir,jr,kr->kij", W[:40], H[:50], W[50:110]) - normal((60, 40, 50))
    ),
    "Einsum": nc.sum(nc.sin(nc.einsum("ab,ia,jb,ik->kj", W[:12], W, H, Y[:, :9]) / 100)),
    "Congruence": nc.sum(nc.sin(W.T @ gram @ W / 1e4)) + nc.trace(H[:300].T @ (gram @ W)),
    "Congruence from the right": nc.sum(nc.sin(W.T @ (gram @ W) / 1e4)),
    "TimesImage": nc.sum(W * (gram @ W) * normal(12)) + nc.sum(nc.sin(((-gram) @ W) * W / 100)),
    "TimesImage of a Gram matrix": nc.sum(gram * (W @ W.T)) + nc.sum((W @ H.T) * sparse_target),
    "BlockSquares": nc.log_sum_exp(nc.hstack([small_squares(k) for k in range(4)]) / 1e3) + small_squares(4),
    "SampledProduct": nc.sum_squares((W @ H.T)[rows, columns] - 1) + nc.trace(Y @ (H @ W.T)),
    "Slice": nc.sum(x[1:] * x[:-1]) + x[3] * nc.sum(x[::-2]) + nc.sum(W[2:, 1] ** 3) + nc.sum(nc.sin(x)),
    "Index of many variables": nc.prod(nc.hstack([*scalars[::-1], t])) + scalars[2] * S[0, 1] + w @ w,
}


def assert_close(found, expected):
    np.testing.assert_allclose(found, expected, rtol=1e-9, atol=1e-10 * np.abs(expected).max())


def assert_same_oracle(expression, layout, point):
    oracle, plain = Oracle(expression, expression.reshape(1), layout), Tape([expression], layout.variables)
    at, trace, direction = oracle(point), plain(layout.unpack(point)), layout.tied(normal(layout.size))
    gradient = layout.pack(trace.pullback([np.ones(())]))
    assert_close(at.value, trace.outputs[0])
    for _ in range(2):  # a pullback leaves the evaluation as it was
        assert_close(at.pullback(2.0, np.ones(1)), 3 * gradient)
    assert_close(at.pushforward(direction), gradient @ direction)
    return {type(node).__name__ for _, node, _, _ in oracle.tape.steps}


@pytest.mark.parametrize("density", [1.0, 0.05])
@pytest.mark.parametrize("name", MODELS)
def test_kernels_match_the_plain_tape(name, density, monkeypatch):
    monkeypatch.setenv("OPENBLAS_NUM_THREADS", "1")
    expression = Resolver()(MODELS[name])
    layout = Layout(variables_of([expression]))
    point = layout.tied(normal(layout.size) * (rng.random(layout.size) < density))
    assert name.split()[0] in assert_same_oracle(expression, layout, point)


def test_gram_forms_keep_their_digits_at_a_close_fit():
    left, right, weights = normal(W.shape), normal(H.shape), normal(50)
    fits = [
        (nc.sum_squares(W @ H.T - left @ right.T), Layout([W, H]), [left, right]),
        (nc.sum_squares(tall @ w - tall @ weights), Layout([w]), [weights]),
    ]
    for expression, layout, exact in fits:
        point = layout.pack(exact) + 1e-7 * normal(layout.size)
        plain = Tape([expression], layout.variables)(layout.unpack(point)).outputs[0]
        assert Oracle(Resolver()(expression), None, layout)(point).value == pytest.approx(
            plain, rel=1e-7, abs=0
        )


def test_nearly_dependent_columns_are_fitted_accurately():
    design = np.vander(np.linspace(0, 1, 8000), 8)
    target, c = design @ normal(8) + normal(8000), nc.Variable(8)
    nc.Problem(nc.minimize(nc.sum_squares(design @ c - target))).solve()
    assert design @ c.value == pytest.approx(design @ np.linalg.lstsq(design, target)[0], abs=1e-6)


RESTRICTED = {
    "least squares": nc.sum_squares(A @ x + t - 1) + nc.sum(nc.huber(x, rng.random(1000))),
    "sparse": nc.sum(nc.logistic(nc.Constant(sp.vstack([sparse] * 3)) @ (normal(1000) * x)))
    + normal(1000) @ x,
    "constant elsewhere": nc.sum(nc.sin(A @ nc.cos(x))) + nc.sum_squares(x - 1) + nc.sum(nc.exp(x)),
    "quadratic form": nc.quad_form(x, Q) + nc.sum_squares(nc.diff(x)) + x[4] * nc.sum(w),
}


@pytest.mark.parametrize("name", RESTRICTED)
def test_a_restriction_is_the_problem_with_the_other_entries_at_zero(name):
    expression = Resolver()(RESTRICTED[name])
    layout = Layout(variables_of([expression]))
    weights = rng.random(layout.size)
    h, whole = Separable(layout.size, left=-weights, right=weights), Oracle(expression, None, layout)
    restrict = restriction(expression, h, layout)
    for index in (np.arange(0, layout.size, 10), np.arange(30)):
        point = np.zeros(layout.size)
        point[index] = normal(index.size)
        part = restrict(index)
        at, expected = part.evaluate(point[index]), whole(point)
        assert_close(at.value + part.h.value(point[index]), expected.value + h.value(point))
        assert_close(at.pullback(1.0, None), expected.pullback(1.0, None)[index])


def test_no_restriction_is_offered_where_nothing_holds_entries_at_zero():
    assert restriction(nc.sum_squares(A @ x), Separable(1000, -1.0, 1.0), Layout([x])) is None


def test_kept_gram_matrices_follow_the_parameters():
    scale, target = nc.Parameter(), nc.Parameter(1000)
    fits = [nc.Problem(nc.minimize(nc.sum_squares(design @ w - target))) for design in (tall, scale * tall)]
    for scale.value in np.arange(1.0, 12.0):
        target.value = normal(1000)
        for problem, factor in zip(fits, (1.0, scale.value), strict=True):
            problem.solve()
            assert w.value == pytest.approx(np.linalg.lstsq(factor * tall, target.value)[0], abs=1e-6)


@pytest.mark.parametrize("layout_name", ["csr", "csc"])
def test_only_a_scattered_matrix_is_cut_into_panels(layout_name):
    n = 450_000
    places = rng.integers(n, size=(2, 3 * n))
    scattered = sp.coo_array((normal(3 * n), places), shape=(n, n)).asformat(layout_name)
    banded = sp.diags_array([1.0, 2.0, 1.0], offsets=[-1, 0, 1], shape=(n, n), format=layout_name)
    node, point = product(scattered, nc.Variable(n)), normal(n)
    assert (node.matrix.format, product(banded, nc.Variable(n)).matrix.format) == ("coo", layout_name)
    assert_close(node.evaluate(point), scattered @ point)
    assert_close(node.pullback(0, point, [point], None), point @ scattered)
