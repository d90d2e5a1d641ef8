"""Walks over the expression graph. None recurses, and each visits a shared node once."""

from __future__ import annotations

import threading
import weakref
from collections.abc import Callable, Iterable, Sequence
from typing import Any, Protocol, Self, TypeVar

DEEP = 30  # pickle recurses through a graph of less depth than this


class Node(Protocol):
    @property
    def args(self) -> Sequence[Self]: ...


NodeT = TypeVar("NodeT", bound=Node)


def walk(roots: Iterable[NodeT], stop: Callable[[NodeT], object] | None = None) -> list[NodeT]:
    """All nodes, arguments first. A node where `stop` holds is listed, but not entered."""
    order: list[NodeT] = []
    seen: set[int] = set()
    stack: list[tuple[NodeT | None, Any]] = [(None, iter(roots))]
    while stack:
        parent, children = stack[-1]
        for node in children:
            if id(node) in seen:
                continue
            seen.add(id(node))
            if node.args and not (stop and stop(node)):
                stack.append((node, iter(node.args)))
                break
            order.append(node)
        else:
            stack.pop()
            if parent is not None:
                order.append(parent)
    return order


class Listing(list[Any]):
    """Nodes that a pickler is about to store, arguments first. It lives as long as that pickler's memo."""

    def __init__(self, nodes: Iterable[Any] = ()) -> None:
        super().__init__(nodes)
        self.known: set[int] = set()
        self.pending: set[int] = set()

    def __reduce__(self) -> Any:
        return list, (), None, iter(self)


copying = threading.local()


def store_first(node: Any) -> Listing:
    """What to pickle ahead of a deep node, so that each node finds its arguments already stored."""
    current: Listing | None = getattr(copying, "listing", lambda: None)()
    if current is not None and id(node) in current.pending and current.pending.isdisjoint(map(id, node.args)):
        current.pending.remove(id(node))
        return Listing()
    if current is not None and id(node) in current.known:  # asked twice or out of turn: another pickler
        current = None
    known = set() if current is None else current.known
    listing = Listing(n for n in walk([node], lambda n: id(n) in known)[:-1] if id(n) not in known)
    if current is None:
        current, copying.listing = listing, weakref.ref(listing)
    current.pending.update(id(n) for n in listing if n.depth > DEEP)
    current.known.update(map(id, listing), [id(node)])
    return listing
