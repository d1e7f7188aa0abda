"""A design's fields as versioned JSON."""

import hashlib
import json
from collections.abc import Mapping
from typing import Any

from tvsim.design.loop import Multipliers, make_loop
from tvsim.design.schedule import Schedule, as_schedule
from tvsim.errors.checks import as_nonnegative
from tvsim.storage.formats import Format

FORMAT = Format(
    "tvsim design", "tvsim design", "GainDesign.save or GainDesign.to_dict", keys=("format", "version")
)
_SHAPES = ("Q0", "Q1", "R0", "R1")


def encode(fields: Mapping[str, Any], bound: float) -> dict[str, Any]:
    loop = fields["loop"]
    shapes = [shape.item() if loop.scalar else shape.tolist() for shape in loop.shapes]
    stored = {
        **FORMAT.stamp,
        "bound": bound,
        **{key: fields[key] for key in ("solver_bound", "method", "recipe", "scheduled")},
        **{key: list(fields[key]) for key in ("estimated", "notes")},
        **{"zeta_p": loop.zeta_p, "zeta_c": loop.zeta_c, "drift": loop.drift},
        "multipliers": [proof._asdict() for proof in fields["multipliers"]],
        **dict(zip(_SHAPES, shapes, strict=True)),
        "schedule": {name: part.tolist() for name, part in fields["gain"]._asdict().items()},
    }
    return {**stored, "checksum": checksum(stored)}


def decode(stored: Mapping[str, Any]) -> dict[str, Any]:
    shapes, claimed = {name: stored[name] for name in _SHAPES}, stored["solver_bound"]
    return {
        "loop": make_loop(shapes, stored["zeta_p"], stored["zeta_c"], stored["drift"]),
        "gain": as_schedule([stored["schedule"][name] for name in Schedule._fields]),
        "multipliers": tuple(
            Multipliers(*(as_nonnegative(proof[name], name) for name in Multipliers._fields))
            for proof in stored["multipliers"]
        ),
        "method": str(stored["method"]),
        "recipe": stored["recipe"],
        "scheduled": bool(stored["scheduled"]),
        **{key: tuple(map(str, stored[key])) for key in ("estimated", "notes")},
        "solver_bound": None if claimed is None else as_nonnegative(claimed, "solver_bound"),
    }


def checksum(stored: Mapping[str, Any]) -> str:
    """Of all entries but the checksum itself. It catches edits that the proof cannot notice."""
    entries = {key: value for key, value in stored.items() if key != "checksum"}
    return hashlib.sha256(json.dumps(entries, sort_keys=True).encode()).hexdigest()
