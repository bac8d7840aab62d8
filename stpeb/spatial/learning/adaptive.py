"""The adaptive prior: each of its widths has a variance that changes over the brain. docs/model.md has the method.

Images here are over the noise's sd, and variances are over its variance.
"""

from dataclasses import dataclass

import numpy as np
from scipy import special

from stpeb.core.probability import cauchy_shrinkage
from stpeb.core.scoring import bounded_step
from stpeb.spatial.learning.bands import Bands
from stpeb.spatial.learning.null import Null
from stpeb.spatial.learning.shared_noise import SharedNoise
from stpeb.spatial.learning.strength import band_strength

_USUAL_FLOOR = 0.03  # in the finest band; it grows with the square of a band's width
_OFFSET_SHARE = 0.03  # of the signal's variance, that a true offset is expected to have
_TYPICAL_RANGE = 1.5  # up to this many times a band's typical ratio, signal has the widths that it has elsewhere
_WIDTH_COST = 0.1  # added to each width's response, to keep peaks out of widths that the data cannot see
_SHARPENING_STEPS = 50
_CACHED_VOXELS = 8000
_SIGNAL_ODDS = 1.0  # before the data are seen, that a contrast has any signal
_HIDDEN_DOUBT = 0.1  # nothing can check where a PSF hides detail, so this share of the variance counts as doubt


@dataclass(frozen=True, eq=False)
class LocalPrior:
    """What the rows of an effect say of the prior that they share. A t contrast has one row.

    Attributes
    ----------
    variances : (widths, voxels), the prior variance of each width
    image : (rows, voxels), the effect less its shared noise and its offset: what is left for the solver
    median : (rows, 1), the offset that it had
    offset, offset_variance : (rows, 1), the posterior of the true offset
    loudness : the effect's noise variance over a typical residual image's
    doubt : (rows, voxels), the variance that not knowing all this adds to the posterior
    relative_sd : (voxels,), the sd of the prior's variance over that variance
    chance : the probability that the image holds any signal besides its offset
    unseen : (voxels,), the variance of detail that a PSF may hide
    """

    variances: np.ndarray
    image: np.ndarray
    median: np.ndarray
    offset: np.ndarray
    offset_variance: np.ndarray
    loudness: float
    doubt: np.ndarray
    relative_sd: np.ndarray
    chance: float
    unseen: np.ndarray
    converged: bool


class Learner:
    """What the contrasts of one study share: the bands, and how noise and signal show in them."""

    def __init__(self, bands: Bands, widths_mm: tuple[float, ...], residuals: np.ndarray, offsets: np.ndarray) -> None:
        """``residuals`` (images, voxels) have lost their ``offsets`` (images,)."""
        self.bands, self._shared = bands, SharedNoise(bands, residuals, offsets)
        cleaned, self._offsets = self._shared.clean_residuals()
        self._null = Null(bands, cleaned)
        self._nulls = {1: self._null}
        energies, self._hidden = bands.component_energies(np.random.default_rng(0))
        # The signal-to-noise ratio that a unit of each width's variance gives each band.
        self._response = np.maximum(self._null.mixing @ energies, 1e-9)
        self._floors = _USUAL_FLOOR * 4.0 ** np.arange(len(widths_mm))

    def _null_of(self, rows: int) -> Null:
        if rows not in self._nulls:
            self._nulls[rows] = self._null.of_rows(self._shared.clean_residuals()[0], rows)
        return self._nulls[rows]

    def learn(self, image: np.ndarray, related: np.ndarray, anatomy: np.ndarray | None) -> LocalPrior:
        """The prior of ``image`` (rows, voxels), whose rows have independent noise.

        ``related`` (any, voxels) are the study's other responses, whose noise is independent of this one's.
        ``anatomy`` (voxels,) is the prior variance that grey matter would give each neighbourhood. Both hint at
        where signal is, as far as the image bears that out.
        """
        null, cleaned = self._null_of(len(image)), [self._shared.clean(row) for row in image]
        left, bands = (
            np.array([row.image for row in cleaned]),
            np.array([self.bands.split(row.image) for row in cleaned]),
        )
        hints = np.empty((0, *bands[0].shape))
        if len(related):
            hints = null.log_energy(self.bands.mean_squares(one - np.median(one) for one in related))[None]
        if anatomy is not None:
            hints = np.vstack([hints, np.broadcast_to(np.log(anatomy), (1, *bands[0].shape))])
        strengths = [
            band_strength(log_energy, hints[:, k], null.by_band[k], self.bands.regions, self._floors[k], len(image))
            for k, log_energy in enumerate(null.log_energy((bands**2).mean(axis=0)))
        ]
        ratios, floor_sds = np.array([s.ratio for s in strengths]), np.array([s.floor_sd for s in strengths])
        loudness = float(np.exp(np.average([np.log(s.loudness) for s in strengths], weights=null.energies)))

        noise_sd = max(float(np.sqrt(np.mean(self._offsets**2))), 1e-9)
        scale = np.sqrt(_OFFSET_SHARE * null.energies @ ratios.mean(axis=1))
        offsets = [cauchy_shrinkage(row.offset, noise_sd, scale, len(self._offsets)) for row in cleaned]
        offset, offset_variance = np.transpose(offsets)[..., None]
        offset_variance = np.maximum(offset_variance, noise_sd**2)

        typical = 1 / np.mean(1 / (1 + ratios), axis=1) - 1
        even = _finest_first(self._response, typical, floor_sds, self._hidden)
        relative = np.minimum(ratios / typical[:, None], _TYPICAL_RANGE)
        concentration = self.bands.concentration(np.sqrt((left**2).mean(axis=0)))
        excess = np.maximum(ratios - typical[:, None] * relative, 0) * concentration
        variances = even[:, None] * relative + _local_variances(self._response, excess + 1e-12)

        by_shrinkage = sum(s.shrinkage_sd * band for s, band in zip(strengths, bands.swapaxes(0, 1), strict=True)) ** 2
        # Shrinkage k is ratio / (1 + ratio), so the ratio's relative sd is that of k over k (1 − k).
        ratio_sds = np.array([s.shrinkage_sd for s in strengths]) * (1 + ratios) ** 2 / ratios
        unseen = _finest_margin(self._response[0], even, floor_sds[0]) + _HIDDEN_DOUBT * variances.sum(axis=0)
        # The bands share much of their energy, so their evidence is averaged, not multiplied.
        log_evidence = special.logsumexp([s.log_evidence for s in strengths], b=1 / len(strengths))
        return LocalPrior(
            variances=loudness * variances,
            image=left,
            median=np.median(image, axis=1, keepdims=True),
            offset=offset,
            offset_variance=offset_variance,
            loudness=loudness,
            doubt=by_shrinkage + np.square([row.pattern for row in cleaned]) + offset_variance,
            relative_sd=(variances * ratio_sds).sum(axis=0) / variances.sum(axis=0),
            chance=float(special.expit(log_evidence + np.log(_SIGNAL_ODDS))),
            unseen=loudness * self._hidden * unseen,
            converged=all(s.converged for s in strengths),
        )


def _local_variances(response: np.ndarray, ratios: np.ndarray) -> np.ndarray:
    """Each width's variance (widths, voxels), from each band's signal-to-noise ``ratios`` (bands, voxels).

    A band's ratio goes to its own width. Richardson-Lucy steps then take back what wider ones explain.
    """
    totals = response.sum(axis=0)[:, None] + _WIDTH_COST
    variances, back = ratios / totals, response.T / totals
    for start in range(0, ratios.shape[1], _CACHED_VOXELS):
        own, seen = (values[:, start : start + _CACHED_VOXELS] for values in (variances, ratios))
        for _ in range(_SHARPENING_STEPS):
            own *= back @ (seen / (response @ own))
    return variances


def _finest_margin(response: np.ndarray, variances: np.ndarray, ratio_sd: float) -> float:
    """How much the finest of the ``variances`` (widths,) may have been missed by, given its band's ``response``.

    The band's ratio may be two sds higher, and as much again of what wider ones seem to explain may be its own.
    An estimate that is small beside its error may also be off by a factor; one that is well measured is not.
    """
    error = 2 * ratio_sd / response[0]
    mistaken = min(error, response[1:] @ variances[1:] / response[0])
    return float(error + mistaken + variances[0] * error**2 / (error**2 + variances[0] ** 2))


def _finest_first(response: np.ndarray, ratios: np.ndarray, sds: np.ndarray, hidden: float) -> np.ndarray:
    """The variances (widths,) that give these ``ratios`` ± ``sds``, with the wider ones ``hidden`` standard errors low.

    Under a blur the bands hardly tell the widths apart. Fine detail needs far more variance to give the same
    energy, so preferring it errs towards intervals that are too wide.
    """
    scaled = response / sds[:, None]
    information = scaled.T @ scaled
    pull = hidden / np.sqrt(np.linalg.pinv(information, hermitian=True).diagonal())
    pull[0] = 0
    return bounded_step(scaled.T @ (ratios / sds) - pull, information, np.zeros(len(ratios)))
