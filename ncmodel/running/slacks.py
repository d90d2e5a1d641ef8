"""How a constraint stands at the answer: its slack, whether it binds, and its dual."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ncmodel.arrays import Array
from ncmodel.errors import UsageError
from ncmodel.expressions.axes import AxisLabels, flat_index, labels_along, pandas
from ncmodel.expressions.constraints import Constraint
from ncmodel.expressions.data import dense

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
    if isinstance(entry, Constraint):
        return _single(entry, feas_tol)
    parts, passes = [_single(constraint, feas_tol) for constraint in entry], getattr(entry, "labels", None)
    fields = [[part.slack for part in parts], [part.binds for part in parts], [part.dual for part in parts]]
    if len({part.slack.shape for part in parts}) == 1:
        slack, binds, dual = map(np.array, fields)
        names = [[axis and axis.keys for axis in part.labels] for part in parts]
        is_shared = all(a is b for other in names for a, b in zip(names[0], other, strict=True))
        inner = parts[0].labels if is_shared else (None,) * len(names[0])
        return ConstraintReport(slack, binds, dual, (passes, *inner))
    slack, binds, dual = (np.concatenate([[], *map(np.ravel, field)]) for field in fields)
    return ConstraintReport(slack, binds.astype(bool), dual, (None,))


def _single(constraint: Constraint, feas_tol: float) -> ConstraintReport:
    values = [side.value for side in constraint.sides]
    if any(value is None for value in values):
        raise UsageError(f"{constraint} has no slack until a solve has found a point.", constraint)
    smaller, larger = np.broadcast_arrays(*map(dense, values))
    multiplier = getattr(constraint, "multiplier", constraint.dual_value)  # a cone's dual has several parts
    dual = np.asarray(math.nan if multiplier is None else multiplier)
    slack = larger - smaller + 0.0
    size = np.nan_to_num(np.maximum(np.abs(smaller), np.abs(larger)), posinf=0.0)
    labels = labels_along(constraint)
    if constraint.is_semidefinite:
        slack, size, labels = np.linalg.eigvalsh((slack + slack.conj().T) / 2)[0], size.max(), ()
        dual = np.trace(dual).real if dual.ndim else dual
    elif constraint.relation == "==":
        slack = 0.0 - np.abs(slack)
    slack = np.asarray(slack.real)
    dual = np.broadcast_to(dual, slack.shape)
    # The certificate allows an entry with a multiplier a slack of up to feas_tol.
    is_priced = (np.abs(dual) > 0) & (slack <= feas_tol)
    binds = is_priced | (slack <= BINDING * size + ZERO * size.max(initial=1.0))
    return ConstraintReport(slack, np.asarray(binds), dual, labels)
