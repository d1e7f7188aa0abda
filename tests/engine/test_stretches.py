"""A run goes through compiled code in stretches, and where they are cut changes nothing."""

import control
import jax.numpy as jnp
import numpy as np
import pytest

import tvsim
from tvsim.engine import compiled

SCALAR = tvsim.load_model("tracking", n=1)


def test_a_stretch_is_as_long_as_the_time_for_a_call_allows(monkeypatch):
    """Ctrl-C is heeded between two calls. On this clock a row takes a millisecond for each step."""
    stretches, run = [], compiled.CompiledRunner._optimized

    def timed(runner, state, inputs, first):
        stretches.append(len(inputs["y"]))
        readings = iter([0, stretches[-1] * steps * 2**-10])
        monkeypatch.setattr(compiled, "perf_counter", lambda: next(readings))
        return run(runner, state, inputs, first)

    monkeypatch.setattr(compiled.CompiledRunner, "_optimized", timed)
    y = np.arange(600.0)
    for steps in (2, 16):
        stretches.clear()
        x = tvsim.Stepper(tvsim.online_gradient(SCALAR, C=steps, beta=1)).run(y)["x"]
        np.testing.assert_allclose(x[:, 0], y)
        assert max(stretches) == 256 // steps


def test_a_long_delay_compiles_in_silence(capfd):
    class Delay(tvsim.Block):
        def __init__(self):
            super().__init__(inputs={"y": 1}, outputs={"x": 1}, state={"line": np.arange(40_000.0)})

        def emit(self, line):
            return {"x": line[-1]}

        def advance(self, line, y):
            return {"line": jnp.concatenate([y, line[:-1]])}

    live = tvsim.Stepper(Delay())
    assert [live.step(0)[0], *live.run([0, 0])["x"][:, 0]] == [39_999, 39_998, 39_997]
    assert capfd.readouterr().err == ""


@pytest.mark.parametrize("unit", [1, 1e30])
def test_growth_and_not_a_unit_is_a_divergence_in_a_run_and_live(unit):
    steady, growing = (
        control.ss(pole, 1, unit, unit, dt=1, inputs=["y"], outputs=["x"]) for pole in (0.5, 10)
    )
    live = tvsim.Stepper(steady)
    for x in (tvsim.simulate(steady, np.ones(60)).x, [live.step(1) for _ in range(60)]):
        assert np.ravel(x)[-1] == pytest.approx(3 * unit)
    live = tvsim.Stepper(growing)
    for run in (lambda: tvsim.simulate(growing, np.ones(60)), lambda: [live.step(1) for _ in range(60)]):
        with pytest.raises(tvsim.DivergenceError) as caught:
            run()
        assert caught.value.sample == (16 if unit == 1 else 10)
