"""A few samples with the engine's answers to them, for the exported code to check itself against."""

import logging
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from tvsim.blocks.block import entries, port_spans, split
from tvsim.engine import Stepper
from tvsim.engine.guarded import FAILURES, GuardedStep
from tvsim.errors import DivergenceError, InputError

#: An output may differ by this share of its own largest value, since another libm rounds otherwise.
TOLERANCE = 1e-6
# An output that should be zero holds only rounding: of its signal's other entries, or of any number of the step.
_ROUNDING_IN_SIGNAL, _ROUNDING_IN_STEP = 1e-10, 1e-13
MOST_SAMPLES = 1000
# The synthetic test has about so many numbers, in 3 to 12 samples.
_NUMBERS = 200


class SelfTest(NamedTuple):
    inputs: np.ndarray
    outputs: np.ndarray
    tolerances: np.ndarray
    statuses: np.ndarray
    synthetic: bool


def self_test(stepper: Stepper, step: GuardedStep, given: ArrayLike | None) -> SelfTest:
    """Run the stepper on the given samples, or on synthetic ones."""
    rows = _synthetic(step) if given is None else _checked(given, entries(step.inputs))
    outputs, statuses = np.zeros((len(rows), entries(step.outputs))), np.zeros(len(rows), int)
    for k, row in enumerate(rows):
        inputs = split(row, step.inputs)
        try:
            stepper.step(inputs.pop(step.guard.data), **inputs)
            outputs[k] = np.concatenate([stepper.signals[name].ravel() for name, _ in step.outputs])
        except DivergenceError:
            statuses[k] = 1 + list(FAILURES).index("DIVERGED")
        except InputError as error:
            if stepper.samples < step.guard.horizon:
                raise InputError(f"test_inputs: {error}") from None
            statuses[k] = 1 + list(FAILURES).index("PAST_HORIZON")
    if statuses.all():
        logging.getLogger("tvsim").warning(
            "Every sample of the self-test fails, so it checks no output. Pass typical samples as test_inputs."
        )
    rounded = np.array([float(f"{value:.9g}") for value in outputs.flat]).reshape(outputs.shape)
    return SelfTest(rows, rounded, _tolerances(step, rows, outputs), statuses, given is None)


def _tolerances(step: GuardedStep, inputs: np.ndarray, outputs: np.ndarray) -> np.ndarray:
    """For each output, in its own units."""
    given, sizes = (abs(table).max(0, where=np.isfinite(table), initial=0) for table in (inputs, outputs))
    tolerances = TOLERANCE * sizes + _ROUNDING_IN_STEP * max(given.max(), sizes.max())
    for span in port_spans(step.outputs).values():
        tolerances[span] += _ROUNDING_IN_SIGNAL * sizes[span].max(initial=0)
    return np.array([float(f"{value:.2g}") for value in tolerances])


def _synthetic(step: GuardedStep) -> np.ndarray:
    count = np.clip(_NUMBERS // (entries(step.inputs) + entries(step.outputs)), 3, 12)
    rows = np.random.default_rng(0).uniform(0.5, 1.5, (count, entries(step.inputs))).round(2)
    for name, span in port_spans(step.inputs).items():
        if name in step.guard.optional:
            rows[:, span] = 0.0
        if name in step.guard.flags:
            rows[-2, span.start] = np.nan
    return rows


def _checked(given: ArrayLike, width: int) -> np.ndarray:
    try:
        rows = np.array(given, float)
    except (TypeError, ValueError) as error:
        raise InputError(f"test_inputs must hold numbers only, one sample a row: {error}") from None
    rows = rows[:, None] if rows.ndim == 1 == width else rows
    if rows.ndim != 2 or rows.shape[1] != width or not 1 <= len(rows) <= MOST_SAMPLES:
        raise InputError(
            f"test_inputs has shape {rows.shape}, but it must have 1 to {MOST_SAMPLES:,} rows, "
            f"each with the {width} inputs of one step."
        )
    return rows
