"""Small tools that the proximal maps share."""

from __future__ import annotations

import math
from typing import Any, TypeAlias

import numpy as np

from ncmodel.arrays import Array, length, refuse_masked
from ncmodel.errors import DataError, ShapeError
from ncmodel.proximal.base import ProxPoint

# A float, or an array with one number for each entry or row.
Numbers: TypeAlias = Any

# Overflow and NaN travel to the output, where the methods look for them.
quietly = np.errstate(all="ignore")


def numbers(given: Numbers, size: int, name: str) -> Numbers:
    """A float if all `size` numbers are equal, and otherwise a flat copy."""
    if isinstance(given, (float, int)) and size and given == given:
        return float(given)
    refuse_masked(given, name)
    array = np.asarray(given, float)
    if array.size not in (1, size):
        raise ShapeError(f"{name} has {array.size} entries, where 1 or {size} are needed")
    if not array.size:
        return 0.0
    if not any(array.strides):  # a broadcast scalar may be far too long to scan
        array = np.asarray(array.flat[0])
    least = float(array.min())
    if math.isnan(least):
        raise DataError(f"{name} contains NaN")
    return least if least == array.max() else array.flatten()


def anywhere(truths: Any) -> bool:
    """np.any, which is slow on the plain bool that comparing two floats gives."""
    return truths if isinstance(truths, bool) else bool(truths.any())


def vanishes(given: Numbers) -> bool:
    return isinstance(given, float) and given == 0.0


def spread_length(given: Numbers, size: int) -> float:
    """The Euclidean norm of `given` broadcast to `size` entries."""
    return length(given) if np.ndim(given) else abs(float(given)) * math.sqrt(size)


def per_row(given: Numbers) -> Numbers:
    """One number for each row, shaped to broadcast along the rows."""
    return given[:, None] if isinstance(given, np.ndarray) and given.ndim else given


def row_dots(a: Array, b: Array) -> Array:
    """Inner products along the last axis. NumPy's reductions are slow on very short rows."""
    columns = a.shape[-1]
    if not 0 < columns <= 4 or a.size < 1000:
        dots: Array = np.vecdot(a, b)
        return dots
    dots = a[..., 0] * b[..., 0]
    for column in range(1, columns):
        dots += a[..., column] * b[..., column]
    return dots


def row_lengths(x: Array) -> Array:
    lengths: Array = np.sqrt(row_dots(x, x))
    if not 1e-140 < lengths.max(initial=0.0) < math.inf and x.any():  # the squares left the range of floats
        lengths = np.hypot.reduce(x, axis=-1, initial=0.0)
    return lengths


def scale_rows(factors: Array, x: Array) -> Array:
    """factors[..., None] * x, as a new C-ordered array. Broadcasting is slow on very short rows."""
    columns = x.shape[-1]
    if columns > 4 or factors.size < 500:
        scaled: Array = np.multiply(factors[..., None], x, order="C")
        return scaled
    scaled = np.empty((*factors.shape, columns))
    for column in range(columns):
        np.multiply(factors, x[..., column], out=scaled[..., column])
    return scaled


def ratio(top: Numbers, bottom: Array, otherwise: float = 0.0) -> Array:
    """top / bottom, and `otherwise` where bottom is 0."""
    quotient: Array = np.divide(top, bottom, out=np.full(bottom.shape, otherwise), where=bottom != 0)
    return quotient


def balanced_step(x: Array, subgradient: Array) -> float:
    """A step t at which x + t * subgradient keeps the digits of both."""
    step = (length(x) or 1.0) / (length(subgradient) or 1.0)
    return step if 0 < step < math.inf else 1.0


def undefined(size: int) -> ProxPoint:
    """The answer to an input that is not finite."""
    return ProxPoint(np.full(size, np.nan), math.nan, np.full(size, np.nan))
