"""What a run of a loop says beside its signals: its aims, and notes on what went wrong."""

import contextlib
import logging
from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np

from tvsim.errors import DivergenceError, InputError
from tvsim.feedback.aims import Aims, Inputs, Limits
from tvsim.feedback.plants import Plant
from tvsim.storage.copying import Copyable

_SHORTEST = 12
# Each is a share of the signal's own size: what counts as passing a limit, as a swing, as rest, and as away.
_PASSED, _SWING, _AT_REST, _AWAY = 1e-6, 1e-6, 1e-4, 5e-3


class Review(Copyable):
    """A loop's `review`. `optimum` gives the best decision near a rest, or None where the loop must rest at it.

    It takes x, and the values there of y and of the loop's inputs, by name.
    """

    #: The remedy for a loop that keeps swinging.
    calming = "Shorten the step, or give the plant's dynamics as model=."
    #: Why a loop can rest away from the optimum.
    straying = "The controller's sensitivity is not the plant's slope there."

    def __init__(
        self,
        plant: Plant,
        aims: Aims,
        optimum: Callable[[np.ndarray, Inputs], np.ndarray | None] | None = None,
    ) -> None:
        self.n, self.aims, self.optimum = plant.n, aims, optimum
        self.names = dict(zip("xy", plant.signal_names, strict=True))

    def __call__(self, inputs: Inputs, results: Inputs) -> tuple[dict[str, tuple[str, Any]], dict[str, str]]:
        """Further variables, each with the output whose shape it has, and further attributes."""
        x, y = results["x"], results["y"]
        limits, bounds = self._limits(inputs) if self.aims.moves else self._fixed_limits
        variables = {name: (name[0], bound) for name, bound in bounds.items()}
        if (set_points := self.aims.set_points(inputs)) is not None:
            variables["set_point"] = "y", set_points
        attrs, most = {}, np.broadcast_to(limits.most, (*x.shape[:-1], len(limits.labels)))
        for run in np.ndindex(x.shape[:-2]):  # in a batch, the first run that has notes speaks
            own = {name: values[run] if values.ndim > 2 else values for name, values in inputs.items()}
            notes = _passed(limits._replace(most=most[run]), x[run], y[run])
            notes += self._settling(own, x[run], y[run])
            if notes:
                attrs["notes"] = "\n".join(f"Run {run[0]}: {note}" if run else note for note in notes)
                logging.getLogger("tvsim").warning(attrs["notes"])
                break
        names = {f"{signal}_names": "\n".join(each) for signal, each in self.names.items()}
        return variables, attrs | names

    def _limits(self, inputs: Inputs) -> tuple[Limits, Inputs]:
        limits = self.aims.limits(self.n, self.names["y"], inputs)
        return limits, limits.bounds()

    @cached_property
    def _fixed_limits(self) -> tuple[Limits, Inputs]:
        return self._limits({})

    def _settling(self, inputs: Inputs, x: np.ndarray, y: np.ndarray) -> list[str]:
        """Under inputs that stay constant to the end, the second half of that time shows where the loop goes."""
        if len(x) < _SHORTEST or any((values[-2] != values[-1]).any() for values in inputs.values()):
            return []
        differs = np.any([(values != values[-1]).any(axis=1) for values in inputs.values()], 0)
        quarter = (len(x) - 1 - np.flatnonzero(differs).max(initial=-1)) // 4
        if 4 * quarter < _SHORTEST:
            return []
        earlier, later = x[-2 * quarter : -quarter], x[-quarter:]
        swing, size = np.ptp(later, axis=0), abs(x).max(axis=0)
        travel = abs(np.diff(later, axis=0)).sum(axis=0)
        lasts = (swing > _SWING * size) & (swing >= 0.9 * np.ptp(earlier, axis=0)) & (travel > 1.9 * swing)
        if lasts.any() and (np.ptp(y[-quarter:], axis=0) > 1e-12 * abs(y).max(axis=0)).any():
            entry = lasts.argmax()
            return [
                f"The loop keeps swinging under a constant input: {self.names['x'][entry]} by {swing[entry]:.3g} "
                f"over the last {quarter:,} samples. {self.calming}"
            ]
        if self.optimum and (swing <= _AT_REST * size).all():
            with contextlib.suppress(InputError, DivergenceError):  # the plant has no slope there
                best = self.optimum(x[-1], {name: values[-1] for name, values in {**inputs, "y": y}.items()})
                if best is not None and (abs(best - x[-1]) > _AWAY * np.maximum(size, abs(best))).any():
                    return [
                        f"The loop rests away from the optimum: at x = {_shown(x[-1])}, where the best decision is "
                        f"about {_shown(best)}. {self.straying}"
                    ]
        return []


def _passed(limits: Limits, x: np.ndarray, y: np.ndarray) -> list[str]:
    """Of the limits on y that were passed, the one that was passed furthest for its size."""
    rows = np.flatnonzero(limits.on_y.any(axis=1))
    if not len(rows):
        return []
    on_x, on_y, most = limits.on_x[rows], limits.on_y[rows], limits.most[:, rows]
    excess = y @ on_y.T - most
    if on_x.any():  # an output answers to the decision before it
        excess += np.vstack([x[:1], x[:-1]]) @ on_x.T
    worst, terms = excess.max(axis=0), abs(on_y) @ abs(y).max(axis=0) + abs(on_x) @ abs(x).max(axis=0)
    if not (passed := np.flatnonzero(worst > _PASSED * terms)).size:
        return []
    row = passed[np.argmax(worst[passed] / (terms + worst)[passed])]
    sample, count = excess[:, row].argmax(), np.count_nonzero(excess[:, row] > _PASSED * terms[row])
    share = f" ({100 * worst[row] / abs(most[sample, row]):.2g}% of it)" if most[sample, row] else ""
    others = f" {len(passed) - 1} other limits on y were passed too." if len(passed) > 1 else ""
    return [
        f"The limit {limits.labels[rows[row]]} was passed at {count:,} samples, and at sample {sample:,} by "
        f"{worst[row]:.3g}{share}.{others}"
    ]


def _shown(x: np.ndarray) -> str:
    entries = ", ".join(f"{entry:.4g}" for entry in x[:6]) + (", ..." if len(x) > 6 else "")
    return entries if len(x) == 1 else f"({entries})"
