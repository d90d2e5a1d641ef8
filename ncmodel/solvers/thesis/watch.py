"""Notices when an outer loop has stopped making progress, or is running away."""

from __future__ import annotations

import itertools
import math
from collections.abc import Generator
from typing import Literal, NamedTuple, TypeAlias

from ncmodel.arrays import EPS, length
from ncmodel.solvers.state import Iterate, Outcome, Status
from ncmodel.solvers.thesis.acg import restarted
from ncmodel.solvers.thesis.envelope import Position

PATIENCE = 30  # outer steps without any sign of progress
CORRECTIONS = 100  # steps of R.ACG at each stride along a ray
FAR = 1e13  # times the size of x: an objective still falling steadily there is claimed to be unbounded


class Ending(NamedTuple):
    """How a loop ended. If it diverged, `far` is a distant point at which F + h is very low."""

    position: Position
    status: Literal["converged", "stalled", "diverged"]
    message: str = ""
    far: Position | None = None

    def outcome(self) -> Outcome:
        status: Status = "unbounded" if self.status == "diverged" else self.status
        direction = None if self.far is None else self.far.at.x - self.position.at.x
        return Outcome(self.position.iterate(), status, self.message, direction=direction)


Descent: TypeAlias = Generator[Iterate, None, Ending]


class Watch:
    def __init__(self, start: Position) -> None:
        self.best, self.record = start, math.inf
        self.steps = 0
        self.last = self.mark = start  # `mark` is where progress was last seen
        self.marked_at, self.path = 0, 0.0
        self.bounded = start.at.envelope.problem.h.radius() < math.inf
        self.next_probe, self.probed, self.fall = 8, start, math.inf

    def check(self, z: Position, refined: Position, error: float) -> Ending | None:
        """After an outer step to z. `error` says how far the certificate of `refined` is from enough."""
        self.steps += 1
        previous, self.last = self.last, z
        self.path += length(z.at.x - previous.at.x)
        if error < self.record or self._has_moved(z):
            self.mark, self.marked_at, self.path = z, self.steps, 0.0
        if error < self.record:
            self.best, self.record = refined, error
        if self.steps - self.marked_at > PATIENCE + self.steps // 10:
            return self.stalled()
        leapt = length(z.at.x) > 1e6 * (1 + length(self.probed.at.x))
        return (
            self._probe(previous, z)
            if not self.bounded and (leapt or self.steps >= self.next_probe)
            else None
        )

    def _probe(self, previous: Position, z: Position) -> Ending | None:
        """Look for a ray to minus infinity; with more effort if the value has been falling steadily."""
        earlier, fall = self.probed, self.probed.phi - z.phi
        steady = self.steps >= 32 and fall > 1.5 * self.fall > 0
        self.next_probe, self.probed, self.fall = 2 * self.steps, z, fall
        far = _follow_ray(earlier, z, CORRECTIONS) if steady else _follow_ray(previous, z, 0)
        return None if far is None else Ending(z, "diverged", far=far)

    def _has_moved(self, z: Position) -> bool:
        """Whether the value changed beyond rounding, or x went some way in one direction."""
        if abs(z.phi - self.mark.phi) > 1e3 * EPS * (abs(z.at.value) + abs(z.h)) and self.path > 0:
            return length(z.at.x - self.mark.at.x) > 1e3 * EPS * length(z.at.x)
        straight = length(z.at.x - self.mark.at.x)
        enough = self.steps - self.marked_at >= 10 and straight > 1e3 * EPS * length(z.at.x)
        return enough and straight > self.path / 2

    def stalled(self) -> Ending:
        residual = self.best.stationarity
        return Ending(
            self.best, "stalled", f"Rounding allows no more progress; the residual is {residual:.3g}."
        )

    def broken(self) -> Ending:
        message = "A step met a value that is not finite, so the bounds (m, M) do not hold there."
        return Ending(self.best, "stalled", message)


def _follow_ray(previous: Position, z: Position, corrections: int) -> Position | None:
    """The far end of the ray through two points, if each tenfold stride at least doubles the fall.

    An inexact direction climbs the side of a valley, so some steps of R.ACG may bring it back down.
    """
    envelope, step = z.at.envelope, z.at.x - previous.at.x
    fall, far = 100 * EPS * (abs(z.at.value) + abs(z.h)), None
    while 0 < length(step) < FAR * (1 + length(z.at.x)):
        far = envelope.place(z.at.x + 10 * step)
        if not z.phi - far.phi > 9 * fall:
            L = max(envelope.curvature())
            steps = restarted(envelope, envelope.prox, envelope.project, far.at.x, 0.0, L)
            for acg in itertools.islice(steps, corrections):
                far = Position(acg.at_y, acg.prox_y.value)
        if not z.phi - far.phi > 2 * fall:
            return None
        fall, step = z.phi - far.phi, far.at.x - z.at.x
    return far
