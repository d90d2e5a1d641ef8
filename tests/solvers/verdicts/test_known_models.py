"""No status is false on models whose verdict is known, and the fast variant reaches that verdict."""

import pytest

from tests.solvers.verdicts.known_models import FAMILIES, trial

families = pytest.mark.parametrize("first", range(len(FAMILIES)), ids=[each.__name__ for each in FAMILIES])


@families
def test_fast_reaches_the_verdict(first):
    for seed in range(first, 4 * len(FAMILIES), len(FAMILIES)):
        grade, seen = trial(seed, "fast", 2000)
        assert grade == "reached", (seed, seen)


@families
@pytest.mark.parametrize("variant", ["static", "relaxed"])
def test_the_thesis_variants_say_nothing_false(first, variant):
    for seed in range(first, 2 * len(FAMILIES), len(FAMILIES)):
        grade, seen = trial(seed, variant, 150)
        assert grade != "false", (seed, seen)
