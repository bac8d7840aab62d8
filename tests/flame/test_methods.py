import flame_sets
import numpy as np
import pytest
from flame_sets import run
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import special, stats

import stpeb
from stpeb.core.probability import f_to_z, log_fdr, t_to_z
from stpeb.flame.bidet import fit_student
from stpeb.flame.integrated import Trace, _in_doubt, own_effects
from stpeb.flame.mixed import Inputs, between_variance
from stpeb.flame.quadrature import Part, integrate
from stpeb.flame.random_field import cluster_log_p, kernel_fwhm
from stpeb.flame.sampler import sweeps
from stpeb.geometry.clusters import clusters
from stpeb.geometry.volume import Volume
from stpeb.operators.gaussian import correlated_draw

seeds = st.integers(0, 9999)


@pytest.mark.parametrize("name", ["flame_ds2", "flame_ds3"])
def test_flame1_matches_metafor_and_fsl(reference, name):
    r = reference(name)
    for k, row in enumerate(np.eye(len(r["c"]))):
        maps = run("flame1", r["X"], row, r["cope"], r["varcope"])
        assert_allclose(maps["between_variance"][0], r["metafor_tau2"], atol=1e-6, rtol=0)
        assert_allclose(maps["effect"], r["metafor_beta"][:, k], atol=1e-6, rtol=0)
        assert_allclose(np.sqrt(maps["variance"]), r["metafor_se"][:, k], atol=1e-6, rtol=0)
    maps, same = run("flame1", r["X"], r["c"], r["cope"], r["varcope"]), r["flame1_at_optimum"].astype(bool)
    assert_allclose(maps["z"][same], r["flame1_z"][same], atol=0.005, rtol=0)
    assert_allclose(t_to_z(r["flame1_t"], 1000), r["flame1_z_upper"], atol=1e-4)
    assert_allclose(maps["zupper"], t_to_z(maps["t"], 1000))
    np.testing.assert_array_equal(maps["dof"], r["flame1_dof"])


def test_the_higher_of_two_modes_is_found(rng):
    variances = 10 ** rng.uniform(-3, 2, (3000, 6))
    effects = np.sqrt(variances) * rng.standard_t(2, variances.shape)
    found = run("flame1", np.ones((6, 1)), [1], effects, variances)["between_variance"][0]

    def likelihood(between):
        w = 1 / (variances + np.reshape(between, (-1, 1)))
        gaps = effects - (w * effects).sum(axis=1, keepdims=True) / w.sum(axis=1, keepdims=True)
        return (np.log(w) - w * gaps**2).sum(axis=1) - np.log(w.sum(axis=1))

    grid = np.array([likelihood(between) for between in np.geomspace(1e-6, 1e7, 600)])
    rising = np.diff(grid, axis=0) > 0
    assert ((~rising[:-1] & rising[1:]).any(axis=0)).sum() > 50
    assert (likelihood(found) > grid.max(axis=0) - 1e-6).all()


@given(seeds, st.sampled_from(["ols", "fixed", "flame1"]), st.sampled_from([1e-8, 1.0, 1e8]))
def test_an_absent_input_is_the_same_as_leaving_it_out_in_any_units(seed, method, unit):
    rng = np.random.default_rng(seed)
    study = flame_sets.simulate(3, rng, 1)
    gone = rng.permutation(10) < 2 if seed % 2 else np.arange(10) % 5 == 0  # the second is a whole subject
    maps = run(
        method, study.design, study.contrast, np.where(gone, np.nan, unit * study.effects), unit**2 * study.variances
    )
    alone = run(method, study.design[~gone], study.contrast, study.effects[:, ~gone], study.variances[:, ~gone])
    assert_allclose(np.r_[maps["z"], maps["dof"], maps["count"]], np.r_[alone["z"], alone["dof"], 8], atol=1e-6)


def test_voxels_that_cannot_be_estimated_are_dropped(rng):
    effects = rng.standard_normal((3, 8))
    effects[0, :4] = effects[1, 1:7] = np.nan
    maps = run("flame1", np.repeat(np.eye(2), 4, axis=0), [1, -1], effects, np.ones((3, 8)))
    assert maps["kept"].tolist() == [False, False, True]


def test_ols_f_and_variance_groups_are_the_textbook_tests(rng):
    y, design = rng.standard_normal((20, 12)), np.repeat(np.eye(3), 4, axis=0)
    maps = run("ols", design, [[1, -1, 0], [0, 1, -1]], y)
    assert_allclose(stats.norm.sf(maps["z"]), stats.f_oneway(*np.split(y, 3, axis=1), axis=1).pvalue)
    maps = run("ols", design, [1, -1, 0], y, labels=list("aaaabbbbcccc"))
    assert_allclose(maps["t"], stats.ttest_ind(y[:, :4], y[:, 4:8], axis=1, equal_var=False).statistic)
    with pytest.raises(stpeb.InputError, match="not separable"):
        run("ols", design, [1, -1, 0], y, labels=list("aaaaabbbcccc"))


def test_subject_maps_are_those_of_the_general_algorithm(rng):
    study = flame_sets.simulate(4, rng, 1)
    design = np.c_[np.ones(8), np.arange(8)]
    maps = run("peb", design, [1, 0], study.effects, study.variances)
    fit = stpeb.peb(
        study.effects[0], [stpeb.Level(np.eye(8), known=study.variances[0]), stpeb.Level(design, [np.eye(8)])]
    )
    assert_allclose(maps["subjects_postmean"][:, 0], fit.mean[0], atol=1e-5)
    inputs = Inputs(np.linalg.qr(design).Q, study.effects, study.variances, np.ones((1, 8)))
    between = maps["between_variance"][0]
    assert_allclose(own_effects(inputs, between, inputs.fit(between))[1][0], fit.cov[0].diagonal(), atol=1e-5)


@pytest.mark.parametrize(("count", "between_sd"), [(6, 1.0), (8, 0.7), (8, 3.0), (25, 1.0)])
def test_subjects_intervals_allow_for_the_doubt_about_the_between_variance(rng, count, between_sd):
    truth, variances = between_sd * rng.standard_normal((2000, count)), rng.uniform(0.2, 2, (2000, count))
    effects = truth + np.sqrt(variances) * rng.standard_normal(truth.shape)
    maps = run("peb", np.ones((count, 1)), [1], effects, variances)
    assert 0.87 < (np.abs(maps["subjects_postmean"] - truth.T) < 1.645 * maps["subjects_postsd"]).mean() < 0.94


@pytest.mark.parametrize("method", ["ols", "flame1", "mcmc"])
def test_less_trust_is_a_larger_variance_at_both_levels(rng, method):
    study, trust = flame_sets.simulate(2, rng, 5), rng.uniform(0.1, 1, 8)
    root = np.sqrt(trust)
    scaled = run(method, study.design * root[:, None], [1], study.effects * root, study.variances, 8.0)
    assert_allclose(study.run(method, trust=trust)["z"], scaled["z"], atol=0.02 if method == "mcmc" else 1e-7)


def test_a_contrast_of_variance_groups_has_the_fewest_degrees_of_freedom_among_them(rng):
    design, labels = np.repeat(np.eye(3), (4, 9, 3), axis=0), list("aaaabbbbbbbbbccc")
    assert (run("ols", design, [1, -1, 0], rng.standard_normal((5, 16)), labels=labels)["dof"] == 3).all()


@pytest.mark.parametrize("method", ["mcmc", "flame12"])
@pytest.mark.parametrize(("count", "dof"), [(4, 8.0), (8, None), (20, 4.0)])
def test_z_matches_brute_force_far_into_the_tail(rng, method, count, dof):
    study = flame_sets.ladder(count, dof, rng, 9)
    study.effects[::2] *= -1
    exact = flame_sets.quadrature_z(study)
    assert np.abs(exact).max() > 7.5
    assert_allclose(study.run(method, samples=1000)["z"], exact, atol=0.05)


@pytest.mark.parametrize("method", ["mcmc", "flame12"])
def test_z_of_f_matches_brute_force_far_into_the_tail(rng, method):
    design, contrast = np.repeat(np.eye(3), 4, axis=0), np.array([[1, -1, 0], [0, 1, -1]])
    variances = rng.uniform(0.1, 1.9, (9, 12))
    effects = np.sqrt(variances + 0.5) * rng.standard_normal((9, 12)) + np.outer(
        np.geomspace(0.3, 150, 9), design[:, 0]
    )
    exact = []
    for y, v in zip(effects, variances, strict=True):
        logs, tails = [], []
        for between in stats.hmean(v) * np.expm1(np.arange(0.01, 18, 0.02)):
            w = 1 / (v + between)
            cov = np.linalg.inv(design.T * w @ design)
            beta = cov @ design.T @ (w * y)
            logs.append((np.log(w).sum() + np.linalg.slogdet(cov)[1] - w @ (y - design @ beta) ** 2) / 2)
            tails.append(beta @ contrast.T @ np.linalg.solve(contrast @ cov @ contrast.T, contrast @ beta))
        exact.append(stats.norm.isf(special.softmax(logs) @ stats.chi2.sf(tails, 2)))
    assert max(exact) > 8
    assert_allclose(run(method, design, contrast, effects, variances, samples=500)["z"], exact, atol=0.05)


@pytest.mark.parametrize("groups", [2, 4])
def test_z_of_variance_groups_is_that_of_a_sum_of_students_ts(rng, groups):
    effects = rng.standard_normal((6, 6 * groups)) + np.linspace(0, 2.5, 6)[:, None] * 2 / groups
    labels, design = list(map(str, np.repeat(range(groups), 6))), np.repeat(np.eye(groups), 6, axis=0)
    z = run("flame12", design, np.ones(groups), effects, np.full(effects.shape, 1e-6), labels=labels)["z"]
    errors = effects.reshape(6, groups, 6).std(axis=2, ddof=1) / np.sqrt(6)
    # Given its χ², each group's mean is normal.
    sds = np.sqrt(errors**2 @ (5 / rng.chisquare(5, (groups, 400_000))))
    assert_allclose(
        z, stats.norm.isf(stats.norm.sf(effects.sum(axis=1, keepdims=True) / 6 / sds).mean(axis=1)), atol=0.05
    )


@pytest.mark.parametrize("dof", [4.0, 8.0])
def test_quadrature_is_stable_where_two_inputs_share_a_regressor(rng, dof):
    study = flame_sets.simulate(3, rng, 300)._replace(dof=dof)
    study.effects[:] += study.design[:, 0]
    rough, found = flame_sets.chain_z(study, 1000), study.run("flame12", samples=100)["z"]
    worst = np.argsort(np.abs(found - rough) * (np.abs(rough) < 2.3))[-12:]
    # One chain's own error reaches half the tolerance, so the reference is the mean of many.
    copies = np.repeat(worst, 30)
    suspects = study._replace(effects=study.effects[copies], variances=study.variances[copies])
    chains = flame_sets.chain_z(suspects, 20_000).reshape(len(worst), -1)
    assert_allclose(found[worst], chains.mean(axis=1), atol=0.05)


@pytest.mark.parametrize("dof", [None, 3.0, 10.0])
def test_the_hybrid_samples_wherever_quadrature_could_cross_the_threshold(rng, dof):
    """With the threshold at each voxel's exact z, that voxel is among those in doubt."""
    study = flame_sets.simulate(2, rng, 40)._replace(dof=dof)
    study.effects[:] += 1.2 - study.effects.mean(axis=1, keepdims=True)
    shape, mean = study.effects.shape, np.full((1, 1), study.effects.shape[1] ** -0.5)
    inputs = Inputs(np.full((shape[1], 1), mean), study.effects, study.variances, np.ones(shape))
    parts = [Part(inputs, dof and np.full(shape, dof), between_variance(inputs))]
    _, z = integrate(parts, [mean])
    doubted = [_in_doubt(parts, [mean], z, exact) for exact in flame_sets.quadrature_z(study)]
    assert all(voxel in own for voxel, own in enumerate(doubted))
    assert np.mean(list(map(len, doubted))) < len(z) / 2


def test_chains_that_mix_slowly_do_not_overrule_quadrature(rng):
    study = flame_sets.ladder(20, 4.0, rng, 9)
    copies = np.repeat([0, 1], 150)
    many = study._replace(effects=study.effects[copies], variances=study.variances[copies])
    exact = flame_sets.quadrature_z(study._replace(effects=study.effects[:2], variances=study.variances[:2]))
    assert np.abs(flame_sets.chain_z(many, 1000) - exact[copies]).max() > 0.3
    assert_allclose(many.run("mcmc", samples=1000)["z"], exact[copies], atol=0.05)


def test_a_chain_corrects_a_z_that_it_contradicts(rng):
    trace = Trace(2000, 3, 1)
    for sweep in range(2000):
        trace.add(
            sweep, np.ones((1, 1)), rng.normal([[1.5], [-1.5], [9]], [[0.05], [0.05], [2]]), np.ones((3, 1, 1)), None
        )
    assert_allclose(trace.corrected(np.array([2.0, -1.0, 5.0])), [1.5, -1.5, 5], atol=0.02)


@pytest.mark.parametrize("dof", [None, 4.0])
def test_the_sampler_matches_quadrature(rng, dof):
    study = flame_sets.simulate(2, rng, 8)._replace(dof=dof)
    study.effects[:] += np.linspace(0, 1.2, 8)[:, None]
    exact = flame_sets.quadrature_z(study)
    assert_allclose(flame_sets.chain_z(study, 20_000), exact, atol=0.03)
    assert np.median(np.abs(study.run("mcmc")["z"] - exact)) < 0.02


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize("dof", [None, 4.0])
def test_sampled_z_is_right_near_the_threshold_though_the_posterior_is_skewed(rng, dof, sign):
    study = flame_sets.simulate(2, rng, 80)._replace(dof=dof)
    study.effects[:] += sign * 1.2 - study.effects.mean(axis=1, keepdims=True)
    exact, maps = flame_sets.quadrature_z(study), study.run("mcmc")
    assert 1.5 < np.median(sign * exact) < 2.6
    assert np.median(np.abs(maps["z"] - exact)) < 0.02
    assert_allclose(maps["z"], t_to_z(maps["t"], maps["dof"]))
    estimated = t_to_z(maps["effect"] / np.sqrt(maps["variance"]), maps["posterior_dof"])
    assert np.median(np.abs(estimated - exact)) < 0.02


@pytest.mark.parametrize("unit", [1e-9, 1.0, 1e9])
def test_a_chain_leaves_out_absent_inputs_and_what_only_they_could_tell(rng, unit):
    basis = np.linalg.qr(np.c_[np.ones(9), np.arange(9) == 8]).Q
    effects, variances = unit * rng.normal(1, 1, (6, 9)), unit**2 * rng.uniform(0.2, 2, (6, 9))
    trust = np.ones((6, 9)) * (np.arange(9) < 8)
    cases = (
        (basis, effects, variances, trust),
        (np.full((8, 1), 8**-0.5), *(a[:, :8] for a in (effects, variances, trust))),
    )
    found = []
    for case in cases:
        c, chain = case[0][0], sweeps(Inputs(*case), np.full(case[1].shape, 6.0), rng.spawn(6), 6000)
        found.append(
            special.ndtri(np.mean([special.ndtr(m @ c / np.sqrt(cov @ c @ c)) for m, cov, _ in chain], axis=0))
        )
    assert_allclose(*found, atol=0.1)


def test_negligible_first_level_variance_gives_students_t(rng):
    study = flame_sets.simulate(1, rng, 100)
    sampled, exact = study.run("mcmc"), study.run("ols")
    assert np.median(sampled["dof"]) == pytest.approx(7, abs=0.3)
    assert np.abs(sampled["z"] - exact["z"]).mean() < 0.02


def test_sampled_f_is_the_analysis_of_variance_when_first_levels_are_exact(rng):
    y, design, contrast = rng.standard_normal((20, 12)), np.repeat(np.eye(3), 4, axis=0), [[1, -1, 0], [0, 1, -1]]
    sampled = run("mcmc", design, contrast, y, np.full(y.shape, 1e-6))
    assert np.abs(sampled["z"] - run("ols", design, contrast, y)["z"]).mean() < 0.05


@pytest.mark.parametrize("number", [2, 3, 4])
def test_null_z_is_not_liberal(rng, number):
    z = flame_sets.simulate(number, rng, 1000).run("mcmc", samples=300)["z"]
    assert stats.binomtest(int((np.abs(z) > 1.645).sum()), len(z), 0.1, "greater").pvalue > 0.01
    assert z.std() > 0.7


def test_the_hybrid_samples_near_the_threshold_and_whatever_the_block(rng):
    study = flame_sets.simulate(2, rng, 100)
    study.effects[:] += 1.2
    hybrid, full = (study.run(method, samples=200) for method in ("flame12", "mcmc"))
    near = hybrid["sampled"]
    assert 0 < near.sum() < 40 and np.abs(hybrid["z"][near] - 2.3).max() < 0.15
    assert_allclose(hybrid["t"][near], full["t"][near], atol=1e-9)
    assert not np.allclose(full["t"], study.run("mcmc", samples=200, seed=1)["t"])


@pytest.mark.parametrize("number", [2, 3])
def test_the_hybrid_thresholds_as_sampling_everywhere_does(rng, number):
    study = flame_sets.simulate(number, rng, 500)
    study.effects[:] += 1.3 * study.design[:, 0]
    hybrid, full = (study.run(method, samples=500)["z"] > 2.3 for method in ("flame12", "mcmc"))
    assert (hybrid != full).sum() <= 0.01 * full.sum()


@pytest.mark.parametrize("r", [1, 3])
def test_a_multivariate_t_is_recovered(rng, r):
    shape = np.eye(r) + 0.5
    fit = fit_student(stats.multivariate_t(np.ones(r), shape, df=5).rvs(40_000, rng).reshape(1, -1, r))
    assert_allclose(np.r_[fit.dof, fit.mean[0], fit.scale.ravel()], np.r_[5, np.ones(r), shape.ravel()], rtol=0.06)


@given(seeds)
def test_fdr_and_f_tails_match_scipy_and_stay_finite(seed):
    rng = np.random.default_rng(seed)
    z, f = rng.normal(1, 2, 50), rng.uniform(0.01, 20, 50)
    assert_allclose(np.exp(log_fdr(z)), stats.false_discovery_control(stats.norm.sf(z)))
    assert_allclose(f_to_z(f, 3, 11), stats.norm.isf(stats.f.sf(f, 3, 11)), atol=1e-8)
    assert np.isfinite(np.r_[log_fdr(np.array([1e3, 0])), f_to_z(np.array([0, 1e30]), 3, 500)]).all()


@pytest.mark.parametrize("shape", [(32, 32, 24), (96, 96, 1)])
def test_cluster_p_holds_its_level_on_gaussian_fields(rng, shape):
    grid = Volume(np.ones(shape, bool), (2.0, 2.0, 2.0))
    fields = np.array([correlated_draw(grid, 8 * np.sqrt(2), rng).ravel() for _ in range(400)])
    fwhm = kernel_fwhm(grid, fields[:8], 8)
    assert_allclose(fwhm[:2], 8, rtol=0.06)
    largest = [len(clusters(grid.mask, field > 2.3)[0]) for field in fields]
    assert 0.005 < (cluster_log_p(largest, grid, fwhm, 2.3) < np.log(0.05)).mean() < 0.08
