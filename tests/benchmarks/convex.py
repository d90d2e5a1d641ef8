"""Everyday convex models, each written once for ncmodel and for CVXPY with Clarabel.

CVXPY's own expressions measure our answer: the constraints must hold to 1e-5, and the values agree to 1e-5.
"""

import argparse
import contextlib
import math
import warnings

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

import ncmodel as nc
from tests.benchmarks import scores
from tests.benchmarks.race import CAP, fastest

SLACK = 1e-5


def quantile_fit(lib, rng, n):
    """The 0.9 quantile, with heavy tails and columns in unlike units."""
    X = rng.standard_normal((n, 40)) * np.logspace(-1, 2, 40)
    residual = X @ rng.standard_normal(40) + rng.standard_t(2, n) - X @ lib.Variable(40, name="w")
    return lib.Minimize(0.9 * lib.sum(lib.pos(residual)) + 0.1 * lib.sum(lib.neg(residual))), []


def trend(lib, rng, n):
    """A piecewise linear trend, by an l1 penalty on second differences."""
    knots = np.linspace(0, n, n // 100 + 2)
    y = np.interp(np.arange(n), knots, np.cumsum(rng.normal(0, 15, knots.size))) + rng.normal(0, 5, n)
    x = lib.Variable(n, name="x")
    return lib.Minimize(0.5 * lib.sum_squares(y - x) + 2000 * lib.norm1(lib.diff(x, 2))), []


def portfolio(lib, rng, n):
    """Fifty risk factors, a cost of trading, and limits on leverage and on each holding."""
    w = lib.Variable(n, name="w")
    factors, own, returns = rng.normal(0, 0.1, (50, n)), rng.uniform(0.05, 0.3, n), rng.normal(0, 0.05, n)
    variance = lib.sum_squares(factors @ w) + own**2 @ lib.square(w)
    limits = [lib.sum(w) == 1, lib.norm1(w) <= 1.6, w <= 60 / n]
    return lib.Maximize(returns @ w - 5 * variance - lib.norm1(w - 1 / n) / 100), limits


def regulator(lib, rng, n):
    """A barely stable system with 20 states and 6 inputs, which saturate."""
    drift, push = np.eye(20) + rng.normal(0, 0.1, (20, 20)), rng.standard_normal((6, 20))
    drift /= max(abs(np.linalg.eigvals(drift)))
    x, u = lib.Variable((n + 1, 20), name="x"), lib.Variable((n, 6), name="u")
    rows = [x[0] == rng.normal(0, 10, 20), x[1:] == x[:-1] @ drift + u @ push, lib.abs(u) <= 0.3]
    return lib.Minimize(lib.sum_squares(x) + lib.sum_squares(u) / 10), rows


def battery(lib, rng, n):
    """Hourly storage against a daily price and a charge on the peak."""
    day = np.arange(n) * np.pi / 12
    price, demand = rng.normal(50 + 25 * np.sin(day), 10), rng.uniform(3, 4, n) + np.sin(day + 1)
    fill, draw = (lib.Variable(n, name=name, nonneg=True) for name in ("fill", "draw"))
    level, bought = lib.Variable(n + 1, name="level", nonneg=True), demand + fill - draw
    rows = [level[1:] == level[:-1] + 0.95 * fill - draw / 0.95, level[n] == level[0], level <= 12]
    return lib.Minimize(price @ bought + 5000 * lib.max(bought)), [*rows, fill <= 3, draw <= 3, bought >= 0]


def transport(lib, rng, n):
    """Optimal transport between two weighted clouds in the plane."""
    sources, sinks = rng.random((2, n)) + 1j * rng.random((2, n))
    flow, masses = lib.Variable((n, n), name="flow", nonneg=True), rng.dirichlet(np.ones(n), 2)
    cost = lib.sum(lib.multiply(abs(sources[:, None] - sinks) ** 2, flow))
    return lib.Minimize(cost), [lib.sum(flow, axis=axis) == masses[axis] for axis in (0, 1)]


def landing(lib, rng, n):
    """The least fuel to land in 50 s, within a glide cone and with bounded thrust."""
    x, v, f = (lib.Variable((3, n + (name != "f")), name=name) for name in "xvf")
    h, burn, weight = 50 / n, lib.norm(f, 2, axis=0), np.outer([0, 0, 1.0], np.ones(n))
    rows = [
        lib.diff(v, axis=1) == h / 10 * (f - weight),
        lib.diff(x, axis=1) == h / 2 * (v[:, 1:] + v[:, :-1]),
    ]
    rows += [x[:, 0] == rng.uniform([47, 47, 97], [53, 53, 103]), v[:, 0] == np.array([-10.0, 0, -10])]
    rows += [x[:, n] == 0, v[:, n] == 0, burn <= 10, lib.norm(x[:2], 2, axis=0) <= 2 * x[2]]
    return lib.Minimize(h * lib.sum(burn)), rows


def lyapunov(lib, rng, n):
    """One quadratic Lyapunov function for three stable systems."""
    P, identity = lib.Variable((n, n), name="P", symmetric=True), np.eye(n)
    systems = rng.normal(0, n**-0.5, (3, n, n)) - 1.6 * identity
    decays = [P @ A + A.T @ P + identity << 0 for A in systems]
    return lib.Minimize(lib.trace(P)), [P - identity >> 0, *decays]


def basis_pursuit(lib, rng, n):
    A, truth = rng.standard_normal((n // 5, n)), np.zeros(n)
    truth[rng.choice(n, 3 * n // 50, replace=False)] = rng.standard_normal(3 * n // 50)
    x = lib.Variable(n, name="x")
    return lib.Minimize(lib.norm1(x)), [A @ x == A @ truth]


def fair_rates(lib, rng, n):
    """Proportionally fair flows, each over about four links."""
    uses = sp.random_array((n // 2, n), density=8 / n, rng=rng, format="csr").sign()
    rate = lib.Variable(n, name="rate")
    return lib.Maximize(lib.sum(lib.log(rate))), [
        uses @ rate <= rng.uniform(1, 10, n // 2),
        lib.sum(rate) <= n,
    ]


SIZES = {quantile_fit: 3000, trend: 5000, portfolio: 3000, regulator: 200, battery: 8760, transport: 150}
SIZES |= {landing: 100, lyapunov: 15, basis_pursuit: 1000, fair_rates: 2000}


def measured(peer, point):
    """The objective and the violation at a point, which replaces the values of the peer's variables."""
    for variable in peer.variables():
        variable.save_value(np.asarray(point.get(variable.name(), np.full(variable.shape, np.nan))))
    if not all(np.isfinite(variable.value).all() for variable in peer.variables()):
        return math.nan, math.inf
    rows = [*peer.constraints, *(row for variable in peer.variables() for row in variable.domain)]
    sizes = [max(np.abs(side.value).max() for side in row.args) for row in rows]
    excesses = [np.max(row.violation()) for row in rows]
    return peer.objective.value, scores.violation(np.array(excesses), sizes)


def trial(model, n, seed):
    def build(lib):
        return lib.Problem(*model(lib, np.random.default_rng(seed), n))

    def clarabel():
        problem = build(cp)
        with contextlib.suppress(cp.SolverError):
            problem.solve(cp.CLARABEL)
        return problem

    (theirs, peer), (seconds, problem) = fastest(clarabel), scores.timed(lambda: build(nc), CAP)
    best = peer.value if peer.status == "optimal" else math.nan
    value, violation = measured(peer, problem.result.point)
    gap = problem.objective.sign * (value - best) / abs(best)
    is_feasible = violation <= SLACK and math.isfinite(value)
    return scores.scored(
        model.__name__, problem, seconds, theirs, is_feasible=is_feasible, gap=gap, slack=SLACK
    )


def main(arguments):
    models = {model.__name__: model for model in SIZES}
    parser = argparse.ArgumentParser(
        "python -m tests.benchmarks convex", description=__doc__, epilog=scores.LEGEND
    )
    parser.add_argument("names", nargs="*", help=f"any of {', '.join(models)}")
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args(arguments)
    picked = [models[name] for name in scores.chosen(parser, options.names, models)]
    with warnings.catch_warnings(action="ignore"):
        scores.summarise([trial(model, SIZES[model], options.seed) for model in picked], "Clarabel")
