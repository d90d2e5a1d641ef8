"""What one solve leaves for the next: plain data, in slots that each say what they hold."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Generic, TypeVar, cast

T = TypeVar("T")


@dataclass(frozen=True)
class Slot(Generic[T]):
    """It is defined beside the code that fills it."""

    name: str


class Memory:
    def __init__(self) -> None:
        self._entries: dict[str, object] = {}

    def __contains__(self, slot: Slot[T]) -> bool:
        return slot.name in self._entries

    def __getitem__(self, slot: Slot[T]) -> T:
        return cast(T, self._entries[slot.name])

    def __setitem__(self, slot: Slot[T], value: T) -> None:
        self._entries[slot.name] = value

    def get(self, slot: Slot[T]) -> T | None:
        return cast("T | None", self._entries.get(slot.name))

    def pop(self, slot: Slot[T]) -> T | None:
        return cast("T | None", self._entries.pop(slot.name, None))

    def setdefault(self, slot: Slot[T], value: T) -> T:
        return cast(T, self._entries.setdefault(slot.name, value))

    def clear(self) -> None:
        self._entries.clear()

    def copy(self) -> Memory:
        twin = Memory()
        twin._entries = dict(self._entries)
        return twin
