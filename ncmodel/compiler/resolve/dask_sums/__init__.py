"""Sums over the rows of Dask arrays, each replaced by a smooth node that the workers evaluate."""

from __future__ import annotations

from collections.abc import Hashable, Iterable, Sequence
from typing import Any

import numpy as np

from ncmodel.atoms.layout import joined, reshaped
from ncmodel.atoms.maxima import MaxOver
from ncmodel.compiler.resolve.dask_sums.cluster import Table
from ncmodel.compiler.resolve.dask_sums.nodes import Batch, SampleSum
from ncmodel.compiler.resolve.dask_sums.program import Apply, Block, Input, Program, Rows, bare
from ncmodel.compiler.resolve.dask_sums.rows import Survey, Total, by_rows
from ncmodel.compiler.resolve.resolver import Resolver
from ncmodel.errors import CurvatureError, DataError
from ncmodel.expressions.atom import Atom
from ncmodel.expressions.data import is_operator
from ncmodel.expressions.expression import Expression
from ncmodel.expressions.graph import walk
from ncmodel.expressions.leaves import Constant, Named
from ncmodel.expressions.partitioned import any_partitioned, is_partitioned
from ncmodel.expressions.text import text


class DaskResolver(Resolver):
    """A resolver that also takes Dask arrays."""

    def add(self, roots: Iterable[Expression]) -> None:
        roots = list(roots)
        order = walk(roots, self.resolved.__contains__)
        if any_partitioned(order):
            resolve_sums(order, roots, self)
        super().add(roots)


def resolve_sums(order: Sequence[Expression], roots: Sequence[Expression], resolve: Resolver) -> None:
    """Enter these nodes' sums over samples in the resolver, and refuse other uses of a Dask array."""
    survey = Survey(order, roots)
    inner = {node.y for node in order if isinstance(node, MaxOver)}
    groups: dict[tuple[int, Hashable], list[Total]] = {}
    for total in survey.totals.values():
        bound_here = frozenset(inner.intersection(walk([total.node])) if inner else ())
        groups.setdefault((total.level, bound_here), []).append(total)
    for key in sorted(groups, key=lambda key: key[0]):
        batch, z, numbers = build_batch(groups[key], survey, resolve)
        check(batch, list(numbers), survey)
        for total in groups[key]:
            node: Expression = SampleSum(batch, numbers[total.summand], z)
            node.written, node.origin = total.node.written, total.node
            whole = reshaped(node if total.power == 1 else node**total.power, total.node.shape)
            whole.written, whole.origin = total.node.written, total.node
            resolve.resolved[total.node] = resolve(whole)


def sum_values(order: Sequence[Expression]) -> dict[Expression, Any]:
    """For `Expression.value`, whose node comes last."""
    totals = Survey(order, order[-1:]).totals
    if any(isinstance(node, Named) and node.evaluate_data() is None for node in order):
        return dict.fromkeys(totals)
    resolve = DaskResolver()
    resolve.add(totals)
    return {node: resolve(node).value for node in totals}


def build_batch(
    totals: Sequence[Total], survey: Survey, resolve: Resolver
) -> tuple[Batch, Expression, dict[Expression, int]]:
    """The batch, the vector that it is a function of, and the number of each summand in it."""
    by_height: dict[int, dict[Expression, None]] = {}
    for total in totals:
        by_height.setdefault(total.summand.shape[0], {})[total.summand] = None
    offsets: dict[Expression, int] = {}
    writers = [ProgramWriter(list(summands), survey, resolve, offsets) for summands in by_height.values()]
    z = joined(list(offsets) or [Constant(0.0)])
    batch = Batch([Table(writer.program, writer.arrays, z.size) for writer in writers])
    summands = [summand for group in by_height.values() for summand in group]
    return batch, z, {summand: number for number, summand in enumerate(summands)}


class ProgramWriter:
    """Equal steps are written once. `offsets` collects the local operands that depend on variables."""

    def __init__(
        self, summands: list[Expression], survey: Survey, resolve: Resolver, offsets: dict[Expression, int]
    ) -> None:
        self.resolve, self.offsets = resolve, offsets
        self.program = Program()
        self.arrays: list[Any] = []
        self.known: dict[Hashable, int] = {}
        nodes = [node for node in survey.below(summands) if node in survey.spread]
        places: dict[Expression, int] = {}
        for leaf in sorted(filter(is_partitioned, nodes), key=lambda leaf: -leaf.size):
            assert isinstance(leaf, Constant)
            places[leaf] = self.rows(leaf.data.array.name, leaf.data)
        for node in nodes:
            if isinstance(node, Atom):
                pairs = zip(node.args, by_rows(node) or (), strict=True)
                operands = tuple(
                    places[arg] if arg in places else self.local(arg, rows) for arg, rows in pairs
                )
                key: Any = (type(node), node.shape, node.settings(), operands)
                places[node] = self.step(key, Apply(bare(node), operands))
        self.program.summands = [places[summand] for summand in summands]

    def step(self, key: Hashable, step: Rows | Input | Apply | Constant) -> int:
        if key not in self.known:
            self.known[key] = len(self.program.steps)
            self.program.steps.append(step)
        return self.known[key]

    def rows(self, key: Hashable, array: Any) -> int:
        if key not in self.known:
            self.arrays.append(array)
        return self.step(key, Rows(len(self.arrays) - 1))

    def local(self, operand: Expression, by_rows: bool) -> int:
        node = self.resolve(operand)
        key = id(node), by_rows
        if not isinstance(node, Constant):
            self.offsets.setdefault(node, sum(known.size for known in self.offsets))
            return self.step(key, Input(self.offsets[node], node.shape, by_rows))
        node.require_finite()
        if by_rows and is_operator(node.data):
            raise DataError(f"{text(operand)} is a LinearOperator, and cannot be cut into rows.", operand)
        return self.rows(key, node.data) if by_rows else self.step(key, Constant(node.data))


def check(batch: Batch, summands: Sequence[Expression], survey: Survey) -> None:
    for table, faults in zip(batch.tables, batch.by_table(Block.bad_entry), strict=True):
        for number, fault, where in filter(None, faults):
            leaf = next(n for n in survey.below(summands) if getattr(n, "data", None) is table.arrays[number])
            name = f" {text(leaf)}" if getattr(leaf, "name", None) else ""
            if fault == "NaN" and isinstance(table.arrays[number].array._meta, np.ma.MaskedArray):
                fault = "a masked entry or NaN"
            raise DataError(f"The Dask array{name} of shape {leaf.shape} has {fault} at {where}.", leaf)
    kinks = [[n for n in survey.below([s]) if n in survey.spread and is_kink(n)] for s in summands]
    for found, jumps in zip(kinks, batch.by_sum(Block.kinked) if any(kinks) else (), strict=False):
        if any(jumps):
            raise CurvatureError(
                f"{text(found[0])} has a kink for each row of a Dask array, and its multipliers would have "
                "to be gathered. Use a smooth loss: huber for abs, and logistic or pos(...)**2 for a hinge.",
                found[0],
            )


def is_kink(node: Expression) -> bool:
    return isinstance(node, Atom) and node.nonsmooth and node.degree > 0
