"""A problem as the text of a model, in size and time linear in its graph."""

from __future__ import annotations

import math
import re
import unicodedata
from collections import Counter
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from ncmodel.atoms import ATOMS
from ncmodel.errors import NcmodelError, UsageError
from ncmodel.expressions.attributes import ATTRIBUTES
from ncmodel.expressions.axes import Axes, AxisLabels, labels_along
from ncmodel.expressions.constraints import Constraint
from ncmodel.expressions.data import is_operator, read_numbers
from ncmodel.expressions.expression import Expression
from ncmodel.expressions.leaves import Constant, Parameter, Variable, as_expression
from ncmodel.expressions.registry import OPERATORS
from ncmodel.expressions.text import PRECEDENCE, TIGHTEST, Written, text
from ncmodel.language.evaluator import CONSTANTS
from ncmodel.language.lines import CLAUSES, DECLARATIONS, RESERVED, SENSES
from ncmodel.language.names import packed
from ncmodel.statement import Statement

_KEYWORDS = {*CONSTANTS, *CLAUSES, *DECLARATIONS, *RESERVED, *SENSES, "subject", "Subject", "format"}
_INLINE_ENTRIES = 16
_INLINE_NAMES = 200
_DEPTH = 12  # deeper parts get a name
_WIDTH = 90


class Piece(NamedTuple):
    """`rope` is a string or nested lists of strings, so that joining two pieces copies neither."""

    rope: Any
    precedence: int = TIGHTEST
    depth: int = 0

    def within(self, precedence: int) -> Any:
        return ["(", self.rope, ")"] if self.precedence < precedence else self.rope


class Printer:
    def __init__(self, problem: Statement) -> None:
        self.arrays: dict[str, Any] = {}
        self._stored: dict[int, tuple[Any, str]] = {}
        self._pieces: dict[int, Piece] = {}
        self._taken = set(_KEYWORDS)
        self._serials: Counter[str] = Counter()
        self._lines: list[Any] = []
        self._problem = problem
        self._axes: dict[int, tuple[AxisLabels, str]] = {}
        self.format = 2 if problem.reports or problem.objective_label else 1  # the oldest that can hold it
        objective = problem.objective
        reports = {name: as_expression(node) for name, node in problem.reports.items()}
        nodes, self._calls, uses = _graph([objective.expression, *problem.constraints, *reports.values()])
        if any(getattr(node, "has_complex", False) for node in nodes):
            self.format = 2
        leaves = sorted((n for n in nodes if isinstance(n, (Parameter, Variable))), key=lambda n: n.serial)
        self._names = {id(leaf): self._identifier(leaf.name, leaf.prefix) for leaf in leaves}
        # The leaves are declared in the order in which they were made; a bound comes before its variable.
        for node in [*_graph(leaves)[0], *nodes]:
            if id(node) not in self._pieces:
                self._pieces[id(node)] = self._piece(node, uses[id(node)] > 1)
        label = f"{_label(problem.objective_label)}: " if problem.objective_label else ""
        constraints = [["  ", line] for line in self._constraints()]
        shown = [[f"report {_string(name)} = ", self._named(node)] for name, node in reports.items()]
        self._lines += ["", [objective.sense, " ", label, self._of(objective.expression).rope]]
        self._lines += [*(["", "subject to"] if constraints else []), *constraints, *shown]
        for name, value in problem.options.items():
            if not _is_identifier(name) or not isinstance(value, (str, int, float, np.number, type(None))):
                raise UsageError(f"The option {text(name)} cannot be saved: remove it from problem.options.")
            self._lines.append([f"option {name} = ", self._of(value).rope])

    def text(self, arrays_file: str) -> str:
        head = [f"format {self.format}", *(f'data {name} = "{arrays_file}".{name}' for name in self.arrays)]
        return "".join(f"{_flattened(line)}\n" for line in [*head, *self._lines])

    def _identifier(self, wanted: str | None, prefix: str) -> str:
        name = wanted if wanted and _is_identifier(wanted) else None
        while name is None or name in self._taken:
            self._serials[prefix] += 1
            name = f"{prefix}{self._serials[prefix]}"
        self._taken.add(name)
        return name

    def _piece(self, node: Any, is_shared: bool) -> Piece:
        if isinstance(node, (Parameter, Variable)):
            return self._leaf(node)
        if isinstance(node, Constant):
            return self._constant(node, is_shared)
        piece = self._call(*self._calls[id(node)])
        return self._let(piece) if is_shared or piece.depth > _DEPTH else piece

    def _let(self, piece: Piece, name: str | None = None) -> Piece:
        name = name or self._identifier(None, "_e")
        self._lines.append([f"let {name} = ", piece.rope])
        return Piece(name)

    def _leaf(self, leaf: Parameter | Variable) -> Piece:
        name = self._names[id(leaf)]
        line: list[Any] = [f"{'var' if isinstance(leaf, Variable) else 'param'} {name}"]
        axes = zip(labels_along(leaf, _declared_axes), leaf.shape, strict=True)
        sizes = [self._axis(labels) if labels else str(size) for labels, size in axes]
        line.append(f"[{', '.join(sizes)}]" if sizes else "")
        line += [f" {flag.lower()}" for flag in ATTRIBUTES if getattr(leaf, flag, False)]
        line += [" complex"] * (leaf.complex_valued and not (leaf.hermitian or leaf.imaginary))
        line.append(f" named {_string(leaf.name)}" if name != leaf.name else "")
        if isinstance(leaf, Variable) and leaf.bounds is not None:
            line += [" bounds ", self._of(leaf.bounds).rope]
        value = leaf.start if isinstance(leaf, Variable) else leaf.value
        if isinstance(value, np.ndarray) and (value == value.flat[0]).all():
            value = value.flat[0]
        if value is not None:
            line += [" start " if isinstance(leaf, Variable) else " = ", self._of(value).rope]
        self._lines.append(line)
        return Piece(name)

    def _axis(self, labels: AxisLabels | None) -> str:
        """The name of a size that carries these labels."""
        if labels is None:
            return "None"
        if id(labels.keys) not in self._axes:
            names = labels.names if len(labels.keys) <= _INLINE_NAMES else packed(labels.names)
            call = ["Names(", self._of(names).rope, ", ", _string(labels.title), ")"]
            self._axes[id(labels.keys)] = labels, self._let(Piece(call), self._identifier(None, "_n")).rope
            self.format = max(self.format, 2)
        return self._axes[id(labels.keys)][1]

    def _named(self, item: Any) -> Any:
        """A constraint, a list of them or a report, with the names that its variables do not give it."""
        if isinstance(item, list):
            rope = ["[", _listed([self._named(part) for part in item]), "]"]
            passes = getattr(item, "labels", None)
            return ["Named(", rope, ", ", self._axis(passes), ")"] if passes else rope
        rope, labels = self._of(item).rope, labels_along(item)
        own, implied = (
            [x and x.names for x in axes] for axes in (labels, labels_along(item, _declared_axes))
        )
        return rope if own == implied else ["Named(", _listed([rope, *map(self._axis, labels)]), ")"]

    def _constant(self, node: Constant, is_shared: bool) -> Piece:
        label = node.name
        if label and node.shape and _is_identifier(label) and label[0] != "_" and label not in self._taken:
            self._taken.add(label)
            if _is_small(node.data):
                self._lines.append([f"data {label} = ", self._of(node.data).rope])
                return Piece(label)
            self.arrays[label] = _storable(node.data)
            return Piece(label)
        piece = self._of(node.data)
        if label:
            piece = Piece(["Constant(", piece.rope, ", ", _string(label), ")"])
        return self._let(piece) if is_shared and (label or (node.shape and _is_small(node.data))) else piece

    def _call(self, name: str, args: tuple[Any, ...], options: dict[str, Any]) -> Piece:
        # Arithmetic on bare numbers would be done as the file is read, and the problem would differ.
        is_bare = all(isinstance(node, Constant) for node in _nodes_in([args, list(options.values())]))
        parts = [self._of(arg, is_bare) for arg in (*args, *options.values())]
        depth, own = 1 + max((part.depth for part in parts), default=0), PRECEDENCE.get(name, TIGHTEST)
        if name == "negate":
            return Piece(["-", parts[0].within(own + 1)], own, depth)
        if name == "**":
            return Piece([parts[0].within(own + 1), "^", parts[1].within(own - 1)], own, depth)
        if name in PRECEDENCE:
            left, right = parts
            if left.precedence == own:  # a chain is flat, however long
                depth = max(left.depth, right.depth + 1)
            return Piece([left.within(own), f" {name} ", right.within(own + 1)], own, depth)
        if name == "T":
            return Piece([parts[0].within(own), ".T"], own, depth)
        if name == "[]":
            key = args[1] if isinstance(args[1], tuple) and args[1] else [args[1]]
            return Piece(
                [parts[0].within(own), "[", _listed([self._of(k).rope for k in key]), "]"], own, depth
            )
        keys = [""] * len(args) + [f"{key}=" for key in options]
        listed = _listed([[key, part.rope] for key, part in zip(keys, parts, strict=True)])
        return Piece([f"{name}(", listed, ")"], own, depth)

    def _of(self, item: Any, is_bare: bool = False) -> Piece:
        if isinstance(item, (Expression, Constraint)):
            piece = self._pieces[id(item)]
            return Piece(["Constant(", piece.rope, ")"]) if is_bare and isinstance(item, Constant) else piece
        if isinstance(item, (list, tuple)):
            parts = [self._of(part, is_bare) for part in item]
            ends = "[]" if isinstance(item, list) else ("(", ",)" if len(item) == 1 else ")")
            depth = 1 + max((part.depth for part in parts), default=0)
            return Piece([ends[0], _listed([part.rope for part in parts]), ends[1]], depth=depth)
        if isinstance(item, slice):
            ends_of_slice = (item.start, item.stop) + (() if item.step is None else (item.step,))
            return Piece(":".join("" if end is None else str(int(end)) for end in ends_of_slice))
        if isinstance(item, (np.generic, np.ndarray)) and not item.ndim:
            item = item.item()
        if isinstance(item, str):
            return Piece(_string(item))
        if item is None or item is Ellipsis or isinstance(item, bool):
            return Piece("..." if item is Ellipsis else str(item))
        if isinstance(item, (int, float)):
            is_whole = abs(item) < 1e15 and item == int(item) and (item != 0 or math.copysign(1, item) > 0)
            digits = str(int(item)) if is_whole else repr(item)
            return Piece(digits, PRECEDENCE["negate"] if digits[0] == "-" else TIGHTEST)
        if isinstance(item, complex):
            parts = [self._of(item.real), self._of(abs(item.imag))]
            return Piece(["(", parts[0].rope, " - " if item.imag < 0 else " + ", parts[1].rope, "j)"])
        if _is_small(item):
            return self._of(item.tolist())
        if id(item) not in self._stored:
            self._stored[id(item)] = item, self._identifier(None, "_")
            self.arrays[self._stored[id(item)][1]] = _storable(item)
        return Piece(self._stored[id(item)][1])

    def _constraints(self) -> Iterator[Any]:
        constraints, labels = list(self._problem.constraints), dict[int, Any]()
        positions = {id(constraint): k for k, constraint in reversed(list(enumerate(constraints)))}
        for label, entry in self._problem.constraint_dict.items():
            group = entry if isinstance(entry, list) else [entry]
            name = _label(label)
            if not group:
                yield f"{name}: []"
                continue
            start = positions.get(id(group[0]), len(constraints))
            span = range(start, start + len(group))
            if list(map(id, constraints[span.start : span.stop])) != list(map(id, group)) or any(
                k in labels for k in span
            ):
                raise UsageError(
                    f"The label {text(label)} cannot be saved: its constraints must be next to each other "
                    "in problem.constraints, and have no other label."
                )
            labels |= dict.fromkeys(span[1:]) | {start: [f"{name}: ", self._named(entry)]}
        for k, constraint in enumerate(constraints):
            if (line := labels.get(k, self._of(constraint).rope)) is not None:
                yield line


def _graph(roots: list[Any]) -> tuple[list[Any], dict[int, Written], Counter[int]]:
    """The nodes as the user wrote them, operands first; the call behind each; and how often each is used."""
    order: list[Any] = []
    calls: dict[int, Written] = {}
    uses: Counter[int] = Counter()
    stack: list[tuple[Any, Iterator[Any]]] = [(None, iter(roots))]
    while stack:
        for node in stack[-1][1]:
            uses[id(node)] += 1
            if uses[id(node)] == 1:
                operands = getattr(node, "bounds", None)
                if not isinstance(node, (Constant, Parameter, Variable)):
                    call = calls[id(node)] = _written(node)
                    operands = [call.args, list(call.options.values())]
                stack.append((node, _nodes_in(operands)))
                break
        else:
            order.append(stack.pop()[0])
    return order[:-1], calls, uses


def _nodes_in(item: Any) -> Iterator[Any]:
    if isinstance(item, (Expression, Constraint)):
        yield item
    elif isinstance(item, (list, tuple)):
        for part in item:
            yield from _nodes_in(part)


def _written(node: Any) -> Written:
    call: Written | None = node.written
    is_ours = type(node).__module__.startswith(("ncmodel.atoms", "ncmodel.expressions")) and not any(
        callable(arg) and not is_operator(arg) for arg in (call.args if call else ())
    )
    if call is None or not is_ours or (call.name not in ATOMS and call.name not in OPERATORS):
        raise UsageError(
            f"{text(node, 60)} is defined by Python code, which a model file cannot hold. "
            "Write it with the built-in atoms, or keep this problem as a script.",
            node,
        )
    if call.name == "[]" and not _is_faithful(node):
        return Written("[]", (call.args[0], node.key), {})
    return call


def _is_faithful(node: Any) -> bool:
    """Whether the index as written is of a plain kind, and has not been changed in place since."""
    owner, key = node.written.args
    parts = key if isinstance(key, tuple) else (key,)
    if all(part is None or isinstance(part, (int, np.integer, slice, type(...))) for part in parts):
        return True
    try:
        again = OPERATORS["[]"](owner, key).key
    except NcmodelError:
        return False
    is_same = len(again) == len(node.key) and all(map(np.array_equal, again, node.key))
    return is_same and all(
        part is None or isinstance(part, (int, slice, type(...), list, np.ndarray)) for part in parts
    )


def _declared_axes(node: Any) -> Axes:
    return node.axis_labels if isinstance(node, (Parameter, Variable)) else ()


def _label(label: str) -> str:
    return label if _is_identifier(label) and label not in _KEYWORDS else _string(label)


def _is_small(data: Any) -> bool:
    return isinstance(data, np.ndarray) and 0 < data.size <= _INLINE_ENTRIES


def _storable(data: Any) -> Any:
    if not hasattr(data, "held") and not (isinstance(data, np.ndarray) and data.dtype.kind in "biuf"):
        data = read_numbers(data, "An argument")[0]
    if not (sp.issparse(data) or isinstance(data, (np.ndarray, np.generic))):
        raise UsageError(
            "A LinearOperator or a Dask array is Python code, which a model file cannot hold. Use its matrix."
        )
    return sp.csr_array(data) if sp.issparse(data) else data


def _is_identifier(name: str) -> bool:
    return re.fullmatch(r"[^\W\d]\w*", name) is not None and unicodedata.is_normalized("NFC", name)


def _string(words: str) -> str:
    escaped = words.replace("\\", "\\\\").replace('"', '\\"')
    return '"' + "".join(c if c.isprintable() else f"\\U{ord(c):08x}" for c in escaped) + '"'


def _listed(ropes: list[Any]) -> list[Any]:
    return [part for rope in ropes for part in (", ", rope)][1:]


def _flattened(rope: Any) -> str:
    """Long lines break after an operator, or after a comma, which is always inside brackets."""
    words, pending, column = [], [rope], 0
    while pending:
        part = pending.pop()
        if isinstance(part, list):
            pending += reversed(part)
        elif column > _WIDTH and part in (" + ", " - ", ", "):
            words.append(part.rstrip() + "\n    ")
            column = 4
        else:
            words.append(part)
            column += len(part)
    return "".join(words)
