"""Matrix completion with spectral penalties: the suite's cases, and a planted matrix too large to form."""

from __future__ import annotations

import argparse
import time
import warnings
from typing import Any

import numpy as np
import scipy.sparse as sp
from numpy.linalg import norm

import ncmodel as nc
from tests.benchmarks.measure import best_seconds, in_new_process, peak_megabytes
from tests.benchmarks.suite import cases, models

NAMES = [name for name in cases.CASES if name.startswith(("blockmc", "boxmc", "ballmc"))] + ["planted"]


def solve_within(problem: nc.Problem, began: float, seconds: float, **options: Any) -> str:
    with warnings.catch_warnings(action="ignore", category=nc.NcmodelWarning):
        problem.solve(callback=lambda _: time.process_time() - began > seconds, **options)
    return f"{problem.status:11}{time.process_time() - began:7.1f} s{peak_megabytes():6.0f} MB"


def factored_residual(data: dict[str, Any], U: np.ndarray, s: np.ndarray, Vt: np.ndarray) -> float:
    """The shortest certificate of a point inside the ball, without a dense decomposition of it."""
    A, weight, theta = data["A"], data["weight"], data["theta"]
    errors = np.einsum("kr,kr->k", (U * s)[A.row], Vt.T[A.col]) - A.data
    G = sp.csr_array((errors, (A.row, A.col)), shape=A.shape).toarray()
    outside = G - U @ (U.T @ G)
    outside -= outside @ Vt.T @ Vt
    slopes = weight / (theta + s) + data["bump"] / theta * np.exp(-s @ s / (2 * theta)) * s
    squares = np.linalg.eigvalsh(outside.T @ outside if len(U) > Vt.shape[1] else outside @ outside.T)
    excess = np.maximum(np.sqrt(np.abs(squares)) - weight / theta, 0)
    return float(np.hypot(norm(G - outside + (U * slopes) @ Vt), norm(excess)))


def suite_case(name: str, seed: int, seconds: float) -> str:
    case = cases.make(name, seed)
    began = time.process_time()
    model = models.build(case)
    line = solve_within(model.problem, began, seconds, **models.tolerances(case), seed=seed)
    spent, (X,) = time.process_time() - began, model.problem.variables()
    line += f"  objective {model.problem.value:.7g}"
    if name.startswith("ballmc"):
        ratio = factored_residual(case.data, *X.factors) / case.rho
        line += f", rank {len(X.factors[1])}, residual {ratio:.3g} of the tolerance"
        if name != "ballmc-filmtrust":
            return line
        matrix = np.random.default_rng(seed).standard_normal(X.shape)
        svd = best_seconds(lambda: np.linalg.svd(matrix, full_matrices=False), repeats=2)
        line += f", the time of {spent / svd:.1f} dense SVDs"
    return line + (", passes" if case.judge(**model.answer()).ok else ", FAILS")


def planted(seed: int, seconds: float, shape=(100_000, 50_000), rank=5, count=5_000_000, noise=0.1) -> str:
    rng = np.random.default_rng(seed)
    left, right = (rng.standard_normal((n, rank)) for n in shape)
    rows, cols = (rng.integers(0, n, count + 100_000) for n in shape)
    truth = sum(left[rows, k] * right[cols, k] for k in range(rank))
    data = truth[:count] + noise * rng.standard_normal(count)
    began = time.process_time()
    X = nc.Variable(shape)
    fit = nc.sum_squares(X[rows[:count], cols[:count]] - data) / 2
    line = solve_within(nc.Problem(nc.minimize(fit + 10 * nc.sum(nc.log1p(nc.sigma(X))))), began, seconds)
    error = norm(X[rows[count:], cols[count:]].value - truth[count:]) / np.sqrt(len(truth) - count)
    sizes = f"noise {noise}, entries {truth.std():.2f}"
    return f"{line}  rank {len(X.factors[1])}, held-out RMSE {error:.4f} ({sizes})"


def main(arguments: list[str]) -> None:
    parser = argparse.ArgumentParser("python -m tests.benchmarks completion", description=__doc__)
    parser.add_argument("names", nargs="*", default=NAMES, help=", ".join(NAMES))
    parser.add_argument("--seconds", type=float, default=300, help="of CPU time for each case")
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args(arguments)
    for name in options.names:
        job = (planted,) if name == "planted" else (suite_case, name)
        try:
            line = in_new_process(*job, options.seed, options.seconds)
        except FileNotFoundError:
            line = "skipped: its data is not there"
        print(f"{name:22}{line}", flush=True)
