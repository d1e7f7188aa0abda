"""`mpc`: an observer, a steady target, a problem and a method, wired to a plant."""

from __future__ import annotations

import logging
from collections.abc import Mapping
from functools import partial
from typing import Any

import control
import numpy as np

from tvsim.blocks import Correction, Diagram, Prediction, StaticGain, interconnect
from tvsim.blocks.block import labels, port_names, relabelled
from tvsim.blocks.prediction import FromLastDecision
from tvsim.compiler.waiting import waiting
from tvsim.errors import InputError
from tvsim.errors.checks import as_count
from tvsim.feedback.aims import Aims
from tvsim.feedback.loop import built
from tvsim.feedback.wiring import close_loop
from tvsim.methods.baselines import OnlineGradient, SolveEachSample
from tvsim.predictive.model import Names, require_stabilizable_and_detectable
from tvsim.predictive.objective import Design, Limits, Weights
from tvsim.predictive.observer import Observer
from tvsim.predictive.plants import Process
from tvsim.predictive.program import FirstMove, Plan
from tvsim.predictive.target import Target, best_input
from tvsim.problems import Problem
from tvsim.solvers import Newton

#: The most entries of a plan. Its rows are dense, so time and memory grow with the square.
MAX_PLAN = 2_000


@waiting("building the predictive controller")
def mpc(
    plant: Any,
    horizon: int = 20,
    *,
    Q: Any = 1.0,
    R: Any = None,
    R_rate: Any = 0.0,
    terminal: Any = None,
    input_limits: Any = None,
    rate_limit: Any = None,
    output_limits: Any = None,
    dt: float | None = None,
    delay: int = 0,
    model: Any = None,
    around: Any = None,
    initial_state: Any = None,
    last_input: Any = None,
    process_noise: Any = None,
    measurement_noise: Any = None,
    method: Any = None,
    solver: Any = None,
    method_settings: Mapping[str, Any] | None = None,
) -> Diagram:
    """Predictive control of a plant, with limits and without offset.

    At each sample a Kalman filter estimates the state, and one constant disturbance for each output. The
    controller finds the steady state that comes nearest to the reference, and applies the first input of the plan
    with the least cost

        Σ ‖yₖ − aim‖² in Q, for k = 1 … horizon, + Σ ‖uₖ − holding‖² in R + Σ ‖uₖ − uₖ₋₁‖² in R_rate.

    The aim is the reference if that can be held, and `holding` is the input that holds it.

    Parameters
    ----------
    plant : python-control system
        Linear or not, and stable or not. An input named `disturbance` comes last, is not moved, and takes the
        place of the disturbance at the output.
    horizon : int
        The number of samples in a plan. It must exceed the delay.
    Q, R, R_rate : float or array_like
        Each is one weight, one for each signal, or a matrix. By default R is a tenth of what a unit step in
        each input costs at the outputs' peak.
    terminal : "lqr" or array_like, optional
        A weight on the model's last state, in place of Q there. With "lqr" the moves are LQR's where no limit acts.
    input_limits, output_limits : (lower, upper), optional
        Each side is one number, one for each signal, or None. Limits on outputs give way least if they must.
    rate_limit : float or array_like, optional
        The largest move of each input in one sample.
    dt : float, optional
        The sampling period, by default the plant's. A continuous plant is sampled with a zero-order hold.
    delay : int
        Samples by which the input reaches the plant late. The controller knows it.
    model : python-control system, optional
        What the controller believes. The default is the plant, linearized if it is not linear. Inputs of the
        plant that the model lacks become inputs of the loop.
    around : (state, input), optional
        The plant's rest about which the model holds, by default zero. Limits and references stay in the plant's
        own units.
    initial_state : array_like, optional
        Where the plant and the observer start. The default is the rest.
    last_input : array_like, optional
        The input before the first sample. The default is that at rest.
    process_noise : float or array_like, optional
        The observer's covariance for the model's states and then the disturbances, or for the states alone.
    measurement_noise : float or array_like, optional
        Its covariance for the outputs. A larger one gives a calmer and slower observer.
    method, solver : optional
        A named method and its solver, which take steps on the plan's inputs in place of an exact solution. With a
        solver alone, the method is `online_gradient`. One without a prediction starts from the last plan, shifted.
    method_settings : dict, optional
        The method's own settings, such as `dict(C=5)` for five steps a sample.

    Returns
    -------
    Diagram
        Its inputs are `disturbance`, where NaN is a lost measurement, `reference` and the optional `noise`. Its
        outputs are the input `x` that is applied, and the true `y`. `controller` is the diagram from y and the
        reference to x, and `problem` the program that it solves. A run can record the `plan`, the `estimate`,
        the `aim`, the `holding` input, and whether a sample was `infeasible`.

    Examples
    --------
    >>> import control
    >>> cart = control.ss([[1, 0.1], [0, 1]], [[0.005], [0.1]], [[1, 0]], 0, dt=0.1)
    >>> loop = mpc(cart, horizon=20, R=0.01, input_limits=(-1, 1), rate_limit=0.3)
    >>> run = simulate(loop, np.zeros(100), reference=np.ones(100))
    >>> run.x.values[:5, 0].round(3), round(run.y.item(-1), 3)
    (array([0.3, 0.6, 0.9, 1. , 1. ]), 1.0)
    """
    horizon = as_count(horizon, "horizon", 1, MAX_PLAN)
    if as_count(delay, "delay", 0, MAX_PLAN) >= horizon:
        raise InputError(f"horizon = {horizon} must exceed delay = {delay}, or no plan reaches the plant.")
    process = Process.of(plant, model, dt, delay, around, initial_state, last_input)
    known, rest, dt, m = process.model, process.rest, process.plant.dt, process.plant.n
    if horizon * m > MAX_PLAN:
        raise InputError(
            f"a plan of {horizon} samples of {m} inputs has more than {MAX_PLAN:,} entries. "
            "Shorten the horizon, or sample more slowly."
        )
    weights = Weights.of(known, horizon, Q, R, R_rate)
    limits = Limits.of(known, input_limits, rate_limit, output_limits, process.last_input)
    scales = known.scales(horizon, weights.Q, weights.R + weights.R_rate)
    require_stabilizable_and_detectable(known.scaled(scales))
    last_weight = weights.on_last_state(known, scales, terminal)
    design = Design(known, scales, rest, weights, last_weight, Names(*process.plant.signal_names))

    is_exact = method in (None, SolveEachSample.algorithm) and not method_settings
    is_exact = is_exact and (solver in (None, Newton.name) or isinstance(solver, Newton))
    plan = Plan(design, horizon, of_inputs=not is_exact)
    problem = plan.problem(limits)
    if is_exact:
        solve = Correction(problem, solver=solver or Newton(), dt=dt)
        steps = [Prediction(problem, 0, dt=dt), solve, StaticGain.after(solve)]
    else:
        steps = _inexact_steps(problem, method, solver, method_settings or {}, process.last_input, dt)

    # A method's steps on a fixed box meet it by themselves. All else then stays linear, as a certificate needs.
    enforced = limits if problem.constraints else None
    observer = Observer(design, process.start, process_noise, measurement_noise, dt=dt)
    target = Target(design, observer.entry, enforced, dt=dt)
    blocks = [observer, target, _as_method(steps), FirstMove(plan, enforced, process.last_input, dt=dt)]
    controller = interconnect(blocks, inputs=["y", "reference"], outputs="x", name="controller")
    aims = Aims("reference", limits.input, limits.output)
    optimum = None if enforced else partial(best_input, design, target, limits)
    loop = close_loop(controller, process.plant, aims, optimum, start=process.last_input)
    loop.review.calming = "Raise R or measurement_noise, lengthen the horizon, or give a better model."
    loop.review.straying = (
        "With a method, the target ignores input_limits that stand alone, and here it lies beyond them. "
        "Give a rate_limit too, however wide, or leave out method and solver."
    )
    loop.controller, loop.problem, loop.notes = controller, problem, ()
    if plan.largest_pole > 1 + 1e-6:  # an integrator that nothing weighs stays at 1, up to rounding
        note = (
            f"Even with a right model and no limit, this loop is unstable: it has a pole of size "
            f'{plan.largest_pole:.4g}. Lengthen the horizon, or give terminal="lqr".'
        )
        loop.notes = (note,)
        logging.getLogger("tvsim").warning(note)
    return loop


def _inexact_steps(
    problem: Problem, method: Any, solver: Any, given: Mapping[str, Any], last_input: np.ndarray, dt: float
) -> list[Any]:
    m, n = len(last_input), problem.n
    settings = dict(given) | ({} if solver is None else {"solver": solver})
    diagram = built(OnlineGradient.algorithm if method is None else method, problem, dt, settings)
    blocks = []
    for block in diagram.syslist:
        # Not every method takes an x0, so the first plan, which holds the last input, is set on the block.
        if isinstance(block, FromLastDecision) and "x0" not in given and not isinstance(method, Diagram):
            block.initial_state[:n] = np.resize(last_input, n)
        if isinstance(block, Prediction) and not block.steps:  # the last plan, shifted, is the prediction
            later = np.eye(n)[np.r_[m:n, n - m : n]]
            before, after = (labels(((name, (n,)),)) for name in ("last_plan", "w"))
            blocks.append(control.ss([], [], [], later, dt, inputs=before, outputs=after, name="shift"))
            block = block.renamed(w="last_plan")
        blocks.append(block)
    return blocks


def _as_method(blocks: list[Any]) -> Diagram:
    """From `data` to `decision`, since `y` and `x` are the plant's. The observer fills every gap beforehand."""
    names, renamed = {"y": "data", "x": "decision"}, []
    for block in blocks:
        ports = port_names(block.input_labels + block.output_labels)
        renamed.append(
            relabelled(block.copy(name=block.name), {k: v for k, v in names.items() if k in ports})
        )
    method = interconnect(renamed, inputs="data", outputs="decision").without_missing()
    method.name = "method"
    return method
