"""What each method refuses, and what it reports to the plan."""

import dataclasses
import math

import numpy as np
import pytest

from ncmodel.errors import DomainError, SolverError
from ncmodel.solvers.oracles import MapBounds, from_functions
from ncmodel.solvers.thesis import METHODS
from tests.solvers.thesis.problems import (
    CONSTRAINED_MAXIMA,
    LINEAR_CONSTRAINTS,
    MAXIMA,
    QUADRATIC_CONSTRAINTS,
    UNCONSTRAINED,
    solve,
    with_constants,
)

PLAIN, PLANE, BALL = UNCONSTRAINED["indefinite"], LINEAR_CONSTRAINTS["zero"], QUADRATIC_CONSTRAINTS["ball"]


def assert_refused(case, solver, variant, match):
    with pytest.raises(SolverError, match=match):
        METHODS[solver, variant].parameters(case.problem)
    with pytest.raises(SolverError, match=match):
        solve(case, solver, variant)


@pytest.mark.parametrize("variant", ["static", "relaxed"])
@pytest.mark.parametrize(
    ("case", "solver", "changes", "match"),
    [
        (PLAIN, "AIPP", {"M": math.inf, "unbounded": ["exp(x)"]}, r"curvature \(m, M\) of exp\(x\)"),
        (PLAIN, "AIPP", {"m": math.nan}, "the smooth part"),
        (PLANE, "AIP.QP", {"couplings": []}, "slope of g0"),
        (BALL, "AIP.AL", {"couplings": [MapBounds(slope=1.0, bend=1.0)]}, "size of g0"),
        (MAXIMA["wells"], "AIPP.S", {"couplings": [MapBounds(slope=1.0)]}, "curvature of g0"),
        (MAXIMA["saddle"], "AIPP.S", {"saddles": [MapBounds(m=0.0, M=0.0)]}, r"\(Ly\) of huber"),
    ],
)
def test_an_infinite_bound_is_named(case, solver, variant, changes, match):
    case = case._replace(problem=with_constants(case.problem, **changes))
    assert_refused(case, solver, variant, match + '.*variant="fast"')


@pytest.mark.parametrize(
    ("case", "solver", "match"),
    [
        (PLANE, "AIPP", "g0.*AIP.AL"),
        (BALL, "AIP.QP", "only linear constraints"),
        (LINEAR_CONSTRAINTS["lifted"], "AIP.QP", "g0.*AIP.AL"),
        (MAXIMA["saddle"], "AIP.AL", "maximum huber"),
        (CONSTRAINED_MAXIMA["kink on a plane"], "AIPP.S", "g1.*AIP.QP.S"),
    ],
)
def test_an_ineligible_solver(case, solver, match):
    assert_refused(case, solver, "static", match)


@pytest.mark.parametrize(
    ("solver", "variant", "options", "match"),
    [
        ("AIPP", "static", {"lam": 0.25}, "below 1/m = 0.2"),
        ("AIP.AL", "relaxed", {"lam": 0.25}, "below 1/m = 0.2"),
        ("AIPP", "static", {"sigma": 1}, "above 0 and below 1, not 1"),
        ("AIPP", "relaxed", {"theta": 2}, "above 2"),
        ("AIPP", "relaxed", {"tau": math.nan}, "not nan"),
        ("AIPP", "relaxed", {"lam": "big"}, "not a str"),
        ("AIPP", "relaxed", {"sigma": 0.5}, "no option 'sigma'"),
        ("AIP.AL", "static", {"theta": 0.8}, "at most 0.707"),
        ("AIP.QP", "static", {"penalty": 0}, "above 0"),
        ("AIPP.S", "static", {"directional": 0.1}, "with a maximum"),
        ("CG", "static", {"step": 0.05}, "below 2/max"),
    ],
)
def test_bad_options(solver, variant, options, match):
    with pytest.raises(SolverError, match=match):
        solve(PLAIN, solver, variant, options=options)


@pytest.mark.parametrize(
    ("solver", "variant", "case", "options"),
    [
        ("CG", "static", PLAIN, {"step": 0.03}),
        ("AIPP", "static", PLAIN, {"lam": 0.15, "sigma": 1e-3}),
        ("AIPP", "relaxed", PLAIN, {"lam": 50, "theta": 2.01, "tau": 1e-3}),
        ("AIP.QP", "relaxed", PLANE, {"penalty": 100}),
        ("AIP.AL", "static", PLANE, {"lam": 1, "theta": 0.1, "penalty": 100}),
    ],
)
def test_each_option_changes_the_run_and_not_the_answer(solver, variant, case, options):
    usual = solve(case, solver, variant)
    for name, value in options.items():
        assert name in METHODS[solver, variant].options
        changed = solve(case, solver, variant, options={name: value})
        np.testing.assert_allclose(changed.iterate.x, case.x, atol=1e-4)
        assert changed.iterations != usual.iterations, name


def test_a_start_outside_the_domain():
    problem = dataclasses.replace(PLAIN.problem, evaluate=from_functions(lambda x: (math.inf, x)))
    with pytest.raises(DomainError, match="not finite at the start"):
        solve(PLAIN._replace(problem=problem), "AIPP", "static")


def test_parameters():
    def parameters(solver, variant, case):
        return METHODS[solver, variant].parameters(case.problem)

    assert parameters("AIPP", "static", PLAIN) == {"m": 5, "M": 50, "lam": 0.1, "sigma": 0.5}
    assert parameters("AIPP", "relaxed", PLAIN) == {"m": 5, "M": 50, "lam": 0.2, "theta": 4, "tau": 110}
    indefinite = LINEAR_CONSTRAINTS["indefinite"]
    assert parameters("AIP.QP", "static", indefinite)["penalty"] == pytest.approx((3 + 2) / 2)
    assert parameters("AIP.AL", "static", indefinite)["penalty"] == pytest.approx(3 / 2)
    found = parameters("AIPP.S", "relaxed", MAXIMA["wells"])
    assert [found[name] for name in ("m", "Lx", "Ly", "diameter")] == pytest.approx([0, 1, 18**0.5, 2**0.5])
    max_tol = solve(MAXIMA["wells"], "AIPP.S", "relaxed").tolerances.max_tol
    assert found["xi"] == pytest.approx(2**0.5 / max_tol)


@pytest.mark.parametrize(
    ("solver", "variant", "case", "words"),
    [
        ("AIPP", "static", PLAIN, "O(sqrt(M/m + 1)"),
        ("AIPP", "static", UNCONSTRAINED["m=0"], "O(sqrt(lam M + 1)"),
        ("AIP.QP.S", "static", PLAIN, "O(sqrt(M/m + 1)"),
        ("AIP.QP", "static", PLANE, "O(1 / (tol^2 feas_tol))"),
        ("AIP.QP", "static", LINEAR_CONSTRAINTS["free"], "bounded below"),
        ("AIP.QP", "relaxed", LINEAR_CONSTRAINTS["free"], "compact"),
        ("AIP.AL", "static", BALL, "Slater"),
        ("AIP.AL", "relaxed", BALL, "no proof"),
        ("AIP.AL", "static", LINEAR_CONSTRAINTS["free"], "compact"),
        ("AIP.AL", "static", LINEAR_CONSTRAINTS["interval"], "covers cones"),
        ("AIP.AL", "static", LINEAR_CONSTRAINTS["lifted"], "lifted term g0"),
        ("AIP.AL", "static", QUADRATIC_CONSTRAINTS["sphere"], "g0 could not be shown to be convex"),
        ("AIPP.S", "static", MAXIMA["kink"], "O(tol^-2 max_tol^-1/2)"),
        ("AIP.QP.S", "static", CONSTRAINED_MAXIMA["kink on a plane"], "max_tol^-1/2 + 1/feas_tol"),
    ],
)
def test_guarantee(solver, variant, case, words):
    text = METHODS[solver, variant].guarantee(case.problem, {})
    assert words in text
    assert text.startswith("O(") != text.startswith("Only the certificate holds")
