"""Composite and nonconvex fits, each beside the specialist or the short loop that its users run today."""

import numpy as np
import scipy.sparse as sp
from scipy.optimize import curve_fit, minimize
from scipy.spatial import cKDTree
from scipy.special import logsumexp

import ncmodel as nc
from tests.benchmarks import race

SLACK = 0.02  # local minima differ


def correlated(rng, n, p, rho, k):
    """A design whose neighbouring columns correlate by rho, and a noisy response to k of them."""
    X = np.asfortranarray(rng.standard_normal((n, p)))
    for j in range(1, p):
        X[:, j] = rho * X[:, j - 1] + np.sqrt(1 - rho**2) * X[:, j]
    y = X[:, rng.choice(p, k, replace=False)] @ rng.standard_normal(k)
    return X, y + 0.3 * y.std() * rng.standard_normal(n)


def on_manifold(name, shape, cost, gradient, hessian, start):
    import pymanopt

    manifold = getattr(pymanopt.manifolds, name)(*shape)
    wrap = pymanopt.function.numpy(manifold)
    problem = pymanopt.Problem(
        manifold, wrap(cost), euclidean_gradient=wrap(gradient), euclidean_hessian=wrap(hessian)
    )
    return pymanopt.optimizers.TrustRegions(verbosity=0).run(problem, initial_point=start).cost


def correlated_lasso(rng):
    X, y = correlated(rng, 500, 5000, 0.9, 50)
    lam = np.abs(X.T @ y).max() / 500 / 200

    def ours():
        w = nc.Variable(5000)
        return nc.Problem(nc.minimize(nc.sum_squares(X @ w - y) / 1000 + lam * nc.norm1(w)))

    def peer():
        import skglm

        w = skglm.Lasso(lam, fit_intercept=False, tol=1e-8).fit(X, y).coef_
        return np.sum((X @ w - y) ** 2) / 1000 + lam * np.abs(w).sum()

    return ours, peer


def correlated_mcp(rng):
    X, y = correlated(rng, 500, 5000, 0.9, 50)
    lam = np.abs(X.T @ y).max() / 500 / 50

    def ours():
        w = nc.Variable(5000)
        return nc.Problem(nc.minimize(nc.sum_squares(X @ w - y) / 1000 + nc.sum(nc.mcp(w, lam, 3))))

    def peer():
        import skglm

        w = skglm.MCPRegression(lam, gamma=3, fit_intercept=False, tol=1e-8).fit(X, y).coef_
        size = np.minimum(np.abs(w), 3 * lam)
        return np.sum((X @ w - y) ** 2) / 1000 + np.sum(lam * size - size**2 / 6)

    return ours, peer


def text_logistic(rng, n=20000, p=50000):
    frequency = 1 / np.arange(10, p + 10)
    words = rng.choice(p, 70 * n, p=frequency / frequency.sum())
    X = sp.csc_matrix((np.full(70 * n, 70**-0.5), (np.repeat(np.arange(n), 70), words)), shape=(n, p))
    score = X @ (10 * rng.standard_normal(p) * (rng.random(p) < 0.1))
    y = np.sign(score - np.median(score) + 0.5 * rng.standard_normal(n))
    lam = np.abs(X.T @ y).max() / n / 200

    def ours():
        w = nc.Variable(p)
        return nc.Problem(nc.minimize(nc.mean(nc.logistic(-y * (X @ w))) + lam * nc.norm1(w)))

    def peer():
        import skglm

        w = skglm.SparseLogisticRegression(lam, fit_intercept=False, tol=1e-9).fit(X, y).coef_.ravel()
        return np.logaddexp(0, -y * (X @ w)).mean() + lam * np.abs(w).sum()

    return ours, peer


def digits_softmax(rng):
    from sklearn.datasets import load_digits

    X, labels = load_digits(return_X_y=True)
    Y, C = np.eye(10)[labels], rng.uniform(0.5, 2)

    def ours():
        W = nc.Variable((64, 10))
        Z = X @ W + nc.Variable(10)
        return nc.Problem(
            nc.minimize(C * (nc.sum(nc.log_sum_exp(Z, axis=1)) - nc.sum(Y * Z)) + nc.sum_squares(W) / 2)
        )

    def peer():
        from sklearn.linear_model import LogisticRegression

        fit = LogisticRegression(C=C, solver="newton-cholesky", tol=1e-8).fit(X, labels)
        Z = fit.decision_function(X)
        return C * (logsumexp(Z, 1).sum() - np.sum(Y * Z)) + np.sum(fit.coef_**2) / 2

    return ours, peer


def robust_pca(rng, shape=(2000, 100)):
    Y = rng.standard_normal((shape[0], 3)) @ rng.standard_normal((3, shape[1]))
    Y += 10 * (rng.random(shape) < 0.05) * rng.standard_normal(shape)
    lam = shape[0] ** -0.5

    def ours():
        L = nc.Variable(shape)
        return nc.Problem(nc.minimize(nc.normNuc(L) + lam * nc.norm1(Y - L)))

    def peer():  # alternating directions with a growing penalty
        c, S, dual = 1.25 / np.linalg.norm(Y, 2), np.zeros(shape), np.zeros(shape)
        while True:
            U, s, Vt = np.linalg.svd(Y - S + dual / c, full_matrices=False)
            s = np.maximum(s - 1 / c, 0)
            L = (U * s) @ Vt
            S = Y - L + dual / c
            S -= S.clip(-lam / c, lam / c)
            dual, c = dual + c * (Y - L - S), 1.5 * c
            if np.linalg.norm(Y - L - S) < 1e-8 * np.linalg.norm(Y):
                return s.sum() + lam * np.abs(Y - L).sum()

    return ours, peer


def orthonormal_basis(rng, n=500, k=10):
    A, weights = rng.standard_normal((n, n)), np.arange(k, 0, -1.0)
    A, start = A + A.T, np.linalg.qr(rng.standard_normal((n, k)))[0]

    def ours():
        X = nc.Variable((n, k), value=start)
        return nc.Problem(nc.minimize(nc.sum(X * (A @ X) * weights)), [X.T @ X == np.eye(k)])

    def peer():
        cost, gradient = lambda X: np.sum(X * (A @ X) * weights), lambda X: 2 * (A @ X) * weights
        return on_manifold("Stiefel", (n, k), cost, gradient, lambda X, D: gradient(D), start)

    return ours, peer


def tensor_factors(rng, n=60, rank=6):
    factors = rng.standard_normal((3, n, rank)) + 1.5 * rng.standard_normal((3, n, 1))
    T = np.einsum("ir,jr,kr->ijk", *factors) + 0.1 * rng.standard_normal((n, n, n))
    start = factors + rng.standard_normal(factors.shape)

    def ours():
        V = [nc.Variable((n, rank), value=each) for each in start]
        return nc.Problem(nc.minimize(nc.sum_squares(nc.einsum("ir,jr,kr->ijk", *V) - T)))

    def peer():  # alternating least squares
        V, unfolded, last = start.copy(), [np.moveaxis(T, k, 0).reshape(n, -1) for k in range(3)], np.inf
        while True:
            for k in range(3):
                a, b = np.delete(V, k, 0)
                K = (a[:, None] * b).reshape(-1, rank)
                V[k] = np.linalg.solve((a.T @ a) * (b.T @ b), (unfolded[k] @ K).T).T
            value = np.sum((V[2] @ K.T - unfolded[2]) ** 2)
            if last - value < 1e-9 * value:
                return value
            last = value

    return ours, peer


def sensor_network(rng, n=1000):
    P = rng.random((n, 2))
    i, j = cKDTree(P).query_pairs(0.07, output_type="ndarray").T
    ranges = np.linalg.norm(P[i] - P[j], axis=1) * (1 + 0.02 * rng.standard_normal(i.size))
    start = P + 0.01 * rng.standard_normal(P.shape)

    def ours():
        X = nc.Variable((n, 2), value=start)
        misfit = nc.sum_squares(nc.norm(X[i] - X[j], 2, axis=1) - ranges)
        return nc.Problem(nc.minimize(misfit + nc.sum_squares(X[:10] - P[:10])))

    def value_and_gradient(x):
        X = x.reshape(n, 2)
        D, drift = X[i] - X[j], X[:10] - P[:10]
        lengths = np.linalg.norm(D, axis=1)
        pulls = 2 * (1 - ranges / lengths) * D.T
        G = np.column_stack([np.bincount(i, pull, n) - np.bincount(j, pull, n) for pull in pulls])
        G[:10] += 2 * drift
        return np.sum((lengths - ranges) ** 2) + np.sum(drift**2), G.ravel()

    options = {"ftol": 1e-14, "gtol": 1e-8}
    return (
        ours,
        lambda: minimize(value_and_gradient, start.ravel(), jac=True, method="L-BFGS-B", options=options).fun,
    )


def garch_loop(rng, days=5000):
    r, v = np.zeros(days), 1.0
    for t in range(days):
        r[t] = 0.03 + np.sqrt(v) * rng.standard_normal()
        v = 0.04 + 0.1 * (r[t] - 0.03) ** 2 + 0.86 * v
    start, bounds = [r.mean(), 0.1, 0.1, 0.8], [(-1, 1), (1e-6, 10), (0, 1), (0, 1)]

    def loss(mu, omega, alpha, beta):
        v, total = r.var(), 0
        for each in r:
            shock = (each - mu) ** 2
            total += np.log(v) + shock / v
            v = omega + alpha * shock + beta * v
        return total / days

    def ours():
        return nc.Problem(
            nc.minimize(loss(*(nc.Variable(value=s, bounds=b) for s, b in zip(start, bounds, strict=True))))
        )

    return ours, lambda: minimize(lambda p: loss(*p), start, method="SLSQP", bounds=bounds, tol=1e-10).fun


def two_peaks(rng):
    t, start = np.linspace(0, 250, 2000), np.array([90, 0.01, 90, 105, 20, 70, 150, 15])

    def curve(t, a, k, h1, c1, w1, h2, c2, w2):
        return (
            a * np.exp(-k * t) + h1 * np.exp(-(((t - c1) / w1) ** 2)) + h2 * np.exp(-(((t - c2) / w2) ** 2))
        )

    y = curve(t, 99, 0.011, 101, 111, 23, 74, 147, 19) + 2.5 * rng.standard_normal(t.size)

    def ours():
        p = nc.Variable(8, value=start)
        return nc.Problem(nc.minimize(nc.sum_squares(curve(t, *(p[k] for k in range(8))) - y)))

    return ours, lambda: np.sum((curve(t, *curve_fit(curve, t, y, start, method="trf")[0]) - y) ** 2)


CASES = [correlated_lasso, correlated_mcp, text_logistic, digits_softmax, robust_pca]
CASES += [orthonormal_basis, tensor_factors, sensor_network, garch_loop, two_peaks]


def main(arguments):
    race.main("composite", CASES, SLACK, arguments)
