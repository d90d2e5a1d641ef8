"""A model with matrix_frac: as it stands, and then by its Schur complement if that is slow to converge."""

from __future__ import annotations

from dataclasses import replace

from ncmodel.compiler.branch.form import Found
from ncmodel.compiler.branch.fractions import Closable
from ncmodel.running.search.runner import Runner
from ncmodel.solvers.driver import Solution
from ncmodel.solvers.memory import Memory
from ncmodel.solvers.oracles import Composite
from ncmodel.solvers.state import Run

# Designs and trusses with a nonsingular answer took at most 60 steps, and their Schur complements 50.
SMOOTH_STEPS, CLOSED_STEPS = 120, 500


def solve_closable(runner: Runner, form: Closable, run: Run[Composite]) -> Solution:
    smooth = runner.solve(form.shown, {}, SMOOTH_STEPS, run)
    if runner.stopped or smooth.solution.status in ("converged", "infeasible", "unbounded"):
        return runner.summed_up(smooth)
    run.memory = Memory()
    closed = runner.solve(form.closed, {}, CLOSED_STEPS)
    if closed.converged:
        found = Found.on("closed", closed.solution.iterate)
        found.multipliers = None  # they would not fit the smooth model, with which the next solve begins
        return runner.summed_up(replace(closed, solution=replace(closed.solution, iterate=found)))
    return runner.summed_up(smooth if runner.stopped else runner.solve(form.shown, smooth.values))
