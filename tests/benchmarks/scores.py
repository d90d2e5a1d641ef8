"""Verdicts on answers to feasible, bounded problems, and their totals. The caller measures each answer."""

import math
import time
from typing import NamedTuple

import numpy as np

from tests.benchmarks.race import fastest

LEGEND = """\
An answer is solved if it converged, is feasible, and is no worse than the peer's. A status is false if it
converged at an infeasible point, is `optimal` at a worse value, or calls the problem infeasible or unbounded.
`stationary` at a worse value counts as local, and not as solved. Times are CPU times, with building."""


class Score(NamedTuple):
    verdict: str
    ratio: float  # our time over the peer's; NaN without a peer
    peer_solved: bool


def verdict(status, is_feasible, is_worse):
    if status in ("infeasible", "locally_infeasible", "unbounded"):
        return "FALSE"
    if status not in ("optimal", "stationary"):
        return "failed"
    if not is_feasible or (is_worse and status == "optimal"):
        return "FALSE"
    return "local" if is_worse else "solved"


def violation(excess, *sides):
    """The largest excess, each over the size of its sides or over 1. What is not a number is infinite."""
    sizes = np.ones(np.shape(excess))
    for side in sides:
        sizes = np.fmax(sizes, np.abs(side))
    return float(np.nan_to_num(excess / sizes, nan=math.inf).max(initial=0.0))


def timed(build, cap):
    """The time to build a problem and solve it at the default settings, and that problem."""

    def solve():
        began = time.process_time()
        problem = build()
        problem.solve(callback=lambda _: time.process_time() - began > cap)
        return problem

    return fastest(solve)


def scored(name, problem, seconds, theirs, *, is_feasible, gap, slack):
    """Prints a row. `gap` is how much worse our value is than the peer's, and NaN if the peer has none."""
    result, found = problem.result, verdict(problem.status, is_feasible, gap > slack)
    print(
        f"{name:22} {found:6} peer {theirs:7.3f} s  ncmodel {seconds:7.3f} s  ratio {seconds / theirs:6.2f}  "
        f"gap {gap:8.1e}  {result.status} ({result.engine}, {result.iterations} iterations)",
        flush=True,
    )
    return Score(found, seconds / theirs, not math.isnan(gap))


def mean_ratio(ratios):
    known = [ratio for ratio in ratios if not math.isnan(ratio)]
    return float(np.exp(np.mean(np.log(known)))) if known else math.nan


def summarise(scores, peer):
    verdicts, ratios = [each.verdict for each in scores], [each.ratio for each in scores]
    print(
        f"{verdicts.count('solved')} of {len(scores)} solved, {verdicts.count('local')} local, "
        f"{verdicts.count('FALSE')} false"
    )
    if not math.isnan(mean := mean_ratio(ratios)):
        print(
            f"{peer} solves {sum(each.peer_solved for each in scores)}; time over the peer's: "
            f"geometric mean {mean:.2f}, worst {np.nanmax(ratios):.1f}"
        )


def chosen(parser, names, cases):
    """A name that is no case's stands for all that start with it, and no name for all the cases."""
    picked = []
    for name in names or [""]:
        found = [name] if name in cases else [case for case in cases if case.startswith(name)]
        picked += found or parser.error(f"no case starts with {name}; the cases are {', '.join(cases)}")
    return picked
