"""Between the lexer and the parser: where statements end, and which names are keywords."""

from __future__ import annotations

from collections.abc import Iterable, Iterator

from lark import Token

from ncmodel.errors import ParseError
from ncmodel.language.source import Source, Span

DECLARATIONS = ("data", "param", "var", "let", "def", "option")
SENSES = {"minimize": "minimize", "minimise": "minimize", "maximize": "maximize", "maximise": "maximize"}
RESERVED = {"for": "FOR", "in": "_IN", "if": "IF", "and": "_AND", "or": "_OR", "not": "NOT"}
CLAUSES = ("start", "bounds", "named")

_CLOSERS = {"LPAR": "RPAR", "LSQB": "RSQB"}
_OPERATORS = {"PLUS", "MINUS", "TIMES", "POWER", "RELATION", "EQUAL", *RESERVED.values()}
_UNFINISHED = _OPERATORS | {"COLON", "SENSE"}
OPERAND_ENDS = {"NAME", "NUMBER", "STRING", "RPAR", "RSQB"}


def statements(tokens: Iterable[Token], source: Source) -> Iterator[Token]:
    """The tokens, with keywords marked and one END after each statement."""
    last: Token | None = None  # of the open statement
    indent, shares_line, has_relation = 0, False, False
    for line in _lines(tokens, source):
        first = line[0]
        if last is not None:
            goes_on = first.type in _OPERATORS and _indent(first, source) > indent
            if shares_line and has_relation and first.type in ("PLUS", "MINUS"):
                # Under "subject to x >= 0", the line "-1 <= y" is the next constraint.
                goes_on = goes_on and all(token.type != "RELATION" for token in line)
            is_new = first.type == "SUBJECT_TO" or _begins_statement(line)
            if is_new or not (goes_on or last.type in _UNFINISHED):
                yield _end_after(last)
                last = None
        if last is None:
            indent, shares_line, has_relation = _indent(first, source), first.type == "SUBJECT_TO", False
            if shares_line:
                yield from (first, _end_after(first))
                line = line[1:]
            _mark_keywords(line)
        if line and line[0].type != "END":
            yield from line
            has_relation = shares_line and (has_relation or any(t.type == "RELATION" for t in line))
            last = None if line[-1].type == "END" else line[-1]
    if last is not None:
        yield _end_after(last)


def _lines(tokens: Iterable[Token], source: Source) -> Iterator[list[Token]]:
    """The tokens of each line that has any. Inside brackets, a line goes on."""
    line: list[Token] = []
    opened: list[Token] = []
    for token in tokens:
        kind = token.type
        if kind == "END":
            if token == ";" and opened:
                message = "A semicolon cannot stand inside brackets. Write a matrix as [[1, 2], [3, 4]]."
                raise source.point(ParseError(message), span_of(token))
            if line and not opened:
                yield [*line, token] if token == ";" else line
                line = []
            continue
        if kind == "NAME" and token in RESERVED and not (line and line[-1].type == "DOT"):
            token.type = RESERVED[token]
        elif kind in _CLOSERS:
            opened.append(token)
        elif kind in ("RPAR", "RSQB"):
            if not opened:
                message = f"This '{token}' closes nothing. Remove it, or add the bracket that opens it."
                raise source.point(ParseError(message), span_of(token))
            opener = opened.pop()
            if _CLOSERS[opener.type] != kind:
                message = (
                    f"This '{token}' does not match the '{opener}' of line {opener.line}. Close that first."
                )
                raise source.point(ParseError(message), span_of(token))
        line.append(token)
    if opened:
        closer = ")" if opened[-1] == "(" else "]"
        message = f"This '{opened[-1]}' is never closed. Add the missing '{closer}'."
        raise source.point(ParseError(message), span_of(opened[-1]))
    if line:
        yield line


def _begins_statement(line: list[Token]) -> bool:
    return line[0] in SENSES or (line[0] in DECLARATIONS and len(line) > 1 and line[1].type == "NAME")


def _mark_keywords(line: list[Token]) -> None:
    if len(line) == 2 and line[0] == "format" and line[1].type == "NUMBER":
        line[0].type = "FORMAT"
    elif line and _begins_statement(line):
        line[0].type = "SENSE" if line[0] in SENSES else line[0].upper()
    if line and line[0].type in ("VAR", "PARAM"):
        depth = 0
        for before, token in zip(line[1:], line[2:], strict=False):
            depth += (token.type in _CLOSERS) - (token.type in _CLOSERS.values())
            is_clause = token in CLAUSES and not depth and before.type in (*OPERAND_ENDS, "COMMA")
            if is_clause and (line[0].type == "VAR" or (token == "named" and before.type != "COMMA")):
                token.type = token.upper()


def _indent(token: Token, source: Source) -> int:
    start = span_of(token).start
    before = source.text[max(start - (token.column or 1) + 1, start - 1000) : start].expandtabs()
    return len(before) - len(before.lstrip())


def _end_after(token: Token) -> Token:
    return Token("END", "", start_pos=token.end_pos, end_pos=token.end_pos)


def span_of(token: Token) -> Span:
    return Span(token.start_pos or 0, token.end_pos or 0)
