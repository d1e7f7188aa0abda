"""A certificate's printout and its file."""

import dataclasses
import json
import pickle
import tracemalloc
from pathlib import Path

import numpy as np
import pytest

import tvsim


@pytest.fixture(scope="module")
def certificate():
    problem = tvsim.load_model("ride_hailing", n=2).with_regularizer(tvsim.Box(0, 1000))
    return tvsim.certify(tvsim.tv_contract(problem, K=0.5), mean=100.0, drift=2.0, covariance=9.0)


@pytest.mark.quick
def test_a_saved_certificate_is_the_same_after_loading(certificate, tmp_path):
    certificate.save(tmp_path / "loop.json")
    assert json.loads((tmp_path / "loop.json").read_text())["format_version"] == 2
    for copy in (tvsim.load_certificate(tmp_path / "loop.json"), pickle.loads(pickle.dumps(certificate))):
        assert copy.verify() and copy.bound == certificate.bound and str(copy) == str(certificate)


@pytest.mark.parametrize(
    "path", sorted(Path(__file__).with_name("version_1").iterdir()), ids=lambda path: path.stem
)
def test_a_file_of_version_1_opens_whole_is_checked_and_warns(path):
    stored = json.loads(path.read_text())
    with pytest.warns(UserWarning, match="computed again"):
        old = tvsim.load_certificate(path)
    with pytest.warns(UserWarning, match="computed again"):
        assert old.verify()
    assert old.to_dict() == stored and stored["format_version"] == 1
    assert (old.bound, old.offset) == (stored["bound"], None) and "version 1" in str(old)
    with pytest.raises(tvsim.CertificateError, match="but proves"):
        dataclasses.replace(old, bound=old.bound - 0.01).verify()
    with pytest.raises(tvsim.InputError, match="damaged"):
        tvsim.Certificate.from_dict(stored | {"format_version": 2})


@pytest.mark.parametrize("shapes", [(1, 30_000), (10**9, 1), (40, 3_999), (1, 3_000)])
def test_a_small_file_cannot_ask_for_much_memory(certificate, shapes):
    modes, width = shapes
    stored = certificate.to_dict() | {"noises": width, "unknowns": 0, "static": [], "paired": []}
    stored |= {
        key: {"shape": [modes, 0, width], "values": []} for key in ("step", "error", "probes", "factors")
    }
    stored |= {key: {"shape": [modes, 0, 0], "values": []} for key in ("X_fluctuation", "X_expectation")}
    stored |= {key: {"shape": [0], "values": []} for key in ("multipliers", "noise_multipliers", "products")}
    if modes * width < 10**6:
        stored["error"] = {"shape": [modes, 1, width], "values": [0.0] * (modes * width)}
    tracemalloc.start()
    with pytest.raises(tvsim.InputError, match=r"damaged|was changed"):
        tvsim.Certificate.from_dict(stored)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 3e7


def test_it_prints_the_bound_the_shares_the_decay_and_the_assumptions(certificate):
    text = " ".join(str(certificate).split())
    wanted = (
        f"{certificate.bound:.5g}",
        f"noise {certificate.shares['noise']:.0%}",
        f"{certificate.decay:.5g} a sample",
    )
    assert all(
        each in text for each in (*wanted, "predictor's bias", "estimated nothing", *certificate.assumptions)
    )


def test_an_estimated_curvature_is_named():
    problem = tvsim.build_model("sum((x - y)**2)/2 + sum(x**4)/400", n=1, d=1).estimate_curvature([0.0, 3.0])
    assert tvsim.certify(tvsim.online_gradient(problem), mean=1.0, covariance=1).estimated == ("L",)


def test_the_decay_covers_a_wrong_start(certificate):
    problem = tvsim.load_model("ride_hailing", n=2).with_regularizer(tvsim.Box(0, 1000))
    x = tvsim.simulate(tvsim.tv_contract(problem, K=0.5, x0=500), np.full((14, 2), 100.0)).x.values
    errors = np.linalg.norm(x - problem.solve([100.0, 100.0]), axis=1)
    assert errors[-1] / errors[-2] <= certificate.decay < 1


def scaled(key, factor):
    return lambda stored: stored[key].update(values=[factor * value for value in stored[key]["values"]])


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda stored: stored.update(bound=0.999 * stored["bound"]), "states the bound"),
        (lambda stored: stored.update(bound=float("nan")), "states the bound"),
        (lambda stored: stored.update(decay=0.9 * stored["decay"]), "faster decay"),
        (scaled("multipliers", 0.5), "does not hold"),
        (scaled("noise_multipliers", 0.0), "does not go with"),
        (lambda stored: stored.update(paired=[[0, 1, 1e30]] * len(stored["paired"])), "outweigh"),
        (lambda stored: stored.update(offset=1.0), "was changed"),
        (scaled("multipliers", -1), "negative"),
        (scaled("X_fluctuation", 0.9), "inequality fails"),
        (scaled("X_expectation", -1), "not positive definite"),
        (scaled("step", 1.1), "inequality fails"),
        (scaled("step", float("inf")), "infinity"),
        (scaled("error", 0.5), "was changed"),
        (lambda stored: stored["assumptions"].pop(), "was changed"),
        (lambda stored: stored["shares"].update(noise=0.0), "was changed"),
        (lambda stored: stored.pop("probes"), "damaged"),
        (lambda stored: stored["multipliers"].update(shape=[2], values=[1.0, 1.0]), "damaged"),
        (lambda stored: stored.update(format_version=3), "Upgrade"),
    ],
)
def test_a_tampered_file_fails(certificate, tmp_path, change, message):
    change(stored := certificate.to_dict())
    (tmp_path / "loop.json").write_text(json.dumps(stored))
    with pytest.raises(tvsim.InputError, match=message) as refusal:
        tvsim.load_certificate(tmp_path / "loop.json")
    assert isinstance(refusal.value, tvsim.CertificateError) == (message not in ("damaged", "Upgrade"))


def test_verify_fails_a_bound_that_was_lowered_in_memory(certificate):
    with pytest.raises(tvsim.CertificateError, match="but proves"):
        dataclasses.replace(certificate, bound=0.99 * certificate.bound).verify()
