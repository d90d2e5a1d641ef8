"""Models of one matrix and its singular values, which are absorbed and lowered in one go."""

from __future__ import annotations

from ncmodel.compiler.lower.spectral.form import NotSpectral, SpectralForm
from ncmodel.compiler.model.records import Model


def recognise(model: Model) -> SpectralForm | None:
    if len(model.variables) != 1 or model.inner_maxima or model.contradiction:
        return None
    (X,) = model.variables
    if X.ndim != 2 or X.symmetric or not X.size:
        return None
    try:
        return SpectralForm(model, X)
    except NotSpectral:
        return None
