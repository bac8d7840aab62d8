"""Local averages along grey matter."""

import numpy as np
from scipy import sparse

from stpeb.operators.factors import FWHM_PER_SIGMA
from stpeb.operators.gaussian import LocalMean
from stpeb.operators.grid import Grid

_LEAST_CONDUCTANCE = 0.02
_LENGTH_PER_SIGMA = np.pi ** (1 / 6) / 2  # equates the kernels' effective volumes, 64πℓ³ and (4π)^1.5 σ³
_TOLERANCE = 1e-2  # of the residual; the averages are then within 1% in 99% of voxels


def screened_laplacian(grid: Grid, conductance: np.ndarray, length_mm: float) -> sparse.csr_array:
    """diag(c) + length²·L, for the graph of neighbouring voxels, each edge as weak as its weaker end."""
    number = grid.unmask(np.arange(1, grid.size + 1, dtype=np.int32)) - 1
    matrix = sparse.diags_array(conductance, format="csr")
    for axis, size in enumerate(grid.voxel_mm):
        along = np.moveaxis(number, axis, 0)
        both = (along[:-1] >= 0) & (along[1:] >= 0)
        i, j = along[:-1][both], along[1:][both]
        w = np.minimum(conductance[i], conductance[j]) * (length_mm / size) ** 2
        matrix += sparse.csr_array((np.r_[w, w, -w, -w], (np.r_[i, j, i, j], np.r_[i, j, j, i])), matrix.shape)
    return matrix


class GraphMean:
    """An average that spreads through grey matter but hardly across sulci, ventricles or white matter.

    Where all is grey, it averages away as much noise as a Gaussian of ``fwhm_mm``. It takes two solves:
    the kernel of one is a spike with long tails, which both keeps noise and blurs.
    """

    def __init__(self, grid: Grid, grey: np.ndarray, fwhm_mm: float) -> None:
        import pyamg

        self.mass = LocalMean(grid, fwhm_mm).mass
        self._conductance = np.maximum(grey.astype(float), _LEAST_CONDUCTANCE)
        matrix = screened_laplacian(grid, self._conductance, _LENGTH_PER_SIGMA * fwhm_mm / FWHM_PER_SIGMA)
        # Plain aggregation is the one hierarchy whose set-up draws nothing from the global `np.random`.
        self._solver = pyamg.smoothed_aggregation_solver(matrix, smooth=None, improve_candidates=None)

    def __call__(self, values: np.ndarray) -> np.ndarray:
        """(..., voxels) to the same."""
        rows = values.reshape(-1, values.shape[-1])
        return np.reshape([self._solve(self._solve(row)) for row in rows], values.shape)

    def _solve(self, row: np.ndarray) -> np.ndarray:
        return self._solver.solve(row * self._conductance, tol=_TOLERANCE, accel="cg")
