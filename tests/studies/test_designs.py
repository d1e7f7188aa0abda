import json

import numpy as np
import pytest

import tvsim
from tvsim.reports.text import design_sheet

REGRESSION = """
model = "sparse_regression"
data = { source = "regression", samples = 200, noise = 0.1 }
methods = [{ algorithm = "tv_contract", recipe = "worst_case" }]
"""


def test_a_study_refuses_the_design_that_the_library_refuses(tmp_path):
    (tmp_path / "mine.toml").write_text(REGRESSION)
    study = tvsim.run_study(tmp_path / "mine.toml")
    refused = study.isel(seed=0, method=0, regime=0)
    problem = tvsim.Problem.from_dict(json.loads(study.attrs["problem"]))
    with pytest.raises(tvsim.CertificateError, match="monotonicity") as library:
        tvsim.design_gain(problem, y=refused.y.values)

    assert str(library.value) in refused.status.item()
    assert refused.design.item() == refused.certificate.item() == "" and np.isnan(refused.bound)
    assert "certified bound" not in design_sheet(study)


def test_a_study_lists_an_estimated_curvature_among_a_designs_assumptions(tmp_path):
    (tmp_path / "quartic.toml").write_text('n = 2\ncost = "sum(x**4/40 + (x - y)**2/2)"')
    scenario = REGRESSION.replace("sparse_regression", "quartic.toml").replace('"regression"', '"waves"')
    (tmp_path / "mine.toml").write_text(scenario)
    design = tvsim.Design.from_dict(json.loads(tvsim.run_study(tmp_path / "mine.toml").design.item()))
    assert design.certified and "Estimated, not known: L, tau" in str(design)
