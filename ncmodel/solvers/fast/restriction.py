"""Quasi-Newton steps through `Composite.restrict`: solve in the entries that move, then check the rest."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from ncmodel.arrays import Array, length, scattered
from ncmodel.solvers.fast.multipliers.workspace import WARMTH
from ncmodel.solvers.fast.strategy import Strategy
from ncmodel.solvers.memory import Memory, Slot
from ncmodel.solvers.oracles import Composite
from ncmodel.solvers.state import Iterate, Outcome, Run, Steps, Tolerances, nested, shown_as
from ncmodel.solvers.tolerances import SIZES, set_defaults

LEAST = 200  # entries in a working set
REDUCTION = 0.03  # of the residual, while entries are still waiting to come in
INNER, INDEX, GRADIENT = Slot[Memory]("restricted"), Slot[Array]("index"), Slot[Array]("gradient")


def applies(problem: Composite) -> bool:
    if problem.restrict is None or problem.couplings or problem.saddles or problem.symmetrize:
        return False
    return problem.h.size >= 3 * LEAST and bool(problem.h.separable().all())


def steps(run: Run[Composite]) -> Steps:
    problem, tolerances, h = run.problem, run.tolerances, run.problem.h
    assert problem.restrict is not None
    x = h.project(np.asarray(run.start, float))
    index, outcome, is_final = np.empty(0, int), None, False
    memory = run.memory.setdefault(INNER, Memory())
    # Along a path, the last solve's gradient is as good a guide to the first set as a new one.
    guide = memory.pop(GRADIENT)
    if "tol" in tolerances.automatic and SIZES not in run.memory:
        guide = None
    for _ in range(50):
        run.counts.prox_calls += 1
        if outcome is None and guide is not None:
            at, gradient = None, guide
        else:
            at = problem.evaluate(x)
            run.counts.gradient_calls += 1
            gradient = at.pullback(1.0, None) if math.isfinite(at.value) else np.full(x.size, math.inf)
        if not 0 < length(gradient) < math.inf:
            break
        if outcome is None:
            set_defaults(run, None if at is None else (x, at, gradient))
        step = 1e-8 * (length(x) or 1.0) / length(gradient)
        nearby = h.prox(x - step * gradient, step)
        residual = gradient + nearby.subgradient
        waiting = (x == 0) & (nearby.point != 0)
        waiting[index] = False
        if outcome is not None and is_final and not waiting.any():
            subgradient = nearby.subgradient.copy()
            subgradient[index] = outcome.iterate.subgradient
            stationarity = length(gradient + subgradient)
            if stationarity <= tolerances.tol:
                memory[GRADIENT] = gradient
                found = Iterate(x, outcome.iterate.value, stationarity, subgradient=subgradient)
                return Outcome(found, "converged")
            break
        support = int(np.count_nonzero(x))
        size = max(LEAST, 2 * support)
        if 2 * size > x.size or not (support or waiting.any()):
            break
        # Among the entries that rest at 0, those with the steepest gradient are the likeliest to move next.
        urge = np.where(residual == 0, -1 / np.abs(gradient), np.abs(residual))
        urge[x != 0] = math.inf
        chosen = memory.get(INDEX) if outcome is None else None
        # The last solve's set keeps its columns and its model, for as long as it has the likeliest entries.
        likeliest = np.argpartition(-urge, spare := min(size, 20 + 3 * (support + int(waiting.sum())) // 2))
        if chosen is None or not _holds(chosen, likeliest[:spare], x.size) or chosen.size > 2 * size:
            chosen = np.sort(np.argpartition(-urge, size)[:size])
        is_final = support + int(waiting.sum()) <= size * 0.7
        given = Tolerances(max(REDUCTION * length(residual), tolerances.tol / 2), 0.0, 0.0, frozenset())
        own = replace(tolerances, tol=0.99 * tolerances.tol) if is_final else given
        _carry_over(memory, chosen)
        index = chosen
        if SIZES in run.memory:
            memory[SIZES] = run.memory[SIZES]
        part = replace(problem.restrict(index), restrict=None, convex=problem.convex)
        inner_run = replace(run, problem=part, start=x[index], tolerances=own, memory=memory)
        outcome = yield from nested(
            run, inner_run, _widened(Strategy(inner_run, False).steps(), index, x.size)
        )
        if outcome.status != "converged":
            break
        x = scattered(outcome.iterate.x, index, x.size)
    run.memory.pop(WARMTH)
    whole = replace(run, start=x)
    return (yield from nested(run, whole, Strategy(whole, False).steps()))


def _holds(index: Array, entries: Array, size: int) -> bool:
    return bool(scattered(np.ones(index.size), index, size)[entries].all())


def _carry_over(memory: Memory, index: Array) -> None:
    """Keep what the model knows about the entries that stay in the set."""
    old, memory[INDEX] = memory.get(INDEX), index
    if old is index:
        return
    warmth = memory.pop(WARMTH)
    if old is not None and warmth is not None and warmth.scale is None:
        _, before, after = np.intersect1d(old, index, assume_unique=True, return_indices=True)
        memory[WARMTH] = replace(
            warmth, model=warmth.model.moved(index.size, before, after), second_order=False
        )


def _widened(inner: Steps, index: Array, size: int) -> Steps:
    """The steps in a working set as points of the whole problem, for which they have no certificate."""
    return shown_as(inner, lambda iterate: Iterate(scattered(iterate.x, index, size), iterate.value))
