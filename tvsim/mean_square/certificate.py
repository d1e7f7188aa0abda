"""A mean-square certificate: what it says, its check, and its file."""

import hashlib
import json
import math
from collections.abc import Mapping
from dataclasses import dataclass, fields
from typing import Any, Self

import numpy as np

from tvsim.design.display import as_html, as_text
from tvsim.errors import CertificateError
from tvsim.mean_square.proof import Lure, Proof
from tvsim.storage.files import PathLike
from tvsim.storage.formats import Format

FORMAT = Format("mean-square certificate", "tvsim-certificate", "`Certificate.save`")
CAUSES = ("noise", "drift", "bias")
#: A bound is stated this much above what its proof gives, and another processor may find half of that more.
_ROUNDING = 1e-7


@dataclass(frozen=True, eq=False, repr=False)
class Certificate:
    """A proved bound on the root-mean-square error of a loop, as `certify` returns it.

    Attributes
    ----------
    bound : float
        The root of the time average of E‖xₖ − x*ₖ‖² is at most this.
    shares : dict
        The shares of "noise", "drift" and the predictor's "bias" in the bound's square. They add up to 1.
    decay : float
        The effect of a wrong start shrinks by this factor a sample, or faster.
    start : int
        The first sample that is covered, once windows have filled and a Kalman gain has settled.
    assumptions : tuple of str
        All that the bound rests on.
    estimated : tuple of str
        The inputs that are estimates, so that the bound is only as true as they are.
    proof : Proof
        The loop's matrices, the multipliers λ and the matrices X, which `verify` checks.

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

    @classmethod
    def _of(cls, proof: Proof, causes: dict[str, float], **facts: Any) -> Self:
        """`causes` divides the lag."""
        noise, lag = proof.mean_squares()
        squares = {cause: noise * (cause == "noise") + lag * causes.get(cause, 0.0) for cause in CAUSES}
        shares = {cause: float(square / (noise + lag or 1)) for cause, square in squares.items()}
        return cls(math.sqrt(noise + lag) * (1 + _ROUNDING), shares, proof.decay(), proof=proof, **facts)

    def verify(self) -> bool:
        """Check the matrix inequalities again in NumPy, and the bound and the decay that follow from them.

        Returns
        -------
        bool
            True. A certificate that does not hold raises `CertificateError`.
        """
        proved = math.sqrt(sum(self.proof.mean_squares()))
        if not self.bound >= proved * (1 + _ROUNDING / 2):
            raise CertificateError(
                f"The certificate does not hold: it states the bound {self.bound:.8g}, but proves {proved:.8g}."
            )
        if not self.decay >= self.proof.decay() - 1e-3 * (1 - self.decay):
            raise CertificateError("The certificate does not hold: it states a faster decay than it proves.")
        return True

    def to_dict(self) -> dict[str, Any]:
        """The certificate as plain data, which `from_dict` reads back."""
        system, multipliers, storages = self.proof
        stored = {each.name: getattr(self, each.name) for each in fields(self) if each.name != "proof"}
        stored |= {"noises": system.noises, "any_direction": system.any_direction}
        arrays = (*system[:3], multipliers, *storages)
        stored |= {
            key: {"shape": each.shape, "values": each.ravel().tolist()}
            for key, each in zip(_ARRAYS, arrays, strict=True)
        }
        stored = json.loads(json.dumps(stored))
        return FORMAT.stamp | stored | {"checksum": _checksum(stored)}

    @classmethod
    def from_dict(cls, stored: Mapping[str, Any]) -> Self:
        """Read what `to_dict` wrote, and verify it.

        Parameters
        ----------
        stored : dict
        """
        with FORMAT.current(stored) as content:
            return cls._read(content)

    @classmethod
    def _read(cls, content: Mapping[str, Any]) -> Self:
        arrays = (np.array(content[key]["values"], float).reshape(content[key]["shape"]) for key in _ARRAYS)
        step, error, probes, multipliers, first, second = arrays
        system = Lure(step, error, probes, int(content["noises"]), bool(content["any_direction"]))
        certificate = cls(
            float(content["bound"]),
            {cause: float(content["shares"][cause]) for cause in CAUSES},
            float(content["decay"]),
            int(content["start"]),
            tuple(map(str, content["assumptions"])),
            tuple(map(str, content["estimated"])),
            Proof(system, multipliers, (first, second)),
        )
        certificate.verify()
        # The inequalities cannot tell whether they are still those of the loop, or the words still true.
        if content["checksum"] != certificate.to_dict()["checksum"]:
            raise CertificateError("The certificate was changed after it was made. Certify the loop again.")
        return certificate

    def save(self, path: PathLike) -> None:
        """Write a JSON file, which `load_certificate` reads.

        Parameters
        ----------
        path : str or Path
        """
        FORMAT.save(path, self.to_dict())

    def _words(self) -> tuple[str, list[tuple[str, str]], tuple[str, ...]]:
        halving = math.log(0.5) / math.log(min(max(self.decay, 1e-9), 1 - 1e-15))
        rows = [
            ("bound", f"{self.bound:.5g}"),
            (
                "shares",
                "noise {noise:.0%}, drift {drift:.0%}, predictor's bias {bias:.0%}".format(**self.shares),
            ),
            ("decay", f"{self.decay:.5g} a sample, so a wrong start halves in {halving:.3g} samples"),
            ("holds from", f"sample {self.start}"),
            ("estimated", ", ".join(self.estimated) or "nothing"),
        ]
        return "Certified bound on the root-mean-square error", rows, self.assumptions

    def __repr__(self) -> str:
        return f"<Certificate: root-mean-square error at most {self.bound:.5g}>"

    def __str__(self) -> str:
        return as_text(*self._words())

    def _repr_html_(self) -> str:
        return as_html(*self._words())


_ARRAYS = ("step", "error", "probes", "multipliers", "X_fluctuation", "X_expectation")


def _checksum(content: Mapping[str, Any]) -> str:
    return hashlib.sha256(json.dumps(content, sort_keys=True).encode()).hexdigest()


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
    """
    with FORMAT.loading(path) as content:
        return Certificate._read(content)
