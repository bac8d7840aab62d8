"""Each level's parameters given the data and the hyperparameters."""

from collections.abc import Sequence

import numpy as np
from scipy import sparse

from stpeb.hierarchy.model import Collapsed


class Conditional:
    """The posterior at ``values``.

    ``designs`` lead from each level's parameters to those below. ``top`` (top parameters, flat parameters) turns
    the coefficients of the model's flat columns into the top level's parameters. A known prior on those is one more
    level of the ``model``.
    """

    def __init__(
        self, model: Collapsed, designs: Sequence[sparse.csr_array], top: np.ndarray, values: np.ndarray
    ) -> None:
        self.model, self.solution = model, model.solve(values)
        self._paths: list[dict[int, sparse.csr_array]] = []
        self._priors, self._crosses, self._globals = [], [], []
        covariances = [None] + [e.covariance(h) for e, h in zip(model.levels[1:], model.split(values)[1:], strict=True)]
        for level, design in enumerate(designs):
            size = design.shape[1]
            paths, path = {}, sparse.eye_array(size, format="csr")
            for above in range(level + 1, len(model.levels)):
                paths[above] = path
                path = path @ designs[above] if above < len(designs) else path
            prior, cross = sparse.csr_array((size, size)), sparse.csr_array((size, len(model.design)))
            for above in range(level + 1, model.n_local):
                prior += paths[above] @ covariances[above] @ paths[above].T
                cross += paths[above] @ covariances[above] @ model.levels[above].path.T
            direct = [
                paths[above].toarray() if above in paths else np.zeros((size, model.levels[above].path.shape[1]))
                for above in range(model.n_local, len(model.levels))
            ]
            self._paths.append(paths)
            self._priors.append(prior)
            self._crosses.append(cross)
            self._globals.append(np.hstack([*direct, path @ top]))

    def means(self, columns: np.ndarray) -> list[np.ndarray]:
        """For each level, (parameters, columns)."""
        means, alpha = self.model.project(self.solution, columns)
        return [cross @ alpha + direct @ means for cross, direct in zip(self._crosses, self._globals, strict=True)]

    def covariances(self) -> list[np.ndarray]:
        out, precision = [], self.model.local_precision(self.solution) if self.model.n_local > 1 else None
        for prior, cross, direct in zip(self._priors, self._crosses, self._globals, strict=True):
            lever = direct - cross @ self.solution.weighted
            local = prior - cross @ precision @ cross.T if cross.nnz else prior
            out.append(lever @ self.solution.posterior @ lever.T + local.toarray())
        return out

    def variances(self, rows: np.ndarray, level: int) -> np.ndarray:
        """Those of the contrasts ``rows`` (contrasts, parameters) at one level, without forming its covariance."""
        weights = sparse.csr_array(rows)
        cross = weights @ self._crosses[level]
        lever = weights @ self._globals[level] - cross @ self.solution.weighted
        local = (weights @ self._priors[level]).multiply(weights).sum(axis=1)
        if cross.nnz:
            local -= (cross @ self.model.local_precision(self.solution)).multiply(cross).sum(axis=1)
        return local + ((lever @ self.solution.posterior) * lever).sum(axis=1)

    def slopes(self, y: np.ndarray) -> list[np.ndarray]:
        """∂E[θ | y]/∂h for each level, (parameters, hyperparameters), for one voxel's y."""
        alpha = self.model.project(self.solution, y[:, None])[1][:, 0]
        pushed = [(k, q @ (e.path.T @ alpha)) for k, e in enumerate(self.model.levels) for q in e.components]
        slopes = [-m for m in self.means(np.column_stack([self.model.levels[k].path @ v for k, v in pushed]))]
        for slope, paths in zip(slopes, self._paths, strict=True):
            for column, (k, v) in enumerate(pushed):
                if k in paths:
                    slope[:, column] += paths[k] @ v
        return slopes

    def top_estimator(self, contrast: np.ndarray) -> tuple[np.ndarray, float, np.ndarray]:
        """The weights over observations that estimate a top-level contrast, its variance, and ∂variance/∂h."""
        own = self._globals[-1].T @ contrast
        weights = self.solution.weighted @ self.solution.posterior @ own
        slopes = [(a := e.path.T @ weights) @ (q @ a) for e in self.model.levels for q in e.components]
        return weights, float(own @ self.solution.posterior @ own), np.array(slopes)
