"""NumPy's rules for shapes and axes, with errors that name the expressions."""

from __future__ import annotations

import sys
import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np

from ncmodel.arrays import Array, Shape
from ncmodel.errors import NcmodelWarning, ShapeError
from ncmodel.expressions.expression import Expression
from ncmodel.expressions.text import text


def described(args: Sequence[Expression]) -> str:
    return " and ".join(f"{text(arg, 50)} of shape {arg.shape}" for arg in args[:4])


def broadcast(operation: str, args: Sequence[Expression], warn: bool = True) -> Shape:
    if len(args) == 2 and (args[0].shape == args[1].shape or not args[0].shape):
        return args[1].shape
    shapes = {arg.shape for arg in args if arg.shape}
    if len(shapes) <= 1:
        return shapes.pop() if shapes else ()
    try:
        shape = np.broadcast_shapes(*shapes)
    except ValueError:
        hint = " For a matrix product, use @." if operation == "*" else ""
        raise ShapeError(f"{operation} cannot broadcast {described(args)}.{hint}", *args) from None
    if warn and len(shape) == 2 and shape[0] > 1 and shapes == {shape[:1], (shape[0], 1)}:
        message = (
            f"{operation} pairs {described(args)}, which broadcast to {shape}. "
            "If a vector was meant, flatten the column with .ravel()."
        )
        warnings.warn(message, NcmodelWarning, stacklevel=caller_level())
    return shape


def caller_level() -> int:
    """The `stacklevel` of the first frame outside this package."""
    frame, level = sys._getframe(1), 1
    while frame.f_back is not None and frame.f_globals.get("__name__", "").startswith("ncmodel."):
        frame, level = frame.f_back, level + 1
    return level


def as_axes(axis: Any, x: Expression, ndim: int | None = None) -> Shape:
    ndim = x.ndim if ndim is None else ndim
    if axis is None:
        return tuple(range(ndim))
    axes = tuple(axis) if isinstance(axis, (tuple, list)) else (axis,)
    valid = all(isinstance(a, (int, np.integer)) and -ndim <= a < ndim for a in axes)
    if not valid or len({a % ndim for a in axes}) < len(axes):
        raise ShapeError(f"axis={text(axis)} does not fit {described([x])}.", x)
    return tuple(int(a) % ndim for a in axes)


def reduced_shape(shape: Shape, axes: Shape, keepdims: bool) -> Shape:
    return tuple(1 if i in axes else n for i, n in enumerate(shape) if keepdims or i not in axes)


def require_matrix(name: str, x: Expression, square: bool = False) -> None:
    if x.ndim != 2 or (square and x.shape[0] != x.shape[1]):
        raise ShapeError(f"{name} needs a {'square ' * square}matrix, not {described([x])}.", x)


def broadcast_axes(shape: Shape, to: Shape) -> Shape:
    """The axes of `to` along which `shape` is repeated."""
    padded = (1,) * (len(to) - len(shape)) + shape
    return tuple(i for i, (a, b) in enumerate(zip(padded, to, strict=True)) if a != b)


def unbroadcast(array: Array, shape: Shape) -> Array:
    """The adjoint of broadcasting from `shape`."""
    if array.shape == shape:
        return array
    total: Array = array.sum(broadcast_axes(shape, array.shape)).reshape(shape) if shape else array.sum()
    return total


def filled(array: Array, shape: Shape) -> Array:
    """The array broadcast to `shape`, with real strides: BLAS is slow on repeated entries."""
    if array.shape == shape:
        return array
    full = np.empty(shape, complex if array.dtype.kind == "c" else float)
    full[...] = array
    return full
