"""The Kalman gain in mixed units."""

import numpy as np
import pytest

import tvsim


@pytest.mark.parametrize("unit", [1e-6, 1.0, 1e6])
def test_an_idle_limit_leaves_each_entry_the_gain_of_its_own_random_walk(unit):
    units = np.array([1.0, unit])
    problem = tvsim.build_model(
        "sum((x/units - y)**2)/2", parameters={"units": units}, regularizer=tvsim.Box(-100 * units)
    )
    gain = tvsim.KalmanGain(problem, Q=units**2, R=units**2 * [1, 2])
    F = H = np.tile(np.eye(2), (40, 1, 1))
    run = tvsim.simulate(gain, np.zeros((40, 2)), u=np.zeros((40, 2)), F=F, H=H, record=["K"])
    # K² R + K Q = Q at rest.
    np.testing.assert_allclose(run.K[-1], np.diag([(5**0.5 - 1) / 2, 0.5]), atol=1e-7)
