"""The inputs' responses over time in a two-level model (Friston 2002 section 2).

The coefficient of each basis function has its own variance between subjects, by which it is shrunk towards the group's.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from stpeb.cluster.runtime import Runtime, task
from stpeb.flame.estimates import Block, Estimates, Maps
from stpeb.flame.methods import IndependentInputs
from stpeb.geometry.interface import Geometry
from stpeb.io.opening import open_image
from stpeb.io.scratch import Scratch, read_all
from stpeb.workflows.group.blocks import BLOCK_VALUES
from stpeb.workflows.group.cohort import Cohort
from stpeb.workflows.group.design import GroupDesign
from stpeb.workflows.group.models import Method


class ResponseModel:
    """Reads the coefficients of a cohort of results, over the voxels of ``grid``."""

    def __init__(self, runtime: Runtime, cohort: Cohort, design: GroupDesign, method: Method, grid: Geometry) -> None:
        assert cohort.responses is not None
        self._runtime, self._grid, self._space, count = runtime, grid, cohort.space, len(cohort.names)
        self._model = IndependentInputs("fixed" if method.name == "fixed" else "peb", design.groups, keeps_noise=False)
        self._functions = len(cohort.responses.basis["curves"])
        needed_bytes = 8.0 * count * self._functions * grid.size
        self._stores = Scratch(needed_bytes), Scratch(needed_bytes)
        for images, unit in zip(cohort.responses.images, cohort.divisors, strict=True):
            for store, image, divisor in zip(self._stores, images, (unit, unit**2), strict=True):
                for volume in open_image(image, "response", []).volumes():
                    store.append(volume[grid.mask] / divisor)

    def _blocks(self, voxels: np.ndarray) -> list[Block]:
        """One for each basis function."""
        effects, variances = (
            read_all([store], voxels).reshape(-1, self._functions, len(voxels)).T for store in self._stores
        )
        effects = np.where(variances > 0, effects, np.nan)
        return [
            Block(voxels, effects[:, k], variances[:, k], None, variances[:, k] > 0) for k in range(self._functions)
        ]

    def _analysed(self, voxels: np.ndarray) -> list[Estimates]:
        model, runtime = self._runtime.put(self._model), self._runtime
        return runtime.gather(
            [task(IndependentInputs.analyse, model, runtime.put(one)) for one in self._blocks(voxels)]
        )

    def at(self, positions_mm: Sequence[Sequence[float]], name: str) -> list[dict[str, Any]]:
        """A contrast's coefficients at some places, and each input's: as it was given, and shrunken."""
        found, every = [], self._space.positions_mm(self._grid.indices)
        for position in positions_mm:
            voxel = np.linalg.norm(every - position, axis=1).argmin(keepdims=True)
            fits = self._analysed(voxel)
            if not all(len(one.voxels) for one in fits):
                continue
            maps, given = (
                [fit.contrasts[name] for fit in fits],
                np.array([one.effects[0] for one in self._blocks(voxel)]),
            )
            row = {"position_mm": position, "dof": min(own["dof"][0] for own in maps)}
            row |= {stat: [own[stat][0] for own in maps] for stat in ("effect", "variance")}
            row["inputs"] = [None if np.isnan(own).any() else own for own in given.T]
            for stat in ("subjects_postmean", "subjects_postsd") if self._model.method == "peb" else ():
                row[stat] = np.transpose([fit.images[stat][:, 0] for fit in fits])
            found.append(row)
        return found

    def maps(self, names: Sequence[str]) -> dict[str, Maps]:
        """Each contrast's coefficients. The first also has the inputs' shrunken ones, each input's together."""
        count, size = self._model.count, self._grid.size
        self._runtime.require_memory(4 * count * self._functions * (size + 2 * self._grid.mask.size), "the responses")
        effects, variances = np.zeros((2, len(names), self._functions, size), np.float32)
        subjects, step = np.zeros((count, self._functions, size), np.float32), max(BLOCK_VALUES // count, 64)
        with self._runtime.bar("Responses", size, "voxel") as bar:
            for start in range(0, size, step):
                for k, fit in enumerate(self._analysed(voxels := np.arange(start, min(start + step, size)))):
                    effects[:, k, fit.voxels] = [fit.contrasts[name]["effect"] for name in names]
                    variances[:, k, fit.voxels] = [fit.contrasts[name]["variance"] for name in names]
                    subjects[:, k, fit.voxels] = fit.images["subjects_postmean"]
                bar.update(len(voxels))
        maps = {name: {"response": effects[k], "responsevariance": variances[k]} for k, name in enumerate(names)}
        maps[names[0]]["subjectsresponse"] = subjects.reshape(-1, size)
        return maps

    def close(self) -> None:
        for store in self._stores:
            store.close()
