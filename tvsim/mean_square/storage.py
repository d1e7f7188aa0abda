"""A certificate's fields as versioned JSON.

Version 2 added the products, the noise's own multipliers, the proofs for a range of gains, and the offset.
"""

import json
from collections.abc import Mapping
from typing import Any

import numpy as np

from tvsim.design.storage import checksum
from tvsim.mean_square.closing import LARGEST_CHECK, Pair
from tvsim.mean_square.proof import Lure, Proof
from tvsim.storage.formats import Format

CAUSES = ("noise", "drift", "bias")
_FACTS = ("bound", "shares", "decay", "start", "assumptions", "estimated")
_ARRAYS = ("step", "error", "probes", "multipliers", "X_fluctuation", "X_expectation")
_NEW_ARRAYS = ("factors", "noise_multipliers", "products")
_NEW_SETTINGS = ("paired", "static", "unknowns", "is_range")


def _from_version_1(content: Mapping[str, Any]) -> dict[str, Any]:
    """Its proof is one with no products, in which the noise has no multipliers of its own."""
    modes, _, width = content["step"]["shape"]
    return {
        **content,
        "factors": {"shape": [modes, 0, width], "values": []},
        "noise_multipliers": content["multipliers"],
        "products": {"shape": [0], "values": []},
        "static": [False] * len(content["multipliers"]["values"]),
        **{"paired": [], "unknowns": 0, "is_range": False, "offset": None, "other_proofs": []},
    }


FORMAT = Format("mean-square certificate", "tvsim-certificate", "`Certificate.save`", (_from_version_1,))


def encode(fields: Mapping[str, Any]) -> dict[str, Any]:
    stored = {key: fields[key] for key in _FACTS} | _encoded(fields["proof"])
    if fields["version"] == 1:  # written as the present version, it would lose its warning
        stored = {key: value for key, value in stored.items() if key not in _NEW_ARRAYS + _NEW_SETTINGS}
    else:
        stored |= {"offset": fields["offset"], "other_proofs": list(map(_encoded, fields["other_proofs"]))}
    stored = json.loads(json.dumps(stored))
    # An earlier release's proof must not pass for one of this release.
    is_current = fields["version"] == FORMAT.version
    stamp = FORMAT.stamp if is_current else {"kind": FORMAT.kind, "format_version": fields["version"]}
    return stamp | stored | {"checksum": checksum(stored)}


def decode(content: Mapping[str, Any]) -> dict[str, Any]:
    return {
        "bound": float(content["bound"]),
        "shares": {cause: float(content["shares"][cause]) for cause in CAUSES},
        "decay": float(content["decay"]),
        "start": int(content["start"]),
        "assumptions": tuple(map(str, content["assumptions"])),
        "estimated": tuple(map(str, content["estimated"])),
        "proof": _decoded(content),
        "offset": None if content["offset"] is None else float(content["offset"]),
        "other_proofs": tuple(map(_decoded, content["other_proofs"])),
        "version": int(content["format_version"]),
    }


def checked_entries(system: Lure) -> int:
    """The size of the matrices that a check builds."""
    return len(system.step) * system.step.shape[2] ** 2


def _encoded(proof: Proof) -> dict[str, Any]:
    system = proof.system
    arrays = [*system.rows[:3], proof.multipliers, *proof.storages]
    arrays += [system.factors, proof.noise_multipliers, proof.products]
    stored = {key: system._asdict()[key] for key in ("noises", "any_direction", *_NEW_SETTINGS)}
    for key, array in zip(_ARRAYS + _NEW_ARRAYS, arrays, strict=True):
        stored[key] = {"shape": array.shape, "values": array.ravel().tolist()}
    return stored


def _decoded(content: Mapping[str, Any]) -> Proof:
    """An empty array can claim any shape, so the shapes are checked before anything is built from them."""
    arrays = [
        np.array(content[key]["values"], float).reshape(content[key]["shape"])
        for key in _ARRAYS + _NEW_ARRAYS
    ]
    step, error, probes, multipliers, first, second, factors, noise_multipliers, products = arrays
    system = Lure(
        step,
        error,
        probes,
        int(content["noises"]),
        bool(content["any_direction"]),
        factors,
        tuple(Pair(int(later), int(earlier), float(ratio)) for later, earlier, ratio in content["paired"]),
        tuple(map(bool, content["static"])),
        int(content["unknowns"]),
        bool(content["is_range"]),
    )
    (modes, states, width), calls = step.shape, (len(system.static),)
    if (
        any(rows.ndim != 3 or rows.shape[::2] != (modes, width) for rows in system.rows)
        or any(X.shape != (modes, X.shape[1], X.shape[1]) for X in (first, second))
        or not multipliers.shape == noise_multipliers.shape == calls
        or products.shape != (len(system.paired),)
        or min(system.noises, system.unknowns) < 0
        or system.noises + system.unknowns > width - states - probes.shape[1]
        or not all(-1 <= call < len(system.static) for pair in system.paired for call in pair[:2])
        or not modes * error.shape[1]
        or (system.is_range and modes != 2)
    ):
        raise ValueError("the shapes of its matrices do not fit together")
    entries = sum(array.size for array in arrays)
    if max(width, *(rows.shape[1] / 4 for rows in system.rows)) > LARGEST_CHECK or (
        max(checked_entries(system), modes) > max(LARGEST_CHECK**2, 50 * entries)
    ):
        raise ValueError(
            f"its {modes:,} matrix inequalities of {width:,} rows are more than a certificate has"
        )
    return Proof(system, multipliers, (first, second), noise_multipliers, products)
