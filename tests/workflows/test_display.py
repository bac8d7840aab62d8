"""The anatomy under the figures, and the atlas that labels the peaks."""

import re
from pathlib import Path

import gallery
import nibabel as nib
import numpy as np
import pandas as pd
import pytest
from scipy import ndimage
from scipy.spatial.transform import Rotation

import stpeb
from stpeb import InputError
from stpeb.io.images import Source, Space
from stpeb.io.meshes import gifti
from stpeb.io.region_names import read_names
from stpeb.io.template import is_in_mni
from stpeb.workflows.scenes import Opened
from stpeb.workflows.simulate import mni_anatomy

QUICK = {"prior": "voxelwise"}


@pytest.fixture(scope="module")
def brain():
    """The template's mask, on a grid and with a header that do not give it away."""
    head = mni_anatomy(4)
    return Space(head.mask[2:, 1:].shape, head.space.affine @ nib.affines.from_matvec(np.eye(3), [2, 1, 0])), head.mask[
        2:, 1:
    ]


def anatomy_of(result):
    return Opened(result).scene().slicer.anatomy.name


def halves(path="atlas.nii.gz"):
    """On a grid of 1 mm that is stored from right to left: region 3 where x < 30 mm, and 7 beyond."""
    affine = nib.affines.from_matvec(np.diag([-1.0, 1, 1]), [49, -5, -5])
    nib.save(nib.Nifti1Image(np.where(np.indices((60, 50, 50))[0] >= 20, 3, 7).astype(np.int16), affine), path)


def test_mni_space_is_told_by_the_masks_shape(brain):
    space, mask = brain
    moved = [nib.affines.from_matvec(np.eye(3), [0, 25, 15]), np.diag([0.88, 0.88, 0.85, 1])]
    moved.append(nib.affines.from_matvec(Rotation.from_euler("x", 8, degrees=True).as_matrix()))
    assert is_in_mni(space, mask)
    assert not any(is_in_mni(Space(space.shape, one @ space.affine), mask) for one in moved)
    assert not is_in_mni(space, mask, "T1w") and not is_in_mni(space, mask, "MNIPediatricAsym")
    assert not is_in_mni(Space(space.shape, space.affine, code=1), mask)


def test_a_part_of_the_brain_needs_a_claim_and_a_claim_needs_a_brain(brain):
    space, mask = brain
    cerebellum = mask & (space.positions_mm(np.moveaxis(np.indices(mask.shape), 0, -1))[..., 2] < -25)
    assert not is_in_mni(space, cerebellum)
    assert is_in_mni(space, cerebellum, partial=True) and is_in_mni(space, cerebellum, "MNI152NLin6Asym")
    assert not is_in_mni(Space(space.shape, nib.affines.from_matvec(4 * np.eye(3)), code=4), mask)


def test_real_data_get_the_template_only_in_its_space(real_data):
    for name, expected in {"pain21": True, "pain59": True, "task_battery": True}.items():
        mask = Source(real_data / name / "mask.nii.gz", "mask", [])
        assert is_in_mni(mask.space, mask.volume() > 0, partial=True) == expected, name
    scans = Source(real_data / "fmri_localizer" / "bold.nii.gz", "scans", [])
    first = next(scans.volumes())
    assert not is_in_mni(scans.space, ndimage.binary_opening(first > first.mean()), partial=True)


def test_a_group_in_mni_space_is_drawn_on_the_template(brain, rng, tmp_path):
    space, mask = brain
    inputs = space.image(mask[..., None] * rng.normal(1, 1, (*mask.shape, 4)))
    result = stpeb.group(inputs, prior="none", permutations=1, out=tmp_path / "out", quiet=True)
    assert "on the MNI template" in (tmp_path / "out" / "report.html").read_text("utf-8")
    assert anatomy_of(stpeb.ppm(result, background="mean")) == "the mask"
    assert len(result.plot(kind="glass").axes[0].patches) >= 4


def test_a_background_is_kept_with_the_result_and_shown_where_it_lies(study):
    halves("T1w.nii.gz")
    assert anatomy_of(stpeb.fit(**study, **QUICK)) == "the mean scan"
    stpeb.fit(**study, **QUICK, background="T1w.nii.gz", out="out", report=False)
    Path("T1w.nii.gz").unlink()
    slicer = Opened(stpeb.ppm("out", gamma=1)).scene().slicer
    left, right = slicer.greys_at(np.array([[27.0, 15, 15], [33, 15, 15]]))
    assert right / left == pytest.approx(7 / 3, rel=0.02)
    with pytest.warns(UserWarning, match="anatomy under the maps may be wrong"):
        wrong = stpeb.ppm(stpeb.ppm("out", background="mni"), background="mni")
    assert "MNI" in anatomy_of(wrong)
    for result, count in ((stpeb.ppm(wrong, background="mean"), 0), (wrong, 1)):
        assert "".join(result.summary["warnings"]).count("anatomy under") == count


def test_an_atlas_labels_tables_and_stays_with_the_result(study):
    halves()
    Path("atlas.tsv").write_text("index\tname\n3\t=Left <i>\n7\tRight\n")
    result = stpeb.fit(**study, atlas="atlas.nii.gz", out="out")
    assert result.clusters().label[0] == "=Left <i>"
    assert "=Left &lt;i&gt;" in Path("out/report.html").read_text("utf-8")
    for table in ("clusters", "peaks"):
        assert pd.read_csv(f"out/contrast-go_{table}.tsv", sep="\t").label[0] == "'=Left <i>"
    Path("atlas.nii.gz").unlink()
    peaks = stpeb.ppm("out", gamma=0, probability=0.5).peaks()
    assert peaks.label.nunique() == 2 and (peaks.label == np.where(peaks.x_mm < 30, "=Left <i>", "Right")).all()


def test_a_peak_outside_the_regions_is_near_one_or_has_no_label(study):
    result = stpeb.fit(**study)
    peak = np.rint(result.clusters().loc[0, ["x_mm", "y_mm", "z_mm"]].to_numpy(float) / (3, 3, 4)).astype(int)
    for away, label in {0: "5", 2: "near 5", 3: "n/a"}.items():
        numbers = np.zeros(result.mask.shape)
        numbers[peak[0] + away, peak[1], peak[2]] = 5
        assert stpeb.ppm(result, atlas=nib.Nifti1Image(numbers, result.mask.affine)).clusters().label[0] == label
    assert "label" not in result.clusters() and "atlas" not in result.summary


@pytest.mark.parametrize(
    "text",
    [
        "index\tname\tcolor\n3\tLeft\t#ff0000\n7\tRight\t#00ff00\n",
        "ROI Label,ROI Name,R\n3,Left,1\n7,Right,1\n",
        "label;id\nLeft;3\nRight;7\n",
        '3 255 0 0 1 1 1 "Left"\n7 0 255 0 1 1 1 "Right"\n',
        "3 Left 2001\n7 Right 2002\n",
        "#No. Label Name: R G B A\n\n3   Left   0 0 0 0\n7   Right  0 0 0 0\n",
    ],
)
def test_tables_of_names(tmp_path, text):
    (tmp_path / "names.txt").write_text(text)
    assert read_names(tmp_path / "names.txt", []) == {3: "Left", 7: "Right"}


@pytest.mark.parametrize("ending", ["", " 255 0 0"])
@pytest.mark.parametrize(
    "names",
    [
        ("Left Amygdala", "Right Amygdala", "Left Insula"),
        ("Pole", "Gyrus, anterior part", "V1"),
        ("Area 4", "Area 6", "Area 44"),
        ("Left BA 44", "Left BA 45", "Right BA 6"),
        ("NA", "VTA"),
    ],
)
def test_names_with_spaces_stay_whole(tmp_path, names, ending):
    (tmp_path / "names.txt").write_text("".join(f"{k} {name}{ending}\n" for k, name in enumerate(names, 1)))
    assert read_names(tmp_path / "names.txt", []) == dict(enumerate(names, 1))


@pytest.mark.parametrize(
    ("keywords", "names", "message"),
    [
        ({"atlas": "gm.nii.gz"}, "", "gm.nii.gz must number its regions"),
        ({"atlas": "pet.nii.gz"}, "", "pet.nii.gz has 12 volumes"),
        ({"atlas": "far.nii"}, "", "far.nii has no region where pet.nii.gz lies"),
        ({"atlas": "brain.nii.gz"}, "index\tname\n0\tFrontal\n", "brain.tsv calls 0 'Frontal'"),
        ({"atlas": "brain.nii.gz"}, "index\tname\n1\tA\n1\tB\n", "brain.tsv, line 3"),
        ({"atlas": "brain.nii.gz"}, "a\tb\n1\tA\n", "Give it the columns index and name"),
        ({"atlas": "brain.nii.gz"}, "1\tL\tCerebrum\n", "Give it the columns index and name"),
        ({"background": "far.nii"}, "", "far.nii is blank where pet.nii.gz lies"),
        ({"background": "nowhere.nii"}, "", "nowhere.nii does not exist"),
        ({"atlas": "brain.nii.gz", "out": "mine"}, "", "atlas.nii.gz is no part of a result"),
    ],
    ids=str,
)
def test_bad_files_are_refused_before_the_scans_are_read(study, monkeypatch, keywords, names, message):
    nib.save(nib.Nifti1Image(np.ones((4, 4, 4)), nib.affines.from_matvec(np.eye(3), [500, 0, 0])), "far.nii")
    Path("mine").mkdir()
    halves("mine/atlas.nii.gz")
    if names:
        Path("brain.tsv").write_text(names)
    monkeypatch.setattr("stpeb.workflows.fit.study.Study.read", None)
    with pytest.raises(InputError, match=re.escape(message)):
        stpeb.fit(**study, **keywords)


def test_a_table_that_may_count_from_0_is_warned_of_until_another_atlas_is_given(study):
    Path("brain.tsv").write_text("index\tname\n0\tFrontal\n1\tParietal\n")
    with pytest.warns(UserWarning, match="brain.tsv calls 0 'Frontal'"):
        result = stpeb.fit(**study, gamma=1, atlas="brain.nii.gz")
    assert len(result.summary["warnings"]) == 1
    Path("brain.tsv").write_text("index\tname\n0\tBackground\n1\tParietal\n")
    assert not stpeb.ppm(result, atlas="brain.nii.gz").summary["warnings"]


def test_an_mni_background_on_other_data_is_warned_of(study, brain):
    space, mask = brain
    with pytest.warns(UserWarning, match="anatomy under the maps may be wrong"):
        stpeb.fit(**study, background=space.image(mask))


def test_an_mni_atlas_on_other_data_is_warned_of(study, brain):
    space, mask = brain
    with pytest.warns(UserWarning, match="labels may be wrong: unlike the atlas, the data"):
        stpeb.fit(**study, **QUICK, atlas=space.image(mask))


@pytest.mark.parametrize("kind", ["gifti", "cifti"])
def test_a_surfaces_atlas_names_each_hemispheres_regions(rng, kind):
    sides, axis = ("CortexLeft", "CortexRight"), nib.cifti2.BrainModelAxis.from_surface
    models = axis(np.arange(4, 64), 64, sides[0]) + axis(np.arange(4, 64), 64, sides[1])
    inputs = nib.Cifti2Image(rng.normal(3, 1, (10, 120)), (nib.cifti2.ScalarAxis([""] * 10), models))
    if kind == "cifti":
        names = {0: ("???", (0,) * 4), 1: ("in CortexLeft", (1,) * 4), 2: ("in CortexRight", (1,) * 4)}
        with_wall = axis(np.arange(64), 64, sides[0]) + axis(np.arange(64), 64, sides[1])
        atlas = nib.Cifti2Image(np.repeat([[1.0, 2]], 64, axis=1), (nib.cifti2.LabelAxis([""], names), with_wall))
    else:
        atlas = [gifti([nib.gifti.GiftiDataArray(np.ones(64, np.int32))], side) for side in sides[::-1]]
        for image, side in zip(atlas, sides[::-1], strict=True):
            image.labeltable.labels.append(label := nib.gifti.GiftiLabel(1))
            label.label = f"in {side}"
    options = {"mesh": [gallery.sheet(8, 8, side).image() for side in sides], "gamma": 1, "permutations": 1}
    table = stpeb.group(inputs, atlas=atlas, **options, quiet=True).clusters()
    assert sorted(table.label) == ["in CortexLeft", "in CortexRight"] and (table.label == "in " + table.structure).all()
    with pytest.raises(InputError, match="`background` applies to volumes"):
        stpeb.group(inputs, background="mni", **options)
