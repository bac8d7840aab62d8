"""Files as people have them give the result of clean ones, or a message."""

import gzip
import json
import tracemalloc
from pathlib import Path

import gallery
import nibabel as nib
import numpy as np
import pandas as pd
import pytest
from gallery import values
from nilearn import plotting

import stpeb
from stpeb import InputError


def quick(study, **options):
    return stpeb.fit(**{**study, "prior": "voxelwise", **options})


def repairs(result):
    return " ".join(result.summary["repairs"])


def scaled_integers(data, affine):
    image = nib.Nifti1Image(data, affine)
    image.set_data_dtype(np.int16)
    return image


FORMS = {
    "two.nii": nib.Nifti2Image,
    "pair.img": nib.Nifti1Pair,
    "integers.nii.gz": scaled_integers,
    "trailing.nii": lambda data, affine: nib.Nifti1Image(data[..., None], affine),
    "fifth.nii": lambda data, affine: nib.Nifti1Image(data[:, :, :, None], affine),
    "rounded.nii": lambda data, affine: nib.Nifti1Image(data, affine + 1e-5 * np.eye(4, k=3)),
    "freesurfer.mgz": nib.MGHImage,
}


@pytest.mark.parametrize("name", FORMS)
def test_any_storage_gives_the_same_maps(study, name):
    scans = nib.load("pet.nii.gz")
    nib.save(FORMS[name](scans.get_fdata(dtype=np.float32), scans.affine), name)
    clean, other = (quick(study, images=image, mask="brain.nii.gz") for image in ("pet.nii.gz", name))
    np.testing.assert_allclose(values(other, "ppm"), values(clean, "ppm"), atol=2e-3)


def test_axis_order_and_obliquity_do_not_change_the_spatial_fit(study):
    scans, options = nib.load("pet.nii.gz"), {**study, "psf_fwhm": (4, 5, 6), "mask": "brain.nii.gz"}
    clean, turned = stpeb.fit(**options), scans.as_reoriented([[2, -1], [0, 1], [1, -1]])
    result = stpeb.fit(**{**options, "images": turned})
    np.testing.assert_allclose(result.mask.affine, turned.affine)
    np.testing.assert_array_equal(nib.as_closest_canonical(result.maps["go"]["ppm"]).dataobj, values(clean, "ppm"))
    assert result.clusters("go").equals(clean.clusters("go"))
    tilt = nib.affines.from_matvec(nib.eulerangles.euler2mat(0.3, 0.2, 0.1))
    images = {"images": scans, "mask": nib.load("brain.nii.gz")}
    images = {name: nib.Nifti1Image(image.get_fdata(), tilt @ image.affine) for name, image in images.items()}
    np.testing.assert_allclose(values(stpeb.fit(**options | images), "ppm"), values(clean, "ppm"), atol=0.02)


def test_analyze_pairs_warn_of_left_and_right(study):
    scans, names = nib.load("pet.nii.gz"), [f"scan{k}.hdr" for k in range(12)]
    for scan, name in zip(nib.four_to_three(scans), names, strict=True):
        nib.save(nib.AnalyzeImage(scan.get_fdata(), scan.affine), name)
    with pytest.warns(UserWarning, match="mirrored"):
        result = quick(study, images=names)
    assert repairs(result).count("which side is left") == 1
    np.testing.assert_allclose(values(result, "t"), values(quick(study), "t"), atol=1e-4)
    Path("scan3.img").unlink()
    with pytest.warns(UserWarning, match="mirrored"), pytest.raises(InputError, match=r"scan3\.img.*does not exist"):
        quick(study, images=names)


def test_nan_masks_and_negative_pet_values(study):
    brain, scans = nib.load("brain.nii.gz"), nib.load("pet.nii.gz")
    mask = nib.Nifti1Image(np.where(brain.get_fdata() > 0, 1, np.nan)[..., None], brain.affine)
    centred = nib.Nifti1Image(scans.get_fdata() - scans.get_fdata().mean(), scans.affine)
    result = quick(study, images=centred, mask=mask)
    np.testing.assert_allclose(values(result, "t"), values(quick(study, mask=brain), "t"), atol=1e-3)
    with pytest.raises(InputError, match='scale="none"'):
        quick(study, images=centred, scale="proportional")


def test_grey_matter_elsewhere_is_refused(study):
    grey = nib.load("gm.nii.gz")
    with pytest.raises(InputError, match="grey matter in only 0%"):
        stpeb.fit(**study, gm=nib.Nifti1Image(grey.get_fdata(), grey.affine + 500 * np.eye(4, k=3)))


@pytest.mark.parametrize("shape", [(30_000, 30_000, 3000, 12), (64, 64, 64, 32_000), (500, 500, 500, 12)], ids=str)
@pytest.mark.parametrize("name", ["huge.nii", "huge.nii.gz"])
def test_a_header_that_claims_too_much_is_refused_in_little_memory(study, shape, name):
    header = nib.load("pet.nii.gz").header
    header.set_data_shape(shape)
    header["vox_offset"] = 352
    Path(name).write_bytes((gzip.compress if "gz" in name else bytes)(header.binaryblock + bytes(1000)))
    quick(study)
    tracemalloc.start()
    with pytest.raises(InputError, match=r"huge\.nii.* claims"):
        quick(study, images=name)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 5e6


def test_rank_deficient_designs_work_for_estimable_contrasts(study):
    design = pd.read_csv("scans.tsv").assign(one=1.0, copy=[0, 1] * 6)
    result = quick(study, design=design, contrasts="go=task+copy-rest")
    np.testing.assert_allclose(values(result, "t"), values(quick(study), "t"), atol=1e-4)


def test_fsl_design_and_contrast_files(study):
    Path("design.mat").write_text("/NumWaves 1\n/NumPoints 12\n/Matrix\n" + "-0.5\n0.5\n" * 6)
    Path("design.con").write_text("/ContrastName1 go\n/NumWaves 1\n/Matrix\n1\n")
    result = quick(study, design="design.mat", contrasts=None, contrast_file="design.con")
    np.testing.assert_allclose(values(result, "t", "go"), values(quick(study), "t"), atol=1e-4)


def test_subject_time_and_global_covariates_are_least_squares_with_those_columns(study):
    design = pd.read_csv("scans.tsv").assign(subject=np.repeat([1, 2], 6))
    result = quick(study, design=design, subject_column="subject", covariates="time,global")
    x, inside = result.design, result.mask.get_fdata() > 0
    assert list(x) == ["rest", "task", "subject_1", "subject_2", "time_1", "time_2", "global_1", "global_2"]
    np.testing.assert_allclose(x.time_2, np.r_[np.zeros(6), np.arange(6) - 2.5])
    y = nib.load("pet.nii.gz").get_fdata()
    signal = np.array([scan[scan > scan.mean() / 8].mean() for scan in y.T[:6]])
    np.testing.assert_allclose(x.global_1[:6], signal - signal.mean(), atol=1e-4)
    beta = np.linalg.lstsq(x, y[inside].T)[0]
    np.testing.assert_allclose(values(result, "effect")[inside], beta[1] - beta[0], atol=1e-4)


def test_the_sidecars_start_time_shifts_the_model(tmp_path, rng):
    image, events = gallery.fmri(np.ones((6, 6, 4)), rng)
    nib.save(image, tmp_path / "bold.nii")
    options = {"images": tmp_path / "bold.nii", "contrasts": "go", "quiet": True}
    shifted = quick(options, events=events.assign(onset=events.onset - 1))
    (tmp_path / "bold.json").write_text(json.dumps({"RepetitionTime": 2, "StartTime": 1.0}))
    result = quick(options, events=events)
    np.testing.assert_allclose(values(result, "t"), values(shifted, "t"), atol=1e-4)
    assert "StartTime" in repairs(result)


def test_derivatives_modulators_and_confounds_recover_what_was_put_in(rng):
    image, events = gallery.fmri(np.zeros((8, 8, 6)), rng, scans=200)
    events, motion = events.assign(load=rng.uniform(0, 2, len(events))), pd.DataFrame({"nod": rng.normal(size=200)})
    options = {"contrasts": ["go", "go_x_load", "go_derivative"], "quiet": True, "events": events, "scale": "none"}
    options |= {"modulators": "load", "hrf_derivatives": "time", "confounds": motion}
    x = quick(options, images=image).design
    added = 20 * x.go + 10 * x.go_x_load + 30 * x.go_derivative + 50 * motion.nod
    result = quick(options, images=nib.Nifti1Image(image.get_fdata() + added.to_numpy(), image.affine, image.header))
    assert [values(result, "effect", name).mean() for name in result.maps] == pytest.approx([20, 10, 30], rel=0.05)
    assert abs(np.corrcoef(x.go, x.go_derivative)[0, 1]) < 1e-6


def test_maps_are_images_that_nilearn_plots(study):
    display = plotting.plot_stat_map(quick(study).maps["go"]["ppm"], bg_img=None, threshold=0.95)
    assert np.linalg.norm(np.subtract(display.cut_coords, (21, 18, 16))) < 8
    display.close()


def test_the_pet_originals_are_the_series_mirrored(real_data):
    folder = real_data / "pet_motor"
    options = {"design": folder / "scans.tsv", "contrasts": "move=motor-baseline", "scale": "proportional"}
    with pytest.warns(UserWarning, match="mirrored"):
        result = quick(options, images=sorted((folder / "analyze").glob("*.hdr")), quiet=True)
    assert values(result, "t").max() == pytest.approx(10.3, abs=0.05)
    assert "which side is left" in repairs(result)
