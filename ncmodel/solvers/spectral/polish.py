"""A trust-region Newton method on the factors of one block, at a fixed rank. Only descent is accepted."""

from __future__ import annotations

import math
from collections.abc import Generator, Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ncmodel.arrays import EPS, Array, inner, length
from ncmodel.linalg.lowrank import LowRank
from ncmodel.solvers.spectral.newton import NewtonModel, Path, solve_rows
from ncmodel.solvers.spectral.panel import Panel, Tangent, ball_pull
from ncmodel.solvers.spectral.pattern import Pattern
from ncmodel.solvers.spectral.problem import Smooth

MAX_BLOCK_NUMBERS = 60_000_000  # in the rank-by-rank blocks of all rows and columns
# The model's penalty has a curvature of at least FLATTEST times the data's, and CAUTION * residual / |X|.
# Otherwise a flat penalty lets a row with few entries leap while the other factor is still wrong.
FLATTEST, CAUTION = 1e-7, 0.1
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


class Task(NamedTuple):
    share: Share
    room: float  # the ball's radius, less what the other blocks take
    L: float  # about the largest curvature of the loss
    tol: float


class Polisher:
    def __init__(self, panel: Panel, rng: np.random.Generator) -> None:
        self.panel = panel
        self.probe = rng.choice(np.array([-1, 1], np.int8), len(panel.places))
        self.radius = math.nan  # of the trust region
        self.damping = 0.0  # added to the loss's curvature where its quadratic model proved poor
        self.rank = 0  # at the end of the last polish
        self.pruned: set[int] = set()  # the ranks at which dropping a value has been tried

    def fits(self, piece: LowRank) -> bool:
        return sum(piece.shape) * piece.rank**2 <= MAX_BLOCK_NUMBERS

    def steps(self, task: Task, piece: LowRank) -> Iterator[State | None]:
        """Yield each trial: its state if it is accepted.

        While the rank is changing, the polish ends as soon as its steps gain little next to the misfit.
        """
        if not piece.rank or not self.fits(piece) or not len(self.panel.places):
            return
        settled, slow = piece.rank == self.rank, 0
        state = self._state(task.share, piece, task.room)
        if not settled:
            self.radius = math.nan
        for trial in self._descend(task, state):
            yield trial
            if trial is not None:
                misfit = length(state.gradient[self.panel.places]) ** 2 / (2 * task.L)
                slow = slow + 1 if state.value - trial.value < 0.01 * misfit else 0
                state = trial
                if slow >= 2 and not settled:
                    break
        while (
            self.panel.block.f2 is not None and state.piece.rank > 1 and state.piece.rank not in self.pruned
        ):
            self.pruned.add(state.piece.rank)
            state = yield from self._prune(task, state)
        self.rank = state.piece.rank

    def _prune(self, task: Task, incumbent: State) -> Generator[State | None, None, State]:
        """Try to do without the value that the data see least.

        A concave penalty charges almost nothing for a large value that hides among the unseen entries, so no
        small step removes one.
        """
        panel, piece, radius = self.panel, incumbent.piece, self.radius
        ones = panel.pattern.matrix(np.ones(len(panel.places)))
        seen = piece.s**2 * np.einsum("ij,ij->j", piece.U**2, ones @ piece.Vt.T**2)
        kept = np.arange(piece.rank) != seen.argmin()
        state = self._state(task.share, LowRank(piece.U[:, kept], piece.s[kept], piece.Vt[kept]), task.room)
        self.radius, price = math.nan, incumbent.penalty - state.penalty
        misfit = length(incumbent.gradient[panel.places]) ** 2 / (2 * task.L)
        # Even a value fitted to noise explains about 1/count of the misfit, so a large misfit rules this out.
        if misfit < price * panel.block.count / 50 + price:
            for trial in self._descend(task, state):
                if trial is not None and trial.value < incumbent.value:
                    yield trial
                    return trial
                yield None
                if trial is not None:
                    if trial.value - incumbent.value > 5 * (state.value - trial.value):
                        break
                    state = trial
        self.radius = radius
        return incumbent

    def _descend(self, task: Task, state: State) -> Iterator[State | None]:
        panel, (share, room, L, tol) = self.panel, task
        least, idle, separable = math.inf, 0, None
        for _ in range(MAX_STEPS):
            tangent = Tangent.at(panel, state.piece, state.gradient[panel.places])
            pull = ball_pull([tangent], room)
            residual = tangent.residual(pull)
            least, idle = (residual, 0) if residual < least else (least, idle + 1)
            if residual <= tol or (tangent.diagonal > L * state.piece.s).any():
                return  # in the second case, a spectral step will drop a value
            weights = self._curvature(share, state, L, 1)
            if separable is None:
                other = self._curvature(share, state, L, self.probe)
                separable = length(weights - other) <= 0.1 * length(weights)
            weights = np.maximum(weights, 0.0) + self.damping * L if separable else np.full(len(weights), L)
            flattest = max(FLATTEST * L * panel.pattern.density, CAUTION * residual / length(state.piece.s))
            slope = length(state.gradient) * length(state.entries)
            noise = 20 * EPS * (abs(state.loss) + abs(state.penalty) + slope)
            try:
                trial = yield from self._search(
                    task, state, NewtonModel(panel, tangent, pull, weights, flattest), noise
                )
            except np.linalg.LinAlgError:
                return
            if trial is None:
                return
            yield trial
            if not trial.piece.rank or (state.value - trial.value <= noise and idle >= 2):
                return
            state = trial

    def _search(
        self, task: Task, state: State, model: NewtonModel, noise: float
    ) -> Generator[None, None, State | None]:
        """Shrink the trust region until a step lowers the objective."""
        path = Path(model, self.radius, 0.1)
        self.radius = path.radius
        for _ in range(8):
            move, predicted, size = path.step(self.radius)
            trial = self._trial(task.share, model, move, task.room, noise)
            gain = state.value - trial.value
            ratio = (gain - model.rows_gain + noise) / (predicted + noise) if noise else 1.0
            if not ratio >= 0.25:
                self.radius = size * (0.5 if gain > -noise else 0.3)
            elif ratio > 0.7:
                self.radius = max(self.radius, 2 * size)
            if gain > -noise:
                return trial
            yield None
        self.radius = math.nan
        return None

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
        left = left - solve_rows(pattern, model.weights, right, slope)
        if model.pull:
            left = _onto_sphere(pattern, model, left, right, room)
        trial = self._state(share, LowRank.from_factors(left, right), room)
        # The row steps trust a quadratic model of the loss: damp them when it errs.
        moved = trial.entries[places] - own
        bend = inner(model.weights * moved, moved) / 2
        error = trial.loss - loss - inner(gradient[places], moved) - bend
        self.damping = self.damping / 4 if error <= 0.5 * bend + 10 * noise else max(8 * self.damping, 1e-3)
        return trial


def _onto_sphere(pattern: Pattern, model: NewtonModel, left: Array, right: Array, room: float) -> Array:
    """Move the rows as a change in the ball's multiplier would, unless that would make it negative."""
    gram = right.T @ right
    normal = left @ gram
    give = solve_rows(pattern, model.weights, right, normal)
    change = (inner(left, normal) - room**2) / (2 * inner(give, normal) or 1.0)
    if change < -model.pull:
        return left + model.pull * give
    left = left - change * give
    return left * (room / (math.sqrt(abs(inner(left, left @ gram))) or room))
