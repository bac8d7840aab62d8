import itertools

import numpy as np
import pytest
from scipy import special, stats

from stpeb.core.scoring import Estimate, Score
from stpeb.geometry.volume import Volume
from stpeb.spatial.bands import Bands
from stpeb.spatial.model import NOISE, Component
from stpeb.spatial.noise.chance import Chance
from stpeb.spatial.priors import likelihood
from stpeb.spatial.priors.hyperprior import Hyperprior
from stpeb.spatial.priors.moments import LocalMoments, StatePosterior
from stpeb.spatial.spectra import Spectra


def found_and_exact(rng, psf_mm):
    """The moments of some energies, and those by a plain sum over the states at each voxel."""
    grid, count, independence = Volume(np.ones((4, 4, 4), bool), (3, 3, 3)), 40, 0.7
    bands, noise = Bands(grid, [4, 9], (4, 4, 4), psf_mm), (Component(NOISE, (4, 4, 4)),)
    spectra = Spectra.of(grid, bands, [(4,), (9,)], psf_mm, noise)
    hyperprior = Hyperprior.of(spectra.passed, np.zeros(1), np.full(3, 0.1), rows=1)
    values, loudness_variance = np.array([-1, 0.3, -0.2, 0.7, 0, 0, 0]), 0.01
    estimate = Estimate(values, Score(0, np.zeros(7), np.eye(7) / loudness_variance), (0,), True)
    ratios = np.exp(rng.uniform(-0.5, 3, count) + rng.normal(0, 0.5, (3, count)))
    shapes, tails, covariate = rng.uniform(2, 6, (3, count)), np.array([[10.0], [20], [30]]), rng.normal(size=count)
    posterior = StatePosterior.of(spectra, hyperprior, estimate, independence, ratios.max())
    found = posterior.moments(likelihood.Energies(ratios, Chance(shapes, tails), covariate[None], np.ones(3)))

    variances = np.array([*itertools.product(*(own.ratios for own in posterior.ladders))]) / spectra.response.diagonal()
    totals, tail = 1 + variances @ spectra.response.T, 1 / (1 / tails[:, 0] + loudness_variance)
    gains, conditional = variances @ spectra.covariance.T / totals, spectra.posterior_variance(variances)
    exact = []
    for v in range(count):
        first, second = (
            np.diff(stats.logistic.cdf(np.r_[-np.inf, own.logs - own.step / 2, np.inf], centre, spread))
            for own, centre, spread in zip(
                posterior.ladders, values[:2] + values[3] * covariate[v], posterior.spreads, strict=True
            )
        )
        fits = stats.f.logpdf(ratios[:, v], 2 * shapes[:, v], 2 * tail + 2, scale=totals * tail / (tail + 1))
        chances = special.softmax(independence * fits.sum(axis=1) + np.log(np.outer(first, second).ravel()))
        equivalent = chances @ (variances / totals[:, :2]) / (chances @ (1 / totals[:, :2]))
        spread = np.cov(gains.T, aweights=chances, ddof=0)
        hidden = max(chances @ conditional - spectra.posterior_variance(equivalent[None])[0], 0)
        exact.append((equivalent, chances @ (1 - 1 / totals), chances @ gains, spread, hidden))
    return found, LocalMoments(*(np.stack(field, axis=-1) for field in zip(*exact, strict=True))), spectra


@pytest.mark.parametrize("psf_mm", [(0, 0, 0), (5, 5, 5)])
@pytest.mark.parametrize(("level_step", "tolerance"), [(0.01, 1e-3), (likelihood._LEVEL_STEP, 0.03)])
def test_the_moments_are_each_voxels_own_sum_over_the_states(rng, monkeypatch, psf_mm, level_step, tolerance):
    """They differ only by the interpolation between levels, so finer levels bring them closer."""
    monkeypatch.setattr(likelihood, "_LEVEL_STEP", level_step)
    found, exact, _ = found_and_exact(rng, psf_mm)
    np.testing.assert_allclose(found.variances, exact.variances, rtol=tolerance)
    np.testing.assert_allclose(found.signal_shares, exact.signal_shares, rtol=tolerance)
    np.testing.assert_allclose(found.gains, exact.gains, rtol=tolerance)
    largest = exact.gain_covariance.max(axis=(0, 1))
    np.testing.assert_allclose(found.gain_covariance / largest, exact.gain_covariance / largest, atol=tolerance)


@pytest.mark.parametrize("psf_mm", [(0, 0, 0), (5, 5, 5)])
def test_the_hidden_variance_makes_up_the_mean_conditional_variance(rng, psf_mm):
    """It is interpolated between rungs that are far apart, which may cost 5% of the sd."""
    found, exact, spectra = found_and_exact(rng, psf_mm)
    given = spectra.posterior_variance(exact.variances.T)
    np.testing.assert_allclose(given + found.hidden, given + exact.hidden, rtol=0.1)
