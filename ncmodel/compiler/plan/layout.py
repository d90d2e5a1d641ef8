"""A plan as a list of sections, which is shown as text here and as HTML in `display`."""

from __future__ import annotations

import textwrap
from collections.abc import Sequence
from typing import NamedTuple

WIDTH = 80
MOST_ROWS = 30


class Row(NamedTuple):
    cells: Sequence[str]
    note: str = ""  # stands under the row


class Section(NamedTuple):
    """With `headings` it is a table, whose column `wraps` takes the room that the others leave."""

    title: str
    rows: list[Row]
    headings: Sequence[str] = ()
    wraps: int = -1


def as_text(sections: Sequence[Section]) -> str:
    return "\n\n".join(
        "\n".join([*filter(None, [each.title]), *_lines(each)]) for each in sections if each.rows
    )


def _lines(section: Section) -> list[str]:
    rows, count = section.rows, len(section.rows[0].cells)
    wraps = section.wraps % count
    if len(rows) > MOST_ROWS:
        more = [f"... and {len(rows) - MOST_ROWS + 1} more" * (j == wraps) for j in range(count)]
        rows = [*rows[: MOST_ROWS - 1], Row(more)]
    rows = [Row(section.headings), *rows] if section.headings else rows
    widths = [max(len(row.cells[j]) for row in rows) for j in range(count)]
    widths[wraps] = min(widths[wraps], WIDTH - (sum(widths) - widths[wraps]) - 2 * count)
    if section.headings:
        rows.insert(1, Row(["-" * width for width in widths]))
    lines, margin = [], " " * (2 + sum(widths[:wraps]) + 2 * wraps)
    hanging = "  " * (bool(section.headings) or count == 1)
    for cells, note in rows:
        head, *tail = textwrap.wrap(
            cells[wraps], widths[wraps], subsequent_indent=hanging, break_on_hyphens=False
        ) or [""]
        first = [*cells[:wraps], head, *cells[wraps + 1 :]]
        lines.append(("  " + "  ".join(map(str.ljust, first, widths))).rstrip())
        lines += [margin + line for line in tail]
        lines += textwrap.wrap(note, WIDTH, initial_indent="    ", subsequent_indent="    ")
    return lines
