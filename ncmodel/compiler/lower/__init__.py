"""Step 4: from expressions to the oracles that the methods call, and the way back to the user's terms."""

from __future__ import annotations

from ncmodel.compiler.absorb import Absorbed
from ncmodel.compiler.lower.composite import CompositeForm
from ncmodel.compiler.lower.kernels.memo import Memo
from ncmodel.compiler.model.records import Model


def lower(model: Model, absorbed: Absorbed, memo: Memo) -> CompositeForm:
    return CompositeForm(model, absorbed, memo)
