"""Scales for variables and rows. Scales are powers of 2, which round nothing."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
import scipy.sparse as sp

from ncmodel.arrays import Array
from ncmodel.solvers.fast.scaling.columns import column_factors
from ncmodel.solvers.moves import tied
from ncmodel.solvers.oracles import Composite, Linearization

SMALL = 100  # up to this many variables, dense linear algebra costs less than the Python around it
PROBES = 8  # random products that estimate the rows' lengths


def power_of_two(values: Array) -> Array:
    rounded: Array = np.exp2(np.round(np.log2(values)))
    return rounded


def admissible(problem: Composite, scale: Array) -> Array | None:
    """The nearest scale that h and the symmetric variables allow; None if that changes nothing."""
    usable = problem.h.separable() & (scale > 0) & (scale < math.inf)
    scale = power_of_two(tied(problem, np.where(usable, scale, 1.0)))
    return None if (scale == 1).all() else scale


def first_scale(problem: Composite, x: Array, trust_start: bool) -> Array | None:
    scale = _scale_of_start(problem, x, trust_start)
    factors = column_factors(problem, scale)
    if factors is None:
        return scale
    return admissible(problem, factors if scale is None else factors * scale)


def _scale_of_start(problem: Composite, x: Array, trust_start: bool) -> Array | None:
    """From the start and the box. In a large problem the start's entries are more often noise than units."""
    if x.size > SMALL:
        return None
    lower, upper = problem.h.bounds()
    sizes = np.where(x == 0, 1.0, np.abs(x)) if trust_start else np.maximum(np.abs(x), 1.0)
    return admissible(problem, np.minimum(sizes, upper - lower))


def row_norms(
    problem: Composite, at: Linearization, scale: Array | None, matrices: list[Any], rng: np.random.Generator
) -> Array:
    """The length of each row of g'(x) diag(scale): exact where that is cheap, and else from random probes."""
    size = problem.h.size
    squares = np.zeros(problem.rows)
    if any(matrix is None for matrix in matrices):
        exact = size <= 4 * PROBES
        probes = np.eye(size) if exact else (rng.standard_normal(size) / PROBES**0.5 for _ in range(PROBES))
        for probe in probes:
            squares += at.pushforward(tied(problem, probe if scale is None else probe * scale)) ** 2
        for coupling in () if exact else problem.couplings:
            own = squares[coupling.rows]
            middle = np.median(own) if own.size else 0.0
            own[(own > middle / 30) & (own < 10 * middle)] = middle  # as much as the probes' luck explains
    for coupling, matrix in zip(problem.couplings, matrices, strict=True):
        if matrix is None:
            continue
        if sp.issparse(matrix):
            squares[coupling.rows] = matrix.power(2) @ (np.ones(size) if scale is None else scale**2)
        else:
            scaled = matrix if scale is None else matrix * scale
            squares[coupling.rows] = np.einsum("ij,ij->i", scaled, scaled)
    return np.sqrt(np.nan_to_num(squares, posinf=0.0))
