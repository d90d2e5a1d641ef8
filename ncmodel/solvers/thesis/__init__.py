"""The methods of W. Kong's thesis (Georgia Tech, 2021), in their static and relaxed variants."""

from ncmodel.solvers.thesis.methods import METHODS

__all__ = ["METHODS"]
