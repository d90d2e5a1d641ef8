"""The array type and the two reductions that every layer uses."""

from __future__ import annotations

import math
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]
Shape: TypeAlias = tuple[int, ...]

EPS = float(np.finfo(float).eps)


def inner(a: Array, b: Array) -> float:
    return float(np.vdot(a, b))


def length(a: Array) -> float:
    """The Euclidean norm, whatever the shape."""
    return math.sqrt(np.vdot(a, a))
