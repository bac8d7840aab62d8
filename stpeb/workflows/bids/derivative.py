"""The folder that `bids` writes: a BIDS derivative, whose finished results are not made again."""

import json
import os
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from nibabel.spatialimages import SpatialImage

from stpeb._version import __version__
from stpeb.errors import InputError, tell
from stpeb.io.bids import FILTER_KEYS, Filters
from stpeb.io.checkpoints import fingerprint
from stpeb.io.folders import SUMMARY, check_destination, claimed, recover
from stpeb.io.sidecars import read_json
from stpeb.workflows import options
from stpeb.workflows.result import Result, load, name_of

FILE_KEYWORDS = (
    "design",
    "contrast_file",
    "f_contrast_file",
    "groups",
    "mask",
    "gm",
    "mesh",
    "regions",
    "background",
    "atlas",
)
# BIDS has no settled names for a model's outputs, so validators are told to pass over them.
_UNSETTLED = (
    *("*_statmap.*", "*_background.*", "*_clusters.tsv", "*_design.tsv", "*_fit.json", "*.html"),
    *("group", "node-*", "*ppm*", "*.gii", "*.dscalar.nii"),
    *("figures", "*_peaks.tsv", "*_anatomy.*", "*_atlas.*"),
)


def _stamp(value: Any) -> Any:
    """What changes when an option's value does, or the content of the file, image or frame that it gives."""
    if isinstance(value, list | tuple):
        return [_stamp(item) for item in value]
    if isinstance(value, str | os.PathLike) and os.path.isfile(value):  # noqa: PTH113 (Path raises on long texts)
        return Path(value).name, Path(value).stat().st_size, Path(value).stat().st_mtime_ns
    if isinstance(value, SpatialImage):
        return np.asarray(value.dataobj), value.affine
    if hasattr(value, "to_csv"):
        return value.to_csv()
    return value if isinstance(value, dict | np.ndarray) else name_of(value)


def fixed_entities(filters: Filters) -> dict[str, str]:
    """Those that the filters leave one value for. They go into the results' names."""
    return {key: filters[key][0] for key in FILTER_KEYS if len(set(filters.get(key, ()))) == 1 and filters[key][0]}


def prefix_of(task: str, space: str, entities: Mapping[str, str]) -> str:
    session = [f"ses-{entities['ses']}"] if "ses" in entities else []
    others = [f"{key}-{value}" for key, value in entities.items() if key != "ses"]
    return "_".join([*session, *[f"task-{task}"] * bool(task), *others, f"space-{space.replace(':', '_')}", ""])


@dataclass(frozen=True)
class Derivative:
    """``model`` has the keywords that all its results share."""

    out: Path
    model: dict[str, Any]
    report: bool
    overwrite: bool
    quiet: bool

    def say(self, note: str) -> None:
        if not self.quiet:
            tell(note)

    def named_files(self) -> list[Path]:
        values = (one for name in FILE_KEYWORDS for one in options.as_list(self.model.get(name)))
        return [Path(one) for one in values if isinstance(one, str | os.PathLike) and Path(one).is_file()]

    def describe(self, root: Path, space: str = "") -> None:
        """Make the folder a BIDS derivative, unless it is another program's."""
        check_destination(self.out, overwrite=True)
        path, ignored = self.out / "dataset_description.json", self.out / ".bidsignore"
        if self.out.resolve() == root.resolve() or (path.exists() and read_json(path, []).get("Name") != "stpeb"):
            raise InputError(f"{self.out} holds another data set. Give a new folder, such as derivatives/stpeb.")
        description = {
            "Name": "stpeb",
            "BIDSVersion": "1.9.0",
            "DatasetType": "derivative",
            "GeneratedBy": [{"Name": "stpeb", "Version": __version__}],
            "SourceDatasets": [{"URL": root.resolve().as_uri()}],
        }
        texts = {path: json.dumps(description, indent=2)}
        if resolution := [part for part in space.split(":") if part.startswith("res-")]:
            about = {"Resolution": f"That of the preprocessed scans, which are labelled {resolution[0]}."}
            texts[self.out / f"{resolution[0]}_mask.json"] = json.dumps(about)
        texts = {path: text for path, text in texts.items() if not path.exists()}
        try:
            self.out.mkdir(parents=True, exist_ok=True)
            lines = ignored.read_text("utf-8").splitlines() if ignored.exists() else []
            if not set(lines).issuperset(_UNSETTLED):
                texts[ignored] = "\n".join(dict.fromkeys([*lines, *_UNSETTLED]))
            for path, text in texts.items():
                (partial := self.out / f".{os.getpid()}.partial").write_text(text + "\n", encoding="utf-8")
                partial.replace(path)
        except OSError as error:
            raise InputError(f"Cannot write in {self.out}: {error.strerror}. Choose another folder.") from None

    def request(self, files: Sequence[Path]) -> str:
        """What changes when the options or these files do."""
        model = [(key, _stamp(self.model[key])) for key in sorted(self.model) if key != "memory_limit"]
        return fingerprint([model, _stamp([file for file in files if file.exists()])])

    def make(self, folder: Path, prefix: str, about: dict[str, Any], analyse: Callable[[Path], Result]) -> Path:
        """``analyse`` takes the checkpoint folder. It is skipped if its result is there, with the same ``about``."""
        with claimed(folder, prefix, self.out):
            return self._make(folder, prefix, about, analyse)

    def _make(self, folder: Path, prefix: str, about: dict[str, Any], analyse: Callable[[Path], Result]) -> Path:
        path = folder / (prefix + SUMMARY)
        recover(folder, prefix)
        stored = read_json(path, []).get("bids") if path.is_file() and not self.overwrite else None
        # Only what is stored is compared, since a folder of an older format has fewer keys.
        if stored and all(about.get(key) == value for key, value in stored.items()):
            self.say(f"{path} is up to date.")
            if self.report and not (folder / f"{prefix}report.html").exists():
                load(path).save(folder, overwrite=True, prefix=prefix)
            return path
        check_destination(folder, self.overwrite, prefix)
        result = analyse(self.out / f".{prefix}checkpoint")
        result.summary["bids"] = about
        result.save(folder, report=self.report, overwrite=self.overwrite, prefix=prefix)
        return path
