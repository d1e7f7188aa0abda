"""An interconnection, however nested, as its innermost systems and the matrices that link them."""

from collections.abc import Sequence
from functools import cached_property, lru_cache
from typing import Any

import control
from scipy import sparse

from tvsim.errors import InputError

_MOST_REMEMBERED = 50_000  # links


def flat_links(system: Any) -> tuple[sparse.csr_array, sparse.csr_array]:
    """From the signals (its inputs, then the outputs of its `leaves`) to their inputs, and to its outputs."""
    links = _Links(system)
    return _remembered(links) if links.size <= _MOST_REMEMBERED else links.flat()


def is_nested(system: Any) -> bool:
    return isinstance(system, control.InterconnectedSystem) and not isinstance(system, control.StateSpace)


def leaves(system: Any, params: dict[str, Any]) -> list[tuple[Any, dict[str, Any]]]:
    """The innermost systems, each with the parameters that reach it."""
    params = system.params | params
    return (
        [leaf for part in system.syslist for leaf in leaves(part, params)]
        if is_nested(system)
        else [(system, params)]
    )


class _Links:
    """How a system is wired, level by level. Flattening takes longer than a run, so equal ones share the work."""

    def __init__(self, system: Any) -> None:
        self.inputs, self.outputs, nested = system.ninputs, system.noutputs, is_nested(system)
        self.parts = [_Links(part) for part in system.syslist] if nested else []
        # A diagram keeps sparse links until python-control, or its user, asks for the dense ones.
        self.maps = [
            sparse.csr_array(vars(system)[name]) if name in vars(system) else system.links[name]
            for name in (("input_map", "connect_map", "output_map") if nested else ())
        ]
        self.size: int = sum(matrix.nnz for matrix in self.maps) + sum(part.size for part in self.parts)

    @cached_property
    def _key(self) -> tuple[Any, ...]:
        maps = [part.tobytes() for m in self.maps for part in (m.indptr, m.indices, m.data)]
        return self.inputs, self.outputs, *maps, *(part._key for part in self.parts)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Links) and self._key == other._key

    def __hash__(self) -> int:
        return hash(self._key)

    def flat(self) -> tuple[sparse.csr_array, sparse.csr_array]:
        """`feeds` and `taps`."""
        if not self.maps:
            identity = sparse.eye_array(self.inputs + self.outputs, format="csr")
            return identity[: self.inputs], identity[self.inputs :]
        enter, connect, leave = self.maps
        if any(part.maps for part in self.parts) or (leave.indices >= connect.shape[1]).any():
            feeds, taps = self._flatten()
        else:
            signals = self.inputs + connect.shape[1]
            feeds = _shifted(enter, 0, signals) + _shifted(connect, self.inputs, signals)
            taps = _shifted(leave, self.inputs, signals)
        for matrix in (feeds, taps):
            matrix.sum_duplicates()  # now, since SciPy would do it in place while threads read
        return feeds, taps

    def _flatten(self) -> tuple[sparse.csr_array, sparse.csr_array]:
        (enter, connect, leave), flat = self.maps, [part.flat() for part in self.parts]

        def stacked(matrices: Sequence[Any]) -> tuple[Any, Any]:
            """A matrix of all parts, split into its columns for their inputs and for their inner signals."""
            pairs = list(zip(matrices, (part.inputs for part in self.parts), strict=True))
            outer = sparse.block_diag([m[:, :inputs] for m, inputs in pairs], format="csr")
            inner = sparse.block_diag([m[:, inputs:] for m, inputs in pairs], format="csr")
            return outer, sparse.hstack(
                [sparse.csr_array((inner.shape[0], self.inputs)), inner], format="csr"
            )

        (fed_outer, fed_inner), (passed_on, produced) = map(stacked, zip(*flat, strict=True))
        inputs = term = enter @ sparse.eye_array(self.inputs, produced.shape[1]) + connect @ produced
        for _ in range(len(self.parts) + 1):  # a part may pass its inputs straight on to its outputs
            term = connect @ passed_on @ term
            inputs = inputs + term
        if term.nnz:
            raise InputError("the diagram has an algebraic loop of bare connections.")
        taps = leave @ sparse.vstack([passed_on @ inputs + produced, inputs])
        return sparse.csr_array(fed_outer @ inputs + fed_inner), sparse.csr_array(taps)


_remembered = lru_cache(maxsize=64)(_Links.flat)


def _shifted(link: sparse.csr_array, offset: int, width: int) -> sparse.csr_array:
    """The link with its columns moved right. `sparse.hstack` takes several times as long."""
    return sparse.csr_array((link.data, link.indices + offset, link.indptr), shape=(link.shape[0], width))
