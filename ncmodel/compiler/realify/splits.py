"""A complex expression as real ones: as its two parts, or as one vector in which they alternate."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import cached_property

import numpy as np

from ncmodel.arrays import Shape
from ncmodel.atoms.arithmetic import Combination, expand
from ncmodel.atoms.layout import Concatenate, Index, Reshape
from ncmodel.expressions.expression import Expression
from ncmodel.expressions.leaves import Constant

Part = Expression | None  # None is a part that is zero by structure


def shaped(x: Expression, shape: Shape) -> Expression:
    return Reshape(x, shape).simplified()


def total(terms: Sequence[tuple[float, Part]], shape: Shape) -> Part:
    kept = [(coefficient, part) for coefficient, part in terms if part is not None]
    if not kept:
        return None
    return Combination([part for _, part in kept], [c for c, _ in kept], shape).simplified()


class Split:
    """A subclass gives `parts` or `flat`, and the other follows. At most one of the parts is None."""

    shape: Shape
    is_flat = False  # `flat` is the cheaper form

    @cached_property
    def parts(self) -> tuple[Part, Part]:
        re, im = (shaped(Index(self.flat, (slice(k, None, 2),)), self.shape) for k in (0, 1))
        return re, im

    @cached_property
    def flat(self) -> Expression:
        """The layout of NumPy's `view(float)`, so that BLAS and the FFT can read it as it is."""
        columns = [shaped(part, (part.size, 1)) for part in self.both]
        return shaped(Concatenate(columns, 1), (2 * columns[0].size,))

    @cached_property
    def both(self) -> tuple[Expression, Expression]:
        """The parts, with zeros for one that is None."""
        re, im = (Constant(np.zeros(self.shape)) if part is None else part for part in self.parts)
        return re, im

    def part(self, k: int) -> Expression:
        """One part alone. Where it is zero it still holds the variables, so that they get values."""
        own = self.parts[k]
        return own if own is not None else Combination([self.both[1 - k]], [0.0], self.shape)

    def conjugate(self) -> Split:
        return Conjugate(self)

    def mapped(self, linear: Callable[[Expression], Expression]) -> Split:
        """Under a linear map with real coefficients."""
        return Pair(*(None if part is None else linear(part) for part in self.parts))

    def expanded(self, shape: Shape) -> Split:
        return self if shape == self.shape else self.mapped(lambda part: expand(part, shape))

    def embedding(self) -> Expression:
        """[[X, -Y], [Y, X]]."""
        (re, im), last = self.both, len(self.shape) - 1
        return Concatenate([Concatenate([re, -im], last), Concatenate([im, re], last)], last - 1)


class Pair(Split):
    def __init__(self, re: Part, im: Part) -> None:
        self.parts = re, im
        self.shape = next(part.shape for part in self.parts if part is not None)


class Flat(Split):
    is_flat = True

    def __init__(self, flat: Expression, shape: Shape) -> None:
        self.flat, self.shape = shaped(flat, (flat.size,)), shape


class Conjugate(Split):
    """It remembers what it is the conjugate of, so that z.H @ P @ z is seen to be a quadratic form."""

    def __init__(self, inner: Split) -> None:
        self.inner, self.shape = inner, inner.shape

    @cached_property
    def parts(self) -> tuple[Part, Part]:
        re, im = self.inner.parts
        return re, None if im is None else -im

    def conjugate(self) -> Split:
        return self.inner


def combination(terms: Sequence[tuple[float, Split]], shape: Shape) -> Split:
    """The sum of coefficient * split."""
    return Pair(*(total([(c, split.parts[k]) for c, split in terms], shape) for k in (0, 1)))
