"""A modelling layer for nonconvex composite optimisation."""

import importlib as _importlib
import typing as _typing

from ncmodel import evaluators as _evaluators  # noqa: F401
from ncmodel import spellings as _spellings
from ncmodel.atoms.arithmetic import multiply
from ncmodel.atoms.complex_parts import angle, conj, imag, real
from ncmodel.atoms.cones import SOC, ExpCone, PowCone3D
from ncmodel.atoms.counts import count_nonzero, matrix_rank, sign
from ncmodel.atoms.custom import custom_prox, custom_smooth, elementwise
from ncmodel.atoms.elementwise import (
    asin,
    atan,
    cos,
    cosh,
    entr,
    erf,
    exp,
    huber,
    kl_div,
    log,
    log1p,
    logistic,
    rel_entr,
    sigmoid,
    sin,
    sinh,
    tan,
    tanh,
)
from ncmodel.atoms.fourier import fft, fft2, ifft, ifft2
from ncmodel.atoms.inverses import det, inv, log_abs_det, matrix_frac, solve, tr_inv
from ncmodel.atoms.layout import bmat, concatenate, diag, hstack, reshape, stack, transpose, vec, vstack
from ncmodel.atoms.linear_maps import convolve, psd_wrap, scalar_product, upper_tri
from ncmodel.atoms.maxima import max, max_over, maximum, min, minimum, sum_largest
from ncmodel.atoms.means import geo_mean, harmonic_mean, inv_prod, mixed_norm, pnorm
from ncmodel.atoms.norms import abs, neg, norm, norm1, norm2, norm_inf, pos, tv
from ncmodel.atoms.penalties import mcp, scad
from ncmodel.atoms.powers import inv_pos, power, sqrt, square
from ncmodel.atoms.products import einsum, kron, matmul, outer, vdot
from ncmodel.atoms.reductions import log_sum_exp, prod, quad_form, quad_over_lin, sum_squares
from ncmodel.atoms.sorted_sums import cvar, dotsort, lambda_sum_largest, lambda_sum_smallest, sum_smallest
from ncmodel.atoms.special import log_normcdf, loggamma, normcdf
from ncmodel.atoms.spectral import eigenvalues, lambda_max, lambda_min, log_det, normNuc, sigma, sigma_max
from ncmodel.atoms.statistics import cov, std, var
from ncmodel.atoms.sums import cumsum, diff, mean, sum, trace
from ncmodel.atoms.tags import constraint, indicator, prox, smooth, spectral
from ncmodel.atoms.transcendental import acos, asinh, atan2, atanh, log2, log10, xexp
from ncmodel.cvxpy_problems import from_cvxpy
from ncmodel.errors import (
    CurvatureError,
    DataError,
    DomainError,
    NcmodelError,
    NcmodelWarning,
    ParameterError,
    ParseError,
    ShapeError,
    SolverError,
    UsageError,
)
from ncmodel.expressions.constraints import Constraint
from ncmodel.expressions.expression import Expression
from ncmodel.expressions.leaves import Constant, Parameter, Variable
from ncmodel.model_files import load, parse
from ncmodel.result import Result
from ncmodel.statement import Maximize, Minimize, maximize, minimize
from ncmodel.statuses import (
    INFEASIBLE,
    INFEASIBLE_INACCURATE,
    LOCALLY_INFEASIBLE,
    OPTIMAL,
    OPTIMAL_INACCURATE,
    SOLVER_ERROR,
    STALLED,
    STATIONARY,
    UNBOUNDED,
    UNBOUNDED_INACCURATE,
    USER_LIMIT,
)
from ncmodel.version import __version__

if _typing.TYPE_CHECKING:
    from ncmodel.compiler.plan import Plan
    from ncmodel.problem import Problem
else:

    def __getattr__(name: str) -> object:
        """The compiler is two thirds of the package, so it is imported with the first problem."""
        if name not in __all__:
            _spellings.refuse_name(name, __all__)
        return globals().setdefault(name, getattr(_importlib.import_module("ncmodel.problem"), name))

    def __dir__() -> list[str]:
        return __all__


__all__ = [
    "Constant", "Constraint", "CurvatureError", "DataError", "DomainError", "Expression", "Maximize",
    "Minimize", "NcmodelError", "NcmodelWarning", "Parameter", "ParameterError", "ParseError", "Plan",
    "Problem", "Result", "ShapeError", "SolverError", "UsageError", "Variable", "__version__", "abs", "angle",
    "asin", "atan", "bmat", "concatenate", "conj", "constraint", "cos", "cosh", "cumsum", "custom_prox",
    "custom_smooth", "det", "diag", "diff", "eigenvalues", "einsum", "elementwise", "entr", "erf", "exp",
    "fft", "fft2", "hstack", "huber", "ifft", "ifft2", "imag", "indicator", "inv", "inv_pos", "kl_div",
    "kron", "lambda_max", "lambda_min", "load", "log", "log1p", "log_abs_det", "log_det", "log_normcdf",
    "log_sum_exp", "loggamma", "logistic", "matmul", "matrix_frac", "max", "max_over", "maximize", "maximum",
    "mcp", "mean", "min", "minimize", "minimum", "multiply", "neg", "norm", "norm1", "norm2", "normNuc",
    "norm_inf", "normcdf", "outer", "parse", "pos", "power", "prod", "prox", "quad_form", "quad_over_lin",
    "real", "rel_entr", "reshape", "scad", "sigma", "sigma_max", "sigmoid", "sin", "sinh", "smooth", "solve",
    "spectral", "sqrt", "square", "stack", "sum", "sum_largest", "sum_squares", "tan", "tanh", "tr_inv",
    "trace", "transpose", "tv", "vdot", "vec", "vstack",
]  # fmt: skip
__all__ += ["count_nonzero", "matrix_rank", "sign"]
__all__ += [
    "ExpCone", "INFEASIBLE", "INFEASIBLE_INACCURATE", "LOCALLY_INFEASIBLE", "OPTIMAL", "OPTIMAL_INACCURATE",
    "PowCone3D", "SOC", "SOLVER_ERROR", "STALLED", "STATIONARY", "UNBOUNDED", "UNBOUNDED_INACCURATE",
    "USER_LIMIT", "acos", "asinh", "atan2", "atanh", "convolve", "cov", "cvar", "dotsort", "from_cvxpy",
    "geo_mean",
    "harmonic_mean", "inv_prod", "lambda_sum_largest", "lambda_sum_smallest", "log10", "log2", "mixed_norm",
    "pnorm", "psd_wrap", "scalar_product", "std", "sum_smallest", "upper_tri", "var", "xexp",
]  # fmt: skip
