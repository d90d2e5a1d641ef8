"""Solve a linear system with the factors of a matrix close to it."""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np

from ncmodel.arrays import Array, inner, length

MOST_STEPS = 8


def refined(
    times: Callable[[Array], Array], nearly: Callable[[Array], Array], right: Array, allowed: Array
) -> tuple[Array, float]:
    """The solution, and the length of its residual in units of what is `allowed` in each entry.

    The method is that of generalised conjugate residuals. Plain refinement stalls on each direction that
    regularisation has changed; here each costs one step.
    """
    solution = nearly(right)
    residual = (right - times(solution)) / allowed
    size = length(residual)
    best = first = solution, size
    slow = 0
    steps: list[tuple[Array, Array]] = []
    while len(steps) < MOST_STEPS and slow < 2:
        # Along a flat direction, a short residual can stand for most of what the step should gain.
        left = residual * allowed
        if size <= 1 and abs(inner(left, solution)) <= 1e-3 * inner(abs(right), abs(solution)):
            break
        step = nearly(left)
        image = times(step) / allowed
        for earlier, its_image in steps:
            overlap = inner(image, its_image)
            step, image = step - overlap * earlier, image - overlap * its_image
        if not 0 < (scale := length(image)) < math.inf:
            break
        step, image = step / scale, image / scale
        steps.append((step, image))
        share = inner(residual, image)
        solution, residual = solution + share * step, residual - share * image
        before, size = size, length(residual)
        slow = slow + 1 if size > 0.7 * before else 0
        # On a singular matrix a long step can buy a slight gain.
        if size < 0.5 * best[1]:
            best = solution, size
    if best is not first:  # on a singular matrix the recurrence drifts from the true residual
        best = best[0], length((right - times(best[0])) / allowed)
        best = min(best, first, key=lambda each: each[1])
    return best if np.isfinite(best[1]) else (solution, math.inf)
