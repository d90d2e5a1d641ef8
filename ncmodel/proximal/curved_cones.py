"""The exponential and power cones. A projection onto either is a search for one number in each row."""

from __future__ import annotations

import math
from abc import abstractmethod
from collections.abc import Callable

import numpy as np

from ncmodel.arrays import Array
from ncmodel.proximal.base import ProxFunction, ProxJacobian, ProxPoint
from ncmodel.proximal.common import quietly, row_lengths, scale_rows
from ncmodel.proximal.jacobians import Corrected, Deferred, Diagonal

SECTIONS = 16  # of a bracket, tried at once: for few rows a NumPy call costs the same as for one


def last_true(holds: Callable[[Array], Array], low: Array, high: Array, rounds: int = 15) -> Array:
    """Where `holds` turns false between low and high, entry by entry. It gets a first axis of trials."""
    shares, width = np.arange(1, SECTIONS)[:, None], high - low
    for _ in range(rounds):
        width = width / SECTIONS
        low = low + width * holds(low + width * shares).sum(axis=0)
    return low


def unit(rows: Array) -> Array:
    return scale_rows(1 / row_lengths(rows), rows)


class CurvedCone(ProxFunction):
    """The indicator of a cone in each row. `axis` lies inside both the cone and its dual."""

    is_indicator = is_cone = is_homogeneous = True
    axis: Array
    nonnegative: slice

    def __init__(self, rows: int, columns: int) -> None:
        self.rows, self.columns, self.size = rows, columns, rows * columns

    @abstractmethod
    def inside(self, grid: Array) -> Array:
        """Whether each row is in the interior. There may be more axes in front."""

    @abstractmethod
    def from_dual(self, grid: Array) -> Array:
        """A linear map that takes the dual cone onto this one."""

    @abstractmethod
    def split(self, grid: Array) -> tuple[Array, Array, Array]:
        """For rows in neither the cone nor its polar: their parts in the two, and the number found."""

    @abstractmethod
    def surface_jacobian(
        self, point: Array, normal: Array, found: Array
    ) -> tuple[Array, list[tuple[Array, Array]]]:
        """A diagonal and terms of rank one, for such rows."""

    @quietly
    def depth(self, grid: Array) -> Array:
        """How much of the axis each row can lose and stay in the cone; negative outside."""
        reach = 10 * row_lengths(grid)
        return last_true(lambda lost: self.inside(grid - lost[..., None] * self.axis), -reach, reach)

    def value(self, x: Array) -> float:
        return 0.0

    @quietly
    def prox(self, u: Array, step: float) -> ProxPoint:
        grid = u.reshape(self.rows, self.columns)
        is_kept = self.inside(grid)
        is_split = ~(is_kept | self.inside(self.from_dual(-grid)) | ~grid.any(axis=1))
        point, found = scale_rows(1.0 * is_kept, grid), np.zeros(self.rows)
        normal = grid - point
        if is_split.any():
            near, away, found = self.split(grid)
            point[is_split], normal[is_split] = near[is_split], away[is_split]
        jacobian = Deferred(self._jacobian, point, normal, found, is_kept, is_split)
        return ProxPoint(point.ravel(), 0.0, normal.ravel() / step, jacobian)

    @quietly
    def _jacobian(
        self, point: Array, normal: Array, found: Array, is_kept: Array, is_split: Array
    ) -> ProxJacobian:
        diagonal, terms = self.surface_jacobian(point, normal, found)
        diagonal = np.where(is_split[:, None], np.nan_to_num(diagonal), is_kept[:, None])
        is_used = is_split & np.isfinite(sum(c + rows.sum(axis=1) for c, rows in terms))
        kept = [(np.where(is_used, c, 0.0), np.where(is_used[:, None], rows, 0.0)) for c, rows in terms]
        return Corrected(Diagonal(self.size, diagonal.ravel()), kept)

    def support(self, x: Array) -> float:
        grid = x.reshape(self.rows, self.columns)
        beyond = row_lengths(self.project(x).reshape(grid.shape))
        return 0.0 if (beyond <= 1e-13 * row_lengths(grid)).all() else math.inf

    def bounds(self) -> tuple[Array, Array]:
        lower = np.full((self.rows, self.columns), -math.inf)
        lower[:, self.nonnegative] = 0.0
        return lower.ravel(), np.broadcast_to(math.inf, self.size)


class ExponentialCone(CurvedCone):
    """y exp(x / y) <= z. The projection follows Friberg (Optim. Methods Softw. 38, 2023).

    It lies on a ray (r, 1, exp(r)), and what is taken off on the normal (1, 1 - r, -exp(-r)).
    """

    axis = np.array([-0.827838399, 0.805102005, 1.290927713])  # where the barrier's gradient is -axis
    nonnegative = slice(1, 3)

    def __init__(self, rows: int) -> None:
        super().__init__(rows, 3)

    def inside(self, grid: Array) -> Array:
        x, y, z = np.moveaxis(grid, -1, 0)
        return np.asarray((y > 0) & (z > 0) & (x < y * np.log(z / y)))

    def from_dual(self, grid: Array) -> Array:
        return np.asarray(grid @ np.array([[1.0, -1, 0], [-1, 0, 0], [0, 0, 1]]))

    def directions(self, r: Array) -> tuple[Array, Array]:
        """The ray and the normal, scaled so that neither overflows."""
        down, up = np.exp(-np.maximum(r, 0.0)), np.exp(np.minimum(r, 0.0))
        return unit(np.stack([r * down, down, up], 1)), unit(np.stack([up, (1 - r) * up, -down], 1))

    def split(self, grid: Array) -> tuple[Array, Array, Array]:
        x, y, z = grid.T

        def is_too_low(t: Array) -> Array:
            r = np.sinh(t)
            along, across = (r - 1) * x + y, x - r * y
            return np.asarray(along * np.exp(r) - across * np.exp(-r) < z * (r * r - r + 1))

        # Both shares are positive between these ends. Beyond 1e20 the directions no longer change.
        ends = np.where(x > 0, 1 - y / x, -math.inf), np.where(y > 0, x / y, math.inf)
        low, high = np.arcsinh(np.clip(ends, -1e20, 1e20))
        r = np.sinh(last_true(is_too_low, low, high))
        point, normal = (
            scale_rows(np.maximum(np.einsum("ij,ij->i", grid, each), 0.0), each)
            for each in self.directions(r)
        )
        on_face = (x <= 0) & (y <= 0)
        point[on_face] = np.stack([x, 0 * y, np.maximum(z, 0.0)], 1)[on_face]
        normal[on_face] = (grid - point)[on_face]
        return point, normal, np.where(on_face, np.nan, r)

    def surface_jacobian(
        self, point: Array, normal: Array, found: Array
    ) -> tuple[Array, list[tuple[Array, Array]]]:
        """1 along the ray and 0 along the normal. Across both, the share of a turn that the point takes."""
        r, (ray, outward) = found, self.directions(found)
        stretch = np.logaddexp(np.log1p(r * r), 2 * r) - np.logaddexp(np.log1p((1 - r) ** 2), -2 * r)
        odds = np.exp(np.log(row_lengths(normal) / row_lengths(point)) + 1.5 * stretch - 2 * r)
        on_face = np.isnan(r)[:, None] * (point != 0)
        return 1.0 * on_face, [(np.ones(self.rows), ray), (1 / (1 + odds), np.cross(ray, outward))]


class PowerCone(CurvedCone):
    """abs(z) <= prod(w**alpha) for rows (w, z), where each row of alpha is positive and adds up to 1.

    The projection follows Hien (Math. Methods Oper. Res. 82, 2015). If it keeps r of abs(z) and takes off m,
    each w moves to the positive root of v (v - w) = alpha r m.
    """

    nonnegative = slice(0, -1)

    def __init__(self, alpha: Array) -> None:
        rows, count = alpha.shape
        super().__init__(rows, count + 1)
        self.alpha, self.axis = alpha, np.append(np.full(count, math.sqrt(1 + 1 / count)), 0.0)

    def log_mean(self, w: Array) -> Array:
        return np.asarray((self.alpha * np.log(w)).sum(axis=-1))

    def inside(self, grid: Array) -> Array:
        return np.asarray(np.log(np.abs(grid[..., -1])) < self.log_mean(grid[..., :-1]))

    def from_dual(self, grid: Array) -> Array:
        return np.concatenate([grid[..., :-1] / self.alpha, grid[..., -1:]], -1)

    def split(self, grid: Array) -> tuple[Array, Array, Array]:
        w, z = grid[:, :-1], grid[:, -1]

        def moved(t: Array) -> tuple[Array, Array, Array]:
            """r and m both keep their digits, however small."""
            r, m = np.abs(z) / (1 + np.exp(-np.sinh(t))), np.abs(z) / (1 + np.exp(np.sinh(t)))
            pull = self.alpha * (r * m)[..., None]
            lesser = np.nan_to_num(2 * pull / (np.sqrt(w * w + 4 * pull) + np.abs(w)))
            return r, m, lesser

        def is_too_low(t: Array) -> Array:
            r, _, lesser = moved(t)
            return np.asarray(np.log(r) < self.log_mean(np.maximum(w, 0.0) + lesser))

        reach = np.full(self.rows, math.asinh(600.0))
        r, m, lesser = moved(last_true(is_too_low, -reach, reach))
        point = np.column_stack([np.maximum(w, 0.0) + lesser, np.sign(z) * r])
        return point, np.column_stack([np.minimum(w, 0.0) - lesser, np.sign(z) * m]), r * m

    def surface_jacobian(
        self, point: Array, normal: Array, found: Array
    ) -> tuple[Array, list[tuple[Array, Array]]]:
        """inv(H), less its part along the normal, where H = I + m times the constraint's Hessian."""
        w, z, pull = point[:, :-1], point[:, -1], self.alpha * found[:, None]
        shrunk = self.alpha / (w * w + pull)
        slopes, zeros = shrunk * w, np.zeros(self.rows)
        total = (slopes * w).sum(axis=1)
        outward = np.column_stack([scale_rows(-np.abs(z) / total, slopes), np.sign(z)])
        length = 1 + z * z * (self.alpha * shrunk).sum(axis=1) / total
        diagonal = np.column_stack([w * w / (w * w + pull), 1.0 * (z != 0)])
        return diagonal, [(found / total, np.column_stack([slopes, zeros])), (-1 / length, outward)]
