"""Gauss-Newton steps onto the constraints, to full precision and at any scale."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from ncmodel.arrays import Array, length
from ncmodel.solvers.moves import tied
from ncmodel.solvers.tolerances import term_sizes
from ncmodel.solvers.verdicts.least_norm import least_norm
from ncmodel.solvers.verdicts.spots import Product, Spot, domain_of, evened, tangent

EXACT = 1e-13  # of a row's terms: a violation that rounding explains


@dataclass(frozen=True)
class Restoration:
    """`units` and `floor` are the least sizes of the entries and of the rows: those at an ordinary point."""

    units: Array
    floor: Array | float
    share: float = EXACT
    most_steps: int = 30
    most_products: int = 300  # in each step on a large model

    def __call__(self, spot: Spot, frozen: Array | None = None) -> Spot | None:
        """A feasible point near the spot."""
        spots = itertools.islice(self.steps(spot, frozen), self.most_steps)
        return next((each for each in spots if each.is_feasible(self.share, self.floor)), None)

    def steps(self, spot: Spot, frozen: Array | None = None) -> Iterator[Spot]:
        """The spot, and more while they gain. A row or a bound that is once violated is held from then on."""
        problem = spot.problem
        domain, boxed = domain_of(problem.h), problem.h.separable()
        levels = np.full(problem.rows, math.nan)  # of the rows that are held
        free = np.ones(spot.x.size, bool) if frozen is None else ~frozen
        along: Product = np.asarray
        least, idle = math.inf, 0
        while idle <= 6 and np.isfinite(spot.violations).all():
            yield spot
            levels = np.where(spot.violations == 0, levels, spot.at.maps - spot.violations)
            step = self._step(spot, levels, free, along)
            step *= self._step_length(spot, step)
            found = domain.prox(spot.x + step, 1.0)
            free &= ~(boxed & (found.subgradient != 0))
            if found.subgradient[~boxed].any() and found.jacobian is not None:
                along = tangent(found)
            spot = Spot(problem, found.point)
            left = length(spot.violations)
            least, idle = (left, 0) if left < least / 2 else (least, idle + 1)
            if idle == 3:  # what is held cannot all be met with equality
                levels[:], free = math.nan, np.ones(free.size, bool) if frozen is None else ~frozen

    def _step(self, spot: Spot, levels: Array, free: Array, along: Product) -> Array:
        problem, at, boxed = spot.problem, spot.at, spot.problem.h.separable()
        units = np.maximum(np.abs(spot.x), self.units)
        units = tied(problem, free * np.where(boxed, units, units[~boxed].max(initial=0.0)))
        held, excess = ~np.isnan(levels), np.nan_to_num(at.maps - levels)
        curved = []
        for each in problem.couplings:
            if each.kind == "constraint" and not each.outer.separable().all():
                excess[each.rows], held[each.rows] = spot.violations[each.rows], True
                curved.append((each.rows, tangent(each.outer.prox(at.maps[each.rows], 1.0))))
        index = np.flatnonzero(held)

        def across(rows: Array) -> Array:
            for own, inside in curved:
                rows[own] -= inside(rows[own])
            return rows

        def move(d: Array) -> Array:
            return tied(problem, units * np.where(boxed, d, along(d)))

        def backward(weights: Array) -> Array:
            rows = np.zeros(problem.rows)
            rows[index] = weights
            slopes = units * at.pullback(0.0, across(rows))
            return np.where(boxed, slopes, along(slopes))

        def forward(d: Array) -> Array:
            image: Array = across(np.array(at.pushforward(move(d))))[index]
            return image

        return move(least_norm(forward, backward, -excess[index], units.size, self.most_products))

    def _step_length(self, spot: Spot, step: Array) -> float:
        """Shorter where an atom's domain ends, and longer down a steep wall such as exp(400)."""
        problem = spot.problem
        if all(each.affine for each in problem.couplings):
            return 1.0
        sizes = evened(problem, np.maximum(term_sizes(spot.x, spot.at), self.floor))
        weights = 1 / np.where(sizes > 0, sizes, 1.0)

        def left(share: float) -> float:
            return length(weights * Spot(problem, problem.h.project(spot.x + share * step)).violations)

        first, share, now = length(weights * spot.violations), 1.0, left(1.0)
        while not now < 10 * first and share > 1e-12:
            now = left(share := share / 8)
        if share == 1 and now > 0.1 * first:
            while share < 1e3 and 0 < (further := left(2 * share)) < now / 2:
                share, now = 2 * share, further
        return share
