"""Positions in a model's text, and errors that point at them."""

from __future__ import annotations

import unicodedata
from dataclasses import dataclass, field
from typing import Any, NamedTuple, TypeVar

from ncmodel.errors import NcmodelError, SolverError
from ncmodel.expressions.text import printable

ErrorT = TypeVar("ErrorT", bound=NcmodelError)
_CONTEXT = 70  # characters shown on either side of the caret, where a line is long


class Span(NamedTuple):
    start: int
    end: int


@dataclass(frozen=True)
class Source:
    file: str
    text: str = field(repr=False)

    def line_of(self, offset: int) -> int:
        return self.text.count("\n", 0, offset) + 1

    def point(self, error: ErrorT, span: Span, advice: str = "") -> ErrorT:
        """The same error, with its file, line and column, and the line itself over a caret."""
        if hasattr(error, "column"):
            return error
        start = span.start
        begin = self.text.rfind("\n", 0, start) + 1
        finish = self.text.find("\n", start) % (len(self.text) + 1)
        left, right = max(begin, start - _CONTEXT), min(finish, start + _CONTEXT)
        before = "..." * (left > begin) + _visible(self.text[left:start])
        after = _visible(self.text[start:right]) + "..." * (right < finish)
        carets = "^" * max(terminal_width(_visible(self.text[start : min(span.end, right)])), 1)
        line, column = self.line_of(start), start - begin + 1
        message = f"{error} {advice}".rstrip()
        excerpt = f"    {before}{after}\n    {' ' * terminal_width(before)}{carets}"
        error.args = (f"{self.file}:{line}:{column}: {message}\n{excerpt}",)
        vars(error).update(file=self.file, line=line, column=column)
        return error


def _visible(text: str) -> str:
    return printable("".join(" " if c.isspace() else c for c in text))


def terminal_width(text: str) -> int:
    """In terminal cells."""
    return sum(0 if unicodedata.combining(c) else 1 + (unicodedata.east_asian_width(c) in "WF") for c in text)


def mark(built: Any, span: Span) -> None:
    """Note where an expression or a constraint was written, and with it the new nodes inside it."""
    pending = [built]
    while pending:
        node = pending.pop()
        if "source_span" not in node.__dict__ and (node.args or node is built):
            node.source_span = span
            pending += node.args


@dataclass(frozen=True)
class Locator:
    """Points the errors that compiling and solving raise at the text behind their culprit."""

    source: Source
    objective: Span
    options: dict[str, Span]

    def __call__(self, error: ErrorT) -> ErrorT:
        for culprit in error.culprits:
            for node in (culprit, getattr(culprit, "origin", None)):
                if (span := getattr(node, "source_span", None)) is not None:
                    return self.source.point(error, span)
        if isinstance(error, SolverError) and not error.culprits:
            # It may be about an argument of the call, which the file knows nothing of.
            words = str(error).replace("'", " ").replace('"', " ").replace(",", " ").split()
            spans = [span for word, span in self.options.items() if word in words or f"{word}." in words]
            return self.source.point(error, spans[0]) if spans else error
        return self.source.point(error, self.objective) if error.culprits else error
