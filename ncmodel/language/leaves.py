"""The `var` and `param` statements: shapes, attributes, bounds and starts."""

from __future__ import annotations

import difflib
import functools
import math
from collections.abc import Iterator
from typing import Any

from ncmodel.errors import DataError, ParseError
from ncmodel.expressions.attributes import ATTRIBUTES
from ncmodel.expressions.axes import AxisLabels, labelled_shape
from ncmodel.expressions.data import is_complex
from ncmodel.expressions.expression import Expression
from ncmodel.expressions.leaves import Parameter, Variable, discrete_refusal
from ncmodel.language import functions, limits
from ncmodel.language.evaluator import Evaluator
from ncmodel.language.forecast import visits
from ncmodel.language.inputs import Inputs
from ncmodel.language.source import Span, mark
from ncmodel.language.syntax import Node, unescaped
from ncmodel.language.wording import quoted, suggestion

_FLAGS = {attribute.lower(): attribute for attribute in ATTRIBUTES}
_FLAGS |= {"complex": "complex", "imaginary": "imag"}
_UNSUPPORTED = ("integer", "int", "boolean", "binary")
_LIMITS = (">=", "<=")
_INSTEAD = {">": "Write '>='.", "<": "Write '<='.", ">>": "For '>> 0', write 'psd'."}
_LOW_RANK_WORDS = {"sigma", "normNuc", "nuc"}


class Leaves:
    def __init__(self, evaluator: Evaluator, statements: list[Node]) -> None:
        self.statements, self.variable_entries = statements, 0
        self.values, self.evaluate = evaluator.values, evaluator.evaluate
        self.at, self.doubt = evaluator.at, evaluator.doubt

    def parameter(self, statement: Node, inputs: Inputs) -> Parameter:
        name, shape, attributes, expression = statement.parts
        options, _ = self._attributes("param", attributes.parts)
        (value,) = inputs.values([name], expression)
        value = None if value is None else self.values.fixed(value, "A param")
        options.setdefault("complex", is_complex(value))
        labelled = getattr(value, "shape", ()) if shape is None else self._shape(shape)
        sizes = labelled_shape(labelled)[0]
        if getattr(value, "shape", ()) != sizes:
            self.values.budget.compute(min(math.prod(sizes), 10**300))
        parameter = Parameter(labelled, **{"name": name.text} | options, value=value)
        if not parameter.axis_labels:
            self.values.axes.give(parameter, self.values.axes.own(value))
        mark(parameter, name.span)
        return parameter

    def variables(self, statement: Node) -> Iterator[tuple[Node, Variable]]:
        """In `var r, h >= 0, t`, attributes belong to all the names since the last attribute."""
        names, attributes = [tuple(statement.parts[:2])], list[Node]()
        for part in statement.parts[2].parts:
            if part.kind == "name" and (part.parts[0] or not _is_attribute(part.text)):
                if attributes:
                    yield from self._alike(names, attributes)
                    names, attributes = [], []
                names.append((part, part.parts[0]))
            else:
                attributes.append(part)
        yield from self._alike(names, attributes)

    def _alike(self, names: list[tuple[Any, ...]], attributes: list[Node]) -> Iterator[tuple[Node, Variable]]:
        for name, shape in names:
            with self.at(Span(name.start, (shape or name).end)):
                variable = self._variable(name, () if shape is None else self._shape(shape), attributes)
            yield name, variable

    def _variable(self, name: Node, shape: tuple[int | AxisLabels, ...], attributes: list[Node]) -> Variable:
        self._check_size(labelled_shape(shape)[0])
        options, clauses = self._attributes("var", attributes)
        if clauses.keys() & {"bounds", *_LIMITS}:
            options["bounds"] = self._bounds(clauses)
        options.setdefault("name", name.text)
        variable = Variable(shape, **options)
        if (start := clauses.get("start")) is not None:
            with self.at(start.span):
                self.values.budget.compute(variable.size)
                variable.value = self.values.fixed(self.evaluate(start), "A start")
            if start.kind == "comparison" and start.parts[1].text in _LIMITS:
                message = "This start is the truth of a comparison. For a bound, put it before 'start'."
                self.doubt(message, start.span)
        mark(variable, name.span)
        return variable

    def _bounds(self, clauses: dict[str, Node]) -> list[Expression | None]:
        ends: list[Expression | None] = [None, None]
        if "bounds" in clauses:
            with self.at(clauses["bounds"].span):
                pair = None if clauses["bounds"].kind == "comparison" else self.evaluate(clauses["bounds"])
                if not isinstance(pair, (tuple, list)) or len(pair) != 2:
                    raise ParseError("Write the bounds as (lower, upper); either may be None.")
                ends = [None if end is None else self.values.operand(end) for end in pair]
        for side, relation in enumerate(_LIMITS):
            if relation in clauses:
                with self.at(clauses[relation].span):
                    if ends[side] is not None:
                        raise ParseError("This bound is given twice. Remove one.")
                    ends[side] = self.values.operand(self.evaluate(clauses[relation]))
        return ends

    def _shape(self, shape: Node) -> tuple[int | AxisLabels, ...]:
        with self.at(shape.span):
            given = [self.evaluate(part) for part in shape.parts]
            self.values.axes.sources += any(isinstance(size, list) for size in given)
            return functions.labelled_sizes(self.values, given)

    def _check_size(self, sizes: tuple[int, ...]) -> None:
        size, budget = math.prod(sizes), self.values.budget
        if self.variable_entries + size <= limits.VARIABLE_ENTRIES:
            self.variable_entries += size
            return
        fits = len(sizes) == 2 and size <= limits.LOW_RANK_ENTRIES and max(sizes) <= limits.LOW_RANK_SIDE
        if not (fits and self._penalises_rank):
            raise ParseError(
                f"A variable of shape {sizes} passes the limit of {limits.VARIABLE_ENTRIES:,} entries in all "
                f"({limits.LOW_RANK_ENTRIES:,} for a matrix under sigma or normNuc). Check its size."
            )
        budget.expression_limit = max(budget.expression_limit, size)

    @functools.cached_property
    def _penalises_rank(self) -> bool:
        """Only then can a matrix be held as its factors."""
        for statement in self.statements:
            if statement.kind in ("let", "def", "objective"):
                for node, _, _ in visits(statement.parts[-1], {}):
                    if (
                        node.parts[0] if node.kind == "call" else node
                    ).text in _LOW_RANK_WORDS and node.kind != "name":
                        return True
        return False

    def _attributes(self, kind: str, attributes: list[Node]) -> tuple[dict[str, Any], dict[str, Node]]:
        options: dict[str, Any] = {}
        clauses: dict[str, Node] = {}
        for part in attributes:
            word = part.text.lower()
            with self.at(part.span):
                if word in clauses:
                    raise ParseError(f"'{word}' is given twice. Remove one.")
                if part.kind == "limit" and (kind != "var" or word not in _LIMITS):
                    advice = (
                        _INSTEAD.get(word, "Write it as a constraint.") if kind == "var" else "Write nonneg."
                    )
                    raise ParseError(f"Unexpected '{word}'. {advice}")
                if part.kind in ("clause", "limit"):
                    clauses[word] = part.parts[0]
                elif part.parts[0] is not None:
                    raise ParseError(
                        f"Unexpected {quoted(part.text)}. Declare each {kind} on a line of its own."
                    )
                elif word in _FLAGS:
                    options[_FLAGS[word]] = True
                elif word in _UNSUPPORTED:
                    raise DataError(discrete_refusal(word))
                else:
                    known = tuple(_FLAGS) + ("start", "bounds") * (kind == "var")
                    advice = suggestion(word, known, f"A {kind} may have any of: {', '.join(known)}.")
                    raise ParseError(f"Unknown attribute {quoted(part.text)}. {advice}")
        if "named" in clauses:
            options["name"] = unescaped(clauses["named"].text)
        return options, clauses


def _is_attribute(word: str) -> bool:
    """Or a slip for one, which must not declare a variable."""
    known = (*_FLAGS, *_UNSUPPORTED, "nonnegative", "positive", "negative")
    return word.lower() in known or (len(word) > 4 and bool(difflib.get_close_matches(word, known, 1, 0.85)))
