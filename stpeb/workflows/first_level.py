"""`fit`: from scans and a design to posterior probability maps."""

import os
import sys
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from stpeb._version import __version__
from stpeb.errors import InputError
from stpeb.io.folders import check_destination
from stpeb.io.images import ImageLike
from stpeb.io.masks import read_labels
from stpeb.temporal.contrasts import named_expressions
from stpeb.temporal.serial import autocorrelation
from stpeb.workflows import options, spatial_stage
from stpeb.workflows.cluster import open_runtime
from stpeb.workflows.maps import Posterior, as_images, classical_maps
from stpeb.workflows.result import FORMAT_VERSION, Result, name_of, plain
from stpeb.workflows.study import UNITS, Reading, Study

PRIORS = ("adaptive", "stationary")


def fit(
    images: ImageLike | Sequence[ImageLike],
    *,
    contrasts: str | Mapping[str, str] | Iterable[str],
    events: Any = None,
    design: Any = None,
    confounds: Any = None,
    tr: float | None = None,
    high_pass: float | str | None = 128.0,
    scale: str | None = None,
    mask: ImageLike | None = None,
    gm: ImageLike | None = None,
    gm_only: bool = False,
    psf_fwhm: float | Sequence[float] | str = 0.0,
    prior: str | None = None,
    prior_fwhm: float | Sequence[float] | str | None = None,
    gamma: float | None = None,
    basis: str = "local",
    modes: int | None = None,
    tile_mm: float | None = None,
    joint: bool = False,
    regions: ImageLike | None = None,
    draws: int | None = None,
    workers: int | None = None,
    scheduler: str | None = None,
    client: Any = None,
    out: str | os.PathLike | None = None,
    report: bool = True,
    overwrite: bool = False,
    quiet: bool = False,
) -> Result:
    """Fit the spatiotemporal model of Friston et al. (2002), and map P(effect > γ) for each contrast.

    The keywords are the options of ``stpeb fit``; ``docs/reference.md`` describes them.

    Parameters
    ----------
    images
        4D runs, or 3D scans in order, as paths or nibabel images.
    contrasts
        ``{"move": "motor-baseline"}``, or texts of the form ``"move=motor-baseline"``.
    events, design, confounds
        Paths or pandas frames. Give ``events`` (one a run) or ``design`` (one row a scan).
    client
        A ``distributed.Client`` to run on. By default the active one is used, and without one, threads.
    out
        The folder to write. Without it nothing is written; see `Result.save`.

    Raises
    ------
    InputError
        For bad input, before any long computation.

    Examples
    --------
    >>> result = stpeb.fit("pet.nii.gz", design="scans.tsv", contrasts="move=motor-baseline")  # doctest: +SKIP
    >>> result.maps["move"]["ppm"]  # doctest: +SKIP
    """
    expressions = named_expressions(contrasts)
    basis = options.choice("--basis", basis, ("local", "global"))
    prior = options.choice("--prior", prior or ("adaptive" if basis == "local" else "stationary"), PRIORS)
    gamma = options.number("--gamma", gamma, -np.inf, np.inf, "a finite effect size")
    high_pass = None if str(high_pass).lower() == "none" else high_pass
    cutoff = options.number("--high-pass", high_pass, 2, np.inf, "a period in seconds, such as 128, or none")
    workers = options.count("--workers", workers, 1024)
    options.at_most_one(**{"--workers": workers, "--scheduler": scheduler, "client": client})
    settings = spatial_stage.read_settings(prior, psf_fwhm, prior_fwhm, gm_only, tile_mm, modes)
    draws = options.count("--draws", draws, 100_000)
    joint = joint or regions is not None or draws is not None
    if basis == "global":
        spatial_stage.check_global(settings)
        options.at_most_one(**{"--basis global": True, "--joint": joint or None})
    if out is not None:
        check_destination(Path(out), overwrite)
    study = Study(
        images,
        expressions,
        events=events,
        design=design,
        confounds=confounds,
        tr=options.number("--tr", tr, 1e-3, np.inf, "the repetition time in seconds"),
        high_pass=cutoff,
        scale=scale and options.choice("--scale", scale, UNITS),
        mask=mask,
        gm=gm,
    )
    if gm_only and study.grey is None:
        raise InputError("--gm-only needs a grey-matter map. Add --gm IMAGE or --gm mni.")
    labels = None if regions is None else read_labels(regions, study.sources[0], study.notes)
    request = spatial_stage.JointRequest(labels, draws) if joint else None

    with open_runtime(workers, scheduler, client, not quiet) as runtime:
        reading = study.read(progress=not quiet)
        if labels is not None and (lost := np.setdiff1d(labels, np.r_[0, labels[reading.grid.mask]]).tolist()):
            study.notes.append(f"Regions {', '.join(map(str, lost))} lie outside the mask, and were left out.")
        effects = _effects(study, reading)
        if basis == "local":
            fits, shared = spatial_stage.fit_local(runtime, effects, settings, gamma, request)
        else:
            fits, shared = spatial_stage.fit_global(runtime, effects, settings, gamma, study.notes), {}

    inputs = {"images": images, "events": events, "design": design, "confounds": confounds, "mask": mask, "gm": gm}
    recorded = {
        **{name: name_of(value) for name, value in inputs.items()},
        "tr": [run.tr_s for run in study.runs] if study.design.is_series else None,
        "high_pass": cutoff if study.design.is_series else None,
        "scale": study.scale,
        "gm_only": gm_only,
        "psf_fwhm": settings.psf_fwhm_mm or "auto",
        "prior": prior,
        "prior_fwhm": settings.prior_fwhm_mm,
        "gamma": gamma,
        "basis": basis,
        "modes": settings.modes,
        "tile_mm": settings.tile_mm,
        "joint": joint,
        "regions": name_of(regions),
        "draws": draws,
    }
    result = _result(study, reading, fits, expressions, {"options": recorded, **shared})
    if out is not None:
        result.save(out, report=report, overwrite=overwrite)
    if not quiet:
        hints = ["No grey-matter map was used; for data in MNI space, try --gm mni."] if gm is None else []
        print("".join(f"Note: {note}\n" for note in study.notes + hints), end="", file=sys.stderr)
    return result


def _effects(study: Study, reading: Reading) -> spatial_stage.Effects:
    glm = reading.classical
    images = dict(zip(study.contrasts, zip(glm.effect, glm.variance, strict=True), strict=True))
    grey = study.grey.volume if study.grey else None
    return spatial_stage.Effects(
        reading.grid, study.space, images, glm.mean_square, glm.dof, glm.residuals, glm.residual_level, grey
    )


def _result(
    study: Study,
    reading: Reading,
    fits: Mapping[str, Posterior],
    expressions: Mapping[str, str],
    shared: dict[str, Any],
) -> Result:
    grid, classical, design = reading.grid, reading.classical, study.design
    maps, contrasts = {}, {}
    for index, (name, weights) in enumerate(study.contrasts.items()):
        posterior, summary = fits[name]
        unshrunk = classical_maps(classical.effect[index], classical.variance[index], classical.dof)
        maps[name] = as_images(unshrunk | posterior, grid, study.space)
        named = {column: weight for column, weight in zip(design.names, weights, strict=True) if weight}
        contrasts[name] = {"expression": expressions[name], "weights": named, **summary}
    serial = [
        {"autocorrelation": autocorrelation(run.values, np.arange(1, 6)), "converged": run.converged}
        for run in classical.serial
    ]
    summary = {
        "format": "stpeb-fit",
        "format_version": FORMAT_VERSION,
        "stpeb_version": __version__,
        "units": UNITS[study.scale],
        "scans": len(design.matrix),
        "dof": classical.dof,
        "voxels": {"analysed": grid.size, "masked_out": reading.excluded},
        "regressor_divisor": study.regressor_divisor,
        "serial_correlation": serial,
        **shared,
        "contrasts": contrasts,
        "repairs": study.notes,
    }
    columns = dict(zip(design.names, design.matrix.T, strict=True))
    return Result(maps, study.space.image(grid.mask), plain(summary), columns, study.space.image(reading.background))
