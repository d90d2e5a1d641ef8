"""Products with the real form of a complex matrix, as one complex BLAS call on half the bytes."""

from __future__ import annotations

import numpy as np

from ncmodel.arrays import Array
from ncmodel.compiler.lower.kernels.memo import Memo
from ncmodel.expressions.atom import Linear, Values
from ncmodel.expressions.expression import Expression

PAIRS_FROM = 50_000  # entries; below, the whole matrix is in the cache


def conjugate_in(matrix: Array, memo: Memo) -> Array | None:
    """The complex matrix of a - i b, if this one is made of blocks [[a, -b], [b, a]]."""

    def holds(part: Array) -> bool:
        top, bottom = part[::2], part[1::2]
        return np.array_equal(top[:, ::2], bottom[:, 1::2]) and np.array_equal(top[:, 1::2], -bottom[:, ::2])

    if matrix.size < PAIRS_FROM or not holds(matrix[:2]):
        return None
    known = memo.of(matrix)
    if "conjugate" not in known:
        known["conjugate"] = np.ascontiguousarray(matrix[::2]).view(complex) if holds(matrix) else None
    found: Array | None = known["conjugate"]
    return found


class PairProduct(Linear):
    """On a vector in which real and imaginary parts alternate."""

    def __init__(self, conjugate: Array, v: Expression) -> None:
        self.half = conjugate
        super().__init__([v], (2 * len(conjugate),))

    def evaluate(self, *args: Array) -> Array:
        image: Array = self.half @ np.ascontiguousarray(args[0]).view(complex).conj()
        return image.conj().view(float)

    def pullback(self, k: int, bar: Array, args: Values, saved: object) -> Array:
        gradient: Array = np.ascontiguousarray(bar).view(complex) @ self.half
        return gradient.view(float)
