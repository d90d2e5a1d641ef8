"""Real variables that stand in for complex ones. Each keeps lengths, so residuals keep their units."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from ncmodel.arrays import Array, Shape
from ncmodel.atoms.complex_parts import embedded
from ncmodel.compiler.realify.operators import as_complex, as_flat
from ncmodel.compiler.realify.splits import Flat, Pair, Split
from ncmodel.expressions.data import dense
from ncmodel.expressions.expression import Expression
from ncmodel.expressions.leaves import Variable
from ncmodel.linalg.lowrank import LowRank

ROOT2 = math.sqrt(2)


class StandIn(Variable):
    """Its start and its value are those of `owner`, which also gets its answer."""

    def __init__(self, owner: Variable, shape: Shape, **options: bool) -> None:
        self.owner: Variable | None = None  # or the empty value of a new variable would clear the owner's
        super().__init__(shape, owner.name, **options)
        self.owner = self.origin = owner
        self.serial = owner.serial

    def split(self) -> Split:
        raise NotImplementedError

    def packed(self, value: Array) -> Array:
        raise NotImplementedError

    def as_stated(self, value: Array | LowRank) -> Array:
        raise NotImplementedError

    def part_name(self, index: int, part: int) -> str:
        assert self.owner is not None
        return f"{('real', 'imag')[part]}({self.owner.entry_name(index)})"

    def refresh(self) -> None:
        """The last answer is kept as it is while the owner has it, so that a solve can go on from it."""
        assert self.owner is not None
        start, value = self.owner.start, self.owner.value
        self.start = None if start is None else self.packed(np.asarray(start))
        own = self.evaluate_data()
        if own is None or value is None or not np.array_equal(self.as_stated(own), value):
            super().set_answer(None if value is None else self.packed(np.asarray(value)))

    def set_answer(self, answer: Any) -> None:
        super().set_answer(answer)
        if self.owner is not None:
            self.owner.set_answer(None if answer is None else self.as_stated(answer))


class Interleaved(StandIn):
    def __init__(self, owner: Variable) -> None:
        super().__init__(owner, (2 * owner.size,))
        self.stated_shape, self.is_tied = owner.shape, owner.symmetric

    def entry_name(self, index: int) -> str:
        return self.part_name(*divmod(index, 2))

    def split(self) -> Split:
        whole = Flat(self, self.stated_shape)
        return whole.mapped(lambda part: 0.5 * (part + part.T)) if self.is_tied else whole

    def packed(self, value: Array) -> Array:
        return as_flat(value).copy()

    def as_stated(self, value: Array | LowRank) -> Array:
        whole = as_complex(dense(value)).reshape(self.stated_shape)
        return 0.5 * (whole + whole.T) if self.is_tied else whole.copy()


class Imaginary(StandIn):
    def __init__(self, owner: Variable) -> None:
        super().__init__(owner, owner.shape, symmetric=owner.symmetric)

    def entry_name(self, index: int) -> str:
        return self.part_name(index, 1)

    def split(self) -> Split:
        return Pair(None, self)

    def packed(self, value: Array) -> Array:
        return value.imag.copy()

    def as_stated(self, value: Array | LowRank) -> Array:
        return np.asarray(1j * dense(value))


class Folded(StandIn):
    """A Hermitian X + i Y as X + Y, whose symmetric part is X and whose skew part is Y."""

    def __init__(self, owner: Variable) -> None:
        super().__init__(owner, owner.shape)

    def entry_name(self, index: int) -> str:
        return f"{self.part_name(index, 0)} + {self.part_name(index, 1)}"

    def split(self) -> Split:
        return Pair(0.5 * (self + self.T), 0.5 * (self - self.T))

    def packed(self, value: Array) -> Array:
        folded: Array = value.real + value.imag
        return folded

    def as_stated(self, value: Array | LowRank) -> Array:
        folded = dense(value)
        whole: Array = 0.5 * (folded + folded.T) + 0.5j * (folded - folded.T)
        return whole


class Embedded(StandIn):
    """A real matrix W of twice the rows and columns. Z is read from the nearest embedding to sqrt(2) W.

    That projection is a mean of two rotations of W, so it raises no convex function of the spectrum. A bound
    or a penalty of that kind may therefore be put on W itself, where it has an exact prox.
    """

    def __init__(self, owner: Variable) -> None:
        rows, columns = owner.shape
        signs = {name: True for name in ("PSD", "NSD") if getattr(owner, name)}
        super().__init__(owner, (2 * rows, 2 * columns), symmetric=owner.hermitian, **signs)
        self.top, self.bottom = slice(rows), slice(rows, None)
        self.left, self.right = slice(columns), slice(columns, None)

    def entry_name(self, index: int) -> str:
        rows, columns = (length // 2 for length in self.shape)
        row, column = divmod(index, 2 * columns)
        below, right = row // rows, column // columns
        return "-" * (right > below) + self.part_name(row % rows * columns + column % columns, below ^ right)

    @property
    def relaxed(self) -> Expression:
        return ROOT2 * self

    def projected(self, W: Any) -> tuple[Any, Any]:
        re = W[self.top, self.left] + W[self.bottom, self.right]
        return re * (1 / ROOT2), (W[self.bottom, self.left] - W[self.top, self.right]) * (1 / ROOT2)

    def split(self) -> Split:
        return Pair(*self.projected(self))

    def packed(self, value: Array) -> Array:
        return embedded(value) / ROOT2

    def as_stated(self, value: Array | LowRank) -> Array:
        re, im = self.projected(dense(value))
        whole: Array = re + 1j * im
        return whole


def stand_in(variable: Variable, has_spectral_prox: bool) -> StandIn:
    """The variable keeps it, so that a worker that compiles a pickled model finds the same one."""
    kind: type[Interleaved | Imaginary | Folded | Embedded] = Folded if variable.hermitian else Interleaved
    if variable.imaginary:
        kind = Imaginary
    elif variable.PSD or variable.NSD or (has_spectral_prox and not variable.symmetric):
        kind = Embedded
    known = vars(variable).setdefault("stand_ins", {})
    if kind not in known:
        known[kind] = kind(variable)
    found: StandIn = known[kind]
    return found
