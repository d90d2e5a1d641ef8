"""Quadratic forms in the variables' directions, kept as operators, that bound a Hessian on both sides."""

from __future__ import annotations

import itertools
import math
from typing import Any

import numpy as np
import scipy.sparse as sp

from ncmodel.arrays import Array
from ncmodel.atoms.products import MatMul
from ncmodel.atoms.reductions import QuadForm
from ncmodel.compiler.curvature.ranges import Ranges, moving
from ncmodel.compiler.terms import variables_of
from ncmodel.expressions.atom import Atom
from ncmodel.expressions.data import dense, is_operator
from ncmodel.expressions.expression import Expression
from ncmodel.expressions.interval import ZERO, Interval, scaled
from ncmodel.expressions.leaves import Constant, Variable
from ncmodel.expressions.tape import Tape
from ncmodel.linalg.definite import is_semidefinite, shows_negative
from ncmodel.linalg.extremes import largest_eigenvalue, written_out

SMALL = 64  # unknowns: no shortcut to a no is needed
MOST_WORK = 2e9  # multiplications, to write an operator out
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


def matrix_factor(node: Expression) -> tuple[Any, Variable] | None:
    """(A, x) if the node is A @ x, or x @ A.T, for a variable whose entries are all free."""
    if isinstance(node, MatMul):
        for k, (x, other) in enumerate((node.args, node.args[::-1])):
            if isinstance(x, Variable) and not x.symmetric and isinstance(other, Constant):
                return (other.data if k else other.transposed), x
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
            if matrix_factor(node) and not weight.ndim and weight > 0 and not shift.ndim:
                norm = ranges.norm(node.args[node.args[0] is x])
                return max(self.top_apart, scaled(float(weight), norm * norm) + float(shift))
            if weight.max() <= 0 and node.size < self.size and len(self.variables) == 1 and not shift.ndim:
                return self.top  # the map has a null space
        return max(self.top_apart, largest_eigenvalue(self, self.size))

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

    def is_nonpositive(self) -> bool:
        """True only if a factorisation or the signs of the terms show it."""
        if not self.may_be_nonpositive():
            return False
        if not self.outputs or (self.only_falls and not self.top):
            return True
        matrix = self.assembled()
        if matrix is None and self.size * self.work() <= MOST_WORK:
            matrix = written_out(self, self.size)
        return matrix is not None and is_semidefinite(matrix, -1)

    def work(self) -> float:
        tape = Tape(self.outputs, self.variables)
        entries = sum(getattr(data, "size", 0) for data in tape.fixed)
        return float(2 * entries + sum(CALL + node.size for _, node, _, _ in tape.steps) + 20 * self.size)

    def assembled(self) -> Any:
        """The matrix, where every term is given by a matrix that acts on one vector variable."""
        x, *others = self.variables
        factors = [matrix_factor(node) for node, _ in self.squares]
        if others or x.ndim != 1 or not all(factors):
            return None
        if not all(isinstance(node, QuadForm) and node.symmetric and node.args[0] is x for node, _ in self.products):
            return None
        maps = [factor[0] for factor in factors if factor]
        given = [fixed(node, node.args[1]) for node, _ in self.products]
        sparse = all(map(sp.issparse, maps + given))
        if any(map(is_operator, maps + given)) or (not sparse and self.size > 5000):
            return None
        parts = [2 * float(bar) * matrix for matrix, (_, bar) in zip(given, self.products, strict=True)]
        for matrix, (node, weight) in zip(maps, self.squares, strict=True):
            rows = matrix.reshape(node.size, x.size)
            if sp.issparse(rows) and np.sum(np.diff(sp.csr_array(rows).indptr) ** 2.0) > MOST_WORK / 20:
                return None
            parts.append(rows.T @ (sp.diags_array(np.broadcast_to(weight, node.size)) @ rows))
        parts.append(sp.diags_array(np.broadcast_to(self.diagonal.get(x, 0.0), x.size)))
        return sp.csr_array(sum(parts[1:], parts[0])) if sparse else sum(map(dense, parts))


def symmetrised(variable: Variable, array: Array) -> Array:
    return (array + array.T) / 2 if variable.symmetric else array


def fixed(node: Atom, arg: Expression) -> Any:
    data = arg.data if isinstance(arg, Constant) else arg.value
    return data if node.takes_operators else dense(data)
