"""What filters gain over solving each sample, on the RTS-GMLC month with synthetic noise on the three loads.

    TVSIM_DATA=folder python benchmarks/noisy_load.py

It is an ordinary model file and scenario, which it writes to a temporary folder.
"""

import json
import os
import tempfile
from pathlib import Path

import tvsim

MODEL = """
n = 77
d = 7
cost = "sum(quadratic*x**2/2 + linear*x)"

[parameters]
quadratic = {{ file = {units}, column = "quadratic" }}
linear = {{ file = {units}, column = "linear" }}
most = {{ file = {units}, column = "most" }}
ramp = {{ file = {units}, column = "ramp" }}
lines = {{ file = {lines} }}
rating = "lines[:, 0]"
G = "lines[:, 1:78]"
D = "lines[:, 78:]"

[constraints]
balance = "sum(x) == sum(y[:3])"
capacity = "0 <= x <= most"
wind = "x[73:] <= y[3:]"
line = "abs(G @ x - D @ y[:3]) <= rating"
ramp = "abs(x[:73] - x_last[:73]) <= ramp[:73]"
"""
SCENARIO = """
description = "Dispatch on the RTS-GMLC grid, with synthetic noise of 20 MW on each region's load"
model = "rts.toml"
train = 4320
burn_in = 4320
keep = "summaries"
data = { smoothing = 1 }
methods = [
    { algorithm = "solve_each_sample" },
    { algorithm = "smooth_then_solve", weight = 0.5 },
    { algorithm = "tv_contract" },
    { algorithm = "tv_ekf" },
    { algorithm = "tuned" },
]

[regimes.last_sample]
predictor = 1
data_noise = 0
added_noise = [20, 20, 20, 0, 0, 0, 0]

[regimes.good_forecast]
forecast_noise = [5, 5, 5, 0, 0, 0, 0]
data_noise = 0
added_noise = [20, 20, 20, 0, 0, 0, 0]
"""


def main() -> None:
    data = Path(os.environ["TVSIM_DATA"]).resolve()
    files = {name: json.dumps(str(data / f"rts_{name}.csv")) for name in ("units", "lines")}
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "rts.toml").write_text(MODEL.format(**files))
        Path(folder, "noisy.toml").write_text(SCENARIO)
        study = tvsim.run_study(Path(folder, "noisy.toml"), data=data / "rts_2020-04_5min.csv")
    table = tvsim.summarize(study).set_index(["regime", "variant"])
    table["ratio"] = table["mean"] / table["mean"].xs("solve_each_sample", level="variant")
    print(study.attrs["title"])
    print(table[["mean", "ratio", "true_violation", "violation", "infeasible", "unconverged"]].to_string())


if __name__ == "__main__":
    main()
