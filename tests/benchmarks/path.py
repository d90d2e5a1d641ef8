"""A 50-point regularisation path over a Parameter, against 50 models built and solved from nothing."""

from __future__ import annotations

import argparse
import time

import numpy as np

import ncmodel as nc
from tests.benchmarks.suite.composite import mcp

PENALTIES = {
    "lasso": lambda w, lam: lam * nc.norm1(w),
    "mcp": lambda w, lam: nc.sum(nc.mcp(w, lam, 3.0)),
    "ridge": lambda w, lam: lam * nc.sum_squares(w),
}


def model(penalty: str, X: np.ndarray, y: np.ndarray, lam: object) -> nc.Problem:
    w = nc.Variable(X.shape[1])
    return nc.Problem(nc.minimize(nc.sum_squares(X @ w - y) / (2 * len(y)) + PENALTIES[penalty](w, lam)))


def follow(penalty: str, X: np.ndarray, y: np.ndarray, warm: bool) -> tuple[float, int, list[float]]:
    """Seconds, gradient calls and the values along the path."""
    weights = np.abs(X.T @ y).max() / len(y) * np.geomspace(1, 0.02, 50)
    start, calls, values = time.process_time(), 0, []
    lam = nc.Parameter(nonneg=True)
    kept = model(penalty, X, y, lam) if warm else None
    for lam.value in weights:
        problem = kept or model(penalty, X, y, float(lam.value))
        values.append(problem.solve())
        assert problem.result.converged, problem.result.message
        calls += problem.result.gradient_calls
    return time.process_time() - start, calls, values


def main(arguments: list[str]) -> None:
    parser = argparse.ArgumentParser("python -m tests.benchmarks path", description=__doc__)
    parser.add_argument("--shape", nargs=2, type=int, default=[500, 2000], metavar=("ROWS", "COLUMNS"))
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args(arguments)
    data = mcp(np.random.default_rng(options.seed), *options.shape).data
    row = "{:8} {:>8} {:>8} {:>10} {:>11} {:>11} {:>16}".format
    print(row("penalty", "warm s", "cold s", "warm/cold", "warm calls", "cold calls", "values differ by"))
    for penalty in PENALTIES:
        cold, warm = (follow(penalty, data["X"], data["y"], warm) for warm in (False, True))
        gap = np.abs(np.divide(warm[2], cold[2]) - 1).max()
        times = f"{warm[0]:.3f}", f"{cold[0]:.3f}", f"{warm[0] / cold[0]:.2f}"
        print(row(penalty, *times, warm[1], cold[1], f"{gap:.1e}"), flush=True)
