"""Short dense references, written from the equations and sharing no code with the package."""

import numpy as np
from scipy import linalg, optimize, sparse, spatial, stats

SIGMAS = np.sqrt(8 * np.log(2))


def s_values(chances):
    """Each voxel's mean chance of a wrong sign, over the voxels that are at least as sure."""
    return np.array([chances[chances <= chance].mean() for chance in chances])


def correlation(voxels, voxel_mm, fwhm_mm):
    scaled = 2 * voxels * np.asarray(voxel_mm) / np.maximum(np.broadcast_to(fwhm_mm, 3), 1e-9)
    halvings = spatial.distance.cdist(scaled, scaled, "sqeuclidean")
    return np.exp2(-halvings, out=np.zeros_like(halvings), where=halvings < 60)


def psf(voxels, sources, voxel_mm, fwhm_mm):
    out = np.ones((len(voxels), len(sources)))
    for axis, sigma in enumerate(np.broadcast_to(fwhm_mm, 3) / np.asarray(voxel_mm) / SIGMAS):
        radius, lag = round(3 * sigma), voxels[:, None, axis] - sources[None, :, axis]
        taps = np.exp(-0.5 * (np.arange(-radius, radius + 1) / max(sigma, 1e-9)) ** 2)
        out *= np.where(abs(lag) <= radius, taps[(lag + radius).clip(0, 2 * radius)], 0) / taps.sum()
    return out


class SpatialModel:
    """The unreduced model, voxel by voxel. θ lives on the image and a margin as wide as the PSF."""

    def __init__(self, grid, psf_fwhm_mm, weights):
        self.grid, self.weights, self.voxels = grid, weights, np.argwhere(grid.mask)
        margin = np.round(3 * np.divide(psf_fwhm_mm, grid.voxel_mm) / SIGMAS).astype(int)
        sources = np.argwhere(np.ones(grid.shape + 2 * margin)) - margin
        blur = psf(self.voxels, sources, grid.voxel_mm, psf_fwhm_mm)
        self.sources, self.blur = sources[blur.any(axis=0)], sparse.csr_array(blur[:, blur.any(axis=0)])
        self.inside = (self.voxels[:, None] == self.sources[None]).all(axis=2).argmax(axis=1)

    def prior(self, component):
        nearest = self.sources.clip(0, np.array(self.grid.shape) - 1)
        g = self.weights[component.weight][tuple(nearest.T)]
        return g[:, None] * correlation(self.sources, self.grid.voxel_mm, component.fwhm_mm) * g

    def in_data(self, component):
        if component.weight != "noise":
            return self.blur @ self.prior(component) @ self.blur.T
        sd = self.weights["noise"][self.grid.mask]
        return np.outer(sd, sd) * correlation(self.voxels, self.grid.voxel_mm, component.fwhm_mm)

    def white(self, variance):
        return np.diag(variance * self.weights["noise"][self.grid.mask] ** 2)

    def covariance(self, components, floor):
        return self.white(floor) + sum(c.variance * self.in_data(c) for c in components)

    def posterior(self, effect, components, floor):
        """Mean and covariance of θ over the mask."""
        prior = sum(c.variance * self.prior(c) for c in components if c.weight != "noise")
        seen = self.blur @ prior
        noise = self.covariance([c for c in components if c.weight == "noise"], floor)
        root = linalg.cholesky(self.blur @ seen.T + noise, lower=True)
        gain = linalg.solve_triangular(root, seen[:, self.inside], lower=True)
        mean = gain.T @ linalg.solve_triangular(root, effect, lower=True)
        return mean, prior[np.ix_(self.inside, self.inside)] - gain.T @ gain


def maximise(known, components, second_moment, draws, start):
    """Non-negative weights by a generic optimiser, polished by a root finder, and the likelihood there."""
    components = np.array(components)

    def cost(h):
        covariance = known + np.tensordot(h, components, 1)
        inverse = np.linalg.inv(covariance)
        slope = inverse - inverse @ second_moment @ inverse
        value = np.linalg.slogdet(2 * np.pi * covariance)[1] + np.vdot(inverse, second_moment)
        return draws * value / 2, draws * np.tensordot(components, slope, 2) / 2

    options = {"ftol": 1e-15, "gtol": 1e-9}
    h = optimize.minimize(cost, start, jac=True, bounds=[(0, None)] * len(start), options=options).x
    free = h > 0

    def slope(values):
        h[free] = values
        return cost(h)[1][free]

    h[free] = optimize.root(slope, h[free], tol=1e-13).x
    return h, -cost(h)[0]


def log_density(values, covariance):
    return stats.multivariate_normal(cov=covariance).logpdf(values)


def hierarchy(y, designs, covariances, prior=None):
    """Log evidence, means and covariances of every level, from the joint normal of all errors and parameters."""
    sizes = [design.shape[1] for design in designs]
    starts = np.r_[0, np.cumsum(sizes)]
    maps = [np.eye(starts[-1])[starts[-2] :]]
    for level in range(len(designs) - 2, -1, -1):
        maps.insert(0, designs[level + 1] @ maps[0] + np.eye(starts[-1])[starts[level] : starts[level + 1]])
    x, random = designs[0] @ maps[0], starts[-2] if prior is None else starts[-1]
    spread = linalg.block_diag(np.empty((0, 0)), *covariances[1:], *([] if prior is None else [prior[1]]))
    centre = np.r_[np.zeros(starts[-2]), np.zeros(sizes[-1]) if prior is None else prior[0]]
    z, flat, y = x[:, :random], x[:, random:], y - x @ centre
    inverse = np.linalg.inv(covariances[0] + z @ spread @ z.T)
    top = np.linalg.inv(flat.T @ inverse @ flat)
    p = inverse - inverse @ flat @ top @ flat.T @ inverse
    evidence = np.linalg.slogdet(inverse)[1] + np.linalg.slogdet(top)[1] - y @ p @ y
    evidence = (evidence - (len(y) - len(top)) * np.log(2 * np.pi)) / 2
    mean = centre + np.r_[spread @ z.T @ p @ y, top @ flat.T @ inverse @ y]
    cross = -spread @ z.T @ inverse @ flat @ top
    cov = np.block([[spread - spread @ z.T @ p @ z @ spread, cross], [cross.T, top]])
    return evidence, [m @ mean for m in maps], [m @ cov @ m.T for m in maps]
