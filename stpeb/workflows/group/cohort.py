"""The inputs of a group analysis: effects, variances and degrees of freedom, checked against each other."""

import itertools
import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from stpeb.cluster.files import Files
from stpeb.errors import InputError, counted, listed, warn
from stpeb.geometry.interface import Geometry
from stpeb.io import names
from stpeb.io.checkpoints import fingerprint
from stpeb.io.identities import in_order_of
from stpeb.io.images import ImageLike, Source
from stpeb.io.imported.feat_results import is_feat, read_cope
from stpeb.io.masks import read_mask
from stpeb.io.opening import open_image, open_images, with_meshes
from stpeb.io.pairing import DOF, VARIANCES, Companion, pair
from stpeb.io.stack import Stack
from stpeb.io.tables import is_number, read_table
from stpeb.workflows import options
from stpeb.workflows.group.store import LEAST_DOF, InputReader, StoredBlocks
from stpeb.workflows.group.stored import StoredInputs, StoredResponses, is_result
from stpeb.workflows.reading import read_pieces

_ODD_SCALE = 5.0
_INPUTS_A_PIECE = 3


class Cohort:
    """Inputs that have been checked against each other.

    ``names``, ``files`` and ``pairing`` have one entry an input. Once they are read, so has ``divisors``; and
    ``widest_extent`` is the most voxels that any covers, inside the mask or not.
    """

    def __init__(
        self, effects: Any, variances: Any, dof: Any, contrast: str | None, mask: ImageLike | None, mesh: Any
    ) -> None:
        self.notes: list[str] = []
        self.units, self._backgrounds, self._divisors = "the inputs' units", list[Any](), list[float]()
        self.response_peak: float | None = None
        self.unit_duration_s: float | None = None
        self.responses: StoredResponses | None = None
        effects, variances = options.as_list(effects), options.as_list(variances)
        dof = options.as_list(dof.tolist() if isinstance(dof, np.ndarray | np.generic) else dof)
        are_results = any(map(is_result, effects))
        if are_results and (variances or dof or not all(map(is_result, effects))):
            raise InputError("Result folders bring their own variances and dof. Give only folders, or only images.")
        if are_results and any(map(is_feat, effects)):
            effects, variances, dof = self._copes(effects, contrast)
        elif are_results:
            stored = StoredInputs(effects, contrast, self.notes)
            effects, variances, dof = stored.effects, stored.variances, stored.dof
            self.units, self._backgrounds, self._divisors = stored.units, stored.backgrounds, stored.divisors
            if mesh is None and stored.meshes:
                mesh = stored.meshes
                self.notes.append("The mesh is that of the first input. To use another, give --mesh.")
            self.response_peak, self.unit_duration_s = stored.response_peak, stored.unit_duration_s
            self.responses = stored.responses
        else:
            options.needs("result folders as --effects", **{"--input-contrast": contrast})
        options.needs("--variances", **{"--dof": dof and not variances})
        if not effects:
            raise InputError("--effects has no image. Give 2 or more: 3D each, or one 4D.")
        self._effects = open_images(effects, "effect image {}", self.notes)
        self._variances = open_images(variances, "variance image {}", self.notes)
        self.names = [s.name + f" (volume {k + 1})" * (s.count > 1) for s in self._effects for k in range(s.count)]
        self.files = [source.file for source in self._effects for _ in range(source.count)]
        self.paths, self.first = [source.path for source in self._effects], self._effects[0]
        options.warn_of_repeats(self.paths, self.notes)
        if len(self.names) < 2:
            raise InputError(f"--effects has {counted(len(self.names), 'image')}. Give 2 or more: 3D each, or one 4D.")
        self._dof = self._read_dof(dof)
        if not are_results:
            self._variances, self._dof = self._paired(self._variances, VARIANCES), self._paired(self._dof, DOF)
            self._warn_of_statistics()
        self._dof_images = [item for item in self._dof if isinstance(item, Source)]
        for option, items in (("--variances", self._variances), ("--dof", self._dof)):
            if items and (count := sum(getattr(item, "count", 1) for item in items)) != len(self.names):
                raise InputError(f"{option} has {count} entries for {len(self.names)} effects. Give one an effect.")
        for source in (*self._effects, *self._variances, *self._dof_images):
            source.require_grid(self._effects[0])
        with_meshes(self.first, options.as_list(mesh), self.notes)
        self.space, self.has_variances = self._effects[0].space, bool(variances)
        self.mask = np.ones(self.space.shape, bool) if mask is None else read_mask(mask, self._effects[0], self.notes)
        self._stored: StoredBlocks | None = None
        self.pairing = [{"effect": name} for name in self.names]
        for kind, items in (("variance", self._variances), ("dof", self._dof)):
            texts = [getattr(item, "name", str(item)) for item in items for _ in range(getattr(item, "count", 1))]
            for row, text in zip(self.pairing, texts, strict=False):
                row[kind] = text

    def _copes(self, folders: list[Any], contrast: str | None) -> tuple[list[Any], list[Any], list[Any]]:
        if others := [folder for folder in folders if not is_feat(folder)]:
            raise InputError(f"{others[0]} is no FEAT folder, but others are, and their units differ. Give one kind.")
        copes = [read_cope(Path(folder), contrast, self.notes) for folder in folders]
        if len(titles := dict.fromkeys(cope.name for cope in copes)) > 1:
            warn(f"The inputs hold different contrasts: {listed(titles)}. Check that this is meant.", self.notes)
        self._backgrounds = [cope.background for cope in copes if cope.background]
        return [cope.effect for cope in copes], [cope.variance for cope in copes], [cope.dof for cope in copes]

    def _paired(self, items: list[Any], kind: Companion) -> list[Any]:
        files = [item.file if isinstance(item, Source) else None for item in items]
        return [items[place] for place in pair([source.file for source in self._effects], files, kind, self.notes)]

    def _warn_of_statistics(self) -> None:
        if found := [source.name for source in self._effects if source.holds_statistics()]:
            warn(
                f"By their headers or names, these hold test statistics, not effect sizes: {listed(found, 3)}. Give "
                "the effects alone, or the PPM's γ has no meaning.",
                self.notes,
            )

    def require_volumes_to_be_subjects(self, random_effects: bool) -> None:
        """For inputs that no design table describes. A subject's file may hold several conditions or statistics."""
        several = [source for source in self._effects if source.count > 1]
        if not several:
            return
        source, files = several[0], names.without_common_folder([source.name for source in several])
        of_one_subject = all("sub" in names.labels(file) for file in files) and len(self._effects) > 1
        alike = len(several) > 2 and len({source.count for source in several}) == 1 and source.count <= len(several)
        message = f"{source.name} has {source.count} volumes, and each would count as a subject."
        remedy = "Give one volume for each subject, or describe every volume in --design."
        if source.is_bucket() or (random_effects and (of_one_subject or alike)):
            raise InputError(f"{message} {remedy}")
        if len(self._effects) > 1 or (random_effects and "sub" in names.labels(files[0])):
            warn(f"{message.replace('would count', 'counts')} If they are not: {remedy.lower()}", self.notes)

    def _read_dof(self, items: Sequence[Any]) -> list[float | Source]:
        found: list[float | Source] = []
        for item in items:
            if isinstance(item, int | float | np.number | str) and all(map(is_number, parts := str(item).split(","))):
                found += map(float, parts)
            elif isinstance(item, str | os.PathLike) and Path(item).suffix.lower() in ("", ".txt", ".tsv", ".csv"):
                table = read_table(item, self.notes)
                table = in_order_of(table, self.files, self.notes) if table.find("dof") else table
                column = table.find("dof")
                found += (table.numbers(column) if column else table.matrix().ravel()).tolist()
            else:
                found.append(open_image(item, "dof image", self.notes))
        if any(isinstance(value, float) and not value >= LEAST_DOF for value in found):
            raise InputError(f"--dof has a value under {LEAST_DOF}. Give each input's residual degrees of freedom.")
        return found * len(self.names) if len(found) == 1 and isinstance(found[0], float) else found

    def read(self, files: Files, rescale: bool) -> tuple[StoredBlocks, np.ndarray]:
        """The stored inputs, and the Fortran-order numbers of the voxels that any of them covers."""
        kinds: list[Sequence[Any]] = [self._effects, self._variances, self._dof if self._dof_images else []]
        reader = InputReader(self.names, np.flatnonzero(self.mask.ravel("F")), self._divisors, rescale, files.folder)
        stacks = [Stack.of(kind) for kind in kinds if kind]
        pieces = list(read_pieces(files, reader, stacks, _INPUTS_A_PIECE, "Reading inputs", "image"))
        dof = np.array(self._dof, np.float32) if self._dof and not self._dof_images else None
        identity = fingerprint([dof, reader.voxels, [piece.digests for piece in pieces]])
        self._stored = StoredBlocks(list(zip(*(p.scratch for p in pieces), strict=True)), reader.voxels, dof, identity)
        scales, seen = [scale for piece in pieces for scale in piece.scales], dict[bytes, str]()
        for name, sample in zip(self.names, (sample for piece in pieces for sample in piece.samples), strict=True):
            if (first := seen.setdefault(sample, name)) != name:
                warn(f"{name} holds the same values as {first}, and counts as independent data.", self.notes)
        self.scales = np.array(scales)
        self.widest_extent = max(extent for piece in pieces for extent in piece.extents)
        self.divisors = np.array(self._divisors or np.ones(len(scales))) * (self.scales if rescale else 1)
        if rescale:
            self.units = f"each input's median {'standard error' if self.has_variances else 'absolute effect'}"
        else:
            self._warn_of_odd_scales()
        return self._stored, reader.voxels[np.any([piece.covered for piece in pieces], axis=0)]

    def _warn_of_odd_scales(self) -> None:
        ratios = self.scales / np.sort(self.scales)[len(self.scales) // 2]
        if odd := [
            f"{n} ({r:.2g} times)" for n, r in zip(self.names, ratios, strict=True) if max(r, 1 / r) > _ODD_SCALE
        ]:
            warn(
                f"The inputs may be in different units: against the typical one, the scale is off in {', '.join(odd)}. "
                "Convert them to one unit, or add --rescale.",
                self.notes,
            )

    def grid_of(self, voxels: np.ndarray) -> tuple[Geometry, np.ndarray]:
        """The grid of such voxels, and the order that puts them in its own."""
        shape = self.space.shape
        at, mask = np.unravel_index(voxels, shape, "F"), np.zeros(shape, bool)
        mask[at] = True
        return self.space.geometry(mask), np.argsort(np.ravel_multi_index(at, shape))

    def background(self) -> np.ndarray | None:
        """The mean anatomy of some of the results that were given."""
        volumes = [open_image(image, "background", []).volume() for image in itertools.islice(self._backgrounds, 8)]
        return np.mean(volumes, axis=0) if volumes else None

    def close(self) -> None:
        if self._stored is not None:
            self._stored.close()
