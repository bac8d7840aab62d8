"""`group`: from first-level effects to a population's."""

import os
from collections.abc import Iterable, Mapping, Sequence
from contextlib import closing
from typing import Any

import numpy as np

from stpeb.core.diagnostics import residual_checks
from stpeb.core.probability import f_to_z
from stpeb.errors import InputError
from stpeb.flame.methods import METHODS, Analysis, Maps
from stpeb.flame.random_field import kernel_fwhm
from stpeb.io.images import ImageLike
from stpeb.io.masks import read_grey_matter
from stpeb.operators.grid import Grid
from stpeb.spatial.runtime import THREAD_BYTES
from stpeb.temporal.glm import RESIDUAL_IMAGES
from stpeb.workflows import options, spatial_stage
from stpeb.workflows.cohort import Cohort
from stpeb.workflows.effects import Effects
from stpeb.workflows.group_design import GroupDesign
from stpeb.workflows.group_stage import analyse_all, corrected
from stpeb.workflows.maps import Posterior, as_images, threshold
from stpeb.workflows.result import Result, name_of, new_summary
from stpeb.workflows.running import Running

PRIORS = ("none", "stationary", "adaptive")
_CHECKED_VALUES = 200_000
_Contrasts = str | Mapping[str, str] | Iterable[str] | None


def group(
    effects: Any,
    *,
    variances: Any = None,
    dof: Any = None,
    input_contrast: str | None = None,
    rescale: bool = False,
    design: Any = None,
    contrasts: _Contrasts = None,
    contrast_file: Any = None,
    f_contrasts: _Contrasts = None,
    f_contrast_file: Any = None,
    groups: Any = None,
    method: str | None = None,
    samples: int | None = None,
    seed: int = 0,
    threshold_z: float = 2.3,
    prior: str = "none",
    mask: ImageLike | None = None,
    gm: ImageLike | None = None,
    psf_fwhm: float | Sequence[float] | str = 0.0,
    prior_fwhm: float | Sequence[float] | str | None = None,
    gamma: float | None = None,
    workers: int | None = None,
    scheduler: str | None = None,
    client: Any = None,
    memory_limit: int | str | None = None,
    checkpoint: str | os.PathLike | None = None,
    out: str | os.PathLike | None = None,
    report: bool = True,
    overwrite: bool = False,
    quiet: bool = False,
) -> Result:
    """Mixed-effects group analysis (Woolrich et al. 2004), with a spatial prior if asked.

    The keywords are the options of ``stpeb group``; ``docs/reference.md`` describes them.

    Parameters
    ----------
    effects
        Images (3D each, or one 4D), or the results of `fit` or `group`, as objects or folders.
    variances, dof
        One an effect. ``dof`` may be numbers, images or a text file; one number stands for all.
    design, groups
        Tables, pandas frames or FSL's .mat and .grp. The default design is the group mean.

    Examples
    --------
    >>> stpeb.group(["sub-01", "sub-02", "sub-03"], prior="adaptive").maps["mean"]["ppm"]  # doctest: +SKIP
    """
    given = dict(locals())
    prior, gamma = options.choice("--prior", prior, PRIORS), options.gamma(gamma)
    settings = spatial_stage.read_settings(prior, psf_fwhm, prior_fwhm)
    if prior == "none":
        options.needs("a spatial --prior", **{"--gm": not options.is_none(gm)}, **spatial_stage.given_options(settings))
    (threshold_z,) = options.numbers("--threshold-z", threshold_z, (1,), 1.5, 10, "a z from 1.5 to 10")
    running = Running(workers, scheduler, client, memory_limit, checkpoint, out, report, overwrite, quiet)
    cohort = Cohort(effects, variances, dof, input_contrast, mask)
    running.protect(cohort.paths)
    count, notes, space = len(cohort.names), cohort.notes, cohort.space
    method = options.choice("--method", method or ("flame1" if cohort.has_variances else "ols"), METHODS)
    options.needs("--variances", **{f"--method {method}": method != "ols" and not cohort.has_variances})
    options.needs("--method flame12 or mcmc", **{"--samples": samples and method not in ("flame12", "mcmc")})
    (chain,) = options.numbers("--samples", samples or Analysis.samples, (1,), 100, 10**6, "100 to 1,000,000")
    model = GroupDesign(cohort.names, design, groups, contrasts, contrast_file, f_contrasts, f_contrast_file, notes)
    if method != "fixed":
        model.require_dof()
    if prior != "none" and model.dof < 2:
        raise InputError(f"A spatial prior needs 2 residual degrees of freedom, and has {model.dof}. Use --prior none.")
    grey = read_grey_matter(gm, space, notes)
    anatomy = grey.volume if grey else None
    seeds = np.random.default_rng(0).standard_normal((count, min(model.dof, RESIDUAL_IMAGES)))
    sampler = np.linalg.qr(seeds - model.basis @ (model.basis.T @ seeds))[0].T

    running.say_new(notes)
    with running.runtime() as runtime, closing(cohort):
        stored = 8 * 3 * count * cohort.mask.size * (method == "peb")
        stored += 2 * THREAD_BYTES * (method in ("flame12", "mcmc"))
        runtime.require_memory(3e8 + cohort.mask.size * (250 + 60 * len(model.weights)) + stored, "the group model")
        with runtime.bar("Reading inputs", count, "image") as bar:
            voxels = cohort.read(rescale, bar.update)
        every = 1 + count * len(voxels) // _CHECKED_VALUES
        analysis = Analysis(method, model.groups, sampler, int(chain), options.seed(seed), threshold_z, every)
        maps = analyse_all(runtime, cohort, analysis, voxels)
        checks = residual_checks(maps[""].pop("checked"), model.basis)
        grid, excluded = _on_grid(maps, voxels, cohort)
        shared, fits, noise = maps.pop(""), dict[str, Posterior](), dict[str, Any]()
        if grey is not None:
            grey.require_overlap(grid.mask)
        if prior != "none":
            # The residuals' own size replaces the size that the model expects of them, and is then pooled.
            ratio = 1 if method == "fixed" else shared["mean_square"] / shared["expected_square"]
            images = {n: (m["effect"], m["variance"] * ratio) for n, m in maps.items() if n not in model.f_tests}
            residuals = shared["mean_square"], model.dof, shared["residuals"], np.ones(grid.size)
            spatial = Effects(grid, space, images, *residuals, anatomy, method == "fixed")
            fits, noise = spatial_stage.fit_local(runtime, spatial, settings, gamma, notes)

    fwhm = kernel_fwhm(grid, shared["residuals"], model.dof)
    if fwhm is None:
        notes.append("Under 4 residual degrees of freedom tell too little of the smoothness for cluster inference.")
    described, peak = {}, None if rescale else cohort.response_peak
    for name, own in maps.items():
        about = {"expression": model.expressions[name], "weights": model.weights[name], "response_peak": peak}
        if name in model.f_tests:
            own = maps[name] = _as_f(own)
        else:
            posterior = fits.get(name) or _flat_prior(own, gamma, grid, cohort)
            own, about = maps[name], about | posterior.summary
            own |= posterior.maps
        more, inference = corrected(own["z"], grid, space, fwhm, threshold_z)
        own |= more
        described[name] = about | inference
    recorded = {name: name_of(value) for name, value in given.items() if name not in Running.KEYWORDS}
    recorded = {name: value for name, value in recorded.items() if name not in ("contrasts", "f_contrasts")}
    recorded |= {"method": method, "gamma": gamma, "threshold_z": threshold_z, "seed": analysis.seed}
    recorded |= {
        "samples": analysis.samples if "sampled" in shared else None,
        **spatial_stage.recorded_options(settings),
    }
    summary = new_summary(
        "group",
        units=cohort.units,
        inputs=cohort.names,
        input_scales=cohort.scales,
        dof=model.dof,
        variance_groups={g.label: len(g.members) for g in model.groups},
        voxels={"analysed": grid.size, "masked_out": excluded, "sampled": int(np.sum(shared.get("sampled", 0)))},
        kernel_fwhm_mm=fwhm,
        residuals=checks,
        options=recorded,
        **noise,
        contrasts=described,
        repairs=notes,
    )
    extras: Maps = {
        name: shared[name] for name in ("count", "sampled", "subjects_postmean", "subjects_postsd") if name in shared
    }
    between = shared["between_variance"]
    others = as_images({**extras, "between_variance": between if len(between) > 1 else between[0]}, grid, space)
    pictures = cohort.background(), anatomy, 1.0 * grid.mask
    others["background"] = space.image(next(picture for picture in pictures if picture is not None))
    statmaps = {name: as_images(own, grid, space) for name, own in maps.items()}
    return running.finish(Result(statmaps, space.image(grid.mask), summary, others, model.columns), notes)


def _on_grid(maps: dict[str, Maps], voxels: np.ndarray, cohort: Cohort) -> tuple[Grid, dict[str, int]]:
    """Put the maps in the order of the mask that they cover, and count what was left out."""
    kept, shape = voxels[maps[""].pop("kept")], cohort.space.shape
    if len(kept) < 2:
        raise InputError(
            f"Only {len(kept)} voxel(s) have enough distinct inputs for the design. Check that the inputs overlap "
            "and differ, and that --mask covers the brain."
        )
    at, mask = np.unravel_index(kept, shape, "F"), np.zeros(shape, bool)
    mask[at], order = True, np.argsort(np.ravel_multi_index(at, shape))
    for own in maps.values():
        for stat, values in own.items():
            own[stat] = values[..., order]
    if lost := len(voxels) - len(kept):
        cohort.notes.append(f"{lost} voxels were masked out: too few inputs have data there, or all are the same.")
    if partial := int((maps[""]["count"] < len(cohort.names)).sum()):
        cohort.notes.append(f"{partial} voxels lack some inputs, and use the others; see count.nii.gz.")
    return Grid(mask, cohort.space.voxel_mm), {"too few inputs": lost}


def _as_f(maps: Maps) -> Maps:
    """An F contrast of one row was computed as t."""
    if "F" in maps:
        return maps
    return {"F": maps["t"] ** 2, "z": f_to_z(maps["t"] ** 2, 1, maps["dof"]), "dof": maps["dof"]}


def _flat_prior(maps: Maps, gamma: float | None, grid: Grid, cohort: Cohort) -> Posterior:
    """The posterior is Student's t. γ defaults to the sd of the true effects, or to its standard error if larger."""
    excess = maps["effect"] ** 2 - maps["variance"]
    spread = float(np.sqrt(max(excess.mean(), excess.std() / np.sqrt(len(excess)))))
    chosen = spread if gamma is None else gamma
    posterior = threshold(maps["effect"], np.sqrt(maps["variance"]), chosen, grid, cohort.space, maps["dof"])
    return Posterior(posterior.maps, {"prior_sd": spread, **posterior.summary})
