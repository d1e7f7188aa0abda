"""The parameters of the named methods, each described once, for `help()`."""

import inspect
import textwrap
from collections.abc import Callable
from typing import Any

_COVARIANCE = (
    "A number (times I), n numbers (a diagonal), a matrix, or one matrix a sample. "
    'With "signal" it is an input of that name.'
)
PARAMETERS = {
    "problem": ("Problem", "From `load_model`, `build_model` or `Problem`."),
    "P": ("int", "Prediction steps a sample."),
    "C": ("int", "Correction steps a sample."),
    "alpha": ("float, optional", "The size of a prediction step, below 2/L. The default is 1/L."),
    "beta": (
        "float, optional",
        "The size of a correction step, below 2/L. Unless said above, the default is 1/L.",
    ),
    "solver": (
        "str or Solver, optional",
        'The steps: "gradient", "accelerated", "newton" (exact for a quadratic cost; it has no step size) or "admm" '
        '(the step size is 1/ρ, by default 1/√(μL)). The default is "gradient"; for a problem with constraints and '
        'no step size, it is "newton".',
    ),
    "predictor": (
        'int, "forecast" or system',
        "What predicts the gradient: an order of extrapolation, the input `forecast`, or a system with the "
        "output `y_hat`.",
    ),
    "Q": ('array_like or "signal"', f"The covariance of the prediction's error. {_COVARIANCE}"),
    "R": ('array_like or "signal"', "The covariance of the noise in the residual u − w, given as Q is."),
    "refresh": (
        "int",
        "The most samples for which a settled gain is held, which skips its Jacobians and O(n³) work. While the "
        "gain changes by 1% or more, it is refreshed at every sample. The default, 1, is the exact filter.",
    ),
    "K": ("float, array_like, Design or Schedule", "A number (times I), a diagonal, a matrix, or a design."),
    "theta_scale": (
        "float or array_like, optional",
        "For a scheduled gain: the change in y at which θ is 1, or data whose largest change sets it.",
    ),
    "average": ("bool", "Output an average of the iterates, with the weight μβ/(2 − μβ) on the newest."),
    "drift": ("float, optional", "How far the optimizer moves in a sample. With `sigma`, it sets the step."),
    "sigma": ("float, optional", "The root-mean-square noise of a sampled gradient."),
    "m": ("int, optional", "The window for the level. With dt ≤ 0.39, the default is dt^(−4/5)."),
    "p": ("int, optional", "The window for the slope, at least 2. With dt ≤ 0.39, the default is dt^(−3/4)."),
    "eta": ("float, optional", "The step size, below 2/L. With dt ≤ 0.39, the default is dt^(4/5)."),
    "weight": ("float", "The weight of the newest sample, in (0, 1]."),
    "x0": (
        "array_like, optional",
        "The initial point. The default is zero, and then limits on `x_last` are void at sample 0.",
    ),
    "dt": ("float", "The sampling period."),
}
_RETURNS = """Returns
-------
Diagram
    Its input is `y`, with `forecast` if that is the predictor, and its output `x`. Run it with `simulate`, or
    live with `Stepper`.
"""


def with_parameters(function: Callable[..., Any]) -> str:
    """The function's docstring, with its parameters and its result put before its examples."""
    lines = ["Parameters", "----------"]
    for name in inspect.signature(function).parameters:
        kind, meaning = PARAMETERS[name]
        lines += [f"{name} : {kind}", textwrap.indent(textwrap.fill(meaning, 100), "    ")]
    summary, heading, examples = (inspect.getdoc(function) or "").partition("Examples\n")
    return "\n".join([summary.rstrip(), "", *lines, "", _RETURNS, heading + examples])
