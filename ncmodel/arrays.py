"""The array type, and the few functions of arrays that every layer uses."""

from __future__ import annotations

import math
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from ncmodel.errors import DataError

Array: TypeAlias = NDArray[Any]
Shape: TypeAlias = tuple[int, ...]

EPS = float(np.finfo(float).eps)


def inner(a: Array, b: Array) -> float:
    return float(np.vdot(a, b))


def length(a: Array) -> float:
    """The Euclidean norm, whatever the shape."""
    return math.sqrt(np.vdot(a, a))


def root_mean_square(vector: Array) -> float:
    return length(vector) / math.sqrt(vector.size or 1)


def scattered(part: Array, index: Array, size: int) -> Array:
    """A vector that is `part` at `index`, and 0 elsewhere."""
    whole = np.zeros(size)
    whole[index] = part
    return whole


def refuse_masked(data: object, what: str = "The data") -> None:
    """`np.asarray` would use the numbers under a mask, also of the rows in a list."""
    if isinstance(data, (list, tuple)):
        if not {float, int}.issuperset(map(type, data)):
            for entry in data:
                refuse_masked(entry, what)
    elif isinstance(data, np.ma.MaskedArray) and np.ma.is_masked(data):
        raise DataError(f"{what} of shape {data.shape} has masked entries; fill or drop them.")


def unmasked(result: Any) -> Any:
    """A computed result, with NaN where it is masked: that is how `np.ma.log` says "no value"."""
    return np.ma.filled(result.astype(float), np.nan) if np.ma.is_masked(result) else result
