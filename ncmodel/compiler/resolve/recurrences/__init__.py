"""Turns long recurrences, built step by step in a Python loop, into one node."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from operator import attrgetter

import numpy as np

from ncmodel.atoms.arithmetic import Combination, Multiply
from ncmodel.atoms.layout import Index, reshaped
from ncmodel.atoms.powers import FixedPower
from ncmodel.atoms.reductions import SumSquares
from ncmodel.atoms.sums import Sum
from ncmodel.compiler.resolve.batching.nodes import BatchedConstraint, forwarding
from ncmodel.compiler.resolve.batching.stacks import Stack, taken
from ncmodel.compiler.resolve.batching.sums import total
from ncmodel.compiler.resolve.batching.terms import addends, flattened
from ncmodel.compiler.resolve.recurrences.emitter import (
    MOVES,
    Emitter,
    can_emit,
    can_emit_with_kinks,
    is_kink,
)
from ncmodel.compiler.resolve.recurrences.node import Recurrence
from ncmodel.expressions.atom import Atom
from ncmodel.expressions.constraints import Constraint
from ncmodel.expressions.expression import Expression
from ncmodel.expressions.graph import walk
from ncmodel.expressions.leaves import Constant
from ncmodel.expressions.partitioned import any_partitioned
from ncmodel.expressions.text import Written

__all__ = ["Recurrence", "roll"]

LONG = 40  # links in a chain; a shorter one is left as the user wrote it
MANY_KINKS = 50  # inside a chain; fewer are lifted one by one, which is exact but takes quadratic time
SHORT = 3  # what hangs on fewer links than this stays outside, where the compiler sees its structure


def roll(objective: Expression, constraints: list[Constraint]) -> tuple[Expression, list[Constraint]]:
    """The same model, with a node for its nonlinear recurrences and one for its affine ones."""
    for affine in (False, True):
        roots = [objective, *(side for constraint in constraints for side in constraint.args)]
        if max(root.depth for root in roots) < LONG:
            break
        uses = count_uses(roots)
        order = sorted(uses, key=attrgetter("depth"))  # a third of the time of a walk
        if not affine and (found := rolled_with_kinks(objective, constraints, order, uses)):
            objective, constraints = found
            continue
        links = chain_links(order, uses, affine)
        if max(links.values(), default=0) >= LONG and not any_partitioned(order):
            objective, constraints = Roller(order, uses, links).rolled(objective, constraints)
    return objective, constraints


def rolled_with_kinks(
    objective: Expression,
    constraints: list[Constraint],
    order: Sequence[Expression],
    uses: dict[Expression, int],
) -> tuple[Expression, list[Constraint]] | None:
    """For a nonconvex recurrence with a kink in every step, as EGARCH has. A term's own kink stays out."""
    roots = [objective, *(side for constraint in constraints for side in constraint.args)]
    if all(root.is_smooth for root in roots):
        return None

    def is_sum(node: Expression) -> bool:
        return uses[node] == 1 and (isinstance(node, (Sum, *MOVES)) or addends(node) is not None)

    terms = {node for node in walk(roots, lambda node: not is_sum(node)) if is_sum(node) or is_kink(node)}
    terms = {node for node in terms if uses[node] == 1}
    if sum(is_kink(node) and node not in terms for node in order) < MANY_KINKS or any_partitioned(order):
        return None
    links = chain_links(order, uses, False, lambda node: node not in terms and can_emit_with_kinks(node))
    if max(links.values(), default=0) < LONG:
        return None
    roller = Roller(order, uses, links)
    found = roller.rolled(objective, constraints)
    roller.node.has_kinks = True
    return found if roller.node.is_smooth and roller.node.is_tangled else None


def count_uses(roots: Sequence[Expression]) -> dict[Expression, int]:
    uses: dict[Expression, int] = {}
    met = list(roots)
    for node in met:
        if node in uses:
            uses[node] += 1
        else:
            uses[node] = 1
            met += () if node.opaque else node.args
    return uses


def chain_links(
    order: Sequence[Expression],
    uses: dict[Expression, int],
    affine: bool,
    holds: Callable[[Expression], bool] | None = None,
) -> dict[Expression, int]:
    """For each node that a program can hold, the longest chain of such nodes that ends in it.

    Only the nodes of the kind sought count. Nor do those that move entries, or a sum that is part of a longer
    one: `total += term` is no recurrence.
    """
    links: dict[Expression, int] = {}
    for node in order:
        args, degree, kind = node.args, node.degree, type(node)
        if not args or (affine and degree > 1):
            continue
        is_plain = (kind is Combination or kind is Multiply) and node.is_smooth and not node.shape
        if not (holds(node) if holds else is_plain or can_emit(node)):
            continue
        longest = 0
        for arg in args:
            if (own := links.get(arg, 0)) > longest:
                longest = own
        if (degree == 1 if affine else degree > 1) and kind not in MOVES:
            is_sum = kind is Combination or (kind is Multiply and not (args[0].degree and args[1].degree))
            longest += not is_sum or uses[node] > 1
        links[node] = longest
    return links


class Roller:
    """Never changes the user's nodes. An input of the program is one of them, with all that is below it."""

    def __init__(
        self, order: Sequence[Expression], uses: dict[Expression, int], links: dict[Expression, int]
    ) -> None:
        self.order, self.uses, self.links = order, uses, links

    def is_inside(self, node: Expression) -> bool:
        return self.links.get(node, 0) >= SHORT

    def rolled(
        self, objective: Expression, constraints: list[Constraint]
    ) -> tuple[Expression, list[Constraint]]:
        terms = flattened(objective, self.uses)
        weights, offset = terms or ({objective: 1.0}, 0.0)
        # Squares stay outside, for the methods that treat them apart.
        squares = [term for term in weights if self.is_inside(term) and self.is_square(term)]
        plain = [term for term in weights if self.is_inside(term) and not self.is_square(term)]
        rest = [term for term in weights if not self.is_inside(term)]
        sides = [side for constraint in constraints for side in constraint.args]
        outside = walk([*rest, *sides], lambda node: node.opaque or self.is_inside(node))
        shown = [node for node in outside if self.is_inside(node)]
        node = self.recurrence([*shown, *(term.args[0] for term in squares), *plain])
        self.node = node
        new, filled = self.rebuilt(outside, node), sum(each.size for each in shown)
        parts = [(weights[term], new[term]) for term in rest] + [(1.0, Constant(offset))] * bool(offset)
        for group, sizes in ((squares, [term.args[0].size for term in squares]), (plain, [1] * len(plain))):
            if group:
                entries = taken(node, filled + np.arange(sum(sizes)), 0)
                factors = np.repeat([weights[term] for term in group], sizes)
                stack = Stack.of(FixedPower(entries, 2.0) if group is squares else entries)
                parts.append(total(group, stack, factors))
                filled += sum(sizes)
        objective = Combination([part for _, part in parts], [factor for factor, _ in parts], ())
        return objective, [
            c if all(new[side] is side for side in c.args) else BatchedConstraint([c], new[c.lhs], new[c.rhs])
            for c in constraints
        ]

    def is_square(self, term: Expression) -> bool:
        squared = isinstance(term, SumSquares) or (type(term) is FixedPower and term.exponent == 2)
        return squared and term.args[0] in self.links

    def recurrence(self, outputs: list[Expression]) -> Recurrence:
        needed, inside, emitter = set(outputs), [], Emitter()
        for node in reversed(self.order):
            if node in needed and node in self.links:
                needed.update(node.args)
                inside.append(node)
        emitter.add_all(inside[::-1])
        node = Recurrence(*emitter.program(outputs), outputs)
        node.written = Written("recurrence", (outputs[0],), {})
        return node

    def rebuilt(self, outside: Sequence[Expression], source: Recurrence) -> dict[Expression, Expression]:
        """The nodes that stay, on entries of the recurrence in place of those that it holds."""
        new: dict[Expression, Expression] = {}
        filled = 0
        for node in outside:
            if self.is_inside(node):
                entries = Index(source, (slice(filled, filled + node.size) if node.shape else filled,))
                new[node] = twin = reshaped(entries, node.shape)
                twin.written, twin.origin = node.written, node
                filled += node.size
            elif node.opaque or all(new[arg] is arg for arg in node.args):
                new[node] = node
            else:
                assert isinstance(node, Atom)
                new[node] = forwarding(node.with_args([new[arg] for arg in node.args]), [node])
        return new
