"""Solve a model with counts, ranks or powers below 1: find a first support, then improve it by swaps."""

from __future__ import annotations

import contextlib
import math
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from ncmodel.arrays import Array
from ncmodel.compiler.branch.form import Found
from ncmodel.compiler.branch.sparse import Pattern, Sparse
from ncmodel.errors import DomainError
from ncmodel.expressions.data import dense
from ncmodel.expressions.leaves import Variable
from ncmodel.linalg.decompose import fresh_svd
from ncmodel.running.search.exact import sharpened
from ncmodel.running.search.runner import Runner, Trial, Values
from ncmodel.running.search.swaps import MOST_COLUMNS, Swaps
from ncmodel.running.search.ties import solve_any

ROUGH, CLOSE = 40, 400  # iterations of a solve that only ranks the entries, and of one that sorts them out
SHRINK, MOST_STAGES = 4.0, 12  # of the widths
MOST_RESCUES = 12
NEGLIGIBLE = 1e-7  # of a site's largest entry
FAINT = 1e-3  # of a width: an entry below that is on its way to 0


class SupportSearch:
    def __init__(self, runner: Runner, form: Sparse) -> None:
        self.runner, self.form, self.swaps = runner, form, Swaps(form)
        self.tried: set[bytes] = set()
        self.is_priced = self.spread(form.is_priced)
        self.is_power = self.spread([site.q > 0 for site in form.sites])

    def spread(self, by_site: Sequence[float]) -> Array:
        return np.repeat(by_site, [site.node.size for site in self.form.sites])

    def largest(self, sizes: Array) -> Array:
        return np.array([np.nan_to_num(sizes[where]).max() for where in self.form.edges])

    def nonzero(self, sizes: Array) -> Array:
        return np.asarray((sizes > NEGLIGIBLE * self.spread(list(self.largest(sizes)))) | self.form.forced)

    def run(self, values: Values, is_random: bool, is_warm: bool) -> Trial:
        """A random start gives a support of its own. So does the user's, if it is within the budgets."""
        form, best = self.form, None
        sizes = form.sizes(values)
        support = self.nonzero(sizes)
        if is_random:
            draws = self.runner.rng.random(sizes.size)
            support &= ~(self.is_priced & self.swaps.is_entry) | (draws < 0.5) | form.forced
            support = self.pruned(support, np.where(self.swaps.is_entry, draws, sizes))
        if sizes.any() and not form.broken_budget(support) and (is_random or not support.all()):
            best = self.on(support, values)
        needs_more = not is_random and (self.is_priced.any() or not is_warm)
        if best is None or ((needs_more or not best.converged) and not self.runner.stopped):
            other = self.opening(values)
            best = other if best is None or other.beats(best) else best
        while best.converged and not self.runner.stopped:
            better = next((trial for trial in self.neighbours(best) if trial.beats(best)), None)
            if better is None:
                note = (
                    f"It holds on the best of the {len(self.tried)} supports that a search over swaps solved."
                )
                best.solution.message = f"{note} {best.solution.message}".strip()
                break
            best = better
        return sharpened(form, best) if best.converged else best

    def solve(self, pattern: Pattern, values: Values, most: int | None = None) -> Trial:
        form = self.form
        branch = form.built(pattern)
        # Equations in thin factors are seldom independent, and interior steps on them can jump to 0.
        self.runner.preferred = ("newton",) if branch.factors and branch.form.features.nonlinear else ()
        trial = solve_any(self.runner, branch.form, form.started(branch, values, self.runner.rng), most)
        solution = replace(trial.solution, iterate=Found.on(pattern, trial.solution.iterate))
        if solution.status == "infeasible" and pattern is not form.unpriced:
            solution.status = "locally_infeasible"
        if solution.status == "locally_infeasible" and pattern.support is not None:
            solution.message = f"No feasible point was found on the supports tried. {solution.message}"
        point = form.completed(branch, trial.values)
        if solution.status == "unbounded" or not all(
            np.isfinite(getattr(x, "s", x)).all() for x in point.values()
        ):
            point = dict(values)  # nothing can start from there
        return replace(trial, solution=solution, values=point, choice=pattern)

    def on(self, support: Array, values: Values) -> Trial:
        """The answer on a support, without the priced entries that come to 0 there."""
        form = self.form
        self.tried.add(support.tobytes())
        values = self.truncated(support, values)
        sizes = form.sizes(values)
        if (support & self.is_power & self.swaps.is_entry & ~self.nonzero(sizes)).any():  # 0 would trap them
            rough = self.solve(form.unpriced._replace(support=support), values, ROUGH)
            if rough.solution.status == "locally_infeasible":
                return rough
            values, sizes = rough.values, form.sizes(rough.values)
        widths = self.widths_below(np.where(support & self.nonzero(sizes), sizes, math.inf), 0.1)
        trial = self.solve(Pattern(support, widths), values)
        while trial.converged:
            sizes = form.sizes(trial.values)
            is_zero, within = ~self.nonzero(sizes), self.is_power & (sizes < self.spread(widths))
            vanished = support & self.is_priced & is_zero
            if (within & ~is_zero).any():  # the model there is not yet the user's
                widths = self.widths_below(np.where(is_zero, math.inf, sizes), 0.1)
            elif vanished.any():
                self.tried.add((support := support & ~vanished).tobytes())
            else:
                break
            earlier, trial = trial, self.solve(Pattern(support, widths), trial.values)
            if not trial.converged and not form.has_powers:
                return earlier
        return trial

    def widths_below(self, sizes: Array, share: float) -> list[float]:
        least = [float(sizes[where].min()) for where in self.form.edges]
        return [share * size if 0 < size < math.inf else 1e-6 for size in least]

    def truncated(self, support: Array, values: Values) -> Values:
        """Powers of singular values are held at 0 by their own slope, once the start has them there."""
        for site, where in zip(self.form.sites, self.form.edges, strict=True):
            if site.q and isinstance(site.matrix, Variable) and not support[where].all():
                left, sizes, right = fresh_svd(dense(values[site.matrix]))
                values = {**values, site.matrix: (left * (sizes * support[where])) @ right}
        return values

    def opening(self, values: Values) -> Trial:
        """From the answer with all entries free: narrow the widths where entries have a price, then prune."""
        form = self.form
        trial = self.solve(form.unpriced, values, ROUGH)
        if trial.solution.status == "infeasible":
            return trial
        free, support = trial, np.ones(form.forced.size, bool)
        if self.is_priced.any():
            trial, support = self.narrowed(free, form.is_priced, False)
        while form.broken_budget(support) and self.swaps.is_entry.any() and not self.runner.stopped:
            smaller = self.pruned(support, self.merits(trial), 0.5)
            if not form.broken_budget(smaller):
                break
            nearer = self.solve(Pattern(smaller, self.open_widths(trial)), trial.values, CLOSE)
            if nearer.violation and nearer.solution.status != "user_limit":
                break
            trial, support = nearer, smaller
        origin = self.pruned(support, self.merits(trial))
        with self.runner.impatient() if self.runner.variant == "fast" else contextlib.nullcontext():
            best = self.on(origin, trial.values)
        for other in self.rescues(free, origin) if best.violation and self.swaps.sites else ():
            best = other if other.beats(best) else best
            if not best.violation:
                break
        is_unfinished = best.solution.status == "user_limit" and not self.runner.stopped
        return self.on(best.choice.support, best.values) if is_unfinished else best

    def rescues(self, free: Trial, origin: Array) -> Iterator[Trial]:
        """When the pruned support has no feasible point: those that the constraints themselves suggest."""
        if self.runner.stopped:
            return
        wide = self.solve(Pattern(np.ones_like(origin), self.open_widths(free)), free.values, CLOSE)
        if wide.converged:
            yield from self.trials(self.swaps.proposals(wide, origin), wide, MOST_RESCUES)
        trial, support = self.narrowed(free, [True] * len(self.form.sites), True)
        yield from self.trials(iter([self.pruned(support, self.merits(trial))]), trial)

    def open_widths(self, trial: Trial) -> list[float]:
        return [
            w if site.q else math.inf for site, w in zip(self.form.sites, trial.choice.widths, strict=True)
        ]

    def narrowed(self, free: Trial, chosen: Sequence[bool], keeps_budgets: bool) -> tuple[Trial, Array]:
        """Widths above every entry make a mild l1 term, which traps nothing at 0. They then shrink."""
        form, trial = self.form, free
        tops = self.largest(form.sizes(free.values))
        widths = np.where(chosen, SHRINK * np.where(tops > 0, tops, 1.0), math.inf)
        stages = []
        for _ in range(MOST_STAGES):
            trial = self.solve(Pattern(None, list(widths), keeps_budgets), trial.values, CLOSE)
            shares = form.sizes(trial.values) / self.spread(list(widths))
            stages.append((trial, (shares > FAINT) | ~self.spread(chosen) | form.forced))
            if not ((FAINT < shares) & (shares < 1)).any() or self.runner.stopped:
                break
            widths, self.runner.continued = widths / SHRINK, trial
        self.runner.continued = None
        if keeps_budgets or not form.prices_in_objective or not any(trial.converged for trial, _ in stages):
            return stages[-1]
        certified = [(trial, support) for trial, support in reversed(stages) if trial.converged]
        return min(certified, key=lambda stage: form.objective(stage[0].values, stage[1]))

    def merits(self, trial: Trial) -> Array:
        return np.asarray(self.swaps.weights * self.form.sizes(trial.values) ** 2)

    def pruned(self, support: Array, merits: Array, share: float = 0.0) -> Array:
        """Without the least entries of each budget that is exceeded. A `share` of a large excess may stay."""
        form, support = self.form, support.copy()
        costs, excess = form.costs, form.costs @ support - form.limits
        slack = np.minimum(share * excess, 2 * form.limits)
        excess = excess - np.where(
            slack >= costs.max(axis=1).toarray().ravel() if excess.size else 0, slack, 0.0
        )
        order = np.flatnonzero(support & ~form.forced)[::-1]  # of equal singular values, the last goes first
        for entry in order[np.argsort(merits[order], kind="stable")].tolist():
            where = slice(costs.indptr[entry], costs.indptr[entry + 1])
            if (excess[costs.indices[where]] > 0).any():
                support[entry] = False
                excess[costs.indices[where]] -= costs.data[where]
        return support

    def neighbours(self, best: Trial) -> Iterator[Trial]:
        support = best.choice.support
        yield from self.trials(self.promising(self.other_ranks(support), best), best)
        if self.swaps.sites:
            if (
                support.size > MOST_COLUMNS
                and self.form.budgets
                and (pursued := self.pursued(best)) is not None
            ):
                yield from self.trials(iter([pursued[0]]), pursued[1])
            found = self.trials(self.promising(self.swaps.proposals(best, support), best), best)
            has_room = False
            for count, trial in enumerate(found, 1):
                yield trial
                has_room |= not trial.violation
                if count >= MOST_RESCUES and not has_room:  # as under A x == b, where a support is rigid
                    return

    def promising(self, supports: Iterator[Array], best: Trial) -> Iterator[Array]:
        return (support for support in supports if not self.form.floor(support) >= best.value - best.noise)

    def other_ranks(self, support: Array) -> Iterator[Array]:
        for site, where in zip(self.form.sites, self.form.edges, strict=True):
            rank, step = int(support[where].sum()), site.repeats
            lower = [rank - step] if rank >= step and self.is_priced[where.start] else []
            for entry in [*lower, rank] if site.matrix is not None else ():
                other = support.copy()
                if entry + step <= site.node.size and (entry < rank or not site.q):
                    other[where][entry : entry + step] ^= True
                    yield from [] if self.form.broken_budget(other) else [other]

    def pursued(self, best: Trial) -> tuple[Array, Trial] | None:
        """Many swaps at once: as many entries again are let in, and the least of all are pruned."""
        support = best.choice.support
        assert isinstance(best.solution.iterate, Found)
        pulls = self.swaps.pulls(best, self.form.duals(best.solution.iterate))
        strongest = np.argsort(-pulls)[: min(max(support.sum(), 1), np.count_nonzero(pulls))]
        if not strongest.size:
            return None
        wider = support.copy()
        wider[strongest] = True
        trial = self.solve(self.form.unpriced._replace(support=wider), best.values, CLOSE)
        return self.pruned(wider, self.merits(trial)), trial

    def trials(self, supports: Iterator[Array], near: Trial, most: float = math.inf) -> Iterator[Trial]:
        """A support that is slow to solve is usually infeasible, and is given up."""
        for support in supports:
            if self.runner.stopped or most < 1:
                return
            if support.tobytes() not in self.tried:
                most -= 1
                with contextlib.suppress(DomainError):  # the model has no value on that support
                    with self.runner.impatient():
                        trial = self.on(support, near.values)
                    yield trial
