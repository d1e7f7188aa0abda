"""
The paper's ride-hailing study
==============================

A city caps the vehicles of five companies as their demand moves. This computes the three tables of Simonetto and
Massioni's study, and draws its figures::

    python examples/paper_study.py [FILE]

FILE holds trips or their counts. Without it, the month is synthetic. The paper's series, split and smoother are not
published, so its numbers cannot be met one for one. Compare the order of the methods.
"""

import sys

import tvsim

# The paper's mean errors, at (P, C) = (1, 1), (5, 1), (1, 5), (5, 5), or at C = 1, 5.
PUBLISHED = {
    "unconstrained": {
        "prediction_correction": {
            "good_prediction": [80.0, 47.2, 134.0, 118.9],
            "poor_prediction": [90.5, 195.7, 19.4, 48.6],
            "extrapolation_1": [132.2, 140.2, 143.3, 144.1],
            "extrapolation_2": [135.0, 162.4, 144.7, 149.5],
            "extrapolation_3": [137.8, 199.2, 145.4, 156.6],
        },
        "online_gradient": {"poor_prediction": [72.2, 10.5], "elsewhere": [130.6, 142.8]},
        "agt": {"poor_prediction": [11.2, 8.0], "elsewhere": [160.1, 151.1]},
        "tv_ekf": {
            "good_prediction": [70.1, 10.8, 61.2, 14.0],
            "poor_prediction": [7.5, 7.6, 7.5, 7.5],
            "extrapolation_1": [139.3, 140.9, 149.1, 149.1],
            "extrapolation_2": [141.7, 152.4, 149.5, 150.2],
            "extrapolation_3": [143.1, 170.3, 149.6, 151.0],
        },
    },
    "constrained": {
        "prediction_correction": {
            "good_prediction": [68.7, 58.2, 84.3, 79.7],
            "poor_prediction": [88.4, 142.6, 54.4, 66.5],
            "extrapolation_2": [85.4, 93.3, 87.7, 89.2],
            "improved_extrapolation": [68.3, 59.0, 84.1, 79.3],
        },
        "online_gradient": {"poor_prediction": [83.8, 51.3], "elsewhere": [88.3, 87.0]},
        "tv_contract": {
            "good_prediction": [71.1, 51.3, 75.4, 54.6],
            "poor_prediction": [88.4, 142.6, 54.4, 66.5],
            "extrapolation_2": [85.3, 94.2, 87.7, 89.2],
            "improved_extrapolation": [68.3, 56.8, 84.1, 68.8],
        },
    },
    "lpv": {
        "tv_contract_lpv": {
            "extrapolation_2": [85.5, 93.9, 87.3, 89.8],
            "improved_extrapolation": [70.9, 57.0, 74.4, 65.4],
        },
    },
}

data = sys.argv[1] if len(sys.argv) > 1 else None
studies = {}
for table, (scenario, published) in enumerate(PUBLISHED.items(), 1):
    settings = {"only.algorithms": list(published), "certify": False}
    study = studies[scenario] = tvsim.run_study(scenario, data=data, overrides=settings)
    print(f"\nTable {table}, {scenario}, on {study.attrs['origin']}: computed (published) mean errors")
    for regime in study["regime"].values:
        print(f"  {regime}")
        for algorithm, rows in published.items():
            errors = study["mean_error"].sel(regime=regime).mean("seed")[study["algorithm"] == algorithm]
            pairs = zip(errors.values, rows.get(regime) or rows["elsewhere"], strict=True)
            print(f"    {algorithm:<22}", *(f"{ours:7.1f} ({theirs:5.1f})" for ours, theirs in pairs))
print("\nAs in the paper, the filters' Q, R and K, and the forecasts, use the reference path.")

# Thanksgiving week if the data hold it, and otherwise their last week of five-minute samples.
time = studies["lpv"].indexes["time"]
week = ("2019-11-25", "2019-12-01") if "2019-11-28" in time else (time[-7 * 288 :][0], None)
view = {"window": week, "regime": "improved_extrapolation"}
methods = ["prediction_correction P=5 C=5", "tv_contract P=5 C=5"]
figures = {
    "errors.png": tvsim.plot_comparison(studies["unconstrained"]),
    "week.png": tvsim.plot_decisions(studies["constrained"], methods=methods, **view),
    "gain.png": tvsim.plot_gain(studies["lpv"], methods="tv_contract_lpv P=5 C=5", **view),
}
for name, drawing in figures.items():
    drawing.figure.savefig(name, dpi=150)
print("Wrote", ", ".join(figures))
