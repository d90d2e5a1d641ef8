"""Phase retrieval beside L-BFGS on a hand-written gradient; or, with --agree, convex models beside CVXPY."""

from __future__ import annotations

import argparse
import time

import numpy as np
import scipy.optimize
from scipy.sparse.linalg import LinearOperator, eigsh

import ncmodel as nc
from tests.benchmarks.measure import best_seconds, peak_megabytes


def spectral_start(A: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """The leading eigenvector of A^H diag(w) A, with weights that are bounded above."""
    powers = sizes**2 / np.mean(sizes**2)
    weights, n = (powers - 1) / (powers + np.sqrt(len(A) / A.shape[1]) - 1), A.shape[1]
    gram = LinearOperator((n, n), lambda v: ((weights * (A @ v.ravel())).conj() @ A).conj(), dtype=complex)
    vector = eigsh(gram, 1, which="LA", tol=1e-2, v0=np.ones(n, complex))[1][:, 0]
    return vector * np.linalg.norm(sizes) / np.linalg.norm(A @ vector)


def phase_retrieval(unknowns: int, seed: int) -> None:
    rng = np.random.default_rng(seed)
    A = rng.standard_normal((6 * unknowns, 2 * unknowns)).view(complex) / np.sqrt(2)
    signal = rng.standard_normal(2 * unknowns).view(complex)
    sizes = abs(A @ signal)
    start = spectral_start(A, sizes)

    def error(z: np.ndarray) -> float:
        return np.linalg.norm(z * np.sign(np.vdot(z, signal)) - signal) / np.linalg.norm(signal)

    print(f"{unknowns} unknowns, {len(A)} magnitudes; the start has an error of {error(start):.2f}")
    for name, power in (("magnitudes", 1), ("intensities", 2)):

        def by_hand(x: np.ndarray, power: int = power) -> tuple[float, np.ndarray]:
            image = A @ x.view(complex)
            residual = abs(image) ** power - sizes**power
            slope = 2 * power * residual * abs(image) ** (power - 2) * image
            return residual @ residual, (slope.conj() @ A).conj().view(float)

        began = time.process_time()
        z = nc.Variable(unknowns, complex=True, value=start)
        problem = nc.Problem(nc.minimize(nc.sum_squares(abs(A @ z) ** power - sizes**power)))
        problem.solve()
        ours, result, began = time.process_time() - began, problem.result, time.process_time()
        peer = scipy.optimize.minimize(by_hand, start.view(float), jac=True, method="L-BFGS-B")
        theirs = time.process_time() - began
        oracle, points = problem._compile(None, None)[1].problem.evaluate, iter(rng.random((6, 2 * unknowns)))
        gradient = best_seconds(lambda: oracle(next(points)).pullback(1.0, None))  # noqa: B023
        print(
            f"{name:12} {result.status} in {ours:.2f} s, {result.gradient_calls} gradients, error "
            f"{error(z.value):.1e}; L-BFGS-B {theirs:.2f} s, error {error(peer.x.view(complex)):.1e}; "
            f"a gradient costs {gradient / best_seconds(lambda: by_hand(start.view(float))):.2f} of theirs"
        )
    print(f"{peak_megabytes():.0f} MB")


def agreement(seeds: range) -> None:
    from tests.compiler.realify.convex_models import disagreement

    faults = {seed: fault for seed in seeds if (fault := disagreement(seed))}
    print(*(f"{seed}: {fault}" for seed, fault in faults.items()), sep="\n")
    print(f"{len(seeds) - len(faults)} of {len(seeds)} models agree with CVXPY in value and duals, to 1e-4")


def main(arguments: list[str]) -> None:
    parser = argparse.ArgumentParser("python -m tests.benchmarks complex", description=__doc__)
    parser.add_argument("--unknowns", type=int, default=1000)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--agree", type=int, metavar="COUNT", help="compare so many models with CVXPY")
    options = parser.parse_args(arguments)
    if options.agree:
        agreement(range(options.seed, options.seed + options.agree))
    else:
        phase_retrieval(options.unknowns, options.seed)
