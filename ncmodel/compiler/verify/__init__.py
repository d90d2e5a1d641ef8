"""Step 5: test what the user has claimed, now that the domain is known: tags, bounds and own gradients."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from ncmodel.compiler import curvature
from ncmodel.compiler.lower.form import Lowered
from ncmodel.compiler.model.terms import variables_of
from ncmodel.compiler.resolve.source import Source
from ncmodel.compiler.verify.tags import check_tags
from ncmodel.expressions.data import dense
from ncmodel.expressions.graph import walk
from ncmodel.expressions.tape import Tape
from ncmodel.solvers.state import Iterate


def verify(source: Source, lowered: Lowered) -> None:
    check_tags(lowered.model, lowered.domain)
    if any(hasattr(node, "verify") for node in source.nodes):
        check_own_functions(lowered)


def check_own_functions(lowered: Lowered) -> None:
    """Each function of the user's own tests its gradient at the start; its declared bounds are tested too."""
    model = lowered.model
    nodes = walk([model.objective, *(condition.body for condition in model.conditions)])
    own: list[Any] = [node for node in nodes if hasattr(node, "verify")]
    variables = variables_of(own)
    point = lowered.point(Iterate(lowered.first_start(), math.nan))
    values = [dense(point[v]) if v in point else np.full(v.shape, 1 / v.size) for v in variables]
    for node in own:
        node.verify(Tape(node.args, variables)(values).outputs)
        curvature.check_declared(node, lowered.domain)
