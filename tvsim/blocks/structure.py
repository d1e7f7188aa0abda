"""Blocks as JAX sees them: numbers that vary, and a structure that is compiled in."""

from collections.abc import Sequence
from functools import lru_cache
from typing import Any, NamedTuple

import jax
import numpy as np

from tvsim.compiler.parametric import Constant, twin
from tvsim.problems import Problem

_shape_of = lru_cache(maxsize=1024)(jax.ShapeDtypeStruct)  # shared, so that equal structures compare at once


class _Apart(NamedTuple):
    """A problem among the settings: its form, and the place of its first number."""

    form: Constant
    first: int


class Structure(NamedTuple):
    """All of some blocks but their numbers. Equal structures share compiled code.

    The leaves are those of the tree, and then the numbers of its problems.
    """

    tree: Any
    leaves: tuple[Constant | _Apart | jax.ShapeDtypeStruct, ...]

    @property
    def shapes(self) -> list[jax.ShapeDtypeStruct]:
        """Those of the numbers, which can stand in for them in a trace."""
        return [leaf for leaf in self.leaves if isinstance(leaf, jax.ShapeDtypeStruct)]

    def filled(self, numbers: Sequence[Any]) -> Any:
        supply, settings = iter(numbers), self.leaves[: self.tree.num_leaves]
        later = numbers[sum(isinstance(leaf, jax.ShapeDtypeStruct) for leaf in settings) :]

        def setting(leaf: Any) -> Any:
            if isinstance(leaf, _Apart):
                return twin(leaf.form.value, later[leaf.first :])
            return leaf.value if isinstance(leaf, Constant) else next(supply)

        return self.tree.unflatten(map(setting, settings))


def separate(blocks: Any, whole_problems: bool = False) -> tuple[Structure, list[np.ndarray]]:
    """Take a block, or a list of them, apart. With `whole_problems`, their problems are compiled in."""
    settings, tree = jax.tree.flatten(blocks)
    numbers, later, firsts = list[np.ndarray](), list[np.ndarray](), dict[int, int]()
    leaves: list[Any] = []
    for value in settings:
        if isinstance(value, Problem) and not whole_problems:
            form, own = value.apart
            if id(value) not in firsts:
                firsts[id(value)], later = len(later), later + own
            leaves.append(_Apart(form, firsts[id(value)]))
        elif (
            isinstance(value, float | np.floating | np.ndarray | jax.Array)
            and np.asarray(value).dtype.kind in "fiub"
        ):
            numbers.append(np.asarray(value))
            leaves.append(_shape_of(numbers[-1].shape, numbers[-1].dtype))
        else:
            leaves.append(Constant(value))
    leaves += [_shape_of(number.shape, number.dtype) for number in later]
    return Structure(tree, tuple(leaves)), numbers + later


def problems_of(system: Any) -> list[Problem]:
    """The problems among a block's settings."""
    return [each for each in jax.tree.leaves(system) if isinstance(each, Problem)]
