"""CVXPY's problems through method="ncmodel": agreement with Clarabel, and the time to carry them over."""

import argparse
import itertools
import time
import warnings

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

import ncmodel as nc
from tests.cvxpy.random_problems import disagreement, random_problem

CAP = 10.0  # CPU seconds for each random problem


def control_loop(n, rng):
    x, u = cp.Variable((4, n + 1)), cp.Variable((2, n))
    A, B = rng.standard_normal((4, 4)), rng.standard_normal((4, 2))
    steps = [c for t in range(n) for c in (x[:, t + 1] == A @ x[:, t] + B @ u[:, t], cp.norm(u[:, t]) <= 1)]
    return cp.Problem(cp.Minimize(cp.sum_squares(x)), steps)


def long_sum(n, rng):
    x = cp.Variable(20)
    return cp.Problem(cp.Minimize(sum(cp.logistic(row @ x) for row in rng.standard_normal((n, 20)))))


def scalar_variables(n, rng):
    xs = [cp.Variable(nonneg=True) for _ in range(n)]
    return cp.Problem(
        cp.Minimize(cp.max(cp.hstack(xs))), [a + b >= 1 for a, b in zip(xs, xs[1:], strict=False)]
    )


def dense_lasso(n, rng):
    x = cp.Variable(300)
    return cp.Problem(cp.Minimize(cp.sum_squares(rng.standard_normal((2 * n, 300)) @ x - 1) + cp.norm1(x)))


def sparse_programme(n, rng):
    x = cp.Variable(100 * n, nonneg=True)
    A = sp.random_array((50 * n, 100 * n), density=0.05 / n, rng=rng, format="csc")
    return cp.Problem(cp.Minimize(rng.random(100 * n) @ x), [A @ x >= 1])


def matrix_inequality(n, rng):
    side = int(n**0.5) * 2
    X = cp.Variable((side, side), symmetric=True)
    C = rng.standard_normal((side, side))
    return cp.Problem(cp.Minimize(cp.trace(C @ X)), [X >> C + C.T, cp.diag(X) == 1])


FAMILIES = (control_loop, long_sum, scalar_variables, dense_lasso, sparse_programme, matrix_inequality)


def seconds(action, family, n):
    """The least of three, each on a fresh problem, since CVXPY caches."""
    times = []
    for _ in range(3):
        problem, began = family(n, np.random.default_rng(0)), time.process_time()
        action(problem)
        times.append(time.process_time() - began)
    return min(times)


def carrying(n):
    print(f"{'':18} carrying over   at ten times the size   CVXPY's compilation   ratio")
    for family in FAMILIES:
        ours, larger = (seconds(nc.from_cvxpy, family, size) for size in (n, 10 * n))
        theirs = seconds(lambda problem: problem.get_problem_data(cp.CLARABEL), family, n)
        print(
            f"{family.__name__:18} {ours:11.4f} s {larger / ours:17.1f} times "
            f"{theirs:19.4f} s {ours / theirs:7.2f}"
        )


def agreement(first, count):
    compared, wrong, seeds = 0, 0, itertools.count(first)
    while compared < count:
        problem, names = random_problem(seed := next(seeds))
        began = time.process_time()
        try:
            fault = disagreement(problem, callback=lambda _: time.process_time() - began > CAP)
        except nc.NcmodelError as error:
            fault = repr(error)
        compared, wrong = compared + (fault is not None), wrong + bool(fault)
        if fault:
            print(f"seed {seed} ({', '.join(names)}): {fault}", flush=True)
    print(f"{count - wrong} of {count} agree with Clarabel in status, value and unique duals")


def main(arguments):
    parser = argparse.ArgumentParser("python -m tests.benchmarks bridge")
    parser.add_argument("--seed", type=int, default=0, help="of the first random problem")
    parser.add_argument("--count", type=int, default=300, help="of random problems")
    parser.add_argument("--size", type=int, default=300, help="of the problems that are timed; 0 for none")
    options = parser.parse_args(arguments)
    with warnings.catch_warnings(action="ignore"):
        if options.size:
            carrying(options.size)
        if options.count:
            agreement(options.seed, options.count)
