"""From the user's objective and constraints to smooth terms and parts."""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property, partial

from ncmodel.arrays import Array
from ncmodel.atoms.arithmetic import combine
from ncmodel.atoms.maxima import MaxTerm
from ncmodel.atoms.powers import FixedPower
from ncmodel.atoms.reductions import SumSquares
from ncmodel.atoms.spectral import Spectrum
from ncmodel.compiler.classify.conditions import Translator
from ncmodel.compiler.classify.kinks import Nonsmooth, separate
from ncmodel.compiler.classify.lift import Lifter
from ncmodel.compiler.classify.maxover import MaxCompiler
from ncmodel.compiler.classify.sets import Lookahead
from ncmodel.compiler.classify.stated import Stated, plain_bounds, simplified
from ncmodel.compiler.classify.symmetry import spectra_of
from ncmodel.compiler.model.domain import Domain
from ncmodel.compiler.model.records import Model, Part, Smooth, Term, ignore
from ncmodel.compiler.model.terms import linear_split, uniform, weighted_sum, written_as
from ncmodel.compiler.resolve.resolver import Resolver
from ncmodel.compiler.resolve.source import Source
from ncmodel.expressions.expression import Expression
from ncmodel.expressions.graph import walk
from ncmodel.expressions.leaves import Variable
from ncmodel.expressions.text import text
from ncmodel.proximal import Separable


class Classifier:
    """Builds the model at the parameters' current values."""

    def __init__(self, source: Source, resolved: Resolver, lookahead: Lookahead, stated: Stated) -> None:
        self.source, self.resolve, self.lookahead = source, resolved, lookahead
        stated = simplified(stated)
        terms = stated.terms
        objective = combine(list(terms.values()), [term.coefficient for term in terms])
        self.model = model = Model([*stated.variables], objective, list(terms), steps=[*stated.steps])
        model.conditions = [replace(condition, parts=[]) for condition in stated.conditions]
        self.needs_bounds = stated.needs_bounds
        model.tags = [(tag, self.resolve(tag)) for tag in source.tags if tag in self.resolve.resolved]
        self.spectra: dict[Expression, Spectrum] = {}
        if any(isinstance(node, Spectrum) for node in source.nodes):
            self.spectra = spectra_of(walk([objective, *(condition.body for condition in model.conditions)]))
        self.lifter = Lifter(model, lambda: self.bounds)
        self.split = self.lifter.split
        self.maxima = MaxCompiler(model, lambda node: lookahead.choices(node, resolved), lambda: self.bounds)
        for term, expression in terms.items():
            self.add_term(term, expression)
        for condition in model.conditions:  # lifting appends to the list
            body = self.split(self.maxima(condition.body))
            Translator(condition, model, self.lifter).translate(body, condition.body in self.spectra)

    @cached_property
    def bounds(self) -> Domain:
        return plain_bounds(self.model.variables, self.model.conditions, self.lookahead)

    def add_term(self, term: Term, resolved: Expression) -> None:
        model = self.model
        if not resolved.degree and term.source.degree and not resolved.value:  # an indicator, or a factor 0
            return
        if resolved.is_smooth and term.claim != "prox":
            model.smooth.append(Smooth(combine([resolved], [term.coefficient]), term))
            return
        if not term.coefficient:
            return
        root = self.split(self.maxima(resolved))
        splits = {} if self.needs_bounds else self.split.pieces
        smooth, nonsmooth, inner_maxima = separate(root, term.coefficient, self.lifter, term.text, splits)
        if term.claim == "prox" and smooth:
            smooth = self.without_ridges(smooth, nonsmooth)
        whole = len(nonsmooth) + len(inner_maxima) + bool(smooth) == 1
        for found in nonsmooth:
            name = term.text if whole else f"{text(found.node, 50)} in {term.text}"
            report = partial(self.report_maximizer, found) if found.maximizer else ignore
            kind = "max" if found.maximizer else "penalty"
            model.parts.append(Part(kind, found.function, found.argument, name, report, term))  # type: ignore[arg-type]
        for weight, node in inner_maxima:
            inner = self.maxima.inner[node]
            model.inner_maxima.append(inner.weighted(weight, term))
        if smooth:
            model.smooth.append(Smooth(weighted_sum(smooth), term, whole))
            if nonsmooth and model.smooth[-1].expression.degree > 1:
                model.steps.append(f"Split {term.text} into a convex nonsmooth part and a smooth part.")

    def without_ridges(
        self, smooth: list[tuple[Array, Expression]], found: list[Nonsmooth]
    ) -> list[tuple[Array, Expression]]:
        """Under the tag prox, a sum of squares of a variable goes into h. Other smooth terms stay in f."""
        rest = []
        for weights, node in linear_split(weighted_sum(smooth), 1.0, lambda node: node.degree > 1):
            squared = isinstance(node, SumSquares) or (isinstance(node, FixedPower) and node.exponent == 2)
            if squared and isinstance(node.args[0], Variable) and (weights >= 0).all():
                ridge = Separable(node.args[0].size, quadratic=2 * uniform(weights))
                found.append(Nonsmooth(node, ridge, node.args[0]))
            else:
                rest.append((weights, node))
        if any(node.degree > 1 for _, node in rest):
            self.model.steps.append(
                "A smooth term tagged prox stays in f: its gradient is cheaper than its prox."
            )
        return rest

    @cached_property
    def readers(self) -> dict[Expression, list[MaxTerm]]:
        """The user's max nodes, by the one among equal ones that was compiled."""
        readers: dict[Expression, list[MaxTerm]] = {}
        for node in self.source.maxima:
            readers.setdefault(written_as(self.resolve(node)), []).append(node)
        return readers

    def report_maximizer(self, found: Nonsmooth, multiplier: Array) -> None:
        assert found.maximizer is not None
        for node in self.readers.get(written_as(found.node), ()):
            node.set_maximizer(found.maximizer(multiplier))
