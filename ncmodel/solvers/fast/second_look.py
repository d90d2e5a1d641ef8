"""Two checks of a certified point: that its tolerance was tight enough, and that it is no saddle."""

from __future__ import annotations

import math
from collections.abc import Generator
from typing import NamedTuple

import numpy as np

from ncmodel.arrays import Array, inner, length
from ncmodel.solvers import moves
from ncmodel.solvers.fast import scaling
from ncmodel.solvers.fast.descent.point import noise, rise
from ncmodel.solvers.fast.multipliers.loop import MultiplierLoop
from ncmodel.solvers.fast.multipliers.workspace import Subproblem
from ncmodel.solvers.fast.newton.conjugate import lower_point
from ncmodel.solvers.state import Iterate

NUDGE = 1e-2
PROBE = 1e-4
FEW = 12  # variables, for which the Newton direction is always worth its calls
UNEVEN = 300.0


class FreshStart(NamedTuple):
    x: Array
    scale: Array | None = None


def better_start(loop: MultiplierLoop, was_misled: bool) -> FreshStart | None:
    """Where to solve again from, if the run ended early because its scales were wrong.

    `was_misled` says that this has happened once already, which makes a dearer check worth its calls.
    """
    sub, stopping, point = loop.sub, loop.stopping, loop.sub.point
    if (stopping.gave_up and length(point.x) > 1.5 * stopping.first_length) or not sub.residual() > 0:
        return None
    # A steep entry, or two that nearly cancel, can hide the slopes of the rest from a norm.
    size, first, x = point.x.size, sub.first_slopes, point.detail.x
    sloped = first > 0
    is_early = _was_on_cliff(loop)
    if sub.problem.saddles or not sloped.any():
        return FreshStart(x) if is_early else None
    steepness = first / np.quantile(first[sloped], 0.4, method="lower")
    is_uneven = steepness.max() > UNEVEN
    most = (
        10 * scaling.SMALL
        if was_misled
        else scaling.SMALL
        if is_uneven
        else min(stopping.steps / 3, scaling.SMALL)
    )
    if size <= max(FEW, most):
        lower = lower_point(sub, point)
        if lower is not None:
            x, is_early = lower.detail.x, True
    left = np.abs(point.gradient if point.v is None else point.v)[sloped] / first[sloped]
    is_hidden = np.count_nonzero(left > 1e-3) > 0.05 * left.size
    if is_uneven and (is_hidden or is_early) and _is_still_steep(sub, steepness > UNEVEN):
        factors = np.where(steepness > UNEVEN, 1 / steepness, 1.0)
        return FreshStart(x, scaling.admissible(sub.problem, sub.lagrangian.to_user(factors)))
    if is_hidden and size > scaling.SMALL and loop.escalation.rescale():
        return FreshStart(x, sub.lagrangian.scale)
    return FreshStart(x) if is_early else None


def _is_still_steep(sub: Subproblem, steep: Array) -> bool:
    """Whether the entries that were steep at the start are so by their units, and not by a cliff now left."""
    point = sub.point
    push = np.abs(point.x).max() * np.abs(moves.random_direction(sub.problem, sub.rng)) * 1e-6
    own, rest = (sub.lagrangian(point.x + push * mask) for mask in (steep, ~steep))
    changes = [
        length((each.gradient - point.gradient)[mask]) for each, mask in ((own, steep), (rest, ~steep))
    ]
    return own.f == math.inf or changes[0] > UNEVEN * changes[1]


def _was_on_cliff(loop: MultiplierLoop) -> bool:
    """After a start such as exp(200), the tolerance and the model both see only the cliff."""
    sub, stopping = loop.sub, loop.stopping
    point, lagrangian, z = sub.point, sub.lagrangian, sub.point.x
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
