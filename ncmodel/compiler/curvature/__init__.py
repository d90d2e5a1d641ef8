"""The curvature calculus: ranges, monotonicity, convexity and bounds (m, M) of resolved expressions.

Atoms state their own facts; `ranges` carries values up a graph, `composition` convexity, and `hessian`
carries curvature down it, through the fused `chains`, to the quadratic `forms` whose eigenvalues decide.
"""

from ncmodel.compiler.curvature.bounds import BASES, Bound
from ncmodel.compiler.curvature.queries import (
    bound,
    check_declared,
    concavity_in,
    is_convex,
    is_matrix_convex,
    map_bounds,
    refute_convexity,
    saddle_bounds,
    slope_signs,
    value_range,
)

__all__ = [
    "BASES", "Bound", "bound", "check_declared", "concavity_in", "is_convex", "is_matrix_convex",
    "map_bounds", "refute_convexity", "saddle_bounds", "slope_signs", "value_range",
]  # fmt: skip
