"""The example's tracker, run on optimizers that follow its model."""

import runpy
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pytest
from scipy.signal import lfilter, ss2tf

import tvsim


@pytest.mark.exhaustive
def test_the_trackers_errors_are_those_of_a_separate_implementation_and_within_its_bound():
    plt.switch_backend("agg")
    example = runpy.run_path(str(Path(__file__).parents[2] / "examples" / "internal_model.py"))
    plt.close("all")
    rng, length = np.random.default_rng(0), 400_000
    for (F, G, h), L, listed in (
        (example["ramp"], 2.25, 0.363),
        (example["level_and_wave"](0.1), 10, 0.1542),
    ):
        on_state, on_decision, bound = example["gains"](F, G, h, 1, L, 1, 1e-4)
        filters = [ss2tf(F, G[:, [at]], h, 0) for at in range(G.shape[1])]
        best = sum(lfilter(top[0], bottom, rng.normal(0, 0.01, length)) for top, bottom in filters)
        errors = []
        for slope in (1.0, L):
            problem = tvsim.build_model("c*sum(x**2)/2 - dot(x, y)", n=1, parameters={"c": slope})
            run = tvsim.simulate(
                example["tracker"](problem, F, h, on_state, on_decision), rng.normal(slope * best)
            )
            errors.append(np.sqrt(np.mean((run.x.values[:, 0] - best) ** 2)))
        assert (
            max(errors) == pytest.approx(listed, rel=0.03) and max(errors) <= 1.015 * bound
        )  # sampling error
