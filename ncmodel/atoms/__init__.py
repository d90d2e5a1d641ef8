"""The atoms. Importing this package registers every one of them in `ATOMS`."""

from ncmodel.atoms import (  # noqa: F401
    arithmetic,
    complex_forms,
    cones,
    elementwise,
    fourier,
    inverses,
    layout,
    linear_maps,
    maxima,
    means,
    norms,
    numpy_functions,
    penalties,
    powers,
    products,
    reductions,
    sorted_sums,
    special,
    spectral,
    statistics,
    sums,
    tags,
    transcendental,
)
from ncmodel.expressions.registry import ATOMS

__all__ = ["ATOMS"]
