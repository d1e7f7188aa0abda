"""A mean-square certificate: what it says, its check, and its file."""

from __future__ import annotations

import math
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Self

from tvsim.design.display import Described, Description
from tvsim.errors import CertificateError
from tvsim.mean_square import storage
from tvsim.mean_square.decay import PRECISION, decay_of, decays_at
from tvsim.mean_square.proof import Proof, broken
from tvsim.storage.documents import blame
from tvsim.storage.files import PathLike

OUTDATED = (
    "This certificate has version 1. Some of those state a bound that a run exceeds, and a file cannot show whether "
    "it is one of them. It should be computed again with tvsim.certify."
)
#: A bound is stated this much above what its proof gives, and another processor may find half of that more.
_ROUNDING = 1e-7


@dataclass(frozen=True, eq=False, repr=False)
class Certificate(Described):
    """A proved bound on the root-mean-square error of a loop, as `certify` returns it.

    Attributes
    ----------
    bound : float
        The root of the time average of E‖xₖ − x*ₖ‖² is at most this.
    shares : dict
        The shares of "noise", "drift" and the predictor's "bias" in the bound's square. They add up to 1.
    decay : float
        With no noise and no drift, the error from a wrong start shrinks by this factor a sample, or faster. With
        `plant_gain` it is the slowest of several gains in the range.
    start : int
        The first sample that is covered, once windows have filled and a Kalman gain has settled.
    assumptions : tuple of str
        All that the bound rests on.
    estimated : tuple of str
        The inputs that are estimates, so that the bound is only as true as they are.
    proof : Proof
        The loop's matrices, the multipliers λ and the matrices X, which `verify` checks.
    offset : float or None
        How far the loop's rest can lie from the best decision, in root mean square over the stated mean. It is 0
        without a plant, and with the plant's own sensitivity. It is None where no best decision is known.
    other_proofs : tuple of Proof
        With `plant_gain`, those for the parts of the range that have a smaller bound.
    version : int
        That of its file. A certificate of version 1 may be false, and warns of it.

    Examples
    --------
    >>> loop = online_gradient(load_model("tracking", n=1), beta=0.5)
    >>> certify(loop, mean=0.0, covariance=3.0).save("loop.json")
    >>> round(load_certificate("loop.json").bound, 4)
    1.0
    """

    bound: float
    shares: dict[str, float]
    decay: float
    start: int
    assumptions: tuple[str, ...]
    estimated: tuple[str, ...]
    proof: Proof
    offset: float | None = None
    other_proofs: tuple[Proof, ...] = ()
    version: int = storage.FORMAT.version

    @classmethod
    def _of(cls, proofs: Sequence[Proof], causes: dict[str, float], **facts: Any) -> Self:
        """The first proof has the largest bound. `causes` divides its lag."""
        noise, lag = proofs[0].mean_squares()
        squares = {cause: lag * causes.get(cause, 0.0) for cause in storage.CAUSES}
        squares["noise"] += noise
        shares = {cause: float(square / (noise + lag or 1)) for cause, square in squares.items()}
        bound, decay = math.sqrt(noise + lag) * (1 + _ROUNDING), max(map(decay_of, proofs))
        return cls(bound, shares, decay, proof=proofs[0], other_proofs=tuple(proofs[1:]), **facts)

    def verify(self) -> bool:
        """Check the matrix inequalities again in NumPy, and the bound and the decay that follow from them.

        Returns
        -------
        bool
            True. A certificate that does not hold raises `CertificateError`, and one of version 1 warns.
        """
        self._check()
        if self.version == 1:
            warnings.warn(OUTDATED, stacklevel=2)
        return True

    def _check(self) -> None:
        for proof in (self.proof, *self.other_proofs):
            proved = math.sqrt(sum(proof.mean_squares()))
            if not self.bound >= proved * (1 + _ROUNDING / 2):
                raise broken(f"it states the bound {self.bound:.8g}, but proves {proved:.8g}")
            if not decays_at(proof, self.decay + PRECISION * (1 - self.decay)):
                raise broken("it states a faster decay than it proves")

    def to_dict(self) -> dict[str, Any]:
        """The certificate as plain data, which `from_dict` reads back. One of version 1 stays so."""
        return storage.encode(vars(self))

    @classmethod
    def from_dict(cls, stored: Mapping[str, Any]) -> Self:
        """Read what `to_dict` wrote, and verify it.

        Parameters
        ----------
        stored : dict
        """
        with storage.FORMAT.current(stored) as content:
            certificate = cls(**storage.decode(content))
            # The inequalities cannot tell whether they are still those of the loop, or the words still true.
            if content["checksum"] != certificate.to_dict()["checksum"]:
                raise CertificateError(
                    f"The certificate was changed after it was made. {certificate._fault()}Certify the loop again."
                )
            certificate.verify()
        return certificate

    def _fault(self) -> str:
        """What fails in a certificate that was changed, if it is small enough to find that out at once."""
        try:
            if sum(storage.checked_entries(each.system) for each in (self.proof, *self.other_proofs)) < 1e5:
                self._check()
        except CertificateError as fault:
            return f"{fault} "
        return ""

    def save(self, path: PathLike) -> None:
        """Write a JSON file, which `load_certificate` reads.

        Parameters
        ----------
        path : str or Path
        """
        storage.FORMAT.save(path, self.to_dict())

    def describe(self) -> Description:
        halving = math.log(0.5) / math.log(min(max(self.decay, 1e-9), 1 - 1e-15))
        shares = "noise {noise:.0%}, drift {drift:.0%}, predictor's bias {bias:.0%}".format(**self.shares)
        rows = [
            ("bound", f"{self.bound:.5g}"),
            ("shares", shares),
            ("decay", f"{self.decay:.5g} a sample, so a wrong start halves in {halving:.3g} samples"),
            ("holds from", f"sample {self.start}"),
            (
                "estimated",
                ", ".join(self.estimated) or "nothing: the noise and the mean are taken as you gave them",
            ),
        ]
        if self.offset:
            offset = f"{self.offset:.5g} from the loop's rest to the best decision, on top of the bound"
            rows.insert(1, ("offset", offset))
        warning = (OUTDATED,) if self.version == 1 else ()
        return "Certified bound on the root-mean-square error", rows, (*warning, *self.assumptions)

    def __repr__(self) -> str:
        offset = f", from a rest that is off by {self.offset:.5g}" if self.offset else ""
        return f"<Certificate: root-mean-square error at most {self.bound:.5g}{offset}>"


def load_certificate(path: PathLike) -> Certificate:
    """Read what `Certificate.save` wrote, and verify it.

    Parameters
    ----------
    path : str or Path

    Returns
    -------
    Certificate

    Raises
    ------
    CertificateError
        If the file was changed, or its inequalities do not hold.

    Examples
    --------
    >>> certify(online_gradient(load_model("tracking", n=1)), mean=0.0, covariance=3.0).save("loop.json")
    >>> load_certificate("loop.json")
    <Certificate: root-mean-square error at most 1>
    """
    with blame(path):
        return Certificate.from_dict(storage.FORMAT.read(path))
