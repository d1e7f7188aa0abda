"""Mean-square certificates: their time beside the paper's search, their growth with n, and how tight they are.

    TVSIM_DATA=folder python benchmarks/certificates.py [speed | release | tightness | design]

`release` needs the git history.
The last two use the taxi month, smoothed, with synthetic white noise. The exit status is 1 if a target is missed.
"""

import itertools
import json
import sys
import time
from collections.abc import Callable, Iterator
from functools import cache, partial
from typing import Any

import control
import numpy as np
from measure import RELEASE, data_folder, duration, print_machine, print_row, released, whole_process
from scipy.ndimage import gaussian_filter1d

import tvsim
from tvsim.analysis.calibration import Calibration, Steps
from tvsim.analysis.target import Target
from tvsim.solvers import Gradient

STEPS = {"alpha": 0.28, "beta": 0.23}
CELLS = [{"P": P, "C": C, **STEPS} for C in (1, 5) for P in (1, 5)]
#: The predictor, and the deviations of the noise on the samples and on the forecast.
REGIMES = {
    "good": ("forecast", 25, 10),
    "poor": ("forecast", 1.3, 200),
    **{f"order {order}": (order, 25, 0) for order in (1, 2, 3)},
}
FREE = tvsim.load_model("ride_hailing", varsigma=0.05)
BOXED = FREE.with_regularizer(tvsim.Box(100, 1000))
Row = tuple[str, str, float, float | None]


def cpu_seconds(call: Callable[[], Any]) -> float:
    """The least of two calls, after one that imports and traces."""
    times = []
    for _ in range(3):
        start = time.process_time()
        call()
        times.append(time.process_time() - start)
    return min(times[1:])


def certifier(problem: tvsim.Problem, K: Any = 0.5, **path: Any) -> Callable[[], Any]:
    loop = tvsim.tv_contract(problem, K=K, predictor="forecast", **CELLS[-1])
    path = path or {"mean": 300.0, "drift": 10.0}
    return lambda: tvsim.certify(loop, **path, covariance=25**2, forecast_covariance=10**2)


def large(cost: str, n: int) -> tvsim.Problem:
    if cost == "two eigenvalues":
        return tvsim.load_model("ride_hailing", n=n, varsigma=0.25 / n)
    return tvsim.build_model("sum(linspace(1, 4, n)*(x - y)**2)/2 + sum(log(1 + exp(x)))", n=n, d=n)


def speed() -> Iterator[Row]:
    rng = np.random.default_rng(0)
    Q, R = 20 * rng.normal(size=(2, 5, 5))
    paper = cpu_seconds(
        lambda: tvsim.design_static_gain(Q, R, zeta_p=0.3, zeta_c=0.3, drift=20, method="sdp")
    )
    month = 300 + 100 * np.sin(np.arange(8640)[:, None] / rng.uniform(30, 60, 5))
    matrix = 0.5 * np.eye(5) + 0.02 * rng.normal(size=(5, 5))
    for (gain, K), (name, problem) in itertools.product(
        {"scalar": 0.5, "matrix": matrix}.items(), {"no constraint": FREE, "box": BOXED}.items()
    ):
        seconds = cpu_seconds(certifier(problem, K, mean=month))
        yield (
            f"{gain} gain, {name} ÷ the paper's search",
            f"{duration(seconds)}, {duration(paper)}",
            seconds / paper,
            1,
        )
    for cost in ("two eigenvalues", "n eigenvalues"):
        small, big = (cpu_seconds(certifier(large(cost, n))) for n in (5, 1000))
        yield f"n = 1,000 ÷ n = 5, {cost}", f"{duration(big)}, {duration(small)}", big / small, 10
    yield (
        "peak memory at n = 1,000, in GB",
        "",
        whole_process([sys.executable, __file__, "large"]).megabytes / 1000,
        1,
    )
    start = time.process_time()
    try:
        certifier(large("two eigenvalues", 400), np.linspace(0.4, 0.6, 400))()
    except tvsim.CertificateError:
        yield "refusing a matrix gain at n = 400, in seconds", "", time.process_time() - start, None


def timed_loops() -> dict[str, float]:
    """The seconds for loops that the release could certify too."""
    rng = np.random.default_rng(0)
    month, matrix = (
        300 + 100 * np.sin(np.arange(8640)[:, None] / rng.uniform(30, 60, 5)),
        rng.normal(size=(5, 5)),
    )
    calls = {
        f"{gain} gain, {name}": certifier(problem, K, mean=month)
        for gain, K in (("scalar", 0.5), ("matrix", 0.5 * np.eye(5) + 0.02 * matrix))
        for name, problem in (("no constraint", FREE), ("box", BOXED))
    }
    calls["scalar gain, box, a drift"] = certifier(BOXED)
    coupled = control.ss(0.7 * np.eye(3), np.eye(3), 0.3 * np.eye(3) + 0.06 * matrix[:3, :3], 0, 1)
    for name, plant, wiring in (
        ("a resonance", control.tf(4, [1, 1.2, 4]), {"dt": 0.1, "delay": 3}),
        ("three channels", coupled, {}),
    ):
        n, S = plant.ninputs, np.atleast_2d(plant.dcgain())
        problem = tvsim.build_model("sum(x**2)/2 + sum((y - 0.5)**2)/2", n=n, d=n, sensitivity=S)
        loop = tvsim.feedback_loop(
            problem.with_regularizer(tvsim.Box(-1, 1)), plant, beta=0.015, check=False, **wiring
        )
        calls[f"a plant with {name}, box, a drift"] = partial(
            tvsim.certify, loop, mean=0.0, covariance=1, drift=0.01
        )
    return {name: cpu_seconds(call) for name, call in calls.items()}


def release() -> Iterator[Row]:
    with released() as folder:
        before = json.loads(whole_process([sys.executable, __file__, "timed"], PYTHONPATH=folder).output)
    for name, seconds in timed_loops().items():
        yield (
            f"{name} ÷ release {RELEASE}",
            f"{duration(seconds)}, {duration(before[name])}",
            seconds / before[name],
            2,
        )


@cache
def taxi() -> np.ndarray:
    """The counts, shared among five companies and smoothed as in the paper's study."""
    counts, rng = (
        tvsim.read_series(data_folder() / "taxi_2019-11_5min.csv").values[:, 0],
        np.random.default_rng(0),
    )
    shares = rng.dirichlet(33 * np.array([0.3, 0.25, 0.2, 0.15, 0.1]), len(counts))
    return gaussian_filter1d(1.0 * rng.multinomial(counts.astype(int), shares), 6, axis=0)


class Case:
    def __init__(self, problem: tvsim.Problem, regime: str) -> None:
        self.predictor, deviation, forecast_deviation = REGIMES[regime]
        rng, self.problem, self.target = (
            np.random.default_rng(1),
            problem,
            Target.of(problem, taxi(), len(taxi())),
        )
        self.y, forecast = rng.normal(taxi(), deviation), rng.normal(taxi(), forecast_deviation)
        self.others = {"forecast": forecast} if self.predictor == "forecast" else {}
        self.noise = {
            "mean": taxi(),
            "covariance": deviation**2,
            "forecast_covariance": forecast_deviation**2,
        }
        self.calibration = Calibration(
            self.target, self.y, tvsim.as_predictor(self.predictor, problem), forecast
        )

    def error(self, loop: Any) -> float:
        return rms(tvsim.Stepper(loop).run(self.y, **self.others)["x"] - self.target.path)

    def ratio(self, method: Callable[..., Any], **settings: Any) -> float:
        loop = method(self.problem, predictor=self.predictor, **settings)
        try:
            return tvsim.certify(loop, **self.noise).bound / self.error(loop)
        except tvsim.CertificateError:
            return np.inf

    def kalman(self, cell: dict[str, Any]) -> float:
        steps, moments = Steps(**cell, solver=Gradient(), terms=1), self.calibration
        Q, R = moments.prediction_covariance(steps), moments.correction_covariance(steps)
        return self.ratio(tvsim.tv_ekf, Q=Q, R=R, **cell)

    def designed(self, cell: dict[str, Any]) -> float:
        """The designed filter's error over that of the paper's design."""
        factors = tvsim.contraction_factors(self.problem.mu, self.problem.L, **cell)
        paper = tvsim.design_static_gain(
            *self.calibration.data_shapes,
            zeta_p=factors.zeta_p,
            zeta_c=factors.zeta_c,
            drift=self.calibration.error_bounds.drift,
        )
        best = tvsim.design_filter(self.problem, predictor=self.predictor, **cell, **self.noise)
        return self.error(best.system) / self.error(
            tvsim.tv_contract(self.problem, K=paper, predictor=self.predictor, **cell)
        )


def rms(errors: np.ndarray, burn_in: int = 50) -> float:
    return float(np.sqrt((errors[burn_in:] ** 2).sum(1).mean()))


def spread(name: str, ratios: list[float], target: float | None) -> Row:
    return name, f"least {min(ratios):.3f} of {len(ratios)}", max(ratios), target


def tightness() -> Iterator[Row]:
    for problem, name, target in ((FREE, "no constraint", 1.2), (BOXED, "box", 1.5)):
        cases = {regime: Case(problem, regime) for regime in REGIMES}
        grid = itertools.product(cases.values(), CELLS, (0.3, 1))
        yield spread(
            f"constant gain, {name}", [c.ratio(tvsim.tv_contract, K=K, **cell) for c, cell, K in grid], target
        )
        for regime in ("good", "order 2", "poor"):
            goal = 1.3 if problem is FREE and regime != "poor" else None
            yield spread(f"TV-EKF, {regime}, {name}", [cases[regime].kalman(cell) for cell in CELLS], goal)

    # A slow loop's error on one month is off by several percent, so the noise is drawn many times.
    problem = tvsim.build_model("sum(x**2)/20 + sum((y - 0.5)**2)/2", n=1, d=1, sensitivity=[[1.0]])
    mean, rng, ratios = taxi()[:, :1] / 100, np.random.default_rng(2), []
    for beta in (0.01, 0.02, 0.05, 0.09, 0.99 * 0.0992):
        loop = tvsim.feedback_loop(
            problem, control.tf(4, [1, 1.2, 4]), dt=0.1, delay=3, beta=beta, check=False
        )
        runs = [
            rms(tvsim.Stepper(loop).run(rng.normal(mean, 1))["x"] - problem.solve(mean)) for _ in range(100)
        ]
        ratios.append(tvsim.certify(loop, mean=mean, covariance=1).bound / rms(np.array(runs)[:, None], 0))
    yield spread("linear plant, up to 90% of the largest step", ratios[:-1], 1.02)
    yield "linear plant, at 99% of it", "", ratios[-1], None


def design() -> Iterator[Row]:
    for problem, name in ((FREE, "no constraint"), (BOXED, "box")):
        ratios = {regime: list(map(Case(problem, regime).designed, CELLS)) for regime in REGIMES}
        yield spread(f"designed ÷ the paper's design, {name}", [*itertools.chain(*ratios.values())], 1.05)
        if problem is FREE:
            yield "the same with a poor forecast, P = C = 1", "", ratios["poor"][0], 0.25


def main(names: list[str]) -> int:
    if names == ["large"]:
        certifier(large("two eigenvalues", 1000))()
        return 0
    if names == ["timed"]:
        print(json.dumps(timed_loops()))
        return 0
    parts = {part.__name__: part for part in (speed, release, tightness, design)}
    print_row("measure", "figures", "value", "at most", header=True)
    met = True
    for name, figures, value, target in itertools.chain(*(parts[name]() for name in names or parts)):
        print_row(name, figures, f"{value:.3f}", f"{target or ''}")
        met &= target is None or value <= target
    print_machine()
    return int(not met)


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
