"""Steps for sampled data: each block stays factored, its gradient sparse and its decomposition partial."""

from __future__ import annotations

import math
from collections.abc import Generator, Sequence
from typing import Any

import numpy as np

from ncmodel.arrays import EPS, Array, inner, length
from ncmodel.errors import DomainError
from ncmodel.linalg.lowrank import LowRank
from ncmodel.linalg.partial_svd import subspace_svd
from ncmodel.solvers.spectral.panel import Panel, Tangent, ball_pull, panels_of
from ncmodel.solvers.spectral.point import FactoredPoint, Point
from ncmodel.solvers.spectral.polish import Polisher, Share, Task
from ncmodel.solvers.spectral.problem import Sampled, SpectralProblem
from ncmodel.solvers.spectral.values import Penalty, observed_curvature
from ncmodel.solvers.state import Iterate, Run

# New directions are taken up to the first singular value below this share of the one before it: those after
# a gap are often echoes of the others, and vanish once these are fitted.
GAP = 0.85
# A concave penalty can reward a direction that stationarity does not ask for. Such directions are offered
# if a gap follows them, or while entries * rank^2, the cost of a polishing step, is below this.
CHEAP = 3e7


def suits(problem: SpectralProblem) -> bool:
    """Whether the answer has low rank by the penalty's nature, and the gradient is sparse."""
    data = problem.f1
    if not isinstance(data, Sampled) or not all(block.slope > 0 for block in problem.blocks):
        return False
    if not len(data.rows) or not problem.radius:
        return False
    if len(data.rows) > 0.9 * problem.size:
        seen = np.zeros(problem.shape, bool)
        seen[data.rows, data.cols] = True
        if seen.mean() > 0.9:
            return False
    return problem.covered or (
        data.ridge >= 0 and sum(len(panel.places) for panel in panels_of(problem)) == len(data.rows)
    )


class FactoredOracle:
    """Evaluations on factored matrices, counted."""

    def __init__(self, run: Run[SpectralProblem]) -> None:
        assert isinstance(run.problem.f1, Sampled)
        self.run, self.problem, self.data = run, run.problem, run.problem.f1
        self.panels = panels_of(run.problem)
        self.rng = np.random.default_rng(run.seed)

    def loss(self, entries: Array) -> tuple[float, Array]:
        self.run.counts.gradient_calls += 1
        value, gradient = self.data.loss(entries)
        return float(value), gradient

    def at(self, pieces: Sequence[LowRank]) -> FactoredPoint:
        entries, penalty = np.empty(len(self.data.rows)), 0.0
        for panel, piece in zip(self.panels, pieces, strict=True):
            entries[panel.places] = panel.sample(piece)
            penalty += panel.penalty(piece.s)[0]
        return Point(tuple(pieces), entries, *self.loss(entries), penalty)

    def tangents(self, point: FactoredPoint) -> list[Tangent]:
        pairs = zip(self.panels, point.x, strict=True)
        return [Tangent.at(panel, piece, point.gradient[panel.places]) for panel, piece in pairs]

    def residual(self, tangents: Sequence[Tangent], excesses: Sequence[float] | None = None) -> float:
        """The norm of the shortest certificate. Unless given, its part outside the factors is bounded."""
        if excesses is None:
            pairs = zip(self.panels, tangents, strict=True)
            excesses = [each.outside().excess(panel.block.slope, self.rng) for panel, each in pairs]
        pull = ball_pull(tangents, self.problem.radius)
        return math.hypot(*(each.residual(pull) for each in tangents), *excesses)


class FactoredSpace(FactoredOracle):
    patience = 20

    def __init__(self, run: Run[SpectralProblem]) -> None:
        super().__init__(run)
        self.polishers = [Polisher(panel, self.rng) for panel in self.panels]
        self.outside = [np.empty((panel.block.count, 0)) for panel in self.panels]  # warm the next search
        self.offered = list(self.outside)  # the directions that the next step may add
        self.depth, self.rounds, self.stationarity = 5, 0, 0.0
        self.standouts = [0.0 for _ in self.panels]  # the largest value offered, where a gap follows
        self.deferred: set[tuple[int, int]] = set()  # the blocks and ranks that put a certificate off

    def start(self) -> tuple[FactoredPoint, float]:
        pieces = [panel.turn(_piece_of(self.run.start, panel)) for panel in self.panels]
        shrink = min(1.0, self.problem.radius / (_size(pieces) or 1.0))
        point = self.at([LowRank(piece.U, shrink * piece.s, piece.Vt) for piece in pieces])
        if not math.isfinite(point.magnitude):
            raise DomainError("The objective or its gradient is not finite at the start; give another start.")
        tangents = self.tangents(point)
        self._look_outside(tangents)
        return point, math.hypot(length(point.gradient), *(length(each.slopes) for each in tangents))

    def first_curvature(self, point: FactoredPoint) -> float:
        slope, size = length(point.gradient), length(point.entries) or 1.0
        if not slope:
            return 1.0
        change = self.loss(point.entries - point.gradient * (1e-4 * size / slope))[1] - point.gradient
        return length(change) / (1e-4 * size) if 0 < length(change) < math.inf else slope / size

    def round_length(self, point: FactoredPoint) -> int:
        """A polish costs about rank/5 steps. Where there is none, the steps must do all the work."""
        self.rounds += 1
        rank = max(piece.rank for piece in point.x)
        if all(polisher.fits(piece) for polisher, piece in zip(self.polishers, point.x, strict=True)):
            return 1 + rank // 5
        return min(10 + 2 * self.rounds, 100)

    def step(
        self, point: FactoredPoint, previous: FactoredPoint, momentum: float, L: float
    ) -> tuple[FactoredPoint, float, bool]:
        entries, loss, gradient = point.entries, point.loss, point.gradient
        if momentum:
            entries = entries + momentum * (entries - previous.entries)
            loss, gradient = self.loss(entries)
        if not math.isfinite(loss + length(gradient) / L):
            return point, math.inf, False
        triplets = []
        for panel, now, before, offered in zip(self.panels, point.x, previous.x, self.offered, strict=True):
            terms = [(now.U * ((1 + momentum) * now.s), now.Vt.T)]
            if momentum:
                terms.append((before.U * (-momentum * before.s), before.Vt.T))
            descent = panel.pattern.matrix(gradient[panel.places] / -L)
            triplets.append(subspace_svd(descent, terms, np.hstack([now.Vt.T, offered])))
        counts = [len(s) for _, s, _ in triplets]
        if not any(counts):
            return point, L, True
        penalty = Penalty(self.problem.blocks, counts, self.problem.radius, self.data.ridge)
        target = np.concatenate([s for _, s, _ in triplets])
        values = penalty.solve(target, 1 / L, 1e-4 * self.stationarity).at.point
        pieces = []
        for (U, _, Vt), part in zip(triplets, penalty.parts, strict=True):
            order = np.argsort(-values[part], kind="stable")[: np.count_nonzero(values[part] > 0)]
            pieces.append(LowRank(U[:, order], values[part][order], Vt[order]))
        trial = self.at(pieces)
        move = trial.entries - entries
        squared = sum(inner(move[panel.places], move[panel.places] / panel.repeats) for panel in self.panels)
        squared += (100 * EPS * _size(pieces)) ** 2
        seen = observed_curvature(loss, gradient, trial.loss, trial.gradient, move, squared)
        if seen <= 1.3 * L and trial.value < point.value:
            self.offered = [each[:, :0] for each in self.offered]
        return trial, seen, True

    def finish_round(
        self, point: FactoredPoint, L: float
    ) -> Generator[Iterate, None, tuple[FactoredPoint, Iterate]]:
        tol = self.run.tolerances.tol
        for k, polisher in enumerate(self.polishers):
            others = _size(point.x[:k] + point.x[k + 1 :])
            room = math.sqrt(max(self.problem.radius**2 - others**2, 0.0))
            elsewhere = point.penalty - polisher.panel.penalty(point.x[k].s)[0]
            share = Share(self.loss, point.entries, polisher.panel.places)
            for state in polisher.steps(
                Task(share, room, L, 0.7 * tol / len(self.panels) ** 0.5), point.x[k]
            ):
                if state is not None:
                    pieces = (*point.x[:k], state.x, *point.x[k + 1 :])
                    penalty = elsewhere + state.penalty
                    point = Point(pieces, state.entries, state.loss, state.gradient, penalty)
                yield Iterate(point.x, point.value)
        tangents = self.tangents(point)
        self.stationarity = self.residual(tangents, self._look_outside(tangents))
        if self.stationarity <= tol and self._can_gain(point, L):
            return point, Iterate(point.x, point.value)
        if self.stationarity <= tol:  # so far an estimate from below
            self.stationarity = self.residual(tangents)
            if self.stationarity > tol:
                self.depth = min(2 * self.depth, 40)
                self._look_outside(tangents)
        multiplier = np.array([ball_pull(tangents, self.problem.radius) * _size(point.x)])
        return point, Iterate(point.x, point.value, self.stationarity, multipliers=multiplier)

    def _can_gain(self, point: FactoredPoint, L: float) -> bool:
        """Whether a direction that stands out from the noise would pay for itself. It gets one try."""
        for k, (panel, piece, value) in enumerate(zip(self.panels, point.x, self.standouts, strict=True)):
            if value and (k, piece.rank) not in self.deferred:
                price = panel.penalty(np.append(piece.s, value / L))[0] - panel.penalty(piece.s)[0]
                if value**2 / (2 * L) - price > 1000 * EPS * point.magnitude:
                    self.deferred.add((k, piece.rank))
                    return True
        return False

    def _look_outside(self, tangents: Sequence[Tangent]) -> list[float]:
        """Choose the directions to offer. Returns how far each block's gradient seems to exceed its slope."""
        excesses = []
        for k, (panel, tangent) in enumerate(zip(self.panels, tangents, strict=True)):
            rank, slope = tangent.piece.rank, panel.block.slope
            batch = max(4, rank // 3)
            values, self.outside[k] = tangent.outside().leading(
                batch + 5, self.outside[k], self.depth, self.rng
            )
            gaps = np.flatnonzero(values[1:] <= GAP * values[:-1])
            places = np.arange(len(values))
            cheap = len(panel.places) * (rank + 1 + places) ** 2 < CHEAP
            wanted = places <= gaps[0] if len(gaps) else (cheap | (values > slope)) & (places < batch)
            self.offered[k] = self.outside[k][:, wanted]
            self.standouts[k] = float(values[0]) if len(gaps) else 0.0
            excesses.append(length(np.maximum(values - slope, 0.0)))
        return excesses


def _size(pieces: Sequence[LowRank]) -> float:
    return math.hypot(*(length(piece.s) for piece in pieces))


def _piece_of(start: Any, panel: Panel) -> LowRank:
    block = panel.block
    if start is None:
        return LowRank.zeros(block.shape)
    if isinstance(start, LowRank):
        return LowRank.from_factors(start.U[block.rows] * start.s, start.Vt.T[block.cols])
    return LowRank.from_dense(np.asarray(start, float)[block.index])


def assemble(problem: SpectralProblem, pieces: Sequence[LowRank]) -> LowRank:
    """The whole matrix, from the pieces of its panels."""
    rank = sum(piece.rank for piece in pieces)
    left, right, first = np.zeros((problem.shape[0], rank)), np.zeros((problem.shape[1], rank)), 0
    for block, piece in zip(problem.blocks, pieces, strict=True):
        piece = piece if piece.shape == block.shape else piece.T
        own = slice(first, first := first + piece.rank)
        left[block.rows, own], right[block.cols, own] = piece.U, piece.Vt.T
    s = np.concatenate([piece.s for piece in pieces])
    return LowRank(left, s, right.T) if len(pieces) == 1 else LowRank.from_factors(left * s, right)
