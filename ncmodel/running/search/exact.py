"""Zeros that are constraints hold only to a tolerance. Bring them to rounding, and certify that point."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from ncmodel.arrays import Array, length
from ncmodel.atoms.layout import joined
from ncmodel.compiler.branch.form import Branching, Found
from ncmodel.compiler.branch.sparse import Sparse
from ncmodel.compiler.derivatives.affine import affine_matrix
from ncmodel.compiler.lower.composite import CompositeForm
from ncmodel.compiler.lower.form import Lowered
from ncmodel.expressions.expression import Expression
from ncmodel.expressions.tape import Tape
from ncmodel.running.search.runner import Trial
from ncmodel.solvers.certificate import refute
from ncmodel.solvers.state import Run

LOOSEST = 1e-6  # of the objective's gradient: how far the move may raise an automatic `tol`


def sharpened(sparse: Sparse, trial: Trial) -> Trial:
    """The trial as it is, if the certificate does not survive the move."""
    form: Lowered = sparse
    iterate, choices = trial.solution.iterate, []
    while isinstance(form, Branching) and isinstance(iterate, Found):
        choices.append(iterate.choice)
        form, iterate = form.located(iterate)
    pins = [part for part in form.model.kept if part.condition and part.condition.source == "support"]
    if not pins or not isinstance(form, CompositeForm) or iterate.residuals is None:
        return trial
    is_equality = np.concatenate([part.function.bounds()[0] == 0 for part in pins])
    x = on_zeros(form, joined([part.argument for part in pins]), is_equality, iterate.x)
    before, after = form.problem.evaluate(iterate.x), form.problem.evaluate(x)
    moved = replace(iterate, x=x, residuals=iterate.residuals + after.maps - before.maps)
    old = trial.solution.tolerances
    loosest = LOOSEST * length(after.pullback(1.0, None)) if "tol" in old.automatic else 0.0
    if refute(Run(form.problem, x, replace(old, tol=max(old.tol, loosest))), moved):
        return trial
    tolerances = replace(old, tol=max(old.tol, moved.stationarity))
    for choice in reversed(choices):
        moved = Found.on(choice, moved)
    solution = replace(trial.solution, iterate=moved, tolerances=tolerances)
    return Trial(solution, sparse.point(moved), trial.value + after.value - before.value, trial.choice)


def on_zeros(form: CompositeForm, rows: Expression, is_equality: Array, x: Array) -> Array:
    """Gauss-Newton steps of least length, in the entries that h does not hold."""
    from scipy.sparse.linalg import LinearOperator, lsqr

    layout, (lower, upper) = form.layout, form.h.bounds()
    tape, movable = Tape([rows], layout.variables), (lower < x) & (x < upper) & (x != 0)
    for _ in range(3):
        trace = tape(layout.unpack(x))
        gaps = trace.outputs[0]
        margin = 0.0 if is_equality.all() else 1e-13 * np.abs(x).max()  # to clear a one-sided bound
        binds = is_equality | (gaps > -margin)
        jacobian = LinearOperator(
            (gaps.size, x.size),
            lambda d: binds * trace.pushforward(layout.unpack(layout.tied(movable * np.ravel(d))))[0],
            lambda w: movable * layout.pack(trace.pullback([binds * np.ravel(w)])),
            dtype=float,
        )
        x = x - lsqr(jacobian, binds * (gaps + margin * ~is_equality), atol=1e-8, btol=1e-8)[0]
    matrix = affine_matrix(rows, layout) if rows.degree == 1 else None
    return form.h.project(x if matrix is None else tied(sp.csr_array(matrix), tape, form, is_equality, x))


def tied(matrix: sp.csr_array, tape: Tape, form: CompositeForm, is_equality: Array, x: Array) -> Array:
    """Entries whose difference is one of the rows get the very same number."""
    from scipy.sparse.csgraph import connected_components

    offsets = tape(form.layout.unpack(np.zeros(x.size))).outputs[0]
    is_pair = (np.diff(matrix.indptr) == 2) & (matrix.sum(axis=1) == 0) & (offsets == 0) & is_equality
    first, second = matrix[np.flatnonzero(is_pair)].indices.reshape(-1, 2).T
    graph = sp.coo_array((np.ones(first.size), (first, second)), shape=(x.size, x.size))
    labels = connected_components(graph, directed=False)[1]
    return np.asarray(x[np.unique(labels, return_index=True)[1]][labels])
