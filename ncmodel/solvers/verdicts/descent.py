"""Newton's direction on the face where a point lies, by conjugate gradients. It is free of scale."""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ncmodel.arrays import Array, inner, length
from ncmodel.proximal.base import ProxPoint
from ncmodel.solvers.moves import tied
from ncmodel.solvers.tolerances import Scale
from ncmodel.solvers.verdicts.spots import Product, evened, tangent

STIFFNESS = 1e6  # of the active rows, over that of the objective


class Step(NamedTuple):
    """The quadratic model falls by `gain` along `move`. If it is `flat` there, it falls without end."""

    move: Array
    gain: float
    flat: bool = False


class Face:
    """The Lagrangian at a point, on the entries and rows that are free to move."""

    def __init__(self, scale: Scale, subgradient: Array, residuals: Array | None = None) -> None:
        self.scale, self.problem, self.residuals = scale, scale.problem, residuals
        h, x = self.problem.h, scale.x
        gradient = np.nan_to_num(scale.gradient, nan=0.0, posinf=1e150, neginf=-1e150)
        self.subgradient = h.nearest_subgradient(ProxPoint(x, h.value(x), subgradient), gradient)
        self.slope: Array = np.where(scale.held & h.separable(), 0.0, gradient + self.subgradient)

    def steps(self, count: int, across: Array | None = None) -> Iterator[Step]:
        """Each is at least as good as the last. With `across`, they are orthogonal to that direction."""
        precondition, product = self._preconditioner(across), self._hessian()
        residual, move, gain = self.slope, np.zeros(self.slope.size), 0.0
        earlier: list[tuple[Array, Array]] = []  # directions of unit curvature, with their images
        for _ in range(count):
            d = -precondition(residual)
            for _ in range(2):  # a curvature 1e-16 times the largest shows only after a second sweep
                for direction, image in earlier:
                    d = d - inner(d, image) * direction
            if not 0 < (size := float(np.abs(d / self.scale.units).max())) < math.inf:
                return
            d = d / size
            image, fall = product(d), -inner(residual, d)
            curvature = inner(image, d)
            if not (fall > 0 and math.isfinite(curvature)):
                return
            if curvature <= 0:
                yield Step(d, fall, True)
                return
            share = fall / curvature
            move, residual, gain = move + share * d, residual + share * image, gain + share * fall / 2
            earlier.append((d / math.sqrt(curvature), image / math.sqrt(curvature)))
            yield Step(move, gain)

    def _preconditioner(self, across: Array | None) -> Product:
        scale, h = self.scale, self.problem.h
        boxed, sizes = h.separable(), scale.forces + scale.bend
        weights = np.divide(scale.units, sizes, out=np.zeros(sizes.size), where=sizes > 0)
        live = weights[(weights > 0) & ~scale.held]
        weights = np.where(sizes > 0, weights, live.min() if live.size else 1.0)
        along: Product = np.asarray
        if not h.is_zero:
            step = 1e-6 * length(scale.units) / (length(np.where(scale.held, 0.0, self.subgradient)) or 1.0)
            along = tangent(h.prox(scale.x + step * self.subgradient, step))
            is_free = ((along(1.0 * boxed) > 0) | (self.slope != 0)) & ~scale.held
            common = length(scale.units[~boxed]) / (length(sizes[~boxed]) or 1.0)
            weights = np.where(boxed, is_free * weights, common)
        weights = tied(self.problem, weights)

        def plain(vector: Array) -> Array:
            if not boxed.all():
                vector = np.where(boxed, vector, along(vector))
            return tied(self.problem, weights * vector)

        if across is None:
            return plain
        pushed = plain(across)
        pushed /= inner(pushed, across) or 1.0
        return lambda vector: (found := plain(vector)) - inner(found, across) * pushed

    def _hessian(self) -> Product:
        """Of the augmented Lagrangian."""
        scale, problem = self.scale, self.problem
        x, p = scale.x, scale.multipliers
        known = None if problem.saddles else problem.hessian_product  # it leaves the inner maxima out
        exact = None if known is None else known(x, 1.0, p)
        penalty = None if p is None else self._penalty(p)

        def product(d: Array) -> Array:
            if exact is None:
                near = x + 1e-7 * d
                image = (scale.gradient_at(near, problem.evaluate(near), p) - scale.gradient) / 1e-7
            else:
                scale.run.counts.gradient_calls += 1
                image = exact(d)
            if penalty is not None:
                scale.run.counts.gradient_calls += 1
                image = image + scale.at.pullback(0.0, penalty(scale.at.pushforward(d)))
            return np.where(scale.held, 0.0, image)

        return product

    def _penalty(self, p: Array) -> Product:
        """The curvature of the couplings' envelopes."""
        scale, problem = self.scale, self.problem
        sizes = evened(problem, np.where(scale.rows > 0, scale.rows, scale.rows.max() or 1.0))
        energy = STIFFNESS * (scale.energy() or 1.0)
        levels = scale.at.maps if self.residuals is None else scale.at.maps - self.residuals
        parts = []
        for each in problem.couplings:
            own = sizes[each.rows]
            step = float(np.square(own.max(initial=0.0) or 1.0)) / energy
            inside = tangent(each.outer.prox(levels[each.rows] + step * p[each.rows], step))
            parts.append((each.rows, inside, energy / own**2 if each.kind == "constraint" else 1 / step))
        return lambda g: np.concatenate([c * (g[rows] - inside(g[rows])) for rows, inside, c in parts])
