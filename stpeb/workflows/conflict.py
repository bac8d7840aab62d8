"""Whether the data contradict a prior that is the same everywhere, or the plain noise that goes with it."""

import numpy as np
from scipy import special

from stpeb.errors import counted, warn
from stpeb.operators.grid import Triple
from stpeb.spatial.noise.variance import Residuals
from stpeb.workflows.effects import Effects
from stpeb.workflows.maps import Posterior, position_mm

_LEVEL = 0.01  # family-wise, for normal noise
_SPIKE = 4.0  # a voxel's own noise variance over the pooled one, which normal noise hardly ever reaches
_OFFSET_SHARE = 0.05  # of the noise's variance, from which whole images' offsets matter
_MARGIN = 1.25  # over a typical residual image's largest value, for noise with heavier tails


class PriorCheck:
    """Finds voxels from whose effect the prior has taken more than noise can explain.

    If the prior holds, what it takes is smaller than the noise. So the test is a cautious one.
    """

    def __init__(self, effects: Effects, residuals: Residuals, psf_fwhm_mm: Triple = (0, 0, 0)) -> None:
        grid = effects.grid
        self._effects, self._residuals = effects, residuals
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

    def of_noise(self, name: str, posterior: Posterior, notes: list[str]) -> None:
        """Warn if findings may come from spikes or offsets, which only the adaptive prior takes for noise."""
        effect, residuals = self._effects.contrasts[name], self._residuals
        is_sure = posterior.maps["signlogp"] > -np.log10(0.05)
        t = effect.image / np.sqrt(effect.variance)
        if spikes := int((is_sure & (residuals.pooling < 1 / _SPIKE) & (np.abs(t) < 2)).sum()):
            warn(
                f"In {counted(spikes, 'voxel')} with a sure sign in '{name}', the effect rests on a few outlying "
                "values, which this prior takes for signal. Use --prior adaptive.",
                notes,
            )
        offset_variance = np.mean(residuals.images.mean(axis=1) ** 2)
        if is_sure.any() and offset_variance > _OFFSET_SHARE and t.mean() ** 2 > offset_variance / 4:
            warn(
                f"Whole images differ by offsets, which hold {offset_variance:.0%} of the noise's variance. This prior "
                f"takes the offset of '{name}' for signal, so its findings may be false. Use --prior adaptive.",
                notes,
            )
