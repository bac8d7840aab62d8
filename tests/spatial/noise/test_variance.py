import dense
import gallery
import numpy as np
import pytest
from scipy import optimize

from stpeb.cluster.runtime import Runtime
from stpeb.spatial.noise import variance


@pytest.mark.parametrize("values_a_task", [1000, 10**6])
def test_the_pooled_variance_is_that_of_a_loop_which_leaves_each_image_out(rng, monkeypatch, values_a_task):
    monkeypatch.setattr(variance, "_VALUES_A_TASK", values_a_task)
    grid = gallery.anatomy((10, 9, 8), 3, rng).grid
    sd, level = 5 * np.exp(0.4 * gallery.noise(grid, rng, 1, {7: 1})[0]), rng.uniform(0.8, 1, grid.size)
    residuals = sd * rng.standard_normal((8, grid.size))
    kernels = [dense.correlation(np.argwhere(grid.mask), 1, width) for width in variance._POOLING_VOXELS]
    means = [np.eye(grid.size), *kernels, np.ones((grid.size, grid.size))]

    def candidates(images):
        return np.exp([mean @ np.log((images**2).mean(axis=0)) / mean.sum(axis=1) for mean in means])

    without = np.stack([candidates(np.delete(residuals, left, axis=0)) for left in range(8)], axis=-1)

    def cost(weights):
        predicted = np.tensordot(weights, without, 1)
        return np.mean(np.log(predicted) + (residuals**2 / level).T / predicted)

    weights = optimize.minimize(cost, np.full(5, 0.2), bounds=[(1e-9, None)] * 5, tol=1e-13).x
    expected = weights @ candidates(residuals)
    expected /= np.mean(expected[:, None] / np.tensordot(weights, without, 1))
    given = variance.NoiseImages((residuals**2).mean(axis=0), 8, residuals, level)
    np.testing.assert_allclose(variance.pool_variance(Runtime(), grid, given), expected, rtol=0.01)
