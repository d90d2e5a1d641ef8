"""Concave kinks and best subsets against enumeration, and a planted support among 5000 columns."""

import argparse
import itertools
import time

import numpy as np
from scipy.optimize import lsq_linear

import ncmodel as nc


def kinked(seed):
    """A fit with an l1 term, minus an l1 norm and a maximum, outside a band. Whole numbers make ties common.

    `least(at)` is the least value over the pieces that are active at a point, or over all with None.
    """
    rng = np.random.default_rng(seed)
    L, b = 2 * np.eye(3) + np.triu(rng.integers(-1, 2, (3, 3))), rng.integers(-2, 3, 3) * (seed % 3 > 0)
    B, C, d = rng.integers(-1, 2, (3, 3)), rng.integers(-2, 3, (3, 3)), rng.integers(-1, 2, 3) * (seed % 2)
    weight, gaps = rng.choice([0, 2, 5]), rng.choice([0, 0, 0.5], 3)
    x = nc.Variable(3, bounds=(-1, 1))
    objective = nc.sum_squares(L @ x - b) + weight * nc.norm1(x) - nc.norm1(B @ x - d) - nc.max(C @ x)
    problem = nc.Problem(nc.minimize(objective), [abs(x[i]) >= gaps[i] for i in np.flatnonzero(gaps)])

    def least(at):
        u, tops = (np.zeros(6), np.zeros(3)) if at is None else (np.r_[at, B @ at - d], C @ at)
        sides = [[np.sign(each)] if abs(each) > 1e-6 else [-1, 1] for each in u]
        values = []
        for top, *signs in itertools.product(np.flatnonzero(tops >= tops.max() - 1e-6), *sides):
            own, s = np.split(np.array(signs, float), 2)
            slope, box = weight * own - s @ B - C[top], np.sort([own * gaps, own], axis=0)
            v = lsq_linear(L, b - np.linalg.solve(L.T, slope) / 2, tuple(box), "bvls").x
            values.append(np.sum((L @ v - b) ** 2) + slope @ v + s @ d)
        return min(values)

    return problem, x, least


def least_squares(seed):
    """12 correlated columns in mixed units, of which 3 to 5 may be used. Returns the best value too."""
    rng, k = np.random.default_rng(seed), 3 + seed % 3
    mixing = np.linalg.cholesky(rng.uniform(0, 0.95) ** np.abs(np.subtract.outer(range(12), range(12))))
    A = rng.standard_normal((20, 12)) @ mixing.T
    b = A @ rng.standard_normal(12) + rng.standard_normal(20)
    A *= 10 ** rng.uniform(-1, 1, 12)
    columns = A.T[list(itertools.combinations(range(12), k))]
    fits = np.linalg.solve(columns @ columns.transpose(0, 2, 1), (columns @ b)[:, :, None])[:, :, 0]
    x = nc.Variable(12)
    problem = nc.Problem(nc.minimize(nc.sum_squares(A @ x - b)), [nc.count_nonzero(x) <= k])
    return problem, b @ b - (fits * (columns @ b)).sum(axis=1).max()


def portfolio(seed):
    """Long only, with 3 to 5 of 12 assets. Odd seeds ask for a return, and the others reward it."""
    rng, k = np.random.default_rng(seed), 3 + seed % 3
    loads, mu = 0.15 * rng.standard_normal((12, 3)), rng.uniform(0.01, 0.1, 12)
    S, w = loads @ loads.T + np.diag(rng.uniform(0.05, 0.3, 12) ** 2), nc.Variable(12)
    target, reward = (np.quantile(mu, 0.7), 0.0) if seed % 2 else (0.0, 0.02)
    rules = [nc.sum(w) == 1, w >= 0, nc.count_nonzero(w) <= k] + [mu @ w >= target] * (seed % 2)
    best = np.inf
    for size, rows in itertools.product(range(1, k + 1), (1, 2)):  # each support, and each active set
        if rows <= size:
            chosen = np.array(list(itertools.combinations(range(12), size)))
            blocks, E = S[chosen[:, :, None], chosen[:, None]], np.stack([np.ones(12), mu])[:rows].T[chosen]
            K = np.block([[2 * blocks, E], [E.transpose(0, 2, 1), np.zeros((len(E), rows, rows))]])
            right = np.hstack([reward * mu[chosen], np.tile([1, target][:rows], (len(E), 1))])
            v = np.linalg.solve(K, right[:, :, None])[:, :size, 0]
            gains = (mu[chosen] * v).sum(axis=1)
            values = np.einsum("ij,ijk,ik->i", v, blocks, v) - reward * gains
            best = values[(v >= 0).all(axis=1) & (gains >= target - 1e-12)].min(initial=best)
    return nc.Problem(nc.minimize(nc.quad_form(w, S) - reward * mu @ w + 0.002), rules), best + 0.002


def planted(rows, columns, k, seed, correlation=0.0):
    rng = np.random.default_rng(seed)
    A = rng.standard_normal((rows, columns))
    for j in range(1, columns) if correlation else ():
        A[:, j] = correlation * A[:, j - 1] + (1 - correlation**2) ** 0.5 * A[:, j]
    support = rng.choice(columns, k, replace=False)
    b = A[:, support] @ (rng.choice([-1, 1], k) * rng.uniform(1, 2, k)) + 0.5 * rng.standard_normal(rows)
    x = nc.Variable(columns)
    return nc.Problem(nc.minimize(nc.sum_squares(A @ x - b)), [nc.count_nonzero(x) <= k]), x, support


def magnitudes(unknowns, rows, width, seed):
    """Real phase retrieval from a spectral start. With a width of 2, each magnitude is that of a pair."""
    rng = np.random.default_rng(seed)
    A, truth = rng.standard_normal((rows * width, unknowns)), rng.standard_normal(unknowns)
    b = np.linalg.norm((A @ truth).reshape(rows, width), axis=1)
    top, start = A[np.repeat(b > np.quantile(b, 5 / 6), width)], rng.standard_normal(unknowns)
    for _ in range(60):
        start = top.T @ (top @ (start / np.linalg.norm(start)))
    x = nc.Variable(unknowns, value=start * np.sqrt(np.mean(b**2) / width) / np.linalg.norm(start))
    size = abs(A @ x) if width == 1 else nc.norm((A @ x).reshape(rows, width), axis=1)
    return nc.Problem(nc.minimize(nc.sum((size - b) ** 2))), x, truth


def timed(problem):
    began = time.process_time()
    problem.solve()
    return time.process_time() - began


def kinks(first):
    local = best = 0
    for problem, x, least in map(kinked, range(first, first + 100)):
        problem.solve()
        local += problem.result.converged and abs(problem.value - least(x.value)) < 1e-5
        best += problem.value < least(None) + 1e-5
    print(f"concave kinks: {local} of 100 answers are local minima, and {best} are global")


def enumerated(first):
    seeds = range(first, first + 100)
    for family in (least_squares, portfolio):
        runs = [(timed(problem), problem.value / best) for problem, best in map(family, seeds)]
        seconds, ratios = np.transpose(runs)
        print(
            f"{family.__name__}: {np.sum(ratios <= 1.01)} of {len(runs)} within 1% of the best, the worst at "
            f"{ratios.max():.4f}; median {np.median(seconds):.3f} s"
        )


def large(seed):
    from sklearn.linear_model import OrthogonalMatchingPursuit

    for rows, correlation in ((500, 0.0), (1000, 0.0), (500, 0.8)):
        problem, x, support = planted(rows, 5000, 20, seed, correlation)
        seconds, found = timed(problem), np.isin(np.flatnonzero(x.value), support).sum()
        residual = problem.objective.expression.args[0]
        A, b = residual.args[0].args[0].value, residual.args[1].value
        began = time.process_time()
        greedy = OrthogonalMatchingPursuit(n_nonzero_coefs=20, fit_intercept=False).fit(A, b).coef_
        print(
            f"{rows} x 5000, correlation {correlation}: {found} of 20 in {seconds:.2f} s, {problem.status}; "
            f"greedy pursuit {np.isin(np.flatnonzero(greedy), support).sum()} in "
            f"{time.process_time() - began:.2f} s"
        )


def phases(seed):
    for width in (1, 2):
        problem, x, truth = magnitudes(1000, 6000, width, seed)
        seconds, error = timed(problem), min(np.linalg.norm(x.value - s * truth) for s in (1, -1))
        print(
            f"6000 magnitudes of width {width}: relative error {error / np.linalg.norm(truth):.1e} in "
            f"{seconds:.2f} s and {problem.result.iterations} iterations, {problem.status}"
        )


def main(arguments):
    parts = {"kinks": kinks, "enumerated": enumerated, "large": large, "phases": phases}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", choices=list(parts))
    parser.add_argument("--seed", type=int, default=0, help="the first one")
    options = parser.parse_args(arguments)
    for name in [options.only] if options.only else parts:
        parts[name](options.seed)
