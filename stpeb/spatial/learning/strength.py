"""One band's ratio of signal to noise at each voxel, from its local energy.

    log energy = loudness + log(1 + floor) + log(1 + ρ) + chance

The floor is signal that fills the brain. ρ is local: log ρ has a logistic prior, whose heavy tail lets a
strong activation stand however rare it is, and whose centre is learned, with its slopes on any covariates.
The residual images tell how loudness and chance are distributed.
"""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage, optimize, special

from stpeb.spatial.learning.null import BandNull

_TAIL = 1.4  # the logistic's scale
_CENTRE, _CENTRE_SD = -3.0, 1.0  # the prior on its centre
_SLOPE, _SLOPE_SD = 1.0, 0.5  # and on its slopes
_STEP = 0.5  # between the values of log ρ that are summed over
_LOUDNESS_DOF = 30
_SAMPLES = 4000
_TABLE_STEPS = (0.01, 0.1)  # in log energy and in the prior's centre, between which the posterior is interpolated


@dataclass(frozen=True, eq=False)
class Strength:
    """A band's posterior.

    Attributes
    ----------
    ratio : (voxels,), the signal-to-noise ratio that gives the posterior mean of the shrinkage
    shrinkage_sd : (voxels,), the posterior sd of that shrinkage, ratio / (1 + ratio)
    loudness : this image's noise energy over a typical residual image's
    floor_sd : the posterior sd of the floor
    log_evidence : of this model, over that of a band with no signal at all
    """

    ratio: np.ndarray
    shrinkage_sd: np.ndarray
    loudness: float
    floor_sd: float
    log_evidence: float
    converged: bool


def band_strength(
    log_energy: np.ndarray, covariates: np.ndarray, null: BandNull, regions: float, usual_floor: float, rows: int = 1
) -> Strength:
    """``covariates`` (any, voxels) are log energies that may foretell signal; ``regions`` are independent places.

    The energy may be the mean of several ``rows``. They are expected to hold as much signal together as one would.
    """
    design = np.vstack([np.ones(len(log_energy)), covariates - np.median(covariates, axis=1, keepdims=True)])
    model = _LocalModel(null, strongest=log_energy.max() - min(np.median(log_energy), 0), lowered=np.log(rows))
    step = -(-len(log_energy) // _SAMPLES)
    shift, slopes, log_likelihood, converged = model.maximise(log_energy[::step], design[:, ::step], regions)

    # Shrinkage is what the posterior mean is linear in, so it is 1 / (1 + ratio) that is averaged.
    moments = model.noise_shares(log_energy - shift, slopes @ design)
    floors, log_chances = _floor_posterior(shift, null.loudness_sd, usual_floor / rows)
    chances = special.softmax(log_chances)
    log_evidence = log_likelihood + special.logsumexp(log_chances) - _noise_alone(log_energy[::step], null, regions)
    by_floor = (1 + floors) ** -np.array([[1], [2]]) @ chances
    noise_share, its_square = moments * by_floor[:, None]
    return Strength(
        ratio=1 / noise_share - 1,
        shrinkage_sd=np.sqrt(np.maximum(its_square - noise_share**2, 0)),
        loudness=float(np.exp(shift) * by_floor[0]),
        floor_sd=float(np.sqrt(chances @ (floors - chances @ floors) ** 2)),
        log_evidence=float(log_evidence),
        converged=converged,
    )


def _log_student(t: np.ndarray | float) -> np.ndarray:
    """The log density of a loudness over its sd. SciPy's own would take a third of a second to import."""
    dof = _LOUDNESS_DOF
    return -(dof + 1) / 2 * np.log1p(t**2 / dof) - special.betaln(dof / 2, 0.5) - np.log(dof) / 2


def _noise_alone(log_energy: np.ndarray, null: BandNull, regions: float) -> float:
    """The log likelihood of no signal, at the best loudness."""

    def cost(shift: float) -> float:
        local = regions * null.local.log_density(log_energy - shift).mean()
        return -float(local + _log_student(shift / null.loudness_sd))

    reach = abs(float(log_energy.mean())) + 1
    return -optimize.minimize_scalar(cost, bounds=(-reach, reach), options={"xatol": 1e-3}).fun


def _floor_posterior(shift: float, loudness_sd: float, usual: float) -> tuple[np.ndarray, np.ndarray]:
    """Floors and their log chances jointly with this: that loudness + log(1 + floor) is ``shift``.

    The prior's median is ``usual``.
    """
    lowest, highest = max(shift - 12 * loudness_sd, 0), max(shift, 0) + 12 * loudness_sd
    edges = np.expm1(np.linspace(np.sqrt(lowest), np.sqrt(highest), 400) ** 2)
    floors = (edges[1:] + edges[:-1]) / 2
    log_prior = np.log(usual * np.diff(edges)) - np.log(usual + edges[1:]) - np.log(usual + edges[:-1])
    return floors, log_prior + _log_student((shift - np.log1p(floors)) / loudness_sd)


class _LocalModel:
    """The model of the log energy less its brain-wide shift, with ρ on a ladder of values from 0 upward."""

    def __init__(self, null: BandNull, strongest: float, lowered: float) -> None:
        self._null, self._centre = null, _CENTRE - lowered
        log_ratios = np.arange(-5 - lowered, max(strongest, 0) + 4, _STEP)
        self.rises = np.r_[0, np.logaddexp(0, log_ratios[1:])]
        self._edges = log_ratios[1:] - _STEP / 2

    def _above(self, centres: np.ndarray) -> np.ndarray:
        """(ladder + 1, voxels): the prior's mass from each rung upward."""
        odds = np.outer(np.exp(self._edges / _TAIL), np.exp(-centres / _TAIL))
        return np.vstack([np.ones(len(centres)), 1 / (1 + odds), np.zeros(len(centres))])

    def noise_shares(self, excess: np.ndarray, centres: np.ndarray) -> np.ndarray:
        """(2, voxels): the posterior means of 1 / (1 + ρ) and of its square.

        They depend on a voxel by two numbers alone, so they come from a table, which is one matrix product.
        """
        places = [(values - values.min()) / step for values, step in zip((excess, centres), _TABLE_STEPS, strict=True)]
        excesses, centres = (
            values.min() + step * np.arange(int(place.max()) + 2)
            for values, step, place in zip((excess, centres), _TABLE_STEPS, places, strict=True)
        )
        likelihood = special.softmax(self._null.local.log_density(excesses[:, None] - self.rises), axis=1)
        prior = 1e-100 - np.diff(self._above(centres), axis=0)
        mass, first, second = (likelihood * np.exp(-power * self.rises) @ prior for power in range(3))
        # The spread is a small difference, so it has a table of its own.
        tables = np.log(first / mass), np.maximum(second * mass / first**2 - 1, 0)
        log_mean, spread = (ndimage.map_coordinates(table, places, order=1) for table in tables)
        return np.exp(np.outer([1, 2], log_mean)) * [np.ones(len(spread)), 1 + spread]

    def maximise(
        self, log_energy: np.ndarray, design: np.ndarray, regions: float
    ) -> tuple[float, np.ndarray, float, bool]:
        """The posterior mode of the shift and of the prior's centre and slopes.

        Also returns the log likelihood there, and whether the mode was reached.
        """
        means = np.r_[self._centre, np.full(len(design) - 1, _SLOPE)]
        sds = np.r_[_CENTRE_SD, np.full(len(design) - 1, _SLOPE_SD)]
        weight, loudness_sd = regions / len(log_energy), self._null.loudness_sd

        def cost(values: np.ndarray) -> tuple[float, np.ndarray]:
            shift, slopes = values[0], values[1:]
            above = self._above(slopes @ design if len(design) > 1 else slopes)  # without covariates, one for all
            log_likelihood, slope = self._null.local.less_each(log_energy - shift, self.rises)
            peaks = log_likelihood.max(axis=0)
            likelihood = np.exp(log_likelihood - peaks).astype(float)
            joint = likelihood * (1e-100 - np.diff(above, axis=0))
            marginal = joint.sum(axis=0)
            by_shift = -((joint * slope).sum(axis=0) / marginal).sum()
            by_centre = -(likelihood * np.diff(above * (1 - above), axis=0)).sum(axis=0) / marginal / _TAIL
            gradient = np.r_[by_shift, design @ by_centre]
            # A floor can raise the shift without limit, but only a quiet image can lower it.
            surprise = np.r_[min(shift, 0) / loudness_sd, (slopes - means) / sds]
            value = surprise @ surprise / 2 - weight * (np.log(marginal) + peaks).sum()
            return value, surprise / np.r_[loudness_sd, sds] - weight * gradient

        start = np.r_[np.quantile(log_energy, 0.3), means]
        bounds = [(None, None), *zip(means - 8 * sds, means + 8 * sds, strict=True)]
        found = optimize.minimize(cost, start, jac=True, bounds=bounds, options={"gtol": 0.05, "ftol": 1e-7})
        shift = float(found.x[0])
        return shift, found.x[1:], (min(shift, 0) / loudness_sd) ** 2 / 2 - found.fun, found.status != 1
