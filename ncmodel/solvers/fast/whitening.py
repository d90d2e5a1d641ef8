"""A change of variables that makes the columns of a regression orthonormal, for when progress is slow.

No scaling of single entries can separate an intercept from a column of years, or from powers of them.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import cache
from typing import Any

import numpy as np

from ncmodel.arrays import Array, length
from ncmodel.solvers.fast.scaling import power_of_two
from ncmodel.solvers.oracles import Composite, Coupling, Linearization
from ncmodel.solvers.state import Outcome, Run, Solve, Steps, Tolerances, first_steps
from ncmodel.solvers.tolerances import set_defaults

PATIENCE = 60  # steps in the user's variables, and one more for every ten: a wide design is dear to inspect
MOST_VARIABLES, MOST_FREE = 20_000, 500
WORTHWHILE = 300.0  # the condition number of the design
DEPENDENT = 1e-10  # a singular value, among columns of unit length, that is taken for 0


@dataclass
class Change:
    """x = T z. An entry that h acts on is only scaled; a free one is a combination of all."""

    scale: Array
    free: Array
    forth: Array  # the rows of T for the free entries
    back: Array  # likewise of its inverse

    def point(self, z: Array) -> Array:
        x = self.scale * z
        x[self.free] = self.forth @ z
        return x

    def coordinates(self, x: Array) -> Array:
        z = x / self.scale
        z[self.free] = self.back @ x
        return z

    def slopes(self, gradients: Any) -> Array:
        """Rows of derivatives in x, as derivatives in z."""
        own = self.scale.copy()
        own[self.free] = 0.0
        changed: Array = gradients * own + gradients[..., self.free] @ self.forth
        return changed

    def user_slopes(self, gradient: Array) -> Array:
        own = gradient / self.scale
        own[self.free] = 0.0
        changed: Array = own + gradient[self.free] @ self.back
        return changed


def find_change(problem: Composite) -> Change | None:
    """None unless the design is known, and badly conditioned."""
    h, usable = problem.h, problem.h.separable()
    if problem.saddles or problem.symmetrize or h.size > MOST_VARIABLES or not usable.any():
        return None
    low, high = (h.prox(np.where(usable, end, 0.0), 1.0).subgradient for end in (-1e100, 1e100))
    is_free = usable & (low == 0) & (high == 0)
    design = problem.design() if np.count_nonzero(is_free) <= MOST_FREE else None
    if design is None or np.count_nonzero(design, axis=0).max() < 5:
        return None
    lengths = np.linalg.norm(design, axis=0)
    usable = usable & (lengths > 0)
    free = np.flatnonzero(usable & is_free)
    if not usable.any() or free.size > len(design) or not np.isfinite(lengths).all():
        return None
    left, values, right = np.linalg.svd(design[:, free] / lengths[free], full_matrices=False)
    is_seen = values > DEPENDENT
    values, left = np.where(is_seen, values, 1.0), left * is_seen
    shared = left.T @ design
    shared[:, free] = 0.0
    rest = np.maximum(np.linalg.norm(design - left @ shared, axis=0), DEPENDENT * lengths)
    square = values[:, None] * right * lengths[free]
    if lengths.max() < WORTHWHILE * np.linalg.svd(square, compute_uv=False).min(initial=rest[usable].min()):
        return None
    fixed = ~usable & (lengths > 0)  # their scale has to stay 1
    unit = float(np.median(rest[fixed if fixed.any() else usable]))
    scale = power_of_two(np.where(usable, unit / np.where(usable, rest, 1.0), 1.0))
    # In the new free entries, design @ x = unit * left @ z[free] + what the free columns cannot express.
    back, forth = shared / unit, -shared * scale
    back[:, free], forth[:, free] = square / unit, unit * np.eye(free.size)
    return Change(scale, free, (right.T / values / lengths[free, None]) @ forth, back)


@dataclass(slots=True)
class Changed:
    """A linearisation in the new variables."""

    at: Linearization
    change: Change

    @property
    def value(self) -> float:
        return self.at.value

    @property
    def maps(self) -> Array:
        return self.at.maps

    def pullback(self, weight: float, multipliers: Array | None) -> Array:
        return self.change.slopes(self.at.pullback(weight, multipliers))

    def pushforward(self, direction: Array) -> Array:
        return self.at.pushforward(self.change.point(direction))


def changed_problem(problem: Composite, change: Change) -> Composite:
    def changed_coupling(coupling: Coupling) -> Coupling:
        def matrix() -> Any:
            found = coupling.matrix()
            if found is None or math.prod(found.shape) > 20_000_000:
                return None
            return change.slopes(found if isinstance(found, np.ndarray) else found.toarray())

        return replace(coupling, matrix=cache(matrix))

    return Composite(
        lambda z: Changed(problem.evaluate(change.point(z)), change),
        problem.h.rescaled(change.scale),
        [changed_coupling(each) for each in problem.couplings],
        convex=problem.convex,
    )


def steps(run: Run[Composite], solve: Solve) -> Steps:
    """`solve` in the user's variables; and in whitened ones if it is slow, or was so the last time."""
    plain, helps = solve(run), run.memory.get("whitening helps")
    x = yield from first_steps(plain, PATIENCE + run.start.size // 10 if helps is None else 0, run.start)
    if isinstance(x, Outcome):
        return x
    change = None if helps is False else find_change(run.problem)
    run.memory["whitening helps"] = change is not None
    if change is None:
        return (yield from plain)
    plain.close()
    run.memory.pop("fast", None)
    outcome = yield from _whitened(run, solve, change, x)
    if outcome.status == "converged":
        return outcome
    # Other verdicts are reached again in the user's variables, where a culprit has a name.
    run.memory["whitening helps"] = False
    start = outcome.iterate.x if outcome.status == "stalled" else run.start
    return (yield from solve(replace(run, start=start, multipliers=None)))


def _whitened(run: Run[Composite], solve: Solve, change: Change, x: Array) -> Steps:
    """To the default tolerance of the new variables, and further if the user's is not yet met."""
    set_defaults(run)
    wanted, problem = run.tolerances, changed_problem(run.problem, change)
    own = replace(wanted, automatic=wanted.automatic | {"tol"})
    memory = run.memory.setdefault("whitened", {})
    inner = replace(run, problem=problem, start=change.coordinates(x), tolerances=own, memory=memory)
    for _ in range(3):
        outcome = yield from _shown(solve(inner), change, wanted, own)
        found = outcome.iterate
        if outcome.status != "converged" or found.subgradient is None:
            return outcome
        run.counts.gradient_calls += 1
        v = run.problem.evaluate(found.x).pullback(1.0, found.multipliers) + found.subgradient
        if length(v) <= wanted.tol:
            return outcome
        own.tol = 0.1 * length(change.slopes(v)) * wanted.tol / length(v)
        own.automatic -= {"tol"}
        inner.start, inner.multipliers = change.coordinates(found.x), found.multipliers
    return replace(outcome, status="stalled")


def _shown(inner: Steps, change: Change, wanted: Tolerances, own: Tolerances) -> Steps:
    """The steps in the user's variables. With nothing coupled, they end as soon as a given `tol` is met."""
    outcome: Outcome | None = None
    while True:
        try:
            iterate = next(inner)
        except StopIteration as finished:
            iterate, outcome = finished.value.iterate, finished.value
        wanted.feas_tol, wanted.max_tol = own.feas_tol, own.max_tol
        shown = replace(iterate, x=change.point(iterate.x), stationarity=math.inf, subgradient=None, v=None)
        if iterate.v is not None and iterate.subgradient is not None:
            shown.subgradient = iterate.subgradient / change.scale
            shown.stationarity = length(change.user_slopes(iterate.v))
        if outcome is not None:
            return replace(outcome, iterate=shown)
        yield shown
        if "tol" not in wanted.automatic and iterate.multipliers is None and wanted.met_by(shown):
            return Outcome(shown, "converged")
