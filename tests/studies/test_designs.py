import json

import numpy as np
import pytest

import tvsim
from tvsim.reports.text import design_sheet

REGRESSION = """
model = "sparse_regression"
data = { source = "regression", samples = 200, noise = 0.1 }
regimes = { extrapolated = { predictor = 2 }, held = { predictor = 1 } }
methods = [{ algorithm = "tv_contract", recipe = "worst_case" }]
"""


def test_a_study_refuses_the_design_that_the_library_refuses(tmp_path):
    (tmp_path / "mine.toml").write_text(REGRESSION)
    study = tvsim.run_study(tmp_path / "mine.toml").isel(seed=0, method=0)
    refused = study.sel(regime="extrapolated")
    problem = tvsim.Problem.from_dict(json.loads(study.attrs["problem"]))
    with pytest.raises(tvsim.CertificateError, match="monotonicity") as library:
        tvsim.design_gain(problem, y=refused.y.values)

    assert str(library.value) in refused.status.item()
    assert refused.design.item() == refused.certificate.item() == "" and np.isnan(refused.bound)
    assert "certified bound" not in design_sheet(tvsim.run_study(tmp_path / "mine.toml").isel(regime=[0]))

    design = tvsim.Design.from_dict(json.loads(study.design.sel(regime="held").item()))
    assert problem.curvature.L_source == "estimated" and "L" in design.estimated
