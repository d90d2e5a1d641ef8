"""Lift a few squares that hold nearly all of the curvature, for when progress is slow.

As a coupling they weigh only as much as its penalty, which starts at the curvature of the other terms.
Multipliers make up the difference, so each round is far better conditioned than the problem itself.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ncmodel.arrays import Array, length
from ncmodel.proximal import Separable
from ncmodel.solvers import moves
from ncmodel.solvers.fast import restriction
from ncmodel.solvers.fast.scaling import units as scaling
from ncmodel.solvers.memory import Memory, Slot
from ncmodel.solvers.oracles import Composite, Coupling, FewSquares
from ncmodel.solvers.state import (
    Iterate,
    Outcome,
    Run,
    Solve,
    Steps,
    Tolerances,
    first_steps,
    nested,
    shown_as,
)
from ncmodel.solvers.tolerances import set_defaults

PATIENCE = 200  # steps
WORTHWHILE = 300.0  # the curvature of the squares, over that of the rest
POWER_STEPS = 4
REMOTE = 1e6  # times the start: such a run is probably unbounded, and lifting would put off that verdict
HELPS, LIFTED = Slot[bool]("lifting helps"), Slot[Memory]("lifted")
MULTIPLIERS = Slot[Array | None]("multipliers")  # of the lifted squares


def steps(run: Run[Composite], solve: Solve) -> Steps:
    """`solve` as the problem stands; and with its squares lifted if it is slow, or was so the last time."""
    plain, helps = solve(run), run.memory.get(HELPS)
    if helps is False or run.problem.h.size <= scaling.SMALL:
        return (yield from plain)
    x = yield from first_steps(plain, 0 if helps else _patience(run.problem), run.start)
    if isinstance(x, Outcome):
        return x
    squares = run.problem.few_squares() if length(x) < REMOTE * (1 + length(run.start)) else None
    if squares is not None and _are_stiff(run, squares, x):
        outcome = yield from _lifted(run, solve, squares, x)
        if outcome.status == "converged":
            run.memory[HELPS] = True
            return outcome
        run.memory[HELPS] = False
    return (yield from plain)  # any other verdict is reached on the problem as it stands


def _patience(problem: Composite) -> int:
    """Under l1 the working set becomes small, and its steps are far cheaper than lifted ones."""
    return 100 * PATIENCE if restriction.applies(problem) and not problem.h.is_indicator else PATIENCE


def _are_stiff(run: Run[Composite], squares: FewSquares, x: Array) -> bool:
    """By power iterations on both Hessians."""
    if squares.hessian_product is None:
        return False
    own = other = moves.unit(moves.random_direction(run.problem, np.random.default_rng(run.seed)))
    rest = squares.hessian_product(x, 1.0, None)
    for _ in range(POWER_STEPS):
        own = (2 * squares.weights * (squares.matrix @ moves.unit(own))) @ squares.matrix
        other = rest(moves.unit(other))
    run.counts.gradient_calls += 1 + POWER_STEPS
    return length(own) > WORTHWHILE * length(other)


def _lifted_problem(problem: Composite, squares: FewSquares) -> Composite:
    rows = squares.weights.size
    outer = Separable(rows, quadratic=2 * squares.weights)
    coupling = Coupling(
        "the squares", "lifted", outer, slice(0, rows), True, lambda: True, lambda: squares.matrix
    )
    return Composite(
        squares.evaluate,
        problem.h,
        [coupling],
        convex=problem.convex,
        symmetrize=problem.symmetrize,
        hessian_product=squares.hessian_product,
    )


def _lifted(run: Run[Composite], solve: Solve, squares: FewSquares, x: Array) -> Steps:
    """With a default `tol`, until x settles. Then, if need be, until the problem's own certificate holds."""
    set_defaults(run)
    tol, memory = run.tolerances.tol, run.memory.setdefault(LIFTED, Memory())
    inner = replace(run, problem=_lifted_problem(run.problem, squares), start=x, memory=memory)
    inner.multipliers = memory.get(MULTIPLIERS)
    if "tol" in run.tolerances.automatic:
        inner.tolerances = Tolerances()
        outcome = yield from nested(run, inner, _shown(inner, solve, squares))
        if outcome.status != "converged" or outcome.iterate.stationarity <= tol:
            return outcome
        inner.start, inner.multipliers = outcome.iterate.x, memory[MULTIPLIERS]
    # A residual q of the coupling adds J^T (2 weights q) to the certificate, which is at most gain |q|.
    rng = np.random.default_rng(run.seed)
    norms = scaling.row_norms(inner.problem, squares.evaluate(x), None, [squares.matrix], rng)
    gain = length(2 * squares.weights * norms)
    inner.tolerances = Tolerances(tol / 2, tol / 2 / gain, 0.0, frozenset())
    found = (yield from nested(run, inner, _shown(inner, solve, squares))).iterate
    return Outcome(found, "converged" if found.stationarity <= tol else "stalled")


def _shown(inner: Run[Composite], solve: Solve, squares: FewSquares) -> Steps:
    """The steps, with the certificate of the problem as it stands."""

    def show(iterate: Iterate) -> Iterate:
        shown = Iterate(iterate.x, iterate.value, subgradient=iterate.subgradient)
        if iterate.v is not None and iterate.residuals is not None:
            missing = (2 * squares.weights * iterate.residuals) @ squares.matrix
            shown.v = iterate.v + moves.tied(inner.problem, missing)
            shown.stationarity = length(shown.v)
        return shown

    outcome = yield from shown_as(solve(inner), show)
    inner.memory[MULTIPLIERS] = outcome.iterate.multipliers
    return Outcome(show(outcome.iterate), outcome.status)
