"""Checks of the spatial method that need its private settings. docs/validation.md has the results.

python scripts/check_spatial.py joint|pooling|oracle
"""

import argparse
from dataclasses import replace
from functools import partial
from unittest import mock

import numpy as np
import studies
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, cg
from threadpoolctl import threadpool_limits

import stpeb
from stpeb.cluster.runtime import Runtime
from stpeb.operators.gaussian import correlation
from stpeb.operators.grid import triple
from stpeb.spatial.contrast import Contrast
from stpeb.spatial.learning.prior import Prior, completed
from stpeb.spatial.model import NOISE, WHITE_FLOOR, Component
from stpeb.spatial.regions import JointSolver
from stpeb.spatial.results import SpatialFit
from stpeb.spatial.setup import NoiseImages, Settings, Setup, prepare
from stpeb.spatial.solver.graph import Reduction
from stpeb.spatial.tilings.volume.field import VolumeField
from stpeb.workflows.demonstration import activations
from stpeb.workflows.fit.experiment import DesignOptions
from stpeb.workflows.fit.study import Study
from stpeb.workflows.simulate import mni_anatomy, simulate_pet


class Problem:
    def __init__(self, images: object, contrasts: str, **keywords: object) -> None:
        others = {name: keywords.pop(name, None) for name in ("scale", "mask", "gm")}
        self.study = Study(images, DesignOptions(contrasts=contrasts, **keywords), **others)
        reading = self.study.read()
        self.grid, self.glm = reading.grid, reading.classical

    def fit(self, **settings: object) -> tuple[Setup, SpatialFit]:
        glm, grey = self.glm, self.study.grey and self.study.grey.volume
        noise = NoiseImages(glm.mean_square, glm.dof, glm.residuals, glm.residual_level)
        setup = prepare(Runtime(), self.grid, Settings(**settings), noise, grey)
        return setup, Contrast(setup, glm.effect[0], glm.variance[0]).fit()


def unreduced_mean(setup: Setup, fit: SpatialFit, effect: np.ndarray) -> np.ndarray:
    """The exact posterior mean of every voxel, by conjugate gradients."""
    grid, sd = setup.grid, fit.weights[NOISE][setup.grid.mask]
    volume = VolumeField(grid, setup.psf_fwhm_mm, fit.components, fit.weights)
    noise = [(c.variance, correlation(grid, c.fwhm_mm)) for c in volume.noise]

    def covariance(x: np.ndarray) -> np.ndarray:
        signal = volume.psf @ volume.spread(volume.psf.T @ (x / sd)) / sd
        return signal + WHITE_FLOOR * x + sum(variance * (d @ x) for variance, d in noise)

    operator = LinearOperator((grid.size,) * 2, covariance, dtype=float)
    solved, failed = cg(
        operator, (effect - fit.set_aside) / sd, rtol=1e-3, M=sparse.diags_array(1 / (1 + fit.prior_variance / sd**2))
    )
    assert not failed
    return volume.spread(volume.psf.T @ (solved / sd))[volume.inner.mask.ravel()] + fit.offset


def joint() -> None:
    """The windows against the joint and the unreduced solutions, on the whole localizer."""
    problem = Problem(**{**studies.localizer(), "contrasts": "places=" + studies.LOCALIZER["places"]})
    effect = problem.glm.effect[0]
    setup, fit = problem.fit()
    print(f"Default windows, unreduced: r = {np.corrcoef(fit.mean, unreduced_mean(setup, fit, effect))[0, 1]:.3f}")
    setup, fit = problem.fit(modes=10)
    exact = JointSolver(setup, Runtime().memory_bytes()).solve(fit, effect, [], 0, 50, keep=True)
    ratio = np.sqrt(np.mean((exact.draws - exact.mean) ** 2 / (fit.conditional_variance + fit.offset_sd**2)))
    print(
        f"10 modes a tile, windows and joint ({exact.modes:,} modes): r = {np.corrcoef(exact.mean, fit.mean)[0, 1]:.3f}"
    )
    print(f"The joint sd is {ratio:.3f} of the windows' (root mean square, 50 draws).")


def pooling() -> None:
    """Energy pooled along grey matter, and by a Gaussian."""
    head = mni_anatomy(3)
    head = replace(head, mask=head.mask & (np.abs(np.arange(head.mask.shape[2]) - 28) < 7))
    truth = sum(head.blob(centre, 14, 3) for centre in ((-36, 24, 12), (-10, -18, 8), (50, -24, 14), (8, -80, 8)))
    scans, design = simulate_pet(head, truth, np.random.default_rng(0), psf_fwhm_mm=0)
    images = {"mask": head.space.image(head.mask), "gm": head.space.image(head.grey)}
    simulated = Problem(scans, "go=task-rest", design=design, **images)
    for name, graph in (("graph", True), ("Gaussian", False)):
        error = simulated.fit(pool_along_grey=graph)[1].mean - truth[head.mask]
        print(f"{name}: RMSE {np.sqrt(np.mean(error**2)):.4f}")


def _told(truth: np.ndarray, width_mm: float, learned: Prior, setup: Setup, reduction: Reduction) -> Prior:
    """A prior of one width whose variance is the square of the ``truth``, which is in units of the noise's sd."""
    learned = completed(learned, setup, reduction)
    weights = {NOISE: learned.weights[NOISE], "truth": np.abs(truth) + 1e-3}
    one = {"standard_errors": np.zeros(1), "covariance": np.zeros((1, 1))}
    known = {"noise": setup.noise, "doubt": 0.0, "chance": 1.0, "set_aside": 0.0, "offset": 0.0, "offset_sd": 0.0}
    return replace(learned, components=(Component("truth", triple(width_mm)),), weights=weights, **one, **known)


def oracle() -> None:
    """What the demo finds, and what its solver finds when told the true local variance."""
    result = stpeb.demo(None, quiet=True)
    print("learned:", result.summary["simulation"])
    noise_sd = np.sqrt(result.maps["task"]["variance"].get_fdata()[result.mask.get_fdata() > 0].mean())
    for width_mm in (4, 8, 16):
        told = partial(_told, activations(mni_anatomy()) / noise_sd, width_mm)
        with mock.patch("stpeb.spatial.contrast.completed", told):
            print(f"told, {width_mm} mm:", stpeb.demo(None, quiet=True).summary["simulation"], flush=True)


if __name__ == "__main__":
    checks = {check.__name__: check for check in (joint, pooling, oracle)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("check", choices=checks)
    with threadpool_limits(1):
        checks[parser.parse_args().check]()
