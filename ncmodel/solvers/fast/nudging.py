"""Whether a certified point is a saddle: descend again from close by."""

from __future__ import annotations

import math
from collections.abc import Generator

import numpy as np

from ncmodel.arrays import length
from ncmodel.solvers import moves
from ncmodel.solvers.fast.descent.point import noise
from ncmodel.solvers.fast.multipliers.loop import MultiplierLoop
from ncmodel.solvers.fast.scaling import units as scaling
from ncmodel.solvers.state import Iterate

NUDGE = 1e-2  # the share of each entry by which the point is moved


def finds_lower(loop: MultiplierLoop) -> Generator[Iterate, None, bool]:
    """Descend from a point close by. At a minimiser the steps lead back; at a saddle they lead lower."""
    sub, shown = loop.sub, loop.iterate
    home, lagrangian = sub.point, sub.lagrangian
    size = home.x.size
    level = home.f + home.h - 10 * noise(home)
    push = NUDGE * moves.random_direction(sub.problem, sub.rng)
    unit = lagrangian.to_user(np.full(size, min(length(home.x) / math.sqrt(size) or 1.0, 1.0)))
    for sign in (1, -1) if size <= scaling.SMALL else (1,):
        z = lagrangian.from_user(moves.nudged(sub.problem, home.detail.x, unit, sign * push))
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
