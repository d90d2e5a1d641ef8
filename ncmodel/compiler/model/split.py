"""Concave penalties: phi(a) = phi'(0) a + a smooth remainder, for a = abs, pos, a norm or sigma."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ncmodel.arrays import Array
from ncmodel.atoms.arithmetic import Combination, Multiply, combine
from ncmodel.atoms.kink import Kink
from ncmodel.atoms.maxima import Maximum
from ncmodel.atoms.norms import Abs, Pos
from ncmodel.atoms.powers import FixedPower
from ncmodel.atoms.reductions import SumSquares
from ncmodel.atoms.spectral import SingularValues
from ncmodel.atoms.sums import Sum
from ncmodel.compiler.model.nodes import Magnitude
from ncmodel.compiler.model.terms import is_linear_step, rebuilt, substitute, uniform, written_as
from ncmodel.expressions.atom import Elementwise
from ncmodel.expressions.expression import Expression
from ncmodel.expressions.graph import walk
from ncmodel.expressions.leaves import Constant
from ncmodel.expressions.tape import Tape
from ncmodel.expressions.text import text


class Split(NamedTuple):
    chain: Expression
    base: Expression
    slope: Array


class Splitter:
    """Splits each longest elementwise chain of one magnitude, so that the magnitude is left only linearly."""

    def __init__(self, steps: list[str]) -> None:
        self.steps = steps
        self.new: dict[Expression, Expression] = {}  # each node, with the chains below it split
        self.base: dict[Expression, Expression] = {}  # of each node that is a chain
        self.curved: set[Expression] = set()  # the chains that are not affine
        self.closed: dict[Expression, Expression] = {}
        self.pieces: dict[Expression, Split] = {}  # by the sum that each chain became

    def __call__(self, root: Expression) -> Expression:
        for node in walk([root], lambda node: node.is_smooth or node in self.new):
            if node not in self.new:
                self.new[node] = node if node.is_smooth or node.opaque else self.visit(node)
        return self.close(self.new[root])

    def visit(self, node: Expression) -> Expression:
        node = rebuilt(node, self.new)
        if isinstance(node, SumSquares) and node.args[0] in self.base:
            squares = self.close(self.extend(FixedPower(node.args[0], 2.0)))
            total = Sum(squares, tuple(range(squares.ndim)))
            total.written, total.origin = node.written, written_as(node)
            return total
        return self.extend(node)

    def extend(self, node: Expression) -> Expression:
        """Note the node as a longer chain, or else split the chains that end in it."""
        if isinstance(node, Elementwise) and not isinstance(node, Kink):
            bases = {self.base.get(arg) for arg in node.args if arg.degree}
            if len(bases) == 1 and (base := bases.pop()) is not None:
                self.base[node] = base
                if not is_linear_step(node) or any(arg in self.curved for arg in node.args):
                    self.curved.add(node)
                return node
        node = signed_square(rebuilt(node, {arg: self.close(arg) for arg in node.args}))
        if isinstance(node, SingularValues) or getattr(node, "is_magnitude", False) or is_hinge(node):
            self.base[node] = node
        return node

    def close(self, chain: Expression) -> Expression:
        if chain not in self.curved:
            return chain
        if chain not in self.closed:
            self.closed[chain] = self.split(chain, self.base[chain])
        return self.closed[chain]

    def split(self, chain: Expression, base: Expression) -> Expression:
        if is_hinge(base):
            shifted = as_positive_part(base)
            chain, base = substitute(chain, {base: shifted}), shifted.args[0]
        value, slope = at_zero(chain, base)
        inner_is_smooth = all(arg.is_smooth for arg in base.args)
        if not np.isfinite(value).all() or np.isnan(slope).any():  # like log: smooth wherever it is defined
            return substitute(chain, {base: Magnitude(base, flat=False)}) if inner_is_smooth else chain
        if slope.any() and not inner_is_smooth:
            return chain
        if np.isinf(slope).any():
            return chain
        magnitude = Magnitude(base, flat=True)
        rounded = substitute(chain, {base: magnitude})
        if not slope.any():
            return rounded
        factor = Constant(uniform(slope) if uniform(slope).ndim == 0 else slope)
        convex, tangent = (Multiply(factor, a, warn=False).simplified() for a in (base, magnitude))
        remainder = combine([rounded, tangent], [1.0, -1.0])
        whole = Combination([convex, remainder], [1.0, 1.0], chain.shape)
        whole.written, whole.origin = chain.written, written_as(chain)
        self.pieces[whole] = Split(chain, base, slope)
        self.steps.append(split_step(chain, base))
        return whole


def split_step(chain: Expression, base: Expression) -> str:
    return f"Split {text(chain, 60)} into a multiple of {text(base, 40)} and a smooth remainder."


def at_zero(chain: Expression, base: Expression) -> tuple[Array, Array]:
    with np.errstate(all="ignore"):
        trace = Tape([chain], [base])([np.zeros(base.shape)])
        value, (slope,) = trace.outputs[0], trace.pushforward([np.ones(base.shape)])
    return value, np.asarray(slope)


def is_hinge(node: Expression) -> bool:
    return isinstance(node, Maximum) and len(node.args) == 2 and sum(arg.degree > 0 for arg in node.args) == 1


def as_positive_part(hinge: Expression) -> Expression:
    """maximum(u, c) = pos(u - c) + c."""
    level, u = sorted(hinge.args, key=lambda arg: arg.degree)
    excess = Pos(combine([u, level], [1.0, -1.0]))
    excess.written, excess.origin = hinge.written, written_as(hinge)
    return Combination([excess, level], [1.0, 1.0], hinge.shape)


def signed_square(node: Expression) -> Expression:
    """u * abs(u) has a continuous gradient, though its factor has none."""
    if isinstance(node, Multiply):
        for u, other in (node.args, node.args[::-1]):
            kink, plain = unscaled(other), unscaled(u)
            if isinstance(kink, (Abs, Pos)) and kink.args[0] is plain:
                return substitute(node, {kink: Magnitude(kink, flat=False)})
    return node


def unscaled(node: Expression) -> Expression:
    return node.args[0] if isinstance(node, Combination) and len(node.args) == 1 else node
