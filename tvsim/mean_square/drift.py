"""A target that moves at any frequency, of whose moves only the size is known.

The state is measured from its rest for the present mean. From one sample to the next, that rest shifts with the
changes of the inputs, of the target (δ), of its gradient h* and of the push ν = −Δg* of an active limit. Optimality
ties these together. What the known drive z leaves open is an unknown drive f, which products bound:

    Δh* lies in the gradient's sector about δ,        ⟨δ, ν⟩ ≥ 0, since a subgradient is monotone.
"""

import numpy as np

from tvsim.blocks.block import spans
from tvsim.errors import CertificateError
from tvsim.mean_square.closing import ONE, Closed
from tvsim.mean_square.drives import Drive, Opening, burn_in
from tvsim.mean_square.frame import Frame
from tvsim.mean_square.inputs import Inputs
from tvsim.mean_square.matrices import generalized_inverse, root_and_whitener
from tvsim.mean_square.target import AT_REST

_UNLIMITED = "So does the target that it would have with no constraints and no regularizer."
_LEAST_CHANGE = "The mean moves no more than it must to move the target so."


class Moves:
    """The changes of the known columns that take one equilibrium to another. A change is a matrix of such columns.

    `data` is the form of the target's data, or None if they are the first input.
    """

    def __init__(
        self, closed: Closed, frame: Frame, inputs: Inputs, data: np.ndarray | None, regularized: bool
    ) -> None:
        self.closed, self.frame, self.inputs, self.regularized = closed, frame, inputs, regularized
        self.slopes, self.size = frame.sectors["gradient"], closed.size
        self.x, self.h, self.g = (closed.picks(at.start).T for at in closed.references)
        self.ports = {
            name: closed.picks(at.start, at.stop - at.start).T for name, at in closed.inputs.items()
        }
        lead = inputs.signals[inputs.main].mean
        moving = [at for name, at in self.ports.items() if name != ONE and inputs.signals[name].mean is lead]
        if not moving:
            raise CertificateError(
                f"The decision does not depend on '{inputs.main}', so it cannot follow a drift."
            )
        self.u = np.sum(moving, axis=0)
        B = frame.sectors["data"].centre
        optimality = closed.optimality(B, self.u.T / len(moving) if data is None else data)
        self.optimality = np.broadcast_to(optimality, (frame.count, *optimality.shape[1:]))
        inverse = generalized_inverse(self.optimality @ self.u)
        self.to_input = -self.u @ inverse @ self.optimality

        # Every watched signal must rest at zero, wherever the equilibrium is.
        scales = inverse @ self.slopes.centre
        self.pushes = self._led(self.g @ self.slopes.centre)
        self._require_rest(self._led(self.x), self._led(self.h @ self.slopes.centre))
        self._require_rest(self._led(self.u * abs(scales).sum(2)[:, None]), self._led(self.x))
        if regularized:
            self._require_rest(self.pushes, self._led(self.x))

    def _completed(self, change: np.ndarray) -> np.ndarray:
        """With the change of g* that optimality asks for; or that of h*, where g* stays zero."""
        return change + (-self.g if self.regularized else self.h) @ (self.optimality @ change)

    def _led(self, change: np.ndarray) -> np.ndarray:
        """With the least change of the first input that goes with it."""
        return self._completed(change + self.to_input @ change)

    def _require_rest(self, *changes: np.ndarray) -> None:
        closed, change = self.closed, np.concatenate(changes, axis=2)
        watched = closed.watched[:, : closed.x.shape[1] + closed.probes.shape[1]]
        terms = (closed.terms_at_rest(watched) @ abs(change)).sum(2, keepdims=True)
        # All rows are in units of x. One whose terms cancel already in its form keeps the others' rounding.
        if (abs(closed.at_rest(watched) @ change) > AT_REST * terms + 1e-12 * terms.max()).any():
            raise not_at_rest()

    @property
    def remembers_push(self) -> bool:
        """Whether a state's rest shifts with a limit's push while the target stays, as a memory of the data does."""
        own = self.closed.picks(0, len(self.closed.network.states))[None].repeat(self.frame.count, axis=0)
        terms = self.closed.terms_at_rest(own) @ (abs(self.pushes) + abs(self.x))
        shift = self.closed.at_rest(own) @ self.pushes
        return self.regularized and bool((abs(shift) > 1e-10 * terms.sum(2, keepdims=True)).any())

    def of_size(self, drift: np.ndarray, with_push: bool) -> Drive:
        """The target moves by z. `with_push`, the target without the limit does, and δ is no larger."""
        n, modes, spread = self.size, self.frame.count, self.slopes.left is not None
        length = float(np.linalg.norm(drift))
        direction = self.frame.direction(drift) if drift.ndim else length * np.eye(n)
        known = [direction.shape[-1], with_push]
        unknown = [n * spread, n * with_push, n * (spread and with_push)]
        z, spare, bend, own, own_bend = self._columns(*known, *unknown)
        z = direction @ z
        change, factors = self._sloped(z, bend)
        change = self._led(change)
        if with_push:
            inputs = change - (self.x @ self.x.T + self.h @ self.h.T + self.g @ self.g.T) @ change
            delta = z / 2 + own  # about the centre of the ball that ⟨δ, ν⟩ ≥ 0 leaves for it
            change, more = self._answer(inputs, delta, own_bend)
            # The spare entry of z makes up for what the drift has left, so it bounds δ too.
            whole = _padded(length * spare / (np.sqrt(modes) if drift.ndim else 1), n)
            part = 0 * z if drift.ndim else z
            factors += [*more, _product((part - delta, whole), (part + delta, whole))]
        presumes = (_UNLIMITED,) * with_push + (_LEAST_CHANGE,) * (self.u.shape[1] > n)
        drive = self._drive(change, factors, sum(unknown))
        return drive._replace(any_direction=not drift.ndim, presumes=presumes)

    def of_path(self, middle: "Moves") -> Drive:
        """The inputs change as on their paths, and the target follows. `middle` is that of a gain within the range.

        All that depends on the plant's gain is then affine in it, though the target itself is not.
        """
        n, length, signals = self.size, self.inputs.length, self.inputs.signals
        names = list(self.closed.network.inputs)
        every = np.zeros((length, 1))
        means = np.hstack([signals[name].mean + every for name in names])
        noises = np.hstack([signals[name].recorded - signals[name].mean + every for name in names])
        steps = np.diff(means, axis=0) if length > 1 else 0 * means
        series = np.hstack([np.vstack([steps, steps[-1:]])[:length], noises]).T
        root, whitener = root_and_whitener(series @ series.T / length)
        moving = bool(steps.any())
        unknown = [n * moving, n * (moving and self.slopes.left is not None)]
        z, own, bend = self._columns(root.shape[1], *unknown)
        ports = np.hstack([self.ports[name] for name in names])
        inputs, noise = (ports @ part @ z for part in np.split(root, 2))
        change = inputs
        factors: list[np.ndarray] = []
        if moving:
            undo = -generalized_inverse(middle.optimality @ (self.x + self.h @ self.slopes.centre))
            guess = undo @ middle.optimality @ inputs
            change, factors = self._answer(inputs, guess + own, bend, (undo, own))
            self._require_rest(change)
        drive = self._drive(change, factors, sum(unknown))
        first = series[None, :, : burn_in(middle.closed, length)]
        return drive._replace(
            step=drive.step + self.closed.step @ noise,
            watched=self.closed.watched @ noise,
            shares={"drift" if moving else "noise": 1.0},
            opening=Opening(length, [(np.zeros(1, int), whitener[None], first)]),
        )

    def _columns(self, *sizes: int) -> list[np.ndarray]:
        """The forms of groups of z and f."""
        identity = np.eye(sum(sizes))[None].repeat(self.frame.count, axis=0)
        return [identity[:, group] for group in spans(sizes)]

    def _sloped(self, delta: np.ndarray, bend: np.ndarray) -> tuple[np.ndarray, list[np.ndarray]]:
        """A change of x* with that of h*, and the product which says that `bend` is within the sector."""
        centre, left, right = self.slopes
        change = (self.x + self.h @ centre) @ delta
        if left is None or right is None:
            return change, []
        return change + self.h @ left @ bend, [_product((right @ delta - bend,), (right @ delta + bend,))]

    def _answer(
        self, inputs: np.ndarray, delta: np.ndarray, bend: np.ndarray, about: tuple[np.ndarray, ...] = ()
    ) -> tuple[np.ndarray, list[np.ndarray]]:
        """The change in which the target answers that of the inputs by δ, and the products that bound δ."""
        change, factors = self._sloped(delta, bend)
        push = self.optimality @ (inputs + change)  # −h* − B·data
        factors.append(_product((delta,), (push / abs(self.slopes.centre).max(),)))
        if about and not self.regularized:  # then ν = 0, and any product with it holds
            factors.append(_product((about[1],), (about[0] @ push,)))
        return self._completed(inputs + change), factors

    def _drive(self, change: np.ndarray, factors: list[np.ndarray], unknowns: int) -> Drive:
        closed = self.closed
        step = -closed.rest @ change[..., closed.known, :]
        watched = np.zeros((*closed.watched.shape[:2], step.shape[2]))
        return Drive(step, watched, {"drift": 1.0}, unknowns=unknowns, factors=factors)


def _product(first: tuple[np.ndarray, ...], second: tuple[np.ndarray, ...]) -> np.ndarray:
    """The rows of Σ⟨first, second⟩, for one or two pairs of signals."""
    rows = 2 * first[0].shape[1]
    return np.concatenate([_padded(np.concatenate(side, axis=1), rows) for side in (first, second)], axis=1)


def _padded(forms: np.ndarray, rows: int) -> np.ndarray:
    return np.pad(forms, ((0, 0), (0, rows - forms.shape[1]), (0, 0)))


def not_at_rest() -> CertificateError:
    return CertificateError(
        "This loop does not come to rest at the optimizer, so its error depends on where the mean is, and not on "
        "its drift alone. Give the mean's path in place of drift, and no plant_gain."
    )
