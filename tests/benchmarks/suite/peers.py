"""Other solvers on the cases, each stopped about as soon as it passes the judge.

A peer is run down a ladder of tolerances, and only the loosest run that passes is timed.
No peer covers pc, whose inner maximum is not over finitely many pieces.
"""

from __future__ import annotations

import importlib.util
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from tests.benchmarks.suite.first_order import alpaqa, baseline, lbfgsb, skglm_mcp, sklearn_nmf
from tests.benchmarks.suite.judge import Array, Case
from tests.benchmarks.suite.nonlinear import casadi_ipopt, cvxpy_nlp, slsqp
from tests.benchmarks.suite.trial import Answer, Run, Trial, best_run


class Peer(NamedTuple):
    solve: Callable[[Case, Trial], Answer]
    families: str  # separated by spaces
    modules: tuple[str, ...] = ()


COMPOSITE, CONSTRAINED = "qm svm ballmc blockmc mcp nmf", "lcqm spca lcqp boxmc qcqm"
PEERS: dict[str, Peer] = {
    "fista": Peer(baseline, f"{COMPOSITE} {CONSTRAINED} mqv trr cvar"),
    "panoc": Peer(partial(alpaqa, "PANOC"), COMPOSITE, ("alpaqa",)),
    "zerofpr": Peer(partial(alpaqa, "ZeroFPR"), COMPOSITE, ("alpaqa",)),
    "alm-panoc": Peer(partial(alpaqa, "PANOC"), CONSTRAINED, ("alpaqa",)),
    "lbfgsb": Peer(lbfgsb, "svm mcp nmf"),
    "slsqp": Peer(slsqp, "mqv trr"),
    "ipopt": Peer(casadi_ipopt, "svm lcqp mqv trr", ("casadi",)),
    "cvxpy-ipopt": Peer(partial(cvxpy_nlp, "IPOPT"), "svm lcqp nmf mqv trr", ("cvxpy", "cyipopt")),
    "cvxpy-uno": Peer(partial(cvxpy_nlp, "UNO"), "svm lcqp nmf mqv trr", ("cvxpy", "unopy")),
    "skglm": Peer(skglm_mcp, "mcp", ("skglm",)),
    "sklearn": Peer(sklearn_nmf, "nmf", ("sklearn",)),
}


def applicable(case: Case) -> list[str]:
    """The installed peers that can solve the case."""
    covering = {name: peer for name, peer in PEERS.items() if case.family in peer.families.split()}
    return [name for name, peer in covering.items() if all(map(importlib.util.find_spec, peer.modules))]


def attempt(peer: Peer, case: Case, slack: Array, limit: float) -> Run:
    rho, eta = map(float, slack * [case.rho, case.eta or case.rho_y or np.inf])
    x, dual = peer.solve(case, trial := Trial(case, rho, eta, limit))
    return Run(trial.seconds(), trial.calls, case.judge(x, p=dual, y=dual), trial.build_seconds)


def run(peer: str, case: Case, time_limit: float = 30.0) -> Run:
    """The loosest run that passes, or else the last one tried.

    The limit is for each run and is checked between iterations; skglm and sklearn do not check it.
    """
    for module in PEERS[peer].modules:
        importlib.import_module(module)
    slack = np.full(2, 16.0)  # the tolerances asked for, as multiples of the judge's
    for _ in range(20):
        result = attempt(PEERS[peer], case, slack, time_limit)
        miss = np.array([result.verdict.stationarity, result.verdict.feasibility])
        if result.verdict.ok or result.seconds >= time_limit or not np.isfinite(miss).all():
            break
        slack /= np.where(miss > 1, 2 ** np.clip(np.round(np.log2(np.maximum(miss, 1)) / 2), 1, 4), 1)
    return best_run(result, lambda: attempt(PEERS[peer], case, slack, time_limit))
