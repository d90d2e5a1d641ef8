"""Plans and results as HTML, for notebooks. Text takes the page's colour, so any theme suits them.

`Plan` and `Result` call this module, so it reads their public attributes and imports neither.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from html import escape
from typing import Any

from ncmodel.expressions.text import printable

MOST_ROWS = 30
STYLE = """<style>
div.ncmodel { max-width: 62em; line-height: 1.45; }
div.ncmodel p, div.ncmodel ul { margin: .4em 0; }
div.ncmodel table { border-collapse: collapse; margin: .7em 0; color: inherit; font-size: inherit; }
div.ncmodel table :is(th, td) { padding: .25em .8em; text-align: left; vertical-align: baseline; }
div.ncmodel table { table-layout: auto; }
div.ncmodel table tr { border-bottom: 1px solid #8884; }
div.ncmodel table .number { text-align: right; font-variant-numeric: tabular-nums; white-space: nowrap; }
div.ncmodel table .code { font-family: monospace, monospace; overflow-wrap: anywhere; }
div.ncmodel summary { cursor: pointer; font-weight: bold; margin-top: .3em; }
div.ncmodel .badge { padding: .1em .6em; border-radius: 1em; background: #8883; white-space: nowrap; }
div.ncmodel .good { background: #2a54; }
div.ncmodel .bad { background: #e634; }
</style>"""


def words(item: object) -> str:
    return escape(printable(str(item)))


def number(value: float, digits: int = 4) -> str:
    return "-" if math.isnan(value) else f"{value:.{digits}g}".replace("inf", "∞")


def badge(label: str, mood: str = "") -> str:
    return f'<span class="badge {mood}">{words(label)}</span>'


def left_out(items: Sequence[object]) -> str:
    return f"<p>... and {len(items) - MOST_ROWS} more</p>" if len(items) > MOST_ROWS else ""


def table(columns: dict[str, str], rows: Sequence[Sequence[object]]) -> str:
    """`columns` maps each heading to the class of its cells."""

    def row(cells: Sequence[object], tag: str) -> str:
        pairs = zip(columns.values(), cells, strict=True)
        return (
            "<tr>" + "".join(f'<{tag} class="{kind}">{words(cell)}</{tag}>' for kind, cell in pairs) + "</tr>"
        )

    head = row(list(columns), "th").replace('"code"', '""')
    body = "".join(row(cells, "td") for cells in rows[:MOST_ROWS])
    return f"<table><thead>{head}</thead><tbody>{body}</tbody></table>{left_out(rows)}" if rows else ""


def section(title: str, items: Sequence[str], shown: bool = True) -> str:
    points = "".join(f"<li>{words(item)}</li>" for item in items[:MOST_ROWS])
    body = f"<summary>{title}</summary><ul>{points}</ul>{left_out(items)}"
    return f"<details{' open' * shown}>{body}</details>" if any(items) else ""


def page(*parts: str) -> str:
    # The last two classes keep MathJax from reading dollars in names as mathematics.
    return f'{STYLE}<div class="ncmodel tex2jax_ignore mathjax_ignore">{"".join(parts)}</div>'


def plan_html(plan: Any) -> str:
    verdict = badge("convex", "good") if plan.convex else badge("not proved convex")
    return page(
        f"<p><b>Plan: {words(plan.solver)}</b> ({words(plan.variant)}, {words(plan.engine)})&emsp;"
        f"(m, M) = ({number(plan.m)}, {number(plan.M)})&emsp;{verdict}</p>",
        table(
            {"term": "code", "tag": "", "m": "number", "M": "number", "basis": ""},
            [(term.text, term.tag, number(term.m), number(term.M), term.basis) for term in plan.terms],
        ),
        table({"constraint": "code", "role": ""}, [(c.text, c.role) for c in plan.constraints]),
        section("Steps", plan.steps),
        section("Method", plan.reasons),
        section(
            "Parameters", [f"{name} = {number(value)}" for name, value in plan.parameters.items()], False
        ),
        section("Guarantee", [plan.guarantee]),
    )


def result_html(result: Any) -> str:
    residuals = [
        ("stationarity", result.stationarity, result.tol),
        ("feasibility", result.feasibility, result.feas_tol),
        ("max_residual", result.max_residual, result.max_tol),
    ]
    checked = [
        (name, number(value, 3), number(tolerance, 3), "yes" if value <= tolerance else "no")
        for name, value, tolerance in residuals
        if name == "stationarity" or value > 0 or tolerance > 0
    ]
    hits = f"hits in {len(result.runs)} starts"
    answers = [(number(run.value, 8), run.hits, run.start) for run in result.distinct if len(result.runs) > 1]
    return page(
        f"<p>{badge(result.status, 'good' if result.converged else 'bad')}&emsp;"
        f"<b>value {number(result.value, 8)}</b>&emsp;"
        f"{words(result.solver)} ({words(result.variant)}, {words(result.engine)})</p>",
        f"<p>{words(result.message)}</p>",
        table({"residual": "", "value": "number", "tolerance": "number", "met": ""}, checked),
        table(
            {
                "local answer": "number",
                hits: "number",
                "best start": "number",
            },
            answers,
        ),
        f"<p>{result.iterations} iterations, {result.gradient_calls} gradient calls, "
        f"{result.prox_calls} prox calls; compiled in {result.compile_time:.3f} s, "
        f"solved in {result.solve_time:.3f} s.</p>",
    )
