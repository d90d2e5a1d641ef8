"""What to say to someone who types one of CVXPY's names or arguments that ncmodel does not have."""

from __future__ import annotations

import difflib
import inspect
from collections.abc import Callable, Iterable, Mapping
from typing import NoReturn, TypeVar

from ncmodel.errors import NcmodelError, SolverError

BRIDGE = (
    "To run a CVXPY model as it is, build it with CVXPY, import ncmodel.cvxpy, "
    'and call problem.solve(method="ncmodel").'
)
Kind = TypeVar("Kind", bound=type)


class UnknownName(NcmodelError, AttributeError):
    """A name that ncmodel does not have. It is an AttributeError, so that `hasattr` still works."""


def each(names: str, advice: str) -> dict[str, str]:
    return dict.fromkeys(names.split(), advice)


def use(**spellings: str) -> dict[str, str]:
    return {name: f"Use {spelling}." for name, spelling in spellings.items()}


OUTSIDE_SOLVERS = each(
    "CBC CLARABEL COPT COSMO CPLEX CUCLARABEL CUOPT CVXOPT DAQP DIFFCP ECOS ECOS_BB GLOP GLPK GLPK_MI GUROBI "
    "HIGHS IPOPT KNITRO MOREAU MOSEK MPAX NAG OSQP PDCS PDLP PIQP PROXQP QOCO QPALM SCIP SCIPY SCS SDPA UNO "
    "XPRESS",
    "It calls no outside solver: leave solver= out, and it picks its own method.",
)
NO_RULES = "A model need not follow CVXPY's rules; problem.compile().convex says if it is proved convex."
MODULE = {
    **OUTSIDE_SOLVERS,
    **each("installed_solvers", OUTSIDE_SOLVERS["ECOS"]),
    **each("ceil floor length FiniteSet logic", "A model must be continuous."),
    **each("DCPError DGPError DPPError", "A term that cannot be taken raises CurvatureError."),
    **each("nlp", "sin, cos, tanh and the like are atoms as any other: write ncmodel.sin(x)."),
    **each("cvxpy", "It is a module of its own."),
    **each("symmetric_wrap hermitian_wrap skew_symmetric_wrap", "Leave it out: symmetry is checked."),
    **{n: f"Use numpy.{n}." for n in ("broadcast_to", "moveaxis", "ptp", "squeeze", "swapaxes")},
    **use(NonNeg="x >= 0", NonPos="x <= 0", Zero="x == 0", PSD="X >> 0", conv="convolve(c, x)"),
    **use(PowConeND="abs(z) <= geo_mean(w, alpha)", RelEntrConeQuad="rel_entr(x, y) <= z"),
    **use(Sum="sum", Prod="prod", Trace="trace", Pnorm="pnorm", Power="power", GeoMean="geo_mean"),
    **use(QuadForm="quad_form", MatrixFrac="matrix_frac", Objective="Minimize or Maximize"),
    **use(norm_nuc="normNuc(X)", total_variation="tv(x)", permute_dims="transpose(x, axes)"),
    **use(promote="numpy.broadcast_to", deep_flatten="vec and hstack"),
    **use(suppfunc="max_over(y, y @ x, [...])"),
    **use(scalene="alpha * pos(x) + beta * neg(x)", one_minus_pos="1 - x", diff_pos="x - y"),
    **use(gmatmul="exp(A @ log(X))", eye_minus_inv="inv(eye(n) - X)", resolvent="inv(s * eye(n) - X)"),
    **use(condition_number="lambda_max(X) / lambda_min(X)", dist_ratio="norm(x - a) / norm(x - b)"),
    **use(von_neumann_entr="sum(entr(eigenvalues(X)))", CallbackParam="a Parameter, set before each solve"),
    **use(partial_optimize="one problem in all the variables"),
    **each("disable_warnings enable_warnings", "Filter NcmodelWarning with Python's warnings module."),
}
RULES = each("is_dcp is_dgp is_dpp is_dqcp is_dnlp is_qp is_lp", NO_RULES)
PARTS = each("variables parameters", "Problem has variables() and parameters().") | each(
    "canonicalize atoms constants args expr id copy tree_copy get_data canonical_form "
    "set_label format_labeled",
    "",
)
EXPRESSION = {
    **RULES,
    **PARTS,
    **each(
        "curvature log_log_curvature is_convex is_concave is_affine is_constant is_quadratic is_pwl is_qpwa "
        "is_quasiconvex is_quasiconcave is_quasilinear is_log_log_convex is_log_log_concave "
        "is_log_log_affine is_log_log_constant is_linearizable_convex is_linearizable_concave",
        NO_RULES,
    ),
    **each("is_scalar is_vector is_matrix", "Use shape, ndim or size."),
    **each(
        "sign is_nonneg is_nonpos is_pos is_neg is_zero is_symmetric is_hermitian is_skew_symmetric is_psd "
        "is_nsd is_diag is_real is_imag attributes get_bounds",
        "A variable keeps its attributes by name, as x.nonneg, x.PSD and x.bounds.",
    ),
    **each("save_value project_and_assign value_sparse", "Use value."),
    **each("sample_bounds", "solve(starts=N) draws starts within the bounds."),
    **each("is_complex", "Use complex_valued."),
    **use(name="str(x); a variable's or a parameter's name is x.name"),
    **each(
        "grad gradient delta project domain has_quadratic_term bounds boolean_idx integer_idx sparse_idx "
        "num_attributes cast cast_to_const broadcast curvatures",
        "",
    ),
    **use(ptp="numpy.ptp(x)"),
}
CONSTRAINT = {
    **RULES,
    **PARTS,
    **use(residual="violation()", value="violation()", name="str(constraint)", size="shape", ndim="shape"),
    **use(dual_variables="dual_value", expr="lhs and rhs", label="problem.constraint_dict"),
    **each("is_real is_imag is_complex constr_id dual_residual dual_violation save_dual_value", ""),
}
OBJECTIVE = {
    **RULES,
    **PARTS,
    **each("NAME is_quadratic is_qpwa ndim primal_to_result", ""),
    **use(expr="expression", args="expression"),
}
PROBLEM = {
    **RULES,
    **PARTS,
    **use(solver_stats="problem.result", solution="problem.result"),
    **use(compilation_time="problem.result.compile_time", size_metrics="problem.compile()"),
    **use(get_problem_data="problem.compile(), which gives the plan"),
    **each("is_mixed_integer", "All variables are continuous."),
    **each("is_constant ndim solver_context REGISTERED_SOLVE_METHODS", ""),
    **each(
        "backward derivative unpack unpack_results register_solve",
        "",
    ),
}
SOLVE_OPTIONS = {
    **each("nlp gp qcp", "Leave it out: a model need not be convex."),
    **each("ignore_dpp enforce_dpp", "Leave it out: parameters may stand anywhere."),
    **each("method canon_backend solver_path solver_verbose bibtex", "Leave it out."),
    **each("requires_grad", "Answers are not differentiated."),
    **each("eps eps_abs eps_rel abstol reltol tol_gap_abs tol_gap_rel", "Use tol."),
    **each("feastol tol_feas", "Use feas_tol."),
    **use(max_iter="max_iters", time_limit_secs="time_limit", best_of="starts"),
}
OPTIONS = {
    **use(sparsity="a constraint such as X[mask] == 0"),
    **each("approx max_denom", "Leave it out: exponents are never rounded."),
    **each("var_id id constr_id assume_PSD optimize", "Leave it out."),
}


def message(fault: str, advice: str) -> str:
    return " ".join(filter(None, (fault, advice, BRIDGE)))


def refuse_name(name: str, known: Iterable[str]) -> NoReturn:
    """For a name that the package does not have."""
    fault = f"module 'ncmodel' has no attribute {name!r}"
    if name.startswith("_"):
        raise AttributeError(fault)
    close = "".join(f"Did you mean {match}?" for match in difflib.get_close_matches(name, known, 1, 0.8))
    raise UnknownName(message(f"{fault}.", MODULE.get(name, close)))


def option_message(owner: str, option: str, function: Callable[..., object]) -> str:
    """For a keyword that a leaf or an atom does not take."""
    taken = inspect.signature(function).parameters.values()
    names = ", ".join(p.name for p in taken if p.kind is not p.VAR_KEYWORD)
    return message(f"{owner} has no option {option}=; it has {names}.", OPTIONS.get(option, ""))


def check_solve_arguments(solver: object, options: Iterable[str]) -> None:
    if isinstance(solver, str) and solver.upper() in OUTSIDE_SOLVERS:
        fault = f"Unknown solver {solver!r}: ncmodel does not have it."
        raise SolverError(message(fault, OUTSIDE_SOLVERS[solver.upper()]))
    for option in options:
        if option in SOLVE_OPTIONS:
            raise SolverError(message(f"solve has no option {option!r}.", SOLVE_OPTIONS[option]))


class Absent:
    """A class attribute that is not there. `__getattr__` would slow every other look-up on the class."""

    def __init__(self, name: str, advice: str) -> None:
        self.name, self.advice = name, advice

    def __get__(self, instance: object, owner: type) -> Absent:
        if instance is None:  # tools read every name that the class lists
            return self
        raise UnknownName(message(f"ncmodel's {owner.__name__} has no attribute {self.name!r}.", self.advice))


def explains(members: Mapping[str, str]) -> Callable[[Kind], Kind]:
    """Give a class an error with advice for each of these members that it lacks, and keep them out of dir."""

    def listed(self: object) -> list[str]:
        return [name for name in object.__dir__(self) if name not in members or hasattr(self, name)]

    def decorate(kind: Kind) -> Kind:
        lacking = {name: Absent(name, advice) for name, advice in members.items() if not hasattr(kind, name)}
        for name, member in {**lacking, "__dir__": listed}.items():
            setattr(kind, name, member)
        return kind

    return decorate
