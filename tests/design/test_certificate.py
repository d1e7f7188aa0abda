import json
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

from tvsim.design import (
    CertificateError,
    Design,
    Schedule,
    certify_gain,
    data_shapes,
    design_lpv_gain,
    design_static_gain,
    load_design,
)
from tvsim.errors import InputError

STEPS = {"zeta_p": 0.3, "zeta_c": 0.3, "drift": 20}
Q = np.array([[67.0, 9], [-4, 30]])


@pytest.fixture(scope="module", params=["scalar", "matrix", "rational", "pointwise"])
def design(request):
    return {
        "scalar": lambda: design_static_gain(67, 50, **STEPS),
        "matrix": lambda: design_static_gain(Q, 50, "residual", estimated=["drift"], **STEPS),
        "rational": lambda: certify_gain(Schedule.rational(1, 1, 0.2, 1.6), Q, 50, **STEPS),
        "pointwise": lambda: design_lpv_gain(13.4, 53.6, 50, method="pointwise", **STEPS),
    }[request.param]()


def test_saved_design_comes_back_whole(design, tmp_path):
    design.save(tmp_path / "gain.json")
    loaded = load_design(tmp_path / "gain.json")
    assert loaded.verify()
    assert (loaded.to_dict(), str(loaded), type(loaded.K)) == (design.to_dict(), str(design), type(design.K))


def test_version_1_file_still_opens():
    design = load_design(Path(__file__).with_name("design_v1.json"))
    assert design.K(1) == pytest.approx(0.827, abs=1e-3)


@pytest.mark.parametrize("field", ["rho", "gamma2", "lambda1", "lambda2"])
def test_shrinking_any_multiplier_breaks_the_proof(design, field):
    *others, last = design.multipliers
    with pytest.raises(CertificateError, match="does not hold"):
        replace(design, multipliers=(*others, last._replace(**{field: getattr(last, field) * 0.9999})))


@pytest.mark.parametrize(
    ("edit", "message"),
    [
        (lambda stored: stored.update(bound=stored["bound"] * 0.99), "its proof gives"),
        (lambda stored: stored.update(zeta_c=0.5), "does not hold"),
        (lambda stored: stored.update(R0=80), "does not hold"),
        (
            lambda stored: stored["schedule"].update(W0=(np.array(stored["schedule"]["W0"]) + 0.3).tolist()),
            "hold",
        ),
        (lambda stored: stored["multipliers"][0].update(gamma2=float("nan")), "finite"),
        (lambda stored: stored.update(multipliers=[]), "differ in size"),
        (lambda stored: stored.update(recipe="worst_case"), "was edited"),
        (lambda stored: stored.update(version=2), "Upgrade tvsim"),
        (lambda stored: stored.pop("drift"), "'drift' is missing"),
        (lambda stored: stored.update(schedule=3), "damaged"),
        (lambda stored: stored.clear(), "not a tvsim design"),
    ],
)
def test_edited_file_is_refused(design, tmp_path, edit, message):
    stored = design.to_dict()
    edit(stored)
    (tmp_path / "gain.json").write_text(json.dumps(stored))
    with pytest.raises(InputError, match=rf"gain\.json: .*{message}"):
        load_design(tmp_path / "gain.json")


def test_missing_or_garbled_file_is_refused(tmp_path):
    with pytest.raises(InputError, match="Check the path"):
        load_design(tmp_path / "none.json")
    (tmp_path / "bytes.json").write_bytes(b"\xff\x00")
    with pytest.raises(InputError, match="not JSON"):
        load_design(tmp_path / "bytes.json")


def test_design_keeps_its_own_copy_of_the_inputs():
    mine = Q.copy()
    design = design_static_gain(mine, 50, **STEPS)
    mine *= 10
    design.K[:] = 0
    assert design.verify()
    assert design.K.any()


def test_data_recipe_never_prints_as_certified():
    errors = np.random.default_rng(0).normal(size=(2, 50, 2))
    design = Design.from_dict(design_static_gain(*data_shapes(*errors), **STEPS).to_dict())
    assert not design.certified
    for text in (str(design), repr(design), design._repr_html_()):
        assert "tuning rule" in text
        assert "certified" not in text


def test_estimates_are_listed_and_text_stays_text():
    design = design_static_gain(Q, 50, "residual", estimated=["<b>drift</b>"], **STEPS)
    assert "Estimated, not known: Q, R, <b>drift</b>." in design.assumptions
    assert "&lt;b&gt;drift" in design._repr_html_()
    assert f"certified bound {design.bound:.5g}" in str(design)


def test_envelope_is_the_transient_plus_the_bound(design):
    envelope = design.envelope(np.full(60, 20), initial_error=500)
    decay = design.rho ** np.arange(60)
    np.testing.assert_allclose(envelope, 500 * decay + design.bound * (1 - decay))
    with pytest.raises(InputError, match="equal lengths"):
        design.envelope(np.ones(3), np.ones(4))


def test_envelope_follows_theta_from_cell_to_cell():
    design = design_lpv_gain(13.4, 53.6, 50, method="pointwise", **STEPS)
    envelope = design.envelope(20, theta=np.repeat([0, 1], 50))
    np.testing.assert_allclose(envelope[[49, 99]], [53.4, 72.7], atol=0.05)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_design_saved_again_on_windows_loads(encoding, tmp_path):
    original = Path(__file__).with_name("design_v1.json")
    (tmp_path / "gain.json").write_text(original.read_text(), encoding, newline="\r\n")
    assert load_design(tmp_path / "gain.json").bound == load_design(original).bound
