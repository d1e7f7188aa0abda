"""A month of dispatch on the RTS-GMLC grid, from a model file, against DAQP."""

import shutil

import numpy as np
import pandas as pd
import pytest

import tvsim

MODEL = """
n = 77
d = 7
cost = "sum(quadratic*x**2/2 + linear*x)"
constraints = [
    "sum(x) == sum(y[:3])",
    "0 <= x <= most",
    "x[73:] <= y[3:]",
    "abs(G @ x - D @ y[:3]) <= ratings*rating",
    "abs(x[:73] - x_last[:73]) <= ramps*ramp[:73]",
]
[parameters]
ratings = 1
ramps = 1
quadratic = { file = "rts_units.csv", column = "quadratic" }
linear = { file = "rts_units.csv", column = "linear" }
most = { file = "rts_units.csv", column = "most" }
ramp = { file = "rts_units.csv", column = "ramp" }
rating = { file = "rts_lines.csv", column = "rating" }
G = { file = "rts_lines.csv", columns = "101_CT_1:122_WIND_1" }
D = { file = "rts_lines.csv", columns = [79, 80, 81] }
"""


@pytest.mark.exhaustive
@pytest.mark.parametrize(
    ("ratings", "ramps", "mean_cost"),
    [pytest.param(1, 1, 41_062.05, marks=pytest.mark.exhaustive), (0.6, 0.4, 42_200.80)],
)
def test_a_month_agrees_with_daqp(real_data, tmp_path, ratings, ramps, mean_cost):
    daqp = pytest.importorskip("daqp")
    units, lines = (
        pd.read_csv(shutil.copy(real_data / f"rts_{name}.csv", tmp_path)) for name in ("units", "lines")
    )
    (tmp_path / "rts.toml").write_text(MODEL)
    problem = tvsim.load_model(tmp_path / "rts.toml", ratings=ratings, ramps=ramps)
    y = pd.read_csv(real_data / "rts_2020-04_5min.csv", index_col=0).to_numpy()
    result = tvsim.simulate(tvsim.online_gradient(problem, solver="newton"), y, record=["multiplier"])
    x, multipliers = result.x.values, result.multiplier.values
    assert (result.infeasible, result.unconverged) == (0, 0)
    assert problem.cost(x, y).mean() == pytest.approx(mean_cost, abs=0.01)

    rows = np.vstack([np.eye(77), np.ones(77), lines.iloc[:, 2:79]])
    middle = np.column_stack([y[:, :3].sum(1), y[:, :3] @ lines.iloc[:, 79:].to_numpy().T])
    room, most = np.r_[0, ratings * lines.rating], units.most.to_numpy()
    ramp, compared = np.r_[ramps * units.ramp[:73], np.full(4, np.inf)], 0
    H, linear, sense = (
        np.diag(units.quadratic),
        np.array(units.linear),
        5 * (np.arange(198) == 77).astype(np.intc),
    )
    for k in range(1, len(y)):
        lower = np.r_[np.maximum(x[k - 1] - ramp, 0), middle[k] - room]
        upper = np.r_[
            np.minimum(x[k - 1] + ramp, np.minimum(most, np.r_[most[:73], y[k, 3:]])), middle[k] + room
        ]
        values = rows @ x[k]
        assert max((lower - values).max(), (values - upper).max()) < 1e-6
        if k % 8 == 0:
            exact, _, flag, info = daqp.solve(H, linear, rows[77:], upper, lower, sense.copy())
            assert flag == 1
            assert abs(x[k] - exact).max() < 0.01
            tight = np.minimum(values - lower, upper - values) < 1e-5
            normals = rows[77:][tight[77:]][:, ~tight[:77]]
            if np.linalg.matrix_rank(normals, 1e-4) == len(normals):  # the multipliers are unique
                theirs, compared = np.r_[-info["lam"][77], abs(info["lam"][78:])], compared + 1
                np.testing.assert_allclose(multipliers[k, [0, *range(82, 202)]], theirs, atol=1e-4)
    assert compared > 500
