"""Poles and frequency responses, which python-control computes from a diagram's linearization."""

from collections.abc import Mapping
from typing import Any

import control
import numpy as np

from tvsim.analysis import linearize
from tvsim.blocks.block import port_names
from tvsim.blocks.sampling import as_state_space
from tvsim.errors import InputError
from tvsim.reports.charts.chart import GREY, MARKERS, Chart, Curve, style
from tvsim.reports.sources import is_synthetic

#: In cycles a sample, up to the Nyquist frequency.
FREQUENCIES = np.geomspace(1e-3, 0.5, 120)


def poles_chart(systems: Any, y: Any, theta: float | None) -> Chart:
    circle = np.exp(2j * np.pi * np.linspace(0, 1, 181))
    curves = [Curve("unit circle", circle.real, circle.imag, GREY, width=0.8)]
    for slot, (label, linear) in enumerate(_linear(systems, y, theta).items()):
        poles, marker = control.poles(linear), ("x", *MARKERS)[slot % (len(MARKERS) + 1)]
        curves.append(Curve(label, poles.real, poles.imag, style(slot)["colour"], "points", marker=marker))
    return Chart("Poles", "real part", "imaginary part", curves, is_synthetic(y), square=True)


def response_chart(systems: Any, y: Any, theta: float | None) -> Chart:
    curves = []
    for slot, (label, linear) in enumerate(_linear(systems, y, theta).items()):
        inputs = port_names(linear.input_labels).get("y", slice(None))
        outputs = port_names(linear.output_labels).get("x", slice(None))
        path = control.ss(linear.A, linear.B[:, inputs], linear.C[outputs], linear.D[outputs][:, inputs], 1)
        gains = control.singular_values_response(path, 2 * np.pi * FREQUENCIES).magnitude
        largest = np.reshape(gains, (-1, len(FREQUENCIES)))[0]
        curves.append(Curve(label, FREQUENCIES, largest, width=1.8, **style(slot)))
    axes = "frequency (cycles a sample)", "gain (largest singular value)"
    chart = Chart("From data noise to decision", *axes, curves, is_synthetic(y), log_x=True)
    chart.log_y = all((curve.y > 0).any() for curve in curves)
    return chart


def _linear(systems: Any, y: Any, theta: float | None) -> dict[str, Any]:
    linear = {}
    for label, system in systems.items() if isinstance(systems, Mapping) else [(None, systems)]:
        if not isinstance(system, control.InputOutputSystem):
            raise InputError("give a diagram, a result of linearize, or a dict of diagrams by name.")
        label = system.name if label is None else label
        if isinstance(system, control.LTI) and system.dt != 0:
            linear[str(label)] = control.ss(as_state_space(system))
        elif y is None and system.dt != 0:
            raise InputError(f"'{label}' is linearized about a constant sample. Pass one, or a number, as y.")
        else:
            linear[str(label)] = linearize(system, y, theta=theta)
    return linear
