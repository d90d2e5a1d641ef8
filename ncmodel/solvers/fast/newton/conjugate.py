"""Newton's direction from differences along conjugate directions, for plain functions of any conditioning.

A Hessian read along the axes loses every curvature below 1e-8 of the largest, as in a line fitted to Unix
times. Here each direction is made conjugate to the earlier ones, and measured with a step of its own.
"""

from __future__ import annotations

import math

import numpy as np

from ncmodel.arrays import Array, inner
from ncmodel.solvers import moves
from ncmodel.solvers.fast.descent.point import Point
from ncmodel.solvers.fast.multipliers.workspace import Subproblem

UNEVEN = 300.0  # the steepest first slope, over a typical one
MOST_VARIABLES = 1000
RISE = 1e-8  # of the value: what a difference step aims at
WORTHWHILE = 1e-8  # of the value: the least gain that counts


def hidden_descent(sub: Subproblem) -> Array | None:
    """A clearly lower point, sought where a steep entry may have hidden the other slopes from a norm."""
    first = sub.first_slopes[sub.first_slopes > 0]
    if sub.problem.saddles or not 0 < first.size <= MOST_VARIABLES or not sub.residual() > 0:
        return None
    lower = (
        lower_point(sub, sub.point)
        if first.max() > UNEVEN * np.quantile(first, 0.4, method="lower")
        else None
    )
    return None if lower is None else np.asarray(lower.detail.x)


def lower_point(sub: Subproblem, point: Point) -> Point | None:
    """A point along Newton's direction that is clearly lower, if there is one."""
    v, z = point.v, point.x
    if v is None:
        return None
    movable = sub.problem.h.separable()
    if point.origin is not None and point.origin.jacobian is not None:
        movable = movable & (point.origin.jacobian.apply(1.0 * movable[None])[0] > 0)
    size = point.size + abs(point.h)
    directions, images = np.empty((0, z.size)), np.empty((0, z.size))  # each has unit curvature
    for index in np.flatnonzero(movable):
        d = np.zeros(z.size)
        d[index] = 1e-6 * (abs(z[index]) or 1.0)
        d = moves.tied(sub.problem, d)
        if d[:index].any() or not (found := _measured(sub, point, d, directions, images, RISE * size)):
            continue
        if inner(*found) > 0:
            directions, images = np.vstack([directions, found[0]]), np.vstack([images, found[1]])
        elif (lower := _downhill(sub, point, -math.copysign(1.0, inner(found[0], v)) * found[0])) is not None:
            return lower
    slopes = directions @ v
    step, gain = -slopes @ directions, inner(slopes, slopes) / 2
    if not (np.abs(step) > 1e-6 * np.maximum(np.abs(z), 1e-9 * np.abs(z).max())).any():
        return None
    for _ in range(12):
        if not gain > WORTHWHILE * size:
            break
        new = sub.h.attach(sub.lagrangian(sub.h.project(z + step)), None)
        if new.f + new.h < point.f + point.h - 0.1 * gain:
            return new
        step, gain = step / 4, gain / 4
    return None


def _downhill(sub: Subproblem, point: Point, step: Array) -> Point | None:
    """The lowest of ever longer steps along a direction that curves down, if it is clearly lower."""
    best = point
    for _ in range(40):
        new = sub.h.attach(sub.lagrangian(sub.h.project(point.x + step)), None)
        if not new.f + new.h < best.f + best.h:
            break
        best, step = new, 2 * step
    gain = point.f + point.h - best.f - best.h
    return best if gain > 100 * WORTHWHILE * (point.size + abs(point.h)) else None


def _measured(
    sub: Subproblem, point: Point, d: Array, directions: Array, images: Array, rise: float
) -> tuple[Array, Array] | None:
    """What is left of d, with the Hessian's image of it; None if it is flat. A positive curvature is 1."""
    d = d - (images @ d) @ directions
    was_flat = False
    for _ in range(8):
        near = sub.lagrangian(point.x + d)
        if near.f == math.inf:
            d = d / 1e3
            continue
        image = near.gradient - point.gradient
        curvature = inner(image, d)
        overlaps = directions @ image
        # A straight piece, as of a Huber loss, may end in a bend that no step length can single out.
        most = math.inf if was_flat else 1e3 * rise
        was_flat = was_flat or curvature <= 1e-12 * rise
        if 1e-5 * rise < curvature < most and inner(overlaps, overlaps) < 1e-2 * curvature:
            return d / math.sqrt(curvature), image / math.sqrt(curvature)
        if curvature < -1e-5 * rise:
            return d, image
        d = (d - overlaps @ directions) * min(math.sqrt(rise / max(curvature, 1e-300)), 1e4)
    return None
