"""Whether a stationary point is a minimum, from the Hessian on its face."""

from __future__ import annotations

import numpy as np

from ncmodel.arrays import Array, inner
from ncmodel.solvers.fast.active_set.equations import Lagged
from ncmodel.solvers.fast.active_set.faces import Face, Piecewise
from ncmodel.solvers.fast.descent.point import Point
from ncmodel.solvers.oracles import Composite
from ncmodel.solvers.state import Run

MOST_PRODUCTS = 30
HIDDEN = 1e-2  # a direction with less than this share of the probe can go unseen
SLIGHT = 1e-9  # of the diagonal: a curvature that may as well be 0


def is_degenerate(h: Piecewise, point: Point, tol: float) -> bool:
    """Whether an entry rests on a bound or kink with nothing to hold it there, so that the face hides it."""
    if h.is_zero:
        return False
    rests = ~h.is_smooth_at(point.x) & (h.entries.lower != h.entries.upper)
    pushed = (point.gradient + push for push in (tol, -tol))
    return any((gradient + h.subgradient(point.x, gradient))[rests].any() for gradient in pushed)


def curves_up(run: Run[Composite], h: Piecewise, point: Point, sizes: Array, lagged: Lagged | None) -> bool:
    """By conjugate gradients on a random right side, which converge only if no direction curves down."""
    assert point.v is not None and run.problem.hessian_product is not None
    face = Face(h, point.x, point.v, sizes, False)
    if not face.index.size:
        return True
    product, whole = run.problem.hessian_product(point.x, 1.0, None), np.zeros(h.size)
    precondition = face.preconditioner(0.0)
    precondition = precondition if lagged is None else lagged.on(face, precondition)
    residual = np.sqrt(face.sizes) * np.random.default_rng(run.seed).standard_normal(face.index.size)
    pivots = lagged.factor.pivots if lagged and np.array_equal(lagged.entries, face.index) else None
    if pivots is not None and (pivots < SLIGHT * face.sizes).any():
        return False
    direction = precondition(residual)
    square = first = inner(residual, direction)
    for _ in range(MOST_PRODUCTS):
        whole[face.index] = direction
        run.counts.gradient_calls += 1
        image = product(whole)[face.index] + face.diagonal(0.0) * direction - face.radial_times(direction)
        curvature = inner(direction, image)
        if not curvature > SLIGHT * inner(face.sizes * direction, direction):
            return False
        residual = residual - (square / curvature) * image
        scaled = precondition(residual)
        square, before = inner(residual, scaled), square
        if square <= HIDDEN**2 * first / face.index.size:
            break
        direction = scaled + (square / before) * direction
    return True
