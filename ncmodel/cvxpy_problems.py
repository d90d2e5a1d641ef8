"""CVXPY's problems. CVXPY is imported only when one is carried over."""

from __future__ import annotations

from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from ncmodel.problem import Problem


def from_cvxpy(problem: object, *, nlp: bool = False) -> Problem:
    """A CVXPY problem as one of ours, with copies of its variables and parameters, under their names.

    With `nlp`, whole powers such as x**3 hold for negative x too, as in CVXPY's `solve(nlp=True)`.
    """
    from ncmodel.cvxpy.translation import Translation

    translation = Translation(problem, nlp)
    translation.read_values()
    return translation.problem
