"""Convexity in the order of positive semidefinite matrices."""

from __future__ import annotations

from typing import Any

import numpy as np
import scipy.sparse as sp

from ncmodel.atoms.arithmetic import Combination, Multiply
from ncmodel.atoms.layout import Reshape, Scatter, Transpose
from ncmodel.atoms.products import MatMul
from ncmodel.compiler.curvature.prover import Prover, summands
from ncmodel.expressions.data import is_operator
from ncmodel.expressions.expression import Expression
from ncmodel.expressions.leaves import Constant, Variable
from ncmodel.linalg.definite import is_semidefinite

Factor = tuple[Expression, bool]  # a node, and whether it is transposed
LONGEST = 32  # factors


def factors_of(node: Expression) -> tuple[float, list[Factor]]:
    """The node as a number times a product of matrices. A vector made a row is a transposed column."""
    scale, stack = 1.0, [(node, False)]
    found: list[Factor] = []
    while stack and len(found) <= LONGEST:
        part, flipped = stack.pop()
        x = part.args[0] if part.args else part
        outer = isinstance(part, Multiply) and x.ndim == 2 and (x.shape[1], *part.args[1].shape[:1]) == (1, 1)
        if (isinstance(part, MatMul) or outer) and all(arg.ndim == 2 for arg in part.args):
            stack += [(arg, flipped) for arg in (part.args if flipped else part.args[::-1])]
        elif isinstance(part, Transpose) and part.axes == (1, 0):
            stack.append((x, not flipped))
        elif isinstance(part, Combination) and len(part.args) == 1 and x.shape == part.shape:
            scale *= part.coefficients[0]
            stack.append((x, flipped))
        elif isinstance(part, Reshape) and x.ndim == 1 and 1 in part.shape:
            found.append((x, flipped != (part.shape[0] == 1)))
        else:
            found.append((part, flipped))
    return scale, found


def data_of(factor: Factor) -> Any:
    node, flipped = factor
    if not isinstance(node, Constant) or is_operator(node.data):
        return None
    return node.data.T if flipped else node.data


def are_transposes(a: Factor, b: Factor) -> bool:
    if a[0] is b[0] and (a[1] != b[1] or (isinstance(a[0], Variable) and a[0].symmetric)):
        return True
    left, right = data_of(a), data_of(b)
    if (
        left is None
        or right is None
        or left.shape != right.T.shape
        or sp.issparse(left) != sp.issparse(right)
    ):
        return False
    return bool(abs(left - right.T).max() <= 1e-15 * abs(left).max())


def has_sign(node: Expression, sign: int) -> bool:
    """Whether sign * node is a constant positive semidefinite matrix."""
    data = data_of((node, False))
    return (
        data is not None
        and node.ndim == 2
        and are_transposes((node, False), (node, False))
        and is_semidefinite(data, sign)
    )


def proves_matrix_convex(root: Expression, prover: Prover) -> bool:
    """Sums of B(x).T @ P @ B(x), of g(x) * P, of diag(g(x)), and of C.T @ (any of these) @ C."""
    claims = [(root, 1.0)]
    while claims:
        for part, weight in summands(*claims.pop()).items():
            scale, factors = factors_of(part)
            sign = 1 if scale * weight > 0 else -1
            if len(factors) == 1:
                if factors[0][0] is not part:
                    claims.append((factors[0][0], sign))
                elif not is_convex_term(part, sign, prover):
                    return False
                continue
            half = len(factors) // 2
            if len(factors) > LONGEST or not all(map(are_transposes, factors[:half], factors[::-1])):
                return False
            degree, middle = sum(node.degree for node, _ in factors[:half]), factors[half][0]
            if degree == 0:
                claims.append((middle, sign))
            elif degree > 1 or not (has_sign(middle, sign) if len(factors) % 2 else sign > 0):
                return False
    return True


def is_convex_term(node: Expression, sign: int, prover: Prover) -> bool:
    if node.size == 1:  # broadcast, it multiplies a matrix of ones
        return prover.proves(node, sign)
    if isinstance(node, Scatter) and np.all(node.positions % (node.shape[0] + 1) == 0):
        return prover.proves(node.args[0], sign)
    if isinstance(node, Multiply):
        for scalar, matrix in (node.args, node.args[::-1]):
            if scalar.size == 1 and matrix.shape[:1] == matrix.shape[1:]:
                return any(has_sign(matrix, own) and prover.proves(scalar, own * sign) for own in (1, -1))
    return False
