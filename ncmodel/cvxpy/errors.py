"""Errors that a caller may catch as ncmodel's or as CVXPY's."""

from __future__ import annotations

import cvxpy as cp

from ncmodel.errors import ParameterError, SolverError


class NotCarried(SolverError, cp.error.SolverError):  # type: ignore[misc]
    """A part of a CVXPY problem that has no counterpart."""


class MissingValue(ParameterError, cp.error.ParameterError):  # type: ignore[misc]
    """A CVXPY parameter with no value."""
