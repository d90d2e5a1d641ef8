"""A model with counts, ranks or powers below 1. A branch holds the entries outside one support at 0."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from ncmodel.arrays import Array
from ncmodel.atoms.layout import joined
from ncmodel.atoms.spectral import SingularValues
from ncmodel.atoms.tags import Tag
from ncmodel.compiler.branch.factors import ComplexFactors, Factors
from ncmodel.compiler.branch.form import Branching, Found
from ncmodel.compiler.branch.sites import Rounded, Site, edges_of
from ncmodel.compiler.classify.stated import Stated
from ncmodel.compiler.curvature import Bound, value_range
from ncmodel.compiler.derivatives.affine import affine_matrix
from ncmodel.compiler.lower.form import Lowered
from ncmodel.compiler.model.domain import Domain, product_of
from ncmodel.compiler.model.layout import Layout
from ncmodel.compiler.model.records import Condition, Term
from ncmodel.compiler.model.terms import rebuilt, substitute, variables_of
from ncmodel.compiler.resolve.resolver import Resolver
from ncmodel.errors import SolverError
from ncmodel.expressions.constraints import Constraint
from ncmodel.expressions.data import dense
from ncmodel.expressions.expression import Expression
from ncmodel.expressions.graph import walk
from ncmodel.expressions.leaves import Constant, Variable
from ncmodel.expressions.tape import Tape
from ncmodel.expressions.text import text
from ncmodel.linalg.lowrank import LowRank
from ncmodel.solvers.state import Iterate

Values = Mapping[Variable, Any]
ROUNDING = 1e-9  # of a budget, whose weights may be fractions


class Pattern(NamedTuple):
    """`support` runs over the entries of all sites; with None nothing is held at 0. Each site has a width."""

    support: Array | None
    widths: Sequence[float]
    keeps_budgets: bool = False


class Branch(NamedTuple):
    form: Lowered
    factors: list[Factors]
    pins: dict[Site, int]  # the place of each site's zeros among the model's conditions


class Sparse(Branching):
    """A *budget* is a constraint on counts alone, `costs @ support <= limits`. The search itself keeps it."""

    def __init__(
        self, stated: Stated, sites: list[Site], resolved: Resolver, compiled: Callable[[Stated], Lowered]
    ) -> None:
        self.stated, self.sites, self.resolved, self.compiled = stated, sites, resolved, compiled
        self.edges, self.variables = edges_of(sites), list(stated.variables)
        self.recent: list[tuple[Pattern, Branch]] = []
        self.forced = np.concatenate([site.forced for site in sites])
        self.floors: dict[Term, float] = {}
        self.read_budgets()
        self.unpriced = Pattern(None, [math.inf] * len(sites))
        self.free = self.built(self.unpriced)
        widest = np.ones(self.forced.size, bool)
        for site, where in zip(sites, self.edges, strict=True):
            while site.matrix is not None and (self.costs[:, where] @ widest[where] > self.limits).any():
                if not widest[where].any():
                    break
                widest[where.start + widest[where].sum() - 1] = False
        shown = self.built(Pattern(widest, [1.0] * len(sites))).form
        conditions = [
            replace(own, parts=twin.parts)
            for own, twin in zip(stated.conditions, shown.model.conditions, strict=False)
        ]
        steps = [*map(rewrite, sites), *shown.model.steps]
        model = replace(
            shown.model, variables=self.variables, auxiliaries={}, conditions=conditions, steps=steps
        )
        model.contradiction = self.free.form.model.contradiction or self.broken_budget(self.forced)
        super().__init__(model, shown)

    def read_budgets(self) -> None:
        stand_ins: dict[Expression, Expression] = {site.node: site.stand_in for site in self.sites}
        counts = {site.stand_in for site in self.sites if not site.q}
        self.terms = {term: substitute(root, stand_ins) for term, root in self.stated.terms.items()}
        self.bodies = {c: substitute(c.body, stand_ins) for c in self.stated.conditions}
        self.budgets = {
            c: body
            for c, body in self.bodies.items()
            if body.degree == 1 and counts.issuperset(variables_of([body]))
        }
        self.bodies = {c: body for c, body in self.bodies.items() if c not in self.budgets}
        priced = set(variables_of([*self.terms.values(), *self.bodies.values()]))
        self.is_priced = [site.stand_in in priced for site in self.sites]
        roots = list(self.terms.values())
        is_opaque = any(node.opaque for node in walk(roots))
        in_bodies = set(variables_of(self.bodies.values())).intersection(stand_ins.values())
        self.prices_in_objective = not (in_bodies or is_opaque)  # so any support is as feasible as its point
        layout = Layout([site.stand_in for site in self.sites])
        self.costs, self.limits = sp.csc_array((0, layout.size)), np.zeros(0)
        if self.budgets:
            whole = joined(list(self.budgets.values()))
            self.costs = sp.csc_array(affine_matrix(whole, layout))
            at_zero = Tape([whole], layout.variables)(layout.unpack(np.zeros(layout.size))).outputs[0]
            self.limits = ROUNDING * np.abs(at_zero) - at_zero

    def broken_budget(self, support: Array) -> str:
        owners = [condition for condition, body in self.budgets.items() for _ in range(body.size)]
        return next((owners[row].text for row in np.flatnonzero(self.costs @ support > self.limits)), "")

    def branch(self, choice: Pattern) -> Lowered:
        return self.built(choice).form

    def built(self, pattern: Pattern) -> Branch:
        for known, branch in self.recent:
            if known is pattern:
                return branch
        stated, resolve = self.stated, self.resolved.copy()
        variables, factors, pins = list(self.variables), list[Factors](), dict[Site, Constraint]()
        new: dict[Expression, Expression] = {}
        for site, where, width in zip(self.sites, self.edges, pattern.widths, strict=True):
            support = None if pattern.support is None else pattern.support[where]
            new[site.node] = site.replacement(support, width)
            if support is None or support.all() or (site.q and site.matrix is not None):
                continue
            if site.matrix is None:
                pins[site] = Constraint("<=" if site.is_one_sided else "==", site.rows[~support], 0.0)
            elif not support.any():
                pins[site] = Constraint("==", site.matrix, 0.0)
            else:
                is_complex = site.repeats == 2 and not isinstance(site.matrix, Variable) and support.sum() > 1
                kind = ComplexFactors if is_complex else Factors
                factors.append(kind(site.matrix, int(support.sum()), stated.conditions))
                variables += factors[-1].variables
                if not isinstance(site.matrix, Variable):
                    pins[site] = Constraint("==", factors[-1].matrix, factors[-1].product)
        products: dict[Expression, Expression] = {
            f.matrix: f.product for f in factors if isinstance(f.matrix, Variable)
        }
        met = {c for f in factors for c in f.implied} | (
            set() if pattern.keeps_budgets else self.budgets.keys()
        )

        def rewritten(root: Expression) -> Expression:
            root = root if root.is_smooth else substitute(root, new)
            return resolve(on_factors(root, products) if products else root)

        conditions = [
            replace(c, body=Constant(np.zeros(c.body.shape)) if c in met else rewritten(c.body))
            for c in stated.conditions
        ]
        conditions += [Condition(pin, rewritten(pin.lhs - pin.rhs), "support") for pin in pins.values()]
        terms = {term: rewritten(root) for term, root in stated.terms.items()}
        variables = [variable for variable in variables if variable not in products]
        form = self.compiled(replace(stated, variables=variables, terms=terms, conditions=conditions))
        if stated.needs_bounds and factors and form.total_bound().M == math.inf:
            raise SolverError(
                f"The rank of {text(factors[0].matrix, 50)} is bounded by a product of factors, in which the "
                'curvature has no bound. The static and relaxed variants need one: use variant="fast".'
            )
        branch = Branch(form, factors, {site: k for k, site in enumerate(pins, len(stated.conditions))})
        self.recent = [(pattern, branch), *self.recent[:3]]
        return branch

    def started(self, branch: Branch, values: Values, rng: np.random.Generator) -> dict[Variable, Any]:
        known = {variable: values[variable] for variable in self.variables}
        for factors in branch.factors:
            known |= factors.start(self.evaluated([factors.matrix], values)[0], rng)
        return known

    def completed(self, branch: Branch, point: Values) -> dict[Variable, Any]:
        products = {f.matrix: f.value(point) for f in branch.factors if isinstance(f.matrix, Variable)}
        return {
            variable: products[variable] if variable in products else point[variable]
            for variable in self.variables
        }

    def evaluated(self, roots: Sequence[Expression], values: Values) -> list[Array]:
        variables = variables_of(roots)
        return Tape(roots, variables)([dense(values[variable]) for variable in variables]).outputs

    def sizes(self, values: Values) -> Array:
        found = []
        for site in self.sites:
            factored = values[site.matrix] if isinstance(site.matrix, Variable) else None
            if isinstance(factored, LowRank) and isinstance(site.size, SingularValues):
                found.append(site.size.evaluate_data(factored))
            else:
                found.append(np.ravel(self.evaluated([site.size], values)[0]))
        return np.concatenate(found)

    def charges(self, values: Values, support: Array) -> dict[Variable, Array]:
        """The value of each site, with the entries outside the support taken as 0."""
        sizes = np.where(support, self.sizes(values), 1.0)
        pairs = zip(self.sites, self.edges, strict=True)
        return {s.stand_in: (support[w] * sizes[w] ** s.q).reshape(s.node.shape) for s, w in pairs}

    def objective(self, values: Values, support: Array) -> float:
        found = self.evaluated(list(self.terms.values()), {**values, **self.charges(values, support)})
        return sum(term.coefficient * float(value) for term, value in zip(self.terms, found, strict=True))

    def floor(self, support: Array) -> float:
        """A lower bound on the objective on a support, by the ranges of its terms."""
        tops = [support[w].reshape(s.node.shape) * 1.0 for s, w in zip(self.sites, self.edges, strict=True)]
        boxes = {
            s.stand_in: (0 * top, np.where(top, np.inf, 0.0)) if s.q else (top, top)
            for s, top in zip(self.sites, tops, strict=True)
        }
        total = 0.0
        for term, root in self.terms.items():
            if term not in self.floors or root is not self.stated.terms[term]:
                ends = value_range(root, product_of(self.sites[0].domain, Domain(boxes)))
                self.floors[term] = term.coefficient and term.coefficient * float(ends[term.coefficient < 0])
            total += self.floors[term]
        return total

    def duals(self, iterate: Found) -> list[Array | None]:
        """Of the stated conditions, and then of the branch's own."""
        form = self.branch(iterate.choice)
        form.report(iterate.inner)
        found = [condition.dual for condition in form.model.conditions]
        for condition in form.model.conditions:
            condition.dual = None
        return found

    def start(self, values: Values, rng: np.random.Generator, scatter: bool) -> Any:
        return self.free.form.start(values, rng, scatter)

    def first_start(self) -> Any:
        return self.free.form.first_start()

    def point(self, iterate: Iterate) -> dict[Variable, Any]:
        if not isinstance(iterate, Found):
            return self.completed(self.free, self.free.form.point(iterate))
        branch = self.built(iterate.choice)
        return self.completed(branch, branch.form.point(iterate.inner))

    def report(self, iterate: Iterate) -> None:
        duals = self.duals(iterate) if isinstance(iterate, Found) else []
        for condition, dual in zip(self.model.conditions, duals, strict=False):
            condition.dual = dual

    def is_convex(self) -> bool:
        return False

    @cached_property
    def has_powers(self) -> bool:
        return any(site.q for site in self.sites)

    def total_bound(self) -> Bound:
        found = self.shown.total_bound()
        return found._replace(m=math.inf) if self.has_powers else found

    def bound(self, smooth: Expression) -> Bound:
        """m grows without end as the width shrinks."""
        found = self.shown.bound(smooth)
        return (
            found._replace(m=math.inf) if any(isinstance(node, Rounded) for node in walk([smooth])) else found
        )


def on_factors(root: Expression, products: Mapping[Expression, Expression]) -> Expression:
    """A declared (m, M) is of the matrix, and does not hold for its factors."""
    new = dict(products)
    for node in walk([root], products.__contains__):
        if node not in products and (same := rebuilt(node, new)) is not node:
            new[node] = same.args[0] if isinstance(same, Tag) else same
    return new.get(root, root)


def rewrite(site: Site) -> str:
    size = text(site.size if site.matrix is None else site.matrix, 50)
    if site.q:
        return (
            f"Rewrote {text(site.node, 60)} as a concave function with a finite slope at 0, and the same "
            "values beyond a width. The width shrinks until no entry lies within it, so the certificate is "
            "for the power itself, on the support. Entries are dropped, added and swapped while that helps."
        )
    if site.matrix is not None:
        return (
            f"Rewrote the rank of {size} by a product of thin factors. The certificate and (m, M) are "
            "those of the factors. Where the rank has a price, the ranks next to it are tried."
        )
    return (
        f"Rewrote the count of the nonzeros of {size} as a choice of support, outside which it is held at 0. "
        "The certificate and (m, M) are for the model on that support. Entries are dropped, added and "
        "swapped while that helps; the support found may not be the best."
    )
