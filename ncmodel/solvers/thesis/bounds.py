"""The constants that the static and relaxed variants need, gathered and checked."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from ncmodel.arrays import Array, length
from ncmodel.errors import SolverError
from ncmodel.proximal.base import ProxFunction
from ncmodel.solvers.oracles import Composite, Coupling, MapBounds


@dataclass(frozen=True)
class Bend:
    """A nonlinear constraint: it adds `rate` times the size of its multiplier to the curvature."""

    rows: slice
    rate: float  # Lg
    reach: float  # bounds the distance from g to the set; B0 for a cone
    convex: bool


@dataclass(frozen=True)
class Bounds:
    """(m, M) cover f, and the lifted and max terms at any fixed multiplier."""

    m: float
    M: float
    slope: float  # B1, over all constraints and lifted terms
    Ly: float  # likewise over all maxima
    diameter: float  # of the set of all their y
    bends: Sequence[Bend]
    everywhere: bool
    unit: float = 1.0  # stands in for the curvature when m = M = 0

    def curvature(self, centre: Array, penalty: float, xi: float) -> tuple[float, float]:
        """(m, M) of the envelope with these multipliers, penalty and smoothing parameter."""
        m, M = self.m, self.M + penalty * self.slope**2 + xi * self.Ly**2
        for bend in self.bends:
            added = bend.rate * (length(centre[bend.rows]) + penalty * bend.reach)
            m, M = m + (0.0 if bend.convex else added), M + added
        return m, M

    def local_m(self, multipliers: Array) -> float:
        """The envelope's lower curvature where its multipliers are these."""
        return self.m + sum(b.rate * length(multipliers[b.rows]) for b in self.bends if not b.convex)

    def balanced_penalty(self, curvature: float) -> float:
        """Gives the penalty this curvature. It is raised towards 1, but never so far that it swamps f."""
        if not self.slope:
            return 1.0
        most = 100 * (max(curvature, self.m) or self.unit) / self.slope**2
        return max(min(1.0, most), curvature / self.slope**2)

    def default_lam(self, fraction: float = 0.5) -> float:
        """The prox step fraction/m. Any step is valid at m = 0, and one is chosen to suit M."""
        if self.m > 1e-8 * self.M:
            return fraction / self.m
        if not self.M:
            return 1 / self.unit
        # A step costs sqrt(lam times the whole curvature), which a penalty or smoothing inflates.
        return (10 if self.slope or self.Ly else 100) / self.M


def gather(problem: Composite) -> Bounds:
    """Raises `SolverError`, naming the term, if a bound that is needed is infinite."""
    constants = problem.constants()
    smooth = ", ".join(constants.unbounded) or "the smooth part"
    m, M = (_need(bound, "the curvature (m, M)", smooth) for bound in (constants.m, constants.M))
    slopes, max_slopes, diameters, bends = [], [], [], []
    for coupling, known in zip(problem.couplings, _or_unknown(constants.couplings), strict=False):
        slope = _need(known.slope, "the slope", coupling.name)
        if coupling.kind == "max":
            max_slopes.append(slope)
            diameters.append(_need(_diameter(coupling.outer), "the set of y", coupling.name))
        else:
            slopes.append(slope)
        if coupling.affine:
            continue
        if coupling.kind == "constraint":
            bends.append(_bend(coupling, known))
        else:
            lower, upper = _own_curvature(coupling, known)
            m, M = m + lower, M + upper
    for saddle, known in zip(problem.saddles, _or_unknown(constants.saddles), strict=False):
        m += _need(known.m, "the curvature in x", saddle.name)
        M += _need(known.M, "the curvature in x", saddle.name)
        max_slopes.append(_need(known.slope, "the change of the x-gradient with y (Ly)", saddle.name))
        diameters.append(_need(saddle.domain.diameter(), "the set of y", saddle.name))
    diameter = math.hypot(*diameters)
    # The slope of a nonlinear map is bounded over dom h only.
    everywhere = constants.everywhere and not problem.saddles and all(c.affine for c in problem.couplings)
    Ly = math.hypot(*max_slopes) if diameter else 0.0
    return Bounds(m, M, math.hypot(*slopes), Ly, diameter, bends, everywhere)


def _or_unknown(known: Sequence[MapBounds]) -> Iterator[MapBounds]:
    return itertools.chain(known, itertools.repeat(MapBounds()))


def _bend(coupling: Coupling, known: MapBounds) -> Bend:
    rate = _need(known.bend, "the curvature", coupling.name)
    size = _need(known.size, "the size", coupling.name) if rate else 0.0
    offset = length(coupling.outer.project(np.zeros(coupling.outer.size)))
    return Bend(coupling.rows, rate, size + offset, coupling.convex())


def _own_curvature(coupling: Coupling, known: MapBounds) -> tuple[float, float]:
    """Of <y, g(x)>, over all subgradients y of the outer function."""
    crude = known.bend * coupling.outer.lipschitz() if known.bend else 0.0
    upper = _need(min(known.M, crude), "the curvature", coupling.name)
    if coupling.convex():
        return 0.0, upper
    return _need(min(known.m, crude), "the curvature", coupling.name), upper


def _diameter(support: ProxFunction) -> float:
    """Of the set that has this support function."""
    region: ProxFunction | None = getattr(support, "set", None)
    return 2 * support.lipschitz() if region is None else region.diameter()


def _need(bound: float, what: str, term: str) -> float:
    if not bound < math.inf:
        raise SolverError(
            f"The static and relaxed variants need a finite bound on {what} of {term}, and none is known. "
            'Use variant="fast" and the default solver, which need none; or bound the variables, or declare '
            "the curvature with smooth(e, m=..., M=...)."
        )
    return max(float(bound), 0.0)
