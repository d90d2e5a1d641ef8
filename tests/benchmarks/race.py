"""Time ncmodel, at its default settings, beside the tool that a user would otherwise pick.

A case is a function of a random generator. It returns `ours`, which builds a problem, and `peer`, which
solves the same one and returns its value. Building and compiling are on the clock; imports and a peer's first
call, which may compile, are not. A peer imports its library itself; where that is missing ncmodel runs alone.
"""

import argparse
import math
import time
import warnings
from typing import NamedTuple

import numpy as np

CAP = 20.0  # CPU seconds


class Heat(NamedTuple):
    ratio: float  # our time over the peer's; NaN without a peer
    solved: bool


def fastest(action):
    """The least CPU time of up to three calls, and the last result."""
    times = []
    while len(times) < 3 and sum(times) < 2:
        began = time.process_time()
        result = action()
        times.append(time.process_time() - began)
    return min(times), result


def race(case, seed, slack):
    """Solved means converged, to within `slack` of the peer's value or better. None if data is missing."""
    try:
        ours, peer = case(np.random.default_rng(seed))
    except ModuleNotFoundError as missing:
        print(f"{case.__name__:18} skipped: its data comes with {missing.name}", flush=True)
        return None

    def solve():
        began = time.process_time()
        problem = ours()
        problem.solve(callback=lambda _: time.process_time() - began > CAP)
        return problem

    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        try:
            peer()
            (theirs, best), note = fastest(peer), ""
        except ModuleNotFoundError as missing:
            theirs, best, note = math.nan, math.nan, f"  (no peer: {missing.name} is not installed)"
        seconds, problem = fastest(solve)
    gap = (problem.value - best) / abs(best) * problem.objective.sign
    is_close = abs(gap) <= 1e-5 if problem.status == "optimal" else gap <= slack
    solved = problem.result.converged and (is_close or bool(note))
    print(
        f"{case.__name__:18} peer {theirs:7.3f} s  ncmodel {seconds:7.3f} s  ratio {seconds / theirs:7.2f}  "
        f"gap {gap:8.1e}  {problem.status} ({problem.result.engine}){'' if solved else '  NOT SOLVED'}{note}",
        flush=True,
    )
    return Heat(seconds / theirs, solved)


def run(cases, seed, slack):
    """The number solved, and the geometric mean and the worst of the ratios."""
    heats = [heat for case in cases if (heat := race(case, seed, slack)) is not None]
    ratios = [heat.ratio for heat in heats if not math.isnan(heat.ratio)] or [math.nan]
    solved, mean = sum(heat.solved for heat in heats), float(np.exp(np.mean(np.log(ratios))))
    print(
        f"{solved} of {len(heats)} solved; time over the peer's: geometric mean {mean:.2f}, "
        f"worst {max(ratios):.1f}"
    )
    return solved, mean, max(ratios)


def main(name, cases, slack, arguments, others=()):
    """The command `python -m tests.benchmarks NAME`. `others` are cases that run only when they are named."""
    by_name = {case.__name__: case for case in (*cases, *others)}
    parser = argparse.ArgumentParser(f"python -m tests.benchmarks {name}")
    parser.add_argument("names", nargs="*", help=f"any of {', '.join(by_name)}")
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args(arguments)
    if unknown := [each for each in options.names if each not in by_name]:
        parser.error(f"no case is called {unknown[0]}; the cases are {', '.join(by_name)}")
    run([by_name[each] for each in options.names] or cases, options.seed, slack)
