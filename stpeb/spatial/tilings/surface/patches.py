"""Cutting a mesh into compact patches of equal size."""

from collections.abc import Iterator

import numpy as np
from scipy import ndimage, sparse
from scipy.sparse import csgraph


def _from(graph: sparse.csr_array, start: int) -> np.ndarray:
    """Each site's distance from ``start``; −1 where no path leads."""
    distances = csgraph.dijkstra(graph, indices=start)
    return np.where(np.isfinite(distances), distances, -1)


def _halved(graph: sparse.csr_array, sites: np.ndarray, count: int) -> Iterator[np.ndarray]:
    if count == 1:
        yield sites
        return
    # Two sites that lie far apart, within the largest connected piece.
    pieces = csgraph.connected_components(graph, directed=False)[1]
    one = _from(graph, int(_from(graph, int(np.argmax(pieces == np.bincount(pieces).argmax()))).argmax()))
    order = np.argsort(one - _from(graph, int(one.argmax())), kind="stable")
    first = count // 2
    for own, share in zip(np.split(order, [len(sites) * first // count]), (first, count - first), strict=True):
        own = np.sort(own)
        yield from _halved(graph[own][:, own] if share > 1 else graph, sites[own], share)


def patches(paths: sparse.csr_array, size: float) -> list[np.ndarray]:
    """Sets of at most ``size`` sites, each within one connected part of the graph.

    Those listed together lie together.
    """
    labels = csgraph.connected_components(paths, directed=False)[1]
    parts = [sites for (sites,) in ndimage.value_indices(labels).values()]
    counts = [int(np.ceil(len(sites) / size)) for sites in parts]
    return [
        patch
        for sites, count in zip(parts, counts, strict=True)
        for patch in _halved(paths[sites][:, sites] if count > 1 else paths, sites, count)
    ]
