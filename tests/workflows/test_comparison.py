import numpy as np
import pytest
from scipy import ndimage, stats

from stpeb.geometry.volume import Volume
from stpeb.workflows.comparison import smoothed_glm


def test_the_demos_glm_is_a_t_test_of_smoothed_scans(rng):
    scans, is_task = rng.standard_normal((24, 24, 24, 11)), np.arange(11) % 2 == 1
    scans[9:15, 9:15, 9:15, is_task] += 1
    inner = np.pad(np.ones((10, 10, 10), bool), 7)
    glm = smoothed_glm(scans, is_task, Volume(inner, (2.0, 2.0, 2.0)), 8)
    smooth = ndimage.gaussian_filter(scans, 4 / np.sqrt(8 * np.log(2)), axes=(0, 1, 2))[inner]
    p = stats.ttest_ind(smooth[:, is_task], smooth[:, ~is_task], axis=1, alternative="greater").pvalue
    np.testing.assert_allclose(glm.z, stats.norm.isf(p), atol=0.05)
    assert glm.found.sum() == pytest.approx((stats.false_discovery_control(p) < 0.05).sum(), rel=0.01)
