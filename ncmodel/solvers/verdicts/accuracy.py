"""Whether a certified point is accurate at its own scale. Only automatic tolerances are held to this."""

from __future__ import annotations

import math
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from ncmodel.arrays import EPS, Array, inner, length
from ncmodel.solvers.moves import tied
from ncmodel.solvers.state import Iterate
from ncmodel.solvers.tolerances import SECANT, Scale, scrambled, term_sizes
from ncmodel.solvers.verdicts.descent import Face, Step
from ncmodel.solvers.verdicts.restoration import Restoration
from ncmodel.solvers.verdicts.spots import Spot, evened

LEEWAY = 10.0  # a method aims at its own estimate of the scale, which may be this much too large
SLIGHT = 1e-4  # of the value: with no multiplier, as where a line touches a disc, half the digits are lost
AT_ZERO = 1e4  # times r^2: the error in a value of 0. A penalty method with r = 1e-4 can afford no less
FEW = 12  # variables, for which Newton's direction is always found in full
MOST_ENTRIES = 2_000_000  # in the directions kept while finding it
# Times |x|: a slope too slight to matter over this distance needs no search. On a large model the search is
# costlier, and too short to find what lies much further off.
REMOTE, REMOTE_IF_LARGE, LARGE = 1e4, 10.0, 200


@dataclass
class Flaw:
    reason: str
    tolerances: dict[str, float] = field(default_factory=dict)  # what the method must reach instead
    lower: Spot | None = None  # a feasible point that is clearly better
    is_slight: bool = False  # the answer stands, with a remark, if the method can do no better


class Accuracy:
    def __init__(self, scale: Scale, iterate: Iterate, first_value: float) -> None:
        self.scale, self.iterate, self.problem = scale, iterate, scale.problem
        self.tolerances, self.relative = scale.run.tolerances, scale.run.tolerances.relative
        drop = abs(first_value - iterate.value)
        self.drop = drop if drop < math.inf else 0.0

    @cached_property
    def negligible(self) -> float:
        """A change of the value that counts as none where the value is 0. Users also compare it with 1."""
        scale, relative = self.scale, self.relative
        energy = inner(scale.bend / scale.units, scale.x**2)
        by_scale = max(1e-2 * relative * self.drop, (LEEWAY * relative) ** 2 * energy)
        return min(1e-3 * relative, by_scale) + (100 * EPS) ** 2 * energy

    @cached_property
    def share(self) -> float:
        """The error allowed in the value: a share of it, or of the terms that cancel in it."""
        scale, iterate = self.scale, self.iterate
        left = np.abs(scale.gradient + (0.0 if iterate.subgradient is None else iterate.subgradient))
        balanced = np.where(scale.held, 0.0, np.maximum(scale.forces - left, 0.0))
        terms = inner(balanced, np.abs(scale.x))
        return LEEWAY * self.relative * max(abs(iterate.value), min(terms, 1.0), 1e-4 * terms)

    @property
    def allowed(self) -> float:
        return self.share + self.negligible

    def tol(self) -> float:
        """Where an infimum is not attained all slopes fade, and the value alone sets a scale."""
        fading = self.negligible + 1e-3 * self.relative * abs(self.iterate.value)
        return LEEWAY * self.relative * self.scale.slope() + fading / max(length(self.scale.x), 1.0)

    def feas_tol(self) -> float:
        return LEEWAY * self.relative * length(self.scale.rows[self.scale.rows_of("constraint", "lifted")])

    def flaw(self, is_settled: bool = False) -> Flaw | None:
        """If there is none, the tolerances are lowered to those of the point."""
        automatic, found = self.tolerances.automatic, None
        if "feas_tol" in automatic and self.iterate.feasibility > 0:
            found = self._infeasibility()
        if "max_tol" in automatic and self.iterate.max_residual > 0:
            found = found or self._inexact_maximum()
        if "tol" in automatic:
            is_settled = is_settled and bool(self.scale.x.any())  # no step is negligible beside 0
            found = found or self.steepness()
            found = found or self._complementarity() or (None if is_settled else self._lower_point())
        return found

    def _infeasibility(self) -> Flaw | None:
        scale, iterate, allowed = self.scale, self.iterate, self.feas_tol()
        assert iterate.residuals is not None
        # Rows with small coefficients would be lost in the norm.
        floor = np.abs(scale.at.pushforward(np.full(scale.x.size, 1e-3 * float(np.abs(scale.x).mean()))))
        sizes = LEEWAY**2 * self.relative * evened(self.problem, np.maximum(scale.rows, floor))
        shares = np.abs(iterate.residuals * scale.rows_of("constraint")) / np.where(sizes > 0, sizes, np.inf)
        excess = max(float(shares.max()), iterate.feasibility / allowed if allowed else 0.0)
        if excess > 1:
            reason = f"the violation {iterate.feasibility:.3g} is large beside the constraints' own terms"
            return Flaw(reason, {"feas_tol": iterate.feasibility / excess / LEEWAY})
        self.tolerances.feas_tol = min(self.tolerances.feas_tol, allowed or math.inf)
        return None

    def _inexact_maximum(self) -> Flaw | None:
        scale, iterate = self.scale, self.iterate
        sizes = [length(scale.rows[scale.rows_of("max")])] if self.problem.couplings else []
        near = scale.x + SECANT * tied(self.problem, scrambled(scale.units))
        for saddle, y in zip(self.problem.saddles, iterate.maximizers, strict=True):
            phi = saddle.at(scale.x)
            ascent, aside = phi(y)[1], saddle.domain.project(y + scrambled(np.full(y.size, length(y) or 1.0)))
            changes = saddle.at(near)(y)[1] - ascent, phi(y + SECANT * (aside - y))[1] - ascent
            sizes += [length(ascent), *(length(np.nan_to_num(each)) / SECANT for each in changes)]
        allowed = LEEWAY * self.relative * math.hypot(*sizes)
        if iterate.max_residual > allowed > 0:
            reason = f"a maximum's residual {iterate.max_residual:.3g} is large beside its own terms"
            return Flaw(reason, {"max_tol": allowed / LEEWAY})
        self.tolerances.max_tol = min(self.tolerances.max_tol, allowed or math.inf)
        return None

    def steepness(self) -> Flaw | None:
        residual, allowed = self.iterate.stationarity, LEEWAY * self.relative * self.scale.slope(bends=False)
        if not residual <= allowed > 0:  # the curvature costs a gradient, which is slow on large data
            allowed = self.tol()
        if residual > allowed:
            reason = f"stationarity {residual:.3g} is large beside the slopes at the point"
            return Flaw(reason, {"tol": allowed / LEEWAY**2 or residual / LEEWAY**2})
        self.tolerances.tol = min(self.tolerances.tol, allowed or math.inf)
        return None

    def _complementarity(self) -> Flaw | None:
        """The residuals q of the couplings put the value off by about <p, q>."""
        iterate, gaps = self.iterate, {"feas_tol": 0.0, "max_tol": 0.0}
        for each in self.problem.couplings:
            assert iterate.multipliers is not None and iterate.residuals is not None
            p, q = iterate.multipliers[each.rows], iterate.residuals[each.rows]
            gap = -inner(p, q)
            if each.kind != "constraint":
                g = self.scale.at.maps[each.rows]
                gap += each.outer.value(g) - each.outer.value(g - q)
            gaps["max_tol" if each.kind == "max" else "feas_tol"] += gap
        for name, residual in (("feas_tol", iterate.feasibility), ("max_tol", iterate.max_residual)):
            if name in self.tolerances.automatic and (gap := abs(gaps[name])) > self.share:
                allowed = self.allowed + self._priced_rounding()
                if gap > allowed:
                    reason = f"what is left of the residuals changes the value by {gap:.3g}"
                    is_slight = LEEWAY * self.relative * gap <= SLIGHT * allowed
                    return Flaw(reason, {name: residual * allowed / gap / 2}, is_slight=is_slight)
        return None

    def _priced_rounding(self) -> float:
        """What the rows may add to the value's error. Only a row with no constant can have no size at all."""
        scale, iterate = self.scale, self.iterate
        prices, own = np.abs(np.asarray(iterate.multipliers)), term_sizes(scale.x, scale.at)
        # An affine row that binds says g'(x) x = constant, up to its residual.
        constants = scale.at.pushforward(scale.x) - np.asarray(iterate.residuals)
        is_sized = np.abs(constants) > 100 * EPS * own
        for each in self.problem.couplings:
            is_sized[each.rows] &= each.kind == "constraint" and each.affine and each.outer.separable().all()
        terms = inner(prices, np.where(is_sized, own, scale.rows))
        return 100 * EPS * inner(prices, own) + AT_ZERO * self.relative**2 * min(terms, 1.0)

    def _lower_point(self) -> Flaw | None:
        """Bound the gap if the model allows it, and otherwise look for a point that shows one."""
        scale, iterate = self.scale, self.iterate
        if iterate.subgradient is None or not iterate.stationarity:
            return None
        face = Face(scale, iterate.subgradient, iterate.residuals)
        if self._gap(face.slope, scale.forces) <= self.share:
            return None
        if self._gap(face.slope, scale.forces + scale.bend) <= self.allowed:
            return None
        size, calls = scale.x.size, scale.run.counts.gradient_calls
        count = size if size <= FEW else min(size, 3 + calls // 30, 3 + MOST_ENTRIES // size, 50)
        promising = [step for step in face.steps(count) if step.flat or step.gain > self.allowed]
        for step in promising[-1:] + promising[:-1][:1]:
            if (lower := self._along(step)) is not None:
                reason = f"a point close by is better by {iterate.value - lower.value:.3g}"
                return Flaw(
                    reason, {"tol": min(iterate.stationarity / LEEWAY, self.tol() / LEEWAY**2)}, lower
                )
        return None

    def _gap(self, slope: Array, terms: Array) -> float:
        """A convex objective lies above its tangent plane, so the gap is at most <v, x - y> for y in dom h.

        An entry whose own terms balance is taken to lie within `REMOTE` times its size of the answer.
        """
        scale, steepness, boxed = self.scale, np.abs(slope), self.problem.h.separable()
        lower, upper = self.problem.h.bounds()
        room = np.where(slope > 0, scale.x - lower, np.where(slope < 0, upper - scale.x, 0.0))
        balanced = steepness <= LEEWAY * self.relative * np.where(
            boxed, terms, terms[~boxed].max(initial=0.0)
        )
        reach = (REMOTE if slope.size <= LARGE else REMOTE_IF_LARGE) * scale.units
        return inner(steepness, np.minimum(room, np.where(balanced, reach, np.inf)))

    def _along(self, step: Step) -> Spot | None:
        """The lowest feasible point found along the step, if it is clearly lower than x."""
        scale, iterate, problem = self.scale, self.iterate, self.problem
        price = 0.0
        if iterate.multipliers is not None and iterate.residuals is not None:
            price = abs(inner(iterate.multipliers, iterate.residuals))
        restore = Restoration(scale.units, scale.rows if problem.couplings else 0.0, 1e-11, 5, 50)
        level = Spot(problem, scale.x).value_from_below - price - self.allowed

        def tried(share: float, to_beat: float) -> Spot | None:
            spot = Spot(problem, problem.h.project(scale.x + share * step.move))
            is_close = math.isfinite(spot.value) and spot.is_feasible(1e-2, restore.floor)
            restored = restore(spot) if is_close else None
            return restored if restored is not None and -math.inf < restored.value < to_beat else None

        shortest = 2 * (self.allowed + price) / step.gain or 1.0
        for share in [shortest] if step.flat or shortest > 1 else [1.0, shortest]:
            if (best := tried(share, level)) is not None:
                while (
                    further := tried(share := 4 * share, best.value)
                ) is not None and share < 1e30 * shortest:
                    best = further
                return best
        return None
