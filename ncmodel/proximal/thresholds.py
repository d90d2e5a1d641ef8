"""The scalar equation behind a projection onto a simplex: sum(w * clip(u - tau * w)) = total.

Each routine returns tau and u - tau * w. It shifts u before it sums anything, so that the second
is accurate where it matters even when u is huge.
"""

from __future__ import annotations

import math

import numpy as np

from ncmodel.arrays import EPS, Array
from ncmodel.proximal.common import Numbers, ratio

# One pass removes about 15 digits of a huge input.
MAX_PASSES = 24
NEWTON_STEPS = 10


def threshold_one(u: Array, total: float, cap: float) -> tuple[float, Array]:
    """One row, with w = 1, bounds 0 and cap, and 0 < total <= cap * u.size."""
    ranked = np.sort(u)
    if not math.isfinite(ranked[0] + ranked[-1]):
        return math.nan, np.full(u.size, np.nan)
    if cap >= total:
        pivot = float(ranked[-1])
        near = ranked[ranked.searchsorted(pivot - total) :][::-1] - pivot
        near[0] = -total
        tau = float((near.cumsum() / np.arange(1.0, near.size + 1)).max())
    else:
        # With k = ceil(total / cap), tau lies within cap below the k-th largest entry.
        pivot = float(ranked[-min(math.ceil(total / cap), u.size)])
        ranked -= pivot
        first, last = ranked.searchsorted((-cap, cap))
        near = ranked[first:last]
        sums = np.zeros(near.size + 1)
        near.cumsum(out=sums[1:])
        knots = np.concatenate((near - cap, near))
        knots.sort()
        low, high = near.searchsorted(knots), near.searchsorted(knots + cap)
        shortfall = cap * high + (high - low) * knots - (sums[high] - sums[low])
        tau = min(max(float(np.interp(cap * (u.size - first) - total, shortfall, knots)), -cap), 0.0)
    shifted = u - pivot
    shifted -= tau
    return pivot + tau, shifted


def threshold_rows(u: Array, total: Numbers) -> tuple[Array, Array]:
    """Many rows, with w = 1 and bounds 0 and infinity."""
    ranked = np.ascontiguousarray(np.sort(u).T[::-1]) if len(u) > u.shape[1] else np.sort(u).T[::-1]
    pivot = ranked[0].copy()
    ranked -= pivot
    ranked[0] -= total
    means = ranked.cumsum(axis=0)
    means /= np.arange(1.0, len(means) + 1)[:, None]
    tau = means.max(axis=0)
    shifted = u - pivot[:, None]
    shifted -= tau[:, None]
    return pivot + tau, shifted


def threshold_weighted(
    u: Array, total: Numbers, lower: Numbers, upper: Numbers, weights: Numbers
) -> tuple[Array, Array]:
    """Any weights and bounds. The shifted problem is solved again until its sum is right."""
    tau = np.zeros(len(u))
    for done in range(MAX_PASSES):
        guess = _newton(u[0], total, lower, upper, weights) if len(u) == 1 and not done else None
        change = _bisect(u, total, lower, upper, weights) if guess is None else np.array([guess])
        tau += change
        u = u - change[:, None] * weights
        terms = weights * u.clip(lower, upper)
        wrong = np.abs(terms.sum(axis=1) - total) > 16 * EPS * np.abs(terms).sum(axis=1)
        if not (wrong & ((change != 0) | (guess is not None))).any():
            break
    return tau, u


def _newton(u: Array, total: float, lower: Numbers, upper: Numbers, weights: Numbers) -> float | None:
    """Newton's method for one row. It ends when the free entries repeat, or gives up, as it may cycle."""
    weights = np.broadcast_to(weights, (1, u.size))[0]
    squares = weights * weights
    tau, before = (float(weights @ u) - total) / float(squares.sum()), None
    for _ in range(NEWTON_STEPS):
        shifted = u - tau * weights
        point = shifted.clip(lower, upper).ravel()
        sides = np.sign(shifted - point)
        if before is not None and (sides == before).all():
            return tau
        slope = float(squares @ (sides == 0))
        if not slope:
            break
        tau, before = tau + (float(weights @ point) - total) / slope, sides
    return None


def _bisect(u: Array, total: Numbers, lower: Numbers, upper: Numbers, weights: Numbers) -> Array:
    """Find the two knots between which the falling, piecewise linear sum meets the total."""

    def excess(tau: Array) -> Array:
        sums: Array = (weights * (u - tau[:, None] * weights).clip(lower, upper)).sum(axis=1) - total
        return sums

    ends = (u - lower) / weights, (u - upper) / weights
    enters, leaves = np.minimum(*ends), np.maximum(*ends)
    edge = np.full((len(u), 1), math.inf)
    finite = [side for side in (enters, leaves) if np.isfinite(side).any()]
    knots = np.concatenate([-edge, *finite, edge], axis=1)
    knots.sort()
    rows, position, last = np.arange(len(u)), np.zeros(len(u), int), knots.shape[1] - 2
    for power in reversed(range(last.bit_length())):
        trial = np.minimum(position + (1 << power), last)
        knot = knots[rows, trial]
        position = np.where((knot < math.inf) & ((knot == -math.inf) | (excess(knot) >= 0)), trial, position)
    left, right = knots[rows, position], knots[rows, position + 1]
    slope = (((enters <= left[:, None]) & (leaves >= right[:, None])) * weights**2).sum(axis=1)
    # Rounding can merge an entry's two knots into a jump, so the sum is read away from the ends.
    margin = np.minimum((right - left) / 2, 2 * np.minimum(np.abs(left), np.abs(right)))
    margin[np.isinf(margin)] = 0.0
    inside = np.clip(0.0, left + margin, right - margin)
    gap = excess(inside)
    jump = np.where(gap > 0, right, left)
    flat = np.where(np.isfinite(jump) & (gap != 0), jump, np.clip(0.0, left, right))
    return np.where(slope > 0, np.clip(inside + ratio(gap, slope), left, right), flat)
