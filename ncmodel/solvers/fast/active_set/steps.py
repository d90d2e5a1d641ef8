"""A step that lowers the quadratic model of f plus h, and stays within a face."""

from __future__ import annotations

from typing import NamedTuple, Protocol

import numpy as np

from ncmodel.arrays import Array, inner
from ncmodel.solvers.fast.active_set.faces import Face


class System(Protocol):
    def times(self, step: Array) -> Array:
        """By the Hessian of f alone."""

    def solve(self, held: Array | None, step: Array) -> Array:
        """The minimiser of the damped model. The entries of the mask `held` stay as they are in `step`."""

    @property
    def resolves(self) -> int:
        """The most solves for one step."""

    @property
    def enough(self) -> float:
        """A clipped step that gains this share of what the step itself would is not worth another solve."""


class Step(NamedTuple):
    move: Array
    slope: float  # of f + h along it
    change: float  # of the model, without the damping
    share: float = 1.0  # of what the model would gain if h had no bounds or kinks
    is_whole: bool = True  # it ends at the least of the model on the face that it reaches


def face_step(face: Face, damping: float, system: System) -> Step:
    """Newton's step. Entries that it takes out of the face are held at the edge, and the rest re-solved."""

    def modelled(move: Array) -> Step:
        slope = inner(face.v, move)
        return Step(move, slope, slope + inner(move, system.times(move)) / 2 + face.excess(move))

    def damped(step: Step) -> float:
        return step.change + damping * inner(face.sizes * step.move, step.move) / 2

    target = system.solve(None, np.zeros(face.v.size))
    ideal = inner(face.v, target) / 2
    held, best, lowest = np.zeros(target.size, bool), Step(np.zeros(target.size), 0.0, 0.0), 0.0
    for _ in range(system.resolves):
        clipped = face.clipped(target)
        hit = clipped != target
        aimed = modelled(target)
        found = modelled(clipped) if hit.any() else aimed
        start, enough = best.move, system.enough * damped(aimed)
        if (value := damped(found)) < lowest:
            best, lowest = found, value
        if is_whole := found is aimed or lowest <= enough < 0:
            break
        turned = hit & face.entering & (start == 0)
        if 2 * np.count_nonzero(turned) >= np.count_nonzero(hit):  # they stay where they are, at no loss
            held = held | turned
            target = system.solve(held, np.where(hit & ~held, target, clipped))
            continue
        # Search along the projected path, and hold the entries that are at the edge where it is lowest.
        for part in 0.5 ** np.arange(1, 12):
            trial = start + part * (target - start)
            shorter = modelled(face.clipped(trial))
            stopped = shorter.move != trial
            if damped(shorter) >= value and best is found:
                break
            found, value = shorter, damped(shorter)
            hit = stopped if stopped.any() else hit
            if value < lowest:
                best, lowest = found, value
            if not stopped.any():
                break
        held = held | hit
        target = system.solve(held, np.where(hit, clipped, best.move))
    return best._replace(share=lowest / ideal if ideal < 0 else 1.0, is_whole=is_whole)
