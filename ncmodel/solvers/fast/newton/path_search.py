"""A search along a piecewise quadratic path, on a model that is cheap to evaluate."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

from ncmodel.proximal.base import ProxPoint


class Sample(NamedTuple):
    """The model at one place on the path of a step."""

    part: float
    to: ProxPoint
    change: float
    slope: float


def search(path: Callable[[float], Sample], first_slope: float) -> Sample:
    """A near minimum on [0, 1]. It should lie just beyond a kink, so that the next step knows of it."""
    best = high = path(1.0)
    if high.change < 0 and high.slope <= -0.1 * first_slope:
        return high
    low, low_slope, low_change, higher = 0.0, first_slope, 0.0, None
    for _ in range(30):
        part = math.nan
        if higher is not None and higher.slope > high.slope > 0:  # the slope is piecewise linear
            part = high.part - high.slope * (higher.part - high.part) / (higher.slope - high.slope)
        elif high.slope > 0:
            part = max(low_slope / (low_slope - high.slope), 0.3) * (high.part - low) + low
        if not low < part < high.part - 1e-9 * (high.part - low):
            part = (low + high.part) / 2 if low else 0.2 * high.part
        found = path(part)
        best = found if found.change < best.change or not best.change < math.inf else best
        if found.change < 0 and abs(found.slope) <= -0.1 * first_slope:
            break
        if found.slope < 0 and found.change <= low_change:
            low, low_slope, low_change, higher = part, found.slope, found.change, None
        else:
            higher, high = high, found
        if high.change < 0 and high.change <= 0.7 * low_change and high.part - low < 0.2 * high.part:
            return high
    return best
