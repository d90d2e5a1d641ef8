"""Peers that use gradients alone: restarted FISTA, alpaqa's methods, L-BFGS-B, skglm and scikit-learn."""

from __future__ import annotations

import time
from collections.abc import Callable
from types import SimpleNamespace
from typing import Any

import numpy as np
import scipy.io
import scipy.optimize
import scipy.special
from numpy.linalg import norm

from tests.benchmarks.suite.judge import Array, Case
from tests.benchmarks.suite.trial import MANY, Answer, Oracle, Trial


def fista(trial: Trial, oracle: Oracle, x: Array, step: float, tol: float) -> tuple[Array, float]:
    """FISTA with a step that backtracks and grows, and gradient restart. Returns x and the last step."""
    z, theta, (fz, gz) = x, 1.0, oracle(x)
    while not trial.expired():
        new = trial.case.prox(z - step * gz, step)
        (value, gradient), d = oracle(new), new - z
        if not value <= fz + np.vdot(gz, d) + np.vdot(d, d) / (2 * step) + 1e-14 * abs(fz):
            step /= 2
            continue
        if norm(gradient - gz - d / step) <= tol:
            return new, step
        theta = 1.0 if np.vdot(d, new - x) < 0 else theta
        following = (1 + np.sqrt(1 + 4 * theta**2)) / 2
        z = new + (theta - 1) / following * (new - x)
        fz, gz = (value, gradient) if theta == 1 else oracle(z)
        x, theta, step = new, following, step * 1.1
    return x, step


def baseline(case: Any, trial: Trial) -> Answer:
    """FISTA, inside the method of multipliers if there are constraints or a maximum (on its epigraph)."""
    if case.g is None and case.y0 is None:
        return fista(trial, trial.f_grad, case.x0, case.step, trial.rho)[0], None

    def lagrangian(x: Array) -> tuple[float, Array, Array]:
        if case.y0 is not None:
            values = case.grad_y(x, p)
            y = case.project_Y(p + penalty * (values - values.max()))
            return y @ values - norm(y - p) ** 2 / (2 * penalty), trial.f_grad(x, y)[1], y
        shifted, (value, gradient) = case.g(x) + p / penalty, trial.f_grad(x)
        q = penalty * (shifted - case.project_S(shifted))
        return value + np.vdot(q, q) / (2 * penalty), gradient + case.g_adjoint(x, q), q

    x, step, tol, last = case.x0, case.step, trial.first_tolerance(), np.inf
    p, penalty = (np.zeros_like(case.g(x)), 1 / step) if case.y0 is None else (case.y0, 10 * step)
    while not trial.expired():
        x, step = fista(trial, lambda x: lagrangian(x)[:2], x, step, tol)
        previous, p = p, lagrangian(x)[2]
        violation = float(norm(p - previous)) / penalty
        if violation <= trial.eta and tol <= trial.rho:
            break
        penalty *= 4 if violation > max(last / 2, trial.eta) else 1
        tol, last = max(tol / 3, trial.rho), violation
    return x, p


def alpaqa(method: str, case: Any, trial: Trial) -> Answer:
    """PANOC or ZeroFPR with L-BFGS directions, inside alpaqa's ALM if there are constraints."""
    import alpaqa as pa

    def f_grad(x: Array, out: Array | None = None) -> float:  # asking twice at one point costs one call
        if trial.expired():
            solver.stop()
        if not (last and np.array_equal(x, last[0])):
            last[:] = x.copy(), *trial.f_grad(x)
        if out is not None:
            out[:] = last[2].ravel()
        return last[1]

    def prox_step(step: float, x: Array, gradient: Array, new: Array, move: Array) -> float:
        new[:] = case.prox(X(x - step * gradient), step).ravel()
        move[:] = new - x
        return case.h(X(new))

    def fill(fn: Callable[..., Array]) -> Callable[..., None]:  # alpaqa passes the output array last
        return lambda *args: np.copyto(args[-1], fn(*args[:-1]).ravel() if case.g else 0.0)

    last: list[Any] = []
    p0 = np.zeros_like(case.g(case.x0) if case.g else [])
    X, P = (lambda x: x.reshape(case.x0.shape)), (lambda p: p.reshape(p0.shape))
    oracles = SimpleNamespace(
        num_variables=case.x0.size, num_constraints=p0.size, eval_proximal_gradient_step=prox_step,
        eval_objective=f_grad, eval_objective_gradient=f_grad, eval_objective_and_gradient=f_grad,
        eval_constraints=fill(lambda x: case.g(X(x))),
        eval_constraints_gradient_product=fill(lambda x, p: case.g_adjoint(X(x), P(p))),
        eval_projecting_difference_constraints=fill(lambda z: P(z) - case.project_S(P(z))),
        eval_projection_multipliers=lambda p, bound: np.clip(p, -bound, bound, out=p),
    )  # fmt: skip
    inner = {"max_iter": MANY, "stop_crit": pa.FPRNorm2, "quadratic_upperbound_tolerance_factor": 1e-14}
    solver = getattr(pa, f"{method}Solver")(inner, pa.LBFGSDirection({"memory": 10}))
    if case.g is None:
        return solver(pa.Problem(oracles), {"tolerance": trial.rho}, case.x0.flatten(), asynchronous=False)[
            0
        ], None
    outer = {
        "tolerance": trial.rho,
        "dual_tolerance": trial.eta,
        "initial_tolerance": trial.first_tolerance(),
    }
    outer |= {"initial_penalty": 1 / case.step, "penalty_update_factor": 4, "tolerance_update_factor": 1 / 3}
    solver = pa.ALMSolver(
        outer | {"single_penalty_factor": case.family == "qcqm"}, solver
    )  # its cone is no box
    return solver(pa.Problem(oracles), case.x0.flatten(), p0.ravel(), asynchronous=False)[:2]


def lbfgsb(case: Case, trial: Trial) -> Answer:
    def smooth(z: Array) -> tuple[float, Array]:
        if case.family != "mcp":
            value, gradient = trial.f_grad(z)
            return value, gradient.ravel()
        (value, gradient), lam = trial.f_grad(z[:n] - z[n:]), case.data["lam"]
        return value + lam * z.sum(), np.r_[lam + gradient, lam - gradient]

    n = case.x0.size
    z = scipy.optimize.minimize(
        smooth, np.zeros(2 * n) if case.family == "mcp" else case.x0.ravel(), jac=True, method="L-BFGS-B",
        bounds=None if case.family == "svm" else scipy.optimize.Bounds(0, np.inf), callback=trial.stop_scipy,
        options={"gtol": trial.rho, "ftol": 0, "maxiter": MANY, "maxfun": MANY},
    ).x  # fmt: skip
    return z[:n] - z[n:] if case.family == "mcp" else z, None


def skglm_mcp(case: Case, trial: Trial) -> Answer:
    from skglm import MCPRegression

    d = case.data
    X = np.asfortranarray(d["X"])
    model = MCPRegression(alpha=d["lam"], gamma=d["gamma"], tol=trial.rho, fit_intercept=False)
    model.fit(np.asfortranarray(X[:50, :50]), d["y"][:50])  # compiles, off the clock
    trial.start = time.process_time()
    return model.fit(X, d["y"]).coef_, None


def sklearn_nmf(case: Case, trial: Trial) -> Answer:
    from sklearn.decomposition import NMF

    Y, (W, H) = case.data["Y"], np.split(case.x0, [len(case.data["Y"])])
    tol = trial.rho / norm(case.f_grad(case.x0)[1])  # its tolerance is relative to the first sweep
    model = NMF(case.data["rank"], init="custom", solver="cd", tol=tol, max_iter=20_000)
    return np.vstack([model.fit_transform(Y, W=W.copy(), H=H.T.copy()), model.components_.T]), None
