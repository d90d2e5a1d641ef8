"""How much work a model's oracles take, from the sizes in its graph."""

from __future__ import annotations

import math
from collections.abc import Sequence

import scipy.sparse as sp

from ncmodel.atoms.products import Einsum, MatMul
from ncmodel.atoms.reductions import QuadForm
from ncmodel.expressions.atom import Atom
from ncmodel.expressions.expression import Expression
from ncmodel.expressions.graph import walk
from ncmodel.expressions.leaves import Constant
from ncmodel.linalg.contraction import lengths_of
from ncmodel.solvers.oracles import Work


def work_of(roots: Sequence[Expression]) -> Work:
    nodes, dense, sparse, entries, is_opaque = 0, 0.0, 0.0, 0.0, False
    for node in walk(roots, lambda node: not node.degree):
        if not (node.degree and isinstance(node, Atom)):
            continue
        nodes, entries, is_opaque = nodes + 1, entries + node.size, is_opaque or node.is_black_box
        if isinstance(node, Einsum):
            dense += len(node.args) * math.prod(
                lengths_of(node.inputs, [x.shape for x in node.args]).values()
            )
        elif isinstance(node, (MatMul, QuadForm)):
            a, b = node.args
            products = b.size if isinstance(node, QuadForm) else node.size * a.shape[-1]
            matrix = next((x for x in (a, b) if isinstance(x, Constant) and sp.issparse(x.data)), None)
            if matrix is None:
                dense += products
            else:
                sparse += products * matrix.data.nnz / matrix.size
    return Work(
        6 * nodes + dense / 1500 + sparse / 300 + entries / 300, dense, sparse + entries / 10, is_opaque
    )
