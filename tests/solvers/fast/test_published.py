"""A few of the published test problems, through the public interface."""

import numpy as np
import pytest

from tests.benchmarks import outside

pytestmark = pytest.mark.skipif(not outside.DATA.is_dir(), reason="the published test sets are not here")


def case(collection, name):
    return next(each for each in outside.load(collection) if each["name"] == name)


@pytest.mark.parametrize("name", ["hs038", "hs055", "hs063", "hs075", "hs093", "hs106"])
def test_hock_schittkowski(name):
    verdict = outside.hock_schittkowski(case("hs", name))
    assert verdict.solved and verdict.certified


@pytest.mark.parametrize("name", ["Bennett5", "Hahn1", "MGH10", "Nelson"])
def test_nist_in_other_units(name):
    verdict = outside.regression(case("nist", name), 0, np.random.default_rng(0))
    assert verdict.solved and verdict.certified
