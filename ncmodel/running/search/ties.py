"""Solve a model with kinks that are not pushed down, and try the other pieces wherever some tie.

A certificate on one piece holds for the model if no kink is tied, or if at each tie the Lagrangian weights
the tied pieces as a subgradient of a convex kink would. Otherwise another piece may lead lower.
"""

from __future__ import annotations

import contextlib
import itertools
import math
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from ncmodel.arrays import Array, root_mean_square
from ncmodel.atoms.norms import Norm
from ncmodel.compiler.branch.form import Found
from ncmodel.compiler.branch.piecewise import Orders, Piecewise
from ncmodel.compiler.branch.switches import Switch, spectra_in
from ncmodel.compiler.lower.form import Lowered
from ncmodel.errors import DomainError
from ncmodel.expressions.data import dense
from ncmodel.expressions.leaves import Variable
from ncmodel.running.search.runner import Runner, Trial, Values
from ncmodel.solvers.state import Iterate, Run

TIED = 1e-6  # pieces tie if a move of this share of x can change their order
NUDGE = 1e-3  # the share of x by which a point is moved off a tie
MOST_TRIES = 16  # at one point: enough for every choice at four ties
MOST_ROUNDS = 500
# Iterations with the kinks as they stand. At a convex kink they never end, and only have to come close.
BEFORE_WALLS, BEFORE_PIECES = 150, 5000
BEFORE_MULTIPLIERS, MOST_TANGENTS = 1000, 30


class Tie(NamedTuple):
    switch: int
    row: int
    places: Array  # in the order
    better: Array  # the pieces at those places, in the order that the multipliers ask for


def solve_any(runner: Runner, form: Lowered, values: Values, most: int | None = None) -> Trial:
    """A solve that is cut short by `most` only has to come close, and searches no ties."""
    if not isinstance(form, Piecewise):
        return runner.solve(form, values, most)
    known = {v: values[v] for v in form.model.variables if v in values}
    start = form.point(Iterate(form.start(known, runner.rng, False), math.nan))
    search = TieSearch(runner, form)
    return search.solve(None, search.off_ties(start), most) if most else search.run(start)


class TieSearch:
    def __init__(self, runner: Runner, form: Piecewise) -> None:
        self.runner, self.form, self.switches = runner, form, form.switches
        self.is_never_free = form.needs_bounds and form.has_walls
        self.tried: set[bytes] = set()
        self.tries = 0
        self.is_concave = all(switch.is_concave for switch in self.switches)
        self.is_spectral = any(spectra_in(switch.kink) for switch in self.switches)

    def run(self, values: Values, first: Run[Any] | None = None) -> Trial:
        start = values if first is not None and first.multipliers is not None else self.off_ties(values)
        if first is not None and not first.start_is_given and self.is_concave:
            best = self.descend(self.opening(start))
            self.runner.continued = None
        else:
            best = self.descend(start, first if start is values and not self.form.needs_bounds else None)
        for _ in range(MOST_ROUNDS):
            if self.runner.stopped or best.solution.status in ("unbounded", "infeasible"):
                break
            better = next((trial for trial in self.neighbours(best) if trial.beats(best)), None)
            if better is None:
                break
            best = better
        else:
            best.solution.status = "user_limit"
            best.solution.message = f"The pieces of the kinks still changed after {MOST_ROUNDS} rounds."
        if best.converged and self.tries:
            note = f"Other pieces of the kinks were tried {self.tries} time{'s' * (self.tries > 1)}."
            best.solution.message = f"{best.solution.message} {note}".strip()
        return best

    def solve(
        self, orders: Orders | None, values: Values, most: int | None = None, run: Run[Any] | None = None
    ) -> Trial:
        if orders is None and self.is_never_free:
            orders = self.form.active(values, lambda switch: not switch.is_concave)
        piece = self.form.piece(orders)
        trial = self.runner.solve(piece.form, self.form.started(piece, values), most, run)
        solution = trial.solution
        if orders is not None:
            self.tried.add(self.key(orders))
            if solution.status == "infeasible" and not self.form.base.contradiction:
                solution.status = "locally_infeasible"
                solution.message = f"No feasible point was found on the pieces tried. {solution.message}"
        return replace(
            trial, solution=replace(solution, iterate=Found.on(orders, solution.iterate)), choice=orders
        )

    def opening(self, values: Values) -> Values:
        """With no start of the user's, the rest of the model picks the first pieces, and not chance."""
        form = self.form.centred(values)
        is_whole = form.signature == self.form.signature  # then its multipliers serve, and are worth the wait
        trial = self.runner.solve(form, values, BEFORE_MULTIPLIERS if is_whole else BEFORE_WALLS)
        iterate = trial.solution.iterate
        if trial.solution.status not in ("converged", "user_limit"):  # it only has to come close
            return values
        self.runner.continued = trial
        if self.is_tied(trial.values) and iterate.subgradient is not None and iterate.subgradient.any():
            return self.off_ties(moved(form, iterate, iterate.subgradient))
        return self.off_ties(trial.values)

    def key(self, orders: Orders) -> bytes:
        pairs = zip(self.switches, orders, strict=True)
        return b"-".join(b"" if o is None else (s.weights(o) if s.is_flat else o).tobytes() for s, o in pairs)

    def descend(self, values: Values, run: Run[Any] | None = None) -> Trial:
        """With the kinks free, and if that does not converge, on the pieces to which it came."""
        form, most = self.form, None
        if not form.needs_bounds and (form.has_walls or any(switch.is_liftable for switch in self.switches)):
            most = BEFORE_WALLS + 10 * sum(variable.size for variable in form.base.variables)
        elif not form.needs_bounds and any(switch.is_flat for switch in self.switches):
            most = BEFORE_PIECES
        elif not form.needs_bounds and form.problem.couplings and self.is_concave and self.is_spectral:
            return self.by_tangents(values)
        trial = self.solve(None, values, most, run)
        if trial.solution.status not in ("user_limit", "stalled") or not most or self.runner.stopped:
            return trial
        pairs = zip(self.switches, form.active(trial.values), strict=True)
        orders = [np.ones(s.kink.size, bool) if s.is_liftable else order for s, order in pairs]
        return self.settled(orders, trial.values, False)

    def by_tangents(self, values: Values) -> Trial:
        """Each solve has the kinks' tangents, which lie above them, and the last has the kinks themselves.

        A concave spectral term may outgrow the low penalties of a multiplier loop, and its Hessian is dense.
        """
        form, runner = self.form, self.runner
        before = runner.continued, runner.preferred
        for _ in range(MOST_TANGENTS):
            tangent = form.built([None] * len(self.switches), values).form
            step = runner.solve(tangent, values, BEFORE_MULTIPLIERS)
            if step.solution.status not in ("converged", "user_limit"):
                break
            pairs = [(dense(step.values[v]), dense(values[v])) for v in form.base.variables]
            values, runner.continued = step.values, step
            if runner.stopped or all(np.linalg.norm(a - b) <= TIED * np.linalg.norm(a) for a, b in pairs):
                runner.preferred = ("quasi-newton",)  # it starts from the multipliers as they are
                break
        try:
            return self.solve(None, values)
        finally:
            runner.continued, runner.preferred = before

    def settled(self, orders: Orders, values: Values, may_free: bool = True) -> Trial:
        """From these pieces to pieces that are active at their own answer."""
        while True:
            trial = self.solve(orders, values)
            tight = self.still_lifted(trial)
            is_true = self.key(tight) == self.key(orders)  # else the branch is a relaxation there
            if is_true and (trial.solution.status == "unbounded" or self.is_active(trial)):
                return trial
            if is_true and may_free and not self.form.has_walls:
                return self.descend(trial.values)
            values = trial.values if is_true else values
            pairs = zip(self.form.active(values), tight, strict=True)
            orders = [lifted if flat is None else flat for flat, lifted in pairs]
            if self.runner.stopped or self.key(orders) in self.tried:
                if trial.solution.status in ("converged", "unbounded"):  # but not on the model's own piece
                    trial.solution.status, trial.solution.message = (
                        "stalled",
                        "The pieces of the kinks cycle.",
                    )
                return trial

    def still_lifted(self, trial: Trial) -> Orders:
        """The trial's choice, without the lifted entries whose bounds have come off their kinks."""
        orders, tops = list(trial.choice), self.form.piece(trial.choice).tops
        kinks, reaches = (self.form.kinks(trial.values), self.measured(trial)[1]) if tops else ([], [])
        for k, switch in enumerate(self.switches):
            if switch in tops:
                rows = orders[k].copy()
                is_tight = trial.values[tops[switch]] - kinks[k][rows] <= reaches[k][rows]
                rows[orders[k]] = is_tight & (trial.solution.status != "unbounded")
                orders[k] = rows if rows.any() else None
        return orders

    def is_active(self, trial: Trial) -> bool:
        tables, reaches = self.measured(trial)
        for switch, order, table, reach in zip(self.switches, trial.choice, tables, reaches, strict=True):
            if order is not None and switch.is_flat:
                gap = -np.sort(-table, axis=1) @ switch.shares - (switch.weights(order) * table).sum(axis=1)
                if not np.all(gap <= reach * switch.shares.sum()):
                    return False
        return True

    def measured(self, at: Trial | Values) -> tuple[list[Array], list[Array]]:
        """Each switch's pieces, and for each row the gap within which they tie: 0 if they cannot move."""
        values = at.values if isinstance(at, Trial) else at
        slack = 2 * at.solution.iterate.feasibility if isinstance(at, Trial) and at.converged else 0.0
        tables = self.form.tables(values)
        near = [self.form.tables(self.nudged(values, TIED, NUDGE)) for _ in range(2)]
        changes = [
            np.maximum(abs(a - table), abs(b - table)) for table, a, b in zip(tables, *near, strict=True)
        ]
        rows = [(switch.kink.size, -1) for switch in self.switches]
        most = [
            np.nan_to_num(each).reshape(shape).max(axis=1) for each, shape in zip(changes, rows, strict=True)
        ]
        shaped = [table.reshape(shape) for table, shape in zip(tables, rows, strict=True)]
        return shaped, [np.where(change > 0, change + slack, 0.0) for change in most]

    def nudged(self, values: Values, share: float = NUDGE, at_zero: float = 100.0) -> dict[Variable, Array]:
        """A variable at 0 has no scale of its own. Too close to 0, a norm is so curved that steps crawl."""
        point = {variable: dense(values[variable]) for variable in self.form.base.variables}
        units = {v: root_mean_square(np.ravel(x)) for v, x in point.items()}
        units = {v: unit if unit > TIED * NUDGE else at_zero for v, unit in units.items()}
        moves: dict[Variable, Array] = {
            v: (np.abs(x) + units[v]) * self.runner.rng.standard_normal(v.shape) for v, x in point.items()
        }
        for v, (lower, upper) in self.form.free.form.domain.boxes.items():
            moves[v] = moves.get(v, 0.0) * (lower < upper)
        return {
            v: x + share * ((moves[v] + moves[v].T) / 2 if v.symmetric else moves[v])
            for v, x in point.items()
        }

    def off_ties(self, values: Values) -> Values:
        """At a tie the kinks have no slope, and a start of 0 is often one."""
        return self.nudged(values) if self.is_tied(values) else values

    def is_tied(self, values: Values) -> bool:
        return any(tied_rows(*each).any() for each in zip(self.switches, *self.measured(values), strict=True))

    def neighbours(self, best: Trial) -> Iterator[Trial]:
        """The answers on other pieces: those that tie at the point, or that might end its violation."""
        form, (tables, reaches) = self.form, self.measured(best)
        if best.violation:
            reaches = [np.full(len(reach), np.inf) for reach in reaches]
        tied = [tied_rows(*each) & (each[2] > 0) for each in zip(self.switches, tables, reaches, strict=True)]
        iterate = best.solution.iterate
        if not any(rows.any() for rows in tied) or not (best.converged or best.violation):
            return
        assert isinstance(iterate, Found)
        active = form.active(best.values)
        held = [None] * len(active) if best.choice is None else best.choice
        orders = [own if own is not None else other for own, other in zip(held, active, strict=True)]
        multipliers = None if best.violation else form.multipliers(best.choice, iterate.inner)
        slopes = form.slopes(held, best.values, multipliers)
        ties: list[Tie] = []
        is_curved = False
        for k, (switch, order) in enumerate(zip(self.switches, orders, strict=True)):
            if order is None or not switch.is_flat:
                is_curved |= bool(np.any(tied[k] & (slopes[k] < 0)))
            else:
                slope = -np.abs(slopes[k]) if best.violation else slopes[k]
                implied = switch.implied(order, slope, (multipliers or {}).get(switch))
                ties += doubtful(k, switch, order, tables[k], reaches[k], slope, implied)
        starts = self.nudges(best) if is_curved else []
        fresh = (each for each in choices(orders, ties, self.runner.rng) if self.key(each) not in self.tried)
        moves = itertools.chain(
            (partial(self.descend, start) for start in starts),
            (partial(self.settled, each, best.values) for each in itertools.islice(fresh, MOST_TRIES)),
        )
        for move in moves:
            if self.runner.stopped:
                return
            self.tries += 1
            with contextlib.suppress(DomainError):  # the model has no value on that piece
                yield move()

    def nudges(self, best: Trial) -> list[dict[Variable, Array]]:
        """Off the tie of a norm or a spectrum: at random, along the steepest axis, and downhill."""
        form = self.form.branch(best.choice)
        iterate = best.solution.iterate
        point = {v: dense(best.values[v]) for v in self.form.base.variables}
        ahead = self.nudged(point)
        starts = [ahead, {v: 2 * x - ahead[v] for v, x in point.items()}]
        if iterate.subgradient is not None and iterate.subgradient.any():
            downhill = iterate.subgradient  # it balances the gradient of all the rest
            steepest = downhill * (np.abs(downhill) == np.abs(downhill).max())
            starts += [moved(form, iterate, steepest), moved(form, iterate, downhill)]
        return starts


def moved(form: Lowered, iterate: Iterate, direction: Array) -> dict[Variable, Array]:
    size = NUDGE * (np.abs(iterate.x).max() or 1.0) / np.abs(direction).max()
    return form.point(Iterate(iterate.x + size * direction, math.nan))


def tied_rows(switch: Switch, table: Array, reach: Array) -> Array:
    if switch.table is None:
        is_zero: Array = np.abs(table).max(axis=1) <= reach
        return is_zero if isinstance(switch.kink, Norm) or table.shape[1] == 1 else np.ones(len(table), bool)
    steps = np.flatnonzero(np.diff(switch.shares))
    ranked = -np.sort(-table, axis=1)
    tied: Array = (ranked[:, steps] - ranked[:, steps + 1] <= reach[:, None]).any(axis=1)
    return tied


def doubtful(
    number: int, switch: Switch, order: Array, table: Array, reach: Array, slopes: Array, implied: Array
) -> list[Tie]:
    """The ties at which the weights of the pieces do not all lie between 0 and the kink's slope."""
    ranked = np.take_along_axis(table, order, axis=1)
    edges = ranked[:, np.flatnonzero(np.diff(switch.shares))]
    near = (np.abs(ranked[:, :, None] - edges[:, None, :]) <= reach[:, None, None]).any(axis=2)
    least = 1e-7 * np.abs(implied).max(initial=0.0)
    is_wrong = near & ((implied < -least) | (implied > slopes[:, None] + least))
    ties = []
    for row in np.flatnonzero(is_wrong.any(axis=1) & (near.sum(axis=1) > 1) & (reach > 0)).tolist():
        places = np.flatnonzero(near[row])
        ties.append(
            Tie(number, row, places, order[row, places[np.argsort(-implied[row, places], kind="stable")]])
        )
    return ties


def choices(orders: Orders, ties: list[Tie], rng: np.random.Generator) -> Iterator[Orders]:
    """All ties changed, then none; then every other way if there are few, and else single and random ones."""

    def turned(turns: Any) -> Orders:
        new = [None if order is None else order.copy() for order in orders]
        for tie, turn in zip(ties, turns, strict=True):
            if turn and (order := new[tie.switch]) is not None:
                order[tie.row, tie.places] = np.roll(tie.better, 1 - turn)
        return new

    if not ties:
        return
    counts = [tie.places.size for tie in ties]
    yield from (turned([turn] * len(ties)) for turn in (1, 0))
    if math.prod(counts) <= MOST_TRIES:
        yield from map(turned, itertools.product(*map(range, counts)))
        return
    singles = [(k, turn) for k, count in enumerate(counts) for turn in range(1, min(count, MOST_TRIES))]
    for k, turn in rng.permutation(singles)[: MOST_TRIES - 4]:
        yield turned(turn * (np.arange(len(ties)) == k))
    yield from (turned(rng.integers(counts)) for _ in range(MOST_TRIES))
