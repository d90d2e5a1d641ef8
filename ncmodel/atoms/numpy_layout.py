"""NumPy's functions that move or select entries, in terms of the atoms."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from ncmodel.arrays import Array
from ncmodel.atoms.layout import concatenate, diag, hstack, reshape, transpose, vstack
from ncmodel.errors import ShapeError, UsageError
from ncmodel.expressions.calls import as_operand, as_operands
from ncmodel.expressions.data import dense
from ncmodel.expressions.expression import Expression
from ncmodel.expressions.leaves import Constant
from ncmodel.expressions.partitioned import refuse_dask
from ncmodel.expressions.registry import NUMPY, numpy_function
from ncmodel.expressions.shapes import as_axes, described
from ncmodel.expressions.text import text


def fixed(item: Any, role: str) -> Any:
    """An argument that must be plain numbers."""
    refuse_dask(item, role)
    if isinstance(item, Constant):
        return dense(item.data)
    if isinstance(item, Expression) or hasattr(item, "relation"):
        raise UsageError(
            f"{role} must be fixed numbers, not {text(item)}. To branch on a variable, "
            "use maximum, minimum, pos, or elementwise with a Piecewise formula.",
            item,
        )
    return item


def phantom(x: Expression) -> Array:
    """An array of x's shape in no memory: NumPy checks arguments and finds shapes on it."""
    return np.broadcast_to(0.0, x.shape)


def flat(x: Expression) -> Expression:
    return x if x.ndim == 1 else reshape(x, -1)


def by_shape(function: Callable[..., Any]) -> Callable[..., Any]:
    return lambda x, *args, **options: reshape(x, function(phantom(x), *args, **options).shape)


def by_axes(function: Callable[..., Any]) -> Callable[..., Any]:
    def build(x: Expression, *args: Any, **options: Any) -> Expression:
        moved = function(np.broadcast_to(0.0, range(x.ndim)), *args, **options)  # axis i has length i
        return transpose(x, moved.shape)

    return build


def by_position(function: Callable[..., Any]) -> Callable[..., Any]:
    """What the function does to the entries' positions, done to the entries."""

    def build(x: Any, *args: Any, **options: Any) -> Any:
        x, others = as_operand(x), [fixed(arg, f"The arguments of numpy.{function.__name__}") for arg in args]
        return flat(x)[function(np.arange(x.size).reshape(x.shape), *others, **options)]

    return build


def along_axis(function: Callable[..., Any]) -> Callable[..., Any]:
    """The same for a function of one axis, which needs the positions along that axis only."""

    def build(x: Any, argument: Any, axis: int | None = None, **options: Any) -> Any:
        x = flat(as_operand(x)) if axis is None else as_operand(x)
        (along,) = as_axes(axis, x)
        given = fixed(argument, f"The second argument of numpy.{function.__name__}")
        return x[(*[slice(None)] * along, function(np.arange(x.shape[along]), given, **options))]

    return build


def in_pieces(function: Callable[..., Any], default_axis: int) -> Callable[..., Any]:
    def build(x: Expression, sections: Any, axis: int = default_axis) -> list[Expression]:
        (along,) = as_axes(0 if function is np.hsplit and x.ndim == 1 else axis, x)
        cut = np.array_split if function is np.array_split else np.split
        runs = [
            slice(p[0], p[-1] + 1) if p.size else slice(0) for p in cut(np.arange(x.shape[along]), sections)
        ]
        return [x[(*[slice(None)] * along, run)] for run in runs]

    return build


def plainly(function: Callable[..., Any]) -> Callable[..., Any]:
    """A function of the shape alone."""
    return lambda x, *args, **options: function(phantom(x), *args, **options)


def each(function: Callable[..., Any]) -> Callable[..., Any]:
    def build(*items: Any) -> Any:
        results = tuple(by_shape(function)(x) for x in as_operands(items))
        return results[0] if len(results) == 1 else results

    return build


NUMPY.update({f.__name__: by_shape(f) for f in (np.squeeze, np.expand_dims)})
NUMPY.update({f.__name__: by_axes(f) for f in (np.swapaxes, np.moveaxis, np.rollaxis, np.matrix_transpose)})
NUMPY.update({f.__name__: by_position(f) for f in (np.rot90, np.resize, np.take_along_axis)})
NUMPY.update({f.__name__: along_axis(f) for f in (np.take, np.repeat, np.delete)})
NUMPY.update(
    {f.__name__: in_pieces(f, int(f is np.hsplit)) for f in (np.split, np.array_split, np.hsplit, np.vsplit)}
)
NUMPY.update({f.__name__: plainly(f) for f in (np.shape, np.size, np.ndim, np.zeros_like, np.ones_like)})
NUMPY.update({f.__name__: each(f) for f in (np.atleast_1d, np.atleast_2d, np.atleast_3d)})


@numpy_function()
def ravel(x: Expression, order: str = "C") -> Expression:
    return reshape(x, -1) if order == "C" else reshape(x, -1, order=order)


@numpy_function()
def flip(x: Expression, axis: Any = None) -> Expression:
    axes = as_axes(axis, x)
    return x[tuple(slice(None, None, -1 if i in axes else None) for i in range(x.ndim))]


NUMPY.update(flipud=lambda x: flip(x, 0), fliplr=lambda x: flip(x, 1))


@numpy_function()
def roll(x: Expression, shift: Any, axis: Any = None) -> Expression:
    if axis is None:
        rolled: Expression = along_axis(np.roll)(x, shift)
        return rolled if x.ndim == 1 else reshape(rolled, x.shape)
    for steps, along in np.broadcast(shift, axis):
        x = along_axis(np.roll)(x, steps, along)
    return x


@numpy_function()
def tile(x: Expression, reps: Any) -> Expression:
    counts = np.atleast_1d(fixed(reps, "The repetitions of numpy.tile")).tolist()
    if len(counts) > x.ndim:
        x = reshape(x, (1,) * (len(counts) - x.ndim) + x.shape)
    for axis, count in enumerate(counts, x.ndim - len(counts)):
        x = x if count == 1 else along_axis(np.tile)(x, count, axis)
    return x


@numpy_function()
def broadcast_to(x: Expression, shape: Any) -> Expression:
    target = np.broadcast_to(phantom(x), shape).shape
    if target == x.shape:
        return x
    return reshape(x, (1,) * (len(target) - x.ndim) + x.shape) + np.zeros(target)


@numpy_function()
def diagonal(x: Expression, offset: int = 0, axis1: int = 0, axis2: int = 1) -> Expression:
    if x.ndim == 2 and as_axes((axis1, axis2), x) == (0, 1):
        return diag(x, offset) if offset else diag(x)
    entries: Expression = by_position(np.diagonal)(x, offset, axis1, axis2)
    return entries


NUMPY.update(
    triu=lambda x, k=0: np.triu(np.ones(x.shape[-2:]), k) * x,
    tril=lambda x, k=0: np.tril(np.ones(x.shape[-2:]), k) * x,
    diagflat=lambda x, k=0: diag(flat(x), k),
    column_stack=lambda parts: hstack([x if x.ndim > 1 else reshape(x, (-1, 1)) for x in as_operands(parts)]),
    dstack=lambda parts: concatenate([by_shape(np.atleast_3d)(x) for x in as_operands(parts)], 2),
    append=lambda x, values, axis=None: concatenate([x, values], axis),
)


@numpy_function()
def block(blocks: Any) -> Expression:
    if not isinstance(blocks, list):
        return as_operand(blocks)
    if not any(isinstance(row, list) for row in blocks):
        return hstack(blocks)
    return vstack(
        [hstack([x if x.ndim > 1 else reshape(x, (1, -1)) for x in as_operands(row)]) for row in blocks]
    )


@numpy_function()
def insert(x: Any, obj: Any, values: Any, axis: int | None = None) -> Expression:
    x, values = as_operands([x, values])
    old, new = np.arange(x.size).reshape(x.shape), x.size + np.arange(values.size).reshape(values.shape)
    return concatenate([x, values], None)[np.insert(old, fixed(obj, "The index of numpy.insert"), new, axis)]


@numpy_function()
def pad(x: Expression, pad_width: Any, mode: str = "constant", constant_values: Any = 0.0) -> Expression:
    if mode in ("edge", "wrap", "reflect", "symmetric"):
        padded: Expression = by_position(np.pad)(x, pad_width, mode=mode)
        return padded
    if mode != "constant" or np.ndim(constant_values):
        raise UsageError("numpy.pad of an expression takes one constant, or repeats entries at the ends.", x)
    positions = np.pad(np.arange(x.size).reshape(x.shape), pad_width, constant_values=x.size)
    return concatenate([x, constant_values], None)[positions]


@numpy_function()
def where(condition: Any, a: Any, b: Any) -> Any:
    mask = np.asarray(fixed(condition, "The condition of numpy.where"))
    a, b = as_operands([a, b])
    if mask.dtype.kind not in "biuf":
        raise ShapeError(f"numpy.where needs an array of booleans to choose from {described([a, b])}.", a, b)
    return (mask != 0) * a + (mask == 0) * b
