"""A rule for each of CVXPY's atoms, by the name of its class."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import cvxpy as cp
import numpy as np

from ncmodel.atoms import ATOMS
from ncmodel.atoms.arithmetic import multiply
from ncmodel.atoms.elementwise import entr, exp, log, tan
from ncmodel.atoms.inverses import inv, matrix_frac, tr_inv
from ncmodel.atoms.layout import bmat, concatenate, reshape, stack, transpose, vec
from ncmodel.atoms.maxima import maximum, minimum
from ncmodel.atoms.means import geo_mean, pnorm
from ncmodel.atoms.norms import neg, pos
from ncmodel.atoms.powers import inv_pos, sqrt
from ncmodel.atoms.products import vdot
from ncmodel.atoms.reductions import quad_over_lin, sum_squares
from ncmodel.atoms.spectral import eigenvalues, lambda_max, lambda_min, log_det
from ncmodel.atoms.sums import sum
from ncmodel.atoms.transcendental import xexp
from ncmodel.cvxpy.carrier import Carrier, Rule, kind_of, operands, refusal
from ncmodel.cvxpy.leaves import matrices_of
from ncmodel.cvxpy.matrix_functions import MatrixPower, PerronRoot
from ncmodel.expressions.constraints import Constraint
from ncmodel.expressions.expression import Expression
from ncmodel.expressions.leaves import Variable, scalar_of
from ncmodel.expressions.registry import NUMPY

RULES: dict[str, Rule] = {}


def rule(*kinds: str) -> Callable[[Rule], Rule]:
    def register(build: Rule) -> Rule:
        RULES.update(dict.fromkeys(kinds, build))
        return build

    return register


def same_as(name: str, *settings: str) -> Rule:
    """Our atom of that name, given the arguments and then those attributes of CVXPY's."""
    return lambda c, e, *args: ATOMS[name](*args, *(getattr(e, setting) for setting in settings))


def along(e: cp.Expression) -> dict[str, Any]:
    """The axis and keepdims, left out where they are the defaults so that plans read well."""
    return ({} if e.axis is None else {"axis": e.axis}) | ({"keepdims": True} if e.keepdims else {})


def reduction(name: str, *settings: str) -> Rule:
    return lambda c, e, x: ATOMS[name](x, *(getattr(e, setting) for setting in settings), **along(e))


def of_complex(name: str, of_real: Callable[[Expression], Expression]) -> Rule:
    return lambda c, e, x: ATOMS[name](x) if x.complex_valued else of_real(x)


NAMED_ALIKE = (
    "abs entr exp kl_div rel_entr log log1p logistic sin cos sinh tanh asinh atanh normcdf "
    "kron convolve normNuc sigma_max dotsort"
)
WRAPS = "Wrap nonneg_wrap nonpos_wrap psd_wrap nsd_wrap symmetric_wrap hermitian_wrap skew_symmetric_wrap"
RULES.update({name: same_as(name) for name in NAMED_ALIKE.split()})
RULES.update({name: reduction(name) for name in ("max", "min", "norm1", "norm_inf", "log_sum_exp")})
# `fitted` gives a promoted or broadcast argument its shape.
RULES.update(dict.fromkeys([*WRAPS.split(), "Promote", "broadcast_to"], lambda c, e, x: x))
RULES.update(
    Sum=reduction("sum"),
    Prod=reduction("prod"),
    sum_largest=reduction("sum_largest", "k"),
    cumsum=same_as("cumsum", "axis"),
    diag_vec=same_as("diag", "k"),
    diag_mat=lambda c, e, X: NUMPY["diagonal"](X, e.k),
    conv=same_as("convolve"),
    QuadForm=same_as("quad_form"),
    multiply=lambda c, e, a, b: multiply(a, b) if a.shape and b.shape else a * b,
    MulExpression=lambda c, e, a, b: a @ b if a.shape and b.shape else a * b,
    DivExpression=lambda c, e, a, b: a / b,
    NegExpression=lambda c, e, x: -x,
    Hstack=lambda c, e, *parts: ATOMS["hstack"](parts),
    Vstack=lambda c, e, *parts: ATOMS["vstack"](parts),
    Concatenate=lambda c, e, *parts: concatenate(parts, e.axis),
    reshape=lambda c, e, x: x if x.shape == e.shape else reshape(x, e.shape, e.order),
    transpose=lambda c, e, x: x.T if e.axes is None else transpose(x, e.axes),
    index=lambda c, e, x: x[e.get_data()[1]],
    special_index=lambda c, e, x: x[e.key],
    upper_tri=lambda c, e, X: X[(..., *np.triu_indices(X.shape[-1], 1))],
    Trace=lambda c, e, X: NUMPY["trace"](X, 0, -2, -1),
    conj=of_complex("conj", lambda x: x),
    real=of_complex("real", lambda x: x),
    imag=of_complex("imag", lambda x: 0 * x),
    huber=lambda c, e, x: ATOMS["huber"](x, c(e.M)),
    one_minus_pos=lambda c, e, x: 1 - x,
    gmatmul=lambda c, e, X: exp(c(e.A) @ log(X)),
    eye_minus_inv=lambda c, e, X: inv(np.eye(len(X)) - X),
    dist_ratio=lambda c, e, x, a, b: pnorm(x - a) / pnorm(x - b),
    log_det=lambda c, e, X: log_det(c.symmetric_part(X)),
    tr_inv=lambda c, e, X: tr_inv(c.symmetric_part(X)),
    MatrixFrac=lambda c, e, X, P: matrix_frac(X, c.symmetric_part(P, enforce=True)),
    von_neumann_entr=lambda c, e, X: von_neumann_entropy(c, c.symmetric_part(X, enforce=True)),
    pf_eigenvalue=lambda c, e, X: PerronRoot(X),
    SymbolicQuadForm=lambda c, e: c(e.original_expression),
)


@rule("AddExpression")
def added(c: Carrier, e: cp.Expression, total: Expression, *terms: Expression) -> Expression:
    for theirs, term in zip(operands(e)[1:], terms, strict=True):
        is_negated = kind_of(theirs) == "NegExpression" and term.written and term.written.name == "negate"
        total = total - term.args[0] if is_negated else total + term
    return total


@rule("maximum", "minimum")
def extreme(c: Carrier, e: cp.Expression, *args: Expression) -> Expression:
    is_largest = kind_of(e) == "maximum"
    if len(args) == 2 and scalar_of(args[1]) == 0:  # CVXPY's pos and neg
        return pos(args[0]) if is_largest else -neg(args[0])
    return (maximum if is_largest else minimum)(*args)


@rule("cummax", "cumprod")
def running(c: Carrier, e: cp.Expression, x: Expression) -> Expression:
    """A scan by doubling."""
    x, axis = (reshape(x, -1), 0) if e.axis is None or not x.ndim else (x, e.axis % x.ndim)
    before, reach = (slice(None),) * axis, 1
    while reach < x.shape[axis]:
        kept, later, earlier = (x[(*before, run)] for run in np.s_[:reach, reach:, :-reach])
        x = concatenate([kept, (maximum if kind_of(e) == "cummax" else multiply)(later, earlier)], axis)
        reach *= 2
    return x


def kept_nonnegative(c: Carrier, e: cp.Expression, x: Expression) -> Expression:
    """The argument of an atom that is convex and rising on x >= 0, in a form that may be evaluated anywhere.

    CVXPY keeps only an upper bound on a convex argument nonnegative, and so takes its positive part.
    """
    if not x.degree or getattr(x, "nonneg", False):
        return x
    if x.degree > 1 and c.judge(e.args[0]).is_nonneg():
        return x
    if x.degree == 1 or not e.args[0].is_convex():
        c.implied.append(x >= 0)
    return x if isinstance(x, Variable) else pos(x)


@rule("Power", "PowerApprox")
def raised(c: Carrier, e: cp.Expression, x: Expression) -> Expression:
    p = float(e.p.value if isinstance(e.p, cp.Constant) else c.setting(e.p))
    if p == 0.5:
        return sqrt(x)
    if p < 0 and p.is_integer() and x.degree:
        return inv_pos(x) if p == -1 else inv_pos(x) ** -p
    # A rounded exponent becomes a tower of second-order cones, which has no sign only for a power of 2.
    is_even = p % 2 == 0 and (kind_of(e) == "Power" or math.log2(max(p, 1)).is_integer())
    if p > 1 and not is_even and not (c.nlp and p.is_integer()):
        count = len(c.implied)
        x = kept_nonnegative(c, e, x)
        c.odd_powers += c.implied[count:] * p.is_integer()
    power: Expression = x**p
    return power


@rule("xexp")
def times_exponential(c: Carrier, e: cp.Expression, x: Expression) -> Expression:
    if not x.degree:
        return multiply(x, exp(x))
    if not c.judge(e.args[0]).is_nonneg():
        c.implied.append(x >= 0)
    product: Expression = xexp(x)
    return product


@rule("tan")
def tangent(c: Carrier, e: cp.Expression, x: Expression) -> Expression:
    if x.degree:
        c.implied += [x >= -math.pi / 2, x <= math.pi / 2]
    ratio: Expression = tan(x)
    return ratio


@rule("Pnorm", "PnormApprox")
def entrywise_norm(c: Carrier, e: cp.Expression, x: Expression) -> Expression:
    if e.p == 2 and (x.ndim == 1 or isinstance(e.axis, int)):
        length: Expression = ATOMS["norm"](x, 2, **along(e))
        return length
    return pnorm(x, float(e.p), **along(e))


@rule("sign")
def signs(c: Carrier, e: cp.Expression, x: Expression) -> Expression:
    """CVXPY's sign is -1 at 0. Of a magnitude it counts the nonzero entries."""
    if not x.degree:
        return c.parameter(e, id(e), "sign")
    if not e.args[0].is_nonneg():
        raise refusal(e)
    counted: Expression = 2 * ATOMS["sign"](x) - 1
    return counted


@rule("GeoMean", "GeoMeanApprox")
def geometric_mean(c: Carrier, e: cp.Expression, x: Expression) -> Expression:
    """CVXPY counts the weights in column order, and keeps only the positive ones."""
    weights = np.zeros(e._keep.size)
    weights[e._keep] = [float(weight) for weight in e.w]
    if not np.ptp(weights):
        return geo_mean(x, **along(e))
    if e.axis is None:
        return geo_mean(vec(x) if x.ndim > 1 else x, weights)
    axes = np.atleast_1d(e.axis) % x.ndim
    weights = weights.reshape([x.shape[axis] for axis in axes], order="F").transpose(np.argsort(axes))
    return geo_mean(x, weights, **along(e))


@rule("quad_over_lin")
def squares_over(c: Carrier, e: cp.Expression, x: Expression, y: Expression) -> Expression:
    if y.degree and e.axis is None:
        return quad_over_lin(x, y)
    squares = sum_squares(x, **along(e))
    return squares if scalar_of(y) == 1 else squares * inv_pos(reshape(y, ()) if y.shape else y)


@rule("lambda_max", "lambda_sum_largest")
def largest_eigenvalues(c: Carrier, e: cp.Expression, X: Expression) -> Expression:
    settings = [e.k] if kind_of(e) == "lambda_sum_largest" else []
    values = [ATOMS[kind_of(e)](c.symmetric_part(each, enforce=True), *settings) for each in matrices_of(X)]
    return values[0] if X.ndim == 2 else stack(values)


@rule("condition_number")
def condition_number(c: Carrier, e: cp.Expression, X: Expression) -> Expression:
    X = c.symmetric_part(X, enforce=True)
    return lambda_max(X) * inv_pos(lambda_min(X))


def von_neumann_entropy(c: Carrier, X: Expression) -> Expression:
    c.implied += [Constraint(">>", X, 0.0)] * bool(X.degree)
    return sum(entr(eigenvalues(X)))


def as_real_matrices(*matrices: Expression) -> list[Expression]:
    """If one is complex, each as [[X, -Y], [Y, X]], which has every eigenvalue twice."""
    if not any(Z.complex_valued for Z in matrices):
        return list(matrices)
    return [bmat([[Z.real, -Z.imag], [Z.imag, Z.real]]) for Z in matrices]


@rule("quantum_rel_entr")
def quantum_relative_entropy(c: Carrier, e: cp.Expression, X: Expression, Y: Expression) -> Expression:
    X = c.symmetric_part(X)
    first, second = as_real_matrices(X, Y)
    cross = vdot(first, MatrixPower(second, 0.0)) * (len(X) / len(first))
    divergence: Expression = -von_neumann_entropy(c, X) - cross
    return divergence


@rule("gen_lambda_max")
def largest_generalised_eigenvalue(c: Carrier, e: cp.Expression, A: Expression, B: Expression) -> Expression:
    A, B = as_real_matrices(c.symmetric_part(A, enforce=True), c.symmetric_part(B, enforce=True))
    root = MatrixPower(B, -0.5)
    return lambda_max(root @ A @ root)
