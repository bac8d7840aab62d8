import dense
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate, special, stats

from stpeb.core.probability import exceedance, log_wrong_sign, sign_log_p, t_to_z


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


@given(st.lists(st.floats(1e-200, 1) | st.sampled_from([0.001, 0.2, 0.5]), min_size=1, max_size=40), st.randoms())
def test_s_values_are_those_of_the_definition_in_any_order(chances, random):
    log_chances = np.log(chances)
    signlogp = sign_log_p(log_chances)
    np.testing.assert_allclose(10**-signlogp, dense.s_values(np.exp(log_chances)), rtol=1e-10)
    order = random.sample(range(len(chances)), len(chances))
    np.testing.assert_array_equal(sign_log_p(log_chances[order]), signlogp[order])


def test_s_values_are_finite_and_right_where_the_chances_underflow():
    mean = np.array([1e300, 1.0, -500, 108, 108, 0])
    sd = np.array([1.0, 0, 1, 1, 1, 0])
    signlogp = sign_log_p(log_wrong_sign(mean, sd))
    assert np.isfinite(signlogp.astype(np.float32)).all() and signlogp[0] == signlogp[1] > signlogp[2]
    # Each set's least sure voxels have all of its expected errors. An effect that is known to be 0 has no right sign.
    log_shares = [stats.norm.logsf(500) + np.log(1 / 3), *[stats.norm.logsf(108) + np.log(2 / 5)] * 2, np.log(1 / 6)]
    np.testing.assert_allclose(-signlogp[2:] * np.log(10), log_shares, rtol=1e-10)


def test_the_share_of_wrong_signs_is_as_stated_when_the_prior_is_true(rng):
    truth = rng.standard_normal(200_000)
    mean = (truth + rng.standard_normal(len(truth))) / 2
    is_sure = sign_log_p(log_wrong_sign(mean, np.full(len(mean), 0.5**0.5))) >= -np.log10(0.05)
    wrong = int((mean * truth < 0)[is_sure].sum())
    assert stats.binomtest(wrong, int(is_sure.sum()), 0.05).pvalue > 0.001
