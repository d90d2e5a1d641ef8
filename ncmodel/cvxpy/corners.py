"""Atoms in CVXPY's conic forms, which are exact in a DCP problem, and whose certificates need no gradient.

Convex problems often have their answers at a corner of a domain, as kl_div has at (0, 0), so the method takes
such atoms in these forms. It does so for every atom with a domain if no start is found inside them all.
A running maximum is always taken so: its conic form has 2 n rows, where nested maxima have 2 n log n.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import partial

import cvxpy as cp
from cvxpy.reductions.dcp2cone.canonicalizers import CANON_METHODS

from ncmodel.cvxpy.atoms import RULES
from ncmodel.cvxpy.carrier import Carrier, Rule, kind_of
from ncmodel.cvxpy.constraints import CONSTRAINTS
from ncmodel.cvxpy.transforms import stated
from ncmodel.expressions.expression import Expression

Wanted = Callable[[cp.Expression], bool]

# Beyond these the smooth atom stays: a matrix inequality's rows are dense, and each entry is a cone.
LARGEST_ORDER, MOST_ENTRIES = 30, 2000
POWERS = ("Power", "PowerApprox")
WITH_CORNERS = (
    *("MatrixFrac", "kl_div", "rel_entr", "quad_over_lin", "perspective"),
    *("GeoMean", "GeoMeanApprox", "Pnorm", "PnormApprox"),
)
WITH_DOMAINS = (*WITH_CORNERS, *POWERS, "log", "log1p", "entr", "log_det", "tr_inv")


def for_corners(e: cp.Expression) -> bool:
    return kind_of(e) == "cummax" or has_corner(e)


def for_domains(e: cp.Expression) -> bool:
    return kind_of(e) == "cummax" or has_domain(e)


def has_domain(e: cp.Expression) -> bool:
    kind = kind_of(e)
    if kind in POWERS:
        return e.p_used is not None and bool(e.p_used < 1)
    if kind.startswith("Pnorm"):
        return bool(e.p < 1)
    return kind in WITH_DOMAINS and not (kind == "quad_over_lin" and isinstance(e.args[1], cp.Constant))


def has_corner(e: cp.Expression) -> bool:
    kind = kind_of(e)
    if kind not in WITH_CORNERS or not has_domain(e):
        return False
    if kind in ("kl_div", "rel_entr") and any(isinstance(arg, (cp.Constant, cp.Parameter)) for arg in e.args):
        return False
    if kind == "MatrixFrac":
        order = e.args[1].shape[0]
        return bool(order + e.args[0].size // order <= LARGEST_ORDER)
    return bool(max(arg.size for arg in e.args) <= MOST_ENTRIES)


def in_cones(wanted: Wanted, c: Carrier, e: cp.Expression, *args: Expression) -> Expression:
    """The conic forms take real affine arguments, and a perspective's fixes the values of its parameters."""
    if kind_of(e) == "perspective":
        fits = not e.f.parameters()
    elif kind_of(e) == "cummax":
        fits = args[0].degree > 0 and e.axis is not None and e.ndim > 0
    else:
        restricted = args[1:] if kind_of(e) in ("MatrixFrac", "quad_over_lin") else args
        fits = any(a.degree for a in restricted) and all(a.degree <= 1 and not a.has_complex for a in args)
    if not (fits and wanted(e) and type(e) in CANON_METHODS):
        return RULES[kind_of(e)](c, e, *args)
    affine = list(e.args)
    for k, arg in enumerate(args):
        # CVXPY would equate it with its transpose even where they differ only by rounding.
        is_matrix = k == 1 and kind_of(e) == "MatrixFrac"
        if is_matrix or not affine[k].is_affine():  # the latter has become a bound itself
            affine[k] = cp.Variable(affine[k].shape, symmetric=is_matrix)
            c.done[id(affine[k])] = affine[k], c.symmetric_part(arg, enforce=True) if is_matrix else arg
    bound, conditions = CANON_METHODS[type(e)](e, affine)
    if any(kind_of(each) not in CONSTRAINTS for each in conditions):  # a perspective's, in a solver's layout
        return RULES[kind_of(e)](c, e, *args)
    c.implied.extend(stated(c, conditions))
    return c(bound)


def conic_rules(wanted: Wanted) -> dict[str, Rule]:
    return RULES | dict.fromkeys((*WITH_DOMAINS, "cummax"), partial(in_cones, wanted))
