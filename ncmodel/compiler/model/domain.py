"""What is known about where the variables lie."""

from __future__ import annotations

from collections.abc import Callable, Hashable
from dataclasses import dataclass, field
from typing import Any

from ncmodel.arrays import Array
from ncmodel.expressions.leaves import Variable


@dataclass(frozen=True)
class Domain:
    """A convex set around the domain of h. A variable that is not listed is free."""

    boxes: dict[Variable, tuple[Array, Array]] = field(default_factory=dict)  # they broadcast to its shape
    radii: dict[Variable, float] = field(default_factory=dict)  # bounds on its Euclidean norm
    spectra: dict[Variable, tuple[float, float]] = field(default_factory=dict)  # bounds on its eigenvalues
    # Eigenvalue bounds already computed for this model, which later questions reuse.
    memo: dict[Hashable, Any] = field(default_factory=dict, compare=False, repr=False)
    # The nearest point of the domain of h itself, for the variables given. Sampled witnesses pass through it.
    project: Callable[[dict[Variable, Array]], dict[Variable, Array]] | None = None


def product_of(a: Domain, b: Domain) -> Domain:
    """The domain of two sets of variables together. Where both list a variable, the second counts."""
    projections = [project for project in (a.project, b.project) if project is not None]

    def project(values: dict[Variable, Array]) -> dict[Variable, Array]:
        for each in projections:
            values = each(values)
        return values

    return Domain(
        a.boxes | b.boxes, a.radii | b.radii, a.spectra | b.spectra, project=project if projections else None
    )
