"""Names for the positions along an axis, and how they pass through indexing, sums and products.

`Expression` calls this module, so it reads the nodes' public attributes and imports none of their classes.
"""

from __future__ import annotations

import itertools
from collections.abc import Callable, Iterator, Sequence
from functools import cached_property
from typing import Any, Protocol, TypeAlias

import numpy as np

from ncmodel.arrays import Array, Shape
from ncmodel.errors import UsageError
from ncmodel.expressions.data import dense
from ncmodel.expressions.graph import walk
from ncmodel.expressions.labels import is_pandas
from ncmodel.expressions.text import RELATIONS, text
from ncmodel.extras import require


class Axis(Protocol):
    """Labels, or a promise of them: a long table's are read only if an answer needs them."""

    def labels(self) -> AxisLabels | None: ...

    def source(self) -> AxisLabels | None:
        """The labels that these were picked from."""

    def take(self, positions: slice | Array) -> Axis: ...


Axes: TypeAlias = tuple[Axis | None, ...]  # empty where no axis has names

_ENTRYWISE = {
    "+", "-", "*", "/", "**", "negate", *RELATIONS,
    "abs", "pos", "neg", "maximum", "minimum", "mcp", "scad", "cumsum", "smooth", "prox", "constraint",
}  # fmt: skip
_PRODUCTS = ("@", "matmul")
_REDUCTIONS = {
    "sum", "mean", "prod", "max", "min", "std", "var", "log_sum_exp", "norm", "norm1", "norm2", "norm_inf",
}  # fmt: skip


class AxisLabels:
    """`keys` are strings, or a pandas index. The title says what they name, such as "ingredient"."""

    def __init__(self, keys: Any, title: str = "") -> None:
        self.keys, self.title = keys, title

    @cached_property
    def names(self) -> list[str]:
        if isinstance(self.keys, list):
            return self.keys
        if self.keys.nlevels > 1:
            return [", ".join(map(str, key)) for key in self.keys]
        return [str(key) for key in self.keys.astype(str)]

    @cached_property
    def positions(self) -> dict[str, list[int]]:
        found: dict[str, list[int]] = {}
        for position, name in enumerate(self.names):
            found.setdefault(name, []).append(position)
        return found

    def labels(self) -> AxisLabels:
        return self

    source = labels

    def take(self, positions: slice | Array) -> Axis:
        return Deferred(self.labels, range(len(self.keys))).take(positions)

    def to_pandas(self) -> Any:
        if isinstance(self.keys, list):
            return pandas().Index(self.keys, name=self.title or None)
        return self.keys


class Deferred:
    """Some of the labels that `source` will give."""

    def __init__(self, source: Callable[[], AxisLabels | None], picked: range | Array) -> None:
        self._source, self._picked = source, picked

    @cached_property
    def _labels(self) -> AxisLabels | None:
        whole, picked = self._source(), self._picked
        if whole is None or (isinstance(picked, range) and picked == range(len(whole.keys))):
            return whole
        keys = [whole.keys[k] for k in picked] if isinstance(whole.keys, list) else whole.keys[list(picked)]
        return AxisLabels(keys, whole.title)

    def labels(self) -> AxisLabels | None:
        return self._labels

    def source(self) -> AxisLabels | None:
        return self._source()

    def take(self, positions: slice | Array) -> Axis:
        picked = self._picked
        if isinstance(positions, slice):
            return self if positions == slice(None) else Deferred(self._source, picked[positions])
        if isinstance(picked, np.ndarray):
            return Deferred(self._source, picked[positions])
        steps = np.flatnonzero(positions) if positions.dtype == bool else positions % len(picked)
        return Deferred(self._source, picked.start + picked.step * steps)


class Repeated(list[Any]):
    """What a loop made, with a name for each pass."""

    labels: AxisLabels | None = None


def pandas() -> Any:
    return require("pandas", "pandas", "to_pandas")


def as_labels(size: object) -> AxisLabels | None:
    """What a size carries, if it is a pandas index or already labels."""
    if hasattr(size, "nlevels") and hasattr(size, "name"):
        return AxisLabels(size, "" if size.name is None else str(size.name))
    return size if isinstance(size, AxisLabels) else None


def labelled_shape(shape: Any) -> tuple[Any, Axes]:
    """The shape with each index replaced by its length, and the labels."""
    sizes = shape if isinstance(shape, (tuple, list)) else [shape]
    axes = tuple(map(as_labels, sizes))
    if not any(axes):
        return shape, ()
    return tuple(len(axis.keys) if axis else size for size, axis in zip(sizes, axes, strict=True)), axes


def pandas_axes(data: object) -> Axes:
    """Of a Series or a DataFrame. Its default index, 0 to n - 1, names nothing."""
    return _index_axes(getattr(data, "axes", ())) if is_pandas(data) else ()


def _index_axes(indexes: Sequence[object]) -> Axes:
    axes = tuple(None if _only_counts(index) else as_labels(index) for index in indexes)
    return axes if any(axes) else ()


def _only_counts(index: object) -> bool:
    return (getattr(index, "start", None), getattr(index, "step", None)) == (0, 1)


def merged_axes(shape: Shape, operands: Sequence[tuple[Shape, Axes]]) -> Axes:
    """Each axis has the names of the first operand that runs along it."""
    found: list[Axis | None] = [None] * len(shape)
    for own, axes in operands:
        for k in range(-min(len(axes), len(shape)), 0):
            if found[k] is None and own[k] == shape[k]:
                found[k] = axes[k]
    return tuple(found) if any(found) else ()


def aligned_axes(operands: Sequence[tuple[Shape, Axes]]) -> Iterator[tuple[Axis, Axis]]:
    """The named axes that an entrywise operation pairs."""
    for (shape, axes), (other_shape, others) in itertools.pairwise(each for each in operands if each[1]):
        for k in range(-min(len(axes), len(others)), 0):
            if (one := axes[k]) and (other := others[k]) and one is not other and shape[k] == other_shape[k]:
                yield one, other


def indexed_axes(axes: Axes, key: Any) -> Axes:
    """After whole numbers, slices and at most one vector of positions."""
    parts = list(key) if isinstance(key, tuple) else [key]
    named = sum(part is not None and part is not Ellipsis for part in parts)
    rest = next((k for k, part in enumerate(parts) if part is Ellipsis), len(parts))
    parts[rest : rest + 1] = [slice(None)] * (len(axes) - named)
    found: list[Axis | None] = []
    remaining, vectors = list(axes), 0
    for part in parts:
        if part is None:
            found.append(None)
            continue
        if not remaining:
            return ()
        axis = remaining.pop(0)
        if not isinstance(part, (int, slice)):
            part = np.asarray(part)
            vectors += part.ndim
            if vectors > 1 or len(axes) > 2 or part.dtype.kind not in "biu":  # NumPy may move or merge axes
                return ()
        if isinstance(part, slice) or np.ndim(part):
            found.append(axis and axis.take(part))
    return tuple(found) if any(found) else ()


def own_axes(node: Any) -> Axes:
    """Those that the node was given, or that came with its pandas data."""
    axes: Axes = node.__dict__.get("axis_labels", ())
    return axes or (_index_axes(data.axes) if (data := node.__dict__.get("labels")) else ())


def axis_labels(axis: Axis | None) -> AxisLabels | None:
    return None if axis is None else axis.labels()


def axes_of(root: Any, known: Callable[[Any], Axes] = own_axes) -> Axes:
    """The names along the axes of an expression or a constraint, from those that `known` has for nodes."""
    return _of_each(walk([root], lambda node: not node.shape or known(node)), known)[id(root)]


def paired_axes(roots: Sequence[Any], known: Callable[[Any], Axes]) -> Iterator[tuple[Any, Axis, Axis]]:
    """Each node that pairs the entries along two named axes, with those axes."""
    nodes = walk(roots)
    found = _of_each(nodes, known)
    for node in nodes:
        name, operands = node.written and node.written.name, _operands(node, found)
        if name in _PRODUCTS and len(operands) == 2:
            (left, rows), (right, columns) = operands
            operands = [(left[-1:], rows[-1:]), (right[:1], columns[:1])]
        if name in _PRODUCTS or name in _ENTRYWISE:
            yield from ((node, *pair) for pair in aligned_axes(operands))


def _of_each(nodes: Sequence[Any], known: Callable[[Any], Axes]) -> dict[int, Axes]:
    found: dict[int, Axes] = {}
    for node in nodes:
        axes = (known(node) or _derived(node, _operands(node, found))) if node.shape else ()
        found[id(node)] = axes if len(axes) == len(node.shape) else ()
    return found


def _operands(node: Any, found: dict[int, Axes]) -> list[tuple[Shape, Axes]]:
    args = (
        () if node.written is None else node.args if node.written.name == "constraint" else node.written.args
    )
    return [(arg.shape, found.get(id(arg), ())) for arg in args if hasattr(arg, "written")]


def labels_along(root: Any, known: Callable[[Any], Axes] = own_axes) -> tuple[AxisLabels | None, ...]:
    """One entry for each axis."""
    return tuple(map(axis_labels, axes_of(root, known))) or (None,) * len(root.shape)


def _derived(node: Any, operands: list[tuple[Shape, Axes]]) -> Axes:
    if not any(axes for _, axes in operands):
        return ()
    name, args, options = node.written
    padded = [axes or (None,) * len(shape) for shape, axes in operands]
    first = padded[0]
    if name == "[]":
        return indexed_axes(first, args[1])
    if name == "T" or (name == "transpose" and len(args) == 1 and not options):
        return first[::-1]
    if name in _PRODUCTS and len(padded) == 2 and max(map(len, padded)) <= 2:
        return first[:-1] + padded[1][1:]
    if name == "outer" and len(padded) == 2:
        return first + padded[1]
    if name == "cov" and len(first) == 2 and len(args) == 1 and "rowvar" not in options:
        return first[1:] * 2
    if name == "diag" and len(first) == 1:
        return first * 2 if node.shape[0] == operands[0][0][0] else ()
    if name in _REDUCTIONS:
        place = 2 if name == "norm" else 1
        axis = options.get("axis", args[place] if len(args) > place else None)
        if not isinstance(axis, (int, np.integer)) or len(first) < 2:
            return ()
        axis = int(axis) % len(first)
        return first[:axis] + (None,) * (len(node.shape) == len(first)) + first[axis + 1 :]
    is_entrywise = name in _ENTRYWISE or (hasattr(node, "partial") and operands[0][0] == node.shape)
    return merged_axes(node.shape, operands) if is_entrywise else ()


def pandas_indexes(labels: Sequence[AxisLabels | None], shape: Shape) -> list[Any]:
    pairs = zip(labels, shape, strict=True)
    return [pandas().RangeIndex(size) if axis is None else axis.to_pandas() for axis, size in pairs]


def flat_index(labels: Sequence[AxisLabels | None], shape: Shape) -> Any:
    """A pandas index with one entry for each of an array's, row by row."""
    indexes = pandas_indexes(labels, shape) or [pandas().RangeIndex(1)]
    if len(indexes) == 1:
        return indexes[0]
    return pandas().MultiIndex.from_product([index.to_flat_index() for index in indexes])


def as_pandas(data: Array, labels: Sequence[AxisLabels | None], name: str) -> Any:
    """A DataFrame for a matrix, and a Series for any other array."""
    if data.ndim == 2:
        return pandas().DataFrame(data, *pandas_indexes(labels, data.shape), copy=True)
    return pandas().Series(data.ravel(), flat_index(labels, data.shape), name=name, copy=True)


def value_as_pandas(expression: Any) -> Any:
    """The value with the names of its axes: a DataFrame for a matrix, and otherwise a Series."""
    if (value := expression.value) is None:
        raise UsageError(f"{text(expression)} has no value yet: solve the problem first.", expression)
    return as_pandas(np.asarray(dense(value)), labels_along(expression), text(expression))
