"""The claims of the spectral methods, brought before the same judge as all others."""

from __future__ import annotations

import contextlib
import math
from dataclasses import replace

import numpy as np

from ncmodel.arrays import Array, length
from ncmodel.linalg.lowrank import LowRank
from ncmodel.proximal import Separable
from ncmodel.solvers.oracles import Composite, Facts, PlainLinearization, from_functions
from ncmodel.solvers.spectral.certificate import as_composite, flattened, refute
from ncmodel.solvers.spectral.factored import FactoredOracle, assemble
from ncmodel.solvers.spectral.problem import SpectralProblem
from ncmodel.solvers.state import Iterate, Outcome, Run, Solve, Steps, shown_as
from ncmodel.solvers.tolerances import Scale
from ncmodel.solvers.verdicts.accuracy import Accuracy
from ncmodel.solvers.verdicts.judge import MOST_RUNS, Judge
from ncmodel.solvers.verdicts.rays import Ray


def judged_dense(run: Run[SpectralProblem], method: Solve, facts: Facts) -> Steps:
    """The judge sees the matrix as a flat vector."""
    shape, given = run.problem.shape, run.start
    start = np.zeros(shape) if given is None else given.dense() if isinstance(given, LowRank) else given
    flat = Run(replace(as_composite(run.problem), facts=facts), np.ravel(start), run.tolerances)
    flat.memory, flat.counts = run.memory, run.counts

    def on_vectors(own: Run[Composite]) -> Steps:
        again = (
            run
            if own.start is flat.start
            else replace(run, start=own.start.reshape(shape), start_is_given=True)
        )
        claim = yield from shown_as(method(again), flattened)
        return replace(claim, iterate=flattened(claim.iterate))

    def as_matrix(iterate: Iterate) -> Iterate:
        w = iterate.subgradient
        return replace(iterate, x=iterate.x.reshape(shape), subgradient=w if w is None else w.reshape(shape))

    outcome = yield from shown_as(Judge(flat, on_vectors).steps(), as_matrix)
    return replace(outcome, iterate=as_matrix(outcome.iterate))


def judged_factored(run: Run[SpectralProblem], method: Solve, facts: Facts) -> Steps:
    """The matrix is never formed: the scale is that of the sampled entries, and a ray is a multiple of X."""
    tolerances, again = run.tolerances, run
    for _ in range(MOST_RUNS):
        claim = yield from _watched(again, method, facts)
        iterate = claim.iterate
        if claim.status != "converged":
            return claim
        if fault := refute(run, iterate):
            return Outcome(iterate, "stalled", f"The certificate failed its check: {fault}.")
        flaw = _accuracy(run, iterate).steepness() if "tol" in tolerances.automatic else None
        if flaw is None:
            return claim
        run.memory.clear()
        tolerances.tol = flaw.tolerances["tol"]
        again = replace(
            run,
            tolerances=replace(tolerances, automatic=frozenset()),
            start=assemble(run.problem, iterate.x),
            start_is_given=True,
        )
    return Outcome(iterate, "stalled", "The tolerance of the answer's own scale was not reached.")


def _watched(run: Run[SpectralProblem], method: Solve, facts: Facts) -> Steps:
    """The method's steps. A ray is tried each time that the value has fallen tenfold below 0."""
    mark = math.nan
    with contextlib.closing(method(run)) as steps:
        while True:
            try:
                iterate = next(steps)
            except StopIteration as finished:
                claim: Outcome = finished.value
                return claim
            yield iterate
            if iterate.value < mark and facts.objective_floor() == -math.inf and _falls(run, iterate):
                return Outcome(
                    iterate, "unbounded", "The objective improves without bound as the matrix grows."
                )
            if iterate.value and not iterate.value >= mark:
                mark = -10 * abs(iterate.value)


def _accuracy(run: Run[SpectralProblem], iterate: Iterate) -> Accuracy:
    oracle = FactoredOracle(run)
    point = oracle.at(iterate.x)
    loss = Composite(from_functions(oracle.loss), Separable(point.entries.size))
    at = PlainLinearization(point.loss, point.gradient, np.empty(0), None)
    return Accuracy(Scale(Run(loss, point.entries, run.tolerances), point.entries, at=at), iterate, math.nan)


def _falls(run: Run[SpectralProblem], iterate: Iterate) -> bool:
    oracle, size = FactoredOracle(run), math.hypot(*(length(piece.s) for piece in iterate.x))

    def along(t: Array) -> tuple[float, Array]:
        return oracle.at([replace(piece, s=piece.s * (t[0] / size)) for piece in iterate.x]).value, np.zeros(
            1
        )

    line = Composite(from_functions(along), Separable(1, 0.0, run.problem.reach()))
    return Ray(Run(line, np.ones(1)), np.ones(1)).follow(np.ones(1)).is_endless
