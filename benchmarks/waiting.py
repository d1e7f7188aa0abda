"""How long a person waits: `python benchmarks/waiting.py`, in a clone with its history. It takes some ten minutes.

To run only some rows, name any of: dispatch, readme, simulator, programs, mpc, steps. The programs and the steps
need TVSIM_DATA.

A first result is timed in a new process with no cache, after the imports, and the least of three counts.
A row is printed only after both sides gave the same answers. The dispatch's demand is synthetic.
"""

import importlib
import json
import logging
import os
import subprocess
import sys
import time
from collections.abc import Callable
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import control
import daqp
import jax
import numpy as np
import scipy.io
from measure import (
    RELEASE,
    data_folder,
    duration,
    print_machine,
    print_row,
    released,
    side_by_side,
    whole_process,
)

import tvsim

UNITS = {
    "slope": np.array([1.0, 2, 3, 4]),
    "most": np.array([5.0, 5, 4, 4]),
    "ramp": np.array([0.15, 0.3, 0.5, 1]),
    "shared": 6.5,
}


def demand(samples: int) -> np.ndarray:
    return (
        8 + 3 * np.sin(2 * np.pi * np.arange(samples) / 96) + np.random.default_rng(0).normal(0, 0.1, samples)
    )


def dispatch_by_tvsim(samples: int = 1000, **changes: Any) -> np.ndarray:
    limits = ["sum(x) == y[0]", "0 <= x <= most", "abs(x - x_last) <= ramp", "x[0] + x[1] <= shared"]
    units = tvsim.build_model("sum(slope*x**2/2)", d=1, parameters=UNITS | changes, constraints=limits)
    return tvsim.simulate(tvsim.online_gradient(units), demand(samples)).x.values


def dispatch_by_cvxpy() -> np.ndarray:
    import cvxpy as cp

    x, load, last, ramp = cp.Variable(4), cp.Parameter(), cp.Parameter(4), cp.Parameter(4)
    limits = [cp.sum(x) == load, x >= 0, x <= UNITS["most"], x[0] + x[1] <= UNITS["shared"]]
    program = cp.Problem(
        cp.Minimize(UNITS["slope"] @ x**2 / 2), [*limits, x - last <= ramp, last - x <= ramp]
    )
    last.value, ramp.value, decisions = np.zeros(4), UNITS["most"], []
    for load.value in demand(1000):
        program.solve()
        last.value, ramp.value = x.value, UNITS["ramp"]
        decisions.append(x.value)
    return np.array(decisions)


def readme_loop() -> np.ndarray:
    """The step is the library's own choice, so only where the loop comes to rest can be compared."""
    plant = control.tf(4, [1, 1.2, 4])
    problem = tvsim.build_model("sum(x**2)/20 + sum((y - 0.5)**2)/2", n=1, d=1, sensitivity=plant)
    loop = tvsim.feedback_loop(problem, plant, dt=0.1, delay=3)
    control.stability_margins(tvsim.loop_transfer(loop, 0.0, at="x"))
    return tvsim.simulate(loop, np.zeros(1000)).x.values[-1]


def readme_track() -> np.ndarray:
    wave = 7 + 3 * np.sin(2 * np.pi * np.arange(1000) / 96)
    result = tvsim.track("ride_hailing", np.random.default_rng(0).poisson(np.outer(30 * wave, np.ones(5))))
    return np.mean(result.interval(0.9), axis=(1, 2))


def timed(call: Callable[[], np.ndarray]) -> dict[str, Any]:
    compilations: list[str] = []
    jax.monitoring.register_event_duration_secs_listener(lambda name, *_, **__: compilations.append(name))
    start = time.perf_counter()
    answer = call()
    seconds, count = time.perf_counter() - start, sum("backend_compile" in name for name in compilations)
    return {"seconds": seconds, "answer": answer[:1000].tolist(), "compilations": count}


def alone(work: str) -> None:
    """In a process of its own: print what `timed` says of each call."""
    for library in ("cvxpy", "xarray", "tvsim.tuning", "tvsim.feedback.loop", "tvsim.methods.diagrams"):
        importlib.import_module(library)
    _ = tvsim.simulate, tvsim.loop_transfer, tvsim.build_model, tvsim.track
    results = [timed(globals()[work])]
    if work == "dispatch_by_tvsim":
        dispatch_by_tvsim(20_000)
        others = {"slope": UNITS["slope"][::-1], "shared": 6.0, "ramp": 2 * UNITS["ramp"]}
        results += [timed(lambda: dispatch_by_tvsim(10_000)), timed(lambda: dispatch_by_tvsim(**others))]
    print(json.dumps(results))


def first_results(work: str, **environment: str) -> list[dict[str, Any]]:
    line, environment["JAX_ENABLE_COMPILATION_CACHE"] = [sys.executable, __file__, "alone", work], "false"
    trials = [json.loads(whole_process(line, **environment).output) for _ in range(3)]
    return [min(each, key=lambda result: result["seconds"]) for each in zip(*trials, strict=True)]


def report(work: str, rival: str, ours: float, theirs: float, remark: str = "") -> None:
    print_row(work, rival, duration(ours), duration(theirs), f"{ours / theirs:.2g}", remark)


def dispatch() -> None:
    ours, (theirs,) = first_results("dispatch_by_tvsim"), first_results("dispatch_by_cvxpy")
    for result in ours[:2]:
        np.testing.assert_allclose(result["answer"], theirs["answer"], atol=0.01)
    works = "first result: four units, 1,000 samples", "then 10,000 samples", "then other parameters"
    for work, result in zip(works, ours, strict=True):
        remark = f"{result['compilations']} compilations"
        report(work, "a cvxpy loop's 1,000 samples", result["seconds"], theirs["seconds"], remark)


def readme() -> None:
    with released() as folder:
        for work, name in (("readme_loop", "feedback loop"), ("readme_track", "`track`")):
            (ours,), (theirs,) = first_results(work), first_results(work, PYTHONPATH=folder)
            np.testing.assert_allclose(ours["answer"], theirs["answer"], rtol=0.02)
            report(
                f"first result of the README's {name}",
                f"release {RELEASE}",
                ours["seconds"],
                theirs["seconds"],
            )


def long_runs() -> dict[str, Callable[[], Any]]:
    """Those of the other benchmarks, on synthetic data but for the dispatch."""
    from rivals import dispatch_solvers as grid

    rng, settings = np.random.default_rng(0), {"P": 5, "C": 5, "alpha": 0.28, "beta": 0.23}

    def rides(n: int) -> tuple[tvsim.Problem, np.ndarray]:
        return tvsim.load_model("ride_hailing", n=n, varsigma=0.25 / n), rng.normal(200, 30, (8640, n))

    def run(system: Any, y: np.ndarray) -> Callable[[], Any]:
        return lambda: tvsim.simulate(system, y).x.values[-1]

    def live() -> np.ndarray:
        stepper = tvsim.Stepper(kalman)
        return [stepper.step(row) for row in y[:1000]][-1]

    (problem, y), (large, wide), month = rides(5), rides(1000), grid.read_month(data_folder())
    kalman, plant = tvsim.tv_ekf(problem, **settings, Q=3000, R=400), control.tf(4, [1, 1.2, 4])
    fed_back = tvsim.build_model("sum(x**2)/20 + sum((y - 0.5)**2)/2", n=1, d=1, sensitivity=plant)
    return {
        "prediction-correction": run(tvsim.prediction_correction(problem, **settings), y),
        "TV-EKF": run(kalman, y),
        "TV-EKF, live": live,
        "TV-CONTRACT at n = 1,000": run(tvsim.tv_contract(large, **settings, K=0.5), wide[:2500]),
        "a linear plant": run(tvsim.feedback_loop(fed_back, plant, dt=0.1, delay=3, beta=0.02), y[:, 0]),
        "the RTS-GMLC month": run(
            tvsim.online_gradient(grid.as_problem(grid.read_grid(data_folder()))), month
        ),
    }


def serve() -> None:
    """In a process of its own: answer each name of a run with its least processor time, and its last decision."""
    runs = long_runs()
    print(json.dumps(list(runs)), flush=True)
    for line in sys.stdin:
        results = [(time.process_time(), runs[line.strip()](), time.process_time()) for _ in range(4)]
        print(json.dumps([min(end - start for start, _, end in results), results[0][1].tolist()]), flush=True)


def steps() -> None:
    with released() as folder, ExitStack() as stack:
        line, pipes = (
            [sys.executable, __file__, "serve"],
            {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE},
        )
        environments = os.environ, os.environ | {"PYTHONPATH": folder}
        sides: list[Any] = [
            stack.enter_context(subprocess.Popen(line, env=each, text=True, **pipes)) for each in environments
        ]

        def asked(side: Any, work: str) -> Any:
            print(work, file=side.stdin, flush=True)
            return json.loads(side.stdout.readline())

        works, _ = (json.loads(side.stdout.readline()) for side in sides)
        for work in works:
            ours, theirs = map(
                min, zip(*([asked(side, work) for side in sides] for _ in range(8)), strict=True)
            )
            np.testing.assert_allclose(ours[1], theirs[1], atol=1e-6)
            report(f"a long run: {work}", f"release {RELEASE}", ours[0], theirs[0])


def simulator() -> None:
    plant = control.c2d(control.ss(control.tf(4, [1, 1.2, 4])), 0.1) * control.tf(1, [1, 0, 0, 0], 0.1)
    problem = tvsim.build_model("sum(x**2)/20 + sum((y - 0.5)**2)/2", n=1, d=1, sensitivity=plant)
    loop = tvsim.feedback_loop(problem, plant, beta=0.02).without_missing()

    def decide(t: float, x: np.ndarray, u: np.ndarray, params: Any) -> np.ndarray:
        return x - 0.02 * (x / 10 + u[0] + u[1] - 0.5)

    controller = control.nlsys(decide, decide, inputs=["r", "d"], outputs="x", states=1, dt=0.1)
    plain = control.interconnect(
        [controller, control.ss(plant, inputs="x", outputs="r")], inputs="d", outputs="x"
    )
    times, disturbance = 0.1 * np.arange(500), np.random.default_rng(0).normal(size=500)
    seconds, (ours, theirs) = side_by_side(
        lambda: control.input_output_response(loop, times, disturbance).outputs[0],
        lambda: control.input_output_response(plain, times, disturbance).outputs,
        repeats=3,
    )
    np.testing.assert_allclose(ours, theirs, atol=1e-9)
    work = "`control.input_output_response` on a `feedback_loop`, a sample"
    report(work, "two plain systems", *np.divide(seconds, len(times)))


def sequence(name: str) -> None:
    """Minimize xᵀHx/2 + gᵀx with lb ≤ x ≤ ub and lbA ≤ Ax ≤ ubA, for each sample of g and the limits."""
    file = scipy.io.loadmat(data_folder() / name)
    H, A = np.ascontiguousarray(file["H"]), np.ascontiguousarray(file["A"])
    data = {key: np.ascontiguousarray(file[key].T) for key in ("g", "lb", "ub", "lbA", "ubA")}
    problem = tvsim.build_model(
        "dot(x, H @ x)/2 + dot(g, x)",
        n=len(H),
        data={key: table.shape[1] for key, table in data.items()},
        parameters={"H": H, "A": A},
        constraints=["lb <= x <= ub", "lbA <= A @ x <= ubA"],
    )
    method, y = tvsim.online_gradient(problem), np.hstack(list(data.values()))
    rows = list(
        zip(
            data["g"], np.hstack([data["ub"], data["ubA"]]), np.hstack([data["lb"], data["lbA"]]), strict=True
        )
    )

    def warm() -> np.ndarray:
        model, decisions = daqp.Model(), []
        model.setup(H, rows[0][0], A, *rows[0][1:])
        for g, upper, lower in rows:
            model.update(f=g, bupper=upper, blower=lower)
            decisions.append(model.solve()[0])
        return np.array(decisions)

    def cold() -> np.ndarray:
        return np.array([daqp.solve(H, g, A, upper, lower)[0] for g, upper, lower in rows])

    tvsim.Stepper(method).run(y)  # which compiles
    for work, rival, calls in [
        ("`simulate`", "DAQP, warm", (lambda: tvsim.simulate(method, y).x.values, warm)),
        ("`solve`", "DAQP, cold", (lambda: np.array([problem.solve(row) for row in y]), cold)),
    ]:
        seconds, (ours, theirs) = side_by_side(*calls, repeats=3)
        np.testing.assert_allclose(ours, theirs, atol=1e-4 * abs(theirs).max())
        report(f"{work} on {name}, a sample", rival, *np.divide(seconds, len(y)))


def programs() -> None:
    for name in ("qp_crane.mat", "qp_chain.mat"):
        sequence(name)


def mpc() -> None:
    import predictive

    for rows in (predictive.first, predictive.sample):
        for name, task in predictive.TASKS.items():
            rows(name, task, Path())


def main() -> None:
    print_row("work", "rival", "tvsim", "rival", "ratio", "remark", header=True)
    for rows in (dispatch, readme, simulator, programs, mpc, steps):
        if rows.__name__ in sys.argv[1:] or not sys.argv[1:]:
            rows()
    print_machine()


if __name__ == "__main__":
    logging.getLogger("tvsim").setLevel(logging.ERROR)
    if sys.argv[1:2] == ["alone"]:
        alone(sys.argv[2])
    elif sys.argv[1:] == ["serve"]:
        serve()
    else:
        main()
