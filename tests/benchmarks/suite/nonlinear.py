"""Peers for general nonlinear programs: SLSQP, and IPOPT or Uno through CasADi or CVXPY."""

from __future__ import annotations

import time
from typing import Any

import numpy as np
import scipy.io
import scipy.optimize
import scipy.sparse as sp
import scipy.special

from tests.benchmarks.suite.judge import Array, Case
from tests.benchmarks.suite.maps import (
    capped_simplex,
)
from tests.benchmarks.suite.trial import MANY, Answer, Trial


def jacobian(case: Case, x: Array) -> Array:
    """The gradients of the pieces of a maximum, one a row."""
    d = case.data
    if case.family == "mqv":
        rows = [
            q["a1"] * (q["C"] @ x - q["d"]) @ q["C"] - q["a2"] * (q["DB"] @ x) @ q["DB"] for q in d["forms"]
        ]
        return np.array(rows)
    margin = -d["b"] * (d["A"] @ x)
    loss = np.logaddexp(0, margin)
    return (-d["b"] * np.exp(margin - loss) / (1 + loss / d["alpha"]))[:, None] * d["A"]


def slsqp(case: Any, trial: Trial) -> Answer:
    """min t subject to t >= f_i(x) over z = (x, t), with the pieces scaled to about unit curvature."""

    def normals(z: Array) -> Array:
        trial.calls = (trial.calls or 0) + 1
        return np.c_[-scale * jacobian(case, z[:-1]), np.ones(case.y0.size)]

    scale, last, simplex = 10 * case.step, np.r_[0 * case.x0, 1], case.family == "mqv"
    rows = [{"type": "ineq", "fun": lambda z: z[-1] - scale * case.grad_y(z[:-1], None), "jac": normals}]
    rows += [{"type": "eq", "fun": lambda z: z[:-1].sum() - 1, "jac": lambda z: 1 - last}] * simplex
    result = scipy.optimize.minimize(
        lambda z: (z[-1], last), np.r_[case.x0, scale * case.grad_y(case.x0, None).max()],
        jac=True, method="SLSQP",
        bounds=scipy.optimize.Bounds(np.where(last, -np.inf, 0)) if simplex else None, constraints=rows,
        callback=trial.stop_scipy, options={"ftol": scale * min(trial.rho, trial.eta), "maxiter": MANY},
    )  # fmt: skip
    return result.x[:-1], capped_simplex(result.multipliers[-case.y0.size :])


def ipopt_options(case: Case, trial: Trial) -> dict[str, Any]:
    options = dict.fromkeys(
        ["tol", "dual_inf_tol", "constr_viol_tol", "compl_inf_tol"], min(trial.rho, trial.eta)
    )
    hessian = "limited-memory" if case.family in ("svm", "nmf") else "exact"  # theirs are dense and dear
    quiet = {"print_level": 0, "sb": "yes", "max_cpu_time": float(trial.limit), "max_iter": MANY}
    return options | quiet | {"hessian_approximation": hessian, "mu_strategy": "adaptive"}


def casadi_ipopt(case: Any, trial: Trial) -> Answer:
    import casadi as ca

    matrix = lambda A: ca.DM(sp.csc_matrix(A))  # noqa: E731
    d, n, x = case.data, case.x0.size, ca.MX.sym("x", case.x0.size)
    options: dict[str, Any] = {"ipopt": ipopt_options(case, trial), "print_time": False}
    if case.family == "svm":
        f = (ca.sum1(1 - ca.tanh(d["v"] * (matrix(d["U"]) @ x))) + ca.sumsqr(x) / 2) / d["v"].size
        model, bounds = {"x": x, "f": f}, {"x0": case.x0}
    elif case.family == "lcqp":  # -t <= x <= t <= 1 keeps the dense Hessian n by n
        t, m, Q = ca.MX.sym("t", n), d["b"].size, ca.DM(d["Q"])
        f = ca.bilin(Q, x, x) / 2 + ca.dot(d["c"], x) + d["lam"] * ca.sum1(t)
        model = {"x": ca.vertcat(x, t), "f": f, "g": ca.vertcat(ca.DM(d["A"]) @ x - d["b"], t - x, t + x)}
        bounds = {"ubx": np.repeat([np.inf, 1], n), "lbg": 0, "ubg": np.repeat([0, np.inf], [m, 2 * n])}
        inputs = [model["x"], ca.MX.sym("p", 0), ca.MX.sym("sigma"), ca.MX.sym("lam", m + 2 * n)]
        options["hess_lag"] = ca.Function(
            "hessian", inputs, [inputs[2] * ca.diagcat(ca.triu(Q), ca.DM(n, n))]
        )
        options["ipopt"] |= {"jac_c_constant": "yes", "jac_d_constant": "yes"}
    elif case.family == "trr":
        t, loss = ca.MX.sym("t"), ca.log1p(ca.exp(-d["b"] * (matrix(d["A"]) @ x)))
        model = {"x": ca.vertcat(x, t), "f": t, "g": d["alpha"] * ca.log1p(loss / d["alpha"]) - t}
        bounds = {"x0": np.r_[case.x0, case.grad_y(case.x0, None).max()], "ubg": 0}
    else:  # the residuals r are variables: a diagonal Hessian, and far fewer iterations
        B = sp.vstack([q[key] for q in d["forms"] for key in ("C", "DB")])
        shift = np.concatenate([np.r_[q["d"], case.x0 * 0] for q in d["forms"]])
        W = sp.block_diag([[np.repeat([q["a1"], -q["a2"]], [q["d"].size, n]) / 2] for q in d["forms"]])
        t, r, r0 = ca.MX.sym("t"), ca.MX.sym("r", shift.size), B @ case.x0 - shift
        g = ca.vertcat(matrix(W) @ r**2 - t, matrix(B) @ x - shift - r, ca.sum1(x) - 1)
        model, lbx = {"x": ca.vertcat(x, r, t), "f": t, "g": g}, np.repeat([0, -np.inf], [n, r0.size + 1])
        lbg = np.repeat([-np.inf, 0], [case.y0.size, r0.size + 1])
        bounds = {"x0": np.r_[case.x0, r0, max(W @ r0**2)], "lbx": lbx, "lbg": lbg, "ubg": 0}
    solver = ca.nlpsol("peer", "ipopt", model, options)
    trial.build_seconds = trial.seconds()
    result = solver(**bounds)
    trial.calls = solver.stats()["n_call_nlp_grad_f"]
    point, dual = result["x"].full().ravel()[:n], result["lam_g"].full().ravel()
    if case.y0 is None:
        return point, dual[: d["b"].size] if case.g else None
    y, values = dual[: case.y0.size], case.grad_y(point, None)
    y = np.where(values.max() - values <= y, y, 0)  # an interior point leaves dust on the inactive pieces
    return point, y / y.sum()


def fitted_dual(case: Any, x: Array) -> Array | None:
    """Multipliers by least squares, since CVXPY's nonconvex path returns none."""
    if case.family == "lcqp":
        free = (np.abs(x) > 1e-3) & (np.abs(x) < 1 - 1e-3)
        slope = case.f_grad(x)[1] + case.data["lam"] * np.sign(x)
        return np.linalg.lstsq(case.data["A"].T[free], -slope[free])[0]
    if case.y0 is None:
        return None
    values, y, G = case.grad_y(x, None), np.zeros_like(case.y0), jacobian(case, x).T
    active = values >= values.max() - case.rho_y
    G = G[x > 1e-3] - G[x > 1e-3].mean(axis=0) if case.family == "mqv" else G
    y[active] = scipy.optimize.nnls(
        np.vstack([G[:, active], np.ones(active.sum())]), np.r_[np.zeros(len(G)), 1]
    )[0]
    return y / y.sum()


def cvxpy_nlp(solver: str, case: Case, trial: Trial) -> Answer:
    import cvxpy as cp

    d, constraints = case.data, []
    x = cp.Variable(
        case.x0.shape, bounds={"lcqp": [-1, 1], "mqv": [0, None], "nmf": [0, None]}.get(case.family)
    )
    x.value = case.x0
    if case.family == "svm":
        f = (cp.sum(1 - cp.nlp.tanh(cp.multiply(d["v"], d["U"] @ x))) + cp.sum_squares(x) / 2) / d["v"].size
    elif case.family == "lcqp":
        f, constraints = (
            cp.quad_form(x, d["Q"]) / 2 + d["c"] @ x + d["lam"] * cp.norm1(x),
            [d["A"] @ x == d["b"]],
        )
    elif case.family == "nmf":
        f = cp.sum_squares(x[: len(d["Y"])] @ x[len(d["Y"]) :].T - d["Y"]) / 2
    elif case.family == "trr":
        f = cp.max(d["alpha"] * cp.log(1 + cp.logistic(cp.multiply(-d["b"], d["A"] @ x)) / d["alpha"]))
    else:
        square = cp.sum_squares
        pieces = [q["a1"] * square(q["C"] @ x - q["d"]) - q["a2"] * square(q["DB"] @ x) for q in d["forms"]]
        f, constraints = cp.max(cp.hstack(pieces)) / 2, [cp.sum(x) == 1]
    uno = {
        "logger": "SILENT",
        "time_limit": float(trial.limit),
        "primal_tolerance": min(trial.rho, trial.eta),
    }
    options = ipopt_options(case, trial) if solver == "IPOPT" else uno | {"dual_tolerance": trial.rho}
    cp.Problem(cp.Minimize(f), constraints).solve(nlp=True, solver=solver, **options)
    trial.end = time.process_time()
    return x.value, fitted_dual(case, x.value)
