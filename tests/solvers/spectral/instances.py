"""Small spectral problems, and a residual that is computed with dense NumPy alone."""

import numpy as np

from ncmodel.linalg.lowrank import LowRank
from ncmodel.solvers.driver import Limits
from ncmodel.solvers.spectral import Block, Curvatures, Sampled, SpectralProblem, run_method
from ncmodel.solvers.state import Run, Tolerances

METHODS = [(solver, variant) for solver in ("AICG", "D.AICG") for variant in ("static", "relaxed", "fast")]


def solve(problem, solver="D.AICG", variant="fast", tol=None, start=None, limits=None, **options):
    tolerances = (
        Tolerances() if tol is None else Tolerances(tol, automatic=frozenset({"feas_tol", "max_tol"}))
    )
    return run_method(solver, variant, Run(problem, start, tolerances, options), limits or Limits(30_000))


def dense(solution):
    x = solution.iterate.x
    return x.dense() if isinstance(x, LowRank) else x


def whole(shape, f2=None, h=0.0):
    return [Block(np.arange(shape[0]), np.arange(shape[1]), f2, h)]


def squares(target, weight=1.0):
    return lambda x: (weight * np.sum((x - target) ** 2) / 2, weight * (x - target))


def mcp_rest(lam, gamma):
    def f2(s):
        clipped = np.minimum(s, gamma * lam)
        return np.sum(clipped**2 / 2 - clipped * s) / gamma, -clipped / gamma

    return f2


def log_rest(weight, bump=0.0):
    """weight * (log(1 + s) - s), and a term that couples the values."""

    def f2(s):
        decay = bump * np.exp(-s @ s / 2)
        return weight * np.sum(np.log1p(s) - s) + bump - decay, weight / (1 + s) - weight + decay * s

    return f2


def with_values(shape, values, seed=0):
    rng = np.random.default_rng(seed)
    U, V = (np.linalg.qr(rng.standard_normal((n, len(values))))[0] for n in shape)
    return lambda fn=lambda s: s: (U * fn(np.array(values, float))) @ V.T


def observed(shape, rank=2, share=0.5, noise=0.05, seed=0):
    rng = np.random.default_rng(seed)
    truth = rng.standard_normal((shape[0], rank)) @ rng.standard_normal((rank, shape[1]))
    rows, cols = np.nonzero(rng.random(shape) < share)
    return truth, rows, cols, truth[rows, cols] + noise * rng.standard_normal(len(rows))


def completion(shape=(14, 10), weight=1.5, bump=0.0, radius=100.0, share=0.7, scale=1.0):
    _, rows, cols, data = observed(shape, share=share)
    blocks = whole(shape, log_rest(scale * weight, scale * bump), scale * weight)
    bounds = Curvatures(0.0, scale, scale * (weight + bump), scale * bump)
    return SpectralProblem(shape, Sampled(rows, cols, squares(data, scale)), blocks, radius, lambda: bounds)


def residual(problem, X, step=0.01):
    """Of a proximal gradient step: a lower bound on the norm of any certificate. Each h is a nuclear norm."""
    moved = X - step * problem.f1(X)[1]
    for block in problem.blocks:
        index = np.ix_(block.rows, block.cols)
        if block.f2:
            U, s, Vt = np.linalg.svd(X[index], full_matrices=False)
            moved[index] -= step * (U * block.f2(s)[1]) @ Vt
        U, s, Vt = np.linalg.svd(moved[index], full_matrices=False)
        moved[index] = (U * np.maximum(s - step * block.h, 0)) @ Vt
    moved *= min(1.0, problem.radius / (np.linalg.norm(moved) or 1.0))
    return np.linalg.norm(moved - X) / step
