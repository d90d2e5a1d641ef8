"""A model's statements, run in order to make a problem."""

from __future__ import annotations

import gc
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ncmodel.errors import DataError, ParameterError, ParseError, ShapeError
from ncmodel.expressions.axes import Axes, Repeated, axis_labels, paired_axes
from ncmodel.expressions.constraints import Constraint
from ncmodel.expressions.expression import Expression
from ncmodel.expressions.graph import walk
from ncmodel.expressions.leaves import Variable
from ncmodel.language import functions
from ncmodel.language.evaluator import Evaluator
from ncmodel.language.inputs import Inputs
from ncmodel.language.leaves import Leaves
from ncmodel.language.names import out_of_order
from ncmodel.language.parser import syntax_tree
from ncmodel.language.source import Locator, Source, Span, mark
from ncmodel.language.syntax import Node, declared_names, unescaped
from ncmodel.language.values import describe
from ncmodel.language.wording import choices, quoted
from ncmodel.problem import Problem
from ncmodel.running.settings import NAMES, Settings
from ncmodel.statement import maximize, minimize


class Model(NamedTuple):
    problem: Problem
    files: list[Path]  # the data that it read


def build(source: Source, folder: Path, given: Mapping[str, Any]) -> Model:
    was_collecting = gc.isenabled()
    gc.disable()  # its passes over a growing tree and graph, which have no cycles, are worse than linear
    try:
        with np.errstate(all="ignore"):  # constants are checked for overflow where they are made
            return _Builder(source, folder, given).run()
    finally:
        if was_collecting:
            gc.enable()


def constant(source: Source) -> Any:
    """The value of an expression that stands alone, such as one on the command line."""
    (tree,) = syntax_tree(source, "value")
    evaluator = Evaluator(source, [])
    with np.errstate(all="ignore"), evaluator.at(tree.span):
        return evaluator.values.fixed(evaluator.evaluate(tree), "A value")


class _Builder:
    def __init__(self, source: Source, folder: Path, given: Mapping[str, Any]) -> None:
        self.source, self.statements = source, syntax_tree(source)
        self.evaluator = Evaluator(source, self.statements)
        self.values, self.evaluate, self.at = (
            self.evaluator.values,
            self.evaluator.evaluate,
            self.evaluator.at,
        )
        self.inputs = Inputs(self.evaluator, folder, given)
        self.leaves = Leaves(self.evaluator, self.statements)
        self.declared: dict[tuple[str, str], Node] = {}
        self.objective: tuple[Any, Span] | None = None
        self.constraints: list[Constraint] = []
        self.labelled: dict[str, Constraint | list[Constraint]] = {}
        self.objective_label: str | None = None
        self.reports: dict[str, Expression] = {}
        self.options: dict[str, Any] = {}
        self.option_spans: dict[str, Span] = {}
        self.has_subject_to = False

    def run(self) -> Model:
        known = [name for s in self.statements if s.kind in ("data", "param") for name in declared_names(s)]
        for name in self.inputs.given:
            if name not in known:
                message = f"{self.source.file} has no param or data named {quoted(str(name))}."
                raise ParameterError(f"{message} {choices(str(name), known)}")
        for statement in self.statements:
            with self.at(statement.span):
                getattr(self, f"_{statement.kind}")(statement)
        if self.objective is None:
            end = len(self.source.text.rstrip())
            message = "The model has no objective. Add a line such as: minimize sum_squares(x)"
            raise self.source.point(ParseError(message), Span(end, end))
        objective, span = self.objective
        locate = Locator(self.source, span, self.option_spans)
        with self.at(span):
            problem = Problem(objective, self.constraints)
        problem.constraint_dict, problem.options, problem.locate = self.labelled, self.options, locate
        problem.objective_label, problem.reports = self.objective_label, self.reports
        if self.values.axes.may_clash:
            self._doubt_order([objective.expression, *self.constraints], span)
        if self.reports:
            self._check_reports(set(problem.variables()))
        return Model(problem, [path for path, _ in self.inputs.contents])

    def _doubt_order(self, roots: list[Any], otherwise: Span) -> None:
        for node, one, other in paired_axes(roots, self.values.axes.own):
            if message := out_of_order(one, other):
                self.evaluator.doubt(message, getattr(node, "source_span", otherwise))
                return

    def _check_reports(self, solved: set[Variable]) -> None:
        for name, node in self.reports.items():
            if strangers := [v for v in walk([node]) if isinstance(v, Variable) and v not in solved]:
                message = f"{strangers[0]} is in neither the objective nor a constraint, so it gets no value."
                raise self.source.point(ParseError(message), self.declared["report", name].span)

    def _declare(self, name: Node, kind: str = "name") -> str:
        text = unescaped(name.text) if name.kind == "string" else name.text
        first = self.declared.setdefault((kind, text), name)
        if first is not name:
            line = self.source.line_of(first.start)
            message = (
                f"The {kind} {quoted(text)} is already used on line {line}. Rename or remove one of them."
            )
            raise self.source.point(ParseError(message), name.span)
        return text

    def _bind(self, name: Node, value: Any) -> None:
        label = self._declare(name)
        if isinstance(value, list) and _is_rectangular(value, self.values.budget.unpack(value)):
            value = self.values.numeric(value)
        self.values.name(value, "" if label.startswith("_") else label)
        self.evaluator.names[label] = value

    def _format(self, statement: Node) -> None:
        if statement is not self.statements[0]:
            raise ParseError("The format belongs on the model's first line. Move it there.")

    def _data(self, statement: Node) -> None:
        names, expression = statement.parts[0].parts, statement.parts[1]
        for name, value in zip(names, self.inputs.values(names, expression), strict=True):
            with self.at(name.span):
                if value is None:
                    raise DataError(f"{quoted(name.text)} has no value. Give it one, or use --data or --set.")
                self._bind(name, self.values.fixed(value, "Data") if hasattr(value, "degree") else value)

    def _param(self, statement: Node) -> None:
        self._bind(statement.parts[0], self.leaves.parameter(statement, self.inputs))

    def _var(self, statement: Node) -> None:
        for name, variable in self.leaves.variables(statement):
            self._bind(name, variable)

    def _let(self, statement: Node) -> None:
        self._bind(statement.parts[0], self.evaluate(statement.parts[1]))

    def _def(self, statement: Node) -> None:
        name, parameters, body = statement.parts
        names = [] if parameters is None else [parameter.text for parameter in parameters.parts]
        if len(set(names)) < len(names):
            raise self.source.point(ParseError("Two arguments have one name. Rename one."), parameters.span)
        self.evaluator.define(self._declare(name, "function"), names, body)

    def _option(self, statement: Node) -> None:
        name, expression = statement.parts
        with self.at(expression.span):
            if expression.kind == "name" and name.text in ("solver", "variant"):
                raise ParseError(f'A {name.text} is named in quotes. Did you mean "{expression.text}"?')
            value = self.values.setting(self.evaluate(expression), "An option")
            if not isinstance(value, (str, int, float)) and value is not None:
                raise ParseError(f"An option is a number, a string, True or False, not {describe(value)}.")
            if name.text in NAMES:
                given: dict[str, Any] = {name.text: value}
                Settings(**given)
        self.options[self._declare(name, "option")] = value
        if name.text in ("solver", "variant"):
            self.option_spans[str(value)] = expression.span
        elif name.text not in NAMES:  # a method's own option is checked once the method is known
            self.option_spans[name.text] = name.span

    def _objective(self, statement: Node) -> None:
        label, expression = statement.parts
        if self.objective is not None:
            line = self.source.line_of(self.objective[1].start)
            raise ParseError(f"The model already has an objective, on line {line}. Add the two with '+'.")
        with self.at(expression.span):
            value = self.values.operand(self.evaluate(expression))
            if value.size != 1:
                raise ShapeError(
                    f"The objective must be a scalar, not of shape {value.shape}. Did you mean sum(...)?"
                )
            sense = minimize if statement.text.startswith("min") else maximize
            self.objective = sense(value), expression.span
        if label is not None:
            self.objective_label = unescaped(label.text) if label.kind == "string" else label.text

    def _report(self, statement: Node) -> None:
        label, body = statement.parts
        for expression in [body] if label else body.parts:
            with self.at(expression.span):
                value, passes = self.evaluator.with_passes(expression)
                node = self.values.operand(value)
                axes = self.values.axes.of(node)
                if passes is not None and node.shape[:1] == (len(passes.keys),):
                    axes = (passes, *(axes[1:] or [None] * (node.ndim - 1)))
                _give_labels(node, axes)
            written = " ".join(self.source.text[expression.start : expression.end].split())
            name = label or Node("name", expression.start, expression.end, written)
            self.reports[self._declare(name, "report")] = node
            if label and label.kind == "name" and label.text not in self.evaluator.names:
                self._bind(label, value)

    def _subject_to(self, statement: Node) -> None:
        self.has_subject_to = True

    def _constraints(self, statement: Node) -> None:
        label, expression = statement.parts
        if self.source.text[statement.start] in "+-−–" and expression.kind in ("signed", "chain"):
            raise ParseError(
                "This line stands alone. To continue the line above, indent it deeper than that one."
            )
        if not self.has_subject_to:
            if label is not None and label.text.lower() in ("min", "max"):
                raise ParseError(f"Unknown statement. Did you mean '{label.text.lower()}imize'?")
            raise ParseError(
                "Expected data, param, var, let, def, option, report, minimize or maximize. "
                "If this is a constraint, add the line 'subject to' above it."
            )
        with self.at(expression.span):
            value, passes = (
                self.evaluator.with_passes(expression) if label else (self.evaluate(expression), None)
            )
            constraints = functions.constraints(self.values, value)
        for constraint in constraints:
            mark(constraint, expression.span)
        self.constraints += constraints
        if label is None:
            return
        for constraint in constraints:
            _give_labels(constraint, self.values.axes.of(constraint) if constraint.shape else ())
        entry: Constraint | list[Constraint] = (
            constraints if isinstance(value, (list, tuple)) else constraints[0]
        )
        passes = passes or getattr(value, "labels", None)
        if passes is not None and len(passes.keys) == len(constraints):
            entry = Repeated(constraints)
            entry.labels = passes
        self.labelled[self._declare(label, "label")] = entry


def _give_labels(node: Expression | Constraint, axes: Axes) -> None:
    """Read the names now: the tables that they come from are not kept."""
    if any(labels := tuple(map(axis_labels, axes))):
        vars(node)["axis_labels"] = labels


def _is_rectangular(items: list[Any], leaves: list[Any]) -> bool:
    """Whether nested lists are an array of numbers, rather than, say, groups of indices."""
    if not leaves or not all(isinstance(leaf, (int, float, complex)) for leaf in leaves):
        return False
    level: list[Any] = [items]
    while all(isinstance(item, list) for item in level) and len(set(map(len, level))) == 1:
        level = [entry for item in level for entry in item]
    return all(isinstance(item, (int, float, complex)) for item in level)
