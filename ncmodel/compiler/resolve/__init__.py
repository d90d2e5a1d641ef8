"""Step 1: from the user's graph to one at the parameters' values, with constants folded."""

from __future__ import annotations

from ncmodel.compiler.resolve.resolver import Resolver
from ncmodel.compiler.resolve.source import Source


def resolve(source: Source) -> Resolver:
    """The resolved form of every node of the source. Only what depends on a parameter is done again."""
    resolved = source.fixed.copy()
    resolved.add(source.roots)
    return resolved
