"""The posterior of the local variances λ at each voxel, as the moments that the posterior of θ needs.

Given λ, a band of θ has the mean gain × that band of the data, where gain = B λ / (1 + A λ). The solver takes one λ for
each voxel: the one that has the posterior mean of that gain. The law of total variance gives what it leaves out.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import ndimage, sparse

from stpeb.core.scoring import Estimate
from stpeb.spatial.noise.chance import Chance
from stpeb.spatial.priors.hyperprior import Hyperparameters, Hyperprior, Ladder, state_ratios, states
from stpeb.spatial.priors.likelihood import Energies, level_shares
from stpeb.spatial.spectra import Spectra

_RATIO_STEP = np.log(3.5)
_LOGISTIC_VARIANCE = np.pi**2 / 3
_VALUES_AT_A_TIME = 200_000  # which fit in a processor's cache


class LocalMoments(NamedTuple):
    """Voxels are the last axis, and variances are over the noise's.

    Attributes
    ----------
    variances : (scales, voxels), the λ for the solver
    signal_shares : (bands, voxels), the mean of A λ / (1 + A λ)
    gains : (bands, voxels), the mean of the gains
    gain_covariance : (bands, bands, voxels), their covariance
    hidden : (voxels,), the mean of θ's conditional variance, less that at ``variances``. It is small without a PSF
    """

    variances: np.ndarray
    signal_shares: np.ndarray
    gains: np.ndarray
    gain_covariance: np.ndarray
    hidden: np.ndarray


@dataclass(frozen=True, eq=False)
class StatePosterior:
    """Bayes' rule over a ladder of values for each scale.

    Attributes
    ----------
    ladders, spreads : each scale's rungs, and its s, which allows for what is unsure about its centre
    at, loudness_variance : the hyperparameters, and the posterior variance (bands,) of log τ. The estimate of τ also
        takes up whatever signal the scales cannot express, so here τ is about 1, and only its variance is used
    independence : that of `BandNoise`
    own_response : (scales,), ρ / λ
    levels, sharing : those of `level_shares`
    conditional : (states,), the variance of θ given λ
    features : (any, states), whose posterior means give the `LocalMoments`
    """

    ladders: list[Ladder]
    spreads: np.ndarray
    at: Hyperparameters
    loudness_variance: np.ndarray
    independence: float
    own_response: np.ndarray
    levels: np.ndarray
    sharing: sparse.csr_array
    conditional: np.ndarray
    features: np.ndarray

    @classmethod
    def of(
        cls, spectra: Spectra, hyperprior: Hyperprior, estimate: Estimate, independence: float, largest: float
    ) -> "StatePosterior":
        """``largest`` is the largest x."""
        at = hyperprior.means.like(estimate.values)
        doubt = at.like(estimate.covariance.diagonal())
        spreads, _ = hyperprior.spreads(at)
        spreads = np.sqrt(spreads**2 + hyperprior.visibility**2 * doubt.centres / _LOGISTIC_VARIANCE)
        ladders = [Ladder.spanning(largest, _RATIO_STEP, through=centre) for centre in at.centres]
        own_response = spectra.response.diagonal()
        variances = state_ratios(ladders) / own_response
        totals = 1 + variances @ spectra.response.T
        gains = (variances @ spectra.covariance.T / totals).T
        conditional = spectra.posterior_variance(variances)
        first, second = np.triu_indices(len(gains))
        weighted = (variances / totals[:, : len(ladders)]).T
        # Where signal is strong the gains hardly vary, and single precision would lose their covariance.
        short = gains.max(axis=1, keepdims=True) - gains
        features = np.vstack([1 / totals.T, weighted, gains, short, short[first] * short[second], conditional])
        levels, sharing = level_shares(totals - 1, largest)
        return cls(
            ladders=ladders,
            spreads=spreads,
            at=at,
            loudness_variance=doubt.log_loudness,
            independence=independence,
            own_response=own_response,
            levels=levels,
            sharing=sharing,
            conditional=conditional,
            features=features,
        )

    def _means(self, energies: Energies) -> np.ndarray:
        """(features, voxels). The log posterior of every state at every voxel is one matrix product."""
        chance, bands = energies.chance, len(energies.ratios)
        unsure = Chance(chance.shape, 1 / (1 / chance.tail + self.loudness_variance[:, None]))
        by_level = unsure.log_density(energies.ratios.astype(float), self.levels[:, None, None])
        by_level -= by_level.max(axis=0)
        shifts = self.at.slopes @ energies.covariates
        by_state = [self.sharing.T.toarray()]
        by_voxel = [self.independence * by_level.swapaxes(0, 1).reshape(bands * len(self.levels), -1)]
        rungs_of = states(self.ladders).T
        for ladder, rungs, centre, spread in zip(self.ladders, rungs_of, self.at.centres, self.spreads, strict=True):
            by_state.append(np.eye(len(ladder.ratios))[rungs])
            by_voxel.append(np.log(ladder.chances(centre + shifts, spread) + 1e-30))
        left = np.hstack(by_state, dtype=np.float32)
        right = np.vstack(by_voxel, dtype=np.float32)
        features = np.vstack([np.ones(len(left)), self.features], dtype=np.float32)

        sums, step = [], max(_VALUES_AT_A_TIME // len(left), 16)
        for start in range(0, right.shape[1], step):
            log_posterior = left @ right[:, start : start + step]
            log_posterior -= log_posterior.max(axis=0)
            np.maximum(log_posterior, -60, out=log_posterior)  # subnormal numbers are slow
            sums.append(features @ np.exp(log_posterior, out=log_posterior))
        mass, *totals = np.hstack(sums, dtype=float)
        return np.array(totals) / mass

    def _conditional_at(self, variances: np.ndarray) -> np.ndarray:
        """`conditional` for any ``variances`` (scales, voxels), by interpolation between the states."""
        places = []
        for ladder, ratios in zip(self.ladders, variances * self.own_response[:, None], strict=True):
            rung = np.interp(np.log1p(ratios), np.log1p(ladder.ratios), np.arange(len(ladder.ratios)))
            places.append(rung)
        table = self.conditional.reshape([len(ladder.ratios) for ladder in self.ladders])
        return ndimage.map_coordinates(table, places, order=1, mode="nearest")

    def moments(self, energies: Energies) -> LocalMoments:
        bands, scales = len(energies.ratios), len(self.ladders)
        means = self._means(energies)
        noise_shares, weighted, gains, short, products = np.split(means[:-1], np.cumsum([bands, scales, bands, bands]))
        variances = np.maximum(weighted / noise_shares[:scales], 1e-12)
        first, second = np.triu_indices(bands)
        covariance = np.empty((bands, bands, means.shape[1]), np.float32)
        covariance[first, second] = covariance[second, first] = products - short[first] * short[second]
        hidden = np.maximum(means[-1] - self._conditional_at(variances), 0)
        shares = (1 - noise_shares).clip(0)
        return LocalMoments(variances, shares.astype(np.float32), gains.astype(np.float32), covariance, hidden)
