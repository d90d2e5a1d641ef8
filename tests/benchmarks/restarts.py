"""A nonconvex quadratic on a box with starts=50, against 50 runs of L-BFGS-B from random starts."""

from __future__ import annotations

import argparse
import statistics
import time

import numpy as np
from scipy.optimize import minimize

import ncmodel as nc

STARTS = 50


def instance(rng: np.random.Generator, size: int, density: float) -> tuple[np.ndarray, np.ndarray]:
    """Integer data, as in the BoxQP set of Vandenbussche and Nemhauser."""
    upper = np.triu(rng.integers(-50, 51, (size, size)) * (rng.random((size, size)) < density))
    return (upper + np.triu(upper, 1).T).astype(float), rng.integers(-100, 101, size).astype(float)


def ours(Q: np.ndarray, c: np.ndarray, seed: int) -> float:
    x = nc.Variable(c.size, bounds=(0, 1))
    return nc.Problem(nc.minimize(nc.quad_form(x, Q) / 2 + c @ x)).solve(starts=STARTS, seed=seed)


def peer(Q: np.ndarray, c: np.ndarray, seed: int) -> float:
    def value_and_gradient(x: np.ndarray) -> tuple[float, np.ndarray]:
        image = Q @ x
        return x @ (image / 2 + c), image + c

    starts, box = np.random.default_rng(seed).random((STARTS, c.size)), [(0, 1)] * c.size
    return min(minimize(value_and_gradient, x, jac=True, method="L-BFGS-B", bounds=box).fun for x in starts)


def main(arguments: list[str]) -> None:
    parser = argparse.ArgumentParser("python -m tests.benchmarks restarts", description=__doc__)
    parser.add_argument("--seed", type=int, default=0)
    seed = parser.parse_args(arguments).seed
    rng, ratios = np.random.default_rng(seed), []
    row = "{:>5} {:>8} {:>10} {:>10} {:>6} {:>12} {:>12}".format
    for solve in (ours, peer):  # imports are off the clock
        solve(*instance(rng, 5, 1.0), seed)
    print(row("size", "density", "ncmodel s", "L-BFGS-B s", "ratio", "our value", "its value"))
    for size, density in ((30, 0.6), (60, 0.2), (90, 0.75), (125, 0.5)):
        data, seconds, values = instance(rng, size, density), [], []
        for solve in (ours, peer):
            start = time.process_time()
            values.append(f"{solve(*data, seed):.2f}")
            seconds.append(time.process_time() - start)
        ratios.append(seconds[0] / seconds[1])
        print(row(size, density, *(f"{each:.3f}" for each in seconds), f"{ratios[-1]:.2f}", *values))
    print(f"Geometric mean {statistics.geometric_mean(ratios):.2f}")
