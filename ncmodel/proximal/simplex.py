"""A box cut by one linear constraint in each row: simplices, capped simplices, budgets and half-spaces."""

from __future__ import annotations

import math

import numpy as np

from ncmodel.arrays import EPS, Array, inner, length
from ncmodel.errors import DomainError
from ncmodel.proximal.base import ProxFunction, ProxJacobian, ProxPoint
from ncmodel.proximal.common import Numbers, balanced_step, numbers, per_row, quietly, ratio, row_dots
from ncmodel.proximal.jacobians import Corrected, Deferred, Diagonal
from ncmodel.proximal.separable import Separable
from ncmodel.proximal.thresholds import threshold_one, threshold_rows, threshold_weighted


class Simplex(ProxFunction):
    """The indicator of lower <= x <= upper and sum(weights * x) == total (or <= total), in each row."""

    is_indicator = True

    def __init__(
        self,
        rows: int,
        columns: int,
        total: Numbers = 1.0,
        lower: Numbers = 0.0,
        upper: Numbers = math.inf,
        weights: Numbers = 1.0,
        equality: bool = True,
    ) -> None:
        self.rows, self.columns, self.size, self.equality = rows, columns, rows * columns, equality
        self._box = Separable(self.size, lower, upper)
        self.lower, self.upper = self._box.lower, self._box.upper
        self.total, self.weights = numbers(total, rows, "total"), numbers(weights, self.size, "weights")
        if not (np.all(self.weights) and np.isfinite(self.weights).all() and np.isfinite(self.total).all()):
            raise DomainError("a simplex needs a finite total and finite, nonzero weights")
        self.is_cone = self.is_homogeneous = self._box.is_cone and not np.any(self.total)
        self._lower, self._upper, self._weights = (
            given if isinstance(given, float) else given.reshape(rows, columns)
            for given in (self.lower, self.upper, self.weights)
        )
        self._capped = bool(np.any(self.upper < math.inf))
        self._check_not_empty()
        # With equal weights and bounds the set is {0 <= x - lower <= cap, sum(x - lower) == mass}.
        # A negative lower bound may be far larger than x, and its rounding would swamp it.
        self._plain = all(isinstance(given, float) for given in (self.lower, self.upper, self.weights))
        self._plain = self._plain and self.lower >= 0
        if self._plain:
            self._mass, self._cap = self.total / self.weights - columns * self.lower, self.upper - self.lower
            self._plain = bool(np.all((self._mass > 0) & (self._mass < columns * self._cap)))
            self._plain &= rows == 1 or bool(np.all(self._mass <= self._cap))

    def _term_range(self) -> tuple[Numbers, Numbers]:
        """The least and the greatest value of each weight * x on the box."""
        ends = self._weights * self._lower, self._weights * self._upper
        return np.minimum(*ends), np.maximum(*ends)

    def _row_sums(self, terms: Numbers) -> Numbers:
        return terms.sum(axis=1) if np.ndim(terms) else terms * self.columns

    def _check_not_empty(self) -> None:
        least, most = self._term_range()
        empty = self._row_sums(least - 8 * EPS * np.abs(least)) > self.total
        if self.equality:
            empty = empty | (self._row_sums(most + 8 * EPS * np.abs(most)) < self.total)
        if np.any(empty):
            where = f" in row {int(np.argmax(empty))}" if self.rows > 1 else ""
            raise DomainError(f"no point within the bounds has the required sum{where}")

    def value(self, x: Array) -> float:
        return 0.0

    def _threshold(self, u: Array) -> tuple[Numbers, Array]:
        """The multiplier tau of each row's sum, and u - tau * weights as a flat array."""
        grid = u.reshape(self.rows, self.columns)
        if not self.equality:
            slack = (self._weights * grid.clip(self._lower, self._upper)).sum(axis=1) <= self.total
            if slack.all():
                return 0.0, u.astype(float)
        tau: Numbers
        if self._plain:
            if self.rows == 1:
                tau, shifted = threshold_one(u, self._mass, self._cap)
            else:
                tau, shifted = threshold_rows(grid, self._mass)
            if self.lower:
                shifted += self.lower
            tau = (tau - self.lower) / self.weights
        else:
            tau, shifted = threshold_weighted(grid, self.total, self._lower, self._upper, self._weights)
        if not self.equality and slack.any():
            tau[slack], shifted[slack] = 0.0, grid[slack]
        return tau, shifted.ravel()

    @quietly
    def prox(self, u: Array, step: float) -> ProxPoint:
        tau, normal = self._threshold(u)
        point = normal.clip(self.lower, self.upper)
        normal -= point
        if isinstance(tau, float):
            normal += tau * self.weights
        else:
            normal += (tau[:, None] * self._weights * np.ones(self.columns)).ravel()
        if step != 1.0:
            normal /= step
        return ProxPoint(point, 0.0, normal, Deferred(self._jacobian, point, tau))

    def _jacobian(self, point: Array, tau: Numbers) -> ProxJacobian:
        free = point > self.lower
        if self._capped:
            free &= point < self.upper
        normals = (free * self.weights).reshape(self.rows, self.columns)
        if self.rows == 1:
            square = inner(normals, normals)
            coefficients = np.array([-1 / square if square else 0.0])
        else:
            coefficients = ratio(-1.0, row_dots(normals, normals))
        if not self.equality:
            coefficients *= tau > 0
        return Corrected(Diagonal(self.size, free), [(coefficients, normals)])

    @quietly
    def nearest_subgradient(self, at: ProxPoint, gradient: Array) -> Array:
        """Fit each row's multiplier to its free entries, and let the bounds take up what they can."""
        x, own, descent = (flat.reshape(self.rows, -1) for flat in (at.point, at.subgradient, -gradient))
        above, below = x > self._lower, x < self._upper
        normals = (above & below) * self._weights
        tau = row_dots(normals, descent) / row_dots(normals, normals)
        if not self.equality:
            tau = np.maximum(tau, 0.0) * (row_dots(normals, own) > 0)
        priced = tau[:, None] * self._weights
        fitted = np.where(np.where(descent > priced, below, above), priced, descent)
        errors = fitted - descent, own - descent
        better = row_dots(errors[0], errors[0]) < row_dots(errors[1], errors[1])
        return np.where((better & np.isfinite(tau))[:, None], fitted, own).ravel()

    @quietly
    def multipliers(self, x: Array, subgradient: Array) -> dict[str, Array]:
        step = balanced_step(x, subgradient)
        tau, shifted = self._threshold(x + step * subgradient)
        found = self._box.multipliers(x, (shifted - shifted.clip(self.lower, self.upper)) / step)
        return found | {"total": np.full(self.rows, tau / step)}

    @quietly
    def support(self, x: Array) -> float:
        """Fill the entries in the order of their gain; the last one filled sets the price of the sum."""
        shape = self.rows, self.columns
        if self._plain and self.equality and self.lower == 0:
            if self.rows > 1 or self._mass <= self._cap:
                return float((x.reshape(shape).max(axis=1) * self._mass).sum())
            full = min(int(self._mass / self._cap), self.size - 1)
            ranked = np.partition(x, -full - 1)
            return float(
                self._cap * ranked[-full:].sum() + (self._mass - full * self._cap) * ranked[-full - 1]
            )
        gains = x.reshape(shape) / self._weights
        least, most = (np.broadcast_to(end, shape) for end in self._term_range())
        rows, order = np.arange(self.rows), np.argsort(-gains)
        reached = most[rows[:, None], order].cumsum(axis=1)
        reached[:, :-1] += least[rows[:, None], order[:, :0:-1]].cumsum(axis=1)[:, ::-1]
        short = (reached < per_row(self.total)).sum(axis=1)
        price = gains[rows, order[rows, np.minimum(short, self.columns - 1)]]
        if not self.equality:
            price = np.where(short < self.columns, np.maximum(price, 0.0), 0.0)
        gains -= price[:, None]
        chosen = np.where(gains > 0, most, np.where(gains < 0, least, 0.0))
        return inner(gains, chosen) + float((price * self.total).sum())

    @quietly
    def bounds(self) -> tuple[Array, Array]:
        least, most = self._term_range()
        total = per_row(self.total)
        highest = (total - self._others(least, -math.inf)) / self._weights
        lowest = (total - self._others(most, math.inf) if self.equality else -math.inf) / self._weights
        positive = self._weights > 0
        ends = np.where(positive, lowest, highest), np.where(positive, highest, lowest)
        lower, upper = (np.clip(end, self._lower, self._upper) for end in ends)
        return self._flat(lower), self._flat(upper)

    def _others(self, terms: Numbers, infinity: float) -> Numbers:
        """For each entry, the sum of the other terms of its row."""
        unbounded = np.isinf(terms)
        finite = np.where(unbounded, 0.0, terms)
        sums = per_row(self._row_sums(finite)) - finite
        return np.where(per_row(self._row_sums(1 * unbounded)) > unbounded, infinity, sums)

    def _flat(self, given: Numbers) -> Array:
        if not np.ndim(given):
            return np.broadcast_to(given, self.size)
        return np.broadcast_to(given, (self.rows, self.columns)).ravel()

    def _reach(self, origin: Numbers) -> float:
        """A bound on |x - origin|, from the chord above each square."""
        lower, upper = self.bounds()
        if not math.isfinite(length(upper - lower)):
            return math.inf
        slopes = (lower - origin) + (upper - origin)
        square = self.support(slopes) - inner(slopes, lower) + length(lower - origin) ** 2
        return math.sqrt(max(square, 0.0) + 8 * EPS * inner(np.abs(slopes), np.abs(lower)))

    def radius(self) -> float:
        return self._reach(0.0)

    def diameter(self) -> float:
        # Seen from a corner of the box, two points make an angle of at most 90 degrees.
        lower, upper = self.bounds()
        return min(length(upper - lower), math.sqrt(2) * min(self._reach(lower), self._reach(upper)))
