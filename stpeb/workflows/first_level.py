"""`fit`: from scans and a design to posterior probability maps."""

import os
import sys
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from dask.delayed import delayed

from stpeb._version import __version__
from stpeb.errors import InputError
from stpeb.io.folders import check_destination
from stpeb.io.images import ImageLike
from stpeb.operators.grid import triple
from stpeb.spatial.global_modes import GlobalModes
from stpeb.spatial.results import SpatialFit
from stpeb.spatial.runtime import Runtime
from stpeb.spatial.solver import Settings, Solver
from stpeb.temporal.contrasts import named_expressions
from stpeb.temporal.serial import autocorrelation
from stpeb.workflows import options
from stpeb.workflows.cluster import open_runtime
from stpeb.workflows.maps import as_images, classical_maps, posterior_maps
from stpeb.workflows.result import FORMAT_VERSION, Result, name_of, plain
from stpeb.workflows.study import UNITS, Reading, Study

PRIORS = ("stationary",)
_PAPER_MODES, _PAPER_FWHM_MM = 64, 4.0
_LEAST_VARIANCE_KEPT = 0.5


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
    prior = options.choice("--prior", prior or PRIORS[0 if basis == "local" else -1], PRIORS)
    gamma = options.number("--gamma", gamma, -np.inf, np.inf, "a finite effect size")
    high_pass = None if str(high_pass).lower() == "none" else high_pass
    cutoff = options.number("--high-pass", high_pass, 2, np.inf, "a period in seconds, such as 128, or none")
    workers = options.count("--workers", workers, 1024)
    options.at_most_one(**{"--workers": workers, "--scheduler": scheduler, "client": client})
    settings = _settings(psf_fwhm, prior_fwhm, gm_only, tile_mm, modes, basis)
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

    with open_runtime(workers, scheduler, client, not quiet) as runtime:
        reading = study.read(progress=not quiet)
        fits, shared = (_fit_local if basis == "local" else _fit_global)(runtime, study, reading, settings)

    inputs = {
        "images": images,
        "events": events,
        "design": design,
        "confounds": confounds,
        "mask": mask,
        "gm": gm,
    }
    recorded = {
        **{name: name_of(value) for name, value in inputs.items()},
        "tr": [run.tr_s for run in study.runs] if study.design.is_series else None,
        "high_pass": cutoff if study.design.is_series else None,
        "scale": study.scale,
        "gm_only": gm_only,
        "psf_fwhm": settings.psf_fwhm_mm,
        "prior": prior,
        "prior_fwhm": settings.prior_fwhm_mm,
        "gamma": gamma,
        "basis": basis,
        "modes": settings.modes,
        "tile_mm": settings.tile_mm,
    }
    result = _result(study, reading, fits, expressions, gamma, {"options": recorded, **shared})
    if out is not None:
        result.save(out, report=report, overwrite=overwrite)
    if not quiet:
        hints = ["No grey-matter map was used; for data in MNI space, try --gm mni."] if gm is None else []
        print("".join(f"Note: {note}\n" for note in study.notes + hints), end="", file=sys.stderr)
    return result


def _settings(
    psf_fwhm: Any, prior_fwhm: Any, gm_only: bool, tile_mm: Any, modes: Any, basis: str
) -> Settings:
    psf = options.numbers("--psf-fwhm", psf_fwhm, (1, 3), 0, 40, "one width or three, from 0 to 40 mm")
    widths = None
    if prior_fwhm is not None:
        widths = options.numbers(
            "--prior-fwhm", prior_fwhm, range(1, 9), 0, 200, "up to 8 widths of 0 to 200 mm"
        )
        widths = tuple(sorted(set(widths)))
    if basis == "global" and (len(widths or ()) > 1 or tile_mm is not None):
        raise InputError("--basis global takes one --prior-fwhm and no --tile-mm. Remove the rest.")
    return Settings(
        psf_fwhm_mm=triple(psf),
        prior_fwhm_mm=widths,
        grey_only=gm_only,
        tile_mm=options.number("--tile-mm", tile_mm, 0.01, 1000, "a length in mm"),
        modes=options.count("--modes", modes, 2000),
    )


def _fit_local(
    runtime: Runtime, study: Study, reading: Reading, settings: Settings
) -> tuple[list[SpatialFit], dict[str, Any]]:
    classical = reading.classical
    solver = Solver(
        runtime,
        reading.grid,
        settings,
        mean_square=classical.mean_square,
        dof=classical.dof,
        residuals=classical.residuals,
        level=classical.residual_level,
        grey=study.grey and study.grey.volume,
    )
    contrasts = zip(classical.effect, classical.variance, study.contrasts, strict=True)
    return [solver.fit(*contrast) for contrast in contrasts], {"noise": solver.summary}


def _fit_global(
    runtime: Runtime, study: Study, reading: Reading, settings: Settings
) -> tuple[list[SpatialFit], dict[str, Any]]:
    grid, classical = reading.grid, reading.classical
    grey = study.grey.volume[grid.mask] if study.grey else np.ones(grid.size)
    (width,) = settings.prior_fwhm_mm or (_PAPER_FWHM_MM,)
    psf = triple(settings.psf_fwhm_mm * (np.array(grid.shape) > 1))
    modes = delayed(GlobalModes)(
        runtime.put(grid), runtime.put(grey), width, psf, settings.modes or _PAPER_MODES
    )
    tasks = []
    for effect, variance in zip(classical.effect, classical.variance, strict=True):
        draws = classical.residuals * np.sqrt(variance / classical.mean_square / classical.residual_level)
        tasks.append(modes.fit(runtime.put(effect), runtime.put(draws)))
    fits = runtime.gather(tasks, "Global modes")
    if (kept := fits[0].summary["modes"]["variance_kept"]) < _LEAST_VARIANCE_KEPT:
        study.notes.append(
            f"The global modes keep only {kept:.1%} of the prior's variance, so the intervals are too narrow. "
            "Use a smaller --mask, more --modes, or --basis local."
        )
    return fits, {}


def _result(
    study: Study,
    reading: Reading,
    fits: list[SpatialFit],
    expressions: Mapping[str, str],
    gamma: float | None,
    shared: dict[str, Any],
) -> Result:
    grid, classical, design = reading.grid, reading.classical, study.design
    maps, contrasts = {}, {}
    for index, (name, weights) in enumerate(study.contrasts.items()):
        posterior, summary = posterior_maps(fits[index], gamma, grid, study.space)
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
    return Result(
        maps, study.space.image(grid.mask), plain(summary), columns, study.space.image(reading.background)
    )
