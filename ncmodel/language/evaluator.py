"""Syntax trees to values. Each rule is a generator that yields the parts it needs, so nothing recurses."""

from __future__ import annotations

import contextlib
import math
from collections.abc import Generator, Iterator
from typing import Any, TypeAlias

import numpy as np

from ncmodel.arrays import Array
from ncmodel.atoms import ATOMS
from ncmodel.atoms.cautions import DOUBTS, product_doubt
from ncmodel.errors import NcmodelError, ParseError
from ncmodel.expressions.axes import AxisLabels
from ncmodel.expressions.constraints import Constraint
from ncmodel.expressions.expression import Expression
from ncmodel.language import functions, limits, operations
from ncmodel.language.budget import TOO_DEEP, TOO_MANY_STEPS
from ncmodel.language.forecast import Definition, Forecast, visits
from ncmodel.language.passes import Passes
from ncmodel.language.source import Source, Span, mark
from ncmodel.language.syntax import Node, declared_names, unescaped
from ncmodel.language.values import Values, describe, unboxed
from ncmodel.language.wording import quoted, warn

Scope: TypeAlias = dict[str, Any]
Rule: TypeAlias = Generator[tuple[Node, Scope], Any, Any]

CONSTANTS = {
    "pi": math.pi,
    "π": math.pi,
    "inf": math.inf,
    "∞": math.inf,
    "True": True,
    "False": False,
    "None": None,
}
_SELF_CONTAINED = ("member", "index", "call", "signed", "bracketed")
_NAMED_ENTRIES = 1_000_000  # a named array is kept until the model is built
_TRIAL_STEPS = 20_000  # by then a model is large enough for a look ahead to be cheap, and a pace to be known


class Evaluator:
    def __init__(self, source: Source, statements: list[Node]) -> None:
        self.source = source
        self.values = Values()
        self.budget = self.values.budget
        self.names: Scope = {}
        self.definitions: dict[str, Definition] = {}
        self._statements = statements
        self._passes_left: list[int] = []  # of each loop under way, counting the present pass
        self._calls: list[Node] = []
        self._forecast = Forecast(self.evaluate, self.names, self.definitions)
        self._has_looked_ahead = False
        self._doubted: set[Span] = set()
        self._passes = Passes(self.values.axes)

    @contextlib.contextmanager
    def at(self, span: Span) -> Iterator[None]:
        try:
            yield
        except Exception as error:
            raise self.located(error, span) from None

    def located(self, error: Exception, span: Span) -> Exception:
        """NumPy refuses odd arguments with Python's own errors: those are the model's faults too."""
        if isinstance(error, MemoryError):
            error = ParseError(
                "There is not enough memory for this. Check its shape, or make the data sparse."
            )
        elif not isinstance(error, NcmodelError):
            if not isinstance(error, (TypeError, ValueError, LookupError, ArithmeticError, AttributeError)):
                return error
            error = ParseError(f"These arguments cannot be used here: {quoted(str(error), 200)}. Check them.")
        call = self._calls[0] if self._calls else None
        note = f"(Reached through {call.text} on line {self.source.line_of(call.start)}.)" if call else ""
        if self.values.infinities and not all(getattr(c, "is_finite", True) for c in error.culprits):
            note = f"See {'; '.join(self.values.infinities[:3])}. {note}"
        return self.source.point(error, span, note)

    def evaluate(self, root: Node, local: Scope | None = None) -> Any:
        stack: list[tuple[Node, Rule]] = []
        node, scope, value = root, local or {}, None
        try:
            while True:
                self.budget.step(1)
                if node.kind == "name":
                    value = self._name(node, scope)
                elif node.kind == "number":
                    value = _number(node.text)
                elif node.kind in ("string", "ellipsis"):
                    value = unescaped(node.text) if node.kind == "string" else ...
                elif node.kind == "file":  # a data statement has put its content here
                    value = node.parts[0]
                elif len(stack) < limits.EVALUATION_DEPTH:
                    stack.append((node, getattr(self, "_" + node.kind)(node, scope)))
                    value = None
                else:
                    raise ParseError(TOO_DEEP)
                while stack:
                    node, rule = stack[-1]
                    try:
                        node, scope = rule.send(value)
                        break
                    except StopIteration as finished:
                        stack.pop()
                        value = self._made(finished.value, node.span)
                        if isinstance(value, np.ndarray):
                            self._call_as_written(value, node)
                else:
                    return value
        except Exception as error:
            raise self.located(error, node.span) from None

    def with_passes(self, root: Node) -> tuple[Any, AxisLabels | None]:
        """The value, and if it is a loop over names, the name of each of its items."""
        self._passes = Passes(self.values.axes, root)
        return self.evaluate(root), self._passes.labels()

    def _made(self, value: Any, span: Span) -> Any:
        if isinstance(value, (Expression, Constraint)) and "source_span" not in value.__dict__:
            if value.shape:
                self.budget.check_expression(math.prod(value.shape))
            mark(value, span)
        return value

    def _call_as_written(self, array: Any, node: Node) -> None:
        """Plans call a column, a slice or -y what the model calls it, unless it changes from pass to pass."""
        is_small = node.end - node.start <= 30 and array.size <= _NAMED_ENTRIES
        if is_small and node.kind in _SELF_CONTAINED and not (self._passes_left or self._calls):
            self.values.name(array, " ".join(self.source.text[node.start : node.end].split()))

    def _name(self, node: Node, scope: Scope) -> Any:
        for known in (scope, self.names, CONSTANTS):
            if node.text in known:
                return known[node.text]
        raise self._unknown_name(node, scope)

    def _unknown_name(self, node: Node, local: Scope) -> ParseError:
        later = (s for s in self._statements if s.start > node.start and node.text in declared_names(s))
        line = next((self.source.line_of(statement.start) for statement in later), None)
        return functions.unknown_name(node.text, [*local, *self.names], self.definitions, line)

    def _bracketed(self, node: Node, scope: Scope) -> Rule:
        return (yield node.parts[0], scope)

    _keyword = _bracketed

    def _signed(self, node: Node, scope: Scope) -> Rule:
        value = yield node.parts[0], scope
        return operations.negated(self.values, value) if node.text == "-" else self.values.numeric(value)

    def _chain(self, node: Node, scope: Scope) -> Rule:
        parts = node.parts
        left = yield parts[0], scope
        for k in range(1, len(parts), 2):
            right = yield parts[k + 1], scope
            try:
                left = operations.binary(self.values, parts[k].text, left, right)
                self._made(left, Span(node.start, parts[k + 1].end))
                if parts[k].text == "*" and isinstance(left, Expression) and left.ndim == 2:
                    self.doubt(product_doubt(*left.args), parts[k].span)
            except Exception as error:
                raise self.located(error, parts[k].span) from None
        return left

    def _comparison(self, node: Node, scope: Scope) -> Rule:
        parts, links = node.parts, []
        left = yield parts[0], scope
        for k in range(1, len(parts), 2):
            right = yield parts[k + 1], scope
            with self.at(parts[k].span):
                link = operations.related(self.values, parts[k].text, left, right)
                links.append(self._made(link, Span(parts[k - 1].start, parts[k + 1].end)))
            left = right
        if len(links) == 1:
            return links[0]
        if not any(isinstance(link, Constraint) for link in links):
            masks = self.values.broadcastable("and", *links)
            return self.values.named_like(unboxed(np.all(np.broadcast_arrays(*masks), axis=0)), *links)
        if {"<", ">"} <= {operator.text[0] for operator in parts[1::2]}:
            raise ParseError(
                "This chain runs both ways. Write each constraint on its own line, indented alike."
            )
        return links

    def _list(self, node: Node, scope: Scope) -> Rule:
        items = []
        for part in node.parts:
            items.append((yield part, scope))
        if any(isinstance(item, (list, tuple)) for item in items):
            self.budget.unpack(items)
        return items

    def _tuple(self, node: Node, scope: Scope) -> Rule:
        return tuple((yield from self._list(node, scope)))

    def _slice(self, node: Node, scope: Scope) -> Rule:
        ends = []
        for part in node.parts:
            end = None if part is None else (yield part, scope)
            ends.append(None if end is None else self.values.whole(end, "The end of a slice"))
        return slice(ends[0], ends[1], ends[-1] if len(ends) > 2 else None)

    def _index(self, node: Node, scope: Scope) -> Rule:
        owner = yield node.parts[0], scope
        key = yield node.parts[1], scope
        return operations.indexed(self.values, owner, key)

    def _member(self, node: Node, scope: Scope) -> Rule:
        owner, field = (yield node.parts[0], scope), node.parts[1]
        with self.at(field.span):
            return operations.member(self.values, owner, field.text)

    def _call(self, node: Node, scope: Scope) -> Rule:
        callee, *parts = node.parts
        owner = definition = None
        if callee.kind == "member":
            owner = yield callee.parts[0], scope
        elif callee.kind == "name":
            definition = self._function(callee, scope)
        else:
            raise ParseError("Only a function can be called. To multiply, put '*' before the bracket.")
        args: list[Any] = []
        options: dict[str, Any] = {}
        for part in parts:
            if part.text in options if part.kind == "keyword" else options:
                message = "Give each argument once, and those with names last."
                raise self.located(ParseError(message), part.span)
            value = yield part, scope
            if part.kind == "keyword":
                options[part.text] = value
            else:
                args.append(value)
        if callee.kind == "member":
            return functions.call_method(self.values, callee.parts[1].text, owner, args, options)
        if definition is not None:
            names = definition.parameters
            if len(args) > len(names) or sorted(options) != sorted(names[len(args) :]):
                raise ParseError(
                    f"These arguments do not fit the def. Write {callee.text}({', '.join(names)})."
                )
            self._look_ahead(node)
            self._calls.append(callee)
            value = yield definition.body, dict(zip(names, args, strict=False)) | options
            self._calls.pop()
            return value
        if callee.text == "sum" and len(parts) == 1 and parts[0].kind == "generator":
            return self._total(args[0], node.span)
        if callee.text in DOUBTS:
            self.doubt(DOUBTS[callee.text](*args, **options), node.span)
        return functions.call(self.values, callee.text, args, options)

    def doubt(self, message: str, span: Span) -> None:
        """Warn, once for each place."""
        if message and span not in self._doubted:
            self._doubted.add(span)
            warn(str(self.source.point(ParseError(message), span)))

    def _function(self, name: Node, local: Scope) -> Definition | None:
        """The def that a call means, or None for a built-in. A def sees only those above it."""
        definition = self.definitions.get(name.text)
        if definition is not None and definition.body.end <= name.start:
            return definition
        if name.text in ATOMS or name.text in functions.BUILTINS:
            return None
        error = functions.unknown_function(
            name.text, self.definitions, name.text in local or name.text in self.names
        )
        if any(s.kind == "def" and s.parts[0].text == name.text for s in self._statements):
            error = ParseError(
                f"{quoted(name.text)} can be used only below its def, and never within it. Move it up."
            )
        raise self.located(error, name.span)

    def _total(self, terms: list[Any], span: Span) -> Any:
        """As Python's sum: terms that are arrays add up to an array."""
        total = self.values.numeric(terms[0]) if terms else 0
        for term in terms[1:]:
            total = self._made(operations.binary(self.values, "+", total, term), span)
        return total

    def _comprehension(self, node: Node, scope: Scope) -> Rule:
        body, loops = node.parts
        if len(loops.parts) > limits.DIMENSIONS:
            raise ParseError(f"Loops are nested past the limit of {limits.DIMENSIONS}. Use fewer.")
        items: list[Any] = []
        self._look_ahead(node)
        yield from self._repeat(body, loops.parts, dict(scope), items)
        if any(isinstance(item, (list, tuple)) for item in items):
            self.budget.unpack(items)
        return items

    _generator = _comprehension

    def _repeat(self, body: Node, clauses: list[Node], scope: Scope, items: list[Any]) -> Rule:
        if not clauses:
            items.append((yield body, scope))
            if body is self._passes.body:
                self._passes.note(items[-1])
            return
        clause, budget = clauses[0], self.budget
        value = yield clause.parts[-1], scope
        if clause.kind == "filter":
            if self._is_true(value, clause):
                yield from self._repeat(body, clauses[1:], scope, items)
            return
        with self.at(clause.parts[1].span):
            sequence = functions.items_of(self.values, value)
            count = functions.call(self.values, "len", [value], {})
        names = [name.text for name in clause.parts[0].parts]
        steps, work, left = budget.steps, budget.work, self._passes_left
        left.append(count)
        for done, item in enumerate(sequence, 1):
            if body is self._passes.body and clause.text != "let":
                self._passes.enter(clause, value, item, done - 1)
            unpacked = [item] if len(names) == 1 else list(functions.items_of(self.values, item))
            if len(unpacked) != len(names):
                raise ParseError(
                    f"The loop has {len(names)} names for {describe(item)}. Give one name for each."
                )
            yield from self._repeat(body, clauses[1:], scope | dict(zip(names, unpacked, strict=True)), items)
            left[-1] -= 1
            if budget.steps - steps > _TRIAL_STEPS / 4 or budget.work - work > budget.work_limit / 20:
                self._look_ahead(clause)
                # The passes of an outer loop may shrink, as in a triangle: count half of them.
                passes = left[-1] + count * (math.prod(max(n / 2, 1) for n in left[:-1]) - 1)
                with self.at(clause.span):
                    budget.foresee(
                        passes * (budget.steps - steps) / done / 2, passes * (budget.work - work) / done / 2
                    )
        left.pop()

    def _is_true(self, value: Any, node: Node) -> bool:
        with self.at(node.span):
            truths = [
                self.values.fixed(item, "A condition")
                for item in (value if isinstance(value, list) else [value])
            ]
            if not all(isinstance(truth, (int, float)) for truth in truths):
                raise ParseError(
                    "A condition must be one truth value, not an array. Index it, as in b[i] > 0."
                )
        return all(truths)

    def _truth(self, value: Any, node: Node) -> bool | Array:
        """One truth value, or a mask."""
        with self.at(node.span):
            mask = value if isinstance(value, list) else self.values.fixed(value, "A condition")
            if isinstance(mask, np.ndarray):
                truths: Array = self.values.compare("!=", mask, 0)
                return truths
        return self._is_true(mask, node)

    def _condition(self, node: Node, scope: Scope) -> Rule:
        decisive = node.kind == "condition"  # true decides an `or`, and false an `and`
        masks: list[bool | Array] = []
        for part in node.parts:
            truth = self._truth((yield part, scope), part)
            if not masks and isinstance(truth, bool):
                if truth == decisive:
                    return decisive
            else:
                masks.append(truth)
        if not masks:
            return not decisive
        combine = np.any if decisive else np.all
        spread = np.broadcast_arrays(*self.values.broadcastable("or" if decisive else "and", *masks))
        return self.values.named_like(combine(spread, axis=0), *masks)

    _conjunction = _condition

    def _negation(self, node: Node, scope: Scope) -> Rule:
        return self.values.compare("==", self._truth((yield node.parts[0], scope), node), 0)

    def define(self, name: str, parameters: list[str], body: Node) -> None:
        """Add a def, with its names checked and its size known, whether or not it is ever called."""
        for node, _, local in visits(body, dict.fromkeys(parameters)):
            if node.kind == "name" and not any(
                node.text in known for known in (local, self.names, CONSTANTS)
            ):
                if not any(node.text in declared_names(statement) for statement in self._statements):
                    raise self.located(self._unknown_name(node, local), node.span)
            elif node.kind == "call" and node.parts[0].kind == "name":
                self._function(node.parts[0], local)
        steps = self._forecast.least_steps(body, dict.fromkeys(parameters))
        self.budget.foresee(steps)
        self.definitions[name] = Definition(parameters, body, steps)

    def _look_ahead(self, here: Node) -> None:
        """Once, add up the statements to come: many loops can pass the limit together."""
        if self._has_looked_ahead or self.budget.steps < _TRIAL_STEPS:
            return
        self._has_looked_ahead = True
        start = (self._calls[0] if self._calls else here).start
        if (excess := self._forecast.first_excess(self._statements, start)) is not None:
            raise self.source.point(ParseError(TOO_MANY_STEPS), excess.span)


def _number(text: str) -> complex:
    if text[-1] in "jJ":
        return _number(text[:-1]) * 1j
    if text.isdigit() and len(text) < 19:
        return int(text)
    value = float(text.replace("−", "-"))
    if math.isinf(value):
        raise ParseError("This number overflows: the limit is about 1.8e308. For no bound at all, write inf.")
    return value
