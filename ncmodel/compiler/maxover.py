"""max_over: check it, and bring it to a support function when it is linear in y."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence

import numpy as np

from ncmodel.atoms.arithmetic import Combination, Multiply, combine, expand
from ncmodel.atoms.layout import Reshape, reshaped
from ncmodel.atoms.maxima import MaxOver, Support
from ncmodel.atoms.products import MatMul, vdot
from ncmodel.atoms.sums import Sum
from ncmodel.compiler import curvature
from ncmodel.compiler.absorb import Absorber
from ncmodel.compiler.conditions import Translator, as_condition
from ncmodel.compiler.domain import Domain
from ncmodel.compiler.layout import Layout
from ncmodel.compiler.lift import Lifter
from ncmodel.compiler.model import Condition, InnerMaximum, Model, Part
from ncmodel.compiler.nodes import Adjoint
from ncmodel.compiler.regions import domain_of, product_of
from ncmodel.compiler.split import Splitter
from ncmodel.compiler.terms import (
    depends_on,
    linear_split,
    rebuilt,
    substitute,
    variables_of,
    weighted_sum,
    written_as,
)
from ncmodel.errors import CurvatureError, DomainError
from ncmodel.expressions.atom import Atom, Linear, Multilinear
from ncmodel.expressions.constraints import Constraint, declared_constraints
from ncmodel.expressions.expression import Expression
from ncmodel.expressions.graph import walk
from ncmodel.expressions.leaves import Constant, Variable
from ncmodel.expressions.text import text
from ncmodel.proximal import NormBall, Separable

Resolve = Callable[[Expression], Expression]


def check_bound_variables(roots: Sequence[Expression], maxima: Sequence[MaxOver]) -> None:
    """y belongs to its max_over, and its set depends on nothing else."""
    outside = set(walk(roots, lambda node: isinstance(node, MaxOver)))
    for node in maxima:
        others = (other for other in maxima if other.y is not node.y)
        if node.y in outside or any(depends_on(other, node.y) for other in others):
            raise CurvatureError(
                f"{text(node.y)} is used outside its max_over, {text(node)}. It has a meaning only inside; "
                "put constraints on it in the third argument, and use another variable elsewhere.",
                node,
            )
        for constraint in node.constraints:
            if strangers := [v for v in variables_of(constraint.args) if v is not node.y]:
                raise CurvatureError(
                    f"The set of {text(node.y)} in a max_over must be fixed, but {text(constraint)} depends "
                    f"on {text(strangers[0])}.",
                    constraint,
                )


class MaxCompiler:
    """Replaces each max_over by an expression in which it is a `Support`, or takes an inner solve."""

    def __init__(self, model: Model, resolve: Resolve, domain: Callable[[], Domain]) -> None:
        self.model, self.resolve, self.domain = model, resolve, domain
        self.inner: dict[Expression, InnerMaximum] = {}
        self.done: dict[Expression, Expression] = {}

    def __call__(self, root: Expression) -> Expression:
        for node in walk([root], lambda node: node.is_smooth or node.opaque):
            if isinstance(node, MaxOver) and node not in self.done:
                self.done[node] = self.compile(node)
        return substitute(root, self.done) if self.done else root

    def compile(self, node: MaxOver) -> Expression:
        y, user = node.y, written_as(node)
        absorber, kept = self.choices(node)
        choices = absorber.h.function()
        if choices.diameter() == math.inf:
            raise UnboundedSet(
                f"The set of {text(y)} in {text(user)} is unbounded, or has no bounds that show otherwise; "
                "max_over needs a compact set. Give y bounds, a simplex or a ball.",
                user,
            )
        pairs = linear_split(Splitter([])(node.args[0]), 1.0)
        outside = [pair for pair in pairs if not depends_on(pair[1], y)]
        phi = combine([weighted_sum(pair for pair in pairs if depends_on(pair[1], y))])
        for part in kept:
            penalty, pairing = self.dualised(part, user)
            outside.append((np.ones(()), penalty))
            phi = phi - pairing
        parts = affine_parts(phi, y)
        if parts is not None:
            core: Expression = Support((parts[0] + parts[0].T) / 2 if y.symmetric else parts[0], choices)
            outside += [] if parts[1] is None else [(np.ones(()), parts[1])]
            self.model.steps.append(
                f"{text(user, 60)} is linear in {text(y)}: its maximiser is a projection."
            )
        else:
            core = MaxOver(y, phi, [])
            of_y = domain_of(choices, absorber.layout, absorber.h)
            self.inner[core] = InnerMaximum(
                node, phi, choices, of_y, None, self.check_concave(node, phi, of_y)
            )
        core.written, core.origin = user.written, user
        return weighted_sum([(np.ones(()), core), *outside])

    def choices(self, node: MaxOver) -> tuple[Absorber, list[Part]]:
        """The part of y's set that has a projection, and the constraints that are left."""
        own = Model([node.y], Constant(0.0))
        lifter = Lifter(own, Domain)
        for constraint in (*declared_constraints(node.y), *node.constraints):
            condition = as_condition(constraint, self.resolve, "constraint")
            Translator(condition, own, lifter).translate(Splitter([])(condition.body), False)
        if own.auxiliaries or own.contradiction:
            raise unsupported_set(own.contradiction or own.conditions[0].text, written_as(node))
        absorber = Absorber(Layout([node.y]), eager=True)
        absorber.absorb(own.parts, guarded=True)
        return absorber, own.kept

    def dualised(self, part: Part, user: Expression) -> tuple[Expression, Expression]:
        """Lagrange duality: a(y) in S adds min over u of (the support of S at u) - <u, a(y)>."""
        function, is_cone = part.function, isinstance(part.function, Separable)
        assert part.condition is not None
        convex = part.argument.degree == 1 or (
            part.condition.constraint.relation != "=="
            and is_cone
            and curvature.is_convex(part.argument, Domain())
        )
        if not convex or not isinstance(function, (Separable, NormBall)):
            raise unsupported_set(part.text, user)
        price = self.model.add_auxiliary((function.size,), None)
        self.model.steps.append(f"Priced {part.text} by {price}, as the set has no projection with it.")
        if isinstance(function, NormBall):
            return Support(price, function), vdot(price, part.argument)
        if np.all(function.lower < 0):
            self.model.conditions.append(Condition(Constraint("<=", 0.0, price), -price, "lifting"))
        return Constant(0.0), vdot(price, part.argument)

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


class UnboundedSet(CurvatureError, DomainError):
    """A max_over whose set is not compact."""


def unsupported_set(name: str, user: Expression) -> CurvatureError:
    return CurvatureError(
        f"{name} cannot be part of the set of a max_over, which must be convex and not empty. It takes "
        "bounds, linear and smooth convex constraints, norm balls and eigenvalue bounds.",
        user,
    )


def affine_parts(phi: Expression, y: Variable) -> tuple[Expression, Expression | None] | None:
    """(G, c) with phi = <G, y> + c, neither depending on y; None if phi is not affine in y."""
    at_zero: dict[Expression, Expression | None] = {y: None}  # of the nodes that depend on y; None is 0
    order = [node for node in walk([phi], lambda node: not node.degree) if isinstance(node, Atom)]
    for node in order:
        moving = [arg for arg in node.args if arg in at_zero]
        if not moving:
            continue
        if not (isinstance(node, Linear) or (isinstance(node, Multilinear) and len(moving) == 1)):
            return None
        zeros = [arg for arg in moving if at_zero[arg] is None]
        vanishes = len(zeros) == (len(node.args) if isinstance(node, Linear) else 1)
        values = {arg: Constant(np.zeros(arg.shape)) if (v := at_zero[arg]) is None else v for arg in moving}
        at_zero[node] = None if vanishes else rebuilt(node, values)
    bars: dict[Expression, list[Expression]] = {phi: [Constant(1.0)]}
    for node in reversed(order):
        if node in at_zero:
            bar = combine(bars[node])
            for k, arg in enumerate(node.args):
                if arg in at_zero:
                    bars.setdefault(arg, []).append(adjoint(node, k, bar))
    return expand(combine(bars.get(y, [])), y.shape), at_zero.get(phi, phi)


def adjoint(node: Atom, k: int, bar: Expression) -> Expression:
    """As an expression, in ordinary atoms where it can be: the curvature rules know those."""
    arg = node.args[k]
    others = [] if isinstance(node, Linear) else [other for j, other in enumerate(node.args) if j != k]
    if isinstance(node, Reshape):
        return reshaped(bar, arg.shape)
    if isinstance(node, Sum):
        return expand(reshaped(bar, node.kept_shape), arg.shape)
    if isinstance(node, Combination) and arg.shape == node.shape:
        return combine([bar], [node.coefficients[k]])
    factor = bar if bar.degree else Constant(bar.value)
    if (isinstance(node, Multiply) and arg.shape == node.shape) or (
        isinstance(node, MatMul) and not node.shape
    ):
        return Multiply(factor, others[0], warn=False).simplified()
    if isinstance(node, MatMul) and (others[0].ndim == 2 or arg.ndim == 1):
        return MatMul(others[0].T, factor) if k else MatMul(factor, others[0].T)
    return Adjoint(node, k, bar, others)
