"""Two checks of symmetry: of functions of a spectrum, and of matrices whose eigenvalues are taken."""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np

from ncmodel.atoms.layout import Reshape, Transpose
from ncmodel.atoms.products import MatMul
from ncmodel.atoms.reductions import QuadOverLin, SumSquares
from ncmodel.atoms.spectral import Eigenvalues, Spectrum
from ncmodel.atoms.sums import Sum
from ncmodel.atoms.tags import Tag
from ncmodel.compiler.model.terms import variables_of, written_as
from ncmodel.errors import CurvatureError, ShapeError
from ncmodel.expressions.atom import Elementwise, RowReduction
from ncmodel.expressions.data import dense
from ncmodel.expressions.expression import Expression
from ncmodel.expressions.leaves import Constant, Variable
from ncmodel.expressions.tape import Tape
from ncmodel.expressions.text import text


def spectra_of(order: Iterable[Expression]) -> dict[Expression, Spectrum]:
    """The nodes that apply one function to each value of a spectrum. Any asymmetric use is an error."""
    spectra: dict[Expression, Spectrum] = {}
    for node in order:
        if isinstance(node, Eigenvalues):
            require_symmetric(node.args[0], text(written_as(node)), written_as(node))
        used = {spectra[arg] for arg in node.args if arg in spectra}
        if used:
            spectrum = next(arg for arg in map(spectra.get, node.args) if arg is not None)
            if len(used) > 1 or not all(arg in spectra or is_uniform(arg) for arg in node.args):
                raise asymmetric(node, spectrum)
            if isinstance(node, (Elementwise, Reshape, Transpose, Tag)) and node.size == spectrum.size:
                spectra[node] = spectrum
            elif node.size > 1 or not isinstance(node, (Sum, SumSquares, RowReduction, MatMul, QuadOverLin)):
                raise asymmetric(node, spectrum)
        if isinstance(node, Spectrum) and node.size > 1:
            spectra[node] = node
    return spectra


def is_uniform(node: Expression) -> bool:
    return node.size == 1 or (isinstance(node, Constant) and np.ptp(dense(node.data)) == 0)


def asymmetric(node: Expression, spectrum: Spectrum) -> CurvatureError:
    extremes = "lambda_max or lambda_min" if isinstance(spectrum, Eigenvalues) else "sigma_max"
    return CurvatureError(
        f"{text(written_as(node))} is not a symmetric function of {text(written_as(spectrum))}: it "
        "depends on the order of the values, and so has no gradient where two of them meet. Apply one "
        f"function to every value, then sum, max or sum_largest; or use {extremes}.",
        written_as(node),
    )


def require_symmetric(matrix: Expression, user: str, culprit: object) -> None:
    """Symmetry in value, tested at random points."""
    if isinstance(matrix, Variable) and matrix.symmetric:
        return
    variables, rng = variables_of([matrix]), np.random.default_rng(0)
    point = [rng.uniform(0.1, 0.9, variable.shape) for variable in variables]
    point = [(x + x.T) / 2 if variable.symmetric else x for variable, x in zip(variables, point, strict=True)]
    with np.errstate(all="ignore"):
        tape = Tape([matrix], variables)
        value = np.nan_to_num(tape(point).outputs[0], posinf=0.0, neginf=0.0)
    if np.abs(value - value.T).max() > 1e-9 * np.abs(value).max():
        if any(side.has_complex for side in getattr(getattr(culprit, "written", None), "args", ())):
            raise NotSymmetric(
                f"{user} needs a Hermitian matrix, and this one is not. Use hermitian=True, or write "
                "(E + E.H) / 2.",
                culprit,
            )
        plain = [text(v) for v in variables if v.shape == matrix.shape and not v.symmetric]
        remedy = (
            f"Declare {plain[0]} with symmetric=True, or write" if plain else "Use symmetric=True, or write"
        )
        raise NotSymmetric(
            f"{user} needs a symmetric matrix, and this one is not. {remedy} (E + E.T) / 2.", culprit
        )


class NotSymmetric(ShapeError, CurvatureError):
    """A matrix inequality or an eigenvalue of a matrix that is not symmetric."""
