"""The primal-dual state, its residuals, and Newton steps towards a point of the central path."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from ncmodel.arrays import Array, inner, length, root_mean_square
from ncmodel.linalg.ldl import Factoriser
from ncmodel.linalg.patterns import totals
from ncmodel.solvers.fast.interior.cones import Scaling
from ncmodel.solvers.fast.interior.program import Curvature, Program
from ncmodel.solvers.fast.interior.system import Accuracy, System


class State(NamedTuple):
    """A point, or a step. The gaps s are kept apart from z, so that a small one keeps its digits."""

    z: Array
    y: Array  # the multipliers of the equations
    s: Array  # the gaps to the bounds, then the points of the cones
    w: Array  # their multipliers

    def moved(self, step: State, primal: float, dual: float, share: float | None = None) -> State:
        """y moves by `share` of its step, or else as w does."""
        y = self.y + (dual if share is None else share) * step.y
        return State(self.z + primal * step.z, y, self.s + primal * step.s, self.w + dual * step.w)


class Residuals(NamedTuple):
    dual: Array  # the gradient of the Lagrangian
    rows: Array  # c_E
    gaps: Array  # what s should be, minus s


class Breakdown(Exception):
    """Floating point allows no further step."""


class Newton:
    def __init__(self, program: Program, known: list[Factoriser]) -> None:
        self.program, self.known, self.system = program, known, System(program, known)
        self.matrix = program.jacobian.matrix()
        self.transposed = self.matrix.T
        self.read_bounds()
        self.batches = list(program.batches(self.bounds))
        self.degree = self.bounds + sum(cone.count * cone.order for cone in program.cones)
        self.identity = np.concatenate(
            [np.ones(self.bounds), *(np.tile(c.identity, c.count) for c in program.cones)]
        )
        self.curvature: Curvature | None = None
        self.scalings: list[tuple[Scaling, slice, int]] = []

    def read_bounds(self) -> None:
        lower, upper = self.program.lower, self.program.upper
        floors, ceilings = np.flatnonzero(lower > -math.inf), np.flatnonzero(upper < math.inf)
        self.at, self.ends = np.append(floors, ceilings), np.append(lower[floors], upper[ceilings])
        self.signs, self.bounds = np.repeat([1.0, -1.0], [floors.size, ceilings.size]), self.at.size

    def set_jacobian(self, entries: Array) -> None:
        self.matrix.data = self.transposed.data = entries

    def gaps(self, z: Array, rows: Array) -> Array:
        return np.concatenate([self.signs * (z[self.at] - self.ends), rows[self.program.equalities :]])

    def multipliers(self, state: State) -> Array:
        """Of all the rows."""
        return np.concatenate([state.y, -state.w[self.bounds :]]) if self.batches else state.y

    def forces(self, state: State) -> Array:
        """The constraints' part of the gradient of the Lagrangian."""
        pushed = totals(self.at, self.signs * state.w[: self.bounds], state.z.size)
        return np.asarray(self.transposed @ self.multipliers(state) - pushed)

    def residuals(self, state: State, gradient: Array, rows: Array) -> Residuals:
        return Residuals(
            gradient + self.forces(state), rows[: self.program.equalities], self.gaps(state.z, rows) - state.s
        )

    def mu(self, state: State) -> float:
        return inner(state.s, state.w) / max(self.degree, 1)

    def plain_multipliers(self, state: State) -> Array:
        """Without those of the edges, which grow without bound."""
        rows = self.program.edges[1]
        return np.delete(state.y, rows) if rows.size else state.y

    def balance(self, state: State) -> float:
        """The size of the multipliers over that of z. The two regularisations are shifted by it."""
        primal, dual = root_mean_square(state.z), root_mean_square(self.plain_multipliers(state))
        primal, dual = max(primal, 1e-3), max(dual, 1.0)
        return min(max(dual / primal, 1e-6), 1e6)

    def accuracy(self, state: State, residuals: Residuals, mu: float) -> Accuracy:
        """A step must leave far less than it is to remove. What it leaves of a row costs y times as much."""
        dual = 1e-3 * min(max(length(residuals.dual), mu), 1e-3)
        rows = 1e-3 * min(max(length(residuals.rows), length(residuals.gaps)), 1e-3)
        return Accuracy(
            max(dual, 1e-14),
            max(rows, 1e-3 * min(mu, 1e-3) / max(length(state.y), 1.0), 1e-15 * length(state.z), 1e-20),
        )

    def least(self, v: Array) -> Array:
        """The least eigenvalue of each cone, repeated for each of its entries."""
        parts = [c.least(v[at].reshape(c.count, -1)).repeat(c.width) for c, at in self.batches]
        return np.concatenate([v[: self.bounds], *parts])

    def barrier(self, s: Array) -> float:
        cones = sum(cone.barrier(s[at].reshape(cone.count, -1)) for cone, at in self.batches)
        return cones - float(np.log(s[: self.bounds]).sum())

    def barrier_slope(self, step: State) -> float:
        """Along a step from the state that is loaded."""
        slope = -float((step.s[: self.bounds] / self.state.s[: self.bounds]).sum())
        for scaling, at, width in self.scalings:
            inverse = scaling.target(1.0, None) - scaling.target(0.0, None)
            slope -= inner(inverse, scaling.primal(step.s[at].reshape(-1, width)))
        return slope

    def load(self, state: State, curvature: Curvature) -> None:
        self.state, self.curvature, entries, scaled = state, curvature, self.matrix.data, []
        self.scalings = []
        for (cone, at), (own, places, owners) in zip(self.batches, self.system.cone_plans, strict=True):
            try:
                scaling = cone.scaling(
                    state.s[at].reshape(cone.count, -1), state.w[at].reshape(cone.count, -1)
                )
            except np.linalg.LinAlgError:
                raise Breakdown from None
            self.scalings.append((scaling, at, cone.width))
            columns = np.zeros((owners.size, cone.width))
            columns.ravel()[places] = entries[own]
            scaled.append(scaling.primal(columns, owners).ravel())
        self.system.load(entries, curvature, scaled)
        self.ratios = state.w[: self.bounds] / state.s[: self.bounds]
        self.diagonal = totals(self.at, self.ratios, state.z.size)

    def bends(self) -> Array:
        """The size of each column of the Hessian that was loaded last."""
        hessian, factors, size = self.program.hessian, self.program.factors, self.program.lower.size
        if self.curvature is None:
            return np.zeros(size)
        lower, long, weights = map(np.abs, self.curvature)
        plain = np.maximum(totals(hessian.rows, lower, size), totals(hessian.columns, lower, size))
        reach = weights * np.sqrt(totals(factors.rows, long**2, weights.size))
        return np.asarray(plain + totals(factors.columns, long * reach[factors.rows], size))

    def target(self, mu: float, predictor: State | None = None) -> Array:
        """The right side of the linearised s o w = mu e, over s; for the cones, in their scaled space."""
        s, w, plain = self.state.s, self.state.w, slice(self.bounds)
        wanted = mu if predictor is None else mu - predictor.s[plain] * predictor.w[plain]
        parts = [wanted / s[plain] - w[plain]]
        for scaling, at, width in self.scalings:
            second = None
            if predictor is not None:
                second = (
                    scaling.primal(predictor.s[at].reshape(-1, width)),
                    scaling.dual(predictor.w[at].reshape(-1, width)),
                )
            parts.append(scaling.target(mu, second).ravel())
        return np.concatenate(parts) if self.scalings else parts[0]

    def step(self, residuals: Residuals, target: Array, accuracy: Accuracy) -> tuple[State, float]:
        """The step, and what it leaves of the linear equations, over what is allowed."""
        plain, equalities, gaps = slice(self.bounds), self.program.equalities, residuals.gaps
        pull = target[plain] - self.ratios * gaps[plain]
        top = totals(self.at, self.signs * pull, residuals.dual.size) - residuals.dual
        cones = (
            target[at] - each.primal(gaps[at].reshape(-1, width)).ravel() for each, at, width in self.scalings
        )
        dz, dy, error = self.system.solve(top, np.concatenate([-residuals.rows, *cones]), accuracy)
        ds = self.signs * dz[self.at]
        dw = pull - self.ratios * ds
        if self.scalings:
            shift = equalities - self.bounds
            parts = (
                -each.undual(dy[at.start + shift : at.stop + shift].reshape(-1, width))
                for each, at, width in self.scalings
            )
            ds, dw = (
                np.append(ds, (self.matrix @ dz)[equalities:]),
                np.concatenate([dw, *map(np.ravel, parts)]),
            )
        return State(dz, dy[:equalities], ds + gaps, dw), error

    def reach(self, step: State, share: float = 1.0) -> tuple[float, float]:
        """The primal and dual step lengths, up to 1, that use this share of the way to the boundary."""
        primal, dual = self.decays(step)
        return share / max(primal, share), share / max(dual, share)

    def decays(self, step: State) -> tuple[float, float]:
        """One over the longest primal and dual steps that stay inside."""
        s, w, plain = self.state.s, self.state.w, slice(self.bounds)
        primal, dual = (
            -(step.s[plain] / s[plain]).min(initial=0.0),
            -(step.w[plain] / w[plain]).min(initial=0.0),
        )
        if not math.isfinite(primal + dual + inner(step.z, step.z) + inner(step.w, step.w)):
            raise Breakdown
        for scaling, at, width in self.scalings:
            primal = max(primal, scaling.decay(scaling.primal(step.s[at].reshape(-1, width))))
            dual = max(dual, scaling.dual_decay(scaling.dual(step.w[at].reshape(-1, width))))
        return primal, dual

    def predicted_mu(self, predictor: State) -> float:
        """Mehrotra's rule: the less that a step to mu = 0 is blocked, the lower the next mu."""
        (primal, dual), state = self.reach(predictor), self.state
        reached = inner(state.s + primal * predictor.s, state.w + dual * predictor.w) / max(self.degree, 1)
        mu = self.mu(state)
        return mu * min(max(reached, 0.0) / mu, 1.0) ** 3 if mu else 0.0
