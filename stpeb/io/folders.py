"""Result folders that appear whole, or not at all."""

import errno
import glob
import hashlib
import json
import os
import re
import shutil
import uuid
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from stpeb.core.locks import locked
from stpeb.errors import InputError

SUMMARY = "fit.json"
_GROUP_IMAGES = ("count", "between_variance", "sampled", "subjects_postmean", "subjects_postsd", "weights")
IMAGES = ("mask", "background", "truth", *_GROUP_IMAGES)
FIGURES = "figures"
# What a result whose summary is damaged is taken to own, besides its maps.
_UNMISTAKABLE = [
    "contrast-*_peaks.tsv",
    *(f"{FIGURES}/check-{kind}.png" for kind in ("mask", "residuals", "design", "inputs", "coverage", "truth")),
    *(
        f"{FIGURES}/contrast-*_{kind}.png"
        for kind in ("effect", "glass", "three-way", "signs", "uncertainty", "classical", "peaks")
    ),
]
MESH = "midthickness"
VOLUME_FORM = {"ending": ".nii.gz", "sides": [""]}
SIDES = ["hemi-L_", "hemi-R_"]
_HIDDEN = ".stpeb-"
_PATIENCE_S = 1.0  # for a killed process to let go of its lock


def map_stem(contrast: str, stat: str) -> str:
    return f"contrast-{contrast}_stat-{stat}_statmap"


def file_names(stem: str, files: Mapping[str, Any]) -> list[str]:
    """Those of one image, by what a summary says of its ``files``: two if each hemisphere has its own."""
    form = files["mesh_form"] if stem == MESH else files.get("form", VOLUME_FORM)
    return [side + stem + form["ending"] for side in form["sides"]]


def _results_in(folder: Path, prefix: str) -> list[Path]:
    """The summary comes first: it marks a folder as complete.

    Names such as ``atlas.nii.gz`` or ``figures/`` may be a user's own, and so count only if the summary lists them.
    """
    patterns = [SUMMARY, "contrast-*_clusters.tsv", "design.tsv", "report.html"]
    forms = VOLUME_FORM, {"ending": ".dscalar.nii", "sides": [""]}, {"ending": ".func.gii", "sides": ["", *SIDES]}
    patterns += [
        name for form in forms for stem in (map_stem("*", "*"), *IMAGES) for name in file_names(stem, {"form": form})
    ]
    patterns += [f"{side}{MESH}.surf.gii" for side in ("", *SIDES)]
    if (names := _listed(folder, prefix)) is None and (folder / (prefix + SUMMARY)).is_file():
        patterns += _UNMISTAKABLE
    found = [path for pattern in patterns for path in sorted(folder.glob(str(path_of(pattern, glob.escape(prefix)))))]
    listed = [folder / path_of(name, prefix) for name in sorted(names or ())]
    return found + [path for path in listed if path not in found and path.is_file()]


def path_of(name: str, prefix: str) -> Path:
    """Of a result's file inside its folder. The prefix goes on the file's own name."""
    return Path(name).with_name(prefix + Path(name).name)


def _listed(folder: Path, prefix: str) -> set[str] | None:
    """The files that the folder's summary says are its own; None if it is missing or damaged."""
    try:
        files = json.loads((folder / (prefix + SUMMARY)).read_bytes())["files"]
        stems = [map_stem(name, stat) for name, stats in files["maps"].items() for stat in stats]
        own = {name for stem in (*stems, "mask", *files["images"]) for name in file_names(stem, files)}
        own |= {f"contrast-{name}_clusters.tsv" for name in files["maps"]} | {SUMMARY, "design.tsv", "report.html"}
        own |= {*files.get("tables", ()), *files.get("figures", ())}
        return {name for name in own if re.fullmatch(rf"({FIGURES}/)?\w[^/\\]*", name) and name != FIGURES}
    except (OSError, ValueError, KeyError, TypeError, AttributeError):
        return None


def _strangers(folder: Path, prefix: str) -> list[Path]:
    """Files that are named like a result's, but are no part of the one that is there."""
    found = _results_in(folder, prefix)
    if not (folder / (prefix + SUMMARY)).is_file():
        return found
    if (listed := _listed(folder, prefix)) is None:
        return []  # a damaged result can still be replaced
    own = {folder / path_of(name, prefix) for name in listed}
    return [path for path in found if path not in own]


def _files_in(folder: Path) -> list[Path]:
    return [path for path in sorted(folder.rglob("*")) if path.is_file()]


def require_unused(out: Path, paths: Iterable[Path], prefix: str = "") -> None:
    """Refuse to write ``paths``, inside ``out``, over anything but the result that is there."""
    own = set(_results_in(out, prefix))
    for path in (out / path for path in paths):
        if os.path.lexists(path) and path not in own:
            raise _stranger_error(path)
        folder = path.parent
        if folder != out and os.path.lexists(folder) and not (folder.is_dir() and os.access(folder, os.W_OK | os.X_OK)):
            raise InputError(f"{folder} is no folder that figures can be written in. Move it, or choose another --out.")


def _stranger_error(path: Path) -> InputError:
    return InputError(f"{path} is no part of a result, and would be lost. Move it, or choose another --out.")


def check_destination(out: Path, overwrite: bool, prefix: str = "") -> None:
    """Refuse, before the computation, a folder that cannot take a result. `require_unused` checks further files."""
    try:
        parent = next(path for path in (out.absolute(), *out.absolute().parents) if path.exists())
    except OSError as error:
        raise InputError(f"Cannot use {out}: {error.strerror}. Choose another --out.") from None
    if not parent.is_dir():
        raise InputError(f"{parent} is a file, so results cannot go in {out}. Choose another --out.")
    if not os.access(parent, os.W_OK | os.X_OK):
        raise InputError(f"Cannot write in {parent}. Choose another --out.")
    recover(out, prefix)
    if strangers := _strangers(out, prefix):
        raise _stranger_error(strangers[0])
    if not overwrite and (existing := _results_in(out, prefix)):
        raise InputError(f"{out} already holds {existing[0].name}. Choose another --out, or add --overwrite.")


def _tag(out: Path, prefix: str) -> str:
    """Tells one result's hidden files from its neighbours'."""
    return hashlib.sha256(os.fsencode(f"{out.resolve()}/{prefix}")).hexdigest()[:12]


@contextmanager
def claimed(out: Path, prefix: str, lock_folder: Path) -> Iterator[None]:
    """Keep other commands from making the same result, and remove what one that was killed had begun to write."""
    lock = lock_folder / f"{_HIDDEN}{_tag(out, prefix)}.lock"
    with locked(lock, _PATIENCE_S) as is_free:
        if not is_free:
            raise InputError(
                f"Another command is making {out / (prefix + SUMMARY)}, and holds {lock}. Wait for it, or choose "
                "another --out."
            )
        for folder in (out, out.absolute().parent):
            for begun in folder.glob(f"{_HIDDEN}partial-{_tag(out, prefix)}-*"):
                shutil.rmtree(begun, ignore_errors=True)
        yield


@contextmanager
def staged(out: Path, overwrite: bool, prefix: str = "") -> Iterator[Path]:
    """Yield a scratch folder whose files, once all written, replace the result in ``out``.

    Files in ``out`` that are no part of a result with this ``prefix`` stay as they are.
    """
    check_destination(out, overwrite, prefix)
    stage = (
        out if out.is_dir() else out.absolute().parent
    ) / f"{_HIDDEN}partial-{_tag(out, prefix)}-{uuid.uuid4().hex[:8]}"
    try:
        stage.mkdir(parents=True)
        yield stage
        for path in _files_in(stage):
            with path.open("r+b") as file:
                os.fsync(file.fileno())
        check_destination(out, overwrite, prefix)
        require_unused(out, (path.relative_to(stage) for path in _files_in(stage)), prefix)
        if out.is_dir():
            _swap(stage, out, prefix)
        else:
            stage.rename(out)
    except OSError as error:
        raise InputError(f"Cannot write the results in {out}: {error.strerror}. Choose another --out.") from None
    finally:
        shutil.rmtree(stage, ignore_errors=True)


def _move(path: Path, source: Path, target: Path) -> None:
    moved = target / path.relative_to(source)
    moved.parent.mkdir(exist_ok=True)
    try:
        path.rename(moved)
    except OSError as error:
        if error.errno != errno.EXDEV:  # figures/ may be a link to another disk
            raise
        shutil.move(path, moved)


def _swap(stage: Path, out: Path, prefix: str) -> None:
    """Move the old files aside; from the moment that the new ones are called ready, `recover` goes forward."""
    previous = out / f"{_HIDDEN}{prefix}previous"
    try:
        previous.mkdir()
        for path in _results_in(out, prefix):
            _move(path, out, previous)
        stage.rename(out / f"{_HIDDEN}{prefix}ready")
    finally:
        recover(out, prefix)


def recover_all(folder: Path) -> None:
    for hidden in folder.glob(f"{_HIDDEN}*"):
        if found := re.fullmatch("(.*)(previous|ready)", hidden.name.removeprefix(_HIDDEN)):
            recover(folder, found[1])


def recover(out: Path, prefix: str = "") -> None:
    """Finish or undo a replacement, so that ``out`` holds one whole result even after a kill."""
    previous, ready = (out / f"{_HIDDEN}{prefix}{name}" for name in ("previous", "ready"))
    if ready.is_dir():
        shutil.rmtree(previous, ignore_errors=True)
    for folder in (ready, previous):
        with suppress(FileNotFoundError, NotADirectoryError):
            for path in sorted(_files_in(folder), key=lambda path: path.name.endswith(SUMMARY)):
                _move(path, folder, out)
            shutil.rmtree(folder)
