"""A long vector that follows the sample, stated piece by piece."""

from collections.abc import Mapping, Sequence
from itertools import groupby
from typing import Any

import numpy as np

from tvsim.compiler.arrays import Array, namespace, spread
from tvsim.compiler.loops import end_to_end
from tvsim.compiler.parametric import Parametric
from tvsim.problems.symbolic.evaluate import Formula, evaluate
from tvsim.problems.symbolic.graph import Graph


class Joined(Parametric):
    """Expressions in y and x_last, each with its size, end to end. Constant neighbours are joined beforehand."""

    def __init__(
        self, graph: Graph, pieces: Sequence[tuple[Any, int]], given: Mapping[Any, Array] = {}
    ) -> None:
        merged: list[tuple[Any, int]] = []
        for moves, run in groupby(pieces, lambda piece: bool(graph.variables(piece[0]))):
            if moves:
                merged += run
            else:
                values = [np.broadcast_to(evaluate(graph, part, {}), size) for part, size in run]
                merged.append((graph.vector_constant(np.concatenate(values)), sum(map(len, values))))
        self._formula = Formula(graph, [part for part, _ in merged], [graph.y, graph.last], given)
        self._sizes = tuple(size for _, size in merged)
        self._blanks = graph.sizes[graph.y], graph.sizes[graph.last]

    def __call__(self, y: Array, x_last: Array) -> Array:
        """The vector, or one for each row. None stands for zeros."""
        given = [
            np.zeros(size) if v is None else v for v, size in zip((y, x_last), self._blanks, strict=True)
        ]
        parts = self._formula(*given)
        leading = {np.shape(v)[:-1] for v in (*given, *parts)} - {()}
        xp, rows = namespace(*given, *parts), np.broadcast_shapes(*leading) if leading else ()
        filled = [spread(v, (*rows, size), xp) for v, size in zip(parts, self._sizes, strict=True)]
        return end_to_end(filled or [np.zeros((*rows, 0))], xp)
