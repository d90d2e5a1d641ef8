"""Expressions as the text that built them, with names and shapes in place of arrays."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np


class Written(NamedTuple):
    """The call that built a node: an atom's name or an operator, with its arguments."""

    name: str
    args: tuple[Any, ...]
    options: dict[str, Any]


RELATIONS = ("==", "<=", ">=", ">>", "<<")
PRECEDENCE = dict.fromkeys(RELATIONS, 0) | {"+": 1, "-": 1, "*": 2, "/": 2, "@": 2, "negate": 3, "**": 4}
TIGHTEST = 5


class Part(NamedTuple):
    item: Any
    precedence: int = 0  # bracket the item if it binds less tightly than this


def text(item: Any, limit: int = 120) -> str:
    """An expression or a constraint, cut at `limit` characters, in time that the cut bounds."""
    written: list[str] = []
    used = 0
    stack: list[Iterator[str | Part]] = [iter([Part(item)])]
    while stack and used <= limit:
        piece = next(stack[-1], None)
        if piece is None:
            stack.pop()
        elif isinstance(piece, str):
            written.append(piece)
            used += len(piece)
        else:
            stack.append(pieces(*piece))
    whole = "".join(written)
    return printable(whole if used <= limit else whole[: limit - 3] + "...")


def printable(words: str) -> str:
    """Control characters spelled out, so that a name cannot steer a terminal."""
    return words if words.isprintable() else "".join(c if c.isprintable() else ascii(c)[1:-1] for c in words)


def pieces(item: Any, outer: int) -> Iterator[str | Part]:
    if not hasattr(item, "written"):
        yield from plain_pieces(item)
        return
    if item.written is None and not item.args:
        label = item.label()
        yield f"({label})" if label.startswith("-") and outer > PRECEDENCE["negate"] else label
        return
    name, args, options = item.written or (item.label(), item.args, {})
    own = PRECEDENCE.get(name, TIGHTEST)
    if own < outer:
        yield from ("(", Part(item), ")")
    elif name == "negate":
        yield from ("-", Part(args[0], own))
    elif name == "**":
        yield from (Part(args[0], own + 1), "**", Part(args[1], own - 1))
    elif name in PRECEDENCE:
        yield from (Part(args[0], own), f" {name} ", Part(args[1], own + 1))
    elif name == "T":
        yield from (Part(args[0], own), ".T")
    elif name == "[]":
        yield from (Part(args[0], own), "[")
        yield from listed(args[1] if isinstance(args[1], tuple) else [args[1]])
        yield "]"
    else:
        yield name + "("
        yield from listed(args)
        for position, (key, value) in enumerate(options.items(), len(args)):
            yield from (f", {key}=" if position else f"{key}=", Part(value))
        yield ")"


def listed(items: Any) -> Iterator[str | Part]:
    for position, item in enumerate(items):
        yield from (", " if position else "", Part(item))


def plain_pieces(item: Any) -> Iterator[str | Part]:
    if isinstance(item, (list, tuple)):
        yield "[" if isinstance(item, list) else "("
        yield from listed(item)
        yield "]" if isinstance(item, list) else ",)" if len(item) == 1 else ")"
    elif isinstance(item, slice):
        ends = (item.start, item.stop) if item.step is None else (item.start, item.stop, item.step)
        yield ":".join("" if end is None else str(end) for end in ends)
    elif isinstance(item, (np.ndarray, np.generic, float)) or hasattr(item, "nnz"):
        yield data_label(np.asarray(item) if isinstance(item, float) else item)
    elif hasattr(item, "to_numpy"):
        yield data_label(item.to_numpy())
    else:
        yield "..." if item is Ellipsis else getattr(item, "__name__", None) or repr(item)


def data_label(data: Any) -> str:
    if isinstance(data, (np.ndarray, np.generic)):
        floats = data.dtype.kind in "fc"
        if data.ndim == 0 and data.dtype.kind == "c":
            return f"({data.item():.6g})" if data.real else f"{data.imag:.6g}j"
        if data.ndim == 0:
            return format(data.item(), ".6g" if floats else "")
        if data.ndim == 1 and data.size <= 4:
            return "[" + ", ".join(format(entry, ".4g" if floats else "") for entry in np.asarray(data)) + "]"
    kind = "array" if isinstance(data, np.ndarray) else "sparse" if hasattr(data, "nnz") else "operator"
    kind = "Dask array" if hasattr(data, "held") else kind
    return f"<{'x'.join(map(str, data.shape))} {kind}>"
