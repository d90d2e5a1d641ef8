"""Evidence of an unbounded objective at a finite place, as log(x) has at 0."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from ncmodel.arrays import Array
from ncmodel.solvers.moves import tied
from ncmodel.solvers.tolerances import Scale
from ncmodel.solvers.verdicts.rays import OVERFLOW, STEADY, Path, is_steady
from ncmodel.solvers.verdicts.spots import Spot

STEEPEST = 4  # entries are tried: in a narrowing valley its sides are steeper than its floor
NEAREST = 1e-100  # to a pole at 0: much closer, and squares underflow


def pole_direction(scale: Scale) -> Array | None:
    """The way to a pole, along one of the entries whose slopes are steepest; None if there is none."""
    slopes = np.nan_to_num(scale.gradient, nan=0.0) * ~scale.held
    for index in np.argsort(-np.abs(slopes))[:STEEPEST].tolist():
        if slopes[index]:
            line = _Line(scale, index, -math.copysign(1.0, slopes[index]))
            if any(map(line.falls_towards, line.edges())):
                return np.where(line.entry, line.sign, 0.0)
    return None


class _Line(Path):
    def __init__(self, scale: Scale, index: int, sign: float) -> None:
        super().__init__(scale.run, scale.x)
        self.restore = replace(self.restore, floor=0.0)
        self.scale, self.index, self.sign = scale, index, sign
        self.entry = tied(self.problem, 1.0 * (np.arange(scale.x.size) == index)) != 0

    def spot(self, place: float) -> Spot:
        return Spot(self.problem, np.where(self.entry, place, self.scale.x))

    def edges(self) -> Iterator[float]:
        """Places close ahead at which the objective may cease to be finite."""
        here, unit = float(self.scale.x[self.index]), float(self.scale.units[self.index])
        if -unit <= self.sign * here <= 0:
            yield 0.0
            if not math.isfinite(self.spot(0.0).value) and self._falls_at(1e-9 * here):
                return
        # Bisect between a place where the objective is finite and falls, and one where it does not.
        near, far = here, here + self.sign * unit
        if self._falls_at(far):
            return
        for _ in range(70):
            middle = (near + far) / 2
            if middle in (near, far):
                break
            near, far = (middle, far) if self._falls_at(middle) else (near, middle)
        yield far

    def _falls_at(self, place: float) -> bool:
        spot, scale = self.spot(place), self.scale
        if not math.isfinite(spot.value):
            return False
        return bool(self.sign * scale.gradient_at(spot.x, spot.at, scale.multipliers)[self.index] < 0)

    def falls_towards(self, edge: float) -> bool:
        """Whether the value is not finite at the edge, and falls steadily on feasible points on the way."""
        if math.isfinite(self.spot(edge).value):
            return False
        first = gap = 1e-2 * float(self.scale.units[self.index])
        here = self._rung(self.first, edge - self.sign * gap)
        rates: list[float] = []
        while here is not None and gap > NEAREST:
            gap /= 100
            near = self._rung(here, edge - self.sign * gap, rates[-1] if rates else 0.0)
            if near is None or near.value < OVERFLOW or not self.is_lower(near, here):
                # Only rounding, or overflow close to the edge, may end the fall.
                ends = near is not None and (
                    near.value < OVERFLOW or self.noise(near) > 1e-2 * sum(rates[-1:])
                )
                return ends and gap < 1e-9 * first and is_steady(rates)
            rates.append(here.value - near.value)
            here = near
        return here is not None and is_steady(rates)

    def _rung(self, last: Spot, place: float, drop: float = 0.0) -> Spot | None:
        """A feasible point with the entry at that place, and the others at the floor of the valley."""
        x = np.where(self.entry, place, last.x)
        if not np.array_equal(self.problem.h.project(x)[self.entry], x[self.entry]):
            return None
        spot = self.restore(Spot(self.problem, x), self.entry)
        if spot is None or not math.isfinite(spot.value) or last.value - spot.value > STEADY * drop > 0:
            return spot
        return self.corrected(spot, 1.0 * self.entry, self.entry)
