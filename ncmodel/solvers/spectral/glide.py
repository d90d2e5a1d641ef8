"""L-BFGS on the short factor, for the long curved valleys in which a trust region crawls.

At a rank that fits noise, a few columns at a time bend sharply, and they set the radius for all. These steps
minimise the function of R that `newton.py` expands, with the Newton model's blocks as the first Hessian. Each
costs a fifth of a Newton step, and gains about as much.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Generator
from typing import NamedTuple

import numpy as np

from ncmodel.arrays import Array, inner, length
from ncmodel.linalg.decompose import fresh_eigh
from ncmodel.solvers.spectral.newton import NewtonModel, each_times, solve_rows
from ncmodel.solvers.spectral.panel import Panel

STEPS = 20  # with one preconditioner, which costs about three
PAIRS = 20


class Reduced(NamedTuple):
    """The objective at R, with every row of L at its best."""

    right: Array
    left: Array
    value: float
    gradient: Array


class Glider:
    """For a quadratic loss, a penalty that is nowhere flat, and a point inside the ball."""

    def __init__(self, panel: Panel, loss: Callable[[Array], tuple[float, Array]]) -> None:
        self.panel, self.loss = panel, loss
        self.pairs: list[tuple[Array, Array]] = []
        self.last: Array | None = None

    def steps(self, model: NewtonModel, room: float, noise: float) -> Generator[None, None, Reduced]:
        """They end early at the edge of the ball, whose radius is `room`."""
        self._turn_to(model.right)
        pattern = self.panel.pattern
        pull = pattern.matrix(model.weights * pattern.sample(model.left, model.right) - model.G.data)
        here = self._at(model, pull, model.right)
        for _ in range(STEPS):
            direction = self._direction(model, here.gradient)
            slope = inner(direction, here.gradient)
            for share in (1.0, 0.3, 0.1, 0.01):
                there = self._at(model, pull, here.right + share * direction)
                yield None
                if there.value <= here.value + 1e-4 * share * slope + noise:
                    break
            else:
                self.pairs = []
                break
            if inner(there.left.T @ there.left, there.right.T @ there.right) > room**2:
                break
            change = there.gradient - here.gradient
            if inner(direction, change) > 0:
                self.pairs = [*self.pairs[1 - PAIRS :], (share * direction, change)]
            here = there
        self.last = here.right
        return here

    def _turn_to(self, right: Array) -> None:
        """A new model has the same factor up to a rotation, which the pairs follow."""
        if self.last is None or self.last.shape != right.shape:
            self.pairs = []
            return
        first, _, second = np.linalg.svd(self.last.T @ right)
        turn = first @ second
        self.pairs = [(move @ turn, change @ turn) for move, change in self.pairs]

    def _direction(self, model: NewtonModel, gradient: Array) -> Array:
        """The two-loop recursion."""
        direction, shares = -gradient, []
        for move, change in reversed(self.pairs):
            shares.append(inner(move, direction) / inner(move, change))
            direction -= shares[-1] * change
        direction = each_times(model.column_inverses, direction)
        for move, change in self.pairs[-1:]:
            direction *= inner(move, change) / inner(change, each_times(model.column_inverses, change))
        for (move, change), share in zip(self.pairs, reversed(shares), strict=True):
            direction += (share - inner(change, direction) / inner(move, change)) * move
        return direction

    def _at(self, model: NewtonModel, pull: Array, right: Array) -> Reduced:
        pattern = self.panel.pattern
        left = solve_rows(pattern, model.weights, right, pull @ right)
        loss, gradient = self.loss(pattern.sample(left, right))
        price, slopes = self._price(model, right)
        value = loss + inner(left, left) / 2 + price
        return Reduced(right, left, value, pattern.matrix(gradient).T @ left + right @ slopes)

    def _price(self, model: NewtonModel, right: Array) -> tuple[float, Array]:
        """Psi(R.T R), the most of g(s) - sum s^2 / (2 t) for its eigenvalues t, and twice its gradient."""
        squares, axes = fresh_eigh(right.T @ right)
        t, axes, s = squares[::-1], axes[:, ::-1], model.values
        if t[-1] > 0:
            s = s * np.sqrt(t * model.w / s)
            inverse = np.linalg.pinv(np.diag(1 / t) - model.penalty_hessian)
            for _ in range(30):
                value, w = self.panel.penalty(s)
                step = inverse @ (w - s / t)
                if length(step / s) <= 1e-9:
                    return value - inner(s, s / t) / 2, (axes * ((s + step) / t) ** 2) @ axes.T
                s = np.maximum(s + step, s / 4)
        return math.inf, np.zeros_like(axes)
