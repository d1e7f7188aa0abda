"""What drives the error: white noise, and a path that is known. `drift` has the paths that are not."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from tvsim.mean_square.closing import LARGEST_CHECK, STATIC, Closed, Pair, too_large
from tvsim.mean_square.frame import Frame
from tvsim.mean_square.inputs import FORECAST, Inputs
from tvsim.mean_square.matrices import root_and_whitener
from tvsim.mean_square.proof import Lure, Proof
from tvsim.mean_square.target import AT_REST, Path, output_at_rest

_CHUNK = 4_000_000
_ROUNDING = 1e-14


class Opening(NamedTuple):
    """The first samples of a known drive, which a measurement may leave out as its burn-in."""

    length: int
    #: For some copies of the equations, their modes, the matrices that give z, and the signals that those take.
    pieces: list[tuple[np.ndarray, np.ndarray, np.ndarray]]

    def allowance(self, proof: Proof) -> float:
        """By how much the average of zᵀΓz can grow when a burn-in is left out."""
        Gamma = proof.supplies()[1]
        factors = [1.0]
        for weights in Gamma[:, None] if proof.system.is_range else [Gamma]:
            supplies = sum(((M.mT @ weights[at] @ M @ run) * run).sum((0, 1)) for at, M, run in self.pieces)
            if (mean := np.einsum("mii", weights).sum()) > 0:
                factors.append(_largest_tail(supplies / mean, self.length))
        return max(factors)


class Drive(NamedTuple):
    """The columns of z and f in the next state and in the watched signals, and how the lag that they cause divides."""

    step: np.ndarray
    watched: np.ndarray
    shares: dict[str, float]
    opening: Opening | None = None
    any_direction: bool = False
    #: The size of f, and the sides of the products that bound it, as forms in (z, f).
    unknowns: int = 0
    factors: Sequence[np.ndarray] = ()
    #: What had to be assumed of the mean besides the target's drift, in sentences.
    presumes: tuple[str, ...] = ()
    #: Whether a path shows in the watched signals by more than the error of its optimizers.
    is_off_rest: bool = False


def lure(closed: Closed, frame: Frame, inputs: Inputs, drive: Drive, typical: Closed) -> Lure:
    """The system to prove. The `typical` loop's speed sets the burn-in."""
    covariances = {name: inputs.signals[name].covariance for name in closed.network.inputs}
    roots = {name: frame.noise(_covering(np.asarray(each), typical)) for name, each in covariances.items()}

    def columns(forms: np.ndarray, driven: np.ndarray) -> np.ndarray:
        noise = [forms[..., closed.inputs[name]] @ root for name, root in roots.items()]
        return np.concatenate([forms[..., closed.state], *noise, driven, forms[..., closed.v]], axis=2)

    step, watched = columns(closed.step, drive.step), columns(closed.watched, drive.watched)
    if step.shape[2] > LARGEST_CHECK:
        raise too_large(f"its matrix inequality has {step.shape[2]:,} rows")
    own = [columns(np.zeros((len(step), each.shape[1], closed.v.stop)), each) for each in drive.factors]
    error, probes, factors = np.split(watched, np.cumsum([closed.x.shape[1], closed.probes.shape[1]]), axis=1)
    return Lure(
        step,
        error,
        probes,
        sum(root.shape[2] for root in roots.values()),
        drive.any_direction,
        np.concatenate([factors, *own], axis=1),
        (*closed.pairs, *[Pair()] * len(own)),
        tuple(call.kind in STATIC for call in closed.calls),
        drive.unknowns,
    )


def along_path(closed: Closed, frame: Frame, inputs: Inputs, target: Path) -> Drive:
    """Run the loop on the known signals with v = 0. What it then shows in the watched signals is z.

    The run starts as if the path had always moved as it does at first.
    """
    length, signals = inputs.length, inputs.signals
    runs = {"drift": {name: each.mean for name, each in signals.items()}}
    runs["bias"] = dict(runs["drift"])
    runs["noise"] = {name: each.recorded for name, each in signals.items()}
    if FORECAST in signals and signals[FORECAST].mean.shape[1] == signals[inputs.main].mean.shape[1]:
        runs["drift"][FORECAST] = signals[inputs.main].mean
    remembers = np.flatnonzero(closed.upstream[closed.network.states])

    rows, modes = closed.watched.shape[1], frame.modes
    moments, terms = np.zeros((frame.count, rows, rows)), np.zeros((frame.count, rows))
    energies, opening = dict.fromkeys(runs, 0.0), []
    together = max(_CHUNK // (length * (closed.known.stop + rows)), 1)
    for copies in (slice(start, start + together) for start in range(0, len(modes), together)):
        step, watched, rest = (each[modes[copies]] for each in (closed.step, closed.watched, closed.rest))
        reference = [frame.decisions(path, copies) for path in target]
        reference.append(output_at_rest(closed, inputs, target).T[None])
        error, last, start = 0.0, None, None
        # Each cause's share is what its run changes in the error of the run before.
        for cause, paths in runs.items():
            used = [paths[name] for name in closed.network.inputs]
            is_same = last is not None and all(map(lambda a, b: a is b, used, last))
            if is_same and (cause == "noise" or not len(remembers)):
                continue
            parts = [*(frame.data(path, copies) for path in used), np.ones((1, 1, 1)), *reference]
            known = np.hstack([np.broadcast_to(part, (len(step), part.shape[1], length)) for part in parts])
            forms = [step, watched]
            if cause == "drift":  # a predictor without bias would always be at rest
                forms = [_resting(each, closed, rest, remembers) for each in forms]
            if cause != "noise":
                start = _steady_start(forms[0][..., closed.state], rest, known, _settling(closed, length))
            run = np.concatenate([_states(forms[0], closed, start, known), known], axis=1)
            following = forms[1][:, : closed.x.shape[1], : closed.known.stop] @ run
            energies[cause] += np.square(following - error).sum()
            error, last = following, used
        shown = watched[..., : closed.known.stop]
        for piece in np.array_split(run, 1 + len(step) * rows * length // _CHUNK, axis=2):
            seen = shown @ piece
            np.add.at(moments, modes[copies], seen @ seen.mT / length)
        np.add.at(terms, modes[copies], np.square(abs(shown) @ abs(run).max(2)[..., None])[..., 0])
        opening.append((modes[copies], shown, run[..., : burn_in(closed, length)].copy()))

    squares = moments.diagonal(0, 1, 2)
    matters = squares > _ROUNDING**2 * terms
    factor, whitener = root_and_whitener(moments * matters[:, None] * matters[..., None])
    total = sum(energies.values())
    return Drive(
        np.zeros((frame.count, closed.state.stop, factor.shape[2])),
        factor,
        {cause: energy / total for cause, energy in energies.items()} if total else {"drift": 1.0},
        Opening(length, [(at, whitener[at] @ shown, run) for at, shown, run in opening]),
        is_off_rest=bool((squares > AT_REST**2 * terms + 1e-26 * terms.max(initial=0)).any()),
    )


def burn_in(closed: Closed, length: int) -> int:
    """The longest burn-in that a bound allows for: a tenth of the samples, or up to half of them in a slow loop."""
    return min(max(length // 10, 2 * _settling(closed, length), 50), length // 2)


def _settling(closed: Closed, length: int) -> int:
    return int(min(5 / max(1 - closed.radius, 1e-9), length))


def _largest_tail(first: Any, length: int) -> float:
    """The largest average that is left of a series with an average of one, once some of its `first` entries go."""
    gone = np.cumsum(first)
    return float(((length - gone) / (length - 1 - np.arange(len(gone)))).max(initial=1))


def _covering(covariance: np.ndarray, closed: Closed) -> np.ndarray:
    """For one covariance a sample, a multiple of their average that is above the average after every burn-in."""
    if covariance.ndim < 3:
        return covariance
    length, average = len(covariance), covariance.mean(0)
    whitener = root_and_whitener(average)[1]
    gone = np.cumsum(whitener @ covariance[: burn_in(closed, length)] @ whitener.T, axis=0)
    least = np.linalg.eigvalsh(gone).min(1, initial=length)
    return average * _largest_tail(np.diff(least, prepend=0), length)


def _resting(forms: np.ndarray, closed: Closed, rest: np.ndarray, chosen: np.ndarray) -> np.ndarray:
    """The forms with the chosen states replaced by their values at rest."""
    forms = forms.copy()
    forms[..., closed.known] += forms[..., chosen] @ rest[:, chosen]
    forms[..., chosen] = 0
    return forms


def _steady_start(F: np.ndarray, rest: np.ndarray, known: np.ndarray, span: int) -> np.ndarray:
    """Behind a ramp, the state lags its rest by (I − F)⁻¹ times the rest's slope."""
    span = min(span, known.shape[2] - 1)
    slope = (known[..., [span]] - known[..., :1]) / max(span, 1)
    return rest @ known[..., :1] - np.linalg.solve(np.eye(F.shape[1]) - F, rest @ slope)


def _states(step: np.ndarray, closed: Closed, start: np.ndarray | None, known: np.ndarray) -> np.ndarray:
    """The linear recursion over all samples, by doubling."""
    states = np.concatenate([start, step[..., closed.known] @ known[..., :-1]], axis=2)
    power, shift, sizes = step[..., closed.state], 1, abs(states).max(2, initial=0)[..., None]
    while shift < states.shape[2] and (abs(power) @ sizes > 1e-18 * sizes).any():
        states[..., shift:] += power @ states[..., :-shift]
        power, shift, sizes = power @ power, 2 * shift, sizes + abs(power) @ sizes
    return states
