"""Connected groups of pairs, tested as wholes: the network-based statistic (Zalesky, 2010)."""

from collections.abc import Iterator

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components
from scipy.stats import rankdata

from stancorr.types import Array


def networks(
    evidence: Array, a: Array, b: Array, threshold: float
) -> Iterator[tuple[Array, float]]:
    """The pairs of each observed network and its family-wise p, the largest network first.

    ``evidence`` is (arrangement, pair), and ``a`` and ``b`` number each pair's nodes. In every
    arrangement, the pairs whose own p is at most ``threshold`` are joined where they share a
    node. A network's mass is the sum of their −log p. A count would tie too often.
    """
    count, nodes = len(evidence), max(a.max(), b.max()) + 1
    p = rankdata(-evidence, "max", axis=0) / count
    rows, pairs = np.nonzero(p <= threshold)
    # All arrangements are parts of one graph.
    ends = (rows * nodes + a[pairs], rows * nodes + b[pairs])
    graph = coo_array((np.ones(len(rows)), ends), shape=(count * nodes,) * 2)
    network = connected_components(graph, directed=False)[1][ends[0]]
    mass = np.bincount(network, -np.log(p[rows, pairs])).round(9)
    largest = np.zeros(count)
    np.maximum.at(largest, rows, mass[network])
    for each in sorted(np.unique(network[rows == 0]), key=lambda each: -mass[each]):
        yield pairs[network == each], float(np.mean(largest >= mass[each]))
