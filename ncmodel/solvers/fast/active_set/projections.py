"""Projected gradient steps that find the face of a small quadratic on a box, as in Moré and Toraldo's method.

Each costs one product and moves any number of entries onto their bounds. While the Hessian on the face is
indefinite, a Newton step costs many factorisations and does no better.
"""

from __future__ import annotations

import numpy as np

from ncmodel.arrays import Array, inner, length
from ncmodel.proximal import Separable
from ncmodel.solvers.hessians import Hessian
from ncmodel.solvers.state import Counts

MOST_STEPS = 60
STEADY = 3  # steps on one face, after which it is left to Newton's method


def on_steady_face(box: Separable, hessian: Hessian, x: Array, gradient: Array, counts: Counts) -> Array:
    """A point no higher than x. The steps have Barzilai and Borwein's length, with an exact line search."""
    lower, upper, steady, face = box.lower, box.upper, 0, b""
    step = length(gradient) / (length(hessian.times(gradient)) or np.inf)
    for _ in range(MOST_STEPS):
        to = np.minimum(np.maximum(x - step * gradient, lower), upper)
        move = to - x
        slope = inner(gradient, move)
        if not slope < 0:
            break
        image = hessian.times(move)
        counts.gradient_calls += 1
        curvature = inner(move, image)
        if curvature > -2 * slope:  # the whole step would go up
            part = -slope / curvature
            x, gradient = x + part * move, gradient + part * image
        else:
            x, gradient = to, gradient + image
        step = inner(move, move) / curvature if curvature > 0 else 2 * step
        face, before = ((x > lower) & (x < upper)).tobytes(), face
        steady = steady + 1 if face == before and curvature > 0 else 0
        if steady == STEADY:
            break
    return box.project(x)
