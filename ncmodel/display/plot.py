"""Plots of how solves converged. They need the `plot` extra."""

from __future__ import annotations

import math
import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from ncmodel.errors import UsageError
from ncmodel.extras import require
from ncmodel.language.disk import replacing

RESIDUALS = {"stationarity": "tol", "feasibility": "feas_tol"}


def require_matplotlib() -> None:
    require("matplotlib", "plot", "Plotting")


def plot_results(
    results: Sequence[Any], labels: Sequence[str] | None = None, path: str | os.PathLike[str] | None = None
) -> Any:
    """A Matplotlib figure of the residuals against their tolerances, and of the objective.

    With a `path` it is saved there and needs no screen; without, it belongs to pyplot, so `show()` shows it.
    """
    require_matplotlib()
    if not results or not all(hasattr(result, "history") for result in results):
        raise UsageError("plot compares results, such as problem.result after each solve; a file is path=.")
    names = (
        default_labels(results) if labels is None else [labels] if isinstance(labels, str) else list(labels)
    )
    if len(names) != len(results):
        raise UsageError(f"plot got {len(names)} labels for {len(results)} results.")
    panels = ["stationarity", "value"]
    if any(np.any(result.history["feasibility"] > 0) for result in results):
        panels.insert(1, "feasibility")
    figure = new_figure(path is None, figsize=(3.9 * len(panels), 3.5), layout="constrained")
    for axes, key in zip(figure.subplots(1, len(panels), sharex=True), panels, strict=True):
        lines = [draw(axes, result, key, f"C{i}") for i, result in enumerate(results)]
        decorate(axes, key, results)
    legend = figure.legend(lines, names, loc="outside lower center", ncols=min(len(names), 3), frameon=False)
    for entry in legend.get_texts():
        entry.set_parse_math(False)  # a label is text, even with dollars in it
    if path is not None:
        save(figure, Path(path))
    return figure


def new_figure(for_screen: bool, **options: Any) -> Any:
    if for_screen:
        from matplotlib import pyplot

        return pyplot.figure(**options)
    from matplotlib.figure import Figure

    return Figure(**options)


def default_labels(results: Sequence[Any]) -> list[str]:
    names = [f"{result.solver}: {result.status}" for result in results]
    return names if len(set(names)) == len(names) else [f"{i}. {name}" for i, name in enumerate(names, 1)]


def draw(axes: Any, result: Any, key: str, colour: str) -> Any:
    steps, values = result.history["iteration"], np.array(result.history[key], float)
    values[~np.isfinite(values) | ((values <= 0) & (key in RESIDUALS))] = np.nan
    known = ~np.isnan(values)
    (line,) = axes.plot(steps[known], values[known], color=colour, linewidth=1.3)
    if key in RESIDUALS and steps.size and result.history[key][-1] == 0:  # off a log scale: mark the floor
        axes.scatter(
            steps[-1], 0, marker="v", color=colour, transform=axes.get_xaxis_transform(), clip_on=False
        )
    else:
        axes.plot(steps[known][-1:], values[known][-1:], "o", color=colour, markersize=4)
    tolerance = getattr(result, RESIDUALS[key]) if key in RESIDUALS else None
    if tolerance is not None and 0 < tolerance < math.inf:
        axes.axhline(tolerance, color=colour, linestyle="--", linewidth=0.9)
    return line


def decorate(axes: Any, key: str, results: Sequence[Any]) -> None:
    from matplotlib.ticker import MaxNLocator

    values = np.concatenate([np.asarray(line.get_ydata(), float) for line in axes.lines])
    sizes = np.abs(values[values != 0])
    if key in RESIDUALS:
        axes.set_yscale("log" if sizes.size else "linear")
    elif sizes.size and sizes.max() > 1e3 * np.median(sizes):  # the first steps would hide the rest
        if values.min() > 0:
            axes.set_yscale("log")
        else:
            axes.set_yscale("symlog", linthresh=10 ** math.ceil(math.log10(np.median(sizes))))
    lengths = [max(len(result.history["iteration"]), 1) for result in results]
    if max(lengths) > 20 * min(lengths):
        axes.set_xscale("log")
    else:
        axes.xaxis.set_major_locator(MaxNLocator(5, integer=True))
    axes.set_title(
        f"{key} (dashed: {RESIDUALS[key]})" if key in RESIDUALS else "objective", fontsize="medium"
    )
    axes.set_xlabel("iteration")
    axes.grid(alpha=0.25)
    axes.spines[["top", "right"]].set_visible(False)


def save(figure: Any, path: Path) -> None:
    kind = path.suffix[1:].lower() or "png"
    if kind not in figure.canvas.get_supported_filetypes():
        raise UsageError(f"A plot cannot be saved as {path.suffix!r}; use .png, .pdf or .svg.")
    with replacing(path) as file:
        figure.savefig(file, format=kind, dpi=150)
