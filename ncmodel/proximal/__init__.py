"""Closed convex functions with a cheap prox, on flat arrays."""

from ncmodel.proximal.base import ProxFunction, ProxJacobian, ProxPoint
from ncmodel.proximal.blocks import Blocks
from ncmodel.proximal.calculus import CallableProx, SupportFunction, Transformed
from ncmodel.proximal.cones import Epigraph, SecondOrderCone
from ncmodel.proximal.eigenvalues import OnEigenvalues
from ncmodel.proximal.norms import GroupNorm, NormBall
from ncmodel.proximal.separable import Separable
from ncmodel.proximal.simplex import Simplex
from ncmodel.proximal.singular import OnSingularValues

__all__ = [
    "Blocks",
    "CallableProx",
    "Epigraph",
    "GroupNorm",
    "NormBall",
    "OnEigenvalues",
    "OnSingularValues",
    "ProxFunction",
    "ProxJacobian",
    "ProxPoint",
    "SecondOrderCone",
    "Separable",
    "Simplex",
    "SupportFunction",
    "Transformed",
]
