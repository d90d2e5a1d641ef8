"""CR and PR: one proximal gradient step that turns an approximate answer into an exact certificate."""

from __future__ import annotations

import math

from ncmodel.arrays import Array, inner
from ncmodel.solvers.thesis.envelope import Position, certified


def gradient_step(z: Position, step: float, shift: Array | float = 0.0) -> Position:
    """The prox of step * h at z - step * (grad F - shift), with its certificate."""
    envelope = z.at.envelope
    target = z.at.x - step * (z.at.gradient - shift)
    if not math.isfinite(inner(target, target)):
        return z
    prox = envelope.prox(target, step)
    return certified(envelope(prox.point), prox)


def composite_refinement(z: Position, Lf: float, lam: float) -> Position:
    """CR, for a gradient with Lipschitz constant Lf."""
    return gradient_step(z, 1 / (Lf + 1 / lam))


def prox_refinement(z: Position, R: Array, Lf: float, lam: float) -> tuple[Position, float]:
    """PR, where R is the prox centre - z + r. Also returns how much it lowered the tilted subproblem."""
    refined = gradient_step(z, 1 / (Lf + 1 / lam), R / lam)
    move = refined.at.x - z.at.x
    return refined, lam * (z.phi - refined.phi) + inner(R, move) - inner(move, move) / 2
