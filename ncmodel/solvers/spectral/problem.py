"""A spectral problem as the methods see it.

minimise  f1(X) + sum over disjoint blocks b of f2_b(sigma(X_b)) + h_b(sigma(X_b)),  |X|_F <= radius
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, TypeAlias

import numpy as np
import scipy.sparse as sp

from ncmodel.arrays import Array, inner
from ncmodel.errors import DomainError, ShapeError
from ncmodel.proximal import ProxFunction, Separable

Smooth: TypeAlias = Callable[[Array], tuple[float, Array]]  # a point -> the value and the gradient


@dataclass(frozen=True)
class Sampled:
    """f1(X) = loss(X[rows, cols]) + ridge/2 |X|^2. Positions may repeat."""

    rows: Array
    cols: Array
    loss: Smooth
    ridge: float = 0.0
    quadratic: bool = False  # the loss is, so that its curvature is measured once

    def __call__(self, X: Array) -> tuple[float, Array]:
        value, slopes = self.loss(X[self.rows, self.cols])
        places = self.rows * np.intp(X.shape[1]) + self.cols
        gradient = np.bincount(places, slopes, X.size).astype(float, copy=False).reshape(X.shape)
        if self.ridge:
            return value + self.ridge * inner(X, X) / 2, gradient + self.ridge * X
        return value, gradient


@dataclass(frozen=True, eq=False)
class Block:
    """The submatrix in the given rows and columns, and the penalty on its singular values.

    `f2` is symmetric, has slope 0 at a value of 0, and is called with all `count` values, none negative.
    `h` ignores the order and the signs of the values; a number stands for that multiple of their sum.
    """

    rows: Array
    cols: Array
    f2: Smooth | None = None
    h: ProxFunction | float = 0.0

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.rows), len(self.cols)

    @property
    def count(self) -> int:
        return min(self.shape)

    @cached_property
    def index(self) -> tuple[Any, ...]:
        """What picks the block from a dense matrix."""
        if all((np.diff(lines) == 1).all() for lines in (self.rows, self.cols)):
            return tuple(slice(lines[0], lines[-1] + 1) for lines in (self.rows, self.cols))
        return np.ix_(self.rows, self.cols)

    @property
    def slope(self) -> float:
        """The multiple of the nuclear norm that h is; NaN if it is something else."""
        return math.nan if isinstance(self.h, ProxFunction) else self.h

    def convex_part(self, count: int) -> ProxFunction:
        return self.h if isinstance(self.h, ProxFunction) else Separable(count, left=-self.h, right=self.h)

    def smooth_part(self, values: Array) -> tuple[float, Array]:
        """f2, extended evenly, at these values followed by zeros."""
        if self.f2 is None:
            return 0.0, np.zeros(len(values))
        padded = np.zeros(self.count)
        np.abs(values, out=padded[: len(values)])
        value, gradient = self.f2(padded)
        return float(value), np.where(values == 0, 0.0, np.sign(values) * gradient[: len(values)])


@dataclass(frozen=True)
class Curvatures:
    """(m1, M1) of f1 and (m2, M2) of f2, on all matrices. `unbounded` names the terms that lack a bound."""

    m1: float = math.inf
    M1: float = math.inf
    m2: float = math.inf
    M2: float = math.inf
    unbounded: Sequence[str] = ()


@dataclass(frozen=True)
class SpectralProblem:
    shape: tuple[int, int]
    f1: Sampled | Smooth
    blocks: Sequence[Block]
    radius: float = math.inf
    curvatures: Callable[[], Curvatures] = Curvatures  # may be slow: the fast variant never calls it

    def __post_init__(self) -> None:
        if not self.radius >= 0 or any(block.slope < 0 for block in self.blocks):
            raise DomainError("The radius, and the multiples of the nuclear norm, must not be negative.")
        placed = [*self.blocks, self.f1] if isinstance(self.f1, Sampled) else self.blocks
        for each in placed:
            for lines, count in zip((each.rows, each.cols), self.shape, strict=True):  # type: ignore[attr-defined]
                if len(lines) and not 0 <= lines.min() <= lines.max() < count:
                    raise ShapeError(f"An index lies outside a matrix of shape {self.shape}.")
        if not self.blocks or not all(block.count for block in self.blocks):
            raise ShapeError("A spectral problem needs at least one block, and none may be empty.")
        if overlap(self.shape, [(block.rows, block.cols) for block in self.blocks]):
            raise ShapeError("The blocks of a spectral problem must not share an entry.")

    @property
    def size(self) -> int:
        return self.shape[0] * self.shape[1]

    @property
    def covered(self) -> bool:
        """Whether every entry lies in a block."""
        return sum(math.prod(block.shape) for block in self.blocks) == self.size

    def reach(self) -> float:
        """A bound on |X| over the domain."""
        radii = [block.convex_part(block.count).radius() for block in self.blocks]
        return min(self.radius, math.hypot(*radii) if self.covered else math.inf)


def overlap(shape: tuple[int, ...], blocks: Sequence[tuple[Array, Array]]) -> bool:
    """Whether the (rows, columns) of some blocks meet, or one of them names a line twice."""
    meets = []
    for axis, count in enumerate(shape):
        owners = np.repeat(np.arange(len(blocks)), [len(block[axis]) for block in blocks])
        lines = np.concatenate([block[axis] for block in blocks])
        member = sp.csr_array((np.ones(len(lines)), (owners, lines)), shape=(len(blocks), count))
        if member.nnz < len(lines):
            return True
        meets.append(member @ member.T)
    return bool(meets[0].multiply(meets[1]).nnz > len(blocks))
