"""A programme is a function of a writer. It declares vectors and rows, and returns what to minimise.

It uses only what ncmodel, CasADi and NumPy all have: arithmetic on vectors and scalars, and indexing.
"""

import numpy as np
import scipy.sparse as sp

import ncmodel as nc
from tests.benchmarks.scores import violation


class Writer:
    def __init__(self, library):
        self.library, self.variables, self.rows = library, [], []

    def __getattr__(self, function):
        return getattr(self.library, function)

    def times(self, matrix, x):
        return matrix @ x

    def scalar(self, start, lower=-np.inf, upper=np.inf):
        return self.vector(np.array([float(start)]), lower, upper)[0]


class Ours(Writer):
    def __init__(self, programme):
        super().__init__(nc)
        objective = programme(self)
        self.problem = nc.Problem(nc.minimize(objective), self.rows)

    def vector(self, start, lower=-np.inf, upper=np.inf):
        is_free = np.isinf(lower).all() and np.isinf(upper).all()
        self.variables.append(
            nc.Variable(start.size, value=start, bounds=None if is_free else (lower, upper))
        )
        return self.variables[-1]

    def equal(self, left, right):
        self.rows.append(left == right)

    def at_most(self, left, right):
        self.rows.append(left <= right)

    def point(self):
        return np.concatenate(
            [np.full(x.size, np.nan) if x.value is None else x.value for x in self.variables]
        )


class Ipopt(Writer):
    """Scalar symbols, which give CasADi's fastest exact derivatives."""

    def __init__(self, programme, **options):
        import casadi

        super().__init__(casadi)
        self.boxes, self.floors = [], []
        objective = programme(self)
        nlp = {"x": casadi.vertcat(*self.variables), "f": objective, "g": casadi.vertcat(*self.rows)}
        quiet = {"print_time": False, "show_eval_warnings": False}
        ipopt = {"print_level": 0, "sb": "yes"} | options
        self.solver = casadi.nlpsol("peer", "ipopt", nlp, quiet | {"ipopt": ipopt})

    def vector(self, start, lower=-np.inf, upper=np.inf):
        self.boxes.append(np.broadcast_arrays(start, lower, upper))
        self.variables.append(self.library.SX.sym("x", start.size))
        return self.variables[-1]

    def times(self, matrix, x):
        return self.library.DM(sp.csc_matrix(matrix).sorted_indices()) @ x

    def sum(self, x):
        return self.library.sum1(x)

    def equal(self, left, right, floor=0.0):
        self.rows.append(self.library.densify(left - right))
        self.floors.append(np.full(self.rows[-1].numel(), floor))

    def at_most(self, left, right):
        self.equal(left, right, -np.inf)

    def solve(self):
        """The point, or None if IPOPT did not converge."""
        start, lower, upper = np.hstack(self.boxes)
        answer = self.solver(x0=start, lbx=lower, ubx=upper, lbg=np.concatenate(self.floors), ubg=0)
        return answer["x"].full().ravel() if self.solver.stats()["success"] else None


class Measured(Writer):
    """The `value` and the `violation` of a point, by NumPy alone."""

    def __init__(self, programme, point):
        super().__init__(np)
        self.rest, self.violation = point, 0.0
        self.value = float(programme(self))

    def vector(self, start, lower=-np.inf, upper=np.inf):
        x, self.rest = np.split(self.rest, [start.size])
        self.equal(x, np.clip(x, lower, upper))
        return x

    def equal(self, left, right):
        self.violation = max(self.violation, violation(np.abs(left - right), left, right))

    def at_most(self, left, right):
        self.violation = max(self.violation, violation(left - right, left, right))
