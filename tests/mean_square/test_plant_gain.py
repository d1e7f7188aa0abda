"""A plant whose gain is known only within a range, and a loop that rests away from the best decision."""

import control
import numpy as np
import pytest

import tvsim

PLANT = control.c2d(control.ss(control.tf(4, [1, 1.2, 4])), 0.1)
COST = "sum(x**2)/20 + sum((y - 0.5)**2)/2"
FREE = tvsim.build_model(COST, n=1, d=1, sensitivity=[[1.0]])
BOXED = FREE.with_regularizer(tvsim.Box(-1, 1))
RANGE = (0.7, 1.3)
WAVE = 0.5 * np.sin(np.arange(1000) / 60)


def loop(problem=FREE, factor=1.0, beta=0.03, **settings):
    return tvsim.feedback_loop(problem, factor * PLANT, delay=3, beta=beta, check=False, **settings)


def offset(factor, d=0.0):
    """The loop rests where x/10 + (y − 0.5) = 0, and the best decision has x/10 + factor·(y − 0.5) = 0."""
    return np.sqrt(np.mean(((0.5 - d) * (1 / (0.1 + factor) - factor / (0.1 + factor**2))) ** 2))


@pytest.mark.parametrize(
    ("given", "room"),
    [({"mean": 0.0, "covariance": 1.0}, 1.05), ({"mean": 0.0, "drift": 0.01}, 1.02), ({"mean": WAVE}, 1.25)],
)
def test_a_range_covers_the_exact_error_of_every_gain_in_it(given, room):
    certificate = tvsim.certify(loop(), plant_gain=RANGE, **given)
    exact = max(tvsim.certify(loop(factor=factor), **given).bound for factor in (0.7, 0.93, 1.3))
    assert 0.9999 * exact <= certificate.bound <= room * exact
    assert certificate.offset == pytest.approx(offset(0.7, given["mean"]))
    copy = tvsim.Certificate.from_dict(certificate.to_dict())
    assert (copy.bound, copy.offset, str(copy)) == (certificate.bound, certificate.offset, str(certificate))


def test_the_factor_reaches_the_plant_with_its_feedthrough_and_not_the_model():
    plant, given = PLANT + 0.3, {"mean": 0.2, "covariance": 1.0}
    problem = FREE.with_sensitivity([[1.3]])
    nominal, real = (
        tvsim.feedback_loop(problem, each, model=plant, beta=0.3, check=False)
        for each in (plant, 1.2 * plant)
    )
    scaled, exact = tvsim.certify(nominal, plant_gain=(1.2, 1.2), **given), tvsim.certify(real, **given)
    assert (scaled.bound, scaled.offset) == pytest.approx((exact.bound, exact.offset))


def test_a_range_that_holds_an_unstable_gain_is_refused_with_that_gain():
    with pytest.raises(tvsim.CertificateError, match=r"is unstable: with a factor of 1.3 on the plant"):
        tvsim.certify(loop(BOXED, beta=0.077), mean=0.0, covariance=1, plant_gain=RANGE)


@pytest.mark.exhaustive
def test_a_range_with_a_box_is_certified_up_to_its_linear_limit():
    assert tvsim.certify(loop(BOXED, beta=0.0758), mean=0.0, covariance=1, plant_gain=RANGE).verify()


@pytest.mark.parametrize("model", [None, True])
def test_a_wrong_sensitivity_shows_its_offset(model):
    certificate = tvsim.certify(loop(factor=1.5, model=model), mean=0.1, covariance=0.01)
    # With the plant as its model, the loop solves the problem of the wrong S for the right disturbance.
    wanted = abs(0.4 / 1.1 - 0.4 * 1.5 / 2.35) if model else offset(1.5, 0.1)
    assert certificate.offset == pytest.approx(wanted)
    assert f"offset {wanted:.5g}" in " ".join(str(certificate).split())


def test_the_offset_is_printed_only_where_the_sensitivity_is_wrong():
    right, wrong = (tvsim.certify(loop(BOXED, factor), mean=-9.0, covariance=1) for factor in (1.0, 1.2))
    assert right.offset == 0 and wrong.offset == pytest.approx(0, abs=1e-12)  # the limit holds both
    assert "offset" not in str(right) and "offset" in str(wrong)


@pytest.mark.exhaustive
def test_the_offset_can_peak_between_the_ends():
    certificate = tvsim.certify(loop(), mean=0.0, covariance=1, plant_gain=(1.0, 3.0))
    assert certificate.offset == pytest.approx(max(map(offset, np.linspace(1, 3, 2001))), rel=1e-5)


@pytest.mark.exhaustive
def test_the_design_has_the_least_bound_over_the_range():
    given = {"mean": 0.0, "drift": 0.01, "covariance": 0.3, "plant_gain": RANGE}
    best = tvsim.design_filter(BOXED, plant=PLANT, delay=3, P=0, K=1, **given)
    assert best.certificate.offset == pytest.approx(offset(0.7))
    for factor in (0.8, 1.25):
        assert (
            best.certificate.bound
            < tvsim.certify(loop(BOXED, beta=factor * best.settings["beta"]), **given).bound
        )


def test_a_design_states_its_margins_and_names_a_missing_sensitivity_once(caplog):
    problem = tvsim.build_model(COST, n=1, d=1)
    best = tvsim.design_filter(problem, plant=PLANT, delay=3, P=0, beta=0.03, mean=WAVE, covariance=0.1)
    # Only the product of K and beta acts, and the loop is unstable above 0.0992.
    assert best.system.margins.gain == pytest.approx(0.0992 / (0.03 * best.settings["K"]), rel=0.01)
    assert caplog.text.count("has no sensitivity") == 1
