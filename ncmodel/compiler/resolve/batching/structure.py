"""Which nodes of a graph are alike: the same atoms in the same shapes, on any data and indices."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Callable, Hashable, Iterable, Sequence
from typing import Any, TypeVar

import numpy as np
import scipy.sparse as sp

from ncmodel.atoms.layout import Concatenate, Index, Reshape, Transpose
from ncmodel.atoms.powers import FixedPower
from ncmodel.atoms.products import Einsum, MatMul
from ncmodel.atoms.reductions import QuadForm, SumSquares
from ncmodel.atoms.sums import Cumsum, Sum
from ncmodel.atoms.tags import Tag
from ncmodel.compiler.resolve.batching.terms import Terms, addends, flattened
from ncmodel.expressions.atom import Atom, Elementwise, RowReduction
from ncmodel.expressions.data import COPY_BELOW
from ncmodel.expressions.expression import Expression
from ncmodel.expressions.graph import walk
from ncmodel.expressions.leaves import Constant, Named

MANY = 16  # like terms, pieces or constraints; fewer are left as the user wrote them
LARGE = 10_000  # entries; beside the work on so many, Python's share is small already
FEW_SOURCES = 4  # a group that draws on no more sets of variables than this is split by them
INDEX_CHAIN = 4
BATCHED = (
    *(Elementwise, RowReduction, Index, Reshape, Transpose, Concatenate, Sum, Cumsum),
    *(MatMul, Einsum, SumSquares, QuadForm, Tag),
)

Item = TypeVar("Item")


def index_chain(node: Expression) -> tuple[Expression, list[Atom]]:
    """What X[i].T[j] takes its entries from, and the steps from there."""
    steps: list[Atom] = []
    while isinstance(node, (Index, Transpose)) and len(steps) < INDEX_CHAIN:
        steps.append(node)
        node = node.args[0]
    return node, steps[::-1]


def is_sum_of_picks(node: Expression) -> bool:
    """sum(x[list]), which is like any other such sum, however long its list."""
    if not isinstance(node, Sum) or node.shape or not node.is_smooth:
        return False
    return isinstance(picks := node.args[0], Index) and not picks.is_basic and picks.size <= LARGE


def data_key(data: Any) -> Hashable:
    """Equal only for equal data. Large data is never copied, so it is known by its place in memory."""
    if sp.issparse(data):
        return data.shape, data_key(data.data), data_key(data.indices), data_key(data.indptr)
    if not isinstance(data, (np.ndarray, np.generic)):
        return id(data)
    if data.size < COPY_BELOW:
        return data.shape, data.tobytes()
    return data.shape, data.strides, data.__array_interface__["data"][0]


def grouped(items: Iterable[Item], key: Callable[[Item], Hashable]) -> list[list[Item]]:
    groups: dict[Hashable, list[Item]] = {}
    for item in items:
        groups.setdefault(key(item), []).append(item)
    return list(groups.values())


class Structure:
    """Signatures of nodes, as integers. Nodes with one signature can be batched by one rule."""

    def __init__(self, roots: Sequence[Expression], order: Sequence[Expression]) -> None:
        self.uses = uses = dict.fromkeys(order, 0)
        for root in roots:
            uses[root] += 1
        for node in reversed(order):
            # Indexing is repeated freely, so each of its uses is a use of its argument.
            count = uses[node] if isinstance(node, Index) else 1
            for arg in () if node.opaque else node.args:
                uses[arg] += count
        self.exponents = Counter(node.exponent for node in order if isinstance(node, FixedPower))
        self.sums: dict[Expression, Terms | None] = {}
        self.numbers: dict[Hashable, int] = {}
        self.signatures: dict[Expression, int] = {}
        self.roles: dict[Expression, int] = {}  # the signature as a parent sees it
        self.sources: dict[Expression, int] = {}  # a hash of the variables and shared nodes below
        self.values: dict[Expression, int] = {}
        self.by_value: set[int] = set()  # signatures that only equal nodes have

    def terms(self, node: Expression) -> Terms | None:
        if node not in self.sums:
            self.sums[node] = flattened(node, self.uses)
        return self.sums[node]

    def is_shared(self, node: Expression) -> bool:
        return isinstance(node, Named) or (self.uses[node] > 1 and not isinstance(node, (Index, Constant)))

    def number(self, key: Hashable) -> int:
        return self.numbers.setdefault(key, len(self.numbers))

    def signature(self, node: Expression) -> int:
        if node not in self.signatures:
            self.describe(node)
        return self.signatures[node]

    def role(self, node: Expression) -> int:
        self.signature(node)
        return self.roles[node]

    def alike(
        self, items: Iterable[Item], key: Callable[[Item], Hashable], sources: Callable[[Item], Hashable]
    ) -> list[list[Item]]:
        """Groups of items with one key. Terms in x stay apart from those in y, where such sets are few."""
        found: list[list[Item]] = []
        for group in grouped(items, key):
            parts = grouped(group, sources) if len(group) >= MANY else [group]
            found += parts if len(parts) <= FEW_SOURCES else [group]
        return found

    def describe(self, root: Expression) -> None:
        signatures, roles, sources = self.signatures, self.roles, self.sources
        stack: list[tuple[Expression, Sequence[Expression] | None]] = [(root, None)]
        while stack:
            node, operands = stack.pop()
            if operands is None:
                if node in signatures:
                    continue
                operands = self.operands(node)
                if operands:
                    stack.append((node, operands))
                    stack += [(operand, None) for operand in operands]
                    continue
            key = self.key(node, operands)
            shared = self.is_shared(node)
            signature = self.number(("value", self.value(node)) if key is None else key)
            signatures[node] = roles[node] = signature
            if key is None:
                self.by_value.add(signature)
            elif shared and node.args and node.is_smooth:
                # The states of a recurrence all differ, but the terms built on them need not.
                roles[node] = self.number(("shared", node.shape, min(node.degree, 3)))
            sources[node] = id(node) if shared else hash(frozenset([sources[part] for part in operands]))

    def operands(self, node: Expression) -> Sequence[Expression]:
        if not isinstance(node, BATCHED) or not isinstance(node, Atom):
            return ()
        if isinstance(node, Index):
            return index_chain(node)[:1]
        if is_sum_of_picks(node):
            return index_chain(node.args[0])[:1]
        terms = self.terms(node)
        return node.args if terms is None else list(terms.weights)

    def key(self, node: Expression, operands: Sequence[Expression]) -> Any:
        """What like nodes have in common; None for a node that is like only its equals."""
        shape, roles = node.shape, self.roles
        if isinstance(node, Index):
            is_row = isinstance(operands[0], Constant) and sp.issparse(operands[0].data)
            fits = 0 < math.prod(shape) <= (math.inf if is_row else LARGE)
            return (Index, shape, roles[operands[0]]) if fits else None
        if is_sum_of_picks(node):
            return "picks", roles[operands[0]]
        if isinstance(node, Constant):
            return (Constant, shape) if not shape or self.is_stackable(node) else None
        if shape and not 0 < math.prod(shape) <= LARGE:
            return None
        if isinstance(node, Named):
            return type(node), shape
        if not isinstance(node, BATCHED) or not isinstance(node, Atom):
            return None
        if (terms := self.sums[node]) is not None:
            return "sum", shape, self.census(terms, node.is_smooth)
        if node.takes_operators:
            return type(node), node.settings(), *map(self.factor_role, operands)
        if addends(node) is not None:
            return None
        settings = node.settings()
        if type(node) is FixedPower and self.exponents[node.exponent] < MANY and node.is_smooth:
            settings = "whole" if node.exponent >= 0 and node.exponent.is_integer() else "fractional"
        return type(node), shape, settings, *[roles[operand] for operand in operands]

    def is_stackable(self, constant: Constant) -> bool:
        return isinstance(constant.data, np.ndarray) and 0 < constant.data.size < COPY_BELOW

    def factor_role(self, factor: Expression) -> Hashable:
        """A product may also stack sparse factors; a matrix that many products share is never repeated."""
        if factor.ndim == 2 and self.uses[factor] >= MANY and not factor.degree:
            return "value", self.value(factor)
        if isinstance(factor, Constant) and sp.issparse(factor.data) and factor.data.nnz < COPY_BELOW:
            return "sparse", factor.shape
        return self.roles[factor]

    def census(self, terms: Terms, is_smooth: bool) -> Hashable:
        """The kinds of term in a sum. Smooth sums of any lengths are alike: only one and many differ."""
        kinds = sorted([self.roles[term] for term in terms.weights])
        if len(kinds) <= 2 or not is_smooth:
            return tuple(kinds)
        return tuple(kind for k, kind in enumerate(kinds) if k < 2 or kind != kinds[k - 2])

    def value(self, root: Expression) -> int:
        """A number that two nodes share only if they are the same function."""
        values = self.values
        for node in () if root in values else walk([root], values.__contains__):
            if node in values:
                continue
            if isinstance(node, Atom) and not node.opaque:
                key: Any = (type(node), node.shape, node.settings(), *[values[arg] for arg in node.args])
            else:
                key = data_key(node.data) if isinstance(node, Constant) else id(node)
            values[node] = self.number(("equal", key))
        return values[root]
