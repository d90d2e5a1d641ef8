"""Seeded random convex models, built alike in ncmodel and in CVXPY."""

import numpy as np


def vector_terms(lib, rng, x):
    n = x.shape[0]
    m = int(rng.integers(2, 2 * n))
    A, b, c = rng.standard_normal((m, n)), rng.standard_normal(m), rng.standard_normal(n)
    r, k, weights = A @ x - b, int(rng.integers(1, n)), rng.random(n)
    return {
        "least squares": lambda: lib.sum_squares(r),
        "quadratic": lambda: lib.quad_form(x, A.T @ A + 0.1 * np.eye(n)),
        "linear": lambda: c @ x,
        "l1": lambda: lib.norm1(x),
        "weighted l1": lambda: lib.norm1(lib.multiply(weights, x - c)),
        "l2": lambda: lib.norm2(x),
        "groups": lambda: lib.norm2(x[: k + 1]) + lib.norm2(x[k - 1 :]),
        "deviations": lambda: lib.norm1(r),
        "distance": lambda: lib.norm2(r),
        "p-norm": lambda: lib.norm(r, 3),
        "chebyshev": lambda: lib.norm_inf(r),
        "sup": lambda: lib.norm_inf(x - c),
        "hinge": lambda: lib.sum(lib.pos(r)),
        "neg": lambda: lib.sum(lib.neg(x)),
        "squared hinge": lambda: lib.sum_squares(lib.pos(r)),
        "dead zone": lambda: lib.sum(lib.pos(lib.abs(r) - 0.3)),
        "huber": lambda: lib.sum(lib.huber(r, 0.7)),
        "logistic": lambda: lib.sum(lib.logistic(r)),
        "exp": lambda: lib.sum(lib.exp(r / 3)),
        "softmax": lambda: lib.log_sum_exp(r),
        "max": lambda: lib.max(r),
        "min": lambda: -lib.min(r),
        "max of abs": lambda: lib.max(lib.abs(r)),
        "maximum": lambda: lib.sum(lib.maximum(r, 0.2, -2 * r)),
        "larger": lambda: lib.maximum(lib.norm1(x), lib.sum_squares(x - c)),
        "largest": lambda: lib.sum_largest(r, min(k, m)),
        "variation": lambda: lib.tv(x),
        "squared l1": lambda: lib.square(lib.norm1(x)) / n,
        "exp of norm": lambda: lib.exp(lib.norm2(x) / 3),
        "cube": lambda: lib.sum(lib.power(lib.abs(x - c), 3)),
        "barrier": lambda: -lib.sum(lib.log(x + 2)),
        "entropy": lambda: -lib.sum(lib.entr(x + 2)),
        "inverse": lambda: lib.sum(lib.inv_pos(x + 2)),
        "root": lambda: -lib.sum(lib.sqrt(x + 2)),
        "divergence": lambda: lib.sum(lib.kl_div(x + 2, weights + 1)),
        "over linear": lambda: lib.quad_over_lin(r, x[0] + 3),
    }


def vector_constraints(lib, rng, x, inside):
    n = x.shape[0]
    m = int(rng.integers(1, max(n // 2, 2)))
    A, c, slack = rng.standard_normal((m, n)), rng.standard_normal(n), 0.1 + 0.5 * rng.random()
    norm, at = np.linalg.norm, A @ inside
    return {
        "equality": lambda: A @ x == at,
        "inequality": lambda: A @ x <= at + slack,
        "reversed": lambda: at - slack <= A @ x,
        "lower": lambda: x >= min(inside.min(), 0),
        "upper": lambda: 2 * x[:m] <= 2 * inside[:m] + slack,
        "fixed": lambda: x[-1] == inside[-1],
        "sum": lambda: lib.sum(x) == inside.sum(),
        "budget": lambda: lib.sum(x) <= inside.sum() + slack,
        "abs": lambda: lib.abs(x - inside) <= slack,
        "sup": lambda: lib.norm_inf(x) <= norm(inside, np.inf) + slack,
        "l1 ball": lambda: lib.norm1(x) <= norm(inside, 1) + slack,
        "l2 ball": lambda: lib.norm2(x) <= norm(inside) + slack,
        "sphere": lambda: 2 * lib.sum_squares(x - c) <= 2 * norm(inside - c) ** 2 + slack,
        "ellipsoid": lambda: lib.sum_squares(A @ x - at) <= slack,
        "cone": lambda: lib.norm2(A @ x) <= c @ x + norm(at) - c @ inside + slack,
        "own cone": lambda: lib.norm2(x[1:]) <= x[0] + norm(inside[1:]) - inside[0] + slack,
        "two norms": lambda: lib.norm1(x) + lib.norm2(A @ x) <= norm(inside, 1) + norm(at) + slack,
        "variation": lambda: lib.tv(x) <= norm(np.diff(inside), 1) + slack,
        "max": lambda: lib.max(A @ x) <= at.max() + slack,
        "largest": lambda: lib.sum_largest(x, 2) <= np.sort(inside)[-2:].sum() + slack,
        "exp": lambda: lib.exp(x) <= np.exp(inside) + slack,
        "softmax": lambda: lib.log_sum_exp(x) <= np.log(np.exp(inside).sum()) + slack,
        "log": lambda: lib.sum(lib.log(x + 2)) >= np.log(inside + 2).sum() - slack,
    }


def matrix_terms(lib, rng, X, symmetric):
    C = rng.standard_normal(X.shape)
    mask = rng.random(X.shape) < 0.6
    terms = {
        "linear": lambda: lib.sum(lib.multiply(C, X)),
        "masked": lambda: lib.sum_squares(lib.multiply(mask, X - C)),
        "l1": lambda: lib.sum(lib.abs(X)),
        "nuclear": lambda: lib.normNuc(X),
        "nuclear residual": lambda: lib.normNuc(X - C),
        "spectral": lambda: lib.sigma_max(X),
        "frobenius": lambda: lib.norm(X, "fro"),
        "rows": lambda: lib.sum(lib.norm(X, 2, axis=1)),
        "columns": lambda: lib.sum(lib.norm(X, 2, axis=0)),
        "row maxima": lambda: lib.sum(lib.max(X, axis=1)),
        "variation": lambda: lib.tv(X),
    }
    if symmetric:
        terms["largest eigenvalue"] = lambda: lib.lambda_max(X + C + C.T)
        terms["least eigenvalue"] = lambda: -lib.lambda_min(X)
        terms["volume"] = lambda: -lib.log_det(X + np.eye(len(C)))
    return terms


def matrix_constraints(lib, rng, X, inside, symmetric):
    norm, slack, C = np.linalg.norm, 0.1 + 0.5 * rng.random(), rng.standard_normal(X.shape)
    constraints = {
        "lower": lambda: X >= min(inside.min(), 0),
        "entry": lambda: X[0, 1] == inside[0, 1],
        "inner product": lambda: lib.sum(lib.multiply(C, X)) == np.vdot(C, inside),
        "row sums": lambda: lib.sum(X, axis=1) == inside.sum(axis=1),
        "frobenius": lambda: lib.norm(X, "fro") <= norm(inside) + slack,
        "nuclear": lambda: lib.normNuc(X) <= norm(inside, "nuc") + slack,
        "spectral": lambda: lib.sigma_max(X) <= norm(inside, 2) + slack,
        "row norms": lambda: lib.norm(X, 2, axis=1) <= norm(inside, axis=1) + slack,
        "column l1": lambda: lib.sum(lib.abs(X), axis=0) <= np.abs(inside).sum(axis=0) + slack,
    }
    if symmetric:
        eye = np.eye(len(C))
        constraints["psd"] = constraints["psd again"] = lambda: X >> 0
        constraints["ceiling"] = lambda: X << (norm(inside, 2) + slack) * eye
        constraints["trace"] = lambda: lib.trace(X) == np.trace(inside)
        constraints["congruence"] = lambda: C @ X @ C.T << C @ inside @ C.T + slack * eye
        constraints["eigenvalue"] = lambda: lib.lambda_max(X) <= norm(inside, 2) + slack
    return constraints


def build(lib, seed):
    """The problem, and the names of its pieces. Some are infeasible, and some unbounded."""
    rng = np.random.default_rng(seed)
    if seed % 4 == 3:
        symmetric, rows = bool(rng.integers(2)), int(rng.integers(3, 6))
        shape = (rows, rows if symmetric else int(rng.integers(2, 6)))
        x, inside = lib.Variable(shape, symmetric=symmetric), rng.random(shape)
        inside = inside @ inside.T / rows if symmetric else inside
        terms = matrix_terms(lib, rng, x, symmetric)
        constraints = matrix_constraints(lib, rng, x, inside, symmetric)
    else:
        n = int(rng.integers(3, 13))
        x, inside = lib.Variable(n), rng.random(n)
        terms, constraints = vector_terms(lib, rng, x), vector_constraints(lib, rng, x, inside)
    term_names = rng.choice(list(terms), rng.integers(1, 4), replace=False).tolist()
    names = rng.choice(list(constraints), rng.integers(0, 4), replace=False).tolist()
    objective = sum((0.2 + rng.random()) * terms[name]() for name in term_names)
    stated = [constraints[name]() for name in names]
    if rng.random() < 0.7 or {"barrier", "entropy", "inverse", "root", "volume", "exp", "logistic"} & {
        *term_names
    }:
        objective += 0.3 * lib.sum_squares(x - 2 * rng.standard_normal(x.shape))
    if rng.random() < 0.08:
        stated += [lib.sum(lib.abs(x)) <= 1, lib.sum(x) >= 1.5]
    maximizes = rng.random() < 0.2
    return lib.Problem(
        lib.Maximize(-objective) if maximizes else lib.Minimize(objective), stated
    ), term_names + names
