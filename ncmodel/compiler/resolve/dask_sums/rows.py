"""Which nodes are sums over the samples of a Dask array, and which treat each sample by itself."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from typing import NamedTuple, NoReturn

from ncmodel.atoms.arithmetic import Multiply
from ncmodel.atoms.layout import Concatenate, Index, Reshape, Transpose, reshaped
from ncmodel.atoms.norms import Norm
from ncmodel.atoms.powers import FixedPower
from ncmodel.atoms.products import Einsum, MatMul
from ncmodel.atoms.reductions import SumSquares
from ncmodel.atoms.sums import Cumsum, Sum
from ncmodel.atoms.tags import Tag
from ncmodel.errors import DataError
from ncmodel.expressions.atom import Elementwise, RowReduction
from ncmodel.expressions.expression import Expression
from ncmodel.expressions.graph import walk
from ncmodel.expressions.partitioned import ALLOWED, is_partitioned
from ncmodel.expressions.text import text


class Total(NamedTuple):
    """node = sum(summand) ** power. Sums of one level do not depend on each other."""

    node: Expression
    summand: Expression
    power: float
    level: int


class Survey:
    """`spread` holds the nodes whose entries lie on the workers, and `totals` the sums that collect them."""

    def __init__(self, order: Sequence[Expression], roots: Iterable[Expression]) -> None:
        self.spread: set[Expression] = set()
        self.totals: dict[Expression, Total] = {}
        levels: dict[Expression, int] = {}
        for node in order:
            levels[node] = max((levels.get(arg, 0) + (arg in self.totals) for arg in node.args), default=0)
            if isinstance(node, FixedPower) and (root := self.totals.get(node.args[0])) and root.power != 1:
                self.totals[node] = root._replace(node=node, power=root.power * node.exponent)
            elif is_partitioned(node) or any(arg in self.spread for arg in node.args):
                summand = summand_of(node)
                if summand is None:
                    self.spread.add(node)
                else:
                    for new in walk([summand], levels.__contains__):
                        if new not in levels and not self.spread.isdisjoint(new.args):
                            self.spread.add(new)
                    self.totals[node] = Total(
                        node, summand, 0.5 if isinstance(node, Norm) else 1, levels[node]
                    )
        for root_node in roots:
            if root_node in self.spread:
                self.check_rows(root_node)
                refuse(root_node, "has an entry for each row of a Dask array, and is not summed")
        for total in self.totals.values():
            self.check_rows(total.summand)

    def below(self, summands: Iterable[Expression]) -> list[Expression]:
        """Down to the Dask arrays and the local operands."""
        return walk(summands, lambda node: node not in self.spread)

    def check_rows(self, summand: Expression) -> None:
        order = self.below([summand])
        for node in order:
            if node.args and node in self.spread:
                rows = by_rows(node)
                if rows is None or any(
                    a in self.spread and not r for a, r in zip(node.args, rows, strict=True)
                ):
                    for user in order:  # a step inside an atom has no text of its own
                        if any(arg is node for arg in user.args) and is_internal(node):
                            node = user
                    refuse(node, "does not treat each row of a Dask array by itself")


def is_internal(node: Expression) -> bool:
    return node.written is None or node.written is node.args[0].written


def refuse(node: Expression, fault: str) -> NoReturn:
    raise DataError(f"{text(node)} {fault}. {ALLOWED}", node)


def unmoved(x: Expression) -> Expression:
    """Before the steps that keep the order of its entries."""
    while isinstance(x, Reshape) or (isinstance(x, Transpose) and x.size == max(x.shape, default=1)):
        x = x.args[0]
    return x


def summand_of(node: Expression) -> Expression | None:
    """The expression whose entries the node adds up."""
    if node.size != 1 or not node.args:
        return None
    x = unmoved(node.args[0])
    if isinstance(node, Sum):
        return x
    if isinstance(node, SumSquares) or (isinstance(node, Norm) and node.p == 2):
        return FixedPower(x, 2.0)
    if isinstance(node, MatMul):
        a, b = map(unmoved, node.args)
        shape = max(a.shape, b.shape, key=lambda shape: (shape[:1] != (1,), len(shape)))
        return Multiply(reshaped(a, shape), reshaped(b, shape))
    return None


def by_rows(node: Expression) -> list[bool] | None:
    """For each argument, whether row i of the node reads only its row i; if not, it reads all of it."""
    if not node.shape:
        return None
    x = node.args[0]
    if isinstance(node, Elementwise):
        return [arg.ndim == node.ndim and arg.shape[0] == node.shape[0] for arg in node.args]
    if isinstance(node, MatMul):
        return [True, False] if x.ndim == 2 else None
    if isinstance(node, Einsum):
        places = [word.find(node.output[0]) for word in node.inputs]
        return None if max(places) > 0 else [place == 0 for place in places]
    keeps_rows = (
        (isinstance(node, Sum) and 0 not in node.axes)
        or (isinstance(node, (Cumsum, Concatenate)) and node.axis != 0)
        or (isinstance(node, Transpose) and node.axes[0] == 0)
        or (isinstance(node, (Reshape, RowReduction)) and x.shape[:1] == node.shape[:1])
        or (isinstance(node, Tag) and (node.tag, node.m, node.M) == ("smooth", None, None))
        or (isinstance(node, Index) and takes_all_rows(node))
    )
    return [True] * len(node.args) if keeps_rows else None


def takes_all_rows(node: Index) -> bool:
    first, *rest = node.key or (Ellipsis,)
    picks = [part for part in rest if part is not None]
    # NumPy moves several index arrays to the front, ahead of the rows.
    if not node.is_basic and sum(not isinstance(part, slice) for part in picks) > 1:
        return False
    if first is Ellipsis:
        return len(picks) < node.args[0].ndim
    return isinstance(first, slice) and first == slice(None)
