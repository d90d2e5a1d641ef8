"""Complex expressions with no variable. They are computed as they stand, and enter the model as real data."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from ncmodel.compiler.realify.operators import Matrix, as_flat, real_form
from ncmodel.compiler.realify.splits import Part, Split
from ncmodel.errors import DataError, DomainError, ParameterError
from ncmodel.expressions.data import conjugate, dense, is_operator
from ncmodel.expressions.expression import Expression
from ncmodel.expressions.graph import walk
from ncmodel.expressions.leaves import Constant, Parameter
from ncmodel.expressions.text import text

Convert = Callable[[Matrix], Matrix]


def value_of(node: Expression) -> Matrix:
    if isinstance(node, Constant):
        node.require_finite()
        return node.data
    for leaf in walk([node], lambda part: not part.has_parameters):
        if isinstance(leaf, Parameter) and leaf.value is None:
            raise ParameterError(f"The parameter {text(leaf)} has no value: set its .value.", leaf)
    try:
        constant = Constant(node.value)
        constant.require_finite()
    except DataError:
        raise DomainError(f"{text(node)} is undefined or infinite at the data given.", node) from None
    return constant.data


def part_of(data: Matrix, k: int) -> Matrix:
    whole = data if sp.issparse(data) else dense(data)
    part: Matrix = (whole.imag if k else whole.real).copy()
    if not isinstance(part, (np.ndarray, np.generic)):
        part.eliminate_zeros()
    return part


class Data(Split):
    """Its real forms are constants, or else parameters that `refresh` keeps up with the user's."""

    def __init__(self, node: Expression) -> None:
        self.node, self.shape = node, node.shape
        self.followers: list[tuple[Parameter, Convert]] = []
        self.forms: dict[tuple[bool, bool, bool], Expression] = {}

    @cached_property
    def value(self) -> Matrix:
        return value_of(self.node)

    @cached_property
    def is_operator(self) -> bool:
        """Whether it may be known only by its products."""
        leaves = (leaf for leaf in walk([self.node]) if not leaf.args and leaf.ndim == 2)
        return len(self.shape) == 2 and any(is_operator(leaf.evaluate_data()) for leaf in leaves)

    def leaf(self, shape: tuple[int, ...], convert: Convert, name: str) -> Expression:
        label = f"{name}({text(self.node, 40)})"
        if not self.node.has_parameters:
            return Constant(convert(self.value), label)
        follower = Parameter(shape, label)
        follower.origin = self.node
        self.followers.append((follower, convert))
        return follower

    def refresh(self) -> None:
        if self.followers:
            value = value_of(self.node)
            for follower, convert in self.followers:
                follower.value = convert(value)

    @cached_property
    def parts(self) -> tuple[Part, Part]:
        re = self.leaf(self.shape, lambda data: part_of(data, 0), "real")
        im = self.leaf(self.shape, lambda data: part_of(data, 1), "imag")
        return (re, None) if is_zero(im) else (None, im) if is_zero(re) else (re, im)

    @cached_property
    def flat(self) -> Expression:
        return self.leaf((2 * self.node.size,), lambda data: as_flat(dense(data)), "parts")

    def form(self, transposed: bool, conjugated: bool, real_input: bool = False) -> Expression:
        """The real form of the matrix."""

        def convert(data: Matrix) -> Matrix:
            data = conjugate(data) if conjugated else data
            return real_form(data.T if transposed else data, real_input)

        if (key := (transposed, conjugated, real_input)) not in self.forms:
            rows, columns = self.shape[:: -1 if transposed else 1]
            self.forms[key] = self.leaf((2 * rows, columns * (2 - real_input)), convert, "parts")
        return self.forms[key]


def is_zero(leaf: Expression) -> bool:
    return isinstance(leaf, Constant) and not (leaf.data.nnz if sp.issparse(leaf.data) else np.any(leaf.data))
