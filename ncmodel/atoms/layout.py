"""Atoms that move entries without changing them: indexing, reshaping, transposing and stacking."""

from __future__ import annotations

import itertools
import math
import operator as builtin_operators
from collections.abc import Hashable, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp

from ncmodel.arrays import Array, Shape
from ncmodel.atoms.cautions import diagonal_doubt, warn
from ncmodel.errors import ShapeError
from ncmodel.expressions.atom import Known, Rearrangement, Values
from ncmodel.expressions.calls import atom, operator
from ncmodel.expressions.data import canonical, is_operator
from ncmodel.expressions.expression import Expression
from ncmodel.expressions.interval import (
    Interval,
)
from ncmodel.expressions.leaves import Constant, Variable
from ncmodel.expressions.shapes import as_axes, described, reduced_shape
from ncmodel.expressions.text import text
from ncmodel.linalg.lowrank import LowRank


class BadIndex(ShapeError, IndexError):
    """An index that does not fit its expression."""


class Index(Rearrangement):
    """x[key], for a tuple of integers, slices, None, Ellipsis and integer arrays."""

    def __init__(self, x: Expression, key: tuple[Any, ...]) -> None:
        self.key = key
        if len(key) == 1 and type(key[0]) is int and x.shape and -x.shape[0] <= key[0] < x.shape[0]:
            self.is_basic, self.shape = True, x.shape[1:]  # x[t], as loops write it
            self.attach((x,))
            return
        self.is_basic = not any(isinstance(part, np.ndarray) for part in key)
        try:
            phantom = np.ndarray(x.shape, bool, b"\0", strides=(0,) * x.ndim)  # any size, in no memory
            shape = phantom[key].shape
        except (IndexError, TypeError, ValueError) as error:
            raise BadIndex(
                f"The index {text(list(key))} does not fit {described([x])}: {error}.", x
            ) from None
        super().__init__([x], shape)

    def settings(self) -> Hashable:
        return tuple(
            (part.shape, part.tobytes() if part.size < 1000 else id(part))
            if isinstance(part, np.ndarray)
            else repr(part)
            for part in self.key
        )

    @cached_property
    def positions(self) -> Array:
        """The flat position in the argument of each entry."""
        shape = self.args[0].shape
        if len(self.key) == len(shape) > 0 and all(isinstance(part, (int, np.ndarray)) for part in self.key):
            return np.asarray(np.ravel_multi_index(self.key, shape, mode="wrap"))
        flat = np.zeros(self.shape, np.intp)
        for axis, count in enumerate(shape):
            along = np.arange(count).reshape((-1,) + (1,) * (len(shape) - axis - 1))
            flat = flat * count + np.broadcast_to(along, shape)[self.key]
        return np.asarray(flat)

    def evaluate(self, *args: Array) -> Array:
        return args[0][self.key] if self.is_basic else args[0].take(self.positions)

    def evaluate_data(self, *args: Any) -> Any:
        (data,) = args
        if isinstance(data, LowRank) or sp.issparse(data):
            if sp.issparse(data) and len(self.key) <= 2 == self.ndim and self.is_submatrix():
                return data[self.key]
            rows, columns = np.divmod(self.positions.ravel(), data.shape[1])
            entries = data.entries(rows, columns) if isinstance(data, LowRank) else data[rows, columns]
            return super().evaluate_data(data) if not self.size else np.asarray(entries).reshape(self.shape)
        return super().evaluate_data(data)

    def is_submatrix(self) -> bool:
        lists = [part for part in self.key if not isinstance(part, slice)]
        return len(lists) <= 1 and all(isinstance(part, np.ndarray) and part.ndim == 1 for part in lists)

    def pullback(self, k: int, bar: Array, args: Values, saved: Any) -> Array:
        x = self.args[0]
        if not self.is_basic:
            return np.bincount(self.positions.ravel(), bar.ravel(), x.size).reshape(x.shape)
        gradient = np.zeros(x.shape)
        gradient[self.key] = bar
        return gradient

    def simplified(self) -> Expression:
        x = self.args[0]
        forwards = all(isinstance(part, slice) and (part.step or 1) > 0 for part in self.key)
        return x if forwards and self.shape == x.shape else self

    def repeats(self) -> int:
        """The most times that one entry is taken."""
        return 1 if self.is_basic else int(np.unique(self.positions, return_counts=True)[1].max(initial=1))

    def gain(self, k: int, known: Known) -> float:
        return math.sqrt(self.repeats())


class Scatter(Rearrangement):
    """Zeros of `shape`, with the argument's entries at distinct flat positions."""

    def __init__(self, x: Expression, positions: Array, shape: Shape) -> None:
        self.positions = positions
        super().__init__([x], shape)

    def settings(self) -> Hashable:
        return self.positions.tobytes()

    def evaluate(self, *args: Array) -> Array:
        full = np.zeros(self.size, np.result_type(args[0], float))
        full[self.positions] = args[0]
        return full.reshape(self.shape)

    def evaluate_data(self, *args: Any) -> Any:
        if self.ndim == 2 and not self.degree and self.size > 10_000:
            return sp.csr_array((args[0], np.divmod(self.positions, self.shape[1])), shape=self.shape)
        return super().evaluate_data(*args)

    def pullback(self, k: int, bar: Array, args: Values, saved: Any) -> Array:
        return bar.take(self.positions)

    def span(self, known: Known) -> Interval:
        shape = self.args[0].shape
        return Interval(*(self.evaluate(np.broadcast_to(end, shape)) for end in (known[0].lo, known[0].hi)))


class Reshape(Rearrangement):
    """In C order."""

    def __init__(self, x: Expression, shape: Shape) -> None:
        super().__init__([x], shape)

    def evaluate(self, *args: Array) -> Array:
        return args[0].reshape(self.shape)

    def pullback(self, k: int, bar: Array, args: Values, saved: Any) -> Array:
        return bar.reshape(self.args[0].shape)

    def simplified(self) -> Expression:
        x = self.args[0]
        source = x.args[0] if isinstance(x, Reshape) else x
        return source if source.shape == self.shape else self if source is x else Reshape(source, self.shape)


class Transpose(Rearrangement):
    def __init__(self, x: Expression, axes: Shape) -> None:
        self.axes = axes
        self.inverse = tuple(axes.index(axis) for axis in range(x.ndim))
        super().__init__([x], tuple(x.shape[axis] for axis in axes))

    def settings(self) -> Hashable:
        return self.axes

    def evaluate(self, *args: Array) -> Array:
        return args[0].transpose(self.axes)

    def evaluate_data(self, *args: Any) -> Any:
        if self.axes == (1, 0) and (sp.issparse(args[0]) or is_operator(args[0])):
            return args[0].T
        return super().evaluate_data(*args)

    def pullback(self, k: int, bar: Array, args: Values, saved: Any) -> Array:
        return bar.transpose(self.inverse)

    def simplified(self) -> Expression:
        x = self.args[0]
        if self.axes == tuple(range(self.ndim)) or (isinstance(x, Variable) and x.symmetric):
            return x
        return x.args[0] if isinstance(x, Transpose) and x.axes == self.inverse else self


class Concatenate(Rearrangement):
    def __init__(self, args: Sequence[Expression], axis: int) -> None:
        first = args[0].shape
        for arg in args:
            if (
                arg.shape[:axis] != first[:axis]
                or arg.shape[axis + 1 :] != first[axis + 1 :]
                or arg.ndim != len(first)
            ):
                raise ShapeError(f"Cannot join {described([args[0], arg])} along axis {axis}.", arg)
        self.axis = axis
        self.edges = [0, *itertools.accumulate(arg.shape[axis] for arg in args)]
        super().__init__(args, (*first[:axis], self.edges[-1], *first[axis + 1 :]))

    def settings(self) -> Hashable:
        return self.axis

    def evaluate(self, *args: Array) -> Array:
        return np.concatenate(args, self.axis)

    def evaluate_data(self, *args: Any) -> Any:
        if not self.degree and any(map(sp.issparse, args)) and not any(map(is_operator, args)):
            return (sp.hstack if self.axis else sp.vstack)([sp.csr_array(arg) for arg in args], format="csr")
        return super().evaluate_data(*args)

    def pullback(self, k: int, bar: Array, args: Values, saved: Any) -> Array:
        return bar[(slice(None),) * self.axis + (slice(self.edges[k], self.edges[k + 1]),)]

    def simplified(self) -> Expression:
        return self.args[0] if len(self.args) == 1 else self

    def span(self, known: Known) -> Interval:
        pairs = [(known[k], arg.shape) for k, arg in enumerate(self.args)]
        lo = self.evaluate(*(np.broadcast_to(part.lo, shape) for part, shape in pairs))
        return Interval(lo, self.evaluate(*(np.broadcast_to(part.hi, shape) for part, shape in pairs)))

    def radius(self, known: Known) -> float:
        return math.hypot(*map(known.radius, range(len(self.args))))


def reshaped(x: Expression, shape: Shape) -> Expression:
    """For use inside atoms and the compiler: the result prints as x does."""
    if x.shape == shape:
        return x
    node = Reshape(x, shape)
    node.written = x.written
    return node


def joined(parts: Sequence[Expression]) -> Expression:
    """The entries of all the parts, end to end."""
    return Concatenate([reshaped(part, (part.size,)) for part in parts], 0).simplified()


def as_rows(x: Expression, axis: Any, keepdims: bool = False) -> tuple[Expression, Shape]:
    """A matrix with the entries along `axis` in each row, and the shape that a reduction along it has."""
    if not x.size:
        raise ShapeError(f"{described([x])} has no entries.", x)
    axes = as_axes(axis, x)
    order = (*(i for i in range(x.ndim) if i not in axes), *sorted(axes))
    moved = x if order == tuple(range(x.ndim)) else transpose(x, order)
    columns = math.prod(x.shape[i] for i in axes)
    return reshaped(moved, (x.size // columns, columns)), reduced_shape(x.shape, axes, keepdims)


def index_parts(part: Any, x: Expression) -> tuple[Any, ...]:
    if part is None or part is Ellipsis or isinstance(part, slice) or type(part) is int:
        return (part,)
    if isinstance(part, Expression) and not isinstance(part, Constant) or hasattr(part, "relation"):
        raise BadIndex(f"An index of {text(x)} must be fixed numbers, not {text(part)}.", x)
    data = part.data if isinstance(part, Constant) else part
    if sp.issparse(data):
        return tuple(canonical(data).nonzero())
    array = np.array(data)
    if isinstance(part, Constant) and np.all(array == np.round(array)) or not array.size:
        array = array.astype(np.intp)
    if array.dtype.kind not in "iub":
        raise BadIndex(f"An index of {text(x)} must be integers or booleans, not {array.dtype}.", x)
    if array.dtype == bool:
        return (array,)
    return (array.astype(np.intp, copy=False) if array.ndim else int(array),)


@operator("[]")
def index(x: Expression, key: Any) -> Expression:
    if type(key) is int:
        return Index(x, (key,))
    parts = [p for part in (key if isinstance(key, tuple) else (key,)) for p in index_parts(part, x)]
    node = Index(x, tuple(parts))  # NumPy checks the masks' shapes
    masks = [isinstance(part, np.ndarray) and part.dtype == bool and part.ndim > 0 for part in parts]
    if any(masks):
        node.key = tuple(
            p for part, mask in zip(parts, masks, strict=True) for p in (part.nonzero() if mask else [part])
        )
    return node


@operator("T")
def transposed(x: Expression) -> Expression:
    return x if x.ndim < 2 else Transpose(x, tuple(reversed(range(x.ndim))))


@atom("transpose")
def transpose(x: Expression, axes: Any = None) -> Expression:
    """The axes reversed, or put in the order `axes`."""
    order = tuple(reversed(range(x.ndim))) if axes is None else as_axes(axes, x)
    if len(order) != x.ndim:
        raise ShapeError(f"axes={text(axes)} does not fit {described([x])}.", x)
    return Transpose(x, order)


@atom("reshape")
def reshape(x: Expression, shape: Any, order: str = "C") -> Expression:
    """The same entries in another shape, read row by row ("C") or column by column ("F")."""
    if order not in ("C", "F"):
        raise ShapeError(f'The order of reshape is "C" or "F", not {order!r}.', x)
    try:
        sizes = [builtin_operators.index(n) for n in (shape if isinstance(shape, (tuple, list)) else [shape])]
    except TypeError:
        raise ShapeError(f"A shape is made of integers, not {text(shape)}.", x) from None
    if sizes.count(-1) == 1 and 0 not in sizes:
        sizes[sizes.index(-1)] = x.size // -math.prod(sizes)
    if math.prod(sizes) != x.size or any(n < 0 for n in sizes):
        raise ShapeError(f"Cannot reshape {described([x])} to {text(shape)}.", x)
    return Reshape(x, tuple(sizes)) if order == "C" else transposed(Reshape(x.T, tuple(sizes[::-1])))


@atom()
def vec(x: Expression, order: str = "F") -> Expression:
    """The columns, stacked into a vector."""
    return reshape(x, -1, order)


@atom("diag")
def diag(x: Expression, k: int = 0) -> Expression:
    """The matrix with a vector on its k-th diagonal, or that diagonal of a matrix."""
    if x.ndim not in (1, 2):
        raise ShapeError(f"diag needs a vector or a matrix, not {described([x])}.", x)
    warn(diagonal_doubt(x))
    row, column = max(-k, 0), max(k, 0)
    if x.ndim == 2:
        along = np.arange(min(x.shape[0] - row, x.shape[1] - column))
        return Index(x, (along + row, along + column))
    n, along = x.size + abs(k), np.arange(x.size)
    return Scatter(x, (along + row) * n + along + column, (n, n))


def require_some(parts: Sequence[Expression]) -> None:
    if not parts:
        raise ShapeError("There is nothing to stack: the list is empty.")


@atom("concatenate")
def concatenate(parts: Sequence[Expression], axis: int | None = 0) -> Expression:
    """The parts joined along an axis that they have."""
    require_some(parts)
    if axis is None:
        return Concatenate([reshaped(part, (part.size,)) for part in parts], 0)
    return Concatenate(parts, *as_axes(axis, parts[0]))


@atom("stack")
def stack(parts: Sequence[Expression], axis: int = 0) -> Expression:
    """The parts joined along a new axis."""
    require_some(parts)
    first = parts[0]
    (new,) = as_axes(axis, first, first.ndim + 1)
    for part in parts:
        if part.shape != first.shape:
            raise ShapeError(f"stack needs equal shapes, not {described([first, part])}.", part)
    return Concatenate([reshaped(part, (*first.shape[:new], 1, *first.shape[new:])) for part in parts], new)


@atom("hstack")
def hstack(parts: Sequence[Expression]) -> Expression:
    """Scalars and vectors end to end, or matrices side by side."""
    require_some(parts)
    return Concatenate([reshaped(part, part.shape or (1,)) for part in parts], int(parts[0].ndim > 1))


@atom("vstack")
def vstack(parts: Sequence[Expression]) -> Expression:
    """The parts one above another; a vector is a row."""
    require_some(parts)
    return Concatenate([reshaped(part, (1,) * (2 - part.ndim) + part.shape) for part in parts], 0)


@atom("block")
def bmat(blocks: Any) -> Expression:
    """The matrix made of a list of rows of blocks."""
    return vstack([hstack(row) for row in blocks])
