"""Expressions, constraints and problems as LaTeX, for notebooks."""

from __future__ import annotations

import re
from collections.abc import Sequence
from typing import Any

import numpy as np

from ncmodel.expressions.text import PRECEDENCE, TIGHTEST, Written, printable

# What lies beyond these is shown as dots, so that the size does not grow with the graph.
MOST_NODES, DEEPEST, MOST_ITEMS, MOST_CONSTRAINTS, LONGEST_NAME = 250, 16, 8, 12, 40

SIGNS = {"==": "=", "<=": r"\le", ">=": r"\ge", ">>": r"\succeq", "<<": r"\preceq"}
GREEK = re.compile(
    "alpha|beta|gamma|delta|epsilon|zeta|eta|theta|kappa|lambda|mu|nu|xi|pi|rho|sigma|tau|phi|chi|psi|omega"
    "|Gamma|Delta|Theta|Lambda|Xi|Pi|Sigma|Phi|Psi|Omega"
)
ESCAPES = {c: "\\" + c for c in "#$%&_{} "} | {c: "{" + c + "}" for c in "<>"}
ESCAPES |= {"\\": r"{\backslash}", "^": r"{\wedge}", "~": r"{\sim}", "'": r"{\prime}", "`": r"{\prime}"}
NORM = r"\left\| @ \right\|"
# Atoms of one argument that have a notation; @ stands for the argument.
NOTATION = {
    "abs": r"\left| @ \right|",
    "sqrt": r"\sqrt{@}",
    "norm1": NORM + "_1",
    "norm2": NORM + "_2",
    "norm": NORM + "_2",
    "norm_inf": NORM + r"_\infty",
    "normNuc": NORM + "_*",
    "sum_squares": NORM + "^2",
    "pos": r"\left( @ \right)_+",
    "log1p": r"\log\left(1 + @\right)",
    "sum": r"\sum\left(@\right)",
    "sigma": r"\sigma\left(@\right)",
    "sigma_max": r"\sigma_{\max}\left(@\right)",
    "eigenvalues": r"\lambda\left(@\right)",
    "lambda_max": r"\lambda_{\max}\left(@\right)",
    "lambda_min": r"\lambda_{\min}\left(@\right)",
    "log_det": r"\log\det\left(@\right)",
    "real": r"\operatorname{Re}\left(@\right)",
    "imag": r"\operatorname{Im}\left(@\right)",
    "conj": r"\overline{@}",
    "angle": r"\arg\left(@\right)",
    "fft": r"\mathcal{F}\left(@\right)",
    "ifft": r"\mathcal{F}^{-1}\left(@\right)",
    "det": r"\det\left(@\right)",
    "inv": r"{\left(@\right)^{-1}}",
    "log_abs_det": r"\log\left|\det\left(@\right)\right|",
    "tr_inv": r"\operatorname{tr}\left(\left(@\right)^{-1}\right)",
    "loggamma": r"\log\Gamma\left(@\right)",
    "normcdf": r"\Phi\left(@\right)",
    "log_normcdf": r"\log\Phi\left(@\right)",
    "log2": r"\log_2\left(@\right)",
    "log10": r"\log_{10}\left(@\right)",
    "inv_prod": r"{\left(\prod @\right)^{-1}}",
    "var": r"\operatorname{Var}\left(@\right)",
    "cov": r"\operatorname{Cov}\left(@\right)",
    "trace": r"\operatorname{tr}\left(@\right)",
}
NORM_ORDERS = {"fro": "F", "nuc": "*", "inf": r"\infty"}
AS_OPERATORS = {"matmul": "@", "multiply": "*", "power": "**"}


def latex(item: Any) -> str:
    """An expression or a constraint in math mode, without the enclosing dollars."""
    return Writer().write(item)


def display(formula: str) -> str:
    return rf"$\displaystyle {formula}$"


def notebook_latex(item: Any) -> str:
    return display(latex(item))


def problem_latex(objective: Any, constraints: Sequence[Any]) -> str:
    rows = [Writer().write(constraint) for constraint in constraints[:MOST_CONSTRAINTS]]
    if len(constraints) > len(rows):
        rows.append(rf"\text{{and {len(constraints) - len(rows)} more}}")
    lines = [rf"\text{{{objective.sense}}} & \displaystyle {Writer().write(objective.expression)}"]
    lines += [("" if i else r"\text{subject to}") + f" & {row}" for i, row in enumerate(rows)]
    return r"\begin{array}{ll} " + r" \\ ".join(lines) + r" \end{array}"


def escaped(words: str) -> str:
    cut = printable(words[:LONGEST_NAME])
    return "".join(ESCAPES.get(c, c) for c in cut) + r"\dots" * (len(words) > LONGEST_NAME)


def symbol(name: str) -> str:
    """A name as a mathematician would set it: x1 and x_1 get a subscript, and theta is Greek."""
    parts = re.fullmatch(r"([A-Za-z]{1,20})(?:_?([0-9]{1,9})|_([A-Za-z]))?", name)
    if parts is None:
        return rf"\mathrm{{{escaped(name)}}}"
    stem, index = parts[1], parts[2] or parts[3]
    head = stem if len(stem) == 1 else "\\" + stem if GREEK.fullmatch(stem) else rf"\mathrm{{{stem}}}"
    return f"{{{head}_{{{index}}}}}" if index else head


def number(value: Any) -> str:
    if isinstance(value, complex):
        imaginary = "-" * (value.imag < 0) + (number(abs(value.imag)) if abs(value.imag) != 1 else "") + " i"
        whole = f"{number(value.real)} {'+' * (value.imag >= 0)}{imaginary}"
        return bracketed(whole) if value.real else imaginary.strip()
    digits, _, exponent = (f"{value:.6g}" if isinstance(value, float) else str(value)).partition("e")
    if not exponent:
        return digits.replace("inf", r"\infty") if isinstance(value, float) else escaped(digits + exponent)
    power = f"10^{{{int(exponent)}}}"
    return power if digits == "1" else rf"{digits} \cdot {power}"


def data_latex(data: Any) -> str:
    if not data.shape:
        return number(data.item()) if data.dtype.kind != "b" else symbol(str(data))
    if isinstance(data, np.ndarray) and data.ndim <= 2 and data.size and max(data.shape) <= 4:
        rows = (
            " & ".join(number(entry) for entry in row) for row in (1 * data).reshape(len(data), -1).tolist()
        )
        return r"\begin{bmatrix} " + r" \\ ".join(rows) + r" \end{bmatrix}"
    return r"{[\,\cdot\,]_{" + r" \times ".join(map(str, data.shape)) + "}}"


def bracketed(body: str) -> str:
    return rf"\left({body}\right)"


class Writer:
    """Recursion is safe here, since it stops at a fixed depth."""

    def __init__(self) -> None:
        self.budget, self.depth = MOST_NODES, 0

    def write(self, item: Any, outer: int = 0) -> str:
        """The item, in brackets if it binds less tightly than `outer`."""
        self.budget -= 1
        if self.budget < 0 or self.depth > DEEPEST:
            return r"{\cdots}"
        self.depth += 1
        body, own = self.node(item) if hasattr(item, "written") else (self.plain(item), TIGHTEST)
        self.depth -= 1
        return bracketed(body) if own < outer else body

    def listed(self, items: Sequence[Any]) -> str:
        shown = items if len(items) <= MOST_ITEMS else [*items[: MOST_ITEMS - 2], ..., items[-1]]
        return ", ".join(map(self.write, shown))

    def plain(self, item: Any) -> str:
        if isinstance(item, (list, tuple)):
            return (
                rf"\left[{self.listed(item)}\right]"
                if isinstance(item, list)
                else bracketed(self.listed(item))
            )
        if isinstance(item, str):
            return rf"\mathtt{{{escaped(item)}}}"
        if isinstance(item, slice):
            ends = (item.start, item.stop) if item.step is None else (item.start, item.stop, item.step)
            return "{:}".join("" if end is None else str(end) for end in ends)
        if isinstance(item, np.ndarray) and item.ndim == 1 and item.size <= MOST_ITEMS:
            return self.plain(item.tolist())
        if hasattr(item, "shape") and not callable(item):
            return data_latex(item)
        if isinstance(item, (int, float)) and not isinstance(item, bool):
            return number(item)
        return r"\dots" if item is ... else rf"\mathrm{{{escaped(str(getattr(item, '__name__', item)))}}}"

    def node(self, node: Any) -> tuple[str, int]:
        """The node's LaTeX, and how tightly it binds."""
        if node.written is None and not node.args:
            body = symbol(node.name) if getattr(node, "name", None) else data_latex(node.data)
            loose = not node.shape and (body.startswith("-") or "10^" in body)
            return body, PRECEDENCE["negate"] if loose else TIGHTEST
        name, args, options = node.written or Written(node.label(), node.args, {})
        name = AS_OPERATORS.get(name, name) if not options else name
        if name in PRECEDENCE:
            return self.operation(name, args), PRECEDENCE[name]
        if name == "square" and args:
            return self.write(args[0], TIGHTEST + self.has_script(args[0], "T")) + "^2", PRECEDENCE["**"]
        if name == "T":
            return f"{{{self.write(args[0], TIGHTEST)}}}^\\top", TIGHTEST
        if name == "[]":
            key = self.listed(args[1] if isinstance(args[1], tuple) else [args[1]])
            return f"{{{self.write(args[0], TIGHTEST + self.has_script(args[0], '[]'))}}}_{{{key}}}", TIGHTEST
        if name == "max_over" and len(args) > 1:
            limits = self.listed([*(args[2] if len(args) > 2 else options.get("constraints", ()))])
            choice = self.write(args[0]) + (rf"\colon\ {limits}" if limits else "")
            return rf"\max_{{{choice}}}{bracketed(self.write(args[1]))}", TIGHTEST
        if name == "norm" and len(args) == 2 and not options and args[1] is not None:
            order = NORM_ORDERS.get(str(args[1]).lower()) or self.write(args[1])
            return NORM.replace("@", self.write(args[0])) + f"_{{{order}}}", TIGHTEST
        if name in NOTATION and len(args) == 1 and not options and not is_entrywise_norm(name, args[0]):
            own = PRECEDENCE["**"] if name == "sum_squares" else TIGHTEST
            return NOTATION[name].replace("@", self.write(args[0])), own
        parts = [self.listed(args)] if args else []
        parts += [rf"\mathrm{{{escaped(key)}}}{{=}}{self.write(value)}" for key, value in options.items()]
        style = "mathrm" if "_" in name else "operatorname"  # the latter would set spaces around it
        return rf"\{style}{{{escaped(name)}}}{bracketed(', '.join(parts))}", TIGHTEST

    @staticmethod
    def has_script(node: Any, name: str) -> bool:
        return node.written is not None and node.written.name == name

    def operation(self, name: str, args: Sequence[Any]) -> str:
        own = PRECEDENCE[name]
        if name in ("+", "-"):
            return self.terms(name, *args)
        if name == "negate":
            return "-" + self.factor(args[0], PRECEDENCE["*"])
        a, b = args
        if name in SIGNS:
            return f"{self.write(a)} {SIGNS[name]} {self.write(b)}"
        if name == "/":
            return rf"\frac{{{self.write(a)}}}{{{self.write(b)}}}"
        if name == "**":
            return f"{{{self.write(a, TIGHTEST + self.has_script(a, 'T'))}}}^{{{self.write(b)}}}"
        left = (
            f"{{{self.write(a, TIGHTEST)}}}^\\top" if name == "@" and a.ndim == 1 and not is_row(a) else None
        )
        left = left or self.write(a, own + (name == "@" and self.has_script(a, "*") and a.ndim > 0))
        right = self.factor(b, own + (bool(a.shape) or name == "@"))
        joint = r"\odot" if name == "*" and a.shape and b.shape else r"\cdot" if right[0].isdigit() else r"\,"
        return f"{left} {joint} {right}"

    def factor(self, node: Any, outer: int) -> str:
        """An operand that follows a sign, and so must not begin with one."""
        body = self.write(node, outer)
        return bracketed(body) if body.startswith("-") else body

    def terms(self, sign: str, first: Any, last: Any) -> str:
        """A sum built in a loop, with its middle left out."""
        rest = [(sign, last)]
        while getattr(first.written, "name", None) in ("+", "-"):
            sign, (first, term), _ = first.written
            rest.append((sign, term))
        rest.reverse()
        shown = rest if len(rest) < MOST_ITEMS else [*rest[:3], ("+", ...), rest[-1]]
        body = self.write(first, PRECEDENCE["+"])
        return body + "".join(f" {sign} {self.factor(term, PRECEDENCE['*'])}" for sign, term in shown)


def is_row(vector: Any) -> bool:
    """Whether it is x @ A, which is already set as a row."""
    return getattr(vector.written, "name", None) == "@" and vector.written.args[0].ndim == 1


def is_entrywise_norm(name: str, x: Any) -> bool:
    """On a matrix, the usual signs for these would mean the operator norms."""
    return name in ("norm1", "norm_inf") and x.ndim > 1
