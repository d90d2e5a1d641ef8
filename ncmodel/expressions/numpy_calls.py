"""What happens when NumPy is handed an expression: its functions build atoms, and its arrays hold entries."""

from __future__ import annotations

import functools
import inspect
import sys
import warnings
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from ncmodel.arrays import Array, refuse_masked
from ncmodel.errors import NcmodelError, NcmodelWarning, ShapeError, UsageError
from ncmodel.expressions.foreign import Compared
from ncmodel.expressions.registry import NUMPY
from ncmodel.expressions.text import text

STRICT = (
    "Strict inequalities are not supported: write <= or >=. "
    "For the larger or smaller of two expressions, use maximum(a, b) or minimum(a, b). "
    "The number of entries with a > b is count_nonzero(pos(a - b))."
)
NOT_EQUAL = (
    "!= is not a constraint: only ==, <=, >=, >> and << are. "
    "The number of entries with a != b is count_nonzero(a - b)."
)
JUMPS = ("floor", "ceil", "rint", "round", "trunc", "heaviside", "remainder", "floor_divide")
ADVICE = {
    **dict.fromkeys(("less", "greater"), STRICT),
    **dict.fromkeys(JUMPS, "It jumps, and a model must be continuous."),
    **dict.fromkeys(("sort", "partition", "median"), "For the k largest entries, use sum_largest(x, k)."),
    **dict.fromkeys(("eig", "eigh", "eigvals"), "For a symmetric matrix, use eigenvalues(X)."),
    "pinv": "For a matrix of full column rank, use solve(X.T @ X, X.T).",
    "not_equal": NOT_EQUAL,
}
# SciPy's functions that are no ufuncs turn their argument into numbers at once. These are the atoms for them.
INSTEAD_OF_SCIPY = {
    **{name: f"{name}(X) or numpy.linalg.{name}(X)" for name in ("inv", "det")},
    **dict.fromkeys(("solve", "cho_factor", "lu_factor"), "solve(A, b) or numpy.linalg.solve(A, b)"),
    **{
        name: f"numpy.fft.{name}"
        for name in ("fft", "ifft", "fft2", "ifft2", "fftn", "ifftn", "rfft", "irfft")
    },
    "cdf": "normcdf((x - loc) / scale) for the normal distribution",
    "sf": "normcdf((loc - x) / scale) for the normal distribution",
    "logcdf": "log_normcdf((x - loc) / scale) for the normal distribution",
    "logsf": "log_normcdf((loc - x) / scale) for the normal distribution",
    **dict.fromkeys(("pdf", "logpdf", "pmf", "logpmf"), "the density's formula, in exp, log and loggamma"),
}
WRAPPERS = {"wrapper": "f", "__ua_function__": "method"}  # of SciPy's: where each keeps the function called
IGNORED = ("casting", "subok", "copy", "optimize")  # they never change a float64 result
FEW_ENTRIES, TOO_MANY_ENTRIES = 30, 100_000  # to take an expression apart into


def call_numpy(name: str, args: Sequence[Any], options: dict[str, Any]) -> Any:
    if name not in NUMPY:
        advice = "In a model, build it from ncmodel's atoms, or from elementwise or custom_smooth."
        raise UsageError(
            f"numpy.{name} has no matching atom. {ADVICE.get(name, advice)} "
            "After a solve, apply it to the expression's .value."
        )
    options = {key: value for key, value in options.items() if not is_neutral(key, value)} if options else {}
    for given in (*args, *options.values()) if options else args:
        refuse_masked(given)
    try:
        return NUMPY[name](*args, **options)
    except NcmodelError:
        raise
    except (ValueError, IndexError) as error:
        raise ShapeError(f"numpy.{name} does not fit its arguments: {error}") from None
    except TypeError as error:
        refused = [key for key in options if f"'{key}'" in str(error)]
        cause = f"does not take {refused[0]}= here" if refused else f"does not take these arguments: {error}"
        raise UsageError(f"On an expression, numpy.{name} {cause}.") from None


def is_neutral(key: str, value: Any) -> bool:
    """Whether an option asks for what happens anyway."""
    if key == "dtype":
        return value is None or np.dtype(value) == float
    return key in IGNORED or (key == "out" and value is None) or (key == "where" and value is True)


@functools.cache
def signature(function: Callable[..., Any]) -> inspect.Signature | None:
    try:
        return inspect.signature(function)
    except ValueError:  # some of NumPy's compiled functions have none
        return None


def by_numpy_names(
    function: Callable[..., Any], args: Sequence[Any], options: dict[str, Any]
) -> tuple[Sequence[Any], dict[str, Any]]:
    """Required arguments by position and optional ones by name: `sum(x, 0, float)` gives no `keepdims`."""
    known = signature(function) if options or len(args) > 1 else None
    if known is None:
        return args, options
    positional: list[Any] = []
    named: dict[str, Any] = {}
    for key, value in known.bind(*args, **options).arguments.items():
        parameter = known.parameters[key]
        if parameter.kind is parameter.VAR_POSITIONAL:
            positional.extend(value)
        elif parameter.kind is parameter.VAR_KEYWORD:
            named.update(value)
        elif parameter.default is parameter.empty or parameter.kind is parameter.POSITIONAL_ONLY:
            positional.append(value)
        elif value is not parameter.default:
            named[key] = value
    return positional, named


def as_object_array(x: Any) -> Array:
    """For `np.asarray(x)`: the entries, so that `A.dot(x)` and `np.sum([x, y])` keep their meaning.

    SciPy's sparse operators alone get the whole expression in a 0-d array, which makes them yield to ours.
    """
    callers = library_callers()
    if ("numpy.ma.core", "_comparison") in callers:
        return Compared.of(x)
    outermost = callers[-1][0] if callers else ""
    if outermost.startswith("scipy.sparse.linalg") or ("pandas.core.frame", "dot") in callers:
        raise UsageError(
            f"A LinearOperator or DataFrame cannot multiply {text(x)} by itself: "
            "write Constant(A) @ x or matmul(A, x).",
            x,
        )
    whole = not x.shape or outermost.startswith("scipy.sparse")
    if outermost.startswith("scipy.stats") or (not whole and outermost.startswith("scipy")):
        name = callers[-1][1]
        instead = INSTEAD_OF_SCIPY.get(name, "ncmodel's atoms, such as log_sum_exp and norm")
        raise UsageError(f"SciPy's {name} needs numbers, not the expression {text(x)}: use {instead}.", x)
    if not whole and x.size > FEW_ENTRIES:
        message = (
            f"NumPy takes {text(x)} of shape {x.shape} apart into single entries, which is slow. "
            "Write A @ x for A.dot(x) and Constant(s) @ x for a Series, and join a list by stack."
        )
        if x.size > TOO_MANY_ENTRIES:
            raise UsageError(message, x)
        warnings.warn(message, NcmodelWarning, stacklevel=3 + len(callers))
    entries = np.empty(() if whole else x.shape, object)
    for index in np.ndindex(entries.shape):
        entries[index] = x[index] if index else x
    return entries


def library_callers() -> list[tuple[str, str]]:
    """The module and function of each frame between `__array__` and the user's code, innermost first."""
    found = []
    frame = sys._getframe(2).f_back
    while frame and (module := frame.f_globals.get("__name__", "")).startswith(
        ("numpy.", "scipy.", "pandas.")
    ):
        name = frame.f_code.co_name
        if name in WRAPPERS:
            name = getattr(frame.f_locals.get(WRAPPERS[name]), "__name__", name)
        found.append((module, name))
        frame = frame.f_back
    return found
