import html
import re

import matplotlib
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import xarray as xr

from tvsim.problems import load_model
from tvsim.reports import write_report
from tvsim.studies import run_study
from tvsim.tuning import track

matplotlib.use("Agg")


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


@pytest.fixture(scope="session")
def markup():
    """A name that means something in HTML, Plotly, mathtext, LaTeX, Markdown and a spreadsheet."""
    return "=_<b>a</b>|$x^$%{y}</script>&"


@pytest.fixture(scope="session")
def study_file(tmp_path_factory, markup):
    """Two days of synthetic demand, with a scheduled gain and a method that diverges."""
    path = tmp_path_factory.mktemp("study") / "my study.nc"
    settings = {
        "description": markup,
        "model.n": 2,
        "data.samples": 576,
        "regimes": {"good": {"forecast_noise": 5}, markup: {"predictor": 3}},
        "methods": [
            {"algorithm": "online_gradient"},
            {"algorithm": "tv_contract", "name": markup},
            {"algorithm": "tv_contract_pointwise", "cells": 2},
            {"algorithm": "tv_contract", "name": "_wild", "K": 1e4},
        ],
    }
    run_study("unconstrained", overrides=settings, out=path).close()
    return path


@pytest.fixture(scope="session")
def study(study_file):
    return xr.load_dataset(study_file)


@pytest.fixture(scope="session")
def tracked(markup):
    """A result of `track` with n = 1, on a slow synthetic wave."""
    values = np.random.default_rng(0).normal(np.sin(np.arange(240) / 30), 0.3)
    coords = {"time": pd.date_range("2024-07-01", periods=240, freq="h"), "signal": [markup]}
    attrs = {"origin": "wave.csv", "synthetic": 1, "timezone": "America/New_York"}
    series = xr.DataArray(values[:, None], coords, ("time", "signal"), attrs=attrs)
    return track(load_model("tracking", n=1), series, algorithm="online_gradient")


@pytest.fixture(scope="session")
def with_interval(tracked):
    """Its dataset with an 80% interval that widens from row 20 on, and a wild value in row 150."""
    dataset = tracked.to_dataset().copy(deep=True)
    width = np.where(np.arange(240) < 20, np.nan, np.linspace(0.3, 0.6, 240))[:, None]
    dataset["decisions"].loc["solve_each_sample"][150] = 1e9
    outlier = xr.zeros_like(dataset["y"], "int8")
    outlier[150] = 1
    return dataset.assign(
        lower=dataset["ahead"] - width, upper=dataset["ahead"] + width, outlier=outlier
    ).assign_attrs(interval_level=0.8, interval_coverage=0.8123)


@pytest.fixture
def text_of(tmp_path):
    """The words of a dataset's report."""

    def read(dataset):
        write_report(dataset, tmp_path / "page.html")
        body = (tmp_path / "page.html").read_text("utf-8").split("<main>")[1].split("</main>")[0]
        return " ".join(html.unescape(re.sub("<[^>]*>", " ", body)).split())

    return read
