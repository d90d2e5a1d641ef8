"""The one loop that runs every method: limits, callback, history and best point."""

from __future__ import annotations

import math
import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from ncmodel.arrays import Array
from ncmodel.solvers.state import Clash, Counts, Iterate, Outcome, Run, Status, Steps, Tolerances

DEFAULT_MAX_ITERS = 200_000


class Progress(NamedTuple):
    """What a callback sees. `stationarity` is that of the latest point that had a certificate."""

    iteration: int
    time: float
    value: float
    stationarity: float
    feasibility: float


@dataclass(frozen=True)
class Limits:
    max_iters: int | None = None
    time_limit: float | None = None
    callback: Callable[[Progress], object] | None = None


@dataclass
class Solution:
    iterate: Iterate
    status: Status
    message: str
    solver: str | None
    tolerances: Tolerances
    counts: Counts
    iterations: int
    seconds: float
    history: dict[str, Array]
    interrupted: bool = False  # by Ctrl-C; the caller stores the point, then raises
    engine: str = ""  # the algorithm that took the last step
    clash: Clash | None = None


def drive(run: Run[Any], steps: Steps, limits: Limits, began: float | None = None) -> Solution:
    """Run steps to their end. Their outcome is taken as it is, so they must come through `verdicts`."""
    began = time.perf_counter() if began is None else began
    max_iters = DEFAULT_MAX_ITERS if limits.max_iters is None else limits.max_iters
    time_limit = math.inf if limits.time_limit is None else limits.time_limit
    best = Iterate(run.start, math.nan, feasibility=math.inf)
    records: list[Progress] = []
    stationarity, interrupted, reason = math.inf, False, ""
    try:
        with np.errstate(all="ignore"):  # methods probe outside domains, and test for what is not finite
            while not reason:
                iterate = next(steps)
                if is_better(iterate, best, run.tolerances):
                    best = iterate
                if iterate.stationarity < math.inf:
                    stationarity = iterate.stationarity
                elapsed = time.perf_counter() - began
                records.append(
                    Progress(len(records) + 1, elapsed, iterate.value, stationarity, iterate.feasibility)
                )
                if limits.callback is not None and limits.callback(records[-1]):
                    reason = "The callback stopped the solve."
                elif len(records) >= max_iters:
                    reason = f"Reached the limit of {max_iters} iterations; raise max_iters to go on."
                elif elapsed >= time_limit:
                    reason = f"Reached the time limit of {time_limit:g} s; raise time_limit to go on."
        outcome = Outcome(best, "user_limit", reason)
    except StopIteration as finished:
        outcome = finished.value
    except KeyboardInterrupt:
        outcome, interrupted = Outcome(best, "user_limit", "Interrupted from the keyboard."), True
    finally:
        steps.close()
    columns = np.array(records, float).reshape(-1, len(Progress._fields)).T
    history = dict(zip(Progress._fields, columns, strict=True))
    history["iteration"] = history["iteration"].astype(int)
    return Solution(
        outcome.iterate,
        outcome.status,
        outcome.message,
        outcome.solver,
        run.tolerances,
        run.counts,
        len(records),
        time.perf_counter() - began,
        history,
        interrupted,
        run.running,
        outcome.clash,
    )


def is_better(new: Iterate, old: Iterate, tolerances: Tolerances) -> bool:
    """Feasible points rank by value, and come before the others, which rank by violation."""
    if not math.isfinite(new.value):
        return False
    if not math.isfinite(old.value):
        return True
    allowed = tolerances.feas_tol if tolerances.feas_tol > 0 else 0.0
    first, second = (each.feasibility if each.violation is None else each.violation for each in (new, old))
    return (max(first, allowed), new.value) <= (max(second, allowed), old.value)
