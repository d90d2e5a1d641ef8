"""More models on spheres and frames, recurrences, tensors and low-rank splits, each beside its usual tool."""

import numpy as np
import scipy.sparse as sp
from scipy.optimize import least_squares, minimize

import ncmodel as nc
from tests.benchmarks import race
from tests.benchmarks.composite import SLACK, on_manifold


def max_cut(rng, n=1000, k=20):
    W = sp.random_array((n, n), density=5 / n, rng=rng, format="csr")
    W, start = W + W.T, rng.standard_normal((n, k))
    start /= np.linalg.norm(start, axis=1, keepdims=True)

    def ours():
        X = nc.Variable((n, k), value=start)
        return nc.Problem(nc.minimize(nc.sum(X * (W @ X))), [nc.sum(X**2, axis=1) == 1])

    def peer():
        cost, gradient = lambda X: np.sum(X.T * (W @ X.T)), lambda X: 2 * (W @ X.T).T
        return on_manifold("Oblique", (k, n), cost, gradient, lambda X, D: gradient(D), start.T)

    return ours, peer


def rayleigh(rng, n=1000):
    A, start = rng.standard_normal((n, n)), rng.standard_normal(n)
    A, start = A + A.T, start / np.linalg.norm(start)

    def ours():
        x = nc.Variable(n, value=start)
        return nc.Problem(nc.minimize(x @ A @ x), [nc.norm(x) == 1])

    return ours, lambda: on_manifold(
        "Sphere", (n,), lambda x: x @ A @ x, lambda x: 2 * (A @ x), lambda x, d: 2 * (A @ d), start
    )


def procrustes(rng, m=400, n=100, k=20):
    A, start = rng.standard_normal((m, n)) * rng.uniform(0.1, 1, n), np.eye(n, k)
    B = A @ np.linalg.qr(rng.standard_normal((n, k)))[0] + 0.1 * rng.standard_normal((m, k))

    def ours():
        X = nc.Variable((n, k), value=start)
        return nc.Problem(nc.minimize(nc.sum_squares(A @ X - B)), [X.T @ X == np.eye(k)])

    def peer():
        cost, gradient = lambda X: np.sum((A @ X - B) ** 2), lambda X: 2 * A.T @ (A @ X - B)
        return on_manifold("Stiefel", (n, k), cost, gradient, lambda X, D: 2 * A.T @ (A @ D), start)

    return ours, peer


def subspace(rng, n=600, k=5):
    A, start = rng.standard_normal((n, n)), np.linalg.qr(rng.standard_normal((n, k)))[0]
    A = A @ A.T / n

    def ours():
        X = nc.Variable((n, k), value=start)
        return nc.Problem(nc.minimize(-nc.trace(X.T @ A @ X)), [X.T @ X == np.eye(k)])

    def peer():
        cost, gradient = lambda X: -np.sum(X * (A @ X)), lambda X: -2 * (A @ X)
        return on_manifold("Grassmann", (n, k), cost, gradient, lambda X, D: gradient(D), start)

    return ours, peer


def dictionary(rng, d=30, atoms=20, n=500, weight=0.1):
    truth = rng.standard_normal((d, atoms))
    truth /= np.linalg.norm(truth, axis=0)
    Y = truth @ (rng.standard_normal((atoms, n)) * (rng.random((atoms, n)) < 0.15))
    Y += 0.02 * rng.standard_normal(Y.shape)
    start = truth + 0.2 * rng.standard_normal(truth.shape)
    start /= np.linalg.norm(start, axis=0)

    def ours():
        D, Z = nc.Variable((d, atoms), value=start), nc.Variable((atoms, n))
        fit = nc.sum_squares(D @ Z - Y) / 2 + weight * nc.norm1(Z)
        return nc.Problem(nc.minimize(fit), [nc.norm(D[:, j]) == 1 for j in range(atoms)])

    def peer():
        from sklearn.decomposition import dict_learning

        given = {"dict_init": start.T.copy(), "code_init": np.zeros((n, atoms))}
        return dict_learning(Y.T, atoms, alpha=weight, method="cd", tol=1e-8, max_iter=500, **given)[2][-1]

    return ours, peer


def shooting(rng, steps=200):
    goal = rng.uniform(2, 3)

    def cost(u):
        angle, speed, total = 0.0, 0.0, 0
        for t in range(steps):
            angle, speed = angle + 0.05 * speed, speed + 0.05 * (u[t] - np.sin(angle) - 0.1 * speed)
            total += (angle - goal) ** 2 + 0.1 * speed**2 + 0.1 * u[t] ** 2
        return total

    def peer():
        return minimize(cost, np.zeros(steps), method="L-BFGS-B", bounds=[(-2, 2)] * steps).fun

    return lambda: nc.Problem(nc.minimize(cost(nc.Variable(steps, bounds=(-2, 2))))), peer


def epidemic(rng, days=400):
    def infected(p):
        state, path = np.array([0.99, 0.01]), []
        for _ in range(days):
            flow = p[0] * state[0] * state[1]
            state = state + 0.25 * np.hstack([p[2] * (1 - state.sum()) - flow, flow - p[1] * state[1]])
            path.append(state[1])
        return np.hstack(path)

    seen, start = infected([0.5, 0.15, 0.02]) + 0.005 * rng.standard_normal(days), np.array([0.3, 0.1, 0.01])

    def ours():
        return nc.Problem(nc.minimize(nc.sum_squares(infected(nc.Variable(3, value=start)) - seen)))

    return ours, lambda: 2 * least_squares(lambda p: infected(p) - seen, start).cost


def tucker(rng, n=40, rank=4):
    spelling = "abc,ia,jb,kc->ijk"
    parts = [rng.standard_normal((rank,) * 3), *rng.standard_normal((3, n, rank))]
    T = np.einsum(spelling, *parts, optimize=True) + rng.standard_normal((n, n, n))
    start = [part + 0.5 * rng.standard_normal(part.shape) for part in parts]

    def ours():
        V = [nc.Variable(part.shape, value=part) for part in start]
        return nc.Problem(nc.minimize(nc.sum_squares(nc.einsum(spelling, *V) - T)))

    def peer():  # higher-order orthogonal iteration
        U, last = [np.linalg.qr(part)[0] for part in start[1:]], np.inf
        while True:
            for k in range(3):
                a, b = (U[j] for j in range(3) if j != k)
                reduced = (a.T @ np.moveaxis(T, k, 0) @ b).reshape(n, -1)
                left, s, _ = np.linalg.svd(reduced, full_matrices=False)
                U[k], value = left[:, :rank], np.sum(T**2) - np.sum(s[:rank] ** 2)
            if last - value < 1e-9 * value:
                return value
            last = value

    return ours, peer


CASES = [max_cut, rayleigh, procrustes, subspace, dictionary, shooting, epidemic, tucker]


def main(arguments):
    race.main("structured", CASES, SLACK, arguments)
