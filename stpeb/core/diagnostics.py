"""Checks of a model's residuals."""

from typing import Any

import numpy as np
from scipy import special

_DEVIATES = np.linspace(-3.5, 3.5, 15)


def residual_checks(residuals: np.ndarray, basis: np.ndarray) -> dict[str, Any]:
    """For whitened residuals (scans, voxels) of the design with this orthonormal ``basis``.

    Each scan's variance should be 1, the quantiles should be the expected ones, and so should the correlation
    of one scan with the next. Fitting a design makes that a little negative.
    """
    free, power = 1 - (basis**2).sum(axis=1), (residuals**2).sum(axis=0)
    dof, usable = free.sum(), free > 1e-6
    if dof < 1.5 or not power.any():
        return {}
    unit = residuals[:, power > 0] / np.sqrt(power[power > 0])
    squares = unit**2 / np.where(usable, free, np.inf)[:, None]
    # A residual over its voxel's own sd is not normal: its square is a scaled beta.
    expected = np.sqrt(special.betaincinv(0.5, (dof - 1) / 2, special.erf(np.abs(_DEVIATES) / np.sqrt(2))))
    seen = np.quantile((np.sign(unit) * np.sqrt(squares))[usable], special.ndtr(_DEVIATES))
    return {
        "scan_variance": np.round(dof * squares.mean(axis=1), 3),
        "quantiles": np.round(np.sqrt(dof) * seen, 3),
        "expected_quantiles": np.round(np.sqrt(dof) * np.sign(_DEVIATES) * expected, 3),
        "lag_one": float((unit[1:] * unit[:-1]).sum(axis=0).mean()),
        "expected_lag_one": float(-(basis[1:] * basis[:-1]).sum() / dof),
    }
