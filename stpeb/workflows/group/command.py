"""`group`: from first-level effects to a population's."""

import os
from collections.abc import Sequence
from contextlib import closing
from pathlib import Path
from typing import Any

from stpeb.errors import public
from stpeb.io.images import ImageLike
from stpeb.io.imported.feat_results import higher_level_model, is_feat
from stpeb.io.masks import read_grey_matter, require_mni_name
from stpeb.workflows import options, spatial_stage
from stpeb.workflows.default_gamma import advise_on_default_gamma
from stpeb.workflows.display import Display
from stpeb.workflows.group.analysis import GroupAnalysis
from stpeb.workflows.group.cohort import Cohort
from stpeb.workflows.group.design import DesignRequest, GroupDesign
from stpeb.workflows.group.models import Method
from stpeb.workflows.group.posterior import PriorRequest
from stpeb.workflows.result import Result, name_of
from stpeb.workflows.running import Running


@public
def group(
    effects: Any,
    *,
    variances: Any = None,
    dof: Any = None,
    input_contrast: str | None = None,
    rescale: bool = False,
    design: Any = None,
    columns: str | Sequence[str] | None = None,
    subject_column: str | None = None,
    contrasts: options.Contrasts = None,
    contrast_file: Any = None,
    f_contrasts: options.Contrasts = None,
    f_contrast_file: Any = None,
    groups: Any = None,
    method: str | None = None,
    robust: bool = False,
    permutations: int | None = None,
    samples: int | None = None,
    seed: int = 0,
    threshold_z: float = 2.3,
    prior: str | None = None,
    mesh: Any = None,
    mask: ImageLike | None = None,
    gm: ImageLike | None = None,
    psf_fwhm: float | Sequence[float] | str = 0.0,
    prior_fwhm: float | Sequence[float] | str | None = None,
    gamma: float | None = None,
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
    """Mixed-effects group analysis (Woolrich et al. 2004), with a spatial prior and family-wise p-values.

    Parameters
    ----------
    effects
        Images (3D each, or one 4D), or the results of `fit` or `group`, as objects or folders; or FEAT's
        folders. A single .gfeat is analysed again, with its own design and method unless others are given.
    variances, dof
        One an effect. ``dof`` may be numbers, images or a text file; one number stands for all.
    input_contrast
        Which contrast of the results to take, if they have several.
    rescale
        Divide each input by its median standard error.
    design, groups
        Tables, pandas frames or FSL's .mat and .grp, with one row an input. The default design is the group mean.
        Each of the ``groups`` has its own variance.
    columns
        The design's columns to use; by default all that do more than label the rows.
    subject_column
        The design's column of subjects. Rows of one subject are repeated measures.
    contrasts, f_contrasts
        ``"NAME=EXPR"`` texts, or expressions or numeric weights by name. Commas part the rows of an F contrast.
    contrast_file, f_contrast_file
        FSL's .con and .fts files.
    method
        ``ols``, ``fixed``, ``flame1``, ``flame12``, ``mcmc`` or ``peb``. The default is ``flame1`` with variances.
    robust
        De-weight inputs where they lie far from the rest.
    permutations
        Sign flips for family-wise p-values; 1,000 by default. With 0, random-field theory is used if it holds.
    samples, seed
        The length of each chain (3,000), and the seed of chains and flips.
    threshold_z
        The z that forms clusters.
    prior
        ``adaptive``, ``stationary`` or ``none``. The default is ``adaptive`` wherever it can be fitted.
    mesh
        For GIFTI or CIFTI data: the midthickness surfaces, left then right. Results bring their own.
    mask, gm
        The voxels to analyse, and their grey-matter probability (an image, or ``"mni"``).
    psf_fwhm, prior_fwhm
        The blur to undo, and the prior's widths, in mm.
    gamma
        The effect size that the PPM must exceed; by default one prior sd.
    background
        The anatomy under the figures: an image, ``"mni"`` or ``"mean"``. The default is the MNI template if the data
        are in its space, and else the mean of the results' mean scans.
    atlas
        An image of numbered regions, which label the peaks. Their names come from a ``.tsv`` of the same name.
    workers, scheduler, client
        Start a local Dask cluster of this many workers, or use a running one. The default is threads.
    memory_limit, checkpoint
        The most for each process, such as ``"4GB"``, and the folder in which finished stages wait.
    out, report, overwrite
        The folder to write, whether it gets a report, and whether it may replace a result.
    quiet
        Print no notes or progress.

    Examples
    --------
    >>> stpeb.group(["sub-01", "sub-02", "sub-03"]).maps["mean"]["ppm"]  # doctest: +SKIP
    """
    wanted = PriorRequest.read(prior, gm=gm, psf_fwhm=psf_fwhm, prior_fwhm=prior_fwhm, gamma=gamma)
    running = Running(workers, scheduler, client, memory_limit, checkpoint, out, report, overwrite, quiet)
    notes: list[str] = []
    if len(folders := options.as_list(effects)) == 1 and is_feat(folders[0]) and variances is None and dof is None:
        stored = higher_level_model(Path(folders[0]), input_contrast, notes)
        cohort = Cohort(
            stored["effects"], stored["variances"], stored["dof"], None, stored["mask"] if mask is None else mask, mesh
        )
        method, robust = method or stored["method"], robust or stored["robust"]
        if design is None:
            design, groups = stored["design"], stored["groups"] if groups is None else groups
            if contrasts is None and f_contrasts is None and contrast_file is None:
                contrast_file, f_contrast_file = stored["contrast_file"], stored["f_contrast_file"]
        cohort.notes += [*notes, f"{folders[0]} is analysed again from its own inputs."]
    else:
        cohort = Cohort(effects, variances, dof, input_contrast, mask, mesh)
    spatial_stage.require_suited_to(cohort.space, wanted.settings)
    running.protect(cohort.paths)
    chosen = Method.read(
        method,
        has_variances=cohort.has_variances,
        samples=samples,
        seed=seed,
        threshold_z=threshold_z,
        permutations=permutations,
        robust=robust,
    )
    request = DesignRequest(
        design=design,
        columns=columns,
        subject_column=subject_column,
        groups=groups,
        contrasts=contrasts,
        contrast_file=contrast_file,
        f_contrasts=f_contrasts,
        f_contrast_file=f_contrast_file,
    )
    model = GroupDesign(cohort, request, random_effects=chosen.name != "fixed")
    chosen.require_suited_to(model)
    wanted.require_dof(model.dof)
    require_mni_name(cohort.first, gm)
    grey = read_grey_matter(gm, cohort.space, cohort.notes)
    display = Display.read(background, atlas, cohort.first)
    running.require_room_for(display.file_names)
    recorded = {
        "effects": effects,
        "variances": variances,
        "dof": dof,
        "input_contrast": input_contrast,
        "rescale": rescale,
        "design": design,
        "columns": columns,
        "subject_column": subject_column,
        "contrast_file": contrast_file,
        "f_contrast_file": f_contrast_file,
        "groups": groups,
        "mesh": mesh,
        "mask": mask,
        "gm": gm,
    }
    recorded = {name: name_of(value) for name, value in recorded.items()}
    recorded |= {"gamma": wanted.gamma, **spatial_stage.recorded_options(wanted.settings)}

    running.say_new(cohort.notes + display.notes)
    with running.claim():
        with running.runtime() as runtime:
            with running.files(runtime) as files, closing(cohort):
                analysis = GroupAnalysis(files, cohort, model, chosen, rescale)
            result = analysis.result(wanted, grey, recorded)
        advise_on_default_gamma(result.summary, cohort.notes)
        return running.finish(display.applied_to(result), cohort.notes)
