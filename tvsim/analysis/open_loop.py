"""The loop transfer function: a diagram's linearization, opened at one wire."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy import sparse

from tvsim.analysis.linearization import Linearization, OperatingPoint
from tvsim.compiler.waiting import waiting
from tvsim.engine.loop import Loop
from tvsim.errors import InputError


@waiting("linearizing")
def loop_transfer(
    loop: Any, input: Any = 0.0, *, at: str = "x", theta: float | None = None, **inputs: Any
) -> Linearization:
    """The transfer function L around a loop that is opened at one wire, at the closed loop's equilibrium.

    L is in the negative-feedback convention: the loop closes as `control.feedback(L)`. So `control.margin`,
    `nyquist_plot` and `disk_margins` read it as usual. The rest is as in `linearize`.

    A wire is cut where it leaves its controller. With `at="x"` only the plant loses the decision; the filter still
    remembers it. So for a plant G and a controller x = −K·y, L is K·G at "x" and G·K at "y".

    Parameters
    ----------
    loop : python-control system
        From `feedback_loop`, or any diagram with a loop.
    input : array_like
        The constant value of the first input: one sample, or one number for all its entries.
    at : str
        A wire such as "x", "y" or "w". With one entry, such as "x[1]", the other channels stay closed.
    theta, **inputs
        As in `linearize`.

    Returns
    -------
    Linearization
        A `control.StateSpace`. `active` names the constraints that were active, and `notes` says so too.

    Examples
    --------
    >>> import control
    >>> problem = build_model("sum((y - 1)**2)/2", n=1, d=1, sensitivity=[[1.0]])
    >>> loop = feedback_loop(problem, control.tf(1, [1, 0], dt=1), beta=0.25)
    >>> L = loop_transfer(loop, 0.0, at="x")  # 0.25/(z − 1)
    >>> print(round(L(2).real, 3), L.active)
    0.25 ()
    """
    view = Loop.of(loop)
    wiring, (columns, rows) = view.wiring, _cut(view, at)
    taps = sparse.eye_array(wiring.feeds.shape[1], format="csr")[columns]
    point = OperatingPoint(view, input, inputs, sparse.vstack([wiring.taps, taps], format="csr"), theta)
    enter = sparse.diags_array(1.0 * rows, format="csr") @ wiring.feeds[:, columns]
    model = point.tangent.between(sparse.csr_array(wiring.feeds - enter @ taps), enter, -taps)

    labels, values = [wiring.wires[column] for column in columns], point.tangent.signals[columns]
    linear = point.as_system(model, labels, labels, f"{wiring.name}_opened", values, -values)
    entered = zip(wiring.names, wiring.spans("ninputs"), strict=True)
    readers = [name for name, own in entered if rows[own].any()]
    linear.notes += (f"The loop is opened at {at}, where it enters {', '.join(map(repr, readers))}.",)
    if not (len(model.live) or model.D.any()):
        linear.notes += ("Nothing comes back around the loop at this point, so L is zero.",)
    return linear


def _cut(loop: Loop, at: str) -> tuple[list[int], np.ndarray]:
    """The wire's signals, and whether each input of the systems is one that loses them."""
    wiring = loop.wiring
    columns = wiring.find(at, f"cannot open the loop at '{at}'")
    if columns[0] < len(wiring.input_labels):
        raise InputError(f"'{at}' comes from outside, and so is on no loop. Choose a wire such as 'x'.")
    counts, sources = [system.ninputs for system in wiring.systems], wiring.sources(columns)
    if len({wiring.wires[column] for column in columns}) < len(columns):
        names = " and ".join(f"'{wiring.names[source]}'" for source in sources)
        raise InputError(f"{names} each have a wire '{at}'. Write block.signal.")

    readers = np.isin(np.arange(len(counts)), list(wiring.readers(columns)))
    own = np.isin(wiring.parts, wiring.parts[sources])
    own[[part.place for part in loop.starts if part.problems]] = True
    returning = readers & wiring.upstream(columns)
    if not returning.any():
        raise InputError(f"'{at}' is on no loop: nothing that reads it leads back to it.")
    chosen = returning & ~own if (returning & ~own).any() else returning
    return columns, np.repeat(chosen, counts) & (abs(wiring.feeds[:, columns]).sum(axis=1) != 0)
