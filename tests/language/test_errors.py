import pickle
import random
import re
import warnings
from pathlib import Path

import pytest

import ncmodel as nc
from ncmodel.atoms import ATOMS
from ncmodel.language import limits

EXAMPLES = Path(__file__).parents[2] / "examples"
HEAD = "data A = [[1, 2, 3], [4, 5, 6]]\nparam weight = 2\nvar x[3]\n"
CONSTRAINED = "minimize sum_squares(x)\nsubject to\n  "


# The caret belongs under the character after the $.
@pytest.mark.parametrize(
    ("text", "kind", "advice"),
    [
        ("$minimze sum(x)", nc.ParseError, "Did you mean 'minimize'"),
        ("$variable y", nc.ParseError, "Did you mean 'var'"),
        ("minimize 2$x", nc.ParseError, "operator such as '*'"),
        ("minimize sum$(x\nsubject to x >= 0", nc.ParseError, "Add the missing ')'"),
        ("minimize sum(x[0$)", nc.ParseError, "does not match"),
        ("minimize sum(x)$)", nc.ParseError, "closes nothing"),
        ("minimize sum(x) +$\nsubject to x >= 0", nc.ParseError, "Write a number"),
        ("minimize sum(x)\n$+ norm1(x)", nc.ParseError, "indent"),
        ("minimize sum(x)\n$x >= 0", nc.ParseError, "subject to"),
        ("minimize sum(A$' @ x)", nc.ParseError, "A.T"),
        ("param c = 0$,5", nc.ParseError, "decimal point"),
        ("r $= A @ x", nc.ParseError, "let r ="),
        (CONSTRAINED + "sum(x) $= 1", nc.ParseError, "Did you mean '=='"),
        (CONSTRAINED + "x $< 1", nc.ParseError, "Did you mean '<='"),
        (CONSTRAINED + "$sum(x)", nc.ParseError, "Compare it"),
        (CONSTRAINED + "a: x >= 0\n  $a: x <= 1", nc.ParseError, "already used on line 6"),
        ("minimize\t$wieght * sum(x)", nc.ParseError, "Did you mean 'weight'"),
        ("minimize $sum_sqares(x)", nc.ParseError, "Did you mean 'sum_squares'"),
        ("minimize $x(0)", nc.ParseError, "Index it"),
        ("minimize $c\nparam c = 1", nc.ParseError, "declared later, on line 5"),
        ("minimize $sum(x, axes=0)", nc.ParseError, "Did you mean 'axis'"),
        ("def f(t) = $f(t - 1)", nc.ParseError, "never within it"),
        ("def f(t) = $tt", nc.ParseError, "Did you mean 't'"),
        ("var y $in [0, 1]", nc.ParseError, "bounds (0, 1)"),
        ("var y $> 0", nc.ParseError, "Write '>='"),
        ("minimize sum(x[i] for i in 0$:2)", nc.ParseError, "range(1, n)"),
        ("minimize sum($arccos(A))", nc.ParseError, "Did you mean 'acos'"),
        ("minimize sum($zip(A, A))", nc.ParseError, "range(len(a))"),
        ("var y $noneg", nc.ParseError, "Did you mean 'nonneg'"),
        ("var $x", nc.ParseError, "already used on line 3"),
        ("var y[$2.5]", nc.ParseError, "whole number"),
        ("var y $integer", nc.DataError, "not supported"),
        ("var y[2] start $[1, 2, 3]", nc.ShapeError, "must have shape (2,)"),
        ("data B = [[1, 2], [3]]\nminimize $sum(B)", nc.ShapeError, "same length"),
        ('data B = $"absent.csv"', nc.DataError, "There is no file absent.csv"),
        ("minimize sum(A.T $@ x)", nc.ShapeError, "transpose"),
        ("minimize sum(x $+ [1, 2])", nc.ShapeError, "Check the sizes"),
        ("minimize $x[3]", nc.ShapeError, "count from 0"),
        ("minimize $x^2", nc.ShapeError, "sum(...)"),
        ("def f(t) = A $@ t\nminimize f(x[:2])", nc.ShapeError, "through f on line 5"),
        ("minimize sum(x) * $log(0)", nc.DomainError, "not a finite number"),
        ("minimize smooth(sum_squares(x) + $norm1(x))", nc.CurvatureError, ""),
        ("let r = $abs(x)\nminimize smooth(sum(r))", nc.CurvatureError, ""),
        ("param $c\nminimize c * sum_squares(x)", nc.ParameterError, "no value"),
        ('minimize sum_squares(x)\noption solver = $"AIPX"', nc.SolverError, "AIPP"),
        ("minimize sum_squares(x)\noption $time_limt = 1", nc.SolverError, "time_limit"),
    ],
)
def test_errors_point_at_their_cause(tmp_path, monkeypatch, text, kind, advice):
    monkeypatch.chdir(tmp_path)
    before = HEAD + text.partition("$")[0]
    line, column = before.count("\n") + 1, len(before.rpartition("\n")[2]) + 1
    model = HEAD + text.replace("$", "")
    Path("m.ncm").write_text(model)
    with pytest.raises(kind) as raised:
        nc.load("m.ncm").solve()
    *message, shown, carets = str(pickle.loads(pickle.dumps(raised.value))).split("\n")
    assert message[0].startswith(f"m.ncm:{line}:{column}: ") and advice in " ".join(message)
    assert shown.strip() == model.split("\n")[line - 1].replace("\t", " ").strip()
    assert carets.index("^") == 4 + column - 1


def test_a_long_line_is_cut_and_control_characters_are_spelled_out():
    with pytest.raises(nc.ParseError) as raised:
        nc.parse("minimize " + "1 + " * 1000 + "\x1b[2J" + " + 1" * 1000)
    _, shown, carets = str(raised.value).split("\n")
    assert len(shown) < 160 and shown[carets.index("^") :].startswith("\\x1b[2J")


DOUBLING = "def f0(t) = t\n" + "".join(f"def f{k + 1}(t) = f{k}(t) + f{k}(t)\n" for k in range(60))


@pytest.mark.parametrize(
    "text",
    [
        "#" * (limits.MODEL_BYTES + 1),
        "minimize " + "(" * 5000 + "1" + ")" * 5000,
        "minimize " + "-" * 3000 + "1",
        "minimize x" + ".T" * 3000,
        "minimize x" + "[:]" * 3000,
        "minimize sum(x[0] for i in range(10^9))",
        "minimize sum(i for i in range(1000) for j in range(1000) for k in range(1000))",
        "minimize sum(sum(i for j in range(i)) for i in range(10^5))",
        "".join(f"let a{k} = sum(i for i in range(10^6))\n" for k in range(10)),
        DOUBLING,
        "let a0 = [x, x]\n"
        + "".join(f"let a{k + 1} = [a{k}, a{k}, a{k}, a{k}, a{k}, a{k}]\n" for k in range(30)),
        "data c = 1e999",
        "data c = ones(10^5, 10^5)",
        "data c = eye(10^9)",
        "data c = outer(ones(10^5), ones(10^5))",
        "data c = ones(10^5, 1) + ones(1, 10^5)",
        "data c = exp(eye(10^5))",
        "data c = A[zeros(10^5, 1), zeros(1, 10^5)]",
        'data c = einsum("i,j,k->", ones(10^4), ones(10^4), ones(10^4))',
        "data c = sum(sum(ones(10^6)) for i in range(10^4))",
        "param c[10^9] = 1",
        "var y[10^9]",
        "var Y[10^5, 10^5]",
        "var Y[10^6, 10^6]\nminimize normNuc(Y)",
        "var y[10^6]\nminimize sum(outer(y, y))",
        "var y[10^7]\nminimize sum(diff(y, 10^6))",
    ],
    ids=lambda text: text[:50],
)
def test_input_past_a_limit_is_refused(text):
    with pytest.raises(nc.ParseError, match="limit"):
        nc.parse(HEAD + text)


@pytest.mark.parametrize("text", ["9^9^9^9", "(-8)^0.5", "1 / 0", "2^62 * 2^1000", "sum(exp(1000 * A))"])
def test_constant_arithmetic_stays_finite(text):
    with pytest.raises(nc.DomainError, match="not a finite number"):
        nc.parse(f"{HEAD}minimize {text}")


def test_real_use_is_within_the_limits():
    completion = nc.parse("var X[100000, 50000]\nminimize sum_squares(X[[0, 1], [5, 6]] - 1) + normNuc(X)")
    assert completion.var_dict["X"].shape == (100_000, 50_000)
    nested = "(1 + 2 * " * 150 + "0" + ")" * 150
    assert nc.parse(f"minimize {nested}").objective.expression.value == pytest.approx(2.0**150)
    assert nc.parse("minimize " + " + ".join(["1"] * 5000)).objective.expression.value == 5000
    assert nc.parse("minimize sum(i for i in range(50000))").objective.expression.value == 49999 * 25000


def test_a_newer_format_is_refused_before_its_syntax():
    with pytest.raises(nc.ParseError, match="format 99.*Upgrade"):
        nc.parse("# saved\nformat 99\nnew { syntax }")


@pytest.mark.parametrize(
    "text",
    ['__import__("os")', "x.__class__", 'eval("1")', 'elementwise("t")', "A.tofile(1)", 'exp("1 + 1")'],
)
def test_a_model_reaches_no_python(text):
    with pytest.raises(nc.ParseError):
        nc.parse(f"{HEAD}minimize {text}")


def compiles(text):
    """Any error but ours fails the test."""
    try:
        with warnings.catch_warnings(action="ignore", category=nc.NcmodelWarning):
            nc.parse(text).compile()
    except nc.NcmodelError:
        return False
    return True


WORDS = [
    *"()[],:.=+-*/@^#\n\"';\t\0≤",
    "0",
    "-1",
    "1e308",
    "inf",
    "None",
    "...",
    " for i in ",
    " if ",
    "<=",
    ">>",
    ".T",
]


def mutated(text, rng):
    tokens = re.findall(r"\w+|\"[^\"]*\"|\s+|.", re.sub(r"#.*", "", text))
    for _ in range(rng.randint(1, 2)):
        k = rng.randrange(len(tokens))
        alike = [t for t in [*tokens, *WORDS, *ATOMS] if t[0].isalnum() == tokens[k][:1].isalnum()]
        tokens[k : k + 1] = rng.choice(
            [[], [rng.choice(alike)], [rng.choice(alike)], [tokens[k], rng.choice(WORDS)]]
        )
    return "".join(tokens)


@pytest.mark.parametrize("model", sorted(path.name for path in EXAMPLES.glob("*.ncm")))
def test_mutated_models_meet_only_our_errors(monkeypatch, model):
    monkeypatch.chdir(EXAMPLES)
    text, rng = Path(model).read_text(), random.Random(model)
    outcomes = {compiles(mutated(text, rng)) for _ in range(80)}
    assert outcomes == {True, False}


ARGUMENTS = [
    "x",
    "A",
    "A * x",
    "weight",
    "0",
    "-1",
    "2",
    "0.5",
    "inf",
    "None",
    '"fro"',
    "[]",
    "[x, x]",
    "(1, 3)",
    "x >= 0",
]


def odd_call(name, rng):
    return f"{HEAD}minimize sum({name}({', '.join(rng.choices(ARGUMENTS, k=rng.choice([1, 1, 2, 2, 3])))}))"


def test_atoms_meet_odd_arguments_with_our_errors():
    rng = random.Random(0)
    assert {compiles(odd_call(name, rng)) for name in sorted(ATOMS) for _ in range(6)} == {True, False}
