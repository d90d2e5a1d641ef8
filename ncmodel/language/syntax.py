"""The syntax tree, and its construction from the grammar's rules."""

from __future__ import annotations

import builtins
import re
import unicodedata
from dataclasses import dataclass
from typing import Any

from lark import Token, Tree

from ncmodel.language.source import Span

_PLAIN_SYMBOLS = dict(zip("−–×·⋅∗÷", "--****/", strict=True)) | {"^": "**", "≠": "!="}
_PLAIN_SYMBOLS |= dict.fromkeys("≤⩽≦", "<=") | dict.fromkeys("≥⩾≧", ">=")
_PLAIN_SYMBOLS |= dict.fromkeys("⪯≼", "<<") | dict.fromkeys("⪰≽", ">>")
_ESCAPE = re.compile(r"""\\(u[0-9a-fA-F]{4}|U00(?:0[0-9a-fA-F]|10)[0-9a-fA-F]{4}|[\\"'nt])""")


@dataclass(slots=True, eq=False, repr=False)
class Node:
    """`text` is a name, a symbol or a literal as typed; a chain's parts alternate operands and operators."""

    kind: str
    start: int
    end: int
    text: str = ""
    parts: Any = ()

    @property
    def span(self) -> Span:
        return Span(self.start, self.end)


def declared_names(statement: Node) -> list[str]:
    if statement.kind == "data":
        return [name.text for name in statement.parts[0].parts]
    if statement.kind == "var":
        return [
            statement.parts[0].text,
            *(part.text for part in statement.parts[2].parts if part.kind == "name"),
        ]
    return [statement.parts[0].text] if statement.kind in ("param", "let") else []


def unescaped(text: str) -> str:
    """A string's value. A backslash that begins no escape stands for itself."""
    return _ESCAPE.sub(
        lambda m: chr(int(m[1][1:], 16)) if len(m[1]) > 1 else {"n": "\n", "t": "\t"}.get(m[1], m[1]), text
    )


def _leaf(kind: str, token: Any) -> Node:
    text = token.value
    if not text.isascii():
        text = unicodedata.normalize("NFC", text)
    return Node(kind, token.start_pos, token.end_pos, _PLAIN_SYMBOLS.get(text, text))


def _string(token: Any) -> Node:
    return Node("string", token.start_pos, token.end_pos, token.value[1:-1])


def _node(kind: str, items: list[Any], parts: Any = None, text: str = "") -> Node:
    """A node that spans the items. Its parts are, by default, those of them that are not tokens."""
    present = [item for item in items if item is not None]
    first, last = present[0], present[-1]
    start = first.start if isinstance(first, Node) else first.start_pos
    end = last.end if isinstance(last, Node) else last.end_pos
    parts = [item for item in items if not isinstance(item, Token)] if parts is None else parts
    return Node(kind, start, end, str(text), parts)


class TreeBuilder:
    """Lark calls the method named after each rule as it reduces, so no tree is ever walked recursively."""

    Items = builtins.list[Any]

    def __default__(self, rule: str, items: Items, meta: object) -> Any:
        """Most rules: a node of the rule's name, whose parts are the nodes among its items."""
        if rule.startswith("_"):  # a repetition, which Lark splices into its parent
            return Tree(rule, items)
        return _node(str(rule), items)

    def model(self, items: Items) -> Items:
        """A constraint in a block gets the block's loops, conditions and lets, as if they followed it."""
        statements: builtins.list[Node] = []
        blocks: builtins.list[builtins.list[Node]] = []
        for statement in items[::2]:
            if statement.kind == "block":
                blocks.append(statement.parts)
            elif statement.kind == "block_end":
                blocks.pop()
            elif blocks and statement.kind == "let":
                blocks[-1].append(_binding(*statement.parts))
            else:
                if blocks and statement.kind == "constraints":
                    body, clauses = statement.parts[1], [clause for block in blocks for clause in block]
                    if body.kind == "comprehension":
                        body, clauses = body.parts[0], clauses + body.parts[1].parts
                    loops = Node("loops", body.start, body.end, parts=clauses)
                    statement.parts[1] = Node("comprehension", body.start, body.end, parts=[body, loops])
                statements.append(statement)
        return statements

    def block(self, items: Items) -> Node:
        return _node("block", items, builtins.list(items[0].parts))

    def branch(self, items: Items) -> Node:
        return _node("block", items, [_node("filter", items[:2])])

    def value(self, items: Items) -> Items:
        return items[:1]

    def number(self, items: Items) -> Node:
        return _leaf("number", items[0])

    def name(self, items: Items) -> Node:
        return _leaf("name", items[0])

    def flag(self, items: Items) -> Node:
        """An attribute; or, after a comma, one more name to declare, whose parts are its shape or None."""
        flag = _leaf("name" if len(items) == 3 else "flag", items[-2])
        flag.parts = items[-1:]
        return flag

    def limit(self, items: Items) -> Node:
        return _node("limit", items, text=_leaf("operator", items[0]).text)

    def string(self, items: Items) -> Node:
        return _string(items[0])

    def named(self, items: Items) -> Node:
        return _node("clause", items, [_string(items[1])], "named")

    def clause(self, items: Items) -> Node:
        return _node("clause", items, text=items[0])

    def names(self, items: Items) -> Node:
        return _node("names", items, [_leaf("name", token) for token in items])

    def attributes(self, items: Items) -> Node:
        return Node("attributes", 0, 0, parts=items)

    def _declaration(self, items: Items) -> Node:
        name = _leaf("name", items[1])
        return Node(items[0].value, items[0].start_pos, name.end, parts=[name, *items[2:]])

    param = var = let = define = option = _declaration

    def objective(self, items: Items) -> Node:
        return _node("objective", items, [_label(items[1]) if items[2:] else None, items[-1]], items[0])

    def report(self, items: Items) -> Node:
        return _node("report", items, [None, _node("list", items[1:])])

    def labelled_report(self, items: Items) -> Node:
        return _node("report", items, [_label(items[1]), _repeated(items[2], items[3])])

    def labelled(self, items: Items) -> Node:
        return _node("constraints", items, [_label(items[0]), _repeated(items[1], items[2])])

    def unlabelled(self, items: Items) -> Node:
        body = items[0] if len(items) == 2 else _node("list", items[:-1])
        return _node("constraints", items, [None, _repeated(body, items[-1])])

    def _operations(self, kind: str, items: Items) -> Node:
        items[1::2] = [_leaf("operator", token) for token in items[1::2]]
        return Node(kind, items[0].start, items[-1].end, parts=items)

    def sum(self, items: Items) -> Node:
        return self._operations("chain", items)

    product = power = sum

    def expression(self, items: Items) -> Node:
        return self._operations("comparison", items)

    def signed(self, items: Items) -> Node:
        return _node("signed", items, text="+" if items[0] == "+" else "-")

    def member(self, items: Items) -> Node:
        return _node("member", items, [items[0], _leaf("field", items[1])])

    def keyword(self, items: Items) -> Node:
        return _node("keyword", items, text=items[0])

    def index(self, items: Items) -> Node:
        if any(isinstance(item, Token) and item.type == "COMMA" for item in items):
            return _node("index", items, [items[0], _node("tuple", items[1:])])
        return _node("index", items)


def _label(token: Token) -> Node:
    return _string(token) if token.type == "STRING" else _leaf("name", token)


def _binding(name: Node, expression: Node) -> Node:
    """`let name = expression` in a block: a loop of one pass."""
    names = Node("names", name.start, name.end, parts=[name])
    only = Node("list", expression.start, expression.end, parts=[expression])
    return Node("loop", name.start, expression.end, "let", [names, only])


def _repeated(body: Node, loops: Node | None) -> Node:
    return body if loops is None else _node("comprehension", [body, loops])
