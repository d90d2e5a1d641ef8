"""The Newton equations of the barrier problem, reduced to one symmetric matrix:

    [ H + S + d I    J^T ]     S: the multipliers of the bounds over their gaps      d: a proximal weight
    [      J         -D  ]     D: 0 for an equation, and 1 for a cone's rows, which are scaled by W^-T

A slack, which stands in one row, moves into that row's D. A row that is then left with one entry moves onto
the diagonal of H. A long row of the Hessian is one more row, with D = 1 or -1.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from ncmodel.arrays import Array, length
from ncmodel.linalg.ldl import Factoriser, Factors
from ncmodel.linalg.patterns import Pattern, joined_indices, merged, totals
from ncmodel.linalg.refine import refined
from ncmodel.solvers.fast.interior.program import Curvature, Program

SOUND = 1e3  # factors that leave more than this many times the allowed residual need more regularisation
MOST_ROUGH = 3  # steps in a row that leave much of their equations, before the factors begin to pivot
PIVOTED_SHARE = 1e-4  # of the floors, which is enough with pivoting
RELATIVE_FLOOR = 1e-4  # a diagonal entry that is not tiny grows by this many floors, times itself


class Reduction(NamedTuple):
    """Entries of J that are eliminated with their column or with their row."""

    entries: Array
    rows: Array
    columns: Array


class Accuracy(NamedTuple):
    """The residuals that a solve may leave."""

    dual: float  # in the gradient of the Lagrangian
    primal: float  # in the rows


class System:
    def __init__(self, program: Program, known: list[Factoriser]) -> None:
        """`known` holds the analyses of earlier patterns, and gains this one."""
        self.program, (rows, size) = program, program.jacobian.shape
        self.size, self.rows = size, rows
        jacobian, hessian, factors = program.jacobian, program.hessian, program.factors
        self.plain = int(np.searchsorted(jacobian.rows, program.equalities))  # entries before the cones'
        i, j = jacobian.rows[: self.plain], jacobian.columns[: self.plain]
        is_curved = (
            np.bincount(np.concatenate([hessian.rows, hessian.columns, factors.columns]), minlength=size) > 0
        )
        is_bounded = np.isfinite(program.lower) | np.isfinite(program.upper)
        is_slack = (np.bincount(jacobian.columns, minlength=size) == 1) & is_bounded & ~is_curved
        is_slack[jacobian.columns[self.plain :]] = False
        with_slack = is_slack[j]
        is_soft = np.bincount(i[with_slack], minlength=rows) > 0
        is_short = is_soft & (np.bincount(i[~with_slack], minlength=rows) <= 1)
        self.slacks, self.shorts = (
            Reduction(at, i[at], j[at]) for at in map(np.flatnonzero, (with_slack, ~with_slack & is_short[i]))
        )
        self.short_rows, self.kept = np.flatnonzero(is_short), np.flatnonzero(~with_slack & ~is_short[i])
        self.variables, self.equations = np.flatnonzero(~is_slack), np.flatnonzero(~is_short)
        column, row = np.cumsum(~is_slack) - 1, np.cumsum(~is_short) - 1 + self.variables.size
        first_factor = self.variables.size + self.equations.size
        order = first_factor + factors.shape[0]
        cone_rows, cone_columns = self.plan_cones()
        every = np.arange(order)
        below = [every, column[hessian.rows], row[i[self.kept]], row[cone_rows], first_factor + factors.rows]
        beside = [
            every,
            *(column[each] for each in (hessian.columns, j[self.kept], cone_columns, factors.columns)),
        ]
        self.lower, self.slots = merged(np.concatenate(below), np.concatenate(beside), (order, order))
        self.diagonal_slots = self.slots[:order]
        self.matrix = self.lower.matrix()
        self.transposed = self.matrix.T
        is_linked = np.bincount(hessian.rows[hessian.rows != hessian.columns], minlength=size) > 0
        is_linked[hessian.columns[hessian.rows != hessian.columns]] = True
        is_soft[program.equalities :] = True
        pivots = np.zeros(order, bool), np.ones(order, bool)
        pivots[0][: self.variables.size] = (
            ~is_linked & (is_bounded | (np.bincount(hessian.rows, minlength=size) > 0))
        )[self.variables]
        pivots[1][:first_factor] = np.append(np.zeros(self.variables.size, bool), is_soft[self.equations])
        self.factoriser = next(
            (each for each in known if is_same(each.lower, self.lower)), None
        ) or Factoriser(self.lower, pivots)
        known[:] = [self.factoriser, *(each for each in known[:1] if each is not self.factoriser)]
        self.forget_errors()

    def forget_errors(self) -> None:
        self.is_pivoting, self.rough = False, 0

    @property
    def factors(self) -> Factors:
        return (self.is_pivoting and self.factoriser.pivoted) or self.factoriser.factors

    def turns_to_pivoting(self, is_rough: bool) -> bool:
        """Told of each step. True at most once, and that step is then to be made again.

        Without pivoting, the floors must be near sqrt(eps), and so hide any curvature below that.
        """
        self.rough = self.rough + 1 if is_rough else 0
        if self.is_pivoting or self.rough < MOST_ROUGH or not self.factoriser.pivoted:
            return False
        self.is_pivoting = True
        return True

    def plan_cones(self) -> tuple[Array, Array]:
        """Scaling mixes the rows of a cone, so each gets all the columns that any of them has."""
        jacobian, rows, columns = self.program.jacobian, [], []
        self.cone_plans: list[
            tuple[slice, Array, Array]
        ] = []  # J's entries, their places, each column's cone
        for cone, span in self.program.batches(self.program.equalities):
            entries = slice(*np.searchsorted(jacobian.rows, (span.start, span.stop)))
            number, within = np.divmod(jacobian.rows[entries] - span.start, cone.width)
            pairs, slots = merged(number, jacobian.columns[entries], (cone.count, self.size))
            self.cone_plans.append((entries, slots * cone.width + within, pairs.rows))
            rows.append((span.start + cone.width * pairs.rows[:, None] + np.arange(cone.width)).ravel())
            columns.append(pairs.columns.repeat(cone.width))
        return joined_indices(rows), joined_indices(columns)

    def load(self, jacobian: Array, curvature: Curvature, cone_entries: list[Array]) -> None:
        """Take the parts that do not change with the proximal weight."""
        roots = np.sqrt(np.abs(curvature.weights))[self.program.factors.rows]
        self.factor_signs = np.where(curvature.weights < 0, -1.0, 1.0)
        values = [curvature.lower, jacobian[self.kept], *cone_entries, roots * curvature.factors]
        self.base = totals(
            self.slots[self.diagonal_slots.size :], np.concatenate(values), self.lower.rows.size
        )
        self.slack_entries, self.short_entries = jacobian[self.slacks.entries], jacobian[self.shorts.entries]

    def factorise(self, diagonal: Array, primal_floor: float, dual_floor: float, relax: float = 0.0) -> bool:
        """With S + d I on the diagonal, and `relax` added to D. The floors enter the factors alone."""
        slacks, shorts, count = self.slacks, self.shorts, self.variables.size
        if self.is_pivoting:
            primal_floor, dual_floor = PIVOTED_SHARE * primal_floor, PIVOTED_SHARE * dual_floor
        self.pivots = diagonal[slacks.columns]
        self.soft = totals(slacks.rows, self.slack_entries**2 / self.pivots, self.rows) + relax
        self.soft[self.program.equalities :] = 1.0
        if shorts.entries.size:
            diagonal = diagonal + totals(
                shorts.columns, self.short_entries**2 / self.soft[shorts.rows], self.size
            )
        soft = self.soft[self.equations]
        entries = self.matrix.data = self.transposed.data = self.base.copy()
        entries[self.diagonal_slots] += np.concatenate([diagonal[self.variables], -soft, -self.factor_signs])
        self.diagonal, regular = entries[self.diagonal_slots], entries.copy()
        entries[self.diagonal_slots] = 0.0
        sizes = np.abs(self.diagonal[:count])
        regular[self.diagonal_slots[:count]] += primal_floor * np.where(
            sizes < primal_floor, 2.0, RELATIVE_FLOOR * sizes
        )
        regular[self.diagonal_slots[count : count + soft.size]] = -np.maximum(soft, dual_floor)
        return bool(np.isfinite(regular).all()) and (not regular.size or self.factors.factorise(regular))

    def excess(self) -> int:
        """The negative eigenvalues beyond those of a minimum; below 0 if the factors are unsound."""
        expected = self.equations.size + int(np.count_nonzero(self.factor_signs > 0))
        return self.factors.negatives() - expected if self.diagonal.size else 0

    def solve(self, top: Array, bottom: Array, accuracy: Accuracy) -> tuple[Array, Array, float]:
        """The steps in z and in the rows' multipliers, and the residual over what is allowed."""
        slacks, shorts, count = self.slacks, self.shorts, self.variables.size
        scaled = top[slacks.columns] / self.pivots
        bottom = bottom - totals(slacks.rows, self.slack_entries * scaled, self.rows)
        if shorts.entries.size:
            top = top + totals(
                shorts.columns, self.short_entries * (bottom / self.soft)[shorts.rows], self.size
            )
        right = np.concatenate(
            [top[self.variables], bottom[self.equations], np.zeros(self.factor_signs.size)]
        )
        solution, error = right, 0.0
        if right.size:
            allowed = np.full(right.size, max(accuracy.dual, 1e-15 * length(top)))
            allowed[count : count + self.equations.size] = max(accuracy.primal, 1e-15 * length(bottom))
            solution, error = refined(self.times, self.factors.solve, right, allowed)
            if error > max(SOUND, 10 * length(right / allowed)):  # worse than no step at all
                error = math.inf
        dz, dy = np.empty(self.size), np.empty(self.rows)
        dz[self.variables], dy[self.equations] = (
            solution[:count],
            solution[count : count + self.equations.size],
        )
        if self.short_rows.size:
            moved = totals(shorts.rows, self.short_entries * dz[shorts.columns], self.rows)
            dy[self.short_rows] = ((moved - bottom) / self.soft)[self.short_rows]
        dz[slacks.columns] = scaled - self.slack_entries * dy[slacks.rows] / self.pivots
        return dz, dy, error if math.isfinite(error) else math.inf

    def times(self, vector: Array) -> Array:
        return np.asarray(self.matrix @ vector + self.transposed @ vector + self.diagonal * vector)


def is_same(a: Pattern, b: Pattern) -> bool:
    return a.shape == b.shape and np.array_equal(a.rows, b.rows) and np.array_equal(a.columns, b.columns)
