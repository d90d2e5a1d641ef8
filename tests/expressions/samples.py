"""Variables with values, and a comparison of what a formula gives on them and on plain arrays."""

import numpy as np

import ncmodel as nc
from ncmodel.expressions.tape import Tape

SHAPES = {"t": (), "x": (3,), "y": (3,), "z": (5,), "X": (3, 3), "Y": (3, 4), "T": (2, 3, 4), "c": (3, 1)}


def variable(value, name=None):
    return nc.Variable(np.shape(value), name=name, value=value)


def check_formula(formula, **names):
    """The formula has NumPy's shape and value on variables, and the slope that NumPy's values have."""
    rng = np.random.default_rng(0)
    arrays = {name: rng.uniform(0.1, 0.9, shape)[()] for name, shape in SHAPES.items()}
    variables = {name: variable(value, name) for name, value in arrays.items()}

    def run(leaves):
        return eval(formula, {"np": np, **names, **leaves})

    built, expected = run(variables), run(arrays)
    assert isinstance(built, nc.Expression)
    assert built.shape == np.shape(expected) == np.shape(built.value)
    np.testing.assert_allclose(built.value, expected, rtol=1e-12, atol=1e-14)

    steps = {name: rng.standard_normal(shape) for name, shape in SHAPES.items()}
    ahead, behind = (run({name: arrays[name] + h * steps[name] for name in arrays}) for h in (1e-6, -1e-6))
    weights = rng.standard_normal(built.shape)
    gradients = Tape([built], list(variables.values()))(list(arrays.values())).pullback([weights])
    slope = sum(np.vdot(g, d) for g, d in zip(gradients, steps.values(), strict=True) if g is not None)
    np.testing.assert_allclose(slope, np.vdot(weights, ahead - behind) / 2e-6, rtol=1e-5, atol=1e-7)
    return built
