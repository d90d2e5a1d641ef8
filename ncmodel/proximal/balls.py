"""Projections of rows onto l_p balls. Each splits v into its projection and the rest, both from formulas."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple, TypeAlias

import numpy as np

from ncmodel.arrays import EPS, Array
from ncmodel.proximal.common import Numbers, per_row, ratio, row_dots, row_lengths, scale_rows
from ncmodel.proximal.thresholds import threshold_one, threshold_rows

# The Jacobian of a projection is diag(slopes) + c[r] F[r] F[r]^T on each row r: (slopes, c, F).
Derivative: TypeAlias = tuple[Numbers, Array, Array]

LOG_TINY = -700.0
MAX_NEWTON_STEPS = 100


class Split(NamedTuple):
    inside: Array
    rest: Array
    derivative: Callable[[], Derivative]


def dual_exponent(p: float) -> float:
    return math.inf if p == 1 else p / (p - 1)


def row_norms(x: Array, p: float) -> Array:
    if p == 2:
        return row_lengths(x)
    sizes = np.abs(x)
    norms: Array = sizes.sum(axis=1) if p == 1 else sizes.max(axis=1, initial=0.0)
    if 1 < p < math.inf:
        norms *= ((sizes / np.where(norms > 0, norms, 1.0)[:, None]) ** p).sum(axis=1) ** (1 / p)
    return norms


def split(v: Array, radius: Numbers, p: float) -> Split:
    """Project each row of v onto the l_p ball of its radius."""
    if p == 2:
        lengths = row_lengths(v)
        share = np.fmin(radius / lengths, 1.0)
        inside = scale_rows(share, v)
        derivative = partial(_round_derivative, inside, share, radius)
        return Split(inside, scale_rows(1 - share, v), derivative)
    radius = np.broadcast_to(radius, len(v))
    outside = ~(row_norms(v, p) <= radius) & (radius > 0)
    kept = (radius > 0)[:, None]
    inside, rest, slopes = v * kept, v * ~kept, np.repeat(kept, v.shape[1], axis=1).astype(float)
    if outside.any():
        sizes, signs = np.abs(v[outside]), np.sign(v[outside])
        parts = _diamond(sizes, radius[outside]) if p == 1 else _curved(sizes, radius[outside], p)
        inside[outside], rest[outside], slopes[outside] = signs * parts[0], signs * parts[1], parts[2]
    return Split(inside, rest, partial(_face_derivative, slopes, rest))


def _round_derivative(inside: Array, share: Array, radius: Numbers) -> Derivative:
    share = share * (radius > 0)
    coefficients = ratio(-share * (share < 1), row_dots(inside, inside))
    slopes = float(share[0]) if len(share) == 1 else np.repeat(share, inside.shape[1])
    return slopes, coefficients, inside


def _face_derivative(slopes: Array, normals: Array) -> Derivative:
    """D - D n n^T D / (n^T D n): the slopes D at a fixed multiplier, held to the ball's surface."""
    normals = ratio(normals, np.broadcast_to(row_norms(normals, math.inf)[:, None], normals.shape))
    factors = slopes * normals
    return slopes.ravel(), ratio(-1.0, row_dots(factors, normals)), factors


def _diamond(sizes: Array, radius: Array) -> tuple[Array, Array, Array]:
    """The l1 ball: a simplex in the absolute values."""
    tau: Numbers
    if len(sizes) == 1:
        tau, shifted = threshold_one(sizes[0], float(radius[0]), math.inf)
    else:
        tau, shifted = threshold_rows(sizes, radius)
    return np.maximum(shifted, 0.0), np.minimum(sizes, per_row(np.maximum(tau, 0.0))), shifted > 0


def _curved(sizes: Array, radius: Array, p: float) -> tuple[Array, Array, Array]:
    """Solve z + e^mu z^(p-1) = a and |z|_p = 1 for a = sizes / radius, by Newton's method in logarithms."""
    logs = np.maximum(np.log(sizes) - np.log(radius)[:, None], LOG_TINY)
    norm = np.maximum(_log_norm(logs, p)[0], EPS)
    # e^mu is the dual norm of a - z, which gives a bracket, and a start that is exact for p = 2.
    high = _log_norm(logs, dual_exponent(p))[0]
    gap = np.log(-np.expm1(-norm))
    low, mu = norm + gap - math.log(sizes.shape[1]), high + gap
    for _ in range(MAX_NEWTON_STEPS):
        log_z, moved = _solve_entries(logs, mu[:, None], p)
        excess, shares = _log_norm(log_z, p)
        low, high = np.where(excess > 0, mu, low), np.where(excess > 0, high, mu)
        change = excess / row_dots(shares, moved / (1 + (p - 2) * moved))
        rounding = 4 * EPS * (1 + np.abs(mu))
        going = (np.abs(excess) > 4 * EPS) & (np.abs(change) > rounding) & (high - low > rounding)
        if not going.any():
            break
        trial = mu + change
        mu = np.where(going, np.where((low < trial) & (trial < high), trial, (low + high) / 2), mu)
    inside = radius[:, None] * np.exp(log_z - excess[:, None])
    return inside, sizes * moved, 1 / (1 + (p - 1) * np.exp(mu[:, None] + (p - 2) * log_z))


def _solve_entries(logs: Array, mu: Array, p: float) -> tuple[Array, Array]:
    """log z, and the share 1 - z/a. The equation is convex in log z, so Newton's steps fall to its root."""
    log_z = np.minimum(logs, (logs - mu) / (p - 1))
    for _ in range(MAX_NEWTON_STEPS):
        log_rest = mu + (p - 1) * log_z
        total = np.logaddexp(log_z, log_rest)
        moved = np.exp(log_rest - total)
        log_z -= (total - logs) / (1 + (p - 2) * moved)
        if not (total - logs > 8 * EPS * (1 + np.abs(logs) + np.abs(mu))).any():
            break
    return log_z, moved


def _log_norm(logs: Array, p: float) -> tuple[Array, Array]:
    """log |exp(logs)|_p by rows, and its gradient."""
    top = logs.max(axis=1)
    powers = np.exp(p * (logs - top[:, None]))
    sums = powers.sum(axis=1)
    return top + np.log(sums) / p, powers / sums[:, None]
