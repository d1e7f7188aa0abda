import control
import pytest

import tvsim


@pytest.mark.parametrize(("speed", "is_flat"), [(0.0, True), (1500.0, False)])
def test_margins_from_where_the_plant_is_flat_say_so(speed, is_flat):
    fan = control.nlsys(None, lambda t, state, x, params: 2e-4 * x**2, inputs=1, outputs=1, dt=1)
    problem = tvsim.build_model("(y - 450)**2", n=1, d=1, sensitivity=[[0.6]])
    (note,) = tvsim.feedback_loop(problem, fan, x0=[speed]).notes
    assert ("under half the sensitivity" in note) == is_flat
