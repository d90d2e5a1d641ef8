"""BFGS models of f, and the step that minimises such a model plus h through the prox's Jacobian."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Callable

import numpy as np

from ncmodel.arrays import Array, inner
from ncmodel.proximal.base import ProxJacobian, ProxPoint
from ncmodel.solvers.fast.descent.point import Nonsmooth, Point, slope
from ncmodel.solvers.fast.quasi_newton.masked_gram import MaskedGram
from ncmodel.solvers.fast.quasi_newton.secant_jacobian import SecantJacobian
from ncmodel.solvers.fast.scaling.units import SMALL

PAIRS = 10
MOST_ENTRIES = 20_000_000  # in the pairs; very large problems keep fewer

LARGE_SET, FEW_PAIRS, LONG_RUN = 5000, 5, 100  # entries, pairs and steps, for a prox that couples entries


def tempered(long: float, short: float) -> float:
    """Between Barzilai and Borwein's two curvatures. On a curved set the longer overstates sigma."""
    return float(max(long, short) ** 0.7 * short**0.3)


class QuasiNewton(ABC):
    """B, a positive definite matrix that is sigma * I along directions not yet seen."""

    def __init__(self, size: int, sigma: float) -> None:
        self.size, self.sigma = size, sigma
        self.stored = 0
        self.jacobian: ProxJacobian | None = None  # of the last prox

    @abstractmethod
    def times(self, s: Array) -> Array:
        """B s."""

    @abstractmethod
    def form(self, s: Array) -> float:
        """<s, B s>."""

    @abstractmethod
    def store(self, s: Array, y: Array) -> None:
        """The BFGS update, for <s, y> > 0."""

    @abstractmethod
    def free_step(self, gradient: Array, shift: float) -> Array:
        """-(B + shift I)^-1 gradient."""

    @abstractmethod
    def corrector(self, gradient: Array, shift: float) -> Callable[[ProxJacobian, Array, Array], Array]:
        """Newton's method on gradient + (B + shift I) d + w = 0: (P, d, w) -> the change of u."""

    def forget(self) -> None:
        self.stored = 0

    def moved(self, size: int, before: Array, after: Array) -> QuasiNewton:
        """A model in other variables, whose entries `after` are the entries `before` of this one."""
        return quasi_newton(size, self.sigma)

    def learn(self, s: Array, y: Array, ss: float, yy: float) -> None:
        sy = inner(s, y)
        if sy > 1e-10 * math.sqrt(ss * yy):
            seen = yy if self.jacobian is None else float(self.jacobian.gram(y[None])[0, 0])
            self.sigma = max(seen / sy, sy / ss)
            self.store(s, y)
        else:
            self.store(s, 0.2 * self.times(s))
            self.sigma /= 2

    def propose(self, h: Nonsmooth, at: Point, gradient: Array, shift: float, floor: float) -> ProxPoint:
        """A point that lowers <gradient, d> + <d, (B + shift I) d> / 2 + h(x + d)."""
        x, t = at.x, 1 / (self.sigma + shift)
        if h.is_zero:
            return h.free(x + (self.free_step(gradient, shift) if self.stored else -t * gradient))
        plain = x - t * gradient
        first = z = h.prox(plain, t)
        self.jacobian = first.jacobian
        if not self.stored:
            return first
        guess = SecantJacobian(h, plain, t, first) if first.jacobian is None else None
        correct = self.corrector(gradient, shift)
        u, d = plain, -t * (gradient + first.subgradient)
        for attempt in range(4 if guess is None else 8):
            jacobian = z.jacobian or guess
            assert jacobian is not None
            u = u + correct(jacobian, d, z.subgradient)
            if not math.isfinite(inner(u, u)):
                return first
            z = h.prox(u, t)
            d = z.point - x
            descent = slope(at, gradient, z, d, floor)
            settled = guess is None or guess.observe(u, z.point) or attempt == 7
            if settled and descent + 0.5 * (self.form(d) + shift * inner(d, d)) < 0:
                break
        for _ in range(3):
            if descent < 0:
                break
            u = plain + 0.3 * (u - plain)
            z = h.prox(u, t)
            descent = slope(at, gradient, z, z.point - x, floor)
        z = z if descent < 0 else first
        self.jacobian = z.jacobian or guess
        return z


class LimitedMemory(QuasiNewton):
    """B = sigma I - W^T K^-1 W. The rows of W are the pairs s, y in turn; the oldest is overwritten."""

    def __init__(self, size: int, sigma: float, pairs: int = PAIRS) -> None:
        super().__init__(size, sigma)
        self._pairs = self._room = max(3, min(pairs, MOST_ENTRIES // (2 * size)))
        self._buffer = np.empty((1 + 2 * self._pairs, size))  # a spare row, then W
        self._gram = MaskedGram(2 * self._pairs)
        self._scaled = np.zeros((2 * self._pairs, 2 * self._pairs))  # the part of K that is divided by sigma
        self._fixed = np.zeros_like(self._scaled)
        self._unseen: tuple[int, float, float] | None = None  # the row of the last y, <s, y> and <s, s>

    @property
    def _rows(self) -> Array:
        return self._buffer[1:]

    def moved(self, size: int, before: Array, after: Array) -> QuasiNewton:
        model, old = super().moved(size, before, after), self._compact()[0]
        rows = np.zeros((len(old), size))
        rows[:, after] = old[:, before]
        for age in range(max(self.stored - self._pairs, 0), self.stored):
            i = 2 * (age % self._pairs)
            if inner(rows[i], rows[i + 1]) > -0.5 * self._fixed[i + 1, i + 1]:
                model.store(rows[i], rows[i + 1])
        return model

    def _compact(self) -> tuple[Array, Array]:
        k = 2 * min(self.stored, self._pairs)
        return self._rows[:k], self._scaled[:k, :k] / self.sigma + self._fixed[:k, :k]

    def times(self, s: Array) -> Array:
        rows, middle = self._compact()
        product: Array = self.sigma * s - np.linalg.solve(middle, rows @ s) @ rows
        return product

    def form(self, s: Array) -> float:
        rows, middle = self._compact()
        seen = rows @ s
        return self.sigma * inner(s, s) - inner(seen, np.linalg.solve(middle, seen))

    def store(self, s: Array, y: Array) -> None:
        i = 2 * (self.stored % self._pairs)
        self.stored += 1
        k = 2 * min(self.stored, self._pairs)
        rows, scaled = self._rows, self._scaled
        rows[i], rows[i + 1] = s, y
        self._gram.stale.update((i, i + 1))
        scaled[i, :k] = scaled[:k, i] = rows[:k] @ s
        self._fixed[i + 1, i + 1] = -scaled[i, i + 1]
        scaled[i + 1] = scaled[:, i + 1] = 0.0  # K pairs each s with the older y only

    def free_step(self, gradient: Array, shift: float) -> Array:
        rows, middle = self._compact()
        t = 1 / (self.sigma + shift)
        step: Array = np.linalg.solve(middle - t * self._gram(rows, None), rows @ gradient) @ rows
        step *= t
        step += gradient
        step *= -t
        return step

    def corrector(self, gradient: Array, shift: float) -> Callable[[ProxJacobian, Array, Array], Array]:
        # The argument stays x - t gradient + t W^T a, and the equation becomes K a = W d.
        rows, middle = self._compact()
        t, weights = 1 / (self.sigma + shift), np.zeros(len(rows))

        def correct(jacobian: ProxJacobian, d: Array, w: Array) -> Array:
            diagonal = jacobian.diagonal()
            gram = jacobian.gram(rows) if diagonal is None else self._gram(rows, diagonal)
            change = np.linalg.solve(middle - t * gram, rows @ d - middle @ weights)
            weights[:] += change
            move: Array = (t * change) @ rows
            return move

        return correct

    def learn(self, s: Array, y: Array, ss: float, yy: float) -> None:
        sy = inner(s, y)
        if self.jacobian is None or not sy > 1e-10 * math.sqrt(ss * yy):
            self._unseen = None
            super().learn(s, y, ss, yy)
        elif (diagonal := self.jacobian.diagonal()) is not None:
            self.sigma = max(inner(y, diagonal * y) / sy, sy / ss)
            self.store(s, y)
        else:
            # Here each pair adds to the cost of a step, which only a long run repays.
            if self.stored == 0 and self.size >= LARGE_SET:
                self._pairs = min(self._room, FEW_PAIRS)
            elif self.stored >= LONG_RUN and self._pairs < self._room and self.stored % self._pairs == 0:
                self.stored, self._pairs = self._pairs, self._room
            # <y, P y> comes with the next step's Gram matrix.
            self.sigma, self._unseen = max(self.sigma, sy / ss), (2 * (self.stored % self._pairs) + 1, sy, ss)
            self.store(s, y)

    def propose(self, h: Nonsmooth, at: Point, gradient: Array, shift: float, floor: float) -> ProxPoint:
        origin, jacobian = at.origin, self.jacobian
        unseen, self._unseen = self._unseen, None
        if jacobian is None or not self.stored or jacobian.diagonal() is not None:
            return super().propose(h, at, gradient, shift, floor)
        gram = None
        if origin is not None and origin.jacobian is jacobian:
            np.add(gradient, origin.subgradient, out=self._buffer[0])
            gram = jacobian.gram(self._buffer[: 1 + 2 * min(self.stored, self._pairs)])
        if unseen is not None:
            row, sy, ss = unseen
            seen = jacobian.gram(self._rows[row : row + 1])[0, 0] if gram is None else gram[row + 1, row + 1]
            self.sigma = tempered(float(seen) / sy, sy / ss)
        z = None if gram is None else self._from_here(h, at, gradient, shift, floor, gram)
        return z or super().propose(h, at, gradient, shift, floor)

    def _from_here(
        self, h: Nonsmooth, at: Point, gradient: Array, shift: float, floor: float, gram: Array
    ) -> ProxPoint | None:
        """The step with the prox linearised at x itself, which saves the prox of the gradient step.

        `gram` is that of gradient + subgradient and of W, under the Jacobian of the prox that gave x.
        """
        rows, middle = self._compact()
        x, t = at.x, 1 / (self.sigma + shift)
        weights = np.linalg.solve(middle - t * gram[1:, 1:], -t * gram[0, 1:])
        for is_last in (False, True):
            u = x - t * (gradient - weights @ rows)
            if not math.isfinite(inner(u, u)):
                break
            z = h.prox(u, t)
            d = z.point - x
            descent = slope(at, gradient, z, d, floor)
            # At the model's minimiser, its fall is at least half of the descent.
            if descent < 0 and self.form(d) + shift * inner(d, d) < -1.4 * descent:
                self.jacobian = z.jacobian
                return z
            if is_last or z.jacobian is None:
                break
            weights += np.linalg.solve(middle - t * z.jacobian.gram(rows), rows @ d - middle @ weights)
        return None


class FullMemory(QuasiNewton):
    """B^-1 = gamma A + C with every pair kept. Holding the two apart lets gamma follow the latest pair."""

    def __init__(self, size: int, sigma: float) -> None:
        super().__init__(size, sigma)
        self._identity = np.eye(size)
        self.forget()

    def forget(self) -> None:
        super().forget()
        self._parts = np.stack([self._identity, np.zeros_like(self._identity)])
        self._inverse = self._identity / self.sigma

    def times(self, s: Array) -> Array:
        return np.linalg.solve(self._inverse, s) if self.stored else self.sigma * s

    def form(self, s: Array) -> float:
        return inner(s, self.times(s))

    def store(self, s: Array, y: Array) -> None:
        sy, parts = inner(s, y), self._parts
        unit, images = s / sy, parts @ y
        images -= (0.5 * (images @ y))[:, None] * unit
        images[1] -= 0.5 * s
        half = images[:, :, None] * unit
        parts -= half + half.transpose(0, 2, 1)
        self._inverse = (inner(s, s) / sy) * parts[0] + parts[1]
        self.stored += 1

    def free_step(self, gradient: Array, shift: float) -> Array:
        step: Array = -(self._inverse @ gradient)
        if shift * self._inverse.trace() < 1e-3:  # the shift changes next to nothing
            return step
        return np.linalg.solve(self._identity + shift * self._inverse, step)

    def corrector(self, gradient: Array, shift: float) -> Callable[[ProxJacobian, Array, Array], Array]:
        # The equation is multiplied through by B^-1, which may be too ill-conditioned to invert.
        inverse, identity = self._inverse, self._identity

        def correct(jacobian: ProxJacobian, d: Array, w: Array) -> Array:
            free = jacobian.apply(identity)
            system = free + inverse @ (shift * free + (self.sigma + shift) * (identity - free))
            return np.linalg.solve(system, -d - inverse @ (gradient + w + shift * d))

        return correct


def quasi_newton(size: int, sigma: float) -> QuasiNewton:
    return FullMemory(size, sigma) if size <= SMALL else LimitedMemory(size, sigma)
