"""With scalar gains, each eigenvector of the cost obeys the same small equations. This finds those."""

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from tvsim.mean_square.tracing import Network


def one_coordinate(network: Network) -> Network | None:
    """The equations of one coordinate, if they are the same for all and couple none.

    The data must reach the rest through By alone. Their side then commutes with B, so it can work on By too.
    """
    data = [call.argument for call in network.calls if call.kind == "data"] + list(network.inputs.values())
    decisions = [network.x, *(call.result for call in network.calls)]
    decisions += [call.argument for call in network.calls if call.kind != "data"]
    n, d = network.n, len(data[0]) if data else 0
    if len(network.x) != n or any(len(signal) != d for signal in data):
        return None
    listed = np.sort(np.concatenate([network.states, *data, *decisions]))
    rows = network.matrix[listed]
    if (rows.indices == 0).any():
        return None
    matrix = rows[:, listed].tocoo()
    components = connected_components(matrix, directed=False)[1]

    # Number the decision's coordinates from 0 and the data's from n. Each state belongs to one of them.
    anchors = components[np.searchsorted(listed, np.concatenate([*decisions, *data]))]
    anchored = np.r_[np.tile(np.arange(n), len(decisions)), np.tile(n + np.arange(d), len(data))]
    of_component = np.full(components.max() + 1, -1)
    of_component[anchors] = anchored
    coordinates = of_component[components]
    counts = np.bincount(coordinates[coordinates >= 0], minlength=n + d)
    alike = (counts[:n] == counts[0]).all() and (counts[n:] == counts[-1]).all()
    if (of_component[anchors] != anchored).any() or coordinates.min() < 0 or not alike:
        return None

    # A variable's channel is its rank within its coordinate. Channel 0 stays the constant.
    order, channels = np.argsort(coordinates, kind="stable"), np.empty(len(listed), int)
    channels[order] = np.arange(len(listed)) - np.repeat(np.cumsum(counts) - counts, counts)
    channels += np.where(coordinates < n, 1, 1 + counts[0])
    size = channels.max() + 1
    is_first = np.isin(coordinates[matrix.row], (0, n))
    places = channels[matrix.row], channels[matrix.col]
    small = sparse.csr_array((matrix.data[is_first], tuple(at[is_first] for at in places)), (size, size))
    copies = np.where(coordinates[matrix.row[is_first]] == 0, n, d).sum()
    if copies != matrix.nnz or (small[places] != matrix.data).any():
        return None

    def channels_of(numbers: np.ndarray) -> np.ndarray:
        return np.unique(channels[np.searchsorted(listed, numbers)])

    if any(len(channels_of(signal)) != 1 for signal in (*data, *decisions)):
        return None
    inputs = {name: channels_of(numbers) for name, numbers in network.inputs.items()}
    calls = [
        c._replace(argument=channels_of(c.argument), result=channels_of(c.result)) for c in network.calls
    ]
    states, x = channels_of(network.states), channels_of(network.x)
    return Network(small, inputs, states, calls, x, y=network.y[:0], n=1, start=network.start)
