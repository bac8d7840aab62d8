"""Space ⊗ time."""

import numpy as np
from scipy.sparse.linalg import LinearOperator, aslinearoperator


class SpaceTime(LinearOperator):
    """``space`` ⊗ ``time`` on voxels' series stacked end to end (Friston 2002 eq. 13 and 14).

    With the PSF and the design this is the forward model; with a spatial and a serial covariance it is
    the covariance of the errors.
    """

    def __init__(self, space: LinearOperator, time: np.ndarray | LinearOperator) -> None:
        self.space, self.time = space, aslinearoperator(time)
        rows, columns = (a * b for a, b in zip(space.shape, self.time.shape, strict=True))
        super().__init__(np.float64, (rows, columns))

    def _matmat(self, block: np.ndarray) -> np.ndarray:
        (voxels, sources), (scans, regressors), k = self.space.shape, self.time.shape, block.shape[1]
        spread = self.space.matmat(np.asarray(block).reshape(sources, regressors * k))
        series = self.time.matmat(spread.reshape(voxels, regressors, k).swapaxes(0, 1).reshape(regressors, -1))
        return series.reshape(scans, voxels, k).swapaxes(0, 1).reshape(-1, k)

    def _adjoint(self) -> "SpaceTime":
        return SpaceTime(self.space.H, self.time.H)

    _transpose = _adjoint
