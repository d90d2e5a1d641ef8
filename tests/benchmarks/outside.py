"""Published test sets (Hock-Schittkowski, NIST regressions, BoxQP), with default settings.

Each converged answer is checked again with derivatives that owe nothing to ncmodel: complex steps through the
published formulas. It needs a folder of three JSON Lines files, with formulas as Python expressions:

  hs.jsonl     name, n, objective, eq (= 0), ineq (>= 0), lower, upper, x0, f_star; from Hock and
               Schittkowski, Test Examples for Nonlinear Programming Codes (1981), as in CUTEst
  nist.jsonl   name, model, data (by column), starts, b_star, rss_star; from NIST's StRD
  boxqp.jsonl  name, n, Q, c, f_star, as minimisations; from github.com/sburer/BoxQP_instances
"""

from __future__ import annotations

import argparse
import json
import time
import warnings
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

import ncmodel as nc

DATA = Path(__file__).parents[3] / "shared" / "outside"
FUNCTIONS = ("exp", "log", "sqrt", "sin", "cos", "tan", "atan", "asin")


class Verdict(NamedTuple):
    name: str
    solved: bool
    result: Any
    certified: bool  # whether the optimality conditions hold when they are worked out again


def load(name: str, folder: Path = DATA) -> list[dict[str, Any]]:
    return [json.loads(line) for line in (folder / f"{name}.jsonl").read_text().splitlines()]


def formula(text: str, library: Any, **names: Any) -> Any:
    return eval(text, {"__builtins__": {}, "pi": np.pi} | {f: getattr(library, f) for f in FUNCTIONS}, names)


def jacobian(function: Any, x: np.ndarray) -> np.ndarray:
    return np.array([np.imag(function(x + 1e-100j * step)) * 1e100 for step in np.eye(x.size)]).T


def is_stationary(terms: np.ndarray, x: np.ndarray, lower: Any, upper: Any, tol: float) -> bool:
    """The rows of `terms` add up to the Lagrangian's gradient. A bound absorbs what pushes against it."""
    gradient = terms.sum(axis=0)
    absorbed = ((x <= lower) & (gradient > 0)) | ((x >= upper) & (gradient < 0))
    return np.linalg.norm(gradient[~absorbed]) <= 1.001 * tol + 1e-12 * np.linalg.norm(terms)


def hock_schittkowski(case: dict[str, Any], rng: np.random.Generator | None = None) -> Verdict:
    """With a generator, each entry of the start is perturbed by about 10%."""
    start = np.array(case["x0"], float)
    if rng is not None:
        start += 0.1 * np.maximum(np.abs(start), 1) * rng.standard_normal(start.size)
    lower = np.array([-np.inf if bound is None else bound for bound in case["lower"]])
    upper = np.array([np.inf if bound is None else bound for bound in case["upper"]])
    x = nc.Variable(case["n"], name="x", bounds=(lower, upper), value=start)
    constraints = [formula(text, nc, x=x) == 0 for text in case["eq"]]
    constraints += [formula(text, nc, x=x) >= 0 for text in case["ineq"]]
    problem = nc.Problem(nc.minimize(formula(case["objective"], nc, x=x)), constraints)
    problem.solve()
    result, point = problem.result, x.value
    if not result.converged:
        return Verdict(case["name"], False, result, True)

    def values(x: np.ndarray) -> np.ndarray:
        return np.array([formula(text, np, x=x) for text in [case["objective"], *case["eq"], *case["ineq"]]])

    objective, equal, spare = np.split(values(point), [1, 1 + len(case["eq"])])
    duals = np.array([float(each.dual_value) for each in constraints])
    prices = duals[equal.size :]
    terms = np.r_[1.0, duals[: equal.size], -prices][:, None] * jacobian(values, point)
    slack = np.linalg.norm(np.r_[equal, np.where(prices > 0, spare, np.minimum(spare, 0))])
    certified = (
        is_stationary(terms, point, lower, upper, result.tol)
        and (prices >= 0).all()
        and slack <= 1.001 * result.feas_tol + 1e-9
    )
    violation = max(np.abs(np.r_[equal, 0]).max(), -np.r_[spare, point - lower, upper - point].min())
    solved = violation <= 1e-5 and objective[0] <= case["f_star"] + 1e-4 * max(1, abs(case["f_star"]))
    return Verdict(case["name"], solved, result, certified)


def regression(case: dict[str, Any], which: int, rng: np.random.Generator | None = None) -> Verdict:
    """With a generator, the parameters and the response are put in other units, by factors up to 1000."""
    size = len(case["b_star"])
    units, response = np.split(
        np.ones(size + 1) if rng is None else 10 ** rng.uniform(-3, 3, size + 1), [size]
    )
    data = {name: np.array(column) for name, column in case["data"].items()}

    def errors(b: Any, library: Any = np) -> Any:
        own = [b[index] / units[index] for index in range(size)]
        return response[0] * formula(case["model"], library, b=own, **data) - response[0] * data["y"]

    b = nc.Variable(size, name="b", value=units * case["starts"][which])
    problem = nc.Problem(nc.minimize(nc.sum_squares(errors(b, nc))))
    problem.solve()
    result, name = problem.result, f"{case['name']}/{which + 1}"
    if not result.converged:
        return Verdict(name, False, result, True)
    left, slopes = errors(b.value), jacobian(errors, b.value)
    rounding = 1e-14 * np.linalg.norm(np.abs(response * data["y"]) @ np.abs(slopes))
    certified = is_stationary(2 * left[:, None] * slopes, b.value, -np.inf, np.inf, result.tol + rounding)
    solved = left @ left / response[0] ** 2 <= case["rss_star"] * (1 + 1e-4) + 1e-20
    return Verdict(name, solved, result, certified)


def box_qp(case: dict[str, Any], seed: int) -> Verdict:
    Q, c = np.array(case["Q"], float), np.array(case["c"], float)
    x = nc.Variable(case["n"], name="x", bounds=(0, 1))
    problem = nc.Problem(nc.minimize(nc.quad_form(x, Q) / 2 + c @ x))
    problem.solve(starts=50, seed=seed)
    result, point = problem.result, x.value
    gap = abs(point @ Q @ point / 2 + c @ point - case["f_star"])
    solved = point.min() >= 0 and point.max() <= 1 and gap <= 1e-6 * abs(case["f_star"])
    certified = not result.converged or is_stationary(np.array([Q @ point, c]), point, 0, 1, result.tol)
    return Verdict(case["name"], solved, result, certified)


def main(arguments: list[str]) -> None:
    parser = argparse.ArgumentParser(
        "python -m tests.benchmarks outside",
        description=__doc__,
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--data", type=Path, default=DATA, metavar="FOLDER")
    options = parser.parse_args(arguments)
    seed, folder = options.seed, options.data
    if not folder.is_dir():
        parser.exit(message=f"The test sets are not in {folder}; --help says what they are.\n")
    rng, hs, nist = np.random.default_rng(seed), load("hs", folder), load("nist", folder)
    sets = {
        "Hock-Schittkowski": (hock_schittkowski(case) for case in hs),
        "  perturbed starts": (hock_schittkowski(case, rng) for case in hs),
        "NIST": (regression(case, which) for case in nist for which in (0, 1)),
        "  other units": (regression(case, which, rng) for case in nist for which in (0, 1)),
        "BoxQP, 50 starts": (box_qp(case, seed) for case in load("boxqp", folder)),
    }
    warnings.simplefilter("ignore", nc.NcmodelWarning)
    row = "{:20} {:>7} {:>18} {:>12} {:>8}  {}".format
    print(row("set", "solved", "false certificates", "median calls", "seconds", "missed"))
    for title, runs in sets.items():
        start, verdicts = time.process_time(), list(runs)
        seconds = f"{time.process_time() - start:.1f}"
        missed = [f"{each.name} ({each.result.status})" for each in verdicts if not each.solved]
        false = " ".join(each.name for each in verdicts if not each.certified) or "none"
        calls = int(np.median([each.result.gradient_calls for each in verdicts]))
        score = f"{len(verdicts) - len(missed)}/{len(verdicts)}"
        print(row(title, score, false, calls, seconds, ", ".join(missed)), flush=True)
