"""Two questions of the classify step that take the later steps to answer, each on a small model of its own:
the bounds that the plain constraints give, and the set of a max_over.
"""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from ncmodel import solvers
from ncmodel.arrays import Array
from ncmodel.atoms.maxima import MaxOver
from ncmodel.atoms.products import vdot
from ncmodel.compiler.absorb import absorb
from ncmodel.compiler.absorb.absorber import Absorber
from ncmodel.compiler.absorb.regions import domain_of
from ncmodel.compiler.classify.conditions import Translator, as_condition
from ncmodel.compiler.classify.lift import Lifter
from ncmodel.compiler.classify.sets import Choices, Lookahead, Resolve, bad_set
from ncmodel.compiler.curvature.verdict import part_is_convex
from ncmodel.compiler.lower import lower
from ncmodel.compiler.lower.kernels.memo import Memo
from ncmodel.compiler.model.domain import Domain
from ncmodel.compiler.model.layout import Layout
from ncmodel.compiler.model.records import Model, Part, Smooth, Term
from ncmodel.compiler.model.split import Splitter
from ncmodel.expressions.constraints import Constraint, declared_constraints
from ncmodel.expressions.leaves import Constant, Variable
from ncmodel.proximal import ProxFunction

MOST_FREE = 200  # entries with no bound on either side; each takes a solve


def domain_under(variables: Sequence[Variable], constraints: Sequence[Part]) -> Domain:
    absorber = Absorber(Layout(variables))
    absorber.absorb(constraints)
    return domain_of(absorber.h.function(), absorber.layout, absorber.h)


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
    floor, ceiling = (end.copy() for end in projected.bounds())
    free = np.flatnonzero(np.isinf(floor) & np.isinf(ceiling))
    if free.size > MOST_FREE:
        raise bad_set(node, f"may be unbounded: {free.size} entries have no bounds of their own")
    for entry in free:
        floor[entry] = -extent(node, -1.0 * (np.arange(y.size) == entry), resolve)
    # Each entry has one bound by now. The largest sum of the distances from those bounds them all.
    outwards = np.isinf(ceiling) - 1.0 * np.isinf(floor)
    corner = np.where(np.isinf(floor), ceiling, floor)
    room = 2 * max(extent(node, outwards, resolve) - float(outwards @ corner), 0.0) + 1e-6
    if not outwards.any():
        return []
    floor[free] -= room
    low, high = (
        np.where(np.isinf(floor), corner - room, floor),
        np.where(np.isinf(ceiling), corner + room, ceiling),
    )
    return [y >= low.reshape(y.shape), y <= high.reshape(y.shape)]


def extent(node: MaxOver, direction: Array, resolve: Resolve) -> float:
    """The maximum of <direction, y> over the set."""
    model = translated(node, [*declared_constraints(node.y), *node.constraints], resolve)
    model.objective = vdot(-direction, node.y)
    model.smooth.append(Smooth(model.objective, Term(1.0, model.objective)))
    lowered = lower(model, absorb(model), Memo())
    solution = solvers.solve(lowered.problem, lowered.first_start())
    if solution.status == "unbounded":
        raise bad_set(node, "is unbounded")
    if solution.status in ("infeasible", "locally_infeasible"):
        raise bad_set(node, "is empty")
    if solution.status != "converged" and direction.any():
        raise bad_set(node, "could not be shown to be bounded")
    return -solution.iterate.value


LOOKAHEAD = Lookahead(domain_under, choices_of)
