"""The atoms. Importing this package registers every one of them in `ATOMS`."""

from ncmodel.atoms import (  # noqa: F401
    arithmetic,
    elementwise,
    inverses,
    layout,
    maxima,
    norms,
    numpy_functions,
    penalties,
    powers,
    products,
    reductions,
    special,
    spectral,
    sums,
    tags,
)
from ncmodel.expressions.registry import ATOMS

__all__ = ["ATOMS"]
