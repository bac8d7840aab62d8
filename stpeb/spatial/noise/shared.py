"""Patterns that the noise of all inputs shares: e = Rᵀw + the rest, for the residual images R.

Motion, breathing or one odd subject leave the same pattern in the effect as in the residuals. The weights w are
estimated in the finest band, which has most degrees of freedom and least signal. Images are over the noise's sd.
"""

import numpy as np

from stpeb.cluster.runtime import Runtime, task
from stpeb.spatial.bands import Bands
from stpeb.spatial.noise.variance import Residuals, batches

_SHARE = 0.1  # of the finest noise, that patterns are expected to hold; it matters only in a small mask
_RANK_TOLERANCE = 1e-4  # of the mean eigenvalue: single precision leaves this much of a direction that is not there


class SharedPatterns:
    """The regression on the residual images. It depends on them only by their span and their inner products.

    ``cleaning`` (images, images) takes from the residual images what the others foretell of each. They then have the
    variance that the effect has once it has lost its own patterns.
    """

    def __init__(self, runtime: Runtime, bands: Bands, residuals: Residuals, finest_dof: float) -> None:
        """``finest_dof`` is that of `Spectra`."""
        shared = runtime.put(bands)
        tasks = [task(Bands.finest, shared, runtime.put(batch)) for batch in batches(residuals.images)]
        self._fine = np.concatenate(runtime.gather(tasks))
        values, vectors = np.linalg.eigh(self._gram(np.ones(self._fine.shape[1], np.float32)))
        values = np.maximum(values[-residuals.dof :], 1e-30)
        present = values > _RANK_TOLERANCE * values.mean()
        values = values[present]
        self._span = vectors[:, -residuals.dof :][:, present]
        # The prior precision of w, in the units of the Gram matrix.
        self._ridge = values.mean() * len(values) / (_SHARE * finest_dof * self._fine.shape[1])
        precisions = 1 / (values + self._ridge)
        self.cleaning = self._span * (precisions / precisions.mean()) @ self._span.T

    def _gram(self, precision: np.ndarray) -> np.ndarray:
        return np.vstack([(batch * precision) @ self._fine.T for batch in batches(self._fine)]).astype(float)

    def weights(self, fine: np.ndarray, precision: np.ndarray) -> np.ndarray:
        """The posterior mean of w (rows, images), from the finest band (rows, voxels) of the effect.

        ``precision`` (voxels,) is 1 where that holds only noise, and less where it also holds signal.
        """
        precision = precision.astype(np.float32)
        gram = self._span.T @ self._gram(precision) @ self._span + self._ridge * np.eye(self._span.shape[1])
        products = self._fine @ (precision * fine).T.astype(np.float32)
        return (self._span @ np.linalg.solve(gram, self._span.T @ products)).T
