import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from scipy import special, stats
from stpeb.spatial.learning import strength
from stpeb.spatial.learning.null import BandNull, LogRatio

RATES = st.floats(0.4, 140)


@given(RATES, RATES, st.floats(0, 25), st.sampled_from([0.0, 1.0, 4.0]), st.integers(0, 99))
def test_the_table_gives_each_voxels_own_posterior(lower, upper, strongest, spread, seed):
    rng, null = np.random.default_rng(seed), BandNull(LogRatio(lower, upper, np.log(upper / lower)), 0.1)
    excess, centres = rng.uniform(-2, strongest, 300), rng.normal(-3, spread, 300)
    model = strength._LocalModel(null, strongest, 0.0)
    edges = np.r_[-np.inf, model._edges, np.inf]
    prior = -np.diff(stats.logistic.sf(edges, centres[:, None], strength._TAIL), axis=1) + 1e-100
    posterior = special.softmax(null.local.log_density(excess[:, None] - model.rises) + np.log(prior), axis=1)
    exact = np.exp(-np.outer([1, 2], model.rises)) @ posterior.T
    np.testing.assert_allclose(model.noise_shares(excess, centres), exact, rtol=5e-3)


@given(RATES, RATES, st.floats(-30, 30))
def test_the_single_precision_density_and_its_slope(lower, upper, x):
    null, steps = LogRatio(lower, upper, 0.3), np.array([0.0, 2.0])
    density, slope = (own[:, 0] for own in null.less_each(np.array([x]), steps))
    np.testing.assert_allclose(density, null.log_density(x - steps), rtol=1e-4, atol=1e-3)
    exact = (null.log_density(x - steps + 1e-5) - null.log_density(x - steps - 1e-5)) / 2e-5
    np.testing.assert_allclose(slope, exact, atol=1e-3)
    np.testing.assert_allclose(strength._log_student(x), stats.t.logpdf(x, strength._LOUDNESS_DOF))
