"""Run a diagram over a whole series, or over a batch of them."""

from __future__ import annotations

from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from tvsim.compiler.threads import cores
from tvsim.compiler.waiting import waiting
from tvsim.engine import shortfall
from tvsim.engine.labelled import read_inputs
from tvsim.engine.loop import Loop
from tvsim.engine.named import by_names
from tvsim.engine.results import as_dataset
from tvsim.engine.stepper import Stepper
from tvsim.errors import InputError
from tvsim.errors.memory import require_memory
from tvsim.errors.tables import as_numbers


@waiting("simulating")
def simulate(
    system: Any,
    y: ArrayLike,
    *,
    forecast: ArrayLike | None = None,
    x0: ArrayLike | None = None,
    record: Sequence[str] = (),
    **inputs: ArrayLike,
) -> xr.Dataset:
    """Run a diagram on data.

    A diagram runs as one compiled loop, however it was wired, with its linear systems and any `control.nlsys`
    that JAX can trace. With any other system in it, it runs by the slow path, and the result's `note` says why.
    The first short runs of built-in blocks compute in NumPy, since compiling would take longer.

    Parameters
    ----------
    system : python-control system
    y : array, DataFrame, DataArray, dict or Dataset
        One sample a row; NaN marks a missing entry. With shape (seed, time, signal), a batch of runs.
        A table with times is sorted and filled as `read_series` does it, and the other inputs follow its rows.
        In a row that was filled, they keep the value of the row before unless they have that date.
        Where the problem's data have names, a table's columns or a dict's keys are matched to them.
    forecast : array_like, optional
        `forecast[k]` is the forecast of `y[k]`. In a batch, one table may serve all runs.
    x0 : array_like, optional
        The initial point, in place of the one that the diagram was built with.
    record : names, optional
        Inner signals to keep: wires such as "w" and "theta", or values that a block emits, such as "K".
    **inputs
        The diagram's other inputs, one sample a row.

    Returns
    -------
    xarray.Dataset
        Each output and recorded signal; `x` is (time, state), and each named variable stands under its name too.
        The attributes give the `engine`, the number of `missing` entries, and the `curvature` if μ or L was
        estimated. With constraints they count the samples that were `infeasible` or
        `unconverged`, and name the rows that `gave_way`. `unbounded` counts those with no minimum, and
        `solver_error` is there if many inexact steps ended far from the optimizer.
        A loop with a plant adds its `set_point` and its limits, such as `y_upper`. It has `notes` if it passed a
        limit, kept swinging or rested away from the optimum.

    Raises
    ------
    DivergenceError
        With the block and the sample.

    Examples
    --------
    >>> loop = online_gradient(load_model("tracking", n=1), beta=0.5)
    >>> result = simulate(loop, [8.0, np.nan, 8.0], record=["w"])
    >>> result.x.values.ravel(), result.attrs["missing"]
    (array([4., 4., 6.]), 1)
    """
    given, loop = {"forecast": forecast} | inputs, Loop.of(system)
    if loop.named_data:
        y, given = by_names(loop.named_data, y, given)
    size = len(loop.inputs.get(loop.data, []))
    y, others = read_inputs(
        y, {name: values for name, values in given.items() if values is not None}, size, system.dt
    )
    data = as_numbers(y, "y")
    batched = data.ndim == 3
    for name, values in others.items():
        if batched and values.ndim == 3 and len(values) != len(data):
            raise InputError(f"{name} holds {len(values)} runs, but y holds {len(data)}.")
    if not data.size or not data.ndim:
        raise InputError(f"y has shape {data.shape}: it holds no samples.")
    record = [*([record] if isinstance(record, str) else record), *shortfall.signals(loop)]
    stepper = Stepper(loop, x0=x0, record=record, engine="compiled" if batched else "numpy")
    samples = int(np.prod(data.shape[: 2 if batched else 1]))
    require_memory(8 * samples * system.noutputs, "this run's result", "Run fewer samples, or use a Stepper.")

    if not batched:
        steppers, results = [stepper], stepper.run(data, **others)
    else:
        steppers = [stepper.fork() for _ in data]

        def run(seed: int) -> dict[str, np.ndarray]:
            return steppers[seed].run(
                data[seed], **{k: v[seed] if v.ndim > 2 else v for k, v in others.items()}
            )

        # Compiled code releases the interpreter, so threads share the cores. Other systems are not thread-safe.
        runs = [run(0)]
        with ThreadPoolExecutor(cores() if steppers[0].engine == "compiled" else 1) as pool:
            runs += pool.map(run, range(1, len(data)))
        results = {name: np.stack([each[name] for each in runs]) for name in runs[0]}

    return as_dataset(system, loop, steppers, y, {loop.data: data, **others}, results)
