"""Best subsets: small models against enumeration, and a planted support among 5000 columns."""

import argparse
import itertools
import time

import numpy as np

import ncmodel as nc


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


def enumerated(seeds=range(100)):
    for family in (least_squares, portfolio):
        runs = [(timed(problem), problem.value / best) for problem, best in map(family, seeds)]
        seconds, ratios = np.transpose(runs)
        print(
            f"{family.__name__}: {np.sum(ratios <= 1.01)} of {len(runs)} within 1% of the best, the worst at "
            f"{ratios.max():.4f}; median {np.median(seconds):.3f} s"
        )


def large():
    from sklearn.linear_model import OrthogonalMatchingPursuit

    for rows, correlation in ((500, 0.0), (1000, 0.0), (500, 0.8)):
        problem, x, support = planted(rows, 5000, 20, 0, correlation)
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


def phases():
    for width in (1, 2):
        problem, x, truth = magnitudes(1000, 6000, width, 0)
        seconds, error = timed(problem), min(np.linalg.norm(x.value - s * truth) for s in (1, -1))
        print(
            f"6000 magnitudes of width {width}: relative error {error / np.linalg.norm(truth):.1e} in "
            f"{seconds:.2f} s and {problem.result.iterations} iterations, {problem.status}"
        )


def main(arguments):
    parts = {"enumerated": enumerated, "large": large, "phases": phases}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", choices=list(parts))
    only = parser.parse_args(arguments).only
    for name in [only] if only else parts:
        parts[name]()
