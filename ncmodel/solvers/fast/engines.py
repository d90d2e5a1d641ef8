"""The one entry to the quasi-Newton and Newton engines."""

from __future__ import annotations

from functools import partial

from ncmodel.solvers.fast import stiff_squares, uncoupled, whitening, working_set
from ncmodel.solvers.fast.strategy import Strategy
from ncmodel.solvers.oracles import Composite
from ncmodel.solvers.state import Run, Steps


def steps(run: Run[Composite], hold_multipliers: bool = False) -> Steps:
    """Solve from `run.start` and `run.multipliers`. AIP.QP holds the constraints' multipliers at 0."""

    def solve(run: Run[Composite]) -> Steps:
        if working_set.applies(run.problem):
            return working_set.steps(run)
        return Strategy(run, hold_multipliers).steps()

    general = partial(whitening.steps, solve=partial(stiff_squares.steps, solve=solve))
    h = None if run.engine == "quasi-newton" else uncoupled.applies(run.problem)
    return general(run) if h is None else uncoupled.steps(run, h, general)
