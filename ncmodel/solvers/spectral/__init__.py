"""AICG and D.AICG: methods for f1(X) + f2(sigma(X)) + h(sigma(X)), on a whole matrix or by blocks."""

from ncmodel.solvers.spectral.problem import Block, Curvatures, Sampled, SpectralProblem
from ncmodel.solvers.spectral.registry import SOLVERS, method, run_method

__all__ = ["SOLVERS", "Block", "Curvatures", "Sampled", "SpectralProblem", "method", "run_method"]
