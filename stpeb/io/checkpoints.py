"""Finished stages of a fit, kept on disk until its result is written. They hold arrays and JSON, never pickles."""

import dataclasses
import hashlib
import json
import os
import zipfile
from collections.abc import Callable, Iterable, Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from stpeb.errors import InputError, tell

FORMAT_VERSION = 1
_T = TypeVar("_T")


def _encode(value: Any, arrays: list[np.ndarray]) -> Any:
    """A tree of JSON in which every container says what it is."""
    if isinstance(value, np.ndarray):
        arrays.append(value)
        return {"array": len(arrays) - 1}
    if dataclasses.is_dataclass(value):
        fields = {field.name: _encode(getattr(value, field.name), arrays) for field in dataclasses.fields(value)}
        return {"class": type(value).__name__, "fields": fields}
    if isinstance(value, Mapping):
        return {"dict": {key: _encode(item, arrays) for key, item in value.items()}}
    if isinstance(value, list | tuple):
        return {"list" if isinstance(value, list) else "tuple": [_encode(item, arrays) for item in value]}
    return value.item() if isinstance(value, np.generic) else value


def fingerprint(value: Any) -> str:
    arrays: list[np.ndarray] = []
    digest = hashlib.sha256(json.dumps(_encode(value, arrays)).encode())
    for array in arrays:
        digest.update(f"{array.dtype}{array.shape}".encode())
        digest.update(np.ascontiguousarray(array).data if array.size else b"")
    return digest.hexdigest()


class Checkpoint:
    """A folder of stages. ``classes`` are the only dataclasses that reading may build."""

    def __init__(self, folder: Path, classes: Iterable[type], say: Callable[[str], object]) -> None:
        self.folder, self._classes, self._say = folder, {kind.__name__: kind for kind in classes}, say

    fingerprint = staticmethod(fingerprint)

    def _path(self, stage: str) -> Path:
        return self.folder / f"stage-{fingerprint(stage)[:16]}.npz"

    def read(self, stage: str) -> tuple[str, Any]:
        """The fingerprint of a stored stage's inputs, and its outcome."""
        with np.load(path := self._path(stage), allow_pickle=False) as stored:
            record = json.loads(stored["record"].tobytes())
            if record["format_version"] > FORMAT_VERSION:
                raise InputError(f"{path} is from a newer stpeb. Upgrade, or remove {self.folder}.")
            return record["inputs"], self._decode(record["value"], stored)

    def remember(self, stage: str, inputs: Any, compute: Callable[[], _T]) -> _T:
        """The stored outcome of this stage if it had these very inputs; otherwise compute and store it."""
        key, path = fingerprint(inputs), self._path(stage)
        if path.is_file():
            try:
                stored_key, value = self.read(stage)
                if stored_key == key:
                    self._say(f"Resuming: {stage} is taken from {self.folder}.")
                    return value
                self._say(f"The inputs or options have changed since {self.folder} was written; redoing {stage}.")
            except InputError:
                raise
            except (OSError, ValueError, KeyError, TypeError, EOFError, zipfile.BadZipFile):
                self._say(f"{path} is damaged; redoing {stage}.")
        value = compute()
        self._write(path, {"format": "stpeb-checkpoint", "format_version": FORMAT_VERSION, "inputs": key}, value)
        return value

    def _decode(self, node: Any, stored: Any) -> Any:
        if not isinstance(node, dict):
            return node
        if "class" in node:
            return self._classes[node["class"]](**self._decode({"dict": node["fields"]}, stored))
        ((kind, content),) = node.items()
        if kind == "array":
            return stored[f"arr_{content}"]
        if kind == "dict":
            return {key: self._decode(item, stored) for key, item in content.items()}
        return (list if kind == "list" else tuple)(self._decode(item, stored) for item in content)

    def _write(self, path: Path, record: dict[str, Any], value: Any) -> None:
        arrays: list[np.ndarray] = []
        text = json.dumps({**record, "value": _encode(value, arrays)}).encode()
        partial = path.with_suffix(f".{os.getpid()}.partial")
        try:
            self.folder.mkdir(parents=True, exist_ok=True)
            with partial.open("wb") as file:
                np.savez(file, *arrays, record=np.frombuffer(text, np.uint8))
            partial.replace(path)
        except OSError as error:
            with suppress(OSError):
                partial.unlink()
            tell(f"Cannot write a checkpoint in {self.folder}: {error.strerror}. Going on.", UserWarning)

    def clear(self) -> None:
        """Remove the stages, and the folder if nothing else is in it."""
        with suppress(OSError):
            for path in self.folder.glob("stage-" + "[0-9a-f]" * 16 + ".*"):
                path.unlink()
            self.folder.rmdir()
