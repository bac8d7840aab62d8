"""Decreases, and effects that are shown to be small: against a plain reference, and by calibration."""

import gallery
import nibabel as nib
import numpy as np
import pandas as pd
import pytest
from gallery import values
from scipy import ndimage, stats

import stpeb
from stpeb.workflows.f_posterior import check_low_probabilities
from stpeb.workflows.scenes import Opened

SHAPE, AFFINE = (18, 18, 12), np.diag([3.0, 3, 3, 1])
DESIGN = pd.DataFrame({"condition": ["a", "b"] * 8})
ROUGH_AND_SMOOTH = pytest.mark.parametrize("sigma", [0, 1.2], ids=["rough", "smooth"])


def field(rng, sigma, count=1):
    draws = ndimage.gaussian_filter(rng.standard_normal((*SHAPE, count)), (sigma, sigma, sigma, 0), mode="wrap")
    return draws / draws.std()


def blob(centre, peak):
    return peak * np.exp(-((np.indices(SHAPE).T - centre) ** 2).sum(axis=-1).T / 8)


def analysed(command, truth, rng, sigma, error=0.5, **options):
    """The effect's standard error is ``error``."""
    options |= {"mask": nib.Nifti1Image(np.ones(SHAPE), AFFINE), "quiet": True}
    if command == "group":
        inputs = truth[..., None] + 4 * error * field(rng, sigma, 16)
        return stpeb.group(nib.Nifti1Image(inputs, AFFINE), permutations=1, **options)
    scans = 100 + 2 * error * field(rng, sigma, 16) + truth[..., None] * np.tile([1, 0], 8)
    asked = {"f_contrasts" if command == "F" else "contrasts": "x=a-b"}
    return stpeb.fit(nib.Nifti1Image(scans, AFFINE), design=DESIGN, **asked, **options)


def findings(result):
    return Opened(result).findings(next(iter(result.maps)))


@pytest.mark.parametrize("prior", ["adaptive", "none"])
def test_the_verdicts_are_those_of_the_posterior(rng, prior):
    result = analysed("group", blob((4, 4, 5), 4) - blob((13, 12, 6), 4), rng, 0, error=0.3, prior=prior, gamma=1)
    mean, sd, effect, z = (values(result, stat).ravel() for stat in ("postmean", "postsd", "effect", "z"))
    posterior, found = stats.t(15 if prior == "none" else np.inf, mean, sd), findings(result)
    small = (posterior.cdf(1) - posterior.cdf(-1) > 0.95) & ~((abs(effect) > 1) & (abs(z) > 1.96))
    for shown, expected in (
        (found.is_increase, posterior.sf(1) > 0.95),
        (found.is_decrease, posterior.cdf(-1) > 0.95),
        (found.is_small, small),
    ):
        assert expected.sum() > 20
        np.testing.assert_array_equal(shown, expected)


def test_decreases_are_the_increases_of_the_opposite_contrast(study):
    result = stpeb.fit(**study | {"contrasts": ["go=task-rest", "back=rest-task"]})
    up, down = (
        result.peaks("go").query("direction == 'increase'"),
        result.peaks("back").query("direction == 'decrease'"),
    )
    assert len(up)
    np.testing.assert_allclose(down[["voxels", "x_mm", "y_mm", "z_mm"]], up[["voxels", "x_mm", "y_mm", "z_mm"]])
    np.testing.assert_allclose(down.postmean, -up.postmean, rtol=1e-3)


@ROUGH_AND_SMOOTH
@pytest.mark.parametrize("command", ["fit", "group"])
def test_noise_alone_shows_a_decrease_in_at_most_one_study_of_twenty(rng, command, sigma):
    found = [findings(analysed(command, np.zeros(SHAPE), rng, sigma)) for _ in range(12)]
    assert stats.binomtest(sum(bool(one.decreases) for one in found), len(found), 0.05, "greater").pvalue > 0.05
    assert np.mean([one.is_decrease for one in found]) < 0.005


@ROUGH_AND_SMOOTH
@pytest.mark.parametrize("command", ["fit", "F", "group"])
def test_what_is_called_small_is_small(rng, command, sigma):
    truths = [blob((5, 5, 5), 2) - blob((12, 12, 6), 4), field(rng, 2)[..., 0], 0.6 * field(rng, 1)[..., 0]]
    for truth in truths:
        called = findings(analysed(command, truth, rng, sigma, gamma=1)).is_small
        assert called.sum() > 100
        assert np.mean(abs(truth.ravel()[called]) > 1) <= 0.05


@ROUGH_AND_SMOOTH
@pytest.mark.parametrize("command", ["fit", "F", "group"])
@pytest.mark.parametrize("error", [0.5, 20])
def test_an_effect_just_over_gamma_is_not_called_small_however_noisy_the_data(rng, command, sigma, error):
    """The null of this claim. With great noise, a prior that collapsed would make the claim everywhere."""
    found = findings(analysed(command, np.full(SHAPE, 1.2), rng, sigma, error, gamma=1))
    assert found.is_small.mean() <= 0.05


def test_noise_does_not_make_an_f_contrasts_ppm_confidently_low(rng):
    results = [analysed("F", np.full(SHAPE, 1.2), rng, 0, error, gamma=1) for error in (0.5, 3, 3, 20, 20, 20)]
    assert all(np.mean(values(result, "ppm") < 0.05) < 0.5 for result in results)
    assert "too noisy" not in "".join(results[0].summary["warnings"])


def test_a_low_ppm_of_an_f_contrast_is_warned_of_where_its_interval_reaches_gamma():
    notes, maps = [], {"ppm": np.full(9, 0.01), "postmean": np.full(9, 0.2), "postsd": np.full(9, 0.1)}
    check_low_probabilities(maps, "x", 1.0, notes)
    assert not notes
    with pytest.warns(UserWarning, match="too noisy"):
        check_low_probabilities(maps | {"postsd": np.ones(9)}, "x", 1.0, notes)


def test_a_voxel_whose_own_test_finds_an_effect_is_not_called_small(rng):
    """A uniform prior shrinks a lone voxel to nothing."""
    truth = np.zeros(SHAPE)
    truth[9, 9, 6] = 3
    result = analysed("fit", truth, rng, 0, prior="stationary", gamma=1)
    assert abs(values(result, "postmean")[9, 9, 6]) + 2 * values(result, "postsd")[9, 9, 6] < 1
    small = findings(result).is_small.reshape(SHAPE)
    assert small.mean() > 0.9 and not small[9, 9, 6]


@pytest.mark.parametrize("gamma", [0, -0.5])
def test_without_a_positive_gamma_nothing_is_small_and_no_voxel_has_two_verdicts(rng, gamma):
    found = findings(stpeb.ppm(analysed("fit", blob((4, 4, 5), -4), rng, 0), gamma=gamma, probability=0.4))
    assert found.is_decrease.any() and not found.is_small.any() and not (found.is_increase & found.is_decrease).any()


def test_sub_peaks_are_the_separate_maxima_of_a_cluster(rng):
    for voxel_mm in (3.0, 0.1):
        inputs = (blob((5, 9, 6), 9) + blob((11, 9, 6), 6))[..., None] + field(rng, 0, 400)
        result = stpeb.group(
            nib.Nifti1Image(inputs, np.diag([voxel_mm] * 3 + [1])), permutations=1, gamma=1, quiet=True
        )
        peaks = result.peaks()
        assert peaks[["cluster", "peak"]].to_numpy().tolist() == [[1, 1], [1, 2]]
        np.testing.assert_allclose(peaks[["x_mm", "y_mm", "z_mm"]] / voxel_mm, [[5, 9, 6], [11, 9, 6]])
        pd.testing.assert_frame_equal(peaks[result.clusters().columns][:1], result.clusters(), rtol=1e-5)


def test_a_surfaces_peaks_name_their_structure(rng):
    sheet = gallery.sheet(12, 12)
    inputs = np.sign(np.arange(144) - 72) * 3.0 + rng.standard_normal((12, 144))
    image = nib.GiftiImage(darrays=[nib.gifti.GiftiDataArray(row.astype(np.float32)) for row in inputs])
    peaks = stpeb.group(image, mesh=sheet.image(), gamma=1, permutations=1, quiet=True).peaks().query("peak == 1")
    assert peaks[["direction", "structure", "voxels"]].to_numpy().tolist() == [
        ["increase", "CortexLeft", 71],
        ["decrease", "CortexLeft", 72],
    ]
