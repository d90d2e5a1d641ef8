"""Constraints: ==, <=, >=, and the matrix inequalities >> and <<."""

from __future__ import annotations

import warnings
from functools import partial
from typing import Any

import numpy as np

from ncmodel.arrays import Array, Shape
from ncmodel.errors import NcmodelWarning, ShapeError, UsageError
from ncmodel.expressions.data import dense, refuse_cvxpy
from ncmodel.expressions.expression import Expression, refusal
from ncmodel.expressions.latex import notebook_latex
from ncmodel.expressions.leaves import Constant, Variable, as_expression, scalar_of
from ncmodel.expressions.realness import as_real
from ncmodel.expressions.registry import OPERATORS
from ncmodel.expressions.shapes import broadcast, caller_level
from ncmodel.expressions.text import RELATIONS, Written, text
from ncmodel.spellings import CONSTRAINT, explains


@explains(CONSTRAINT)
class Constraint:
    """`lhs relation rhs`. The Lagrangian adds dual_value * (smaller - larger)."""

    def __init__(self, relation: str, lhs: Any, rhs: Any, warn: bool = True) -> None:
        self.relation, self.lhs, self.rhs = relation, as_expression(lhs), as_expression(rhs)
        self.written = Written(relation, (self.lhs, self.rhs), {})
        if relation in ("<=", ">=") and (self.lhs.complex_valued or self.rhs.complex_valued):
            self.lhs, self.rhs = (as_real(side, f"Each side of {relation}") for side in self.args)
        self.dual_value: Any = None
        self.tagged: Constraint | None = None  # on constraint(c), this is c
        self.shape: Shape = broadcast(relation, self.args, warn)
        for side in self.args:
            if isinstance(side, Constant) and relation not in ("<=", ">="):
                side.require_finite()
        if self.is_semidefinite:
            self.check_matrices()

    def check_matrices(self) -> None:
        if len(self.shape) != 2 or self.shape[0] != self.shape[1]:
            raise ShapeError(f"{self} needs square matrices, not shape {self.shape}.", self)
        for side in self.args:
            if side.shape != self.shape and scalar_of(side) != 0:
                message = f"In {self}, {text(side)} fills every entry. For eigenvalues, multiply by eye(n)."
                warnings.warn(message, NcmodelWarning, stacklevel=caller_level())

    @property
    def args(self) -> tuple[Expression, Expression]:
        return self.lhs, self.rhs

    @property
    def sides(self) -> tuple[Expression, Expression]:
        """The smaller side, then the larger."""
        return (self.rhs, self.lhs) if self.relation in (">=", ">>") else (self.lhs, self.rhs)

    @property
    def is_semidefinite(self) -> bool:
        return self.relation in (">>", "<<")

    def violation(self) -> Any:
        """How far each entry is from holding; for >> and <<, the worst eigenvalue. None without values."""
        smaller, larger = (side.value for side in self.sides)
        if smaller is None or larger is None:
            return None
        excess = dense(smaller) - dense(larger)
        if self.is_semidefinite:
            return np.maximum(np.linalg.eigvalsh((excess + excess.conj().T) / 2)[-1], 0.0)
        return np.abs(excess) if self.relation == "==" else np.maximum(excess, 0.0)

    def set_dual(self, dual: Any) -> None:
        self.dual_value = dual
        if self.tagged is not None:
            self.tagged.set_dual(dual)

    def set_normals(self, normals: Array) -> None:
        """The multiplier of the rows in norm(rows) <= t or in a cone, which is part of a cone's dual."""

    def __bool__(self) -> bool:
        raise UsageError(
            f"The constraint {text(self)} was used as True or False. Python cannot chain comparisons: "
            "write 0 <= x <= 1 as two constraints, [0 <= x, x <= 1]. "
            "To compare a list of expressions or take its maximum, hstack it first.",
            self,
        )

    __and__ = __rand__ = __or__ = __ror__ = refusal(
        "Constraints cannot be joined by & or |. Those in a list must all hold: [0 <= x, x <= 1]."
    )
    __le__ = __ge__ = __lt__ = __gt__ = refusal(
        "A constraint cannot be compared: write 0 <= x <= 1 as two constraints, [0 <= x, x <= 1]."
    )
    __add__ = __radd__ = __sub__ = __rsub__ = __mul__ = __rmul__ = refusal(
        "A constraint is not a number. For the part of x above 0, use pos(x); to collect constraints, a list."
    )

    def __str__(self) -> str:
        return text(self, 2000)

    def _repr_latex_(self) -> str:
        return notebook_latex(self)

    def __repr__(self) -> str:
        return f"Constraint({text(self)})"


OPERATORS.update({relation: partial(Constraint, relation) for relation in RELATIONS})


def as_constraints(items: Any) -> list[Constraint]:
    """One constraint, or nested lists of them, as a flat list."""
    found: list[Constraint] = []
    stack = [] if items is None else [items]
    while stack:
        item = stack.pop()
        if isinstance(item, Constraint):
            found.append(item)
        elif isinstance(item, (bool, np.bool_)):
            found.append(Constraint("<=", 0.0 if item else 1.0, 0.0))  # a comparison of plain numbers
        elif hasattr(item, "__iter__") and not isinstance(item, (Expression, str, dict)):
            stack.extend(reversed(list(item)))
        else:
            refuse_cvxpy(item)
            raise UsageError(f"{text(item)} is not a constraint; write one with ==, <=, >=, >> or <<.", item)
    return found


def declared_constraints(variable: Variable) -> list[Constraint]:
    """What the variable's options say about it."""
    lower, upper = variable.bounds or (None, None)
    stated = [
        (">=", 0.0 if variable.nonneg else None),
        ("<=", 0.0 if variable.nonpos else None),
        (">=", lower),
        ("<=", upper),
        (">>", 0.0 if variable.PSD else None),
        ("<<", 0.0 if variable.NSD else None),
    ]
    zeros = [variable[~np.eye(len(variable), dtype=bool)] == 0] if variable.diag and variable.size > 1 else []
    return zeros + [
        Constraint(relation, variable, bound, warn=False) for relation, bound in stated if bound is not None
    ]
