"""NumPy's and SciPy's mathematical functions that are no atoms, in terms of those that are."""

from __future__ import annotations

import functools
import math
import string
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from ncmodel.atoms.complex_parts import conj
from ncmodel.atoms.elementwise import entr, erf, exp, huber, log, log1p, logistic
from ncmodel.atoms.inverses import det, inv, log_abs_det
from ncmodel.atoms.layout import concatenate, reshape, stack, transpose
from ncmodel.atoms.maxima import max, maximum, min, minimum
from ncmodel.atoms.norms import norm
from ncmodel.atoms.numpy_layout import broadcast_to, diagonal, fixed
from ncmodel.atoms.powers import sqrt
from ncmodel.atoms.products import einsum
from ncmodel.atoms.reductions import log_sum_exp, prod
from ncmodel.atoms.special import loggamma
from ncmodel.atoms.spectral import eigenvalues, log_det, sigma
from ncmodel.atoms.sums import cumsum, diff, mean, sum, trace
from ncmodel.errors import DomainError, ShapeError, UsageError
from ncmodel.expressions.calls import as_operand, as_operands
from ncmodel.expressions.expression import Expression
from ncmodel.expressions.leaves import Constant, scalar_of
from ncmodel.expressions.registry import NUMPY, numpy_function
from ncmodel.expressions.shapes import as_axes, broadcast, described, reduced_shape, require_matrix

LOG2, LOG10 = math.log(2), math.log(10)


def log_add_exp(a: Expression, b: Expression) -> Any:
    if scalar_of(a) == 0 or scalar_of(b) == 0:
        return logistic(b if scalar_of(a) == 0 else a)
    shape = broadcast("logaddexp", (a, b))
    return log_sum_exp(stack([broadcast_to(a, shape), broadcast_to(b, shape)], -1), -1)


def x_log(x: Expression, y: Expression, shift: float = 0.0) -> Any:
    """x log(y + shift), and 0 where x is 0."""
    if x is y and not shift:
        return -entr(x)
    if isinstance(x, Constant) and not np.all(used := fixed(x, "x") != 0):
        y = used * y + ~used * (1.0 - shift)
    return x * (log1p(y) if shift else log(y))


ENTRYWISE: dict[str, Callable[..., Expression]] = {
    **dict.fromkeys(("positive", "copy"), lambda x: x),
    **dict.fromkeys(("deg2rad", "radians"), lambda x: x * (math.pi / 180)),
    **dict.fromkeys(("rad2deg", "degrees"), lambda x: x * (180 / math.pi)),
    "fmax": maximum,
    "fmin": minimum,
    "reciprocal": lambda x: 1 / x,
    "exp2": lambda x: exp(LOG2 * x),
    "exp10": lambda x: exp(LOG10 * x),
    "expm1": lambda x: exp(x) - 1,
    "hypot": lambda a, b: sqrt(a**2 + b**2),
    "logaddexp": log_add_exp,
    "logaddexp2": lambda a, b: log_add_exp(LOG2 * a, LOG2 * b) / LOG2,
    "arccosh": lambda x: log(x + sqrt(x**2 - 1)),
    "erfc": lambda x: 1 - erf(x),
    "gamma": lambda x: exp(loggamma(x)),
    "betaln": lambda a, b: loggamma(a) + loggamma(b) - loggamma(a + b),
    "logit": lambda x: log(x) - log1p(-x),
    "log_expit": lambda x: -logistic(-x),
    "xlogy": x_log,
    "xlog1py": lambda x, y: x_log(x, y, 1.0),
    "huber": lambda delta, r: huber(r, delta) / 2,
    "pseudo_huber": lambda delta, r: delta**2 * (sqrt(1 + (r / delta) ** 2) - 1),
}


def axis_last(x: Expression, axis: int) -> Any:
    return x if axis == -1 else NUMPY["moveaxis"](x, axis, -1)


def on_operands(build: Callable[..., Expression]) -> Callable[..., Expression]:
    return lambda *args: build(*as_operands(args))


def ufunc_reduction(reduce: Callable[..., Expression]) -> Callable[..., Expression]:
    return lambda x, axis=0, **options: reduce(x, axis, **options)


def ufunc_outer(name: str) -> Callable[..., Expression]:
    def build(a: Any, b: Any) -> Any:
        a, b = as_operands([a, b])
        return NUMPY[name](reshape(a, a.shape + (1,) * b.ndim), reshape(b, (1,) * a.ndim + b.shape))

    return build


REDUCTIONS = {"add": sum, "multiply": prod, "maximum": max, "minimum": min, "logaddexp": log_sum_exp}
NUMPY.update({name: on_operands(build) for name, build in ENTRYWISE.items()})
NUMPY.update({f"{name}.reduce": ufunc_reduction(reduce) for name, reduce in REDUCTIONS.items()})
NUMPY.update({f"{name}.outer": ufunc_outer(name) for name in (*REDUCTIONS, "subtract", "divide", "power")})
NUMPY["add.accumulate"] = ufunc_reduction(cumsum)


@numpy_function()
def clip(x: Any, a_min: Any = None, a_max: Any = None, *, min: Any = None, max: Any = None) -> Expression:
    clipped = as_operand(x)
    for bound, far, limit in ((a_min, -math.inf, maximum), (min, -math.inf, maximum),
                              (a_max, math.inf, minimum), (max, math.inf, minimum)):  # fmt: skip
        if bound is not None and not (isinstance(bound, float) and bound == far):
            clipped = limit(clipped, bound)
    return clipped


@numpy_function()
def tensordot(a: Any, b: Any, axes: Any = 2) -> Expression:
    a, b = as_operands([a, b])
    mine, theirs = axes if np.iterable(axes) else (list(range(-axes, 0)), list(range(axes)))
    mine, theirs = as_axes(mine, a), as_axes(theirs, b)
    if [a.shape[i] for i in mine] != [b.shape[j] for j in theirs]:
        raise ShapeError(f"The axes to sum over differ in length in {described([a, b])}.", a, b)
    left = string.ascii_lowercase[: a.ndim]
    right = "".join(left[mine[theirs.index(j)]] if j in theirs else chr(ord("A") + j) for j in range(b.ndim))
    kept = "".join(c for c in left + right if (left + right).count(c) == 1)
    return einsum(f"{left},{right}->{kept}", a, b)


@numpy_function()
def dot(a: Any, b: Any) -> Expression:
    a, b = as_operands([a, b])
    if not a.ndim or not b.ndim:
        product: Expression = a * b
        return product
    return a @ b if b.ndim <= 2 else tensordot(a, b, (-1, -2))


@numpy_function("inner")
def inner_product(a: Any, b: Any) -> Expression:
    a, b = as_operands([a, b])
    return dot(a, b.T) if b.ndim <= 2 else tensordot(a, b, (-1, -1)) if a.ndim else dot(a, b)


@numpy_function()
def vecdot(a: Any, b: Any, axis: int = -1) -> Expression:
    a, b = (axis_last(x, axis) for x in (conj(a), as_operand(b)))
    if a.shape[-1:] != b.shape[-1:]:
        raise ShapeError(f"vecdot needs vectors of one length, not {described([a, b])}.", a, b)
    return dot(a, b) if b.ndim == 1 else sum(a * b, -1)


@numpy_function()
def cross(a: Any, b: Any) -> Expression:
    a, b = as_operands([a, b])
    if a.shape[-1:] != (3,) or b.shape[-1:] != (3,):
        raise ShapeError(f"cross needs vectors of 3 entries, not {described([a, b])}.", a, b)
    after, before = (..., [1, 2, 0]), (..., [2, 0, 1])
    product: Expression = a[after] * b[before] - a[before] * b[after]
    return product


@numpy_function()
def matrix_power(a: Expression, n: int) -> Expression:
    require_matrix("matrix_power", a, square=True)
    if not isinstance(n, (int, np.integer)):
        raise DomainError(f"matrix_power needs a whole n, not {n!r}.", a)
    if n < 0:
        return matrix_power(inv(a), -n)
    if n < 2:
        return a if n else Constant(np.eye(len(a)))
    half = matrix_power(a, n // 2)
    return half @ half @ a if n % 2 else half @ half


class SignAndLogarithm(NamedTuple):
    sign: Expression
    logabsdet: Expression


@numpy_function()
def slogdet(a: Expression) -> SignAndLogarithm:
    if getattr(a, "PSD", False):
        return SignAndLogarithm(Constant(1.0), log_det(a))
    logarithm = log_abs_det(a)
    return SignAndLogarithm(det(a) * exp(-logarithm), logarithm)


@numpy_function()
def svd(a: Expression, full_matrices: bool = True, compute_uv: bool = True) -> Expression:
    if compute_uv:
        raise UsageError("Singular vectors are no atom. For the singular values, use sigma(X).", a)
    return sigma(a)


@numpy_function("trace")
def diagonal_sum(x: Expression, offset: int = 0, axis1: int = 0, axis2: int = 1) -> Expression:
    return (
        trace(x) if x.shape == x.shape[:1] * 2 and not offset else sum(diagonal(x, offset, axis1, axis2), -1)
    )


@numpy_function("norm")
def linalg_norm(x: Expression, ord: Any = None, axis: Any = None, keepdims: bool = False) -> Expression:
    axes = as_axes(axis, x)
    options = {"axis": axis} if axis is not None else {}
    if ord is None:
        ord = "fro" if len(axes) > 1 else 2
    if len(axes) == 2 and ord != "fro":
        require_matrix(f"norm of order {ord}", x)
        x, options = x if axes == (0, 1) else transpose(x), {}
    return norm(x, ord, **options, keepdims=True) if keepdims else norm(x, ord, **options)


@numpy_function()
def vector_norm(x: Expression, axis: Any = None, keepdims: bool = False, ord: Any = 2) -> Expression:
    axes = as_axes(axis, x)
    if len(axes) == 1:
        return linalg_norm(x, ord, axis, keepdims)
    kept = [i for i in range(x.ndim) if i not in axes]
    rows = reshape(transpose(x, (*kept, *axes)), (-1, math.prod(x.shape[i] for i in axes)))
    return reshape(norm(rows, ord, axis=1), reduced_shape(x.shape, axes, keepdims))


@numpy_function()
def average(x: Any, axis: Any = None, weights: Any = None, keepdims: bool = False) -> Expression:
    if weights is None:
        return mean(x, axis, keepdims)
    x, weights = as_operands([x, weights])
    if weights.shape != x.shape:
        axes = as_axes(axis, x)
        if len(axes) != 1 or weights.shape != (x.shape[axes[0]],):
            raise ShapeError(f"The weights of an average must fit its axis: {described([x, weights])}.", x)
        weights = reshape(weights, tuple(n if i in axes else 1 for i, n in enumerate(x.shape)))
    return sum(weights * x, axis, keepdims) / sum(weights, axis, keepdims)


@numpy_function("diff")
def differences(x: Any, n: int = 1, axis: int = -1, prepend: Any = None, append: Any = None) -> Expression:
    x = as_operand(x)
    if prepend is not None or append is not None:
        slab = reduced_shape(x.shape, as_axes(axis, x), True)
        parts = as_operands([part for part in (prepend, x, append) if part is not None])
        x = concatenate([part if part.ndim else broadcast_to(part, slab) for part in parts], axis)
    return diff(x) if (n, axis) == (1, -1) else diff(x, n, axis)


@numpy_function()
def trapezoid(y: Any, x: Any = None, dx: Any = 1.0, axis: int = -1) -> Expression:
    y = axis_last(as_operand(y), axis)
    if x is not None:
        x = as_operand(x)
        dx = diff(x) if x.ndim == 1 else diff(axis_last(x, axis))
    return sum(dx * (y[..., 1:] + y[..., :-1]), -1) / 2


@numpy_function()
def polyval(p: Any, x: Any) -> Expression:
    x, (total, *rest) = as_operand(x), as_operands(p)
    for coefficient in rest:
        total = total * x + coefficient
    return broadcast_to(total, x.shape)


NUMPY.update(
    multi_dot=lambda arrays: functools.reduce(lambda b, a: dot(a, b), reversed(arrays)),
    matvec=lambda a, x: einsum("...ij,...j->...i", a, x),
    vecmat=lambda x, a: einsum("...i,...ij->...j", conj(x), a),
    matrix_norm=lambda x, keepdims=False, ord="fro": linalg_norm(x, ord, (-2, -1), keepdims),
    eigvalsh=lambda x, UPLO="L": eigenvalues(x),
    iscomplexobj=lambda x: x.complex_valued,
    isrealobj=lambda x: not x.complex_valued,
    ptp=lambda x, **options: max(x, **options) - min(x, **options),
)
