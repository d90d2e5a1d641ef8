"""CVXPY's variables as ours, with the way back for their values."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from ncmodel.arrays import Array
from ncmodel.atoms.layout import Scatter, diag, reshape
from ncmodel.atoms.numpy_layout import broadcast_to
from ncmodel.cvxpy.errors import MissingValue, NotCarried
from ncmodel.expressions.constraints import Constraint
from ncmodel.expressions.expression import Expression
from ncmodel.expressions.leaves import Constant, Variable
from ncmodel.expressions.text import printable

ENTRYWISE = ("nonneg", "nonpos", "pos", "neg", "complex", "imag")
SYMMETRIES = ("symmetric", "hermitian", "PSD", "NSD")
Bounds = list[Expression | None]


def value_of(leaf: cp.Expression) -> Any:
    """Of any expression, but without CVXPY's warning for a leaf with a sparsity pattern."""
    return leaf.value if getattr(leaf, "sparse_idx", None) is None else leaf.value_sparse


def required_value(source: cp.Expression) -> Any:
    if (value := value_of(source)) is None:
        raise MissingValue(f"The parameter {printable(source.name())} has no value: set its .value.")
    return value


def as_array(value: Any) -> Array:
    return np.asarray(value.toarray() if sp.issparse(value) else value)


class Unknown:
    """A variable of CVXPY's, stored entry by entry. `node` stands for it in expressions."""

    def __init__(self, theirs: cp.Variable, bounds: Bounds) -> None:
        self.theirs = theirs
        self.constraints: list[Constraint] = []
        self.node = self.build(bounds)

    def declare(self, shape: tuple[int, ...], bounds: Bounds, attributes: tuple[str, ...]) -> Variable:
        options = {name: True for name in attributes if self.theirs.attributes[name]}
        limits = None if bounds[0] is None and bounds[1] is None else bounds
        self.ours = Variable(shape, self.theirs.name(), bounds=limits, **options)
        return self.ours

    def build(self, bounds: Bounds) -> Expression:
        return self.declare(self.theirs.shape, bounds, (*ENTRYWISE, *SYMMETRIES))

    def packed(self, value: Any) -> Array:
        """Our variable's value, from CVXPY's."""
        return as_array(value)

    def unpacked(self, stored: Array) -> Any:
        """And back."""
        return stored

    def read(self) -> None:
        """Start from CVXPY's value. If that is still our last answer, the warm start is kept."""
        value = value_of(self.theirs)
        start = None if value is None else self.packed(value)
        if start is None or not np.array_equal(start, self.ours.value):
            self.ours.value = start

    def write(self, has_point: bool) -> None:
        if has_point and self.ours.value is None:  # the problem does not depend on it
            lower, upper = (as_array(end) for end in self.theirs.get_bounds())
            self.ours.value = self.packed(np.clip(0.0, lower, upper))
        value = self.unpacked(np.array(self.ours.value)) if has_point else None
        self.theirs.save_value(value, self.theirs.sparse_idx is not None)


class Sparse(Unknown):
    """Only the entries of a sparsity pattern, or of the diagonal, are stored."""

    def build(self, bounds: Bounds) -> Expression:
        shape, pattern = self.theirs.shape, self.theirs.sparse_idx
        self.is_diagonal = pattern is None and len(shape) == 2
        self.places = np.nonzero(np.broadcast_to(np.eye(shape[-1]), shape)) if pattern is None else pattern
        self.places = tuple(map(np.asarray, self.places))
        taken = [b if b is None or not b.shape else broadcast_to(b, shape)[self.places] for b in bounds]
        entries = self.declare(self.places[0].shape, taken, ENTRYWISE)
        if self.is_diagonal:
            return diag(entries)
        return Scatter(entries, np.ravel_multi_index(self.places, shape), shape)

    def packed(self, value: Any) -> Array:
        return as_array(value)[self.places]

    def unpacked(self, stored: Array) -> Any:
        if self.is_diagonal:
            return sp.diags_array(stored)
        matrix = sp.coo_array((stored, self.places), shape=self.theirs.shape)
        return matrix.toarray() if self.theirs.sparse_idx is None else matrix


class SymmetricStack(Unknown):
    """Several symmetric matrices, stored as their upper triangles."""

    def build(self, bounds: Bounds) -> Expression:
        *stack, n, _ = self.theirs.shape
        self.triangle, self.slots = np.triu_indices(n), np.empty((n, n), np.intp)
        self.slots[self.triangle] = self.slots.T[self.triangle] = np.arange(n * (n + 1) // 2)
        if self.theirs.is_complex():
            raise NotCarried(f"{printable(self.theirs.name())} is a stack of complex matrices: declare each.")
        node = self.declare((*stack, n * (n + 1) // 2), [None, None], ENTRYWISE)[..., self.slots]
        pairs = zip((">=", "<="), bounds, strict=True)
        self.constraints = [
            Constraint(sense, node, end, warn=False) for sense, end in pairs if end is not None
        ]
        for attribute, sense in (("PSD", ">>"), ("NSD", "<<")):
            if self.theirs.attributes[attribute]:
                self.constraints += [Constraint(sense, matrix, 0.0) for matrix in matrices_of(node)]
        return node

    def packed(self, value: Any) -> Array:
        return as_array(value)[(..., *self.triangle)]

    def unpacked(self, stored: Array) -> Any:
        return stored[..., self.slots]


def matrices_of(stack: Expression) -> list[Expression]:
    """In row order."""
    return (
        [stack] if stack.ndim == 2 else list(reshape(stack, (math.prod(stack.shape[:-2]), *stack.shape[-2:])))
    )


def unknown_for(variable: cp.Variable, carry: Callable[[cp.Expression], Expression]) -> Unknown:
    attributes = variable.attributes
    for attribute in ("boolean", "integer"):
        if attributes[attribute] is not False and np.size(attributes[attribute]):
            raise NotCarried(
                f"The variable {printable(variable.name())} is {attribute}, and ncmodel solves only "
                "continuous problems. Use one of CVXPY's mixed-integer solvers."
            )
    bounds: Bounds = [None, None]
    for k, end in enumerate(variable.bounds or ()):
        if isinstance(end, cp.Expression):
            bounds[k] = carry(end)
        elif sp.issparse(end) or np.isfinite(end).any():
            bounds[k] = Constant(as_array(end))
    if attributes["diag"] or variable.sparse_idx is not None:
        return Sparse(variable, bounds)
    if variable.ndim > 2 and any(attributes[name] for name in SYMMETRIES):
        return SymmetricStack(variable, bounds)
    return Unknown(variable, bounds)
