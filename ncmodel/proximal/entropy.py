"""Negative entropy on a box. Its prox places an entry such as exp(-300) in one step, to full precision."""

from __future__ import annotations

import math

import numpy as np

from ncmodel.arrays import Array, inner
from ncmodel.proximal.base import ProxFunction, ProxJacobian, ProxPoint
from ncmodel.proximal.common import Numbers, quietly
from ncmodel.proximal.jacobians import Deferred, Diagonal
from ncmodel.proximal.separable import Separable

FLOOR = 1e-250  # stands for 0, where the slope is infinite


class Entropy(ProxFunction):
    """sum(weights * x log x + slopes * x) on lower <= x <= upper, for positive weights and lower."""

    def __init__(
        self, weights: Array, slopes: Array, lower: Numbers = FLOOR, upper: Numbers = math.inf
    ) -> None:
        self.size, self.weights, self.slopes = weights.size, weights, slopes
        self.box = Separable(self.size, lower, upper)

    @quietly
    def value(self, x: Array) -> float:
        return inner(x, self.weights * np.log(np.maximum(x, FLOOR)) + self.slopes)

    @quietly
    def gradient(self, x: Array) -> Array:
        gradient: Array = self.weights * (1 + np.log(x)) + self.slopes
        return gradient

    @quietly
    def prox(self, u: Array, step: float) -> ProxPoint:
        from scipy.special import wrightomega

        # z + a log z = b is solved by z = a omega(b / a - log a).
        a = step * self.weights
        point = self.project(a * wrightomega((u - step * self.slopes) / a - 1 - np.log(a)))
        subgradient = self._nearest(point, (u - point) / step)
        return ProxPoint(point, self.value(point), subgradient, Deferred(self._jacobian, point, a))

    def _jacobian(self, point: Array, a: Array) -> ProxJacobian:
        is_free = (point > self.box.lower) & (point < self.box.upper)
        return Diagonal(self.size, is_free * point / (point + a))

    def _nearest(self, x: Array, wanted: Array) -> Array:
        slope = self.gradient(x)
        least = np.where(x > self.box.lower, slope, -math.inf)
        nearest: Array = wanted.clip(least, np.where(x < self.box.upper, slope, math.inf))
        return nearest

    def nearest_subgradient(self, at: ProxPoint, gradient: Array) -> Array:
        return self._nearest(at.point, -gradient)

    def project(self, u: Array) -> Array:
        return self.box.project(u)

    def bounds(self) -> tuple[Array, Array]:
        return self.box.bounds()

    def separable(self) -> Array:
        return self.box.separable()

    def rescaled(self, scale: Array) -> ProxFunction:
        slopes = scale * (self.slopes + self.weights * np.log(scale))
        return Entropy(scale * self.weights, slopes, self.box.lower / scale, self.box.upper / scale)
