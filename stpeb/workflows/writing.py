"""Writing a result's folder."""

import csv
import json
import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from copy import copy
from pathlib import Path
from typing import Any

import nibabel as nib

from stpeb.errors import InputError
from stpeb.io.compression import save_image
from stpeb.io.folders import FIGURES, MESH, SIDES, SUMMARY, file_names, map_stem, path_of, staged
from stpeb.io.meshes import Hemispheres
from stpeb.workflows.peak_table import peak_columns, peak_rows
from stpeb.workflows.result import Result, each_file, table_columns
from stpeb.workflows.scenes import Opened


def write_result(result: Result, out: Path, report: bool, overwrite: bool, prefix: str) -> None:
    if not re.fullmatch(r"[\w+-]*", prefix):
        raise InputError(f"The prefix {prefix!r} cannot start a file name. Use letters, digits, _ and -.")
    listing: dict[str, Any] = {
        "maps": {name: list(own) for name, own in result.maps.items()},
        "images": list(result.images),
    }
    if not isinstance(result.mask, nib.Nifti1Image):
        ending = ".dscalar.nii" if isinstance(result.mask, nib.Cifti2Image) else ".func.gii"
        listing |= {"form": _form(result.mask, ending), "mesh_form": _form(result.images.get(MESH), ".surf.gii")}
    stems = {map_stem(name, stat): image for name, own in result.maps.items() for stat, image in own.items()}
    images = {
        name: one
        for stem, image in (stems | {"mask": result.mask, **result.images}).items()
        for name, one in zip(file_names(stem, listing), each_file(image), strict=True)
    }
    with _keeping_names(images.values()), staged(out, overwrite, prefix) as folder:
        opened = Opened(result)
        listing["tables"] = _write_tables(opened, folder, prefix)
        if report:
            listing["figures"] = _write_report(opened, folder, prefix)
        with ThreadPoolExecutor(2) as pool:
            list(pool.map(save_image, images.values(), (folder / (prefix + name) for name in images)))
        text = json.dumps({**result.summary, "files": listing}, indent=2, ensure_ascii=False, allow_nan=False)
        (folder / (prefix + SUMMARY)).write_text(text + "\n", "utf-8", "replace")


@contextmanager
def _keeping_names(images: Iterable[Any]) -> Iterator[None]:
    """nibabel names an image after the file that it was last saved to, which here is about to move."""
    before = [(image, {kind: copy(holder) for kind, holder in image.file_map.items()}) for image in images]
    try:
        yield
    finally:
        for image, file_map in before:
            image.file_map = file_map


def _form(image: Any, ending: str) -> dict[str, Any]:
    return {"ending": ending, "sides": SIDES if isinstance(image, Hemispheres) else [""]}


def _write_tables(opened: Opened, folder: Path, prefix: str) -> list[str]:
    """Returns their names."""
    result = opened.result
    tables: dict[str, tuple[Iterable[str], Iterable[Iterable[float | str]]]] = {
        "design.tsv": (result._design, zip(*result._design.values(), strict=True))
    }
    for name, contrast in result.summary["contrasts"].items():
        if "clusters" in contrast:
            peaks = peak_rows(opened, opened.findings(name))
            tables[f"contrast-{name}_clusters.tsv"] = _table(table_columns(result, name), contrast["clusters"])
            tables[f"contrast-{name}_peaks.tsv"] = _table(peak_columns(result, name), peaks)
    for name, (header, rows) in tables.items():
        with (folder / (prefix + name)).open("w", encoding="utf-8", newline="") as file:
            writer = csv.writer(file, delimiter="\t", lineterminator="\n")
            writer.writerows(map(_cell, row) for row in (header, *rows))
    return list(tables)


def _table(columns: Sequence[str], rows: Iterable[Mapping[str, Any]]) -> tuple[Sequence[str], list[list[Any]]]:
    return columns, [[row[column] for column in columns] for row in rows]


def _cell(value: float | str) -> str:
    if not isinstance(value, str):
        return f"{value:.10g}"
    # A spreadsheet would run a name that starts like a formula.
    return "'" + value if value.startswith(("=", "+", "-", "@")) else value


def _write_report(opened: Opened, folder: Path, prefix: str) -> list[str]:
    """Returns the figures' names."""
    from stpeb.workflows.reporting import report_of  # matplotlib is slow to import

    report = report_of(opened)
    (folder / f"{prefix}report.html").write_text(report.html, "utf-8", "replace")
    (folder / FIGURES).mkdir()
    files = {f"{FIGURES}/{stem}.png": png for stem, png in report.figures.items()}
    for name, png in files.items():
        (folder / path_of(name, prefix)).write_bytes(png)
    return list(files)
