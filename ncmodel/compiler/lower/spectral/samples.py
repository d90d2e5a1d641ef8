"""Which entries of a matrix variable an expression reads, found without an array of the matrix's size."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import scipy.sparse as sp

from ncmodel.arrays import Array, Shape
from ncmodel.atoms.arithmetic import Combination, Multiply, combine
from ncmodel.atoms.layout import Index, Reshape, Transpose, reshaped
from ncmodel.atoms.powers import FixedPower
from ncmodel.atoms.products import MatMul
from ncmodel.atoms.reductions import SumSquares
from ncmodel.atoms.sums import Sum
from ncmodel.compiler.model.nodes import Magnitude
from ncmodel.compiler.model.terms import substitute
from ncmodel.expressions.atom import Atom, Elementwise
from ncmodel.expressions.data import dense, is_operator
from ncmodel.expressions.expression import Expression
from ncmodel.expressions.graph import walk
from ncmodel.expressions.leaves import Constant, Variable
from ncmodel.expressions.tape import Tape


@dataclass(frozen=True)
class View:
    """scale * X[rows][:, cols], transposed if `turned`."""

    rows: Array
    cols: Array
    turned: bool = False
    scale: float = 1.0

    def places(self, flat: Array) -> tuple[Array, Array]:
        """Where in X the view's entries at these flat positions lie."""
        first, second = np.divmod(flat, len(self.rows if self.turned else self.cols))
        return (self.rows[second], self.cols[first]) if self.turned else (self.rows[first], self.cols[second])

    def is_whole(self, shape: Shape) -> bool:
        pairs = zip((self.rows, self.cols), shape, strict=True)
        return all(len(lines) == count == len(np.unique(lines)) for lines, count in pairs)


def as_view(node: Expression) -> View | None:
    """The node as a submatrix of a matrix variable."""
    steps = []
    while isinstance(node, Index | Transpose | Combination) and len(node.args) == 1 and node.ndim == 2:
        steps.append(node)
        node = node.args[0]
    if not isinstance(node, Variable) or node.ndim != 2:
        return None
    view = View(np.arange(node.shape[0]), np.arange(node.shape[1]))
    for step in reversed(steps):
        if isinstance(step, Transpose):
            view = replace(view, turned=view.turned != (step.axes == (1, 0)))
        elif isinstance(step, Combination) and step.shape == step.args[0].shape:
            view = replace(view, scale=view.scale * step.coefficients[0])
        elif isinstance(step, Index) and (key := _outer_key(step.key)) is not None:
            rows, cols = key[::-1] if view.turned else key
            view = replace(view, rows=view.rows[rows], cols=view.cols[cols])
        else:
            return None
    return view


def _outer_key(key: tuple[Any, ...]) -> tuple[Any, Any] | None:
    """The rows and the columns that a key picks, if it picks every pair of them."""
    parts: list[Any] = [slice(None) if part is Ellipsis else part for part in (*key, slice(None))[:2]]
    shapes = [part.shape for part in parts if isinstance(part, np.ndarray)]
    if len(key) > 2 or not all(isinstance(part, slice | np.ndarray) for part in parts):
        return None
    if len(key) == 1 and key[0] is Ellipsis or not shapes or (len(shapes) == 1 and len(shapes[0]) == 1):
        return parts[0], parts[1]
    if len(shapes) == 2 and shapes[0][1:] == (1,) and shapes[1][:-1] in ((), (1,)):
        return parts[0].ravel(), parts[1].ravel()
    return None


def whole_scale(node: Expression, X: Variable) -> float | None:
    """c, if the node holds each entry of c X once."""
    scale = 1.0
    while (view := as_view(node)) is None:
        if (
            not isinstance(node, Reshape | Transpose | Combination)
            or len(node.args) > 1
            or node.size != X.size
        ):
            return None
        scale *= node.coefficients[0] if isinstance(node, Combination) else 1.0
        node = node.args[0]
    return scale * view.scale if view.is_whole(X.shape) else None


def summands(root: Expression) -> list[tuple[float, Expression]]:
    """A scalar as a weighted sum of scalars that are not sums themselves."""

    def opens(node: Expression) -> bool:
        return isinstance(node, Combination | Reshape) and node.size == 1

    weights, found = {root: 1.0}, []
    for node in reversed(walk([root], lambda node: not opens(node))):
        if not opens(node):
            found.append((weights[node], reshaped(node, ())))
            continue
        for factor, arg in zip(getattr(node, "coefficients", (1.0,)), node.args, strict=True):
            weights[arg] = weights.get(arg, 0.0) + factor * weights[node]
    return found[::-1]


def summed(node: Expression) -> Expression | None:
    """The array whose entries the node adds up."""
    while isinstance(node, Reshape):
        node = node.args[0]
    if isinstance(node, SumSquares):
        return FixedPower(node.args[0], 2.0)
    if isinstance(node, MatMul) and all(arg.ndim == 1 for arg in node.args):
        return Multiply(node.args[0], node.args[1], warn=False)
    return node.args[0] if isinstance(node, Sum) and node.size == 1 else None


def squared_norm_weight(node: Expression, X: Variable) -> float | None:
    """c, if the node is c |X|^2."""
    squares = summed(node)
    if isinstance(squares, FixedPower) and squares.exponent == 2:
        scale = whole_scale(squares.args[0], X)
        return None if scale is None else scale**2
    return None


@dataclass
class Samples:
    """loss(slots) + ridge/2 |X|^2, where each slot is a vector of entries of X."""

    X: Variable
    slots: list[Variable] = field(default_factory=list)
    places: list[tuple[Array, Array]] = field(default_factory=list)
    loss: Expression = field(default_factory=lambda: Constant(0.0))
    ridge: float = 0.0

    def positions(self) -> tuple[Array, Array]:
        empty = np.zeros(0, np.intp)
        rows, cols = (np.concatenate([empty, *(place[axis] for place in self.places)]) for axis in (0, 1))
        return rows, cols

    def restricted(self, root: Expression, flat: Array) -> Expression | None:
        """The entries at flat positions of an entrywise function of submatrices and constants."""
        new: dict[Expression, Expression] = {}
        for node in _entrywise_nodes(root):
            if (view := as_view(node)) is not None:
                self.slots.append(Variable(len(flat), "entries"))
                self.places.append(view.places(flat))
                new[node] = combine(self.slots[-1:], [view.scale])
            elif isinstance(node, Reshape):
                new[node] = new[node.args[0]] if node.degree else node
            elif isinstance(node, Atom) and node.degree:
                args = [new[arg] if arg.degree else _gathered(arg, node.shape, flat) for arg in node.args]
                new[node] = node.with_args(args)
                new[node].shape = flat.shape
        return new.get(root)

    def term(self, node: Expression) -> Expression | None:
        """A scalar in terms of slots; None if it reads X in some other way."""
        if (array := summed(node)) is not None and (flat := _support(array)) is not None:
            inside = self.restricted(array, flat) if len(flat) else Constant(np.zeros(1))
            assert inside is not None
            return combine([Sum(inside, (0,)), Constant(_sum_outside(array, flat, self.X))])
        gathers: dict[Expression, Expression] = {}
        for each in walk([node], _is_gather):
            if isinstance(each, Index) and _is_gather(each):
                inside = self.restricted(each.args[0], each.positions.ravel())
                assert inside is not None
                gathers[each] = reshaped(inside, each.shape)
            elif each is self.X:
                return None
        return substitute(node, gathers)


def as_samples(terms: Sequence[tuple[float, Expression]], X: Variable) -> Samples | None:
    samples, parts, weights = Samples(X), [], []
    for weight, node in terms:
        if (squared := squared_norm_weight(node, X)) is not None:
            samples.ridge += 2 * weight * squared
        elif (part := samples.term(node)) is not None:
            parts.append(part)
            weights.append(weight)
        else:
            return None
    samples.loss = combine(parts, weights)
    return samples


def _is_gather(node: Expression) -> bool:
    return isinstance(node, Index) and node.size > 0 and bool(_entrywise_nodes(node.args[0]))


def _entrywise_nodes(root: Expression) -> list[Expression]:
    """The nodes down to the submatrices, if each entry of the root depends on the same entry of those."""

    def is_end(node: Expression) -> bool:
        return not node.degree or as_view(node) is not None

    nodes = walk([root], is_end)
    for node in nodes:
        if not node.degree:
            if not isinstance(node, Constant) or is_operator(node.data):
                return []
        elif node.size != root.size or not (
            is_end(node) or isinstance(node, Elementwise | Reshape | Magnitude)
        ):
            return []
    return nodes if root.degree else []


def _gathered(constant: Any, shape: Shape, flat: Array) -> Constant:
    if constant.size == 1:
        return Constant(float(dense(constant.data).item()))
    index, data = np.unravel_index(flat, shape), constant.data
    if sp.issparse(data) and data.shape == shape:
        return Constant(np.asarray(sp.csr_array(data)[index]).ravel())
    return Constant(np.broadcast_to(dense(data), shape)[index])


def _nonzeros(constant: Any, shape: Shape) -> Array:
    if sp.issparse(constant.data) and constant.shape == shape:
        return np.unique(np.ravel_multi_index(constant.data.nonzero(), shape))
    return np.flatnonzero(np.broadcast_to(dense(constant.data), shape))


def _support(root: Expression) -> Array | None:
    """The flat positions at which an entrywise function depends on X, if masks leave out some."""
    support: dict[Expression, Array | None] = {}
    for node in _entrywise_nodes(root):
        if node.degree:
            inner = [support.get(arg) for arg in node.args if arg.degree] or [None]
            known = [each for each in inner if each is not None]
            found = np.unique(np.concatenate(known)) if len(known) == len(inner) else None
            for mask in node.args if isinstance(node, Multiply) else ():
                if not mask.degree and mask.size == node.size:
                    marked = _nonzeros(mask, node.shape)
                    found = marked if found is None else np.intersect1d(found, marked, assume_unique=True)
            support[node] = found
    flat = support.get(root)
    return flat if flat is not None and len(flat) < root.size else None


def _sum_outside(root: Expression, flat: Array, X: Variable) -> float:
    """The sum of the other entries, which are constant. Often they are all one number."""
    level: dict[Expression, Any] = {}

    def outside(arg: Any, shape: Shape) -> Any:
        if arg.degree:
            return level.get(arg, np.float64(np.nan))
        if arg.size == 1:
            return np.float64(dense(arg.data).item())
        if arg.size < root.size:
            return np.float64(np.nan)
        count = arg.data.count_nonzero() if sp.issparse(arg.data) else np.count_nonzero(arg.data)
        return np.float64(0.0 if count == np.count_nonzero(_gathered(arg, shape, flat).data) else np.nan)

    for node in _entrywise_nodes(root):
        if isinstance(node, Atom) and node.degree and as_view(node) is None:
            args = [outside(arg, node.shape) for arg in node.args]
            if isinstance(node, Reshape):
                level[node] = args[0]
            elif isinstance(node, Multiply) and 0 in args:
                level[node] = np.float64(0.0)
            else:
                scalar = node.with_args(node.args)
                scalar.shape = ()
                level[node] = np.float64(scalar.evaluate(*map(np.asarray, args)))
    if np.isfinite(level[root]):
        return float(level[root]) * (root.size - len(flat))
    return float(np.delete(Tape([root], [X])([np.zeros(X.shape)]).outputs[0].ravel(), flat).sum())
