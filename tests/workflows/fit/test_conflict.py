"""A prior that the data contradict is warned of, and one that they bear out is not."""

import warnings

import gallery
import numpy as np
import pytest

import stpeb
from stpeb.workflows.simulate import simulate_pet


def fitted(truth, head, rng, blur_mm=0, **options):
    scans, design = simulate_pet(head, truth, rng, scans=24, psf_fwhm_mm=blur_mm)
    mask = head.space.image(head.mask)
    return stpeb.fit(scans, design=design, contrasts="go=task-rest", mask=mask, quiet=True, **options)


@pytest.mark.parametrize("prior", ["voxelwise", "stationary"])
@pytest.mark.parametrize("sign", [1, -1])
def test_a_flattened_peak_is_named_even_when_quiet(rng, prior, sign):
    head = gallery.anatomy((30, 30, 20), 3, rng)
    truth = np.zeros(head.mask.shape)
    truth[10, 12, 8] = 6 * sign
    with pytest.warns(UserWarning, match=r"contradict the prior of 'go'.*\(30, 36, 24\) mm.*prior=.adaptive"):
        result = fitted(truth, head, rng, prior=prior)
    assert result.summary["contrasts"]["go"]["voxels_against_prior"] >= 1


@pytest.mark.parametrize(
    ("prior", "blur_mm", "psf_mm"), [("voxelwise", 0, 0), ("stationary", 6, 0), ("stationary", 6, 6)]
)
@pytest.mark.parametrize("sd", [0, 4])
def test_data_from_the_prior_give_no_warning(rng, prior, blur_mm, psf_mm, sd):
    head = gallery.anatomy((16, 16, 10), 3, rng, rounded=False)
    truth = sd * gallery.noise(head.grid, rng, 1, {8: 1}).reshape(head.mask.shape)
    with warnings.catch_warnings(action="error", category=UserWarning):
        result = fitted(truth, head, rng, blur_mm, prior=prior, psf_fwhm=psf_mm, gamma=1)
    assert result.summary["contrasts"]["go"]["voxels_against_prior"] == 0
