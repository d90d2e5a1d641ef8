"""ncmodel and the installed peers side by side: a table, and a performance profile."""

from __future__ import annotations

import argparse
import importlib.util
import math
import statistics
import time
import warnings

import numpy as np

from tests.benchmarks.suite import models, peers
from tests.benchmarks.suite.cases import CASES, HEADLINE, make
from tests.benchmarks.suite.judge import Case
from tests.benchmarks.suite.trial import Run, best_run

OURS = "ncmodel"
ROW = "{:17} {:12} {:>9} {:>8} {:>6} {:>4} {:>15} {:>8} {:>8}".format


def attempt(case: Case, limit: float, at_defaults: bool = False) -> Run:
    """From building the model to the answer, at the judge's own tolerances unless at the defaults."""
    start = time.process_time()
    model = models.build(case)
    model.problem.compile()
    built = time.process_time() - start
    model.problem.solve(**({} if at_defaults else models.tolerances(case)), time_limit=limit)
    seconds, result = time.process_time() - start, model.problem.result
    verdict = case.judge(**model.answer())
    verdict.ok &= result.converged
    return Run(seconds, result.gradient_calls, verdict, built)


def run_ours(case: Case, limit: float) -> Run:
    return best_run(attempt(case, limit), lambda: attempt(case, limit))


def chosen_peers(case: Case, named: list[str] | None) -> list[str]:
    """On a large case IPOPT and Uno can take minutes between looks at the clock, so they must be named."""
    if named:
        return [peer for peer in peers.applicable(case) if peer in named]
    is_large = case.x0.size > 2000
    return [peer for peer in peers.applicable(case) if not (is_large and peer.endswith(("ipopt", "uno")))]


def passing_time(run: Run) -> float:
    return run.seconds if run.verdict.ok else math.inf


def show(name: str, solver: str, run: Run) -> None:
    verdict = run.verdict
    cost = f"{run.seconds:.4f}", f"{run.build_seconds:.4f}", run.gradient_calls or "-"
    quality = f"{verdict.objective:.8g}", f"{verdict.stationarity:.3g}", f"{verdict.feasibility:.3g}"
    print(ROW(name, solver, *cost, "yes" if verdict.ok else "NO", *quality), flush=True)


def summarize(times: dict[str, dict[str, float]], defaults: dict[str, float]) -> None:
    row, ratios = "{:17} {:>9} {:>13} {:>9} {:>7}".format, []
    print("\n" + row("case", OURS, "fastest peer", "seconds", "ratio"))
    for name, seconds in times.items():
        rivals = {peer: value for peer, value in seconds.items() if peer != OURS and value < math.inf}
        if not rivals:
            print(row(name, f"{seconds[OURS]:.4f}", "none passes" if len(seconds) > 1 else "-", "-", "-"))
            continue
        best = min(rivals, key=rivals.get)
        ratios.append(seconds[OURS] / rivals[best])
        print(row(name, f"{seconds[OURS]:.4f}", best, f"{rivals[best]:.4f}", f"{ratios[-1]:.3g}"))
    if ratios:
        mean = statistics.geometric_mean(ratios)
        print(f"Over {len(ratios)} cases: geometric mean {mean:.3g}, largest {max(ratios):.3g}")
    if defaults:
        mean = statistics.geometric_mean(defaults[name] / times[name][OURS] for name in defaults)
        print(f"At its default tolerances, which are far tighter, {OURS} takes {mean:.3g} times as long.")


def draw_profile(times: dict[str, dict[str, float]], path: str) -> None:
    """For each solver, the share of cases that it passes within a factor of the fastest time."""
    from matplotlib.figure import Figure

    solved = [seconds for seconds in times.values() if min(seconds.values()) < math.inf]
    figure = Figure(figsize=(7, 4), layout="constrained")
    axes = figure.subplots()
    factors = np.geomspace(1, 1000, 600)
    for solver in dict.fromkeys(solver for seconds in solved for solver in seconds):
        ratios = np.array([seconds.get(solver, math.inf) / min(seconds.values()) for seconds in solved])
        style = {"color": "black", "linewidth": 2.5, "zorder": 3} if solver == OURS else {}
        axes.step(factors, (ratios <= factors[:, None]).mean(axis=1), where="post", label=solver, **style)
    axes.set(xscale="log", xlim=(1, 1000), ylim=(0, 1.03), xlabel="time, as a multiple of the fastest")
    axes.set(ylabel=f"share of {len(solved)} cases passed")
    figure.legend(loc="outside right upper", frameon=False)
    figure.savefig(path, dpi=150)


def main(arguments: list[str]) -> None:
    parser = argparse.ArgumentParser("python -m tests.benchmarks compare", description=__doc__)
    parser.add_argument("cases", nargs="*", metavar="CASE", help=f"of: {' '.join(CASES)}")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--peer", action="append", choices=[*peers.PEERS, "none"], help="may be repeated")
    parser.add_argument("--limit", type=float, default=25.0, help="seconds for each run")
    parser.add_argument("--plot", default="profile.png", help="the file of the profile; empty for none")
    parser.add_argument("--no-defaults", action="store_true", help="skip our run at the default tolerances")
    options = parser.parse_args(arguments)
    if unknown := [name for name in options.cases if name not in CASES]:
        parser.error(f"no such case: {', '.join(unknown)}")
    warnings.simplefilter("ignore")  # a run that stops short shows in the table
    attempt(make("lcqp-100"), options.limit)  # imports are off the clock, as the peers' are
    times: dict[str, dict[str, float]] = {}
    defaults: dict[str, float] = {}
    print(ROW("case", "solver", "seconds", "setup", "calls", "ok", "objective", "res/tol", "feas/tol"))
    for name in options.cases or HEADLINE:
        try:
            case = make(name, options.seed)
        except FileNotFoundError:
            print(f"{name:17} skipped: its data is not in the directory NCMODEL_DATA")
            continue
        times[name] = {}
        for solver in [OURS, *chosen_peers(case, options.peer)]:
            run = run_ours(case, options.limit) if solver == OURS else peers.run(solver, case, options.limit)
            times[name][solver] = passing_time(run)
            show(name, solver, run)
        if not options.no_defaults:
            run = attempt(case, options.limit, at_defaults=True)
            show(name, "at defaults", run)
            if run.verdict.ok and times[name][OURS] < math.inf:
                defaults[name] = run.seconds
    summarize(times, defaults)
    if options.plot and times and importlib.util.find_spec("matplotlib"):
        draw_profile(times, options.plot)
        print(f"The performance profile is in {options.plot}")
