import subprocess
import sys

import numpy as np
import pytest
from scipy.linalg import block_diag

from tvsim.design import CertificateError, bound_for_rho, certify_gain, design_static_gain
from tvsim.errors import InputError

STEPS = {"zeta_p": 0.3, "zeta_c": 0.3, "drift": 20}
METHODS = ["reduced", "sdp"]


def random_shapes(seed, n):
    rng = np.random.default_rng(seed)
    return rng.normal(size=(2, n, n)) * 10 ** rng.uniform(0.5, 2, size=(2, 1, 1))


def scalar_bounds(K, Q, R, zeta_p, zeta_c, drift):
    """For a scalar gain the inequality is (α/ρ)² + (β/γ₂)² ≤ 1; this tries a fine grid of ρ."""
    alpha, beta = abs(1 - K) * zeta_p + abs(K) * zeta_p * zeta_c, np.hypot((1 - K) * Q, K * R)
    rho = alpha + (1 - alpha) * np.geomspace(1e-9, 0.999, 3000)[:, None]
    return ((rho * drift + beta / np.sqrt(1 - (alpha / rho) ** 2)) / (1 - rho)).min(axis=0)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(
    ("Q", "R", "zeta_p", "zeta_c", "drift", "bound", "K"),
    [
        (10, 50, 0.3, 0.3, 20, 36.481, 0.077),
        (67, 50, 0.3, 0.3, 20, 72.709, 0.827),
        (200, 50, 0.3, 0.3, 20, 74.577, 0.982),
        (200, 2.5, 0.3, 0.3, 20, 6.968, 1),
        (1, 1, 0.5, 0.8, 100, 77.162, 1),
    ],
)
def test_known_scalar_designs(method, Q, R, zeta_p, zeta_c, drift, bound, K):
    design = design_static_gain(Q, R, zeta_p=zeta_p, zeta_c=zeta_c, drift=drift, method=method)
    assert isinstance(design.K, float)
    assert abs(design.K - K) < 0.005
    assert design.bound == pytest.approx(bound, abs=1e-3)


@pytest.mark.parametrize("method", METHODS)
def test_bound_is_the_lag_behind_a_ramp_and_not_the_printed_quarter(method):
    design = design_static_gain(0, 0, zeta_p=0.5, zeta_c=0.8, drift=1, method=method)
    assert 2 / 3 <= design.bound < 2 / 3 + 1e-4


@pytest.mark.parametrize(("seed", "n"), [(0, 2), (1, 3), (2, 4), (3, 5)])
def test_reduction_meets_the_sdp_on_full_unsymmetric_shapes(seed, n):
    Q, R = random_shapes(seed, n)
    steps = {"zeta_p": [0.3, 1, 0.9, 0.6][seed], "zeta_c": 0.2 + seed / 5, "drift": 20}
    reduced, solved = (design_static_gain(Q, R, method=method, **steps) for method in METHODS)
    assert reduced.bound == pytest.approx(solved.solver_bound, rel=1e-4)
    assert reduced.bound == pytest.approx(solved.bound, rel=1e-4)


@pytest.mark.parametrize("method", METHODS)
def test_multipliers_satisfy_the_matrix_inequality_as_the_theorem_states_it(method):
    Q, R = random_shapes(4, 3)
    design = design_static_gain(Q, R, method=method, **STEPS)
    (rho, gamma2, lambda1, lambda2), K, X = design.multipliers[0], design.K, np.eye(3)
    N = np.hstack([X - K, K, (X - K) @ Q, K @ R])
    M = np.block([[np.diag(np.repeat([lambda1, lambda2, gamma2**2, gamma2**2], 3)), N.T], [N, X]])
    assert 0 <= np.linalg.eigvalsh(M)[0] < 1e-6
    assert rho**2 >= lambda1 * 0.3**2 + lambda2 * 0.3**4


def test_search_finds_the_global_minimum_even_where_both_ends_are_local_ones():
    rng = np.random.default_rng(5)
    cases = [(0, R, 0.9, 0.1, 1) for R in (3, 5, 5.5, 6, 9)]
    cases += [(*10 ** rng.uniform(-2, 2, 2), *rng.uniform(0.05, 0.99, 2), 1) for _ in range(25)]
    for Q, R, zeta_p, zeta_c, drift in cases:
        design = design_static_gain(Q, R, zeta_p=zeta_p, zeta_c=zeta_c, drift=drift)
        assert (
            design.bound <= scalar_bounds(np.linspace(0, 1, 101), Q, R, zeta_p, zeta_c, drift).min() * 1.00001
        )
        assert design.bound == pytest.approx(
            scalar_bounds(design.K, Q, R, zeta_p, zeta_c, drift)[0], rel=1e-4
        )


@pytest.mark.parametrize(
    ("Q", "R", "zeta_p", "zeta_c", "drift", "bound"),
    [
        (0, 5, 0.5, 0.5, 0, 0),  # an exact forecast of a fixed point
        (5, 0, 0.5, 0.5, 3, 1),  # exact samples
        (3, 4, 0, 0, 9, 2.4),  # exact steps leave a static least-squares blend
        (0, 0, 1, 0.5, 1, 1),  # no prediction
        (0, 0, 0.5, 1, 1, 1),  # no correction
        (0, 0, 0.5, 0.5, 0, 0),
        (np.diag([1e3, 0]), np.diag([0, 1e3]), 0.5, 1, 1, 1 + 2**0.5),  # K = diag(1, 0), so ρ = √2·ζp
    ],
)
@pytest.mark.parametrize("method", METHODS)
def test_edges_have_their_closed_forms(method, Q, R, zeta_p, zeta_c, drift, bound):
    design = design_static_gain(Q, R, zeta_p=zeta_p, zeta_c=zeta_c, drift=drift, method=method)
    assert design.bound == pytest.approx(bound, rel=1e-3, abs=1e-6)


@pytest.mark.parametrize("method", METHODS)
def test_singular_shapes_in_turned_axes_cost_the_same_as_diagonal_ones(method):
    turn = np.linalg.qr(np.random.default_rng(0).normal(size=(3, 3)))[0]
    Q, R = np.diag([30.0, 0, 5]), np.diag([10.0, 20, 0])
    turned = design_static_gain(turn @ Q, turn @ R, method=method, **STEPS)
    assert turned.bound == pytest.approx(design_static_gain(Q, R, **STEPS).bound, rel=1e-4)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("scale", [1e-6, 1e6])
def test_scaling_scales_the_bound_and_keeps_the_gain(method, scale):
    Q, R = random_shapes(6, 3)
    plain = design_static_gain(Q, R, method=method, **STEPS)
    scaled = design_static_gain(Q * scale, R * scale, method=method, **STEPS | {"drift": 20 * scale})
    assert scaled.bound == pytest.approx(plain.bound * scale, rel=1e-6)
    np.testing.assert_allclose(scaled.K, plain.K, atol=1e-4)


def test_structure_keeps_a_large_sdp_small():
    Q, R = random_shapes(7, 2)
    for shapes in [
        (67 * np.eye(100), 50),
        (np.tile([10.0, 67, 200], 30), 50),
        (block_diag(*[Q] * 20, 5), block_diag(*[R] * 20, 9)),
    ]:
        reduced, solved = (design_static_gain(*shapes, method=method, **STEPS) for method in METHODS)
        assert solved.K.shape == (len(shapes[0]),) * 2
        assert solved.bound == pytest.approx(reduced.bound, rel=1e-4)


def test_large_sdp_is_refused_and_names_the_reduction():
    with pytest.raises(InputError, match=r"too large.*method='reduced'"):
        design_static_gain(*random_shapes(0, 40), method="sdp", **STEPS)


@pytest.mark.parametrize("method", METHODS)
def test_given_gain_is_certified_at_its_own_bound(method):
    for K in (0, 0.24, 1, 1.3):
        bound = certify_gain(K, 67, 50, method=method, **STEPS).bound
        assert bound == pytest.approx(scalar_bounds(K, 67, 50, **STEPS)[0], rel=1e-4)


def test_both_routes_agree_on_an_unsymmetric_gain():
    Q, R = random_shapes(8, 3)
    K = 0.5 * np.eye(3) + 0.2 * np.random.default_rng(8).normal(size=(3, 3))
    reduced, solved = (certify_gain(K, Q, R, method=method, **STEPS) for method in METHODS)
    np.testing.assert_array_equal(solved.K, K)
    assert reduced.bound == pytest.approx(solved.solver_bound, rel=1e-4)
    assert reduced.bound > design_static_gain(Q, R, **STEPS).bound


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(("K", "zeta_p"), [(0, 1), (4, 0.5)])
def test_gain_that_does_not_contract_is_refused_with_a_remedy(method, K, zeta_p):
    with pytest.raises(CertificateError, match="Move K towards I"):
        certify_gain(K, 1, 1, zeta_p=zeta_p, zeta_c=0.5, drift=1, method=method)


def test_bound_as_a_function_of_rho():
    design = design_static_gain(67, 50, **STEPS)
    bounds = bound_for_rho([0.05, 0.15, design.rho, 0.6, 1], 67, 50, **STEPS)
    assert bounds[0] == bounds[4] == np.inf
    assert bounds[2] == pytest.approx(design.bound)
    assert min(bounds[1], bounds[3]) > design.bound
    by_hand = (0.5 * 20 + 50 / np.sqrt(1 - (0.09 / 0.5) ** 2)) / 0.5
    assert bound_for_rho(0.5, 67, 50, K=1, **STEPS) == pytest.approx(by_hand)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"Q": np.nan}, "Q must be finite"),
        ({"Q": "1"}, "Q must hold real numbers"),
        ({"Q": 1j}, "Q must hold real numbers"),
        ({"R": np.ones((3, 1))}, "R has shape"),
        ({"Q": np.eye(2), "R": np.eye(3)}, "Q is 2×2, R is 3×3"),
        ({"Q": np.ones(5000)}, "past the limit"),
        ({"zeta_p": 1.2}, "Lower alpha"),
        ({"zeta_p": 1, "zeta_c": 1}, "at least one prediction or correction step"),
        ({"drift": -1}, "drift = -1 must not be negative"),
        ({"drift": [1, 2]}, "one number"),
        ({"method": "reduce"}, "Did you mean 'reduced'"),
        ({"recipe": "worst case"}, "Did you mean 'worst_case'"),
    ],
)
def test_bad_input_names_its_cause(change, message):
    with pytest.raises(InputError, match=message):
        design_static_gain(**{"Q": 1, "R": 1} | STEPS | change)


def test_reduction_never_imports_cvxpy():
    script = (
        "import sys; from tvsim.design import design_static_gain\n"
        "design_static_gain(1, 1, zeta_p=0.5, zeta_c=0.5, drift=1); sys.exit('cvxpy' in sys.modules)"
    )
    assert subprocess.run([sys.executable, "-c", script], check=False).returncode == 0
