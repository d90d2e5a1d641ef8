"""f in a few entries of the flat vector, the others being 0: matrices keep only those columns."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from ncmodel.arrays import Array
from ncmodel.atoms.arithmetic import Combination
from ncmodel.atoms.layout import Reshape, Scatter
from ncmodel.atoms.products import MatMul
from ncmodel.atoms.reductions import QuadForm, SumSquares
from ncmodel.atoms.sums import Sum
from ncmodel.compiler.lower.kernels.entries import Slice
from ncmodel.compiler.lower.kernels.memo import Memo
from ncmodel.compiler.lower.kernels.products import Product, columns_of
from ncmodel.compiler.model.layout import Layout
from ncmodel.compiler.model.terms import matrix_and_vector, matrix_of, rebuilt
from ncmodel.expressions.atom import Atom, Elementwise
from ncmodel.expressions.data import dense
from ncmodel.expressions.expression import Expression
from ncmodel.expressions.graph import walk
from ncmodel.expressions.leaves import Constant, Variable


class Subset(NamedTuple):
    """A vector that is `part` at `places`, and constant elsewhere."""

    part: Expression
    places: Array
    rest: Array | None  # 0 at `places`; None if it is 0 everywhere


class Subsets:
    def __init__(self, smooth: Expression, layout: Layout, memo: Memo) -> None:
        self.memo = memo
        self.layout, self.order = layout, walk([smooth], lambda node: not node.degree)

    def pays(self) -> bool:
        """Whether most of the work in f is on columns that can be left out."""
        entrywise: set[Expression] = set()
        saved = other = 0
        for node in self.order:
            varying = [arg for arg in node.args if arg.degree]
            follows = all(arg in entrywise for arg in varying)
            if node.degree and node.ndim == 1 and follows and isinstance(node, (Variable, Elementwise)):
                entrywise.add(node)
            elif node.degree:
                work = sum(np.size(m) for arg in node.args if (m := matrix_of(arg)) is not None)
                if follows and (matrix_and_vector(node) or isinstance(node, QuadForm)):
                    saved += work
                else:
                    other += work + node.size
        return saved > max(10 * other, 100_000) and len(self.layout.variables) <= 20

    def __call__(self, index: Array) -> tuple[Expression, Variable]:
        """f of a new variable that holds the entries `index`, which ascend."""
        z = Variable(index.size, "z")
        subsets: dict[Expression, Subset] = {}
        new: dict[Expression, Expression] = {}
        for node in self.order:
            found: Subset | Expression = node
            if isinstance(node, Variable):
                where = self.layout.slices[node]
                start, stop = np.searchsorted(index, [where.start, where.stop]).tolist()
                part = (
                    z
                    if stop - start == z.size
                    else Slice(z, slice(start, stop), (stop - start,), (stop - start,))
                )
                found = Subset(part, index[start:stop] - where.start, None)
                found = found if node.ndim == 1 else Reshape(widened(found, node.size), node.shape)
            elif node.degree and isinstance(node, Atom):
                varying = [subsets.get(arg) for arg in node.args if arg.degree]
                first = varying[0]
                alike = first is not None and all(x is not None and x.places is first.places for x in varying)
                narrow = (
                    narrowed(node, [subsets.get(arg) for arg in node.args], first, self.memo)
                    if first and alike
                    else None
                )
                if narrow is None:
                    new.update({x: widened(subsets[x], x.size) for x in node.args if x not in new})
                found = rebuilt(node, new) if narrow is None else narrow
            if isinstance(found, Subset):
                subsets[node] = found
            else:
                new[node] = found
        return new[self.order[-1]], z


def kept_columns(matrix: Any, index: Array, memo: Memo) -> Any:
    """Columns are slow to pick from a matrix that lies by rows, so those of the last subset are reused."""
    if not isinstance(matrix, np.ndarray) or matrix.flags.f_contiguous or not index.size:
        return columns_of(matrix, index)
    known = memo.of(matrix)
    old_index, old = known.get("columns", (index[:0], None))
    if np.array_equal(old_index, index):
        rows = old
    elif old_index.size:
        places = np.minimum(np.searchsorted(old_index, index), old_index.size - 1)
        rows, missing = old.take(places, axis=0), old_index[places] != index
        rows[missing] = matrix.T[index[missing]]
    else:
        rows = np.ascontiguousarray(matrix.T[index])
    known["columns"] = index, rows
    return rows.T


def widened(x: Subset, size: int) -> Expression:
    return plus(Scatter(x.part, x.places, (size,)), x.rest)


def plus(x: Expression, constant: Any) -> Expression:
    return x if constant is None else Combination([x, Constant(constant)], [1.0, 1.0], x.shape)


def narrowed(node: Atom, args: Sequence[Subset | None], x: Subset, memo: Memo) -> Subset | Expression | None:
    """The node from the subsets among its arguments, of which x is the first; None if it needs them whole."""
    part, index, rest = x
    if any(
        subset is None and not isinstance(arg, Constant) for subset, arg in zip(args, node.args, strict=True)
    ):
        return None
    if isinstance(node, Elementwise):
        return entrywise(node, args, index)
    if (found := matrix_and_vector(node)) is not None:
        return plus(
            Product(kept_columns(found[0], index, memo), part), None if rest is None else found[0] @ rest
        )
    if isinstance(node, QuadForm) and rest is None and (matrix := matrix_of(node.args[1])) is not None:
        return QuadForm(part, Constant(columns_of(matrix[index], index)), node.symmetric)
    if isinstance(node, SumSquares):
        return plus(SumSquares(part), None if rest is None else rest @ rest)
    if isinstance(node, Sum) and not node.shape:
        return plus(Sum(part, (0,)), None if rest is None else rest.sum())
    if isinstance(node, MatMul) and not node.shape and None in args:
        weights = dense(node.args[args[1] is None].evaluate_data())
        return plus(MatMul(Constant(weights[index]), part), None if rest is None else weights @ rest)
    return None


def entrywise(node: Elementwise, args: Sequence[Subset | None], index: Array) -> Subset | None:
    pairs = list(zip(args, node.args, strict=True))
    if node.ndim != 1 or any(subset is not None and arg.shape != node.shape for subset, arg in pairs):
        return None
    parts, rests = [], []
    for subset, arg in pairs:
        if subset is None:
            data = dense(arg.evaluate_data())
            parts.append(arg if data.size == 1 else Constant(data[index]))
            rests.append(data)
        else:
            parts.append(subset.part)
            rests.append(np.zeros(node.shape) if subset.rest is None else subset.rest)
    rest = np.array(node.evaluate(*rests))
    rest[index] = 0.0
    if not np.isfinite(rest).all():
        return None
    part = node.with_args(parts)
    part.shape = index.shape
    return Subset(part, index, rest if rest.any() else None)
