"""Recognise f as a linear model: losses that treat the rows of affine maps apart, and quadratic forms."""

from __future__ import annotations

from functools import cached_property

import numpy as np

from ncmodel.arrays import Array, inner
from ncmodel.atoms.arithmetic import Combination
from ncmodel.atoms.layout import Concatenate, Index, Reshape, Transpose
from ncmodel.atoms.products import MatMul
from ncmodel.atoms.reductions import QuadForm, SumSquares
from ncmodel.atoms.sums import Sum
from ncmodel.atoms.tags import Tag
from ncmodel.compiler.derivatives.affine import affine_matrix
from ncmodel.compiler.lower.kernels.memo import Memo
from ncmodel.compiler.lower.regression.designs import Block, Design
from ncmodel.compiler.lower.regression.losses import Loss
from ncmodel.compiler.lower.regression.model import Regression
from ncmodel.compiler.lower.regression.terms import DataTerm, OwnTerm, QuadraticTerm, Term
from ncmodel.compiler.model.layout import Layout
from ncmodel.compiler.model.nodes import Magnitude
from ncmodel.compiler.model.terms import (
    linear_split,
    matrix_and_vector,
    matrix_of,
    weighted_sum,
)
from ncmodel.expressions.atom import Elementwise, RowReduction
from ncmodel.expressions.data import dense
from ncmodel.expressions.expression import Expression
from ncmodel.expressions.graph import walk
from ncmodel.expressions.leaves import Constant, Variable
from ncmodel.expressions.tape import Tape
from ncmodel.solvers.oracles import LinearModel

__all__ = ["LinearModels"]

MOST_TERMS = 12  # each is evaluated on its own; a model with more is better served by one tape
MOST_NODES = 60  # in one term
MOST_MIXED = 100  # entries of a row that its loss mixes: each costs a product to read
MOST_ROW_ENTRIES = 20_000_000  # in the Hessians of all such rows

Weighted = tuple[Array, Expression]


class LinearModels:
    """`Composite.linear_model`. It reads the graph on the first call."""

    def __init__(self, smooth: Expression, layout: Layout, memo: Memo) -> None:
        self.smooth, self.layout, self.memo = smooth, layout, memo

    @cached_property
    def found(self) -> Regression | None:
        return recognised(self.smooth, self.layout, self.memo)

    def __call__(self) -> LinearModel | None:
        found = self.found
        return found and Regression([term.fresh() for term in found.terms], found.linear, found.constant)


def recognised(smooth: Expression, layout: Layout, memo: Memo) -> Regression | None:
    """None if f is no linear model, or holds no data."""
    if layout.symmetric or smooth.depth > MOST_NODES:
        return None
    summands = linear_split(smooth, 1.0, lambda node: node.degree > 1)
    curved = [pair for pair in summands if pair[1].degree > 1]
    if not 0 < len(curved) <= MOST_TERMS:
        return None
    terms: list[Term] = []
    by_map: dict[Expression, list[Weighted]] = {}
    mixing: set[Expression] = set()
    for weights, node in curved:
        if (form := quadratic_form(weights, node, layout)) is not None:
            terms.append(form)
        elif (found := map_under(node)) is not None:
            by_map.setdefault(found[0], []).append((weights, node))
            mixing.update([found[0]] if found[1] else [])
        else:
            return None
    linear, constant = np.zeros(layout.size), 0.0
    straight = [pair for pair in summands if pair[1].degree == 1]
    leaves = linear_split(weighted_sum(straight), 1.0, lambda node: node not in by_map) if straight else []
    for weights, node in [*leaves, *(pair for pair in summands if not pair[1].degree)]:
        if node in by_map:
            by_map[node].append((weights, node))
        elif isinstance(node, Variable):
            linear[layout.slices[node]] += weights.ravel()
        elif node.degree:
            return None
        else:
            constant += inner(weights, dense(node.value))
    for image, losses in by_map.items():
        if (term := term_of(image, Loss(image, losses, image in mixing), layout, memo)) is None:
            return None
        terms.append(term)
    if all(isinstance(term, OwnTerm) for term in terms):
        return None
    return Regression(terms, linear, constant)


def quadratic_form(weights: Array, node: Expression, layout: Layout) -> QuadraticTerm | None:
    if not (isinstance(node, QuadForm) and node.symmetric):
        return None
    matrix, places = matrix_of(node.args[1]), places_of(node.args[0], layout)
    if matrix is None or places is None or not are_distinct(places):
        return None
    return QuadraticTerm(matrix, 2 * float(weights), places, layout.size)


def map_under(term: Expression) -> tuple[Expression, bool] | None:
    """The one affine map whose rows the term treats apart, and whether it mixes the entries of a row."""
    nodes = [node for node in walk([term], lambda node: node.degree <= 1) if node.degree]
    images = {stripped(node) for node in nodes if node.degree == 1}
    if len(images) != 1 or len(nodes) > MOST_NODES:
        return None
    image, mixes = images.pop(), False
    for node in nodes:
        if node.degree == 1 or (node is term and isinstance(node, SumSquares)):
            continue
        varying = [arg for arg in node.args if arg.degree]
        is_entrywise = isinstance(node, (Elementwise, Magnitude, Tag))
        if is_entrywise and all(arg.shape == node.shape for arg in varying):
            continue
        keeps_rows = image.ndim == 2 and all(x.shape[:1] == image.shape[:1] for x in (node, *varying))
        along_rows = isinstance(node, (RowReduction, Reshape)) or (
            isinstance(node, Sum) and node.axes == (1,)
        )
        if not (keeps_rows and (along_rows or (is_entrywise and all(x.ndim == 2 for x in varying)))):
            return None
        mixes = True
    is_large = mixes and (image.shape[1] > MOST_MIXED or image.size * image.shape[1] > MOST_ROW_ENTRIES)
    return None if is_large else (image, mixes)


def stripped(node: Expression) -> Expression:
    """An affine node without the shifts and scalings of single entries, which can be left to the loss."""
    while isinstance(node, (Elementwise, Tag)):
        varying = [arg for arg in node.args if arg.degree]
        if len(varying) != 1 or varying[0].shape != node.shape:
            break
        node = varying[0]
    return node


def places_of(node: Expression, layout: Layout) -> Array | None:
    """Where the node's entries lie in x, if it only picks entries of variables."""
    if isinstance(node, Variable):
        where = layout.slices[node]
        return np.arange(where.start, where.stop).reshape(node.shape)
    if not isinstance(node, (Index, Reshape, Transpose, Concatenate)):
        return None
    below = [found for arg in node.args if (found := places_of(arg, layout)) is not None]
    return np.asarray(node.evaluate(*below)) if len(below) == len(node.args) else None


def are_distinct(places: Array) -> bool:
    return bool(np.bincount(places.ravel()).max(initial=0) <= 1)


def term_of(image: Expression, loss: Loss, layout: Layout, memo: Memo) -> Term | None:
    places = places_of(image, layout)
    if places is not None and are_distinct(places):
        return OwnTerm(loss, places.reshape(loss.shape), layout.size)
    blocks: list[Block] = []
    offset = np.zeros(image.shape)
    if gathered(image, 1.0, image, layout, blocks, offset) and are_distinct(
        np.vstack([block.places for block in blocks])
    ):
        return DataTerm(loss, Design(blocks, layout.size, memo), offset.reshape(loss.shape))
    if loss.mixes or (matrix := affine_matrix(image, layout)) is None:
        return None
    offset = Tape([image], layout.variables)(layout.unpack(np.zeros(layout.size))).outputs[0]
    whole = Block(matrix, np.arange(layout.size)[:, None], 1.0)
    return DataTerm(loss.flattened(), Design([whole], layout.size, memo), offset.reshape(-1, 1))


def gathered(
    node: Expression, factor: float, image: Expression, layout: Layout, blocks: list[Block], offset: Array
) -> bool:
    """Add factor * node, a summand of the image, to its blocks and offset; false for an unknown kind."""
    if isinstance(node, Constant):
        offset += factor * dense(node.data)
        return True
    if isinstance(node, Combination):
        pairs = zip(node.args, node.coefficients, strict=True)
        return all(gathered(arg, factor * own, image, layout, blocks, offset) for arg, own in pairs)
    if not 1 <= image.ndim <= 2:
        return False
    rows, width = image.shape[0], image.size // image.shape[0]
    product = matrix_and_vector(node) if image.ndim == 1 else None
    if image.ndim == 2 and isinstance(node, MatMul) and (matrix := matrix_of(node.args[0])) is not None:
        product = matrix, node.args[1]
    if product is not None and node.shape == image.shape:
        matrix, places = product[0], places_of(product[1], layout)
    elif node.size == width and node.shape[:-1] in ((), (1,)):  # an intercept
        matrix, places = np.ones((rows, 1)), places_of(node, layout)
    else:
        return False
    if places is not None:
        blocks.append(Block(matrix, places.reshape(-1, width), factor))
    return places is not None
