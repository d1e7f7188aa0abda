"""A model built again with other numbers compiles nothing, and computes with the new ones."""

import pickle

import numpy as np
import pytest

import tvsim
from tvsim.blocks.structure import separate

Y = np.random.default_rng(0).normal(size=(6, 3))


def soft(a, b, weight):
    return tvsim.build_model(
        "sum(weight*(x - a*y)**2)/2 + b*sum(log(1 + a*exp(x))) + x @ H @ x",
        parameters={"weight": weight, "a": a, "b": b, "H": np.eye(3) + a * np.ones((3, 3))},
        regularizer=tvsim.Box(-a, b),
    )


@pytest.mark.parametrize("numbers", [(1.5, 2, [1, 1, 1]), (3.5, 1, [2, 0.5, 9]), (2, 2, [4, 4, 4])])
def test_other_parameters_leave_the_structure_alone(numbers):
    first, second = (tvsim.online_gradient(soft(*each)).syslist for each in ((0.3, 0.7, [1, 2, 3]), numbers))
    assert separate(first)[0] == separate(second)[0]


def test_shared_code_computes_with_each_models_own_numbers():
    for a, b, weight in ((0.3, 0.7, np.arange(1.0, 4)), (3.5, 1.0, np.full(3, 2.0))):
        problem, x, expected = pickle.loads(pickle.dumps(soft(a, b, weight))), np.zeros(3), []
        for y in Y:
            slope = weight * (x - a * y) + b / (1 + np.exp(-x) / a) + 2 * (x + a * x.sum())
            expected.append(x := np.clip(x - 0.01 * slope, -a, b))
        run = tvsim.simulate(tvsim.online_gradient(problem, beta=0.01), Y)
        assert run.attrs["engine"] == "compiled"
        np.testing.assert_allclose(run.x, expected, atol=1e-14)


def test_other_limits_and_coefficients_leave_the_structure_alone():
    def blocks(**parameters):
        return tvsim.online_gradient(tvsim.load_model("economic_dispatch", **parameters)).syslist

    other = {"quadratic": np.linspace(1, 2, 7), "most": np.full(7, 500.0), "ramp": np.ones(5)}
    assert separate(blocks())[0] == separate(blocks(**other))[0]


def test_an_exponent_or_a_zero_belongs_to_the_form():
    def model(power, weight):
        parameters = {"power": power, "weight": weight}
        return tvsim.build_model("sum((x - y)**2) + weight*sum(x**power)", n=1, parameters=parameters)

    assert [model(*each).is_quadratic for each in ((2, 1), (4, 1), (4, 0))] == [True, False, True]
