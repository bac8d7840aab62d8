"""One interface to sparse Cholesky: CHOLMOD through scikit-sparse 0.4 or 0.5, or else SciPy's SuperLU."""

from importlib import import_module
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu


def cholmod() -> Any:
    """scikit-sparse's module, or None without the extra."""
    try:
        return import_module("sksparse.cholmod")
    except ImportError:
        return None


class SparseFactor:
    """A positive definite matrix, given by its lower triangle, factorised. It does not pickle."""

    def __init__(self, lower: sparse.csc_array) -> None:
        module = cholmod()
        if module is None:
            self.library = "scipy"
            whole = (lower + sparse.tril(lower, -1).T).tocsc()
            factor = splu(whole, "MMD_AT_PLUS_A", diag_pivot_thresh=0, options={"SymmetricMode": True})
            if not (pivots := factor.U.diagonal()).min() > 0:
                raise np.linalg.LinAlgError("the matrix is not positive definite")
            self.solve, self.log_det = factor.solve, float(np.log(pivots).sum())
            return
        self.library = "cholmod"
        try:
            if hasattr(module, "cho_factor"):
                factor = module.cho_factor(lower, lower=True, supernodal_mode="supernodal")
                self.solve = factor.solve
            else:
                factor = module.cholesky(sparse.csc_matrix(lower), mode="supernodal")
                self.solve = factor.solve_A
        except module.CholmodNotPositiveDefiniteError:
            raise np.linalg.LinAlgError("the matrix is not positive definite") from None
        self.log_det = float(factor.logdet())
