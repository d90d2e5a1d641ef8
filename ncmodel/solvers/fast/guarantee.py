"""What the fast variant promises, whichever of its engines runs."""

from __future__ import annotations

from collections.abc import Mapping

from ncmodel.solvers.oracles import Composite
from ncmodel.solvers.state import NO_BOUND


def guarantee(problem: Composite, options: Mapping[str, object]) -> str:
    return (
        f"{NO_BOUND}: it is recomputed at the answer before a solve counts as converged. No bound on the "
        "iterations is claimed for the fast variant; the thesis's bounds are for static and relaxed."
    )
