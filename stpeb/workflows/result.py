"""The result of an analysis, in memory and as a folder."""

import csv
import json
import os
import re
from collections.abc import Iterable, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

import nibabel as nib
import numpy as np

from stpeb._version import __version__
from stpeb.errors import Alert, InputError
from stpeb.io.compression import save_image
from stpeb.io.folders import MESH, SIDES, SUMMARY, file_names, map_stem, recover_all, staged
from stpeb.io.images import Source, Space
from stpeb.io.imported.model import ImportedModel
from stpeb.io.meshes import Hemispheres, load_gifti
from stpeb.io.opening import open_image, with_meshes
from stpeb.io.sidecars import read_json
from stpeb.io.surfaces import SurfaceSpace
from stpeb.io.tables import Table
from stpeb.workflows.maps import cluster_columns

if TYPE_CHECKING:
    import pandas as pd

FORMAT_VERSION = 2  # of a result on a surface; that of a volume has not changed since version 1


@dataclass(frozen=True, eq=False, repr=False)
class Result:
    """Maps, and how they were made.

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

    def clusters(self, contrast: str) -> "pd.DataFrame":
        """The PPM's clusters, largest first, each with its most probable voxel."""
        import pandas as pd

        return pd.DataFrame(self.summary["contrasts"][contrast]["clusters"], columns=list(self._cluster_columns))

    @property
    def _cluster_columns(self) -> tuple[str, ...]:
        return cluster_columns(on_surface=not isinstance(self.mask, nib.Nifti1Image))

    def __repr__(self) -> str:
        return f"<stpeb.Result: {', '.join(self.maps)}; {self.summary['voxels']['analysed']:,} voxels>"

    def save(self, out: str | os.PathLike, *, report: bool = True, overwrite: bool = False, prefix: str = "") -> Path:
        """Write the result folder, whole or not at all, and return its path. ``prefix`` starts each file's name."""
        if not re.fullmatch(r"[\w+-]*", prefix):
            raise InputError(f"The prefix {prefix!r} cannot start a file name. Use letters, digits, _ and -.")
        listing: dict[str, Any] = {
            "maps": {name: list(own) for name, own in self.maps.items()},
            "images": list(self.images),
        }
        if not isinstance(self.mask, nib.Nifti1Image):
            listing["form"] = _form(
                self.mask, ".dscalar.nii" if isinstance(self.mask, nib.Cifti2Image) else ".func.gii"
            )
            listing["mesh_form"] = _form(self.images.get(MESH), ".surf.gii")
        stems = {map_stem(name, stat): image for name, own in self.maps.items() for stat, image in own.items()}
        files = {
            name: one
            for stem, image in (stems | {"mask": self.mask, **self.images}).items()
            for name, one in zip(file_names(stem, listing), _each(image), strict=True)
        }
        with staged(Path(out), overwrite, prefix) as folder:
            with ThreadPoolExecutor(2) as pool:
                list(pool.map(save_image, files.values(), (folder / (prefix + name) for name in files)))
            _write_table(folder / f"{prefix}design.tsv", self._design, zip(*self._design.values(), strict=True))
            for name, contrast in self.summary["contrasts"].items():
                if "clusters" in contrast:
                    rows = (row.values() for row in contrast["clusters"])
                    _write_table(folder / f"{prefix}contrast-{name}_clusters.tsv", self._cluster_columns, rows)
            if report:
                from stpeb.workflows.reporting import report_of

                page = report_of(self)
                (folder / f"{prefix}report.html").write_text(page, "utf-8", "replace")
            text = json.dumps({**self.summary, "files": listing}, indent=2, ensure_ascii=False, allow_nan=False)
            (folder / (prefix + SUMMARY)).write_text(text + "\n", "utf-8", "replace")
        return Path(out)


def _each(image: Any) -> list[Any]:
    return list(image) if isinstance(image, Hemispheres) else [image]


def _form(image: Any, ending: str) -> dict[str, Any]:
    return {"ending": ending, "sides": SIDES if isinstance(image, Hemispheres) else [""]}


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
    return _each(result.images[MESH]) if MESH in result.images else []


def opened_mask(result: Result) -> Source:
    """Its space is the result's."""
    mask = open_image(result.mask, "mask", [])
    with_meshes(mask, meshes_of(result), [])
    return mask


def _write_table(path: Path, header: Iterable[str], rows: Iterable[Iterable[float | str]]) -> None:
    with path.open("w", encoding="utf-8", newline="") as file:
        writer = csv.writer(file, delimiter="\t", lineterminator="\n")
        # A spreadsheet would run a name that starts like a formula.
        writer.writerow("'" + name if name.startswith(("=", "+", "-", "@")) else name for name in header)
        writer.writerows([value if isinstance(value, str) else f"{value:.10g}" for value in row] for row in rows)


def load(source: str | os.PathLike) -> Result:
    """Open a stored result: its folder or, where several share one, its ``fit.json``. Images are read on use."""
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
    summary.setdefault("warnings", []).extend(str(note) for note in notes if isinstance(note, Alert))
    summary.setdefault("repairs", []).extend(map(str, notes))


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
