"""Sampled points of a domain that refute a claim of convexity, or a declared bound."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence

import numpy as np

from ncmodel.arrays import EPS, Array, inner, length
from ncmodel.compiler.curvature.forms import symmetrised
from ncmodel.compiler.curvature.ranges import Ranges
from ncmodel.compiler.model.terms import variables_of
from ncmodel.expressions.expression import Expression
from ncmodel.expressions.graph import walk
from ncmodel.expressions.leaves import Variable
from ncmodel.expressions.tape import Tape
from ncmodel.linalg.extremes import lanczos, tridiagonal

SCALES = (1.0, 0.1, 3.0, 0.5, 30.0, 0.003, 1.5, 1000.0)
MOST_ENTRIES = 4_000_000  # of the variables, above which nothing is sampled


class Sampler:
    """Seeded points of the domain, as flat vectors, and the expression at them."""

    def __init__(self, expr: Expression, ranges: Ranges) -> None:
        self.expr, self.ranges, self.rng = expr, ranges, np.random.default_rng(0)
        self.variables = variables_of([expr])
        self.edges = np.cumsum([variable.size for variable in self.variables])
        self.size = int(self.edges[-1])
        opaque = any(node.opaque for node in walk([expr]))
        self.is_possible = self.size <= MOST_ENTRIES and not opaque
        self.tape = Tape([expr], self.variables) if self.is_possible else None

    def split(self, point: Array) -> list[Array]:
        parts = zip(self.variables, np.split(point, self.edges[:-1]), strict=True)
        return [symmetrised(x, part.reshape(x.shape)) for x, part in parts]

    def flat(self, gradients: Sequence[Array | None]) -> Array:
        parts = zip(self.variables, gradients, strict=True)
        return np.concatenate(
            [np.zeros(x.size) if g is None else symmetrised(x, g).ravel() for x, g in parts]
        )

    def mask(self, chosen: Sequence[Variable]) -> Array:
        return np.concatenate([np.full(x.size, any(x is other for other in chosen)) for x in self.variables])

    def inside(self, point: Array) -> Array:
        """A point of the domain near the one given; NaN if none was found."""
        domain, parts = self.ranges.domain, dict(zip(self.variables, self.split(point), strict=True))
        if domain.project is not None:
            parts |= domain.project(parts)
        else:
            parts = {x: self.into_bounds(x, part) for x, part in parts.items()}
        return np.concatenate([np.ravel(parts[x]) for x in self.variables])

    def into_bounds(self, x: Variable, part: Array) -> Array:
        span, domain = self.ranges(x), self.ranges.domain
        if x in domain.spectra:
            values, vectors = np.linalg.eigh(np.nan_to_num(part))
            part = (vectors * np.clip(values, *domain.spectra[x])) @ vectors.T
        else:
            part = np.clip(part, span.lo, span.hi)
        if length(part) > (radius := domain.radii.get(x, math.inf)):
            nearest = np.clip(0.0, span.lo, span.hi) + np.zeros(x.shape)
            part = nearest + (part - nearest) * max(radius - length(nearest), 0.0) / length(part - nearest)
        return part if np.all((span.lo <= part) & (part <= span.hi)) else np.full(x.shape, np.nan)

    def draw(self, scale: float, positive: bool) -> Array:
        parts = []
        for x in self.variables:
            span, noise = self.ranges(x), scale * self.rng.standard_normal(x.shape)
            if positive:  # where logarithms, roots and determinants are defined
                noise = (
                    noise @ noise.T / len(noise) + scale * np.eye(len(noise))
                    if x.symmetric
                    else np.abs(noise)
                )
            part = np.clip(0.0, span.lo, span.hi) + noise
            part = np.where(
                part < span.lo, 2 * span.lo - part, np.where(part > span.hi, 2 * span.hi - part, part)
            )
            even = span.lo + (span.hi - span.lo) * self.rng.random(x.shape)
            wide = np.isfinite(even) & ((scale >= 3) | (part < span.lo) | (part > span.hi))
            parts.append(np.where(wide, even, part).ravel())
        return self.inside(np.concatenate(parts))

    def points(self, rounds: int) -> Iterator[tuple[float, bool]]:
        """The arguments of `draw`; positive points alone once an unrestricted one has had no value."""
        positive = False
        for turn in range(rounds if self.is_possible else 0):
            scale = SCALES[turn % len(SCALES)]
            positive = positive or not np.isfinite(self.value(self.draw(scale, False))).all()
            yield scale, positive

    def value(self, point: Array) -> Array:
        assert self.tape is not None
        return self.tape(self.split(point)).outputs[0] if np.isfinite(point).all() else np.asarray(np.nan)

    def gradient(self, point: Array, seed: Array) -> Array:
        assert self.tape is not None
        if np.isfinite(point).all() and np.isfinite((trace := self.tape(self.split(point))).outputs[0]).all():
            return self.flat(trace.pullback([seed]))
        return np.full(self.size, np.nan)

    def bent_directions(self, point: Array, seed: Array, mask: Array, steps: int) -> list[Array]:
        """Estimates of the directions of least and of most curvature, by differences of the gradient."""
        base, step = self.gradient(point, seed), 1e-6 * (length(point) + 1e-3)
        if self.expr.degree == 2:
            step *= 1e6

        def product(v: Array) -> Array:
            change: Array = mask * (self.gradient(point + step * v, seed) - base) / step
            return change

        states = list(lanczos(product, mask * self.rng.standard_normal(self.size), steps))
        if not states or len(states[-1][2]) < len(states):
            return []
        (diagonal, residuals, basis), count = states[-1], len(states)
        vectors = np.linalg.eigh(tridiagonal(diagonal[:count], residuals[:count]))[1]
        return [vectors[:, 0] @ basis, vectors[:, -1] @ basis]

    def sags(self, a: Array, b: Array, sign: int) -> bool:
        """Whether sign * expression, midway, is above its chord by more than rounding."""
        first, last, middle = (sign * self.value(point) for point in (a, b, (a + b) / 2))
        excess, size = middle - (first + last) / 2, np.abs(first) + np.abs(last) + np.abs(middle)
        if not np.any(excess > 1e-9 * size):
            return False
        # Terms that cancel round at their own size, which only the values nearby reveal.
        nearby = [sign * self.value((a + b) / 2 * (1 + k * 16 * EPS)) for k in (-2, -1, 1, 2)]
        noise = np.ptp([middle, *nearby], axis=0) + 1e-14 * (1 + self.largest_term((a + b) / 2))
        return bool(np.any(excess > 1e-9 * size + 100 * noise))

    def largest_term(self, point: Array) -> float:
        assert self.tape is not None
        values = [arg for args, _ in self.tape(self.split(point)).records for arg in args]
        return max(
            (float(np.abs(v).max(initial=0.0)) for v in values if isinstance(v, (np.ndarray, np.generic))),
            default=0.0,
        )

    def refutes_convexity(self, sign: int, varied: Sequence[Variable], rounds: int) -> bool:
        mask = self.mask(varied) if self.is_possible else np.zeros(0, bool)
        for turn, (scale, positive) in enumerate(self.points(rounds)):
            a, b = self.draw(scale, positive), self.draw(scale, positive)
            ends = [np.where(mask, b, a)]
            if (
                self.expr.size == 1
                and self.expr.is_smooth
                and turn < (1 if self.expr.degree == 2 else rounds // 3)
            ):
                for direction in self.bent_directions(a, np.full(self.expr.shape, float(sign)), mask, 12)[:1]:
                    reach = length(ends[0] - a) / math.sqrt(mask.sum())
                    ends += [self.inside(a + share * reach * direction) for share in (1.0, -0.1)]
            if any(self.sags(a, np.where(mask, end, a), sign) for end in ends):
                return True
        return False

    def curvatures(self) -> Iterator[float]:
        """Mean curvatures of an entry between points of the domain, less their rounding error."""
        everything = self.mask(self.variables) if self.is_possible else np.zeros(0, bool)
        quadratic = self.expr.degree == 2 and self.expr.size == 1
        for scale, positive in self.points(2 if quadratic else 8 if self.size > 10 else 16):
            seed = np.zeros(self.expr.shape)
            seed.flat[self.rng.integers(seed.size)] = 1.0
            a, b = self.draw(scale, positive), self.draw(scale, positive)
            reach, base = length(b - a) / math.sqrt(self.size), self.gradient(a, seed)
            directions = self.bent_directions(a, seed, everything, 60 if quadratic else 8)
            shares = (0.3, -0.3) if quadratic else (1e-2, -1e-2)
            for end in (b, *(self.inside(a + share * reach * d) for d in directions for share in shares)):
                step, other = end - a, self.gradient(end, seed)
                if length(step) > 1e-6 * length(a) and np.isfinite(other - base).all():
                    mean = inner(other - base, step) / inner(step, step)
                    error = (1e-10 * (length(other) + length(base)) + 1e-14) / length(step)
                    yield math.copysign(max(abs(mean) - error, 0.0), mean)
