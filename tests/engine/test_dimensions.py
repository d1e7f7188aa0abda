import numpy as np
import pytest

import tvsim

PROBLEM = tvsim.load_model("tracking", n=2)
Y = np.ones((4, 2))


class Constant(tvsim.Block):
    def __init__(self, signal, shape):
        self.signal, self.value = signal, np.ones(shape)
        super().__init__(inputs={"y": 2}, outputs={signal: shape})

    def emit(self):
        return {self.signal: self.value}


@pytest.mark.parametrize(
    ("signal", "shape", "beside", "dimensions"),
    [
        ("u", (3,), "x", ("time", "u_entry")),
        ("u", (3,), "w", ("time", "u_entry")),
        ("u", (1,), "x", ("time",)),
        ("S", (2, 3), "x", ("time", "S_entry", "S_entry_2")),
    ],
)
def test_a_built_in_name_may_be_reused_for_another_size(signal, shape, beside, dimensions):
    own = tvsim.Prediction(PROBLEM, 0), tvsim.StaticGain(PROBLEM, 1).renamed(u="y")
    result = tvsim.simulate(tvsim.interconnect([*own, Constant(signal, shape)], outputs=[signal, beside]), Y)
    assert result[signal].dims == dimensions and result[beside].dims == ("time", "state")


def test_built_in_signals_lie_along_the_decision():
    result = tvsim.simulate(tvsim.tv_ekf(PROBLEM, Q=1, R=1), Y, record=["w", "u", "K", "S", "F", "H"])
    assert {result[name].dims for name in "xwu"} == {("time", "state")}
    assert {result[name].dims for name in "KSFH"} == {("time", "state", "state_2")}
