"""The result of an analysis, in memory and as a folder."""

import json
import os
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any

import nibabel as nib
import numpy as np

from stpeb.io.folders import SUMMARY, staged

if TYPE_CHECKING:
    import pandas as pd

FORMAT_VERSION = 1


@dataclass(frozen=True, eq=False, repr=False)
class Result:
    """Maps, and how they were made.

    Attributes
    ----------
    maps
        ``maps[contrast][stat]`` is a NIfTI image on the input's grid, zero outside the mask.
    mask
        The voxels that were analysed.
    summary
        What ``fit.json`` holds.
    """

    maps: Mapping[str, Mapping[str, nib.Nifti1Image]]
    mask: nib.Nifti1Image
    summary: dict[str, Any]
    _design: Mapping[str, np.ndarray]
    _background: nib.Nifti1Image
    _extra_images: Mapping[str, nib.Nifti1Image] = field(default_factory=dict)

    @property
    def design(self) -> "pd.DataFrame":
        """The design matrix, one row a scan."""
        import pandas as pd

        return pd.DataFrame(dict(self._design))

    def __repr__(self) -> str:
        return f"<stpeb.Result: {', '.join(self.maps)}; {self.summary['voxels']['analysed']:,} voxels>"

    def save(self, out: str | os.PathLike, *, report: bool = True, overwrite: bool = False) -> Path:
        """Write the result folder, whole or not at all, and return its path."""
        with staged(Path(out), overwrite) as folder:
            for contrast, maps in self.maps.items():
                for stat, image in maps.items():
                    nib.save(image, folder / f"contrast-{contrast}_stat-{stat}_statmap.nii.gz")
            for name, image in {"mask": self.mask, **self._extra_images}.items():
                nib.save(image, folder / f"{name}.nii.gz")
            matrix, header = np.column_stack(list(self._design.values())), "\t".join(self._design)
            np.savetxt(folder / "design.tsv", matrix, "%.10g", "\t", header=header, comments="", encoding="utf-8")
            text = json.dumps(self.summary, indent=2, ensure_ascii=False, allow_nan=False)
            (folder / SUMMARY).write_text(text + "\n", encoding="utf-8")
            if report:
                from stpeb.report.page import render

                page = render(self.maps, self.mask, self._background, self._design, self.summary)
                (folder / "report.html").write_text(page, encoding="utf-8")
        return Path(out)


def plain(value: Any) -> Any:
    """``value`` as JSON would give it back."""
    return json.loads(json.dumps(value, default=lambda item: item.tolist()))


def name_of(value: Any) -> Any:
    """How an input is recorded among the options."""
    if isinstance(value, list | tuple):
        return [name_of(item) for item in value]
    if value is None or isinstance(value, str | os.PathLike):
        return value and str(value)
    return f"<{type(value).__name__}>"
