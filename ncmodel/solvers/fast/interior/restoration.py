"""The restoration phase: when no step is accepted, lower the violation alone, by the same barrier method on

    minimise    PRICE * sum(p + n) + sqrt(mu) / 2 |(z - centre) / max(1, |centre|)|^2
    subject to  c(z) = p - n,  p >= 0,  n >= 0

Its equations can always be met, so it goes on where the linearised ones contradict each other.
"""

from __future__ import annotations

import math
from collections.abc import Generator

import numpy as np

from ncmodel.arrays import Array, inner
from ncmodel.linalg.patterns import merged, totals
from ncmodel.solvers.fast.interior.barrier import Barrier
from ncmodel.solvers.fast.interior.newton import Breakdown, Newton, State
from ncmodel.solvers.fast.interior.program import Curvature, Point, Program
from ncmodel.solvers.fast.interior.progress import Stage, greatest

PRICE = 1e3
REDUCTION = 0.9  # of the violation, after which the main iteration goes on


class Elastic(Program):
    """Its variables are z, p and n. The rows of atoms' domains stay rigid."""

    def __init__(self, inner: Program, centre: Array, is_pulled: Array) -> None:
        self.inner, self.centre, (rows, size) = inner, centre, inner.jacobian.shape
        self.equalities, self.cones, self.edges = inner.equalities, inner.cones, inner.edges
        self.soft = np.setdiff1d(np.arange(rows), inner.edges[1])
        added = 2 * self.soft.size
        self.lower, self.upper = (
            np.append(inner.lower, np.zeros(added)),
            np.append(inner.upper, np.full(added, math.inf)),
        )
        self.pulled = np.flatnonzero(is_pulled)
        self.pull, self.strength = np.maximum(np.abs(centre[self.pulled]), 1.0) ** -2, 1.0
        every = (
            np.append(inner.jacobian.rows, np.tile(self.soft, 2)),
            np.append(inner.jacobian.columns, size + np.arange(added)),
        )
        self.jacobian, self.jacobian_slots = merged(*every, (rows, size + added))
        self.signs = np.repeat([-1.0, 1.0], self.soft.size)
        every = np.append(inner.hessian.rows, self.pulled), np.append(inner.hessian.columns, self.pulled)
        self.hessian, self.hessian_slots = merged(*every, (size + added, size + added))
        self.factors = inner.factors._replace(shape=(inner.factors.shape[0], size + added))

    def __call__(self, z: Array) -> ElasticPoint:
        return ElasticPoint(self, z, self.inner(z[: self.centre.size]))


class ElasticPoint(Point):
    def __init__(self, program: Elastic, z: Array, at: Point) -> None:
        self.program, self.at, (p, n) = program, at, z[program.centre.size :].reshape(2, -1)
        self.rows, self.away = at.rows.copy(), (z[: program.centre.size] - program.centre)[program.pulled]
        self.rows[program.soft] -= p - n
        pull = program.strength * inner(program.pull * self.away, self.away) / 2
        self.value = PRICE * float(p.sum() + n.sum()) + pull if math.isfinite(at.value) else math.nan

    def gradient(self) -> Array:
        program = self.program
        gradient = np.append(np.zeros(program.centre.size), np.full(program.signs.size, PRICE))
        gradient[program.pulled] = program.strength * program.pull * self.away
        return gradient

    def jacobian(self) -> Array:
        program = self.program
        return totals(
            program.jacobian_slots, np.append(self.at.jacobian(), program.signs), program.jacobian.rows.size
        )

    def hessian(self, weight: float, y: Array) -> Curvature:
        program, own = self.program, self.at.hessian(0.0, y)
        entries = np.append(own.lower, weight * program.strength * program.pull)
        return own._replace(lower=totals(program.hessian_slots, entries, program.hessian.rows.size))


def restore(outer: Barrier) -> Generator[Stage, None, bool]:
    """Whether it found a point that the filter accepts. If not, `outer` is left at the least violation."""
    main, here, search = outer.newton, outer.here, outer.search
    (z, y, s, w), count = here.state, main.bounds
    search.remember(here, outer.mu)
    is_pulled = np.ones(z.size, bool)
    is_pulled[main.system.slacks.columns] = False
    program = Elastic(main.program, z, is_pulled)
    newton = Newton(program, main.known)
    rows = np.append(here.point.rows[: y.size], here.point.rows[y.size :] - s[count:])[program.soft]
    mu = max(outer.mu, greatest(rows))
    n = (mu - PRICE * rows) / (2 * PRICE)
    n += np.sqrt(n * n + mu * rows / (2 * PRICE))  # the least barrier value at this z
    elastic = np.concatenate([np.maximum(rows + n, mu / (2 * PRICE)), np.maximum(n, mu / (2 * PRICE))])
    floors = int(np.count_nonzero(main.signs > 0))  # the new bounds follow the old lower ones

    def shortened(state: State) -> State:
        s, w = (np.delete(v, np.s_[floors : floors + elastic.size]) for v in (state.s, state.w))
        return State(state.z[: z.size].copy(), state.y, s, w)

    duals = np.append(np.minimum(w[:count], PRICE), w[count:])
    state = State(
        np.append(z, elastic),
        np.zeros(y.size),
        np.insert(s, floors, elastic),
        np.insert(duals, floors, mu / elastic),
    )
    program.strength = math.sqrt(mu)
    inner, best = Barrier(newton, state, program(state.z), mu, None), here
    try:
        for steps, stage in enumerate(inner.stages()):
            assert isinstance(inner.here.point, ElasticPoint)
            trial = search.judged(shortened(stage.state), inner.here.point.at)
            if steps:
                yield Stage(trial.state, math.inf)
            if trial.violation <= REDUCTION * here.violation and search.passes(trial, outer.mu):
                central = outer.mu / trial.state.s[:count]
                duals = np.append(
                    np.clip(w[:count], 1e-2 * central, 1e2 * central).clip(max=PRICE), trial.state.w[count:]
                )
                outer.move_to(trial._replace(state=trial.state._replace(y=np.zeros(y.size), w=duals)))
                return True
            best = min(best, trial, key=lambda each: each.violation)
            if stage.error <= 1 and inner.mu < 1e-8:
                break
            if program.strength > math.sqrt(inner.mu):
                program.strength = math.sqrt(inner.mu)
                inner.move_to(inner.search.judged(stage.state))
    except Breakdown:
        pass
    outer.move_to(best)
    return False
