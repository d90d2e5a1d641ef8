"""Models written term by term: the time to build and compile them, and to evaluate them."""

from __future__ import annotations

import argparse
import time

import numpy as np

import ncmodel as nc
from tests.benchmarks.measure import in_new_process


def scalar(n: int) -> nc.Problem:
    x, total = nc.Variable(), 0
    for i in range(n):
        total += (x - i) ** 2
    return nc.Problem(nc.minimize(total))


def chain(n: int) -> nc.Problem:
    x = nc.Variable(n + 1)
    return nc.Problem(nc.minimize(sum((x[i + 1] - x[i] ** 2) ** 2 + (1 - x[i]) ** 2 for i in range(n))))


def logistic(n: int) -> nc.Problem:
    rng, w = np.random.default_rng(0), nc.Variable(20)
    A, labels = rng.standard_normal((n, 20)), rng.choice([-1, 1], n)
    return nc.Problem(nc.minimize(sum(nc.logistic(-labels[i] * (A[i] @ w)) for i in range(n)) + nc.norm1(w)))


def rows(n: int) -> nc.Problem:
    X, target = nc.Variable((n, 3), nonneg=True), np.random.default_rng(0).random((n, 3))
    return nc.Problem(nc.minimize(nc.sum_squares(X - target)), [nc.sum(X[i]) == 1 for i in range(n)])


def variables(n: int) -> nc.Problem:
    xs = [nc.Variable(nonneg=True) for _ in range(n)]
    return nc.Problem(nc.minimize(sum((x - np.sin(i)) ** 2 for i, x in enumerate(xs))))


MODELS = {build.__name__: build for build in (scalar, chain, logistic, rows, variables)}


def measure(name: str, n: int) -> tuple[float, float, float]:
    MODELS[name](100).solve()  # imports
    start = time.process_time()
    problem = MODELS[name](n)
    built = time.process_time()
    problem.compile()
    compiled = time.process_time()
    problem.solve()
    assert problem.result.converged, problem.result.message
    return built - start, compiled - built, (time.process_time() - compiled) / problem.result.gradient_calls


def main(arguments: list[str]) -> None:
    parser = argparse.ArgumentParser("python -m tests.benchmarks loops", description=__doc__)
    parser.add_argument("sizes", nargs="*", type=int, default=[5000, 50_000], help="numbers of terms")
    row, sizes = "{:10} {:>7} {:>8} {:>10} {:>7} {:>14}".format, parser.parse_args(arguments).sizes
    print(row("model", "terms", "build s", "compile s", "growth", "ms a gradient"))
    for name in MODELS:
        last = None
        for n in sizes:
            build, compile_, each = in_new_process(measure, name, n)
            growth = "-" if last is None else f"{(build + compile_) / last:.1f}"
            print(row(name, n, f"{build:.3f}", f"{compile_:.3f}", growth, f"{1e3 * each:.2f}"), flush=True)
            last = build + compile_
