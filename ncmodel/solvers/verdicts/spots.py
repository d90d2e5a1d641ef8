"""The model at a point, with no penalty or smoothing in it, and the faces of its sets there."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, TypeAlias

import numpy as np

from ncmodel.arrays import Array, inner, length
from ncmodel.proximal.base import ProxFunction, ProxPoint
from ncmodel.solvers.oracles import Composite, Linearization, Saddle
from ncmodel.solvers.tolerances import term_sizes

Product: TypeAlias = Callable[[Array], Array]
FAINT = 2.0**-100  # a weight at which only the domain of h is felt
ASCENT_STEPS = 30


class Maximum(NamedTuple):
    y: Array
    at_least: float
    at_most: float


@dataclass(eq=False)
class Spot:
    problem: Composite
    x: Array

    @cached_property
    def at(self) -> Linearization:
        return self.problem.evaluate(self.x)

    @cached_property
    def value(self) -> float:
        """The objective; with an inner maximum, a bound from above."""
        return self._explicit_terms + sum(each.at_most for each in self.maxima)

    @property
    def value_from_below(self) -> float:
        return self._explicit_terms + sum(each.at_least for each in self.maxima)

    @cached_property
    def maxima(self) -> list[Maximum]:
        return [_maximum(each, self.x) for each in self.problem.saddles]

    @cached_property
    def _explicit_terms(self) -> float:
        problem, at = self.problem, self.at
        value = at.value + problem.h.value(self.x)
        for each in problem.couplings:
            if each.kind != "constraint":
                value += each.outer.value(at.maps[each.rows])
        return value

    @cached_property
    def violations(self) -> Array:
        return violations(self.problem, self.at)

    def is_feasible(self, share: float, floor: Array | float = 0.0) -> bool:
        """Whether each row's violation is within a share of its own terms, or of `floor`."""
        if not self.violations.any():
            return True
        sizes = evened(self.problem, np.maximum(term_sizes(self.x, self.at), floor))
        return bool((np.abs(self.violations) <= share * sizes).all())


def has_constraints(problem: Composite) -> bool:
    return any(each.kind == "constraint" for each in problem.couplings)


def violations(problem: Composite, at: Linearization) -> Array:
    """g minus its projection for the constraints, and 0 for the other couplings."""
    found = np.zeros(problem.rows)
    for coupling in problem.couplings:
        if coupling.kind == "constraint":
            g = at.maps[coupling.rows]
            found[coupling.rows] = g - coupling.outer.project(g)
    return found


def evened(problem: Composite, sizes: Array) -> Array:
    """Sizes of rows, with one size for all the rows of a set that is not a box."""
    sizes = sizes.copy()
    for coupling in problem.couplings:
        if not coupling.outer.separable().all():
            sizes[coupling.rows] = length(sizes[coupling.rows])
    return sizes


def tangent(found: ProxPoint) -> Product:
    """The Jacobian of a prox; 0 where it is not known."""
    jacobian = found.jacobian
    return np.zeros_like if jacobian is None else lambda vector: jacobian.apply(vector[None])[0]


class Domain(ProxFunction):
    """The indicator of dom h."""

    is_indicator = True

    def __init__(self, h: ProxFunction) -> None:
        self.h, self.size = h, h.size

    def value(self, x: Array) -> float:
        return 0.0

    def prox(self, u: Array, step: float) -> ProxPoint:
        found = self.h.prox(u, FAINT)
        return ProxPoint(found.point, 0.0, (u - found.point) / step, found.jacobian)

    def project(self, u: Array) -> Array:
        return self.h.project(u)

    def bounds(self) -> tuple[Array, Array]:
        return self.h.bounds()

    def separable(self) -> Array:
        return self.h.separable()

    def rescaled(self, scale: Array) -> ProxFunction:
        return Domain(self.h.rescaled(scale))


def domain_of(h: ProxFunction) -> ProxFunction:
    return h if h.is_indicator else Domain(h)


def _maximum(saddle: Saddle, x: Array) -> Maximum:
    """By projected ascent. As phi is concave in y, its tangent plane bounds what is left to gain."""
    phi, y, domain = saddle.at(x), saddle.start, saddle.domain
    value, ascent = phi(y)
    step, bound = domain.diameter() / (length(ascent) or 1.0), math.inf
    for _ in range(ASCENT_STEPS):
        bound = min(bound, value + domain.support(ascent) - inner(ascent, y))
        if not bound - value > 1e-9 * abs(value):
            break
        new = domain.project(y + step * ascent)
        higher, slope = phi(new)
        bend = -inner(slope - ascent, new - y)
        step = inner(new - y, new - y) / bend if bend > 0 else 2 * step
        y, value, ascent = new, higher, slope
    return Maximum(y, value, bound)
