"""Default tolerances that are free of scale: a fixed share of the sizes at a point.

`set_defaults` gives a method something to aim at from its start. Only `tolerances_at` the answer count.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np

from ncmodel.arrays import EPS, Array, inner, length
from ncmodel.solvers.memory import Slot
from ncmodel.solvers.moves import tied
from ncmodel.solvers.oracles import Composite, Linearization
from ncmodel.solvers.state import RELATIVE as RELATIVE
from ncmodel.solvers.state import Run, Tolerances

TOLERANCES = ("tol", "feas_tol", "max_tol")
SIZES = Slot[dict[str, float]]("sizes")  # at the first start, for each of those names
SMALL_VIOLATION = 1e-6  # users compare a violation with 1, however large the terms are
SECANT = (
    1e-4  # the share of x over which the gradient is differenced; a jump in it then counts 1e-3 of itself
)
HELD = 100.0  # slopes against a bound count up to this many times the others: that of sqrt at 0 is infinite
_FACTORS = np.random.default_rng(0).uniform(0.5, 1.5, 4093) * np.resize([1.0, -1.0, -1.0], 4093)


def scrambled(vector: Array) -> Array:
    """Each entry times a fixed factor of about 1 or -1, which keeps the terms of a sum from cancelling."""
    factors = _FACTORS[: vector.size] if vector.size <= _FACTORS.size else np.resize(_FACTORS, vector.size)
    product: Array = factors * vector
    return product


class Scale:
    """The sizes of the terms that the residuals add up at x. Each is measured when it is first asked for."""

    def __init__(
        self,
        run: Run[Composite],
        x: Array,
        multipliers: Array | None = None,
        maximizers: Sequence[Array] = (),
        at: Linearization | None = None,
    ) -> None:
        self.run, self.problem, self.x = run, run.problem, x
        self.multipliers, self.maximizers = multipliers if run.problem.couplings else None, maximizers
        self.at = run.problem.evaluate(x) if at is None else at

    def gradient_at(self, x: Array, at: Linearization, multipliers: Array | None) -> Array:
        """Of the Lagrangian, with the maximisers held."""
        self.run.counts.gradient_calls += 1
        gradient = at.pullback(1.0, multipliers)
        for saddle, y in zip(self.problem.saddles, self.maximizers, strict=False):
            gradient += saddle.gradient(x, y)[1]
        return gradient

    @cached_property
    def gradient(self) -> Array:
        return self.gradient_at(self.x, self.at, self.multipliers)

    @cached_property
    def units(self) -> Array:
        """|x|, entry by entry. As the answer may be 0, x is taken as no shorter than min(1, |start|)."""
        extent = max(length(self.x), length(np.asarray(self.run.start, float)) or 1.0)
        units: Array = np.maximum(np.abs(self.x), min(extent, 1.0) / math.sqrt(self.x.size))
        return units

    @cached_property
    def held(self) -> Array:
        """A mask of the entries that the gradient presses against their bounds."""
        h, x = self.problem.h, self.x
        if h.is_zero:
            return np.zeros(x.size, bool)
        lower, upper = h.bounds()
        held: Array = ((x <= lower) & ~(self.gradient < 0)) | ((x >= upper) & ~(self.gradient > 0))
        return held

    @cached_property
    def forces(self) -> Array:
        """For each entry, the size of the slopes that balance: those of f, of h and of the couplings."""
        forces: Array = np.abs(self.gradient)
        if self.multipliers is not None and self.multipliers.any():
            forces = np.maximum(
                forces, np.abs(self.gradient_at(self.x, self.at, scrambled(self.multipliers)))
            )
        return forces

    @cached_property
    def bend(self) -> Array:
        """For each entry, about |H| |x|: the size of the terms that cancel inside the gradient."""
        problem, x = self.problem, self.x
        lower, upper = problem.h.bounds()
        move = np.where(self.held, 0.0, SECANT * scrambled(self.units))
        move = tied(problem, np.where((x + move < lower) | (x + move > upper), -move, move))
        for share in (1.0, -1.0, 1e-4):  # the edge of an atom's domain may be close
            near = np.minimum(np.maximum(x + share * move, lower), upper)
            at = problem.evaluate(near)
            if math.isfinite(at.value):
                change = np.abs(self.gradient_at(near, at, self.multipliers) - self.gradient)
                return np.where(np.isfinite(change), change, 0.0) / abs(share * SECANT)
        return np.zeros(x.size)

    def energy(self) -> float:
        """The scale of the objective's changes when each free entry moves by its own size."""
        return inner(np.where(self.held, 0.0, self.forces + self.bend), self.units)

    def slope(self, bends: bool = True) -> float:
        """The scale of the stationarity residual."""
        sizes = self.forces + self.bend if bends else self.forces
        free = length(sizes[~self.held])
        if HELD * free < length(sizes) and self.multipliers is not None:
            # A norm that alone acts on the free entries has no slope there. Its slopes elsewhere are finite.
            lifted = np.where(self.rows_of("lifted"), self.multipliers, 0.0)
            free = max(free, length(self.at.pullback(0.0, lifted)) / HELD) if lifted.any() else free
        return min(HELD * free, length(sizes)) if free < math.inf else 0.0

    @cached_property
    def rows(self) -> Array:
        """The scale of each row's residual."""
        return np.maximum(term_sizes(self.x, self.at), np.abs(self.at.pushforward(scrambled(self.units))))

    def rows_of(self, *kinds: str) -> Array:
        """A mask."""
        mask = np.zeros(self.problem.rows, bool)
        for coupling in self.problem.couplings:
            mask[coupling.rows] = coupling.kind in kinds
        return mask


def tolerances_at(
    run: Run[Composite], x: Array, multipliers: Array | None = None, value: float | None = None
) -> Tolerances:
    """The run's tolerances, with the automatic ones measured at x. It costs three gradients.

    `value` is the whole objective at x, and f(x) by default. Entries at their bounds should be exactly so.
    """
    scale, found, problem = Scale(run, x, multipliers), replace(run.tolerances), run.problem
    value = scale.at.value if value is None else value
    if "tol" in found.automatic:
        found.tol = RELATIVE * (scale.slope() or 1.0)
    for name, kinds in (("feas_tol", ("constraint", "lifted")), ("max_tol", ("max",))):
        if name not in found.automatic or (name == "max_tol" and problem.saddles):
            continue
        rows = scale.rows_of(*kinds)
        size = (length(scale.rows[rows]) or 1.0) if rows.any() else 0.0
        allowed = RELATIVE * size
        if multipliers is not None and (price := length(multipliers[rows])) > 0:
            # A residual q moves the objective by up to |p| |q|.
            allowed = min(allowed, max(10 * RELATIVE * abs(value) / price, 1e-3 * allowed))
        if scale.rows_of("constraint")[rows].any():
            allowed = min(allowed, max(SMALL_VIOLATION * max(1.0, math.sqrt(rows.size) / 10), 1e-12 * size))
        setattr(found, name, allowed)
    return found


def set_defaults(run: Run[Composite], known: tuple[Array, Linearization, Array] | None = None) -> None:
    """Fill in the automatic tolerances. `known` is a start with its linearisation and the gradient of f."""
    tolerances, problem = run.tolerances, run.problem
    wanted = [name for name in TOLERANCES if name in tolerances.automatic]
    kinds = {coupling.kind for coupling in problem.couplings}
    applies = {"tol": True, "feas_tol": bool(kinds - {"max"}), "max_tol": "max" in kinds or problem.saddles}
    if SIZES not in run.memory and any(applies[name] for name in wanted):
        if known is None:
            x = problem.h.project(np.asarray(run.start, float))
            at = problem.evaluate(x)
            known = x, at, at.pullback(1.0, None)
            run.counts.gradient_calls += 1
        run.memory[SIZES] = _sizes(run, *known)
    for name in wanted:
        setattr(tolerances, name, RELATIVE * run.memory[SIZES][name] if applies[name] else 0.0)


def term_sizes(x: Array, at: Linearization, constants: float = 1.0) -> Array:
    """For each row of g, the size of the terms that it adds up."""
    linear = at.pushforward(x)
    sizes: Array = np.maximum(np.abs(linear), np.abs(at.pushforward(scrambled(x))))
    return np.nan_to_num(np.maximum(sizes, constants * np.abs(at.maps)), posinf=0.0)


def term_slopes(problem: Composite, at: Linearization) -> Array:
    """A subgradient of each lifted term and maximum near g(x), and 0 for the constraints."""
    slopes = np.zeros(problem.rows)
    for term in problem.couplings:
        if term.kind != "constraint":
            g = at.maps[term.rows]
            slopes[term.rows] = term.outer.prox(g, _short_step(g, term.outer.lipschitz())).subgradient
    return slopes


def _sizes(run: Run[Composite], x: Array, at: Linearization, gradient: Array) -> dict[str, float]:
    problem = run.problem
    slope, ascent = _slopes(run, x, at, gradient)
    rows = term_sizes(x, at) if problem.couplings else np.empty(0)
    offset = np.random.default_rng(0).standard_normal(x.size)
    offset = offset if problem.symmetrize is None else problem.symmetrize(offset)
    offset *= (length(x) or 1.0) / (length(offset) or 1.0)
    # At a start that is (nearly) stationary the gradient says nothing, so look a little further.
    near = problem.h.project(x + 1e-3 * offset)
    at_near = problem.evaluate(near)
    run.counts.gradient_calls += 1
    if math.isfinite(at_near.value):
        other = at_near.pullback(1.0, None)
        change = 1e3 * length(other - gradient)
        if not run.start_is_given and length(x) < 0.1 and slope < 10 * change < math.inf:
            slope = max(slope, 0.1 * change / (length(x) or 1.0))  # as if the start had ordinary length
        nearby = _slopes(run, near, at_near, other)[0] if slope <= change else 0.0
        slope = max(slope, nearby) if nearby < math.inf else slope

    def size(parts: Sequence[slice]) -> float:
        found = math.hypot(*(length(rows[part]) for part in parts))
        if parts and not found > 0:
            moved = at.pushforward(offset)
            found = math.hypot(*(length(moved[part]) for part in parts))
        return found

    sizes = {
        "tol": slope,
        "feas_tol": size([each.rows for each in problem.couplings if each.kind != "max"]),
        "max_tol": math.hypot(size([each.rows for each in problem.couplings if each.kind == "max"]), ascent),
    }
    return {name: value if EPS**8 < value < math.inf else 1.0 for name, value in sizes.items()}


def _slopes(run: Run[Composite], x: Array, at: Linearization, gradient: Array) -> tuple[float, float]:
    """The size of the objective's slope in x, term by term, and of its slope in y."""
    problem = run.problem
    parts, ascents = [length(gradient)], []
    if any(coupling.kind != "constraint" for coupling in problem.couplings):
        parts.append(length(at.pullback(0.0, term_slopes(problem, at))))
        run.counts.gradient_calls += 1
    for saddle in problem.saddles:
        y = saddle.domain.project(saddle.start)
        parts.append(length(saddle.gradient(x, y)[1]))
        ascents.append(length(saddle.at(x)(y)[1]))
    if not problem.h.is_indicator and not any(parts):
        parts.append(length(problem.h.prox(x, _short_step(x, problem.h.lipschitz())).subgradient))
        run.counts.prox_calls += 1
    return math.hypot(*parts), math.hypot(*ascents)


def _short_step(x: Array, lipschitz: float) -> float:
    """A step at which a prox returns a subgradient at a point close to x."""
    return 1e-3 * (length(x) or 1.0) / (lipschitz if 0 < lipschitz < math.inf else 1.0)
