"""Rows and columns of totals, which would pass for more data. The evidence is their label and their sums."""

from __future__ import annotations

import re
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ncmodel.arrays import Array
from ncmodel.language.data.cells import number
from ncmodel.language.data.grid import Grid

_WORDS = (
    r"(grand |sub[- ]?)?(totals?|totale|totaal|totalt|totaux|sum|summe|suma|somme|soma|(ins)?gesamt\w*"
    r"|average|mean|razem|toplam|итого|всего|合计|合計|总计|Σ)"
)
_TOTAL = re.compile(rf"{_WORDS}\W*", re.I)
_MENTION = re.compile(rf"(?<![^\W_]){_WORDS}(?![^\W_])", re.I)
_WHOLE = re.compile(r"(all|overall|combined|world|avg)\b.*", re.I)
_LABEL_COLUMNS = 3  # a label is looked for in this many, from the left
_SEARCHED_ROWS = 20_000  # in a longer table, only the first and the last row are looked at
_ROUNDED, _EXACT = 5e-3, 1e-9  # relative differences: a labelled total may be that of unrounded figures


class Total(NamedTuple):
    row: int
    label: str
    is_sure: bool


def total_rows(grid: Grid) -> Iterator[Total]:
    """The last row first. A row is sure by a plain label at the foot, or by a label and its sums."""
    count, numeric = len(grid.values), grid.layout.numeric
    ends = {i: grid.row(i)[1][:_LABEL_COLUMNS] for i in (0, count - 1)}
    cells = [(i, cell) for i, row in ends.items() for cell in row]
    for j in range(min(grid.layout.width, _LABEL_COLUMNS)) if count <= _SEARCHED_ROWS else ():
        if (j in grid.unread or j in grid.faulty) and _MENTION.search("\n".join(set(grid.texts(j)))):
            cells += enumerate(grid.texts(j))
    named = dict(sorted((i, cell) for i, cell in cells if _MENTION.search(cell[:200])))
    if named or count <= _SEARCHED_ROWS:
        grid.read(numeric)
    columns = [j for j in numeric if j not in grid.unread]
    values = grid.values if len(columns) == grid.layout.width else grid.values[:, columns]
    others = values[[i not in named for i in range(count)]] if named else values[:-1]
    if count - 1 not in named and count > 2:
        is_blank = not ends[count - 1][0] and bool(ends[0][0])
        label = next((cell for cell in ends[count - 1] if cell and number(cell) is None), "")
        if is_blank or _WHOLE.fullmatch(label):
            if _sums_matched(values[-1], values[:-1], _ROUNDED):
                yield Total(count - 1, label, True)
        else:  # 10, 20, 30 is as likely to be chance: it takes a second column, or a longer one
            matched = _sums_matched(values[-1], values[:-1], _EXACT)
            if matched * (count - 2) >= (2 if label else 4) and (label or matched == len(columns)):
                yield Total(count - 1, label, False)
    edges = [-1, *named, count]
    for k in range(len(named), 0, -1):
        i = edges[k]
        groups = (others, values[edges[k - 1] + 1 : i], values[i + 1 : edges[k + 1]])
        adds_up = len(named) < 1000 and any(_sums_matched(values[i], rows, _ROUNDED, True) for rows in groups)
        is_plain = _TOTAL.fullmatch(named[i]) is not None
        if adds_up or is_plain or (i == count - 1 and _MENTION.match(named[i])):
            yield Total(i, named[i], adds_up or (is_plain and i == count - 1))


def _sums_matched(row: Array, others: Array, tolerance: float, or_means: bool = False) -> int:
    """In how many columns the row is the sum of the others; 0 unless that is at least half of its own."""
    if len(others) < 2:
        return 0
    with np.errstate(all="ignore"):
        sums = others.sum(axis=0)
        if np.isnan(sums).any():
            sums = np.nansum(others, axis=0)
        is_sum = np.abs(row - sums) <= tolerance * np.abs(row)
        if or_means:
            is_sum |= np.abs(row - sums / len(others)) <= tolerance * np.abs(row)
    is_filled = np.isfinite(row) & (row != 0)
    matched = sum(np.count_nonzero(others[:, j]) > 1 for j in np.flatnonzero(is_sum & is_filled))
    return int(matched) if 2 * matched >= is_filled.sum() else 0


def total_column(names: list[str], columns: list[int], values: Array) -> int | None:
    """The one of these columns that is named as a total, and is the sum of the rest."""
    for j in columns if len(columns) > 2 else ():
        if j < len(names) and _MENTION.search(names[j]):
            block = values[:_SEARCHED_ROWS, columns]
            if np.allclose(block.sum(axis=1), 2 * values[:_SEARCHED_ROWS, j], rtol=_ROUNDED, atol=0):
                return j
    return None
