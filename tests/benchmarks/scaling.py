"""Robust sparse regression in a box, at sizes ten times apart: time per iteration, and memory."""

from __future__ import annotations

import argparse
import time
import tracemalloc

import numpy as np
import scipy.sparse as sp

import ncmodel as nc
from tests.benchmarks.measure import in_new_process, peak_megabytes

PER_ROW = 10


def model(n: int, seed: int) -> nc.Problem:
    rng = np.random.default_rng(seed)
    columns = rng.integers(n, size=PER_ROW * n, dtype=np.int32)
    starts = np.arange(0, columns.size + 1, PER_ROW, dtype=np.int32)
    A = sp.csr_array((rng.standard_normal(columns.size) / PER_ROW**0.5, columns, starts), shape=(n, n))
    b = A @ (rng.uniform(-1, 1, n) * (rng.random(n) < 0.1)) + 0.05 * rng.standard_normal(n)
    x = nc.Variable(n, bounds=(-1, 1))
    loss = nc.sum(nc.log1p((A @ x - b) ** 2))
    return nc.Problem(nc.minimize(loss + 0.1 * nc.sum_squares(x) + 0.1 * nc.norm1(x)))


def measure(n: int, seed: int) -> tuple[str, int, float, float, float, float]:
    model(100, seed).solve()  # imports
    tracemalloc.start()
    model(n, seed).solve()
    allocated = tracemalloc.get_traced_memory()[1] / 1e6
    tracemalloc.stop()
    start = time.process_time()
    problem = model(n, seed)
    built = time.process_time()
    problem.solve()
    end, result = time.process_time(), problem.result
    return result.status, result.iterations, end - start, end - built, allocated, peak_megabytes()


def main(arguments: list[str]) -> None:
    parser = argparse.ArgumentParser("python -m tests.benchmarks scaling", description=__doc__)
    parser.add_argument("sizes", nargs="*", type=int, default=[10**4, 10**5, 10**6], help="variables")
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args(arguments)
    row = "{:>9} {:>9} {:>11} {:>6} {:>8} {:>9} {:>7} {:>10} {:>7} {:>10}".format
    print(
        row(
            "variables",
            "nonzeros",
            "status",
            "iters",
            "seconds",
            "ms/iter",
            "growth",
            "arrays MB",
            "growth",
            "process MB",
        )
    )
    last = None
    for n in options.sizes:
        status, iterations, total, solving, allocated, peak = in_new_process(measure, n, options.seed)
        now = 1e3 * solving / iterations, allocated
        growth = ["-", "-"] if last is None else [f"{a / b:.1f}" for a, b in zip(now, last, strict=True)]
        costs = f"{now[0]:.2f}", growth[0], f"{allocated:.0f}", growth[1], f"{peak:.0f}"
        print(row(n, PER_ROW * n, status, iterations, f"{total:.2f}", *costs), flush=True)
        last = now
