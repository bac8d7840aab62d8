"""The result of an analysis, in memory and as a folder."""

import csv
import json
import os
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

import nibabel as nib
import numpy as np

from stpeb._version import __version__
from stpeb.errors import Alert, InputError, public
from stpeb.io.folders import MESH, SUMMARY, file_names, map_stem, recover_all
from stpeb.io.images import Source, Space
from stpeb.io.imported.model import ImportedModel
from stpeb.io.meshes import Hemispheres, load_gifti
from stpeb.io.opening import open_image, with_meshes
from stpeb.io.sidecars import read_json
from stpeb.io.surfaces import SurfaceSpace
from stpeb.io.tables import Table
from stpeb.spelling import in_callers_words
from stpeb.workflows.maps import cluster_columns

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure

FORMAT_VERSION = 2  # of a result on a surface; a volume's has version 1


class UnknownContrastError(InputError, KeyError):
    """Programs may catch it as the `KeyError` of a lookup by name."""

    __str__ = InputError.__str__


@dataclass(frozen=True, eq=False, repr=False)
class Result:
    """Maps, and how they were made. In a notebook it shows its main figures and tables.

    Attributes
    ----------
    maps
        ``maps[contrast][stat]`` is an image of the input's kind, zero outside the mask: NIfTI, CIFTI or GIFTI. With a
        GIFTI file for each hemisphere it is a named pair, ``left`` and ``right``.
    mask
        The voxels that were analysed.
    summary
        What ``fit.json`` holds.
    images
        Images that belong to no contrast, such as ``background``, a group's ``count`` and a surface's ``midthickness``.
    """

    maps: Mapping[str, Mapping[str, Any]]
    mask: Any
    summary: dict[str, Any]
    images: Mapping[str, Any]
    _design: Mapping[str, np.ndarray]

    @property
    def design(self) -> "pd.DataFrame":
        """The design matrix, one row a scan."""
        import pandas as pd

        return pd.DataFrame(dict(self._design))

    @public
    def clusters(self, contrast: str | None = None) -> "pd.DataFrame":
        """The clusters of increases, largest first, each with its most probable voxel.

        They are where the PPM is above 0.95, or the ``probability`` that was given to `ppm`.

        Parameters
        ----------
        contrast
            Its name, which may be left out if there is only one.
        """
        import pandas as pd

        name = self._named(contrast, needing="ppm")
        return pd.DataFrame(self.summary["contrasts"][name]["clusters"], columns=list(table_columns(self, name)))

    @public
    def peaks(self, contrast: str | None = None) -> "pd.DataFrame":
        """The table for a paper: clusters of increases and then of decreases, with up to four peaks in each.

        A decrease is an effect under −γ, and its ``probability`` is that of being so.

        Parameters
        ----------
        contrast
            Its name, which may be left out if there is only one.
        """
        import pandas as pd

        from stpeb.workflows.peak_table import peak_columns, peak_rows
        from stpeb.workflows.scenes import Opened

        opened = Opened(self)
        name = self._named(contrast, needing="ppm")
        return pd.DataFrame(peak_rows(opened, opened.findings(name)), columns=list(peak_columns(self, name)))

    @public
    def plot(
        self,
        contrast: str | None = None,
        kind: str = "effect",
        *,
        background: Any = None,
        figure: "Figure | None" = None,
    ) -> "Figure":
        """One of the report's figures, 180 mm wide. A notebook shows it; a script can ``savefig`` it in any format.

        Parameters
        ----------
        contrast
            Its name, which may be left out if there is only one.
        kind
            ``effect``: the effect on the anatomy, fading with its probability, with the clusters outlined.
            ``glass``: the clusters in a glass brain. ``three-way``: what is activated, deactivated, or smaller than γ.
            ``signs``: where the effect's sign is sure, whatever γ. ``uncertainty``: the posterior sd, and classical z.
        background
            Other anatomy than the result's: an image, ``"mni"``, or ``"mean"`` for the mean scan.
        figure
            An empty matplotlib figure to draw in. For a window, give ``pyplot.figure()``, and call ``pyplot.show()``.

        Examples
        --------
        >>> result.plot("places", "glass").savefig("places.pdf")  # doctest: +SKIP
        """
        from stpeb.workflows.display import Display
        from stpeb.workflows.reporting import figure_of

        name = self._named(contrast, needing="z")
        return figure_of(Display.read(background, None, opened_mask(self)).applied_to(self), name, kind, figure)

    def _named(self, contrast: str | None, needing: str) -> str:
        usable = [name for name, maps in self.maps.items() if needing in maps]
        if contrast in usable or (contrast is None and len(usable) == 1):
            return contrast or usable[0]
        if not usable or contrast in self.maps:
            raise UnknownContrastError(
                "Under a flat prior an F contrast has no PPM. Use a spatial prior, or its z map."
            )
        cause = "has several contrasts" if contrast is None else f"has no contrast {contrast!r}"
        raise UnknownContrastError(f"The result {cause}. Give `contrast` one of: {', '.join(usable)}.")

    def __repr__(self) -> str:
        return f"<stpeb.Result: {', '.join(self.maps)}; {self.summary['voxels']['analysed']:,} voxels>"

    def _repr_html_(self) -> str:
        from stpeb.workflows.reporting import notebook_view

        return notebook_view(self)

    @public
    def save(self, out: str | os.PathLike, *, report: bool = True, overwrite: bool = False, prefix: str = "") -> Path:
        """Write the result folder, whole or not at all, and return its path.

        Parameters
        ----------
        out
            The folder. It is made if need be, and files in it that are no part of a result are left alone.
        report
            Whether to write ``report.html`` and ``figures/``.
        overwrite
            Whether to replace a result that is there.
        prefix
            Starts each file's name, so that several results can share a folder.
        """
        from stpeb.workflows.writing import write_result

        write_result(self, Path(out), report, overwrite, prefix)
        return Path(out)


def table_columns(result: Result, contrast: str) -> tuple[str, ...]:
    """Of a contrast's table of clusters."""
    return cluster_columns(
        on_surface=not isinstance(result.mask, nib.Nifti1Image),
        labelled="atlas" in result.images,
        has_signs="signlogp" in result.maps[contrast],
    )


def each_file(image: Any) -> list[Any]:
    """The images that a map is stored as."""
    return list(image) if isinstance(image, Hemispheres) else [image]


def new_result(
    space: Space,
    maps: Mapping[str, Mapping[str, Any]],
    mask: np.ndarray,
    summary: dict[str, Any],
    images: dict[str, Any],
    design: Mapping[str, np.ndarray],
) -> Result:
    """One on a surface keeps its meshes, so that it can be shown and thresholded without them."""
    if isinstance(space, SurfaceSpace):
        summary = summary | {"format_version": FORMAT_VERSION}
        images = images | ({MESH: space.meshes()} if space.shapes else {})
    return Result(maps, space.image(mask), summary, images, design)


def meshes_of(result: Result) -> list[Any]:
    return each_file(result.images[MESH]) if MESH in result.images else []


def opened_mask(result: Result) -> Source:
    """Its space is the result's."""
    mask = open_image(result.mask, "mask", [])
    with_meshes(mask, meshes_of(result), [])
    return mask


@public
def load(source: str | os.PathLike) -> Result:
    """Open a stored result. Its images are read when they are used.

    Parameters
    ----------
    source
        The result's folder or, where several share one, its ``fit.json``.
    """
    path = Path(source)
    if path.is_dir():
        recover_all(path)
        found = [path / SUMMARY] if (path / SUMMARY).is_file() else sorted(path.glob(f"*_{SUMMARY}"))
        if len(found) != 1:
            cause = f"holds {len(found)} results" if found else f"has no {SUMMARY}, so is no finished result"
            raise InputError(f"{path} {cause}. Give the folder or the {SUMMARY} of one.")
        path = found[0]
    elif path.is_file() and path.suffix != ".json":
        raise InputError(f"{path} is not a result's {SUMMARY}. Give the result's folder.")
    summary, prefix = read_json(path, []), path.name.removesuffix(SUMMARY)
    if summary.get("format") not in ("stpeb-fit", "stpeb-group"):
        raise InputError(f"{path} is not a result of stpeb. Give a folder that stpeb fit or group wrote.")
    if summary.get("format_version") not in range(1, FORMAT_VERSION + 1):
        raise InputError(
            f"{path} has format {summary.get('format_version')}, and this stpeb reads up to {FORMAT_VERSION}. Upgrade "
            "stpeb."
        )

    def image(stem: str) -> Any:
        paths = [path.with_name(prefix + name) for name in file_names(stem, files)]
        if paths[0].suffix != ".gii":
            return open_image(paths[0], "result's image", []).image
        found = [load_gifti(one, "result's image")[0] for one in paths]
        return Hemispheres(*found) if len(found) == 2 else found[0]

    try:
        files = summary.pop("files")
        maps = {name: {s: image(map_stem(name, s)) for s in files["maps"][name]} for name in summary["contrasts"]}
        images = {name: image(name) for name in files["images"]}
        with path.with_name(f"{prefix}design.tsv").open(encoding="utf-8", newline="") as file:
            header, *rows = csv.reader(file, delimiter="\t")
        design = dict(zip((re.sub("^'(?=[=+@-])", "", name) for name in header), np.array(rows, float).T, strict=True))
    except InputError:
        raise
    except (OSError, KeyError, TypeError, ValueError, AttributeError) as error:
        raise InputError(f"The result {path} is damaged ({error!r}). Restore it, or fit again.") from None
    return Result(maps, image("mask"), summary, images, design)


def pick_contrast(result: Result, name: str | None, option: str, source: Any, needing: str = "effect") -> str:
    """The named one of the contrasts that have the map ``needing``; or the only one, with t before F."""
    usable = [own for own, maps in result.maps.items() if needing in maps]
    usual = [own for own in usable if "effect" in result.maps[own]] or usable
    if name in usable or (name is None and len(usual) == 1):
        return name or usual[0]
    if not usable:
        raise InputError(f"{source} has only F contrasts, which have no effect size. Fit it with a t contrast.")
    kind = "t contrast" if needing == "effect" else "PPM of a contrast"
    cause = "has several contrasts" if name is None else f"has no {kind} '{name}'"
    raise InputError(f"{source} {cause}. Give {option} one of: {', '.join(usable)}.")


def new_summary(kind: str, notes: Sequence[str], **content: Any) -> dict[str, Any]:
    summary = {"format": f"stpeb-{kind}", "format_version": 1, "stpeb_version": __version__, **content}
    add_notes(summary, notes)
    return plain(summary)


def add_notes(summary: dict[str, Any], notes: Sequence[str]) -> None:
    """``repairs`` lists them all, and ``warnings`` those that may have changed the result."""
    summary.setdefault("warnings", []).extend(in_callers_words(str(note)) for note in notes if isinstance(note, Alert))
    summary.setdefault("repairs", []).extend(in_callers_words(str(note)) for note in notes)


def drop_notes(summary: dict[str, Any], beginnings: Sequence[str]) -> None:
    """Those that begin so. The lists are new ones, so a result that shared them is left alone."""
    for key in ("warnings", "repairs"):
        summary[key] = [note for note in summary.get(key, ()) if not note.startswith(tuple(beginnings))]


def plain(value: Any) -> Any:
    """``value`` as JSON would give it back."""
    return json.loads(json.dumps(value, default=lambda item: item.tolist()))


def name_of(value: Any) -> Any:
    """How an input is recorded among the options."""
    if isinstance(value, list | tuple):
        return [name_of(item) for item in value]
    if isinstance(value, ImportedModel | Table):
        return value.source
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    if value is None or isinstance(value, str | int | float | np.number):
        return value
    return f"<{type(value).__name__}>"
