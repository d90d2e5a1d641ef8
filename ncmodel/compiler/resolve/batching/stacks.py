"""Like expressions held as one array, with the members along a new first axis."""

from __future__ import annotations

import math
from collections.abc import Generator, Sequence
from typing import NamedTuple, TypeAlias

import numpy as np

from ncmodel.arrays import Array, Shape
from ncmodel.atoms.arithmetic import Combination, Multiply, expand
from ncmodel.atoms.layout import Index, Reshape, Transpose
from ncmodel.compiler.resolve.batching.structure import data_key
from ncmodel.expressions.data import dense
from ncmodel.expressions.expression import Expression
from ncmodel.expressions.leaves import Constant


class Stack(NamedTuple):
    """Member i is source[rows[i]]. With no rows, every member is the source itself."""

    source: Expression
    rows: Array | None
    length: int

    @classmethod
    def of(cls, array: Expression) -> Stack:
        return cls(array, np.arange(array.shape[0]), array.shape[0])

    @property
    def is_uniform(self) -> bool:
        return self.rows is None

    @property
    def shape(self) -> Shape:
        """Of one member."""
        return self.source.shape if self.rows is None else self.source.shape[1:]

    def array(self) -> Expression:
        if self.rows is None:
            return expand(self.source, (self.length, *self.shape))
        return taken(self.source, self.rows, 0)

    def aligned(self, ndim: int) -> Expression:
        """In a shape that broadcasts against other stacks, whose members have up to `ndim` axes."""
        if self.rows is None:
            return self.source
        return reshape(self.array(), (self.length, *(1,) * (ndim - len(self.shape)), *self.shape))


# A rule yields the nodes that it needs stacked, so that a deep graph takes no recursion.
Rule: TypeAlias = Generator[Sequence[Expression], Stack, Stack]


def reshape(x: Expression, shape: Shape) -> Expression:
    if x.shape == shape:
        return x
    source = x.args[0] if isinstance(x, Reshape) else x
    return source if source.shape == shape else Reshape(source, shape)


def transpose(x: Expression, axes: Sequence[int]) -> Expression:
    return x if list(axes) == sorted(axes) else Transpose(x, tuple(axes))


def weighted(x: Expression, weights: Array) -> Expression:
    """Each member of x times its weight."""
    if np.all(weights == weights[0]):
        return x if weights[0] == 1 else Combination([x], [float(weights[0])], x.shape)
    return Multiply(Constant(weights.reshape(-1, *(1,) * (x.ndim - 1))), x, warn=False)


def stacked_data(constants: Sequence[Constant]) -> Stack:
    first, count = constants[0], len(constants)
    if first.shape:
        key = data_key(first.data)
        if all(constant is first or data_key(constant.data) == key for constant in constants):
            return Stack(first, None, count)
        return Stack.of(Constant(np.array([dense(constant.data) for constant in constants])))
    numbers = np.array([constant.data for constant in constants])
    return Stack(first, None, count) if np.all(numbers == numbers[0]) else Stack.of(Constant(numbers))


def as_slice(places: Array) -> slice | None:
    """The slice that picks these places, if they are evenly spaced."""
    start, step = int(places[0]), int(places[1] - places[0]) if places.size > 1 else 1
    if not step or np.any(np.diff(places) != step):
        return None
    stop = start + step * places.size
    return slice(start, stop if stop >= 0 else None, step)


def sliced(x: Expression, key: Sequence[slice | Array]) -> Expression:
    return Index(x, tuple(key)).simplified()


def taken(x: Expression, places: Array, axis: int) -> Expression:
    return sliced(x, [*[slice(None)] * axis, as_slice(places) or places])


def gathered(x: Expression, coordinates: Sequence[Array], shape: Shape) -> Expression:
    """x[coordinates], for arrays that broadcast to `shape`; by slices where that is possible.

    The compiler sees a slice of a variable as a block of it, and a slice of a sparse matrix stays sparse.
    """
    key: list[slice | Array] = []
    along: list[int] = []  # the axis of the result that each axis of x runs along, or -1
    for places in coordinates:
        full = np.broadcast_to(places, shape)
        moving = [axis for axis in range(len(shape)) if np.any(full != full.take([0], axis))]
        if len(moving) > 1 or (moving and moving[0] in along):
            break
        line = full[tuple(slice(None) if axis in moving else slice(1) for axis in range(len(shape)))].ravel()
        key.append(as_slice(line) or line)
        along.append(moving[0] if moving else -1)
    lists = sum(isinstance(part, np.ndarray) for part in key)
    if len(key) == x.ndim and lists <= 1:
        used = [axis for axis in along if axis >= 0]
        block = reshape(sliced(x, key), tuple(shape[axis] for axis in used))
        spread = tuple(n if axis in used else 1 for axis, n in enumerate(shape))
        return expand(reshape(transpose(block, np.argsort(used).tolist()), spread), shape)
    arrays = tuple(np.ascontiguousarray(np.broadcast_to(places, shape)) for places in coordinates)
    if math.prod(shape) == x.size:  # all of x, by rows or by columns
        for axes in (range(x.ndim), range(x.ndim)[::-1]):
            flat = np.ravel_multi_index([arrays[axis] for axis in axes], [x.shape[axis] for axis in axes])
            if np.array_equal(flat.ravel(), np.arange(x.size)):
                return reshape(transpose(x, axes), shape)
    return Index(x, arrays)
