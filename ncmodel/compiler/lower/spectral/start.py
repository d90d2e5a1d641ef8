"""Starts for the spectral methods: factored where possible, and inside the domain of f1."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from ncmodel.arrays import Array, length
from ncmodel.compiler.lower.start import Starter
from ncmodel.compiler.model.layout import Layout
from ncmodel.expressions.data import dense
from ncmodel.expressions.expression import Expression
from ncmodel.expressions.leaves import Variable
from ncmodel.linalg.lowrank import LowRank
from ncmodel.proximal import NormBall, Separable
from ncmodel.solvers.spectral import Sampled, SpectralProblem
from ncmodel.solvers.spectral.frame import require_room


def spectral_start(
    problem: SpectralProblem, f1: Expression, X: Variable, given: Any, rng: np.random.Generator, scatter: bool
) -> Array | LowRank:
    if isinstance(given, np.ndarray) and X.factored is not None and np.array_equal(given, X.factored.dense()):
        given = X.factored  # the last answer, which has been read as a matrix since
    start = LowRank.zeros(X.shape) if given is None else given
    start = _scattered(start, rng) if scatter else start
    ball = NormBall(1, X.size, problem.radius) if problem.radius < math.inf else Separable(X.size)
    starter = Starter([f1], Layout([X]), ball, {}, {})
    if not starter.restricted or _is_defined(problem, start):
        return start
    if given is None and not scatter:
        for level in (1.0, 0.5):
            level = min(level, problem.radius / math.sqrt(X.size))
            flat = LowRank.from_factors(np.full((X.shape[0], 1), level), np.ones((X.shape[1], 1)))
            if isinstance(problem.f1, Sampled) and _is_defined(problem, flat):
                return flat
    require_room(problem)
    return starter({} if given is None else {X: given}, rng, scatter).reshape(X.shape)


def _scattered(centre: Array | LowRank, rng: np.random.Generator) -> Array | LowRank:
    """Moved by a random matrix of rank 3 and about its own size."""
    size = length(centre.s if isinstance(centre, LowRank) else centre)
    left, right = (rng.standard_normal((count, 3)) for count in centre.shape)
    left *= size / math.sqrt(3 * math.prod(centre.shape)) or 1.0
    if isinstance(centre, LowRank):
        return LowRank.from_factors(np.hstack([left, centre.U * centre.s]), np.hstack([right, centre.Vt.T]))
    return np.asarray(centre + left @ right.T)


def _is_defined(problem: SpectralProblem, x: Array | LowRank) -> bool:
    f1 = problem.f1
    with np.errstate(all="ignore"):
        if isinstance(f1, Sampled) and isinstance(x, LowRank):
            value, gradient = f1.loss(x.entries(f1.rows, f1.cols))
        else:
            require_room(problem)
            value, gradient = f1(dense(x))
    return math.isfinite(value + length(gradient))
