"""Sums taken apart: into the terms that the user wrote, and into weighted nonsmooth nodes."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping
from typing import Any

import numpy as np
import scipy.sparse as sp

from ncmodel.arrays import Array
from ncmodel.atoms.arithmetic import Combination, Multiply, combine
from ncmodel.atoms.layout import Reshape, reshaped
from ncmodel.atoms.maxima import Minimum
from ncmodel.atoms.products import MatMul, vdot
from ncmodel.atoms.sums import Sum
from ncmodel.atoms.tags import Tag
from ncmodel.compiler.model.records import Term
from ncmodel.expressions.atom import Atom, Linear, Multilinear
from ncmodel.expressions.data import dense
from ncmodel.expressions.expression import Expression
from ncmodel.expressions.graph import walk
from ncmodel.expressions.leaves import Constant, Variable, scalar_of
from ncmodel.expressions.text import text


def summands(node: Expression, open_tags: bool) -> list[tuple[float, Expression]]:
    """The node as a weighted sum of nodes with one entry; empty if the user did not write it as one."""
    if node.size != 1 or isinstance(node, Minimum):
        return []
    if isinstance(node, Combination) and (node.written is None or node.written.name in ("+", "-", "negate")):
        return list(zip(node.coefficients, node.args, strict=True))
    if isinstance(node, Reshape) or (open_tags and isinstance(node, Tag)):
        return [(1.0, node.args[0])]
    if isinstance(node, Multiply):
        for factor, other in (node.args, node.args[::-1]):
            number = scalar_of(factor)
            if number is not None and (open_tags or isinstance(other, (Combination, Tag))):
                return [(number, other)]
    return []


def additive_terms(objective: Expression, sign: float, open_tags: bool = False) -> list[Term]:
    """The terms in the order written. One that is shared appears once, with its coefficients added."""
    split: dict[Expression, list[tuple[float, Expression]]] = {}

    def is_term(node: Expression) -> bool:
        split[node] = summands(node, open_tags)
        return not split[node]

    order = walk([objective], is_term)
    coefficients = {objective: sign}
    for node in reversed(order):
        for factor, part in split.get(node, ()) if node in coefficients else ():
            coefficients[part] = coefficients.get(part, 0.0) + factor * coefficients[node]
    terms = [node for node in order if node in coefficients and not split.get(node)]
    return [Term(coefficients[node], node, claim_of(node)) for node in terms]


def claim_of(node: Expression) -> Any:
    """The tag on a term, which may sit under a sum or a constant factor."""
    while isinstance(node, (Sum, Multiply)):
        varying = [arg for arg in node.args if arg.degree]
        if len(varying) != 1:
            return None
        node = varying[0]
    return node.tag if isinstance(node, Tag) else None


def is_linear_step(node: Expression) -> bool:
    """Whether the node is affine in its arguments that hold variables."""
    if isinstance(node, Multilinear):
        return sum(arg.degree > 0 for arg in node.args) == 1
    return isinstance(node, Linear)


def constant_arguments(node: Atom) -> list[Any]:
    """What a linear step's `pullback` reads."""
    data = [
        arg.evaluate_data() if isinstance(arg, Constant) else None if arg.degree else arg.value
        for arg in node.args
    ]
    return (
        data
        if node.takes_operators or isinstance(node, Linear)
        else [d if d is None else dense(d) for d in data]
    )


def linear_split(
    root: Expression,
    weight: float | Array,
    enter: Callable[[Expression], bool] = lambda node: not node.is_smooth,
) -> list[tuple[Array, Expression]]:
    """Pairs (W, node) with weight * sum(root) = the sum of <W, node>, through the linear steps to `enter`."""
    order = walk([root], lambda node: not (enter(node) and is_linear_step(node)))
    weights = {root: np.full(root.shape, weight)}
    found = []
    for node in reversed(order):
        if not (isinstance(node, Atom) and enter(node) and is_linear_step(node)):
            found.append((weights.pop(node), node))
            continue
        bar, args = weights.pop(node), constant_arguments(node)
        for k, arg in enumerate(node.args):
            if arg.degree or isinstance(node, Linear):
                share = node.pullback(k, bar, args, None)
                weights[arg] = weights[arg] + share if arg in weights else share
            elif arg not in weights:
                weights[arg] = np.zeros(())  # a factor, not a summand
    return [(np.asarray(w), node) for w, node in reversed(found) if w.any()]


def uniform(array: Array) -> Array:
    """One number if all entries are equal, else the flat array."""
    flat = array.ravel()
    return np.asarray(flat[0]) if (flat == flat[0]).all() else flat


def total(node: Expression) -> Sum:
    return Sum(node, tuple(range(node.ndim)))


def weighted_sum(pairs: Iterable[tuple[Array, Expression]]) -> Expression:
    """The sum of <W, node>."""
    args, coefficients = [], []
    for weights, node in pairs:
        weight = uniform(weights)
        args.append(reshaped(vdot(weight, node) if weight.ndim else total(node).simplified(), ()))
        coefficients.append(1.0 if weight.ndim else float(weight))
    return combine(args, coefficients)


def substitute(root: Expression, replacements: Mapping[Expression, Expression]) -> Expression:
    """The expression with some nodes replaced by others of the same shapes."""
    new = dict(replacements)
    for node in walk([root], new.__contains__):
        if node not in new:
            new[node] = rebuilt(node, new)
    return new[root]


def rebuilt(node: Expression, new: Mapping[Expression, Expression]) -> Expression:
    args = [new.get(arg, arg) for arg in node.args]
    if all(a is b for a, b in zip(args, node.args, strict=True)):
        return node
    assert isinstance(node, Atom)
    return node.with_args(args)


def variables_of(roots: Iterable[Expression]) -> list[Variable]:
    found = [node for node in walk(roots, lambda node: not node.degree) if isinstance(node, Variable)]
    return sorted(found, key=lambda variable: variable.serial)


def depends_on(root: Expression, variable: Variable) -> bool:
    return any(found is variable for found in variables_of([root]))


def written_as(node: Expression) -> Expression:
    """The user's node from which the compiler made this one."""
    while node.origin is not None:
        node = node.origin
    return node


def blame(node: Expression, within: str) -> str:
    """The node by name, and the term or constraint that it stands in."""
    own = text(written_as(node))
    return own if own == within else f"{own}, in {within},"


def matrix_of(node: Expression) -> Any:
    """The data of a constant dense or sparse matrix, else None."""
    if isinstance(node, Constant) and node.ndim == 2:
        return node.data if isinstance(node.data, np.ndarray) or sp.issparse(node.data) else None
    return None


def matrix_and_vector(node: Expression) -> tuple[Any, Expression] | None:
    """(A, v) for the node A @ v or v @ A.T."""
    if isinstance(node, MatMul):
        left, right = node.args
        if right.ndim == 1 and (matrix := matrix_of(left)) is not None:
            return matrix, right
        if left.ndim == 1 and (matrix := matrix_of(right)) is not None:
            return matrix.T, left
    return None
