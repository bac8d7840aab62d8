"""Space ⊗ time."""

from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, aslinearoperator

from stpeb.core.arrays import real_array


def _operator(value: Any, name: str) -> LinearOperator:
    if hasattr(value, "matvec") or sparse.issparse(value):
        return aslinearoperator(value)
    checked = real_array(value, name, (0, 1, 2))
    return aslinearoperator(value if isinstance(value, np.ndarray) else checked)  # an array keeps its precision


class SpaceTime(LinearOperator):
    """``space`` ⊗ ``time``: an operator that acts over voxels and over scans at once (Friston 2002 eq. 13 and 14).

    With the point-spread function and the design, this is the forward model from effects to data. With a spatial and
    a serial covariance, it is the covariance of the errors.

    Its vectors hold the voxels' series stacked end to end: all of the first voxel's values, then the second's, as
    ``ravel`` gives them from an array (voxels, scans). Apply it with ``@``; ``.T`` is its transpose.

    Parameters
    ----------
    space
        A matrix or operator of shape (voxels, source voxels), such as from `point_spread`.
    time
        A matrix or operator: a design (scans, regressors), or a covariance (scans, scans). As in SciPy, a vector is
        one row, so give a lone regressor as (scans, 1).

    Examples
    --------
    Two voxels with effects of 1 and 2, no blur, and three scans:

    >>> import numpy as np
    >>> from stpeb.operators import Grid, SpaceTime, point_spread
    >>> grid = Grid(np.ones((2, 1, 1), bool), (2.0, 2.0, 2.0))
    >>> forward = SpaceTime(point_spread(grid, 0), np.array([[0.0], [1.0], [1.0]]))
    >>> (forward @ np.array([1.0, 2.0])).reshape(2, 3)
    array([[0., 1., 1.],
           [0., 2., 2.]])
    """

    def __init__(self, space: LinearOperator, time: np.ndarray | LinearOperator) -> None:
        self.space, self.time = _operator(space, "space"), _operator(time, "time")
        rows, columns = (a * b for a, b in zip(self.space.shape, self.time.shape, strict=True))
        super().__init__(np.float64, (rows, columns))

    def _matmat(self, block: np.ndarray) -> np.ndarray:
        (voxels, sources), (scans, regressors), k = self.space.shape, self.time.shape, block.shape[1]
        spread = self.space.matmat(np.asarray(block).reshape(sources, regressors * k))
        series = self.time.matmat(spread.reshape(voxels, regressors, k).swapaxes(0, 1).reshape(regressors, -1))
        return series.reshape(scans, voxels, k).swapaxes(0, 1).reshape(-1, k)

    def _adjoint(self) -> "SpaceTime":
        return SpaceTime(self.space.H, self.time.H)

    _transpose = _adjoint
