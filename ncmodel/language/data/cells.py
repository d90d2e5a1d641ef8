"""Numbers as spreadsheets spell them, and the evidence that they give of the decimal mark."""

from __future__ import annotations

import cmath
import math
import re
import unicodedata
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
_CURRENCY = (
    r"[A-Z]{0,2}\$|[€£¥₹₩₽₺₪₫฿₴₦]|USD|EUR|GBP|CHF|JPY|CNY|INR|CAD|AUD|SEK|NOK|DKK|PLN|CZK|BRL|kr\.?|zł|Kč"
)
_UNIT_FIRST = re.compile(rf"(?P<before>[-+(]?) *(?P<unit>{_CURRENCY}) *(?P<after>.+)")
_UNIT_LAST = re.compile(rf"(?P<before>.*[\d.,)]) *(?P<unit>{_CURRENCY}|[%％])(?P<after>[)-]?)")
_DIGITS = r"(?:\d+\.?\d*|\.\d+)(?:e[+-]?\d+)?"
_COMPLEX = re.compile(rf"(?:([+-]?{_DIGITS}) *(?=[+-]))?([+-]?) *({_DIGITS})? ?[ij]", re.ASCII | re.I)
_LONGEST_COMPLEX = 80
_LONGEST_WITH_UNIT = 60
PERCENT = "%"


class Stored(str):
    """A number that a workbook holds as one, so that its spelling raises no doubt."""

    __slots__ = ()


class Number(NamedTuple):
    """A cell's value if the decimal mark is a point, and if it is a comma; None where it cannot be."""

    with_point: float | None
    with_comma: float | None
    unit: str = ""  # a currency, or PERCENT, by which the values are already divided

    @property
    def mark(self) -> str | None:
        """The decimal mark that this spelling proves."""
        return "." if self.with_comma is None else "," if self.with_point is None else None


def number(cell: str) -> Number | None:
    if isinstance(cell, Stored):
        return Number(float(cell), float(cell))
    text = (cell if cell.isascii() else cell.translate(_ASCII)).strip(" \t\n\x00")
    if (plain := _signed(text)) is not None or len(text) > _LONGEST_WITH_UNIT:
        return plain
    if (match := _UNIT_FIRST.fullmatch(text) or _UNIT_LAST.fullmatch(text)) is None:
        return None
    unit, digits = match["unit"].replace("％", PERCENT), match["before"] + match["after"]
    if digits == "-":  # how accountants write a zero
        return Number(0.0, 0.0, unit)
    if (value := _signed(digits, -2 if unit == PERCENT else 0)) is None:
        return None
    groups_by_comma = unit in ("$", "US$", "£") and "," in digits and value.with_point is not None
    return Number(value.with_point, None if groups_by_comma else value.with_comma, unit)


def _signed(text: str, power_of_ten: int = 0) -> Number | None:
    sign = 1.0
    if text.startswith(("+", "-")):
        sign, text = (-1.0 if text[0] == "-" else 1.0), text[1:]
    elif text.endswith("-"):
        sign, text = -1.0, text[:-1]
    elif text.startswith("(") and text.endswith(")"):  # as accountants write a loss
        sign, text = -1.0, text[1:-1]
    if text[:1].isalpha():
        return Number(sign * math.inf, sign * math.inf) if text.lower() in ("inf", "infinity") else None
    with_point, with_comma = (_reading(text, mark, sign, power_of_ten) for mark in ".,")
    return None if with_point is None and with_comma is None else Number(with_point, with_comma)


def _reading(text: str, mark: str, sign: float, power_of_ten: int) -> float | None:
    match = _SPELLINGS[mark].fullmatch(text)
    if match is None or not (match["whole"] or match["fraction"]) or mark in match["whole"]:
        return None
    whole = match["whole"] if match["whole"].isdigit() else re.sub(r"\D", "", match["whole"])
    exponent = (match["exponent"] or "e0")[1:]
    if power_of_ten:  # shifted as text, since 5.2 / 100 is not the nearest number to 0.052
        exponent = str(int(exponent) + power_of_ten)
    value = float(f"{whole or 0}.{match['fraction'] or 0}e{exponent}")
    return sign * value if math.isfinite(value) else None


def complex_number(cell: str) -> complex | None:
    """As NumPy, pandas, MATLAB and Excel write one, with a decimal point: (1.5+2j), 1.5 - 2i, 3+i."""
    text = cell.translate(_ASCII).strip()
    text = text[1:-1].strip() if text.startswith("(") and text.endswith(")") else text
    match = _COMPLEX.fullmatch(text.replace("+-", "-")) if len(text) <= _LONGEST_COMPLEX else None
    if match is None or not (match[1] or match[3]):
        return None
    value = complex(float(match[1] or 0), float(match[2] + (match[3] or "1")))
    return value if cmath.isfinite(value) else None


def rough_value(cell: str) -> float | None:
    """By whichever decimal mark fits, for judging what a row is."""
    value = number(cell)
    return None if value is None else value.with_comma if value.with_point is None else value.with_point


def as_seen(name: str) -> str:
    """A name up to spacing, and to what does not show."""
    return " ".join(unicodedata.normalize("NFKC", name).translate(_ASCII).split())


def folded(name: str) -> str:
    """A name up to case, too."""
    return as_seen(name.replace("_", " ")).casefold()


def is_missing(cell: str) -> bool:
    """Whether the cell is one of the usual ways to say that there is no value."""
    return _MISSING.fullmatch(cell) is not None


def is_name(cell: str) -> bool:
    """Whether the cell could head a column, as opposed to being a value, however badly typed."""
    if not cell or is_missing(cell) or _DAMAGED_NUMBER.match(cell):
        return False
    value = number(cell)
    return value is None or (bool(value.unit) and cell[0].isalpha())  # such as "USD 2020"
