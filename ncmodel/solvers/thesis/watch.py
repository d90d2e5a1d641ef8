"""Notices when an outer loop has stopped making progress, or is running away."""

from __future__ import annotations

import math
from collections.abc import Generator
from typing import Literal, NamedTuple, TypeAlias

from ncmodel.arrays import EPS, length
from ncmodel.solvers.state import Iterate, Outcome, Status
from ncmodel.solvers.thesis.envelope import Position

PATIENCE = 30  # outer steps without any sign of progress
FAR = 1e13  # times the size of x: an objective still falling steadily there is taken to be unbounded


class Ending(NamedTuple):
    """How a loop ended. If it diverged, `far` is a distant point at which F + h is very low."""

    position: Position
    status: Literal["converged", "stalled", "diverged"]
    message: str = ""
    far: Position | None = None

    def outcome(self) -> Outcome:
        status: Status = "unbounded" if self.status == "diverged" else self.status
        return Outcome(self.position.iterate(), status, self.message)


Descent: TypeAlias = Generator[Iterate, None, Ending]


class Watch:
    def __init__(self, start: Position) -> None:
        self.best, self.record = start, math.inf
        self.steps = 0
        self.last = self.mark = start  # `mark` is where progress was last seen
        self.marked_at, self.path = 0, 0.0
        self.bounded = start.at.envelope.problem.h.radius() < math.inf
        self.next_probe, self.probed_size = 8, length(start.at.x)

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
        size = length(z.at.x)
        if not self.bounded and (self.steps >= self.next_probe or size > 1e6 * (1 + self.probed_size)):
            self.next_probe, self.probed_size = 2 * self.steps, size
            if far := _follow_ray(previous, z):
                return Ending(z, "diverged", "The objective falls without bound along a ray.", far)
        return None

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


def _follow_ray(previous: Position, z: Position) -> Position | None:
    """The far end of the ray along the last step, if each tenfold stride at least doubles the fall."""
    step = z.at.x - previous.at.x
    fall, far = 100 * EPS * (abs(z.at.value) + abs(z.h)), None
    while 0 < length(step) < FAR * (1 + length(z.at.x)):
        step = 10 * step
        far = z.at.envelope.place(z.at.x + step)
        if not 2 * fall < z.phi - far.phi:
            return None
        fall = z.phi - far.phi
    return far
