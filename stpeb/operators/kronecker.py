"""Separable 3D operators."""

from collections.abc import Sequence

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator

from stpeb.core.arrays import real_array
from stpeb.errors import InputError
from stpeb.operators.grid import boolean_mask


def apply_factors(factors: Sequence[np.ndarray], volumes: np.ndarray) -> np.ndarray:
    """Apply Kx ⊗ Ky ⊗ Kz to volumes of shape (..., x, y, z), as three dense matrix products."""
    kx, ky, kz = factors
    *batch, x, y, z = volumes.shape
    out = ky @ (kx @ volumes.reshape(-1, x, y * z)).reshape(-1, y, z)
    return (out.reshape(-1, z) @ kz.T).reshape(*batch, len(kx), len(ky), len(kz))


def apply_summed_factors(factors: Sequence[np.ndarray], volumes: np.ndarray) -> np.ndarray:
    """The same for a sum of such products, whose factors are (terms, out, in).

    The last product, which makes the large array, sums over the terms as it goes.
    """
    kx, ky, kz = factors
    *batch, x, y, z = volumes.shape
    terms, rows, columns = len(kx), ky.shape[1], kz.shape[1]
    out = volumes.reshape(-1, 1, x * y, z) @ np.ascontiguousarray(kz.swapaxes(1, 2))
    out = ky[:, None] @ out.reshape(-1, terms, x, y, columns)
    out = kx.swapaxes(0, 1).reshape(-1, terms * x) @ out.reshape(-1, terms * x, rows * columns)
    return out.reshape(*batch, kx.shape[1], rows, columns)


class Kronecker(LinearOperator):
    """Kx ⊗ Ky ⊗ Kz: an operator that applies one small matrix along each axis of a volume.

    It takes values at the voxels of the mask ``columns``, with zeros elsewhere, and gives values at the voxels of the
    mask ``rows``. Apply it with ``@`` to a vector (voxels,) or a matrix (voxels, images); ``.T`` is its transpose.

    The factors are stored sparse, but multiplied dense: at brain sizes that is quicker than a banded product.

    Parameters
    ----------
    factors
        Kx, Ky and Kz, dense or sparse. Each has the shape (length of ``rows``, length of ``columns``) along its axis.
    rows
        A 3D mask of the voxels of the output: boolean, or zeros and ones.
    columns
        Such a mask of the voxels of the input.

    Examples
    --------
    Add up pairs of voxels along the first axis:

    >>> import numpy as np
    >>> from scipy import sparse
    >>> from stpeb.operators import Kronecker
    >>> pairs, same = sparse.csr_array([[1, 1, 0, 0], [0, 0, 1, 1]]), sparse.eye_array(1)
    >>> add = Kronecker([pairs, same, same], rows=np.ones((2, 1, 1), bool), columns=np.ones((4, 1, 1), bool))
    >>> add @ np.array([1.0, 2.0, 3.0, 4.0])
    array([3., 7.])
    """

    def __init__(self, factors: Sequence[sparse.sparray], rows: np.ndarray, columns: np.ndarray) -> None:
        rows, columns = boolean_mask(rows, "rows"), boolean_mask(columns, "columns")
        factors = [
            factor if sparse.issparse(factor) else sparse.csr_array(real_array(factor, f"factors[{axis}]", (2,)))
            for axis, factor in enumerate(factors)
        ]
        shapes, needed = [factor.shape for factor in factors], list(zip(rows.shape, columns.shape, strict=True))
        if shapes != needed:
            raise InputError(
                f"factors has shapes {shapes}, which do not map columns {columns.shape} to rows {rows.shape}. "
                f"Give three matrices of shapes {needed}."
            )
        self.factors, self.rows, self.columns = tuple(factors), rows, columns
        super().__init__(np.float64, (int(rows.sum()), int(columns.sum())))

    def _matmat(self, block: np.ndarray) -> np.ndarray:
        dtype = np.result_type(block.dtype, np.float32)
        factors = [factor.toarray().astype(dtype) for factor in self.factors]
        out = np.empty((block.shape[1], self.shape[0]), dtype)
        volume = np.zeros(self.columns.shape, dtype)
        for index, column in enumerate(np.asarray(block).T):
            volume[self.columns] = column
            out[index] = apply_factors(factors, volume)[self.rows]
        return out.T

    def _adjoint(self) -> "Kronecker":
        return Kronecker([factor.T for factor in self.factors], self.columns, self.rows)

    _transpose = _adjoint
