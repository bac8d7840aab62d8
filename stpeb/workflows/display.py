"""The options that change how a result is shown, and no number in it: the anatomy under it, and an atlas."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import ndimage

from stpeb.errors import InputError, warn
from stpeb.io.atlas import NO_NAMES, WRONG_LABELS, Atlas, read_atlas
from stpeb.io.images import Source, Space
from stpeb.io.opening import open_image
from stpeb.io.surfaces import SurfaceSpace
from stpeb.io.template import is_in_mni, named_space
from stpeb.workflows import options
from stpeb.workflows.result import Result, add_notes, drop_notes, name_of, opened_mask

_WORDS = ("mni", "mean")
_NEAR_VOXELS = 2.0  # a peak in no region is said to be near one this close
_TISSUE_GREY = 64  # of 255
NO_LABEL = "n/a"
# How the warnings about each option begin, so that they can go when it is given anew.
_DOUBTS = {"background": "The anatomy under the maps may be wrong", "atlas": WRONG_LABELS}


def is_result_in_mni(result: Result, is_expected: bool = False) -> bool:
    """Less evidence will do if the user expects it."""
    mask, given = opened_mask(result), result.summary["options"]
    inside = mask.volume() > 0
    name = result.summary.get("bids", {}).get("space") or named_space(options.as_list(given.get("images")))
    name = (
        name
        or named_space(result.summary.get("inputs", ()))
        or ("MNI" if str(given.get("gm")).lower() == "mni" else None)
    )
    # Images that are combined without any anatomy are nearly always in a standard space.
    has_no_anatomy = np.array_equal(open_image(result.images["background"], "background", []).volume(), inside)
    return is_in_mni(mask.space, inside, name, partial=is_expected or has_no_anatomy)


def _read_anatomy(image: Any, like: Source, notes: list[str]) -> Any:
    """As an image of 256 grey levels, on its own grid."""
    source = Source(image, "background", notes)
    volume = np.nan_to_num(source.volume(), posinf=0, neginf=0)
    mapping = np.linalg.solve(source.space.affine, like.space.affine)
    under = ndimage.affine_transform(volume, mapping, output_shape=like.space.shape, order=0, mode="grid-constant")
    if not under.any():
        raise InputError(f"The background {source.name} is blank where {like.name} lies. Register it to the data.")
    darkest, brightest = min(float(volume.min()), 0), float(np.percentile(volume[volume != 0], 99.9))
    greys = np.rint(255 * ((volume - darkest) / ((brightest - darkest) or 1)).clip(0, 1))
    stored = Space(source.space.shape, source.space.affine, source.space.code).image(greys)
    stored.set_data_dtype(np.uint8)
    return stored


@dataclass(frozen=True, eq=False)
class Display:
    """Read before the long work, so that a bad file stops the command at once."""

    recorded: dict[str, Any]
    anatomy: Any
    atlas: Atlas | None
    wants_mni: bool  # whether the anatomy is in MNI space, on another grid than the data
    notes: list[str]

    @classmethod
    def read(cls, background: Any, atlas: Any, like: Source) -> "Display":
        if background is not None and isinstance(like.space, SurfaceSpace):
            raise InputError("--background applies to volumes; a surface is drawn on its own mesh. Leave it out.")
        is_word = isinstance(background, str) and background.lower() in _WORDS
        given = {"background": background.lower() if is_word else name_of(background), "atlas": name_of(atlas)}
        recorded, notes = {option: value for option, value in given.items() if value is not None}, list[str]()
        anatomy = None if background is None or is_word else _read_anatomy(background, like, notes)
        wants_mni = recorded.get("background") == "mni"
        if anatomy is not None and not (source := Source(anatomy, "background", [])).space.matches(like.space):
            wants_mni = is_in_mni(source.space, source.volume() > _TISSUE_GREY, named_space([recorded["background"]]))
        return cls(recorded, anatomy, None if atlas is None else read_atlas(atlas, like, notes), wants_mni, notes)

    @property
    def file_names(self) -> list[str]:
        """Those that a volume's result gains."""
        return [f"{stem}.nii.gz" for stem, own in (("anatomy", self.anatomy), ("atlas", self.atlas)) if own is not None]

    def applied_to(self, result: Result) -> Result:
        """A copy that keeps the anatomy and the atlas. What these options do not replace stays as it was."""
        images, summary = dict(result.images), dict(result.summary)
        summary["options"] = summary["options"] | self.recorded
        if "background" in self.recorded:
            images.pop("anatomy", None)
            images |= {} if self.anatomy is None else {"anatomy": self.anatomy}
        if self.atlas is not None:
            images["atlas"] = opened_mask(result).space.image(self.atlas.numbers)
            summary["atlas"] = {str(number): name for number, name in self.atlas.names.items()}
        shown = replace(result, images=images, summary=summary)
        drop_notes(summary, [_DOUBTS[option] for option in self.recorded] + [NO_NAMES] * (self.atlas is not None))
        add_notes(summary, [*self.notes, *self._doubts(shown)])
        if "atlas" in images:
            summary["contrasts"] = _with_labels(summary["contrasts"], Labels(shown))
        return shown

    def _doubts(self, result: Result) -> list[str]:
        notes, atlas = list[str](), self.atlas
        not_mni = "the data do not seem to be in MNI space. Look at the picture of the mask"
        if self.wants_mni and not is_result_in_mni(result, is_expected=True):
            warn(f"{_DOUBTS['background']}: unlike it, {not_mni}.", notes)
        if atlas is not None and not atlas.numbers[opened_mask(result).volume() > 0].any():
            warn(f"{_DOUBTS['atlas']}: {atlas.source} has no region inside the mask. Register it to the data.", notes)
        elif atlas is not None and atlas.is_in_mni and not is_result_in_mni(result, is_expected=True):
            warn(f"{_DOUBTS['atlas']}: unlike {atlas.source}, {not_mni}, with --background mni.", notes)
        return notes


class Labels:
    """Names places by the atlas that a result keeps."""

    def __init__(self, result: Result) -> None:
        mask = opened_mask(result)
        numbers = np.rint(open_image(result.images["atlas"], "atlas", []).volume()).astype(int)
        self._numbers, self._names = numbers[numbers != 0], result.summary.get("atlas", {})
        self._positions_mm = mask.space.positions_mm(np.argwhere(numbers))
        self._same_mm = 0.01 * min(mask.space.voxel_mm)
        # On a surface, what is near in space may lie across a sulcus.
        self._near_mm = 0 if isinstance(mask.space, SurfaceSpace) else _NEAR_VOXELS * min(mask.space.voxel_mm)

    def at(self, position_mm: Any) -> str:
        distances = np.linalg.norm(self._positions_mm - position_mm, axis=1)
        nearest = int(distances.argmin())
        name = self._names.get(str(self._numbers[nearest]), str(self._numbers[nearest]))
        if distances[nearest] < self._same_mm:
            return name
        return f"near {name}" if distances[nearest] < self._near_mm + self._same_mm else NO_LABEL


def _with_labels(contrasts: dict[str, Any], labels: Labels) -> dict[str, Any]:
    def labelled(rows: list[dict[str, Any]]) -> list[dict[str, Any]]:
        return [row | {"label": labels.at([row["x_mm"], row["y_mm"], row["z_mm"]])} for row in rows]

    return {
        name: about | ({"clusters": labelled(about["clusters"])} if "clusters" in about else {})
        for name, about in contrasts.items()
    }
