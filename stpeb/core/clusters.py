"""Connected sets of voxels."""

import numpy as np
from scipy import ndimage


def clusters(mask: np.ndarray, chosen: np.ndarray) -> list[np.ndarray]:
    """The ``chosen`` (voxels,) of a 3D mask that touch by face, edge or corner, as voxel numbers, largest first."""
    volume = np.zeros(mask.shape, bool)
    volume[mask] = chosen
    labels = ndimage.label(volume, np.ones((3, 3, 3)))[0][mask]
    found = [index for (index,) in ndimage.value_indices(labels, ignore_value=0).values()]
    return sorted(found, key=len, reverse=True)
