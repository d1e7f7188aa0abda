import pandas as pd
import pytest
from typer.testing import CliRunner

import tvsim
from tvsim.cli.app import app
from tvsim.methods import METHODS, Method


class HalfWay(Method):
    algorithm = "half_way"
    description = "go a share of the way to the corrected point"
    baseline = False

    share: float = 0.5

    @classmethod
    def function(cls):
        def wire(problem, *, share, x0=None, dt=1):
            delay, correction = tvsim.Prediction(problem, 0, x0=x0, dt=dt), tvsim.Correction(problem, dt=dt)
            return tvsim.interconnect([delay, correction, tvsim.StaticGain(problem, share, dt=dt)])

        return wire


def test_a_method_defined_in_one_place_runs_and_shows_everywhere(monkeypatch, tmp_path):
    monkeypatch.setitem(METHODS, HalfWay.algorithm, HalfWay)
    (tmp_path / "mine.toml").write_text("""
        model = { name = "tracking", n = 1 }
        data = { source = "waves", samples = 400, amplitude = 0, noise = 1 }
        methods = [{ algorithm = "half_way", share = [0.1, 1.0] }, { algorithm = "solve_each_sample" }]
    """)
    study = tvsim.run_study(tmp_path / "mine.toml")

    # On this model the method is an exponential average from zero, which pandas also computes.
    y = study.y.values.ravel()
    average = pd.Series([0, *y]).ewm(alpha=0.1, adjust=False).mean()[1:]
    assert study.x.sel({"method": "half_way share=0.1"}).values.ravel() == pytest.approx(average)
    assert tvsim.summarize(study).query("best").method.tolist() == ["half_way share=0.1"]
    assert "half_way share=0.1" in tvsim.format_table(study)
    tvsim.write_report(study, tmp_path / "report.html")
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert "half_way share=0.1" in page and "filter ahead" in page
    assert HalfWay.description in CliRunner().invoke(app, ["list"]).output


@pytest.mark.parametrize(
    ("method", "message"),
    [
        ("{ algoritm = 'agt' }", "'algorithm' is missing. Is 'algoritm'"),
        ("{ algorithm = 'agt', P = 1 }", "agt has no setting 'P'. It takes: C, beta"),
        ("{ algorithm = 'agt', name = 3 }", r"methods\[0\].name = 3: it must be text"),
        ("{ algorithm = 3 }", "3 is not an algorithm"),
    ],
)
def test_wrong_method_is_named(tmp_path, method, message):
    (tmp_path / "mine.toml").write_text(f"model = 'tracking'\nmethods = [{method}]")
    with pytest.raises(tvsim.InputError, match=message):
        tvsim.run_study(tmp_path / "mine.toml")
