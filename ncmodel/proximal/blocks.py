"""A sum of functions of disjoint sets of entries."""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from functools import cached_property
from itertools import pairwise
from typing import TypeAlias

import numpy as np

from ncmodel.arrays import Array
from ncmodel.errors import ShapeError
from ncmodel.proximal.base import ProxFunction, ProxPoint
from ncmodel.proximal.jacobians import BlockDiagonal
from ncmodel.proximal.separable import Separable

Part: TypeAlias = tuple[slice | Array, ProxFunction]


class Blocks(ProxFunction):
    """The sum of function(x[index]) over `parts`. Entries that no part covers are free."""

    def __init__(self, size: int, parts: Sequence[Part]) -> None:
        self.size, self.parts = size, list(parts)
        functions = [function for _, function in self.parts]
        self.is_indicator = all(function.is_indicator for function in functions)
        self.is_cone = all(function.is_cone for function in functions)
        self.is_homogeneous = all(function.is_homogeneous for function in functions)
        self.is_zero = all(function.is_zero for function in functions)
        indexed = [(_simplest(index, function.size, size), function) for index, function in self.parts]
        self._pieces = indexed + _free_parts(size, indexed)

    @cached_property
    def cover(self) -> list[Part]:
        """Parts that cover all entries. Separable ones become one, unless that would scatter a few slices."""
        simple = [(index, part) for index, part in self._pieces if isinstance(part, Separable)]
        if len(simple) < (2 if len(simple) == len(self._pieces) else 4):
            return self._pieces
        every = np.arange(self.size)
        positions = np.concatenate([every[index] for index, _ in simple])
        order = positions.argsort()
        arguments = [
            np.concatenate([np.broadcast_to(getattr(part, name), part.size) for _, part in simple])[order]
            for name in ("lower", "upper", "left", "right", "center", "quadratic")
        ]
        merged = _simplest(positions[order], order.size, self.size), Separable(order.size, *arguments)
        return [merged, *((index, part) for index, part in self._pieces if not isinstance(part, Separable))]

    @cached_property
    def _whole(self) -> ProxFunction | None:
        """The only part, if it takes all entries in their order."""
        if len(self.cover) == 1 and isinstance(self.cover[0][0], slice):
            return self.cover[0][1]
        return None

    def _joined(self, pieces: Iterable[Array], dtype: type = float) -> Array:
        if self._whole is not None:
            return next(iter(pieces))
        joined: Array = np.empty(self.size, dtype)
        for (index, _), piece in zip(self.cover, pieces, strict=True):
            joined[index] = piece
        return joined

    def value(self, x: Array) -> float:
        return sum((part.value(x[index]) for index, part in self.cover if not part.is_indicator), 0.0)

    def prox(self, u: Array, step: float) -> ProxPoint:
        if self._whole is not None:
            return self._whole.prox(u, step)
        point, subgradient, value, jacobians = np.empty(self.size), np.empty(self.size), 0.0, []
        for index, part in self.cover:
            at = part.prox(u[index], step)
            point[index], subgradient[index] = at.point, at.subgradient
            value += at.value
            if at.jacobian is not None:
                jacobians.append((index, at.jacobian))
        complete = len(jacobians) == len(self.cover)
        return ProxPoint(point, value, subgradient, BlockDiagonal(self.size, jacobians) if complete else None)

    def project(self, u: Array) -> Array:
        return self._joined(part.project(u[index]) for index, part in self.cover)

    def offset_length(self) -> float:
        return math.hypot(*(part.offset_length() for _, part in self._pieces))

    def support(self, x: Array) -> float:
        return sum((part.support(x[index]) for index, part in self.cover), 0.0)

    def bounds(self) -> tuple[Array, Array]:
        boxes = [part.bounds() for _, part in self.cover]
        return self._joined(box[0] for box in boxes), self._joined(box[1] for box in boxes)

    def radius(self) -> float:
        return math.hypot(*(part.radius() for _, part in self._pieces))

    def diameter(self) -> float:
        return math.hypot(*(part.diameter() for _, part in self._pieces))

    def lipschitz(self) -> float:
        return math.hypot(*(part.lipschitz() for _, part in self._pieces))

    def separable(self) -> Array:
        return self._joined((part.separable() for _, part in self.cover), bool)

    def rescaled(self, scale: Array) -> ProxFunction:
        return Blocks(self.size, [(index, part.rescaled(scale[index])) for index, part in self.parts])

    def nearest_subgradient(self, at: ProxPoint, gradient: Array) -> Array:
        return self._joined(
            part.nearest_subgradient(
                ProxPoint(at.point[index], math.nan, at.subgradient[index]), gradient[index]
            )
            for index, part in self.cover
        )

    def multipliers(self, x: Array, subgradient: Array) -> dict[str, Array]:
        """Those of bounds are laid out as x is; the others follow each other in the order of `parts`."""
        found: dict[str, Array] = {}
        for index, part in self.parts:
            for name, values in part.multipliers(x[index], subgradient[index]).items():
                if name not in ("lower", "upper"):
                    found[name] = np.concatenate([found.get(name, np.empty(0)), values])
                    continue
                if name not in found:
                    found[name] = np.zeros(self.size)
                found[name][index] = values
        return found


def _simplest(index: slice | Array, count: int, size: int) -> slice | Array:
    """A slice of step 1 where that is possible, and otherwise an array of positions."""
    if isinstance(index, slice):
        span = range(size)[index]
        if span.step == 1 and len(span) == count:
            return slice(span.start, span.start + count)
        index = np.arange(span.start, span.stop, span.step)
    positions = np.asarray(index, np.intp).ravel()
    if positions.size != count:
        raise ShapeError(f"a block of {positions.size} entries has a function of {count}")
    if count and not 0 <= positions.min() <= positions.max() < size:
        raise ShapeError(f"a block reaches outside the {size} entries")
    if count and (np.diff(positions) == 1).all():
        return slice(int(positions[0]), int(positions[0]) + count)
    return positions


def _free_parts(size: int, parts: Sequence[Part]) -> list[Part]:
    """Zero functions on the entries left over. Slices alone need no mask, which could be huge."""
    spans = sorted((index.start, index.stop) for index, _ in parts if isinstance(index, slice))
    gaps = [(before[1], after[0]) for before, after in pairwise([(0, 0), *spans, (size, size)])]
    if len(spans) == len(parts) and all(start <= stop for start, stop in gaps):
        gaps = [(start, stop) for start, stop in gaps if start < stop]
        if len(gaps) <= 4:
            return [(slice(start, stop), Separable(stop - start)) for start, stop in gaps]
    free = np.ones(size, bool)
    for index, _ in parts:
        free[index] = False
    left = np.flatnonzero(free)
    if left.size + sum(function.size for _, function in parts) != size:
        raise ShapeError("blocks must not share entries")
    return [(_simplest(left, left.size, size), Separable(left.size))] if left.size else []
