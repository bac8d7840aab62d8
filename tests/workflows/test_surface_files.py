"""GIFTI and CIFTI files through every command."""

import json
from pathlib import Path

import gallery
import nibabel as nib
import numpy as np
import pandas as pd
import pytest
import studies
from gallery import values
from nibabel import cifti2

import stpeb
from stpeb import InputError
from stpeb.cli.main import main
from stpeb.io.meshes import gifti, template_meshes
from stpeb.io.opening import open_image

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
SIDES = {"L": "CortexLeft", "R": "CortexRight"}
COUNT, MESHES = 144, ["L.surf.gii", "R.surf.gii"]
DESIGN = {"design": pd.DataFrame({"x": [0, 1] * 8}), "contrasts": "x", "quiet": True}


@pytest.fixture(autouse=True)
def meshes(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for letter, side in SIDES.items():
        gallery.sheet(12, 12, side).image().to_filename(f"{letter}.surf.gii")


def write_gifti(name, maps, side=None):
    gifti([nib.gifti.GiftiDataArray(np.float32(one)) for one in np.atleast_2d(maps)], side).to_filename(name)
    return name


def scans(rng, sites, active):
    data = 100 + rng.standard_normal((16, sites))
    data[1::2, active] += 4
    return data


def models():
    """Each cortex lacks its last 24 vertices. Two nuclei of 64 voxels touch."""
    found = [cifti2.BrainModelAxis.from_surface(np.arange(COUNT - 24), COUNT, side) for side in SIDES.values()]
    for name, start in (("thalamus_left", 0), ("thalamus_right", 4)):
        box = np.zeros((8, 4, 4))
        box[start : start + 4] = 1
        found.append(cifti2.BrainModelAxis.from_mask(box, name, np.diag([2.0, 2, 2, 1])))
    return sum(found[1:], found[0])


def write_cifti(name, data, rows=None):
    nib.Cifti2Image(np.float32(data), (rows or cifti2.ScalarAxis([""] * len(data)), models())).to_filename(name)
    return name


def test_cifti_in_and_out_with_no_leak_between_structures(rng):
    write_cifti("in.dscalar.nii", scans(rng, 368, np.r_[:36, 240:304]))
    result = stpeb.fit("in.dscalar.nii", mesh=MESHES, **DESIGN, gamma=1, out="out")
    assert nib.load("out/contrast-x_stat-ppm_statmap.dscalar.nii").header.get_axis(1) == models()
    assert values(result, "postmean")[240:304].min() > 3 and np.abs(values(result, "postmean")[304:]).max() < 0.7
    table = result.clusters("x").set_index("structure")
    assert table.volume_mm3["ThalamusLeft"] == pytest.approx(512)
    assert table.area_mm2["CortexLeft"] == pytest.approx(110, rel=0.05)
    assert main(["ppm", "out", "--gamma", "2", "--out", "again"]) == 0
    assert stpeb.load("again").clusters("x").structure.tolist() == table.index.tolist()
    assert len(result.plot().axes) == 3  # the cortices, the subcortex and the key


@pytest.mark.parametrize("order", ["LRLR", "LLRR", "RLLR"])
def test_two_hemispheres_files_are_paired_and_written_apart(rng, order):
    runs = [scans(rng, 2 * COUNT, np.r_[COUNT : COUNT + 36]) for _ in "12"]
    for run, data in enumerate(runs, 1):
        for letter, own in zip("LR", np.split(data, 2, axis=1), strict=True):
            write_gifti(f"run-{run}_hemi-{letter}_bold.func.gii", own)
    files = [f"run-{order[: k + 1].count(side)}_hemi-{side}_bold.func.gii" for k, side in enumerate(order)]
    options = DESIGN | {"design": pd.concat([DESIGN["design"]] * 2), "mesh": MESHES, "report": False, "out": "out"}
    for _ in range(2):
        stpeb.fit(files, **options, overwrite=True)
    effect, expected = (
        stpeb.load("out").maps["x"]["effect"],
        (np.vstack(runs)[1::2] - np.vstack(runs)[::2]).mean(axis=0),
    )
    np.testing.assert_allclose(np.r_[effect.left.agg_data(), effect.right.agg_data()], expected, atol=1e-4)
    assert nib.load("out/hemi-R_contrast-x_stat-z_statmap.func.gii").meta["AnatomicalStructurePrimary"] == "CortexRight"


def test_results_chain_into_a_group_that_permutes_on_their_mesh(rng):
    for subject in range(7):
        name = write_gifti(f"s{subject}.func.gii", scans(rng, COUNT, np.r_[:36]))
        stpeb.fit(name, mesh=MESHES[0], **DESIGN, prior="voxelwise", report=False, out=f"s{subject}")
    assert main(["group", "--effects", *(f"s{k}" for k in range(7)), "--robust", "--out", "all"]) == 0
    result = stpeb.load("all")
    assert values(result, "clusterlogp")[:36].min() > 1.3 and values(result, "ppm")[:36].min() > 0.95
    assert result.images["weights"].agg_data()[0].shape == (COUNT,)


def test_masks_nans_unconnected_vertices_and_degenerate_triangles(rng):
    shape, data = gallery.sheet(12, 12), scans(rng, COUNT, np.r_[:36])
    shape.points[50] = shape.points[51]
    kept = shape.triangles[(shape.triangles != 70).all(axis=1)]
    mesh = shape._replace(triangles=np.vstack([kept, [[3, 3, 4]]])).image()
    data[:, 100:110], data[:, 110:115], data[3, 116] = np.nan, 0, np.nan
    result = stpeb.fit(write_gifti("in.func.gii", data), mesh=mesh, **DESIGN)
    assert result.summary["voxels"]["analysed"] == COUNT - 16 and np.isfinite(values(result, "ppm")).all()
    assert values(result, "postsd")[70] > 0 and "in no triangle" in " ".join(result.summary["repairs"])
    masks = [write_gifti(f"{letter}.mask.shape.gii", np.arange(COUNT) < 60 + 10 * k) for k, letter in enumerate("LR")]
    write_cifti("in.dscalar.nii", 1 + rng.standard_normal((6, 368)))
    command = ["group", "--effects", "in.dscalar.nii", "--no-report", "--out", "out", "--mesh"]
    assert main([*command, *MESHES, "--mask", masks[0], "--mask", masks[1]]) == 0
    assert np.flatnonzero(studies.array(stpeb.load("out").mask)).tolist() == [*range(60), *range(120, 190)]


def sphere():
    shape = gallery.sheet(12, 12)
    directions = np.random.default_rng(0).standard_normal((COUNT, 3))
    return shape._replace(points=100 * directions / np.linalg.norm(directions, axis=1, keepdims=True)).image()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"mesh": None}, "`mesh` has 0 files"),
        ({"mesh": gallery.sheet(10, 10).image()}, "has 100 vertices, but in.func.gii is on one of 144"),
        ({"mesh": MESHES[1]}, r"R\.surf\.gii is of the other hemisphere"),
        ({"mesh": MESHES[::-1]}, "left, then right"),
        ({"mesh": sphere()}, "is a sphere"),
        ({"mesh": "in.func.gii"}, "holds no vertices"),
        ({"images": MESHES[0]}, "is a mesh, not data"),
        ({"images": nib.Nifti1Image(np.ones((2, 2, 2, 16)), np.eye(4))}, "`mesh` needs GIFTI or CIFTI"),
        ({"mask": nib.Nifti1Image(np.ones((COUNT, 1, 1)), np.eye(4))}, "not on the same vertices"),
        ({"psf_fwhm": 6}, "`psf_fwhm` needs volumes"),
        ({"gm": "mni"}, "`gm` applies to volumes"),
        ({"images": "cut.func.gii"}, "Cannot read cut.func.gii"),
        ({"images": "in.ptseries.nii"}, "is parcellated"),
    ],
)
def test_bad_input(rng, options, message):
    write_gifti("in.func.gii", scans(rng, COUNT, []), "CortexLeft")
    Path("cut.func.gii").write_bytes(Path("in.func.gii").read_bytes()[:3000])
    parcels = cifti2.ParcelsAxis.from_brain_models([("a", models()[:5]), ("b", models()[5:9])])
    nib.Cifti2Image(np.ones((16, 2)), (cifti2.SeriesAxis(0, 2, 16), parcels)).to_filename("in.ptseries.nii")
    with pytest.raises(InputError, match=message):
        stpeb.fit(**{"images": "in.func.gii", "mesh": MESHES[0], **DESIGN, **options})


def test_other_programs_files(real_data):
    outcomes = {}
    for path in sorted((real_data / "grayordinates" / "samples").glob("*.*ii")):
        try:
            outcomes[path.name] = next(open_image(path, "image", []).volumes()).size
        except InputError as error:
            outcomes[path.name] = str(error)
    assert [own for own in outcomes.values() if isinstance(own, str) and "CIFTI-1" not in own] == []
    assert sum(isinstance(own, str) for own in outcomes.values()) == 1


@pytest.mark.parametrize("space", ["fsLR", "fsaverage5"])
def test_bids_finds_surface_runs_and_their_meshes(rng, space):
    raw = gallery.write_bids(Path("raw"), subjects=2)
    sites = 368 if space == "fsLR" else 2 * len(template_meshes(space, [])[0].agg_data()[0])
    for events in raw.glob("sub-*/func/*events.tsv"):
        stem = raw / "derivatives" / "fmriprep" / str(events.relative_to(raw)).removesuffix("_events.tsv")
        data = gallery.fmri(2.0 * (np.arange(sites) < 36)[:, None, None], rng, scans=80)[0].get_fdata()[:, 0, 0].T
        if space == "fsLR":
            write_cifti(f"{stem}_space-fsLR_den-91k_bold.dtseries.nii", data, cifti2.SeriesAxis(0, 2, 80))
        for letter, own in zip("LR", np.split(data, 2, axis=1), strict=True):
            if space == "fsLR":
                name = f"{events.parts[1]}_hemi-{letter}_space-fsLR_den-32k_midthickness.surf.gii"
                (stem.parents[1] / "anat" / name).write_bytes(Path(f"{letter}.surf.gii").read_bytes())
            else:
                write_gifti(f"{stem}_hemi-{letter}_space-{space}_bold.func.gii", own)
    (raw / "task-tap_bold.json").write_text(json.dumps({"RepetitionTime": 2}))
    options = {"space": space, "report": False, "quiet": True}
    assert not stpeb.bids(raw, "out", prior="voxelwise", **options).failures
    effect = stpeb.load(stpeb.bids(raw, "out", "group", **options).results["go"]).maps["mean"]["effect"]
    assert studies.array(getattr(effect, "left", effect))[:36].mean() == pytest.approx(2, abs=0.15)


def test_the_tongue_area_from_gifti_and_from_cifti(real_data):
    folder = real_data / "motor_surface"
    options = {
        "events": folder / "run-1_events.tsv",
        "mesh": folder / "L.midthickness.surf.gii",
        "tr": 2.2,
        "quiet": True,
    }
    options |= {"contrasts": "tongue=Tongue-(LHand+RHand+LFoot+RFoot)/4", "mask": folder / "L.mask.shape.gii"}
    first, second = (stpeb.fit(folder / f"run-1{ending}", **options) for ending in ("_L.func.gii", ".dtseries.nii"))
    np.testing.assert_allclose(values(first, "ppm")[studies.array(first.mask) > 0], values(second, "ppm"), atol=1e-3)
    assert np.linalg.norm(first.clusters("tongue").iloc[0][["x_mm", "y_mm", "z_mm"]] - [-45, -11, 32]) < 8
