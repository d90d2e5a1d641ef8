"""Control problems as they grow: time for an iteration, memory, and how promptly a solve stops.

Each size has a process of its own. Memory is the rise of the resident peak over that of a tiny solve. NumPy
checks that each answer is feasible to 1e-5.
"""

import argparse
import signal
import time
import warnings
from functools import partial
from typing import NamedTuple

import numpy as np

from tests.benchmarks import scores
from tests.benchmarks.measure import in_new_process, peak_megabytes
from tests.benchmarks.programmes import trajectories
from tests.benchmarks.programmes.writers import Measured, Ours

MODELS = {name: getattr(trajectories, name) for name in ("cartpole", "steering", "chain")}
MOMENTS = np.linspace(0.1, 0.8, 6)  # when a solve is stopped, as shares of its whole time


class Usage(NamedTuple):
    variables: int
    verdict: str
    iterations: int
    step: float  # the median CPU seconds between two calls of the callback
    seconds: float
    rise: float
    peak: float


def usage(name, n):
    Ours(partial(MODELS[name], n=20)).problem.solve()
    programme, ticks = partial(MODELS[name], n=n), []
    before, began = peak_megabytes(), time.process_time()
    ours = Ours(programme)
    ours.problem.solve(callback=lambda _: ticks.append(time.process_time()))
    seconds, peak, point = time.process_time() - began, peak_megabytes(), ours.point()
    verdict = scores.verdict(ours.problem.status, Measured(programme, point).violation <= 1e-5, False)
    return Usage(point.size, verdict, len(ticks), np.median(np.diff(ticks)), seconds, peak - before, peak)


def lateness(name, n):
    """The wall seconds of an iteration, and for each way to stop, from each request to the return."""

    def solved(way=None, moment=0.0):
        problem = Ours(partial(MODELS[name], n=n)).problem
        problem.compile()
        began, options = time.perf_counter(), {}
        if way == "time_limit":
            options = {"time_limit": moment}
        elif way == "callback":
            options = {"callback": lambda _: time.perf_counter() - began > moment}
        elif way == "Ctrl-C":
            signal.setitimer(signal.ITIMER_REAL, moment)
        try:
            problem.solve(**options)
        except KeyboardInterrupt:
            pass
        finally:
            signal.setitimer(signal.ITIMER_REAL, 0)
        return time.perf_counter() - began - moment, problem.result

    signal.signal(signal.SIGALRM, signal.default_int_handler)
    warnings.simplefilter("ignore")
    whole, result = min(solved(), solved(), key=lambda run: run[0])
    ways = ("time_limit", "callback", "Ctrl-C")
    late = {way: [solved(way, share * whole)[0] for share in MOMENTS] for way in ways}
    return np.median(np.diff(result.history["time"])), late


def main(arguments):
    parser = argparse.ArgumentParser("python -m tests.benchmarks control", description=__doc__)
    parser.add_argument("names", nargs="*", help=f"any of {', '.join(MODELS)}")
    parser.add_argument("--variables", type=int, default=100_000, help="about so many, at the larger size")
    options = parser.parse_args(arguments)
    verdicts = []
    for name in scores.chosen(parser, options.names, MODELS):
        width = len([x for x in Ours(partial(MODELS[name], n=2)).variables if x.size > 1])
        n = max(options.variables // width // 10, 10)
        small, large = (in_new_process(usage, name, size) for size in (n, 10 * n))
        for each in small, large:
            verdicts.append(each.verdict)
            print(
                f"{name:9} {each.variables:7} variables  {each.verdict:6} {each.seconds:6.2f} s  "
                f"{each.iterations:4} iterations of {1e3 * each.step:6.1f} ms  "
                f"memory {each.rise:5.0f} MB, whole process {each.peak:5.0f} MB"
            )
        memory = f"{large.rise / small.rise:.1f}" if small.rise else "unmeasured"
        print(
            f"  growth at ten times the intervals: iteration {large.step / small.step:.1f}, memory {memory}"
        )
        step, late = in_new_process(lateness, name, n)
        delays = (f"{way} {np.median(v) / step:.1f} ({max(v) / step:.1f})" for way, v in late.items())
        print(f"  iterations late at the smaller size, median (worst): {', '.join(delays)}", flush=True)
    print(f"{verdicts.count('solved')} of {len(verdicts)} solved, {verdicts.count('FALSE')} false")
