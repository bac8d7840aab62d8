"""The steps of a group analysis, from checked options to a result."""

from contextlib import closing
from dataclasses import replace
from typing import Any

import numpy as np

from stpeb.cluster.files import Files
from stpeb.cluster.runtime import THREAD_BYTES
from stpeb.core.diagnostics import residual_checks
from stpeb.core.probability import f_to_z
from stpeb.design.contrasts import f_rows
from stpeb.errors import counted, listed, warn
from stpeb.flame.estimates import Maps
from stpeb.flame.random_field import kernel_fwhm
from stpeb.flame.repeated import RepeatedMeasures
from stpeb.flame.robust import Outliers
from stpeb.flame.skew import Skew
from stpeb.io.masks import GreyMatter
from stpeb.report.peaks import main_peaks
from stpeb.workflows.group import models
from stpeb.workflows.group.blocks import Blocks
from stpeb.workflows.group.cohort import Cohort
from stpeb.workflows.group.design import GroupDesign
from stpeb.workflows.group.inference import FamilyWise, false_discovery
from stpeb.workflows.group.models import Method
from stpeb.workflows.group.posterior import GroupEffects, GroupPosterior, PriorRequest
from stpeb.workflows.group.responses import ResponseModel
from stpeb.workflows.maps import as_images
from stpeb.workflows.result import Result, new_result, new_summary

_SAMPLE_VALUES, _SAMPLE_VOXELS = 200_000, (300, 5000)
_USUAL_INPUTS = 32
_FAR_SIZE, _LEAST_VOXELS_TO_NAME = 2.5, 30


class GroupAnalysis:
    """Reads the inputs and fits the model in every voxel. `result` then adds the inference."""

    def __init__(self, files: Files, cohort: Cohort, design: GroupDesign, method: Method, rescale: bool) -> None:
        self._runtime, self._cohort, self._design, self._method = files.runtime, cohort, design, method
        self._response_peak, self._notes = None if rescale else cohort.response_peak, cohort.notes
        self._unit_duration_s = cohort.unit_duration_s if self._response_peak else None
        self._require_memory()
        stored, voxels = cohort.read(files, rescale)
        blocks = Blocks(files, cohort, stored, voxels)
        size = int(np.clip(_SAMPLE_VALUES // max(len(cohort.names), design.model.rank**2), *_SAMPLE_VOXELS))
        sample = blocks.sample(np.sort(np.random.default_rng(0).choice(voxels, min(size, len(voxels)), replace=False)))
        surveyed = sample._replace(variances=None) if method.name == "ols" else sample
        self._outliers = Outliers.survey(design.model.basis, surveyed, design.kinds)
        if len(voxels) >= _LEAST_VOXELS_TO_NAME:
            self._name_outliers()
        self._skew = Skew.measure(self._outliers.distances(surveyed), design.matrix)
        if method.robust and self._skew.biases(design.model.basis):
            self._outliers = replace(self._outliers, skewness=self._skew.strongest)
        self._warn_of_skew()
        self._model = models.build(design, method, sample, self._outliers, len(voxels))
        self._estimates, self._grid = blocks.analyse(self._model, design.coverage, method, self._outliers)
        self._name_limiting_contrasts()
        self._lost = len(voxels) - self._grid.size
        if self._lost:
            self._notes.append(
                f"Masked out: {counted(self._lost, 'voxel')} where too few inputs have data, or all are the same."
            )
        if partial := int((self._estimates.images["count"] < len(cohort.names)).sum()):
            self._notes.append(
                f"In {counted(partial, 'voxel')} some inputs are lacking, and the others are used; see count.nii.gz."
            )

    def _require_memory(self) -> None:
        method, contrasts = self._method, len(self._design.weights)
        a_voxel = 250 + 60 * contrasts + 12 * len(self._cohort.names) * (2 * (method.name == "peb") + method.robust)
        a_voxel += 12 * max(len(self._cohort.names) - _USUAL_INPUTS, 0)  # their residual images, as blocks are joined
        # The fixed part leaves room for the default number of flips.
        a_voxel += contrasts * max(method.permutations - models.PERMUTATIONS, 0) // 4
        fixed = 3e8 + 2 * THREAD_BYTES * bool(method.samples)
        self._runtime.require_memory(fixed + a_voxel * self._cohort.mask.size, "the group model")

    def _name_outliers(self) -> None:
        sizes, offsets = self._outliers.sizes, self._outliers.offsets
        if not (far := [k for k in np.argsort(-sizes) if sizes[k] > _FAR_SIZE]):
            return
        named = [f"{self._cohort.names[k]} ({sizes[k]:.1f} times; offset {offsets[k]:+.1f} sd)" for k in far]
        remedy = "--robust gives them less weight" if self._method.robust else "Look at them, and consider --robust"
        warn(f"Outlying inputs, with residuals far larger than the others': {listed(named)}. {remedy}.", self._notes)

    def _warn_of_skew(self) -> None:
        design = self._design
        cause = f"The inputs' residuals are skewed (skewness {self._skew.strongest:+.2f})"
        remedy = "Make the inputs symmetric first, such as by taking the logs of ratios or of positive values."
        if self._outliers.skewness:
            warn(
                f"{cause}, so --robust weighs only whole inputs: de-weighting single voxels would move the effect "
                f"from the mean towards the median. {remedy}",
                self._notes,
            )
        harmed = [name for name, rows in design.weights.items() if self._skew.harms_test(design.model.estimators(rows))]
        if harmed:
            warn(
                f"{cause}, but the tests of {listed(harmed)} assume symmetry. Their FDR and family-wise p-values can "
                f"be far too small for effects on the side of the short tail, and PPMs too sure. {remedy}",
                self._notes,
            )

    def _name_limiting_contrasts(self) -> None:
        for name, count in self._estimates.ruled_out.items():
            if count:
                warn(
                    f"Contrast '{name}' cannot be tested in {counted(count, 'voxel')} where another can, so no "
                    "contrast has them. To keep them for the others, ask for it in a run of its own.",
                    self._notes,
                )

    def result(self, prior: PriorRequest, grey: GreyMatter | None, recorded: dict[str, Any]) -> Result:
        """``recorded`` are options to list in the summary, beside those of the method and the prior."""
        design, method, estimates, grid, space = (
            self._design,
            self._method,
            self._estimates,
            self._grid,
            self._cohort.space,
        )
        if grey is not None:
            grey.require_overlap(grid.mask)
        anatomy = grey.volume if grey else None
        fwhm_mm = kernel_fwhm(grid, estimates.noise.images, design.dof)
        family_wise = FamilyWise(self._runtime, grid, space, fwhm_mm, method.threshold_z, self._notes)
        classical = {name: self._classical(name, family_wise) for name in design.weights}
        spans = {name: design.spans[name] for name in design.f_tests}
        effects = GroupEffects(estimates, spans, grid, space, anatomy, exact_variances=method.name == "fixed")
        posterior = effects.posterior(self._runtime, prior, self._notes)

        statmaps, described = {}, {}
        for name, (maps, inference) in classical.items():
            about: dict[str, Any] = {"expression": design.expressions[name], "weights": design.weights[name]}
            about |= {"rows": [row.strip() for row in f_rows(design.expressions[name])]} if name in spans else {}
            posterior_maps, posterior_summary = posterior.contrasts.get(name, ({}, {}))
            statmaps[name] = as_images(maps | posterior_maps, grid, space, rows=len(design.weights[name]))
            about |= {"unit_duration_s": self._unit_duration_s, "response_peak": self._response_peak}
            described[name] = about | posterior_summary | inference
        responses = self._responses(described, statmaps)
        summary = self._summary(posterior, recorded, kernel_fwhm_mm=fwhm_mm, **responses, contrasts=described)
        shared = {name: own[0] if own.shape[:-1] == (1,) else own for name, own in estimates.images.items()}
        images = as_images(shared, grid, space)
        pictures = self._cohort.background(), anatomy, 1.0 * grid.mask
        images["background"] = space.image(next(picture for picture in pictures if picture is not None))
        return new_result(space, statmaps, grid.mask, summary, images, design.columns)

    def _responses(self, described: dict[str, dict[str, Any]], statmaps: dict[str, dict[str, Any]]) -> dict[str, Any]:
        """Adds the responses over time to each t contrast, if the inputs have them. Returns their basis."""
        stored, grid, space = self._cohort.responses, self._grid, self._cohort.space
        names = [name for name in described if name not in self._design.f_tests]
        if stored is None or not names:
            return {}
        if self._design.is_repeated:
            self._notes.append("With repeated measures, the inputs' responses over time are not combined.")
            return {}
        with closing(ResponseModel(self._runtime, self._cohort, self._design, self._method, grid)) as model:
            for name in names:
                described[name]["peak_responses"] = model.at(main_peaks(described[name]), name)
            for name, maps in model.maps(names).items() if self._method.name == "peb" else ():
                statmaps[name] |= as_images(maps, grid, space)
        return {"response": stored.basis}

    def _classical(self, name: str, family_wise: FamilyWise) -> tuple[Maps, dict[str, Any]]:
        maps, is_t = self._estimates.contrasts[name], name not in self._design.f_tests
        if not is_t and "F" not in maps:  # one row, which was computed as t
            maps = {"F": maps["t"] ** 2, "z": f_to_z(maps["t"] ** 2, 1, maps["dof"]), "dof": maps["dof"]}
        maps = {stat: values for stat, values in maps.items() if stat not in ("mean", "scale", "posterior_dof")}
        fdr_maps, fdr = false_discovery(maps["z"])
        if name in self._estimates.flipped:
            corrected, summary = family_wise.by_permutation(self._estimates.flipped.pop(name))
        else:
            corrected, summary = family_wise.by_random_field(maps["z"], is_t)
        return maps | fdr_maps | corrected, fdr | summary

    def _summary(self, posterior: GroupPosterior, recorded: dict[str, Any], **more: Any) -> dict[str, Any]:
        cohort, design, method, model = self._cohort, self._design, self._method, self._model
        basis = model.whitened_basis() if isinstance(model, RepeatedMeasures) else design.model.basis
        sampled = int(np.sum(self._estimates.images.get("sampled", 0)))
        robust_weights = "inputs" if self._outliers.skewness else "inputs and voxels"
        chosen = {
            "method": method.name,
            "robust": method.robust,
            "permutations": method.permutations,
            "samples": method.samples,
            "seed": method.seed,
            "threshold_z": method.threshold_z,
            "prior": posterior.prior,
        }
        return new_summary(
            "group",
            self._notes,
            units=cohort.units,
            inputs=cohort.names,
            pairing=[
                own | ({"design row": design.rows[k]} if design.rows else {}) for k, own in enumerate(cohort.pairing)
            ],
            regressors=list(design.columns),
            unit_duration_s=self._unit_duration_s,
            input_scales=cohort.scales,
            input_offsets=self._outliers.offsets.round(3),
            input_residual_sizes=self._outliers.sizes.round(3),
            residual_skewness=None if self._skew.pooled is None else round(self._skew.pooled, 3),
            robust_weights=robust_weights if method.robust else None,
            subjects=design.subjects.max() + 1,
            dof=design.dof,
            variance_groups=design.group_sizes(),
            voxels={
                "analysed": self._grid.size,
                "in_data": max(cohort.widest_extent, self._grid.size),
                "masked_out": {"too few inputs": self._lost},
                "sampled": sampled,
            },
            residuals=residual_checks(self._estimates.checked, basis),
            options=recorded | chosen,
            **posterior.summary,
            **more,
        )
