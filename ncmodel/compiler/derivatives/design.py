"""The design matrix of an objective whose terms are each a function of one affine map, as in regression."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from ncmodel.arrays import Array
from ncmodel.atoms.reductions import QuadForm
from ncmodel.compiler.derivatives.affine import affine_matrix
from ncmodel.compiler.model.couplings import Group
from ncmodel.compiler.model.layout import Layout
from ncmodel.compiler.model.terms import linear_split
from ncmodel.expressions.data import dense
from ncmodel.expressions.expression import Expression
from ncmodel.expressions.graph import walk

MOST_ENTRIES = 10_000_000
MOST_TERMS = 50


def design_matrix(smooth: Expression, groups: Sequence[Group], layout: Layout) -> Array | None:
    """The maps one above the other, each row times the root of its term's weight."""
    terms = [pair for pair in linear_split(smooth, 1.0, lambda node: node.degree > 1) if pair[1].degree > 1]
    for group in groups:
        if group.kind != "constraint":
            slope = group.function.lipschitz() / math.sqrt(group.function.size)
            terms.append((np.asarray(slope if slope < math.inf else 1.0), group.argument))
    if not 0 < len(terms) <= MOST_TERMS:
        return None
    maps = []
    for weights, term in terms:
        nodes = walk([term], lambda node: node.degree <= 1)
        affine = [node for node in nodes if node.degree == 1]
        if len(affine) != 1 or any(isinstance(node, QuadForm) for node in nodes):
            return None
        weights = np.abs(weights) if weights.shape == affine[0].shape else np.abs(weights).mean()
        maps.append((np.sqrt(weights).reshape(-1, 1), affine[0]))
    if sum(node.size for _, node in maps) * layout.size > MOST_ENTRIES:
        return None
    blocks = []
    for roots, node in maps:
        if (matrix := affine_matrix(node, layout)) is None:
            return None
        blocks.append(roots * dense(matrix))
    return np.vstack(blocks)
