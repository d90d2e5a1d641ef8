"""The second-order cone, and the epigraph of any finite convex function."""

from __future__ import annotations

import math
from functools import cached_property

import numpy as np

from ncmodel.arrays import EPS, Array, inner, length
from ncmodel.errors import ShapeError
from ncmodel.proximal.base import ProxFunction, ProxJacobian, ProxPoint
from ncmodel.proximal.common import quietly, ratio, row_lengths, scale_rows, undefined
from ncmodel.proximal.jacobians import BlockDiagonal, Corrected, Deferred, Diagonal

MAX_ROOT_STEPS = 200


class SecondOrderCone(ProxFunction):
    """The indicator of |rest| <= t, where t is the first entry of each row."""

    is_indicator = is_cone = is_homogeneous = True

    def __init__(self, rows: int, columns: int) -> None:
        if columns < 1:
            raise ShapeError("each row of a second-order cone needs at least one entry")
        self.rows, self.columns, self.size = rows, columns, rows * columns

    def value(self, x: Array) -> float:
        return 0.0

    @quietly
    def prox(self, u: Array, step: float) -> ProxPoint:
        grid = u.reshape(self.rows, self.columns)
        height, lengths = grid[:, 0].copy(), row_lengths(grid[:, 1:])
        share = np.fmin(np.maximum(0.5 + 0.5 * height / lengths, 0.0), 1.0)
        lost = (1 - share) / step
        point, normal = scale_rows(share, grid), scale_rows(lost, grid)
        point[:, 0] = np.maximum(share * lengths, height)
        normal[:, 0] = np.minimum(-lost * lengths, height / step)
        return ProxPoint(point.ravel(), 0.0, normal.ravel(), Deferred(self._jacobian, point, share))

    def _jacobian(self, point: Array, share: Array) -> ProxJacobian:
        """On the surface it is 1 along the ray, 0 along the normal, and `share` around the axis."""
        surface = (share > 0) & (share < 1)
        ray = scale_rows(ratio(surface, point[:, 0]), point)
        normal = ray.copy()
        normal[:, 0] *= -1
        around = Diagonal(self.size, np.repeat(share, self.columns))
        return Corrected(around, [((1 - share) / 2, ray), (-share / 2, normal)])

    @quietly
    def support(self, x: Array) -> float:
        grid = x.reshape(self.rows, self.columns)
        return 0.0 if (row_lengths(grid[:, 1:]) <= -grid[:, 0] * (1 + 8 * EPS)).all() else math.inf

    def bounds(self) -> tuple[Array, Array]:
        lower = np.full(self.size, -math.inf)
        lower[:: self.columns] = 0.0
        return lower, np.broadcast_to(math.inf, self.size)

    def multipliers(self, x: Array, subgradient: Array) -> dict[str, Array]:
        return {"radius": np.maximum(-subgradient[:: self.columns], 0.0)}


class Epigraph(ProxFunction):
    """The indicator of inner(u) <= t on the vectors (t, u), for an inner that is finite everywhere."""

    is_indicator = True

    def __init__(self, inner: ProxFunction) -> None:
        self.inner, self.size = inner, inner.size + 1
        self.is_cone = self.is_homogeneous = inner.is_homogeneous

    def value(self, x: Array) -> float:
        return 0.0

    @quietly
    def prox(self, u: Array, step: float) -> ProxPoint:
        height, rest = float(u[0]), u[1:]
        excess = self.inner.value(rest) - height
        if not math.isfinite(excess):
            return undefined(self.size)
        if excess <= 0 and self._is_black_box:  # it has no Jacobian anywhere, and may have a domain
            point = np.append(height, self.inner.project(rest))
            return ProxPoint(point, 0.0, (u - point) / step)
        if excess <= 0:
            return ProxPoint(u.astype(float), 0.0, np.zeros(self.size), Diagonal(self.size, 1.0))
        rise, at = self._rise(height, rest, excess)
        rounding = 16 * EPS * length(u)
        top = min(max(at.value, height + rise - rounding), height + rise + rounding)
        point, normal = np.append(top, at.point), rise / step * np.append(-1.0, at.subgradient)
        return ProxPoint(point, 0.0, normal, None if at.jacobian is None else Deferred(self._jacobian, at))

    @cached_property
    def _is_black_box(self) -> bool:
        return self.inner.prox(np.ones(self.inner.size), 1.0).jacobian is None

    def _rise(self, height: float, rest: Array, excess: float) -> tuple[float, ProxPoint]:
        """The root s of inner(prox(rest, s)) - height - s, whose slope is -1 - <w, P w>."""
        low, high, rise = 0.0, excess, excess
        last, last_excess, stride, older_stride = 0.0, excess, math.inf, math.inf
        for _ in range(MAX_ROOT_STEPS):
            at = self.inner.prox(rest, rise)
            excess = at.value - height - rise
            low, high = (rise, high) if excess > 0 else (low, rise)
            if not abs(excess) > 2 * EPS * (abs(height) + rise) or high - low <= 4 * EPS * high:
                return rise, at
            if at.jacobian is None:
                slope = max((last_excess - excess) / (rise - last), 1.0)
            else:
                slope = 1 + float(at.jacobian.gram(at.subgradient[None])[0, 0])
            trial = rise + excess / slope
            if abs(trial - rise) <= 4 * EPS * rise or abs(excess) <= 2 * EPS * math.sqrt(slope) * length(
                rest
            ):
                return rise, at
            if not (low < trial < high and abs(trial - rise) < older_stride / 2):
                trial = math.sqrt(low) * math.sqrt(high) if low else high / 16
            older_stride, stride = stride, abs(trial - rise)
            last, last_excess, rise = rise, excess, trial
        return last, at

    def _jacobian(self, at: ProxPoint) -> ProxJacobian:
        assert at.jacobian is not None
        normal = np.append(-1.0, at.jacobian.apply(at.subgradient[None]))
        free = BlockDiagonal(self.size, [(slice(0, 1), Diagonal(1, 1.0)), (slice(1, self.size), at.jacobian)])
        return Corrected(free, [(np.array([-1 / (1 + inner(normal[1:], at.subgradient))]), normal[None])])

    def multipliers(self, x: Array, subgradient: Array) -> dict[str, Array]:
        return {"radius": np.maximum(-subgradient[:1], 0.0)}
