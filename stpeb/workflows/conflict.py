"""Whether the data contradict a prior that is the same everywhere."""

import numpy as np

from stpeb.core.probability import log_fdr, t_to_z
from stpeb.errors import warn
from stpeb.io.images import Space
from stpeb.operators.gaussian import point_spread
from stpeb.operators.grid import Grid, Triple
from stpeb.workflows.maps import Posterior, position_mm

_FDR = 0.05


def contradicting_voxels(effect: np.ndarray, variance: np.ndarray, dof: float, fitted: np.ndarray) -> np.ndarray:
    """The voxels whose effect lies further beyond the ``fitted`` one than noise can explain.

    If the prior holds, what it takes from an effect is smaller than the noise. So this test is a cautious one.
    """
    taken = np.sign(effect) * (effect - fitted) / np.sqrt(variance)
    return np.flatnonzero(log_fdr(t_to_z(taken, dof)) < np.log(_FDR / 2))


def check_prior(
    name: str,
    posterior: Posterior,
    classical: tuple[np.ndarray, np.ndarray, float],
    grid: Grid,
    space: Space,
    psf_fwhm_mm: Triple,
    notes: list[str],
) -> None:
    """Count the contradicting voxels in the summary, and warn of any. ``classical`` is effect, variance and dof."""
    psf, (effect, variance, _) = point_spread(grid.cropped(), psf_fwhm_mm), classical
    found = contradicting_voxels(*classical, (psf @ posterior.maps["postmean"]) / (psf @ np.ones(grid.size)))
    posterior.summary["voxels_against_prior"] = len(found)
    if len(found):
        t = effect / np.sqrt(variance)
        worst = found[np.abs(t[found]).argmax()]
        place = ", ".join(f"{mm:.3g}" for mm in position_mm(worst, grid, space))
        warn(
            f"The data contradict the prior of '{name}' in {len(found):,} voxel{'s' * (len(found) > 1)}, where the "
            f"posterior is shrunk too far. The strongest is at ({place}) mm: t = {t[worst]:.1f}, and its effect of "
            f"{effect[worst]:.3g} became {posterior.maps['postmean'][worst]:.3g}. Use --prior adaptive.",
            notes,
        )
