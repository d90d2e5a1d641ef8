"""Text to syntax tree, with syntax errors that say what to type instead."""

from __future__ import annotations

import functools
import itertools
import re
import unicodedata
from importlib import resources
from pathlib import Path
from typing import Any

from lark import Lark, Token, UnexpectedCharacters, UnexpectedToken

from ncmodel.errors import ParseError
from ncmodel.language import habits, limits
from ncmodel.language.budget import TOO_DEEP
from ncmodel.language.lines import DECLARATIONS, OPERAND_ENDS, RESERVED, span_of, statements
from ncmodel.language.source import Source, Span
from ncmodel.language.syntax import Node, TreeBuilder
from ncmodel.language.wording import nearest, quoted
from ncmodel.version import __version__

FORMAT = 2  # of model files; a release reads every format up to its own

_SKIPPED = r"""#[^\n]*|"(?:\\.|[^"\\\n])*+"?|'(?:\\.|[^'\\\n])*+'?"""
_BRACKETS = re.compile(rf"{_SKIPPED}|([(\[])|([)\]])")
_TOKENS = re.compile(rf"{_SKIPPED}|[0-9][0-9.]*+(?:[eE][-+]?[0-9]++)?|\w++|\S|\n")
_LINK = r"(?:[-+]|(?:\^|\*\*)[-+\s]*+\w++|\.\w++)\s*+"  # each nests what stands beside it one level deeper
_TOWERS = re.compile(rf"{_SKIPPED}|((?:{_LINK}){{10,}}+)")
_FORMAT = re.compile(r"(?:\s++|#[^\n]*+)*+format[ \t]+([0-9]{1,9})\b")

_STATEMENT_WORDS = (*DECLARATIONS, "minimize", "maximize", "subject to", "report")
_OTHER_LANGUAGES = {
    "min": "minimize",
    "max": "maximize",
    "variable": "var",
    "parameter": "param",
    "const": "data",
    "print": "report",
    "display": "report",
    "show": "report",
}
_CHARACTER_ADVICE = {
    "\"'“„‘”’": "Close the string on the same line. The transpose is written A.T.",
    "{}": "Group with ( ), and index with [ ].",
    "|": "Write abs(x) or norm(x); join masks with 'or'.",
    "&": "Put each constraint on a line of its own, and join masks with 'and'.",
    "√": "Write sqrt(x).",
    "∑": "Write sum(x).",
    "—": "Write a plain minus, '-'.",
    "$€£": "Write numbers with no unit.",
}


@functools.cache
def _lark() -> Lark:
    try:
        grammar = resources.files("ncmodel.grammar").joinpath("ncm.lark").read_text(encoding="utf-8")
    except ModuleNotFoundError:  # a checkout that is not installed
        grammar = (Path(__file__).parents[2] / "grammar" / "ncm.lark").read_text(encoding="utf-8")
    return Lark(grammar, parser="lalr", lexer="basic", start=["model", "value"], transformer=TreeBuilder())


def syntax_tree(source: Source, start: str = "model") -> list[Node]:
    """The statements of a model, or the one expression of a "value"."""
    check_limits(source)
    try:
        return _parsed(source, start)
    except ParseError as error:
        first, _, excerpt = str(error).partition("\n")
        error.args = (f"{first} {habits.advice(source.text, vars(error)['line'])}".rstrip() + f"\n{excerpt}",)
        raise


def _parsed(source: Source, start: str) -> list[Node]:
    parser: Any = _lark().parse_interactive(start=start)
    statement: list[Token] = []
    try:
        for token in statements(_lark().lex(source.text), source):
            statement.append(token)
            parser.feed_token(token)
            if token.type == "END":
                statement = []
        end = len(source.text)
        statement = [Token("$END", "", start_pos=end, end_pos=end)]
        tree: list[Node] = parser.feed_token(statement[0])
        return tree
    except UnexpectedCharacters as error:
        at = error.pos_in_stream or 0
        message, span = _stray_character(source.text[at]), Span(at, at + 1)
    except UnexpectedToken as error:
        message, token = _diagnose(statement, set(error.expected))
        span = span_of(token)
    # Raised out here because Lark's error cannot be pickled, and Dask pickles an error's context with it.
    raise source.point(ParseError(message), span)


def check_limits(source: Source) -> None:
    """Quick passes, so that a text that is too much is refused before any of it is parsed."""
    text = source.text
    if len(text) > limits.MODEL_BYTES:
        raise ParseError(f"{source.file} has {len(text):,} characters; the limit is {limits.MODEL_BYTES:,}.")
    if (stated := _FORMAT.match(text)) and int(stated[1]) > FORMAT:
        message = (
            f"This model is in format {stated[1]}, and ncmodel {__version__} reads up to format {FORMAT}."
        )
        raise source.point(ParseError(message), Span(*stated.span(1)), "Upgrade ncmodel.")
    if len(text) > limits.TOKENS:
        for token in itertools.islice(_TOKENS.finditer(text), limits.TOKENS, None):
            message = f"The model passes the limit of {limits.TOKENS:,} names, numbers, symbols and lines."
            raise source.point(ParseError(message), Span(*token.span()), "Move numbers to a data file.")
    for match in _TOWERS.finditer(text):
        if match[1] and re.match(rf"(?:{_LINK}){{{limits.EVALUATION_DEPTH}}}", match[1]):
            raise source.point(ParseError(TOO_DEEP), Span(*match.span()))
    depth = 0
    for match in _BRACKETS.finditer(text):
        if match.lastindex:
            depth += 1 if match.lastindex == 1 else -1
            if depth > limits.BRACKET_DEPTH:
                message = f"Brackets are nested past the limit of {limits.BRACKET_DEPTH} levels."
                raise source.point(ParseError(message), Span(*match.span()), "Name the inner parts with let.")


def _stray_character(character: str) -> str:
    advice = next((words for keys, words in _CHARACTER_ADVICE.items() if character in keys), None)
    if advice is None:
        plain = unicodedata.normalize("NFKC", character)
        advice = "Remove it, or begin a comment with #."
        if plain != character and plain.isascii():
            advice = f"Did you mean {quoted(plain)}?"
        elif not character.isascii():
            advice += " If it is not what you typed, save the file as UTF-8."
    return f"Unexpected character {quoted(character)}. {advice}"


def _diagnose(statement: list[Token], expected: set[str]) -> tuple[str, Token]:
    """What is wrong with the last of a statement's tokens, and the token to point at."""
    first, token = statement[0], statement[-1]
    before = statement[-2] if len(statement) > 1 else token
    follows_value = len(statement) > 1 and before.type in OPERAND_ENDS and not expected & {"EQUAL", "_IN"}
    follows_value &= first.type != "DEF" or any(earlier.type == "EQUAL" for earlier in statement[:-1])
    found = "end of the line" if not token.value or token.type == "END" else quoted(token)
    if first.type == "NAME" and len(statement) == 2 and token.type in ("NAME", "NUMBER", *RESERVED.values()):
        if first in DECLARATIONS:
            return f"Expected a name after '{first}', not {found}. Choose another name.", token
        word = _OTHER_LANGUAGES.get(first.lower()) or nearest(first, _STATEMENT_WORDS)
        if word is not None:
            typed = f"{first} {token}" if word == "subject to" else first
            return f"Unknown statement {quoted(typed)}. Did you mean '{word}'?", first
    if token.type == "EQUAL" and follows_value:
        if first.type == "NAME" and len(statement) == 2:
            return (
                f"Unexpected '='. Write 'let {first[:40]} = ...' to name a value, or '==' to constrain it.",
                token,
            )
        if first.type == "VAR":
            return (
                "Unexpected '='. A variable's first value is given by 'start', as in: var x start 1.",
                token,
            )
        return "Unexpected '='. Did you mean '=='? The inequalities are '<=' and '>='.", token
    if first.type == "VAR" and token.type == "_IN":
        return f"Unexpected {found}. Write '>= 0' or 'bounds (0, 1)' here, or add a constraint.", token
    if token.type in ("_AND", "_OR"):
        return (
            f"Unexpected {found}. Put masks that it joins in brackets, and constraints on separate lines.",
            token,
        )
    if token.type == "END" and first.type in ("FOR", "IF") and "COLON" in expected:
        return "End this line with ':' to begin a block, or indent it to continue the line above.", token
    if token.type == "FOR" and before.type == "COLON":
        return "A block has no label. Put a label on each constraint in it.", token
    if token.type == "END" and before.type == "COLON" and len(statement) == 3:
        return "A label needs a constraint after it. In a block, put a label on each constraint.", token
    if (token.value == ":" or token.startswith(".")) and any(each.type == "FOR" for each in statement):
        return f"Unexpected {found}. A loop counts as in: for i in range(1, n).", token
    if token.type == "FOR" and follows_value:
        return "A loop cannot stand here. Put it inside sum(... for i in range(n)), or a list.", token
    if token.type == "COMMA" and before.type == "NUMBER":
        return "Unexpected ','. Numbers in a model have a decimal point, as in 0.5; a list is [1, 2].", token
    if token.type in ("NAME", "NUMBER", "STRING") and follows_value:
        advice = "Put an operator such as '*' before it, or a comma between arguments."
        if token.line != before.line:
            advice = "A comma, an operator or a closing bracket is missing on the line before."
        return f"Unexpected {found}. {advice}", token
    if "NUMBER" in expected and "NAME" in expected:
        after = f" after {quoted(before)}" if before is not token else ""
        advice = "Write a number, a name or a bracket here."
        if before is token:
            advice = "To continue the line above, indent this one deeper. Comments begin with #."
        elif before.type == "DOT" or token.type == "DOT":
            advice = "'*', '/' and '^' already work entry by entry."
        return f"Unexpected {found}{after}. {advice}", token
    return f"Unexpected {found}. {_form(first, expected)}", token


def _form(first: Token, expected: set[str]) -> str:
    if expected == {"NAME"} and first.type != "DEF":
        return "Write a name here. ('*', '/' and '^' already work entry by entry.)"
    if "_IN" in expected:
        return "Write a loop as: for i in range(n)."
    forms = {
        "DATA": 'data A = "file.csv"',
        "PARAM": "param lam = 0.1",
        "VAR": "var X[m, n] nonneg start 1",
        "LET": "let r = A @ x - b",
        "DEF": "def rho(t) = log(1 + t^2)",
        "OPTION": 'option solver = "AIPP"',
        "SENSE": "minimize sum_squares(x)",
    }
    return f"Write it as in: {forms.get(first.type, 'budget: sum(x) <= 1')}"
