import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import special, stats

from stpeb.cluster.runtime import Runtime
from stpeb.spatial.noise.chance import Chance
from stpeb.spatial.priors.hyperprior import Hyperparameters, Hyperprior
from stpeb.spatial.priors.likelihood import Energies, Objective

RESPONSE = np.array([[1, 0.1], [0.5, 1], [0.2, 2]])
SHAPES, TAILS = np.array([[5.0], [3], [2]]), np.array([[20.0], [10], [30]])
HYPERPRIOR = Hyperprior.of(np.ones(2), np.zeros(1), np.full(3, 0.1), rows=1)
ANYWHERE = st.tuples(
    st.floats(-4, 2), st.floats(-4, 2), st.floats(-1.5, 0.3), st.floats(-1, 1), *[st.floats(-0.2, 0.2)] * 3
).map(lambda values: HYPERPRIOR.means.like(np.array(values)))


def chance_about(means):
    """``means`` is (..., bands, voxels)."""
    return stats.f(2 * SHAPES, 2 * TAILS + 2, scale=means * TAILS / (TAILS + 1))


def simulated(at, rng, count, weight=1.0):
    """Energies from the model, and their objective. Each band has its own λ, as a composite likelihood assumes."""
    covariates = rng.standard_normal((1, count))
    centres = at.centres[:, None] + at.slopes @ covariates
    signal = np.exp(rng.logistic(centres, HYPERPRIOR.spreads(at)[0][:, None], (3, 2, count)))
    means = np.exp(at.log_loudness)[:, None] * (1 + np.einsum("jk,jkv->jv", RESPONSE, signal))
    ratios, runtime = chance_about(means).rvs(random_state=rng), Runtime()
    energies = Energies(ratios, Chance(SHAPES * np.ones(count), TAILS), covariates, np.full(3, weight))
    return energies, Objective(runtime, [runtime.put(energies)], RESPONSE, ratios.max(), HYPERPRIOR)


@settings(max_examples=8)
@given(ANYWHERE, st.integers(0, 99))
def test_the_objective_is_a_fine_sum_over_the_variances(at, seed):
    energies, objective = simulated(at, np.random.default_rng(seed), 20, weight=0.5)
    x, logs = energies.ratios, np.arange(-8, np.log(energies.ratios.max()) + 4, 0.25)
    edges = np.r_[-np.inf, logs[1:] - 0.125, np.inf][:, None]
    first, second = (
        np.diff(stats.logistic.cdf(edges, centre + at.slopes @ energies.covariates, spread), axis=0)
        for centre, spread in zip(at.centres, HYPERPRIOR.spreads(at)[0], strict=True)
    )
    signal = np.exp(np.stack(np.meshgrid(logs, logs, indexing="ij"), axis=-1)) @ RESPONSE.T
    densities = chance_about((np.exp(at.log_loudness) * (1 + signal))[..., None]).pdf(x)
    exact = np.log(np.einsum("av,bv,abjv->jv", first, second, densities))
    constant = SHAPES * np.log(SHAPES / TAILS * x) - np.log(x) - special.betaln(SHAPES, TAILS + 1)
    ours = objective.score(at.flat()).log_likelihood - HYPERPRIOR.score(at).log_likelihood
    # The objective's coarser sums widen the prior a little, which may move an energy's density by 3%.
    assert ours / (0.5 * x.size) == pytest.approx((exact - constant).mean(), abs=0.03)


@given(ANYWHERE, ANYWHERE, st.integers(0, 99))
def test_the_gradient_matches_finite_differences(truth, at, seed):
    _, objective = simulated(truth, np.random.default_rng(seed), 60, weight=0.05)
    values = at.flat()
    rises = [
        objective.score(values + step).log_likelihood - objective.score(values - step).log_likelihood
        for step in 1e-5 * np.eye(len(values))
    ]
    np.testing.assert_allclose(objective.score(values).gradient, np.divide(rises, 2e-5), rtol=1e-4, atol=1e-5)


@pytest.mark.parametrize(("centres", "log_spread", "slope"), [((-1, 0.5), 0, 0.8), ((1, -2), -0.5, -0.5)])
def test_the_hyperparameters_of_simulated_energies_are_recovered(rng, centres, log_spread, slope):
    truth = Hyperparameters(np.array(centres), np.array([log_spread]), np.array([slope]), np.array([0.1, -0.1, 0]))
    energies, objective = simulated(truth, rng, 1500)
    estimate = objective.maximise(np.median(energies.ratios, axis=1), "fit")
    assert estimate.converged and (np.diff(estimate.history) >= 0).all()
    assert estimate.standard_errors.max() < 0.4
    np.testing.assert_array_less(np.abs(estimate.values - truth.flat()), 3 * estimate.standard_errors)
