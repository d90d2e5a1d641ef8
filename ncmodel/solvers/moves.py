"""Small seeded moves that stay in the domain of h, and keep symmetric variables symmetric."""

from __future__ import annotations

import numpy as np

from ncmodel.arrays import Array, length
from ncmodel.solvers.oracles import Composite


def tied(problem: Composite, vector: Array) -> Array:
    return vector if problem.symmetrize is None else problem.symmetrize(vector)


def random_direction(problem: Composite, rng: np.random.Generator) -> Array:
    return tied(problem, rng.standard_normal(problem.h.size))


def nudged(problem: Composite, x: Array, unit: Array | float, noise: Array) -> Array:
    """x moved off its bounds by `noise`, relative to its entries or to `unit` where they are small."""
    lower, upper = problem.h.bounds()
    move = noise * np.minimum(np.maximum(np.abs(x), unit), upper - lower)
    move = np.where((x + move < lower) | (x + move > upper), -move, move)
    return problem.h.project(x + tied(problem, move))


def inside(problem: Composite, x: Array, share: float = 0.01) -> Array:
    """x moved off the faces of its box, as interior-point methods do."""
    lower, upper = problem.h.bounds()
    margin = share * np.minimum(np.maximum(np.abs(x), 1.0), upper - lower)
    move = np.where(x <= lower, margin, np.where(x >= upper, -margin, 0.0))
    return x + tied(problem, move * problem.h.separable()) if move.any() else x


def unit(vector: Array) -> Array:
    return vector / (length(vector) or 1.0)


def nudged_at_random(problem: Composite, x: Array, size: float, rng: np.random.Generator) -> Array:
    return nudged(problem, x, 1.0, size * random_direction(problem, rng))
