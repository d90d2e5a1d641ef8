"""The progress of a solve, on standard error: live on a terminal, and as plain lines in a log."""

from __future__ import annotations

import math
import os
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from ncmodel.solvers.driver import Progress

HEADER = f"{'iteration':>9}  {'time':>9}  {'objective':>15}  {'stationarity':>12}  {'feasibility':>11}"
REDRAW_EVERY = 0.1  # seconds
LOG_EVERY = 1.0  # seconds at first; later a tenth of the time spent, so that a long log stays short


def row(progress: Progress) -> str:
    def number(value: float, digits: int) -> str:
        return f"{value:.{digits}e}" if math.isfinite(value) else "-"

    return (
        f"{progress.iteration:>9}  {progress.time:>7.2f} s  {number(progress.value, 8):>15}  "
        f"{number(progress.stationarity, 2):>12}  {number(progress.feasibility, 2):>11}"
    )


class Log:
    """Prints iterations 1, 10, 100, ..., one now and then in between, and the last."""

    def __init__(self) -> None:
        self.unshown: Progress | None = None
        self.began = self.due = time.monotonic()
        self.milestone = 0

    def __call__(self, progress: Progress) -> None:
        self.unshown = progress
        if progress.iteration >= self.milestone or time.monotonic() >= self.due:
            self.flush()

    def flush(self) -> None:
        if self.unshown is not None:
            self.show(self.unshown)
            self.unshown = None

    def show(self, progress: Progress) -> None:
        print(row(progress) if self.milestone else f"{HEADER}\n{row(progress)}", file=sys.stderr, flush=True)
        now = time.monotonic()
        self.due = now + max(LOG_EVERY, (now - self.began) / 10)
        self.milestone = max(self.milestone, 10 ** len(str(progress.iteration)))

    def close(self) -> None:
        self.flush()


class LiveRow(Log):
    """Redraws one row in place."""

    def __init__(self) -> None:
        from rich.console import Console
        from rich.live import Live

        super().__init__()
        # Rich would send a callback's prints to standard error, which is right only if both are the terminal.
        self.live = Live(
            console=Console(stderr=True, force_terminal=True, force_jupyter=False),
            auto_refresh=False,
            redirect_stdout=is_terminal(sys.stdout),
        )

    def show(self, progress: Progress) -> None:
        from rich.text import Text

        table = Text.assemble((HEADER, "dim"), "\n", row(progress), no_wrap=True, overflow="crop")
        self.live.start()
        self.live.update(table, refresh=True)
        self.due, self.milestone = time.monotonic() + REDRAW_EVERY, sys.maxsize

    def close(self) -> None:
        try:
            self.flush()
        finally:
            self.live.stop()


def is_terminal(stream: object) -> bool:
    return bool(getattr(stream, "isatty", bool)()) and os.environ.get("TERM") not in ("dumb", "unknown")


@contextmanager
def reporter() -> Iterator[Callable[[Progress], None]]:
    """Yields a callback that shows progress. It never stops a solve, and the last row stays in view."""
    report = LiveRow() if is_terminal(sys.stderr) else Log()
    try:
        yield report
    finally:
        report.close()
