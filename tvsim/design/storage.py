"""Designs as versioned JSON."""

import hashlib
import json
import math
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

from tvsim.design.inputs import as_nonnegative
from tvsim.design.loop import CertificateError, Multipliers, make_loop
from tvsim.design.schedule import Schedule, as_schedule
from tvsim.errors import InputError
from tvsim.files import PathLike, atomic_path

if TYPE_CHECKING:
    from tvsim.design.certificate import Design

FORMAT = "tvsim design"
VERSION = 1
_SHAPES = ("Q0", "Q1", "R0", "R1")


def encode(design: "Design") -> dict[str, Any]:
    loop = design.loop
    shapes = [shape.item() if loop.scalar else shape.tolist() for shape in loop.shapes]
    stored = {
        "format": FORMAT,
        "version": VERSION,
        "bound": design.bound,
        "solver_bound": design.solver_bound,
        "method": design.method,
        "recipe": design.recipe,
        "scheduled": design.scheduled,
        "estimated": list(design.estimated),
        "notes": list(design.notes),
        "zeta_p": loop.zeta_p,
        "zeta_c": loop.zeta_c,
        "drift": loop.drift,
        "multipliers": [proof._asdict() for proof in design.multipliers],
        **dict(zip(_SHAPES, shapes, strict=True)),
        "schedule": {name: part.tolist() for name, part in design.gain._asdict().items()},
    }
    return {**stored, "checksum": _checksum(stored)}


def decode(kind: type["Design"], stored: Mapping[str, Any]) -> "Design":
    if not isinstance(stored, Mapping) or stored.get("format") != FORMAT:
        raise InputError("This is not a tvsim design. Give what Design.save or Design.to_dict wrote.")
    if stored.get("version") != VERSION:
        raise InputError(
            f"This design has format version {stored.get('version')!r}, and this tvsim reads version "
            f"{VERSION}. Upgrade tvsim."
        )
    try:
        design = _build(kind, stored)
        if not math.isclose(stored["bound"], design.bound, rel_tol=1e-12):
            raise CertificateError(
                f"The stored bound is {stored['bound']:.9g}, but its proof gives {design.bound:.9g}. "
                "Design the gain again."
            )
        # The proof cannot notice an edit of the recipe or of the assumptions.
        if stored["checksum"] != _checksum({key: stored[key] for key in stored if key != "checksum"}):
            raise CertificateError("This design was edited after it was saved. Design the gain again.")
    except (KeyError, TypeError, OverflowError) as error:
        reason = f"{error} is missing" if isinstance(error, KeyError) else str(error)
        raise InputError(f"This design is damaged: {reason}. Design the gain again.") from None
    return design


def write(design: "Design", path: PathLike) -> None:
    entries = [f" {json.dumps(key)}: {json.dumps(value)}" for key, value in encode(design).items()]
    with atomic_path(path) as scratch:
        scratch.write_text("{\n" + ",\n".join(entries) + "\n}\n", encoding="utf-8")


def read(path: PathLike) -> Any:
    try:
        return json.loads(Path(path).read_bytes())  # json finds the encoding, as an editor may change it
    except OSError as error:
        raise InputError(f"{error.strerror}. Check the path.") from None
    except (ValueError, RecursionError) as error:
        raise InputError(f"This is not JSON ({error}). Give a file that Design.save wrote.") from None


def _build(kind: type["Design"], stored: Mapping[str, Any]) -> "Design":
    shapes = {name: stored[name] for name in _SHAPES}
    claimed = stored["solver_bound"]
    return kind(
        loop=make_loop(shapes, stored["zeta_p"], stored["zeta_c"], stored["drift"]),
        gain=as_schedule([stored["schedule"][name] for name in Schedule._fields]),
        multipliers=tuple(
            Multipliers(*(as_nonnegative(name, proof[name]) for name in Multipliers._fields))
            for proof in stored["multipliers"]
        ),
        method=str(stored["method"]),
        recipe=stored["recipe"],
        scheduled=bool(stored["scheduled"]),
        estimated=tuple(map(str, stored["estimated"])),
        notes=tuple(map(str, stored["notes"])),
        solver_bound=None if claimed is None else as_nonnegative("solver_bound", claimed),
    )


def _checksum(stored: Mapping[str, Any]) -> str:
    return hashlib.sha256(json.dumps(stored, sort_keys=True).encode()).hexdigest()
