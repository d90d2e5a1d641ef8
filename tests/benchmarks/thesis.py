"""Rerun the thesis's tables, and print the published iterations beside ours for each variant."""

from __future__ import annotations

import argparse
import time
import warnings
from collections.abc import Sequence

import numpy as np

import ncmodel as nc
from tests.benchmarks.suite.judge import Case
from tests.benchmarks.suite.models import tolerances
from tests.benchmarks.thesis_tables import LEFT_OUT, TABLES, Table

COLUMNS = {
    "tables": {"variant": "relaxed", "tables": True},
    "relaxed": {"variant": "relaxed"},
    "no-growth": {"variant": "relaxed", "grow": False},
    "static": {"variant": "static"},
    "fast": {"variant": "fast"},
}
LEAST_CAP = 10_000  # iterations
LEGEND = (
    "tables: R.AIPP as it was run for the thesis. no-growth: R.AIPP with grow=False. fast: not the thesis's\n"
    "algorithm, and its iterations are those of the engine named. >N: stopped by a cap after N iterations.\n"
    "Every other count is of an answer that passed a check by hand-written oracles."
)


def cell(table: Table, case: Case, column: str, max_iters: int, seconds: float) -> str:
    """The iterations to the thesis's tolerances, or what happened instead."""
    problem, answer = table.model(case)
    options = COLUMNS[column] | tolerances(case)
    try:
        problem.compile(table.solver, options["variant"])  # the bounds are not part of the time allowed
        deadline = time.process_time() + seconds
        with warnings.catch_warnings(action="ignore", category=nc.NcmodelWarning):
            problem.solve(
                table.solver,
                max_iters=max_iters,
                callback=lambda _: time.process_time() > deadline,
                **options,
            )
    except nc.SolverError:
        return "refused"
    result = problem.result
    count = f"{result.iterations} ({result.engine})" if column == "fast" else str(result.iterations)
    if not result.converged:
        return f">{count}" if result.status == "user_limit" else f"{result.status} at {count}"
    return count if case.judge(**answer()).ok else f"rejected at {count}"


def show(name: str, options: argparse.Namespace) -> None:
    table = TABLES[name]
    rows = [row for row in table.published if not options.rows or row in options.rows]
    if not rows:
        return
    # AIP.AL has no R.AIPP inside: its relaxed variant is the one behind the tables.
    columns = [c for c in options.variants if table.solver != "AIP.AL" or len(COLUMNS[c]) == 1]
    print(f"\n{table.title} ({name}), by {table.solver}\n")
    print_row([table.heading, "published", *columns])
    print_row(["---"] + ["--:"] * (1 + len(columns)))
    for row in rows:
        try:
            case = table.instance(np.random.default_rng(options.seed), row)
        except FileNotFoundError as error:
            print(f"{row}: {error.filename} is missing. This table needs {table.data}.")
            continue
        cap = options.max_iters or max(LEAST_CAP, 2 * table.published[row])
        cells = [cell(table, case, column, cap, options.seconds) for column in columns]
        print_row([row, str(table.published[row]), *cells])


def print_row(cells: Sequence[str]) -> None:
    print("|", " | ".join(text.rjust(10) for text in cells), "|", flush=True)


def main(arguments: list[str]) -> None:
    parser = argparse.ArgumentParser("python -m tests.benchmarks thesis", description=__doc__)
    add = parser.add_argument
    add("tables", nargs="*", metavar="TABLE", help=f"any of {', '.join(TABLES)}; by default all")
    add("--rows", nargs="+", metavar="ROW", help="only these rows, such as 1e3 or heart")
    add("--variants", nargs="+", choices=COLUMNS, default=list(COLUMNS), help="only these columns")
    add("--max-iters", type=int, help=f"the cap on one run ({LEAST_CAP}, or twice the published count)")
    add("--seconds", type=float, default=40.0, help="the cap on one run's CPU time (%(default)s)")
    add("--seed", type=int, default=0)
    options = parser.parse_args(arguments)
    for name in set(options.tables) - TABLES.keys():
        parser.error(f"there is no table {name}; choose from {', '.join(TABLES)}")
    names = options.tables or list(TABLES)
    known = dict.fromkeys(row for name in names for row in TABLES[name].published)
    for row in set(options.rows or ()) - known.keys():
        parser.error(f"there is no row {row}; choose from {', '.join(known)}")
    print(LEGEND)
    for name in names:
        show(name, options)
    if not options.tables:
        print("\nLeft out:", *(f"- {title}: {reason}." for title, reason in LEFT_OUT.items()), sep="\n")
