"""The plots. Each takes `ax`, and returns a `Drawing`: its `figure`, its `ax` and its `artists` by label."""

from __future__ import annotations

from typing import Any

from matplotlib.axes import Axes

from tvsim.design import Contraction, ErrorBounds
from tvsim.errors import InputError
from tvsim.problems import Problem
from tvsim.reports.axes import Drawing, draw, draw_stacked
from tvsim.reports.charts import designs, linear, series
from tvsim.reports.charts.comparison import comparison_chart
from tvsim.reports.charts.constraints import price_chart, slack_chart
from tvsim.reports.charts.response import response_charts
from tvsim.reports.runs import Names, Run, as_run
from tvsim.reports.sources import as_dataset, is_stored_kind, is_study
from tvsim.reports.timeline import Timeline


def plot_decisions(
    result: Any,
    *,
    window: Any = None,
    state: int | str = 0,
    regime: str | None = None,
    methods: Names = None,
    seed: int | None = None,
    reference: Any = None,
    noisy: Any = None,
    ax: Axes | None = None,
) -> Drawing:
    """One entry of the decisions, against the reference and the optimizer of each noisy sample.

    Parameters
    ----------
    result : study, result of `track` or `simulate`, or a dict of results of `simulate` by name
        A study or a result of `track` may be given as the path of its file.
    window : (first, last), optional
        Dates, or numbers if the times are numbers. Both are included, and None leaves an end open.
    state : int or str
        The entry of x, by position or name.
    regime, seed : optional
        A study's regime and seed. The default is the first.
    methods : names, optional
        The default is the best setting of each of a study's methods, or the filter of `track`.
    reference, noisy : array_like, optional
        For a result of `simulate`: ``problem.solve(mean)`` and ``problem.solve(y)``.
    ax : Axes, optional
        The default is a new figure.

    Returns
    -------
    Drawing
        A named tuple of the `figure`, the `ax`, and the `artists` by label.

    Examples
    --------
    >>> problem, y = load_model("tracking", n=1), np.sin(np.arange(50) / 8)
    >>> result = simulate(online_gradient(problem), y)
    >>> plot_decisions({"slow": result}, reference=problem.solve(y[:, None]))
    <Drawing of slow, reference (uses later data)>
    """
    run = as_run(result, regime, methods, seed, reference=reference, noisy=noisy)
    if methods is None and run.shared.attrs.get("kind") == "track":
        run.methods = run.methods[:1]
    line = Timeline(run.time, window)
    return draw(series.decisions_chart(run, line, state, series.noisy_optimizer(run, line)), ax)


def plot_response(
    result: Any,
    *,
    outputs: Names = None,
    inputs: Names = None,
    window: Any = None,
    regime: str | None = None,
    methods: Names = None,
    seed: int | None = None,
    ax: Any = None,
) -> Drawing:
    """A loop's outputs with their set points and limits, above its inputs with theirs, on one time axis.

    Each signal has a panel, under the plant's own name for it. More than four outputs, or inputs, share one.

    Parameters
    ----------
    result : result of `simulate` on a loop, a dict of those by name, or a study with a plant
    outputs, inputs : names, optional
        The signals to draw. The default is all.
    window : (first, last), optional
        Dates, or numbers if the times are numbers. Both are included, and None leaves an end open.
    regime, seed : optional
        A study's regime and seed. The default is the first.
    methods : names, optional
        The default is the best setting of each of a study's methods.
    ax : sequence of Axes, optional
        One for each panel. The default is a new figure.

    Returns
    -------
    Drawing
        A named tuple of the `figure`, the panels' axes `ax`, and the `artists` by label.

    Examples
    --------
    >>> import control
    >>> tank = control.tf(0.2, [1, -0.8], dt=1, inputs="valve", outputs="level")
    >>> data, limits = dict(y=1, r=1), Box(0, 1.5)
    >>> problem = build_model("(y - r)**2", n=1, data=data, sensitivity=tank, regularizer=limits)
    >>> plot_response(simulate(feedback_loop(problem, tank), np.zeros(50), r=np.ones(50)))
    <Drawing of level, level set point, valve, valve lower, valve upper>
    """
    run = as_run(result, regime, methods, seed)
    charts = response_charts(run, Timeline(run.time, window), outputs, inputs)
    return draw_stacked(charts, f"Response: {run.subject}" if run.subject else "Response", ax)


def plot_error(
    result: Any,
    *,
    window: Any = None,
    regime: str | None = None,
    methods: Names = None,
    seed: int | None = None,
    reference: Any = None,
    ax: Axes | None = None,
) -> Drawing:
    """The distance to the reference over time, under its certified envelope where there is one.

    A result of `track` has no reference, so it shows each method's summed cost above that of the first.

    Parameters
    ----------
    result : study, result of `track`, `simulate` or `certify_run`, or a dict of results of `simulate` by name
    window : (first, last), optional
        Dates, or numbers if the times are numbers. Both are included, and None leaves an end open.
    regime, seed : optional
        A study's regime and seed. The default is the first.
    methods : names, optional
        The default is the best setting of each of a study's methods.
    reference : array_like, optional
        For a result of `simulate`: the optimizer that was tracked, such as ``problem.solve(mean)``.
    ax : Axes, optional
        The default is a new figure.

    Returns
    -------
    Drawing
        A named tuple of the `figure`, the `ax`, and the `artists` by label.

    Examples
    --------
    >>> result = simulate(online_gradient(load_model("tracking", n=1), beta=0.5), [8.0, 8.0, 8.0])
    >>> plot_error(result, reference=[8, 8, 8]).artists["filter"].get_ydata()
    array([4., 2., 1.])
    """
    run = as_run(result, regime, methods, seed, reference=reference)
    return draw(series.error_chart(run, Timeline(run.time, window)), ax)


def plot_gain(
    result: Any,
    *,
    window: Any = None,
    regime: str | None = None,
    methods: Names = None,
    seed: int | None = None,
    ax: Axes | None = None,
) -> Drawing:
    """The mean diagonal of the gain over time, and θ if a gain is scheduled.

    Parameters
    ----------
    result : study, result of `simulate`, or a dict of those by name
        `simulate` must have recorded "K", and may record "theta".
    window : (first, last), optional
        Dates, or numbers if the times are numbers. Both are included, and None leaves an end open.
    regime, seed : optional
        A study's regime and seed. The default is the first.
    methods : names, optional
        The default is the best setting of each of a study's methods.
    ax : Axes, optional
        The default is a new figure.

    Returns
    -------
    Drawing
        A named tuple of the `figure`, the `ax`, and the `artists` by label.

    Examples
    --------
    >>> loop = tv_ekf(load_model("tracking", n=1), Q=1, R=1)
    >>> plot_gain(simulate(loop, [8.0, 8.0, 8.0], record=["K"]))
    <Drawing of filter>
    """
    run = as_run(result, regime, methods, seed)
    chart = series.gain_chart(run, Timeline(run.time, window))
    if not any(curve.method for curve in chart.curves):
        raise InputError(
            'no gain is stored here. Choose methods of a study that have one, or simulate with record=["K"].'
        )
    return draw(chart, ax)


def plot_slack(
    result: Any,
    *,
    constraints: Names = None,
    window: Any = None,
    regime: str | None = None,
    method: str | None = None,
    seed: int | None = None,
    problem: Problem | None = None,
    y: Any = None,
    output: Any = None,
    ax: Axes | None = None,
) -> Drawing:
    """How far the decisions are from each limit over time: zero where it is met, and negative if violated.

    Parameters
    ----------
    result : study, or result of `track` or `simulate`
    constraints : label or labels, optional
        Of rows, such as "line[3]", or of whole constraints, of which up to six rows are drawn.
        The default is the rows that are violated, and then those most often met and released.
    window : (first, last), optional
        Dates, or numbers if the times are numbers. Both are included, and None leaves an end open.
    regime, method, seed : optional
        In a study, the default is the first regime and seed, and the method with the least error there.
    problem, y : optional
        For a result of `simulate`: the problem, and the data that it ran on.
    output : array_like, optional
        For a problem with a sensitivity: the plant's output, such as `result.y`, in place of the disturbance `y`.
    ax : Axes, optional
        The default is a new figure.

    Returns
    -------
    Drawing
        A named tuple of the `figure`, the `ax`, and the `artists` by the rows' labels.

    Examples
    --------
    >>> limits = {"balance": "sum(x) == y[0]", "cap": "x <= 70"}
    >>> units, load = build_model("x[0]**2/2 + 3*x[1]**2/2", n=2, d=1, constraints=limits), [80.0, 100.0]
    >>> result = simulate(solve_each_sample(units), load)
    >>> plot_slack(result, problem=units, y=load).artists["cap[0]"].get_ydata().round(6)
    array([10.,  0.])
    """
    if output is not None and (y is not None or problem is None):
        raise InputError("output= takes the place of y=, and needs problem=.")
    run = _constrained_run(result, regime, method, seed, problem, y if output is None else output)
    if output is not None:
        first = run.methods[0]
        run.methods = [first._replace(signals=first.signals.assign(output=run.shared["y"].variable))]
    return draw(slack_chart(run, Timeline(run.time, window), constraints), ax)


def plot_prices(
    result: Any,
    *,
    constraints: Names = None,
    window: Any = None,
    regime: str | None = None,
    method: str | None = None,
    seed: int | None = None,
    problem: Problem | None = None,
    y: Any = None,
    ax: Axes | None = None,
) -> Drawing:
    """The constraints' multipliers over time: the rise in least cost for each unit by which a row is tightened.

    For `lhs == rhs` it is the rise as rhs grows, so that of a balance is its price. A result of
    ``simulate(..., record=["multiplier"])`` shows its solver's own, and needs neither `problem` nor `y`. Any other
    shows those of each sample's optimizer, given the decision before it.

    Parameters
    ----------
    result : study, or result of `track` or `simulate`
    constraints : label or labels, optional
        Of rows, such as "line[3]", or of whole constraints, of which up to six rows are drawn.
        The default is the rows with the largest multipliers.
    window : (first, last), optional
        Dates, or numbers if the times are numbers. Both are included, and None leaves an end open.
    regime, method, seed : optional
        In a study, the default is the first regime and seed, and the method with the least error there.
    problem, y : optional
        For a result of `simulate`: the problem, and the data that it ran on.
    ax : Axes, optional
        The default is a new figure.

    Returns
    -------
    Drawing
        A named tuple of the `figure`, the `ax`, and the `artists` by the rows' labels.

    Examples
    --------
    >>> limits = {"balance": "sum(x) == y[0]", "cap": "x <= 70"}
    >>> units, load = build_model("x[0]**2/2 + 3*x[1]**2/2", n=2, d=1, constraints=limits), [80.0, 100.0]
    >>> result = simulate(solve_each_sample(units), load)
    >>> plot_prices(result, problem=units, y=load).artists["balance"].get_ydata().round(6)
    array([60., 90.])
    """
    run = _constrained_run(result, regime, method, seed, problem, y)
    return draw(price_chart(run, Timeline(run.time, window), constraints), ax)


def plot_comparison(result: Any, *, ax: Axes | None = None) -> Drawing:
    """A study's mean error by method and regime, with quartiles; or the costs in a result of `track`.

    Parameters
    ----------
    result : study, result of `track`, or the path of a stored one
        For a part of a study, pass ``study.sel({"regime": [...], "method": [...]})``.
    ax : Axes, optional
        The default is a new figure.

    Returns
    -------
    Drawing
        A named tuple of the `figure`, the `ax`, and the `artists` by label.

    Examples
    --------
    >>> study = run_study("tracking", overrides={"data.samples": 100, "methods": [{"algorithm": "online_gradient"}]})
    >>> plot_comparison(study)
    <Drawing of online_gradient C=1>
    """
    return draw(comparison_chart(as_dataset(result)), ax)


def plot_schedule(
    design: Any,
    *,
    regime: str | None = None,
    methods: Names = None,
    seed: int | None = None,
    ax: Axes | None = None,
) -> Drawing:
    """The mean diagonal of the gain K(θ), as θ goes from 0 to 1.

    Parameters
    ----------
    design : Design or Schedule, a list or dict of them, or a study
    regime, seed : optional
        A study's regime and seed. The default is the first.
    methods : names, optional
        The default is the best setting of each of a study's methods.
    ax : Axes, optional
        The default is a new figure.

    Returns
    -------
    Drawing
        A named tuple of the `figure`, the `ax`, and the `artists` by label.

    Examples
    --------
    >>> plot_schedule(design_lpv_gain(13.4, 53.6, 50, zeta_p=0.3, zeta_c=0.3, drift=20, method="pointwise"))
    <Drawing of pointwise>
    """
    return draw(designs.schedule_chart(*_designs(design, "design", regime, methods, seed)), ax)


def plot_bound_vs_rho(
    design: Any,
    *,
    regime: str | None = None,
    methods: Names = None,
    seed: int | None = None,
    ax: Axes | None = None,
) -> Drawing:
    """The least bound on a design's gain at each contraction rate ρ, with a dot at the design's own.

    Beside a single design it draws the bound of the best gain for each ρ. If Q or R depends on θ, it draws
    only that, at θ = 1.

    Parameters
    ----------
    design : Design, a list or dict of them, or a study, whose certificates are used
    regime, seed : optional
        A study's regime and seed. The default is the first.
    methods : names, optional
        The default is the best setting of each of a study's methods.
    ax : Axes, optional
        The default is a new figure.

    Returns
    -------
    Drawing
        A named tuple of the `figure`, the `ax`, and the `artists` by label.

    Examples
    --------
    >>> plot_bound_vs_rho({"mine": design_static_gain(67, 50, zeta_p=0.3, zeta_c=0.3, drift=20)})
    <Drawing of mine, best gain for each ρ, mine: chosen>
    """
    return draw(designs.rho_chart(*_designs(design, "certificate", regime, methods, seed)), ax)


def plot_bound_vs_chi(factors: Contraction, errors: ErrorBounds, *, ax: Axes | None = None) -> Drawing:
    """The worst-case bound on the mean error for the gain K = χI, as χ goes from 0 to 1.

    Parameters
    ----------
    factors : Contraction
        From `contraction_factors`.
    errors : ErrorBounds
        From `error_bounds`.
    ax : Axes, optional
        The default is a new figure.

    Returns
    -------
    Drawing
        A named tuple of the `figure`, the `ax`, and the `artists` by label.

    Examples
    --------
    >>> plot_bound_vs_chi(contraction_factors(mu=1, L=1, P=1, C=1), ErrorBounds(tau=2, sigma=50, drift=1))
    <Drawing of bound for K = χI, least: 2 at χ = 0>
    """
    return draw(designs.chi_chart(factors, errors), ax)


def plot_poles(system: Any, y: Any = None, *, theta: float | None = None, ax: Axes | None = None) -> Drawing:
    """The poles of a diagram's linearization, with the unit circle.

    Parameters
    ----------
    system : diagram, result of `linearize`, or a dict of diagrams by name
    y : array_like or float, optional
        The constant sample about which a diagram is linearized.
    theta : float, optional
        The value at which a scheduled gain is held.
    ax : Axes, optional
        The default is a new figure.

    Returns
    -------
    Drawing
        A named tuple of the `figure`, the `ax`, and the `artists` by label.

    Examples
    --------
    >>> loop = online_gradient(load_model("tracking", n=1), beta=0.25)
    >>> plot_poles({"loop": loop}, y=0).artists["loop"].get_xdata().max().round(6)
    np.float64(0.75)
    """
    return draw(linear.poles_chart(system, y, theta), ax)


def plot_frequency_response(
    system: Any, y: Any = None, *, theta: float | None = None, ax: Axes | None = None
) -> Drawing:
    """The largest gain from noise in the data y to the decision x, at each frequency.

    A forecast that comes from outside is held constant.

    Parameters
    ----------
    system : diagram, result of `linearize`, or a dict of diagrams by name
    y : array_like or float, optional
        The constant sample about which a diagram is linearized.
    theta : float, optional
        The value at which a scheduled gain is held.
    ax : Axes, optional
        The default is a new figure.

    Returns
    -------
    Drawing
        A named tuple of the `figure`, the `ax`, and the `artists` by label.

    Examples
    --------
    >>> loop = online_gradient(load_model("tracking", n=1), beta=0.25)
    >>> plot_frequency_response({"loop": loop}, y=0).artists["loop"].get_ydata()[-1].round(3)  # 0.25/1.75
    np.float64(0.143)
    """
    return draw(linear.response_chart(system, y, theta), ax)


def _constrained_run(
    result: Any, regime: str | None, method: str | None, seed: int | None, problem: Any, y: Any
) -> Run:
    run = as_run(result, regime, method, seed, y=y).of_best()
    if problem is not None:
        if not isinstance(problem, Problem):
            raise InputError(
                f"problem = {problem!r:.40} is not a Problem. For a model's name, use load_model."
            )
        run.problem = problem
    return run


def _designs(
    source: Any, name: str, regime: str | None, methods: Names, seed: int | None
) -> tuple[list[designs.Named], Run | None]:
    if not is_stored_kind(source):
        return designs.given_designs(source), None
    dataset = as_dataset(source)
    run = as_run(dataset, regime, methods, seed)
    if not is_study(dataset) or not (found := designs.stored_designs(run, name)):
        raise InputError(f"none of these methods has a {name}. Choose one with a designed gain, in a study.")
    return found, run
