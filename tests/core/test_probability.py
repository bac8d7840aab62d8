import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate, special, stats

from stpeb.core.probability import exceedance, t_to_z


@given(st.floats(-1e9, 1e9), st.just(0.0) | st.floats(1e-9, 1e3), st.floats(-5, 5))
def test_log_odds_are_finite_and_agree_with_the_probability(mean, sd, gamma):
    ppm, log_odds = exceedance(np.array([mean]), np.array([sd]), gamma)
    assert np.isfinite(log_odds.astype(np.float32)).all()
    np.testing.assert_allclose(special.expit(log_odds), ppm, atol=1e-12)
    if sd:
        np.testing.assert_allclose(ppm, stats.norm.sf(gamma, mean, sd), atol=1e-12)


@given(st.floats(-12, 12), st.floats(2, 3000))
def test_z_has_the_tail_probability_of_t(t, dof):
    assert t_to_z(np.array([t]), dof)[0] == pytest.approx(
        np.sign(t) * stats.norm.isf(stats.t.sf(abs(t), dof)), abs=1e-5
    )


@pytest.mark.parametrize(("t", "dof"), [(90.0, 1000), (1e4, 150), (45.0, 50_000)])
def test_z_is_right_where_the_probability_underflows(t, dof):
    density = stats.t(dof).logpdf
    log_tail = density(t) + np.log(integrate.quad(lambda x: np.exp(density(x) - density(t)), t, 2 * t)[0])
    assert t_to_z(np.array([t]), dof)[0] == pytest.approx(-special.ndtri_exp(log_tail), abs=1e-3)
