import dense
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import linalg, optimize
from scipy import stats as distributions

import stpeb
from stpeb import stats
from stpeb.hierarchy import voxelwise

SCANS = 48
V = linalg.toeplitz(0.6 ** np.arange(SCANS))
X = np.column_stack([np.sin(np.arange(SCANS) / 3), np.arange(SCANS) % 4 < 2, np.ones(SCANS)])


def noise(rng, voxels):
    return np.linalg.cholesky(V) @ rng.standard_normal((SCANS, voxels))


@pytest.mark.parametrize(
    "estimator", ["gauss-markov", "ols", linalg.toeplitz(0.5 ** np.arange(SCANS) ** 2)], ids=["gm", "ols", "wf"]
)
def test_t_and_f_hold_their_level_under_serial_correlation(rng, estimator):
    y = noise(rng, 20_000)
    model = stats.LeastSquares(y, X, covariance=V, estimator=estimator)
    assert (model.t([1, 0, 0]).p < 0.05).mean() == pytest.approx(0.05, abs=0.007)
    assert (model.f(np.eye(3)[:2]).p < 0.05).mean() == pytest.approx(0.05, abs=0.007)
    assert_allclose(model.f([1, 0, 0]).f, model.t([1, 0, 0]).t ** 2)
    assert (stats.LeastSquares(y, X).t([1, 0, 0]).p < 0.05).mean() > 0.12


def test_white_errors_give_the_analysis_of_variance(rng):
    y, design = rng.standard_normal((3, 7)), np.c_[np.kron(np.eye(3), np.ones((7, 1))), np.ones(21)]
    model, expected = stats.LeastSquares(y.ravel(), design), distributions.f_oneway(*y)
    test = model.f([[1, -1, 0, 0], [0, 1, -1, 0], [1, 0, -1, 0]])
    assert (test.f, test.p, *test.dof) == pytest.approx((*expected, 2, 18))
    with pytest.raises(stpeb.InputError, match="cannot be estimated"):
        model.t([1, 0, 0, 0])


def test_voxelwise_posteriors_match_spm(reference):
    r = reference("spm_ppm_synthetic")
    y, confounds = (r["Y"][tuple(r["ijk"].T)] * r["scale"]).T, np.c_[r["X"][:, 1], r["X0"]]
    pooled = stats.voxelwise_peb(y, r["X"][:, 0], confounds, covariance=r["V"])
    assert pooled.prior_variance[0] == pytest.approx(r["opt_prior_var_all_voxels"], rel=1e-4)
    fit = stats.voxelwise_peb(y, r["X"][:, 0], confounds, covariance=r["V"], prior_variance=r["spm_prior_var"])
    assert_allclose(fit.mean[0], r["opt_post_mean"], atol=1e-4)
    assert_allclose(fit.sd(1), r["opt_post_sd"], rtol=1e-4)
    assert (np.abs(fit.mean[0] - r["spm_post_mean"]) < 0.05 * fit.sd(1)).all()
    assert_allclose(fit.error_variance, r["spm_error_var"], rtol=1e-2)
    assert_allclose(fit.sd(1, taylor=True), r["spm_post_sd_taylor"], rtol=1e-2)
    assert (fit.sd(1, taylor=True) >= fit.sd(1) - 1e-12).all()
    classical = stats.LeastSquares(y, np.c_[r["X"], r["X0"]], covariance=r["V"]).t(np.eye(11)[0])
    order = np.lexsort(r["ijk"].T[::-1])
    assert (np.abs(classical.effect[order] - r["spm_beta"]) < 0.1 * np.sqrt(classical.variance[order])).all()


def test_voxelwise_is_the_general_algorithm_voxel_by_voxel_and_is_calibrated(rng):
    truth = np.array([[1.0], [-2.0]]) + np.array([[0.5], [0.2]]) * rng.standard_normal((2, 8000))
    y = X[:, :2] @ truth + 5 + noise(rng, 8000) * rng.uniform(0.5, 2, 8000)
    fit = stats.voxelwise_peb(y, X[:, :2], X[:, 2], covariance=V, estimate_mean=True)
    assert_allclose(np.r_[fit.prior_mean, fit.prior_variance], (1, -2, 0.25, 0.04), rtol=0.12)
    error = (1, 1) @ (fit.mean - truth)
    assert (np.abs(error) < 1.645 * fit.sd([1, 1])).mean() == pytest.approx(0.9, abs=0.015)
    assert (truth[0] > 1)[fit.ppm([1, 0], 1.0) > 0.95].mean() > 0.95
    levels = [stpeb.Level(X, [V]), stpeb.Level([0, 0, 1], known=np.r_[fit.prior_variance, 0])]
    one = stpeb.peb(y[:, 0] - X[:, :2] @ fit.prior_mean, levels)
    assert_allclose(one.mean[0][:2] + fit.prior_mean, fit.mean[:, 0], atol=1e-6)
    assert one.cov[0][:2, :2].sum() == pytest.approx(fit.sd([1, 1])[0] ** 2, rel=1e-5)


def maximum_likelihood(y, x, m, within_components):
    def cost(log):
        h = np.exp(log)
        covariance = np.tensordot(h[:-1], within_components, 1) + h[-1] * x @ x.T
        weighted = np.linalg.solve(covariance, x @ m)
        return -dense.log_density(y - x @ m @ np.linalg.solve(weighted.T @ x @ m, weighted.T @ y), covariance)

    return np.exp(optimize.minimize(cost, np.zeros(len(within_components) + 1), tol=1e-8).x)


@pytest.mark.parametrize("seed", range(3))
def test_the_special_algorithms_maximise_the_likelihood_and_give_its_posterior(seed):
    rng = np.random.default_rng(seed)
    regressors = [rng.standard_normal(n) for n in (8, 12, 10, 15, 9)]
    series = [x * rng.normal(1, 2) + rng.uniform(0.5, 2) * rng.standard_normal(len(x)) for x in regressors]
    y, x, m = np.concatenate(series), linalg.block_diag(*(r[:, None] for r in regressors)), np.ones((5, 1))
    own = [np.diag(column != 0) * 1.0 for column in x.T]
    for fit, components in (
        (stats.separable_peb(series, regressors), own),
        (stats.equal_variance_peb(y, x, m), [np.eye(54)]),
    ):
        within = np.atleast_1d(fit.within_variance)
        assert_allclose(np.r_[within, fit.between_variance], maximum_likelihood(y, x, m, components), rtol=1e-4)
        _, means, covs = dense.hierarchy(
            y, [x, m], [np.tensordot(within, components, 1), fit.between_variance * np.eye(5)]
        )
        assert_allclose(np.r_[fit.mean, fit.population_mean], np.concatenate(means))
        assert_allclose(fit.population_variance, covs[1][0, 0])
        assert_allclose(
            fit.variance, (covs[0] - np.outer(*2 * [fit.variance / fit.between_variance]) * covs[1]).diagonal()
        )


@given(st.integers(0, 9999))
def test_the_modified_summary_statistic_is_peb(seed):
    rng = np.random.default_rng(seed)
    variances = rng.uniform(0.5, 1.5, 10)
    effects = rng.normal(1, np.sqrt(1 + variances))
    fit = stpeb.peb(effects, [stpeb.Level(np.eye(10), known=variances), stpeb.Level(np.ones(10), [np.eye(10)])])
    test = stats.summary_statistic(effects, variances=variances)
    assert (test.effect, test.variance) == pytest.approx((fit.mean[1][0], fit.cov[1][0, 0]), abs=1e-6)
    assert stats.summary_statistic(effects).t == pytest.approx(distributions.ttest_1samp(effects, 0).statistic)


def test_pooling_over_voxels_finds_a_noisy_subject(rng):
    effects = rng.standard_normal((8, 4000)) * np.r_[4, np.ones(7)][:, None]
    plain, pooled = stats.summary_statistic(effects), stats.summary_statistic(effects, variances="pooled")
    assert pooled.effect.var() < 0.5 * plain.effect.var()
    assert (pooled.p < 0.05).mean() == pytest.approx(0.05, abs=0.012)


def test_bayesian_rates_match_simulation(rng):
    prior, effect = np.diag([0.3, 0.1, 10]), np.array([0.7, 0, 0])
    posterior = np.linalg.inv(X.T @ np.linalg.solve(V, X) + np.linalg.inv(prior))
    estimator, needed = (
        posterior[0] @ np.linalg.solve(V, X).T,
        0.05 + distributions.norm.ppf(0.8) * posterior[0, 0] ** 0.5,
    )
    found = [
        (estimator @ ((X @ theta)[:, None] + noise(rng, 40_000)) > needed).mean() for theta in (effect, 0 * effect)
    ]
    assert_allclose(
        stats.bayesian_rates(X, V, prior, [1, 0, 0], effect, 0.05, 0.8), (found[0], 1 - found[1]), atol=0.007
    )


def test_group_power_matches_simulation(rng):
    first = stats.LeastSquares(noise(rng, 8 * 10_000), X, covariance=V).coefficients[0].reshape(8, -1)
    found = stats.summary_statistic(first + rng.normal(0.6, 0.3, first.shape)).p < 0.01
    assert stats.group_power(X, V, [0.09, 1, 1], [1, 0, 0], 0.6, 8, alpha=0.01) == pytest.approx(
        found.mean(), abs=0.015
    )


def test_a_voxelwise_fit_has_not_converged_unless_its_prior_has(rng, monkeypatch):
    y = X[:, :2] @ rng.standard_normal((2, 200)) + noise(rng, 200)
    assert stats.voxelwise_peb(y, X[:, :2], X[:, 2]).converged
    scoring = voxelwise.fisher_scoring

    def cut_short(evaluate, start, **options):
        return scoring(evaluate, 10 * start, max_iterations=0, **options)

    monkeypatch.setattr(voxelwise, "fisher_scoring", cut_short)
    with pytest.warns(stpeb.ConvergenceWarning, match="The prior variance"):
        assert not stats.voxelwise_peb(y, X[:, :2], X[:, 2]).converged


def test_a_misspelt_pooled_is_named():
    with pytest.raises(stpeb.InputError, match=r"variances is 'pool'\. Give 'pooled'"):
        stats.summary_statistic([1.0, 2.0, 3.0, 6.0], variances="pool")
