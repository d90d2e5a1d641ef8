"""Quadratic forms in the variables' directions, kept as operators, that bound a Hessian on both sides."""

from __future__ import annotations

import copy
import hashlib
import itertools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy.sparse as sp

from ncmodel.arrays import Array
from ncmodel.atoms.arithmetic import Multiply
from ncmodel.atoms.products import MatMul
from ncmodel.atoms.reductions import QuadForm
from ncmodel.compiler.curvature.ranges import Ranges, moving
from ncmodel.compiler.curvature.semidefinite import Term, sum_is_semidefinite
from ncmodel.compiler.derivatives.affine import affine_matrix
from ncmodel.compiler.model.layout import Layout
from ncmodel.compiler.model.terms import variables_of
from ncmodel.expressions.atom import Atom
from ncmodel.expressions.data import dense, is_operator
from ncmodel.expressions.expression import Expression
from ncmodel.expressions.interval import ZERO, Interval, scaled
from ncmodel.expressions.leaves import Constant, Variable
from ncmodel.expressions.tape import Tape
from ncmodel.linalg.definite import shows_negative
from ncmodel.linalg.extremes import largest_eigenvalue, written_out

SMALL = 64  # unknowns: no shortcut to a no is needed
MOST_WORK = 2e9  # multiplications, to write an operator out
MOST_FILL = 2e6  # entries that a sparse Hessian may have beyond a few times its data's
CALL = 10_000  # multiplications that take as long as one step of a tape


class Form:
    """sum of w * d(node)**2, with w in an interval, over variables and affine nodes; and exact products."""

    def __init__(self) -> None:
        self.diagonal: dict[Variable, Interval] = {}
        self.squares: list[tuple[Expression, Interval]] = []
        self.products: list[tuple[Atom, Array]] = []  # the Hessian of <bar, node>, for a node of degree 2

    def add_diagonal(self, variable: Variable, weight: Interval) -> None:
        self.diagonal[variable] = self.diagonal.get(variable, ZERO) + weight


def far_end(weight: Interval, sign: int) -> Any:
    return weight.hi if sign > 0 else -weight.lo


def matrix_factor(node: Expression) -> Expression | None:
    """A, if the node is A @ x or x @ A for a variable whose entries are all free."""
    if isinstance(node, MatMul):
        for x, other in (node.args, node.args[::-1]):
            if isinstance(x, Variable) and not x.symmetric and isinstance(other, Constant):
                return other
    return None


class Side:
    """The symmetric operator that bounds sign * Hessian from above."""

    def __init__(self, form: Form, sign: int) -> None:
        self.diagonal = {}
        for variable, weight in form.diagonal.items():
            if variable.symmetric:
                weight = 0.5 * (weight + weight.moved(variable.shape, np.transpose))
            self.diagonal[variable] = far_end(weight, sign)
        self.squares = [(node, end) for node, weight in form.squares if (end := far_end(weight, sign)).any()]
        self.products = [(node, sign * bar) for node, bar in form.products]
        self.outputs = [node for node, _ in self.squares]
        self.outputs += [node.args[k] for node, _ in self.products for k in moving(node)]
        self.variables = variables_of(self.outputs)
        self.edges = [0, *itertools.accumulate(variable.size for variable in self.variables)]
        self.size, self.trace = self.edges[-1], None
        weights = [*self.diagonal.values(), *(weight for _, weight in self.squares)]
        self.is_finite = all((weight < math.inf).all() for weight in weights)
        tops = {variable: float(weight.max()) for variable, weight in self.diagonal.items()}
        coupled = set(self.variables)
        self.top = max([0.0, *tops.values()])
        self.top_apart = max([0.0, *(top for variable, top in tops.items() if variable not in coupled)])
        self.only_falls = not self.products and all((weight <= 0).all() for _, weight in self.squares)

    def __call__(self, vector: Array) -> Array:
        trace: Any = self.trace
        if trace is None:
            zeros = [np.zeros(variable.shape) for variable in self.variables]
            trace = self.trace = Tape(self.outputs, self.variables)(zeros)  # type: ignore[assignment]
        spans = zip(self.variables, itertools.pairwise(self.edges), strict=True)
        directions = [symmetrised(x, vector[start:stop].reshape(x.shape)) for x, (start, stop) in spans]
        tangents = iter(trace.pushforward(directions))
        seeds = [weight * next(tangents) for _, weight in self.squares]
        for node, bar in self.products:
            args: list[Any] = [next(tangents) if arg.degree else fixed(node, arg) for arg in node.args]
            if isinstance(node, QuadForm):
                seeds.append(2 * node.pullback(0, bar / 2, args, args[1] @ args[0]))
            else:
                seeds += [node.pullback(k, bar, args, None) for k in moving(node)]
        parts = []
        for x, direction, part in zip(self.variables, directions, trace.pullback(seeds), strict=True):
            part = np.zeros(x.shape) if part is None else part
            parts.append(symmetrised(x, part + self.diagonal[x] * direction if x in self.diagonal else part))
        return np.concatenate([part.ravel() for part in parts])

    def largest(self, ranges: Ranges) -> float:
        """A bound on the largest eigenvalue, or 0."""
        if not self.is_finite:
            return math.inf
        if not self.outputs or (self.only_falls and not self.top):
            return self.top
        ranges.computed = True
        if len(self.squares) == 1 and not self.products:
            (node, weight), x = self.squares[0], self.variables[0]
            shift = self.diagonal.get(x, np.float64(0.0))
            if (
                (factor := matrix_factor(node)) is not None
                and not weight.ndim
                and weight > 0
                and not shift.ndim
            ):
                norm = ranges.norm(factor)
                return max(self.top_apart, scaled(float(weight), norm * norm) + float(shift))
            if weight.max() <= 0 and node.size < self.size and len(self.variables) == 1 and not shift.ndim:
                return self.top  # the map has a null space
        terms = [
            *self.squares,
            *self.products,
            *((x, self.diagonal[x]) for x in self.variables if x in self.diagonal),
        ]
        digests = (hashlib.blake2b(np.ascontiguousarray(weight).data).digest() for _, weight in terms)
        name = len(self.squares), len(self.products), *(weight.shape for _, weight in terms), *digests
        found = ranges.remembered(
            name, [node for node, _ in terms], lambda: largest_eigenvalue(self, self.size)
        )
        return max(self.top_apart, found)

    def may_be_nonpositive(self) -> bool:
        """False if a cheap look shows, or strongly suggests, a positive eigenvalue."""
        if not self.is_finite or self.top_apart:
            return False
        if self.size <= 12 or (self.only_falls and not self.top):
            return True
        if self.size > SMALL and not self.products:  # too few terms fall to make up for one that rises
            falling = [*((x, self.diagonal[x]) for x in self.variables if x in self.diagonal), *self.squares]
            rank = sum(node.size * np.mean(weight < 0) for node, weight in falling)
            if rank < self.size and not any(x.symmetric and 2 * rank >= self.size for x in self.variables):
                return False
        return not shows_negative(lambda vector: -self(vector), self.size)

    def is_nonpositive(self, ranges: Ranges) -> bool:
        """True only if a factorisation or the signs of the terms show it."""
        if not self.may_be_nonpositive():
            return False
        if not self.outputs or (self.only_falls and not self.top):
            return True
        terms = self.negated_terms()
        if terms is None:
            return False
        radii = np.concatenate([half_widths(x, ranges) for x in self.variables])
        if any(x.symmetric for x in self.variables):  # tied entries would give a null space
            ties = sp.block_diag([free_entries(x) for x in self.variables], format="csr")
            terms = [term._replace(left=term.left @ ties, right=term.right @ ties) for term in terms]
            radii = ties.T @ radii
        return sum_is_semidefinite(terms, radii)

    def work(self) -> float:
        tape = Tape(self.outputs, self.variables)
        entries = sum(getattr(data, "size", 0) for data in tape.fixed)
        return float(2 * entries + sum(CALL + node.size for _, node, _, _ in tape.steps) + 20 * self.size)

    def negated_terms(self) -> list[Term] | None:
        """From the explicit Jacobians of the affine nodes, or else from products; None if too costly."""
        layout, identity = Layout(self.variables), sp.eye_array(self.size, format="csr")
        own = [np.broadcast_to(self.diagonal.get(x, 0.0), x.shape).ravel() for x in self.variables]
        terms = [
            Term(identity, sp.diags_array(-part, format="csr"), identity, is_convex)
            for part, is_convex in by_sign(np.concatenate(own))
        ]
        unwritten: list[tuple[Side, Term]] = []
        for node, weight in self.squares:
            jacobian = affine_matrix(node, layout)
            for part, is_convex in by_sign(weight):
                term = Term(jacobian, diagonal_matrix(-part, node), jacobian, is_convex)
                if jacobian is None or is_too_dense(*term[:3]):
                    unwritten.append((self.only(squares=[(node, part)]), term._replace(is_rounded=True)))
                else:
                    terms.append(term)
        for node, bar in self.products:
            a, b, middle = node.args[0], node.args[-1], None
            if isinstance(node, QuadForm) and not is_operator(matrix := fixed(node, b)):
                b, middle = a, -2 * float(bar) * matrix
            elif a.shape == b.shape and (
                isinstance(node, Multiply) or (isinstance(node, MatMul) and not node.shape)
            ):
                middle = diagonal_matrix(-2 * bar, a)
            left, right = (None if middle is None else affine_matrix(side, layout) for side in (a, b))
            is_convex = isinstance(node, QuadForm) and node.convexity() * float(bar) < 0
            term = Term(left, middle, right, is_convex, is_data=np.unique(bar[bar != 0]).size == 1)
            if left is None or right is None or is_too_dense(left, middle, right):
                unwritten.append((self.only(products=[(node, bar)]), term))
            else:
                terms.append(term)
        if self.size * sum(side.work() for side, _ in unwritten) > MOST_WORK:
            return None
        return terms + [
            term._replace(left=identity, middle=-written_out(side, self.size), right=identity)
            for side, term in unwritten
        ]

    def only(
        self, squares: Sequence[tuple[Expression, Array]] = (), products: Sequence[tuple[Atom, Array]] = ()
    ) -> Side:
        """These terms alone, over the same unknowns."""
        part = copy.copy(self)
        part.diagonal, part.squares, part.products, part.trace = {}, [*squares], [*products], None
        part.outputs = [node for node, _ in squares] + [n.args[k] for n, _ in products for k in moving(n)]
        return part


def by_sign(weight: Array) -> list[tuple[Array, bool]]:
    """The falling and the rising entries of a weight, each with whether it is the falling one."""
    parts = (np.minimum(weight, 0.0), True), (np.maximum(weight, 0.0), False)
    return [(part, falls) for part, falls in parts if part.any()]


def half_widths(node: Expression, ranges: Ranges) -> Array:
    span = ranges(node)
    return np.broadcast_to((span.hi - span.lo) / 2, node.shape).ravel()


def free_entries(x: Variable) -> Any:
    """The map from the variable's own unknowns to its entries."""
    places = np.arange(x.size).reshape(x.shape)
    owners = np.unique(np.minimum(places, places.T) if x.symmetric else places, return_inverse=True)[1]
    return sp.csr_array((np.ones(x.size), (np.arange(x.size), owners.ravel())))


def diagonal_matrix(weight: Array, node: Expression) -> Any:
    return sp.diags_array(np.broadcast_to(weight, node.shape).ravel(), format="csr")


def is_too_dense(left: Any, middle: Any, right: Any) -> bool:
    if not all(map(sp.issparse, (left, middle, right))):
        return bool(left.shape[1] > 5000 or left.shape[0] * left.shape[1] ** 2 > 100 * MOST_WORK)
    counts = [np.diff(sp.csr_array(matrix).indptr).astype(float) for matrix in (left, right)]
    fill = counts[0] @ ((middle != 0) @ counts[1])
    return bool(
        min(fill, left.shape[1] ** 2) > MOST_FILL + 3 * left.nnz + middle.nnz or fill > MOST_WORK / 20
    )


def symmetrised(variable: Variable, array: Array) -> Array:
    return (array + array.T) / 2 if variable.symmetric else array


def fixed(node: Atom, arg: Expression) -> Any:
    data = arg.data if isinstance(arg, Constant) else arg.value
    return data if node.takes_operators else dense(data)
