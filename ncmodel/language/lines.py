"""Between the lexer and the parser: where statements end, and which names are keywords."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from dataclasses import dataclass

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
    """The tokens, with keywords marked, one END after each statement, and a BLOCK_END after each block."""
    last: Token | None = None  # of the open statement
    indent, shares_line, has_relation = 0, False, False
    blocks = _Blocks(source)
    for line in _lines(tokens, source):
        first = line[0]
        if last is not None:
            goes_on = first.type in _OPERATORS and _indent(first, source) > indent
            if shares_line and has_relation and first.type in ("PLUS", "MINUS"):
                # Under "subject to x >= 0", the line "-1 <= y" is the next constraint.
                goes_on = goes_on and all(token.type != "RELATION" for token in line)
            is_new = first.type == "SUBJECT_TO" or _begins_statement(line) or _block_head(line)
            if is_new or not (goes_on or last.type in _UNFINISHED):
                yield _end_after(last)
                last = None
        if last is None:
            previous, indent = indent, _indent(first, source)
            shares_line, has_relation = first.type == "SUBJECT_TO", False
            yield from blocks.closed_by(first, indent)
            if shares_line:
                yield from (first, _end_after(first))
                line = line[1:]
            while head := _block_head(line):
                blocks.open(line[head - 1], indent, indent > previous, len(line) > head)
                yield from (*line[:head], _end_after(line[head - 1]))
                line = line[head:]
            _mark_keywords(line)
            _join_label(line)
            blocks.check(line)
        if line and line[0].type != "END":
            yield from line
            has_relation = shares_line and (has_relation or any(t.type == "RELATION" for t in line))
            last = None if line[-1].type == "END" else line[-1]
    if last is not None:
        yield _end_after(last)
    yield from blocks.closed_by(Token("END", "", start_pos=len(source.text), end_pos=len(source.text)), -1)


@dataclass
class _Block:
    colon: Token
    indent: int
    may_be_level: bool  # its head is indented already, so its lines may stand level with that
    is_empty: bool


class _Blocks:
    """The `for` and `if` blocks that are open."""

    def __init__(self, source: Source) -> None:
        self.source, self.stack = source, list[_Block]()

    def open(self, colon: Token, indent: int, is_indented: bool, has_body: bool) -> None:
        self.stack.append(_Block(colon, indent, is_indented and not has_body, not has_body))

    def closed_by(self, first: Token, indent: int) -> Iterator[Token]:
        while self.stack:
            block = self.stack[-1]
            if block.is_empty and block.may_be_level and indent == block.indent:
                block.indent -= 1
            if indent > block.indent or first.line == block.colon.line:
                block.is_empty = False
                return
            if block.is_empty:
                message = "This block is empty. Put its constraints on the next lines, indented deeper."
                raise self.source.point(ParseError(message), span_of(block.colon))
            self.stack.pop()
            yield Token("BLOCK_END", "", start_pos=first.start_pos, end_pos=first.start_pos)
            yield _end_after(block.colon)

    def check(self, line: list[Token]) -> None:
        if (
            self.stack
            and line
            and line[0].type in ("DATA", "PARAM", "VAR", "DEF", "OPTION", "SENSE", "REPORT")
        ):
            message = f"A block holds only constraints and lets. Move this '{line[0]}' out of it."
            raise self.source.point(ParseError(message), span_of(line[0]))


def _block_head(line: list[Token]) -> int:
    """How many tokens make up a leading `for ...:` or `if ...:`."""
    depth = 0
    for count, token in enumerate(line if line and line[0].type in ("FOR", "IF") else (), 1):
        depth += (token.type in _CLOSERS) - (token.type in _CLOSERS.values())
        if token.type == "COLON" and not depth:
            is_range = (
                count < len(line) and line[count - 3].type == "_IN" and line[count - 2].type == "NUMBER"
            )
            return 0 if is_range else count  # "for i in 1:n" gets its own message
    return 0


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
    follows = line[1].type if len(line) > 1 else ""
    is_report = line[0] == "report" and follows in ("NAME", "STRING", "NUMBER")
    return line[0] in SENSES or (line[0] in DECLARATIONS and follows == "NAME") or is_report


def _mark_keywords(line: list[Token]) -> None:
    if len(line) == 2 and line[0] == "format" and line[1].type == "NUMBER":
        line[0].type = "FORMAT"
    elif line and _begins_statement(line):
        line[0].type = "SENSE" if line[0] in SENSES else line[0].upper()
    if line and line[0].type == "SENSE" and len(line) > 1 and line[1].type == "COLON":
        del line[1]
    if line and line[0].type in ("VAR", "PARAM"):
        depth = 0
        for before, token in zip(line[1:], line[2:], strict=False):
            depth += (token.type in _CLOSERS) - (token.type in _CLOSERS.values())
            is_clause = token in CLAUSES and not depth and before.type in (*OPERAND_ENDS, "COMMA")
            if is_clause and (line[0].type == "VAR" or (token == "named" and before.type != "COMMA")):
                token.type = token.upper()


def _join_label(line: list[Token]) -> None:
    """A label of several words, as in `minimize total cost: ...`, becomes a string."""
    start = int(bool(line) and line[0].type in ("SENSE", "REPORT"))
    end = next((k for k in range(start, len(line)) if line[k].type != "NAME"), start)
    if end - start > 1 and line[end].type == "COLON":
        label = Token.new_borrow_pos("STRING", f'"{" ".join(line[start:end])}"', line[start])
        label.end_pos = line[end - 1].end_pos
        line[start:end] = [label]


def _indent(token: Token, source: Source) -> int:
    start = span_of(token).start
    before = source.text[max(start - (token.column or 1) + 1, start - 1000) : start].expandtabs()
    return len(before) - len(before.lstrip())


def _end_after(token: Token) -> Token:
    return Token("END", "", start_pos=token.end_pos, end_pos=token.end_pos)


def span_of(token: Token) -> Span:
    return Span(token.start_pos or 0, token.end_pos or 0)
