"""Work on a constrained problem at many samples. Each row's search starts from the multipliers of the one before."""

from collections.abc import Callable, Hashable
from functools import lru_cache, partial
from typing import Any

import jax
import numpy as np

from tvsim.compiler.arrays import Array, namespace
from tvsim.compiler.fusion import Executable, compile_fused
from tvsim.problems.constraints.projection import dual_size
from tvsim.problems.instance import Instance, Terms
from tvsim.problems.newton import newton_steps

# More rows than this repay the time to compile. Compiled code takes them so many at a time.
MOST_IN_NUMPY, CHUNK = 1000, 1024
NEWTON_STEPS = 200

Row = dict[str, Array]
Work = Callable[[Any, Row, Row], tuple[Row, Any]]


def over_rows(work: Work, context: Hashable, carry: Row, table: Row) -> Any:
    """Stack the results of `carry, result = work(context, carry, row)` over the table's rows."""
    count = len(table["y"])
    if count > MOST_IN_NUMPY and (results := _compiled(work, context, carry, table)) is not None:
        return jax.tree.map(lambda *parts: np.concatenate(parts)[:count], *results)
    results = []
    with np.errstate(all="ignore"):
        for index in range(count):
            carry, result = work(context, carry, {name: column[index] for name, column in table.items()})
            results.append(result)
    return jax.tree.map(lambda *parts: np.array(parts), *results)


def _compiled(work: Work, context: Hashable, carry: Row, table: Row) -> list[Any] | None:
    count, results = len(table["y"]), []
    with jax.enable_x64(True):
        for start in range(0, count, CHUNK):
            rows = np.minimum(np.arange(start, start + CHUNK), count - 1)
            arguments = (
                jax.tree.map(np.asarray, carry),
                {name: column[rows] for name, column in table.items()},
            )
            leaves, tree = jax.tree.flatten(arguments)
            shapes = tuple(jax.ShapeDtypeStruct(leaf.shape, leaf.dtype) for leaf in leaves)
            try:
                carry, result = _scan(work, context, tree, shapes)(*arguments)
            except (
                TypeError,
                IndexError,
            ):  # what JAX raises when a regularizer in NumPy meets a traced array
                return None
            results.append(result)
    return results


@lru_cache(maxsize=32)
def _scan(work: Work, context: Hashable, tree: Any, shapes: tuple[Any, ...]) -> Executable:
    arguments = tree.unflatten(np.zeros(leaf.shape, leaf.dtype) for leaf in shapes)
    return compile_fused(partial(jax.lax.scan, partial(work, context)), *arguments)


def no_duals(problem: Terms) -> Row:
    size = dual_size(problem.polyhedron)
    return {"duals": np.zeros(size) if size else None}


def instance(problem: Terms, row: Row) -> Instance:
    return Instance(problem, row["y"], row.get("weights"), row["x_last"], has_last=row["has_last"])


def optimizer(problem: Terms, carry: Row, row: Row) -> tuple[Row, Row]:
    """The row's optimizer. Where `follows`, its last decision is the optimizer of the row before."""
    xp = namespace(row["y"])
    at = instance(problem, row | {"x_last": xp.where(row["follows"], carry["x"], row["x_last"])})
    start = xp.where(xp.isfinite(at.cost(carry["x"])), carry["x"], 1.0)
    x, search, _, arrived = newton_steps(at, start, at.search(carry["duals"]), NEWTON_STEPS)
    result = {"x": x, "multiplier": at.multipliers(search), "solved": arrived & ~search.unconverged}
    return {"x": x, "duals": search.duals}, result


def projection(problem: Terms, carry: Row, row: Row) -> tuple[Row, Array]:
    return carry, instance(problem, row).project(row["x"])
