import inspect
import io
import json
import re
from pathlib import Path

import nibabel as nib
import numpy as np
import pytest

import stpeb
from stpeb.cli.main import main
from stpeb.cli.parser import build_parser
from stpeb.workflows import spatial_stage

FIT = "fit pet.nii.gz --design scans.tsv --contrast go=task-rest --out out"
STATS = ["effect", "variance", "t", "z", "postmean", "postsd", "ppm", "logodds", "signlogp"]


def test_a_console_without_accents(study, monkeypatch):
    monkeypatch.setattr("sys.stdout", console := io.TextIOWrapper(io.BytesIO(), "ascii", write_through=True))
    assert main(f"{FIT}é --prior voxelwise --no-report".split()) == 0
    assert rb"Wrote out\xe9" in console.buffer.getvalue()


def test_fit_writes_what_is_promised(study, capsys):
    assert main(f"{FIT} --gm gm.nii.gz --psf-fwhm 5 --gamma 1 --contrast back=rest-task".split()) == 0
    maps = {f"contrast-{name}_stat-{stat}_statmap.nii.gz" for name in ("go", "back") for stat in STATS}
    assert {path.name for path in Path("out").iterdir()} == maps | {
        "mask.nii.gz",
        "background.nii.gz",
        "contrast-go_clusters.tsv",
        "contrast-back_clusters.tsv",
        "contrast-go_peaks.tsv",
        "contrast-back_peaks.tsv",
        "figures",
        "design.tsv",
        "report.html",
        "fit.json",
    }
    scans = nib.load("pet.nii.gz")
    for name in maps:
        image = nib.load(Path("out", name))
        assert (image.shape, image.get_data_dtype()) == (scans.shape[:3], np.float32)
        np.testing.assert_allclose(image.affine, scans.affine)
        assert np.isfinite(image.get_fdata()).all()
    summary = json.loads(Path("out/fit.json").read_text(encoding="utf-8"))
    go = summary["contrasts"]["go"]
    assert (summary["format_version"], go["gamma"], go["converged"]) == (1, 1, True)
    assert np.linalg.norm(np.subtract(go["peak"]["position_mm"], (21, 18, 16))) < 6
    assert "Wrote out/report.html" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (("pet.nii.gz", "nowhere.nii"), "nowhere.nii does not exist"),
        (("pet.nii.gz", "scans.tsv"), "Cannot read scans.tsv as an image"),
        (("pet.nii.gz", "cut.nii.gz"), "Cannot read cut.nii.gz"),
        (("pet.nii.gz", "pet.nii.gz moved.nii"), "moved.nii lies up to 5 mm from pet.nii.gz"),
        (("scans.tsv", "nowhere.tsv"), "Cannot read nowhere.tsv"),
        (("scans.tsv", "short.tsv"), "short.tsv has 2 rows for 12 scans"),
        (("scans.tsv", "pet.nii.gz"), "not a text file"),
        (("scans.tsv", "redundant.tsv"), "cannot be estimated"),
        (("task-rest", "task-sleep"), "'sleep' is not a column"),
        (("--design scans.tsv", ""), "either --events"),
        (("--design", "--tr 2 --events"), "needs the columns 'onset' and 'duration'"),
        (("--out out", ""), "required: --out"),
        (("--out out", "--out scans.tsv/out"), "is a file"),
        ("--mask empty.nii", "empty.nii is empty"),
        ("--mask pet.nii.gz", "has 12 volumes"),
        ("--gm empty.nii", "grey-matter probabilities"),
        ("--gm-only", "needs a grey-matter map"),
        ("--psf-fwhm 1,2", "--psf-fwhm is '1,2'"),
        ("--gamma nan", "--gamma"),
        ("--workers 0", "--workers"),
        ("--scale percent", "Choose from"),
        ("--tr 2000", "cannot be seconds"),
        ("--workers 2 --scheduler tcp://127.0.0.1:1", "exclude each other"),
    ],
    ids=str,
)
def test_bad_input_exits_2_with_one_line_before_the_spatial_fit(study, capsys, monkeypatch, change, message):
    scans = nib.load("pet.nii.gz")
    nib.save(nib.Nifti1Image(np.zeros(scans.shape[:3]), scans.affine), "empty.nii")
    nib.save(nib.Nifti1Image(scans.dataobj[..., 0], scans.affine + 5 * np.eye(4, k=3)), "moved.nii")
    Path("cut.nii.gz").write_bytes(Path("pet.nii.gz").read_bytes()[:20_000])
    Path("short.tsv").write_text("condition\ntask\nrest\n")
    Path("redundant.tsv").write_text("condition\tcopy\n" + "task\t1\nrest\t0\n" * 6)
    monkeypatch.setattr(spatial_stage, "Setup", None)
    command = f"{FIT} {change}" if isinstance(change, str) else FIT.replace(*change)
    assert main([*command.split(), "--quiet"]) == 2
    (line,) = capsys.readouterr().err.splitlines()
    assert message in line
    assert not Path("out").exists()


def test_a_result_is_not_overwritten_unasked(study, capsys):
    command = f"{FIT} --gamma 1 --no-report --quiet".split()
    assert main(command) == 0
    assert capsys.readouterr() == ("", "")
    first = Path("out/fit.json").read_bytes()
    assert main([*command, "--gamma", "3"]) == 2
    assert "--overwrite" in capsys.readouterr().err
    assert Path("out/fit.json").read_bytes() == first
    assert main([*command, "--gamma", "3", "--overwrite"]) == 0
    assert Path("out/fit.json").read_bytes() != first


def test_every_option_is_a_documented_keyword_of_its_function():
    reference = (Path(__file__).parents[2] / "docs" / "reference.md").read_text(encoding="utf-8")
    for name, command in build_parser()._subparsers._group_actions[0].choices.items():
        for action in command._actions[1:]:
            functions = (stpeb.bids, stpeb.fit, stpeb.group) if name == "bids" else [getattr(stpeb, name)]
            assert any(action.dest in inspect.signature(function).parameters for function in functions)
            assert all(flag in reference for flag in action.option_strings)


@pytest.mark.parametrize(
    "option",
    [
        "--contrast a=x-y b",
        "--f-contrast f=x,y",
        "--events e.tsv go=go.txt",
        "--confounds c.tsv",
        "--mesh L.gii R.surf.gii",
    ],
)
@pytest.mark.parametrize("images", ["b.nii.gz", "2.img 1.HDR", "L.func.gii R.func.gii", "b.dtseries.nii"])
def test_images_after_an_option_of_several_values_are_not_swallowed(option, images):
    before, after = (
        build_parser().parse_args(f"fit {own} --out o".split()) for own in (f"{images} {option}", f"{option} {images}")
    )
    assert before == after and after.images == images.split()
    around = build_parser().parse_args(f"fit first.nii {option} {images} --out o".split())
    assert around.images == ["first.nii", *images.split()]


def test_demo_finds_its_activations_and_mentions_no_option(tmp_path, capsys):
    assert main(["demo", "--voxel-mm", "6", "--out", str(tmp_path / "demo")]) == 0
    page = re.sub(r"(?s)<(script|style).*?</\1>|<[^>]*>", " ", (tmp_path / "demo" / "report.html").read_text("utf-8"))
    assert not re.findall(r"--\w+|Note:|psf_fwhm|data frame", page + "".join(capsys.readouterr()))
    assert "Smoothed GLM" in page and (tmp_path / "demo" / "figures" / "check-truth.png").is_file()
    score = json.loads((tmp_path / "demo" / "fit.json").read_text(encoding="utf-8"))["simulation"]
    assert score["rmse_posterior"] < score["smoothed"]["rmse"] < score["rmse_least_squares"]
    assert score["voxels_found_falsely"] <= 0.1 * score["voxels_found"] > 0
    assert (tmp_path / "demo" / "truth.nii.gz").is_file()


def test_a_stored_results_peak_has_the_decimals_of_its_voxels(rng, tmp_path, capsys):
    effects = rng.standard_normal((4, 4, 4, 8))
    effects[1, 2, 3] += 20
    stpeb.group(nib.Nifti1Image(effects, np.diag([0.1, 0.1, 0.1, 1])), prior="none", report=False, out=tmp_path / "g")
    assert main(["ppm", str(tmp_path / "g"), "--no-report"]) == 0
    assert "at (0.1, 0.2, 0.3) mm" in capsys.readouterr().out
