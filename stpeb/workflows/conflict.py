"""Whether the data contradict a prior that is the same everywhere."""

import numpy as np
from scipy import special

from stpeb.errors import warn
from stpeb.operators.grid import Triple
from stpeb.spatial.noise.variance import Residuals
from stpeb.workflows.effects import Effects
from stpeb.workflows.maps import Posterior, position_mm

_LEVEL = 0.01  # family-wise, for normal noise
_MARGIN = 1.25  # over a typical residual image's largest value, for noise with heavier tails


class PriorCheck:
    """Finds voxels from whose effect the prior has taken more than noise can explain.

    If the prior holds, what it takes is smaller than the noise. So the test is a cautious one.
    """

    def __init__(self, effects: Effects, residuals: Residuals, psf_fwhm_mm: Triple = (0, 0, 0)) -> None:
        grid = effects.grid
        self._effects = effects
        self._pooling = 1 if effects.exact_variances else residuals.pooling
        largest = np.median(np.abs(residuals.images).max(axis=1))
        self._limit = max(-special.ndtri(_LEVEL / 2 / grid.size), _MARGIN * largest)
        self._psf_fwhm_mm = psf_fwhm_mm

    def _blurred(self, values: np.ndarray) -> np.ndarray:
        grid = self._effects.grid
        return grid.blur(grid.unmask(values), self._psf_fwhm_mm)[grid.mask]

    def __call__(self, name: str, posterior: Posterior, notes: list[str]) -> None:
        """Count those voxels in the contrast's summary, and warn of any."""
        effects, mean = self._effects, posterior.maps["postmean"]
        effect, variance = effects.contrasts[name].image, effects.contrasts[name].variance
        fitted = self._blurred(mean) / self._blurred(np.ones(len(mean)))
        found = np.flatnonzero(np.sign(effect) * (effect - fitted) > self._limit * np.sqrt(variance * self._pooling))
        posterior.summary["voxels_against_prior"] = len(found)
        if len(found):
            t = effect / np.sqrt(variance)
            worst = found[np.abs(t[found]).argmax()]
            place = ", ".join(f"{mm:.3g}" for mm in position_mm(worst, effects.grid, effects.space))
            warn(
                f"The data contradict the prior of '{name}' in {len(found):,} voxel{'s' * (len(found) > 1)}, where the "
                f"posterior is shrunk too far. The strongest is at ({place}) mm: t = {t[worst]:.1f}, and its effect "
                f"of {effect[worst]:.3g} became {mean[worst]:.3g}. Use --prior adaptive.",
                notes,
            )
