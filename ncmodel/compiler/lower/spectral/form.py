"""The spectral form: f1(X) + f2(sigma(X)) + h(sigma(X)), whole or by disjoint blocks, in a Frobenius ball."""

from __future__ import annotations

import functools
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from ncmodel.arrays import Array, length
from ncmodel.atoms.arithmetic import combine
from ncmodel.atoms.spectral import SingularValues
from ncmodel.compiler import curvature
from ncmodel.compiler.absorb.absorber import is_offered
from ncmodel.compiler.absorb.assembly import Assembly
from ncmodel.compiler.absorb.blocks import add_function
from ncmodel.compiler.absorb.recognise import Selection
from ncmodel.compiler.curvature import BASES, Bound
from ncmodel.compiler.lower.form import Features, Lowered
from ncmodel.compiler.lower.spectral.samples import (
    View,
    as_samples,
    as_view,
    squared_norm_weight,
    summands,
    whole_scale,
)
from ncmodel.compiler.lower.spectral.start import spectral_start
from ncmodel.compiler.model.domain import Domain
from ncmodel.compiler.model.nodes import Magnitude
from ncmodel.compiler.model.records import Model, Part, listed
from ncmodel.compiler.model.terms import substitute
from ncmodel.expressions.data import dense
from ncmodel.expressions.expression import Expression
from ncmodel.expressions.graph import walk
from ncmodel.expressions.leaves import Variable
from ncmodel.expressions.tape import Tape
from ncmodel.linalg.decompose import fresh_svd
from ncmodel.proximal import NormBall, OnSingularValues, ProxFunction, Separable
from ncmodel.proximal.common import balanced_step
from ncmodel.solvers import spectral
from ncmodel.solvers.spectral.factored import suits
from ncmodel.solvers.spectral.problem import Smooth, overlap
from ncmodel.solvers.state import Iterate, Method

SMALL = 1_000_000  # entries of X; above this, convexity is judged from the bounds on f1 and f2 alone


class NotSpectral(Exception):
    """The model has another form."""


@dataclass(eq=False)
class Site:
    """A block of X, and what the model does with its singular values."""

    view: View
    values: Variable
    h: Assembly  # on the values
    slope: float | None = 0.0  # of the nuclear norm; None once h is something else
    basis: tuple[Array, Array] | None = None  # of the answer, while its duals are reported

    def add(self, part: Part, view: View) -> None:
        assert isinstance(part.function, OnSingularValues)
        inner, count, scale = part.function.inner, self.values.size, abs(view.scale)

        def report(multiplier: Array) -> None:
            assert self.basis is not None
            matrix = (self.basis[0] * multiplier) @ self.basis[1]
            part.report((matrix.T if view.turned else matrix).ravel())

        selection = Selection(np.arange(count), np.full(count, scale), np.zeros(count))
        if not scale or not add_function(self.h, selection, inner, report):
            raise NotSpectral
        weight = nuclear_weight(inner)
        self.slope = None if weight is None or self.slope is None else self.slope + scale * weight

    def report(self, x: Array, subgradient: Array) -> None:
        """Split a subgradient among the constraints. The prox puts the values exactly on their bounds."""
        step = balanced_step(x, subgradient)
        left, values, right = fresh_svd(x + step * subgradient)
        self.basis, at = (left, right), self.h.function().prox(values, step)
        self.h.report(at.point, at.subgradient)


class Ball(NamedTuple):
    radius: float
    part: Part
    factor: float  # from the multiplier of |X| <= radius to what the part reports


@dataclass
class Terms:
    """Weighted scalars: those in X, and for each block those in its `values`."""

    f1: list[tuple[float, Expression]] = field(default_factory=list)
    f2: dict[Site, list[tuple[float, Expression]]] = field(default_factory=dict)


class SpectralForm(Lowered):
    problem: spectral.SpectralProblem

    def __init__(self, model: Model, X: Variable) -> None:
        self.model, self.X = model, X
        self.sites: dict[tuple[bytes, bytes], Site] = {}
        balls = []
        for part in model.parts:
            if not is_offered(part):
                raise NotSpectral
            if isinstance(part.function, OnSingularValues) and (view := as_view(part.argument)):
                self.site(view).add(part, view)
            else:
                balls.append(as_ball(part, X))
        self.terms = self.sorted_terms(combine([term.expression for term in model.smooth]))
        if not self.sites or overlap(X.shape, [(s.view.rows, s.view.cols) for s in self.sites.values()]):
            raise NotSpectral
        self.ball = min(balls, key=lambda ball: ball.radius, default=None)
        radius = self.ball.radius if self.ball else math.inf
        blocks = [self.block(site) for site in self.sites.values()]
        self.problem = spectral.SpectralProblem(
            (X.shape[0], X.shape[1]), self.data_term(), blocks, radius, self.curvatures
        )
        self.reach = self.problem.reach()
        self.domain = self.around([X])
        self.features = Features(bounded=self.reach < math.inf, spectral=True)
        self.signature = "spectral", X.shape
        self.note_steps()

    def site(self, view: View) -> Site:
        key = view.rows.tobytes(), view.cols.tobytes()
        if key not in self.sites:
            count = min(len(view.rows), len(view.cols))
            self.sites[key] = Site(view, Variable(count, "sigma"), Assembly(count))
        return self.sites[key]

    def sorted_terms(self, smooth: Expression) -> Terms:
        """Each summand must read X either through its entries, or through one block's singular values."""
        terms = Terms()
        for weight, node in summands(smooth):
            nodes = walk([node], lambda each: isinstance(each, Magnitude) and is_spectrum(each.args[0]))
            spectra = [each for each in nodes if isinstance(each, Magnitude) and is_spectrum(each.args[0])]
            views = [view for each in spectra if each.flat and (view := as_view(each.args[0].args[0]))]
            sites = {self.site(view) for view in views}
            if (
                any(map(is_spectrum, nodes))
                or len(views) < len(spectra)
                or len(sites) + (self.X in set(nodes)) > 1
            ):
                raise NotSpectral
            if not sites:
                terms.f1.append((weight, node))
                continue
            (site,) = sites
            plain = [combine([site.values], [abs(view.scale)]) for view in views]
            terms.f2.setdefault(site, []).append(
                (weight, substitute(node, dict(zip(spectra, plain, strict=True))))
            )
        return terms

    def block(self, site: Site) -> spectral.Block:
        f2 = oracle(total(self.terms.f2[site]), [site.values]) if site in self.terms.f2 else None
        h = site.h.function() if site.slope is None else site.slope
        return spectral.Block(site.view.rows, site.view.cols, f2, h)

    def data_term(self) -> spectral.Sampled | Smooth:
        samples = as_samples(self.terms.f1, self.X)
        if samples is None:
            return oracle(total(self.terms.f1), [self.X])
        loss = oracle(samples.loss, samples.slots)
        return spectral.Sampled(*samples.positions(), loss, samples.ridge, samples.loss.degree <= 2)

    def note_steps(self) -> None:
        model, data, count = self.model, self.problem.f1, len(self.sites)
        for part in model.parts:
            part.absorbed = True
        if model.parts:
            names = list(dict.fromkeys(part.text for part in model.parts))
            model.steps.append(f"Absorbed into h, with an exact prox: {listed(names)}.")
        where = f"{count} disjoint blocks" if count > 1 else "one block"
        where = "the whole matrix" if count == 1 and self.problem.covered else where
        model.steps.append(f"Recognised f1(X) + f2(sigma(X)) + h(sigma(X)) on {where}.")
        if isinstance(data, spectral.Sampled) and suits(self.problem):
            model.steps.append(
                f"f1 reads {len(data.rows)} of {self.X.size} entries, so fast keeps {self.X} factored."
            )

    def around(self, variables: Sequence[Variable]) -> Domain:
        """What the bound on |X| says about X, or about vectors of its entries."""
        if self.reach == math.inf:
            return Domain()
        box = np.asarray(-self.reach), np.asarray(self.reach)
        return Domain(dict.fromkeys(variables, box), {self.X: self.reach} if self.X in set(variables) else {})

    def bounds_of(self, terms: Terms) -> tuple[Bound, Bound]:
        """Of f1 and of f2. A symmetric function has the same curvature in the matrix as in its values."""
        samples = as_samples(terms.f1, self.X)
        if samples is None:
            first = curvature.bound(total(terms.f1), self.domain)
        else:
            m, M, basis = curvature.bound(samples.loss, self.around(samples.slots))
            rows, cols = samples.positions()
            repeats = np.unique(rows * self.X.shape[1] + cols, return_counts=True)[1].max(initial=1)
            first = Bound(max(repeats * m - samples.ridge, 0.0), max(repeats * M + samples.ridge, 0.0), basis)
        positive = np.asarray(0.0), np.asarray(math.inf)
        each = [
            curvature.bound(total(own), Domain({site.values: positive})) for site, own in terms.f2.items()
        ]
        m, M = max((b.m for b in each), default=0.0), max((b.M for b in each), default=0.0)
        return first, Bound(m, M, max((b.basis for b in each), key=BASES.index, default="proved"))

    @functools.cached_property
    def both_bounds(self) -> tuple[Bound, Bound]:
        return self.bounds_of(self.terms)

    def curvatures(self) -> spectral.Curvatures:
        first, second = self.both_bounds
        unbounded = []
        if first.M + second.M == math.inf:
            unbounded = [term.text for term in self.model.smooth if self.bound(term.expression).M == math.inf]
        return spectral.Curvatures(first.m, first.M, second.m, second.M, unbounded)

    def bound(self, smooth: Expression) -> Bound:
        return added(*self.bounds_of(self.sorted_terms(smooth)))

    def total_bound(self) -> Bound:
        return added(*self.both_bounds)

    def is_convex(self) -> bool:
        if self.X.size <= SMALL:
            return super().is_convex()
        bound = self.total_bound()
        return bound.m == 0 and bound.basis == "proved"

    def parameters(self, solver: str, variant: str) -> dict[str, float]:
        c = self.curvatures()
        return {"m1": c.m1, "M1": c.M1, "m2": c.m2, "M2": c.M2} | super().parameters(solver, variant)

    def method(self, solver: str, variant: str) -> Method:
        return spectral.method(solver, variant)

    def start(self, values: Mapping[Variable, Any], rng: np.random.Generator, scatter: bool) -> Any:
        return spectral_start(self.problem, total(self.terms.f1), self.X, values.get(self.X), rng, scatter)

    def point(self, iterate: Iterate) -> dict[Variable, Any]:
        return {self.X: iterate.x}

    def report(self, iterate: Iterate) -> None:
        if iterate.multipliers is None:
            return
        dual = float(iterate.multipliers[0])
        if self.ball is not None:
            self.ball.part.report(np.array([dual * self.ball.factor]))
        stated = [
            (s, b) for s, b in zip(self.sites.values(), self.problem.blocks, strict=True) if s.slope is None
        ]
        if stated and iterate.subgradient is not None:
            x = dense(iterate.x)
            rest = iterate.subgradient - dual / (length(x) or 1.0) * x
            for site, block in stated:
                site.report(x[block.index], rest[block.index])


def is_spectrum(node: Expression) -> bool:
    return isinstance(node, SingularValues)


def nuclear_weight(function: ProxFunction) -> float | None:
    """c, if the function is c times the l1 norm."""
    if not (
        isinstance(function, Separable) and function.is_homogeneous and isinstance(function.right, float)
    ):
        return None
    free = np.all((function.lower == -math.inf) & (function.upper == math.inf))
    return function.right if free and np.all(function.left == -function.right) else None


def as_ball(part: Part, X: Variable) -> Ball:
    """A bound on the Frobenius norm of X, or on its square."""
    function = part.function
    if isinstance(function, NormBall) and function.p == 2 and function.rows == 1 and function.inner is None:
        if scale := abs(whole_scale(part.argument, X) or 0.0):
            return Ball(float(np.ravel(function.radii)[0]) / scale, part, 1 / scale)
    elif isinstance(function, Separable) and function.is_indicator and function.size == 1:
        terms = summands(part.argument)
        offset = sum(weight * float(node.value) for weight, node in terms if not node.degree)
        squares = [(weight, squared_norm_weight(node, X)) for weight, node in terms if node.degree]
        weight = sum(factor * (math.nan if own is None else own) for factor, own in squares)
        if weight > 0 > offset and np.all((function.lower == -math.inf) & (function.upper == 0)):
            radius = math.sqrt(-offset / weight)
            return Ball(radius, part, 1 / (2 * weight * radius))
    raise NotSpectral


def total(terms: Sequence[tuple[float, Expression]]) -> Expression:
    return combine([node for _, node in terms], [weight for weight, _ in terms])


def added(first: Bound, second: Bound) -> Bound:
    return Bound(first.m + second.m, first.M + second.M, max(first.basis, second.basis, key=BASES.index))


def oracle(scalar: Expression, inputs: Sequence[Variable]) -> Smooth:
    """Value and gradient in one input, or in several vectors end to end."""
    tape, one = Tape([scalar], inputs), np.ones(())
    cuts = np.cumsum([each.size for each in inputs])[:-1]

    def evaluate(x: Array) -> tuple[float, Array]:
        trace = tape(np.split(x, cuts) if len(inputs) > 1 else [x][: len(inputs)])
        pairs = zip(trace.pullback([one]), inputs, strict=True)
        parts = [np.zeros(each.shape) if part is None else part for part, each in pairs]
        return float(trace.outputs[0]), parts[0] if len(parts) == 1 else np.concatenate([np.zeros(0), *parts])

    return evaluate
