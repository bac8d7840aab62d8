import dense
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from stpeb.operators import gaussian
from stpeb.operators.grid import Grid
from stpeb.operators.spacetime import SpaceTime


def triples(elements):
    return st.tuples(elements, elements, elements)


widths = triples(st.just(0.0) | st.floats(1, 14))


def twins(shape, voxel_mm, psf_mm, prior_mm, rng):
    mask = rng.random(shape) < 0.7
    mask.flat[0] = True
    grid, voxels = Grid(mask, voxel_mm), np.argwhere(mask)
    whole = Grid(np.ones(shape, bool), voxel_mm)
    g, time = rng.random(grid.size), rng.standard_normal((4, 2))
    p, d = dense.psf(voxels, voxels, voxel_mm, psf_mm), dense.correlation(voxels, voxel_mm, prior_mm)
    q = np.diag(g) @ d @ np.diag(g)
    psf, prior = gaussian.point_spread(grid, psf_mm), gaussian.prior_covariance(grid, g, prior_mm)
    return {
        "P": (psf, p),
        "P from outside": (
            gaussian.point_spread(grid, psf_mm, source=whole),
            dense.psf(voxels, np.argwhere(whole.mask), voxel_mm, psf_mm),
        ),
        "D": (gaussian.correlation(grid, prior_mm), d),
        "G": (gaussian.weighting(g), np.diag(g)),
        "GDG": (prior, q),
        "PGDGP": (gaussian.blurred(psf, prior), p @ q @ p.T),
        "space x time": (SpaceTime(psf @ prior, time), np.kron(p @ q, time)),
    }


@pytest.mark.parametrize("name", ["P", "P from outside", "D", "G", "GDG", "PGDGP", "space x time"])
@given(triples(st.integers(1, 5)), triples(st.floats(1, 4)), widths, widths, st.integers(0, 99))
def test_matches_dense_twin_and_adjoint(name, shape, voxel_mm, psf_mm, prior_mm, seed):
    rng = np.random.default_rng(seed)
    operator, matrix = twins(shape, voxel_mm, psf_mm, prior_mm, rng)[name]
    x, y = rng.standard_normal((matrix.shape[1], 3)), rng.standard_normal((matrix.shape[0], 3))
    np.testing.assert_allclose(operator @ x, matrix @ x, atol=1e-10)
    np.testing.assert_allclose(operator @ x[:, 0], matrix @ x[:, 0], atol=1e-10)
    np.testing.assert_allclose(y.T @ (operator @ x), (operator.T @ y).T @ x, atol=1e-10)
    np.testing.assert_allclose(operator.rmatvec(y[:, 0]), matrix.T @ y[:, 0], atol=1e-10)


def test_widths_are_in_millimetres_on_each_axis():
    grid = Grid(np.ones((21, 21, 21), bool), (1, 2, 4))
    impulse = np.zeros(grid.shape)
    impulse[10, 10, 10] = 1
    spread = grid.unmask(gaussian.point_spread(grid, (6, 8, 8)) @ impulse.ravel())
    assert spread.sum() == pytest.approx(1)
    np.testing.assert_allclose([spread[13, 10, 10], spread[10, 12, 10], spread[10, 10, 11]], spread.max() / 2)


def test_factors_are_banded():
    assert gaussian.correlation(Grid(np.ones((200, 1, 1), bool), (2, 2, 2)), 4).factors[0].nnz <= 200 * 13


def test_draws_have_the_stated_covariance(rng):
    grid = Grid(np.ones((3, 3, 2), bool), (2, 3, 4))
    draws = np.array([gaussian.correlated_draw(grid, 7, rng).ravel() for _ in range(1500)])
    expected = dense.correlation(np.argwhere(grid.mask), grid.voxel_mm, 7)
    np.testing.assert_allclose(draws.T @ draws / len(draws), expected, atol=4 * np.sqrt(2 / len(draws)))
