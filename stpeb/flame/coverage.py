"""The voxels in which enough inputs are present for a design, whichever contrasts are asked of it."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from stpeb.flame.design import VarianceGroup
from stpeb.flame.mixed import Inputs


@dataclass(frozen=True, eq=False)
class Coverage:
    """``subjects`` (inputs,) are numbers from 0. With ``needs_residuals``, each group has a variance to fit."""

    groups: Sequence[VarianceGroup]
    subjects: np.ndarray
    needs_residuals: bool

    def suffices(self, present: np.ndarray) -> np.ndarray:
        """(voxels,) from (voxels, inputs): whether all of the design can be estimated.

        The exception is a regressor of one subject alone, which may be absent with that subject.
        """
        enough = np.ones(len(present), bool)
        partial = np.flatnonzero(~present.all(axis=1))
        for group in self.groups if len(partial) else ():
            here = present[np.ix_(partial, group.members)]
            count, rank = group.basis.shape
            dof = Inputs(group.basis, np.zeros(here.shape), np.zeros(here.shape), here).dof
            lost_rank = rank - (here.sum(axis=1) - dof)
            absent_subjects = (here @ self._subject_regressors(group) == 0).sum(axis=1)
            enough[partial] &= lost_rank <= absent_subjects
            if self.needs_residuals and count > rank:
                enough[partial] &= dof > 0
        return enough

    def _subject_regressors(self, group: VarianceGroup) -> np.ndarray:
        """(members, some subjects): the indicators of those whose mean the group's design fits."""
        subjects = self.subjects[group.members]
        indicators = (subjects[:, None] == np.unique(subjects)).astype(float)
        unexplained = indicators.sum(axis=0) - ((group.basis.T @ indicators) ** 2).sum(axis=0)
        return indicators[:, unexplained < 1e-6]


def shared_voxels(testable: Mapping[str, np.ndarray]) -> tuple[np.ndarray, dict[str, int]]:
    """The voxels (voxels,) where every contrast is ``testable``, and how many of the others' each one rules out."""
    by_any = np.any(list(testable.values()), axis=0)
    ruled_out = {name: int((by_any & ~voxels).sum()) for name, voxels in testable.items()}
    return np.all(list(testable.values()), axis=0), ruled_out
