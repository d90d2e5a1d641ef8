"""AIPP for f + h with no curvature constants.

Each prox subproblem, f + h + |. - centre|^2 / (2 lam), is attacked by a model of f, with ACG as a safety net.
Whichever finds the point, it is accepted by the general descent test lam |v|^2 <= 4 (phi(centre) - phi(z)).
"""

from __future__ import annotations

import math
from collections.abc import Generator, Iterator
from typing import Protocol

import numpy as np

from ncmodel.arrays import EPS, Array, inner, length
from ncmodel.proximal.base import ProxPoint
from ncmodel.solvers.fast.descent.point import Nonsmooth, Oracle, Point, noise, rise, slope
from ncmodel.solvers.fast.descent.safety_net import accelerated
from ncmodel.solvers.fast.descent.walls import Walls

Trial = tuple[Point, bool]  # a point, and whether the method moved to it


class Model(Protocol):
    def propose(self, h: Nonsmooth, at: Point, gradient: Array, shift: float, floor: float) -> ProxPoint:
        """A point that lowers a model of f + h. The prox term adds `shift` to its curvature."""

    def learn(self, s: Array, y: Array, ss: float, yy: float) -> None:
        """The step s changed the gradient by y."""

    def forget(self) -> None: ...


def first_curvature(oracle: Oracle, at: Point, direction: Array, reach: float) -> float:
    """The larger of |gradient| / reach and a secant along a unit direction."""
    step = 1e-6 * (1 + length(at.x))
    near = oracle(at.x - step * direction)
    secant = length(near.gradient - at.gradient) / step if near.f < math.inf else 0.0
    return max(length(at.gradient) / reach, secant)


class Core:
    """The state that outlives a subproblem: the model, the prox step and the largest curvature seen."""

    def __init__(
        self, oracle: Oracle, h: Nonsmooth, model: Model, curvature: float, walls: Walls | None = None
    ) -> None:
        self.walls = walls  # to be told of the steps that leave the domain
        self.oracle, self.h, self.model = oracle, h, model
        self.curvature, self.lam = curvature, 1e4 / curvature
        self.stalls_allowed = 3
        self.has_net = True  # whether ACG may step in
        self.is_blocked = False  # the last line search met a point where f is not finite
        self.blur = 0.0  # noise in f that its size does not explain, as when its terms cancel

    def descend(self, point: Point) -> Iterator[Trial]:
        """Yield each trial point, until floating point allows no more progress."""
        self.lam = min(self.lam, max(1e8 / self.curvature, length(point.x) / (length(point.gradient) or 1.0)))
        centre, calls, stalls, fallen = point, 0, 0, 0.0
        net: Iterator[tuple[Point | None, bool]] | None = None
        # Steps judged by gradients can wander in the noise for ever, so count those that gain nothing.
        steps, idle, least, lowest = 0, 0, math.inf, point.f + point.h
        while idle < 10 * self.stalls_allowed + steps // 4:
            floor = max(noise(point), self.blur)
            new, change, spent = yield from self._step(point, centre, floor)
            calls += spent
            if new is not None:
                point, fallen = new, fallen - change
                residual = math.inf if new.v is None else inner(new.v, new.v)
                steps, idle = steps + 1, idle + 1
                if residual < 0.8 * least or new.f + new.h < lowest - 1e-4 * floor:
                    idle, least, lowest = 0, residual, min(lowest, new.f + new.h)
                if self.lam * residual <= 4 * fallen:
                    centre, calls, fallen, net = new, 0, 0.0, None
                    self.lam = min(10 * self.lam, 1e200)
                    continue
            else:
                stalls += 1
                if stalls >= self.stalls_allowed:
                    return
                self.model.forget()
                centre, fallen, net, spent = point, 0.0, None, 50
                if stalls == 1:
                    continue
            ratio = self.lam * self.curvature
            if not self.has_net:
                continue
            if new is not None and calls < 20 + math.sqrt(1 + ratio) * math.log(2 + ratio):
                continue
            net = net or accelerated(self.oracle, self.h, centre, self.lam, self.curvature)
            for _ in range(spent):
                z, nonconvex = next(net)
                drop = -math.inf if z is None else -rise(centre, z, z.x - centre.x, z.subgradient, floor)
                passed = z is not None and z.v is not None and self.lam * inner(z.v, z.v) <= 4 * drop
                moved = z is not None and (passed or nonconvex) and drop > fallen
                if z is not None and moved:
                    point = z
                yield point, moved
                if passed or nonconvex:
                    self.lam *= 2 if passed else 0.25
                    centre, calls, fallen, net = point, 0, 0.0, None
                    break

    def propose(self, point: Point, gradient: Array, floor: float) -> ProxPoint:
        try:
            return self.model.propose(self.h, point, gradient, 1 / self.lam, floor)
        except (np.linalg.LinAlgError, ArithmeticError):
            self.model.forget()
            return self.model.propose(self.h, point, gradient, 1 / self.lam, floor)

    def _step(
        self, point: Point, centre: Point, floor: float
    ) -> Generator[Trial, None, tuple[Point | None, float, int]]:
        """One line search. Returns the new point (None at a stall), the change of f + h, and its calls."""
        x, h, shift = point.x, self.h, 1 / self.lam
        away = None if centre is point else x - centre.x
        gradient = point.gradient if away is None else point.gradient + shift * away
        target = self.propose(point, gradient, floor)
        d = target.point - x
        dd, xx = inner(d, d), inner(x, x)
        predicted = inner(gradient, d) if h.is_zero else slope(point, gradient, target, d, floor)
        if not predicted < 0 or dd == math.inf:
            # x may be stationary and lack only the right subgradient.
            known = math.inf if point.v is None else length(point.v)
            if dd <= 1e6 * EPS**2 * xx and length(point.gradient + target.subgradient) < known / 2:
                point = h.attach(self.oracle(target.point), target)
                yield point, point.v is not None
                return (point if point.v is not None else None), 0.0, 1
            return None, 0.0, 0
        pull = 0.0 if away is None else inner(away, d)
        part, calls, self.is_blocked = 1.0, 0, False
        while part * part * dd > 100 * (1 + xx):
            part *= 0.3
        while calls < 30:
            s = d if part == 1 else part * d
            new = self.oracle(target.point if part == 1 else x + s)
            h.attach(new, target if part == 1 else None)
            calls += 1
            if new.f == math.inf:
                part, self.is_blocked = 0.3 * part, True
                if self.walls is not None:
                    self.walls.notice(x, new.x)
                yield point, False
                continue
            change = rise(point, new, s, target.subgradient, floor)
            total = change + shift * part * (pull + 0.5 * part * dd)
            if total <= 1e-4 * part * predicted:
                self._learn(s, new.gradient - point.gradient, part * part * dd)
                yield new, True
                return new, change, calls
            yield new, False
            part *= min(0.5, max(0.1, -0.5 * part * predicted / (total - part * predicted)))
            if part < 1e-3 and floor < -predicted < 1e-13 * self.curvature * xx:
                self.blur = -100 * predicted
                break
            if np.array_equal(x + part * d, x):
                break
        return None, 0.0, calls

    def _learn(self, s: Array, y: Array, ss: float) -> None:
        yy = inner(y, y)
        if not ss > 0:
            return
        self.curvature = max(self.curvature, math.sqrt(yy / ss))
        try:
            self.model.learn(s, y, ss, yy)
        except (np.linalg.LinAlgError, ArithmeticError):
            self.model.forget()
