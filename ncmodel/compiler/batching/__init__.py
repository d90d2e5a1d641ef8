"""Turns what was built in Python loops into array expressions."""

from ncmodel.expressions.constraints import Constraint
from ncmodel.expressions.expression import Expression


def batch(objective: Expression, constraints: list[Constraint]) -> tuple[Expression, list[Constraint]]:
    return objective, constraints
