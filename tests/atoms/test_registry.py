"""Every registered atom: its value, derivatives, prox and curvature, each against something independent."""

from collections.abc import Callable
from typing import NamedTuple

import cvxpy as cp
import numpy as np
import pytest
import scipy.special

import ncmodel as nc
from ncmodel.atoms import ATOMS
from ncmodel.atoms.kink import Kink
from ncmodel.compiler import curvature
from ncmodel.expressions.graph import walk
from ncmodel.expressions.tape import Tape
from tests.compiler.curvature.sampling import Samples, box, flat, resolved
from tests.expressions.second_order import check_hessian_product

V, M, S = (4,), (3, 4), (3, 3)
P = np.array([[2.0, -1, 0, 3], [0, 1, 4, 0], [1, 0, -2, 1], [0, 2, 0, 1]])
LAM = np.array([0.2, 0.4, 0.6, 0.8])


class Case(NamedTuple):
    """`call(function, *arguments)` serves the atom and its reference alike."""

    reference: Callable
    shapes: tuple = (M,)
    call: Callable = lambda f, *args: f(*args)
    within: tuple = (-2.0, 2.0)
    curves: int = 0  # 1 if it must be proved convex, and -1 if concave


def peer(atom):
    return lambda *args, **options: atom(*args, **options).value


def symmetric(f, X):
    return f(X + X.T + 13 * np.eye(3))


def nonsingular(f, X, *others):
    return f(X - 7 * np.eye(3), *others)


def matrix_frac(X, Q):
    return np.vdot(X, np.linalg.solve(Q, X))


def mcp(x, lam, gamma):
    return np.where(abs(x) <= gamma * lam, lam * abs(x) - x**2 / (2 * gamma), gamma * lam**2 / 2)


def scad(x, lam, a):
    bent = (2 * a * lam * abs(x) - x**2 - lam**2) / (2 * (a - 1))
    return np.where(abs(x) <= lam, lam * abs(x), np.where(abs(x) <= a * lam, bent, (a + 1) * lam**2 / 2))


def with_axes(reference, curves=0):
    calls = [{}, {"axis": 0}, {"axis": -1, "keepdims": True}]
    return [Case(reference, call=lambda f, X, o=o: f(X, **o), curves=curves) for o in calls]


def on_list(reference, *shapes, **options):
    return [Case(reference, shapes, lambda f, *parts: f(list(parts), **options))]


def given(reference, *settings, shapes=(M,), **facts):
    return [Case(reference, shapes, lambda f, *args, s=s: f(*args, *s), **facts) for s in settings or [()]]


POSITIVE = (0.2, 3.0)
CASES = {
    **{name: given(getattr(np, name)) for name in ("sin", "cos", "sinh", "tanh")},
    **{name: given(getattr(np, name), curves=1) for name in ("exp", "cosh", "square", "abs")},
    **{name: given(getattr(np, name), within=POSITIVE, curves=-1) for name in ("log", "log1p", "sqrt")},
    **{name: with_axes(getattr(np, name)) for name in ("sum", "mean", "prod")},
    **{
        name: [Case(lambda e: e, call=lambda f, X: f(X**2), curves=1)]
        for name in ("smooth", "prox", "spectral")
    },
    "tan": given(np.tan, within=(-1.2, 1.2)),
    "asin": given(np.arcsin, within=(-0.9, 0.9)),
    "atan": given(np.arctan),
    "acos": given(np.arccos, within=(-0.9, 0.9)),
    "atan2": given(np.arctan2, shapes=(M, V), within=POSITIVE),
    "asinh": given(np.arcsinh),
    "atanh": given(np.arctanh, within=(-0.9, 0.9)),
    **{name: given(getattr(np, name), within=POSITIVE, curves=-1) for name in ("log2", "log10")},
    **{name: given(peer(getattr(cp, name)), within=POSITIVE, curves=1) for name in ("xexp", "inv_prod")},
    "harmonic_mean": given(peer(cp.harmonic_mean), within=POSITIVE, curves=-1),
    "geo_mean": given(peer(cp.geo_mean), (), ([1, 0, 2, 5],), shapes=(V,), within=POSITIVE, curves=-1)
    + [Case(peer(cp.geo_mean), call=lambda f, X: f(X, [1, 2, 1], axis=0), within=POSITIVE, curves=-1)],
    "pnorm": given(peer(cp.pnorm), (), (1,), (3,), ("inf",), (2, 0), curves=1)
    + given(peer(cp.pnorm), (0.5,), (-2,), within=POSITIVE, curves=-1),
    "mixed_norm": given(peer(cp.mixed_norm), (), (1, 2), (np.inf, 3), curves=1),
    "var": with_axes(np.var, 1) + [Case(np.var, call=lambda f, X: f(X, ddof=1), curves=1)],
    "std": with_axes(np.std, 1) + [Case(np.std, call=lambda f, X: f(X, ddof=1), curves=1)],
    "cov": given(lambda X: np.cov(X.T)) + [Case(np.cov, call=lambda f, X: f(X, rowvar=True, ddof=0))],
    "sum_smallest": given(peer(cp.sum_smallest), (3,), (1.5, 0), curves=-1),
    "cvar": given(peer(cp.cvar), (0.0,), (0.6,), shapes=(V,), curves=1),
    "dotsort": given(peer(cp.dotsort), (LAM,), (P[0],), (np.ones(12),), curves=1),
    "lambda_sum_largest": [Case(peer(cp.lambda_sum_largest), (S,), lambda f, X: f(X + X.T, 2), curves=1)],
    "lambda_sum_smallest": [
        Case(peer(cp.lambda_sum_smallest), (S,), lambda f, X: f(X + X.T, 1.5), curves=-1)
    ],
    "convolve": given(np.convolve, (LAM,), (LAM[:2], "valid"), shapes=(V,))
    + given(np.convolve, shapes=(V, (3,))),
    "scalar_product": given(np.vdot, shapes=(M, M)),
    "upper_tri": given(lambda X: np.array([X[0, 1], X[0, 2], X[1, 2]]), shapes=(S,)),
    "psd_wrap": given(lambda X: X, shapes=(S,)),
    "sigmoid": given(scipy.special.expit),
    "logistic": given(peer(cp.logistic), curves=1),
    "erf": given(scipy.special.erf),
    "loggamma": given(scipy.special.gammaln, within=POSITIVE, curves=1),
    "normcdf": given(scipy.special.ndtr),
    "log_normcdf": given(scipy.special.log_ndtr, curves=-1),
    "entr": given(peer(cp.entr), within=POSITIVE, curves=-1),
    "kl_div": given(scipy.special.kl_div, shapes=(M, V), within=POSITIVE, curves=1),
    "rel_entr": given(scipy.special.rel_entr, shapes=(M, M), within=POSITIVE, curves=1),
    "huber": given(peer(cp.huber), (), (0.3,), curves=1),
    "inv_pos": given(peer(cp.inv_pos), within=POSITIVE, curves=1),
    "power": given(np.power, (3,), (np.arange(4),))
    + given(np.power, (-1.5,), (2.5,), within=POSITIVE, curves=1)
    + given(np.power, shapes=(M, V), within=POSITIVE),
    "multiply": given(np.multiply, shapes=(M, V)) + given(np.multiply, (LAM,)),
    "matmul": [Case(np.matmul, s) for s in [(M, V), (S, M), (V, V), ((3,), M), ((2, 3, 3), M)]],
    "vdot": given(np.vdot, shapes=(M, M)),
    "outer": given(np.outer, shapes=(V, (3,))),
    "kron": given(np.kron, shapes=((2, 3), (2, 2))),
    "einsum": [
        Case(np.einsum, (S, M, V), lambda f, *args: f("ij,jk,k->ki", *args)),
        Case(np.einsum, (S, V), lambda f, *args: f("ii,k->", *args)),
    ],
    "transpose": given(np.transpose, (), ((1, 2, 0),), shapes=((2, 3, 4),)),
    "reshape": given(np.reshape, ((2, -1),), ((6, 2), "F")),
    "vec": given(lambda X: X.T.ravel()),
    "diag": given(np.diag, (), (1,)) + given(np.diag, (), (-1,), shapes=(V,)),
    "trace": given(np.trace, shapes=(S,)),
    "cumsum": given(np.cumsum, (), (1,)),
    "diff": given(np.diff, (), (2, 0)),
    "concatenate": on_list(np.concatenate, M, S, axis=1),
    "stack": on_list(np.stack, M, M, axis=-1),
    "hstack": on_list(np.hstack, (), V),
    "vstack": on_list(np.vstack, M, V),
    "bmat": [Case(np.block, (S, M), lambda f, A, B: f([[A, B], [B.T, P]]))],
    "max": with_axes(np.max, 1),
    "min": with_axes(np.min, -1),
    "maximum": given(np.maximum, shapes=(M, V), curves=1),
    "minimum": given(np.minimum, shapes=(M, ()), curves=-1),
    "sum_largest": given(peer(cp.sum_largest), (3,), curves=1)
    + given(lambda x, k: np.sort(x)[-2:] @ [0.5, 1], (1.5,), shapes=(V,), curves=1),
    "pos": given(peer(cp.pos), curves=1),
    "neg": given(peer(cp.neg), curves=1),
    "norm1": with_axes(lambda X, **o: np.sum(abs(X), **o), 1),
    "norm_inf": with_axes(lambda X, **o: np.max(abs(X), **o), 1),
    "norm2": given(lambda X: np.linalg.norm(X, 2), curves=1) + given(np.linalg.norm, shapes=(V,), curves=1),
    "norm": given(np.linalg.norm, ("fro",), ("nuc",), (1,), (np.inf,), (2, 0), (3, 1), (1.5, 1), curves=1),
    "tv": given(peer(cp.tv), curves=1) + given(peer(cp.tv), shapes=(V,), curves=1),
    "sum_squares": with_axes(lambda X, **o: np.sum(X * X, **o), 1),
    "quad_form": given(lambda x, Q: x @ Q @ x, (P,), shapes=(V,))
    + given(lambda x, Q: x @ Q @ x, (P @ P.T,), shapes=(V,), curves=1)
    + given(lambda x, Q: x @ Q @ x, shapes=((3,), S)),
    "quad_over_lin": given(peer(cp.quad_over_lin), shapes=(V, ()), within=POSITIVE, curves=1),
    "log_sum_exp": with_axes(scipy.special.logsumexp, 1),
    "mcp": given(mcp, (0.5, 2.0), (LAM, 3.0)),
    "scad": given(scad, (0.5, 3.7), (LAM, 2.5)),
    "sigma": [Case(np.linalg.svdvals, call=lambda f, X: (f(X) ** 3).sum(), curves=1)],
    "eigenvalues": [Case(np.linalg.eigvalsh, (S,), lambda f, X: (f(X + X.T) ** 3).sum())],
    "normNuc": given(peer(cp.normNuc), curves=1),
    "sigma_max": given(peer(cp.sigma_max), curves=1),
    "lambda_max": [Case(peer(cp.lambda_max), (S,), symmetric, curves=1)],
    "lambda_min": [Case(lambda X: np.linalg.eigvalsh(X)[0], (S,), symmetric, curves=-1)],
    "log_det": [Case(lambda X: np.linalg.slogdet(X)[1], (S,), symmetric, curves=-1)],
    "tr_inv": [Case(peer(cp.tr_inv), (S,), symmetric, curves=1)],
    "matrix_frac": [
        Case(matrix_frac, (s, S), lambda f, X, Y: f(X, Y + Y.T + 13 * np.eye(3)), curves=1) for s in ((3,), M)
    ]
    + given(matrix_frac, (P @ P.T,), shapes=(V,), curves=1),
    "inv": [Case(np.linalg.inv, (S,), nonsingular)],
    "solve": [Case(np.linalg.solve, s, nonsingular) for s in [(S, (3,)), (S, M)]],
    "det": [Case(np.linalg.det, (s,)) for s in ((1, 1), (2, 2), S, (2, 4, 4))],
    "log_abs_det": [Case(lambda X: np.linalg.slogdet(X)[1], (S,), nonsingular)],
}
OF_CONSTRAINTS = {"indicator", "constraint", "max_over", "SOC", "ExpCone", "PowCone3D"}
OF_COUNTS = {"count_nonzero", "matrix_rank", "sign"}  # they jump: see test_counts.py
# Their derivatives exist only once the compiler has made them real: see tests/compiler/realify.
OF_COMPLEX_NUMBERS = {"real", "imag", "conj", "angle", "fft", "ifft", "fft2", "ifft2"}
every_case = pytest.mark.parametrize(
    ("name", "case"),
    [pytest.param(n, c, id=f"{n}-{k}") for n, cases in CASES.items() for k, c in enumerate(cases)],
)


def built(name, case):
    rng = np.random.default_rng(5)
    variables = [nc.Variable(shape, value=rng.uniform(*case.within, shape)) for shape in case.shapes]
    return variables, case.call(ATOMS[name], *variables), rng


def test_every_atom_has_a_case():
    assert set(ATOMS) == set(CASES) | OF_CONSTRAINTS | OF_COUNTS | OF_COMPLEX_NUMBERS


@every_case
def test_value(name, case):
    variables, expr, _ = built(name, case)
    expected = case.call(case.reference, *(x.value for x in variables))
    assert expr.shape == np.shape(expected)
    for form in (expr, resolved(expr)):
        np.testing.assert_allclose(form.value, expected, rtol=1e-11, atol=1e-13)


@every_case
def test_derivatives(name, case):
    variables, expr, rng = built(name, case)
    for form in (expr, resolved(expr)):
        tape, point = Tape([form], variables), [np.asarray(x.value) for x in variables]
        direction, seed = [rng.standard_normal(x.shape) for x in variables], rng.standard_normal(form.shape)
        direction = [np.asarray(d) for d in direction]
        ahead, behind = (
            tape([p + step * d for p, d in zip(point, direction, strict=True)]).outputs[0]
            for step in (1e-6, -1e-6)
        )
        change, trace = (ahead - behind) / 2e-6, tape(point)
        np.testing.assert_allclose(trace.pushforward(direction)[0], change, rtol=1e-6, atol=1e-7)
        gradient = trace.pullback([np.asarray(seed)])
        assert [np.shape(part) for part in gradient] == list(case.shapes)
        assert flat(gradient) @ flat(direction) == pytest.approx(np.vdot(seed, change), rel=1e-6, abs=1e-7)


@every_case
def test_second_derivatives(name, case):
    variables, expr, rng = built(name, case)
    for form in (expr, resolved(expr)):
        assert not any(node.is_black_box for node in walk([form]) if node.args and node.degree)
        check_hessian_product(form, variables, rng)


@every_case
def test_curvature(name, case):
    variables, expr, rng = built(name, case)
    domain, weights = box(*((x, *case.within) for x in variables)), rng.uniform(0.5, 1.5, expr.shape)
    with np.errstate(all="ignore"):
        samples = Samples(resolved(expr), domain, rng)
        samples.check_range()
        for sign in (1, -1):
            proved = curvature.is_convex(resolved(sign * expr), domain)
            assert proved or sign != case.curves
            if proved:
                samples.check_convex(sign, 15)
        total = resolved(nc.sum(weights * expr))
        m, M, _ = curvature.bound(total, domain)
        assert Samples(total, domain, rng).check_bound(m, M, count=15) > 10
        assert (
            max(m, M) < np.inf or not expr.is_smooth or name == "log_det"
        )  # a box does not bound eigenvalues
        assert m < np.inf or case.curves == -1


@every_case
def test_prox(name, case):
    """(u - z) / step is a subgradient at the prox z of u: its plane lies below the atom everywhere."""
    _, expr, rng = built(name, case)
    for kink in (node for node in walk([resolved(expr)]) if isinstance(node, Kink)):
        inputs = [nc.Variable(arg.shape) for arg in kink.args]
        node, weights = kink.with_args(inputs), rng.uniform(0.5, 2.0, kink.size)
        function, argument = node.penalty(weights)
        for x in inputs:
            x.value = rng.standard_normal(x.shape)
        u = np.ravel(argument.value)
        assert function.value(u) == pytest.approx(weights @ np.ravel(node.value))
        for step in (0.01, 1.0, 30.0):
            z = function.prox(u.copy(), step).point
            for other in z + rng.standard_normal((30, z.size)) * np.geomspace(1e-3, 3, 30)[:, None]:
                assert function.value(other) >= function.value(z) + (u - z) @ (other - z) / step - 1e-8


def test_indicator_is_zero_on_its_set():
    x = nc.Variable(2, value=[0.5, 2.0])
    assert nc.indicator([x >= 0]).value == 0 and nc.indicator([x >= 0, x <= 1]).value == np.inf


def test_constraint_tag_keeps_the_constraint():
    x = nc.Variable(2, value=[0.5, 2.0])
    np.testing.assert_allclose(nc.constraint(x <= 1).violation(), [0, 1])


def test_max_over_a_box_is_a_weighted_norm():
    x, y = nc.Variable(4, value=P[0]), nc.Variable(4)
    worst = nc.max_over(y, y @ x, [y >= -LAM, y <= LAM])
    assert worst.value == pytest.approx(LAM @ abs(P[0]))
    assert curvature.is_convex(resolved(worst), box())
