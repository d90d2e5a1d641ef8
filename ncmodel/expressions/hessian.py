"""Exact Hessian-vector products on a tape: the forward mode over the reverse mode."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

from ncmodel.arrays import Array
from ncmodel.expressions.atom import Elementwise, Linear, Multilinear
from ncmodel.expressions.shapes import filled, unbroadcast
from ncmodel.expressions.tape import Trace


class HessianProduct:
    """Of the sum of <seed, output> at one point. What does not depend on the direction is kept."""

    def __init__(self, trace: Trace, seeds: Sequence[Array | None]) -> None:
        self.tape = tape = trace.tape
        bars: list[Any] = [None] * len(tape.fixed)
        for slot, seed in zip(tape.results, seeds, strict=True):
            _add(bars, slot, seed)
        self.steps: list[Any] = []  # those that the seeds reach, last first
        # Tangents are needed only below a node with curvature.
        self.needs_tangent: set[int] = set()
        for (slot, node, sources, moving), (args, saved) in zip(
            tape.steps[::-1], trace.records[::-1], strict=True
        ):
            if (bar := bars[slot]) is None:
                continue
            cached = None
            if isinstance(node, Elementwise) and not isinstance(node, (Linear, Multilinear)):
                partials = {k: node.partial(k, args, saved) for k, _ in moving}
                cached = partials, node.weighted_seconds(bar, args, saved)
            is_curved = not isinstance(node, Linear) and (
                len(moving) > 1 or not isinstance(node, Multilinear)
            )
            if is_curved or slot in self.needs_tangent:
                self.needs_tangent.update(sources)
            self.steps.append((slot, node, sources, moving, args, saved, bar, is_curved, cached))
            for k, source in moving:
                if source >= len(tape.inputs):
                    _add(bars, source, _pulled(node, k, bar, args, saved, cached))

    def __call__(self, directions: Sequence[Array | None]) -> list[Array | None]:
        """The product, for each input; None where it is zero by structure."""
        count = len(self.tape.fixed)
        tangents: list[Any] = [*directions, *[None] * (count - len(directions))]
        moves: dict[int, tuple[list[Any], Any]] = {}
        for slot, node, sources, moving, args, saved, _, is_curved, cached in reversed(self.steps):
            given = [tangents[source] for source in sources]
            if all(tangent is None for tangent in given):
                continue
            if is_curved:
                saved = node.aligned(given, args, saved)
                moves[slot] = given, saved
            if slot not in self.needs_tangent:
                continue
            if cached is None:
                tangents[slot] = node.pushforward(given, args, saved)
            else:
                parts = [given[k] * cached[0][k] for k, _ in moving if given[k] is not None]
                tangents[slot] = filled(sum(parts[1:], parts[0]), node.shape)
        rates: list[Any] = [None] * count  # of the bars, along the directions
        for slot, node, _, moving, args, saved, bar, _, cached in self.steps:
            if slot in moves:
                given, saved = moves[slot]
                own = (
                    node.curved_pullback(cached[1], given)
                    if cached
                    else node.hessian_times(bar, given, args, saved)
                )
                for k, source in moving:
                    _add(rates, source, own[k])
            if rates[slot] is not None:
                for k, source in moving:
                    _add(rates, source, _pulled(node, k, rates[slot], args, saved, cached))
        return rates[: len(self.tape.inputs)]


def _pulled(node: Any, k: int, bar: Array, args: Sequence[Array], saved: Any, cached: Any) -> Any:
    if cached is None:
        return node.pullback(k, bar, args, saved)
    return unbroadcast(bar * cached[0][k], node.args[k].shape)


def _add(totals: list[Any], slot: int, part: Array | None) -> None:
    if part is not None:
        totals[slot] = part if totals[slot] is None else totals[slot] + part
