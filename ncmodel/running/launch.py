"""Run a method on a lowered model."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import Any

import numpy as np

from ncmodel.arrays import length
from ncmodel.compiler.absorb.entropy import Moved
from ncmodel.compiler.lower.composite import CompositeForm
from ncmodel.compiler.lower.facts import facts
from ncmodel.compiler.lower.form import Lowered
from ncmodel.errors import DomainError
from ncmodel.expressions.text import text
from ncmodel.linalg.lowrank import LowRank
from ncmodel.solvers import registry
from ncmodel.solvers.driver import Limits, Solution
from ncmodel.solvers.state import Run


def launch(lowered: Lowered, solver: str, variant: str, run: Run[Any], limits: Limits) -> Solution:
    if isinstance(lowered, CompositeForm):
        return run_composite(lowered, solver, variant, run, limits)
    return run_spectral(lowered, solver, variant, run, limits)


def run_spectral(form: Lowered, solver: str, variant: str, run: Run[Any], limits: Limits) -> Solution:
    from ncmodel.solvers import spectral

    solution = spectral.run_method(
        solver, variant, run, limits, facts(form.model.objective, None, form.domain)
    )
    x, whole = solution.iterate.x, len(run.problem.blocks) == 1 and run.problem.covered
    if whole and isinstance(x, np.ndarray) and math.isfinite(length(x)) and not solution.interrupted:
        solution.iterate.x = LowRank.from_dense(x)
    return solution


def run_composite(form: CompositeForm, solver: str, variant: str, run: Run[Any], limits: Limits) -> Solution:
    try:
        if variant == "fast" and form.absorbed.moved:
            return run_with_entropy_in_h(form, form.absorbed.moved, solver, run, limits)
        return registry.run_method(solver, variant, run, limits)
    except DomainError as error:
        culprit = None if error.culprits else form.starter.blame(run.start)
        if culprit is None:
            raise
        message = (
            f"{text(culprit)} is not finite at the start. Rescale it, or give another start with value=."
        )
        raise DomainError(message, culprit) from None
    finally:
        form.oracle.last = None


def run_with_entropy_in_h(
    form: CompositeForm, moved: Moved, solver: str, run: Run[Any], limits: Limits
) -> Solution:
    """The entropy's gradient then goes back to f, which leaves the bounds' duals."""
    run = replace(run, problem=form.with_entropy_in_h(moved))
    solution = registry.run_method(solver, "fast", run, limits)
    iterate = solution.iterate
    if iterate.subgradient is not None and run.problem.h is moved.h:  # the interior engine leaves it in f
        iterate.subgradient = iterate.subgradient.copy()
        iterate.subgradient[moved.entries] -= moved.entropy.gradient(iterate.x[moved.entries])
    return solution
