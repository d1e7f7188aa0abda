"""Work on a constrained problem at many samples. Each row's search starts from the multipliers of the one before."""

from collections.abc import Callable, Hashable
from functools import lru_cache
from typing import TYPE_CHECKING, Any

import jax
import numpy as np

from tvsim.compiler.arrays import Array, namespace
from tvsim.compiler.fusion import Executable, compile_fused
from tvsim.compiler.parametric import Constant, twin
from tvsim.problems.constraints.projection import dual_size
from tvsim.problems.instance import Instance
from tvsim.problems.newton import newton_steps
from tvsim.problems.sample import Sample

if TYPE_CHECKING:
    from tvsim.problems.problem import Problem

# More rows than this repay the time to compile. Compiled code takes them so many at a time.
MOST_IN_NUMPY, CHUNK = 1000, 1024
NEWTON_STEPS = 200

Row = dict[str, Array]
Work = Callable[..., tuple[Row, Any]]


def over_rows(work: Work, problem: "Problem", carry: Row, table: Row, *settings: Hashable) -> Any:
    """Stack the results of `carry, result = work(problem, carry, row, *settings)` over the table's rows."""
    count = len(table["y"])
    if count > MOST_IN_NUMPY and (results := _compiled(work, problem, carry, table, settings)) is not None:
        return jax.tree.map(lambda *parts: np.concatenate(parts)[:count], *results)
    results = []
    with np.errstate(all="ignore"):
        for index in range(count):
            row = {name: column[index] for name, column in table.items()}
            carry, result = work(problem, carry, row, *settings)
            results.append(result)
    return jax.tree.map(lambda *parts: np.array(parts), *results)


def _compiled(work: Work, problem: "Problem", carry: Row, table: Row, settings: Hashable) -> list[Any] | None:
    count, results, (form, numbers) = len(table["y"]), [], problem.apart
    with jax.enable_x64(True):
        for start in range(0, count, CHUNK):
            rows = np.minimum(np.arange(start, start + CHUNK), count - 1)
            chunk = {name: column[rows] for name, column in table.items()}
            arguments = numbers, jax.tree.map(np.asarray, carry), chunk
            leaves, tree = jax.tree.flatten(arguments)
            shapes = tuple(jax.ShapeDtypeStruct(leaf.shape, leaf.dtype) for leaf in leaves)
            try:
                carry, result = _scan(work, form, settings, tree, shapes)(*arguments)
            except (TypeError, IndexError):  # JAX's errors, if a regularizer in NumPy meets a traced array
                return None
            results.append(result)
    return results


@lru_cache(maxsize=32)
def _scan(work: Work, form: Constant, settings: Any, tree: Any, shapes: tuple[Any, ...]) -> Executable:
    def scan(numbers: list[Array], carry: Row, table: Row) -> Any:
        problem = twin(form.value, numbers)
        return jax.lax.scan(lambda carry, row: work(problem, carry, row, *settings), carry, table)

    return compile_fused(scan, *tree.unflatten(np.zeros(leaf.shape, leaf.dtype) for leaf in shapes))


def no_duals(problem: "Problem") -> Row:
    size = dual_size(problem.polyhedron)
    return {"duals": np.zeros(size) if size else None}


def sample(row: Row) -> Sample:
    return Sample(row["y"], row.get("weights"), row["x_last"], has_last=row["has_last"])


def optimizer(problem: "Problem", carry: Row, row: Row, priced: bool) -> tuple[Row, Row]:
    """The row's optimizer. Where `follows`, its last decision is the optimizer of the row before.

    If `priced`, the result has its multipliers too.
    """
    xp = namespace(row["y"])
    at = Instance(problem, sample(row | {"x_last": xp.where(row["follows"], carry["x"], row["x_last"])}))
    start = xp.where(xp.isfinite(at.cost(carry["x"])), carry["x"], 1.0)
    x, search, _, arrived = newton_steps(at, start, at.search(carry["duals"], carry["basis"]), NEWTON_STEPS)
    result = {"x": x, "gave_way": at.gave_way(search), "unbounded": search.unbounded}
    result["solved"] = arrived & ~search.unconverged
    if priced:
        result["multiplier"] = at.multipliers(search)
    return {"x": x, "duals": search.duals, "basis": search.basis}, result


def projection(problem: "Problem", carry: Row, row: Row) -> tuple[Row, Array]:
    return carry, Instance(problem, sample(row)).project(row["x"])
