"""Recompute a spectral certificate from the point and the problem alone."""

from __future__ import annotations

import math

import numpy as np

from ncmodel.arrays import length
from ncmodel.proximal import Blocks, OnSingularValues
from ncmodel.solvers.certificate import is_subgradient
from ncmodel.solvers.spectral.factored import FactoredOracle
from ncmodel.solvers.spectral.frame import DenseOracle, Frame
from ncmodel.solvers.spectral.panel import ball_pull
from ncmodel.solvers.spectral.problem import SpectralProblem
from ncmodel.solvers.spectral.values import InBall
from ncmodel.solvers.state import Iterate, Run


def refute(run: Run[SpectralProblem], iterate: Iterate) -> str:
    """What is wrong with the iterate's certificate; empty if it holds. The residual is set to that found."""
    flaw = (_check_factored if isinstance(iterate.x, tuple) else _check_dense)(run, iterate)
    if not flaw and not math.isfinite(iterate.value):
        return "the objective is not finite"
    if not flaw and not iterate.stationarity <= run.tolerances.tol:
        return f"its residual is {iterate.stationarity:.3g}"
    return flaw


def _check_dense(run: Run[SpectralProblem], iterate: Iterate) -> str:
    problem, oracle = run.problem, DenseOracle(run)
    if iterate.subgradient is None:
        return "the method gave no subgradient"
    places = np.arange(problem.size).reshape(problem.shape)
    parts = [
        (places[block.index].ravel(), OnSingularValues(block.shape, block.convex_part(block.count)))
        for block in problem.blocks
    ]
    h = InBall(Blocks(problem.size, parts), problem.radius)
    run.counts.prox_calls += 1
    if not is_subgradient(h, iterate.x.ravel(), iterate.subgradient.ravel(), run.tolerances.tol):
        return "the vector given is no subgradient of h"
    frame = Frame(problem, iterate.x)
    f2, slopes = oracle.penalty.smooth(frame.values)
    point = oracle.at(iterate.x, f2 + oracle.penalty.h.value(frame.values))
    iterate.value = point.value
    iterate.stationarity = length(point.gradient + frame.build(slopes) + iterate.subgradient)
    return ""


def _check_factored(run: Run[SpectralProblem], iterate: Iterate) -> str:
    """The shortest certificate is found from the factors and a bound on the gradient outside them."""
    for piece in iterate.x:
        errors = [length(basis.T @ basis - np.eye(piece.rank)) for basis in (piece.U, piece.Vt.T)]
        if not (max(errors) <= 1e-11 and (piece.s > 0).all()):
            return "the factors are no singular value decomposition"
    size = math.hypot(*(length(piece.s) for piece in iterate.x))
    if size > run.problem.radius * (1 + 1e-12):
        return "the point lies outside the ball"
    oracle = FactoredOracle(run)
    oracle.rng = np.random.default_rng([run.seed, 1])  # a start for Lanczos that the method never saw
    point = oracle.at(iterate.x)
    tangents = oracle.tangents(point)
    iterate.value, iterate.stationarity = point.value, oracle.residual(tangents)
    iterate.multipliers = np.array([ball_pull(tangents, run.problem.radius) * size])
    return ""
