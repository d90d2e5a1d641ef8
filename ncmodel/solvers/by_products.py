"""Dense derivatives from products with unit vectors, for few variables under a deep graph."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ncmodel.arrays import Array
from ncmodel.solvers.oracles import Linearization

MOST_VARIABLES = 200


@dataclass(frozen=True)
class ByProducts:
    evaluate: Callable[[Array], Linearization]
    hessian_product: Callable[[Array, float, Array | None], Callable[[Array], Array]]
    symmetrize: Callable[[Array], Array] | None

    def __call__(self, x: Array) -> DenseExpansion:
        return DenseExpansion(self, x)


class DenseExpansion:
    def __init__(self, oracles: ByProducts, x: Array) -> None:
        self.oracles, self.x, self.at = oracles, x, oracles.evaluate(x)
        self.value, self.maps = self.at.value, self.at.maps

    def columns(self, product: Callable[[Array], Array]) -> Array:
        tie = self.oracles.symmetrize or np.asarray
        return np.array([product(tie(unit)) for unit in np.eye(self.x.size)]).T

    def gradient(self) -> Array:
        return self.at.pullback(1.0, None)

    def jacobian(self) -> Array:
        if self.maps.size >= self.x.size:
            return self.columns(self.at.pushforward)
        return np.reshape([self.at.pullback(0.0, unit) for unit in np.eye(self.maps.size)], (-1, self.x.size))

    def hessian(self, weight: float, multipliers: Array | None) -> Array:
        matrix = self.columns(self.oracles.hessian_product(self.x, weight, multipliers))
        return np.asarray((matrix + matrix.T) / 2)
