"""The one entry to the quasi-Newton and Newton engines."""

from __future__ import annotations

from functools import partial

from ncmodel.solvers.fast import restriction, stiff_squares, uncoupled
from ncmodel.solvers.fast.strategy import Strategy
from ncmodel.solvers.oracles import Composite
from ncmodel.solvers.state import Run, Steps


def steps(run: Run[Composite], hold_multipliers: bool = False) -> Steps:
    """Solve from `run.start` and `run.multipliers`. AIP.QP holds the constraints' multipliers at 0."""

    def by_rounds(run: Run[Composite]) -> Steps:
        if restriction.applies(run.problem):
            return restriction.steps(run)
        return Strategy(run, hold_multipliers).steps()

    general = by_rounds if run.engine == "newton" else partial(stiff_squares.steps, solve=by_rounds)
    h = None if run.engine == "quasi-newton" else uncoupled.applies(run.problem)
    return general(run) if h is None else uncoupled.steps(run, h, general)
