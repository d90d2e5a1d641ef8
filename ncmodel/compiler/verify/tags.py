"""Check the user's tags, and blame the smallest subexpression that makes one false."""

from __future__ import annotations

import numpy as np

from ncmodel.atoms.counts import Sign
from ncmodel.atoms.layout import Reshape, Transpose
from ncmodel.atoms.norms import Norm
from ncmodel.atoms.reductions import SumSquares
from ncmodel.atoms.spectral import LogDet, Spectrum
from ncmodel.atoms.tags import Tag
from ncmodel.compiler import curvature
from ncmodel.compiler.model.domain import Domain
from ncmodel.compiler.model.nodes import Magnitude
from ncmodel.compiler.model.records import Model
from ncmodel.compiler.model.split import Splitter
from ncmodel.compiler.model.terms import blame, written_as
from ncmodel.errors import CurvatureError
from ncmodel.expressions.expression import Expression
from ncmodel.expressions.graph import walk
from ncmodel.expressions.leaves import Variable
from ncmodel.expressions.text import text

BLAME_AMONG = 200  # nodes; each candidate is sampled


def check_tags(model: Model, domain: Domain) -> None:
    for tag, resolved in model.tags:
        if not resolved.degree:
            continue
        {"smooth": check_smooth, "prox": check_prox, "spectral": check_spectral}[tag.tag](
            tag, resolved, domain
        )
    check_prox_signs(model, domain)


def check_prox_signs(model: Model, domain: Domain) -> None:
    """A convex term that is subtracted is not convex in the objective."""
    for smooth in model.smooth:
        term = smooth.term
        if term.claim == "prox" and smooth.whole and smooth.expression.degree > 1:
            convex = curvature.is_convex(smooth.expression, domain)
            if not convex and curvature.refute_convexity(smooth.expression, domain):
                raise CurvatureError(
                    f"{term.text} is not convex in the minimised objective, so the tag prox is false. "
                    "Check its sign, or remove the tag.",
                    term.source,
                )


def check_smooth(tag: Tag, resolved: Expression, domain: Domain) -> None:
    split = Splitter([])(resolved)
    order = walk([split], lambda node: node.is_smooth)
    for node in order:
        if not node.is_smooth and getattr(node, "nonsmooth", False) and not avoids_kink(node, domain):
            users = [user for user in order if any(arg is node for arg in user.args)]
            if not users or not all(isinstance(user, Magnitude) for user in users):
                raise CurvatureError(
                    f"{blame(node, text(tag))} has a kink, so the tag smooth is false: smooth needs a "
                    "continuous gradient. Move that term out of smooth(...); it needs no tag.",
                    written_as(node),
                    tag,
                )
    if isinstance(resolved, Tag):
        curvature.check_declared(split if isinstance(split, Tag) else resolved, domain)


def avoids_kink(node: Expression, domain: Domain) -> bool:
    if not getattr(node, "is_magnitude", False):
        return False
    return bool(np.all(curvature.value_range(node, domain)[0] > 0))


def check_prox(tag: Tag, resolved: Expression, domain: Domain) -> None:
    """Convexity that can be neither proved nor refuted passes: nothing later relies on the tag."""
    jumps = [node for node in walk([resolved]) if isinstance(node, Sign)]  # sampling would miss them
    if not jumps and (
        curvature.is_convex(resolved, domain) or not curvature.refute_convexity(resolved, domain)
    ):
        return
    culprit = resolved
    for _ in range(0 if jumps else BLAME_AMONG):
        parts = [arg for arg in culprit.args if arg.degree > 1 and written_as(arg).written is not None]
        smaller = next((arg for arg in parts if curvature.refute_convexity(arg, domain)), None)
        if smaller is None:
            break
        culprit = smaller
    raise CurvatureError(
        f"{blame(culprit, text(tag))} is not convex, so the tag prox is false: a prox term must be convex. "
        "Remove the tag; the compiler then splits a concave penalty, and keeps a smooth term in f.",
        written_as(culprit),
        tag,
    )


def check_spectral(tag: Tag, resolved: Expression, domain: Domain) -> None:
    outside = walk([resolved], is_spectral)
    for node in outside:
        if not is_spectral(node) and any(isinstance(arg, Variable) for arg in node.args or [resolved]):
            raise CurvatureError(
                f"{blame(node, text(tag))} depends on more than singular values or eigenvalues, so the tag "
                "spectral is false. Write it through sigma(X) or eigenvalues(X), or remove the tag.",
                written_as(node),
                tag,
            )


def is_spectral(node: Expression) -> bool:
    """The Frobenius norm and the trace are functions of the spectrum too."""
    if isinstance(node, SumSquares) or (isinstance(node, Norm) and node.p == 2 and node.size == 1):
        x = node.args[0]
        while isinstance(x, (Reshape, Transpose)):
            x = x.args[0]
        return x.ndim == 2
    return isinstance(node, (Spectrum, LogDet)) or (node.written is not None and node.written.name == "trace")
