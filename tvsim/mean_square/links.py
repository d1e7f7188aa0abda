"""Splitting a long matrix inequality into short links that are joined by quadratic forms.

The calls of one block form a stage. Within a stage, each coordinate is a chain of its own unless the block mixes
them. A chain sees few combinations `a` of what came before it, and what follows sees few combinations `r` of its v.
So its terms can be summed up, link by link, in a quadratic form in (a, r). Nothing is lost by that.
"""

from itertools import groupby
from typing import NamedTuple

import numpy as np
from scipy.sparse.csgraph import connected_components

_CALLS_IN_A_LINK = 3
_RANK_TOLERANCE = 1e-9


class Link(NamedTuple):
    """Rows on the link's own variables: a, the r before it, and its v."""

    before: np.ndarray
    after: np.ndarray
    probes: np.ndarray
    v: np.ndarray
    #: The call that each row of `probes` and `v` belongs to.
    calls: np.ndarray


class Chain(NamedTuple):
    """Its links, with `a` and its last `r` as rows on all columns."""

    links: list[Link]
    a: np.ndarray
    r: np.ndarray


def chains_of(outputs: np.ndarray, probes: np.ndarray, stages: list[int]) -> list[Chain]:
    """The chains of one mode. The last columns are v, in the order of `probes`, and `stages` labels each call."""
    width = probes.shape[1]
    size, first, chains, start = len(probes) // max(len(stages), 1), width - len(probes), [], 0
    for _, calls in groupby(stages):
        rows = np.arange(start, start := start + size * len(list(calls)))
        inner = abs(probes[np.ix_(rows, first + rows)])
        count = len(rows) // size
        coupled = (inner > _RANK_TOLERANCE * inner.max(0)).reshape(count, size, count, size).any((0, 2))
        groups, labels = connected_components(coupled, directed=False)
        for group in range(groups):
            own = rows[np.tile(labels == group, count)]
            earlier = probes[own] * (np.arange(width) < first + rows[0])
            a = _row_space(earlier)
            later = _row_space(np.vstack([outputs, probes[start:]])[:, first + own])
            links, last = _links(earlier @ a.T, probes[np.ix_(own, first + own)], later, own // size)
            r = np.zeros((len(last), width))
            r[:, first + own] = last
            chains.append(Chain(links, a, r))
    return chains


def _links(
    on_a: np.ndarray, on_v: np.ndarray, later: np.ndarray, calls: np.ndarray
) -> tuple[list[Link], np.ndarray]:
    """The links of probes `on_a·a + on_v·v`, and the last r as rows on v. `later` is what follows sees of v."""
    links, r, inputs = [], np.zeros((0, len(calls))), on_a.shape[1]
    length = _CALLS_IN_A_LINK * int(np.count_nonzero(calls == calls[0]))
    for start in range(0, len(calls), length):
        own = slice(start, min(start + length, len(calls)))
        local = np.vstack([r, np.eye(own.stop - start, len(calls), start)])
        carried = _row_space(np.vstack([on_v[own.stop :], later]) @ local.T)
        identity = np.eye(inputs + len(local))
        after = np.vstack([identity[:inputs], carried @ identity[inputs:]])
        probes, known = np.hstack([on_a[own], on_v[own] @ local.T]), inputs + len(r)
        links.append(
            Link(identity[:known] if start else identity[:0], after, probes, identity[known:], calls[own])
        )
        r = carried @ local
    return links, r


def _row_space(rows: np.ndarray) -> np.ndarray:
    """An orthonormal basis, as rows."""
    lengths = np.linalg.norm(rows, axis=1)
    kept = lengths > 1e-14 * lengths.max(initial=0)
    if not kept.any():
        return rows[:0]
    _, values, basis = np.linalg.svd(rows[kept] / lengths[kept, None], full_matrices=False)
    return basis[values > _RANK_TOLERANCE * values[0]]
