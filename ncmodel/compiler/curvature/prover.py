"""Proofs of convexity: by composition where that is enough, else by a lower bound on the Hessian."""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence

import numpy as np

from ncmodel.atoms.arithmetic import Combination, combine
from ncmodel.atoms.layout import Reshape, Transpose
from ncmodel.atoms.maxima import MaxOver
from ncmodel.atoms.products import Einsum, MatMul
from ncmodel.atoms.reductions import QuadForm, QuadOverLin, SumSquares
from ncmodel.atoms.spectral import Spectrum
from ncmodel.atoms.sums import Sum
from ncmodel.compiler.curvature.chains import Chains
from ncmodel.compiler.curvature.composition import Claim, Composition, is_linear
from ncmodel.compiler.curvature.entrywise import entry_model
from ncmodel.compiler.curvature.forms import SMALL, Side
from ncmodel.compiler.curvature.glance import bends_down, is_worth_a_glance
from ncmodel.compiler.curvature.hessian import Hessian, Seeds
from ncmodel.compiler.curvature.plain import Plain
from ncmodel.compiler.curvature.ranges import Held, Ranges, moving
from ncmodel.compiler.model.domain import Domain
from ncmodel.compiler.model.nodes import Magnitude
from ncmodel.compiler.model.terms import substitute
from ncmodel.expressions.atom import Atom, Elementwise, RowReduction
from ncmodel.expressions.constraints import declared_constraints
from ncmodel.expressions.expression import Expression
from ncmodel.expressions.graph import walk
from ncmodel.expressions.interval import ONE, Interval, interval
from ncmodel.expressions.leaves import Constant, Variable

MOST_NODES = 1000  # beyond quadratic, for which the Hessian is worth bounding
ONE_BY_ONE = 32  # entries of an array that may each get a proof of their own


def curved_nodes(roots: Iterable[Expression]) -> list[Expression]:
    return [node for node in walk(roots, lambda node: node.degree <= 1) if node.degree > 1]


def summands(root: Expression, weight: float) -> dict[Expression, float]:
    """The parts of a sum that are not affine, with their weights."""
    shares = {root: [weight]}  # added without rounding, so that a large pair cannot hide a small share
    for node in reversed(walk([root], lambda node: not isinstance(node, Combination) or node.degree <= 1)):
        if isinstance(node, Combination) and node.degree > 1:
            factor = math.fsum(shares.pop(node))
            for coefficient, arg in zip(node.coefficients, node.args, strict=True):
                shares.setdefault(arg, []).append(factor * coefficient)
    weights = {node: math.fsum(each) for node, each in shares.items() if node.degree > 1}
    return {node: weight for node, weight in weights.items() if weight}


def uses_spectra_symmetrically(root: Expression, ranges: Ranges) -> bool:
    """The rules for singular values and eigenvalues hold only then."""
    spectra: dict[Expression, Expression] = {}
    for node in curved_nodes([root]):
        if used := {spectra[arg] for arg in node.args if arg in spectra}:
            hulls = (ranges(a).hull() for a in node.args if a not in spectra and a.size > 1)
            if len(used) > 1 or any(hull.lo != hull.hi for hull in hulls):
                return False
            spectrum = used.pop()
            if isinstance(node, (Elementwise, Reshape, Transpose, Magnitude)) and node.size == spectrum.size:
                spectra[node] = spectrum
            elif node.size > 1 or not isinstance(node, (Sum, SumSquares, RowReduction, MatMul, QuadOverLin)):
                return False
        if isinstance(node, Spectrum) and node.size > 1:
            spectra[node] = node
    return root not in spectra


def holding(root: Expression, variables: Iterable[Variable], ranges: Ranges) -> Expression:
    """The expression as a function of its other variables."""
    return substitute(root, {x: Held(x.shape, ranges(x), ranges.radius(x)) for x in variables})


class Prover:
    def __init__(self, domain: Domain) -> None:
        self.ranges = Ranges(domain, certain=True)
        self.signs = Composition(self.ranges)
        self.chains = Chains(self.ranges, self.signs.sign)
        self.rough = Chains(self.ranges, self.signs.sign, rough=True)
        self.plain = Plain(self.chains, for_bounds=False)

    def proves(self, root: Expression, sign: int = 1) -> bool:
        """That every entry of sign * root is convex, for a root that is plain."""
        if not uses_spectra_symmetrically(root, self.ranges):
            return False
        claims, seen = [(root, sign)], set()
        while claims:
            node, wanted = claims.pop()
            if (id(node), wanted) in seen or wanted in self.signs(node):
                continue
            seen.add((id(node), wanted))
            premises = self.of_scalar(node, wanted) if node.size == 1 else self.of_array(node, wanted)
            if premises is None:  # a part that is not convex alone may still be outweighed by the others
                retry = node is not root and root.size == 1 and root.is_smooth
                return retry and self.curves_up({root: interval(float(sign))})
            claims += premises
        return True

    def by_composition(self, node: Expression, sign: int) -> list[Claim] | None:
        if isinstance(node, MaxOver):
            return [(self.for_every_choice(node), 1)] if sign > 0 else None
        if node.opaque:
            return None
        if not is_linear(node) and (root := self.chains.root(node)) is not node and root.degree == 1:
            return None  # its second derivative says more
        return self.signs.premises(node, sign) if sign in self.signs.own_signs(node) else None

    def of_scalar(self, node: Expression, sign: int) -> list[Claim] | None:
        claims: list[Claim] = []
        doubtful, quadratic, smooth = (dict[Expression, Interval]() for _ in range(3))
        for part, weight in summands(node, sign).items():
            wanted = 1 if weight > 0 else -1
            if wanted in self.signs(part):
                if part.is_smooth:
                    (quadratic if part.degree == 2 else smooth)[part] = interval(weight)
            elif (premises := self.through_linear(part, wanted)) is not None:
                claims += premises
            else:
                doubtful[part] = interval(weight)
        if len(doubtful) == 1 and not quadratic and not smooth:
            (part,) = doubtful
            if isinstance(part, QuadForm) and part.symmetric and isinstance(part.args[0], Variable):
                return None  # its matrix has been tried
        spectra = sum(node.args[0].size for node in curved_nodes(doubtful) if isinstance(node, Spectrum))
        if spectra > max(SMALL, sum(part.args[0].size for part in quadratic)):
            quadratic = {}  # too few squares to make up for a function of a whole matrix
        proved = not doubtful or self.curves_up(doubtful | quadratic)
        return claims if proved or (smooth and self.curves_up(doubtful | quadratic | smooth)) else None

    def through_linear(self, node: Expression, sign: int) -> list[Claim] | None:
        """The premises of the nonlinear node under a sum, an index or a factor."""
        while is_linear(node):
            premises = self.signs.premises(node, sign)
            if premises is None or len(premises) != 1:
                return (
                    premises
                    if premises and not node.is_smooth and not isinstance(node, Combination)
                    else None
                )
            ((node, sign),) = premises
        return None if is_large_product(node) else self.by_composition(node, sign)

    def of_array(self, node: Expression, sign: int) -> list[Claim] | None:
        several = sum(arg.degree > 1 for arg in node.args) > 1 and isinstance(node, Combination)
        if not several and (premises := self.by_composition(node, sign)) is not None:
            return premises
        if (model := entry_model([node], self.ranges)) and Prover(model.domain).curves_up(
            {model.outputs[0]: ONE * sign}
        ):
            return []
        if node.size <= ONE_BY_ONE:
            units = sign * np.eye(node.size).reshape(node.size, *node.shape)
            if all(self.curves_up({node: interval(unit)}) for unit in units):
                return []
        return self.by_composition(node, sign) if several else None

    def curves_up(self, bars: Seeds) -> bool:
        """Whether the sum of <bar, node> has a convex domain, and a Hessian that is semidefinite on it."""
        nodes = curved_nodes(bars)
        if sum(node.degree > 2 for node in nodes) > MOST_NODES:
            return False
        for node in nodes:
            assert isinstance(node, Atom)
            if node.opaque or is_large_product(node):
                return False
            if not all(
                self.signs.keeps_domain_convex(node, k, self.signs(node.args[k])) for k in moving(node)
            ):
                return False
        if all(node.size == 1 and node.is_smooth for node in bars) and is_worth_a_glance(nodes):
            total = combine(list(bars), [float(np.max(bar.hi)) for bar in bars.values()])
            if total.degree > 2 and bends_down(total, self.ranges):
                return False
        self.rough.guessed = False
        self.rough.found.clear()
        side = Side(Hessian(self.rough, bars).form, -1)
        if self.rough.guessed:
            if not side.may_be_nonpositive():
                return False
            side = Side(Hessian(self.chains, bars).form, -1)
        return side.is_nonpositive(self.ranges)

    def for_every_choice(self, node: MaxOver) -> Expression:
        """phi, with y held anywhere within its bounds."""
        y, span = node.y, self.ranges(node.y)
        sides = zip(node.constraints, node.args[2::2], node.args[3::2], strict=True)
        stated = [(c.relation, a, b) for c, a, b in sides] + [
            (c.relation, *c.args) for c in declared_constraints(y)
        ]
        for relation, lhs, rhs in stated:
            smaller, larger = (rhs, lhs) if relation == ">=" else (lhs, rhs)
            if (
                relation in ("<=", ">=")
                and smaller is y
                and isinstance(larger, Constant)
                and larger.size in (1, y.size)
            ):
                span &= Interval(-np.inf, self.ranges(larger).hull().hi)
            if (
                relation in ("<=", ">=")
                and larger is y
                and isinstance(smaller, Constant)
                and smaller.size in (1, y.size)
            ):
                span &= Interval(self.ranges(smaller).hull().lo, np.inf)
        return substitute(node.args[0], {y: Held(y.shape, span, self.ranges.radius(y))})


def is_large_product(node: Expression) -> bool:
    """A nonlinear function of a large product of unknown matrices: no rule here would find it convex."""
    if is_linear(node):
        return False
    inner: Sequence[Expression] = [part for arg in node.args for part in summands(arg, 1.0)]
    return any(
        isinstance(part, (MatMul, Einsum)) and len(moving(part)) > 1 and part.size > 64 for part in inner
    )
