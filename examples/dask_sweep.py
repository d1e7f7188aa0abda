"""
A sweep on a Dask cluster
=========================

Which gain suits a noisy sensor? This sweeps gains and seeds on a local cluster. It needs the ``dask`` extra.

With one exact step on ½‖x − y‖², TV-CONTRACT is exponential smoothing with weight K. On constant data with
noise of deviation 1, its error has the deviation √(K/(2 − K)), and a mean absolute value of √(2/π) times that.
"""

import numpy as np

import tvsim

gains = [0.2, 0.5, 0.8]
sweep = {
    "model.n": 1,
    "data": {"source": "waves", "amplitude": 0, "noise_deviation": 1, "samples": 20_000},  # synthetic
    "regimes": {"steady": {}},
    "methods": [{"algorithm": "tv_contract", "P": 0, "beta": 1, "K": gains}],
    "seeds": 20,
    "keep": "summaries",
}

if __name__ == "__main__":  # Dask's workers import this file
    study = tvsim.run_study("tracking", overrides=sweep, workers=2, out="sweep.nc")
    for K, row in zip(gains, tvsim.summarize(study).itertuples(), strict=True):
        print(
            f"mean error at K = {K}: computed {row.mean:.4f}, expected {np.sqrt(2 / np.pi * K / (2 - K)):.4f}"
        )
