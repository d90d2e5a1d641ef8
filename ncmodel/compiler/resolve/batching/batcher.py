"""The pass over a graph that finds long sums, long stacks and long lists of constraints."""

from __future__ import annotations

from collections.abc import Generator, Sequence
from typing import TypeVar, cast

import numpy as np

from ncmodel.atoms.arithmetic import Combination, expand
from ncmodel.atoms.layout import Concatenate
from ncmodel.atoms.maxima import Max, Maximum
from ncmodel.compiler.resolve.batching.nodes import BatchedConstraint, forwarding, others
from ncmodel.compiler.resolve.batching.rules import stack_alike
from ncmodel.compiler.resolve.batching.stacks import Rule, Stack, reshape, stacked_data, taken, transpose
from ncmodel.compiler.resolve.batching.structure import MANY, Structure, grouped
from ncmodel.compiler.resolve.batching.sums import total
from ncmodel.compiler.resolve.batching.terms import Terms
from ncmodel.expressions.atom import Atom
from ncmodel.expressions.constraints import Constraint
from ncmodel.expressions.expression import Expression
from ncmodel.expressions.leaves import Constant
from ncmodel.expressions.text import Written

SEVERAL = 4  # within a batch, fewer like nodes than this are stacked as they stand

Result = TypeVar("Result")
Step = Generator[Sequence[Expression], Stack, Result]


class Batcher:
    """Never changes the user's nodes. Each is computed at most twice: alone, and in one batch."""

    def __init__(self, structure: Structure) -> None:
        self.structure = structure
        self.rebuilt: dict[Expression, Expression] = {}
        self.homes: dict[Expression, tuple[Expression, int | None]] = {}  # where a shared node is batched

    def run(self, step: Step[Result]) -> Result:
        """Answer the step's requests for stacks, and theirs in turn."""
        waiting: list[Step[object]] = [step]
        answer = None
        while True:
            try:
                waiting.append(self.stack(waiting[-1].send(cast(Stack, answer))))
                answer = None
            except StopIteration as done:
                waiting.pop()
                answer = done.value
                if not waiting:
                    return cast(Result, answer)

    def stack(self, nodes: Sequence[Expression]) -> Rule:
        """The stack of any nodes of one shape."""
        first, structure = nodes[0], self.structure
        if all(node is first for node in nodes):
            if first not in self.rebuilt:
                self.rebuilt[first] = yield from self.rebuild(first)
            return Stack(self.rebuilt[first], None, len(nodes))
        if all(isinstance(node, Constant) for node in nodes):
            return stacked_data(cast(Sequence[Constant], nodes))
        signature = structure.signature(first)
        if all(structure.signature(node) == signature and not structure.is_shared(node) for node in nodes):
            return (yield from self.stack_group(nodes))
        # Nodes of one depth do not depend on each other, and the shallower find their homes first.
        fresh = sorted(
            (node for node in dict.fromkeys(nodes) if node not in self.homes), key=lambda n: n.depth
        )
        loose: list[Expression] = []
        for group in grouped(fresh, lambda node: (structure.signature(node), node.depth)):
            if len(group) >= SEVERAL and group[0].args:
                self.settle(group, (yield from self.stack_group(group)))
            else:
                loose += group
        if loose:
            pieces = []
            for node in loose:
                pieces.append(reshape((yield [node]).source, (1, *node.shape)))
            self.settle(loose, Stack.of(self.named(Concatenate(pieces, 0).simplified(), loose)))
        return self.from_homes(nodes)

    def stack_group(self, members: Sequence[Expression]) -> Rule:
        if self.structure.signature(members[0]) in self.structure.by_value:
            return (yield members[:1])._replace(length=len(members))
        stack = yield from stack_alike(members, self.structure)
        self.named(stack.source, members[:1] if stack.is_uniform else members)
        return stack

    def named(self, array: Expression, members: Sequence[Expression]) -> Expression:
        """A node that is new, and has no text yet, prints as its members do."""
        first = members[0]
        if array.args and array.origin is None and array not in self.structure.uses:
            several = Written("stack", ([first, others(members)],), {})
            array.written, array.origin = several if len(members) > 1 else first.written, first
        return array

    def settle(self, members: Sequence[Expression], stack: Stack) -> None:
        rows = [None] * len(members) if stack.rows is None else stack.rows.tolist()
        self.homes.update((member, (stack.source, row)) for member, row in zip(members, rows, strict=True))

    def from_homes(self, nodes: Sequence[Expression]) -> Stack:
        homes = [self.homes[node] for node in nodes]
        groups = grouped(range(len(nodes)), lambda k: (id(homes[k][0]), homes[k][1] is None))
        blocks, places, filled = [], np.empty(len(nodes), np.intp), 0
        for group in groups:
            source, row = homes[group[0]]
            rows = None if row is None else np.array([homes[k][1] for k in group])
            if len(groups) == 1:
                return Stack(source, rows, len(nodes))
            distinct, inverse = np.unique(np.zeros(len(group)) if rows is None else rows, return_inverse=True)
            blocks.append(reshape(source, (1, *source.shape)) if rows is None else taken(source, distinct, 0))
            places[group] = filled + inverse
            filled += distinct.size
        return Stack(self.named(Concatenate(blocks, 0), nodes), places, len(nodes))

    def rebuild(self, node: Expression) -> Step[Expression]:
        """The node with the loops below it batched; the node itself if there are none."""
        if not isinstance(node, Atom) or node.opaque:
            return node
        new: Expression | None = None
        if (terms := self.structure.terms(node)) is not None:
            new = yield from self.rebuild_sum(node, terms)
        elif isinstance(node, Concatenate) and len(node.args) >= MANY:
            new = yield from self.rebuild_concatenation(node)
        elif isinstance(node, Maximum) and len(node.args) >= MANY and len({x.shape for x in node.args}) == 1:
            new = forwarding(Max((yield node.args).array(), axis=0), [node])
        if new is None:
            args = []
            for arg in node.args:
                args.append((yield [arg]).source if arg.args else arg)
            same = all(arg is old for arg, old in zip(args, node.args, strict=True))
            return node if same else forwarding(node.with_args(args), [node])
        if new.args and new.origin is None and new not in self.structure.uses:
            new.written, new.origin = node.written, node
        return new

    def rebuild_sum(self, node: Expression, terms: Terms) -> Step[Expression]:
        weights, structure = terms.weights, self.structure
        groups = [[term] for term in weights]
        if len(weights) >= MANY:
            groups = structure.alike(
                weights, lambda term: (structure.role(term), weights[term] < 0), structure.sources.__getitem__
            )
        args, coefficients = [], []
        changed = node.depth > MANY + max((term.depth for term in weights), default=0)  # a long chain
        for group in groups:
            if len(group) >= MANY:
                factor, part = total(group, (yield group), np.array([weights[term] for term in group]))
                args.append(part)
                coefficients.append(factor)
                changed = True
                continue
            for term in group:
                args.append((yield [term]).source if term.args else term)
                coefficients.append(weights[term])
                changed = changed or args[-1] is not term
        if terms.offset or not args:
            args.append(Constant(terms.offset))
            coefficients.append(1.0)
        return Combination(args, coefficients, node.shape) if changed else node

    def rebuild_concatenation(self, node: Concatenate) -> Step[Expression | None]:
        pieces, axis, structure = node.args, node.axis, self.structure
        groups = structure.alike(
            range(len(pieces)), lambda k: structure.role(pieces[k]), lambda k: structure.sources[pieces[k]]
        )
        if all(len(group) < MANY for group in groups):
            return None
        runs = [run for group in groups for run in ([group] if len(group) >= MANY else [[k] for k in group])]
        blocks, places = [], []
        for run in sorted(runs):
            stack, shape = (yield [pieces[k] for k in run]), pieces[run[0]].shape
            order = [*range(1, axis + 1), 0, *range(axis + 1, len(shape) + 1)]
            joined = (*shape[:axis], len(run) * shape[axis], *shape[axis + 1 :])
            blocks.append(reshape(transpose(stack.array(), order), joined) if len(run) > 1 else stack.source)
            places.append(np.add.outer([node.edges[k] for k in run], np.arange(shape[axis])).ravel())
        return taken(Concatenate(blocks, axis).simplified(), np.argsort(np.concatenate(places)), axis)

    def constraints(self, constraints: Sequence[Constraint]) -> Step[list[Constraint]]:
        """The constraints in the order given, a batch standing where its first member stood."""
        structure = self.structure

        def kind(k: int) -> object:
            c = constraints[k]
            if c.is_semidefinite or not (c.lhs.degree or c.rhs.degree):
                return k
            return c.relation, c.tagged is None, structure.role(c.lhs), structure.role(c.rhs)

        def sources(k: int) -> object:
            return structure.sources[constraints[k].lhs], structure.sources[constraints[k].rhs]

        places = range(len(constraints))
        groups = structure.alike(places, kind, sources) if len(places) >= MANY else [list(places)]
        runs = [run for group in groups for run in ([group] if len(group) >= MANY else [[k] for k in group])]
        batched: list[Constraint] = []
        for run in sorted(runs):
            members = [constraints[k] for k in run]
            first = members[0]
            left, right = (yield [c.lhs for c in members]), (yield [c.rhs for c in members])
            lhs, rhs = left.aligned(len(first.shape)), right.aligned(len(first.shape))
            if len(run) > 1 and left.is_uniform and right.is_uniform:
                lhs = expand(lhs, (len(run), *first.shape))
            same = len(run) == 1 and lhs is first.lhs and rhs is first.rhs
            batched.append(first if same else BatchedConstraint(members, lhs, rhs))
        return batched
