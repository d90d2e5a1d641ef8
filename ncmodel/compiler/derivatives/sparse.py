"""f and g with their exact derivatives as sparse matrices, whose patterns are fixed once.

Let w be x followed by the outputs of the nonlinear nodes. Each argument of such a node, and each root, is a
row of M w + c with a constant M. The rows are sorted into levels that read only earlier ones. G, the
Jacobian of all rows in x, is one vector of entries; its last rows are the Jacobian of g.
"""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from ncmodel.arrays import Array
from ncmodel.compiler.derivatives.collapse import Collapse, Reads
from ncmodel.compiler.derivatives.elementary import elementary
from ncmodel.compiler.derivatives.hessians import HessianPlan
from ncmodel.compiler.derivatives.stages import Record, RowStage, Stage, stage_of
from ncmodel.compiler.model.layout import Layout
from ncmodel.compiler.model.terms import is_linear_step
from ncmodel.expressions.atom import Atom
from ncmodel.expressions.expression import Expression
from ncmodel.expressions.graph import walk
from ncmodel.expressions.leaves import Variable
from ncmodel.linalg.patterns import (
    Matrix,
    Pattern,
    Sparse,
    TooLarge,
    merged,
    pattern_of,
    spread,
    totals,
    with_entries,
)
from ncmodel.proximal.common import quietly
from ncmodel.solvers.oracles import HessianParts

MOST_ENTRIES = 20_000_000  # of any list of indices: a few such lists take about 1 GB
MOST_LEVELS = 200  # a deeper graph is a recurrence, which the tape runs faster


@dataclass
class Level:
    stages: list[Stage]
    rows: slice
    matrix: Sparse
    offset: Array
    entries: slice  # of G
    fixed: Array  # those entries, as far as the rows read x itself
    # The rest: entry slots[i] gains factors[i] times entry origins[i] of G, times the partial of its row.
    slots: Array
    origins: Array
    factors: Array

    @cached_property
    def transposed(self) -> Sparse:
        return self.matrix.T


class SparseDerivatives:
    """Raises `TooLarge` if they would not fit."""

    def __init__(
        self, smooth: Expression, maps: Expression | None, layout: Layout, most: int = MOST_ENTRIES
    ) -> None:
        self.size, self.most = layout.size, most
        roots = elementary([smooth] if maps is None else [smooth, maps], most)
        order = walk(roots, lambda node: not node.degree)
        tiers = staged(order)
        self.stages = list(itertools.chain(*tiers))
        self.place(0 if maps is None else maps.size)
        matrix, offset = self.collapsed(order, roots, layout)
        last = slice(matrix.indptr[-2], matrix.indptr[-1])
        self.objective = matrix.indices[last], matrix.data[last], float(offset[-1])
        self.levels: list[Level] = []
        self.starts, self.columns = np.zeros(self.map_rows.stop + 1, np.intp), np.zeros(0, np.intp)  # of G
        spans = [slice(tier[0].rows.start, tier[-1].rows.stop) for tier in tiers]
        for tier, rows in zip(
            [*tiers, []], [*spans, slice(self.owners.size, self.map_rows.stop)], strict=True
        ):
            self.levels.append(self.level(tier, rows, matrix, offset))
        self.entry_rows = np.repeat(np.arange(self.map_rows.stop), np.diff(self.starts))
        self.map_entries = slice(int(self.starts[self.map_rows.start]), self.columns.size)
        shape = self.map_rows.stop - self.map_rows.start, self.size
        own_rows = self.entry_rows[self.map_entries] - self.map_rows.start
        self.jacobian = Pattern(own_rows, self.columns[self.map_entries], shape).matrix()
        self.hessian = HessianPlan(self.stages, self.starts, self.columns, self.size, most)

    def place(self, map_count: int) -> None:
        """Number the outputs and the rows: arguments, echoes, g, and last f."""
        row, output = 0, self.size
        for stage in self.stages:
            stage.rows = slice(row, row := row + stage.node.size * stage.width)
            stage.outputs = slice(output, output := output + stage.node.size)
        if row > self.most:
            raise TooLarge
        widths = np.repeat([s.width for s in self.stages], [s.node.size for s in self.stages]).astype(np.intp)
        self.first_rows = np.concatenate([[0], np.cumsum(widths)])  # of each output
        self.owners = np.repeat(np.arange(self.size, output), widths)  # of each row of arguments
        for stage in self.stages:
            if isinstance(stage, RowStage):
                stage.echo = slice(row, row := row + stage.node.size)
        self.width, self.map_rows = output, slice(row, row + map_count)

    def collapsed(
        self, order: Sequence[Expression], roots: Sequence[Expression], layout: Layout
    ) -> tuple[Sparse, Array]:
        collapse = Collapse((self.map_rows.stop + 1, self.width), self.most)
        stages: dict[Expression, Stage] = {stage.node: stage for stage in self.stages}
        for root, first in zip(roots, (self.map_rows.stop, self.map_rows.start), strict=False):
            every = np.arange(root.size)
            collapse.read(root, Reads(first + every, every, np.ones(root.size)))
        for node in reversed(order):
            if isinstance(node, Atom) and node not in stages:
                collapse.descend(node)
            elif (reads := collapse.take(node)) is None:
                continue
            elif isinstance(node, Variable):
                if node.symmetric:
                    row, column = np.divmod(reads.entries, node.shape[0])
                    reads = reads._replace(weights=reads.weights / 2)
                    collapse.settle(
                        reads._replace(entries=column * node.shape[0] + row), layout.slices[node].start
                    )
                collapse.settle(reads, layout.slices[node].start)
            else:  # outputs that nothing reads get no arguments, and so no place in the patterns
                stage, used = stages[node], np.flatnonzero(np.bincount(reads.entries))
                collapse.settle(reads, stage.outputs.start)
                if isinstance(stage, RowStage):
                    collapse.settle(
                        Reads(stage.echo.start + used, used, np.ones(used.size)), stage.outputs.start
                    )
                for arg, below in stage.reads(used):
                    collapse.read(arg, below)
        return collapse.result()

    def level(self, stages: list[Stage], rows: slice, whole: Sparse, offset: Array) -> Level:
        starts = whole.indptr[rows.start : rows.stop + 1]
        span, count = slice(starts[0], starts[-1]), rows.stop - rows.start
        matrix = sp.csr_array(
            (whole.data[span], whole.indices[span], starts - starts[0]), (count, self.width)
        )
        own, weights = pattern_of(matrix), matrix.data
        direct = own.columns < self.size
        nested = np.flatnonzero(~direct)
        outputs = own.columns[nested] - self.size
        first = self.starts[self.first_rows[outputs]]
        counts = self.starts[self.first_rows[outputs + 1]] - first
        if counts.sum() + self.columns.size > self.most:
            raise TooLarge
        owners, origins = spread(first, counts)
        if nested.size:
            at, weights = (own.rows[direct], own.columns[direct]), weights[direct]
            every = (
                np.concatenate([at[0], own.rows[nested][owners]]),
                np.concatenate([at[1], self.columns[origins]]),
            )
            own, slots = merged(*every, (count, self.size))
            fixed, slots = totals(slots[: weights.size], weights, own.rows.size), slots[weights.size :]
        else:
            fixed, slots = weights, origins
        entries = slice(self.columns.size, self.columns.size + fixed.size)
        self.starts[rows.start : rows.stop + 1] = entries.start + own.starts()
        self.columns = np.concatenate([self.columns, own.columns])
        return Level(
            stages, rows, matrix, offset[rows], entries, fixed, slots, origins, matrix.data[nested][owners]
        )

    def cost(self) -> float:
        """Of all the derivatives at one point, in microseconds."""
        products = sum(level.matrix.nnz / 300 + level.slots.size / 100 for level in self.levels)
        return float(20 * len(self.stages) + self.width / 30 + products + self.hessian.cost)

    def __call__(self, x: Array) -> SparseExpansion:
        return SparseExpansion(self, x)


def staged(order: Sequence[Expression]) -> list[list[Stage]]:
    """The nonlinear nodes, by the number of such nodes on the longest way down from them."""
    depths: dict[Expression, int] = {}
    tiers: list[list[Atom]] = []
    for node in order:
        if node.degree and isinstance(node, Atom):
            depth = max([depths.get(arg, 0) for arg in node.args])
            if not is_linear_step(node):
                if depth == MOST_LEVELS:
                    raise TooLarge
                tiers += [[]] if depth == len(tiers) else []
                tiers[depth].append(node)
                depth += 1
            depths[node] = depth
    return [[stage_of(node) for node in tier] for tier in tiers]


class SparseExpansion:
    """An output that nothing reads is evaluated at 0, where it may have no value: so nothing warns."""

    @quietly
    def __init__(self, plan: SparseDerivatives, x: Array) -> None:
        self.plan, w = plan, np.empty(plan.width)
        w[: plan.size] = x
        self.records: list[Record] = []
        for level in plan.levels:
            rows, first = level.matrix @ w + level.offset, level.rows.start
            for stage in level.stages:
                value, record = stage.forward(rows[stage.rows.start - first : stage.rows.stop - first])
                w[stage.outputs] = value.ravel()
                self.records.append(record)
        columns, weights, constant = plan.objective
        self.value = float(weights @ w[columns]) + constant
        self.maps: Array = rows[plan.map_rows.start - first :]

    @cached_property
    @quietly
    def partials(self) -> Array:
        partials = np.empty(self.plan.owners.size)
        for stage, record in zip(self.plan.stages, self.records, strict=True):
            stage.partials(record, partials[stage.rows])
        return partials

    @cached_property
    def entries(self) -> Array:
        """Of G."""
        plan = self.plan
        entries, scaled = np.empty(plan.columns.size), np.empty(plan.levels[-1].entries.start)
        for level in plan.levels:
            own = entries[level.entries]
            own[:] = level.fixed
            if level.slots.size:
                own += np.bincount(level.slots, level.factors * scaled[level.origins], own.size)
            if level.stages:
                np.multiply(own, self.partials[plan.entry_rows[level.entries]], out=scaled[level.entries])
        return entries

    @quietly
    def adjoint(self, weight: float, multipliers: Array | None, down_to: int = 0) -> Array:
        """The derivative of weight * f + <multipliers, g> in w, complete above the level `down_to`."""
        plan = self.plan
        bars = np.zeros(plan.width)
        bars[plan.objective[0]] = weight * plan.objective[1]
        if multipliers is not None and multipliers.size:
            echoes = np.zeros(plan.map_rows.start - plan.owners.size)
            bars += plan.levels[-1].transposed @ np.concatenate([echoes, multipliers])
        for level in reversed(plan.levels[down_to:-1]):
            bars += level.transposed @ (self.partials[level.rows] * bars[plan.owners[level.rows]])
        return bars

    def gradient(self) -> Array:
        plan = self.plan
        if plan.objective[0].max(initial=0) < plan.size:
            return self.adjoint(1.0, None, len(plan.levels))[: plan.size]
        return self.adjoint(1.0, None)[: plan.size]

    def jacobian(self) -> Matrix:
        return with_entries(self.plan.jacobian, self.entries[self.plan.map_entries])

    @quietly
    def hessian_parts(self, weight: float, multipliers: Array | None) -> HessianParts:
        return self.plan.hessian(self.adjoint(weight, multipliers, 1), self.records, self.entries)

    def hessian(self, weight: float, multipliers: Array | None) -> Matrix:
        return self.plan.hessian.whole(self.hessian_parts(weight, multipliers))
