"""The last answers along a path of parameter values, and where they say the next one lies."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from ncmodel.arrays import Array, inner, length

LONGEST = 7  # answers that are kept
MOST_ENTRIES = 2_000_000  # in all the answers kept
FARTHEST = 2.5  # steps, beyond the last answer


class Footprint(NamedTuple):
    parameters: Array
    answer: Array  # x, then the multipliers


def flat_parameters(values: Sequence[Any]) -> Array | None:
    """None if there are none, or if one is a large or sparse matrix, which is new data rather than a step."""
    if values and all(
        isinstance(value, (np.ndarray, np.generic)) and value.size <= 10_000 for value in values
    ):
        flat = np.concatenate([np.ravel(value).view(float) for value in values])
        return flat if np.isfinite(flat).all() else None
    return None


def extended(trail: Sequence[Footprint], last: Footprint) -> list[Footprint]:
    if trail and np.array_equal(trail[-1].parameters, last.parameters):
        trail = trail[:-1]
    count = min(LONGEST, MOST_ENTRIES // max(last.answer.size, 1))
    return [*trail, last][-count:] if count >= 3 else []


def predicted(trail: Sequence[Footprint], parameters: Array) -> Array | None:
    """By the degree of polynomial that best foresaw the last answer; None if that degree is 0."""
    places = positions(trail, parameters)
    if len(places) < 3:
        return None
    answers = np.array([footprint.answer for footprint in trail[-len(places) :]])
    errors = [
        length(interpolation(places[-count - 1 : -1], places[-1]) @ answers[-count - 1 : -1] - answers[-1])
        for count in range(1, len(places))
    ]
    count = 1 + int(np.argmin(np.multiply(errors, 1.5 ** np.arange(len(errors)))))
    if count == 1:
        return None
    guess: Array = interpolation(places[-count:], 0.0) @ answers[-count:]
    # An entry that has come to rest, at a kink or a bound, stays there.
    return np.where((answers[-1] == 0) | (answers[-1] == answers[-2]), answers[-1], guess)


def positions(trail: Sequence[Footprint], parameters: Array) -> list[float]:
    """Of the latest footprints that approach the new parameters along one line, in units of the last step."""
    step = parameters - trail[-1].parameters if trail else np.zeros(1)
    square, places = inner(step, step), list[float]()
    for footprint in reversed(trail) if 0 < square < math.inf else ():
        offset = footprint.parameters - parameters
        place = inner(offset, step) / square
        if length(offset - place * step) > 1e-9 * length(offset) or (
            places and place > places[0] - 1 / FARTHEST
        ):
            break
        places.insert(0, place)
    return places


def interpolation(places: Sequence[float], at: float) -> Array:
    """Lagrange's weights."""
    return np.array([math.prod((at - b) / (a - b) for b in places if b != a) for a in places])
