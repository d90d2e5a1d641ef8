"""CVXPY's constraints as ours, with the way back for their duals."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np

from ncmodel.arrays import Array
from ncmodel.atoms.cones import SOC, Curved, ExpCone, PowCone3D
from ncmodel.atoms.layout import hstack, reshape
from ncmodel.cvxpy.carrier import SYMMETRIC, Carrier, kind_of, refusal
from ncmodel.cvxpy.leaves import matrices_of
from ncmodel.expressions.constraints import Constraint
from ncmodel.expressions.expression import Expression


class Carried(NamedTuple):
    """`arranged` turns the duals of `ours` into what CVXPY's `save_dual_value` takes from a solver."""

    ours: list[Constraint]
    arranged: Callable[..., Any] | None = None


def entrywise(e: cp.Constraint, relation: str, lhs: Expression, rhs: Expression | float) -> Carried:
    return Carried([Constraint(relation, lhs, rhs, warn=False)], lambda dual: np.reshape(dual, e.shape)[()])


def equality(c: Carrier, e: cp.Constraint, lhs: Expression, rhs: Expression) -> Carried:
    """X == X.T leaves out the entries that are equal anyway: rounding would make each a row of noise."""
    is_mirrored = any(kind_of(a) == "transpose" and a.args[0] is b for a, b in (e.args, e.args[::-1]))
    if is_mirrored and lhs.shape == rhs.shape and lhs.ndim == 2 and lhs.degree == 1:
        value = c.sample(lhs)
        differs = ~(np.abs(value - c.sample(rhs)) <= SYMMETRIC * np.abs(value).max())
        if np.count_nonzero(differs) < differs.size - len(differs):

            def arranged(*duals: Array) -> Array:
                whole = np.zeros(e.shape, value.dtype)
                whole[differs] = duals[0] if duals else 0.0
                return whole

            rows = [Constraint("==", lhs[differs], rhs[differs], warn=False)] if differs.any() else []
            return Carried(rows, arranged)
    return entrywise(e, "==", lhs, rhs)


def by_columns(parts: list[Array]) -> Array:
    """A row for each part of a cone's dual."""
    return np.stack([np.ravel(part, order="F") for part in parts])


def semidefinite(c: Carrier, e: cp.Constraint, X: Expression) -> Carried:
    ours = [Constraint(">>", c.symmetric_part(matrix), 0.0) for matrix in matrices_of(X)]
    return Carried(ours, lambda *duals: np.reshape(duals, e.shape))


def second_order(c: Carrier, e: cp.Constraint, t: Expression, X: Expression) -> Carried:
    def arranged(dual: list[Array]) -> Array:
        rows = np.reshape(dual[1].T if e.axis == 0 else dual[1], (t.size, -1))
        return np.column_stack([dual[0], rows])

    return Carried([SOC(t, X, e.axis)], arranged)


def power_of_many(c: Carrier, e: cp.Constraint, W: Expression, z: Expression) -> Carried:
    alpha = c.setting(e.alpha)
    W, alpha = (W.T, alpha.T) if e.axis == 0 else (W, alpha)
    cells = hstack([reshape(W, (z.size, -1)), reshape(z, (-1, 1))])
    return Carried([Curved(cells, alpha.reshape(z.size, -1))], by_columns)


CONSTRAINTS: dict[str, Callable[..., Carried]] = {
    "Equality": equality,
    "Inequality": lambda c, e, lhs, rhs: entrywise(e, "<=", lhs, rhs),
    "Zero": lambda c, e, x: entrywise(e, "==", x, 0.0),
    "NonPos": lambda c, e, x: entrywise(e, "<=", x, 0.0),
    "NonNeg": lambda c, e, x: entrywise(e, ">=", x, 0.0),
    "PSD": semidefinite,
    "SOC": second_order,
    "ExpCone": lambda c, e, *args: Carried([ExpCone(*args)], lambda dual: by_columns(dual).T),
    "PowCone3D": lambda c, e, *args: Carried([PowCone3D(*args, c.setting(e.alpha))], by_columns),
    "PowConeND": power_of_many,
    # CVXPY approximates this cone by quadrature, and gives it no dual.
    "RelEntrConeQuad": lambda c, e, x, y, z: Carried([ExpCone(-z, x, y)]),
}
CONSTRAINTS["PowCone3DApprox"] = CONSTRAINTS["PowCone3D"]


def carried(c: Carrier, e: cp.Constraint) -> Carried:
    if (build := CONSTRAINTS.get(kind_of(e))) is None:
        raise refusal(e)
    args = [c(arg) for arg in e.args]
    return Carried([]) if 0 in e.shape else build(c, e, *args)


def write_dual(e: cp.Constraint, link: Carried, has_point: bool) -> None:
    duals = [constraint.dual_value for constraint in link.ours]
    if has_point and link.arranged is not None and all(dual is not None for dual in duals):
        e.save_dual_value(link.arranged(*duals))
    else:
        for part in e.dual_variables:
            part.save_value(None)
