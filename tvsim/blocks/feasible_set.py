"""The wires that a problem with constraints adds to a diagram.

`last` takes the last decision from Φ to Ψ, and `set` takes the data that define Ψ's set on to the gain. They carry
data and not limits, since python-control cannot pass on an infinite one. `status` reports on a block's searches.
"""

import math

import numpy as np

from tvsim.compiler.arrays import Array, namespace
from tvsim.compiler.loops import when
from tvsim.problems import Problem
from tvsim.problems.constraints.projection import Search
from tvsim.problems.instance import Instance
from tvsim.problems.sample import Sample

FLAGS_A_NUMBER, UNBOUNDED = 32, 2
HINTS = {
    "last": "The problem depends on x_last, so add a Prediction, which may have 0 steps.",
    "set": "The gain projects onto the set that the correction used, so add a Correction for the same problem.",
}


def last_port(problem: Problem) -> dict[str, int]:
    """The last decision, and 1 if there is one."""
    return {"last": problem.n + 1} if problem.depends_on_last else {}


def sample_of(y: Array, last: Array, weights: Array = None, has_y: Array = True) -> Sample:
    """The sample, from a block's signals."""
    if last is None:
        return Sample(y, weights, has_y=has_y)
    return Sample(y, weights, last[:-1], has_y, last[-1] > 0.5)


def set_port(problem: Problem) -> dict[str, int]:
    """1 if u is in the set, 1 if there is a sample, the sample, and `last`."""
    return {"set": 2 + problem.d + sum(last_port(problem).values())} if problem.constraints else {}


def as_set(holds_u: Array, has_y: Array, y: Array, last: Array) -> Array:
    xp = namespace(holds_u, y)
    return xp.concatenate([xp.array([holds_u, has_y], float), y, *([] if last is None else [last])])


def instance(problem: Problem, set: Array) -> Instance:
    y, last = set[2 : 2 + problem.d], set[2 + problem.d :]
    return Instance(problem, sample_of(y, last if len(last) else None, has_y=set[1] > 0.5))


def project(problem: Problem, x: Array, set: Array, is_u: Array = False) -> Array:
    """The nearest point in g's domain, and in the `set` if there is one."""
    if set is None:
        return problem.regularizer.project(x)
    return instance(problem, set).project(x, is_u & (set[0] > 0.5))


def as_outcome(has_y: Array, u: Array, y: Array, last: Array) -> Array:
    """1 if there is a sample, u, the sample, and `last`: all that is needed to judge a correction afterwards."""
    xp = namespace(has_y, u, y)
    return xp.concatenate([xp.array([has_y], float), u, y, *([] if last is None else [last])])


def status_size(rows: int) -> int:
    return 1 + math.ceil(rows / FLAGS_A_NUMBER)


def as_status(search: Search, gave_way: Array) -> Array:
    """`UNBOUNDED`, or 1 if a search stopped short, or 0. Then a bit for each row that gave way."""
    xp = namespace(search.unconverged, search.unbounded, gave_way)
    verdict = xp.maximum(UNBOUNDED * search.unbounded, search.unconverged)

    def packed(_: Array) -> Array:
        flags = xp.concatenate([1.0 * gave_way, np.zeros(-len(gave_way) % FLAGS_A_NUMBER)])
        return (flags.reshape(-1, FLAGS_A_NUMBER) * 2.0 ** np.arange(FLAGS_A_NUMBER)).sum(1)

    bits = xp.zeros(status_size(len(gave_way)) - 1)
    bits = when(gave_way.any(), packed, bits, xp) if len(bits) else bits
    return xp.concatenate([xp.array([verdict], float), bits])


def rows_in(status: np.ndarray) -> np.ndarray:
    """For each sample's status, 1 for each row that gave way, padded with zeros."""
    bits = status[:, 1:, None].astype(np.int64) >> np.arange(FLAGS_A_NUMBER)
    return (bits & 1).reshape(len(status), FLAGS_A_NUMBER * bits.shape[1])
