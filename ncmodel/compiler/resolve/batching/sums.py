"""Batching of sums: the like terms within one, and many like sums at once."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy.sparse as sp

from ncmodel.arrays import Array, Shape
from ncmodel.atoms.arithmetic import Combination
from ncmodel.atoms.layout import Index
from ncmodel.atoms.products import MatMul
from ncmodel.atoms.sums import Sum
from ncmodel.compiler.resolve.batching.indices import coordinates_of
from ncmodel.compiler.resolve.batching.nodes import others
from ncmodel.compiler.resolve.batching.products import as_matrix
from ncmodel.compiler.resolve.batching.stacks import Rule, Stack, reshape, weighted
from ncmodel.compiler.resolve.batching.structure import Structure
from ncmodel.compiler.resolve.batching.terms import Terms
from ncmodel.expressions.expression import Expression
from ncmodel.expressions.leaves import Constant
from ncmodel.expressions.text import Written

SHORT = 4  # like terms in each sum, up to which they stay separate operands


def total(members: Sequence[Expression], terms: Stack, weights: Array) -> tuple[float, Expression]:
    """The weighted sum of the members, as a factor and a node that prints as their sum."""
    if terms.is_uniform:
        return math.fsum(weights), terms.source
    array, factor, first = terms.array(), float(weights[0]), members[0]
    if np.any(weights != factor):
        node, first, factor = Sum(weighted(array, weights), (0,)), factor * first, 1.0
    else:
        if isinstance(array, Sum) and not terms.shape:
            array = array.args[0]  # a sum of sums of squares is one sum of squares
        node = Sum(array, (0,) if terms.shape else tuple(range(array.ndim)))
    node.written = Written("+", (first, others(members)), {}) if len(members) > 1 else first.written
    node.origin = members[0]
    return factor, node


def stack_sums(sums: Sequence[Terms], shape: Shape, structure: Structure) -> Rule:
    """Each kind of term is batched over all the sums, which may differ in length."""
    count = len(sums)
    kinds: dict[int, tuple[list[Expression], list[float], list[int]]] = {}
    for owner, terms in enumerate(sums):
        for term, weight in terms.weights.items():
            nodes, factors, owners = kinds.setdefault(structure.roles[term], ([], [], []))
            nodes.append(term)
            factors.append(weight)
            owners.append(owner)
    parts: list[tuple[Stack, Array]] = []
    for nodes, factors, owners in kinds.values():
        weights, each = np.array(factors), len(nodes) // count
        is_regular = bool(np.all(np.bincount(owners) == each))
        if is_regular and each <= SHORT:
            for k in range(each):
                parts.append(((yield nodes[k::each]), weights[k::each]))
        elif is_regular and (np.all(weights == weights[0]) or not all(node.is_smooth for node in nodes)):
            array = reshape(weighted((yield nodes).array(), weights), (count, each, *nodes[0].shape))
            parts.append((Stack.of(Sum(array, (1,))), np.ones(count)))
        else:
            parts.append(((yield from collected(nodes, weights, owners)), np.ones(count)))
    offsets = np.array([terms.offset for terms in sums])
    if offsets.any() or not parts:
        same = np.all(offsets == offsets[0])
        constant = Stack(Constant(offsets[0]), None, count) if same else Stack.of(Constant(offsets))
        parts.append((constant, np.ones(count)))
    return combined(parts, shape)


def combined(parts: Sequence[tuple[Stack, Array]], shape: Shape) -> Stack:
    count, args, coefficients, varies = parts[0][0].length, [], [], False
    for part, weights in parts:
        arg, same = part.aligned(len(shape)), bool(np.all(weights == weights[0]))
        if not same:
            arg = weighted(reshape(arg, (1,) * (1 + len(shape) - arg.ndim) + arg.shape), weights)
        args.append(arg)
        coefficients.append(float(weights[0]) if same else 1.0)
        varies = varies or not (same and part.is_uniform)
    node = Combination(args, coefficients, (count, *shape) if varies else shape).simplified()
    return Stack.of(node) if varies else Stack(node, None, count)


def stack_picks(members: Sequence[Expression]) -> Rule:
    """Sums of picked entries."""
    picks = [member.args[0] for member in members]
    if len({part.shape for part in picks}) == 1 and picks[0].size:
        array = (yield picks).array()
        return Stack.of(Sum(array, tuple(range(1, array.ndim))))
    source, coordinates = yield from coordinates_of(picks, ragged=True)
    owners = np.arange(len(picks)).repeat([part.size for part in picks])
    return from_entries(source, coordinates, np.ones(owners.size), owners, len(picks))


def from_entries(
    source: Expression, coordinates: Sequence[Array], weights: Array, owners: Any, count: int
) -> Stack:
    """Weighted sums of an array's entries, as one matrix product."""
    if source.size <= 10 * weights.size:
        flat, columns = reshape(source, (source.size,)), np.ravel_multi_index(coordinates, source.shape)
    else:
        flat, columns = Index(source, tuple(coordinates)), np.arange(weights.size)
    return Stack.of(summing(sp.csr_array((weights, (owners, columns)), shape=(count, flat.size)), flat))


def summing(matrix: Any, terms: Expression) -> Expression:
    # In a dense matrix, a zero would meet terms of other sums, which may be infinite.
    return MatMul(as_matrix(matrix) if terms.degree <= 1 else Constant(matrix), terms)


def collected(nodes: list[Expression], weights: Array, owners: list[int]) -> Rule:
    """The sums as one matrix product."""
    count, shape = owners[-1] + 1, nodes[0].shape
    if not shape and all(isinstance(node, Index) for node in nodes):
        source, coordinates = yield from coordinates_of(nodes)
        return from_entries(source, coordinates, weights, owners, count)
    terms: Stack = yield nodes
    if terms.rows is None:
        return Stack.of(weighted(terms._replace(length=count).array(), np.bincount(owners, weights)))
    length = terms.source.shape[0]
    matrix = sp.csr_array((weights, (owners, terms.rows)), shape=(count, length))
    flat = reshape(terms.source, (length, math.prod(shape)) if shape else (length,))
    return Stack.of(reshape(summing(matrix, flat), (count, *shape)))
