"""CG: the composite (proximal) gradient method."""

from __future__ import annotations

import math
from functools import partial

from ncmodel.errors import SolverError
from ncmodel.solvers.state import only_engine
from ncmodel.solvers.thesis.bounds import Bounds
from ncmodel.solvers.thesis.envelope import Position
from ncmodel.solvers.thesis.refine import gradient_step
from ncmodel.solvers.thesis.settings import Option, Settings
from ncmodel.solvers.thesis.watch import Descent, Ending, Watch

ENGINE = partial(
    only_engine, "proximal-gradient", "each step is one gradient and one prox, of a fixed length"
)
OPTIONS = {"step": Option("the step length, below 2/max(m, M); by default half of that")}


def step_length(bounds: Bounds, settings: Settings) -> float:
    Lf = max(bounds.m, bounds.M)
    step = settings.step or (1 / Lf if Lf else 1.0)
    if step * Lf >= 2:
        raise SolverError(f"The option step must be below 2/max(m, M) = {2 / Lf:g}, not {step:g}.")
    return step


def cg(z: Position, settings: Settings) -> Descent:
    envelope, watch = z.at.envelope, Watch(z)
    step = step_length(envelope.bounds, settings)
    while True:
        z = gradient_step(z, step)
        yield z.iterate()
        if z.stationarity <= envelope.run.tolerances.tol:
            return Ending(z, "converged")
        if z.stationarity == math.inf:
            return watch.broken()
        if ending := watch.check(z, z, z.stationarity):
            return ending
