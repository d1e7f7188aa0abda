"""What drives the error besides white noise: a path that is known, or a drift of which only the size is."""

from typing import NamedTuple

import numpy as np

from tvsim.errors import CertificateError
from tvsim.mean_square.closing import ONE, Closed
from tvsim.mean_square.frame import Frame
from tvsim.mean_square.inputs import FORECAST, Inputs
from tvsim.mean_square.proof import Lure
from tvsim.mean_square.target import AT_REST, Path

_CHUNK = 4_000_000
_ROUNDING = 1e-14


class Drive(NamedTuple):
    """The columns of z in the next state and in the watched signals, and how the lag that it causes divides."""

    step: np.ndarray
    watched: np.ndarray
    shares: dict[str, float]
    any_direction: bool = False
    #: The probe of one more call, whose v are the last columns.
    probe: np.ndarray | None = None
    #: Whether the size of the optimizer's drift had to stand for that of the mean's.
    presumes: bool = False


def lure(closed: Closed, frame: Frame, inputs: Inputs, drive: Drive) -> tuple[Lure, list[int]]:
    """The system to prove, and the block of each of its calls."""
    covariances = {name: inputs.signals[name].covariance for name in closed.network.inputs}
    roots = {name: frame.noise(np.asarray(each)) for name, each in covariances.items()}

    def columns(forms: np.ndarray, driven: np.ndarray) -> np.ndarray:
        noise = [forms[..., closed.inputs[name]] @ root for name, root in roots.items()]
        return np.concatenate([forms[..., closed.state], *noise, driven, forms[..., closed.v]], axis=2)

    step, watched = columns(closed.step, drive.step), columns(closed.watched, drive.watched)
    error, probes = np.split(watched, [closed.size], axis=1)
    noises, stages = sum(root.shape[2] for root in roots.values()), closed.blocks
    if drive.probe is not None:
        first, stages = np.zeros_like(error), [-1, *stages]
        first[..., closed.state.stop + noises :][..., : drive.probe.shape[2]] = drive.probe
        probes = np.concatenate([first, probes], axis=1)
    return Lure(step, error, probes, noises, drive.any_direction), stages


def along_path(closed: Closed, frame: Frame, inputs: Inputs, target: Path) -> Drive:
    """Run the loop on the known signals with v = 0. What it then shows in e and in the probes is z.

    The run starts as if the path had always moved as it does at first.
    """
    length, signals = inputs.length, inputs.signals
    settling = int(min(5 / max(1 - closed.radius, 1e-9), length))
    runs = {"drift": {name: each.mean for name, each in signals.items()}}
    runs["bias"] = dict(runs["drift"])
    runs["noise"] = {
        name: each.mean if each.samples is None else each.samples for name, each in signals.items()
    }
    if FORECAST in signals and signals[FORECAST].mean.shape[1] == signals[inputs.main].mean.shape[1]:
        runs["drift"][FORECAST] = signals[inputs.main].mean
    remembers = closed.upstream[closed.network.states]

    rows, modes = closed.watched.shape[1], frame.modes
    moments, squares = np.zeros((frame.count, rows, rows)), np.zeros(length)
    energies, size = dict.fromkeys(runs, 0.0), 0.0
    together = max(_CHUNK // (length * (closed.known.stop + rows)), 1)
    for copies in (slice(start, start + together) for start in range(0, len(modes), together)):
        step, watched, rest = (each[modes[copies]] for each in (closed.step, closed.watched, closed.rest))
        reference = [frame.decisions(path, copies) for path in target]
        error, last, start = 0.0, None, None
        for cause, paths in runs.items():
            used = [paths[name] for name in closed.network.inputs]
            if (
                last is not None
                and all(map(lambda a, b: a is b, used, last))
                and (cause == "noise" or not remembers.any())
            ):
                continue
            parts = [*(frame.data(path, copies) for path in used), np.ones((1, 1, 1)), *reference]
            known = np.concatenate(
                [np.broadcast_to(p, (len(step), p.shape[1], length)) for p in parts], axis=1
            )
            forms = [step, watched]
            if cause == "drift":  # a predictor without bias would always be at rest
                forms = [_resting(each, closed, rest, remembers) for each in forms]
            if cause != "noise":
                start = _steady_start(forms[0][..., closed.state], rest, known, settling)
            run = np.concatenate([_states(forms[0], closed, start, known), known], axis=1)
            following = forms[1][:, : closed.size, : closed.known.stop] @ run
            energies[cause] += np.square(following - error).sum()
            error, last = following, used
        squares += np.square(error).sum((0, 1))
        size = max(size, abs(reference[0]).max())
        for piece in np.array_split(run, 1 + len(step) * rows * length // _CHUNK, axis=2):
            seen = watched[..., : closed.known.stop] @ piece
            np.add.at(moments, modes[copies], seen @ seen.mT / length)

    variances, axes = np.linalg.eigh(moments * _allowance(squares, 2 * settling))
    kept = (variances > np.maximum(_ROUNDING * variances[:, -1:], (_ROUNDING * size) ** 2)).any(0)
    factor = (axes * np.sqrt(np.maximum(variances, 0))[:, None])[..., kept]
    total = sum(energies.values())
    shares = {cause: energy / total for cause, energy in energies.items()} if total else {"drift": 1.0}
    return Drive(np.zeros((frame.count, closed.state.stop, factor.shape[2])), factor, shares)


def _resting(forms: np.ndarray, closed: Closed, rest: np.ndarray, chosen: np.ndarray) -> np.ndarray:
    """The forms with the chosen states replaced by their values at rest."""
    forms, columns = forms.copy(), np.flatnonzero(chosen)
    forms[..., closed.known] += forms[..., columns] @ rest[:, columns]
    forms[..., columns] = 0
    return forms


def _steady_start(F: np.ndarray, rest: np.ndarray, known: np.ndarray, span: int) -> np.ndarray:
    span = min(span, known.shape[2] - 1)
    slope = (known[..., [span]] - known[..., :1]) / max(span, 1)
    return rest @ known[..., :1] - np.linalg.solve(np.eye(F.shape[1]) - F, rest @ slope)


def _states(step: np.ndarray, closed: Closed, start: np.ndarray | None, known: np.ndarray) -> np.ndarray:
    """The linear recursion over all samples, by doubling."""
    states = np.concatenate([start, step[..., closed.known] @ known[..., :-1]], axis=2)
    power, shift = step[..., closed.state], 1
    while shift < states.shape[2] and abs(power).max(initial=0) > 1e-18:
        states[..., shift:] += power @ states[..., :-shift]
        power, shift = power @ power, 2 * shift
    return states


def _allowance(squares: np.ndarray, settling: int) -> float:
    """How much larger the mean square can be once a burn-in is left out, as any measurement does."""
    longest = min(max(len(squares) // 10, settling, 50), len(squares) // 2)
    averages = np.cumsum(squares[::-1])[::-1] / np.arange(len(squares), 0, -1)
    return float(averages[: longest + 1].max() / averages[0]) if averages[0] else 1.0


def at_any_frequency(
    closed: Closed, frame: Frame, inputs: Inputs, data: np.ndarray | None, regularized: bool
) -> Drive:
    """The target moves by z. The state is measured from its rest for the sample before, which z moves too."""
    assert inputs.drift is not None
    size, columns = closed.size, closed.step.shape[2]
    x, h, g = (np.eye(columns, size, -at.start) for at in (closed.target, closed.smooth, closed.gradient))
    lead = inputs.signals[inputs.main].mean
    moving = [at for name, at in closed.inputs.items() if name != ONE and inputs.signals[name].mean is lead]
    if not moving:
        raise CertificateError(
            f"The decision does not depend on '{inputs.main}', so it cannot follow a drift."
        )
    u = np.sum([np.eye(columns, at.stop - at.start, -at.start) for at in moving], axis=0)

    # At an optimizer g* = h* + By*. Every watched signal must rest at zero wherever that holds.
    optimality = (g - h).T - frame.sectors["data"].centre @ (u.T / len(moving) if data is None else data)
    free = np.concatenate([u, x, h, *[g] * regularized], axis=1)
    resting, tied = closed.at_rest(closed.watched) @ free, optimality @ free
    if abs(resting - resting @ np.linalg.pinv(tied) @ tied).max() > AT_REST * max(abs(resting).max(), 1):
        raise not_at_rest()

    def moved(change: np.ndarray) -> np.ndarray:
        """The change of the state at rest, with the least change of the input that goes with this one."""
        change = change - u @ np.linalg.pinv(optimality @ u) @ optimality @ change
        return closed.rest @ change[..., closed.known, :]

    def matters(change: np.ndarray) -> bool:
        return bool(abs(change).max(initial=0) > 1e-10 * abs(shift).max(initial=0))

    slopes, probe = frame.sectors["gradient"], None
    z = inputs.drift * np.eye(size) if not inputs.drift.ndim else frame.direction(inputs.drift)
    shift = moved(x + h @ slopes.centre)
    presumes = u.shape[1] > size or (regularized and matters(moved(g @ slopes.centre)))
    if slopes.left is not None and matters(spread := moved(h @ slopes.left)):
        shift, probe = np.concatenate([shift @ z, spread], axis=2), slopes.right @ z
    else:
        shift = shift @ z
    step, watched = (-forms[..., closed.state] @ shift for forms in (closed.step, closed.watched))
    return Drive(step, watched, {"drift": 1.0}, not inputs.drift.ndim, probe, presumes)


def not_at_rest() -> CertificateError:
    return CertificateError(
        "This loop does not come to rest at the optimizer, so its error depends on where the mean is, and not on "
        "its drift alone. Give the mean's path in place of drift."
    )
