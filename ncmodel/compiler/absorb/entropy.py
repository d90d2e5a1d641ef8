"""Convex x log x terms of single entries, moved from f into h: they have a prox, and no bounded slope."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ncmodel.arrays import Array
from ncmodel.atoms.arithmetic import Multiply
from ncmodel.atoms.elementwise import Entr, KlDiv, Log
from ncmodel.atoms.products import MatMul
from ncmodel.compiler.absorb.assembly import Assembly
from ncmodel.compiler.absorb.recognise import as_selection
from ncmodel.compiler.model.layout import Layout
from ncmodel.compiler.model.terms import linear_split, weighted_sum
from ncmodel.expressions.data import dense
from ncmodel.expressions.expression import Expression
from ncmodel.expressions.leaves import Constant
from ncmodel.proximal import ProxFunction
from ncmodel.proximal.entropy import FLOOR, Entropy


class Moved(NamedTuple):
    """f and h after the move."""

    smooth: Expression
    h: ProxFunction
    entries: Array
    entropy: Entropy  # what f gave up


class Piece(NamedTuple):
    """sum(weights * z log z + slopes * z) + constant, for z = x[entries]."""

    entries: Array
    weights: Array
    slopes: Array
    constant: float


def move_entropy(smooth: Expression, h: Assembly, layout: Layout) -> Moved | None:
    weights, slopes = np.zeros(layout.size), np.zeros(layout.size)
    rest: list[tuple[Array, Expression]] = []
    for factors, node in linear_split(smooth, 1.0, lambda node: node.degree > 2):
        piece = as_piece(factors, node, layout)
        if piece is None or not is_plain(h, piece.entries):
            rest.append((factors, node))
            continue
        np.add.at(weights, piece.entries, piece.weights)
        np.add.at(slopes, piece.entries, piece.slopes)
        rest.append((np.ones(()), Constant(piece.constant)))
    weights, slopes = layout.tied(weights), layout.tied(slopes)
    entries = np.flatnonzero(weights)
    if not entries.size:
        return None
    box, own = h.separable(entries), Entropy(weights[entries], slopes[entries])
    whole = Entropy(own.weights, own.slopes + box.right, np.maximum(box.lower, FLOOR), box.upper)
    return Moved(weighted_sum(rest), h.function_with(entries, whole), entries, own)


def is_plain(h: Assembly, entries: Array) -> bool:
    """Whether h is linear on the positive values of these entries, between its bounds."""
    box = h.separable(entries)
    return not (h.owners(entries) or np.any(box.center) or np.any(box.quadratic) or np.any(box.upper < FLOOR))


def as_piece(factors: Array, node: Expression, layout: Layout) -> Piece | None:
    """<factors, node>, if the node is made of products a log b in which a and b scale the same entries."""
    shift: Array | float = 0.0
    constant = 0.0
    if isinstance(node, Entr):
        a, b, factors = node.args[0], node.args[0], -factors
    elif isinstance(node, KlDiv) and not node.args[1].degree:
        a, b, target = node.args[0], node.args[0], dense(node.args[1].value)
        shift, constant = -1 - np.log(target), float(np.sum(factors * target))
    elif is_product(node) and len(logs := [arg for arg in node.args if isinstance(arg, Log)]) == 1:
        a, b = node.args[node.args[0] is logs[0]], logs[0].args[0]
    else:
        return None
    if a.shape != b.shape or factors.size > a.size:
        return None
    outer, inner = as_selection(a, layout), as_selection(b, layout)
    if outer is None or inner is None or not np.array_equal(outer.entries, inner.entries):
        return None
    weights = np.broadcast_to(factors, a.shape).ravel() * outer.scale
    slopes = weights * (np.log(inner.scale) + np.broadcast_to(shift, a.shape).ravel())
    if outer.offset.any() or inner.offset.any() or (weights < 0).any() or not np.isfinite(slopes).all():
        return None
    return Piece(outer.entries, weights, slopes, constant)


def is_product(node: Expression) -> bool:
    return isinstance(node, Multiply) or (isinstance(node, MatMul) and node.args[0].ndim == 1)
