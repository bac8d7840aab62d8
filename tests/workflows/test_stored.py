"""Result folders and checkpoints: reopening, rethresholding, and the formats of earlier releases."""

import json
import shutil
from dataclasses import replace
from pathlib import Path

import gallery
import nibabel as nib
import numpy as np
import pandas as pd
import pytest
import studies
from gallery import values
from scipy import ndimage, stats

import stpeb
from stpeb import InputError
from stpeb.cli.main import main
from stpeb.io.checkpoints import Checkpoint
from stpeb.workflows.running import STORED_CLASSES

FORMATS = Path(__file__).parents[2] / "data" / "formats"


def test_a_new_gamma_gives_what_a_new_fit_would(study, capsys):
    stpeb.fit(**study, out="out", report=False)
    before = Path("out/fit.json").read_bytes()
    assert main(["ppm", "out", "--contrast", "go", "--gamma", "0.5", "--probability", "0.99"]) == 0
    folder = Path("out/ppm_contrast-go_gamma-0.5_probability-0.99")
    new, refit = stpeb.load(folder), stpeb.fit(**study, gamma=0.5)
    np.testing.assert_allclose(values(new, "logodds"), values(refit, "logodds"), rtol=1e-4, atol=1e-4)
    table = pd.read_csv(folder / "contrast-go_clusters.tsv", sep="\t")
    labels, count = ndimage.label(values(refit, "ppm") > 0.99, np.ones((3, 3, 3)))
    assert table.voxels.tolist() == sorted(np.bincount(labels.ravel())[1:], reverse=True) and count
    assert table.postmean[0] == pytest.approx(refit.summary["contrasts"]["go"]["peak"]["postmean"])
    assert "x_mm" in capsys.readouterr().out
    assert Path("out/fit.json").read_bytes() == before


def test_saving_a_copy_does_not_hide_where_a_result_came_from(study):
    fitted = stpeb.fit(**study, prior="voxelwise", out="out", report=False)
    stored = stpeb.load("out")
    stored.save("copy", report=False)
    assert fitted.mask.get_filename() is None
    with pytest.raises(InputError, match="an input's own folder"):
        stpeb.ppm(stored, out="out", overwrite=True)


def test_a_damaged_result_is_replaced_with_its_figures(study):
    stpeb.fit(**study, prior="voxelwise", out="out")
    Path("out/fit.json").write_text("{")
    stpeb.fit(**study | {"contrasts": "task"}, prior="voxelwise", out="out", overwrite=True, report=False)
    assert not list(Path("out").rglob("contrast-go*")) and not list(Path("out").rglob("*.png"))


def test_ppm_says_what_it_leaves_out(study, capsys):
    stpeb.fit(**study, f_contrasts="any=task-rest", out="out", report=False)
    assert main(["ppm", "out", "--min-voxels", "3", "--no-report"]) == 0
    said = capsys.readouterr()
    assert "in clusters of 3 or more" in said.out and "Only 'go' was thresholded" in said.err


def test_a_stored_result_opens_whole(study):
    fitted = stpeb.fit(**study, out="out", report=False, draws=3)
    stored = stpeb.load("out")
    assert stored.summary == fitted.summary
    pd.testing.assert_frame_equal(stored.design, fitted.design)
    for stat in fitted.maps["go"]:
        np.testing.assert_array_equal(values(stored, stat), values(fitted, stat))


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda out: (out / "fit.json").unlink(), "no finished result"),
        (lambda out: (out / "fit.json").write_text("{"), "as JSON"),
        (lambda out: (out / "mask.nii.gz").unlink(), r"mask\.nii\.gz does not exist"),
        (lambda out: (out / "design.tsv").write_text(""), "is damaged"),
        (lambda out: (out / "fit.json").write_text('{"format": "stpeb-fit", "format_version": 99}'), "Upgrade"),
    ],
)
def test_damaged_and_newer_folders_are_refused(tmp_path, damage, message):
    damage(shutil.copytree(FORMATS / "1" / "fit", tmp_path / "out"))
    with pytest.raises(InputError, match=message):
        stpeb.ppm(tmp_path / "out")


@pytest.mark.parametrize("folder", sorted(FORMATS.glob("*/[fg]*")), ids=lambda path: "-".join(path.parts[-2:]))
def test_every_released_result_format_opens(folder, tmp_path):
    stored = stpeb.load(folder)
    result, inside = stpeb.ppm(stored, gamma=0.25, out=tmp_path / "new"), studies.array(stored.mask) > 0
    (about,) = stored.summary["contrasts"].values()
    dof = values(stored, "dof")[inside] if about["posterior"] == "t" else np.inf
    expected = stats.t.sf(0.25, dof, values(stored, "postmean")[inside], values(stored, "postsd")[inside])
    np.testing.assert_allclose(values(result, "ppm")[inside], expected, atol=1e-5)
    added = {"report.html", "figures", "contrast-go_peaks.tsv"}
    if about["posterior"] == "normal":
        means = folder.glob("*_stat-postmean_*")
        added |= {path.name.replace("postmean", "signlogp") for path in means}
    assert {path.name for path in (tmp_path / "new").iterdir()} == added | {path.name for path in folder.iterdir()}


@pytest.mark.parametrize("folder", sorted(FORMATS.glob("*/responses")), ids=lambda path: path.parent.name)
def test_released_f_contrasts_and_responses_open(folder, tmp_path):
    stored = stpeb.load(folder)
    again = stpeb.ppm(stored, contrast="any", out=tmp_path / "new")
    np.testing.assert_allclose(values(again, "ppm"), values(stored, "ppm", "any"), atol=1e-5)
    with pytest.warns(UserWarning):
        twice = stpeb.group([stored, stored], input_contrast="go", method="fixed", prior="none", quiet=True)
    (peak, *_) = twice.summary["contrasts"]["mean"]["peak_responses"]
    assert len(peak["effect"]) == 2 and peak["effect"] == pytest.approx(peak["inputs"][0])


@pytest.mark.parametrize("folder", sorted(FORMATS.glob("*/labelled")), ids=lambda path: path.parent.name)
def test_a_released_result_keeps_its_atlas_and_anatomy(folder):
    again = stpeb.ppm(folder, gamma=1)
    assert again.peaks().label[0] == "front"
    assert again.images["anatomy"].shape == (12, 10, 8) and again.plot().axes


@pytest.mark.parametrize("folder", sorted(FORMATS.glob("*/checkpoint")), ids=lambda path: path.parent.name)
def test_every_released_checkpoint_format_opens(folder):
    stages = ("the noise", "the prior of go", "the posterior of go")
    noise, prior, fit = (Checkpoint(folder, STORED_CLASSES, print).read(stage)[1] for stage in stages)
    assert fit.components == prior.components + noise[0]
    stored = stpeb.load(folder.with_name("fit"))
    np.testing.assert_allclose(fit.mean, values(stored, "postmean")[stored.mask.get_fdata() > 0], rtol=1e-6)


def test_a_released_result_combines_with_a_new_one_in_one_unit(rng):
    """That release scaled each contrast by its own peak, which it recorded."""
    scans, events = gallery.fmri(np.ones((6, 6, 4)), rng)
    new = stpeb.fit(scans, events=events, contrasts="go", prior="voxelwise", quiet=True)
    effect, variance = (values(new, stat) * 0.4**power for stat, power in (("effect", 1), ("variance", 2)))
    maps = {
        "go": {stat: nib.Nifti1Image(own, scans.affine) for stat, own in (("effect", effect), ("variance", variance))}
    }
    summary = {key: new.summary[key] for key in ("units", "dof", "voxels")}
    peak = 0.4 * new.summary["contrasts"]["go"]["response_peak"]
    old = replace(new, maps=maps, summary=summary | {"contrasts": {"go": {"expression": "go", "response_peak": peak}}})
    with pytest.warns(UserWarning, match="same values"):
        both = stpeb.group([new, old, new], method="fixed", prior="none", quiet=True)
    np.testing.assert_allclose(values(both, "effect"), values(new, "effect"), atol=1e-5)


def test_a_checkpoint_notices_changes_and_damage(tmp_path):
    said, value = [], {"a": (np.arange(3.0), [None, 1.5, "x"])}
    checkpoint = Checkpoint(tmp_path / "c", (), said.append)
    checkpoint.remember("stage", np.ones(3), lambda: value)
    np.testing.assert_equal(checkpoint.remember("stage", np.ones(3), pytest.fail), value)
    assert checkpoint.remember("stage", np.zeros(3), lambda: 2) == 2
    (path,) = checkpoint.folder.iterdir()
    assert json.loads(np.load(path, allow_pickle=False)["record"].tobytes())["format_version"] == 1
    path.write_bytes(path.read_bytes()[:100])
    assert checkpoint.remember("stage", np.zeros(3), lambda: 3) == 3
    assert ["Resuming" in said[0], "changed" in said[1], "damaged" in said[2]] == [True] * 3
    checkpoint.clear()
    assert not checkpoint.folder.exists()
