"""A trust-region Newton method on the factors of one block, at a fixed rank. Only descent is accepted."""

from __future__ import annotations

import math
from collections.abc import Generator, Iterator
from dataclasses import dataclass
from typing import NamedTuple, TypeAlias

import numpy as np

from ncmodel.arrays import EPS, Array, inner, length
from ncmodel.linalg.lowrank import LowRank
from ncmodel.solvers.spectral.glide import Glider
from ncmodel.solvers.spectral.newton import NewtonModel, Path, solve_rows
from ncmodel.solvers.spectral.panel import Panel, Tangent, ball_pull
from ncmodel.solvers.spectral.pattern import Pattern
from ncmodel.solvers.spectral.point import Point
from ncmodel.solvers.spectral.problem import Smooth

MAX_BLOCK_NUMBERS = 60_000_000  # in the rank-by-rank blocks of all rows and columns
# The model's penalty has a curvature of at least FLATTEST times the data's, and CAUTION * residual / |X|.
# Otherwise a flat penalty lets a row with few entries leap while the other factor is still wrong.
FLATTEST, CAUTION = 1e-7, 0.1
MAX_STEPS = 40  # between two spectral steps
# L-BFGS takes over after so many curbed steps, which clean data never needs, but leaves a new rank its first.
CRAWLING, FIRST_STEPS = 12, 3
ECHO = 0.4  # a new value that grows by less than this share of its neighbour's factor only echoes the others

State: TypeAlias = Point[LowRank]  # one panel's piece and penalty, with the whole loss


@dataclass(frozen=True)
class Share:
    """The loss as a function of one panel's entries, the others being fixed."""

    loss: Smooth
    entries: Array
    places: Array

    def __call__(self, own: Array) -> tuple[Array, float, Array]:
        """All entries, the loss, and its gradient in all entries."""
        entries = self.entries.copy() if len(own) < len(self.entries) else np.empty(len(own))
        entries[self.places] = own
        return entries, *self.loss(entries)

    def own(self, entries: Array) -> tuple[float, Array]:
        """The loss, and its gradient in the panel's entries."""
        _, value, gradient = self(entries)
        return value, gradient[self.places]


class Task(NamedTuple):
    share: Share
    room: float  # the ball's radius, less what the other blocks take
    L: float  # about the largest curvature of the loss
    tol: float


class Polisher:
    def __init__(self, panel: Panel, rng: np.random.Generator) -> None:
        self.panel = panel
        self.signs = 1 - 2 * rng.integers(0, 2, len(panel.places), np.int8)
        self.separable: bool | None = None  # whether the loss seems to be a sum over entries
        self.exact_weights: Array | None = None  # its second derivatives, if they never change
        self.radius = math.nan  # of the trust region
        self.damping = 0.0  # added to the loss's curvature where its quadratic model proved poor
        self.curbed = 0  # counts the recent steps that ended on the trust region's edge
        self.rank = 0  # at the end of the last polish

    def fits(self, piece: LowRank) -> bool:
        return sum(piece.shape) * piece.rank**2 <= MAX_BLOCK_NUMBERS

    def steps(self, task: Task, piece: LowRank) -> Iterator[State | None]:
        """Yield each trial: its state if it is accepted.

        While the rank is changing, the polish ends as soon as its steps gain little next to the misfit,
        or to the price of a singular value.
        """
        if not piece.rank or not self.fits(piece) or not len(self.panel.places):
            return
        settled, slow = piece.rank == self.rank, 0
        state = self._state(task.share, piece, task.room)
        if not settled:
            self.radius = math.nan
        for trial in self._descend(task, state, Glider(self.panel, task.share.own)):
            yield trial
            if trial is not None:
                misfit = length(state.gradient[self.panel.places]) ** 2 / (2 * task.L)
                price = 0.0 if self.panel.block.f2 is None else abs(state.penalty) / state.x.rank
                slow = slow + 1 if state.value - trial.value < 0.01 * max(misfit, price) else 0
                state = trial
                if slow >= 2 and not settled:
                    break
        incumbent = None
        while state is not incumbent and state.x.rank > 1 and self.panel.block.f2 is not None:
            incumbent = state
            state = yield from self._prune(task, incumbent)
        self.rank = state.x.rank

    def _prune(self, task: Task, incumbent: State) -> Generator[State | None, None, State]:
        """Try to drop the singular triplet that is smallest on the sampled entries.

        A concave penalty charges almost nothing for a large value that hides among the unseen entries, so no
        small step removes one.
        """
        panel, piece, radius = self.panel, incumbent.x, self.radius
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

    def _descend(self, task: Task, state: State, glider: Glider | None = None) -> Iterator[State | None]:
        panel, (_, room, L, tol) = self.panel, task
        least, idle, self.separable = math.inf, 0, None
        for taken in range(MAX_STEPS):
            tangent = Tangent.at(panel, state.x, state.gradient[panel.places])
            pull = ball_pull([tangent], room)
            residual = tangent.residual(pull)
            least, idle = (residual, 0) if residual < least else (least, idle + 1)
            if residual <= tol or (tangent.diagonal > L * state.x.s).any():
                return  # in the second case, a spectral step will drop a value
            weights = self._weights(task, state)
            noise = 20 * EPS * state.magnitude
            try:
                trial, floor = None, FLATTEST * L * panel.pattern.density
                can_glide = self.exact_weights is not None and (tangent.slopes > floor * state.x.s).all()
                if glider and can_glide and not pull and self.curbed >= CRAWLING and taken >= FIRST_STEPS:
                    found = yield from glider.steps(
                        NewtonModel(panel, tangent, 0.0, weights, floor), room, noise
                    )
                    trial = self._state(task.share, LowRank.from_factors(found.left, found.right), room)
                    if not trial.value < state.value - noise:
                        trial, self.curbed = None, 0
                if trial is None:
                    flattest = max(floor, CAUTION * residual / length(state.x.s))
                    trial = yield from self._search(
                        task, state, NewtonModel(panel, tangent, pull, weights, flattest), noise
                    )
            except np.linalg.LinAlgError:
                return
            if trial is None:
                return
            trial = self._without_echoes(task, state, trial)
            yield trial
            if not trial.x.rank or (state.value - trial.value <= noise and idle >= 2):
                return
            state = trial

    def _without_echoes(self, task: Task, state: State, trial: State) -> State:
        """Drop the new values that a step left behind, if it still gains. They would go on to fit noise."""
        piece = trial.x
        growth = (piece.s / state.x.s[: piece.rank])[self.rank :]
        behind = np.flatnonzero(growth[1:] < ECHO * growth[:-1])
        if not behind.size:
            return trial
        kept = slice(self.rank + behind[0] + 1)
        pruned = self._state(task.share, LowRank(piece.U[:, kept], piece.s[kept], piece.Vt[kept]), task.room)
        return pruned if pruned.value - trial.value < 0.5 * (state.value - trial.value) else trial

    def _search(
        self, task: Task, state: State, model: NewtonModel, noise: float
    ) -> Generator[None, None, State | None]:
        """Shrink the trust region until a step lowers the objective."""
        path = Path(model, self.radius, 0.1)
        self.radius = path.radius
        for _ in range(8):
            move, predicted, size = path.step(self.radius)
            is_curbed = size >= 0.999 * self.radius
            trial = self._trial(task.share, model, move, task.room, noise)
            gain = state.value - trial.value
            ratio = (gain - model.rows_gain + noise) / (predicted + noise) if noise else 1.0
            if not ratio >= 0.25:
                self.radius = size * (0.5 if gain > -noise else 0.3)
            elif ratio > 0.7:
                self.radius = max(self.radius, 2 * size)
            if gain > -noise:
                self.curbed = self.curbed + 1 if is_curbed else max(self.curbed - 1, 0)
                return trial
            yield None
        self.radius = math.nan
        return None

    def _state(self, share: Share, piece: LowRank, room: float) -> State:
        if length(piece.s) > room:
            piece = LowRank(piece.U, piece.s * (room / length(piece.s)), piece.Vt)
        return Point(piece, *share(self.panel.sample(piece)), self.panel.penalty(piece.s)[0])

    def _weights(self, task: Task, state: State) -> Array:
        """The loss's second derivative in each entry if it is a sum over entries, and else its bound L."""
        if self.exact_weights is not None:
            return self.exact_weights
        places, L = self.panel.places, task.L
        own, gradient = state.entries[places], state.gradient[places]
        size = (length(own) + length(gradient) / L) / math.sqrt(len(own))

        def probed(signs: Array | int) -> Array:
            nudge = signs * (size if self.panel.quadratic else 1e-6 * size)
            change = task.share(own + nudge)[2][places] - gradient
            return np.asarray(np.nan_to_num(change / nudge, copy=False, nan=L, posinf=L, neginf=L))

        weights = probed(1)
        if self.separable is None:
            self.separable = length(weights - probed(self.signs)) <= 1e-3 * length(weights)
        if not self.separable:
            return np.full(len(weights), L)
        if self.panel.quadratic and weights.min() >= 0:
            self.exact_weights = weights
        return np.maximum(weights, 0.0) + self.damping * L

    def _trial(self, share: Share, model: NewtonModel, move: Array, room: float, noise: float) -> State:
        """Move the short factor, and give every row of the long one a Newton step of its own."""
        pattern, places = self.panel.pattern, self.panel.places
        left, right = model.left, model.right + move
        if self.exact_weights is not None:
            gradient = model.G.data + model.weights * pattern.sample(left, move)
        else:
            own = pattern.sample(left, right)
            _, loss, gradient = share(own)
            gradient = gradient[places]
        slope = pattern.matrix(gradient) @ right + left * model.ridge_share
        left = left - solve_rows(pattern, model.weights, right, slope)
        if model.pull or inner(left, left @ (right.T @ right)) > room**2:
            left = _onto_sphere(pattern, model, left, right, room)
        trial = self._state(share, LowRank.from_factors(left, right), room)
        if self.exact_weights is None:  # the row steps trust a quadratic model: damp them when it errs
            moved = trial.entries[places] - own
            bend = inner(model.weights * moved, moved) / 2
            fits = trial.loss - loss - inner(gradient, moved) <= 1.5 * bend + 10 * noise
            self.damping = self.damping / 4 if fits else min(max(8 * self.damping, 1e-3), 1e3)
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
