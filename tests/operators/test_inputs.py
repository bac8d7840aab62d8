"""The public operators take what a user would reasonably give, and say what is wrong with the rest."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse

from stpeb import InputError
from stpeb.operators import Grid, Kronecker, SpaceTime, blurred, correlation, point_spread, prior_covariance

MASK = np.arange(24).reshape(4, 3, 2) % 5 > 0
GRID = Grid(MASK, (2.0, 2.0, 2.0))
WHOLE = Grid(np.ones(MASK.shape, bool), GRID.voxel_mm)
ONES = np.ones(GRID.size)
IDENTITIES = [np.eye(n) for n in MASK.shape]


def matrix(operator):
    return operator @ np.eye(operator.shape[1])


@pytest.mark.parametrize("build", [point_spread, correlation, lambda grid, mm: prior_covariance(grid, ONES, mm)])
@pytest.mark.parametrize("fwhm_mm", [-4, np.nan, (4, -1, 4), (4, 4), "wide", None])
def test_a_bad_width_is_refused(build, fwhm_mm):
    with pytest.raises(InputError, match=r"^fwhm_mm is .* Give "):
        build(GRID, fwhm_mm)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: Grid(MASK[0], 2), "mask has shape"),
        (lambda: Grid(0.3 * MASK, 2), "mask has values other than 0 and 1"),
        (lambda: Grid(np.where(MASK, 1, np.nan), 2), "mask has values other than 0 and 1"),
        (lambda: Grid(0 * MASK, 2).cropped(), "mask is empty"),
        (lambda: Grid(MASK, (2, 0, 2)), "voxel_mm is"),
        (lambda: Grid(MASK, np.nan), "voxel_mm is"),
        (lambda: Grid(MASK, (2, 2)), "voxel_mm is"),
        (lambda: GRID.unmask(np.ones((GRID.size, 2))), "values has shape"),
        (lambda: point_spread(MASK, 4), "grid is of type ndarray"),
        (lambda: correlation(MASK, 4), "grid is of type ndarray"),
        (lambda: point_spread(GRID, np.inf), "fwhm_mm is inf"),
        (lambda: point_spread(GRID, 4, source=MASK), "source is of type ndarray"),
        (lambda: point_spread(GRID, 4, source=Grid(MASK[1:], 2)), "source has shape"),
        (lambda: prior_covariance(GRID, MASK, 4), r"weights has shape .* volume\[grid.mask\]"),
        (lambda: prior_covariance(GRID, np.nan * ONES, 4), "weights has NaN"),
        (lambda: blurred(4, correlation(GRID, 4)), "psf has shape"),
        (lambda: blurred(point_spread(GRID, 4), correlation(WHOLE, 4)), "covariance has shape"),
        (lambda: Kronecker(IDENTITIES[:2], MASK, MASK), "factors has shapes"),
        (lambda: Kronecker([np.nan * k for k in IDENTITIES], MASK, MASK), r"factors\[0\] has NaN"),
        (lambda: Kronecker(IDENTITIES, MASK, 2 * MASK), "columns has values"),
        (lambda: SpaceTime(GRID, np.eye(2)), "space is not an array"),
        (lambda: SpaceTime(np.eye(2), [[np.nan]]), "time has NaN"),
    ],
)
def test_an_error_names_its_keyword(call, message):
    with pytest.raises(InputError, match=f"^{message}"):
        call()


@pytest.mark.parametrize("mask", [MASK.astype(int), MASK.astype(np.uint8), MASK.astype(float), MASK.tolist()])
def test_a_mask_may_be_zeros_and_ones(mask):
    grid = Grid(mask, GRID.voxel_mm)
    assert_allclose(matrix(point_spread(grid, 4)), matrix(point_spread(GRID, 4)))
    assert_allclose(grid.unmask(ONES), MASK)
    assert_allclose(Kronecker(IDENTITIES, mask, mask) @ ONES, ONES)


def test_a_boolean_mask_is_not_copied():
    assert GRID.mask is MASK
    assert point_spread(GRID, 4).T.rows is MASK


@pytest.mark.parametrize("voxel_mm", [2, (-2, 2, 2), np.full(3, 2)])
def test_a_voxel_size_may_be_one_number_or_signed(voxel_mm):
    assert_allclose(matrix(point_spread(Grid(MASK, voxel_mm), 4)), matrix(point_spread(GRID, 4)))


def test_a_correlation_may_be_infinitely_wide():
    assert_allclose(matrix(correlation(GRID, np.inf)), 1)


def test_factors_may_be_dense(rng):
    kx, ky, kz = (rng.standard_normal((n, n)) for n in MASK.shape)
    operator = Kronecker([kx, ky.tolist(), sparse.csr_array(kz)], MASK, WHOLE.mask)
    expected = np.kron(np.kron(kx, ky), kz)[MASK.ravel()]
    assert_allclose(matrix(operator), expected)
    assert_allclose(matrix(operator.T), expected.T)


def test_space_and_time_may_be_matrices(rng):
    space, time = rng.standard_normal((3, 2)), rng.standard_normal((4, 2))
    assert_allclose(matrix(SpaceTime(space, time.tolist())), np.kron(space, time))
    assert_allclose(matrix(SpaceTime(sparse.csr_array(space), time).T), np.kron(space, time).T)
