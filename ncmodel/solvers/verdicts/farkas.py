"""A certificate that constraints cannot all hold.

For weights y, every feasible point z has phi(z) = <y, g(z)> - support(y) <= 0. If phi is convex it lies above
its tangent plane at x, so it is enough that this plane is positive on all of dom h. Along an entry that has
no bound, the plane's slope must then be 0. The weights are refined until it is, up to rounding.
"""

from __future__ import annotations

import math
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ncmodel.arrays import Array, inner, length, scattered
from ncmodel.proximal.base import ProxFunction
from ncmodel.solvers.moves import tied
from ncmodel.solvers.oracles import Composite
from ncmodel.solvers.state import Clash, Run
from ncmodel.solvers.tolerances import Scale, scrambled, term_sizes
from ncmodel.solvers.verdicts.least_norm import PROBES, least_norm, row_lengths
from ncmodel.solvers.verdicts.spots import Product, domain_of, evened, tangent

ROUNDING = 1e-13  # of the terms of a sum: the certificate is exact for coefficients this close to the model's
REFINEMENTS = 12
FEW_ROWS = 40  # in a clash, each of which is then left out in turn
MOST_PRODUCTS = 1000  # in each refinement on a large model


class Support(NamedTuple):
    """A point of a set, a normal to the set there, and the Jacobian of the projection."""

    point: Array
    normal: Array
    inside: Product


def supported(function: ProxFunction, near: Array, direction: Array) -> Support:
    """Where <direction, .> is largest on a set, by long projected steps. The normal is then the direction."""
    step = 1e6 * (length(near) or 1.0) / (length(direction) or 1.0)
    for _ in range(3):
        found = function.prox(near + step * direction, step)
        near = found.point
    return Support(near, found.subgradient, tangent(found))


class Plane:
    """The tangent plane of phi at x."""

    def __init__(self, run: Run[Composite], x: Array, weights: Array) -> None:
        self.run, self.problem, self.x = run, run.problem, x
        self.scale = Scale(run, x)
        self.at = at = self.scale.at
        self.y, self.levels = np.zeros(weights.size), np.zeros(weights.size)
        self.curved: list[tuple[slice, Product]] = []  # the sets that are not boxes
        for each in self.problem.couplings:
            y = weights[each.rows]
            if each.kind != "constraint" or not y.any():
                continue
            if each.outer.separable().all():
                lower, upper = each.outer.bounds()
                levels = np.where(y > 0, upper, lower)
                y = np.where(np.isfinite(levels), y, 0.0)
            else:
                levels, y, inside = supported(each.outer, at.maps[each.rows], y)
                self.curved.append((each.rows, inside))
            self.y[each.rows], self.levels[each.rows] = y, np.where(y == 0, 0.0, levels)
        self.height = inner(self.y, np.where(self.y == 0, 0.0, at.maps - self.levels))
        self.slope = self.pullback(self.y)
        self.boxed = self.problem.h.separable()
        self.normal, self.corner = np.zeros(x.size), x
        self.along: Product = np.asarray
        if not self.boxed.all():  # <normal, z> is at most <normal, corner> on dom h
            corner, normal, self.along = supported(domain_of(self.problem.h), x, -self.slope * ~self.boxed)
            self.normal, self.corner = np.where(self.boxed, 0.0, normal), corner
            self.height -= inner(self.normal, corner - x)
        self.rest = self.slope + self.normal

    def pullback(self, weights: Array) -> Array:
        self.run.counts.gradient_calls += 1
        return self.at.pullback(0.0, weights)

    @cached_property
    def is_linear(self) -> bool:
        return all(each.affine for each in self.problem.couplings if self.y[each.rows].any())

    @cached_property
    def hessian(self) -> Product:
        problem, x, y = self.problem, self.x, self.y
        if self.is_linear:
            return np.zeros_like
        if problem.hessian_product is not None:
            return problem.hessian_product(x, 0.0, y)

        def differenced(d: Array) -> Array:
            step = 1e-7 / (float(np.abs(d / self.scale.units).max()) or 1.0)
            return np.asarray((problem.evaluate(x + step * d).pullback(0.0, y) - self.slope) / step)

        return differenced

    @cached_property
    def terms(self) -> Array:
        """For each entry of the slope, the size of the terms that it adds up."""
        factors = np.random.default_rng(0).standard_normal((PROBES, self.y.size))
        terms = sum(np.abs(self.pullback(each * self.y)) for each in factors) / 2
        bend = np.abs(self.hessian(tied(self.problem, scrambled(self.scale.units))))
        terms += np.nan_to_num(bend, posinf=0.0)
        return np.asarray(np.where(self.boxed, terms, terms[~self.boxed].max(initial=0.0)))

    @cached_property
    def rounding(self) -> Array:
        """The slopes that count as 0. Errors grow with the square root of the number of rows."""
        rounding: Array = ROUNDING * math.sqrt(np.count_nonzero(self.y)) * self.terms
        return rounding

    @cached_property
    def losses(self) -> Array:
        """By how much the plane can fall along each entry, within dom h."""
        lower, upper = self.problem.h.bounds()
        room = np.minimum(np.where(self.rest > 0, self.x - lower, upper - self.x), self.problem.h.diameter())
        return np.where(np.abs(self.rest) <= self.rounding, 0.0, np.abs(self.rest) * room)

    @cached_property
    def margin(self) -> float:
        sizes = np.maximum(term_sizes(self.x, self.at), np.abs(self.levels))
        return 10 * ROUNDING * inner(np.abs(self.y), sizes)

    def is_positive(self) -> bool:
        return bool(np.isfinite(self.rest).all() and self.height - self.losses.sum() > self.margin)

    def is_convex(self) -> bool:
        involved = [each for each in self.problem.couplings if self.y[each.rows].any()]
        return all(each.affine or each.convex() for each in involved) or self.problem.facts.is_convex(self.y)

    def refined(self, level: Array) -> Plane:
        """After the least relative change of y, and of x if g is curved, that levels the given entries."""
        problem, y, boxed = self.problem, self.y, self.boxed
        sizes, index = np.abs(y), np.flatnonzero(level | ~boxed)
        for rows, _ in self.curved:
            sizes[rows] = length(y[rows])
        live = np.flatnonzero(sizes)
        units = self.scale.units * (level | ~boxed)

        def across(rows: Array) -> Array:
            for own, inside in self.curved:
                rows[own] -= inside(rows[own])
            return rows

        def changes(d: Array) -> tuple[Array, Array]:
            change = scattered(d[: live.size], live, y.size)
            move = np.zeros(units.size) if self.is_linear else tied(problem, units * d[live.size :])
            return sizes * across(change), move

        def forward(d: Array) -> Array:
            change, move = changes(d)
            slopes = self.pullback(change) + self.hessian(move)
            return np.where(boxed, slopes, self.along(slopes))[index]

        def backward(weights: Array) -> Array:
            d = scattered(weights, index, units.size)
            d = tied(problem, np.where(boxed, d, self.along(d)))
            change = across(sizes * self.at.pushforward(d))[live]
            return change if self.is_linear else np.concatenate([change, units * self.hessian(d)])

        columns = live.size + (0 if self.is_linear else units.size)
        change, move = changes(least_norm(forward, backward, -self.rest[index], columns, MOST_PRODUCTS))
        # A weight that all but vanishes belongs to a row that has no part in the clash.
        weights = np.where(np.abs(y + change) > 1e-6 * np.abs(y), y + change, 0.0)
        return Plane(self.run, problem.h.project(self.x + move), weights)

    def clash(self) -> Clash:
        ends = np.where(self.rest > 0, *self.problem.h.bounds())
        binds = (np.abs(self.rest) > self.rounding) & self.boxed & np.isfinite(ends)
        corner = np.where(binds, ends, np.where(self.boxed, self.x, self.corner))
        return Clash(self.y, self.normal - np.where(binds, self.rest, 0.0), corner)


def certified(run: Run[Composite], x: Array, weights: Array, prunes: bool = False) -> Clash | None:
    """The certificate that the weights lead to, if they do. `prunes` leaves out what has no part in it."""
    plane = _positive_plane(run, x, weights)
    return None if plane is None else (_pruned(plane) if prunes else plane).clash()


def _positive_plane(run: Run[Composite], x: Array, weights: Array) -> Plane | None:
    if not (np.isfinite(weights).all() and weights.any()):
        return None
    first = Plane(run, x, weights / np.abs(weights).max())
    if not (first.height > 0 and first.is_convex()):
        return None
    plane = _levelled(first, REFINEMENTS)
    if plane is not None:
        return plane if plane is first or plane.is_convex() else None
    # The least violation may not be attained, as for exp(x) <= -1. Ranges then bound phi.
    if not first.is_linear and run.problem.facts.floor(first.y) - inner(first.y, first.levels) > first.margin:
        return first
    return None


def _levelled(plane: Plane, most_refinements: int) -> Plane | None:
    level = np.zeros(plane.x.size, bool)
    for left in reversed(range(most_refinements + 1)):
        if not (plane.y.any() and plane.margin < plane.height and math.isfinite(length(plane.rest))):
            break
        if plane.is_positive():
            return plane
        if left:
            level |= plane.losses > plane.height / (2 * level.size)
            level |= np.abs(plane.rest) <= 1e-6 * plane.terms  # or the refinement would tilt these
            plane = plane.refined(level)
    return None


def _pruned(plane: Plane) -> Plane:
    """Without the rows and bounds that add nothing to the clash. Inexact weights put a little on each."""
    problem = plane.problem
    lengths = row_lengths(lambda d: plane.at.pushforward(tied(problem, d)), plane.x.size)
    lengths = evened(problem, np.where(lengths > 0, lengths, 1.0))

    def depth(each: Plane) -> float:
        """The least distance from the constraints that it proves."""
        return (each.height - float(each.losses.sum())) / length(lengths * each.y)

    def better(trial: Plane) -> Plane:
        found = _levelled(trial, 3)
        return found if found and depth(found) > 0.999 * depth(plane) and found.is_convex() else plane

    def without(rows: Array) -> Plane:
        return better(Plane(plane.run, plane.x, plane.y * ~rows)) if plane.y[rows].any() else plane

    for share in (1e-6, 1e-4, 1e-2):
        sizes = evened(problem, np.abs(lengths * plane.y))
        plane = without(sizes < share * sizes.max())
    boxed = np.concatenate([each.outer.separable() for each in problem.couplings])
    if np.count_nonzero(plane.y * boxed) <= FEW_ROWS:
        for row in np.argsort(np.abs(lengths * plane.y)):
            if plane.y[row] and boxed[row]:
                plane = without(np.arange(boxed.size) == row)
    level = np.abs(plane.rest) <= 1e-2 * plane.terms
    is_tilted = (np.abs(plane.rest) > plane.rounding)[level & plane.boxed].any()
    return better(plane.refined(level)) if is_tilted else plane
