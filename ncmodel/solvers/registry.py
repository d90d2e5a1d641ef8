"""Which method runs for a solver and a variant."""

from __future__ import annotations

import difflib
import importlib
import time
from collections.abc import Iterable, Mapping
from typing import Any

from ncmodel.errors import SolverError
from ncmodel.solvers.driver import Limits, Solution, drive
from ncmodel.solvers.oracles import Composite
from ncmodel.solvers.state import Method, Run, Steps
from ncmodel.solvers.verdicts.judge import Judge

SOLVERS = ("AIPP", "AIP.QP", "AIP.AL", "AIPP.S", "AIP.QP.S", "AIP.AL.S", "CG")
_HOMES = {"fast": "fast.methods", "static": "thesis", "relaxed": "thesis"}
VARIANTS = tuple(_HOMES)


def method(solver: str, variant: str) -> Method:
    for kind, name, known in (("solver", solver, SOLVERS), ("variant", variant, VARIANTS)):
        if name not in known:
            raise SolverError(f"Unknown {kind} {name!r}.{_hint(name, known)}")
    home = importlib.import_module(f"ncmodel.solvers.{_HOMES[variant]}")
    methods: Mapping[tuple[str, str], Method] = home.METHODS
    if (solver, variant) not in methods:
        other = "static" if variant == "fast" or solver == "CG" else "fast"
        raise SolverError(f"{solver} has no {variant} variant; use variant={other!r} or another solver.")
    return methods[solver, variant]


def check_options(name: str, chosen: Method, options: Mapping[str, Any], also: Iterable[str] = ()) -> None:
    """Refuse an option that the method does not have. `also` are the caller's own, for the suggestion."""
    for option in options:
        if option not in chosen.options:
            raise SolverError(f"{name} has no option {option!r}.{_hint(option, [*chosen.options, *also])}")


def run_method(solver: str, variant: str, run: Run[Composite], limits: Limits) -> Solution:
    """Solve, and check the claim. A method refuses a problem or an option before it iterates."""
    chosen = method(solver, variant)
    shared = ("tol", "feas_tol", "max_tol", "max_iters", "time_limit", "callback", "seed")
    check_options(f"{solver} ({variant})", chosen, run.options, shared)
    began = time.perf_counter()
    run.running = chosen.engine(run.problem, run.engine).engine  # which may plan a factorisation
    solution = drive(run, Judge(run, chosen.steps, _descend).steps(), limits, began)
    solution.solver = solution.solver or solver
    return solution


def _descend(run: Run[Composite]) -> Steps:
    return method("AIPP", "fast").steps(run)


def _hint(name: object, known: Iterable[str]) -> str:
    by_case = {each.lower(): each for each in known}
    close = difflib.get_close_matches(str(name).lower(), by_case, 1)
    if close:
        return f" Did you mean {by_case[close[0]]!r}?"
    return f" Choose from {', '.join(by_case.values())}." if by_case else ""
