"""The rules by which CI compares the public names with the releases'."""

import runpy
from pathlib import Path

import numpy as np
import pytest

import tvsim

pytest.importorskip("griffe")
CHECK = runpy.run_path(str(Path(__file__).parents[1] / ".ci" / "public_names.py"))


def interface(signature):
    return {"f": CHECK["parameters"](eval(f"lambda {signature}: 0"))}


@pytest.mark.parametrize(
    ("old", "new", "broken"),
    [
        ("seen, surprise, missing", "seen, innovation, missing", True),
        ("seen, surprise, missing", "seen, innovation=0, missing=0, *, surprise=0", False),
        ("a, b=1", "a, c=1, b=1", True),
        ("a, b=1", "a, *, b=1", True),
        ("a, b=1", "a, b", True),
        ("a, b=1", "a, **options", True),
        ("a, **options", "a", True),
        ("a, b=1, **kwargs", "a, b=2, c=3, **options", False),
    ],
)
def test_a_change_of_arguments_is_a_break_if_an_old_call_fails(old, new, broken):
    assert bool([*CHECK["breaks"](interface(old), interface(new))]) == broken


def test_inherited_methods_and_properties_are_public():
    released = CHECK["members"](tvsim.Level)
    assert {"advance", "feedthrough", "dynamics"} <= released.keys() and "_trend" not in released
    without = {name: each for name, each in released.items() if name != "advance"}
    assert [*CHECK["breaks"](released, without)] == ["advance: removed"]


@pytest.mark.parametrize("forecaster", [tvsim.Level, tvsim.DampedTrend])
def test_advance_takes_the_innovation_under_either_name(forecaster):
    zero, block = np.zeros(1), forecaster(1, gain=0.5)
    state = {"base": zero, "swing": zero, "slope": zero, "seen": zero + 9, "missing": zero}
    for name in ("surprise", "innovation"):
        following = block.advance(**state, **{name: zero + 4})
        assert following["base"] == pytest.approx(2) and following["seen"] == 10
