"""A trust-region Newton method on the factors of one block, at a fixed rank. Only descent is accepted."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from ncmodel.arrays import EPS, Array, inner, length
from ncmodel.linalg.lowrank import LowRank
from ncmodel.solvers.spectral.newton import NewtonModel, Path, solve_rows
from ncmodel.solvers.spectral.panel import Panel, Tangent, ball_pull
from ncmodel.solvers.spectral.problem import Smooth

MAX_BLOCK_NUMBERS = 60_000_000  # in the rank-by-rank blocks of all rows and columns
MAX_STEPS = 40  # between two spectral steps


@dataclass(frozen=True)
class Share:
    """The loss as a function of one panel's entries, the others being fixed."""

    loss: Smooth
    entries: Array
    places: Array

    def __call__(self, own: Array) -> tuple[Array, float, Array]:
        """All entries, the loss, and its gradient in all entries."""
        entries = self.entries.copy()
        entries[self.places] = own
        return entries, *self.loss(entries)


@dataclass(slots=True)
class State:
    piece: LowRank
    entries: Array
    loss: float
    gradient: Array
    penalty: float

    @property
    def value(self) -> float:
        return self.loss + self.penalty


class Polisher:
    def __init__(self, panel: Panel, rng: np.random.Generator) -> None:
        self.panel = panel
        self.probe = rng.choice(np.array([-1, 1], np.int8), len(panel.places))
        self.radius = math.nan  # of the trust region
        self.damping = 0.0  # added to the loss's curvature where its quadratic model proved poor

    def fits(self, piece: LowRank) -> bool:
        return sum(piece.shape) * piece.rank**2 <= MAX_BLOCK_NUMBERS

    def steps(
        self, share: Share, piece: LowRank, room: float, L: float, tol: float, settled: bool
    ) -> Iterator[State | None]:
        """Yield each trial: its state if it is accepted. L is about the largest curvature of the loss.

        While the rank is not `settled`, the polish ends as soon as a step gains little next to the misfit.
        """
        panel = self.panel
        if not piece.rank or not self.fits(piece) or not len(panel.places):
            return
        if not settled:
            self.radius = math.nan
        state, separable = self._state(share, piece, room), None
        least, idle, slow = math.inf, 0, 0
        for _ in range(MAX_STEPS):
            gradient = state.gradient[panel.places]
            tangent = Tangent.at(panel, state.piece, gradient)
            pull = ball_pull([tangent], room)
            residual = tangent.residual(pull)
            least, idle = (residual, 0) if residual < least else (least, idle + 1)
            if (
                residual <= tol or (tangent.diagonal > L * state.piece.s).any()
            ):  # a spectral step drops a value
                return
            weights = self._curvature(share, state, L, 1)
            if separable is None:
                other = self._curvature(share, state, L, self.probe)
                separable = length(weights - other) <= 0.1 * length(weights)
            weights = np.maximum(weights, 0.0) + self.damping * L if separable else np.full(len(weights), L)
            try:
                model = NewtonModel(panel, tangent, pull, weights, L)
            except np.linalg.LinAlgError:
                return
            noise = (
                20 * EPS * (abs(state.loss) + abs(state.penalty) + length(gradient) * length(state.entries))
            )
            path = Path(model, self.radius, 0.1)
            self.radius = path.radius
            for _ in range(8):
                move, predicted, size = path.step(self.radius)
                trial = self._trial(share, model, move, room, noise)
                gain = state.value - trial.value
                ratio = (gain - model.rows_gain + noise) / (predicted + noise)
                if not ratio >= 0.25:
                    self.radius = size * (0.5 if gain > -noise else 0.3)
                elif ratio > 0.7:
                    self.radius = max(self.radius, 2 * size)
                if gain > -noise:
                    break
                yield None
            else:
                self.radius = math.nan
                return
            del model, path  # before the next one is built: they hold most of the memory
            state = trial
            yield state
            slow = slow + 1 if gain < 0.01 * inner(gradient, gradient) / (2 * L) else 0
            if not state.piece.rank or (slow >= 2 and not settled) or (gain <= noise and idle >= 2):
                return

    def _state(self, share: Share, piece: LowRank, room: float) -> State:
        if length(piece.s) > room:
            piece = LowRank(piece.U, piece.s * (room / length(piece.s)), piece.Vt)
        return State(piece, *share(self.panel.sample(piece)), self.panel.penalty(piece.s)[0])

    def _curvature(self, share: Share, state: State, L: float, signs: Array | int) -> Array:
        """The loss's second derivative in each entry, if it is a sum over entries."""
        places = self.panel.places
        own, gradient = state.entries[places], state.gradient[places]
        nudge = signs * (1e-6 * (length(own) + length(gradient) / L) / math.sqrt(len(own)))
        return np.nan_to_num((share(own + nudge)[2][places] - gradient) / nudge, nan=L, posinf=L, neginf=L)

    def _trial(self, share: Share, model: NewtonModel, move: Array, room: float, noise: float) -> State:
        """Move the short factor, and give every row of the long one a Newton step of its own."""
        pattern, places = self.panel.pattern, self.panel.places
        left, right = model.left, model.right + move
        own = pattern.sample(left, right)
        _, loss, gradient = share(own)
        slope = pattern.matrix(gradient[places]) @ right + left * model.ridge_share
        change = solve_rows(pattern, model.weights, right, slope)
        trial = self._state(share, LowRank.from_factors(left - change, right), room)
        # The row steps trust a quadratic model of the loss: damp them when it errs.
        moved = trial.entries[places] - own
        bend = inner(model.weights * moved, moved) / 2
        error = trial.loss - loss - inner(gradient[places], moved) - bend
        self.damping = self.damping / 4 if error <= 0.5 * bend + 10 * noise else max(8 * self.damping, 1e-3)
        return trial
