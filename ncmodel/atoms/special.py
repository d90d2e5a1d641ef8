"""The special functions of likelihoods: the log of the gamma function, and the normal distribution's."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from ncmodel.arrays import Array
from ncmodel.atoms.elementwise import Unary, special
from ncmodel.expressions.calls import atom
from ncmodel.expressions.expression import Expression
from ncmodel.expressions.interval import NONNEGATIVE, TINY, UNIT, Interval, Jet, widened

ACCURACY = 1e-12  # of SciPy's functions, relative; and absolute beside a root
ROUNDING = Interval(-ACCURACY, ACCURACY)
UNDERFLOW = Interval(0.0, TINY)
GAMMA_LEAST_AT, GAMMA_LEAST = Interval(1.4616, 1.4617), -0.121486290536
FAR_LEFT = -100.0  # beyond it the series below is exact to rounding, and t + phi / Phi loses 4 digits


class LogGamma(Unary):
    interval, curves = (0.0, math.inf), 1

    @staticmethod
    def function(t: Array) -> Any:
        return np.where(t < 0, np.nan, special().gammaln(t))

    def slope(self, t: Array, value: Array) -> Any:
        return special().digamma(t)

    def bend(self, t: Array, value: Array) -> Any:
        return special().zeta(2.0, t)

    def jet(self, t: Interval, *constants: Interval) -> Jet:
        lo, hi = np.abs(t.lo), np.abs(t.hi)  # -0.0 is on the other side of the pole
        first, last = self.function(lo), self.function(hi)
        dips = (lo <= GAMMA_LEAST_AT.hi) & (hi >= GAMMA_LEAST_AT.lo)
        least = np.where(dips, GAMMA_LEAST, np.minimum(first, last))
        value = widened(least, np.maximum(first, last), ACCURACY) + ROUNDING
        slope = widened(special().digamma(lo), special().digamma(hi), ACCURACY) + ROUNDING
        second = widened(special().zeta(2.0, hi), special().zeta(2.0, lo), ACCURACY) + UNDERFLOW
        # Stirling's bounds keep the orders of growth.
        halves = Interval(0.5, 1.0)
        return Jet(value, (t.log() - halves * t**-1) & slope, (t**-1 + halves * t**-2) & second)


def normal_density(t: Interval) -> Interval:
    peak = 1 / math.sqrt(math.tau)
    return widened(peak, peak, 1e-15) * (-0.5 * t**2).exp()


class NormCdf(Unary):
    is_sharp = False

    @staticmethod
    def function(t: Array) -> Any:
        return special().ndtr(t)

    def slope(self, t: Array, value: Array) -> Any:
        return np.exp(-0.5 * t * t) / math.sqrt(math.tau)

    def bend(self, t: Array, value: Array) -> Any:
        return -t * self.slope(t, value)

    def jet(self, t: Interval, *constants: Interval) -> Jet:
        value, slope = widened(self.function(t.lo), self.function(t.hi), ACCURACY), normal_density(t)
        return Jet((value + UNDERFLOW) & UNIT, slope, (-t * slope) & Interval(-0.25, 0.25))


def hazard(t: Array) -> Any:
    """phi(t) / Phi(t), with no underflow on the left."""
    return math.sqrt(2 / math.pi) / special().erfcx(-t / math.sqrt(2))


def hazard_slope(t: Array) -> Any:
    """It rises from -1 to 0, since the hazard is convex (Sampford)."""
    near, u = np.clip(t, FAR_LEFT, -FAR_LEFT), np.minimum(t, FAR_LEFT) ** -2.0
    ratio = hazard(near)
    return np.where(t < FAR_LEFT, u * (1 - u * (6 - 50 * u)) - 1, -ratio * (near + ratio))


class LogNormCdf(Unary):
    curves = -1

    @staticmethod
    def function(t: Array) -> Any:
        return special().log_ndtr(t)

    def slope(self, t: Array, value: Array) -> Any:
        return hazard(t)

    def bend(self, t: Array, value: Array) -> Any:
        return hazard_slope(t)

    def jet(self, t: Interval, *constants: Interval) -> Jet:
        value = widened(self.function(t.lo), self.function(t.hi), ACCURACY) - UNDERFLOW
        slope = widened(hazard(t.hi), hazard(t.lo), ACCURACY) + UNDERFLOW
        second = widened(hazard_slope(t.lo), hazard_slope(t.hi), 1e-10) - UNDERFLOW
        return Jet(value & -NONNEGATIVE, slope, second & -UNIT)


@atom("gammaln", "loggamma")
def loggamma(x: Expression) -> Expression:
    """The logarithm of the gamma function, on x > 0."""
    return LogGamma(x)


@atom("ndtr")
def normcdf(x: Expression) -> Expression:
    """The standard normal distribution function."""
    return NormCdf(x)


@atom("log_ndtr")
def log_normcdf(x: Expression) -> Expression:
    """log(normcdf(x)), without underflow."""
    return LogNormCdf(x)
