from pathlib import Path

import gallery
import nibabel as nib
import numpy as np
import pandas as pd
import pytest
from gallery import values
from scipy import stats

import stpeb
from stpeb import InputError
from stpeb.cli.main import main
from stpeb.flame.methods import METHODS, SAMPLING_METHODS
from stpeb.workflows.group import blocks

SHAPE, COUNT = (8, 7, 5), 12


def image(data, voxel_mm=3.0):
    return nib.Nifti1Image(np.asarray(data, np.float32), np.diag([voxel_mm] * 3 + [1]))


@pytest.fixture
def arrays(rng):
    variances = rng.uniform(0.2, 2, (*SHAPE, COUNT))
    return 0.5 + np.sqrt(variances + 0.5) * rng.standard_normal(variances.shape), variances


def group(effects, variances=None, prior="none", **options):
    stated = None if variances is None else image(variances)
    return stpeb.group(image(effects), variances=stated, prior=prior, quiet=True, **options)


@pytest.mark.parametrize("method", ["ols", "flame1"])
def test_the_prior_leaves_the_classical_maps_alone(arrays, method):
    flat, learned = group(*arrays, method=method), group(*arrays, method=method, prior=None)
    for stat in ("effect", "variance", "z", "dof", "fdrlogp", "clusterlogp", "fwelogp"):
        np.testing.assert_array_equal(values(learned, stat), values(flat, stat))
    assert "hyperparameters" in learned.summary["contrasts"]["mean"]


def test_rescaling_gives_what_inputs_in_one_unit_would(arrays):
    effects, variances = arrays
    errors, units = np.sqrt(np.median(variances, axis=(0, 1, 2))), np.geomspace(0.01, 100, COUNT)
    rescaled, alike = (
        group(effects * units, variances * units**2, rescale=True),
        group(effects / errors, variances / errors**2),
    )
    for stat in ("effect", "variance"):
        np.testing.assert_allclose(values(rescaled, stat), values(alike, stat), rtol=1e-3, atol=1e-5)


def test_results_whose_responses_peak_differently_are_brought_to_one_peak(rng):
    scans, events = gallery.fmri(np.ones(SHAPE), rng)
    fits = [stpeb.fit(scans, events=events, contrasts="go", prior="voxelwise", quiet=True) for _ in range(3)]
    fits[0].summary["contrasts"]["go"]["response_peak"] *= 2
    result = stpeb.group(fits, method="fixed", prior="none", quiet=True)
    np.testing.assert_allclose(values(result, "variance"), values(fits[1], "variance") / 6, rtol=1e-4)
    np.testing.assert_allclose(values(result, "effect"), values(fits[1], "effect") * 4 / 6, rtol=1e-4)


def test_ols_is_students_t_and_its_ppm_is_the_flat_prior_posterior(arrays):
    result, expected = group(arrays[0], gamma=0.3), stats.ttest_1samp(arrays[0], 0, axis=3)
    assert result.summary["options"]["method"] == "ols"
    np.testing.assert_allclose(values(result, "t", "mean"), expected.statistic, atol=1e-4)
    beyond = stats.ttest_1samp(arrays[0], 0.3, axis=3, alternative="less").pvalue
    np.testing.assert_allclose(values(result, "ppm"), beyond, atol=1e-5)
    q = stats.false_discovery_control(stats.t.sf(expected.statistic, COUNT - 1).ravel())
    np.testing.assert_allclose(10 ** -values(result, "fdrlogp").ravel(), q, rtol=1e-3)


def test_f_contrasts_and_covariates_from_tables_and_from_fsl_files(arrays, tmp_path):
    design = pd.DataFrame({"arm": np.repeat(["a", "b", "c"], 4)})
    result = group(arrays[0], design=design, f_contrasts="arms=a-b,b-c,a-c", contrasts="ab=a-b")
    f = stats.f_oneway(*np.split(arrays[0], 3, axis=3), axis=3).statistic
    np.testing.assert_allclose(values(result, "F", "arms"), f, rtol=1e-3)
    texts = {"mat": "1 0 0\n" * 4 + "0 1 0\n" * 4 + "0 0 1\n" * 4, "con": "1 -1 0\n0 1 -1\n", "fts": "1 1\n"}
    for kind, text in texts.items():
        (tmp_path / kind).write_text(f"/Matrix\n{text}")
    files = {"design": tmp_path / "mat", "contrast_file": tmp_path / "con", "f_contrast_file": tmp_path / "fts"}
    fsl = group(arrays[0], **files, out=tmp_path / "out")
    np.testing.assert_allclose(values(fsl, "F", "F1"), f, rtol=1e-3)
    np.testing.assert_allclose(values(fsl, "z", "c1"), values(result, "z", "ab"), atol=1e-5)
    age = np.linspace(-1, 1, COUNT)
    slope = group(arrays[0], design=pd.DataFrame({"age": age}), contrasts=["age", "mean"])
    np.testing.assert_allclose(values(slope, "effect", "age"), arrays[0] @ age / (age @ age), atol=1e-5)


def test_variance_groups_are_fitted_apart_and_must_be_separable(arrays):
    design = pd.DataFrame({"group": np.repeat(["old", "young"], 6)})
    result, alone = group(*arrays, design=design, groups=design, contrasts="old"), group(*(a[..., :6] for a in arrays))
    np.testing.assert_allclose(values(result, "z"), values(alone, "z"), atol=1e-5)
    assert result.images["between_variance"].shape == (*SHAPE, 2)
    with pytest.raises(InputError, match=r"'mean'.*not separable"):
        group(*arrays, groups=design)


@pytest.mark.parametrize("method", ["ols", "fixed", "flame1", "peb"])
@pytest.mark.parametrize("absent", [0, -1, np.nan])
def test_an_input_without_data_in_a_voxel_is_left_out_there(arrays, method, absent):
    effects, variances = arrays
    variances[0, :, :, 0], variances[1, 0, 0, 1:], variances[2, 0, 0] = absent, absent, absent
    result, rest = group(effects, variances, method=method), group(effects[..., 1:], variances[..., 1:], method=method)
    np.testing.assert_allclose(values(result, "z")[0], values(rest, "z")[0], atol=1e-5)
    assert result.images["count"].dataobj[:4, 0, 0].tolist() == [COUNT - 1, int(method == "fixed"), 0, COUNT]


@pytest.mark.parametrize(("method", "robust"), [("flame1", False), ("flame1", True), ("flame12", False)])
def test_results_do_not_depend_on_chunking(arrays, monkeypatch, method, robust):
    arrays[1][:, :, :2] = 0  # whole blocks that only one input covers
    arrays[1][..., 0] = 1
    options = {"method": method, "dof": 20, "robust": robust} | ({"samples": 200} if method == "flame12" else {})
    whole = group(*arrays, **options)
    monkeypatch.setattr(blocks, "BLOCK_VALUES", 1)
    pieces = group(*arrays, **options)
    for stat in whole.maps["mean"]:
        np.testing.assert_allclose(values(pieces, stat), values(whole, stat), rtol=1e-4, atol=1e-6)


def test_strong_peaks_stay_finite(arrays):
    result = group(arrays[0] + 1e3, arrays[1], method="fixed", gamma=1)
    assert all(np.isfinite(values(result, stat)).all() for stat in result.maps["mean"])
    assert values(result, "z").min() > 100


def test_peb_brings_subjects_nearer_their_true_effects(rng):
    truth, variances = 1 + 0.7 * rng.standard_normal((*SHAPE, 30)), rng.uniform(0.2, 2, (*SHAPE, 30))
    effects = truth + np.sqrt(variances) * rng.standard_normal(truth.shape)
    mean, sd = (group(effects, variances, method="peb").images[f"subjects_{s}"].dataobj for s in ("postmean", "postsd"))
    assert ((mean - truth) ** 2).mean() < 0.5 * ((effects - truth) ** 2).mean()
    assert 0.87 < (np.abs(mean - truth) < 1.645 * sd).mean() < 0.93


@pytest.mark.parametrize("prior", ["stationary", "adaptive"])
@pytest.mark.parametrize("method", ["ols", "flame1"])
def test_a_spatial_prior_lowers_the_error_and_covers_the_truth(rng, prior, method):
    head = gallery.anatomy((24, 24, 16), 3, rng, rounded=False)
    truth, within = head.prior_draw(12, 0.6, rng), rng.uniform(0.3, 3, 16)
    noise = head.grid.unmask(gallery.noise(head.grid, rng, 16, {0: 0.5, 6: 0.5}))
    effects = truth[..., None] + np.moveaxis(noise, 0, 3) * np.sqrt(within + 0.5)
    result = group(effects, np.broadcast_to(within, effects.shape), method=method, prior=prior)
    error = values(result, "postmean") - truth
    assert (error**2).mean() < 0.6 * ((values(result, "effect") - truth) ** 2).mean()
    assert 0.86 < (np.abs(error) < 1.645 * values(result, "postsd")).mean() < 0.94


def test_each_levels_folders_are_the_next_ones_input(tmp_path, monkeypatch, rng):
    monkeypatch.chdir(tmp_path)
    for subject in "abc":
        for run in "12":
            scans, events = gallery.fmri(np.full(SHAPE, 1.0), rng)
            options = {"prior": "voxelwise", "report": False, "quiet": True}
            stpeb.fit(scans, events=events, contrasts="go", out=subject + run, **options)
        assert main(f"group --effects {subject}1 {subject}2 --method fixed --out {subject} --no-report".split()) == 0
    assert main(["group", "--effects", *"abc", "--out", "all"]) == 0
    first, second, third = map(stpeb.load, ("a1", "a", "all"))
    assert (values(second, "dof") == 2 * first.summary["dof"] - 1).all()
    assert values(third, "effect").mean() == pytest.approx(1, abs=0.03)
    assert third.summary["units"] == first.summary["units"]
    assert Path("all/count.nii.gz").is_file()


def test_odd_inputs_are_named(arrays, tmp_path):
    names = [tmp_path / f"s{k}.nii" for k in range(COUNT)]
    for k, name in enumerate(names):
        nib.save(image(arrays[0][..., k] * (1000 if k == 4 else 1)), name)
    with pytest.warns(UserWarning, match=r"different units.*s4\.nii"):
        stpeb.group(names, quiet=True)
    assert stpeb.group(names, rescale=True, quiet=True).summary["input_scales"][4] > 500
    nib.save(image(arrays[0][..., 0], 3.5), names[7])
    with pytest.raises(InputError, match=r"s7\.nii lies up to .* mm from"):
        stpeb.group(names)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"method": "flame1"}, "needs `variances`"),
        ({"method": "flame3"}, "Choose from"),
        ({"variances": np.ones((*SHAPE, 3))}, "3 entries for 12 effects"),
        ({"design": pd.DataFrame({"x": [1.5, 2.5]})}, "2 rows for 12 inputs"),
        ({"design": pd.DataFrame(np.eye(COUNT)).add_prefix("s"), "contrasts": "s0"}, "as many regressors as inputs"),
        ({"gm": "mni"}, "needs a spatial `prior`"),
    ],
)
def test_bad_requests(arrays, options, message):
    with pytest.raises(InputError, match=message):
        group(arrays[0], **options)


def test_fixed_effects_match_flameo(real_data):
    folder = real_data / "fsl_fixed_effects"
    effects, variances, dof = (folder / f"{kind}filtered_func_data.nii.gz" for kind in ("", "var_", "tdof_"))
    files = {"design": folder / "design.mat", "groups": folder / "design.grp", "contrast_file": folder / "design.con"}
    result = stpeb.group(effects, variances=variances, dof=dof, **files, method="fixed", mask=folder / "mask.nii.gz")
    for stat, name in {"effect": "cope1", "variance": "varcope1", "dof": "tdof_t1", "z": "zstat1"}.items():
        theirs = nib.load(folder / f"{name}.nii.gz").get_fdata()
        np.testing.assert_allclose(values(result, stat), theirs, rtol=1e-5, atol=1e-4)


@pytest.mark.parametrize("method", METHODS)
def test_pain_activates_insula_s2_and_cingulate(real_data, method):
    """The sampling methods fit the voxels about the landmarks alone; `scripts/benchmark.py hybrid` fits them all."""
    folder, landmarks = real_data / "pain21", [(38, 8, 2), (-36, 6, 4), (56, -24, 22), (-58, -24, 20), (2, 12, 38)]
    mask, options = nib.load(folder / "mask.nii.gz"), {"prior": "none", "permutations": 99}
    centres = np.rint(nib.affines.apply_affine(np.linalg.inv(mask.affine), landmarks)).astype(int)
    boxes = [tuple(slice(at - 2, at + 3) for at in centre) for centre in centres]
    if method in SAMPLING_METHODS:
        near = np.zeros(mask.shape[:3], np.uint8)
        for box in boxes:
            near[box] = 1
        mask, options = nib.Nifti1Image(near, mask.affine), {"samples": 500}
    effects, variances = (sorted(folder.glob(f"{kind}_*")) for kind in ("contrast", "var"))
    result = stpeb.group(effects, variances=variances, mask=mask, method=method, rescale=True, quiet=True, **options)
    for box in boxes:
        assert values(result, "z")[box].max() > 4
        assert values(result, "clusterlogp")[box].max() > -np.log10(0.05)


def test_variances_go_with_the_effects_that_they_name(arrays, tmp_path):
    for k in range(COUNT):
        for kind, data in zip(("cope", "varcope"), arrays, strict=True):
            image(data[..., k]).to_filename(tmp_path / f"{kind}{k + 1}.nii")
    effects = [tmp_path / f"cope{k + 1}.nii" for k in range(COUNT)]
    with pytest.warns(UserWarning, match="paired with them by their names"):
        result = stpeb.group(effects, variances=sorted(tmp_path.glob("var*")), prior="none", quiet=True)
    np.testing.assert_allclose(values(result, "z"), values(group(*arrays), "z"), atol=1e-6)
    assert result.summary["pairing"][1]["variance"].endswith("varcope2.nii")


def test_volumes_that_are_not_subjects_and_copies_of_an_input(arrays, tmp_path):
    names = [tmp_path / f"sub-{k}_betas.nii" for k in range(4)]
    for name, data in zip(names, np.split(arrays[0], 4, axis=3), strict=True):
        image(data).to_filename(name)
    with pytest.raises(InputError, match=r"sub-0_betas\.nii has 3 volumes, and each would count as a subject"):
        stpeb.group(names)
    with pytest.warns(UserWarning, match=r"\(volume 13\) holds the same values as .*\(volume 2\)"):
        group(arrays[0][..., [*range(COUNT), 1]])
    statistics = image(arrays[0])
    statistics.header.set_intent("z score")
    with pytest.warns(UserWarning, match="test statistics, not effect sizes"):
        stpeb.group(statistics, prior="none", quiet=True)
