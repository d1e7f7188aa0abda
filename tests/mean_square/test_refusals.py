"""What a certificate does not cover, and mistakes in the arguments."""

import control
import jax.numpy as jnp
import numpy as np
import pytest
import sympy

import tvsim

ONE = tvsim.load_model("tracking", n=1)
RIDES = tvsim.load_model("ride_hailing", n=2)


class Predictor(tvsim.Block):
    """y_hat is a function of the last sample and of a count of the samples."""

    def __init__(self, function):
        self.function = function
        super().__init__(
            inputs={"y": 1}, outputs={"y_hat": 1}, state={"last": [0.0], "count": 0}, name="mine"
        )

    def emit(self, last, count):
        return {"y_hat": self.function(last, count)}

    def advance(self, y, count):
        return {"last": y, "count": count + 1}


def predicted(function):
    return tvsim.tv_contract(ONE, K=0.5, predictor=Predictor(function), alpha=0.5, beta=0.5)


@pytest.mark.parametrize(
    ("function", "reason"),
    [
        (lambda last, count: jnp.tanh(last), "applies tanh"),
        # Linear wherever a test on likely numbers would look.
        (lambda last, count: jnp.where(last > 1e12, 0.0, last), "branches"),
        (lambda last, count: last + 1e-30 * last * last, "multiplies"),
        (lambda last, count: jnp.where(count > 1e9, 2 * last, last), "branches"),
        (lambda last, count: last.astype(jnp.float32), "convert"),
        (lambda last, count: np.tanh(np.asarray(last)), "cannot trace"),
    ],
)
def test_a_nonlinear_block_is_refused_by_name(function, reason):
    with pytest.raises(tvsim.CertificateError, match=f"block 'mine'.*{reason}"):
        tvsim.certify(predicted(function), mean=0.0, covariance=1)


@pytest.mark.exhaustive
def test_a_linear_block_is_covered_however_it_is_written():
    def roundabout(last, count):
        spread = jnp.cumsum(jnp.pad(last, (0, 2))).at[jnp.array([1])].add(-last)
        return jnp.convolve(spread, jnp.ones(3), "valid") / 2 + jnp.where(False, jnp.sin(count), 0.0)

    plain = tvsim.tv_contract(ONE, K=0.5, predictor=1, alpha=0.5, beta=0.5)
    bounds = [
        tvsim.certify(loop, mean=0.0, covariance=1, drift=1).bound for loop in (plain, predicted(roundabout))
    ]
    assert bounds[1] == pytest.approx(bounds[0], rel=1e-5)


def test_a_predictor_with_an_offset_is_measured_from_the_optimizer():
    loop = predicted(lambda last, count: 0.9 * last + 1)
    resting = tvsim.simulate(loop, np.full(100, 50.0)).x.item(-1)
    assert tvsim.certify(loop, mean=50.0).bound == pytest.approx(50 - resting)
    for level in (50.0, 10.0):  # at 10 it has no offset, but would have one after drifting
        with pytest.raises(tvsim.CertificateError, match="Give the mean's path"):
            tvsim.certify(loop, mean=level, drift=1.0)


def model(cost, **keys):
    return tvsim.build_model(cost, n=1, d=1, **keys)


@pytest.mark.parametrize(
    ("build", "reason"),
    [
        (
            lambda: tvsim.online_gradient(tvsim.load_model("sparse_regression")),
            "'prediction'.*Hessian depends on y",
        ),
        (lambda: tvsim.online_gradient(model("sum((x - y**2)**2)")), "not affine in y"),
        (
            lambda: tvsim.online_gradient(model("sum(x**2)", constraints=["x >= y"])),
            "set moves with the data",
        ),
        (lambda: tvsim.online_gradient(RIDES, solver="newton"), "'correction'.*solver 'newton'"),
        (lambda: tvsim.tv_contract(ONE, P=0, K=5, beta=0.5), "is unstable: it is linear.*1.5"),
        (lambda: tvsim.tv_ekf(RIDES, Q=np.ones((9, 1, 1)), R=1), "'kalman_gain'.*varies with time"),
        (lambda: tvsim.tv_ekf(ONE, Q=0.1, R=1, refresh=50), "'kalman_gain'.*refresh"),
        (
            lambda: tvsim.tv_contract(tvsim.load_model("ride_hailing", n=400), K=np.linspace(0.5, 1, 400)),
            "does not split, and has n = 400",
        ),
        (lambda: tvsim.online_gradient(ONE, C=10**6), "too large to finish"),
        (
            lambda: tvsim.tv_contract(tvsim.load_model("ride_hailing", n=30), K=np.linspace(0.5, 1, 30)),
            "too large",
        ),
        (lambda: tvsim.Average(1, 0.5), "0 problems"),
    ],
)
def test_what_is_not_covered_is_refused_with_the_reason(build, reason):
    with pytest.raises(tvsim.CertificateError, match=reason):
        tvsim.certify(build(), mean=1.0, covariance=1)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"mean": np.zeros((9, 3))}, r"mean has shape \(9, 3\)"),
        ({"mean": [0, np.nan]}, "mean must be finite"),
        ({"mean": np.zeros((0, 2))}, "mean is empty"),
        ({"covariance": -1}, "covariance = -1"),
        ({"covariance": [[1, 2], [2, 1]]}, "negative eigenvalue"),
        ({"forecast_covariance": None}, "give forecast_covariance"),
        ({"drift": -1}, "drift = -1"),
        ({"drift": [1, 2, 3]}, "n = 2 entries"),
        ({"mean": np.zeros((9, 2)), "drift": 1}, "its own drift"),
        ({"mean": np.zeros((9, 2)), "samples": np.zeros((8, 2))}, "differ in length"),
        ({"forcast_mean": 1}, "Did you mean 'forecast_mean'"),
        ({"plant_gain": (0.7, 1.3)}, "a loop with a plant"),
        ({"plant_gain": (1.3, 0.7)}, "0 < low ≤ high"),
        ({"plant_gain": (0.7, 1, 1.3)}, r"must be \(low, high\)"),
        ({"gains": np.ones((3, 1, 1))}, "one Kalman or scheduled gain"),
    ],
)
def test_mistakes_in_the_arguments_are_named(arguments, message):
    loop = tvsim.tv_contract(RIDES, K=0.5, predictor="forecast")
    with pytest.raises(tvsim.InputError, match=message):
        tvsim.certify(loop, **{"mean": 0.0, "covariance": 1, "forecast_covariance": 1} | arguments)


def test_a_plant_wired_by_hand_is_certified_and_the_papers_certificate_refuses_it():
    x, z, r = sympy.symbols("x z r")
    problem = tvsim.Problem(x**2 / 20 + x * (z - r), [x], [z, r])
    plant = control.c2d(control.ss(control.tf(4, [1, 1.2, 4])), 0.1) * control.ss(
        control.tf(1, [1, 0, 0, 0], 0.1)
    )
    blocks = [
        tvsim.online_gradient(problem, beta=0.02, dt=0.1),
        control.ss(plant, inputs="x[0]", outputs="y[0]"),
        control.ss([], [], [], [[1]], 0.1, inputs="r", outputs="y[1]"),
    ]
    loop = tvsim.interconnect(blocks, inputs="r")
    assert tvsim.certify(loop, mean=0.5, covariance=1).bound == pytest.approx(0.10184, rel=1e-4)
    for columns in (1, 2):
        with pytest.raises(tvsim.CertificateError, match=r"as a plant's do. Use tvsim.certify"):
            tvsim.certify_run(loop, np.ones((200, columns)), mean=np.ones((200, columns)))
