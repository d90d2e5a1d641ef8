"""Convexity by composition: the rules of disciplined convex programming, and those of log-convexity."""

from __future__ import annotations

import math
from typing import NamedTuple

from ncmodel.atoms.arithmetic import Combination, Multiply
from ncmodel.atoms.elementwise import Cosh, Exp, Log, Log1p, Sigmoid
from ncmodel.atoms.layout import Concatenate, Scatter
from ncmodel.atoms.powers import FixedPower
from ncmodel.atoms.reductions import QuadForm, SumSquares
from ncmodel.atoms.spectral import Eigenvalues
from ncmodel.compiler.curvature.ranges import Ranges, moving
from ncmodel.compiler.model.nodes import Magnitude
from ncmodel.compiler.model.terms import is_linear_step
from ncmodel.expressions.atom import Atom, Rearrangement
from ncmodel.expressions.curve import Curve
from ncmodel.expressions.expression import Expression
from ncmodel.expressions.graph import walk

Claim = tuple[Expression, int]  # that sign * node is convex
BOTH = frozenset({1, -1})


class Growth(NamedTuple):
    """Stronger facts about a nonnegative function f."""

    log_convex: bool = False
    log_concave: bool = False
    root_convex: bool = False  # sqrt(f) is convex
    order: float = math.inf  # f**(1 / order) is concave


def is_linear(node: Expression) -> bool:
    return is_linear_step(node) or isinstance(node, Magnitude)


class Composition:
    def __init__(self, ranges: Ranges) -> None:
        self.ranges = ranges
        self.signs: dict[Expression, frozenset[int]] = {}
        self.growths: dict[Expression, Growth] = {}

    def __call__(self, node: Expression) -> frozenset[int]:
        """The signs s for which every entry of s * node is convex."""
        if node.degree <= 1:
            return BOTH
        signs = self.signs
        if node not in signs:
            for part in walk([node], lambda part: part in signs or part.degree <= 1 or part.opaque):
                if part.degree > 1 and part not in signs:
                    signs[part] = frozenset() if part.opaque else self.composed(part) or self.by_growth(part)
        return signs[node]

    def sign(self, node: Expression) -> int:
        return max(self(node), default=0)

    def composed(self, node: Expression) -> frozenset[int]:
        if not all(map(self, node.args)):
            return frozenset()
        premises = ((sign, self.premises(node, sign)) for sign in self.own_signs(node))
        return frozenset(
            s for s, claims in premises if claims is not None and all(c in self(a) for a, c in claims)
        )

    def own_signs(self, node: Expression) -> frozenset[int]:
        """As a function of its arguments."""
        if is_linear(node) or isinstance(node, Eigenvalues):
            return BOTH
        assert isinstance(node, Atom)
        sign = node.convexity()
        if not sign and isinstance(node, Curve):
            sign = node.bends(self.ranges.known(node.args)).sign()
        return BOTH & {sign}

    def premises(self, node: Expression, sign: int) -> list[Claim] | None:
        """What its arguments must be for a node that curves as `sign` in them to do so in the variables."""
        assert isinstance(node, Atom)
        claims, known = [], self.ranges.known(node.args)
        for k, arg in enumerate(node.args):
            if arg.degree > 1:
                needed = sign * node.monotonicity(k, known)
                if needed not in BOTH or not self.keeps_domain_convex(node, k, frozenset({needed})):
                    return None
                claims.append((arg, needed))
        return claims

    def keeps_domain_convex(self, node: Atom, k: int, signs: frozenset[int]) -> bool:
        """A lower limit on an argument needs it concave, and an upper limit convex, unless it must hold."""
        limits = node.defined_on(k)
        if limits.is_whole or signs == BOTH:
            return True
        span = self.ranges(node.args[k])
        return (-1 in signs or bool((span.lo >= limits.lo).all())) and (
            1 in signs or bool((span.hi <= limits.hi).all())
        )

    def by_growth(self, node: Expression) -> frozenset[int]:
        x = node.args[0]
        if isinstance(node, (Log, Log1p)):
            inner = self.growth(x)
            convex, concave = inner.log_convex, inner.log_concave and isinstance(node, Log)
        elif isinstance(node, FixedPower) or (isinstance(node, Multiply) and node.degree > 2):
            own = self.growth(node)
            rooted = isinstance(node, FixedPower) and node.exponent >= 0.5 and self.growth(x).root_convex
            convex, concave = own.log_convex or rooted or self.is_perspective(node), own.order <= 1
        else:
            return frozenset()
        return frozenset([1] * convex + [-1] * concave)

    def is_perspective(self, node: Expression) -> bool:
        """g**2 / h is convex for a convex g >= 0 and a concave h > 0."""
        return isinstance(node, Multiply) and any(
            isinstance(b, FixedPower)
            and b.exponent == -1
            and self.growth(a).root_convex
            and self.base(b).order <= 1
            for a, b in (node.args, node.args[::-1])
        )

    def growth(self, node: Expression) -> Growth:
        growths = self.growths
        for part in walk([node], lambda part: part in growths or part.degree <= 1 or part.opaque):
            if part not in growths:
                growths[part] = self.grown(part)
        return growths[node]

    def base(self, node: FixedPower) -> Growth:
        """Of a power's argument, which is nonnegative where a fractional power is defined."""
        (x,) = node.args
        inner = self.growths[x]
        if -1 in self(x) and not node.defined_on(0).is_whole:
            return inner._replace(log_concave=True, order=min(inner.order, 1.0))
        return inner

    def is_size(self, node: Expression) -> bool:
        """Whether abs(node) is convex."""
        return any(self(node) == BOTH or self.ranges(node).sign() == sign for sign in self(node))

    def grown(self, node: Expression) -> Growth:
        if not node.degree:
            return Growth(True, True, True, 0.0) if self.ranges(node).sign() == 1 else Growth()
        own = self.structural(node) if node.degree > 1 and not node.opaque else Growth()
        signs = BOTH if node.degree == 1 else self.signs.get(node, frozenset())
        if own.order > 1 and -1 in signs and self.ranges(node).sign() == 1:
            own = own._replace(log_concave=True, order=1.0)
        return own._replace(root_convex=own.root_convex or own.log_convex)

    def structural(self, node: Expression) -> Growth:
        x = node.args[0]
        if isinstance(node, (Exp, Sigmoid)):
            return Growth(isinstance(node, Exp) and 1 in self(x), -1 in self(x))
        if isinstance(node, Cosh):
            return Growth(log_convex=self.is_size(x))
        if isinstance(node, SumSquares):
            return Growth(self.growths[x].log_convex, root_convex=self.is_size(x))
        if isinstance(node, QuadForm):
            return Growth(root_convex=x.degree == 1 and node.convexity() == 1)
        if isinstance(node, FixedPower):
            inner, p = self.base(node), node.exponent
            if p < 0:
                return Growth(inner.log_concave, inner.log_convex)
            squares = p >= 2 and (
                self.is_size(x) if p % 2 == 0 else 1 in self(x) and self.ranges(x).sign() == 1
            )
            return Growth(*inner[:2], squares or (p >= 1 and inner.root_convex), inner.order * p)
        parts = [self.growths[arg] for arg in node.args]
        if isinstance(node, Combination):
            for k, coefficient in enumerate(node.coefficients):
                if coefficient < 0:
                    fits = not node.args[k].degree and self.ranges(node.args[k]).sign() == -1
                    parts[k] = Growth(fits, fits, fits)
        elif isinstance(node, Multiply) and len(moving(node)) == 2:
            a, b = parts
            return Growth(
                a.log_convex and b.log_convex, a.log_concave and b.log_concave, False, a.order + b.order
            )
        elif not is_linear(node) or getattr(node, "coefficient_sign", 1) < 0:
            return Growth()
        log_convex, log_concave, root_convex, orders = zip(*parts, strict=True)
        copies = isinstance(node, (Rearrangement, Multiply)) and not isinstance(node, Scatter)
        copies |= isinstance(node, (Concatenate, Magnitude)) or (
            isinstance(node, Combination) and len(parts) == 1
        )
        return Growth(
            all(log_convex),
            copies and all(log_concave),
            all(root_convex),
            max(orders) if copies else math.inf,
        )
