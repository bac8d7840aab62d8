"""Models and results of FEAT, SPM and AFNI."""

import shutil
import struct
import zlib
from pathlib import Path

import foreign
import h5py
import nibabel as nib
import numpy as np
import pytest
from foreign import cell, save_mat, structs
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from scipy import io
from series_studies import values

import stpeb
from stpeb import InputError
from stpeb.cli.main import main
from stpeb.io.imported.afni import read_xmat
from stpeb.io.imported.feat import read_feat
from stpeb.io.imported.spm import read_spm
from stpeb.io.imported.spm_conditions import read_conditions

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
QUICK = {"prior": "voxelwise", "quiet": True}
FLAT = {"prior": "none", "permutations": 0, "quiet": True}
VERSIONS = ["5", "7", "7.3"]


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def mean_effect(result, name):
    return values(result, name, "effect").mean()


def noise(rng, scans):
    return nib.Nifti1Image(rng.normal(100, 1, (4, 4, 3, scans)), np.eye(4))


def test_the_real_feat_folder_gives_feats_copes(real_data):
    folder = real_data / "other_packages" / "feat" / "1stlevel_realdata.feat"
    assert main(["fit", "--feat", str(folder), "--out", "out", "--quiet"]) == 0
    result = stpeb.load("out")
    for number, name in enumerate(("auditory", "visual"), 1):
        cope = nib.load(folder / "stats" / f"cope{number}.nii.gz").get_fdata().ravel()
        assert np.corrcoef(cope, result.maps[name]["effect"].get_fdata().ravel())[0, 1] > 0.85
    assert "smoothed (by 5 mm)" in result.summary["warnings"][0]
    assert result.summary["options"]["high_pass"] is None and result.summary["options"]["start_time"] == [1.5]


def test_the_real_gfeat_folder_is_analysed_again(real_data):
    folder = real_data / "other_packages" / "feat" / "2ndlevel_realdata.gfeat"
    result = stpeb.group(folder, input_contrast="visual", **FLAT)
    for ours, theirs in (("effect", "cope1"), ("variance", "varcope1")):
        expected = nib.load(folder / "cope1.feat" / "stats" / f"{theirs}.nii.gz").get_fdata()
        np.testing.assert_allclose(result.maps["group_mean"][ours].get_fdata(), expected, rtol=1e-3, atol=1e-3)
    for name in ("a", "b"):
        shutil.copytree(folder, f"{name}.gfeat", copy_function=shutil.copyfile)
    both = stpeb.group(["a.gfeat", "b.gfeat"], input_contrast="cope1", method="fixed", **FLAT)
    np.testing.assert_allclose(
        2 * values(both, "mean", "variance"), values(result, "group_mean", "variance"), rtol=1e-3
    )


def test_the_real_spm_design_is_the_stored_one(real_data, rng):
    path = real_data / "other_packages" / "spm" / "SPM.mat"
    with pytest.raises(InputError, match=r"warsM03953_0005_0006\.img, which is not on this machine.*IMAGE"):
        stpeb.fit(spm=path)
    stored, result = io.loadmat(path, simplify_cells=True)["SPM"], stpeb.fit(noise(rng, 351), spm=path, **QUICK)
    assert list(result.design)[:19] == list(stored["xX"]["name"])
    np.testing.assert_array_equal(result.design.iloc[:, :19], stored["xX"]["X"])
    np.testing.assert_allclose(result.design.iloc[:, 19:], stored["xX"]["K"]["X0"], atol=1e-12)
    for ours, theirs in zip(result.summary["contrasts"].values(), stored["xCon"], strict=True):
        assert [ours["weights"].get(name, 0) for name in stored["xX"]["name"]] == theirs["c"].tolist()
    mask = read_spm(path, []).mask
    assert mask.get_fdata().sum() == 56540 and mask.affine[:3, 3].tolist() == [78, -112, -70]


def test_the_real_xmat_is_its_matrix(real_data, rng):
    folder = real_data / "other_packages" / "afni"
    result = stpeb.fit([noise(rng, 150) for _ in range(3)], design=folder / "X.xmat.1D", **QUICK)
    kept = np.loadtxt(folder / "censor_sub-002_combined_2.1D") > 0
    np.testing.assert_array_equal(result.design.iloc[kept, :32], np.loadtxt(folder / "X.xmat.1D"))
    assert list(result.maps) == ["vis", "aud", "V-A", "mean.VA"] and result.summary["dof"] == 444 - 32
    assert len(result.summary["serial_correlation"]) == 3
    assert read_xmat(folder / "X.stim.xmat.1D", []).high_pass_s == 128


def test_feat_gives_the_design_filter_contrasts_and_mask(rng):
    folder = foreign.write_feat(Path("run.feat"), rng)
    result = stpeb.fit(feat=folder, **QUICK)
    assert list(result.maps) == ["left", "left_gt_other", "F1"] and "F" in result.maps["F1"]
    assert [mean_effect(result, name) for name in ("left", "left_gt_other")] == pytest.approx([3, 2], abs=0.05)
    assert result.summary["voxels"]["analysed"] == 48 and result.summary["options"]["high_pass"] == 90
    assert result.summary["confounds"] == ["confound_1"] and not result.summary["warnings"]
    assert not Path("hacked").exists()
    chosen = stpeb.fit(feat=folder, contrasts=["left", "own=left hand-EV2"], **QUICK)
    np.testing.assert_allclose(values(chosen, "own", "t"), values(result, "left_gt_other", "t"), rtol=1e-5)


def test_an_image_overrides_the_stored_scans_with_or_without_those_that_were_deleted(rng):
    folder, design = foreign.write_feat(Path("run.feat"), rng, smooth=5), foreign.regressors()
    for rows in (design, np.vstack([design[:3], design])):
        result = stpeb.fit(foreign.scans(rng, rows, (5, 0)), feat=folder, **QUICK)
        assert mean_effect(result, "left") == pytest.approx(5, abs=0.06) and not result.summary["warnings"]
    with pytest.raises(InputError, match="runs of 60 scans, but the image has 61"):
        stpeb.fit(noise(rng, 61), feat=folder)
    assert "another grid" in stpeb.fit(noise(rng, 60), feat=folder, **QUICK).summary["warnings"][0]


@pytest.mark.parametrize(
    ("settings", "options", "message"),
    [
        ({"level": 2}, {}, "higher-level"),
        ({"evs_vox": 1}, {}, "voxelwise EVs"),
        ({"tr": "[exec touch hacked]"}, {}, r"no number for fmri\(tr\)"),
        ({"evs_real": 9}, {}, "does not fit"),
        ({}, {"tr": 3}, "`tr` is 3"),
        ({}, {"hrf": "auto"}, "`hrf` needs `events`"),
        ({}, {"spm": "SPM.mat"}, "Give either"),
    ],
)
def test_what_does_not_go_with_feat_is_refused(rng, settings, options, message):
    with pytest.raises(InputError, match=message):
        stpeb.fit(feat=foreign.write_feat(Path("run.feat"), rng, **settings), **options)


def test_a_group_takes_feat_folders_in_standard_space(rng):
    folders = [foreign.write_feat(Path(f"s{number}.feat"), rng) for number in range(4)]
    assert mean_effect(stpeb.group(folders, input_contrast="left > other", **FLAT), "mean") == pytest.approx(
        20, abs=0.5
    )
    with pytest.raises(InputError, match="one of: left, left_gt_other"):
        stpeb.group(folders)
    for folder in folders:
        (folder / "reg").mkdir()
        (folder / "reg" / "example_func2standard.mat").touch()
    with pytest.raises(InputError, match="featregapply"):
        stpeb.group(folders, input_contrast="1")
    for folder in folders:
        foreign.write_copes(folder / "reg_standard" / "stats", rng, (7, 8))
    result = stpeb.group(folders, input_contrast="cope2", **FLAT)
    assert mean_effect(result, "mean") == pytest.approx(8, abs=0.5) and result.summary["pairing"][0]["dof"] == "57.0"


@pytest.mark.parametrize("sessions", [1, 2])
@pytest.mark.parametrize("version", VERSIONS)
def test_spm_gives_the_design_and_finds_scans_that_moved_with_it(rng, version, sessions):
    path, matrix = foreign.write_spm(Path("study"), rng, version, sessions)
    result = stpeb.fit(spm=path, **QUICK)
    np.testing.assert_array_equal(result.design.iloc[:, : matrix.shape[1]], matrix)
    assert mean_effect(result, "go_gt_stop") == pytest.approx(2, abs=0.06) and "F" in result.maps["any"]
    options = result.summary["options"]
    assert (options["high_pass"], options["start_time"], options["drop_scans"]) == (100, [1] * sessions, 2)
    np.testing.assert_array_equal(result.mask.get_fdata(), np.indices(foreign.SHAPE)[0] > 1)
    assert mean_effect(stpeb.fit(spm=path, contrasts="go", **QUICK), "go") == pytest.approx(3, abs=0.06)


def test_scans_that_spm_smoothed_are_warned_of(rng):
    path, _ = foreign.write_spm(Path("study"), rng, sessions=1)
    image = nib.load("study/scans/run0.nii", mmap=False)
    image = nib.Nifti1Image(image.get_fdata(), image.affine, image.header)
    image.header["descrip"] = "spm - 3D normalized - conv(8,8,8)"
    nib.save(image, "study/scans/run0.nii")
    assert "were smoothed" in stpeb.fit(spm=path, **QUICK).summary["warnings"][0]


def test_censored_scans_count_for_nothing(rng):
    image = foreign.scans(rng, foreign.write_xmat(Path("X.xmat.1D"))[:, 2:])
    clean = stpeb.fit(image, design="X.xmat.1D", scale="none", **QUICK)
    assert list(clean.maps) == ["go", "stop", "go-stop", "any"]
    assert mean_effect(clean, "go-stop") == pytest.approx(4, abs=0.1)
    image.dataobj[..., 10:13] += rng.normal(0, 50, (*foreign.SHAPE, 3))
    spoiled = stpeb.fit(image, design="X.xmat.1D", scale="none", contrasts="d=column_3-stop#0", **QUICK)
    np.testing.assert_allclose(values(spoiled, "d", "t"), values(clean, "go-stop", "t"), rtol=1e-3)


@pytest.mark.parametrize(
    "changes",
    [
        {"GoodList": "0..99999999999999"},
        {"NRowFull": 10**12},
        {"NRowFull": 90_000},
        {"ColumnGroups": "999999999999@0"},
        {"RunStart": "0,500"},
        {"RowTR": "__import__('os').mkdir('hacked')"},
        {"GltMatrix_000001": "999999999,4,1"},
        {"ColumnLabels": "a ; b"},
    ],
)
def test_an_xmat_that_cannot_be_right_is_refused(changes):
    foreign.write_xmat(path := Path("X.xmat.1D"), **changes)
    with pytest.raises(InputError, match=r"X\.xmat\.1D is no whole AFNI matrix"):
        read_xmat(path, [])
    assert not Path("hacked").exists()


@pytest.mark.parametrize("version", VERSIONS)
def test_spms_conditions_with_every_layout_of_modulators(version):
    onsets, ratings, times = [2.0, 30, 61, 90], [1.0, 4, 2, 9], [3.0, 1, 1, 2]
    base = {"names": cell("go", "stop"), "onsets": cell(onsets, onsets), "durations": cell(0, [1, 2, 3, 4])}
    both = {"name": cell("rating", "rt"), "param": cell(ratings, times), "poly": cell(1, 1)}
    each = [
        {"name": cell(name), "param": cell(own), "poly": cell(1)} for name, own in (("rating", ratings), ("rt", times))
    ]
    empty = dict.fromkeys(both, np.zeros((0, 0)))
    for pmod, names in (
        (structs(both), ["go_x_rating", "go_x_rt"]),
        (structs(*each), ["go_x_rating", "stop_x_rt"]),
        (structs(empty, both), ["stop_x_rating", "stop_x_rt"]),
    ):
        conditions, modulated = read_conditions(save_mat(Path("c.mat"), base | {"pmod": pmod}, version), 2.0)
        assert list(modulated) == names and conditions["stop"][1].tolist() == [60, 4, 1]
        np.testing.assert_allclose(modulated[names[0]][:, 2], [-3, 0, -2, 5], atol=1e-9)
    assert modulated[names[0]][:, 2] @ modulated[names[1]][:, 2] == pytest.approx(0, abs=1e-9)
    one = {"names": cell("go"), "onsets": cell(onsets), "durations": cell(5), "tmod": cell(2)}
    conditions, modulated = read_conditions(save_mat(Path("c.mat"), one, version), 1.0)
    assert conditions["go"][:, 0].tolist() == onsets and list(modulated) == ["go_x_time", "go_x_time2"]


def test_conditions_that_may_count_scans_are_warned_of(rng):
    image, onsets = foreign.scans(rng, foreign.regressors()), [list(np.arange(start, 110, 37) / 2) for start in (3, 20)]
    save_mat(Path("c.mat"), {"names": cell("go", "stop"), "onsets": cell(*onsets), "durations": cell(4, 4)}, "7")
    options = {"events": "c.mat", "tr": 2, "start_time": 1, "contrasts": "go", **QUICK}
    assert 'event_units="scans"' in stpeb.fit(image, **options).summary["warnings"][0]
    result = stpeb.fit(image, event_units="scans", **options)
    assert mean_effect(result, "go") == pytest.approx(3 * result.summary["regressor_divisor"], abs=0.06)


@pytest.mark.parametrize("version", VERSIONS)
def test_a_matlab_file_of_another_kind_is_refused(version):
    for content in ({"x": np.ones((2, 2))}, {"SPM": {"xX": "text"}, "names": cell("a", "b"), "onsets": cell(1)}):
        for read in (lambda path: read_spm(path, []), lambda path: read_conditions(path, 1)):
            with pytest.raises(InputError, match=r"Cannot read other\.mat as"):
                read(save_mat(Path("other.mat"), content, version))
    Path("text.mat").write_text("/Matrix\n1 0\n")
    with pytest.raises(InputError, match="not a MATLAB file"):
        read_spm(Path("text.mat"), [])


def test_matlab_files_that_claim_too_much_are_refused_before_they_are_loaded():
    whole = save_mat(Path("a.mat"), {"SPM": cell(1, 2)}, "5").read_bytes()
    inflating = zlib.compress(struct.pack("<II", 14, 4_000_000_000) + bytes(1000))
    for content in (
        whole.replace(struct.pack("<ii", 1, 2), struct.pack("<ii", 2**30, 2), 1),
        whole[:128] + struct.pack("<II", 15, len(inflating)) + inflating,
    ):
        Path("a.mat").write_bytes(content)
        with pytest.raises(InputError, match=r"claims|too large"):
            read_spm(Path("a.mat"), [])
    for kind, message in (("large", "too large"), ("loop", "too large"), ("link", "another file")):
        with h5py.File(save_mat(Path("a.mat"), {"SPM": {"a": 1.0}}, "7.3"), "a") as file:
            if kind == "large":
                file["SPM"].create_dataset("xX", (10**6, 10**6), float, chunks=(10, 10))
            else:
                file["SPM/xX"] = file["SPM"] if kind == "loop" else h5py.ExternalLink("other.h5", "/")
        with pytest.raises(InputError, match=message):
            read_spm(Path("a.mat"), [])


@pytest.mark.parametrize("kind", [*VERSIONS, "xmat", "design.fsf", "design.mat", "design.con"])
@settings(suppress_health_check=[HealthCheck.function_scoped_fixture], max_examples=15)
@given(share=st.floats(0, 0.6))
def test_a_file_that_is_cut_short_is_refused(kind, share):
    rng = np.random.default_rng(0)
    shutil.rmtree("study", ignore_errors=True)
    if kind == "xmat":
        foreign.write_xmat(path := Path("X.xmat.1D"))
        options = {
            "design": path,
            "images": foreign.scans(rng, np.tile(foreign.regressors(), (2, 1))),
            "contrasts": "go",
        }
    elif kind in VERSIONS:
        options = {"spm": (path := foreign.write_spm(Path("study"), rng, kind)[0])}
    else:
        options, path = {"feat": foreign.write_feat(Path("study"), rng)}, Path("study", kind)
    path.write_bytes(path.read_bytes()[: int(share * path.stat().st_size)])
    with pytest.raises(InputError, match=r"study|X\.xmat"):
        stpeb.fit(**options, **QUICK)


def test_a_folder_of_another_kind_is_refused():
    with pytest.raises(InputError, match=r"no design\.fsf"):
        read_feat(Path(), [])
