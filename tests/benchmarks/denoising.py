"""Total-variation denoising of a square image, to a relative residual of 1e-4."""

from __future__ import annotations

import argparse
import time

import numpy as np

import ncmodel as nc
from tests.benchmarks.measure import peak_megabytes


def image(n: int) -> np.ndarray:
    """A disc and a box on a ramp."""
    y, x = np.mgrid[0 : 1 : n * 1j, 0 : 1 : n * 1j]
    disc, box = np.hypot(x - 0.35, y - 0.4) < 0.2, (abs(x - 0.7) < 0.15) & (abs(y - 0.7) < 0.2)
    return 0.3 * x + 0.6 * disc + 0.4 * box


def main(arguments: list[str]) -> None:
    parser = argparse.ArgumentParser("python -m tests.benchmarks denoising", description=__doc__)
    parser.add_argument("--size", type=int, default=256)
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args(arguments)
    clean = image(options.size)
    noisy = clean + 0.1 * np.random.default_rng(options.seed).standard_normal(clean.shape)
    start = time.process_time()
    X = nc.Variable(noisy.shape, value=noisy)
    problem = nc.Problem(nc.minimize(nc.sum_squares(X - noisy) / 2 + 0.1 * nc.tv(X)))
    # Relative to the noise that is removed, which is the size of both residuals' terms.
    tolerance = 1e-4 * np.linalg.norm(noisy - clean)
    problem.solve(tol=tolerance, feas_tol=tolerance)
    seconds, result = time.process_time() - start, problem.result
    print(f"{result.status}: objective {result.value:.8g} after {result.iterations} iterations")
    print(
        f"residuals {result.stationarity:.2e} and {result.feasibility:.2e}, for a tolerance {tolerance:.2e}"
    )
    print(f"root mean square error {np.std(noisy - clean):.4f} before, {np.std(X.value - clean):.4f} after")
    print(f"{seconds:.1f} s, {peak_megabytes():.0f} MB")
