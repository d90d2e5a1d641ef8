"""Quoting users' text in messages, and suggesting what they may have meant."""

from __future__ import annotations

import difflib
import itertools
import warnings
from collections.abc import Iterable

from ncmodel.errors import NcmodelWarning
from ncmodel.expressions.shapes import caller_level
from ncmodel.expressions.text import printable


def warn(message: str) -> None:
    warnings.warn(message, NcmodelWarning, stacklevel=caller_level())


def quoted(text: str, width: int = 60) -> str:
    return "'" + printable(text if len(text) <= width else text[: width - 3] + "...") + "'"


def listing(names: Iterable[str], most: int = 12) -> str:
    shown = [quoted(name) for name in itertools.islice(names, most + 1)]
    return ", ".join([*shown[:most], "..."] if len(shown) > most else shown)


def nearest(name: str, known: Iterable[str]) -> str | None:
    by_folded = {other.casefold(): other for other in itertools.islice(known, 20_000) if len(other) < 200}
    matches = difflib.get_close_matches(name[:200].casefold(), by_folded, n=1, cutoff=0.6)
    return by_folded[matches[0]] if matches else None


def suggestion(name: str, known: Iterable[str], otherwise: str = "") -> str:
    match = nearest(name, known)
    return otherwise if match is None else f"Did you mean {quoted(match)}?"


def choices(name: str, known: Iterable[str]) -> str:
    """The nearest of a few known names, and all of them."""
    names = list(known)
    return f"{suggestion(name, names)} Choose from {listing(names)}.".strip() if names else "There are none."
