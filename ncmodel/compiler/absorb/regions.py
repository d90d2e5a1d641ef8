"""What h says about where the variables lie."""

from __future__ import annotations

import math

import numpy as np

from ncmodel.arrays import Array
from ncmodel.compiler.absorb.assembly import Assembly
from ncmodel.compiler.model.domain import Domain
from ncmodel.compiler.model.layout import Layout
from ncmodel.expressions.leaves import Variable
from ncmodel.proximal import ProxFunction


def domain_of(h: ProxFunction, layout: Layout, assembly: Assembly) -> Domain:
    """The box around dom h, and the bounds on norms that its blocks give."""
    if h.is_zero:
        return Domain()
    lower, upper = h.bounds()

    def project(values: dict[Variable, Array]) -> dict[Variable, Array]:
        nearest = layout.unpack(h.project(layout.pack([values.get(v) for v in layout.variables])))
        return values | {v: x for v, x in zip(layout.variables, nearest, strict=True) if v in values}

    domain = Domain(project=project if assembly.blocks else None)
    for block in assembly.blocks:
        site = block.spectrum or next((child.spectrum for child in block.children), None)
        if site is not None and site.eigen and not site.shift.any():
            low, high = site.values.function().bounds()
            for variable in layout.symmetric:
                if np.array_equal(site.entries.ravel(), layout.entries([variable])):
                    domain.spectra[variable] = float(low.min()), float(high.max())
    for variable, where in layout.slices.items():
        low, high = (np.asarray(end[where]).reshape(variable.shape) for end in (lower, upper))
        if np.isfinite(low).any() or np.isfinite(high).any():
            domain.boxes[variable] = low, high
            owners = assembly.owners(np.arange(where.start, where.stop))
            loose = np.maximum(-lower[where], upper[where])[assembly.owner[where] < 0]
            functions = filter(None, map(assembly.function_of, owners))
            radius = math.sqrt(float(loose @ loose) + sum(function.radius() ** 2 for function in functions))
            if owners and radius < math.inf:
                domain.radii[variable] = radius
    return domain
