"""Text in a model: the names that sizes and arrays carry, text as an index, and comparisons of text."""

from __future__ import annotations

import json
import weakref
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from ncmodel.arrays import Array
from ncmodel.errors import DataError, ParseError
from ncmodel.expressions.axes import Axes, Axis, AxisLabels, axes_of, axis_labels, own_axes
from ncmodel.expressions.constraints import Constraint
from ncmodel.expressions.expression import Expression
from ncmodel.language.data import Cells, Table
from ncmodel.language.data.cells import as_seen, folded, rough_value
from ncmodel.language.data.grid import TRUTHS
from ncmodel.language.data.table import matches
from ncmodel.language.wording import choices, listing, quoted, warn

_ANSWERS = {"yes", "no", "y", "n", "true", "false"}  # whose case never matters
_NO_TEXT = {"", "n/a", "#n/a", "nan"}  # "NA" and "none" may be categories


class Size(int):
    """A length that knows which axis it measures."""

    axis: Callable[[], Axis | None]

    @staticmethod
    def of(length: int, axis: Callable[[], Axis | None]) -> Size:
        size = Size(length)
        size.axis = axis
        return size

    def labels(self) -> AxisLabels | None:
        return axis_labels(self.axis())


class AxisNames:
    """The names along the axes of a model's values. It keeps no array alive."""

    def __init__(self) -> None:
        self._known: dict[int, tuple[weakref.ref[Any], Axes]] = {}
        self.ranges: dict[int, tuple[range, Size]] = {}  # each range(size), by its id
        self.sources = 0  # tables, and lists of names

    @property
    def may_clash(self) -> bool:
        return self.sources > 1

    def give(self, value: Any, axes: Axes) -> Any:
        """The value, which from now on has these names."""
        if any(axes) and len(getattr(value, "shape", ())) == len(axes):
            self._known[id(value)] = weakref.ref(value), axes
        return value

    def own(self, value: Any) -> Axes:
        if (known := self._known.get(id(value))) is not None and known[0]() is value:
            return known[1]
        if isinstance(value, Table):
            return value.axes
        return own_axes(value) if isinstance(value, (Expression, Constraint)) else ()

    def of(self, value: Any) -> Axes:
        return axes_of(value, self.own) if isinstance(value, (Expression, Constraint)) else self.own(value)

    def along(self, value: Any, k: int) -> Axis | None:
        """A list or a column of text names its own entries."""
        if k == 0 and (labels := as_names(value)) is not None:
            return labels
        axes = self.of(value)
        return axes[k] if k < len(axes) else None


def out_of_order(one: Axis, other: Axis) -> str:
    """A warning, if two axes from different sources have the same names in different orders."""
    if one.source() is other.source():
        return ""
    first, second = ([] if labels is None else labels.names for labels in (one.labels(), other.labels()))
    if first == second or len(set(first)) < len(first) or set(first) != set(second):
        return ""
    mine, theirs = next((a, b) for a, b in zip(first, second, strict=True) if a != b)
    return (
        f"Entries are paired by position, so {quoted(mine)} meets {quoted(theirs)}: the same names come "
        'in two orders. Look one table up by the names of the other, as in B[A.name, "cost"].'
    )


def texts_in(value: Any) -> list[str] | None:
    """The words of a string, of cells, or of a list of those."""
    if isinstance(value, str):
        return [value]
    if isinstance(value, Cells):
        return value.texts()
    if isinstance(value, list) and value and all(map(is_word, value)):
        return [word for item in value for word in texts_in(item) or ()]
    return None


def is_word(value: Any) -> bool:
    return isinstance(value, str) or (isinstance(value, Cells) and not value.shape)


def text_shape(value: Any) -> tuple[int, ...]:
    return (len(value),) if isinstance(value, list) else tuple(getattr(value, "shape", ()))


def as_names(value: Any) -> AxisLabels | None:
    """A list or a column of text, as the names of an axis."""
    is_text = not isinstance(value, Cells) or value.is_text
    words = texts_in(value) if is_text and len(text_shape(value)) == 1 else None
    return None if words is None else AxisLabels(words, value.title if isinstance(value, Cells) else "")


def packed(names: Sequence[str]) -> Array:
    """Names as bytes, for a saved model's file of arrays."""
    return np.frombuffer(json.dumps(list(names)).encode(), np.uint8)


def unpacked(codes: Array) -> list[str] | None:
    try:
        names = json.loads(codes.astype(np.uint8).tobytes())
    except (ValueError, RecursionError):
        return None
    return names if isinstance(names, list) and all(isinstance(name, str) for name in names) else None


def positions(key: Any, axis: Axis | None, owner: str) -> int | Array:
    """Where the names in an index are along an axis."""
    words, labels = texts_in(key) or [], axis_labels(axis)
    if isinstance(key, Cells) and (labels is None or not key.is_text):
        raise key.fault()
    if labels is None:
        raise ParseError(
            f"There is no {quoted(words[0])} in {owner}, which has no names along this axis. Index it by "
            "position, as in [0], or take its size from a table with names, as in rows(T)."
        )
    found: dict[str, int] = {}
    for word in dict.fromkeys(words):
        places = labels.positions.get(word) or matches(word, labels.names)
        where = f"{key.place(words.index(word))}: " if isinstance(key, Cells) and len(places) != 1 else ""
        if not places:
            raise DataError(f"{where}There is no {quoted(word)} in {owner}. {choices(word, labels.names)}")
        if len(places) > 1:
            raise DataError(
                f"{where}{quoted(word)} is there {len(places)} times in {owner}. Pick one by position, as in "
                f'[{places[0]}], or name the rows by another column with read(..., key="NAME").'
            )
        found[word] = places[0]
    return (
        np.array([found[word] for word in words]).reshape(text_shape(key))
        if text_shape(key)
        else found[words[0]]
    )


def same_text(left: Any, right: Any) -> bool | Array:
    """left == right, where at least one side is text."""
    if isinstance(left, str) or texts_in(left) is None:
        left, right = right, left
    words, others = texts_in(left), texts_in(right)
    if words is None:
        return _same_number(left, right)
    if others is None:
        return _same_number(right, left) if is_word(left) else _refuse(left)
    if is_word(left) and not is_word(right):
        left, right, words, others = right, left, others, words
    if len(others) == 1 and text_shape(left):
        spellings = _spellings(others[0], words, left)
        return np.array([word in spellings for word in words]).reshape(text_shape(left))
    mine, theirs = (np.array(w, object).reshape(text_shape(v)) for w, v in ((words, left), (others, right)))
    if not mine.ndim and folded(words[0]) in _ANSWERS:
        return folded(words[0]) == folded(others[0])
    same: Array = np.asarray(mine == theirs)
    return same if same.ndim else bool(same)


def _spellings(wanted: str, words: list[str], cells: Any) -> set[str]:
    """The words that count as the one wanted. Case is ignored where it cannot tell categories apart."""
    present = dict.fromkeys(words)
    if folded(wanted) in _NO_TEXT:
        return {word for word in present if folded(word) == folded(wanted)}
    gap = next((word for word in present if folded(word) in _NO_TEXT), None)
    if gap is not None and isinstance(cells, Cells):
        cell, column = f"{quoted(gap)} is a gap" if gap else "the cell is empty", quoted(cells.title)[1:-1]
        raise DataError(
            f"{cells.place(words.index(gap))}: {cell}, so it may or may not be {quoted(wanted)}. Fill it in, "
            f'use read(..., gaps="drop", gaps_in=["{column}"]), or test for it with != "{gap}".'
        )
    alike = {word for word in present if folded(word) == folded(wanted)}
    same = {word for word in alike if as_seen(word) == as_seen(wanted)}
    if not same or folded(wanted) in _ANSWERS:
        if not alike and isinstance(cells, Cells):
            warn(
                f"{cells.table.file}: none of these cells is {quoted(wanted)}. They hold {listing(present)}."
            )
        return alike
    if alike - same:
        others = listing(sorted(alike - same))
        warn(f"{others} is not counted as {quoted(wanted)}. If it should be, spell it so.")
    return same


def _same_number(numbers: Any, word: Any) -> bool | Array:
    """Codes such as "101" are read as numbers, and so is True."""
    (wanted,) = texts_in(word) or [""]
    value = TRUTHS.get(wanted, rough_value(wanted))
    is_plain = isinstance(numbers, (int, float, np.ndarray))
    if not is_plain or (value is None and wanted and np.ndim(numbers)):
        if isinstance(word, Cells):
            raise word.fault()
        raise ParseError(f"Only text can be compared with {quoted(wanted)}. Check which column is meant.")
    same = np.asarray(numbers) == (np.nan if value is None else value)
    return same if np.ndim(same) else bool(same)


def _refuse(text: Any) -> bool:
    raise text.fault() if isinstance(text, Cells) else ParseError("Text cannot be compared with numbers.")
