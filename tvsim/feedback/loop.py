"""Feedback optimization: any method as the controller of a plant."""

from __future__ import annotations

import inspect
import logging
from collections.abc import Callable, Collection, Mapping
from typing import Any, Protocol, runtime_checkable

import control
import numpy as np

from tvsim.blocks.diagram import Diagram, interconnect
from tvsim.blocks.predictors import MAX_ORDER
from tvsim.blocks.sampling import initial_state
from tvsim.compiler.waiting import waiting
from tvsim.errors import DivergenceError, InputError
from tvsim.errors.checks import as_count, as_floats
from tvsim.feedback.aims import ProblemAims
from tvsim.feedback.limits import count_outputs
from tvsim.feedback.plants import Plant, as_system, steady_gain
from tvsim.feedback.resting import Setting
from tvsim.feedback.steps import STEP_SIZES, Choice, StepSearch
from tvsim.feedback.wiring import as_controller, close_loop, fed_by_parts, start_of
from tvsim.methods import method_named
from tvsim.methods.baselines import OnlineGradient, SolveEachSample
from tvsim.problems import Problem
from tvsim.solvers import Newton

log = logging.getLogger("tvsim")
_INCONSISTENT = (
    "The problem's sensitivity is not the steady gain of the plant and of its model, so the loop can rest away "
    "from the optimum. A run under a constant input says how far."
)


@runtime_checkable
class _Tuned(Protocol):
    """A filter that holds its diagram, such as a `TunedFilter`."""

    system: Diagram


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

    A step size that is left out is the longest, up to the method's own default, for which the sensitivity peaks
    at 1.5 or less, whichever limits are active and however the cost curves. Exact steps cannot be shortened. Where
    they miss that, a linear plant with dynamics becomes the controller's model. If the peak is still above 2.2 and
    no solver was given, gradient steps take their place, provided that they keep the 1.5. A step that makes the loop
    unstable gets a warning with the largest stable one. These notes, with the margins, go to the logger "tvsim".

    Parameters
    ----------
    problem : Problem
        With a `sensitivity` S: a matrix, or a function of the last decision. One without it takes a linear plant's
        steady gain. If its data have names, `y` is the plant's output, and the others are inputs of the loop.
    plant : python-control system or matrix
        Stable, from the n decisions to the d outputs. Further inputs become inputs of the loop; one named
        `disturbance` takes the place of the disturbance at the output.
    method : str, function, Diagram or TunedFilter
        A named method, by its name or its function; or a diagram or tuned filter that is already built.
    model : python-control system or bool, optional
        A dynamic model Ĝ, for d̂ = y − Ĝx. True takes the plant itself, with its delay, and False keeps S alone.
        Where the model is right, no step size makes the loop unstable.
    extrapolate : int
        The order with which d̂ is carried on to the next sample, at which the decision acts. 1 takes it as it is,
        and 2 follows a ramp without lag, but amplifies noise and lowers the margins.
    delay : int
        Samples by which the decision reaches the plant late.
    dt : float, optional
        The sampling period, by default the plant's. A continuous plant is sampled with a zero-order hold.
    operating_point : array_like or dict, optional
        A disturbance, or the loop's inputs by name. The loop is then judged only where it rests for those, with and
        without the limits that are active there. By default a plant that is not linear is judged by its slope at x0.
    check : bool
        False skips all that, and leaves the method its own default steps.
    **settings
        The method's own, such as `beta`, `solver` or `x0`.

    Returns
    -------
    Diagram
        The first input is `disturbance`, which adds to the plant's output; NaN there is a lost measurement.
        The optional input `noise` adds to the measurement alone. The outputs are `x` and the true `y`.
        `controller` is the diagram from y to x alone, `settings` holds the method's settings with the steps
        that were chosen, and `notes` what was said of them. `margins` has the sensitivity's `peak`, the `gain`,
        `least_gain`, `phase` and `delay` margins, and what they `covered`; it is None if they were not found.

    Examples
    --------
    >>> import control
    >>> problem = build_model("sum(x**2)/20 + sum((y - 0.5)**2)/2", n=1, d=1, sensitivity=[[1.0]])
    >>> loop = feedback_loop(problem, control.tf(4, [1, 1.2, 4]), dt=0.1, delay=3)
    >>> round(loop.settings["beta"], 4), round(loop.margins.peak, 2)
    (0.0326, 1.5)
    >>> simulate(loop, np.full(2000, -0.6)).x.values[-1].round(3)
    array([1.])
    """
    problem, method = with_sensitivity(problem, plant), _diagram_or_name(method)
    real = Plant.stable(plant, problem.n, count_outputs(problem), _period(method, dt), delay)
    known = _as_model(problem, real if model is True else model, real.dt)
    setting, settings = Setting(problem, real, known, extrapolate), _completed(problem, method, settings)

    def build(changes: dict[str, Any]) -> Diagram:
        return built(method, problem, real.dt, settings | changes)

    system = build({})
    as_count(extrapolate, "extrapolate", 1, MAX_ORDER)

    choice = Choice({}, known, [])
    if check:
        search = StepSearch(system, _keywords(method), settings, build)
        choice = default_controller(setting, search, model is None, operating_point)
        setting = setting._replace(model=choice.model)
        if setting.is_linear and not setting.is_consistent:
            choice.notes.append(_INCONSISTENT)
    if choice.steps:
        system = build(choice.steps)
    for note in choice.notes:
        log.warning(note)

    # A model starts where the plant does: with it if it is the plant, and at zero if the plant starts there.
    settled = isinstance(model, control.InputOutputSystem) and bool(initial_state(real.system).any())
    controller = as_controller(system, choice.model, extrapolate, settled)
    loop = close_loop(controller, real, ProblemAims(problem), setting.optimum)
    loop.controller = as_controller(system, choice.model, extrapolate, settled=True)
    loop.settings, loop.notes, loop.margins = settings | choice.steps, tuple(choice.notes), choice.margins
    return loop


def default_controller(
    setting: Setting, search: StepSearch, may_take_model: bool, operating_point: Any = None
) -> Choice:
    """The steps and the model for a loop. One that cannot be judged keeps the method's own, with a note."""
    problem, at_rest = setting.problem, operating_point is not None
    given = operating_point if isinstance(operating_point, Mapping) else {"disturbance": operating_point}
    inputs = {name: as_floats(value, "operating_point") for name, value in given.items()} if at_rest else {}
    try:
        x = np.clip(start_of(search.method, problem.n), *problem.polyhedron.constant_box)
        x = setting.resting_point(x, inputs) if at_rest else x
        return search.choose(setting.surroundings(x, inputs, at_rest), may_take_model, setting.is_linear)
    except (InputError, DivergenceError, np.linalg.LinAlgError) as error:
        remedy = "Give the step, or an operating_point at which the loop can rest."
        note = f"The loop's stability could not be checked: {str(error).partition('. ')[0]}. {remedy}"
        return Choice({}, setting.model, [note])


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
        As in `feedback_loop`. A model starts at rest for x0, unless it has an `initial_state`.

    Returns
    -------
    Diagram
        From the measured output `y`, where NaN is a gap, and any other named data, to the decision `x`.

    Examples
    --------
    >>> problem = build_model("sum((y - 1)**2)/2", n=1, d=1, sensitivity=[[2.0]])
    >>> controller, x = Stepper(feedback_controller(problem, beta=0.125)), np.zeros(1)
    >>> for _ in range(3):
    ...     x = controller.step(2 * x + 5)  # measure the plant, and apply x
    >>> x
    array([-1.75])
    """
    if model is True:
        raise InputError(
            "model = True stands for the plant, and a controller has none. Give the model itself."
        )
    problem, method = with_sensitivity(problem, model), _diagram_or_name(method)
    known = _as_model(problem, model, _period(method, dt))
    system = built(method, problem, known.dt, _completed(problem, method, settings))
    return as_controller(system, known, extrapolate, settled=True)


def safety_filter(
    problem: Problem, method: Any = SolveEachSample.algorithm, *, dt: float = 1, **settings: Any
) -> Diagram:
    """A method with an input for each named part of its problem's data, to sit between a controller and its plant.

    Wire it with `interconnect`: the controller gives the wish, the plant its state, and the plant takes x.

    Parameters
    ----------
    problem : Problem
        With named `data`.
    method : str, function or Diagram
        As in `feedback_loop`. By default each sample is solved exactly.
    dt : float
        The sampling period.
    **settings
        The method's own.

    Returns
    -------
    Diagram
        From the data's parts, with labels such as `wish[0]`, to `x`.

    Examples
    --------
    >>> below = build_model("(x - wish)**2", n=1, data=dict(wish=1, level=1), constraints=["level + x <= 5"])
    >>> Stepper(safety_filter(below)).step([3.0], level=[4.0]).round(6)
    array([1.])
    """
    if not isinstance(problem, Problem) or not problem.data.is_named or problem.sensitivity is not None:
        raise InputError(
            "a safety filter needs a problem with named data, such as data=dict(wish=2, p=2), and no sensitivity."
        )
    diagram = built(_diagram_or_name(method), problem, dt, settings)
    blocks = fed_by_parts(diagram.without_missing(), problem)
    return interconnect(blocks, inputs=list(problem.data.shapes), name="safety_filter")


def _completed(problem: Problem, method: Any, settings: dict[str, Any]) -> dict[str, Any]:
    """A sensitivity that varies leaves L unknown, so its default is exact steps."""
    is_unknown = callable(problem.sensitivity) and not problem.curvature.L
    is_open = is_unknown and "solver" in _keywords(method) and settings.keys().isdisjoint(STEP_SIZES)
    return {"solver": Newton.name} | settings if is_open else settings


def _keywords(method: Any) -> Collection[str]:
    return () if isinstance(method, Diagram) else inspect.signature(_function(method)).parameters


def _period(method: Any, dt: float | None) -> float | None:
    return method.dt if dt is None and isinstance(method, Diagram) else dt


def _diagram_or_name(method: Any) -> Any:
    return method.system if isinstance(method, _Tuned) else method


def with_sensitivity(problem: Problem, plant: Any) -> Problem:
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
    """What the controller subtracts. For a sensitivity that varies it only stands in for the tangent."""
    n, d, is_given = problem.n, count_outputs(problem), model is not None and model is not False
    if callable(problem.sensitivity):
        if is_given:
            raise InputError("a sensitivity that is a function is the controller's model. Leave model= out.")
        return Plant.of(np.zeros((d, n)), n, d, dt)
    if isinstance(model, Plant):
        return model.as_model()
    given, what = (model, "model") if is_given else (problem.sensitivity, "sensitivity")
    return Plant.stable(given, n, d, dt, what=what)


def _function(method: Any) -> Callable[..., Diagram]:
    if callable(method):
        return method
    try:
        return method_named(method).function()
    except AttributeError:
        raise InputError(
            f"'{method}' is fitted to data. Build it first, and pass its diagram as method=."
        ) from None


def built(method: Any, problem: Problem, dt: float, settings: dict[str, Any]) -> Diagram:
    """The diagram of a method that is given by its name, as its function, or built already."""
    if isinstance(method, Diagram):
        if settings:
            raise InputError(
                f"the method is already built, so it cannot take {min(settings)}. Give it when you build it."
            )
        return method
    function = _function(method)
    try:
        inspect.signature(function).bind(None, dt=dt, **settings)
    except TypeError as error:
        takes = [name for name in _keywords(function) if name not in ("problem", "dt")]
        raise InputError(f"{function.__name__}: {error}. It takes: {', '.join(takes)}.") from None
    return function(problem, dt=dt, **settings)
