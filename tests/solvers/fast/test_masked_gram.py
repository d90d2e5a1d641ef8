"""The Gram matrix that is kept up to date equals the one computed afresh."""

import numpy as np

from ncmodel.solvers.fast.quasi_newton.masked_gram import MaskedGram


def test_updates_follow_rows_and_masks():
    rng = np.random.default_rng(0)
    rows, mask, gram = np.zeros((8, 200)), np.ones(200), MaskedGram(8)
    for step in range(200):
        i, count = step % 8, min(step + 1, 8)
        rows[i] = rng.standard_normal(200) * 10.0 ** rng.integers(-3, 3)
        rows[i, 0] *= 1e8  # dropping this entry cancels nearly all of a row's length
        gram.stale.add(i)
        mask = mask.copy()
        changed = rng.choice(200, rng.choice([0, 3, 100]))
        mask[changed] = rng.choice([0.0, 0.3, 1.0], changed.size)
        mask[0] = step // 5 % 2
        given = None if step % 37 == 36 else mask
        expected = rows[:count] * (1.0 if given is None else given) @ rows[:count].T
        scale = np.sqrt(np.outer(expected.diagonal(), expected.diagonal()))
        assert (np.abs(gram(rows[:count], given) - expected) <= 1e-10 * scale).all()
