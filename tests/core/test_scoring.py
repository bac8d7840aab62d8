import dense
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize

from stpeb import ConvergenceWarning
from stpeb.core import lapack
from stpeb.core.likelihood import dense_score
from stpeb.core.scoring import bounded_step, fisher_scoring

seeds = st.integers(0, 10_000)


def problem(rng, n=12, draws=6):
    roots = rng.standard_normal((2, n, 5))
    components = np.array([np.eye(n), *(root @ root.T for root in roots)])
    return components, np.linalg.cholesky(components[0] + components[1]) @ rng.standard_normal((n, draws))


@given(seeds, st.integers(1, 7))
def test_bounded_step_is_the_constrained_optimum(seed, k):
    rng = np.random.default_rng(seed)
    a, b = rng.standard_normal((k + 2, k)) * 10 ** rng.uniform(-3, 3, k), rng.standard_normal(k + 2)
    lowest = rng.choice([0, -0.1, -np.inf], k)
    expected = optimize.lsq_linear(a, b, bounds=(lowest, np.inf), method="bvls", tol=1e-14).x
    np.testing.assert_allclose(a @ bounded_step(a.T @ b, a.T @ a, lowest), a @ expected, atol=1e-7)


@given(seeds, st.sampled_from([1e-8, 1.0, 1e8]))
def test_scoring_finds_what_a_generic_optimiser_finds_in_any_units(seed, unit):
    components, samples = problem(np.random.default_rng(seed))
    expected, _ = dense.maximise(1e-9 * components[0], components, samples @ samples.T / 6, 6, np.ones(3))
    found = fisher_scoring(
        lambda h: dense_score(np.tensordot(h, components, 1), components, unit * samples), np.full(3, unit**2)
    )
    assert found.converged
    np.testing.assert_allclose(found.values / unit**2, expected, atol=1e-4)


def test_information_is_exact_or_unbiased(rng):
    components, samples = problem(rng)
    relative = np.linalg.solve(components.sum(axis=0), components)
    expected = 3 * np.einsum("aij,bji->ab", relative, relative)
    np.testing.assert_allclose(dense_score(components.sum(axis=0), components, samples).information, expected)
    probed = dense_score(components.sum(axis=0), components, samples, probes=rng.choice([-1.0, 1.0], (12, 20_000)))
    np.testing.assert_allclose(probed.information, expected, atol=0.01 * expected.max())


def test_stopping_early_is_reported(rng):
    components, samples = problem(rng)
    with pytest.warns(ConvergenceWarning, match="The test did not converge"):
        found = fisher_scoring(
            lambda h: dense_score(np.tensordot(h, components, 1), components, samples),
            np.full(3, 50.0),
            max_iterations=1,
            name="The test",
        )
    assert not found.converged


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_lapack_solves_and_inverts_from_the_upper_triangle(rng, dtype):
    components, samples = problem(rng)
    matrix = components.sum(axis=0)
    factor, atol = lapack.cholesky(np.triu(matrix).astype(dtype)), 300 * np.finfo(dtype).eps
    solved = lapack.back_substitute(factor, lapack.whiten(factor, samples.astype(dtype)))
    np.testing.assert_allclose(solved, np.linalg.solve(matrix, samples), atol=atol)
    np.testing.assert_allclose(lapack.invert(factor), np.linalg.inv(matrix), atol=atol)


def test_lapack_refuses_what_would_corrupt_memory_or_results():
    with pytest.raises(np.linalg.LinAlgError):
        lapack.cholesky(-np.eye(2))
    for columns in (np.ones((3, 1)), np.ones((2, 4))[:, ::2], np.ones((2, 1), np.float32)):
        with pytest.raises(ValueError, match="C-ordered"):
            lapack.whiten(np.eye(2), columns)
