"""Calls on arrays, on one thread."""

from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np
import two_level

import stpeb
from benchmarks.measure import cpu_seconds
from stpeb.core import lapack
from stpeb.operators.kronecker import apply_factors, apply_summed_factors


def peb(_: Path, repeats: int) -> None:
    reference = np.load(Path(__file__).parents[2] / "data" / "reference" / "peb_two_level.npz")
    study = two_level.Simulation(reference["x"], None, None, reference["y"].reshape(12, -1))

    def fit(own: two_level.Simulation) -> float:
        return cpu_seconds(partial(stpeb.peb, own.y.ravel(), two_level.levels(own.x, len(own.y))), repeats)

    ours, generic = fit(study), cpu_seconds(partial(two_level.generic_maximum, study), repeats)
    print(f"  peb_two_level: {ours:.3f} CPU s; L-BFGS-B on a likelihood written for this design alone {generic:.3f}")
    few, many = (np.mean([fit(two_level.simulate(np.random.default_rng(k), n)) for k in range(3)]) for n in (12, 120))
    print(f"  12 subjects {few:.3f} CPU s, 120 subjects {many:.3f}: {many / few:.1f} x")


def kernels(_: Path, repeats: int) -> None:
    """In float32, at the sizes that the posteriors of the localizer, the demo and pain21 use."""
    rng = np.random.default_rng(0)

    def random(*shape: int) -> np.ndarray:
        return rng.random(shape, np.float32)

    def rate(flops: float, work: Callable[[], object]) -> float:
        calls = int(1e10 // flops)
        return calls * flops / cpu_seconds(lambda: all(work() is not None for _ in range(calls)), repeats + 2) / 1e9

    square, window, cross = random(1500, 1500), 200 * np.eye(170, dtype=np.float32) + random(170, 170), random(170, 65)
    peak, factor = rate(2 * 1500**3, lambda: square @ square), lapack.cholesky(window.copy())
    large = 700 * np.eye(672, dtype=np.float32) + random(672, 672)
    large_factor, large_cross = lapack.cholesky(large.copy()), random(672, 513)
    prior, psf = [random(3, n, 16) for n in (34, 40, 40)], [random(n - 10, n) for n in (34, 40, 40)]
    cases = {
        "spreading modes, small tiles": (2 * 42 * 64 * 4864, partial(np.matmul, random(42, 64), random(64, 4864))),
        "spreading modes, separable prior": (
            2 * 2 * 3 * 16 * 40 * (16 * 16 + 16 * 40 + 34 * 40),
            partial(apply_summed_factors, prior, random(2, 16, 16, 16)),
        ),
        "the PSF": (
            2 * 2 * 24 * 40 * (34 * 40 + 30 * 40 + 30 * 30),
            partial(apply_factors, psf, random(2, 34, 40, 40)),
        ),
        "a window's Cholesky factor": (170**3 / 3, lambda: lapack.cholesky(window.copy())),
        "its triangular solve": (170**2 * 65, lambda: lapack.whiten(factor, cross.copy())),
        "a window of smooth data: its factor": (672**3 / 3, lambda: lapack.cholesky(large.copy())),
        "its solve": (672**2 * 513, lambda: lapack.whiten(large_factor, large_cross.copy())),
    }
    print(f"  GEMM of order 1500: {peak:.0f} GFLOP/s")
    for name, case in cases.items():
        print(f"  {name}: {(own := rate(*case)):.0f} GFLOP/s, {own / peak:.0%}")
