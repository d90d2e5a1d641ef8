"""max_over: check it, and bring it to a support function when it is linear in y."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from ncmodel.arrays import Array
from ncmodel.atoms.kink import Kink
from ncmodel.atoms.maxima import MaxOver, Support
from ncmodel.atoms.products import vdot
from ncmodel.compiler import curvature
from ncmodel.compiler.classify.adjoints import affine_parts
from ncmodel.compiler.classify.kinks import dual_set
from ncmodel.compiler.classify.sets import Choices, bad_set
from ncmodel.compiler.model.domain import Domain, product_of
from ncmodel.compiler.model.records import Condition, InnerMaximum, Model, Part
from ncmodel.compiler.model.split import Splitter
from ncmodel.compiler.model.terms import (
    depends_on,
    linear_split,
    substitute,
    uniform,
    weighted_sum,
    written_as,
)
from ncmodel.errors import CurvatureError
from ncmodel.expressions.constraints import Constraint
from ncmodel.expressions.expression import Expression
from ncmodel.expressions.graph import walk
from ncmodel.expressions.leaves import Constant
from ncmodel.expressions.text import text
from ncmodel.proximal import NormBall, Separable


class MaxCompiler:
    """Replaces each max_over by an expression in which it is a `Support`, or takes an inner solve."""

    def __init__(
        self, model: Model, choices_of: Callable[[MaxOver], Choices], domain: Callable[[], Domain]
    ) -> None:
        self.model, self.choices_of, self.domain = model, choices_of, domain
        self.inner: dict[Expression, InnerMaximum] = {}
        self.done: dict[Expression, Expression] = {}

    def __call__(self, root: Expression) -> Expression:
        for node in walk([root], lambda node: node.is_smooth or node.opaque):
            if isinstance(node, MaxOver) and node not in self.done:
                self.done[node] = self.compile(node)
        return substitute(root, self.done) if self.done else root

    def compile(self, node: MaxOver) -> Expression:
        y, user = node.y, written_as(node)
        choices, of_y, kept = self.choices_of(node)
        inside, outside = [], []
        for weights, summand in linear_split(Splitter([])(node.args[0]), 1.0):
            if not depends_on(summand, y):
                outside.append((weights, summand))
            elif (priced := self.priced_penalty(summand, -weights)) is not None:
                inside.append((-np.ones(()), priced))
            else:
                inside.append((weights, summand))
        for part in kept:
            penalty, pairing = self.priced_constraint(part, node)
            outside.append((np.ones(()), penalty))
            inside.append((-np.ones(()), pairing))
        phi = weighted_sum(inside)
        parts = affine_parts(phi, y)
        if parts is not None:
            core: Expression = Support((parts[0] + parts[0].T) / 2 if y.symmetric else parts[0], choices)
            outside += [] if parts[1] is None else [(np.ones(()), parts[1])]
            self.model.steps.append(
                f"{text(user, 60)} is linear in {text(y)}: its maximiser is a projection."
            )
        else:
            core = MaxOver(y, phi, [])
            self.inner[core] = InnerMaximum(
                node, phi, choices, of_y, None, self.check_concave(node, phi, of_y)
            )
        core.written, core.origin = user.written, user
        return weighted_sum([(np.ones(()), core), *outside])

    def priced_constraint(self, part: Part, node: MaxOver) -> tuple[Expression, Expression]:
        """Lagrange duality: a(y) in S adds min over u of (the support of S at u) - <u, a(y)>."""
        function = part.function
        if not isinstance(function, (Separable, NormBall)):
            raise bad_set(node, f"cannot take {part.text} beside its other constraints")
        price = self.model.add_auxiliary((function.size,), None)
        self.model.steps.append(f"Priced {part.text} by {price}, as the set has no projection with it.")
        if isinstance(function, NormBall):
            return Support(price, function), vdot(price, part.argument)
        if np.all(function.lower < 0):
            self.model.conditions.append(Condition(Constraint("<=", 0.0, price), -price, "lifting"))
        return Constant(0.0), vdot(price, part.argument)

    def priced_penalty(self, kink: Expression, weights: Array) -> Expression | None:
        """A norm of an affine map a is the maximum of <u, a> over its dual ball; u becomes a variable."""
        if not isinstance(kink, Kink) or (weights < 0).any() or any(arg.degree > 1 for arg in kink.args):
            return None
        function, argument = kink.penalty(uniform(weights))
        if (ball := dual_set(function)) is None:
            return None
        price = self.model.add_auxiliary((function.size,), None)
        self.model.parts.append(Part("constraint", ball, price, f"the dual ball of {text(kink, 60)}"))
        self.model.steps.append(f"Priced {text(kink, 60)}, which has a kink, by {price}.")
        return vdot(price, argument)

    def check_concave(self, node: MaxOver, phi: Expression, of_y: Domain) -> bool:
        user, outer = written_as(node), self.domain()
        prices = {
            v: (np.zeros(()), np.asarray(np.inf))
            for v, start in self.model.auxiliaries.items()
            if start is None
        }
        domain = product_of(product_of(outer, Domain(prices)), of_y)
        verdict = curvature.concavity_in(phi, node.y, domain)
        if verdict == "refuted":
            raise CurvatureError(
                f"{text(user.args[0])} is not concave in {text(node.y)} (it is convex along some direction), "
                "and max_over needs concavity to find the maximum. For finitely many cases, use max.",
                user.args[0],
                user,
            )
        if not phi.is_smooth:
            raise CurvatureError(
                f"{text(user.args[0])} is neither linear in {text(node.y)} nor smooth; max_over needs one or "
                "the other. Use a smooth form of its nonsmooth atoms, or bound them in the set of y.",
                user.args[0],
                user,
            )
        doubt = "" if verdict == "proved" else " Concavity was neither proved nor refuted, and is assumed."
        self.model.steps.append(f"{text(user, 60)} takes an inner solve over {text(node.y)}.{doubt}")
        return verdict == "proved"
