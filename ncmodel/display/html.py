"""Plans and results as HTML, for notebooks. Text takes the page's colour, so any theme suits them.

`Plan` and `Result` call this module, so it imports neither.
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


def table(columns: dict[str, str], rows: Sequence[Sequence[object]], notes: Sequence[str] = ()) -> str:
    """`columns` maps each heading to the class of its cells. A note stands under its row."""

    def row(cells: Sequence[object], tag: str) -> str:
        pairs = zip(columns.values(), cells, strict=True)
        return (
            "<tr>" + "".join(f'<{tag} class="{kind}">{words(cell)}</{tag}>' for kind, cell in pairs) + "</tr>"
        )

    head = row(list(columns), "th").replace('"code"', '""')
    under = [note and f'<tr><td colspan="{len(columns)}"><i>{words(note)}</i></td></tr>' for note in notes]
    body = "".join(row(cells, "td") + "".join(under[k : k + 1]) for k, cells in enumerate(rows[:MOST_ROWS]))
    return f"<table><thead>{head}</thead><tbody>{body}</tbody></table>{left_out(rows)}" if rows else ""


def page(*parts: str) -> str:
    # The last two classes keep MathJax from reading dollars in names as mathematics.
    return f'{STYLE}<div class="ncmodel tex2jax_ignore mathjax_ignore">{"".join(parts)}</div>'


def plan_html(sections: Sequence[Any]) -> str:
    """The first section and the tables stand open; the thesis's terms fold away."""
    parts = []
    for title, rows, headings, wraps in sections:
        if headings:
            kinds = {name: "number" if name in ("m", "M") else "" for name in headings} | {
                headings[wraps]: "code"
            }
            parts.append(table(kinds, [row.cells for row in rows], [row.note for row in rows]))
        elif rows:
            items = "".join(
                f"<li>{''.join(f'<b>{words(name)}</b>&emsp;' for name in cells[:-1])}{words(cells[-1])}</li>"
                for cells, _ in rows[:MOST_ROWS]
            )
            body = f"<summary>{words(title)}</summary><ul>{items}</ul>{left_out(rows)}"
            parts.append(f"<details{' open' * (not parts)}>{body}</details>")
    return page(*parts)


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
