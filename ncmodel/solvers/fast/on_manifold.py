"""Spheres and orthonormal columns, absorbed: with P the projection on them, the engines minimise

    F(y) + h(y),    F(y) = f(P(y)) + tether/2 |y - P(y)|^2,

which has no constraint. Every iterate P(y) is on the sets. As P'(y) maps y - P(y) to 0, F is stationary only
where y = P(y), for any tether > 0, and there its gradient and Hessian along the sets are the Riemannian ones.

A penalty k in h, such as l1, may act on a sphere around 0. P keeps signs, so the prox of k gives P(y) its
zeros. F then also holds k(P(y)) - k(y), whose kink vanishes on the sphere.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property

import numpy as np

from ncmodel.arrays import Array, inner, length
from ncmodel.errors import DomainError
from ncmodel.proximal.base import ProxPoint
from ncmodel.solvers.manifolds import Projection
from ncmodel.solvers.memory import Memory, Slot
from ncmodel.solvers.oracles import NO_MAPS, Composite, OnManifold
from ncmodel.solvers.state import Iterate, Outcome, Run, Steps, shown_as
from ncmodel.solvers.tolerances import tolerances_at

ROUNDS = 4  # of solving, until the certificate holds for f itself
INNER, TETHER = Slot[Memory]("manifold"), Slot[float]("tether")


class Pulled:
    """F at one y."""

    maps = NO_MAPS

    def __init__(self, sets: OnManifold, y: Array, tether: float) -> None:
        self.y, self.tether, self.projection = y, tether, Projection(sets.manifold, y)
        self.at = sets.objective.evaluate(self.projection.point) if self.projection.is_regular else None
        self.offset = y - self.projection.point
        self.slack = tether / 2 * inner(self.offset, self.offset)
        self.value = math.inf if self.at is None else self.at.value + self.slack
        self.kink = None if sets.kinks is None else sets.kinks[0] * (y < 0) + sets.kinks[1] * (y > 0)
        if self.kink is not None:
            self.value -= inner(self.kink, self.offset)

    @cached_property
    def slope(self) -> Array:
        """Of f + k, at P(y)."""
        slope = np.full(self.y.size, math.nan) if self.at is None else self.at.pullback(1.0, None)
        return slope if self.kink is None else slope + self.kink

    def pullback(self, weight: float, multipliers: Array | None) -> Array:
        gradient = self.projection.slope(self.slope)
        gradient += self.tether * self.offset
        if self.kink is not None:
            gradient -= self.kink
        if weight != 1:
            gradient *= weight
        return gradient

    def pushforward(self, direction: Array) -> Array:
        return NO_MAPS


class Pullback:
    """The oracles of F. It remembers the last point, which is mostly the one that is shown or bent."""

    def __init__(self, sets: OnManifold, tether: float) -> None:
        self.sets, self.tether = sets, tether
        self.last: Pulled | None = None

    def __call__(self, y: Array) -> Pulled:
        if self.last is None or not np.array_equal(self.last.y, y):
            self.last = Pulled(self.sets, y.copy(), self.tether)
        return self.last

    def hessian_product(self, y: Array, weight: float, multipliers: Array | None) -> Callable[[Array], Array]:
        here, of_f = self(y), self.sets.objective.hessian_product
        assert of_f is not None
        projection = here.projection
        curved, bend = of_f(projection.point, 1.0, None), projection.bend(here.slope)

        def times(d: Array) -> Array:
            moved = projection.slope(d)
            product: Array = projection.slope(curved(moved)) + bend(d, moved) + self.tether * (d - moved)
            return product if weight == 1 else weight * product

        return times

    def shown(self, iterate: Iterate) -> Iterate:
        last = self.last
        if last is not None and np.array_equal(last.y, iterate.x):
            x = last.projection.point
        else:
            x = Projection(self.sets.manifold, iterate.x).point
        slack = self.tether / 2 * length(iterate.x - x) ** 2
        return Iterate(x, iterate.value - slack, iterate.stationarity)


def unconstrained(run: Run[Composite]) -> tuple[Run[Composite], Pullback]:
    """The run on F + h, from a start on the sets."""
    sets, rng = run.problem.on_manifold, np.random.default_rng(run.seed)
    assert sets is not None
    x, memory = first_point(run, sets, rng), run.memory.setdefault(INNER, Memory())
    if TETHER not in memory:
        memory[TETHER] = typical_curvature(sets, x, rng)  # so it adds no new scale to the Hessian
        run.counts.gradient_calls += 2
    pullback = Pullback(sets, memory[TETHER])
    problem = replace(sets.objective, evaluate=pullback, hessian_product=pullback.hessian_product)
    tolerances = replace(run.tolerances)
    return replace(
        run, problem=problem, start=x, tolerances=tolerances, multipliers=None, memory=memory
    ), pullback


def first_point(run: Run[Composite], sets: OnManifold, rng: np.random.Generator) -> Array:
    """P(start). A member with no nearest point, as at the default 0, goes down the gradient, or anywhere."""
    manifold, objective = sets.manifold, sets.objective
    y = objective.h.project(np.asarray(run.start, float))
    projection = Projection(manifold, y)
    if projection.is_regular:
        return projection.point
    descent = -np.nan_to_num(objective.evaluate(y).pullback(1.0, None), posinf=0.0, neginf=0.0)
    run.counts.gradient_calls += 1
    lower, upper = objective.h.bounds()
    for noise in (1e-2, 1.0, 1.0, 1.0):
        parts = []
        for factor, nearest, own, down in zip(
            manifold.factors, projection.parts, manifold.split(y), manifold.split(descent), strict=True
        ):
            radii = factor.radii
            move = normalised(own - factor.centers) + normalised(down)
            # Noise could change the sign of a square matrix's determinant, which no later step can.
            is_square = own.ndim == 3 and own.shape[1] == own.shape[2]
            share = noise**3 if is_square else noise
            move = normalised(move + share * normalised(rng.standard_normal(own.shape)))
            if is_square:
                left, _, right = np.linalg.svd(move)
                move = normalised(left @ right)
            guess = factor.centers + radii * math.sqrt(own[0].size / own.shape[1]) * move
            parts.append(np.where(nearest.is_regular.reshape(radii.shape), own, guess))
        guess = manifold.filled(y.copy(), parts)
        guess = np.where(guess < lower, 2 * lower - guess, np.where(guess > upper, 2 * upper - guess, guess))
        if (found := Projection(manifold, guess)).is_regular:
            return Projection(manifold, found.point).point
    raise DomainError("No start was found on the spheres or frames. Give one with value=.")


def normalised(members: Array) -> Array:
    sizes = np.sqrt(np.sum(members * members, tuple(range(1, members.ndim)), keepdims=True))
    units: Array = members / np.where(sizes > 0, sizes, 1.0)
    return units


def typical_curvature(sets: OnManifold, x: Array, rng: np.random.Generator) -> float:
    """Of f(P(y)), along a random direction in the sets' entries."""
    manifold, here = sets.manifold, Pulled(sets, x, 0.0)
    parts = [1e-4 * f.radii * normalised(rng.standard_normal(f.entries.shape)) for f in manifold.factors]
    near = sets.objective.h.project(x + manifold.filled(np.zeros(x.size), parts))
    change = Pulled(sets, near, 0.0).pullback(1.0, None) - here.pullback(1.0, None)
    curvature = math.hypot(*map(length, manifold.split(change))) / (length(near - x) or 1.0)
    radius = math.hypot(*(length(factor.radii) for factor in manifold.factors))
    # f may ignore the sets at the start, as a dictionary's fit does while the codes are 0.
    return next(c for c in (curvature, abs(here.value) / radius**2, 1.0) if 0 < c < math.inf)


def applies(problem: Composite, engine: str | None) -> bool:
    """The interior engine, if it is asked for, takes the constraints as they stand."""
    return problem.on_manifold is not None and engine != "interior"


def steps(run: Run[Composite], solve: Callable[[Run[Composite]], Steps]) -> Steps:
    own, pullback = unconstrained(run)
    if not math.isfinite(pullback(own.start).value):  # multipliers can reach the sets from inside f's domain
        return (yield from solve(run))

    def show(iterate: Iterate) -> Iterate:
        run.running, run.tolerances.tol = own.running, own.tolerances.tol
        return pullback.shown(iterate)

    if "feas_tol" in run.tolerances.automatic:
        run.tolerances.feas_tol = 0.0
    for _ in range(ROUNDS):
        outcome = yield from shown_as(solve(own), show)
        iterate = certified(run, pullback, outcome.iterate, show(outcome.iterate))
        if outcome.status != "converged":
            break
        wanted = tolerances_at(run, iterate.x, iterate.multipliers, iterate.value)
        if "tol" in wanted.automatic:
            wanted.tol = max(wanted.tol, min(own.tolerances.tol, 2 * outcome.iterate.stationarity))
        vars(run.tolerances).update(
            vars(wanted), max_tol=0.0 if math.isnan(wanted.max_tol) else wanted.max_tol
        )
        if iterate.stationarity <= wanted.tol:
            break
        # Off the sets the gradient of F is that of f scaled, so a residual may be just too large.
        own.start, own.tolerances.tol = iterate.x, wanted.tol / 2
        own.tolerances.automatic -= {"tol"}
    return Outcome(iterate, outcome.status, outcome.message)


def certified(run: Run[Composite], pullback: Pullback, found: Iterate, shown: Iterate) -> Iterate:
    """With the multipliers that cancel the normal part of the gradient; equal rows share theirs."""
    problem, sets = run.problem, pullback.sets
    x = problem.h.project(Projection(sets.manifold, shown.x).point)
    at = problem.evaluate(x)
    run.counts.gradient_calls += 2
    forces = sets.manifold.coordinates(x, Pulled(sets, x, 0.0).slope)
    multipliers = -sets.slopes * (forces / np.bincount(sets.normals, sets.slopes**2))[sets.normals]
    gradient = at.pullback(1.0, multipliers)
    subgradient, value = found.subgradient, problem.h.value(x)
    if subgradient is None:
        return replace(shown, x=x)
    subgradient = problem.h.nearest_subgradient(ProxPoint(x, value, subgradient), gradient)
    residuals, violation = np.array(at.maps), length(at.maps)
    return Iterate(
        x,
        at.value + value,
        length(gradient + subgradient),
        violation,
        0.0,
        subgradient,
        multipliers,
        residuals,
    )
