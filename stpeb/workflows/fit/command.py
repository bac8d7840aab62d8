"""`fit`: from scans and a design to posterior probability maps."""

import os
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from stpeb.errors import listed, public, warn
from stpeb.io.images import ImageLike
from stpeb.io.masks import read_regions
from stpeb.temporal.serial import autocorrelation
from stpeb.workflows import options, spatial_stage
from stpeb.workflows.default_gamma import advise_on_default_gamma
from stpeb.workflows.display import Display
from stpeb.workflows.effects import Effect, Effects
from stpeb.workflows.fit.design_options import DesignOptions
from stpeb.workflows.fit.study import UNITS, Reading, Study
from stpeb.workflows.maps import Posterior, as_images, classical_maps, f_maps
from stpeb.workflows.result import Result, name_of, new_result, new_summary
from stpeb.workflows.running import Running

PRIORS = ("adaptive", "stationary", "voxelwise")


@public
def fit(
    images: ImageLike | Sequence[ImageLike] | None = None,
    *,
    contrasts: options.Contrasts = None,
    contrast_file: Any = None,
    f_contrasts: options.Contrasts = None,
    f_contrast_file: Any = None,
    events: Any = None,
    design: Any = None,
    feat: str | os.PathLike | None = None,
    spm: str | os.PathLike | None = None,
    columns: str | Sequence[str] | None = None,
    confounds: Any = None,
    confound_strategy: str | Sequence[str] | None = None,
    condition_column: str | None = None,
    modulators: str | Sequence[str] | None = None,
    duration: float | None = None,
    event_units: str | None = None,
    hrf: str | None = None,
    hrf_derivatives: str = "none",
    fir_length: float | None = None,
    unit_duration: float | None = None,
    subject_column: str | None = None,
    covariates: str | Sequence[str] | None = None,
    tr: float | None = None,
    start_time: float | None = None,
    drop_scans: int = 0,
    high_pass: float | str | None = 128.0,
    scale: str | None = None,
    mesh: Any = None,
    mask: ImageLike | None = None,
    gm: ImageLike | None = None,
    gm_only: bool = False,
    psf_fwhm: float | Sequence[float] | str = 0.0,
    prior: str | None = None,
    prior_fwhm: float | Sequence[float] | str | None = None,
    prior_mean: str = "zero",
    taylor: bool = False,
    gamma: float | None = None,
    basis: str = "local",
    modes: int | None = None,
    tile_mm: float | None = None,
    joint: bool = False,
    regions: ImageLike | None = None,
    draws: int | None = None,
    background: ImageLike | None = None,
    atlas: ImageLike | None = None,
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
    """Fit the spatiotemporal model of Friston et al. (2002), and map P(effect > γ) for each contrast.

    Parameters
    ----------
    images
        4D runs, or 3D scans in order, as paths or nibabel images. They must be realigned, and should not be smoothed.
        With ``feat`` or ``spm`` they may be left out.
    contrasts
        ``{"move": "motor-baseline"}``, or texts of the form ``"move=motor-baseline"``. In place of an
        expression, numeric weights on the design's columns will do.
    f_contrasts
        The same, with commas between the rows, or a matrix of weights.
    contrast_file, f_contrast_file
        FSL's .con and .fts files.
    events
        One a run: BIDS events as paths or pandas frames, or SPM's conditions. Or FSL's or AFNI's timing files, each
        as a path or as ``"NAME=FILE"``.
    design
        In place of ``events``: a table, a frame, FSL's design.mat or AFNI's X.xmat.1D, with one row a scan. A text
        column gives one regressor a level. Scans are taken as independent unless ``tr`` is given.
    feat, spm
        A first-level FEAT folder, or an SPM.mat, whose design, filter, contrasts and mask are used.
    columns
        The design's columns to use; by default all that do more than label the rows.
    confounds
        Tables or frames of nuisance columns, one a run.
    confound_strategy
        Which of those to use: ``motion``, ``motion24``, ``wm-csf``, ``global``, ``acompcor``, ``scrub``, ``all``,
        ``none``, or columns' names. By default all, but of fMRIPrep's only the motion.
    condition_column
        The events' column of conditions; by default ``trial_type``.
    modulators
        Columns of the events. Each adds regressors ``CONDITION_x_COLUMN``, centred within each run's condition.
    duration
        In seconds, of events whose files give none. By default they are impulses.
    event_units
        ``seconds`` (the default) or ``scans``, for SPM's conditions.
    hrf
        ``spm``, ``glover``, ``fir``, ``auto`` or ``none``. The default is ``spm``, but ``none`` for PET frames.
    hrf_derivatives
        ``none``, ``time``, or ``dispersion``, which includes ``time``.
    fir_length
        The seconds that ``hrf="fir"`` covers; by default 20, or the events' duration plus 12 if that is more.
    unit_duration
        One unit for all contrasts: the peak of the response to an event of this many seconds, or with 0 to an impulse.
        By default each contrast's event has the median duration of the conditions that it weighs.
    subject_column
        The design's column of subjects, each of which gets a mean. The analysis is of fixed effects.
    covariates
        ``time``, ``global`` or both: confounds to add for each subject.
    tr, start_time
        The repetition time and the time of the first scan, in seconds. By default they come from the files.
    drop_scans
        How many of each run's first scans to leave out. Onsets keep their origin.
    high_pass
        Drift with longer periods than this, in seconds, is removed from an fMRI series. None turns that off.
    scale
        The effects' units: ``none`` for the image's own, or percent of the run's global mean (``grand-mean``), of the
        voxel's mean (``voxel``) or of the scan's global mean (``proportional``). The default is ``voxel`` for fMRI,
        and else ``none``.
    mesh
        For GIFTI or CIFTI data: the midthickness surfaces, left then right.
    mask
        The voxels to analyse; by default they are found from the scans.
    gm, gm_only
        Grey-matter probabilities, as an image or ``"mni"``; and whether to allow no effect outside grey matter.
    psf_fwhm
        The blur to undo, in mm: one number, three, or ``"auto"`` to read it from the residuals.
    prior
        ``adaptive`` (the default), or the papers' ``stationary`` or ``voxelwise``.
    prior_fwhm
        The prior's widths in mm; by default they follow the data's smoothness.
    prior_mean, taylor
        For ``prior="voxelwise"``: shrink towards ``zero``, or an ``estimate`` of the mean over voxels; and whether to
        use the paper's approximate posterior variance.
    gamma
        The effect size that the PPM must exceed, in the effects' units; by default one prior sd.
    basis, modes, tile_mm
        ``local`` modes, or the paper's ``global`` ones, which suit a slice; how many a tile, or in all if global; and
        a tile's side. By default the last two are chosen from the data.
    joint
        Also solve all modes at once, for the exact evidence and the probabilities of whole clusters.
    regions, draws
        An image of numbered regions to give probabilities for, and a number of joint posterior draws to write. Each
        implies ``joint``.
    background
        The anatomy under the figures: an image, ``"mni"``, or ``"mean"`` for the mean scan. The default is the MNI
        template if the data are in its space, and else the mean scan.
    atlas
        An image of numbered regions, which label the peaks. Their names come from a ``.tsv`` of the same name.
    workers, scheduler, client
        Start a local Dask cluster of this many workers; or use a running one, by its address or scheduler file, or by
        a ``distributed.Client``. By default the active client is used, and without one, threads.
    memory_limit
        The most for each process, such as ``"4GB"``.
    checkpoint
        The folder in which finished stages wait, or ``"none"``; by default ``OUT.checkpoint``.
    out
        The folder to write. Without it nothing is written; see `Result.save`.
    report, overwrite
        Whether that folder gets a report and figures, and whether it may replace a result.
    quiet
        Print no notes or progress. Warnings are still given.

    Returns
    -------
    Result
        Maps, tables and figures for each contrast.

    Raises
    ------
    InputError
        For bad input, before any long computation.

    Examples
    --------
    >>> result = stpeb.fit("pet.nii.gz", design="scans.tsv", contrasts="move=motor-baseline")  # doctest: +SKIP
    >>> result.clusters()  # doctest: +SKIP
    >>> result.plot().savefig("move.pdf")  # doctest: +SKIP
    """
    basis = options.choice("--basis", basis, ("local", "global"))
    prior = options.choice("--prior", prior or ("adaptive" if basis == "local" else "stationary"), PRIORS)
    estimate_mean = options.choice("--prior-mean", prior_mean, ("zero", "estimate")) == "estimate"
    gamma, draws = options.gamma(gamma), options.count("--draws", draws, 100_000)
    settings = spatial_stage.read_settings(prior, psf_fwhm, prior_fwhm, gm_only, tile_mm, modes)
    joint = joint or regions is not None or draws is not None
    if prior == "voxelwise":
        spatial = {"--basis global": basis == "global", "--joint": joint, "--gm": not options.is_none(gm)}
        options.needs("a spatial --prior", **spatial, **spatial_stage.given_options(settings))
    else:
        options.needs("--prior voxelwise", **{"--prior-mean": estimate_mean, "--taylor": taylor})
    if basis == "global":
        spatial_stage.check_global(settings)
        options.at_most_one(**{"--basis global": True, "--joint": joint or None})
    running = Running(workers, scheduler, client, memory_limit, checkpoint, out, report, overwrite, quiet)
    shaping = DesignOptions(
        contrasts=contrasts,
        contrast_file=contrast_file,
        f_contrasts=f_contrasts,
        f_contrast_file=f_contrast_file,
        events=events,
        design=design,
        feat=feat,
        spm=spm,
        columns=columns,
        confounds=confounds,
        confound_strategy=confound_strategy,
        condition_column=condition_column,
        modulators=modulators,
        duration=duration,
        event_units=event_units,
        hrf=hrf,
        hrf_derivatives=hrf_derivatives,
        fir_length=fir_length,
        unit_duration=unit_duration,
        subject_column=subject_column,
        covariates=covariates,
        tr=tr,
        start_time=start_time,
        drop_scans=drop_scans,
        high_pass=high_pass,
    )
    study = Study(images, shaping, scale=scale, mask=mask, gm=gm, mesh=mesh)
    spatial_stage.require_suited_to(study.space, settings, basis)
    options.needs("a grey-matter map, --gm IMAGE or --gm mni", **{"--gm-only": gm_only and study.grey is None})
    options.needs("--basis local", **{"An F contrast": basis == "global" and study.experiment.contrasts.f_tests})
    labels = None if regions is None else read_regions(regions, study.sources[0], study.notes)
    request = spatial_stage.JointRequest(labels, draws) if joint else None
    display = Display.read(background, atlas, study.sources[0])
    running.require_room_for(display.file_names)

    given = {"images": images, **vars(shaping), "mask": mask, "gm": gm, "gm_only": gm_only, "regions": regions}
    given |= {"mesh": mesh, "prior_mean": prior_mean, "taylor": taylor, "basis": basis}
    recorded = {name: name_of(value) for name, value in given.items() if name not in ("contrasts", "f_contrasts")}
    recorded |= spatial_stage.recorded_options(settings) | _found_options(study)
    recorded |= {"prior": prior, "gamma": gamma, "joint": joint, "draws": draws}
    hint = gm is None and mesh is None and prior != "voxelwise"
    hints = ["No grey-matter map was used; for data in MNI space, try --gm mni."] * hint

    running.say_new(study.notes + display.notes)
    with running.claim():
        with running.runtime() as runtime:
            runtime.require_memory(study.bytes_needed(), "reading the scans")
            with running.files(runtime) as files:
                reading = study.read(files)
            if labels is not None and (lost := np.setdiff1d(labels, np.r_[0, labels[reading.grid.mask]]).tolist()):
                warn(f"Regions {listed(lost)} lie outside the mask, and were left out.", study.notes)
            effects, shared = _effects(study, reading), dict[str, Any]()
            if prior == "voxelwise":
                fits = spatial_stage.fit_voxelwise(runtime, effects, gamma, estimate_mean, taylor, study.notes)
            elif basis == "global":
                fits = spatial_stage.fit_global(runtime, effects, settings, gamma, study.notes)
            else:
                fits, shared = spatial_stage.fit_local(runtime, effects, settings, gamma, study.notes, request)
        result = _result(study, reading, effects, fits, {"options": recorded, **shared})
        advise_on_default_gamma(result.summary, study.notes)
        result = display.applied_to(result)
        return running.finish(result, study.notes + hints)


def _found_options(study: Study) -> dict[str, Any]:
    """The values that were read from files, or left to defaults."""
    runs, experiment = study.design.runs, study.experiment
    return {
        "tr": [run.tr_s for run in runs] if study.design.is_series else None,
        "start_time": [run.start_s for run in runs] if study.design.is_series else None,
        "high_pass": experiment.high_pass if runs[0].spacing_s else None,
        "hrf": experiment.conditions and experiment.conditions.hrf,
        "unit_duration": experiment.asked_unit_s,
        "covariates": experiment.covariates or None,
        "drop_scans": experiment.dropped,
        "scale": study.scale,
    }


def _effects(study: Study, reading: Reading) -> Effects:
    glm = reading.classical
    contrasts = {
        name: Effect(
            glm.effect[rows if turn else rows[0]],
            variance,
            turn,
            misfit,
            rows,
            [(glm.variance[k], glm.misfit[k]) for k in glm.row_bands[rows]],
        )
        for name, rows, turn, variance, misfit in zip(
            study.contrasts, glm.rows, glm.turns, glm.variance, glm.misfit, strict=False
        )
    }
    grey = study.grey.volume if study.grey else None
    return Effects(
        grid=reading.grid,
        space=study.space,
        contrasts=contrasts,
        mean_square=glm.mean_square,
        dof=glm.dof,
        residuals=glm.residuals,
        level=glm.residual_level,
        grey=grey,
        responses=glm.responses,
    )


def _result(
    study: Study, reading: Reading, effects: Effects, fits: Mapping[str, Posterior], shared: dict[str, Any]
) -> Result:
    grid, classical, design = reading.grid, reading.classical, study.design
    maps, contrasts, experiment = {}, {}, study.experiment
    for name, effect in effects.contrasts.items():
        (posterior, summary), weights = fits[name], study.contrasts[name]
        response, about = reading.responses.of(name, classical)
        named = [{c: w for c, w in zip(design.names, row, strict=True) if w} for row in np.atleast_2d(weights)]
        if effect.turn is None:
            unshrunk = classical_maps(effect.image, effect.variance, classical.dof)
        else:
            unshrunk = f_maps(effect.image, effect.variance, classical.dof)
            about["rows"] = experiment.contrasts.row_texts(name)
        maps[name] = as_images(unshrunk | posterior | response, grid, study.space, classical.dof, len(effect.rows))
        contrasts[name] = {
            "expression": experiment.contrasts.expressions[name],
            "weights": named if effect.turn else named[0],
            **summary,
            **about,
            "unit_duration_s": experiment.units.durations_s[name],
            "response_peak": experiment.response_peak(name),
        }
    frames = {"frame_variances": classical.whitener.frames} if design.runs[0].frames else {}
    serial = [
        {"autocorrelation": autocorrelation(run.values, np.arange(1, 6)), "converged": run.converged}
        for run in classical.whitener.serial
    ]
    regressors = [name for name in design.names[: design.n_task] if name not in design.nuisance]
    summary = new_summary(
        "fit",
        study.notes,
        units=UNITS[study.scale],
        scans=len(design.matrix),
        dof=classical.dof,
        voxels={"analysed": grid.size, "in_data": reading.voxels_in_data, "masked_out": reading.excluded},
        regressor_divisor=experiment.divisor,
        unit_duration_s=experiment.units.shared_s,
        regressors=regressors,
        pairing=[{"scans": s.name, **own} for s, own in zip(study.sources, experiment.pairing, strict=False) if own],
        abnormal_scans=reading.abnormal_scans,
        confounds=[
            name for name in design.names if name not in regressors and not name.startswith(("drift_", "constant"))
        ],
        serial_correlation=serial,
        residuals=classical.checks,
        **frames,
        **reading.responses.summary(),
        **shared,
        contrasts=contrasts,
    )
    columns = dict(zip(design.names, design.matrix.T, strict=True))
    images = {"background": study.space.image(reading.background)}
    return new_result(study.space, maps, grid.mask, summary, images, columns)
