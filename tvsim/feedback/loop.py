"""Feedback optimization: any method as the controller of a plant."""

import inspect
import logging
from collections.abc import Callable
from typing import Any

import control

from tvsim.analysis.open_loop import opened
from tvsim.blocks.block import port_names
from tvsim.blocks.diagram import Diagram
from tvsim.compiler.waiting import waiting
from tvsim.engine.loop import Loop
from tvsim.errors import InputError
from tvsim.feedback.plants import Plant, as_system, steady_gain
from tvsim.feedback.steps import choose_steps, limit_notes, unconstrained
from tvsim.feedback.wiring import as_controller, close_loop
from tvsim.methods import method_named
from tvsim.methods.baselines import OnlineGradient
from tvsim.problems import Problem

log = logging.getLogger("tvsim")


@waiting("closing the loop")
def feedback_loop(
    problem: Problem,
    plant: Any,
    method: Any = OnlineGradient.algorithm,
    *,
    model: Any = None,
    extrapolate: int = 1,
    delay: int = 0,
    dt: float | None = None,
    operating_point: Any = None,
    check: bool = True,
    **settings: Any,
) -> Diagram:
    """A method in a loop with a plant, steering it to the minimum of f(x, y) although y = Sx + d moves with x.

    The controller estimates the disturbance as d̂ₖ = yₖ − S·xₖ₋₁, and the method tracks the optimizer for it.
    One gradient step is the classical x ← prox(x − β(∇ₓf + Sᵀ∇_y f)). Each yₖ is measured before xₖ is applied,
    so a plant with direct feedthrough sees xₖ₋₁.

    With a linear plant, step sizes that are left out are chosen for a gain margin of at least 2, and a loop that
    is unstable gets a warning with the largest stable step. Both go to the logger "tvsim".

    Parameters
    ----------
    problem : Problem
        With a `sensitivity` S. One without it takes a linear plant's steady gain.
    plant : python-control system or matrix
        Stable, from the n decisions to the d outputs. Further inputs become inputs of the loop; one named
        `disturbance` takes the place of the disturbance at the output.
    method : str, function, Diagram or TunedFilter
        A named method, by its name or its function; or a diagram or tuned filter that is already built.
    model : python-control system or True, optional
        A dynamic model Ĝ, for d̂ = y − Ĝx. True takes the plant itself, with its delay. Where the model is right,
        no step size makes the loop unstable.
    extrapolate : int
        The order with which d̂ is carried on to the next sample, at which the decision acts. 1 takes it as it is,
        and 2 follows a ramp without lag, but amplifies noise and lowers the margins.
    delay : int
        Samples by which the decision reaches the plant late.
    dt : float, optional
        The sampling period, by default the plant's. A continuous plant is sampled with a zero-order hold.
    operating_point : array_like, optional
        The disturbance at whose equilibrium the margin is judged, with the constraints that are active there,
        for any plant. By default it is judged at zero, without constraints, and only for a linear plant.
    check : bool
        False skips that, and leaves the method its own default steps.
    **settings
        The method's own, such as `beta`, `solver` or `x0`.

    Returns
    -------
    Diagram
        The first input is `disturbance`, which adds to the plant's output; NaN there is a lost measurement.
        The optional input `noise` adds to the measurement alone. The outputs are `x` and the true `y`.
        `controller` is the diagram from y to x alone, `settings` holds the method's settings with the steps
        that were chosen, and `notes` what was said of them.

    Examples
    --------
    >>> import control
    >>> problem = build_model("sum(x**2)/20 + sum((y - 0.5)**2)/2", n=1, d=1, sensitivity=[[1.0]])
    >>> loop = feedback_loop(problem, control.tf(4, [1, 1.2, 4]), dt=0.1, delay=3)
    >>> loop.settings
    {'beta': 0.049}
    >>> simulate(loop, np.full(2000, -0.6)).x.values[-1].round(3)
    array([1.])
    """
    problem, method = _with_sensitivity(problem, plant), getattr(method, "system", method)
    own_period = method.dt if isinstance(method, Diagram) else None
    real = Plant.stable(plant, problem.n, problem.d, own_period if dt is None else dt, delay)
    known = real if model is True else _as_model(problem, model, real.dt)
    build = _builder(method, settings, real.dt)

    def closed(system: Diagram) -> Diagram:
        return close_loop(as_controller(system, known, extrapolate), real)

    system = build(problem, settings)
    notes: list[str] = []
    if check and (real.is_linear or operating_point is not None):
        judged, rest = (
            (unconstrained(problem), 0.0) if operating_point is None else (problem, operating_point)
        )
        chosen, notes = choose_steps(
            system,
            () if isinstance(method, Diagram) else inspect.signature(_function(method)).parameters,
            settings,
            lambda changes: at_the_plant(closed(build(judged, settings | changes)), rest),
        )
        notes += limit_notes(problem, real, known) if real.is_linear and known.is_linear else []
        if chosen:
            system = build(problem, settings := settings | chosen)
    for note in notes:
        log.warning(note)
    loop = closed(system)
    loop.controller = loop.block("controller").renamed(measured="y")
    loop.settings, loop.notes = settings, tuple(notes)
    return loop


@waiting("building the controller")
def feedback_controller(
    problem: Problem,
    method: Any = OnlineGradient.algorithm,
    *,
    model: Any = None,
    extrapolate: int = 1,
    dt: float | None = None,
    **settings: Any,
) -> Diagram:
    """The controller of `feedback_loop` without its plant, for live steps against a real one, or for export.

    It knows no plant, so it cannot choose or check a step. If you have a linear model, build the loop with it and
    take `loop.controller`.

    Parameters
    ----------
    problem : Problem
        With a `sensitivity`.
    method, model, extrapolate, dt, **settings
        As in `feedback_loop`.

    Returns
    -------
    Diagram
        From the measured output `y`, where NaN is a gap, to the decision `x`.

    Examples
    --------
    >>> problem = build_model("sum((y - 1)**2)/2", n=1, d=1, sensitivity=[[2.0]])
    >>> controller, x = Stepper(feedback_controller(problem, beta=0.125)), np.zeros(1)
    >>> for _ in range(3):
    ...     x = controller.step(2 * x + 5)  # measure the plant, and apply x
    >>> x
    array([-1.75])
    """
    problem = _with_sensitivity(problem, None if model is True else model)
    method = getattr(method, "system", method)
    if model is True:
        raise InputError(
            "model = True stands for the plant, and a controller has none. Give the model itself."
        )
    known = _as_model(problem, model, method.dt if dt is None and isinstance(method, Diagram) else dt)
    return as_controller(_builder(method, settings, known.dt)(problem, settings), known, extrapolate)


def at_the_plant(loop: Diagram, disturbance: Any, forecast: Any = None) -> Any:
    """The loop transfer function at the plant's input. A forecast defaults to the disturbance, other inputs to 0."""
    others = dict.fromkeys(port_names(loop.without_missing().input_labels).keys() - {"disturbance"}, 0.0)
    if "forecast" in others:
        others["forecast"] = disturbance if forecast is None else forecast
    return opened(Loop.of(loop), "x", disturbance, others)


def _with_sensitivity(problem: Problem, plant: Any) -> Problem:
    if not isinstance(problem, Problem):
        raise InputError(f"{problem!r:.40} is not a Problem. Make one with build_model or load_model.")
    if problem.sensitivity is not None:
        return problem
    if plant is None or not isinstance(system := as_system(plant, "plant"), control.StateSpace):
        raise InputError(
            "the problem has no sensitivity. Give it sensitivity=S, the plant's gain at rest, d by n."
        )
    log.warning("The problem has no sensitivity, so it takes the plant's steady gain.")
    return problem.with_sensitivity(steady_gain(system[:, : problem.n], "plant"))


def _as_model(problem: Problem, model: Any, dt: float | None) -> Plant:
    given = problem.sensitivity if model is None or model is False else model
    return Plant.stable(
        given, problem.n, problem.d, dt, what="sensitivity" if given is not model else "model"
    )


def _function(method: Any) -> Callable[..., Diagram]:
    if callable(method):
        return method
    try:
        return method_named(method).function()
    except AttributeError:
        raise InputError(
            f"'{method}' is fitted to data. Build it first, and pass its diagram as method=."
        ) from None


def _builder(method: Any, settings: dict[str, Any], dt: float) -> Callable[..., Diagram]:
    """What makes the method's diagram from a problem and settings like these."""
    if isinstance(method, Diagram):
        if settings:
            raise InputError(
                f"the method is already built, so it cannot take {min(settings)}. Give it when you build it."
            )
        return lambda problem, settings: method
    function = _function(method)
    try:
        inspect.signature(function).bind(None, dt=dt, **settings)
    except TypeError as error:
        takes = [name for name in inspect.signature(function).parameters if name not in ("problem", "dt")]
        raise InputError(f"{function.__name__}: {error}. It takes: {', '.join(takes)}.") from None
    return lambda problem, settings: function(problem, dt=dt, **settings)
