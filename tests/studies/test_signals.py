import numpy as np
import pytest

import tvsim

SCENARIO = """
model = { name = "tracking", n = 2 }
data = { source = "waves", samples = 2000, level = [100, 5], amplitude = [10, 0], period = [50, 1], noise = [0, 2] }
regimes = { noisy = { added_noise = [3, 0] } }
methods = [{ algorithm = "solve_each_sample" }]
"""


@pytest.fixture
def scenario(tmp_path):
    (tmp_path / "mine.toml").write_text(SCENARIO)
    return tmp_path / "mine.toml"


def test_each_signal_can_have_its_own_wave_and_noise(scenario):
    study = tvsim.run_study(scenario).squeeze()
    wave = 100 + 10 * np.cos(2 * np.pi * np.arange(2000) / 50)
    assert study.y_mean.values == pytest.approx(np.c_[wave, np.full(2000, 5)])
    assert (study.y - study.y_mean).std("time").values == pytest.approx([3, 2], rel=0.07)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"data.level": [1, 2, 3]}, "data.level has 3 entries.*d = 2"),
        ({"regimes.noisy.added_noise": [1]}, "regimes.noisy.added_noise has 1 entries"),
        ({"data.source": "demand"}, 'level must be one number.*"waves"'),
    ],
)
def test_a_list_must_suit_the_signals(scenario, change, message):
    with pytest.raises(tvsim.InputError, match=message):
        tvsim.run_study(scenario, overrides=change)
