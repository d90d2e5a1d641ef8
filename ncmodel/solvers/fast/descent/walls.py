"""Places where f or its slope is infinite along one entry, as at 0 for a logarithm, an entropy or a root.

An answer may lie extremely close to one, so Newton's steps approach it by a share of the distance each time.
"""

from __future__ import annotations

import math

import numpy as np

from ncmodel.arrays import Array


class Walls:
    def __init__(self, lower: Array, upper: Array) -> None:
        self._lower, self._upper = lower, upper
        self._places: Array | None = None  # NaN for an entry with no suspect

    def notice(self, x: Array, beyond: Array) -> None:
        """f is finite at x and not at `beyond`. Suspect the bounds that the step reached, or else 0."""
        places = np.full(x.size, math.nan) if self._places is None else self._places
        for place in (np.zeros(x.size), self._lower, self._upper):
            reached = (x != place) & ((x - place) * (beyond - place) <= 0) & np.isfinite(place)
            places = np.where(reached, place, places)
        self._places = places

    def are_suspected(self) -> bool:
        return self._places is not None

    def distances(self, x: Array) -> Array:
        """Infinite for an entry with no wall, or one that rests on it, which shows that it is none."""
        if self._places is None:
            return np.full(x.size, math.inf)
        gaps = np.abs(x - self._places)
        return np.where(gaps > 0, gaps, math.inf)

    def resist(self, x: Array, slope: Array, curvature: Array) -> tuple[Array, Array] | None:
        """Curvature that keeps a Newton step short of the walls, and x's signed distances from them.

        A suspect's distance is 0 while f does not curve up towards it as it would at a wall.
        """
        if self._places is None:
            return None
        gaps = np.nan_to_num(x - self._places)
        push = np.maximum(slope * np.sign(gaps), 0.0)
        gaps[curvature * np.abs(gaps) <= 1e-3 * push] = 0.0
        return np.divide(push, np.abs(gaps), out=np.zeros(x.size), where=gaps != 0), gaps
