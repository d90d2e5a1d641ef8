"""Independent checks of the calculus: values and gradients at sampled points of a domain."""

import numpy as np

from ncmodel.compiler import curvature
from ncmodel.compiler.model.domain import Domain
from ncmodel.compiler.model.split import Splitter
from ncmodel.compiler.model.terms import variables_of
from ncmodel.compiler.resolve.resolver import Resolver
from ncmodel.expressions.tape import Tape


def resolved(expression):
    return Resolver()(expression)


def split(expression):
    """With chains of abs, pos, norms and sigma made smooth, as the compiler does."""
    return Splitter([])(resolved(expression))


def box(*entries):
    """A domain from (variable, lower, upper) triples."""
    return Domain({x: (np.asarray(lo, float), np.asarray(hi, float)) for x, lo, hi in entries})


class Samples:
    def __init__(self, expr, domain, rng, held=()):
        """The two points of a pair agree in the variables that are `held`."""
        self.expr, self.domain, self.rng, self.held = expr, domain, rng, set(held)
        self.variables = variables_of([expr])
        self.tape = Tape([expr], self.variables)

    def point(self):
        parts, scale = [], self.rng.choice([0.1, 1.0, 1.0, 5.0])
        for x in self.variables:
            lo, hi = self.domain.boxes.get(x, (-np.inf, np.inf))
            part = np.clip(0, lo, hi) + scale * self.rng.standard_normal(x.shape)
            if np.isfinite(hi - lo).all() and self.rng.random() < 0.6:
                part = lo + (hi - lo) * self.rng.random(x.shape)
            part = np.clip((part + part.T) / 2 if x.symmetric else part, lo, hi)
            if x in self.domain.spectra:
                values, vectors = np.linalg.eigh(part)
                part = (vectors * np.clip(values, *self.domain.spectra[x])) @ vectors.T
            parts.append(part / max(1.0, np.linalg.norm(part) / self.domain.radii.get(x, np.inf)))
        return parts

    def pairs(self, count):
        """Far and near pairs at which values and gradients are moderate: (a, b, their traces)."""
        for _ in range(count):
            a, b, share = self.point(), self.point(), self.rng.choice([1.0, 1.0, 0.03])
            b = [
                p + share * (q - p) * (x not in self.held)
                for p, q, x in zip(a, b, self.variables, strict=True)
            ]
            traces = self.tape(a), self.tape(b)
            sizes = [largest(trace) for trace in traces]
            if all(size < 1e7 for size in sizes):
                yield a, b, *traces, 1e-10 * (1 + max(sizes))

    def gradient(self, trace, seed):
        parts = zip(self.variables, trace.pullback([seed]), strict=True)
        return flat(
            [np.zeros(x.shape) if g is None else (g + g.T) / 2 if x.symmetric else g for x, g in parts]
        )

    def check_range(self, count=20):
        lo, hi = curvature.value_range(self.expr, self.domain)
        for _, _, trace, _, noise in self.pairs(count):
            assert np.all(lo - noise <= trace.outputs[0]) and np.all(trace.outputs[0] <= hi + noise)

    def check_convex(self, sign=1, count=40):
        for a, b, first, last, noise in self.pairs(count):
            middle = self.tape([(p + q) / 2 for p, q in zip(a, b, strict=True)]).outputs[0]
            assert np.all(sign * (middle - (first.outputs[0] + last.outputs[0]) / 2) <= noise)

    def check_bound(self, m, M, seed=None, count=40):
        """The defining inequalities; returns how many pairs were tested."""
        seed, tested = np.ones(()) if seed is None else seed, 0
        for a, b, first, last, noise in self.pairs(count):
            step, gradient = flat(b) - flat(a), self.gradient(first, seed)
            between = (
                self.tape([p + s * (q - p) for p, q in zip(a, b, strict=True)]) for s in (0.2, 0.5, 0.8)
            )
            if step.any() and np.abs(gradient).max() < 1e7 and all(largest(t) < 1e7 for t in between):
                gap = np.vdot(seed, last.outputs[0] - first.outputs[0]) - gradient @ step
                noise *= 1 + np.abs(gradient).max()
                assert -m / 2 * (step @ step) - noise <= gap <= M / 2 * (step @ step) + noise
                tested += 1
        return tested

    def check_hessian(self, m, M, seed=None, count=5):
        """Second differences along the Hessian's extreme directions, which random pairs seldom find."""
        seed = np.ones(()) if seed is None else seed
        edges = np.cumsum([x.size for x in self.variables])
        free = flat([np.full(x.shape, x not in self.held) for x in self.variables])

        def gradient(point):
            parts = [
                p.reshape(x.shape) for p, x in zip(np.split(point, edges[:-1]), self.variables, strict=True)
            ]
            trace = self.tape(
                [(p + p.T) / 2 if x.symmetric else p for p, x in zip(parts, self.variables, strict=True)]
            )
            return self.gradient(trace, seed)[free] + 0 * np.sum(trace.outputs[0])

        for a, b, *_, noise in self.pairs(count if free.any() else 0):
            point = 0.5 * flat(a) + 0.49 * flat(b) + 0.01 * flat(self.point())
            steps = [h * np.eye(edges[-1])[free] for h in (1e-5, 3e-5)]
            fine, coarse = (
                np.array([gradient(point + d) - gradient(point - d) for d in s]) / (2 * s.max())
                for s in steps
            )
            if np.abs(fine - coarse).max() < 1e-5 * np.abs(fine).max() < 10:  # no kink or pole is near
                values = np.linalg.eigvalsh((fine + fine.T) / 2)
                error = 1e-3 * np.abs(values).max() + 1e3 * noise
                assert -m - error <= values[0] and values[-1] <= M + error

    def check_map(self, bounds, count=20):
        for a, b, first, last, noise in self.pairs(count):
            seed = self.rng.standard_normal(self.expr.shape)
            seed = np.asarray(seed / np.linalg.norm(seed))
            gradients = [self.gradient(trace, seed) for trace in (first, last)]
            distance = np.linalg.norm(flat(b) - flat(a))
            assert np.linalg.norm(first.outputs[0]) <= bounds.size + noise
            if distance and np.abs(gradients).max() < 1e7:
                assert np.linalg.norm(gradients[0]) <= bounds.slope * (1 + 1e-9) + noise
                noise *= 1 + np.abs(gradients).max()
                assert np.linalg.norm(gradients[0] - gradients[1]) <= bounds.bend * distance + noise


def flat(parts):
    return np.concatenate([np.ravel(part) for part in parts])


def largest(trace):
    """Of all the numbers met in an evaluation; NaN if one is."""
    arrays = [trace.outputs[0], *(arg for args, _ in trace.records for arg in args)]
    return np.max([abs(array).max() for array in arrays])
