"""Sign flips as matrix products, against fitting each flipped data set."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import linalg

from stpeb.core.decomposition import Decomposition, inverse_quadratic
from stpeb.flame.design import variance_groups
from stpeb.flame.estimates import Block
from stpeb.flame.methods import IndependentInputs
from stpeb.flame.permutation import Flips
from stpeb.flame.repeated import RepeatedMeasures
from stpeb.geometry.clusters import clusters, largest_clusters, later_neighbours

seeds = st.integers(0, 9999)
THRESHOLD = 1.0


def block(effects, variances=None):
    return Block(np.arange(len(effects)), effects, variances, None, ~np.isnan(effects))


def independent(method, design, contrast, labels=None, flips=None):
    groups = variance_groups(design, list("abcdef")[: design.shape[1]], labels or ["1"] * len(design), {"c": contrast})
    return IndependentInputs(method, groups, flips=flips)


def null_residuals(effects, design, contrast, precision):
    """Of one voxel, with NaN for absent inputs."""
    here, reduced, out = ~np.isnan(effects), design @ linalg.null_space(contrast), effects.copy()
    x, w = reduced[here], np.linalg.inv(np.linalg.inv(precision)[np.ix_(here, here)])
    out[here] -= x @ np.linalg.solve(x.T @ w @ x, x.T @ w @ effects[here])
    return out


def assert_tallied(flipped, z, atol):
    """``z`` is (flips, voxels)."""
    assert_allclose(flipped.largest_z, z.max(axis=1), atol=atol)
    above = np.unpackbits(flipped.above, axis=0)[: len(z)].astype(bool)
    assert above.any() and (above == (z > THRESHOLD))[np.abs(z - THRESHOLD) > atol].all()


@given(
    seeds, st.sampled_from(["ols", "fixed"]), st.sampled_from([1, 2]), st.booleans(), st.sampled_from([1e-9, 1, 1e9])
)
def test_flips_are_freedman_and_lanes(seed, method, rows, grouped, unit):
    rng = np.random.default_rng(seed)
    arms = np.repeat(np.eye(2), (7, 9), axis=0)
    design, labels = np.c_[arms, arms * rng.standard_normal((16, 1))], list("a" * 7 + "b" * 9) if grouped else None
    contrast, flips = np.array([[1.0, -1, 0, 0], [0, 0, 1, 0]])[:rows], Flips.draw_signs(16, 21, rng)
    effects, variances = unit * (2 + rng.standard_normal((6, 16))), unit**2 * rng.uniform(0.3, 2, (6, 16))
    effects[0, 3] = effects[1, 10] = np.nan
    found = independent(method, design, contrast, labels, Flips(flips, np.arange(16), THRESHOLD))
    found = found.analyse(block(effects, variances))
    between = np.repeat(found.images["between_variance"].T, (7, 9) if grouped else 16, axis=1)
    precisions = unit**2 / (between + variances * (method == "fixed"))
    null = np.array([null_residuals(y, design, contrast, np.diag(w)) for y, w in zip(effects, precisions, strict=True)])
    model = independent(method, design, contrast, labels)
    z = np.array([model.analyse(block(null * signs, variances)).contrasts["c"]["z"] for signs in flips.T])
    assert_tallied(found.flipped["c"], z, 2e-3)


@pytest.mark.parametrize(("count", "between", "spread"), [(8, 0.5, 0.5), (16, 0, 0.7), (16, 1, 1), (30, 100, 1)])
def test_each_flip_gets_its_own_between_variance(rng, count, between, spread):
    variances = np.exp(rng.normal(0, spread, (300, count)))
    effects = 0.5 + np.sqrt(variances + between) * rng.standard_normal(variances.shape)
    design, contrast, signs = np.ones((count, 1)), np.ones((1, 1)), Flips.draw_signs(count, 16, rng)
    model = independent("flame1", design, contrast, flips=Flips(signs, np.arange(count), THRESHOLD))
    found = [model.analyse(block(effects[[v]], variances[[v]])).flipped["c"].largest_z for v in range(40)]
    plain = independent("flame1", design, contrast)
    exact = [plain.analyse(block(effects[:40] * own, variances[:40])).contrasts["c"]["z"] for own in signs.T]
    assert np.quantile(np.abs(np.transpose(found) - exact), 0.98) < 0.05


@given(seeds, st.sampled_from([1, 2]))
def test_repeated_measures_flip_whole_subjects(seed, rows):
    rng = np.random.default_rng(seed)
    subjects, visits = np.repeat(np.arange(10), 3), np.arange(30).reshape(10, 3)
    design = np.c_[np.tile(np.eye(3), (10, 1)), np.repeat(rng.standard_normal(10), 3)]
    within, contrast = np.diag([1, 2, 4.0]) + 0.8, np.array([[1.0, -1, 0, 0], [0, 1, -1, 1]])[:rows]
    effects, signs = 1 + rng.standard_normal((5, 30)), Flips.draw_signs(10, 19, rng)
    effects[0, 4] = effects[1, :3] = np.nan
    turned = Decomposition(design)
    constants = turned.basis, visits, np.tile(within, (10, 1, 1)), {"c": turned.estimators(contrast) @ turned.basis}
    model = RepeatedMeasures(*constants, Flips(signs, subjects, THRESHOLD))
    precision = np.kron(np.eye(10), np.linalg.inv(within))
    null = np.array([null_residuals(y, design, contrast, precision) for y in effects])
    z = np.array([model.analyse(block(null * own[subjects])).contrasts["c"]["z"] for own in signs.T])
    assert_tallied(model.analyse(block(effects)).flipped["c"], z, 0.02)


def test_few_subjects_get_every_flip_once(rng):
    signs = Flips.draw_signs(5, 1000, rng)
    assert len(np.unique(signs, axis=1).T) == signs.shape[1] == 31 and (signs < 0).any(axis=0).all()


@given(seeds, st.sampled_from([(7, 6, 5), (12, 9, 1), (1, 1, 9)]), st.sampled_from([0.0, 0.1, 0.4]))
def test_the_largest_clusters_of_packed_maps(seed, shape, density):
    rng = np.random.default_rng(seed)
    mask = rng.random(shape) < 0.8
    maps = rng.random((16, mask.sum())) < density
    expected = [max(map(len, clusters(mask, one)), default=0) for one in maps]
    assert largest_clusters(later_neighbours(mask), np.ones(mask.sum()), np.packbits(maps, axis=0)).tolist() == expected


@given(seeds, st.integers(1, 5))
def test_quadratic_forms_by_elimination(seed, size):
    rng = np.random.default_rng(seed)
    vector, root = rng.standard_normal(size), rng.standard_normal((size, size + 3))
    assert inverse_quadratic(vector, root @ root.T) == pytest.approx(vector @ np.linalg.solve(root @ root.T, vector))
