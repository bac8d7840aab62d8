import os
import sys
from pathlib import Path
from types import SimpleNamespace

import dense
import gallery
import nibabel as nib
import numpy as np
import pandas as pd
import pytest
from scipy import linalg, sparse, stats

import stpeb
from stpeb.cluster.runtime import Runtime
from stpeb.core import sparse_factor
from stpeb.core.probability import cauchy_shrinkage
from stpeb.spatial import regions
from stpeb.spatial.model import WHITE_FLOOR
from stpeb.workflows.simulate import simulate_pet


def scikit_sparse_05():
    """The calls of scikit-sparse 0.5, which needs a newer SuiteSparse than CI has."""

    def cho_factor(matrix, beta=0.0, *, lower=False, order="default", sym_kind=None, supernodal_mode=None):
        root = linalg.cho_factor(matrix.toarray(), lower=lower)
        log_det = 2 * np.log(root[0].diagonal()).sum()
        return SimpleNamespace(solve=lambda b: linalg.cho_solve(root, b), logdet=lambda: log_det)

    return SimpleNamespace(cho_factor=cho_factor, CholmodNotPositiveDefiniteError=linalg.LinAlgError)


@pytest.fixture(params=["installed", "0.5", "scipy"])
def library(request, monkeypatch):
    if request.param != "installed":
        monkeypatch.setitem(sys.modules, "sksparse.cholmod", scikit_sparse_05() if request.param == "0.5" else None)
    elif sparse_factor.cholmod() is None:
        (pytest.fail if os.environ.get("CI") == "true" else pytest.skip)("the cholmod extra is not installed")
    return "scipy" if request.param == "scipy" else "cholmod"


def test_each_library_solves_and_refuses_an_indefinite_matrix(rng, library):
    matrix = sparse.diags_array([4.0, -1, 0.5], offsets=[0, -1, -7], shape=(30, 30)).tocsc()
    whole, b = (matrix + sparse.tril(matrix, -1).T).toarray(), rng.standard_normal((30, 2))
    factor = sparse_factor.SparseFactor(matrix)
    assert factor.library == library
    np.testing.assert_allclose(factor.solve(b), np.linalg.solve(whole, b))
    assert factor.log_det == pytest.approx(np.linalg.slogdet(whole)[1])
    with pytest.raises(np.linalg.LinAlgError):
        sparse_factor.SparseFactor((matrix - 3 * sparse.eye_array(30)).tocsc())


@pytest.mark.parametrize("psf_mm", [0, 4])
def test_all_modes_give_the_dense_evidence_and_joint_probabilities(rng, psf_mm):
    head = gallery.anatomy((44, 5, 3), 3, rng)
    noise, *residuals = np.linspace(1, 2, head.grid.size) * gallery.noise(head.grid, rng, 17, {0: 0.3, 5: 0.7})
    effect = noise + head.prior_draw(8, 3, rng)[head.mask]
    options = {"psf_fwhm_mm": (psf_mm,) * 3, "prior_fwhm_mm": (4, 8), "tile_mm": 9, "modes": 27, "adaptive": False}
    setup, fit = gallery.spatial_fit(head.grid, effect, residuals, head.grey, **options)
    model = dense.SpatialModel(head.grid, setup.psf_fwhm_mm, fit.weights)
    mean, covariance = model.posterior(effect, fit.components, WHITE_FLOOR)
    voxels = np.arange(200, 205)
    gamma, block = mean[voxels].min() - 0.3, covariance[np.ix_(voxels, voxels)]
    joint = regions.JointSolver(setup, 1e10).solve(fit, effect, [voxels], gamma, 1000, keep=True)

    np.testing.assert_allclose(joint.mean, mean, atol=1e-5)
    evidence = dense.log_density(effect, model.covariance(fit.components, WHITE_FLOOR))
    assert joint.log_evidence == pytest.approx(evidence, abs=1e-5)
    (row,) = joint.regions
    assert row["p_mean"] == pytest.approx(stats.norm.sf(gamma, mean[voxels].mean(), np.sqrt(block.mean())), abs=1e-5)
    exact = (rng.multivariate_normal(mean[voxels], block, 100_000).min(axis=1) > gamma).mean()
    assert 0.1 < exact < 0.9
    assert row["p_every"] == pytest.approx(exact, abs=0.06)  # four standard errors
    white = linalg.solve_triangular(np.linalg.cholesky(block), (joint.draws - mean)[:, voxels].T, lower=True)
    np.testing.assert_allclose(white @ white.T / 1000, np.eye(5), atol=0.18)


def test_a_plateau_matches_dense_generalised_least_squares(rng):
    head = gallery.anatomy((20, 5, 3), 3, rng)
    noise, *residuals = gallery.noise(head.grid, rng, 17, {0: 0.3, 5: 0.7})
    voxels = np.arange(100, 140)
    inside = np.isin(np.arange(head.grid.size), voxels)
    setup, fit = gallery.spatial_fit(head.grid, noise + 2 * inside, residuals, tile_mm=9, modes=27)
    model, left = dense.SpatialModel(head.grid, (0, 0, 0), fit.weights), noise + 2 * inside - fit.set_aside
    data = model.covariance(fit.components, WHITE_FLOOR)
    weights, prior = np.linalg.solve(data, inside), model.covariance(fit.components[:4], 0)[np.ix_(voxels, voxels)]
    height, _ = cauchy_shrinkage(weights @ left / (weights @ inside), (weights @ inside) ** -0.5, prior.mean() ** 0.5)
    mean = model.posterior(left - height * inside, fit.components, WHITE_FLOOR)[0] + height + fit.offset
    joint = regions.JointSolver(setup, 1e10).solve(fit, noise + 2 * inside, [voxels], 0, 1, False, named=1)
    assert joint.regions[0]["mean"] == pytest.approx(mean[voxels].mean(), abs=1e-4)


@pytest.mark.parametrize("psf_mm", [0, 6])
def test_regions_intervals_cover_plateaus_and_nothing(rng, psf_mm):
    head, rows = gallery.anatomy((40, 40, 1), 3, rng, rounded=False), []
    labels = np.kron(np.arange(1, 17).reshape(4, 4), np.pad(np.ones((5, 5)), ((2, 3), (2, 3))))[..., None]
    for _ in range(4):
        scans, design = simulate_pet(head, (1 + psf_mm / 4) * 0.7 * (labels % 2), rng, psf_fwhm_mm=psf_mm)
        options = {"regions": head.space.image(labels), "mask": head.space.image(head.mask), "psf_fwhm": psf_mm}
        result = stpeb.fit(scans, design=design, contrasts="go=task-rest", **options, draws=1, quiet=True)
        rows += result.summary["contrasts"]["go"]["joint"]["regions"]
    table = pd.DataFrame(rows)
    active = table.label % 2 == 1
    covered = (table["mean"] - (1 + psf_mm / 4) * 0.7 * active).abs() < 1.645 * table.sd
    assert covered[active].mean() >= 0.8 and covered[~active].mean() >= 0.8
    assert (table.unshrunk_mean / table.unshrunk_se)[~active].std() == pytest.approx(1.08, abs=0.4)


def test_evidence_prefers_the_width_that_made_the_data(rng):
    head = gallery.anatomy((24, 24, 1), 3, rng)
    noise, *residuals = gallery.noise(head.grid, rng, 17, {0: 1})
    effect, evidence = noise + 2 * gallery.noise(head.grid, rng, 1, {12: 1})[0], {}
    for width in (4, 12, 36):
        setup, fit = gallery.spatial_fit(head.grid, effect, residuals, prior_fwhm_mm=(width,), adaptive=False)
        evidence[width] = regions.JointSolver(setup, 1e10).solve(fit, effect, [], 0, 1, False).log_evidence
    assert evidence[12] > max(evidence[4], evidence[36]) + 10


def test_fit_reports_regions_clusters_and_draws(study):
    labels = np.zeros((14, 12, 8))
    labels[6:8, 5:7, 4], labels[2:4, 8:10, 2], labels[0, 0, 0] = 7, 2, 9
    atlas = nib.Nifti1Image(labels, nib.load("pet.nii.gz").affine)
    result = stpeb.fit(**study, mask="brain.nii.gz", regions=atlas, draws=20, gamma=1, out="out")
    joint = result.summary["contrasts"]["go"]["joint"]
    assert [(row["label"], row["p_mean"] > 0.95) for row in joint["regions"]] == [(2, False), (7, True)]
    assert joint["clusters"][0]["p_every"] <= joint["clusters"][0]["p_mean"]
    assert joint["correlation_with_windows"] > 0.98
    assert "Regions 9 lie outside the mask" in Path("out/report.html").read_text(encoding="utf-8")
    assert nib.load("out/contrast-go_stat-draws_statmap.nii.gz").shape == (14, 12, 8, 20)


def test_what_will_not_fit_is_refused(study, monkeypatch):
    monkeypatch.setattr(Runtime, "memory_bytes", lambda _: 1e5)
    with pytest.raises(stpeb.InputError, match=r"needs about [\d.]+ GB"):
        stpeb.fit(**study, joint=True)
    monkeypatch.setitem(sys.modules, "sksparse.cholmod", None)
    monkeypatch.setattr(regions, "_MOST_MODES_FOR_SCIPY", 100)
    with pytest.raises(stpeb.InputError, match="'cholmod' extra"):
        stpeb.fit(**study, joint=True)
