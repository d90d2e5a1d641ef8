"""Which engine starts, and when another takes over."""

from __future__ import annotations

from ncmodel.errors import SolverError
from ncmodel.solvers.oracles import Composite
from ncmodel.solvers.state import Choice

ENGINES = ("quasi-newton", "newton")


def first_engine(problem: Composite, requested: str | None) -> Choice:
    if requested is None and problem.on_manifold:
        return Choice("quasi-newton", "the constraints are absorbed, so its cheap steps need no multipliers")
    if requested is None:
        return Choice(
            "quasi-newton", "its steps are cheap, and Newton's method takes over if they prove slow"
        )
    if requested not in ENGINES:
        raise SolverError(f"The engines for this model are {', '.join(ENGINES)}, not {requested!r}.")
    return Choice(requested, "requested")
