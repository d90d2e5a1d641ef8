"""The one node that stands for the steps of a recurrence."""

from __future__ import annotations

import math
from collections.abc import Hashable, Sequence
from functools import cached_property
from typing import Any

import numpy as np

from ncmodel.arrays import Array
from ncmodel.atoms.arithmetic import combine
from ncmodel.atoms.layout import joined
from ncmodel.atoms.powers import FixedPower
from ncmodel.atoms.products import MatMul
from ncmodel.compiler.resolve.batching import batch
from ncmodel.compiler.resolve.recurrences.program import Derivatives, Program
from ncmodel.compiler.resolve.resolver import Resolver
from ncmodel.expressions.atom import Atom, Tangents, Values
from ncmodel.expressions.expression import Expression
from ncmodel.expressions.graph import walk
from ncmodel.expressions.leaves import Constant, Parameter

MOST_DENSE = 250_000  # entries of an affine recurrence's matrix; a larger one stays an operator
FEW_COLUMNS = 30  # a matrix with no more is dense at any length
# A recurrence with so many products of two unknowns, or waves, is beyond the rules that prove convexity.
TANGLED = 16
MOST_BOUNDED = 1000  # operations; curvature bounds take about a millisecond for each, and mostly overflow


class Recurrence(Atom):
    """The entries of `outputs`, end to end. The arguments are the inputs that vary, and the others."""

    has_kinks = False  # they are differentiated as they stand

    def __init__(self, program: Program, args: Sequence[Expression], outputs: Sequence[Expression]) -> None:
        self.program, self.outputs = program, outputs
        self.is_affine = all(node.degree <= 1 for node in outputs)
        self.parameters = [node for node in walk(args) if isinstance(node, Parameter)]
        self.values: dict[Expression, Expression] = {}  # of the parameters
        self.steps: list[Expression] = []  # holds `unrolled`, for this node and its equal copies
        super().__init__(args, program.outputs.shape)

    def settings(self) -> Hashable:
        return id(self.program)

    def polynomial_degree(self) -> float:
        return self.args[0].degree if self.is_affine else math.inf

    def forward(self, *args: Array) -> tuple[Array, Any]:
        values = self.program.run(args)
        return values[self.program.outputs], Derivatives(self.program, values)

    def evaluate(self, *args: Array) -> Array:
        return self.forward(*args)[0]

    def pullback(self, k: int, bar: Array, args: Values, saved: Derivatives) -> Array:
        return saved.pullback(bar)

    def pushforward(self, tangents: Tangents, args: Values, saved: Derivatives) -> Array:
        assert tangents[0] is not None
        return saved.pushforward(tangents[0])

    def hessian_times(self, bar: Array, tangents: Tangents, args: Values, saved: Derivatives) -> Tangents:
        return [None if tangents[0] is None else saved.hessian_times(bar, tangents[0]), None]

    def simplified(self) -> Expression:
        """An affine recurrence is a product with a matrix, which every later step understands."""
        x, fixed = self.args
        # It is resolved now: `unrolled` must see these values, though it may be called after they change.
        self.steps = []
        self.values = {parameter: Constant(parameter.value, parameter.name) for parameter in self.parameters}
        if not (self.is_affine and isinstance(fixed, Constant)):
            return self
        offset, slopes = self.forward(np.zeros(x.size), fixed.data)
        matrix = as_matrix(slopes, self.size, x.size)
        if not (np.isfinite(offset).all() and np.isfinite(slopes.pushforward(np.ones(x.size))).all()):
            return self.unrolled()  # whose own nodes can name the cause
        return combine([MatMul(Constant(matrix), x), Constant(offset)])

    @property
    def is_restricted(self) -> bool:
        """Whether some step has a domain."""
        return any(batch.atom.domain() for batch in self.program.curved)

    @cached_property
    def is_tangled(self) -> bool:
        program = self.program
        left, right = program.operands[program.bilinear].T
        waves = (
            rows.size
            for atom, rows, _ in program.curved
            if not (atom.convexity() or isinstance(atom, FixedPower))
        )
        products = np.count_nonzero((left != right) & (np.maximum(left, right) >= program.given))
        return bool(products + sum(waves) >= TANGLED)

    def definition(self) -> Expression | None:
        return None if self.has_kinks else self.unrolled()

    def is_beyond_rules(self, for_bounds: bool) -> bool:
        """Whether the calculus should leave `definition` alone."""
        return self.program.codes.size > MOST_BOUNDED if for_bounds else self.is_tangled

    def unrolled(self) -> Expression:
        """The steps as they were written, resolved."""
        if not self.steps:
            resolver = Resolver()
            resolver.resolved.update(self.values)
            self.steps.append(resolver(batch(joined(self.outputs), [])[0]))
        return self.steps[0]


def as_matrix(slopes: Derivatives, rows: int, columns: int) -> Any:
    if columns <= min(rows, FEW_COLUMNS) or rows * columns <= MOST_DENSE:
        if columns <= rows:
            return np.array([slopes.pushforward(unit) for unit in np.eye(columns)]).T.copy()
        return np.array([slopes.pullback(unit) for unit in np.eye(rows)])
    from scipy.sparse.linalg import LinearOperator

    return LinearOperator(
        (rows, columns),
        lambda x: slopes.pushforward(x.ravel()),
        lambda y: slopes.pullback(y.ravel()),
        dtype=float,
    )
