"""Dense iterates: the one decomposition of a step, and the way between matrices and singular values."""

from __future__ import annotations

import math

import numpy as np

from ncmodel.arrays import Array, length
from ncmodel.errors import DomainError, SolverError
from ncmodel.linalg.decompose import fresh_svd
from ncmodel.linalg.lowrank import LowRank
from ncmodel.solvers.spectral.point import DensePoint, Point
from ncmodel.solvers.spectral.problem import SpectralProblem
from ncmodel.solvers.spectral.values import Penalty, Thresholded
from ncmodel.solvers.state import Iterate, Run

MAX_DENSE_ENTRIES = 200_000_000


class Frame:
    """The singular vectors of each block of a matrix. What lies outside the blocks is one more direction."""

    def __init__(self, problem: SpectralProblem, matrix: Array) -> None:
        self.problem = problem
        self.triplets = [fresh_svd(matrix[block.index]) for block in problem.blocks]
        self.outside: Array | None = None
        size = 0.0
        if not problem.covered:
            self.outside = matrix.copy()
            for block in problem.blocks:
                self.outside[block.index] = 0.0
            size = length(self.outside)
            self.outside /= size or 1.0
        self.values = np.concatenate([*(s for _, s, _ in self.triplets), [size]])

    def build(self, values: Array) -> Array:
        matrix = np.empty(self.problem.shape) if self.outside is None else values[-1] * self.outside
        first = 0
        for block, (U, _, Vt) in zip(self.problem.blocks, self.triplets, strict=True):
            own, first = values[first : first + block.count], first + block.count
            rank = len(np.trim_zeros(own, "b"))
            matrix[block.index] = (U[:, :rank] * own[:rank]) @ Vt[:rank]
        return matrix

    def diagonal(self, matrix: Array) -> Array:
        """The values whose `build` is nearest to the matrix."""
        pairs = zip(self.problem.blocks, self.triplets, strict=True)
        inside = [np.einsum("ij,ij->i", U.T @ matrix[block.index], Vt) for block, (U, _, Vt) in pairs]
        return np.concatenate([*inside, [0.0 if self.outside is None else np.vdot(self.outside, matrix)]])


class DenseOracle:
    """Evaluations on whole matrices, counted."""

    def __init__(self, run: Run[SpectralProblem]) -> None:
        self.run, self.problem = run, run.problem
        require_room(run.problem)
        blocks = run.problem.blocks
        self.penalty = Penalty(blocks, [block.count for block in blocks], run.problem.radius, spare=1)

    def at(self, x: Array, penalty: float = math.nan) -> DensePoint:
        self.run.counts.gradient_calls += 1
        value, gradient = self.problem.f1(x)
        return Point(x, x, float(value), gradient, penalty)

    def start(self) -> tuple[DensePoint, float]:
        """The start, moved into the domain, and the size of the slopes there."""
        given = self.run.start
        x = np.zeros(self.problem.shape) if given is None else given
        point, slope = self._place(x.dense() if isinstance(x, LowRank) else np.array(x, float))
        if not self.run.start_is_given and not 0 < slope < math.inf:
            noise = np.random.default_rng(self.run.seed).standard_normal(self.problem.shape)
            point, slope = self._place(point.x + 1e-3 * noise)
        if not math.isfinite(point.value + slope):
            raise DomainError("The objective or its gradient is not finite at the start; give another start.")
        return point, slope

    def _place(self, x: Array) -> tuple[DensePoint, float]:
        y = np.zeros(self.penalty.h.size)
        if x.any():
            frame = Frame(self.problem, x)
            y = self.penalty.h.project(frame.values)
            x = x if np.array_equal(y, frame.values) else frame.build(y)
        f2, slopes = self.penalty.smooth(y)
        point = self.at(x, f2 + self.penalty.h.value(y))
        return point, math.hypot(length(point.gradient), length(slopes))

    def certified(self, frame: Frame, found: Thresholded) -> tuple[DensePoint, Iterate]:
        """The matrix with these singular values, and v = grad f1 + grad f2 + the prox's subgradient there."""
        at = found.at
        point = self.at(frame.build(at.point), found.f2 + at.value)
        residual = length(point.gradient + frame.build(found.f2_gradient + at.subgradient))
        iterate = Iterate(point.x, point.value, residual if math.isfinite(residual) else math.inf)
        iterate.multipliers = np.array([at.pull * length(at.point)])
        if residual <= self.run.tolerances.tol:
            iterate.subgradient = frame.build(at.subgradient)
        return point, iterate


def require_room(problem: SpectralProblem) -> None:
    if problem.size > MAX_DENSE_ENTRIES:
        raise SolverError(
            f"A matrix of shape {problem.shape} is too large to form. It stays factored only in the fast"
            " variant, when the data term reads sampled entries and the penalty has a positive slope at 0."
        )
