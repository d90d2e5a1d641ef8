"""Two checks of a certified point: that its tolerance was tight enough, and that it is no saddle."""

from __future__ import annotations

import math
from collections.abc import Generator

import numpy as np

from ncmodel.arrays import inner, length
from ncmodel.solvers.fast import scaling
from ncmodel.solvers.fast.multipliers import MultiplierLoop
from ncmodel.solvers.fast.point import noise, rise
from ncmodel.solvers.state import Iterate

NUDGE = 1e-2
PROBE = 1e-4


def is_premature(loop: MultiplierLoop) -> bool:
    """Whether the scales taken from the start are plainly wrong where the run ended.

    After a start on a cliff, such as exp(200), the tolerance and the model both see only the cliff.
    """
    sub, stopping = loop.sub, loop.stopping
    point, lagrangian, z = sub.point, sub.lagrangian, sub.point.x
    if (stopping.gave_up and length(z) > 1.5 * stopping.first_length) or not sub.residual() > 0:
        return False
    p = point.detail.multipliers
    if p is not None and p.any():  # a penalty that is far too stiff hides any gain from the probe below
        sub.run.counts.gradient_calls += 1
        forces = length(point.detail.at.pullback(1.0, p * sub.rng.uniform(-1, 1, p.size)))
        if loop.iterate.stationarity > 1e-3 * forces:
            return True
    v = point.gradient if point.v is None else point.v
    # Move each entry by a share of itself, but leave those that are vanishing, which never stop gaining.
    tiny = 1e-6 * max(length(z), stopping.least_length())
    units = np.where(z == 0, tiny, np.where((np.abs(z) < tiny) & (z * v > 0), 0.0, np.abs(z)))
    units = np.where(sub.problem.h.separable(), units, length(z) / math.sqrt(z.size))
    push = units * v
    if not 0 < (most := float(np.abs(push).max())) < math.inf:
        return False
    near = sub.h.attach(lagrangian(sub.h.project(z - PROBE / most * units * push)), None)
    floor, step = noise(point), near.x - z
    if near.f == math.inf or inner(near.gradient - point.gradient + v, step) >= 0:
        return False
    return rise(point, near, step, None, floor) < -1e-2 * floor


def finds_lower(loop: MultiplierLoop) -> Generator[Iterate, None, bool]:
    """Descend from a point close by. At a minimiser the steps lead back; at a saddle they lead lower."""
    sub, shown = loop.sub, loop.iterate
    home, lagrangian = sub.point, sub.lagrangian
    size = home.x.size
    level = home.f + home.h - 10 * noise(home)
    push = NUDGE * scaling.random_direction(sub.problem, sub.rng)
    unit = lagrangian.to_user(np.full(size, min(length(home.x) / math.sqrt(size) or 1.0, 1.0)))
    for sign in (1, -1) if size <= scaling.SMALL else (1,):
        z = lagrangian.from_user(scaling.nudged(sub.problem, home.detail.x, unit, sign * push))
        point, distance = sub.h.attach(lagrangian(z), None), length(z - home.x)
        if point.f == math.inf or distance == 0:
            continue
        # The tolerance left this much to be gained even at a minimiser.
        least = level - (0.0 if home.v is None else 10 * length(home.v) * distance)
        for steps, (trial, moved) in enumerate(sub.core.descend(point)):
            yield shown
            point = trial if moved else point
            if point.f + point.h + sub.dual_gain(point) < least:
                sub.point = point
                return True
            is_back = length(point.x - home.x) < 0.1 * distance / math.sqrt(size)
            if is_back or steps > 20 + loop.stopping.steps // 10:
                break
    return False
