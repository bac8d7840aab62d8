import dense
import numpy as np
import pytest

from stpeb.geometry.volume import Volume
from stpeb.spatial.bands import Bands
from stpeb.spatial.model import NOISE, WHITE_FLOOR, Component
from stpeb.spatial.spectra import Spectra


@pytest.mark.parametrize("psf_mm", [(0, 0, 0), (4, 4, 5)])
def test_the_spectra_are_the_dense_model_far_from_the_edges(psf_mm):
    grid, scales = Volume(np.ones((13, 11, 9), bool), (3, 3.5, 4)), [(3,), (5, 8)]
    noise = Component(NOISE, (0, 0, 0), 0.4), Component(NOISE, (5, 6, 7), 0.6)
    bands = Bands(grid, [3, 5], (5, 5, 5), psf_mm)
    spectra = Spectra.of(grid, bands, scales, psf_mm, noise)

    voxels, middle = np.argwhere(grid.mask), grid.size // 2
    blur, filters = dense.psf(voxels, voxels, grid.voxel_mm, psf_mm), bands.split(np.eye(grid.size)[middle])
    priors = [np.mean([dense.correlation(voxels, grid.voxel_mm, w) for w in scale], axis=0) for scale in scales]
    errors = sum(c.variance * dense.correlation(voxels, grid.voxel_mm, c.fwhm_mm) for c in noise)
    errors += WHITE_FLOOR * np.eye(grid.size)

    def over_the_noise(left, right):
        return np.transpose([np.diag(left @ k @ right.T) / np.diag(filters @ errors @ filters.T) for k in priors])

    np.testing.assert_allclose(spectra.response, over_the_noise(filters @ blur, filters @ blur), rtol=0.01)
    np.testing.assert_allclose(spectra.covariance, over_the_noise(filters, filters @ blur), rtol=0.01)
    np.testing.assert_allclose(spectra.passed, [blur[middle] @ k @ blur[middle] for k in priors], rtol=0.01)
    for variances in ([0.3, 0], [2, 5]):
        prior = np.tensordot(variances, priors, 1)
        seen = blur @ prior
        exact = prior[middle, middle] - seen[:, middle] @ np.linalg.solve(seen @ blur.T + errors, seen[:, middle])
        assert spectra.posterior_variance(np.array([variances]))[0] == pytest.approx(exact, rel=0.01)
