"""Batching of sums: the like terms within one, and many like sums at once."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np
import scipy.sparse as sp

from ncmodel.arrays import Array, Shape
from ncmodel.atoms.arithmetic import Combination
from ncmodel.atoms.layout import Index
from ncmodel.atoms.products import MatMul
from ncmodel.atoms.sums import Sum
from ncmodel.compiler.batching.indices import coordinates_of
from ncmodel.compiler.batching.products import as_matrix
from ncmodel.compiler.batching.stacks import Rule, Stack, reshape, weighted
from ncmodel.compiler.batching.structure import Structure
from ncmodel.compiler.batching.terms import Terms
from ncmodel.expressions.expression import Expression
from ncmodel.expressions.leaves import Constant

SHORT = 4  # like terms in each sum, up to which they stay separate operands


def total(terms: Stack, weights: Array) -> Expression:
    """The weighted sum of the members."""
    if terms.is_uniform:
        return Combination([terms.source], [math.fsum(weights)], terms.shape)
    array = terms.array()
    if np.any(weights != weights[0]):
        return Sum(weighted(array, weights), (0,))
    if isinstance(array, Sum) and not terms.shape:
        array = array.args[0]  # a sum of sums of squares is one sum of squares
    axes = (0,) if terms.shape else tuple(range(array.ndim))
    return Combination([Sum(array, axes)], [float(weights[0])], terms.shape).simplified()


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


def collected(nodes: list[Expression], weights: Array, owners: list[int]) -> Rule:
    """The sums as one matrix product. Entries of one array are read from it directly."""
    count, shape = owners[-1] + 1, nodes[0].shape
    if not shape and all(isinstance(node, Index) for node in nodes):
        source, coordinates = yield from coordinates_of(nodes)
        if source.degree <= 1 and source.size <= 10 * len(nodes):
            columns = np.ravel_multi_index(coordinates, source.shape)
            matrix = sp.csr_array((weights, (owners, columns)), shape=(count, source.size))
            return Stack.of(MatMul(as_matrix(matrix), reshape(source, (source.size,))))
    terms: Stack = yield nodes
    if terms.rows is None:
        return Stack.of(weighted(terms._replace(length=count).array(), np.bincount(owners, weights)))
    length = terms.source.shape[0]
    matrix = sp.csr_array((weights, (owners, terms.rows)), shape=(count, length))
    flat = reshape(terms.source, (length, math.prod(shape)) if shape else (length,))
    # In a dense matrix, a zero would meet terms of other sums, which may be infinite.
    factor = as_matrix(matrix) if flat.degree <= 1 else Constant(matrix)
    return Stack.of(reshape(MatMul(factor, flat), (count, *shape)))
