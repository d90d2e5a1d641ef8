"""What each atom means for complex arguments. One that is not listed here takes only real ones."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from ncmodel.arrays import Array, Shape
from ncmodel.atoms.arithmetic import Combination
from ncmodel.atoms.complex_parts import EachOnce, Embedding, Parts, conj, imag, real
from ncmodel.atoms.cones import SecondOrder
from ncmodel.atoms.inverses import LogAbsDet, TraceOfInverse, require_square
from ncmodel.atoms.layout import Reshape, concatenate, reshaped
from ncmodel.atoms.maxima import max
from ncmodel.atoms.norms import Norm
from ncmodel.atoms.reductions import SumSquares
from ncmodel.atoms.spectral import Eigenvalues, LogDet, SingularValues
from ncmodel.expressions.expression import Expression
from ncmodel.expressions.realness import as_real
from ncmodel.expressions.registry import COMPLEX_FORMS, Builder
from ncmodel.expressions.shapes import as_axes, reduced_shape, require_matrix
from ncmodel.expressions.text import Written

Build = Callable[..., Expression]

# These are linear or holomorphic, or are built only from atoms that have a form of their own below.
AS_THEY_ARE = """
    + - negate * / @ ** [] T multiply matmul outer kron einsum prod
    transpose reshape vec diag sum mean trace cumsum diff real imag conj angle fft ifft fft2 ifft2
    exp log sin cos tan sinh cosh tanh power square sqrt inv solve det
    convolve upper_tri psd_wrap scalar_product log2 log10 norm1 norm2 tv mixed_norm var std
    normNuc sigma_max lambda_max lambda_min lambda_sum_largest lambda_sum_smallest count_nonzero matrix_rank
"""


def as_it_is(build: Build, *args: Any, **options: Any) -> Expression:
    return build(*args, **options)


COMPLEX_FORMS.update(dict.fromkeys(AS_THEY_ARE.split(), as_it_is))


def form(function: Builder) -> Builder:
    """Register the meaning of the atom of that name. Its first argument builds the real atom."""
    COMPLEX_FORMS[function.__name__.removeprefix("of_")] = function
    return function


def half(x: Expression) -> Expression:
    return Combination([x], [0.5], x.shape)


def named(node: Expression, name: str, X: Expression) -> Expression:
    """So that an error in an atom of an embedding names the matrix itself."""
    node.written = Written(name, (X,), {})
    return node


def rows_of_parts(z: Expression, axis: Any, keepdims: bool) -> tuple[Expression, Shape]:
    """A real matrix with both parts of the entries along `axis` in each row, and the reduction's shape."""
    axes = as_axes(axis, z)
    order = (*(i for i in range(z.ndim) if i not in axes), *sorted(axes))
    moved = z if order == tuple(range(z.ndim)) else z.transpose(order)
    shape = reduced_shape(z.shape, axes, keepdims)
    return Reshape(Parts(moved), (math.prod(shape), 2 * math.prod(z.shape[i] for i in axes))), shape


@form
def of_abs(build: Build, x: Expression) -> Expression:
    return Norm(reshaped(Parts(x), (x.size, 2)), x.shape)


@form
def of_norm(
    build: Build, x: Expression, p: Any = None, axis: Any = None, keepdims: bool = False
) -> Expression:
    order = p.lower() if isinstance(p, str) else p
    is_vector = len(as_axes(axis, x)) <= 1
    if x.size and (order == "fro" or (order in (None, 2) and is_vector)):
        return Norm(*rows_of_parts(x, axis, keepdims))
    if x.ndim == 2 and not is_vector and order in (None, 2, "nuc"):
        return Norm(*rows_of_parts(x, None, keepdims)) if 1 in x.shape else build(x, p, axis, keepdims)
    return build(abs(x), p, axis, keepdims)


@form
def of_pnorm(build: Build, x: Expression, p: Any = 2, axis: Any = None, keepdims: bool = False) -> Expression:
    return Norm(*rows_of_parts(x, axis, keepdims)) if x.size and p == 2 else build(abs(x), p, axis, keepdims)


@form
def of_norm_inf(build: Build, x: Expression, axis: Any = None, keepdims: bool = False) -> Expression:
    return max(abs(x), axis, keepdims)


@form
def of_sum_squares(build: Build, x: Expression, axis: Any = None, keepdims: bool = False) -> Expression:
    if axis is None and not keepdims:
        return SumSquares(Parts(x))
    rows, shape = rows_of_parts(x, axis, keepdims)
    return Reshape(build(rows, 1), shape)


@form
def of_quad_over_lin(build: Build, x: Expression, y: Expression, *more: Any, **options: Any) -> Expression:
    divisor = as_real(y, "The divisor of quad_over_lin")
    return build(abs(x) if more or options else Parts(x), divisor, *more, **options)


@form
def of_quad_form(build: Build, x: Expression, P: Expression, *more: Any, **options: Any) -> Expression:
    if not x.complex_valued:
        return build(x, real(P), *more, **options)
    build(x, P, *more, **options)  # checks the shapes
    vector = reshaped(x, (x.size,))
    return real(conj(vector) @ (reshaped(P, (x.size, x.size)) @ vector))


@form
def of_vdot(build: Build, a: Expression, b: Expression) -> Expression:
    return build(conj(a), b)


def of_modulus(build: Build, x: Expression, *settings: Any, **options: Any) -> Expression:
    """For an even function of each entry."""

    def checked(setting: Any) -> Any:
        return as_real(setting, "The setting of a penalty") if isinstance(setting, Expression) else setting

    size = abs(x) if x.complex_valued else x
    return build(size, *map(checked, settings), **{key: checked(value) for key, value in options.items()})


COMPLEX_FORMS.update(dict.fromkeys(("huber", "mcp", "scad"), of_modulus))


@form
def of_sigma(build: Build, X: Expression) -> Expression:
    require_matrix("sigma", X)
    if 1 in X.shape:
        return Norm(rows_of_parts(X, None, False)[0], (1,))
    return EachOnce(named(SingularValues(Embedding(X)), "sigma", X))


@form
def of_eigenvalues(build: Build, X: Expression) -> Expression:
    require_matrix("eigenvalues", X, square=True)
    return (
        Reshape(real(X), (1,))
        if X.size == 1
        else EachOnce(named(Eigenvalues(Embedding(X)), "eigenvalues", X))
    )


@form
def of_log_det(build: Build, X: Expression) -> Expression:
    require_matrix("log_det", X, square=True)
    return half(named(LogDet([Embedding(X)], ()), "log_det", X))


@form
def of_tr_inv(build: Build, X: Expression) -> Expression:
    require_matrix("tr_inv", X, square=True)
    return half(named(TraceOfInverse([Embedding(X)], ()), "tr_inv", X))


@form
def of_log_abs_det(build: Build, X: Expression) -> Expression:
    require_square("log_abs_det", X)
    return half(named(LogAbsDet([Embedding(X)], X.shape[:-2]), "log_abs_det", X))


@form
def of_matrix_frac(build: Build, X: Expression, P: Expression) -> Expression:
    X, P = build(X, P).args
    if P.complex_valued:
        return build(concatenate([real(X), imag(X)]), Embedding(P))
    return build(Reshape(Parts(X), (len(X), 2 * X.size // len(X))), P)


class ComplexSecondOrder(SecondOrder):
    """Over the real parts of each vector, then its imaginary parts."""

    axis: int
    stated_shape: Shape

    def parts(self, multiplier: Array) -> list[Array]:
        height, normals = super().parts(multiplier)
        re, im = np.split(normals, 2, self.axis)
        return [height, (re + 1j * im).reshape(self.stated_shape)]


@form
def of_SOC(build: Callable[..., SecondOrder], t: Expression, X: Expression, axis: int = 0) -> SecondOrder:
    t, vectors = as_real(t, "The t of SOC"), reshaped(X, X.shape or (1,))
    if not X.complex_valued:
        return build(t, X, axis)
    plain = build(t, concatenate([real(vectors), imag(vectors)], axis), axis)
    cone = ComplexSecondOrder(plain.t, plain.X, plain.rows, plain.by_column)
    cone.axis, cone.stated_shape = axis, X.shape
    return cone


@form
def of_max_over(build: Build, y: Expression, phi: Expression, *more: Any, **options: Any) -> Expression:
    return build(y, as_real(phi, "The function of max_over"), *more, **options)
