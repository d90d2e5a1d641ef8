"""The command line: `ncmodel solve`, `plan` and `check`."""

from __future__ import annotations

import argparse
import contextlib
import io
import json
import math
import os
import sys
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NoReturn

from ncmodel.display.progress import is_terminal
from ncmodel.display.report import Report
from ncmodel.display.result_files import WRITERS, check_sheet_rows, write
from ncmodel.display.summary import Summary
from ncmodel.errors import NcmodelError, UsageError
from ncmodel.expressions.text import printable
from ncmodel.language.builder import constant
from ncmodel.language.disk import shown
from ncmodel.language.loading import read_model
from ncmodel.language.source import Source
from ncmodel.problem import Problem
from ncmodel.running.settings import NAMES, Settings
from ncmodel.version import __version__

CONVERGED, NOT_CONVERGED, BAD_INPUT = 0, 1, 2
_SOLVE_OPTIONS = (
    "solver",
    "variant",
    "engine",
    "tol",
    "feas_tol",
    "max_tol",
    "max_iters",
    "time_limit",
    "starts",
    "seed",
)


def main(argv: Sequence[str] | None = None) -> int:
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):  # a name must print in any locale
            stream.reconfigure(errors="backslashreplace")
    arguments = _parser().parse_args(argv)
    try:
        with warnings.catch_warnings():
            warnings.showwarning = lambda message, *where, **more: _tell(f"warning: {message}")
            status = _run(arguments)
        sys.stdout.flush()
        return status
    except NcmodelError as error:
        _tell(f"error: {error}")
    except MemoryError:
        _tell("error: There is not enough memory for this model. Check the sizes of its variables and data.")
    except KeyboardInterrupt:
        _tell("Interrupted.")
        return NOT_CONVERGED
    except OSError as error:
        with contextlib.suppress(OSError):  # or Python would fail again as it flushes on its way out
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        if isinstance(error, BrokenPipeError):  # the reader, such as `head`, has had enough
            return NOT_CONVERGED
        _tell(f"error: {error}")
    except Exception as error:
        if sys.flags.dev_mode:
            raise
        _tell(f"error: ncmodel failed on this model, which is a bug: {type(error).__name__}: {error}")
        _tell("For a traceback to report, run it again with PYTHONDEVMODE=1.")
    return BAD_INPUT


def _tell(message: str) -> None:
    print("\n".join(map(printable, message.split("\n"))), file=sys.stderr)


def _run(arguments: argparse.Namespace) -> int:
    values: dict[str, Any] = {
        name: constant(Source(f"--set {printable(name)}", text)) for name, text in arguments.set
    }
    values |= {name: Path(file) for name, file in arguments.data}
    problem, files = read_model(arguments.model, values)
    options = {name: value for name in _SOLVE_OPTIONS if (value := getattr(arguments, name)) is not None}
    Settings(**{name: value for name, value in options.items() if name in NAMES})
    problem.options |= options
    if arguments.command == "solve":
        return _solve(problem, arguments, [arguments.model, *files])
    plan = problem.compile()
    if arguments.command == "plan":
        print(json.dumps(plan.to_dict(), allow_nan=False) if arguments.json else plan)
        return CONVERGED
    unknowns, constraints = sum(variable.size for variable in problem.variables()), len(problem.constraints)
    if arguments.json:
        print(
            json.dumps(
                {
                    "ok": True,
                    "solver": plan.solver,
                    "engine": plan.engine,
                    "unknowns": unknowns,
                    "constraints": constraints,
                }
            )
        )
    else:
        print(
            f"{shown(arguments.model)}: ok. {unknowns:,} unknown{'s' * (unknowns != 1)}, "
            f"{constraints:,} constraint{'s' * (constraints != 1)}, solver {plan.solver} ({plan.engine})."
        )
    return CONVERGED


def _solve(problem: Problem, arguments: argparse.Namespace, inputs: list[Path]) -> int:
    out, plot = arguments.out, arguments.plot
    if out is not None:
        _check_output("--out", out, list(WRITERS), inputs)
        if out.suffix.lower() == ".xlsx":
            check_sheet_rows(sum(variable.size for variable in problem.variables()))
    if arguments.errors:
        from ncmodel.running.standard_errors import residuals_of

        with problem._located():
            residuals_of(problem._compile(None, None)[1].model)  # refuses now, if the model is no fit
    if plot is not None:
        from ncmodel.display.plot import require_matplotlib

        _check_output("--plot", plot, [".png", ".svg", ".pdf", ".jpg", ".jpeg"], inputs)
        require_matplotlib()
    if arguments.verbose or arguments.quiet or is_terminal(sys.stderr):
        problem.options["verbose"] = not arguments.quiet
    was_interrupted = False
    try:
        with warnings.catch_warnings():
            if not arguments.json and is_terminal(sys.stdout):  # the summary will say the same
                warnings.filterwarnings("ignore", "(user_limit|stalled|locally_infeasible): ")
            problem.solve()
    except KeyboardInterrupt:
        if problem.result is None:
            raise
        was_interrupted = True
    assert problem.result is not None
    errors, status = None, CONVERGED if problem.result.converged else NOT_CONVERGED
    try:
        errors = problem.standard_errors(arguments.errors == "absolute") if arguments.errors else None
    except UsageError as error:  # the answer itself is still reported
        _tell(f"error: {error}")
        status = status or BAD_INPUT
    report = Report(problem, errors)
    try:  # the files come first: the answer is kept even if nobody reads standard output
        if out is not None and (problem.result.converged or not out.exists()):
            write(report, out)
        elif out is not None and not report.has_point:
            _tell(f"There is no point to save, so {shown(out)} is left as it was.")
        elif out is not None:
            partial = out.with_suffix(f".partial{out.suffix}")
            write(report, partial)
            _tell(f"{shown(out)} is left as it was; the best point so far is in {shown(partial)}.")
        if plot is not None and not was_interrupted:
            problem.result.plot(path=plot)
    finally:
        print(report.to_json() if arguments.json else Summary(report))
    return status


def _check_output(option: str, path: Path, extensions: list[str], inputs: list[Path]) -> None:
    """Before the solve, so that a long one is not wasted."""
    folder = Path(os.path.realpath(path)).parent
    if path.suffix.lower() not in extensions:
        fault = f"its extension must be one of {', '.join(extensions)}"
    elif not folder.is_dir():
        fault = f"there is no folder {shown(path.parent)}"
    elif path.exists() and not path.is_file():
        fault = "it is not a regular file"
    elif not os.access(folder, os.W_OK) or (path.exists() and not os.access(path, os.W_OK)):
        fault = "it cannot be written"
    elif path.exists() and any(path.samefile(file) for file in inputs):
        fault = "the model reads that file; choose another name"
    else:
        return
    raise UsageError(f"{option} {shown(path)}: {fault}.")


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(BAD_INPUT, f"error: {printable(message)}\nTry '{self.prog} --help'.\n")


def _assignment(text: str) -> tuple[str, str]:
    name, _, value = text.partition("=")
    if not name.strip() or not value.strip():
        raise argparse.ArgumentTypeError(f"expected NAME=VALUE, not {text!r}")
    return name.strip(), value.strip()


def _positive(text: str) -> float:
    with contextlib.suppress(ValueError):
        if 0 < float(text) < math.inf:
            return float(text)
    raise argparse.ArgumentTypeError(f"expected a positive number, such as 0.5 or 1e-6, not {text!r}")


def _count(text: str) -> int:
    if not (text.isascii() and text.isdigit() and len(text) < 19):
        raise argparse.ArgumentTypeError(f"expected a whole number, not {text!r}")
    return int(text)


def _parser() -> argparse.ArgumentParser:
    shared = _Parser(add_help=False)
    add = shared.add_argument
    add("model", metavar="MODEL", type=Path, help="a .ncm file")
    repeatable: dict[str, Any] = {"action": "append", "default": [], "type": _assignment}
    add("--set", metavar="NAME=VALUE", help="replace a param or data by a number or a list", **repeatable)
    add("--data", metavar="NAME=FILE", help="replace a data or param by a file", **repeatable)
    add("--solver", metavar="NAME", help="a method, such as AIPP or AIP.QP, in place of the one chosen")
    add("--variant", metavar="NAME", help="fast (the default), relaxed or static")
    add("--engine", metavar="NAME", help="an algorithm of the fast variant, such as quasi-newton or interior")
    add("--tol", type=_positive, metavar="X", help="absolute bound on the stationarity residual")
    add("--feas-tol", type=_positive, metavar="X", help="absolute bound on the constraints' residual")
    add("--max-tol", type=_positive, metavar="X", help="absolute bound on an inner maximum's residual")
    add("--max-iters", type=_count, metavar="N", help="stop after N iterations")
    add("--time-limit", type=_positive, metavar="SECONDS", help="stop after this long")
    add("--starts", type=_count, metavar="N", help="solve from N starting points, and keep the best")
    add("--seed", type=_count, metavar="N", help="of the random starting points")
    add("--json", action="store_true", help="print one JSON object")

    parser = _Parser(
        prog="ncmodel",
        description="Solve nonconvex composite optimisation models.",
        epilog="Exit status: 0 converged (or, for plan and check, valid), 1 not converged, 2 bad input.",
    )
    parser.add_argument("--version", action="version", version=f"ncmodel {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")
    purposes = {
        "solve": "solve a model, and print the answer",
        "plan": "say what kind of problem a model is, and how it would be solved",
        "check": "read and compile a model, and report any error",
    }
    for name, purpose in purposes.items():
        commands.add_parser(name, parents=[shared], help=purpose, description=f"{purpose.capitalize()}.")
    add = commands.choices["solve"].add_argument
    add("--out", type=Path, metavar="FILE", help="save the answer as .npz, .json, .csv or .xlsx")
    errors: dict[str, Any] = {"action": "store_const", "dest": "errors"}
    add("--errors", const="scaled", help="add the standard errors of a least-squares fit", **errors)
    add("--absolute-errors", const="absolute", help="the same, for residuals of variance 1", **errors)
    add(
        "--plot",
        type=Path,
        metavar="FILE",
        help="draw the residuals and the objective, as .png, .svg or .pdf",
    )
    add("--verbose", action="store_true", help="show progress even where standard error is not a terminal")
    add("--quiet", action="store_true", help="show no progress")
    return parser
