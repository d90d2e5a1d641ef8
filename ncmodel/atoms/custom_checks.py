"""Sampled tests of the user's own gradients and proxes. They object only to what noise cannot explain."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ncmodel.arrays import EPS, Array, length
from ncmodel.proximal import ProxFunction

Function = Callable[[Array], tuple[float, Array]]

STEPS = 0.1 * 0.25 ** np.arange(16)  # relative to each entry
USUAL_STEP = 6  # the index that is tried first
AGREEMENT = 1e-3  # the relative error allowed between a gradient and its differences
SINGLE_EPS = float(np.finfo(np.float32).eps)


class Verdict(NamedTuple):
    agrees: bool
    claimed: float
    found: float


def gradient_flaw(function: Function, start: Array) -> str:
    """How the gradient differs from central differences; empty if it does not, or if that cannot be told.

    A wrong gradient may be right at the start, and a right one wrong across a bound that the start lies on.
    So the start and a point on each side of it vote.
    """

    def guarded(x: Array) -> tuple[float, Array]:
        try:
            return function(x)
        except (ArithmeticError, ValueError):  # as math.log and cholesky raise, outside their domains
            return math.nan, x

    rng, start = np.random.default_rng(0), np.asarray(start)
    with np.errstate(all="ignore"):
        verdicts = [compare(guarded, start, function(start), 1.0, rng)]
        for side in (1.0, -1.0):
            for reach in (1.0, 1e-3, 1e-6, 1e-9):
                x = start + side * reach * sizes(start, 1.0) * rng.uniform(0.05, 0.15, start.shape)
                if math.isfinite((at := guarded(x))[0]):
                    verdicts.append(compare(guarded, x, at, reach, rng))
                    break
    wrong = [verdict for verdict in verdicts if verdict and not verdict.agrees]
    if 2 * len(wrong) <= sum(map(bool, verdicts)):
        return ""
    _, claimed, found = wrong[0]
    return f"near the start, it gives a slope of {claimed:.6g} where differences give {found:.6g}"


def sizes(x: Array, reach: float) -> Array:
    return np.where(x != 0, np.abs(x), reach)


def compare(
    function: Function, x: Array, at: tuple[float, Array], reach: float, rng: np.random.Generator
) -> Verdict | None:
    """Along one random direction. Differences refute a slope only where three in a row agree on another."""
    value, gradient = at
    if not (math.isfinite(value) and np.isfinite(gradient).all()):
        return None
    direction = sizes(x, reach) * rng.choice([-1.0, 1.0], x.shape) * rng.uniform(0.5, 1.0, x.shape)
    claimed, typical = float(np.vdot(gradient, direction)), length(gradient * direction)
    slopes, bends = np.full((2, STEPS.size), np.nan)
    for k in sorted(range(STEPS.size), key=lambda k: abs(k - USUAL_STEP)):
        ahead, behind = (function(x + step * direction)[0] for step in (STEPS[k], -STEPS[k]))
        if ahead == behind:  # the step was lost to rounding, or the point is a centre of symmetry
            continue
        slopes[k], bends[k] = np.array([ahead - behind, ahead + behind - 2 * value]) / (2 * STEPS[k])
        if abs(slopes[k] - claimed) <= AGREEMENT * typical:
            return Verdict(True, claimed, slopes[k])
    # Rounded values can give equal wrong differences at several steps.
    is_single = float(np.float32(value)) == value or np.all(gradient.astype(np.float32) == gradient)
    rounding = (SINGLE_EPS if is_single else EPS) * (abs(value) + float(np.abs(gradient * x).sum()))
    for k in range(STEPS.size - 1, 1, -1):
        gap = abs(slopes[k] - claimed)
        is_settled = np.ptp(slopes[k - 2 : k + 1]) <= 0.05 * min(gap, abs(slopes[k]))
        # At a kink, the bend does not shrink with the step.
        if is_settled and abs(bends[k]) + rounding / STEPS[k] <= 0.1 * gap:
            return Verdict(False, claimed, slopes[k])
    return None


def prox_flaw(function: ProxFunction, start: Array) -> str:
    """Each prox p of v gives a subgradient g = (v - p) / step, so h(q) >= h(p) + <g, q - p> for every q."""
    rng, size = np.random.default_rng(0), float(np.abs(start).max()) or 1.0
    for spread in (0.1 * size, size, 10 * size):
        centres = [start + spread * rng.standard_normal(start.size) for _ in range(2)]
        samples = [(v, spread * step) for v in centres for step in (0.03, 0.3, 3.0)]
        with np.errstate(all="ignore"):
            found = [function.prox(v, step) for v, step in samples]
        for (v, step), p in zip(samples, found, strict=True):
            if not math.isfinite(p.value + length(p.point)):
                return "the prox of a finite point, or the value there, is not finite"
            for q in found:
                move, slope = length(q.point - p.point), length(p.subgradient)
                blur = 1e-4 * length(v) * (move / step + slope + length(q.subgradient))  # an inexact prox
                allowed = 0.02 * slope * move + blur + 1e-5 * (abs(p.value) + abs(q.value))
                if p.value + np.vdot(p.subgradient, q.point - p.point) - q.value > allowed:
                    return f"the prox at step {step:.3g} is not that of a convex function with these values"
    return ""
