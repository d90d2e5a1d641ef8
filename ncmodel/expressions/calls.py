"""The decorators that register atoms and operators. They convert a call's data, and note it on the node."""

from __future__ import annotations

import functools
import inspect
from collections.abc import Callable
from operator import is_
from typing import Any

from ncmodel.errors import UsageError
from ncmodel.expressions.atom import Atom
from ncmodel.expressions.constraints import as_constraints
from ncmodel.expressions.expression import Expression
from ncmodel.expressions.leaves import Constant, as_expression
from ncmodel.expressions.realness import as_real
from ncmodel.expressions.registry import ATOMS, COMPLEX_FORMS, NUMPY, OPERATORS
from ncmodel.expressions.text import Written, text
from ncmodel.spellings import option_message

NO_OPTIONS: dict[str, Any] = {}
SMALL_INTEGERS = {n: Constant(n) for n in range(-2, 5)}  # exponents, mostly


def as_operand(item: Any) -> Expression:
    if type(item) is int and item in SMALL_INTEGERS:
        return SMALL_INTEGERS[item]
    node = as_expression(item)
    if isinstance(node, Constant):
        node.require_finite()
    return node


def as_operands(items: Any) -> list[Expression]:
    return [as_operand(item) for item in items]


def require_constant(name: str, **args: Expression) -> None:
    for role, arg in args.items():
        if arg.degree:
            raise UsageError(f"The {role} of {name} must be a number or a parameter, not {text(arg)}.", arg)


CONVERTERS: dict[str, Callable[[Any], Any]] = {
    "Expression": as_operand,
    "Sequence[Expression]": as_operands,
    "Sequence[Constraint]": as_constraints,
}


def recorded(
    name: str, build: Callable[..., Expression], check: Callable[..., None] | None = None
) -> Callable[..., Expression]:
    """`build`, with data converted where it is annotated as an expression, and the call noted on the node."""
    parameters = inspect.signature(build).parameters.values()
    by_name = {p.name: CONVERTERS.get(p.annotation) for p in parameters}
    by_position = [by_name[p.name] for p in parameters if p.kind is p.POSITIONAL_OR_KEYWORD]
    rest = next((by_name[p.name] for p in parameters if p.kind is p.VAR_POSITIONAL), None)

    def of_complex(*args: Any, **options: Any) -> Any:
        if name in COMPLEX_FORMS:
            return COMPLEX_FORMS[name](build, *args, **options)

        def real(item: Any) -> Any:
            return as_real(item, f"The argument of {name}") if isinstance(item, Expression) else item

        return build(*map(real, args), **{key: real(item) for key, item in options.items()})

    @functools.wraps(build)
    def call(*given: Any, **options: Any) -> Any:
        if check is not None:
            check(*given, **options)
        args, builder = list(given), build
        for position, item in enumerate(given):
            convert = by_position[position] if position < len(by_position) else rest
            if convert is not None:
                args[position] = item = convert(item)
                if convert is as_operand and item.complex_valued:
                    builder = of_complex
        for key, item in options.items():
            if key not in by_name:
                raise UsageError(option_message(name, key, build))
            if (convert := by_name.get(key)) is not None:
                options[key] = item = convert(item)
                if convert is as_operand and item.complex_valued:
                    builder = of_complex
        node = builder(*args, **options)
        if node.args and id(node) not in map(id, (*args, *options.values())):
            # One tuple less for each node is less for the garbage collector to scan in a long loop.
            same = len(args) == len(node.args) and all(map(is_, args, node.args))
            node.written = Written(name, node.args if same else tuple(args), options or NO_OPTIONS)
        return node

    return call


def recorded_pair(symbol: str, build: Callable[..., Expression]) -> Callable[..., Expression]:
    """`recorded` for an operator of two expressions, which long loops call by the hundred thousand."""

    @functools.wraps(build)
    def call(a: Any, b: Any) -> Expression:
        a = a if isinstance(a, Atom) else as_operand(a)
        b = b if isinstance(b, Atom) else as_operand(b)
        node = build(a, b)
        if (args := node.args) and node is not a and node is not b:
            same = len(args) == 2 and args[0] is a and args[1] is b
            node.written = tuple.__new__(Written, (symbol, args if same else (a, b), NO_OPTIONS))
        return node

    return call


def atom(
    *numpy_names: str, check: Callable[..., None] | None = None
) -> Callable[[Callable[..., Expression]], Callable[..., Expression]]:
    """Register a function as the atom of its name, and as the meaning of those NumPy functions.

    `check` sees the arguments as they were given, before lists are stacked.
    """

    def register(build: Callable[..., Expression]) -> Callable[..., Expression]:
        call = ATOMS[build.__name__] = recorded(build.__name__, build, check)
        NUMPY.update(dict.fromkeys(numpy_names, call))
        return call

    return register


def operator(
    symbol: str, *numpy_names: str
) -> Callable[[Callable[..., Expression]], Callable[..., Expression]]:
    """Register a function as the meaning of a Python operator."""

    def register(build: Callable[..., Expression]) -> Callable[..., Expression]:
        is_pair = [p.annotation for p in inspect.signature(build).parameters.values()] == ["Expression"] * 2
        call = OPERATORS[symbol] = (recorded_pair if is_pair else recorded)(symbol, build)
        NUMPY.update(dict.fromkeys(numpy_names, call))
        return call

    return register


COMPARISONS = {
    "less_equal": "<=",
    "greater_equal": ">=",
    "equal": "==",
    "right_shift": ">>",
    "left_shift": "<<",
}
NUMPY.update({name: OPERATORS[relation] for name, relation in COMPARISONS.items()})
