import numpy as np
import pytest

from tvsim.design import (
    CertificateError,
    Schedule,
    certify_gain,
    design_lpv_gain,
    design_static_gain,
    sdp,
)
from tvsim.design.check import peak_load
from tvsim.design.loop import Multipliers, make_loop
from tvsim.errors import InputError

STEPS = {"zeta_p": 0.3, "zeta_c": 0.3, "drift": 20}
PROGRAMS = ["grid", "msos", "lifted"]


def sampled_load(loop, schedule, proof, count=2001):
    theta = np.linspace(0, 1, count)
    K = schedule(theta)
    rest = np.eye(loop.n) - K
    blocks = [rest / proof.lambda1**0.5, K / proof.lambda2**0.5]
    blocks += [rest @ loop.Q(theta) / proof.gamma2, K @ loop.R(theta) / proof.gamma2]
    return np.linalg.norm(np.concatenate(blocks, axis=-1), 2, axis=(1, 2)).max() ** 2


@pytest.mark.parametrize("method", PROGRAMS)
@pytest.mark.quick
def test_known_example_has_the_static_bound_of_its_worst_theta(method):
    design = design_lpv_gain(13.4, 53.6, 50, nu=0.4, method=method, **STEPS)
    assert design.bound == pytest.approx(72.709, abs=1e-3)
    assert design.K(1) == pytest.approx(0.827, abs=0.005)
    assert isinstance(design.K(0.5), float)
    assert [part.shape for part in design.schedule] == [(1, 1, 1)] * 4
    assert abs(design.schedule.Y1.item()) < 1e-4


def test_known_pointwise_schedule():
    design = design_lpv_gain(13.4, 53.6, 50, nu=0.4, method="pointwise", **STEPS)
    np.testing.assert_allclose(design.K([0, 0.124, 1]), [0.245, 0.245, 0.827], atol=1e-3)
    np.testing.assert_allclose([design.cell_bounds[0], design.cell_bounds[-1]], [53.4, 72.7], atol=0.05)
    rho, gamma2 = np.max(design.multipliers, axis=0)[:2]
    assert design.bound == pytest.approx((rho * 20 + gamma2) / (1 - rho))
    assert design.bound > max(design.cell_bounds)


@pytest.fixture(scope="module")
def crossing():
    """Q rises while R falls, so the worst θ lies inside the interval."""
    methods = {method: {"method": method} for method in [*PROGRAMS, "pointwise"]}
    methods["ends"] = {"method": "grid", "grid": 2}
    return {
        name: design_lpv_gain(5, 95, 100, R1=-90, nu=0.2, **how, **STEPS) for name, how in methods.items()
    }


@pytest.mark.exhaustive
def test_grid_is_below_msos_is_below_lifted_before_repair(crossing):
    ends, grid, msos, lifted = (crossing[name].solver_bound for name in ["ends", *PROGRAMS])
    assert ends < grid < msos * 0.999
    assert msos < lifted * 0.999


def test_grid_design_is_widened_to_hold_between_its_points(crossing):
    for name in ("ends", "grid"):
        assert crossing[name].bound > crossing[name].solver_bound * 1.001
        assert crossing[name].bound >= crossing["msos"].bound * (1 - 1e-4)
    for name in ["ends", *PROGRAMS]:
        design = crossing[name]
        assert 0.999 < sampled_load(design.loop, design.schedule, design.multipliers[0]) <= 1


def test_each_cell_holds_at_both_ends(crossing):
    design = crossing["pointwise"]
    for cell, (_, gamma2, lambda1, lambda2) in enumerate(design.multipliers):
        K, theta = design.K((cell + 0.5) / 8), np.array([cell, cell + 1]) / 8
        noise = ((1 - K) * (5 + 95 * theta)) ** 2 + (K * (100 - 90 * theta)) ** 2
        assert ((1 - K) ** 2 / lambda1 + K**2 / lambda2 + noise / gamma2**2).max() == pytest.approx(1)


@pytest.mark.exhaustive
def test_msos_meets_a_fine_grid_on_full_matrices():
    Q0, Q1, R0, R1 = np.random.default_rng(3).normal(size=(4, 2, 2)) * 30
    exact, fine = (
        design_lpv_gain(Q0, Q1, R0, R1=R1, nu=0.3, method=method, grid=17, **STEPS)
        for method in ("msos", "grid")
    )
    assert fine.solver_bound == pytest.approx(exact.solver_bound, rel=2e-3)
    assert sampled_load(exact.loop, exact.schedule, exact.multipliers[0]) <= 1
    assert exact.K(0.5).shape == (2, 2)


@pytest.mark.parametrize("method", [*PROGRAMS, "pointwise"])
@pytest.mark.parametrize("scale", [1e-6, 1e6])
def test_scaling_scales_the_bound_and_keeps_the_schedule(crossing, method, scale):
    Q0, Q1, R, R1, drift = scale * np.array([5, 95, 100, -90, 20])
    design = design_lpv_gain(Q0, Q1, R, R1=R1, nu=0.2, method=method, **STEPS | {"drift": drift})
    assert design.bound == pytest.approx(scale * crossing[method].bound, rel=1e-5)
    np.testing.assert_allclose(design.K([0, 0.4, 1]), crossing[method].K([0, 0.4, 1]), atol=1e-3)


@pytest.mark.parametrize("seed", range(8))
def test_load_is_a_tight_upper_bound_for_random_rational_gains(seed):
    Y1, W0, W1, *shapes = np.random.default_rng(seed).normal(size=(7, 3, 3))
    schedule = Schedule.rational(np.eye(3), 3 * (Y1 - Y1.T) + 0.1 * Y1, W0, W1)
    loop = make_loop(dict(zip("abcd", shapes, strict=True)), 0.3, 0.3, 1)
    proof = Multipliers(0.5, 2.0, 1.0, 3.0)
    sampled = sampled_load(loop, schedule, proof)
    assert sampled * (1 - 1e-12) <= peak_load(loop, schedule, proof, [0]).upper <= sampled * (1 + 1e-4)


def test_narrow_peak_between_any_samples_is_found():
    # Y⁻¹ has norm 1/√((θ − 0.3137)² + 1e-12), so K is about 1e-6 except for one spike of height 1.
    Y0 = [[-0.3137, 1e-6], [-1e-6, -0.3137]]
    spike = Schedule.rational(Y0, 1, 1e-6, 0)
    at_spike = certify_gain(spike(0.3137), 10, 50, **STEPS).bound
    assert at_spike > 2 * certify_gain(0, 10, 50, **STEPS).bound
    assert certify_gain(spike, 10, 50, **STEPS).bound >= at_spike


@pytest.mark.parametrize("pole", [0.5, 0.3137])
def test_gain_with_a_pole_is_refused(pole):
    with pytest.raises(InputError, match=r"no certificate|pole"):
        certify_gain(Schedule.rational(-pole, 1, 1e-4, 0), 1, 1, **STEPS)


@pytest.mark.parametrize(
    "schedule",
    [Schedule.table([0.2, 0.9, 0.5]), Schedule.affine(0.2, 0.7), Schedule.rational(1, 1, 0.2, 1.6)],
)
def test_schedules_with_one_range_share_one_bound_by_either_route(schedule):
    reduced, solved = (certify_gain(schedule, 67, 50, method=m, **STEPS) for m in ("reduced", "sdp"))
    assert len(reduced.multipliers) == 1
    assert reduced.bound == pytest.approx(solved.solver_bound, rel=1e-4)
    assert reduced.bound == pytest.approx(certify_gain(Schedule.table([0.2, 0.9]), 67, 50, **STEPS).bound)
    assert reduced.bound >= max(certify_gain(K, 67, 50, **STEPS).bound for K in (0.2, 0.9)) * (1 - 1e-8)


def test_design_or_its_gain_can_be_certified_for_larger_shapes(crossing):
    design = crossing["msos"]
    for gain in (design, design.K, design.schedule):
        again = certify_gain(gain, 5 * np.eye(3), 100, Q1=95, R1=-90, **STEPS)
        assert again.bound == pytest.approx(design.bound, rel=1e-4)
        np.testing.assert_allclose(again.K(0.3), design.K(0.3) * np.eye(3))


def test_solver_that_overstates_is_repaired(monkeypatch):
    solve = sdp.solve_static

    def overstate(loop):
        honest = solve(loop)
        return honest._replace(proof=honest.proof._replace(gamma2=honest.proof.gamma2 / 2), bound=40.0)

    monkeypatch.setattr(sdp, "solve_static", overstate)
    assert design_static_gain(67, 50, method="sdp", **STEPS).bound == pytest.approx(72.709, abs=1e-3)


def test_solver_that_fails_is_refused(monkeypatch):
    monkeypatch.setattr(sdp._Program, "_solve", lambda *_: None)
    with pytest.raises(CertificateError, match="solver failed"):
        design_static_gain(67, 50, method="sdp", **STEPS)


def test_bad_schedules_name_their_cause(crossing):
    with pytest.raises(InputError, match=r"Schedule\.table"):
        certify_gain(lambda theta: theta, 1, 1, **STEPS)
    with pytest.raises(InputError, match=r"theta = 1\.5"):
        crossing["msos"].K(1.5)
    with pytest.raises(InputError, match="cells = 0"):
        design_lpv_gain(1, 1, 1, method="pointwise", cells=0, **STEPS)
    with pytest.raises(InputError, match=r"too large.*'pointwise'"):
        design_lpv_gain(np.ones((12, 12)), 1, 1, **STEPS)
