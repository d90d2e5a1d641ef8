"""One value and gradient of the compiled model, against the suite's hand-written function."""

from __future__ import annotations

import argparse
import itertools
import math

import numpy as np

from ncmodel.compiler.pipeline import Compiler
from tests.benchmarks.measure import best_seconds
from tests.benchmarks.suite import models
from tests.benchmarks.suite.cases import HEADLINE, make
from tests.benchmarks.suite.judge import Case


def costs(case: Case) -> tuple[float, float]:
    """At a dense point. With constraints or a maximum, both sides give the gradient of the Lagrangian."""
    problem = models.build(case).problem
    compiler = Compiler(problem.objective.expression, problem.objective.sign, problem.constraints)
    composite = compiler.compile(None, "fast")[1].problem
    x = case.x0 + 0.01 * np.random.default_rng(0).random(case.x0.shape)
    # Two points in turn, since the compiled function remembers the last.
    points, multipliers = itertools.cycle([x.ravel(), 0.99 * x.ravel()]), np.ones(composite.rows)

    def ours() -> None:
        flat = next(points)
        if composite.saddles:
            composite.saddles[0].gradient(flat, case.y0)
        else:
            composite.evaluate(flat).pullback(1.0, multipliers)

    def by_hand() -> None:
        gradient = case.f_grad(x, *([] if case.y0 is None else [case.y0]))[1]
        if case.g is not None:
            gradient += case.g_adjoint(x, case.g(x))

    calls = math.ceil(0.02 / max(best_seconds(by_hand), 1e-5))
    rounds = [(best_seconds(ours, 1, calls), best_seconds(by_hand, 1, calls)) for _ in range(7)]
    return min(mine for mine, _ in rounds), min(theirs for _, theirs in rounds)


def main(arguments: list[str]) -> None:
    parser = argparse.ArgumentParser("python -m tests.benchmarks oracles", description=__doc__)
    parser.add_argument("cases", nargs="*", default=[*HEADLINE, "svm-2000", "pc-50"], metavar="CASE")
    parser.add_argument("--seed", type=int, default=0)
    options, row = parser.parse_args(arguments), "{:17} {:>12} {:>12} {:>7}".format
    print(row("case", "compiled ms", "by hand ms", "ratio"))
    for name in options.cases:
        try:
            ours, by_hand = costs(make(name, options.seed))
        except FileNotFoundError:
            print(f"{name:17} skipped: its data is not in the directory NCMODEL_DATA")
            continue
        print(row(name, f"{1e3 * ours:.3f}", f"{1e3 * by_hand:.3f}", f"{ours / by_hand:.2f}"), flush=True)
