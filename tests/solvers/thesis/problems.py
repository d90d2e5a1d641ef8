"""Small problems on plain oracles, most with an answer in closed form."""

import dataclasses
import math
from typing import NamedTuple

import numpy as np

from ncmodel.proximal import (
    Epigraph,
    OnEigenvalues,
    SecondOrderCone,
    Separable,
    Simplex,
    SupportFunction,
)
from ncmodel.solvers.driver import Limits
from ncmodel.solvers.oracles import Composite, Constants, Coupling, MapBounds, Saddle, from_functions
from ncmodel.solvers.registry import run_method
from ncmodel.solvers.state import Run, Tolerances
from ncmodel.solvers.thesis.bounds import gather
from ncmodel.solvers.thesis.envelope import Envelope


class Case(NamedTuple):
    problem: Composite
    start: np.ndarray
    x: np.ndarray | None = None
    multipliers: np.ndarray | None = None


class Map(NamedTuple):
    """One coupling: its outer function, x -> (g, Jacobian), and its bounds."""

    outer: object
    function: object
    bounds: MapBounds
    kind: str = "constraint"
    affine: bool = False
    convex: bool = True


def linear(outer, A, b=0.0, kind="constraint"):
    A = np.atleast_2d(np.array(A, float))
    return Map(outer, lambda x: (A @ x - b, A), MapBounds(slope=np.linalg.norm(A, 2)), kind, True)


def zero(size):
    return Separable(size, 0.0, 0.0)


def nonpositive(size):
    return Separable(size, upper=0.0)


def box(size, radius=2.0):
    return Separable(size, -radius, radius)


def quadratic(Q, c, h, maps=(), shift=0.0):
    """x'Qx/2 + c'x + shift + h(x), with the couplings g0, g1, ..."""
    Q, c = np.atleast_2d(np.array(Q, float)), np.array(c, float)
    extremes = np.linalg.eigvalsh(Q)
    stops = np.cumsum([0, *(each.outer.size for each in maps)])
    couplings = [
        Coupling(f"g{j}", g.kind, g.outer, slice(stops[j], stops[j + 1]), g.affine, lambda g=g: g.convex)
        for j, g in enumerate(maps)
    ]

    def stacked(x):
        values, jacobians = zip(*(each.function(x) for each in maps), strict=True)
        return np.hstack(values), np.vstack(jacobians)

    evaluate = from_functions(lambda x: (x @ Q @ x / 2 + c @ x + shift, Q @ x + c), stacked if maps else None)
    constants = Constants(max(-extremes[0], 0), max(extremes[-1], 0), [g.bounds for g in maps], (), True)
    return Composite(evaluate, h, couplings, constants=lambda: constants)


def nearest(target, h, maps=(), shift=0.0):
    """|x - target|^2 / 2, up to a constant."""
    return quadratic(np.eye(len(target)), -np.array(target, float), h, maps, shift)


def with_constants(problem, **changes):
    constants = dataclasses.replace(problem.constants(), **changes)
    return dataclasses.replace(problem, constants=lambda: constants)


def rotated(m, M, seed=0, shift=0.0, maps=(), n=12):
    """A dense quadratic with curvature (m, M), plus l1 on a box."""
    rng = np.random.default_rng(seed)
    basis = np.linalg.qr(rng.standard_normal((n, n)))[0]
    Q = basis * np.linspace(-m, M, n) @ basis.T
    h = Separable(n, -1.0, 1.0, -0.1, 0.1)
    return Case(quadratic(Q, rng.standard_normal(n), h, maps, shift), rng.uniform(-0.5, 0.5, n))


def diagonal(curvatures, shift=0.0):
    """On [-1, 1] from 0, entry by entry: the vertex if convex and it is inside, else the downhill bound."""
    d, c = np.array(curvatures, float), np.array([1.0, -2.0, 0.5, -0.25])
    answer = np.where(d > 0, np.clip(-c / np.where(d > 0, d, 1), -1, 1), -np.sign(c))
    return Case(quadratic(np.diag(d), c, box(4, 1.0), shift=shift), np.zeros(4), answer)


def _case(problem, start, x, multipliers=None):
    return Case(problem, np.array(start, float), np.array(x, float), np.array(multipliers, float))


def ball(sign=1.0, outer=None, convex=True):
    """sign * (|x|^2 - 1) on the box of radius 2 in the plane."""
    bounds = MapBounds(size=7.0, slope=2 * math.sqrt(8), bend=2.0)
    return Map(outer or nonpositive(1), lambda x: (sign * (x @ x - 1), sign * 2 * x), bounds, convex=convex)


PLANE = linear(zero(1), [1, 1], 1.0)

UNCONSTRAINED = {
    "indefinite": diagonal([-5, 50, 2, 0.1]),
    "m=0": diagonal([0, 100, 4, 1]),
    "M=0": diagonal([-5, -1, 0, -2]),
    "linear": diagonal([0, 0, 0, 0]),
}

LINEAR_CONSTRAINTS = {
    "zero": _case(nearest([1, 2], box(2), [PLANE]), [1, 1], [0, 1], [1]),
    "free": _case(nearest([1, 2], Separable(2), [PLANE]), [0, 0], [0, 1], [1]),
    "orthant": _case(
        nearest([1, 2], box(2), [linear(nonpositive(2), [[1, 1], [1, -1]], 1.0)]), [1, 1], [0, 1], [1, 0]
    ),
    "second-order": _case(
        nearest([0, 1.2, 1.6], box(3), [linear(SecondOrderCone(1, 3), np.eye(3))]),
        [1, 1, 1],
        [1, 0.6, 0.8],
        [-1, 0.6, 0.8],
    ),
    "psd": _case(
        nearest([0, 1, 1, 0], box(4), [linear(OnEigenvalues(2, Separable(2, 0.0)), np.eye(4))]),
        [1, 0, 0, 1],
        [0.5, 0.5, 0.5, 0.5],
        [-0.5, 0.5, 0.5, -0.5],
    ),
    "interval": _case(
        nearest([1, 2], box(2), [linear(Separable(1, -1.0, 1.0), [1, 1])]), [1, 1], [0, 1], [1]
    ),
    "epigraph": _case(
        nearest([0, 2, -0.5], box(3), [linear(Epigraph(Separable(2, left=-1.0, right=1.0)), np.eye(3))]),
        [1, 1, 1],
        [1, 1, 0],
        [-1, 1, -0.5],
    ),
    "lifted": _case(
        nearest([0, 1], box(2), [linear(Separable(1, left=-1.0, right=1.0), [1, -1], kind="lifted")]),
        [1, 0],
        [0.5, 0.5],
        [-0.5],
    ),
    "lp": _case(quadratic(np.zeros((2, 2)), [1, 2], Separable(2, 0.0, 2.0), [PLANE]), [1, 1], [1, 0], [-1]),
    "M=0": _case(quadratic(-np.eye(2), [0, 0.5], Separable(2, 0.0, 2.0), [PLANE]), [0.7, 0.3], [1, 0], [1]),
    "indefinite": _case(quadratic(np.diag([3, -1]), [0, 0], box(2), [PLANE]), [0, 0], [-0.5, 1.5], [1.5]),
}

QUADRATIC_CONSTRAINTS = {
    "ball": _case(nearest([1.2, 1.6], box(2), [ball()]), [1, -1], [0.6, 0.8], [0.5]),
    "linear over ball": _case(
        quadratic(np.zeros((2, 2)), [-3, -4], box(2), [ball()]), [0, 0], [0.6, 0.8], [2.5]
    ),
    "outside ball": _case(
        nearest([0.3, 0.4], box(2), [ball(-1.0, convex=False)]), [1, -1], [0.6, 0.8], [0.25]
    ),
    "sphere": _case(
        quadratic(np.diag([1, 2]), [0, 0], box(2), [ball(1.0, zero(1), False)]), [0.5, 0.5], [1, 0], [-0.5]
    ),
}


def worst(rows):
    return SupportFunction(Simplex(1, rows))


def two_wells(shift=0.0):
    """max of |x - a|^2 / 2 for a = (1, 0) and a = (-1, 0), on the box of radius 2."""
    centres = np.array([[1.0, 0.0], [-1.0, 0.0]])
    bounds = MapBounds(slope=math.sqrt(18), m=0.0, M=1.0)
    return Map(worst(2), lambda x: (((x - centres) ** 2).sum(1) / 2 + shift, x - centres), bounds, "max")


def with_saddle(problem, concavity):
    """Adds max over y in [-1, 1]^2 of <x, y> - concavity |y|^2 / 2: a Huber function, or |x|_1 at 0."""

    def phi(x, y):
        return x @ y - concavity * (y @ y) / 2

    saddle = Saddle(
        "huber",
        lambda x: lambda y: (phi(x, y), x - concavity * y),
        lambda x, y: (phi(x, y), y.copy()),
        box(2, 1.0),
        np.zeros(2),
    )
    problem = dataclasses.replace(problem, saddles=[saddle])
    return with_constants(problem, saddles=[MapBounds(slope=1.0, m=0.0, M=0.0)])


_FLAT = np.zeros((2, 2))
_ABSOLUTE = linear(worst(2), [[1, 0], [-1, 0]], kind="max")

MAXIMA = {
    "wells": _case(quadratic(_FLAT, [0.5, -1], box(2), [two_wells()]), [1, -1], [0, 1], [0.75, 0.25]),
    "kink": _case(nearest([0.5, 1], Separable(2), [_ABSOLUTE]), [2, 2], [0, 1], [0.75, 0.25]),
    "concave": _case(
        quadratic(np.diag([-0.25, 1]), [0.5, -1], box(2, 1.5), [_ABSOLUTE]), [1, -1], [0, 1], [0.25, 0.75]
    ),
    "two maxima": _case(
        nearest([0.5, 3], box(2, 3.0), [_ABSOLUTE, linear(SupportFunction(box(1, 1.0)), [0, 1], kind="max")]),
        [2, 2],
        [0, 2],
        [0.75, 0.25, 1],
    ),
    "saddle": Case(with_saddle(nearest([1, 3], Separable(2)), 1.0), np.ones(2), np.array([0.5, 2])),
    "flat saddle": Case(with_saddle(nearest([0.5, 3], Separable(2)), 0.0), np.ones(2), np.array([0.0, 2])),
}

CONSTRAINED_MAXIMA = {
    "kink on a plane": _case(nearest([1.5, 2], box(2), [_ABSOLUTE, PLANE]), [1, 1], [0, 1], [0.75, 0.25, 1]),
    "saddle on a plane": _case(
        with_saddle(nearest([1, 2], box(2), [PLANE]), 1.0), [1, 1], [0.25, 0.75], [0.5]
    ),
}


def new_run(case, tol=None, feas_tol=None, max_tol=None, **fields):
    given = {"tol": tol, "feas_tol": feas_tol, "max_tol": max_tol}
    given = {name: value for name, value in given.items() if value is not None}
    tolerances = Tolerances(**given, automatic=Tolerances().automatic - given.keys())
    return Run(case.problem, case.start.copy(), tolerances, **fields)


def solve(case, solver, variant, max_iters=None, **settings):
    run = new_run(case, **settings)
    return run_method(solver, variant, run, Limits(max_iters))


def start_of(case, tol=0.0):
    """The start as the outer steps take it."""
    return Envelope(new_run(case, tol, tol, tol), gather(case.problem)).place(case.start)


def finish(steps):
    """How many iterates a generator yields, and what it returns."""
    count = 0
    while True:
        try:
            next(steps)
        except StopIteration as end:
            return count, end.value
        count += 1
