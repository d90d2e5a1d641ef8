"""Holomorphic functions, by the formulas for their real and imaginary parts."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from ncmodel.arrays import Array
from ncmodel.atoms.arithmetic import expand
from ncmodel.atoms.elementwise import Cos, Cosh, Exp, Log, Sin, Sinh, Tan, Tanh
from ncmodel.atoms.inverses import Det, Inverse, Solve, cofactor_rate, cofactors
from ncmodel.atoms.layout import Concatenate
from ncmodel.atoms.powers import FixedPower, Power
from ncmodel.atoms.reductions import Prod
from ncmodel.atoms.transcendental import Atan2
from ncmodel.compiler.realify.products import is_real, times
from ncmodel.compiler.realify.splits import Pair, Split, combination, shaped, total
from ncmodel.expressions.atom import Atom, Tangents, Values
from ncmodel.expressions.expression import Expression
from ncmodel.expressions.leaves import Constant

Rule = Callable[[Any, Sequence[Split]], Split]


def scaled(factor: Expression, z: Split) -> Split:
    return times(Pair(factor, None), z)


def squared_modulus(z: Split) -> Expression:
    squares = total([(1.0, part**2) for part in z.parts if part is not None], z.shape)
    assert squares is not None
    return squares


def phase(z: Split) -> Expression:
    return Atan2(*z.both[::-1])


def exponential(z: Split) -> Split:
    re, im = z.parts
    if im is None:
        return z.mapped(Exp)
    turn = Pair(Cos(im), Sin(im))
    return turn if re is None else scaled(Exp(re), turn)


def logarithm(z: Split) -> Split:
    return Pair(0.5 * Log(squared_modulus(z)), phase(z))


def reciprocal(z: Split) -> Split:
    re, im = z.parts
    if re is None or im is None:
        return z.mapped(lambda part: part**-1).conjugate()
    return scaled(squared_modulus(z) ** -1, z.conjugate())


def whole_power(z: Split, n: int) -> Split:
    """By squaring."""
    if n < 2:
        return z if n else Pair(z.part(0) ** 0, None)
    half = whole_power(z, n // 2)
    return times(times(half, half), z) if n % 2 else times(half, half)


def fixed_power(node: FixedPower, args: Sequence[Split]) -> Split:
    (z,), p = args, node.exponent
    if p.is_integer():
        return whole_power(reciprocal(z) if p < 0 else z, abs(int(p)))
    return scaled(squared_modulus(z) ** (p / 2), exponential(Pair(None, p * phase(z))))


def power(node: Power, args: Sequence[Split]) -> Split:
    base, exponent = args
    given = node.args[1]
    if isinstance(given, Constant) and not given.complex_valued and is_whole(given.data):
        return whole_powers(base.expanded(node.shape), given.data.astype(int))
    return exponential(times(exponent, logarithm(base)))


def is_whole(exponents: object) -> bool:
    return isinstance(exponents, np.ndarray) and bool(np.all((exponents >= 0) & (exponents % 1 == 0)))


def whole_powers(z: Split, exponents: Array) -> Split:
    """As products, one for each binary digit, so that they are smooth at 0 too."""
    product: Split = Pair(expand(Constant(1.0), z.shape), None)
    for digit in range(max(int(exponents.max()).bit_length(), 1)):
        taken = (exponents >> digit) & 1
        factor = [(1.0, scaled(Constant(taken), z)), (1.0, Pair(Constant(1 - taken), None))]
        product, z = times(product, combination(factor, z.shape)), times(z, z)
    return product


def sine(z: Split) -> Split:
    x, y = z.both
    return Pair(Sin(x) * Cosh(y), Cos(x) * Sinh(y))


def cosine(z: Split) -> Split:
    x, y = z.both
    return Pair(Cos(x) * Cosh(y), -(Sin(x) * Sinh(y)))


def hyperbolic_tangent(z: Split) -> Split:
    """(t + i tan y) / (1 + i t tan y) with t = tanh x, times cos y above and below. It cannot overflow."""
    x, y = z.both
    t, c, s = Tanh(x), Cos(y), Sin(y)
    return times(Pair(t * c, s), reciprocal(Pair(c, t * s)))


def turned(z: Split, sign: float) -> Split:
    """sign * i * z."""
    re, im = z.parts
    return Pair(total([(-sign, im)], z.shape), total([(sign, re)], z.shape))


def product_of_rows(node: Prod, args: Sequence[Split]) -> Split:
    """By halves, so that the graph has logarithmic depth."""

    def columns(z: Split, start: int, stop: int) -> Split:
        return z.mapped(lambda part: part[:, start:stop])

    rows, spare = args[0], []
    while (count := rows.shape[1]) > 1:
        spare += [columns(rows, count - 1, count)] * (count % 2)
        rows = times(columns(rows, 0, count // 2), columns(rows, count // 2, count // 2 * 2))
    for column in spare:
        rows = times(rows, column)
    return rows.mapped(lambda part: shaped(part, node.shape))


def named(new: Expression, node: Expression) -> Expression:
    """So that an error names what the user wrote."""
    new.written, new.origin = node.written, node
    return new


def inverse(node: Inverse, args: Sequence[Split]) -> Split:
    matrix, n = args[0].embedding(), node.shape[-1]
    whole = named(Inverse([matrix], matrix.shape), node)
    return Pair(whole[..., :n, :n], whole[..., n:, :n])


def solution(node: Solve, args: Sequence[Split]) -> Split:
    matrix, right = args
    if is_real(matrix):
        return right.mapped(lambda part: node.with_args([matrix.both[0], part]))
    stacked = Concatenate(right.both, 0)
    whole = named(Solve([matrix.embedding(), stacked], stacked.shape), node)
    return Pair(whole[: len(node)], whole[len(node) :])


class ComplexDet(Atom):
    """Both parts of det(X + i Y), along a last axis. The embedding would give only its modulus."""

    inverts = 0

    def __init__(self, plain: Det, re: Expression, im: Expression) -> None:
        self.plain = plain
        super().__init__([re, im], (*plain.shape, 2))

    def forward(self, *args: Array) -> tuple[Array, Any]:
        value, saved = self.plain.forward(args[0] + 1j * args[1])
        return np.stack([value.real, value.imag], -1), saved

    def evaluate(self, *args: Array) -> Array:
        return self.forward(*args)[0]

    def pullback(self, k: int, bar: Array, args: Values, saved: Any) -> Array:
        return self.pulled(bar, cofactors(saved))[k]

    def pushforward(self, tangents: Tangents, args: Values, saved: Any) -> Array:
        change = (cofactors(saved) * joined(tangents)).sum((-2, -1))
        return np.stack([change.real, change.imag], -1)

    def hessian_times(self, bar: Array, tangents: Tangents, args: Values, saved: Any) -> Tangents:
        return self.pulled(bar, cofactor_rate(saved, joined(tangents)))

    @staticmethod
    def pulled(bar: Array, slopes: Array) -> list[Array]:
        product = np.asarray(bar[..., 0] - 1j * bar[..., 1])[..., None, None] * slopes
        return [product.real, -product.imag]


def joined(tangents: Tangents) -> Array:
    re, im = (0.0 if tangent is None else tangent for tangent in tangents)
    return np.asarray(re + 1j * im)


def determinant(node: Det, args: Sequence[Split]) -> Split:
    whole = named(ComplexDet(node, *args[0].both), node)
    return Pair(whole[..., 0], whole[..., 1])


def unary(function: Callable[[Split], Split]) -> Rule:
    return lambda node, args: function(args[0])


FUNCTIONS: dict[type[Expression], Rule] = {
    Exp: unary(exponential),
    Log: unary(logarithm),
    Sin: unary(sine),
    Cos: unary(cosine),
    Tan: unary(lambda z: turned(hyperbolic_tangent(turned(z, 1)), -1)),
    Sinh: unary(lambda z: turned(sine(turned(z, 1)), -1)),
    Cosh: unary(lambda z: cosine(turned(z, 1))),
    Tanh: unary(hyperbolic_tangent),
    FixedPower: fixed_power,
    Power: power,
    Prod: product_of_rows,
    Inverse: inverse,
    Solve: solution,
    Det: determinant,
}
