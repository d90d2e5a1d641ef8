"""Numbers as spreadsheets spell them, and the evidence that they give of the decimal mark."""

from __future__ import annotations

import math
import re
from typing import NamedTuple

_ASCII = str.maketrans(
    "０１２３４５６７８９．，＋－−–‐‑\u00a0\u202f\u2009’",
    "0123456789.,+-----   '",
    "\ufeff\u200b\u200e\u200f\x00",
)
_EXPONENT = r"(?P<exponent>[eE][+-]?\d+|[dD][+-]\d+)?"
_SPELLINGS = {
    mark: re.compile(
        rf"(?P<whole>\d*|[1-9]\d{{0,2}}(?P<group>[{other} '])(?:\d{{3}}(?P=group))*\d{{3}}"
        rf"|[1-9]\d?(?:,\d\d)+,\d{{3}})(?:[{mark}](?P<fraction>\d*))?{_EXPONENT}",
        re.ASCII,
    )
    for mark, other in (".,", ",.")
}
_MISSING = re.compile(r"n/?a|n\.a\.|[+-]?nan|null|none|missing|[-?.–—]+|#[A-Z/0]+[!?]|#N/?[AV]|#{3,}", re.I)
_DAMAGED_NUMBER = re.compile(r"(ca\.?|approx\.?|about|circa)?[^\w#]*\d", re.I)


class Number(NamedTuple):
    """A cell's value if the decimal mark is a point, and if it is a comma; None where it cannot be."""

    with_point: float | None
    with_comma: float | None

    @property
    def mark(self) -> str | None:
        """The decimal mark that this spelling proves."""
        return "." if self.with_comma is None else "," if self.with_point is None else None


def number(cell: str) -> Number | None:
    text = (cell if cell.isascii() else cell.translate(_ASCII)).strip(" \t\n\x00")
    sign = 1.0
    if text.startswith(("+", "-")):
        sign, text = (-1.0 if text[0] == "-" else 1.0), text[1:]
    elif text.endswith("-"):
        sign, text = -1.0, text[:-1]
    elif text.startswith("(") and text.endswith(")"):  # as accountants write a loss
        sign, text = -1.0, text[1:-1]
    if text.lower() in ("inf", "infinity"):
        return Number(sign * math.inf, sign * math.inf)
    readings = Number(_reading(text, ".", sign), _reading(text, ",", sign))
    return None if readings == (None, None) else readings


def _reading(text: str, mark: str, sign: float) -> float | None:
    match = _SPELLINGS[mark].fullmatch(text)
    if match is None or not (match["whole"] or match["fraction"]) or mark in match["whole"]:
        return None
    whole = match["whole"] if match["whole"].isdigit() else re.sub(r"\D", "", match["whole"])
    value = float(f"{whole or 0}.{match['fraction'] or 0}e{(match['exponent'] or 'e0')[1:]}")
    return sign * value if math.isfinite(value) else None


def is_missing(cell: str) -> bool:
    """Whether the cell is one of the usual ways to say that there is no value."""
    return _MISSING.fullmatch(cell) is not None


def is_name(cell: str) -> bool:
    """Whether the cell could head a column, as opposed to being a value, however badly typed."""
    return bool(cell) and not is_missing(cell) and not _DAMAGED_NUMBER.match(cell) and number(cell) is None
