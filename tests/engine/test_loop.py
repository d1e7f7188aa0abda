"""The view of a diagram that every analysis takes."""

import control
import numpy as np
import pytest

import tvsim
from tvsim.engine.loop import Loop

PROBLEM = tvsim.load_model("tracking", n=1)


class Holder(tvsim.Block):
    """A user's block, whose settings have names that the built-in blocks use too."""

    def __init__(self, problem):
        self.cost, self.horizon = problem, 2
        super().__init__(inputs={"y": 1}, outputs={"x": 1})

    def emit(self, y):
        return {"x": y}


def test_parts_are_found_however_the_diagram_is_nested():
    method = tvsim.tv_ekf(PROBLEM, Q=1, R=4)
    loop = Loop.of(control.series(method, control.tf(1, [1, 0], 1)))
    parts = [part.system for part in (loop.prediction, loop.correction, loop.gain)]
    assert parts == [method.block(name) for name in ("prediction", "correction", "kalman_gain")]
    assert (loop.problem, loop.data, loop.plant) == (PROBLEM, "y", [])


def test_plant_is_the_way_from_the_decision_back_to_the_sample():
    lag = control.tf(0.5, [1, -0.5], 1, inputs="x[0]", outputs="level", name="lag")
    watcher = control.tf(1, [1, 0], 1, inputs="x[0]", outputs="seen", name="watcher")
    load = control.tf(1, [1, 0], 1, inputs="d", outputs="load", name="load")
    total = control.ss([], [], [], [[1, 1]], 1, inputs=["level", "load"], outputs="y[0]", name="total")
    parts = [tvsim.prediction_correction(PROBLEM), lag, watcher, load, total]
    loop = Loop.of(tvsim.interconnect(parts, inputs="d"))
    assert [part.name for part in loop.plant] == ["lag", "total"]
    assert loop.data == "d"


def test_a_problem_is_found_under_any_name_and_two_are_refused():
    assert Loop.of(Holder(PROBLEM)).problem == PROBLEM
    other = Holder(tvsim.load_model("ride_hailing", n=1)).renamed(y="x", x="z")
    with pytest.raises(tvsim.InputError, match="hold 2 problems"):
        _ = Loop.of(tvsim.interconnect([Holder(PROBLEM), other])).problem


def test_a_setting_called_horizon_does_not_end_a_run():
    np.testing.assert_array_equal(tvsim.simulate(Holder(PROBLEM), [1.0, 2.0, 3.0]).x[:, 0], [1, 2, 3])
