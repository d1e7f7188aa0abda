"""The diagrams of the named methods, each a short composition of blocks."""

from __future__ import annotations

import logging
import math
from collections.abc import Callable
from functools import wraps
from typing import Any, Literal, TypeVar, cast

from numpy.typing import ArrayLike

from tvsim.blocks.averaging import Average
from tvsim.blocks.correction import Correction
from tvsim.blocks.descent import MAX_STEPS, Jacobian
from tvsim.blocks.diagram import Diagram, interconnect
from tvsim.blocks.gains import ChangeRate, ScheduledGain, StaticGain, is_scheduled
from tvsim.blocks.kalman import KalmanGain
from tvsim.blocks.prediction import Prediction, TaylorPrediction, WindowedPrediction
from tvsim.blocks.predictors import Extrapolation, History, Predictor, as_predictor
from tvsim.blocks.traits import traits_of
from tvsim.design.certificate import design_of
from tvsim.design.factors import step_contraction
from tvsim.errors import InputError
from tvsim.errors.checks import as_number
from tvsim.methods.parameters import with_parameters
from tvsim.problems import Problem
from tvsim.problems.curvature import is_flat
from tvsim.problems.rowwise import NEWTON_STEPS
from tvsim.solvers import Gradient, Newton, Solver, as_solver
from tvsim.solvers.choice import note_exact_steps, note_slow_steps

Function = TypeVar("Function", bound=Callable[..., Diagram])


def _named_method(method: Function) -> Function:
    """Give a method the shared parts of its docstring, and a check of its problem."""
    method.__doc__ = with_parameters(method)

    @wraps(method)
    def checked(problem: Any, **settings: Any) -> Diagram:
        if not isinstance(problem, Problem):
            raise InputError(f"{problem!r:.40} is not a Problem. For a model's name or file, use load_model.")
        return method(problem, **settings)

    return cast(Function, checked)


@_named_method
def tv_ekf(
    problem: Problem,
    *,
    P: int = 1,
    C: int = 1,
    Q: ArrayLike | str,
    R: ArrayLike | str,
    predictor: Predictor = 2,
    alpha: float | None = None,
    beta: float | None = None,
    solver: str | Solver | None = None,
    refresh: int = 1,
    x0: ArrayLike | None = None,
    dt: float = 1,
) -> Diagram:
    """TV-EKF: prediction and correction, blended by a Kalman gain.

    The decision is x = w + K(u − w), with K = S⁻Hᵀ(HS⁻Hᵀ + R)⁻¹ and S⁻ = FSFᵀ + Q. Here w is the prediction,
    u its correction, F = ∂w/∂x and H = I − ∂u/∂w.

    Examples
    --------
    With exact samples, R = 0, one correction step of any size becomes a Newton step.

    >>> loop = tv_ekf(load_model("tracking", n=1), Q=1, R=0, beta=0.1)
    >>> simulate(loop, [8.0, 2.0]).x.values.ravel().round(6)
    array([8., 2.])
    """
    gain = KalmanGain(problem, Q, R, refresh=refresh, dt=dt)
    jacobian: Jacobian = "on request" if refresh > 1 else True
    steps = _predict_and_correct(problem, predictor, P, C, alpha, beta, solver, x0, dt, jacobian)
    return interconnect([*steps, gain], name="tv_ekf")


@_named_method
def tv_contract(
    problem: Problem,
    *,
    P: int = 1,
    C: int = 1,
    K: Any,
    predictor: Predictor = 2,
    alpha: float | None = None,
    beta: float | None = None,
    solver: str | Solver | None = None,
    theta_scale: ArrayLike | None = None,
    x0: ArrayLike | None = None,
    dt: float = 1,
) -> Diagram:
    """TV-CONTRACT: prediction and correction, blended by a given gain.

    The decision is x = w + K(u − w), projected onto the constraints. Here w is the prediction and u its correction.

    Examples
    --------
    >>> loop = tv_contract(load_model("tracking", n=1), P=0, K=0.25)
    >>> simulate(loop, [8.0, 8.0]).x.values.ravel()
    array([2. , 3.5])
    """
    steps = _predict_and_correct(problem, predictor, P, C, alpha, beta, solver, x0, dt)
    _compare_with_design(K, problem, *steps[1:])
    if not is_scheduled(K):
        return interconnect([*steps, StaticGain(problem, K, dt=dt)], name="tv_contract")
    if theta_scale is None:
        raise InputError("a scheduled gain needs theta_scale: the largest change in y, or data that show it.")
    schedule = [ChangeRate(problem, theta_scale, gaps=True, dt=dt), ScheduledGain(problem, K, dt=dt)]
    return interconnect([*steps, *schedule], name="tv_contract")


@_named_method
def prediction_correction(
    problem: Problem,
    *,
    P: int = 1,
    C: int = 1,
    predictor: Predictor = 2,
    alpha: float | None = None,
    beta: float | None = None,
    solver: str | Solver | None = None,
    x0: ArrayLike | None = None,
    dt: float = 1,
) -> Diagram:
    """Classical prediction-correction: P steps on a predicted gradient, then C on the sample's.

    Each step is x ← prox(x − size·gradient). It is TV-CONTRACT with K = I.

    Examples
    --------
    Extrapolation of order 2 follows a ramp with no lag.

    >>> loop = prediction_correction(load_model("tracking", n=1), beta=0.5)
    >>> simulate(loop, [0.0, 2.0, 4.0, 6.0]).x.values.ravel()
    array([0., 1., 4., 6.])
    """
    steps = _predict_and_correct(problem, predictor, P, C, alpha, beta, solver, x0, dt)
    _note_if_exact(solver, steps[-1])
    return interconnect([*steps, StaticGain.after(steps[-1])], name="prediction_correction")


@_named_method
def online_gradient(
    problem: Problem,
    *,
    C: int = 1,
    beta: float | None = None,
    solver: str | Solver | None = None,
    average: bool = False,
    drift: float | None = None,
    sigma: float | None = None,
    x0: ArrayLike | None = None,
    dt: float = 1,
) -> Diagram:
    """The online proximal gradient method: x ← prox(x − β∇f(x; y)), C times a sample.

    The default step is that of Cutler, Drusvyatskiy and Harchaoui: 1/(2L), or (2·drift²/(μ·sigma²))^⅓ if that
    is smaller.

    Examples
    --------
    >>> loop = online_gradient(load_model("tracking", n=1), beta=0.5)
    >>> simulate(loop, [8.0, 8.0]).x.values.ravel()
    array([4., 6.])
    """
    if (drift is None) != (sigma is None):
        raise InputError("drift and sigma set the step together: give both, or neither.")
    steps = as_solver(solver, problem, beta, drift, average or None)
    if (average or drift is not None) and steps.name != Gradient.name:
        raise InputError(
            f"average, drift and sigma belong to gradient steps, but the solver is '{steps.name}'."
        )
    if average and problem.constraints.moves:
        raise InputError(
            "an average of past decisions does not meet constraints that move. Leave average out."
        )
    if beta is None and steps.name == Gradient.name:
        beta = 1 / (2 * problem.L)
        if drift is not None and sigma:
            ratio = as_number(drift, "drift", positive=True) / as_number(sigma, "sigma", positive=True)
            beta = min(beta, (2 * ratio**2 / problem.mu) ** (1 / 3))
    delay = Prediction(problem, 0, x0=x0, dt=dt)
    correction = Correction(problem, C, beta, solver=steps, gaps="hold", dt=dt)
    _note_if_slow(solver, correction)
    _note_if_exact(solver, correction)
    gain = StaticGain.after(correction)
    if not average:
        return interconnect([delay, correction, gain], name="online_gradient")
    weight = min(1.0, problem.mu * correction.step_size / (2 - problem.mu * correction.step_size))
    mean = Average(problem.n, weight, dt=dt).renamed(value="iterate", average="x")
    blocks = [delay.renamed(x="iterate"), correction, gain.renamed(x="iterate"), mean]
    return interconnect(blocks, name="online_gradient")


@_named_method
def agt(
    problem: Problem,
    *,
    C: int = 1,
    beta: float | None = None,
    solver: str | Solver | None = None,
    Q: ArrayLike | None = None,
    R: ArrayLike | None = None,
    x0: ArrayLike | None = None,
    dt: float = 1,
) -> Diagram:
    """Approximate gradient tracking: a Taylor prediction, then correction. With Q and R, under a Kalman gain.

    The prediction is w = x − [∇²f(x; yₖ₋₁)]⁻¹(∇f(x; yₖ₋₁) − ∇f(x; yₖ₋₂)). It takes no regularizer or constraint.

    Examples
    --------
    >>> simulate(agt(load_model("tracking", n=1), beta=0.5), [0.0, 2.0, 4.0]).x.values.ravel()
    array([0. , 1. , 3.5])
    """
    if (Q is None) != (R is None):
        raise InputError("a Kalman gain needs both Q and R.")
    history = History(problem, 2, gaps=True, dt=dt)
    prediction = TaylorPrediction(problem, jacobian=Q is not None, x0=x0, dt=dt)
    correction = Correction(problem, C, beta, solver=solver, jacobian=Q is not None, gaps="hold", dt=dt)
    gain = StaticGain(problem, 1, dt=dt) if Q is None or R is None else KalmanGain(problem, Q, R, dt=dt)
    return interconnect([history, prediction, correction, gain], name="agt")


@_named_method
def windowed(
    problem: Problem,
    *,
    m: int | None = None,
    p: int | None = None,
    eta: float | None = None,
    x0: ArrayLike | None = None,
    dt: float = 1,
) -> Diagram:
    """The windowed method of Maity et al.: x ← x − η·ĝ − Ĥ⁻¹d̂, so that xₖ does not use yₖ.

    Straight lines through the last gradients give their level ĝ and their change in one sample d̂, and likewise
    the Hessian Ĥ. It takes no regularizer or constraint.

    Examples
    --------
    >>> simulate(windowed(load_model("tracking", n=1), m=2, p=2, eta=0.5), [8.0, 8.0, 8.0]).x.values.ravel()
    array([0., 4., 6.])
    """
    step = WindowedPrediction(problem, m, p, eta, x0=x0, dt=dt).renamed(w="x")
    return interconnect([History(problem, step.length, gaps=True, dt=dt), step], name="windowed")


@_named_method
def smooth_then_solve(problem: Problem, *, weight: float, dt: float = 1) -> Diagram:
    """Average the data, ȳ ← (1 − weight)·ȳ + weight·y, then solve for ȳ.

    Examples
    --------
    >>> simulate(smooth_then_solve(load_model("tracking", n=1), weight=0.25), [8.0, 0.0]).x.values.ravel()
    array([8., 6.])
    """
    mean = Average(problem.d, weight, gaps=True, dt=dt).renamed(value="y", average="smoothed")
    solve = _solve(problem, None, dt).renamed(y="smoothed")
    blocks = [mean, Prediction(problem, 0, dt=dt), solve, StaticGain.after(solve)]
    return interconnect(blocks, name="smooth_then_solve")


@_named_method
def solve_each_sample(problem: Problem, *, dt: float = 1) -> Diagram:
    """Solve for each sample as if it had no noise.

    Examples
    --------
    >>> simulate(solve_each_sample(load_model("tracking", n=1)), [8.0, 2.0]).x.values.ravel()
    array([8., 2.])
    """
    solve = _solve(problem, "hold", dt)
    blocks = [Prediction(problem, 0, dt=dt), solve, StaticGain.after(solve)]
    return interconnect(blocks, name="solve_each_sample")


def _predict_and_correct(
    problem: Problem,
    predictor: Predictor,
    P: int,
    C: int,
    alpha: float | None,
    beta: float | None,
    solver: str | Solver | None,
    x0: ArrayLike | None,
    dt: float,
    jacobian: Jacobian = False,
) -> list[Any]:
    source = as_predictor(predictor, problem, gaps=True, dt=dt)
    terms = traits_of(source).terms
    # Extrapolation amplifies noise, so the last value seen fills a gap better.
    holds = isinstance(source, Extrapolation) or terms > 1
    gaps: Literal["hold", "forecast"] = "hold" if holds else "forecast"
    steps = as_solver(solver, problem, alpha, beta)
    prediction = Prediction(problem, P, alpha, solver=steps, jacobian=jacobian, terms=terms, x0=x0, dt=dt)
    correction = Correction(problem, C, beta, solver=steps, jacobian=jacobian, gaps=gaps, dt=dt)
    if not jacobian:  # a Kalman gain makes up for short steps
        _note_if_slow(solver, prediction, correction)
    return [source, prediction, correction]


def _note_if_slow(solver: str | Solver | None, *blocks: Any) -> None:
    if solver is None and blocks[-1].solver.name == Gradient.name:
        note_slow_steps(blocks[-1].problem, sum(block.steps * block.step_size for block in blocks))


def _note_if_exact(solver: str | Solver | None, correction: Correction) -> None:
    if solver is None and isinstance(correction.solver, Newton):
        note_exact_steps(correction.problem)


def _compare_with_design(K: Any, problem: Problem, *blocks: Any) -> None:
    """Warn if the steps contract less than the gain's certificate assumes."""
    design, (mu, L, *_) = design_of(K), problem.curvature
    if design and design.certified and mu and L:
        zetas = [step_contraction(b.step_size, mu, L) ** int(b.steps) for b in blocks]
        assumed = design.loop.zeta_p, design.loop.zeta_c
        if any(zeta > most * (1 + 1e-9) for zeta, most in zip(zetas, assumed, strict=True)):
            logging.getLogger("tvsim").warning(
                "The design's bound does not cover this loop: it assumes ζp = %.3g and ζc = %.3g, but these steps "
                "give %.3g and %.3g. Use the design's P, C, alpha and beta.",
                *assumed,
                *zetas,
            )


def _solve(problem: Problem, gaps: Literal["hold"] | None, dt: float) -> Correction:
    """Enough steps to shrink the distance to the optimizer by 1e-14."""
    # With no last decision a cost on moves loses its curvature, and an estimate of μ or L promises nothing.
    is_curved = not (problem.smooth.form.depends_on_last or is_flat(problem.smooth))
    if is_curved and problem.smooth.has_bounds_by_form and not problem.constraints:
        mu, L = problem.mu, problem.L
        size = 2 / (mu + L)
        steps = math.ceil(math.log(1e-14) / math.log(max(step_contraction(size, mu, L), 1e-14)))
        if steps <= MAX_STEPS:
            return Correction(problem, steps, size, gaps=gaps, dt=dt)
    return Correction(problem, NEWTON_STEPS, solver=Newton(), gaps=gaps, dt=dt)
