"""Result folders that appear whole, or not at all."""

import os
import shutil
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from stpeb.errors import InputError

SUMMARY = "fit.json"
_RESULT_FILES = (SUMMARY, "contrast-*_statmap.nii.gz", "mask.nii.gz", "design.tsv", "report.html", "truth.nii.gz")


def _results_in(folder: Path) -> list[Path]:
    """The summary comes first: it marks a folder as complete."""
    return [path for pattern in _RESULT_FILES for path in sorted(folder.glob(pattern))]


def check_destination(out: Path, overwrite: bool) -> None:
    """Refuse now what `staged` would refuse after the computation."""
    parent = next(path for path in (out.absolute(), *out.absolute().parents) if path.exists())
    if not parent.is_dir():
        raise InputError(f"{parent} is a file, so results cannot go in {out}. Choose another --out.")
    if not os.access(parent, os.W_OK | os.X_OK):
        raise InputError(f"Cannot write in {parent}. Choose another --out.")
    if not overwrite and (existing := _results_in(out)):
        raise InputError(f"{out} already holds {existing[0].name}. Choose another --out, or add --overwrite.")


@contextmanager
def staged(out: Path, overwrite: bool) -> Iterator[Path]:
    """Yield a scratch folder whose files, once all written, replace the result in ``out``.

    Files in ``out`` that are no part of a result stay as they are.
    """
    check_destination(out, overwrite)
    stage = (out if out.is_dir() else out.absolute().parent) / f".stpeb-partial-{uuid.uuid4().hex[:8]}"
    try:
        stage.mkdir(parents=True)
        yield stage
        check_destination(out, overwrite)
        if out.is_dir():
            _swap(stage, out)
        else:
            stage.rename(out)
    except OSError as error:
        raise InputError(f"Cannot write the results in {out}: {error.strerror}. Choose another --out.") from None
    finally:
        shutil.rmtree(stage, ignore_errors=True)


def _swap(stage: Path, out: Path) -> None:
    previous = out / stage.name.replace("partial", "previous")
    previous.mkdir()
    moves = [(path, previous / path.name) for path in _results_in(out)]
    moves += [(path, out / path.name) for path in sorted(stage.iterdir(), key=lambda path: path.name == SUMMARY)]
    done = []
    try:
        for source, target in moves:
            source.rename(target)
            done.append((source, target))
    except BaseException:
        for source, target in reversed(done):
            target.rename(source)
        previous.rmdir()
        raise
    shutil.rmtree(previous)
