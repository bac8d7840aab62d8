import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from stpeb.spatial.noise.chance import Chance, fit_chance

SHAPES, TAILS = st.floats(0.5, 100), st.floats(1, 1000)


@pytest.mark.parametrize(("shape", "tail"), [(1, 3), (6, 14), (20, 5)])
def test_the_shapes_of_fishers_f_are_recovered(rng, shape, tail):
    ratios = tail / (tail + 1) * stats.f.rvs(2 * shape, 2 * tail + 2, size=200_000, random_state=rng)
    assert fit_chance(np.log(ratios)) == pytest.approx((shape, tail), rel=0.1)


@given(SHAPES, TAILS, st.floats(-6, 6))
def test_the_density_is_fishers_f_up_to_a_constant(shape, tail, log_ratio):
    ratio, log_means = np.exp(log_ratio), np.linspace(-3, 8, 12)
    exact = stats.f.logpdf(ratio, 2 * shape, 2 * tail + 2, scale=np.exp(log_means) * tail / (tail + 1))
    np.testing.assert_allclose(np.diff(Chance(shape, tail).log_density(ratio, log_means)), np.diff(exact), atol=1e-8)


@given(SHAPES, TAILS, st.floats(-10, 10))
def test_the_slope_matches_finite_differences(shape, tail, log_ratio):
    chance, ratio, log_means = Chance(shape, tail), np.exp(log_ratio), np.linspace(-3, 8, 12)
    rise = chance.log_density(ratio, log_means + 1e-5) - chance.log_density(ratio, log_means - 1e-5)
    np.testing.assert_allclose(chance.slope(ratio, log_means), rise / 2e-5, atol=1e-5)
