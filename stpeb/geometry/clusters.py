"""Connected sets of voxels."""

import numpy as np
from scipy import ndimage, sparse
from scipy.sparse.csgraph import connected_components


def clusters(mask: np.ndarray, chosen: np.ndarray) -> list[np.ndarray]:
    """The ``chosen`` (voxels,) of a 3D mask that touch by face, edge or corner, as voxel numbers, largest first."""
    volume = np.zeros(mask.shape, bool)
    volume[mask] = chosen
    labels = ndimage.label(volume, np.ones((3, 3, 3)))[0][mask]
    found = [index for (index,) in ndimage.value_indices(labels, ignore_value=0).values()]
    return sorted(found, key=len, reverse=True)


def later_neighbours(mask: np.ndarray) -> np.ndarray:
    """(voxels, 13): the numbers of the later voxels that each one touches. The voxel count stands for none."""
    count = np.count_nonzero(mask)
    numbers = np.full(np.add(mask.shape, 2), count, np.int32)
    numbers[1:-1, 1:-1, 1:-1][mask] = np.arange(count)
    windows = np.lib.stride_tricks.sliding_window_view(numbers, (3, 3, 3))
    return np.ascontiguousarray(windows[mask].reshape(count, 27)[:, 14:])


def largest_clusters(neighbours: np.ndarray, extents: np.ndarray, bits: np.ndarray) -> np.ndarray:
    """The summed ``extents`` of the largest cluster in each of many maps, packed as ``bits`` (maps / 8, voxels)."""
    sizes, numbers = np.zeros((len(bits), 8)), np.zeros(len(neighbours) + 1, np.int32)
    for row, largest in zip(bits, sizes, strict=True):
        for bit in range(8):
            chosen = np.flatnonzero(row & (128 >> bit) > 0)
            if not len(chosen):
                continue
            numbers[chosen] = np.arange(1, len(chosen) + 1)
            touched = numbers[neighbours[chosen]]
            numbers[chosen] = 0
            ends = np.r_[0, np.count_nonzero(touched, axis=1).cumsum()].astype(np.int32)
            graph = sparse.csr_array((np.ones(ends[-1]), touched[touched > 0] - 1, ends), shape=(len(chosen),) * 2)
            largest[bit] = np.bincount(connected_components(graph, directed=False)[1], extents[chosen]).max()
    return sizes.ravel()
