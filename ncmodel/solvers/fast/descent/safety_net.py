"""ACG on one prox subproblem, with no curvature constants. It runs only when the model's steps are slow."""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import NamedTuple

from ncmodel.arrays import Array, inner
from ncmodel.proximal.base import ProxPoint
from ncmodel.solvers.fast.descent.point import Nonsmooth, Oracle, Point, noise, rise
from ncmodel.solvers.thesis.acg import ACG


class _Regularised(NamedTuple):
    """lam f + |. - centre|^2 / 2 at a point."""

    value: float
    gradient: Array
    point: Point


def accelerated(
    oracle: Oracle, h: Nonsmooth, centre: Point, lam: float, curvature: float
) -> Iterator[tuple[Point | None, bool]]:
    """Minimise lam (f + h) + |. - centre|^2 / 2 as if its modulus were 1/2.

    Yields for each trial the new iterate, if there is one, and whether the subproblem proved nonconvex.
    """
    origin, floor = h.free(centre.x), noise(centre)

    def regularised(point: Point) -> _Regularised:
        away = point.x - centre.x
        return _Regularised(lam * point.f + inner(away, away) / 2, lam * point.gradient + away, point)

    def prox(u: Array, step: float) -> ProxPoint:
        nonlocal origin
        origin = h.prox(u, lam * step)
        return ProxPoint(origin.point, lam * origin.value, lam * origin.subgradient)

    acg = ACG(
        lambda x: regularised(oracle(x)),
        prox,
        centre.x,
        0.5,
        1 + lam * curvature,
        L_max=math.inf,
        decay=0.9,
        project=h.project,
        at_y0=regularised(centre),
    )
    rejections = 0
    while rejections < 100 and acg.L < 1e150:
        if not acg.step():
            rejections += 1
            yield None, False
            continue
        rejections, z = 0, h.attach(acg.at_y.point, origin)
        assert z.v is not None
        away = z.x - centre.x
        gap = rise(centre, z, away, z.subgradient, floor) - inner(z.v, away)
        yield z, acg.refutes_convexity() or lam * gap > inner(away, away) / 2
    yield None, True
