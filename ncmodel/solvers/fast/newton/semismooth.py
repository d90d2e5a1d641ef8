"""A damped semismooth Newton step for the core, for subproblems that are too ill-conditioned for BFGS.

The model keeps the kinks: f is replaced by a quadratic and g by its linearisation, but each envelope and h
stay as they are. So a linear or quadratic programme is modelled exactly.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Generator

import numpy as np

from ncmodel.arrays import EPS, Array, inner, length
from ncmodel.proximal.base import ProxPoint
from ncmodel.proximal.jacobians import Diagonal
from ncmodel.solvers.fast.descent.core import Core, Trial
from ncmodel.solvers.fast.descent.point import Point, rise, slope
from ncmodel.solvers.fast.multipliers.workspace import Subproblem
from ncmodel.solvers.fast.newton.colouring import OutOfReach
from ncmodel.solvers.fast.newton.direction import NewtonStep
from ncmodel.solvers.fast.newton.normal_matrix import NewtonSystem
from ncmodel.solvers.fast.newton.path_search import Sample, search
from ncmodel.solvers.fast.newton.second_order import Exact, Hessian, Jacobians, local_units
from ncmodel.solvers.moves import tied
from ncmodel.solvers.oracles import LeastSquares


class NewtonCore(Core):
    def __init__(self, sub: Subproblem, fit: LeastSquares | None) -> None:
        super().__init__(sub.lagrangian, sub.h, sub.model, sub.core.curvature, sub.walls)
        self.sub = sub
        exact = Exact(sub)
        self.jacobians, self.hessian = Jacobians(sub, exact), Hessian(sub, fit, exact)
        self.damping, self.works, self._is_dense = 0.0, True, False
        self._bends = fit is not None or not sub.is_linear
        self._stiffness = np.zeros(sub.problem.rows)  # in shares of the penalty
        self._at: Array | None = None

    def take_over(self, is_dense: bool) -> None:
        sub, point = self.sub, self.sub.point
        self.lam, self.curvature, self._is_dense = sub.core.lam, sub.core.curvature, is_dense
        self.damping = length(point.gradient if point.v is None else point.v) / sub.reach
        sub.core, self.has_net = self, sub.run.engine is None

    def move_to(self, point: Point) -> None:
        if self._at is not point.x:
            self._at = point.x
            self.jacobians.move_to(point)
            self.hessian.move_to(point)

    def _step(
        self, point: Point, centre: Point, floor: float
    ) -> Generator[Trial, None, tuple[Point | None, float, int]]:
        if self.works:
            try:
                found = yield from self._newton_step(point, centre, floor)
                if found[0] is not None:
                    return found
            except OutOfReach:
                self.works = False
            except ArithmeticError:  # the derivatives overflow here
                pass
        if self.sub.run.engine == "newton":
            return None, 0.0, 0
        self.sub.run.running = "newton" if self.works else "quasi-newton"
        return (yield from super()._step(point, centre, floor))

    def _newton_step(
        self, point: Point, centre: Point, floor: float
    ) -> Generator[Trial, None, tuple[Point | None, float, int]]:
        x, shift = point.x, 1 / self.lam
        away = x - centre.x
        gradient = point.gradient + shift * away
        calls, damping = 0, self.damping
        for _ in range(20):
            found = self._propose(point, gradient, shift, floor)
            if found is None:
                break
            s = found.to.point - x
            ss = inner(s, s)
            if ss > 100 * (1 + inner(x, x)):
                self.damping = max(4 * self.damping, -found.change / (1 + inner(x, x)) / 100)
                continue
            if not (found.change < 0 and (np.abs(s) > 8 * EPS * local_units(self.sub, point)).any()):
                break
            predicted = found.change - self.damping * ss / 2
            new, change, ratio = self._try(point, found.to, away, predicted, floor)
            calls += 1
            if new.f == math.inf:
                self.sub.walls.notice(x, new.x)
            if -1e6 < ratio < 0.5 and self._bends:
                # Step back into a curved valley: remove the gradient that the model did not foresee.
                fix = self._propose(new, new.gradient + self.damping * s + shift * (away + s), shift, floor)
                if fix is not None and 0 < length(fix.to.point - new.x) < math.sqrt(ss):
                    yield new, False
                    other = self._try(point, fix.to, away, predicted, floor)
                    new, change, ratio = other if other[2] > ratio else (new, change, ratio)
                    calls += 1
            if ratio > 1e-4:
                self._adapt(ratio, found, ss)
                self._remember(point, new, new.x - x)
                yield new, True
                return new, change, calls
            yield new, False
            self.damping = max(4 * self.damping, -2 * found.change / ss)
            self.hessian.distrust()
        self.damping = damping
        return None, 0.0, calls

    def _try(
        self, point: Point, to: ProxPoint, away: Array, predicted: float, floor: float
    ) -> tuple[Point, float, float]:
        """The new point, the change of f + h, and the share of the predicted fall that came about."""
        new, s = self.h.attach(self.oracle(to.point), to), to.point - point.x
        change = math.inf if new.f == math.inf else rise(point, new, s, to.subgradient, floor)
        return new, change, (change + inner(away + s / 2, s) / self.lam) / predicted

    def _adapt(self, ratio: float, found: Sample, ss: float) -> None:
        if abs(ratio - 1) > 0.5:
            self.hessian.distrust()
        if ratio < 0.25:
            self.damping = max(2 * self.damping, -0.2 * found.change / ss)
        elif found.part < 0.02:  # the step met kinks early, so it should lean on the gradient more
            self.damping *= 3
        elif ratio > 0.75 and found.part > 0.2:
            self.damping /= 5 if found.part == 1 else 2

    def _remember(self, old: Point, new: Point, s: Array) -> None:
        if not s.any():
            return
        y = new.gradient - old.gradient
        self.curvature = max(self.curvature, length(y) / length(s))
        if old.detail.multipliers is not None:
            y = y - self.jacobians.transposed(new.detail.multipliers - old.detail.multipliers)
        felt = max(length(y), self.damping * length(s), 1e4 * EPS * length(self.hessian.times(new.x)))
        self.hessian.learn(s, y, felt)

    def _propose(self, point: Point, gradient: Array, shift: float, floor: float) -> Sample | None:
        self.move_to(point)
        x, h, system = point.x, self.h, self._system(point)
        net = point.gradient if point.v is None else point.v
        resistance, gaps = self.sub.walls.resist(x, net, self.hessian.diagonal()) or (0.0, None)
        system.diagonal = system.diagonal + resistance
        step = NewtonStep(system, h, x, gradient, self.damping + shift, self._is_dense)
        for _ in range(60):
            direction = step.direction(self.damping + shift)
            if direction is not None:
                break
            self.damping = max(5 * self.damping, 1e-15 / step.t)
        else:
            return None

        def searched(direction: Array) -> Sample:
            direction = tied(self.sub.problem, direction)
            path = self._path(point, gradient, self.damping + shift, step.u, direction, step.t, floor)
            return search(path, inner(step.slope, direction))

        if gaps is not None:
            direction = np.where((gaps != 0) & (direction / gaps < -0.95), -0.95 * gaps, direction)
        found = searched(direction)
        if (
            found.part < 0.3
            and gaps is None
            and (held := step.held(direction, self.damping + shift)) is not None
        ):
            found = min(found, searched(held), key=lambda each: each.change)
        self._stiffness *= 0.1
        if found.part < 0.5:
            self._foresee_kinks(point, h.prox(step.u + direction, step.t).point - x)
        return found

    def _system(self, point: Point) -> NewtonSystem:
        system, envelopes = NewtonSystem(self.hessian.matrix), self.sub.lagrangian.envelopes
        for block, each, jacobian in zip(
            self.jacobians.blocks, envelopes, point.detail.jacobians, strict=True
        ):
            if jacobian is None:
                raise OutOfReach
            slopes = jacobian.diagonal()
            if slopes is not None:
                jacobian = Diagonal(slopes.size, np.minimum(slopes, 1 - self._stiffness[each.rows]))
            system.add(block, each.penalty, jacobian)
        return system

    def _foresee_kinks(self, point: Point, d: Array) -> None:
        """Give the straight pieces of lifted terms their secant curvature over a step that was cut short.

        Without it the steps can meet the kinks one at a time, as along a flat stretch of total variation.
        """
        detail, envelopes = point.detail, self.sub.lagrangian.envelopes
        parts = zip(
            self.sub.problem.couplings, envelopes, self.jacobians.blocks, detail.jacobians, strict=True
        )
        for coupling, each, block, jacobian in parts:
            if coupling.kind == "lifted" and (slopes := jacobian.diagonal()) is not None:
                rows, move = each.rows, block @ d
                change = each(detail.at.maps[rows] + move)[1] - detail.multipliers[rows]
                secant = np.nan_to_num(change / (each.penalty * move)).clip(0, 1) * (slopes == 1)
                self._stiffness[rows] = np.maximum(self._stiffness[rows], secant)

    def _path(
        self, point: Point, gradient: Array, shift: float, u: Array, direction: Array, t: float, floor: float
    ) -> Callable[[float], Sample]:
        """The model along prox(u + part * direction)."""
        h, envelopes, maps = self.h, self.sub.lagrangian.envelopes, point.detail.at.maps
        before = [each(maps[each.rows])[:2] for each in envelopes]

        def images(d: Array) -> tuple[Array, list[Array]]:
            return self.hessian.times(d) + shift * d, self.jacobians.times(d)

        straight = images(direction) if h.is_zero else None

        def sample(part: float) -> Sample:
            to = h.prox(u + part * direction, t)
            if straight is not None:
                d, tangent, turns = part * direction, direction, straight[1]
                bent, moves = part * straight[0], [part * turn for turn in turns]
                change = inner(gradient, d)
            else:
                assert to.jacobian is not None
                d, tangent = to.point - point.x, to.jacobian.apply(direction[None])[0]
                (bent, moves), turns = images(d), self.jacobians.times(tangent)
                change = slope(point, gradient, to, d, floor)
            change += inner(bent, d) / 2
            rate = inner(gradient + bent + to.subgradient, tangent)
            for each, (value, p), move, turn in zip(envelopes, before, moves, turns, strict=True):
                new_value, new_p = each(maps[each.rows] + move)[:2]
                excess = new_value - value - inner(p, move)
                change += excess if abs(excess) > 1e-3 * floor else inner(new_p - p, move) / 2
                rate += inner(new_p - p, turn)
            return Sample(part, to, change, rate)

        return sample
