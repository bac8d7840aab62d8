"""The solver's windows against exact solutions. docs/validation.md has the results.

python scripts/check_spatial.py
"""

import numpy as np
import studies
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, cg
from threadpoolctl import threadpool_limits

from stpeb.cluster.runtime import Runtime
from stpeb.operators.gaussian import correlation
from stpeb.spatial.contrast import Contrast
from stpeb.spatial.model import NOISE, WHITE_FLOOR
from stpeb.spatial.noise.variance import NoiseImages
from stpeb.spatial.regions import JointSolver
from stpeb.spatial.results import SpatialFit
from stpeb.spatial.setup import Settings, Setup, prepare
from stpeb.spatial.tilings.volume.field import VolumeField
from stpeb.workflows.fit.experiment import DesignOptions
from stpeb.workflows.fit.study import Study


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
    return fit.chance * volume.spread(volume.psf.T @ (solved / sd))[volume.inner.mask.ravel()] + fit.offset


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


if __name__ == "__main__":
    with threadpool_limits(1):
        joint()
