"""Explicit Jacobians, for the methods that can use one: sparse for affine maps, dense for residuals."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy.sparse as sp

from ncmodel.arrays import Array
from ncmodel.atoms.arithmetic import Combination, Multiply
from ncmodel.atoms.layout import Concatenate, Index, Reshape, Scatter, Transpose
from ncmodel.atoms.products import MatMul
from ncmodel.atoms.sums import Sum
from ncmodel.compiler.model.layout import Layout
from ncmodel.compiler.model.terms import constant_arguments, matrix_and_vector
from ncmodel.expressions.atom import Atom
from ncmodel.expressions.data import dense, is_operator
from ncmodel.expressions.expression import Expression
from ncmodel.expressions.graph import walk
from ncmodel.expressions.leaves import Variable
from ncmodel.expressions.tape import Trace

MOST_ENTRIES = 20_000_000
MOST_PRODUCTS = 500  # a dense Jacobian costs one product for each row, or for each column


class TooDense(Exception):
    pass


def affine_matrix(expression: Expression, layout: Layout) -> Any:
    """The Jacobian of an affine map, dense where it mostly is; None if it would be too large."""
    if (matrix := given_matrix(expression, layout)) is not None:
        return matrix
    found: dict[Expression, Any] = {}
    try:
        for node in walk([expression], lambda node: not node.degree):
            if isinstance(node, Variable):
                found[node] = sp.eye_array(node.size, layout.size, k=layout.slices[node].start, format="csr")
            elif isinstance(node, Atom) and node.degree:
                found[node] = composed(node, [found.get(arg) for arg in node.args], layout.size)
    except TooDense:
        return None
    matrix = found.get(expression, sp.csr_array((expression.size, layout.size)))
    return matrix.toarray() if 4 * matrix.nnz > expression.size * layout.size else matrix


def given_matrix(node: Expression, layout: Layout) -> Any:
    """For c * (A @ x) + b, with x all of the variables: c * A, with no copy when c is 1."""
    factor = 1.0
    while isinstance(node, (Reshape, Combination)):
        varying = [k for k, arg in enumerate(node.args) if arg.degree]
        if len(varying) != 1 or node.args[varying[0]].size != node.size:
            return None
        factor *= node.coefficients[varying[0]] if isinstance(node, Combination) else 1.0
        node = node.args[varying[0]]
    if (found := matrix_and_vector(node)) is None:
        return None
    matrix, x = found
    x = x.args[0] if isinstance(x, Reshape) else x
    if not isinstance(x, Variable) or x.size != layout.size:
        return None
    is_sparse = 4 * (matrix.nnz if sp.issparse(matrix) else np.count_nonzero(matrix)) <= node.size * x.size
    matrix = sp.csr_array(matrix) if is_sparse else dense(matrix)
    return matrix if factor == 1 else factor * matrix


def composed(node: Atom, inner: Sequence[Any], columns: int) -> Any:
    if isinstance(node, Reshape):
        return inner[0]
    if isinstance(node, (Index, Transpose, Concatenate)):  # they only move entries: let them move numbers
        edges = np.cumsum([0, *(arg.size for arg in node.args)])
        numbers = [
            np.arange(a, a + arg.size).reshape(arg.shape) for a, arg in zip(edges, node.args, strict=False)
        ]
        blocks = [
            sp.csr_array((arg.size, columns)) if J is None else J
            for J, arg in zip(inner, node.args, strict=True)
        ]
        whole = blocks[0] if len(blocks) == 1 else sp.vstack(blocks, format="csr")
        return whole[np.ravel(node.evaluate(*numbers))]
    total = None
    for k, matrix in enumerate(inner):
        if matrix is not None:
            local = local_matrix(node, k)
            if np.diff(matrix.indptr)[local.indices].sum() > 20 * MOST_ENTRIES:
                raise TooDense
            total = local @ matrix if total is None else total + local @ matrix
    if total is None or total.nnz > MOST_ENTRIES:
        raise TooDense
    return total


def local_matrix(node: Atom, k: int) -> Any:
    """The Jacobian of a linear step in argument k."""
    arg, data = node.args[k], constant_arguments(node)
    outputs, inputs = np.arange(node.size), np.arange(arg.size)
    if isinstance(node, (Combination, Multiply)):
        sources = np.broadcast_to(inputs.reshape(arg.shape), node.shape).ravel()
        factors = np.broadcast_to(node.partial(k, data, None), node.shape).ravel()
        return sp.csr_array((factors, (outputs, sources)), shape=(node.size, arg.size))
    if isinstance(node, (Sum, Scatter)):
        targets = node.pullback(0, outputs.reshape(node.shape), data, None).ravel().astype(np.intp)
        return sp.csr_array((np.ones(arg.size), (targets, inputs)), shape=(node.size, arg.size))
    if isinstance(node, MatMul) and not is_operator(factor := data[1 - k]):
        rows = factor.reshape(1, -1) if factor.ndim == 1 else factor if k else factor.T
        copies = arg.size // rows.shape[1]
        if copies * (rows.nnz if sp.issparse(rows) else np.count_nonzero(rows)) > MOST_ENTRIES:
            raise TooDense
        pair = (sp.csr_array(rows), sp.eye_array(copies))
        return pair[0] if copies == 1 else sp.kron(*(pair if k else pair[::-1]), format="csr")
    if node.size > MOST_PRODUCTS or node.size * arg.size > MOST_ENTRIES:
        raise TooDense
    units = np.eye(node.size).reshape(-1, *node.shape)
    return sp.csr_array(np.array([np.ravel(node.pullback(k, unit, data, None)) for unit in units]))


def dense_jacobian(trace: Trace, layout: Layout) -> Array:
    """Of a tape's one flat output."""
    rows = trace.outputs[0].size
    if rows < layout.size:
        return np.array([layout.pack(trace.pullback([unit])) for unit in np.eye(rows)])
    units = (layout.unpack(layout.tied(unit)) for unit in np.eye(layout.size))
    return np.array([trace.pushforward(unit)[0] for unit in units]).T
