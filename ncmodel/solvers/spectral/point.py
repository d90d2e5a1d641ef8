"""An iterate of a spectral method, with its value and gradient."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Generic, TypeAlias, TypeVar

from ncmodel.arrays import Array, length
from ncmodel.linalg.lowrank import LowRank

MatrixT = TypeVar("MatrixT")


@dataclass(slots=True)
class Point(Generic[MatrixT]):
    x: MatrixT
    entries: Array  # what the loss reads: all of x, or its sampled entries
    loss: float
    gradient: Array  # of the loss, in `entries`
    penalty: float = math.nan  # the rest of the objective; unknown at an extrapolated point

    @property
    def value(self) -> float:
        return self.loss + self.penalty

    @property
    def magnitude(self) -> float:
        """The size against which `value` is rounded."""
        return abs(self.loss) + abs(self.penalty) + length(self.gradient) * length(self.entries)


DensePoint: TypeAlias = Point[Array]
FactoredPoint: TypeAlias = Point[tuple[LowRank, ...]]  # one piece for each panel
