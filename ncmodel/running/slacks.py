"""How a constraint stands at the answer: its slack, whether it binds, and its dual."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ncmodel.arrays import Array
from ncmodel.atoms.layout import joined
from ncmodel.errors import UsageError
from ncmodel.expressions.axes import AxisLabels, flat_index, labels_along, pandas
from ncmodel.expressions.constraints import Constraint
from ncmodel.expressions.data import dense
from ncmodel.expressions.expression import Expression

BINDING = 1e-6  # a slack of this share of the two sides, or less, is rounding and tolerance
ZERO = 1e-12  # of the largest entry; for a limit of 0, beside which no slack is small


@dataclass(frozen=True, eq=False)
class ConstraintReport:
    """Entry by entry. A list of constraints adds a first axis, or is laid end to end if their shapes differ.

    The slack is the larger side less the smaller, so it is negative where the constraint is violated. For
    `>>` and `<<` it is the least eigenvalue of that difference, and `dual` is the trace of the dual matrix.
    """

    slack: Array
    binds: Array
    dual: Array  # NaN where the solve gave none
    labels: tuple[AxisLabels | None, ...]

    def to_pandas(self) -> Any:
        """A DataFrame with a row for each entry."""
        columns = {"slack": self.slack.ravel(), "binds": self.binds.ravel(), "dual": self.dual.ravel()}
        return pandas().DataFrame(columns, flat_index(self.labels, self.slack.shape))


def constraint_report(entry: Constraint | Sequence[Constraint], feas_tol: float) -> ConstraintReport:
    constraints = [entry] if isinstance(entry, Constraint) else list(entry)
    values = iter(_values([side for constraint in constraints for side in constraint.sides]))
    parts = [_measured(constraint, next(values), next(values)) for constraint in constraints]
    slack, size, dual = (np.concatenate([[], *(part[k].ravel() for part in parts)]) for k in range(3))
    size = np.nan_to_num(size, posinf=0.0)
    # The certificate allows an entry with a multiplier a slack of up to feas_tol.
    is_priced = (np.abs(dual) > 0) & (slack <= feas_tol)
    binds = is_priced | (slack <= BINDING * size + ZERO * size.max(initial=1.0))

    shapes = {part[0].shape for part in parts}
    if len(shapes) != 1:
        return ConstraintReport(slack, binds, dual, (None,))
    shape = shapes.pop()
    labels = _shared_labels(constraints) if shape else ()
    if not isinstance(entry, Constraint):
        shape, labels = (len(parts), *shape), (getattr(entry, "labels", None), *labels)
    return ConstraintReport(slack.reshape(shape), binds.reshape(shape), dual.reshape(shape), labels)


def _values(nodes: list[Expression]) -> list[Array]:
    """In one pass, since the constraints of a loop may share most of their graph."""
    computed = [node for node in nodes if node.args]
    flat = joined(computed).value if computed else np.zeros(0)
    if flat is None or any(node.value is None for node in nodes if not node.args):
        raise UsageError("A constraint has no slack until a solve has found a point.")
    pieces = iter(np.split(dense(flat), np.cumsum([node.size for node in computed])))
    return [next(pieces).reshape(node.shape) if node.args else dense(node.value) for node in nodes]


def _measured(constraint: Constraint, smaller: Array, larger: Array) -> tuple[Array, Array, Array]:
    """The slack, the size of the sides, and the dual."""
    slack, size = np.asarray(larger - smaller + 0.0), np.maximum(np.abs(smaller), np.abs(larger))
    multiplier = getattr(constraint, "multiplier", constraint.dual_value)  # a cone's dual has several parts
    dual = np.asarray(math.nan if multiplier is None else multiplier)
    if constraint.is_semidefinite:
        slack, size = np.linalg.eigvalsh((slack + slack.conj().T) / 2)[0], size.max()
        dual = np.trace(dual).real if dual.ndim else dual
    elif constraint.relation == "==":
        slack = 0.0 - np.abs(slack)
    return slack.real, size, dual if dual.shape == slack.shape else np.broadcast_to(dual, slack.shape)


def _shared_labels(constraints: list[Constraint]) -> tuple[AxisLabels | None, ...]:
    """Of each axis along which all the constraints have the same names."""
    axes = zip(*map(labels_along, constraints), strict=True)
    return tuple(
        first if first and all(x is first or (x and x.names == first.names) for x in others) else None
        for first, *others in axes
    )
