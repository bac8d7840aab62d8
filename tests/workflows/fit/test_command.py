from pathlib import Path

import gallery
import nibabel as nib
import numpy as np
import pandas as pd
import pytest
from gallery import values

import stpeb
from stpeb.workflows.simulate import simulate_pet

PRIORS = ["stationary", "adaptive"]


def fit_pet(head, truth, rng, **options):
    scans, design = simulate_pet(head, truth, rng)
    images = {"mask": head.space.image(head.mask), "gm": head.space.image(head.grey)}
    return stpeb.fit(scans, design=design, contrasts="go=task-rest", psf_fwhm=8, quiet=True, **images, **options)


@pytest.mark.parametrize("prior", PRIORS)
def test_intervals_cover_a_truth_drawn_from_the_prior(rng, prior):
    head = gallery.anatomy((40, 40, 30), 2.5, rng)
    truth = head.prior_draw(4, 4, rng)
    result, grey = fit_pet(head, truth, rng, prior=prior), head.mask & (head.grey > 0.5)
    error = (values(result, "postmean") - truth)[grey]
    assert 0.87 <= (np.abs(error) < 1.645 * values(result, "postsd")[grey]).mean() <= 0.93
    assert (error**2).mean() < ((values(result, "effect") - truth)[grey] ** 2).mean()


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(
    ("shape", "options"),
    [((26, 26, 16), {"prior": "stationary"}), ((26, 26, 16), {}), ((32, 32, 1), {"basis": "global"})],
    ids=str,
)
def test_no_activation_gives_no_confident_voxel(seed, shape, options):
    rng = np.random.default_rng(seed)
    result = fit_pet(gallery.anatomy(shape, 3, rng), np.zeros(shape), rng, gamma=0.1, **options)
    assert values(result, "ppm").max() < 0.95
    assert (values(result, "postsd")[np.asarray(result.mask.dataobj) > 0] > 0).all()


def test_constant_and_nan_voxels_are_masked_out_and_counted(study):
    scans = nib.load("pet.nii.gz")
    data = scans.get_fdata()
    data[7, 6, 4], data[6, 6, 4, 3], data[5, 6, 4, 0] = 50, np.nan, np.inf
    data[8, 6, 4] = 50 + np.arange(12) % 2
    result = stpeb.fit(**{**study, "images": nib.Nifti1Image(data, scans.affine)}, mask="brain.nii.gz")
    assert result.summary["voxels"]["masked_out"] == {"not finite": 2, "constant": 1, "fitted without error": 1}
    assert not np.asarray(result.mask.dataobj)[5:9, 6, 4].any()
    assert all(np.isfinite(values(result, stat)).all() for stat in result.maps["go"])


@pytest.mark.parametrize("prior", PRIORS)
@pytest.mark.parametrize("factor", [-1e-6, 1e6])
def test_maps_follow_the_contrasts_scale_and_sign(study, factor, prior):
    result = stpeb.fit(**{**study, "contrasts": {"a": "task-rest", "b": f"{factor}*(task-rest)"}}, prior=prior)
    sd = values(result, "postsd", "a")
    np.testing.assert_allclose(values(result, "postsd", "b") / abs(factor), sd, rtol=1e-2)
    assert (np.abs(values(result, "postmean", "b") / factor - values(result, "postmean", "a")) <= 0.01 * sd).all()


def test_paths_objects_and_single_scans_are_the_same_input(study):
    scans = nib.four_to_three(nib.load("pet.nii.gz"))
    result = stpeb.fit(**{**study, "images": scans, "design": pd.read_csv("scans.tsv")})
    np.testing.assert_array_equal(values(result, "ppm"), values(stpeb.fit(**study), "ppm"))
    assert list(result.design) == ["rest", "task"]
    assert not Path("out").exists()


@pytest.mark.parametrize("prior", PRIORS)
@pytest.mark.parametrize("region", [np.s_[7, 6, 3:5], np.s_[:, 6, 4], np.s_[:, 6], np.s_[::3, ::3, ::3]], ids=str)
def test_tiny_thin_and_scattered_masks(study, region, prior):
    mask = np.zeros((14, 12, 8), np.uint8)
    mask[region] = 1
    result = stpeb.fit(**study, mask=nib.Nifti1Image(mask, nib.load("pet.nii.gz").affine), prior=prior, psf_fwhm=5)
    assert np.isfinite(values(result, "logodds")).all()
    assert (values(result, "postsd")[region] > 0).all()


def test_grey_only_allows_no_effect_elsewhere(study):
    grey = nib.load("gm.nii.gz")
    inside = grey.get_fdata() > 0.3
    result = stpeb.fit(**study, gm=nib.Nifti1Image(grey.get_fdata() * inside, grey.affine), gm_only=True)
    assert not values(result, "postmean")[~inside].any()
    assert values(result, "ppm")[inside].max() > 0.95


def test_the_voxelwise_prior_recovers_the_spread_of_effects_and_covers_them(rng):
    truth = 0.3 + 0.4 * rng.standard_normal((20, 20, 12))
    scans, events = gallery.fmri(truth, rng)
    options = {"events": events, "contrasts": "go", "prior": "voxelwise", "prior_mean": "estimate", "quiet": True}
    result, shortcut = (stpeb.fit(scans, **options, taylor=taylor) for taylor in (False, True))
    summary, error = result.summary["contrasts"]["go"], values(result, "postmean") - truth
    assert [summary["prior_mean"], summary["prior_sd"]] == pytest.approx([0.3, 0.4], abs=0.02)
    assert (np.abs(error) < 1.645 * values(result, "postsd")).mean() == pytest.approx(0.9, abs=0.02)
    false = (truth <= summary["gamma"])[values(result, "ppm") > 0.95].mean()
    assert summary["expected_fdr"] < 0.05
    assert false == pytest.approx(summary["expected_fdr"], abs=0.02)
    np.testing.assert_allclose(values(shortcut, "postsd"), values(result, "postsd"), rtol=0.05)


def test_notes_on_the_input_come_once_and_before_the_work(study, capsys):
    study["design"] = pd.read_csv("scans.tsv", sep="\t").assign(scan=range(1, 13))
    with pytest.raises(stpeb.InputError, match="memory_limit"):
        stpeb.fit(**study | {"quiet": False}, memory_limit="10MB")
    assert capsys.readouterr().err.count("'scan'") == 1
    stpeb.fit(**study | {"quiet": False}, prior="voxelwise")
    assert capsys.readouterr().err.count("'scan'") == 1
