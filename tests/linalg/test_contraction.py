"""Planned contractions against NumPy's plain loop."""

import numpy as np

from ncmodel.linalg import contraction


def test_random_contractions(monkeypatch):
    monkeypatch.setattr(contraction, "PLAIN_BELOW", 0)
    rng = np.random.default_rng(0)
    for _ in range(300):
        lengths = dict(zip("abcdef", rng.integers(1, 5, 6), strict=True))
        inputs = tuple(
            "".join(rng.permutation(list(lengths))[: rng.integers(5)]) for _ in range(rng.integers(1, 7))
        )
        output = "".join(
            c for c in rng.permutation(list(lengths)) if c in "".join(inputs) and rng.random() < 0.5
        )
        arrays = [rng.standard_normal([lengths[c] for c in word]) for word in inputs]
        expected = np.einsum(f"{','.join(inputs)}->{output}", *arrays)
        found = contraction.contract(inputs, output, arrays)
        assert np.shape(found) == np.shape(expected)
        np.testing.assert_allclose(found, expected, atol=1e-10)


def test_a_chain_is_contracted_from_its_thin_end():
    steps = contraction.order_of(("ij", "jk", "k"), "i", ((100, 100), (100, 100), (100,)))
    assert [step.output for step in steps] == ["j", "i"]
