"""The set of a max_over: a compact part with a projection, and the constraints that are left."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from ncmodel import solvers
from ncmodel.arrays import Array
from ncmodel.atoms.maxima import MaxOver
from ncmodel.atoms.products import vdot
from ncmodel.compiler.absorb import Absorber
from ncmodel.compiler.conditions import Translator, as_condition
from ncmodel.compiler.convexity import part_is_convex
from ncmodel.compiler.domain import Domain
from ncmodel.compiler.general import General
from ncmodel.compiler.layout import Layout
from ncmodel.compiler.lift import Lifter
from ncmodel.compiler.model import Model, Part, Smooth, Term
from ncmodel.compiler.regions import domain_of
from ncmodel.compiler.split import Splitter
from ncmodel.compiler.terms import (
    written_as,
)
from ncmodel.errors import CurvatureError, DomainError
from ncmodel.expressions.constraints import Constraint, declared_constraints
from ncmodel.expressions.expression import Expression
from ncmodel.expressions.leaves import Constant
from ncmodel.expressions.text import text
from ncmodel.proximal import ProxFunction

Resolve = Callable[[Expression], Expression]
MOST_FREE = 200  # entries with no bound on either side; each takes a solve


class BadSet(CurvatureError, DomainError):
    """A max_over whose set is empty, unbounded or not convex."""


class Choices(NamedTuple):
    function: ProxFunction
    domain: Domain
    kept: list[Part]


def choices_of(node: MaxOver, resolve: Resolve) -> Choices:
    constraints = [*declared_constraints(node.y), *node.constraints]
    found = absorbed(node, constraints, resolve)
    if found.kept:
        box = enclosing(node, found.function, resolve)
        found = absorbed(node, [*constraints, *box], resolve) if box else found
    if found.function.diameter() == math.inf:
        raise bad_set(node, "is unbounded")
    return found


def translated(node: MaxOver, constraints: Sequence[Constraint], resolve: Resolve) -> Model:
    model = Model([node.y], Constant(0.0))
    lifter = Lifter(model, Domain)
    for constraint in constraints:
        condition = as_condition(constraint, resolve, "constraint")
        Translator(condition, model, lifter).translate(Splitter([])(condition.body), False)
        if model.auxiliaries:
            raise bad_set(node, f"cannot take {condition.text}, which nests nonsmooth atoms")
    if model.contradiction:
        raise bad_set(node, "is empty")
    return model


def absorbed(node: MaxOver, constraints: Sequence[Constraint], resolve: Resolve) -> Choices:
    model, absorber = translated(node, constraints, resolve), Absorber(Layout([node.y]), eager=True)
    absorber.absorb(model.parts, guarded=True)
    for part in model.kept:
        if not part_is_convex(part, Domain()):
            raise bad_set(node, f"may not be convex, with {part.text}")
    function = absorber.h.function()
    return Choices(function, domain_of(function, absorber.layout, absorber.h), model.kept)


def enclosing(node: MaxOver, projected: ProxFunction, resolve: Resolve) -> list[Constraint]:
    """Bounds that lie well outside the set, where the part with a projection has none."""
    y = node.y
    lower, upper = (end.copy() for end in projected.bounds())
    free = np.flatnonzero(np.isinf(lower) & np.isinf(upper))
    if free.size > MOST_FREE:
        raise bad_set(node, f"may be unbounded: {free.size} entries have no bounds of their own")
    for entry in free:
        lower[entry] = -extent(node, -1.0 * (np.arange(y.size) == entry), resolve)
    # Each entry has one bound by now. The largest sum of the distances from those bounds them all.
    outwards = np.isinf(upper) - 1.0 * np.isinf(lower)
    corner = np.where(np.isinf(lower), upper, lower)
    room = 2 * max(extent(node, outwards, resolve) - float(outwards @ corner), 0.0) + 1e-6
    if not outwards.any():
        return []
    lower[free] -= room
    low, high = (
        np.where(np.isinf(lower), corner - room, lower),
        np.where(np.isinf(upper), corner + room, upper),
    )
    return [y >= low.reshape(y.shape), y <= high.reshape(y.shape)]


def extent(node: MaxOver, direction: Array, resolve: Resolve) -> float:
    """The maximum of <direction, y> over the set."""
    model = translated(node, [*declared_constraints(node.y), *node.constraints], resolve)
    model.objective = vdot(-direction, node.y)
    model.smooth.append(Smooth(model.objective, Term(1.0, model.objective)))
    lowered = General(model)
    solution = solvers.solve(lowered.problem, lowered.first_start())
    if solution.status == "unbounded":
        raise bad_set(node, "is unbounded")
    if solution.status in ("infeasible", "locally_infeasible"):
        raise bad_set(node, "is empty")
    if solution.status != "converged" and direction.any():
        raise bad_set(node, "could not be shown to be bounded")
    return -solution.iterate.value


def bad_set(node: MaxOver, fault: str) -> BadSet:
    user = written_as(node)
    return BadSet(
        f"The set of {text(node.y)} in {text(user)} {fault}. max_over needs a compact convex set that is not "
        "empty, such as bounds, a simplex or a ball.",
        user,
    )
