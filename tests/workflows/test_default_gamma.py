"""Advice on the default γ: when it is given, in whose words, and when it goes."""

import nibabel as nib
import numpy as np
import pandas as pd
import pytest

import stpeb
from stpeb.cli.main import main
from stpeb.errors import overheard
from stpeb.workflows.default_gamma import advise_on_default_gamma

AFFINE = np.diag([3.0, 3, 3, 1])
HIDES, SMALL_MASK = "hides most of what the sign map finds", "A small mask has set the default γ"


def about_gamma(result):
    return [note for note in result.summary["repairs"] if "default γ" in note]


def cube(side, shape=(16, 16, 16)):
    inside = np.zeros(shape)
    inside[:side, :side, :side] = 1
    return inside


@pytest.mark.parametrize(
    ("positive", "negative", "increases", "decreases", "gamma", "kind"),
    [
        (3000, 0, 36, 0, None, "warning"),
        (0, 3000, 0, 36, None, "warning"),
        (3000, 0, 1000, 0, None, "note"),
        (6000, 0, 2000, 0, None, "warning"),
        (6000, 0, 4000, 0, None, None),
        (100, 2900, 0, 2000, None, None),
        (20, 10, 0, 0, None, None),
        (3000, 0, 36, 0, 0.5, None),
    ],
)
def test_what_gamma_hides_is_judged_on_both_sides(positive, negative, increases, decreases, gamma, kind):
    contrast = {"gamma": 0.5, "voxels_above_0.95": increases, "decreases_above_0.95": decreases}
    contrast["signs"] = {"positive": positive, "negative": negative}
    summary = {"options": {"gamma": gamma, "mask": None}, "contrasts": {"go": contrast}}
    summary |= {"voxels": {"analysed": 10_000}, "warnings": [], "repairs": []}
    notes = []
    with overheard() as heard:
        advise_on_default_gamma(summary, notes)
    assert summary["repairs"] == notes and len(notes) == (kind is not None)
    assert len(heard) == len(summary["warnings"]) == (kind == "warning")
    for note in notes:
        assert (
            f"{positive + negative:,} voxels have a sure sign, and in {increases + decreases:,} of" in note
            and "±0.5" in note
        )


def test_a_broad_effect_is_warned_of_until_a_gamma_is_given(rng, tmp_path, capsys):
    nib.save(nib.Nifti1Image(rng.normal(10, 1, (8, 8, 6, 16)), AFFINE), path := tmp_path / "inputs.nii")
    options = {"design": pd.DataFrame({"a": np.ones(16)}), "contrasts": ["up=a", "down=-a"], "permutations": 1}
    with pytest.warns(UserWarning, match=HIDES):
        result = stpeb.group(path, **options, quiet=True)
    up, down = result.summary["warnings"]
    assert 'stpeb.ppm(result, contrast="up", gamma=SIZE)' in up and "384 voxels have a sure sign" in down
    assert about_gamma(stpeb.ppm(result, contrast="down", min_voxels=5)) == [down]
    assert not about_gamma(stpeb.ppm(result, contrast="down", gamma=1))
    assert result.summary["warnings"] == [up, down]

    assert (
        main(["group", "--effects", str(path), "--permutations", "1", "--quiet", "--out", str(tmp_path / "out")]) == 0
    )
    remedy = "stpeb ppm DIR --contrast mean --gamma SIZE"
    assert remedy in capsys.readouterr().err and remedy in (tmp_path / "out" / "report.html").read_text("utf-8")


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("command", ["fit", "group"])
def test_a_mask_is_small_beside_the_brain_and_not_beside_the_image(rng, command):
    brain = cube(8)[..., None]  # an eighth of the image

    def analysed(side, **options):
        options |= {"mask": side and nib.Nifti1Image(cube(side), AFFINE), "quiet": True}
        noise = rng.standard_normal((16, 16, 16, 12))
        if command == "group":
            inputs = nib.Nifti1Image(np.where(brain, noise, np.nan), AFFINE)
            return stpeb.group(inputs, prior="none", permutations=1, **options)
        design = pd.DataFrame({"condition": ["a", "b"] * 6})
        scans = nib.Nifti1Image(100 * brain + abs(noise), AFFINE)
        return stpeb.fit(scans, design=design, contrasts="x=a-b", prior="voxelwise", **options)

    with pytest.warns(UserWarning, match=f"{SMALL_MASK}.* 27 of the 512 voxels.*Fit the whole brain, or give `gamma`"):
        small = analysed(3)
    assert any(SMALL_MASK in warning for warning in stpeb.ppm(small, min_voxels=2).summary["warnings"])
    for result in (stpeb.ppm(small, gamma=1), analysed(3, gamma=1), analysed(8), analysed(None)):
        assert SMALL_MASK not in "".join(result.summary["repairs"])
