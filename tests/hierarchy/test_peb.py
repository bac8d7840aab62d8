from itertools import pairwise

import dense
import numpy as np
import pytest
import two_level
import validate_group
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import sparse, special
from scipy import stats as distributions

import stpeb
from stpeb import Level, stats
from stpeb.hierarchy.levels import check_levels
from stpeb.hierarchy.model import Collapsed


def test_pooled_reml_matches_spm(reference):
    r = reference("spm_reml")
    components = stats.white_plus_ar1(128)
    assert_allclose(components[1].toarray(), r["Q_ar"], atol=1e-12)
    fit = stpeb.reml(r["Y"], r["X"], components)
    assert_allclose(fit.hyperparameters, r["opt_h_pooled"], atol=1e-5)
    assert_allclose(fit.hyperparameters, r["spm_h_pooled"], rtol=1e-4)
    assert_allclose(fit.information, r["spm_Ph_pooled"], rtol=1e-2)
    assert fit.log_evidence == pytest.approx(r["opt_loglik_pooled"], abs=1e-6)


def test_single_voxel_reml_matches_spm(reference):
    r = reference("spm_reml")
    fits = [stpeb.reml(y, r["X"], [np.eye(128), r["Q_ar"]]) for y in r["Y"].T[:50]]
    h = np.array([fit.hyperparameters for fit in fits])
    assert_allclose(h, r["opt_h_single"], atol=1e-5)
    assert (np.abs(h - r["spm_h_single"]) < 0.3 * r["opt_se_single"]).all()
    assert_allclose([fit.standard_errors for fit in fits], r["opt_se_single"], atol=1e-5)
    assert_allclose([fit.log_evidence for fit in fits], r["opt_loglik_single"], atol=1e-6, rtol=0)


@pytest.mark.parametrize("name", ["two_level", "two_level_white", "two_level_boundary", "unbalanced"])
def test_peb_matches_r_and_spm(reference, name):
    r = reference(f"peb_{name}")
    if name == "two_level":
        levels = two_level.levels(r["x"], 12)
    elif name == "unbalanced":
        levels = [Level(r["X1"], stats.per_condition(r["subject"])), Level(r["X2"], stats.per_parameter(8, 2))]
    else:
        levels = [Level(r["X1"], [np.eye(1536)]), Level(r["X2"], [q.toarray() for q in stats.per_parameter(12, 3)])]
    fit = stpeb.peb(r["y"], levels)
    ours = {"h": np.concatenate(fit.hyperparameters), "h_se": np.concatenate(fit.standard_errors)}
    ours |= {"theta1": fit.mean[0], "theta2": fit.mean[1], "Ctheta1": fit.cov[0], "Ctheta2": fit.cov[1]}
    assert fit.converged
    for peer in ("opt", "lme4", "nlme"):
        for key in (key for key in ours if f"{peer}_{key}" in r):
            assert_allclose(ours[key], r[f"{peer}_{key}"], atol=1e-5, rtol=0)
        if f"{peer}_loglik" in r:
            assert fit.log_evidence == pytest.approx(r[f"{peer}_loglik"], abs=1e-6)
    if "spm_h" in r:
        assert (np.abs(ours["h"] - r["spm_h"]) < 0.05 * r["opt_h_se"]).all()
        assert (np.abs(fit.mean[0] - r["spm_theta1"]) < 0.1 * np.sqrt(fit.cov[0].diagonal())).all()
        assert np.abs(fit.cov[1] - r["spm_C2"]).max() < 0.03 * fit.cov[1].max()


@pytest.mark.parametrize("seed", range(6))
def test_the_papers_design_converges_as_high_as_a_generic_optimiser(seed):
    converged, lead, _ = two_level.compare(seed)
    assert converged and lead > -1e-8


def nested(rng, depth):
    """Scans in sessions in subjects in sites, shuffled, with unequal counts."""
    levels, sizes = [], [60, 20, 9, 4, 2][: depth + 1]
    for rows, parameters in pairwise(sizes):
        design = np.eye(parameters)[rng.permutation(np.arange(rows) % parameters)] * rng.uniform(0.5, 2, (rows, 1))
        components = [np.eye(rows), np.diag(np.arange(rows) % 3 == 0) * 1.0][: 1 + (rows > 9)]
        levels.append(Level(design, components, known=rng.uniform(0.1, 0.2, rows)))
    y = rng.standard_normal(sizes[-1])
    for level in levels[::-1]:
        y = level.design @ y + rng.standard_normal(len(level.design))
    return y, levels


def covariances(levels, hyperparameters):
    pairs = zip(levels, hyperparameters, strict=True)
    return [np.diag(level.known) + np.tensordot(h, level.components, 1) for level, h in pairs]


@given(st.integers(0, 9999), st.integers(1, 4), st.integers(1, 5), st.booleans())
def test_every_split_into_local_and_global_matches_the_dense_model(seed, depth, local, known_top):
    rng = np.random.default_rng(seed)
    y, levels = nested(rng, depth)
    designs, top = [level.design for level in levels], levels[-1].design.shape[1]
    prior = (rng.standard_normal(top), np.eye(top) + 0.5) if known_top else None
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(Collapsed, "_cost", lambda self, labels, count: abs(count - local))
        fit = stpeb.peb(y, levels, **({"prior_mean": prior[0], "prior_cov": prior[1]} if prior else {}))
    h, ends = np.concatenate(fit.hyperparameters), np.cumsum([len(level.components) for level in levels])[:-1]

    def exact(values):
        return dense.hierarchy(y, designs, covariances(levels, np.split(values, ends)), prior)

    evidence, means, covs = exact(h)
    assert fit.converged and fit.log_evidence == pytest.approx(evidence, abs=1e-8)
    moved = [(exact(h + step), exact(h - step)) for step in 1e-5 * np.eye(len(h))]
    gradient = np.array([up[0] - down[0] for up, down in moved]) / 2e-5
    assert np.where(h > 0, np.abs(gradient), gradient).max() < 1e-4
    for level, corrected in enumerate(fit.kass_steffey()):
        assert_allclose(fit.mean[level], means[level], atol=1e-7)
        assert_allclose(fit.cov[level], covs[level], atol=1e-7)
        slopes = np.array([up[1][level] - down[1][level] for up, down in moved]) / 2e-5
        assert_allclose(corrected, covs[level] + slopes.T @ fit.hyperparameter_cov @ slopes, atol=1e-5)


@pytest.mark.parametrize("local", [1, 2, 3])
def test_information_is_half_the_trace_of_pqpq(rng, monkeypatch, local):
    y, levels = nested(rng, 3)
    monkeypatch.setattr(Collapsed, "_cost", lambda self, labels, count: abs(count - local))
    designs, errors = check_levels(levels, len(y))
    x, qs = (errors[-1].path @ designs[-1]).toarray(), [e.in_data(q).toarray() for e in errors for q in e.components]
    h = rng.uniform(0.5, 1, len(qs))
    inverse = np.linalg.inv(np.tensordot(h, qs, 1) + sum(e.in_data(e.known).toarray() for e in errors))
    pq = (inverse - inverse @ x @ np.linalg.solve(x.T @ inverse @ x, x.T @ inverse)) @ np.array(qs)
    assert_allclose(Collapsed(errors, x).score(h, y[:, None], 1).information, np.einsum("aij,bji->ab", pq, pq) / 2)


def test_blocks_stay_one_subject_wide_under_a_prior_that_joins_them(rng):
    study = two_level.simulate(rng, subjects=30, scans=32)
    fit = stpeb.peb(study.y.ravel(), two_level.levels(study.x, 30), prior_cov=1.0)
    assert {batch.rows.shape[1] for batch in fit._conditional.model.batches} == {32}
    assert fit._conditional.model.design.shape[1] == 3


@pytest.mark.parametrize(("unit", "offset"), [(1e-9, 0), (1e9, 0), (1, 1e5)])
def test_units_and_baseline_do_not_matter(rng, unit, offset):
    study = two_level.simulate(rng, subjects=5, scans=40)
    one, other = (stpeb.peb(y.ravel(), two_level.levels(study.x, 5)) for y in (study.y, unit * study.y + offset))
    assert_allclose(np.concatenate(other.hyperparameters) / unit**2, np.concatenate(one.hyperparameters), atol=1e-5)
    assert_allclose(other.mean[0][::3] / unit, one.mean[0][::3], atol=1e-5)


def balanced(subjects, scans):
    within = Level(np.kron(np.eye(subjects), np.ones((scans, 1))), [np.eye(subjects * scans)])
    return [within, Level(np.ones(subjects), [np.eye(subjects)])]


def test_pooled_voxels_recover_variances_and_subject_ppms_are_calibrated(rng):
    truth = 0.3 + 0.5 * rng.standard_normal((8, 3000))
    fit = stpeb.peb(np.repeat(truth, 5, axis=0) + rng.standard_normal((40, 3000)), balanced(8, 5))
    assert (np.abs(np.concatenate(fit.hyperparameters) - (1, 0.25)) < 3 * np.concatenate(fit.standard_errors)).all()
    assert (np.abs(fit.mean[0] - truth) < 1.645 * np.sqrt(fit.cov[0].diagonal())[:, None]).mean() == pytest.approx(
        0.9, abs=0.01
    )
    ppm = fit.ppm(np.eye(8), 0.3)
    assert ppm.shape == (8, 3000) and (truth > 0.3)[ppm > 0.95].mean() > 0.95


def test_random_and_fixed_effects_t_are_the_textbook_ones_when_balanced(rng):
    y = rng.standard_normal((9, 1)) + rng.standard_normal((9, 12))
    fit, expected = (
        stpeb.peb(y.ravel(), balanced(9, 12)),
        distributions.ttest_1samp(y.mean(axis=1), 0, alternative="greater"),
    )
    random, fixed = fit.t(1), fit.t(1, effects="fixed")
    assert (random.t, random.dof, random.p) == pytest.approx((expected.statistic, 8, expected.pvalue), rel=1e-5)
    assert (fixed.t, fixed.dof) == pytest.approx((y.mean() / np.sqrt(y.var(axis=1, ddof=1).mean() / 108), 99), rel=1e-5)


@pytest.mark.parametrize("seed", range(5))
def test_signed_components_leave_each_level_a_covariance(seed):
    study = two_level.simulate(np.random.default_rng(seed), subjects=8, scans=30)
    design, components = sparse.kron(sparse.eye_array(8), study.x), stats.per_parameter(8, 3, covariances=True)
    first, top = Level(design, [sparse.eye_array(240)]), np.tile(np.eye(3), (8, 1))
    full, diagonal = (stpeb.peb(study.y.ravel(), [first, Level(top, components[:k])]) for k in (6, 3))
    assert full.converged and full.log_evidence > diagonal.log_evidence - 1e-4
    assert np.linalg.eigvalsh(full.cov[0])[0] > -1e-8


def test_non_convergence_is_reported(reference):
    r = reference("spm_reml")
    with pytest.warns(stpeb.ConvergenceWarning):
        fit = stpeb.reml(r["Y"][:, 0], r["X"], stats.white_plus_ar1(128), max_iterations=1)
    assert not fit.converged and "NOT converged" in repr(fit)


X1, X2, I12, I4 = np.kron(np.eye(4), np.ones((3, 1))), np.ones((4, 1)), np.eye(12), np.eye(4)


@pytest.mark.parametrize(
    ("levels", "message"),
    [
        ([Level(X1[1:], [I12])], "Level 1's design has 11 rows, but y has 12"),
        ([Level(X1, [I12]), Level(X2[1:], [I4])], "Level 2's design has 3 rows, but level 1's design has 4"),
        ([Level(X1, [I12]), Level(X2, [I4, I12])], "Level 2, component 2 has shape"),
        ([Level(X1, [I12, np.tri(12)])], "Level 1, component 2 is not symmetric"),
        ([Level(X1, [I12]), Level(X2, [sparse.csr_array(I4 * np.nan)])], "Level 2, component 1 has NaN"),
        ([Level(X1, [I12, 2 * I12])], "level 1, component 1; level 1, component 2"),
        ([Level(X1, [I12, X1 @ X1.T]), Level(X2, [I4])], "level 1, component 2; level 2, component 1"),
        ([Level(X1, [I12]), Level(X2, [I4, 0 * I4])], "Level 2, component 2 cannot be estimated"),
        ([Level(X1, [I12]), Level(I4, [I4])], "Level 2, component 1 cannot be estimated"),
        ([Level(X1, [np.diag(np.arange(12.0))])], "leave some observations without variance"),
        ([Level(X1, I12)], r"Write \[Q\]"),
        ([Level(X1, [I12]), Level(np.ones((4, 2)), [I4])], "Level 2's 2 parameters have only 1"),
        ([Level(X1, [I12], known=-1.0)], "negative eigenvalue"),
        ([(X1, [I12])], "list of stpeb.Level"),
    ],
)
def test_bad_levels_are_named(rng, levels, message):
    with pytest.raises(stpeb.InputError, match=message):
        stpeb.peb(rng.standard_normal(12), levels)


def test_probabilities_in_a_balanced_design_are_students(rng):
    y = np.repeat(0.8 + 2 * rng.standard_normal(7), 5) + 0.2 * rng.standard_normal(35)
    fit, means = stpeb.peb(y, balanced(7, 5)), y.reshape(7, 5).mean(axis=1)
    error = means.std(ddof=1) / np.sqrt(7)
    for t in (0.5, 2, 3):
        gamma = means.mean() - t * error
        assert 1 - fit.ppm([1], gamma, level=2) == pytest.approx(special.stdtr(6, -t), rel=0.1)
        assert 1 - fit.ppm([1], gamma, level=2, known_variances=True) == pytest.approx(special.ndtr(-t), rel=1e-3)


def test_subjects_probabilities_allow_for_the_doubt_about_the_variances(rng):
    known, doubted, _ = np.mean([validate_group.peb_coverage(8, 0.8, rng) for _ in range(25)], axis=0)
    assert known < 0.85 < doubted < 0.97
