"""The errors and warnings that ncmodel raises."""

from __future__ import annotations


class NcmodelError(Exception):
    """The base of all our errors. `culprits` are the expressions or constraints at fault, smallest first."""

    def __init__(self, message: str, *culprits: object) -> None:
        super().__init__(message)
        self.culprits = culprits


class ShapeError(NcmodelError, ValueError):
    """Shapes that do not fit together."""


class DataError(NcmodelError, ValueError):
    """Data that cannot be used: NaN, complex, text, or an unreadable file."""


class DomainError(NcmodelError, ValueError):
    """A value or an argument outside the set on which it is defined."""


class CurvatureError(NcmodelError):
    """A false tag or bound, or a nonsmooth term in a place where no method can take it."""


class ParameterError(NcmodelError):
    """A parameter with no value."""


class ParseError(NcmodelError):
    """A model file that cannot be read."""


class SolverError(NcmodelError):
    """A solver, variant or option that is unknown or does not apply to the model."""


class UsageError(NcmodelError, TypeError):
    """An object used as something it is not, such as a constraint as a boolean."""


class NcmodelWarning(UserWarning):
    """A model that is probably not what was meant, or a solve that did not converge."""
