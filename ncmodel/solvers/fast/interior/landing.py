"""From a point inside the bounds to one on them, with the certificate that every engine gives.

A bound is taken as active when closing its gap costs a smaller share of the tolerances than dropping its
multiplier would. That is a prox with the step t = (tolerance on the gap) / (tolerance on the multiplier).
"""

from __future__ import annotations

import math
from collections.abc import Iterator

import numpy as np

from ncmodel.arrays import Array, length
from ncmodel.linalg.patterns import entries_of, pattern_of, totals
from ncmodel.proximal import Blocks, ProxFunction, ProxPoint, Separable
from ncmodel.solvers.certificate import held_by_bounds
from ncmodel.solvers.fast.interior.newton import Newton, State
from ncmodel.solvers.fast.interior.program import Standard, extended
from ncmodel.solvers.oracles import Composite, Linearization
from ncmodel.solvers.state import Iterate, Run, Tolerances
from ncmodel.solvers.tolerances import tolerances_at


def settled(function: ProxFunction, u: Array, dual: Array, steps: Array) -> ProxPoint:
    """A point close to u, with a subgradient there that is close to `dual`."""
    if isinstance(function, Blocks):
        point, subgradient = u.copy(), np.zeros(u.size)
        for index, part in function.parts:
            found = settled(part, u[index], dual[index], steps[index])
            point[index], subgradient[index] = found.point, found.subgradient
        return ProxPoint(point, math.nan, subgradient)
    if not isinstance(function, Separable):
        balanced = (length(u) + function.offset_length()) / (length(dual) or math.inf) or math.inf
        step = float(np.median(steps))
        # The shorter step keeps the digits of u; but where all of u is at a kink, it would shift the dual.
        return min(
            (function.prox(u + t * dual, t) for t in (step, 100 * balanced) if t <= step),
            key=lambda found: max(length(found.point - u) / step, length(found.subgradient - dual)),
        )
    shifted = u + steps * (dual - function.quadratic * u)
    least, most = shifted - steps * function.right, shifted - steps * function.left
    target = function.project(np.minimum(np.maximum(least, function.center), most))
    is_kink = (target == function.center) & (function.left != function.right)
    point = np.where(
        (target == function.lower) | (target == function.upper) | is_kink, target, function.project(u)
    )
    found = ProxPoint(point, math.nan, np.zeros(u.size))
    return ProxPoint(point, math.nan, function.nearest_subgradient(found, -dual))


def objective(problem: Composite, x: Array, at: Linearization) -> float:
    terms = (each.outer.value(at.maps[each.rows]) for each in problem.couplings if each.kind != "constraint")
    return at.value + problem.h.value(x) + sum(terms)


def uncertified(problem: Composite, x: Array) -> Iterate:
    """The nearest point of dom h, with its true value and violation."""
    x = problem.h.project(x)
    at = problem.evaluate(x)
    if not math.isfinite(at.value + float(at.maps.sum())):
        return Iterate(x, math.nan, feasibility=math.inf)
    rows = ((each.outer, at.maps[each.rows]) for each in problem.couplings if each.kind == "constraint")
    violation = math.hypot(*(length(g - outer.project(g)) for outer, g in rows))
    return Iterate(x, objective(problem, x, at), feasibility=violation)


class Landing:
    def __init__(self, run: Run[Composite], program: Standard, newton: Newton) -> None:
        self.run, self.problem, self.program, self.newton = run, run.problem, program, newton
        self.tolerances: Tolerances | None = None

    def __call__(self, state: State) -> Iterate | None:
        """The answer, if it meets the tolerances."""
        program, problem = self.program, self.problem
        x, p = program.x(state.z), program.multipliers(self.newton.multipliers(state))
        if self.tolerances is None:
            self.tolerances = tolerances_at(self.run, x, p, uncertified(problem, x).value)
            self.measure_steps(x, p, self.tolerances)
        for reading in self.readings(x, p, state):
            found = self.certified(x, *reading)
            if found is not None and self.tolerances.met_by(found):
                self.tolerances = tolerances_at(self.run, found.x, found.multipliers, found.value)
                if self.tolerances.met_by(found):
                    vars(self.run.tolerances).update(vars(self.tolerances))
                    return found
        return None

    def readings(self, x: Array, p: Array, state: State) -> Iterator[tuple[Array, Array]]:
        """The multipliers, and those under which h's bounds are judged.

        An entry on the edge of a domain goes onto h's bound, if it has one there. If the model has no slope
        at that point, it stays inside, and the domain's row takes over the bound's multiplier.
        """
        couplings = self.problem.couplings
        if p.size and not self.program.costs.any() and not self.problem.evaluate(x).pullback(1.0, None).any():
            yield np.zeros(p.size), np.zeros(p.size)  # with no slope to balance, the multipliers are rounding
        if not (couplings and couplings[-1].is_domain):
            yield p, p
            return
        yield p, np.append(p[: couplings[-1].rows.start], np.zeros(couplings[-1].outer.size))
        rows, columns, slopes = self.lone_edges
        newton, program, p = self.newton, self.program, p.copy()
        pushed = totals(newton.at, newton.signs * state.w[: newton.bounds], state.z.size)
        places = program.places[columns]
        own = np.where(places < 0, 0.0, (pushed / program.scale / program.weight)[places])
        p[rows] = np.minimum(p[rows] - own / slopes, 0.0)
        yield p, p

    def measure_steps(self, x: Array, p: Array, tolerances: Tolerances) -> None:
        """Dropping p[i] leaves p[i] |row i| in the stationarity; moving x[j] shows in its column and in H."""
        program, problem = self.program, self.problem
        jacobian = program.derivatives(extended(program.derivatives, x)).jacobian()
        if program.inputs > x.size:
            jacobian = jacobian[: problem.rows, : x.size]
        (rows, columns, shape), squares = pattern_of(jacobian), entries_of(jacobian) ** 2
        allowed = np.empty(problem.rows)
        for each in problem.couplings:
            allowed[each.rows] = (
                tolerances.max_tol if each.kind == "max" else tolerances.feas_tol
            ) / tolerances.tol
        first = (
            problem.couplings[-1].rows.start
            if problem.couplings and problem.couplings[-1].is_domain
            else shape[0]
        )
        lone = np.flatnonzero(
            (rows >= first) & (squares > 0) & (totals(rows, squares > 0, shape[0]) == 1)[rows]
        )
        lone = lone[np.unique(columns[lone], return_index=True)[1]]
        self.lone_edges = rows[lone], columns[lone], entries_of(jacobian)[lone]
        norms = np.sqrt(totals(rows, squares, shape[0]))
        self.row_steps = np.nan_to_num(allowed * np.where(norms > 0, norms, 1.0), nan=1.0).clip(1e-100, 1e100)
        stiffness = np.sqrt(totals(columns, squares / allowed[rows] ** 2, x.size))
        bends = np.zeros(program.inputs)
        bends[program.free] = (self.newton.bends() / program.scale**2 / program.weight)[program.free_places]
        least = 1e-3 * tolerances.tol / (1e-7 * length(x) or 1.0)
        self.steps = 1 / np.nan_to_num(stiffness + bends[: x.size] + least, nan=1e100).clip(1e-100, 1e100)

    def certified(self, x: Array, p: Array, pressing: Array) -> Iterate | None:
        problem, h, counts = self.problem, self.problem.h, self.run.counts
        at, own = problem.evaluate(x), ProxPoint(x, 0.0, np.zeros(x.size))
        if not h.is_zero:
            own = settled(h, x, -at.pullback(1.0, pressing if p.size else None), self.steps)
            x = own.point if problem.symmetrize is None else problem.symmetrize(own.point)
            at = problem.evaluate(x)
            counts.gradient_calls, counts.prox_calls = counts.gradient_calls + 1, counts.prox_calls + 1
        if not math.isfinite(at.value + float(at.maps.sum())):
            return None
        found, squares = (
            Iterate(x, objective(problem, x, at)),
            dict.fromkeys(("constraint", "lifted", "max"), 0.0),
        )
        if problem.couplings:
            found.multipliers, found.residuals = np.empty(p.size), np.empty(p.size)
            for each in problem.couplings:
                rows = each.rows
                pair = settled(each.outer, at.maps[rows], p[rows], self.row_steps[rows])
                found.multipliers[rows], found.residuals[rows] = pair.subgradient, at.maps[rows] - pair.point
                squares[each.kind] += length(found.residuals[rows]) ** 2
        gradient = at.pullback(1.0, found.multipliers)
        counts.gradient_calls += 1
        if not math.isfinite(length(gradient)):
            gradient = np.where(held_by_bounds(h, x, gradient), 0.0, gradient)
        found.subgradient = h.nearest_subgradient(own, gradient)
        found.v = gradient + found.subgradient
        found.stationarity, found.violation = length(found.v), math.sqrt(squares["constraint"])
        found.feasibility, found.max_residual = (
            math.sqrt(squares["constraint"] + squares["lifted"]),
            math.sqrt(squares["max"]),
        )
        return found
