"""One block of a sampled problem: its share of the data, and the residual of a factored point."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ncmodel.arrays import Array, inner, length
from ncmodel.linalg.lowrank import LowRank
from ncmodel.linalg.partial_svd import Deflated
from ncmodel.solvers.spectral.pattern import Pattern
from ncmodel.solvers.spectral.problem import Block, Sampled, SpectralProblem


class Panel:
    """A block, turned so that it is tall. Its pieces (factored matrices) are turned likewise."""

    def __init__(self, shape: tuple[int, int], data: Sampled, block: Block) -> None:
        self.block, self.ridge, self.quadratic = block, data.ridge, data.quadratic
        self.turned = block.shape[0] < block.shape[1]
        local = []
        for count, lines, sampled in zip(
            shape, (block.rows, block.cols), (data.rows, data.cols), strict=True
        ):
            position = np.full(count, -1, np.int32)
            position[lines] = np.arange(len(lines))
            local.append(position[sampled])
        rows, cols = local[::-1] if self.turned else local
        own = np.flatnonzero((rows >= 0) & (cols >= 0))
        keys = rows[own] * np.int64(block.count) + cols[own]
        order = np.argsort(keys, kind="stable")
        self.places, keys = own[order], keys[order]  # where its entries stand among all the sampled ones
        self.pattern = Pattern((max(block.shape), block.count), rows[self.places], cols[self.places])
        self.repeats: Array | float = 1.0  # how often each entry's position is sampled
        if (keys[1:] == keys[:-1]).any():
            counts = np.unique(keys, return_counts=True)[1]
            self.repeats = np.repeat(counts, counts)

    def turn(self, piece: LowRank) -> LowRank:
        return piece.T if self.turned else piece

    def sample(self, piece: LowRank) -> Array:
        return self.pattern.sample(piece.U * piece.s, piece.Vt.T)

    def penalty(self, s: Array) -> tuple[float, Array]:
        """All that depends on the singular values alone, and its gradient where they are positive."""
        value, gradient = self.block.smooth_part(s)
        slope = self.block.slope
        return value + slope * float(s.sum()) + self.ridge * inner(
            s, s
        ) / 2, gradient + slope + self.ridge * s


@dataclass
class Tangent:
    """The part of the residual, without the ball's, in the row or the column space of a piece."""

    piece: LowRank
    gradient: Any  # of the loss: sparse
    slopes: Array  # of the penalty
    diagonal: Array  # u_i^T residual v_i
    off_diagonal: float  # the norm of the rest

    @classmethod
    def at(cls, panel: Panel, piece: LowRank, loss_gradient: Array) -> Tangent:
        U, V = piece.U, piece.Vt.T
        G, slopes = panel.pattern.matrix(loss_gradient), panel.penalty(piece.s)[1]
        columns, rows = G @ V, G.T @ U
        diagonal = np.einsum("ij,ij->j", U, columns)
        rest = math.hypot(length(columns - U * diagonal), length(rows - V @ (V.T @ rows)))
        return cls(piece, G, slopes, diagonal + slopes, rest)

    def residual(self, pull: float) -> float:
        return math.hypot(self.off_diagonal, length(self.diagonal + pull * self.piece.s))

    def outside(self) -> Deflated:
        """The rest of the gradient. The nuclear norm cancels its singular values up to the block's slope."""
        return Deflated(self.gradient, self.piece.U, self.piece.Vt.T)


def ball_pull(tangents: Sequence[Tangent], radius: float) -> float:
    """The multiple of X, normal to the ball, that makes the residual least."""
    squared = sum(inner(each.piece.s, each.piece.s) for each in tangents)
    if not squared or math.sqrt(squared) < radius * (1 - 1e-12):
        return 0.0
    return max(0.0, -sum(inner(each.diagonal, each.piece.s) for each in tangents) / squared)


def panels_of(problem: SpectralProblem) -> list[Panel]:
    assert isinstance(problem.f1, Sampled)
    return [Panel(problem.shape, problem.f1, block) for block in problem.blocks]
