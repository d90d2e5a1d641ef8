"""Each atom and constraint class of the installed CVXPY is carried over with its value, or refused."""

import importlib
import inspect
import pkgutil
import re
import warnings

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp
from cvxpy.transforms.partial_optimize import partial_optimize

import ncmodel as nc
import ncmodel.cvxpy
from ncmodel.cvxpy.carrier import REFUSALS

pytestmark = pytest.mark.filterwarnings("ignore::FutureWarning", "ignore::DeprecationWarning")
ONLY_BASES = {"LogicExpression", "_NaryLogicExpression", "Wrap"}
DISCRETE = {"And", "Or", "Not", "Xor", "FiniteSet"}
symbolic = importlib.import_module("cvxpy.atoms.quad_form")
A = np.array([[2.0, -1, 0, 3], [0, 1, 4, 0], [1, 0, -2, 1]])


def classes(base):
    for package in (cp.atoms, cp.constraints, cp.transforms):
        for module in pkgutil.walk_packages(package.__path__, f"{package.__name__}."):
            importlib.import_module(module.name)
    found, pending = set(), [base]
    while pending:
        kind = pending.pop()
        pending += kind.__subclasses__()
        if kind.__module__.startswith("cvxpy.") and not inspect.isabstract(kind):
            found.add(kind.__name__)
    return found - ONLY_BASES - {"Variable", "Parameter", "CallbackParam", "Constant"}


class Points:
    """Variables at random values: x, y, X and T of any sign, the others positive or definite."""

    def __init__(self, seed):
        rng = np.random.default_rng(seed)
        shapes = {"x": 4, "y": 4, "X": (3, 4), "T": (2, 3, 4), "Q": (3, 3)}
        for name, shape in shapes.items():
            setattr(self, name, cp.Variable(shape, name, value=rng.standard_normal(shape)))
        for name, shape in {"u": 4, "v": 4, "U": (3, 4), "V": (2, 3, 4), "s": (), "W": (3, 3)}.items():
            setattr(self, name, cp.Variable(shape, name, nonneg=True, value=rng.uniform(0.1, 0.9, shape)))
        self.R = cp.Variable(4, "R", pos=True, value=rng.uniform(0.1, 0.9, 4))
        for name in "SP":
            root = rng.standard_normal((3, 3))
            setattr(self, name, cp.Variable((3, 3), name, symmetric=True, value=root @ root.T + np.eye(3)))


def several(text):
    return [case.strip() for line in text.strip().splitlines() for case in line.split(";")]


ATOMS = several("""
x + y - 2; X + x; X[:, :1] - X[:1]; T + x; -x; A @ x; x @ A.T; X @ U.T; x @ y; sp.csc_array(A) @ X.T; T @ A.T
cp.multiply(A, X); cp.multiply(sp.csc_array(A), X); cp.multiply(X, x); 2 * X; s * X; X / 3; X / U; x / s
cp.broadcast_to(x, (2, 4)); cp.promote(s, (2, 3)); cp.concatenate([X, U], 1); cp.concatenate([X, x], None)
cp.conj(x); cp.real(x); cp.imag(x); cp.conv(A[0], x); cp.conv(A[0, :, None], X[:, :1])
cp.convolve(A[1, :2], x)
cp.cumsum(X); cp.cumsum(T, 2); cp.cummax(X); cp.cummax(T, 2); cp.cumprod(U, 1); cp.cumprod(u)
cp.diag(x); cp.diag(X[:, :1], -1); cp.diag(Q); cp.diag(Q, 1); cp.hstack([x, s]); cp.hstack([X, U])
cp.vstack([X, x])
X[1]; X[::-1, 1:3]; T[..., 1]; X[None, 0]; X[[0, 2], [1, 1]]; X[A > 0]; X[:, [3, 0]]; X.T
cp.transpose(T, (1, 2, 0))
cp.kron(A, X); cp.kron(Q, A); cp.reshape(X, (2, 6)); cp.reshape(T, (6, 4), "C"); X.flatten(); cp.vec(X, "C")
cp.sum(X); cp.sum(X, 0); cp.sum(T, (0, 2), True); cp.trace(Q); cp.trace(T[..., :3]); cp.trace(A @ X.T)
cp.upper_tri(Q); cp.upper_tri(T[..., :3]); cp.vec_to_upper_tri(x[:3]); cp.bmat([[Q, X], [X.T, np.eye(4)]])
cp.psd_wrap(S); cp.atoms.affine.wraps.nsd_wrap(-S); cp.symmetric_wrap(S); cp.hermitian_wrap(S)
cp.skew_symmetric_wrap(Q - Q.T)
cp.atoms.affine.wraps.nonneg_wrap(u); cp.atoms.affine.wraps.nonpos_wrap(-u); cp.einsum("ij,kij->k", X, T)
cp.diff(X); cp.outer(x, y)
cp.partial_trace(cp.kron(np.eye(2), Q), (2, 3), 1); cp.partial_transpose(cp.kron(np.eye(2), Q), (3, 2))
cp.abs(X); cp.entr(U); cp.exp(X); cp.huber(X, 0.4); cp.kl_div(U, u); cp.rel_entr(u, v); cp.log(U); cp.log1p(U)
cp.logistic(X); cp.maximum(X, x, 0.2); cp.minimum(X, U); cp.pos(x); cp.neg(x); cp.xexp(U); cp.scalene(x, 2, 3)
cp.nlp.sin(X); cp.nlp.cos(X); cp.nlp.tan(U); cp.nlp.sinh(X); cp.nlp.tanh(X); cp.nlp.asinh(X); cp.nlp.atanh(U)
cp.nlp.normcdf(X); cp.log_normcdf(x); cp.loggamma(u); 2**x
x**2; x**4; u**3; (u + v) ** 1.5; cp.sqrt(U); U**-1; U**-2; U**-0.3; x**0; x**1; cp.power(x, 6, approx=False)
cp.max(X); cp.max(T, 1, True); cp.min(X, 0); cp.ptp(X, 1); cp.log_sum_exp(X); cp.log_sum_exp(T, (0, 2))
cp.norm1(X); cp.norm1(X, 1); cp.norm_inf(X); cp.norm_inf(X, 0, True); cp.norm(X, 1); cp.norm(X, "inf")
cp.norm(x); cp.norm(X); cp.norm(X, "fro"); cp.norm(X, "nuc"); cp.norm(X, 2, 0); cp.pnorm(X); cp.pnorm(X, 2.7)
cp.pnorm(U, 0.4); cp.pnorm(U, -2, approx=False); cp.mixed_norm(X, 2, 3); cp.harmonic_mean(U); cp.inv_prod(u)
cp.geo_mean(U); cp.geo_mean(u, [1, 0, 2, 3.5]); cp.geo_mean(U, np.arange(12.0), approx=False)
cp.geo_mean(U, [1, 2, 3], axis=0); cp.geo_mean(V, np.arange(8.0), axis=(2, 0), keepdims=True); cp.geo_mean(s)
cp.prod(X); cp.prod(X, 1); cp.sum_largest(X, 2.5); cp.sum_largest(X, 2, 1); cp.sum_smallest(x, 2)
cp.cvar(x, 0.4)
cp.dotsort(X, A[0]); cp.tv(X, U); cp.tv(x); cp.var(X, 0); cp.std(X, ddof=1); cp.mean(X, 1)
cp.quad_form(x, A.T @ A); cp.quad_form(X[:1].T, sp.csc_array(A.T @ A)); cp.quad_form(A[:, 0], Q)
symbolic.SymbolicQuadForm(x, cp.Constant(np.eye(4)), cp.sum_squares(x))
cp.sum_squares(X); cp.sum_squares(X, 0); cp.quad_over_lin(X, s); cp.quad_over_lin(X, s, 1)
cp.quad_over_lin(x, 3)
cp.lambda_max(S); cp.lambda_min(S); cp.lambda_max(cp.stack([S, P])); cp.lambda_sum_largest(S, 1.5)
cp.lambda_sum_smallest(S, 2); cp.log_det(S); cp.tr_inv(S); cp.matrix_frac(X, S)
cp.matrix_frac(x[:3], S); cp.condition_number(S); cp.gen_lambda_max(S, P); cp.von_neumann_entr(S)
cp.quantum_rel_entr(S, P); cp.dist_ratio(x, A[0], A[1]); cp.one_minus_pos(U); cp.diff_pos(u + v, v)
cp.eye_minus_inv(W / 3); cp.resolvent(W, 4); cp.gmatmul(A, R); cp.pf_eigenvalue(W)
cp.perspective(cp.sum_squares(x) + cp.norm(A @ x - 1) + cp.sum(cp.exp(x / 2)) + 2, s)
cp.suppfunc(y, [cp.norm(y - 1) <= 2])(x); cp.transforms.indicator([u >= 0]) + s
""")
# Each with the margin by which it holds, from the variables' values.
CONSTRAINTS = {
    "X == x": lambda p: -np.abs(p.X - p.x).max(),
    "cp.Zero(x)": lambda p: -np.abs(p.x).max(),
    "X <= u": lambda p: (p.u - p.X).min(),
    "cp.NonNeg(x)": lambda p: p.x.min(),
    "cp.NonPos(x)": lambda p: -p.x.max(),
    "Q >> S": lambda p: np.linalg.eigvalsh((p.Q + p.Q.T) / 2 - p.S)[0],
    "cp.PSD(cp.stack([-S, Q]))": lambda p: np.linalg.eigvalsh([-p.S, (p.Q + p.Q.T) / 2]).min(),
    "cp.SOC(u, X)": lambda p: (p.u - np.linalg.norm(p.X, axis=0)).min(),
    "cp.SOC(u[:3], X, axis=1)": lambda p: (p.u[:3] - np.linalg.norm(p.X, axis=1)).min(),
    "cp.ExpCone(x, u, v)": lambda p: (p.u * np.log(p.v / p.u) - p.x).min(),
    "cp.RelEntrConeQuad(u, v, x, 3, 3)": lambda p: (p.x - p.u * np.log(p.u / p.v)).min(),
    "cp.PowCone3D(u, v, x, 0.3)": lambda p: (p.u**0.3 * p.v**0.7 - abs(p.x)).min(),
    "cp.PowCone3DApprox(u, v, x, 0.5)": lambda p: (np.sqrt(p.u * p.v) - abs(p.x)).min(),
    "cp.PowConeND(U, x, np.full((3, 4), 1 / 3))": lambda p: (np.cbrt(p.U.prod(0)) - abs(p.x)).min(),
}
REFUSED = several("""
cp.ceil(x); cp.floor(x); cp.sign(x); cp.length(x); cp.FiniteSet(x, [0, 1])
cp.constraints.psd.SvecPSD(x[:3], 2)
cp.OpRelEntrConeQuad(S, P, S, 3, 3)
cp.logic.And(b, b); cp.logic.Or(b, b); cp.logic.Not(b); cp.logic.Xor(b, b)
""")


def built(case, seed=0):
    points = Points(seed)
    with warnings.catch_warnings(action="ignore"):
        return eval(case, globals() | vars(points) | {"b": cp.Variable(2, boolean=True)}), points


def as_problem(item):
    return cp.Problem(cp.Minimize(0), [item if isinstance(item, cp.Constraint) else item <= 0])


def kinds_in(item):
    return {type(item).__name__}.union(*map(kinds_in, getattr(item, "args", ())))


@pytest.mark.parametrize("case", ATOMS)
def test_an_atom_keeps_its_shape_and_value(case):
    for seed in range(2):
        theirs, _ = built(case, seed)
        with warnings.catch_warnings(action="error"):
            ours = nc.from_cvxpy(as_problem(theirs)).constraints[0].lhs
        assert ours.shape == theirs.shape
        if "indicator" in case:
            expected = theirs.args[1].value
        else:
            expected = getattr(theirs, "original_expression", theirs).value
        found, expected = (v.toarray() if sp.issparse(v) else v for v in (ours.value, expected))
        np.testing.assert_allclose(
            found, np.reshape(expected, ours.shape), rtol=1e-6 if "supp" in case else 1e-10
        )


@pytest.mark.parametrize("case", CONSTRAINTS)
def test_a_constraint_is_violated_by_as_much(case):
    for seed in range(3):
        theirs, points = built(case, seed)
        ours = nc.from_cvxpy(as_problem(theirs))
        for name, variable in vars(points).items():
            setattr(points, name, variable.value)
        worst = max(np.max(constraint.violation()) for constraint in ours.constraints)
        margin = CONSTRAINTS[case](points)
        if "Cone" in case:  # whose violation is measured along the cone's axis
            assert (worst > 0) == (margin < 0) and worst <= 2 * abs(margin)
        else:
            assert worst == pytest.approx(max(-margin, 0.0))


@pytest.mark.parametrize("case", REFUSED)
def test_a_refusal_names_the_class_or_the_variable(case):
    theirs, _ = built(case)
    kind = type(theirs).__name__
    words = "is boolean" if "logic" in case else f"{kind} cannot be carried over to ncmodel: {REFUSALS[kind]}"
    for error in (nc.SolverError, cp.SolverError):
        with pytest.raises(error, match=re.escape(words)):
            nc.from_cvxpy(as_problem(theirs))


def test_a_partial_minimum_is_carried_over_where_it_is_minimised():
    x, t = cp.Variable(), cp.Variable()
    distance = partial_optimize(cp.Problem(cp.Minimize(cp.abs(x - t)), [t <= 1]), opt_vars=[t])
    assert cp.Problem(cp.Minimize(distance + (x - 3) ** 2)).solve(method="ncmodel") == pytest.approx(1.75)
    with pytest.raises(nc.SolverError, match="partial_optimize"):
        cp.Problem(cp.Maximize(distance), [x <= 5, x >= 0]).solve(method="ncmodel")


def test_every_class_is_carried_over_or_refused():
    carried = {"PartialProblem"}.union(*(kinds_in(built(case)[0]) for case in (*ATOMS, *CONSTRAINTS)))
    refused = {type(built(case)[0]).__name__ for case in REFUSED}
    every = classes(cp.Expression) | classes(cp.Constraint)
    assert every - carried == refused == set(REFUSALS)
    assert len(every & carried) >= 0.9 * len(every - DISCRETE)


def test_a_users_atom_is_named_unless_it_only_inherits():
    class Softer(cp.exp):
        def numeric(self, values):
            return np.exp(values[0] / 2)

    class Labelled(cp.exp):
        pass

    x = cp.Variable(value=1.0)
    assert nc.from_cvxpy(cp.Problem(cp.Minimize(Labelled(x)))).objective.value == pytest.approx(np.e)
    with pytest.raises(nc.SolverError, match="Softer"):
        nc.from_cvxpy(cp.Problem(cp.Minimize(Softer(x))))
