"""The methods, on plain oracles. `solve` runs one on a `Composite` built from plain functions."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike

from ncmodel.arrays import refuse_masked
from ncmodel.errors import ShapeError, SolverError
from ncmodel.solvers.driver import Limits, Progress, Solution
from ncmodel.solvers.oracles import Composite, Coupling, Saddle, from_functions
from ncmodel.solvers.registry import run_method
from ncmodel.solvers.state import Run, Tolerances

__all__ = ["Composite", "Coupling", "Saddle", "Solution", "from_functions", "solve"]


def solve(
    problem: Composite,
    start: ArrayLike,
    solver: str | None = None,
    *,
    variant: str = "fast",
    engine: str | None = None,
    tol: float | None = None,
    feas_tol: float | None = None,
    max_tol: float | None = None,
    max_iters: int | None = None,
    time_limit: float | None = None,
    seed: int = 0,
    callback: Callable[[Progress], object] | None = None,
    **options: Any,
) -> Solution:
    """Solve from a flat start. The default solver is the least general one that takes the problem."""
    refuse_masked(start, "The start")
    x = np.array(start, float).ravel()
    if x.size != problem.h.size:
        raise ShapeError(f"The start has {x.size} entries, and h takes {problem.h.size}.")
    given = {"tol": tol, "feas_tol": feas_tol, "max_tol": max_tol}
    tolerances = Tolerances(automatic=frozenset(name for name, value in given.items() if value is None))
    for name, value in given.items():
        if value is not None:
            if not 0 < value < math.inf:
                raise SolverError(f"{name} must be positive and finite, not {value}.")
            setattr(tolerances, name, value)
    if solver is None:
        kinds = {coupling.kind for coupling in problem.couplings}
        solver = (
            "AIPP" if kinds <= {"max"} else "AIP.AL" if variant == "fast" or "max" not in kinds else "AIP.QP"
        )
        solver += ".S" if "max" in kinds or problem.saddles else ""
    problem = replace(problem, couplings=[_with_own_matrix(coupling) for coupling in problem.couplings])
    run = Run(problem, x, tolerances, options, seed, engine=engine)
    return run_method(solver, variant, run, Limits(max_iters, time_limit, callback))


def _with_own_matrix(coupling: Coupling) -> Coupling:
    """SciPy sorts and merges a sparse matrix's entries in place, so the engines get a copy."""
    return replace(
        coupling, matrix=lambda: given.copy() if sp.issparse(given := coupling.matrix()) else given
    )
