"""The model at its parameters' current values: constants folded, equal nodes shared, tags set aside."""

from __future__ import annotations

from collections.abc import Hashable, Iterable
from typing import Any

import numpy as np
import scipy.sparse as sp

from ncmodel.atoms.tags import Indicator, Tag
from ncmodel.compiler.model.identities import rewritten
from ncmodel.errors import DataError, DomainError, ParameterError
from ncmodel.expressions.atom import Atom
from ncmodel.expressions.expression import Expression
from ncmodel.expressions.graph import walk
from ncmodel.expressions.leaves import Constant, Parameter
from ncmodel.expressions.text import text


class Resolver:
    """Maps nodes to their resolved forms, in which whatever has no variable is a `Constant`."""

    def __init__(self) -> None:
        self.resolved: dict[Expression, Expression] = {}
        self.shared: dict[Hashable, Expression] = {}
        self.constants: dict[Any, list[Constant]] = {}

    def copy(self) -> Resolver:
        twin = type(self)()
        twin.resolved, twin.shared = self.resolved.copy(), self.shared.copy()
        twin.constants = {key: alike.copy() for key, alike in self.constants.items()}
        return twin

    def __call__(self, root: Expression) -> Expression:
        if root not in self.resolved:
            self.add([root])
        return self.resolved[root]

    def add(self, roots: Iterable[Expression]) -> None:
        resolved = self.resolved
        for node in walk(roots, resolved.__contains__):
            if node not in resolved:
                resolved[node] = (
                    self.resolve_atom(node) if isinstance(node, Atom) else self.resolve_leaf(node)
                )

    def resolve_leaf(self, leaf: Expression) -> Expression:
        if isinstance(leaf, Parameter):
            if leaf.value is None:
                raise ParameterError(f"The parameter {text(leaf)} has no value: set its .value.", leaf)
            constant = Constant(leaf.value, leaf.name)
            constant.origin = leaf
            return constant
        return self.share_constant(leaf) if isinstance(leaf, Constant) else leaf

    def resolve_atom(self, node: Atom) -> Expression:
        args = [self.resolved[arg] for arg in node.args]
        if isinstance(node, Tag) and node.m is None and node.M is None:
            return args[0]
        if isinstance(node, Indicator):  # its constraints are taken apart from the objective
            return Constant(0.0)
        key: Any = (type(node), node.shape, node.settings(), *map(id, args))
        if key not in self.shared:
            same = all(new is old for new, old in zip(args, node.args, strict=True))
            result = self.simplify(node if same else node.with_args(args))
            self.resolved.setdefault(result, result)
            self.shared[key] = result
        return self.shared[key]

    def simplify(self, node: Atom) -> Expression:
        if not node.size:
            return Constant(np.zeros(node.shape))
        if not node.degree and not node.opaque:
            return self.share_constant(folded(node))
        for arg in node.args:
            if isinstance(arg, Constant) and not node.opaque:
                arg.require_finite()
        simpler = node.simplified()
        if simpler is node:
            simpler = rewritten(node)
        if simpler is node or simpler in self.resolved:
            return simpler if simpler is node else self.resolved[simpler]
        if simpler.args and simpler.origin is None:  # a new node: let it print as the user's does
            simpler.written, simpler.origin = node.written, node if node.origin is None else node.origin
        return self(simpler)

    def share_constant(self, constant: Constant) -> Constant:
        """The first constant with equal data, so that `A @ x` written twice is one product."""
        data = constant.data
        entries = data.data if sp.issparse(data) else data
        if not isinstance(entries, (np.ndarray, np.generic)):
            return self.constants.setdefault(id(data), [constant])[0]
        sample = entries.flat[:: entries.size // 7 + 1].tobytes() if constant.shape else entries.item()
        alike = self.constants.setdefault((constant.shape, type(data), sample), [])
        for known in alike[:4]:
            if not constant.shape or equal_data(known.data, data):
                return known
        alike.append(constant)
        return constant


def equal_data(a: Any, b: Any) -> bool:
    if a is b:
        return True
    if sp.issparse(a):
        return all(
            np.array_equal(getattr(a, part), getattr(b, part)) for part in ("indptr", "indices", "data")
        )
    return np.array_equal(a, b)


def folded(node: Atom) -> Constant:
    node.simplified()  # checks the arguments that were parameters
    args = [arg for arg in node.args if isinstance(arg, Constant)]
    try:
        with np.errstate(all="ignore"):
            constant = Constant(node.evaluate_data(*(arg.data for arg in args)), text(node, 50))
    except DataError:
        raise DomainError(f"{text(node)} is undefined at the data given.", node) from None
    if not constant.is_finite and all(arg.is_finite for arg in args):
        divides = getattr(node, "exponent", None) == -1
        cause = f"The divisor {text(args[0])} is zero" if divides else f"{text(node)} is infinite"
        raise DomainError(f"{cause} at the data given.", node)
    return constant
