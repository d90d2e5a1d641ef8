"""Scales that even out the rows of the Hessian, for when quasi-Newton steps are slow."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from ncmodel.arrays import Array

SWEEPS = 5  # each takes the square root of the imbalance that is left


def evening_factors(times: Callable[[Array], Array], usable: Array, rng: np.random.Generator) -> Array | None:
    """Ruiz's equilibration, with the rows' lengths from random products. None if they are even."""
    factor = np.ones(usable.size)
    for sweep in range(SWEEPS):
        probes = (factor * rng.standard_normal(factor.size) for _ in range(4 if sweep == 0 else 8))
        sizes = factor * np.sqrt(np.sum([times(probe) ** 2 for probe in probes], axis=0))
        live = usable & (sizes > 0) & np.isfinite(sizes)
        if not live.any():
            return None
        low, middle, high = np.quantile(sizes[live], [0.05, 0.5, 0.95])
        if high < (20 if sweep == 0 else 5) * low and sizes[live].max() < 30 * middle:
            break
        factor[live] /= np.sqrt((sizes[live] / middle).clip(1e-6, 1e6))
    return None if (factor == 1).all() else factor
