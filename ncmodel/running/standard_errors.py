"""The standard errors of a least-squares fit: the roots of the diagonal of s^2 (J' W J)^-1."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import NoReturn

import numpy as np
from scipy.linalg import null_space

from ncmodel.arrays import EPS, Array
from ncmodel.atoms.layout import Index, Reshape, joined
from ncmodel.compiler.model.fit import Squares, as_fit
from ncmodel.compiler.model.layout import Layout
from ncmodel.compiler.model.records import Condition, Model
from ncmodel.compiler.model.terms import variables_of, written_as
from ncmodel.errors import UsageError
from ncmodel.expressions.data import dense
from ncmodel.expressions.expression import Expression
from ncmodel.expressions.leaves import Variable
from ncmodel.expressions.tape import Tape
from ncmodel.expressions.text import text
from ncmodel.result import Result

MOST_UNKNOWNS = 5000
MOST_ENTRIES = 100_000_000  # of the Jacobian, which is dense
DEPENDENT = 1e-12  # of its largest singular value, with unit columns; below it, rounding sets the errors


def refuse(reason: str) -> NoReturn:
    raise UsageError(f"There are no standard errors: {reason}.")


def residuals_of(model: Model) -> list[Squares]:
    """Raises unless the objective is a sum of squared residuals, and nothing else."""
    squares, others = as_fit(model.objective)
    if others or not squares:
        term = f"{text(written_as(others[0]), 60)} is not one" if others else "it has none"
        refuse(f"they need an objective that is a minimised sum of squares, and {term}")
    largest = max(squares, key=lambda each: each.residuals.size)
    for each in squares:
        name = text(written_as(each.residuals), 60)
        if not each.residuals.is_smooth:
            refuse(f"the residual {name} has a kink, so it may have no derivative at the answer")
        if len(squares) > 1 and _is_penalty(each, largest):
            refuse(f"the square of {name} is a penalty, which biases the fit. Fit without it for its errors")
    rows, columns = sum(each.residuals.size for each in squares), sum(v.size for v in model.variables)
    if columns > MOST_UNKNOWNS or rows * columns > MOST_ENTRIES:
        refuse(
            f"a Jacobian of {rows:,} by {columns:,} passes the limit of {MOST_UNKNOWNS:,} unknowns and "
            f"{MOST_ENTRIES:,} entries"
        )
    return squares


def _is_penalty(term: Squares, largest: Squares) -> bool:
    """A linear map of the variables with no data to match, as in ridge regression."""
    node = term.residuals
    if node.degree > 1:
        return False
    if node.size == 1:  # one pass of a loop may match a 0, with the weight of the others
        while isinstance(node, (Index, Reshape)):
            node = node.args[0]
        is_like_others = largest.residuals.size == 1 and term.weights.item() == largest.weights.item()
        return isinstance(node, Variable) and not is_like_others
    variables = variables_of([node])
    return not Tape([node], variables)([np.zeros(v.shape) for v in variables]).outputs[0].any()


def standard_errors(
    model: Model, result: Result | None, names: Mapping[str, Variable], absolute: bool
) -> dict[str, Array]:
    squares = residuals_of(model)
    if result is None or not result.converged:
        refuse("solve the problem first" if result is None else f"the solve ended as {result.status}")
    layout = Layout(list(names.values()))
    if set(model.variables) != set(layout.variables) or result.point.keys() != names.keys():
        refuse("they need real variables that are all in the fit")
    point = [np.asarray(dense(result.point[name])) for name in names]
    residuals, jacobian = _linearised([each.residuals for each in squares], layout, point)
    scale = np.sqrt(np.concatenate([each.weights.ravel() for each in squares]))
    residuals, jacobian = (scale * residuals)[scale > 0], (scale[:, None] * jacobian)[scale > 0]
    value = float(Tape([model.objective], layout.variables)(point).outputs[0])
    rounding = 1e-12 * np.abs(jacobian @ layout.pack(point)).sum()
    if abs(abs(value) - abs(result.value)) > 1e-6 * abs(value) + rounding:
        refuse("the problem has changed since it was solved. Solve it again")
    if not np.isfinite(jacobian).all():
        refuse("a residual has no finite derivative at the answer")

    lengths = np.linalg.norm(jacobian, axis=0)
    lengths[lengths == 0] = 1.0
    free = _free_directions(model.conditions, layout, point, lengths, result.feas_tol)
    if (spare := len(residuals) - free.shape[1]) < (0 if absolute else 1):
        refuse(f"{len(residuals)} residuals are too few for {free.shape[1]} unknowns")
    left, values, right = np.linalg.svd(jacobian / lengths @ free, full_matrices=False)
    directions = free @ right.T
    if values.size and values[-1] <= DEPENDENT * values[0]:
        weights = np.abs(directions[:, -1])
        loose = [layout.entry_name(int(k)) for k in np.flatnonzero(weights > 0.1 * weights.max())[:6]]
        refuse(f"the data do not determine {', '.join(loose)}, which can change with no change in the fit")
    # What one more Gauss-Newton step would leave, so that the tolerance of the solve does not count as noise.
    unexplained = residuals - left @ (left.T @ residuals)
    noise = 1.0 if absolute else np.linalg.norm(unexplained) / np.sqrt(spare)
    errors = noise * np.linalg.norm(directions / values, axis=1) / lengths
    return {name: part[()] for name, part in zip(names, layout.unpack(errors), strict=True)}


def _linearised(nodes: list[Expression], layout: Layout, point: Sequence[Array]) -> tuple[Array, Array]:
    """The entries of the nodes, end to end, and their Jacobian."""
    trace, columns = Tape([joined(nodes)], layout.variables)(point), []
    for k in range(layout.size):
        unit = np.zeros(layout.size)
        unit[k] = 1.0
        columns.append(trace.pushforward(layout.unpack(unit))[0].ravel())
    return trace.outputs[0].ravel(), np.array(columns).T


def _free_directions(
    conditions: list[Condition], layout: Layout, point: Sequence[Array], lengths: Array, feas_tol: float
) -> Array:
    """An orthonormal basis of the moves of lengths * x that keep the equalities. No inequality may bind."""
    equalities = []
    for condition in conditions:
        if condition.constraint.relation == "==":
            equalities.append(condition.body)
            continue
        body = Tape([condition.body], layout.variables)(point).outputs[0]
        if condition.constraint.is_semidefinite:
            body = np.linalg.eigvalsh(body + body.T)[-1] / 2
        rounding = 100 * EPS * max(np.abs(part).max() for part in point)
        if (body >= -(rounding if condition.absorbed else max(rounding, feas_tol))).any():
            refuse(f"{condition.text} binds, and an estimate at a limit has no normal distribution")
    rows = [_linearised(equalities, layout, point)[1]] if equalities else []
    if layout.mirror is not None:
        rows.append(np.eye(layout.size) - np.eye(layout.size)[layout.mirror])
    if not rows:
        return np.eye(layout.size)
    if not all(body.is_smooth for body in equalities):
        refuse("an equality has a kink")
    normals = np.vstack(rows) / lengths
    normals /= np.maximum(np.linalg.norm(normals, axis=1, keepdims=True), np.finfo(float).tiny)
    basis: Array = null_space(normals, DEPENDENT)
    return basis
