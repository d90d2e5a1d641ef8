"""Seeded convex CVXPY problems, and their comparison with Clarabel."""

import warnings

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

import ncmodel.cvxpy  # noqa: F401

N = 4
PATTERN = ([0, 0, 1, 2, 3, 3], [0, 2, 1, 3, 0, 3])
ATTRIBUTES = [
    *({name: True} for name in ("nonneg", "nonpos", "pos", "neg", "symmetric", "PSD", "NSD", "diag")),
    {},
    {"sparsity": PATTERN},
    {"bounds": (-0.5, np.linspace(0.4, 1, N * N).reshape(N, N))},
    {"bounds": "parameters"},
    {"symmetric": True, "nonneg": True},
    {"diag": True, "nonneg": True},
    {"sparsity": PATTERN, "bounds": (-0.3, 0.8)},
    {"complex": True},
    {"hermitian": True},
    {"imag": True},
]


class Draw:
    """Expressions in a vector x and a matrix X, which hold a strictly feasible point as their values."""

    def __init__(self, seed):
        self.rng = rng = np.random.default_rng(seed)
        self.parameters, self.margins = [], iter([0.2, 0.3, 0.1])  # equal bounds would have no unique duals
        attributes = dict(ATTRIBUTES[seed % len(ATTRIBUTES)])
        if attributes.get("bounds") == "parameters":
            attributes["bounds"] = (-self.parameter(0.6, nonneg=True), self.parameter(np.full((N, N), 0.7)))
        self.x = cp.Variable(6, "x", nonneg=bool(rng.random() < 0.3), value=rng.uniform(0.1, 1, 6))
        self.Z = cp.Variable((N, N), "X", **attributes)
        inside = (0.05 + 0.2 * np.eye(N)) * (-1 if {"nonpos", "neg", "NSD"} & set(attributes) else 1)
        inside = np.diag(np.diag(inside)) if "diag" in attributes else inside
        self.Z.save_value(inside * 1j if "imag" in attributes else inside)
        self.X, self.links = self.Z, []
        if self.Z.is_complex() or "diag" in attributes:  # CVXPY fails on some atoms of these
            entries = cp.real(self.Z) + cp.imag(self.Z) if self.Z.is_complex() else self.Z
            self.X = cp.Variable((N, N), "entries", value=inside)
            self.links.append(self.X == entries)

    def parameter(self, value, **attributes):
        self.parameters.append(cp.Parameter(np.shape(value), value=value, **attributes))
        return self.parameters[-1]

    def data(self, *shape):
        array, kind = self.rng.standard_normal(shape), self.rng.integers(4)
        if kind == 0 and len(shape) == 2:
            kept = (self.rng.random(shape) < 0.4) | np.eye(*shape, dtype=bool)
            return sp.csc_array(array * kept)
        return self.parameter(array) if kind == 1 else array

    def affine(self, m=3):
        entries = self.X.flatten(order=self.rng.choice(["C", "F"]))
        return self.data(m, 6) @ self.x + self.data(m, N * N) @ entries / 2 + self.data(m)

    def positive(self, m=3):
        e = self.affine(m)
        return e - e.value + self.rng.uniform(0.3, 1.5, m)

    def matrix(self):
        return cp.reshape(self.affine(6), (2, 3), order=self.rng.choice(["C", "F"]))

    def symmetric(self):
        E = cp.reshape(self.affine(9), (3, 3), order="F")
        return (E + E.T) / 2

    def definite(self):
        S = self.symmetric()
        return S - S.value + np.eye(3)

    def weight(self):
        value = self.rng.uniform(0.3, 2)
        return self.parameter(value, nonneg=True) if self.rng.random() < 0.3 else value

    def choice(self, table):
        name = list(table)[self.rng.integers(len(table))]
        return name, table[name](self)


CONVEX = {
    "norm1": lambda d: cp.norm1(d.affine()),
    "norm2": lambda d: cp.norm(d.affine()),
    "norm3": lambda d: cp.pnorm(d.affine(), 3),
    "norm_inf": lambda d: cp.norm_inf(d.affine()),
    "mixed_norm": lambda d: cp.mixed_norm(d.matrix()),
    "tv": lambda d: cp.tv(d.X),
    "max": lambda d: cp.sum(cp.max(d.matrix(), axis=0)),
    "pos": lambda d: cp.sum(cp.pos(d.affine())),
    "huber": lambda d: cp.sum(cp.huber(d.affine(), 0.5)),
    "sum_largest": lambda d: cp.sum_largest(d.affine(5), 2),
    "dotsort": lambda d: cp.dotsort(d.affine(4), np.array([1.0, 3.0, -0.5])),
    "cummax": lambda d: cp.sum(cp.cummax(d.affine())),
    "std": lambda d: cp.std(d.affine(4)),
    "sum_squares": lambda d: cp.sum_squares(d.matrix()),
    "quad_form": lambda d: cp.quad_form(d.affine(), np.eye(3) + 0.5),
    "quad_over_lin": lambda d: cp.quad_over_lin(d.affine(), d.positive(1)[0]),
    "log_sum_exp": lambda d: cp.sum(cp.log_sum_exp(d.matrix(), axis=1)),
    "exp": lambda d: cp.sum(cp.exp(d.positive())),
    "logistic": lambda d: cp.sum(cp.logistic(d.affine())),
    "log": lambda d: -cp.sum(cp.log(d.positive())),
    "entr": lambda d: -cp.sum(cp.entr(d.positive())),
    "kl_div": lambda d: cp.sum(cp.kl_div(d.positive(), d.positive())),
    "sqrt": lambda d: -cp.sum(cp.sqrt(d.positive())),
    "cube": lambda d: cp.sum(d.positive() ** 3) + cp.sum(d.x),
    "power1.5": lambda d: cp.sum((e := d.positive()) ** 1.5 + e),
    "inv_pos": lambda d: cp.sum(cp.inv_pos(d.positive())),
    "power-2": lambda d: cp.sum(d.positive() ** -2),
    "geo_mean": lambda d: -cp.geo_mean(d.positive(), [1, 2, 1]),
    "harmonic_mean": lambda d: -cp.harmonic_mean(d.positive()),
    "inv_prod": lambda d: cp.inv_prod(d.positive()),
    "square_of_norm1": lambda d: cp.square(cp.norm1(d.affine())) / 4,
    "lambda_max": lambda d: cp.lambda_max(d.symmetric()),
    "lambda_sum_largest": lambda d: cp.lambda_sum_largest(d.symmetric(), 2),
    "normNuc": lambda d: cp.normNuc(d.matrix()),
    "sigma_max": lambda d: cp.sigma_max(d.matrix()),
    "log_det": lambda d: -cp.log_det(d.definite()),
    "matrix_frac": lambda d: cp.matrix_frac(d.affine(), d.definite()),
    "tr_inv": lambda d: cp.tr_inv(d.definite()),
}


def below(e, t):
    """t, shifted to lie a little above e at the feasible point."""
    return t - t.value + e.value + 0.3


def convex_bound(d):
    name, f = d.choice(CONVEX)
    d.names.append(f"{name} <=")
    return f <= float(np.sum(f.value)) + 0.3


def second_order(d):
    X, axis = d.matrix(), int(d.rng.integers(2))
    return cp.SOC(below(cp.norm(X, 2, axis=axis), d.affine(X.shape[1 - axis])), X, axis)


def exponential(d):
    y, z = d.positive(2), d.positive(2)
    return cp.ExpCone(-below(cp.rel_entr(y, z), d.affine(2)), y, z)


def small(e):
    return e - e.value + 0.1


CONSTRAINTS = {
    "==": lambda d: (e := d.affine(2)) == e.value,
    "array ==": lambda d: (e := d.affine(2)).value == e,
    "Zero": lambda d: cp.Zero((e := d.affine(1)[0]) - e.value),
    ">=": lambda d: (e := d.matrix()) >= e.value - 0.2,
    "NonNeg": lambda d: cp.NonNeg(d.positive()),
    "bound": lambda d: d.x <= d.x.value + next(d.margins),
    "convex": convex_bound,
    "convex too": convex_bound,
    "SOC": second_order,
    "SOC of a vector": lambda d: cp.SOC(below(cp.norm(e := d.affine()), d.affine(1)[0]), e),
    "ExpCone": exponential,
    "PowCone3D": lambda d: cp.PowCone3D(d.positive(2), d.positive(2), small(d.affine(2)), [0.3, 0.6]),
    "PowConeND": lambda d: cp.PowConeND(d.positive(), small(d.affine(1)[0]), np.array([0.2, 0.3, 0.5])),
    ">>": lambda d: d.definite() >> 0,
    "<< not symmetric": lambda d: d.X << (0.8 + next(d.margins)) * np.eye(N),
}


def random_problem(seed):
    """With the names of its parts. One in ten is infeasible, and one in twenty unbounded."""
    with warnings.catch_warnings(action="ignore"):
        d = Draw(seed)
        terms = [d.choice(CONVEX) for _ in range(d.rng.integers(1, 3))]
        d.names = [*ATTRIBUTES[seed % len(ATTRIBUTES)], *(name for name, _ in terms)]
        chosen = [d.choice(CONSTRAINTS) for _ in range(d.rng.integers(1, 4))]
        constraints = [constraint for _, constraint in chosen] + d.links
        pull = cp.sum_squares(d.x - 2 * d.data(6)) + cp.sum_squares(d.Z - d.rng.standard_normal((N, N)))
        objective = pull / 2 + sum(d.weight() * f for _, f in terms)
        if (kind := d.rng.random()) < 0.1:
            e = d.affine()
            constraints += [cp.norm(e) <= 1, cp.sum(e) >= 2]
        elif kind < 0.15:
            objective -= (t := cp.Variable(name="t"))
            constraints.append(t >= cp.sum(d.x))
    goal = cp.Minimize(objective) if d.rng.random() < 0.7 else cp.Maximize(-objective)
    return cp.Problem(goal, constraints), d.names + [name for name, _ in chosen]


def duals(problem):
    """CVXPY's dual of a scalar may have an axis, depending on how it rewrites the atoms."""
    return [
        [
            np.array(part.value).reshape(part.shape) if part.size == 1 else np.array(part.value)
            for part in c.dual_variables
        ]
        for c in problem.constraints
    ]


def close(a, b, tolerance):
    pairs = list(zip(a, b, strict=True))
    return all(
        x.shape == y.shape and np.abs(x - y).max() <= tolerance * (1 + np.abs(y).max()) for x, y in pairs
    )


def disagreement(problem, **options):
    """Empty if the status, the value and the duals are Clarabel's, or SCS's where Clarabel fails.

    A dual counts as unique if both of them find it. None if CVXPY cannot compile the problem.
    """
    with warnings.catch_warnings(action="ignore"):
        try:
            problem.solve(cp.CLARABEL, ignore_dpp=True)
        except ValueError:
            return None
        except cp.SolverError:
            problem.solve(cp.SCS, eps=1e-9, ignore_dpp=True)
        value = problem.solution.opt_val  # `problem.value` is NaN where Clarabel ends just outside a domain
        status, expected = problem.status.removesuffix("_inaccurate"), duals(problem)
        for variable in problem.variables():
            variable.save_value(None)
        problem.solve(method="ncmodel", **options)
        result, found = problem.solver_stats.extra_stats, duals(problem)
        if problem.status != status:
            return f"{problem.status} ({result.status}) for {status}"
        if not np.isclose(problem.value, value, rtol=1e-5, atol=1e-5):
            return f"value {problem.value:.8g} for {value:.8g}"
        if status != cp.OPTIMAL:
            return ""
        if differing := [
            k for k, pair in enumerate(zip(found, expected, strict=True)) if not close(*pair, 1e-3)
        ]:
            problem.solve(cp.SCS, eps=1e-9, ignore_dpp=True)
            differing = [k for k in differing if close(duals(problem)[k], expected[k], 2e-4)]
    return f"the dual of constraint {differing[0]}" if differing else ""
