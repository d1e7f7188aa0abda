"""Scheduled gains, and bounds against the parameters of their theorems."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from tvsim.analysis.certified_run import CertifiedRun
from tvsim.design import Contraction, Design, ErrorBounds, Schedule, bound_for_rho, scalar_gain_bound
from tvsim.design.schedule import gain_in_cell
from tvsim.errors import InputError
from tvsim.reports.charts.chart import COLOURS, DASHES, GREY, Chart, Curve, style, unit_range
from tvsim.reports.runs import Run
from tvsim.studies.designs import stored_design

THETA_POINTS = 48
RHO_POINTS, HALVINGS = 32, 8
#: A bound grows without limit at the edge of its domain, so the axis ends at this multiple of the least.
HEADROOM = 3


class Named(NamedTuple):
    label: str
    slot: int
    design: Any


def given_designs(source: Any) -> list[Named]:
    """From a design or schedule, a `CertifiedRun`, or a list or dict of them."""
    named = isinstance(source, Mapping)
    given = source.values() if named else source if type(source) in (list, tuple) else [source]
    designs = [one.design if isinstance(one, CertifiedRun) else one for one in given]
    if not designs or not all(isinstance(design, Design | Schedule) for design in designs):
        raise InputError("give a design, a list or dict of designs, or a study.")
    kinds = [design.method if isinstance(design, Design) else "schedule" for design in designs]
    unique = [f"{kind} {i + 1}" if kinds.count(kind) > 1 else kind for i, kind in enumerate(kinds)]
    return [Named(str(name), i, designs[i]) for i, name in enumerate(source if named else unique)]


def stored_designs(run: Run, name: str) -> list[Named]:
    """Each method's "design" or "certificate", where it has one."""
    every = (Named(method.label, method.slot, stored_design(method.signals, name)) for method in run.methods)
    return [one for one in every if one.design is not None]


def schedule_chart(designs: list[Named], run: Run | None = None) -> Chart:
    curves = []
    for i, (label, slot, design) in enumerate(designs):
        schedule = design.gain if isinstance(design, Design) else design
        # Both ends of each cell are drawn, so that a jump is upright.
        within = np.linspace(0, 1, max(2, THETA_POINTS // schedule.cells))
        thetas = (np.arange(schedule.cells)[:, None] + within) / schedule.cells
        gains = [np.einsum("tii->ti", gain_in_cell(schedule, c, at)).mean(1) for c, at in enumerate(thetas)]
        # The methods often agree, and dashes let one show through another.
        look = style(slot, dash=DASHES[i % len(DASHES)], width=2, method=label)
        curves.append(Curve(label, thetas.ravel(), np.concatenate(gains), **look))
    chart = _of_run(Chart("K(θ)", "θ, the data's rate of change", "mean diagonal of K", curves), run)
    chart.y_range = unit_range(curves)
    return chart


def rho_chart(designs: list[Named], run: Run | None = None) -> Chart:
    curves = []
    for i, (label, slot, design) in enumerate(designs):
        if not isinstance(design, Design):
            raise InputError(f"'{label}' is a schedule without a bound. Give its design from certify_gain.")
        look = style(slot, dash=DASHES[i % len(DASHES)], width=1.8, method=label)
        if design.loop.Q1.any() or design.loop.R1.any():
            curves.append(Curve(f"{label}: best gain at θ = 1", *_frontier(design, None), **look))
        else:
            curves.append(Curve(label, *_frontier(design, design), **look))
            if len(designs) == 1:
                best = _frontier(design, None)
                curves.append(Curve("best gain for each ρ", *best, GREY, dash="dashed", method=label))
        hint = f"{label}: {design.bound:.5g} at ρ = {design.rho:.3g}"
        dot = style(slot, method=label, listed=False, hints=[hint])
        curves.append(Curve(f"{label}: chosen", [design.rho], [design.bound], kind="points", **dot))
    certified = all(one.design.certified for one in designs)
    axis = "bound on the mean error" if certified else "design objective"
    caveat = "" if certified else 'the "data" recipe only tunes, and bounds nothing'
    remarks = ["a dot marks the chosen ρ", caveat]
    chart = _of_run(Chart("Bound against ρ", "contraction rate ρ", axis, curves, remarks=remarks), run)
    if (top := max(one.design.bound for one in designs)) > 0:
        chart.y_range = 0, HEADROOM * top
    return chart


def chi_chart(factors: Contraction, errors: ErrorBounds) -> Chart:
    if not isinstance(factors, Contraction) or not isinstance(errors, ErrorBounds):
        raise InputError("give the results of contraction_factors and of error_bounds, in that order.")
    chi = np.linspace(0, 1, 201)
    bounds = scalar_gain_bound(chi, factors, errors)
    if not np.isfinite(bounds).any():
        raise InputError("nothing contracts, so no χ has a bound. Make P or C at least 1.")
    best = len(chi) - 1 - bounds[::-1].argmin()
    least = f"least: {bounds[best]:.4g} at χ = {chi[best]:g}"
    curves = [
        Curve("bound for K = χI", chi, bounds, COLOURS[0], width=1.8),
        Curve(least, chi[[best]], bounds[[best]], COLOURS[1], "points"),
    ]
    chart = Chart("Worst-case bound against χ", "gain χ", "bound on the mean error", curves)
    if (top := min(1.1 * bounds.max(), HEADROOM * np.median(bounds))) > 0:
        chart.y_range = 0, top
    return chart


def _frontier(design: Design, K: Design | None) -> tuple[np.ndarray, np.ndarray]:
    """Rates ρ and their bounds, crowded towards the least feasible ρ, where the curve is steep."""
    loop = design.loop

    def bound(rho: Any) -> Any:
        shapes = loop.Q0 + loop.Q1, loop.R0 + loop.R1
        return bound_for_rho(rho, *shapes, zeta_p=loop.zeta_p, zeta_c=loop.zeta_c, drift=loop.drift, K=K)

    infeasible, edge = 0.0, design.rho
    for _ in range(HALVINGS):
        middle = (infeasible + edge) / 2
        infeasible, edge = (infeasible, middle) if np.isfinite(bound(middle)) else (middle, edge)
    rho = np.union1d(edge + (1 - edge) * np.sin(np.linspace(0, 1.3, RHO_POINTS)) ** 2, [design.rho])
    return rho, bound(rho)


def _of_run(chart: Chart, run: Run | None) -> Chart:
    if run is not None:
        chart.title, chart.synthetic = f"{chart.title}: {run.subject}", run.synthetic
        chart.remarks.append("estimated from the reference path")
    return chart
