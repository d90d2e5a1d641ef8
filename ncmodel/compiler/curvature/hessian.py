"""The second-order chain rule on intervals, in one sweep from the top of a graph to its affine nodes.

The Hessian of <bar, expression> is the sum, over the nonlinear nodes, of J' (bar * the node's own Hessian) J,
where J is the Jacobian of the node's arguments and `bar` the gradient in the node. Each term is bounded by
weights on d(argument)**2, and weights are pulled back until they rest on affine nodes, whose J is exact.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import numpy as np

from ncmodel.arrays import EPS
from ncmodel.atoms.layout import Index
from ncmodel.atoms.norms import Norm
from ncmodel.atoms.products import MatMul
from ncmodel.atoms.reductions import QuadForm, SumSquares
from ncmodel.atoms.sums import Sum
from ncmodel.atoms.tags import Tag
from ncmodel.compiler.curvature.chains import Chains, is_straight_step, radial, second, slope
from ncmodel.compiler.curvature.composition import is_linear
from ncmodel.compiler.curvature.forms import Form
from ncmodel.compiler.curvature.ranges import Ranges, moving
from ncmodel.compiler.model.identities import is_square
from ncmodel.compiler.model.nodes import Magnitude
from ncmodel.compiler.model.terms import variables_of
from ncmodel.expressions.atom import Atom, Elementwise, Multilinear, Rearrangement, RowReduction
from ncmodel.expressions.expression import Expression
from ncmodel.expressions.graph import walk
from ncmodel.expressions.interval import ONE, SIGNS, WHOLE, ZERO, Interval, interval, scaled
from ncmodel.expressions.interval_maps import image
from ncmodel.expressions.leaves import Variable
from ncmodel.expressions.shapes import filled

Seeds = Mapping[Expression, Interval]
ALLOCATE_UP_TO = 4_000_000  # entries of an array that is far larger than the part of it that is used


def transposed(node: Atom, k: int, bar: Interval, ranges: Ranges, unit: int | None = None) -> Interval:
    """The pullback through a linear or multilinear node. Argument `unit` counts as all ones."""
    arg = node.args[k]
    if isinstance(node, Multilinear):
        others = [other for j, other in enumerate(node.args) if j != k]
        operands = [
            bar,
            *(ONE if j == unit else ranges(other) for j, other in enumerate(node.args) if j != k),
        ]
        if isinstance(node, Elementwise):
            return (operands[0] * operands[1]).unbroadcast(node.shape, arg.shape)
        shapes = [node.shape, *(other.shape for other in others)]
        return image(partial(node.unsigned_pullback, k), operands, shapes) * float(node.coefficient_sign)
    if isinstance(node, Elementwise):
        return (bar * node.slopes(k, ranges.known(node.args))).unbroadcast(node.shape, arg.shape)
    if isinstance(node, Sum):
        return bar.moved(node.shape, lambda end: end.reshape(node.kept_shape))

    def pull(array: Any) -> Any:
        return node.pullback(k, array, (), None)

    if isinstance(node, Index):
        # A proof of convexity must be quick, and a small part of an array seldom helps one.
        if arg.size > max(ALLOCATE_UP_TO // (200 if ranges.certain else 1), 8 * node.size):
            counted = node.is_basic or not ranges.certain
            return (bar.hull() | ZERO) * float(node.repeats() if counted else node.size)
        if node.repeats() == 1:
            return Interval(pull(filled(bar.lo, node.shape)), pull(filled(bar.hi, node.shape)))
    elif isinstance(node, (Rearrangement, Magnitude)):
        return bar.moved(node.shape, pull)
    return image(pull, [bar], [node.shape])


def spread(node: Atom, k: int, bar: Interval, local: Interval) -> Interval:
    """For each entry of argument k, the sum of bar * local over the node's entries that depend on it."""
    if isinstance(node, Elementwise):
        return (bar * local).unbroadcast(node.shape, node.args[k].shape)
    if isinstance(node, RowReduction):
        return bar.moved(node.shape, lambda end: end.reshape(-1, 1)) * local
    return (bar * local.hull()).unbroadcast(node.shape, ()) if node.shape else bar * local


def usable(gain: float) -> float:
    return gain if 1e-100 < gain < 1e100 else 1.0


class Hessian:
    """`form` bounds the Hessians of <bar, node> over `bars`, plus w * d(node)**2 over `weights`."""

    def __init__(
        self,
        chains: Chains,
        bars: Seeds,
        weights: Seeds | None = None,
        reach: float = math.inf,
        undeclared: Callable[[Expression], Interval] | None = None,
    ) -> None:
        """`reach` bounds the norm of each bar. Declared bounds count only with `undeclared`, for the rest."""
        self.chains, self.ranges, self.undeclared = chains, chains.ranges, undeclared
        self.bars, self.weights = dict(bars), dict(weights or {})
        self.exits: dict[Expression, dict[Expression, Interval]] = {}
        self.form, self.bases = Form(), set[str]()
        self.is_loose = False  # some weight passed through a nonlinear node that is no chain of an affine one
        order = walk([*self.bars, *self.weights], lambda node: not node.degree)
        self.order = [node for node in order if node.degree]
        self.straight: set[Expression] = set()  # the nodes with a constant Jacobian
        for node in self.order:
            if node.degree == 1 and (not node.has_parameters or self.has_fixed_jacobian(node)):
                self.straight.add(node)
        self.seeds, self.reach = bars, reach
        self.reaches: dict[Expression, float] | None = None
        for node in reversed(self.order):
            self.visit(node)

    def has_fixed_jacobian(self, node: Expression) -> bool:
        multiplies = isinstance(node, Multilinear)
        return all(
            a in self.straight if a.degree else not (multiplies and a.has_parameters) for a in node.args
        )

    def add_bar(self, node: Expression, bar: Interval) -> None:
        self.bars[node] = self.bars.get(node, ZERO) + bar

    def add_weight(self, node: Expression, weight: Interval) -> None:
        self.weights[node] = self.weights.get(node, ZERO) + weight

    def visit(self, node: Any) -> None:
        if node in self.exits:
            self.close_chains(node, self.exits.pop(node))
        bar, weight = self.bars.pop(node, ZERO), self.weights.pop(node, ZERO)
        if node.degree > 1 and not bar.equals(0):
            self.expand(node, bar)
        if weight.equals(0):
            return
        if isinstance(node, Variable):
            self.form.add_diagonal(node, weight)
        elif isinstance(node, (Rearrangement, Magnitude)):
            for k in moving(node):
                self.add_weight(node.args[k], transposed(node, k, weight, self.ranges))
        elif is_straight_step(node):
            (k,) = moving(node)
            factor = node.slopes(k, self.ranges.known(node.args)) ** 2
            self.add_weight(node.args[k], spread(node, k, weight, factor))
        elif node in self.straight:
            self.form.squares.append((node, weight))
        else:
            self.pull(node, weight | ZERO)

    def close_chains(self, root: Any, exits: Seeds) -> None:
        total = partial(self.chains.total, exits, root)
        squares = root.args[0] if isinstance(root, Sum) and is_square(root.args[0]) else root
        kink = root.args[0] if isinstance(root, Magnitude) and root.flat else None
        if squares is not root or isinstance(root, SumSquares):
            # f(|u|**2) curves by 2 f' across u, and by 2 f' + 4 |u|**2 f'' along it.
            u, across = squares.args[0], 2 * total(slope)
            parts = [across, across | total(radial)]
            if isinstance(root, Sum):
                parts = [transposed(root, 0, part, self.ranges) for part in parts]
            self.add_weight(u, parts[1])
            if u.degree > 1:
                self.add_bar(u, parts[0] * self.ranges(u))
            self.is_loose = True
            return
        if isinstance(kink, Norm) and kink.p == 2:
            # With f'(0) = 0, the curvature f'(r) / r across u is a mean of f'' over [0, r].
            self.add_weight(kink.args[0], spread(kink, 0, total(second, self.ranges(root) | ZERO), ONE))
        else:
            self.add_weight(root, total(second))
        if root.degree > 1:
            self.add_bar(root, total(slope))

    def expand(self, node: Atom, bar: Interval) -> None:
        """Pass the bar on to the arguments, and leave the node's own curvature on them as weights."""
        curved = [k for k, arg in enumerate(node.args) if arg.degree > 1]
        if isinstance(node, Tag) and self.undeclared:
            inner = self.undeclared(node.args[0]) if None in (node.m, node.M) else WHOLE
            own = Interval(inner.lo if node.m is None else -node.m, inner.hi if node.M is None else node.M)
            for variable in variables_of([node]):
                self.form.add_diagonal(variable, (bar * own).unbroadcast(node.shape, ()))
            self.bases.add("declared")
        elif isinstance(node, Magnitude) and node.flat and getattr(node.args[0], "p", 2) == 2:
            kink: Any = node.args[0]
            if kink.args[0].degree > 1:
                self.add_bar(kink.args[0], spread(kink, 0, bar, kink.slopes(0, self.ranges.known(kink.args))))
        elif node.degree == 2 and is_square(node):
            self.add_weight(node.args[0], bar + bar)  # unlike 2 * bar, never widened
        elif not is_linear(node) and (root := self.chains.root(node)) is not node:
            self.exits.setdefault(root, {})[node] = bar
        elif is_linear(node) or isinstance(node, Multilinear):
            for k in curved:
                self.add_bar(node.args[k], transposed(node, k, bar, self.ranges))
            if not is_linear(node):
                self.cross(node, bar)
        else:
            known = self.ranges.known(node.args)
            for k in curved:
                self.add_bar(node.args[k], spread(node, k, bar, node.slopes(k, known)))
            if isinstance(node, QuadForm) and (bar := self.without_middle(node, bar)).equals(0):
                return
            m, M = node.declared() if self.undeclared else (None, None)
            bends = node.bends(known)
            if (m, M) != (None, None):
                bends &= Interval(-math.inf if m is None else -m, math.inf if M is None else M)
                self.bases.add(node.basis)
            if isinstance(node, RowReduction):
                bends = bends.moved(node.shape, lambda end: end.reshape(-1, 1))
            for k in moving(node):
                self.add_weight(node.args[k], spread(node, k, bar, bends))

    def without_middle(self, node: Atom, bar: Interval) -> Interval:
        """Keep the middle of the bar of a quadratic as an exact term, and return what is left of it."""
        exact = all(arg in self.straight if arg.degree else not arg.has_parameters for arg in node.args)
        if node.degree != 2 or not exact or not np.isfinite(bar.magnitude).all():
            return bar
        middle = bar.middle
        if middle.any():
            self.form.products.append((node, filled(middle, node.shape)))
        return ZERO if np.all(bar.hi - bar.lo <= 4 * EPS * np.abs(middle)) else bar - interval(middle)

    def cross(self, node: Atom, bar: Interval) -> None:
        """The terms 2 <bar, da * db>, by 2 |da db| <= c da**2 + db**2 / c."""
        kept = len(self.form.products)
        rest = self.without_middle(node, bar)
        if rest.equals(0):
            return
        self.is_loose = True
        for j, k in itertools.combinations(moving(node), 2):
            pair = node.args[j], node.args[k]
            sizes = [transposed(node, a, rest * SIGNS, self.ranges, unit=b) for a, b in ((j, k), (k, j))]
            tops = [float(size.magnitude.max()) for size in sizes]
            if isinstance(node, MatMul) and (reach := self.reach_of(node)) ** 2 < tops[0] * tops[1]:
                del self.form.products[kept:]
                sizes, tops = [SIGNS * reach] * 2, [reach] * 2
            gains = [
                usable(self.ranges.gain(arg)) * math.sqrt(usable(top))
                for arg, top in zip(pair, tops, strict=True)
            ]
            balance = interval(gains[1] / gains[0])
            self.add_weight(pair[0], sizes[0] * balance)
            self.add_weight(pair[1], sizes[1] * balance**-1)

    def reach_of(self, target: Expression) -> float:
        """A bound on the Euclidean norm of a node's bar."""
        if self.reaches is None:
            self.reaches = {node: min(self.reach, bar.length(node.shape)) for node, bar in self.seeds.items()}
            for node in reversed(self.order):
                for k, arg in enumerate(node.args):
                    if arg.degree > 1 and isinstance(node, Atom):
                        part = scaled(node.gain(k, self.ranges.known(node.args)), self.reaches.get(node, 0.0))
                        self.reaches[arg] = self.reaches.get(arg, 0.0) + part
        return self.reaches[target]

    def pull(self, node: Atom, weight: Interval) -> None:
        """Bound weight * d(node)**2, by (sum s_k d_k)**2 <= (sum s_k g_k) * (sum s_k d_k**2 / g_k)."""
        known, places = self.ranges.known(node.args), moving(node)
        self.is_loose |= not node.nonsmooth
        if (root := self.chains.root(node)) is not node:
            factor = self.chains.fused({node: ONE}, root, slope) ** 2
            self.add_weight(root, (weight * factor).unbroadcast(node.shape, root.shape))
            return
        entrywise = isinstance(node, Elementwise)
        slopes = [
            Interval(0.0, node.slopes(k, known).magnitude if entrywise else node.gain(k, known))
            for k in places
        ]
        gains = [interval(usable(self.ranges.gain(node.args[k])) if len(places) > 1 else 1.0) for k in places]
        reach = sum((s * g for s, g in zip(slopes, gains, strict=True)), ZERO)
        for k, s, g in zip(places, slopes, gains, strict=True):
            share = reach * s * g**-1
            by_entry = entrywise or isinstance(node, RowReduction)
            self.add_weight(
                node.args[k], spread(node, k, weight, share) if by_entry else weight.hull() * share
            )
