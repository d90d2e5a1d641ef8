"""The quadratic programmes of Maros and Meszaros, beside CVXPY with Clarabel.

It needs a folder of their .mat files, as published in github.com/qpsolvers/maros_meszaros_qpbenchmark. Each
has P, q, r, A, l and u: minimise x'Px / 2 + q'x + r with l <= Ax <= u, where the last rows are the bounds.
NumPy measures both answers: each row must hold to 1e-5 of its terms, and the values agree to 1e-5.
"""

import argparse
import contextlib
import math
import warnings
from pathlib import Path
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
from scipy.io import loadmat

import ncmodel as nc
from tests.benchmarks import scores
from tests.benchmarks.race import fastest

DATA = Path(__file__).parents[3] / "shared" / "qp" / "data"
SLACK = 1e-5


class Quadratic(NamedTuple):
    P: Any
    q: np.ndarray
    r: float
    A: Any
    lower: np.ndarray
    upper: np.ndarray

    @classmethod
    def read(cls, path):
        file = loadmat(path)
        P, A = (sp.csr_array(file[name], dtype=float) for name in "PA")
        q, r, *sides = (np.ravel(file[name]).astype(float) for name in "qrlu")
        return cls(P, q, r[0], A, *(np.where(abs(v) < 9e19, v, np.copysign(np.inf, v)) for v in sides))

    def problem(self, library):
        count = self.A.shape[0] - self.q.size
        (low, floor), (high, ceiling) = np.split(self.lower, [count]), np.split(self.upper, [count])
        x, rows = library.Variable(self.q.size, bounds=[floor, ceiling]), []
        if (index := np.flatnonzero(low == high)).size:
            rows.append(self.A[index] @ x == low[index])
        if (index := np.flatnonzero((low != high) & (low > -np.inf))).size:
            rows.append(self.A[index] @ x >= low[index])
        if (index := np.flatnonzero((low != high) & (high < np.inf))).size:
            rows.append(self.A[index] @ x <= high[index])
        form = library.quad_form(x, cp.psd_wrap(self.P) if library is cp else self.P)
        return library.Problem(library.Minimize(0.5 * form + self.q @ x + self.r), rows)

    def value(self, problem):
        """At the problem's answer; NaN if that is not feasible."""
        if (x := problem.variables()[0].value) is None:
            return math.nan
        rows = self.A @ x
        if scores.violation(abs(rows - np.clip(rows, self.lower, self.upper)), abs(self.A) @ abs(x)) > SLACK:
            return math.nan
        return x @ (self.P @ x / 2 + self.q) + self.r


def trial(name, data, cap):
    def clarabel():
        problem = data.problem(cp)
        with contextlib.suppress(cp.SolverError):
            problem.solve(cp.CLARABEL, time_limit=cap)
        return problem

    (theirs, peer), (seconds, problem) = fastest(clarabel), scores.timed(lambda: data.problem(nc), cap)
    best, value = data.value(peer) if peer.status == "optimal" else math.nan, data.value(problem)
    gap = (np.nan_to_num(value, nan=np.inf) - best) / max(1.0, abs(best))
    return scores.scored(
        name, problem, seconds, theirs, is_feasible=not math.isnan(value), gap=gap, slack=SLACK
    )


def main(arguments):
    parser = argparse.ArgumentParser(
        "python -m tests.benchmarks qp", description=__doc__, epilog=scores.LEGEND
    )
    parser.add_argument("names", nargs="*", help="problems or their beginnings, such as HS76 or QSHIP")
    parser.add_argument("--data", type=Path, default=DATA, metavar="FOLDER")
    parser.add_argument("--cap", type=float, default=10.0, help="CPU seconds for each solve")
    options = parser.parse_args(arguments)
    if not (paths := {path.stem: path for path in sorted(options.data.glob("*.mat"))}):
        parser.exit(message=f"There are no .mat files in {options.data}. See --help.\n")
    names = scores.chosen(parser, options.names, paths)
    with warnings.catch_warnings(action="ignore"):
        scores.summarise(
            [trial(name, Quadratic.read(paths[name]), options.cap) for name in names], "Clarabel"
        )
