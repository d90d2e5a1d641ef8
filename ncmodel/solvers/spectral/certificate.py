"""Recompute a spectral certificate from the point and the problem alone."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from ncmodel.arrays import Array, length
from ncmodel.proximal import Blocks, OnSingularValues
from ncmodel.solvers import certificate
from ncmodel.solvers.oracles import Composite, from_functions
from ncmodel.solvers.spectral.factored import FactoredOracle
from ncmodel.solvers.spectral.frame import Frame
from ncmodel.solvers.spectral.panel import ball_pull
from ncmodel.solvers.spectral.problem import SpectralProblem
from ncmodel.solvers.spectral.values import InBall, Penalty
from ncmodel.solvers.state import Iterate, Run


def refute(run: Run[SpectralProblem], iterate: Iterate) -> str:
    """What is wrong with the iterate's certificate; empty if it holds. The residual is set to that found."""
    if not isinstance(iterate.x, tuple):
        flat = Run(as_composite(run.problem), iterate.x.ravel(), run.tolerances, counts=run.counts)
        return certificate.refute(flat, flattened(iterate))
    flaw = _check_factored(run, iterate)
    if not flaw and not math.isfinite(iterate.value):
        return "the objective is not finite"
    if not flaw and not iterate.stationarity <= run.tolerances.tol:
        return f"its residual is {iterate.stationarity:.3g}"
    return flaw


def as_composite(problem: SpectralProblem) -> Composite:
    """The problem over the flat matrix: f1 + f2, and h with the ball."""
    places = np.arange(problem.size).reshape(problem.shape)
    parts = [
        (places[block.index].ravel(), OnSingularValues(block.shape, block.convex_part(block.count)))
        for block in problem.blocks
    ]
    blocks = Blocks(problem.size, parts)
    penalty = Penalty(problem.blocks, [block.count for block in problem.blocks], problem.radius, spare=1)

    def smooth(x: Array) -> tuple[float, Array]:
        X = x.reshape(problem.shape)
        value, gradient = problem.f1(X)
        if any(block.f2 is not None for block in problem.blocks):
            frame = Frame(problem, X)
            f2, slopes = penalty.smooth(frame.values)
            value, gradient = value + f2, gradient + frame.build(slopes)
        return value, np.ravel(gradient)

    return Composite(
        from_functions(smooth),
        blocks if problem.radius == math.inf else InBall(blocks, problem.radius),
        entry_name=lambda index: "entry [{}, {}]".format(*divmod(index, problem.shape[1])),
    )


def flattened(iterate: Iterate) -> Iterate:
    w = iterate.subgradient
    return replace(iterate, x=iterate.x.ravel(), subgradient=w if w is None else w.ravel())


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
