"""Whatever a release offered is still there, and means the same. Additions pass."""

import json
from pathlib import Path

import pytest

from tests.released.interface import interface, parameters

RELEASES = sorted(Path(__file__).parent.glob("*.json"))
POSITIONAL = ("POSITIONAL_ONLY", "POSITIONAL_OR_KEYWORD")


@pytest.fixture(scope="module")
def today():
    return interface()


def broken_calls(old, new):
    """The ways in which a call that suited the old parameters could fail, or mean something else."""
    if old is None:
        return []
    if new is None:
        return ["it cannot be called"]
    by_name, faults = {p[0]: p for p in new}, []
    for place, (name, kind, default) in enumerate(old):
        now = next((p for p in new if p[1] == kind), None) if kind.startswith("VAR") else by_name.get(name)
        if now is None:
            faults.append(f"{name} is gone")
        elif kind in (*POSITIONAL, "VAR_POSITIONAL") and (
            now[1] == "KEYWORD_ONLY" or new.index(now) != place
        ):
            faults.append(f"{name} has moved")
        elif now[1] == "POSITIONAL_ONLY" != kind:
            faults.append(f"{name} is no keyword")
        elif default is not None and now[2] != default:
            faults.append(f"{name} has another default")
    known = {p[0] for p in old}
    added = (p for p in new if p[0] not in known and not p[1].startswith("VAR"))
    return faults + [f"{name} is required" for name, _, default in added if default is None]


def broken_uses(old, new):
    faults = broken_calls(old.get("parameters"), new.get("parameters"))
    faults += [f"it is no {base}" for base in old.get("bases", ()) if base not in new.get("bases", ())]
    for name, taken in old.get("members", {}).items():
        members = new.get("members", {})
        found = broken_calls(taken, members[name]) if name in members else ["it is gone"]
        faults += [f".{name}: {fault}" for fault in found]
    return faults


@pytest.mark.parametrize("release", RELEASES, ids=lambda path: path.stem)
def test_names_keep_their_arguments_and_members(release, today):
    faults = {
        name: broken_uses(old, today["names"][name]) if name in today["names"] else ["it is gone"]
        for name, old in json.loads(release.read_text())["names"].items()
    }
    assert {name: found for name, found in faults.items() if found} == {}


@pytest.mark.parametrize("section", ["flags", "outputs", "statuses"])
@pytest.mark.parametrize("release", RELEASES, ids=lambda path: path.stem)
def test_the_command_keeps_its_flags_keys_and_statuses(release, section, today):
    old = json.loads(release.read_text())[section]
    assert old and {key: today[section].get(key) for key in old} == old


@pytest.mark.parametrize(
    ("new", "faults"),
    [
        (lambda a, b=1, more=0, *, c=2, other=3: None, []),
        (lambda a, *, c=2: None, ["b is gone"]),
        (lambda a, first=0, b=1, *, c=2: None, ["b has moved"]),
        (lambda a, *, b=1, c=2: None, ["b has moved"]),
        (lambda a, /, b=1, *, c=2: None, ["a is no keyword"]),
        (lambda a, b=1, *, c=3: None, ["c has another default"]),
        (lambda a, b=1, *, c=2, d: None, ["d is required"]),
    ],
)
def test_the_guard_tells_breaks_from_additions(new, faults):
    assert broken_calls(parameters(lambda a, b=1, *, c=2: None), parameters(new)) == faults
