"""The plots. Each takes `ax`, and returns a `Drawing`: its `figure`, its `ax` and its `artists` by label."""

from typing import Any

from matplotlib.axes import Axes

from tvsim.design import Contraction, ErrorBounds
from tvsim.errors import InputError
from tvsim.reports.axes import Drawing, draw
from tvsim.reports.charts import designs, linear, series
from tvsim.reports.charts.comparison import comparison_chart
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
    """
    run = as_run(result, regime, methods, seed, reference=reference, noisy=noisy)
    if methods is None and run.shared.attrs.get("kind") == "track":
        run.methods = run.methods[:1]
    line = Timeline(run.time, window)
    return draw(series.decisions_chart(run, line, state, series.noisy_optimizer(run, line)), ax)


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

    The arguments are those of `plot_decisions`, and `result` may also come from `certify_run`. A result of
    `track` has no reference, so it shows each method's summed cost above that of the first.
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

    The arguments are those of `plot_decisions`. `simulate` must have recorded "K", and may record "theta".
    """
    run = as_run(result, regime, methods, seed)
    chart = series.gain_chart(run, Timeline(run.time, window))
    if not any(curve.method for curve in chart.curves):
        raise InputError(
            'no gain is stored here. Choose methods of a study that have one, or simulate with record=["K"].'
        )
    return draw(chart, ax)


def plot_comparison(result: Any, *, ax: Axes | None = None) -> Drawing:
    """A study's mean error by method and regime, with quartiles; or the costs in a result of `track`.

    For a part of a study, pass ``study.sel({"regime": [...], "method": [...]})``.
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
    """The mean diagonal of K(θ), for a design, a list or dict of designs, or the designs in a study.

    The other arguments are those of `plot_decisions`.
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

    It takes what `plot_schedule` takes, and uses the certificates in a study. Beside a single design it
    draws the bound of the best gain for each ρ. If Q or R depends on θ, it draws only that, at θ = 1.
    """
    return draw(designs.rho_chart(*_designs(design, "certificate", regime, methods, seed)), ax)


def plot_bound_vs_chi(factors: Contraction, errors: ErrorBounds, *, ax: Axes | None = None) -> Drawing:
    """The worst-case bound for K = χI, from the results of `contraction_factors` and `error_bounds`."""
    return draw(designs.chi_chart(factors, errors), ax)


def plot_poles(system: Any, y: Any = None, *, theta: float | None = None, ax: Axes | None = None) -> Drawing:
    """The poles of a diagram's linearization, with the unit circle.

    Parameters
    ----------
    system : diagram, result of `linearize`, or a dict of diagrams by name
    y, theta : optional
        The operating point, as in `linearize`.
    ax : Axes, optional
    """
    return draw(linear.poles_chart(system, y, theta), ax)


def plot_frequency_response(
    system: Any, y: Any = None, *, theta: float | None = None, ax: Axes | None = None
) -> Drawing:
    """The largest gain from noise in the data y to the decision x, at each frequency.

    The arguments are those of `plot_poles`. A forecast that comes from outside is held constant.
    """
    return draw(linear.response_chart(system, y, theta), ax)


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
