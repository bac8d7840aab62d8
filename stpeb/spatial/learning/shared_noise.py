"""Noise that a whole image shares: an offset, and patterns that the residual images show too.

Images here are over the noise's sd.
"""

from typing import NamedTuple

import numpy as np

from stpeb.spatial.learning.bands import Bands

_RIDGE_VOXELS = 100.0  # the regression's prior is worth this many voxels, which matters only in a small mask
_TRUSTED = 0.8  # of a fitted pattern; all of it would take signal too, where the residuals resemble the signal


class Cleaned(NamedTuple):
    """``image`` has lost its ``offset`` and the noise ``pattern`` (voxels,)."""

    image: np.ndarray
    offset: float
    pattern: np.ndarray


class SharedNoise:
    """Motion, breathing or one odd subject leave the same pattern in the effect as in some residual images.

    How much of each the effect holds shows in its finest band, where there is least signal.
    """

    def __init__(self, bands: Bands, residuals: np.ndarray, offsets: np.ndarray) -> None:
        """``residuals`` (images, voxels) have lost their ``offsets`` (images,)."""
        self._bands, self._residuals, self._offsets = bands, residuals, offsets
        self._fine = np.empty_like(residuals)
        for fine, image in zip(self._fine, residuals, strict=True):
            fine[:] = bands.finest(image)
        squares = np.einsum("iv,iv->v", self._fine, self._fine) / len(residuals) + 1e-12
        self._unit, self._energy = float(squares.mean()), np.maximum(bands.pool(squares), 1e-3 * squares.mean())

    def _inverse_gram(self, weights: np.ndarray) -> np.ndarray:
        gram = np.array([self._fine @ (weights * fine) for fine in self._fine], float)
        return np.linalg.inv(gram + _RIDGE_VOXELS * np.eye(len(gram)))

    def clean(self, image: np.ndarray) -> Cleaned:
        offset = float(np.median(image))
        image = image - offset
        fine = self._bands.finest(image)
        loudness = self._bands.pool(fine**2) / self._energy
        weights = 1 / np.maximum(loudness / max(np.median(loudness), 1e-12), 1) ** 2
        # The more of the image is signal, the likelier it is that the patterns have fitted some of that.
        excess = max(1.0, np.average(image**2, weights=weights))
        weights = (weights / self._unit).astype(np.float32)
        shares = _TRUSTED / np.sqrt(excess) * self._inverse_gram(weights) @ (self._fine @ (weights * fine))
        pattern = shares.astype(np.float32) @ self._residuals
        # Responses vary in size, so residuals resemble the signal. What lies along the signal is given back.
        rest = image - pattern
        if (energy := float(np.mean(rest**2))) > 1:
            pattern = pattern - (1 - 1 / energy) * max(float(np.mean(pattern * rest)), 0) / energy * rest
        return Cleaned(image - pattern, offset - float(shares @ self._offsets), pattern)

    def clean_residuals(self) -> tuple[np.ndarray, np.ndarray]:
        """Each residual image cleaned by all the others, as the effect is by all; and their offsets."""
        inverse = self._inverse_gram(np.float32(1 / self._unit) * np.ones(self._fine.shape[1], np.float32))
        mixing = _TRUSTED * inverse / inverse.diagonal()[:, None] + (1 - _TRUSTED) * np.eye(len(inverse))
        return mixing.astype(np.float32) @ self._residuals, mixing @ self._offsets
