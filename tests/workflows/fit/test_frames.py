"""PET frames of unequal length."""

import json

import nibabel as nib
import numpy as np
import pandas as pd
import pytest
import series_studies as simulated
from scipy import special
from series_studies import FRAMES_S, values

import stpeb
from stpeb import InputError

GRID = simulated.box((16, 16, 10))
QUICK = {"contrasts": "task", "prior": "voxelwise", "quiet": True}


def change_sidecar(path, **changes):
    content = json.loads(path.with_suffix(".json").read_text())
    path.with_suffix(".json").write_text(json.dumps(content | changes))


@pytest.mark.parametrize("fwhm_mm", [0, 6])
@pytest.mark.parametrize("steady", [0, 0.5])
def test_intervals_cover_and_the_error_is_below_that_of_equal_weights(rng, tmp_path, steady, fwhm_mm):
    truth = 2 * simulated.blobs(GRID, rng, 4, 14)
    events, share = simulated.write_frames(path := tmp_path / "pet.nii", GRID, truth, rng, steady, fwhm_mm)
    result = stpeb.fit(path, events=events, contrasts="task", gamma=1, quiet=True)
    assert not result.summary["warnings"]
    np.testing.assert_allclose(result.design["task"], share, atol=1e-3)
    variances = 60 / FRAMES_S + steady
    np.testing.assert_allclose(result.summary["frame_variances"], variances / variances.mean(), rtol=0.15)
    error = values(result, "task", "effect") - truth
    margin = special.stdtrit(22, 0.95) * np.sqrt(values(result, "task", "variance"))
    assert np.mean(np.abs(error) < margin) == pytest.approx(0.9, abs=0.04)
    assert np.mean(np.abs(values(result, "task", "postmean") - truth) < 1.645 * values(result, "task", "postsd")) > 0.85
    equal = np.linalg.lstsq(np.c_[share, np.ones(24)], nib.load(path).get_fdata().reshape(-1, 24).T)[0][0]
    assert error.std() < 0.85 * (equal - truth).std()
    by_table = stpeb.fit(path, design=pd.DataFrame({"task": share}), **QUICK)
    np.testing.assert_allclose(values(by_table, "task", "t"), values(result, "task", "t"), atol=0.02)


@pytest.mark.parametrize("fwhm_mm", [0, 9])
def test_frames_of_noise_have_an_empty_ppm(rng, tmp_path, fwhm_mm):
    events, _ = simulated.write_frames(path := tmp_path / "pet.nii", GRID, np.zeros(GRID.size), rng, fwhm_mm=fwhm_mm)
    assert not (values(stpeb.fit(path, events=events, contrasts="task", quiet=True), "task", "ppm") > 0.95).any()


def test_noise_that_follows_the_counts_is_learned_and_uptake_is_warned_of(rng, tmp_path):
    events, _ = simulated.write_frames(path := tmp_path / "pet.nii", GRID, np.zeros(GRID.size), rng)
    activity, decay = np.linspace(20, 100, 24), 2 ** (FRAMES_S.cumsum() / 1200)
    variances = activity * decay / FRAMES_S
    nib.save(
        simulated.image(GRID, activity[:, None] + np.sqrt(variances)[:, None] * rng.standard_normal((24, GRID.size))),
        path,
    )
    change_sidecar(path, DecayCorrectionFactor=decay.tolist())
    with pytest.warns(UserWarning) as said:
        stpeb.fit(path, events=events, **QUICK)
    assert any("no kinetic model" in str(one.message) for one in said)
    for options, expected in (
        ({"covariates": "global"}, variances),
        ({"scale": "proportional"}, variances / activity**2),
    ):
        result = stpeb.fit(path, events=events, **options, **QUICK)
        np.testing.assert_allclose(result.summary["frame_variances"], expected / expected.mean(), rtol=0.1)
        assert np.mean(np.abs(values(result, "task", "z")) > 1.96) == pytest.approx(0.05, abs=0.02)


@pytest.mark.parametrize(
    "changes",
    [
        {"FrameDuration": None},
        {"FrameDuration": [10, 20]},
        {"FrameDuration": (1000 * FRAMES_S).tolist()},
        {"FrameDuration": (0 * FRAMES_S).tolist()},
        {"FrameTimesStart": list(range(23))},
        {"FrameTimesStart": "soon"},
    ],
)
def test_frames_that_cannot_be_right_are_refused(rng, tmp_path, changes):
    events, _ = simulated.write_frames(path := tmp_path / "pet.nii", simulated.box((3, 3, 3)), np.zeros(27), rng)
    change_sidecar(path, **changes)
    with pytest.raises(InputError, match=r"pet\.json"):
        stpeb.fit(path, events=events, **QUICK)


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("task", ["task-tap_", ""])
def test_bids_finds_pet_and_its_frames_in_the_raw_data(rng, tmp_path, task):
    grid = simulated.box((6, 6, 4))
    for subject in ("sub-1", "sub-2", "sub-3"):
        raw, derived = tmp_path / subject / "pet", tmp_path / "derivatives" / "petprep" / subject / "pet"
        for folder in (raw, derived):
            folder.mkdir(parents=True)
        stem = f"{subject}_{task}trc-FDG"
        path = derived / f"{stem}_space-MNI152NLin2009cAsym_desc-preproc_pet.nii"
        events, share = simulated.write_frames(path, grid, np.full(grid.size, 3), rng)
        path.with_suffix(".json").rename(raw / f"{stem}_pet.json")
        if task:
            events.to_csv(raw / f"{stem}_events.tsv", sep="\t", index=False)
    options = QUICK | ({} if task else {"design": pd.DataFrame({"task": share})})
    done = stpeb.bids(tmp_path, tmp_path / "out", **options, report=False)
    assert not done.failures
    assert done.results["sub-1"] == tmp_path / "out/sub-1/pet" / f"sub-1_{task}space-MNI152NLin2009cAsym_fit.json"
    assert np.ptp(stpeb.load(done.results["sub-1"]).summary["frame_variances"]) > 2
    group = stpeb.bids(tmp_path, tmp_path / "out", "group", quiet=True, report=False)
    assert values(stpeb.load(group.results["task"]), "mean", "effect").mean() == pytest.approx(3, abs=0.2)
