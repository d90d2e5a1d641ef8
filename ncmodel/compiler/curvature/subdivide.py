"""The range of a function of one number, by subdividing its interval where the bounds are loose."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from ncmodel.arrays import Array
from ncmodel.compiler.curvature.tails import Scale
from ncmodel.expressions.interval import WHOLE, Interval, ordered

# (t, the member of the family that each t belongs to) -> bounds, and where the function may be singular
Family = Callable[[Interval, Array], tuple[Interval, Any]]

TOLERANCE = 1e-3  # the relative slack at which a bound is tight enough
ROUNDS, CELLS = 14, 12_000
STEPS = 2.0 ** np.arange(-20, 41)
GRID = np.concatenate([-STEPS, [0.0], STEPS])
THRESHOLDS = 4.0 ** np.arange(1, 21)


def edges_between(lo: Array, hi: Array) -> Array:
    """For each row, ascending points from lo to hi: evenly spaced ones, and one at each power of two."""
    first = np.where(np.isinf(lo), np.minimum(hi, 0.0) - 4, lo)
    last = np.where(np.isinf(hi), np.maximum(lo, 0.0) + 4, hi)
    share = np.linspace(0, 1, 33)
    even = first[:, None] * (1 - share) + last[:, None] * share
    points = np.hstack([even, np.broadcast_to(GRID, (len(lo), GRID.size))])
    return np.sort(np.clip(points, lo[:, None], hi[:, None]), axis=1)


def full(bounds: Interval, shape: tuple[int, ...]) -> tuple[Array, Array]:
    bounds = ordered(bounds.lo, bounds.hi)
    return np.broadcast_to(bounds.lo, shape), np.broadcast_to(bounds.hi, shape)


class Search:
    """For a family of functions, each on its own interval [lo, hi]."""

    def __init__(self, family: Family, lo: Array, hi: Array) -> None:
        self.family, self.lo, self.hi = family, lo, hi
        self.members = np.arange(len(lo))[:, None]
        points = edges_between(lo, hi)
        low, high = full(family(Interval(points, points), self.members)[0], points.shape)
        # Values that are reached, or approached: no bound can be tighter than these.
        self.least, self.most = high.min(axis=1), low.max(axis=1)
        self.singular_zero = ((points == 0) & ~np.isfinite(high - low)).any(axis=1)
        self.lower, self.upper = np.full(len(lo), math.inf), np.full(len(lo), -math.inf)

    def sampled(self) -> Interval:
        """An estimate from the inside."""
        return Interval(np.minimum(self.least, self.most), np.maximum(self.least, self.most))

    def targets(self) -> tuple[Array, Array, Array]:
        """Bounds that would be good enough, and the slack that they allow. They keep a sign if they can."""
        sizes = np.abs([self.least, self.most])
        sizes[sizes > 1e300] = 0.0
        below, above = TOLERANCE * np.maximum(
            sizes, 1e-2 * np.minimum(sizes.max(axis=0), 1e4 * sizes.min(axis=0) + 1)
        )
        floor = np.where(self.least >= 0, np.maximum(self.least - below, 0.0), self.least - below)
        ceiling = np.where(self.most <= 0, np.minimum(self.most + above, 0.0), self.most + above)
        return floor, ceiling, np.minimum(below, above)

    def cut_tails(self) -> tuple[Array, Array]:
        """Bound the ends that are infinite, or singular at 0, and return what is left of the intervals."""
        ends, tails = [self.lo, self.hi], []
        for side, sign in ((0, -1.0), (1, 1.0)):
            for power, where in ((1.0, np.isinf(ends[side])), (-1.0, (ends[side] == 0) & self.singular_zero)):
                if where.any():
                    t = Scale(THRESHOLDS).variable(sign * power, power)
                    low, high = full(self.family(t, self.members)[0], (len(where), THRESHOLDS.size))
                    self.least = np.where(where, np.minimum(self.least, low.max(axis=1)), self.least)
                    self.most = np.where(where, np.maximum(self.most, high.min(axis=1)), self.most)
                    tails.append((side, where, low, high, sign * power * THRESHOLDS**power))
        floor, ceiling, _ = self.targets()
        for side, where, low, high, cuts in tails:
            good = (low >= floor[:, None]) & (high <= ceiling[:, None])
            chosen = np.where(good.any(axis=1), good.argmax(axis=1), -1)
            rows = np.flatnonzero(where)
            self.settle(rows, low[rows, chosen[rows]], high[rows, chosen[rows]])
            ends[side] = np.where(where, np.clip(cuts[chosen], self.lo, self.hi), ends[side])
        return np.minimum(*ends), np.maximum(*ends)

    def settle(self, members: Array, low: Array, high: Array) -> None:
        np.minimum.at(self.lower, members, low)
        np.maximum.at(self.upper, members, high)

    def enclosure(self) -> Interval:
        edges = edges_between(*self.cut_tails())
        used = edges[:, 1:] > edges[:, :-1]
        used[:, 0] |= ~used.any(axis=1)
        member, left, right = np.nonzero(used)[0], edges[:, :-1][used], edges[:, 1:][used]
        budget = CELLS + 100 * len(self.lo)
        for remaining in reversed(range(ROUNDS)):
            middle, count = left / 2 + right / 2, len(left)
            both = Interval(np.concatenate([left, middle]), np.concatenate([right, middle]))
            bounds, singular = self.family(both, np.tile(member, 2))
            # A pole or a cusp inside the interval breaks every bound, whatever the signs on each side of it.
            inside = np.tile((left > self.lo[member]) & (right < self.hi[member]), 2)
            lows, highs = full(bounds.unless(singular & inside, WHOLE), (2 * count,))
            low, high = lows[:count], highs[:count]
            np.minimum.at(self.least, member, highs[count:])
            np.maximum.at(self.most, member, lows[count:])
            floor, ceiling, slack = (part[member] for part in self.targets())
            # A cell is no better bounded than its own midpoint.
            reach_low = np.where(lows[count:] >= 0, np.maximum(lows[count:] - slack, 0), lows[count:] - slack)
            reach_high = np.where(
                highs[count:] <= 0, np.minimum(highs[count:] + slack, 0), highs[count:] + slack
            )
            loose = (low < np.minimum(floor, reach_low)) | (high > np.maximum(ceiling, reach_high))
            pieces = min(8, budget // max(int(loose.sum()), 1))
            loose &= pieces > 1 and remaining > 0
            self.settle(member[~loose], low[~loose], high[~loose])
            if not loose.any():
                break
            left, right = left[loose, None], right[loose, None]
            edges = np.minimum(left + (right - left) * np.linspace(0, 1, pieces + 1), right)
            edges[:, -1:] = right
            member, left, right = (
                np.repeat(member[loose], pieces),
                edges[:, :-1].ravel(),
                edges[:, 1:].ravel(),
            )
        return Interval(self.lower, self.upper)
