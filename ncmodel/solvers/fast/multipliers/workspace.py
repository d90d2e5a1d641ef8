"""The subproblem of a round, with all that is carried from one round to the next."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from ncmodel.arrays import Array, inner, length
from ncmodel.proximal.calculus import SupportFunction
from ncmodel.solvers import moves
from ncmodel.solvers.fast.descent.core import Core, first_curvature
from ncmodel.solvers.fast.descent.point import Nonsmooth, Point
from ncmodel.solvers.fast.descent.walls import Walls
from ncmodel.solvers.fast.multipliers.lagrangian import Envelope, Lagrangian
from ncmodel.solvers.fast.multipliers.levels import Level, row_weights
from ncmodel.solvers.fast.quasi_newton.bfgs import QuasiNewton, quasi_newton
from ncmodel.solvers.fast.scaling import units as scaling
from ncmodel.solvers.fast.scaling.columns import has_own_row_weights
from ncmodel.solvers.memory import Slot
from ncmodel.solvers.oracles import Composite, Linearization
from ncmodel.solvers.state import Run
from ncmodel.solvers.tolerances import term_slopes
from ncmodel.solvers.verdicts.spots import violations


@dataclass
class Start:
    x: Array
    at: Linearization
    gradient: Array  # of f


@dataclass
class Warmth:
    """What one solve leaves for the next: plain data."""

    scale: Array | None
    levels: dict[str, float]
    model: QuasiNewton
    curvature: float
    maximizers: tuple[Array, ...]
    second_order: bool


WARMTH = Slot[Warmth]("rounds")


class Subproblem:
    def __init__(
        self, run: Run[Composite], start: Start, scale: Array | None, rng: np.random.Generator
    ) -> None:
        self.run, self.problem, self.rng = run, run.problem, rng
        self.lagrangian = Lagrangian(run.problem, run.counts, scale)
        self.h = Nonsmooth(run.problem.h if scale is None else run.problem.h.rescaled(scale), run.counts)
        self.point = Point(self.lagrangian.from_user(start.x), start.at.value, start.gradient, 0.0)
        self.multipliers = np.zeros(self.problem.rows)
        self.is_linear = all(each.affine for each in self.problem.couplings)
        self.holds_multipliers = False  # of the constraints, at 0
        self.weights, self.norms = np.empty(0), np.empty(0)
        self.saddle_weights = [1.0] * len(self.problem.saddles)
        self.levels: dict[str, Level] = {}
        self.reach = 1 + length(self.point.x)  # how far the answer may be expected to lie
        self.first_violation = 0.0
        self.walls = Walls(*self.h.function.bounds())
        self._start: Start | None = start
        if self.problem.couplings:
            self.weigh(start.at, fresh=True)
            self.first_violation = length(self.weights * violations(self.problem, start.at))
            self.reach += self.first_violation

    @cached_property
    def matrices(self) -> list[Any]:
        return [coupling.matrix() if coupling.affine else None for coupling in self.problem.couplings]

    @cached_property
    def is_bounded(self) -> bool:
        return self.problem.h.radius() < math.inf

    def rows_of(self, kind: str) -> Array:
        """The weights of the rows of one kind, and 0 for the others."""
        chosen = np.zeros(self.problem.rows)
        for coupling in self.problem.couplings:
            if coupling.kind == kind:
                chosen[coupling.rows] = self.weights[coupling.rows]
        return chosen

    def weigh(self, at: Linearization, fresh: bool = False) -> None:
        problem = self.problem
        curved = [each for each in problem.couplings if not each.affine]
        if problem.h.size > scaling.SMALL:  # one weight for a whole coupling is left to the level to correct
            curved = [each for each in curved if has_own_row_weights(each)]
        if fresh or curved:
            self.norms = scaling.row_norms(problem, at, self.lagrangian.scale, self.matrices, self.rng)
            if fresh and curved and self._is_near_zero():
                self._look_around()
            reach = 1 + length(self.point.x)
            self.weights = row_weights(problem, at, self.norms, reach, None if fresh else self.weights)

    def _is_near_zero(self) -> bool:
        return bool((np.abs(self.point.x) < 0.05).any())

    def _look_around(self) -> None:
        """Products of entries are flat only near 0, so measure the rows a little way off as well."""
        problem, to_user = self.problem, self.lagrangian.to_user
        noise = (
            0.1 * moves.random_direction(problem, self.rng) / max(1.0, problem.h.size / scaling.SMALL) ** 0.5
        )
        at = problem.evaluate(
            moves.nudged(problem, to_user(self.point.x), to_user(np.ones(noise.size)), noise)
        )
        self.run.counts.gradient_calls += 1
        if math.isfinite(at.value) and np.isfinite(at.maps).all():
            there = scaling.row_norms(problem, at, self.lagrangian.scale, self.matrices, self.rng)
            self.norms = np.maximum(self.norms, there)

    def begin(self, boost: float = 1.0, multipliers: Array | None = None) -> None:
        """Choose the first penalties, erring low, and the first model. `multipliers` are another engine's."""
        assert self._start is not None
        at, problem = self._start.at, self.problem
        slopes = term_slopes(problem, at)
        for coupling in problem.couplings:
            if coupling.kind == "max":  # the centre of the smoothing
                middle = coupling.outer.prox(np.zeros(coupling.outer.size), 1.0).subgradient
                slopes[coupling.rows] = self.multipliers[coupling.rows] = middle
        if multipliers is not None:
            slopes = self.multipliers = multipliers
        curvature, direction = self._curvature(slopes if slopes.any() else None)
        for kind in dict.fromkeys(each.kind for each in problem.couplings):
            weights = self.rows_of(kind)
            if kind == "max":
                moved = length(weights * at.pushforward(self.lagrangian.to_user(direction)))
                level = 10 * curvature / max(moved, 1.0) ** 2
            else:
                level = curvature / self._norm_squared(at, weights)
            if kind == "lifted":  # the envelope should be curved over most of the way to the answer
                live = weights > 0
                spread = length(slopes[live] / weights[live]) / (length(weights * at.maps) or math.inf)
                level = min(10 * level, spread) or level
            if multipliers is not None and (live := weights > 0).any():  # so that p / penalty is within reach
                level = max(level, length(multipliers[live] / weights[live]) / self.reach)
            self.levels[kind] = Level(boost * level, level)
        if problem.saddles:
            self._weigh_saddles(direction)
            self.levels.setdefault("max", Level(10 * curvature, 10 * curvature))
        curvature *= 1 + boost * bool(self.levels)
        self.launch(curvature)

    def resume(self, warmth: Warmth, multipliers: Array | None) -> None:
        if multipliers is not None and multipliers.shape == self.multipliers.shape:
            self.multipliers = multipliers
        for each, y in zip(self.lagrangian.inner_maxima, warmth.maximizers, strict=True):
            each.centre = each.y = each.saddle.domain.project(y)
        if self.problem.saddles:
            self._weigh_saddles(moves.unit(moves.random_direction(self.problem, self.rng)))
        self.levels = {kind: Level(value, value) for kind, value in warmth.levels.items()}
        self.launch(warmth.curvature, warmth.model)

    def warmth(self, maximizers: tuple[Array, ...], second_order: bool) -> Warmth:
        self.model.jacobian = None
        # Penalties only ever rise within a solve, so along a path they must be let down a little.
        levels = {kind: max(each.value / 4, each.first) for kind, each in self.levels.items()}
        return Warmth(
            self.lagrangian.scale, levels, self.model, self.core.curvature, maximizers, second_order
        )

    def launch(self, curvature: float, model: QuasiNewton | None = None) -> None:
        start, self._start = self._start, None
        assert start is not None
        self.model = model or quasi_newton(start.x.size, curvature)
        self.core = Core(self.lagrangian, self.h, self.model, curvature, self.walls)
        self.impose()
        known = None if self.problem.couplings or self.problem.saddles else start.gradient
        self.point = self.h.attach(self.lagrangian.point(self.point.x, start.x, start.at, known), None)
        # Each entry's residual is judged against its first slope.
        self.first_slopes = np.abs(self.point.gradient)

    def rescale(self, scale: Array | None) -> None:
        """Go on from the same point in other variables, with the same penalties and a new model."""
        detail, problem = self.point.detail, self.problem
        stretch, slopes = 1 + length(self.point.x), self.lagrangian.from_user(self.first_slopes)
        self.lagrangian.scale = scale
        self.h = Nonsmooth(problem.h if scale is None else problem.h.rescaled(scale), self.run.counts)
        self.walls = Walls(*self.h.function.bounds())
        z = self.lagrangian.from_user(detail.x)
        self.reach *= (1 + length(z)) / stretch
        self.point = self.h.attach(self.lagrangian.point(z, detail.x, detail.at), None)
        self.first_slopes = self.lagrangian.to_user(slopes)
        direction = moves.unit(self.point.gradient)
        curvature = first_curvature(self.lagrangian, self.point, direction, self.reach) or self.core.curvature
        self.model = quasi_newton(z.size, curvature)
        self.core = Core(self.lagrangian, self.h, self.model, curvature, self.walls)

    def impose(self) -> None:
        """Pass the present multipliers and penalties to the oracle."""
        problem, tolerances = self.problem, self.run.tolerances
        envelopes = self.lagrangian.envelopes = []
        caps = iter(self.smoothing_caps())
        for coupling in problem.couplings:
            own, level = self.weights[coupling.rows], self.levels[coupling.kind].value
            even = own.size == 0 or own.min() == own.max()
            penalty = level * float(own.max(initial=0.0) or 1.0) ** 2 if even else level * own**2
            if coupling.kind == "max":
                penalty = min(penalty, next(caps))
            envelopes.append(Envelope(coupling, penalty, self.multipliers[coupling.rows]))
        for each, weight in zip(self.lagrangian.inner_maxima, self.saddle_weights, strict=True):
            each.xi = min(self.levels["max"].value * weight**2, next(caps))
            # An error of e in the inner problem moves y by up to xi e, and the x-gradient with it.
            each.accuracy = 0.01 * min(tolerances.max_tol, tolerances.tol * weight / each.xi)

    def smoothing_caps(self) -> list[float]:
        """For each maximum, saddles last, the smoothing parameter at which any centre meets the tolerance."""
        share = 1.02 * math.sqrt(len(self._diameters)) / (self.run.tolerances.max_tol or 1e-300)
        return [share * diameter or math.inf for diameter in self._diameters]

    @cached_property
    def _diameters(self) -> list[float]:
        outers = [each.outer for each in self.problem.couplings if each.kind == "max"]
        found = [
            each.set.diameter() if isinstance(each, SupportFunction) else 2 * each.lipschitz()
            for each in outers
        ]
        return found + [each.domain.diameter() for each in self.problem.saddles]

    def rebase(self, point: Point | None = None) -> None:
        """Recompute a point after a change of the multipliers or penalties."""
        old = point or self.point
        self.impose()
        self.point = self.lagrangian.point(old.x, old.detail.x, old.detail.at)
        self.h.attach(self.point, old.origin)

    def expected_slope(self) -> float:
        return max(length(self.point.gradient), self.core.curvature * self.reach)

    def dual_gain(self, point: Point) -> float:
        """By how much the value at the point would rise if its multipliers were taken."""
        p, q = point.detail.multipliers, point.detail.residuals
        return 0.0 if p is None else inner(p - self.multipliers, q)

    def residual(self) -> float:
        """The length of the point's certificate, or of a prox-gradient step if it has none."""
        point = self.point
        if point.v is None:
            step = 1 / self.model.sigma
            found = self.h.prox(point.x - step * point.gradient, step)
            if length(found.point - point.x) > 1e-9 * length(point.x):
                return length(point.gradient + found.subgradient)
            if not np.array_equal(found.point, point.x):  # the start is the answer, but for its last digits
                near = self.lagrangian(found.point)
                if near.f == math.inf:
                    return length(point.gradient + found.subgradient)
                point = self.point = near
            self.h.attach(point, found)
        return math.inf if point.v is None else length(point.v)

    def _curvature(self, slopes: Array | None) -> tuple[float, Array]:
        """Of the objective with its multipliers held fixed, and the direction along which it was measured."""
        assert self._start is not None
        problem, lagrangian = self.problem, self.lagrangian

        def frozen(z: Array, known: Start | None = None) -> Point:
            x = lagrangian.to_user(z)
            at = known.at if known else problem.evaluate(x)
            if not math.isfinite(at.value):
                return Point(z, math.inf, z, 0.0)
            self.run.counts.gradient_calls += not (known and slopes is None)
            gradient = known.gradient if known and slopes is None else at.pullback(1.0, slopes)
            for each in lagrangian.inner_maxima:
                gradient = gradient + each.saddle.gradient(x, each.y)[1]
            finite = math.isfinite(inner(gradient, gradient))
            return Point(z, at.value if finite else math.inf, lagrangian.to_user(gradient), 0.0)

        here = frozen(self.point.x, self._start)
        direction = here.gradient if length(here.gradient) > 0 else moves.random_direction(problem, self.rng)
        direction = moves.unit(direction)
        curvature = first_curvature(frozen, here, direction, self.reach)
        if not curvature > 1e-150:  # f is flat, so the slopes of the nonsmooth terms set the scale
            slope = self.h.function.lipschitz()
            for each in problem.couplings:
                slope += each.outer.lipschitz() * float(self.norms[each.rows].max(initial=0.0))
            curvature = (slope if 0 < slope < math.inf else 1.0) / self.reach
        return curvature, direction

    def _norm_squared(self, at: Linearization, weights: Array) -> float:
        """Of the weighted Jacobian, by power iterations. Its rows have about unit length."""
        to_user, size = self.lagrangian.to_user, 1.0
        if np.count_nonzero(weights) > 1:
            image = self.rng.standard_normal(weights.size)
            for _ in range(2):
                back = moves.unit(to_user(at.pullback(0.0, weights * image)))
                image = weights * at.pushforward(to_user(back))
                self.run.counts.gradient_calls += 1
            size = inner(image, image)
        return size if 1 < size < math.inf else 1.0

    def _weigh_saddles(self, direction: Array) -> None:
        """One over a secant of the y-gradient along x."""
        assert self._start is not None
        x, step = self._start.x, 1e-6 * self.reach
        near = x - step * self.lagrangian.to_user(direction)
        for index, each in enumerate(self.lagrangian.inner_maxima):
            ascent = each.saddle.at(x)(each.y)[1]
            secant = length(each.saddle.at(near)(each.y)[1] - ascent) / step
            secant = max(secant if secant < math.inf else 0.0, 0.1 * length(ascent) / self.reach)
            self.saddle_weights[index] = 1 / secant if secant > 1e-150 else 1.0
