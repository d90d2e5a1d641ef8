"""Why a term's curvature has no finite bound. A remedy is named only after it was tried, and gave one."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ncmodel.arrays import Array
from ncmodel.compiler import curvature
from ncmodel.compiler.branch.sites import Rounded
from ncmodel.compiler.model.domain import Domain
from ncmodel.compiler.model.terms import total, variables_of, written_as
from ncmodel.compiler.plan.overview import joined
from ncmodel.expressions.expression import Expression
from ncmodel.expressions.graph import walk
from ncmodel.expressions.leaves import Variable
from ncmodel.expressions.text import text

PROBED_NODES = 12  # of one term, in the search for the smallest part with no bound
MARGIN = 0.25
LARGEST_VARIABLE = 1_000_000  # entries; a larger one may be held as factors, and gets no box


class Probe(NamedTuple):
    term: Expression
    bounds: Callable[[Domain], Sequence[float]]  # its (m, M) on a domain
    can_declare: bool


def explain(probe: Probe, domain: Domain, m: float, M: float, try_remedies: bool) -> str:
    term, bounds, can_declare = probe
    which = "m and M are" if m == M else "m is" if m == math.inf else "M is"
    variables = variables_of([term])
    free = [variable for variable in variables if not _is_bounded(variable, domain)]
    if any(isinstance(node, Rounded) for node in walk([term])):
        return f"{which} infinite: a power below 1 bends without limit near 0."
    if not try_remedies:
        return f"{which} infinite: no bound was found" + (
            f", and {_names(free)} can be any size." if free else "."
        )
    culprit = text(written_as(_culprit(term, domain)), 70)
    head = f"{which} infinite: no bound was found on the curvature of {culprit}"

    def is_finite(trial: Domain) -> bool:
        return math.isfinite(sum(bounds(trial)))

    if max(variable.size for variable in variables) <= LARGEST_VARIABLE:
        if free and is_finite(_boxed(domain, free, 0.0)):
            them = "it" if len(free) == 1 else "them"
            return f"{head}, as {_names(free)} can be any size. Finite bounds on {them} can remedy that."
        if is_finite(_boxed(domain, variables, MARGIN)):
            kept = "the eigenvalues of " * all(v in domain.spectra for v in variables) + _names(variables)
            need = f"Finite bounds that keep {kept} away from there can remedy that."
            return f"{head}, near the edge of its domain or a zero of its argument. {need}"
    return f"{head}." + " If you know one, declare it: smooth(term, m=..., M=...)." * can_declare


def _names(variables: list[Variable]) -> str:
    return joined([text(v, 20) for v in variables[:4]] + ["others"] * (len(variables) > 4))


def _is_bounded(variable: Variable, domain: Domain) -> bool:
    ends = domain.boxes.get(variable) or domain.spectra.get(variable) or (math.inf,)
    return domain.radii.get(variable, math.inf) < math.inf or all(np.isfinite(end).all() for end in ends)


def _boxed(domain: Domain, variables: list[Variable], margin: float) -> Domain:
    """A finite box in the domain. A margin keeps that share of it off each end, and off zero."""
    boxes, spectra = dict(domain.boxes), dict(domain.spectra)
    for variable in variables:
        if variable in spectra:
            lower, upper = _inside(np.array(spectra[variable][0]), np.array(spectra[variable][1]), margin)
            spectra[variable] = float(lower), float(upper)
        else:
            boxes[variable] = _inside(*boxes.get(variable, (np.array(-math.inf), np.array(math.inf))), margin)
    return replace(domain, boxes=boxes, spectra=spectra, memo={}, project=None)


def _inside(lower: Array, upper: Array, margin: float) -> tuple[Array, Array]:
    lower = np.where(np.isfinite(lower), lower, np.minimum(upper - 1, -1.0))
    upper = np.where(np.isfinite(upper), upper, np.maximum(lower + 1, 1.0))
    if margin:
        lower = np.where((lower < 0) & (upper > 0), 0.0, lower)
    return np.asarray(lower + margin * (upper - lower)), np.asarray(upper - margin * (upper - lower))


def _culprit(term: Expression, domain: Domain) -> Expression:
    """The first part that the user wrote, from the inside out, whose own curvature is unbounded."""
    curved = [node for node in walk([term], lambda n: n.degree <= 2) if node.degree > 2 and node.is_smooth]
    for node in [node for node in curved if written_as(node).written][:PROBED_NODES]:
        if not math.isfinite(sum(curvature.bound(total(node).simplified(), domain)[:2])):
            return node
    return term
