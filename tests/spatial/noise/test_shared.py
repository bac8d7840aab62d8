from dataclasses import replace

import gallery
import numpy as np
import pytest
from scipy import stats

from stpeb.cluster.runtime import Runtime
from stpeb.geometry.volume import Volume
from stpeb.spatial.bands import Bands
from stpeb.spatial.noise import shared
from stpeb.spatial.noise.variance import Residuals

GRID = Volume(np.ones((8, 7, 6), bool), (3, 3, 3))
BANDS, FINEST_DOF = Bands(GRID, [4, 8], (4, 4, 4), (0, 0, 0)), 0.8


def study(rng, is_centred):
    """Residuals, the finest band of two effects, and its precision. Centred residuals lack a degree of freedom."""
    images = gallery.noise(GRID, rng, 10, {0: 0.5, 6: 0.5}) + rng.normal(size=(10, 1)) * rng.normal(size=GRID.size)
    own, ones = (images[2:] - is_centred * images[2:].mean(axis=0)).astype(np.float32), np.ones(GRID.size)
    residuals = Residuals(own, np.zeros(8), 8 - is_centred, ones, ones, (4, 4, 4))
    return residuals, BANDS.finest(images[:2]), rng.uniform(0.1, 1, GRID.size)


@pytest.mark.parametrize("is_centred", [False, True])
def test_the_weights_are_a_ridge_regression(rng, is_centred):
    residuals, fine, precision = study(rng, is_centred)
    x = BANDS.finest(residuals.images).astype(float)
    ridge = (x**2).sum() / (shared._SHARE * FINEST_DOF * GRID.size)
    expected = np.linalg.solve(x * precision @ x.T + ridge * np.eye(8), x * precision @ fine.T).T
    patterns = shared.SharedPatterns(Runtime(), BANDS, residuals, FINEST_DOF)
    np.testing.assert_allclose(patterns.weights(fine, precision), expected, atol=1e-5)


@pytest.mark.parametrize("is_centred", [False, True])
def test_the_patterns_do_not_depend_on_the_basis_of_the_residuals(rng, is_centred):
    residuals, fine, precision = study(rng, is_centred)
    turn = stats.ortho_group.rvs(8, random_state=rng).astype(np.float32)
    turned = replace(residuals, images=turn @ residuals.images)
    before, after = (shared.SharedPatterns(Runtime(), BANDS, own, FINEST_DOF) for own in (residuals, turned))
    np.testing.assert_allclose(
        after.weights(fine, precision) @ turned.images, before.weights(fine, precision) @ residuals.images, atol=1e-4
    )
    np.testing.assert_allclose(after.cleaning, turn @ before.cleaning @ turn.T, atol=1e-4)
