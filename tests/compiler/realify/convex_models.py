"""Seeded convex complex models, written once for CVXPY and for ncmodel, and how their answers differ."""

import numpy as np

import ncmodel as nc
from tests.problem.against_cvxpy import TIGHT, agree, duals, reference


def normal(rng, *shape):
    return rng.standard_normal(shape) + 1j * rng.standard_normal(shape)


def definite(rng, n):
    G = normal(rng, n, n + 2)
    P = G @ G.conj().T / n
    return (P + P.conj().T) / 2


def vector_model(lib, rng):
    n = int(rng.integers(3, 8))
    z, inside = lib.Variable(n, complex=True), 0.4 * normal(rng, n)
    A, b, B, a, P = (
        normal(rng, n + 4, n),
        3 * normal(rng, n + 4),
        normal(rng, 2, n),
        normal(rng, n),
        definite(rng, n),
    )
    residual = A @ z - b
    losses = {
        "squares": lambda: lib.sum_squares(residual),
        "norm": lambda: lib.norm(residual, 2),
        "moduli": lambda: lib.norm1(residual),
        "worst": lambda: lib.max(lib.abs(residual)),
        "form": lambda: lib.quad_form(z, P) + 3 * lib.real(a @ z),
        "fraction": lambda: lib.matrix_frac(z - a, P),
        "cubic": lambda: lib.norm(residual, 3),
    }
    penalties = {
        "none": lambda: 0,
        "l1": lambda: 0.7 * lib.norm1(z),
        "linear": lambda: 0.1 * lib.imag(lib.conj(z) @ a),
        "exponential": lambda: lib.sum(lib.exp(lib.real(z))),
    }
    rules = {
        "equality": lambda: B @ z == B @ inside,
        "conjugate": lambda: lib.conj(z[0]) + 1j * z[1] == np.conj(inside[0]) + 1j * inside[1],
        "discs": lambda: lib.abs(z) <= abs(inside) + 0.2,
        "ball": lambda: lib.norm(z - inside, 2) <= 0.6,
        "half planes": lambda: lib.real(B @ z) + lib.imag(z[:2]) <= (B @ inside).real + inside[:2].imag + 0.1,
        "cone": lambda: lib.norm(B @ z, 2) <= lib.real(a @ (z - inside)) + np.linalg.norm(B @ inside) + 0.3,
        "ellipsoid": lambda: lib.quad_form(z, P) <= np.vdot(inside, P @ inside).real + 0.3,
    }
    return losses, penalties, rules


def hermitian_model(lib, rng):
    n = int(rng.integers(2, 5))
    X, inside = lib.Variable((n, n), hermitian=True), definite(rng, n) + 0.2 * np.eye(n)
    C, D, G = definite(rng, n) - definite(rng, n), definite(rng, n), normal(rng, 2, n)
    losses = {
        "nearest": lambda: lib.sum_squares(X - 2 * C),
        "log det": lambda: lib.real(lib.trace(D @ X)) - lib.log_det(X),
        "largest": lambda: lib.lambda_max(X + C) + 0.2 * lib.sum_squares(X),
        "least": lambda: 0.3 * lib.sum_squares(X - C) - lib.lambda_min(X),
        "fraction": lambda: lib.matrix_frac(G[0], X) + lib.real(lib.trace(D @ X)) - 0.1 * lib.log_det(X),
    }
    penalties = {"none": lambda: 0, "l1": lambda: 0.2 * lib.sum(lib.abs(X))}
    rules = {
        "semidefinite": lambda: X >> 0,
        "floor": lambda: X >> 0.8 * inside,
        "ceiling": lambda: G @ X @ G.conj().T << G @ inside @ G.conj().T + 0.1 * np.eye(2),
        "trace": lambda: lib.real(lib.trace(X)) == np.trace(inside).real,
        "entry": lambda: X[0, 1] == inside[0, 1],
        "power": lambda: lib.real(lib.trace(C @ X)) >= np.trace(C @ inside).real - 0.1,
    }
    return losses, penalties, rules


def matrix_model(lib, rng):
    m, n = (int(size) for size in rng.integers(2, 5, 2))
    Z, inside = lib.Variable((m, n), complex=True), 0.4 * normal(rng, m, n)
    A, B, M, a = normal(rng, m + 2, m), 2 * normal(rng, m + 2, n), normal(rng, m, n), normal(rng, n)
    losses = {
        "squares": lambda: lib.sum_squares(A @ Z - B),
        "adjoint": lambda: lib.norm(Z.H @ A.conj().T - B.conj().T, "fro"),
        "spectral": lambda: lib.sigma_max(Z - M) + 0.2 * lib.sum_squares(Z),
    }
    penalties = {
        "none": lambda: 0,
        "nuclear": lambda: 0.8 * lib.normNuc(Z),
        "rows": lambda: 0.5 * lib.sum(lib.norm(Z, 2, axis=1)),
    }
    rules = {
        "equality": lambda: Z @ a == inside @ a,
        "spectral": lambda: lib.sigma_max(Z) <= np.linalg.norm(inside, 2) + 0.1,
        "nuclear": lambda: lib.normNuc(Z) <= np.linalg.norm(inside, "nuc") + 0.1,
        "phase": lambda: lib.imag(Z[0]) >= inside[0].imag - 0.1,
    }
    return losses, penalties, rules


def build(lib, seed):
    """The problem, and the names of its parts. Some point lies strictly inside its inequalities."""
    rng = np.random.default_rng(seed)
    losses, penalties, rules = (vector_model, hermitian_model, matrix_model)[seed % 3](lib, rng)
    loss, penalty = rng.choice(list(losses)), rng.choice(list(penalties))
    chosen = rng.choice(list(rules), rng.integers(1, 3), replace=False)
    problem = lib.Problem(lib.Minimize(losses[loss]() + penalties[penalty]()), [rules[c]() for c in chosen])
    return problem, ", ".join([loss, penalty, *chosen])


def disagreement(seed):
    """What differs; empty if nothing. The duals are nearly always unique, so Clarabel or SCS has ours."""
    theirs = reference(seed, "CLARABEL", build, **TIGHT) or reference(seed, "CLARABEL", build)
    ours, names = build(nc, seed)
    ours.solve(time_limit=30)
    if ours.status != "optimal" or not agree(ours.value, theirs.value):
        return f"{names}: {ours.result}, not optimal at {theirs.value}. {ours.result.message}"
    if agree(duals(ours), duals(theirs)):
        return ""
    second = reference(seed, "SCS", build, eps=1e-9, max_iters=20000)
    return "" if agree(duals(ours), duals(second)) else f"{names}: duals {duals(ours)}, not {duals(second)}"
