"""The spatial model as `fit` and `group` use it: its options, and from effect images to posterior maps."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from stpeb.cluster.runtime import Runtime, task
from stpeb.core.scoring import nonzero_variances
from stpeb.errors import InputError, warn
from stpeb.geometry.volume import Volume
from stpeb.hierarchy.voxelwise import pooled_prior, shrink
from stpeb.io.images import Space
from stpeb.io.surfaces import SurfaceSpace
from stpeb.operators.grid import triple
from stpeb.spatial.contrast import Contrast
from stpeb.spatial.model import NOISE, Component
from stpeb.spatial.noise.variance import Residuals
from stpeb.spatial.regions import JointSolver
from stpeb.spatial.results import SpatialFit, describe
from stpeb.spatial.setup import Settings, Setup, prepare
from stpeb.spatial.solver.global_modes import GlobalModes
from stpeb.workflows import options
from stpeb.workflows.conflict import PriorCheck
from stpeb.workflows.effects import Effect, Effects
from stpeb.workflows.f_posterior import f_posterior
from stpeb.workflows.maps import CONFIDENT, Posterior, posterior_maps

_PAPER_MODES, _PAPER_FWHM_MM = 64, 4.0
_LEAST_VARIANCE_KEPT = 0.5
_DRAWS, _JOINT_CLUSTERS = 500, 50


@dataclass(frozen=True, eq=False)
class JointRequest:
    """``labels`` (x, y, z) number the user's regions. With ``draws``, that many are made and kept."""

    labels: np.ndarray | None
    draws: int | None


def read_settings(
    prior: str, psf_fwhm: Any, prior_fwhm: Any, gm_only: bool = False, tile_mm: Any = None, modes: Any = None
) -> Settings:
    psf, widths = None, None
    if not (isinstance(psf_fwhm, str) and psf_fwhm.lower() == "auto"):
        hint = "one width or three, from 0 to 40 mm, or auto"
        psf = triple(options.numbers("--psf-fwhm", psf_fwhm, (1, 3), 0, 40, hint))
    if prior_fwhm is not None:
        widths = options.numbers("--prior-fwhm", prior_fwhm, range(1, 9), 0, 200, "up to 8 widths of 0 to 200 mm")
        widths = tuple(sorted(set(widths)))
    return Settings(
        adaptive=prior == "adaptive",
        psf_fwhm_mm=psf,
        prior_fwhm_mm=widths,
        grey_only=gm_only,
        tile_mm=options.number("--tile-mm", tile_mm, 0.01, 1000, "a length in mm"),
        modes=options.count("--modes", modes, 2000),
    )


def given_options(settings: Settings) -> dict[str, Any]:
    """Which options of the spatial model were set."""
    flags = {"--prior-fwhm": settings.prior_fwhm_mm, "--tile-mm": settings.tile_mm, "--modes": settings.modes}
    return {"--psf-fwhm": settings.psf_fwhm_mm != (0, 0, 0), **flags}


def recorded_options(settings: Settings) -> dict[str, Any]:
    widths = {"psf_fwhm": settings.psf_fwhm_mm or "auto", "prior_fwhm": settings.prior_fwhm_mm}
    return {**widths, "modes": settings.modes, "tile_mm": settings.tile_mm}


def require_suited_to(space: Space, settings: Settings, basis: str = "local") -> None:
    if isinstance(space, SurfaceSpace):
        options.needs(
            "volumes", **{"--psf-fwhm": settings.psf_fwhm_mm != (0, 0, 0), "--basis global": basis == "global"}
        )


def check_global(settings: Settings) -> None:
    if settings.adaptive or len(settings.prior_fwhm_mm or ()) > 1 or settings.tile_mm or not settings.psf_fwhm_mm:
        raise InputError(
            "--basis global is the paper's model: a stationary prior of one width, a given PSF and no tiles. "
            "Remove --prior, --tile-mm, --psf-fwhm auto and all but one --prior-fwhm."
        )


def fit_local(
    runtime: Runtime,
    effects: Effects,
    settings: Settings,
    gamma: float | None,
    notes: list[str],
    joint: JointRequest | None = None,
) -> tuple[dict[str, Posterior], dict[str, Any]]:
    """Each contrast's posterior, and the summary of the noise."""
    setup = prepare(runtime, effects.grid, settings, effects.noise, effects.grey, effects.noise_label)
    solver = joint and JointSolver(setup, runtime.memory_bytes())
    posteriors, check = {}, None if settings.adaptive else PriorCheck(effects, setup.residuals, setup.psf_fwhm_mm)
    for name, effect in effects.contrasts.items():
        if effect.turn is not None:
            posteriors[name] = f_posterior(effects, name, partial(_fit_effect, setup, effects), gamma, notes)
            if joint:
                warn(f"The joint solution is for t contrasts, so the F contrast '{name}' has none.", notes)
            continue
        fit = _fit_effect(setup, effects, effect, name)
        posteriors[name] = posterior_maps(fit, gamma, effects.grid, effects.space)
        if check:
            check(name, posteriors[name], notes)
            check.of_noise(name, posteriors[name], notes)
        if solver and joint:
            _add_joint(posteriors[name], solver, joint, fit, name, effects)
    if any("joint" in posterior.summary for posterior in posteriors.values()):
        notes.append(
            "The joint log evidence is that of one effect image, so it compares priors on the same data, design and "
            "contrast. It cannot rank designs, each of which has another effect image."
        )
    return posteriors, {"noise": setup.summary}


def _fit_effect(setup: Setup, effects: Effects, effect: Effect, label: str) -> SpatialFit:
    variance = effect.variance / setup.residuals.pooling if effects.exact_variances else effect.variance
    if effects.responses is None or effect.misfit is None or not setup.settings.adaptive:
        return Contrast(setup, effect.image, variance, label).fit()
    # Misfit lies just where the signal does. Taken for noise it would erase that signal, so it only adds doubt.
    misfit = variance * effect.misfit
    noise_sd = np.sqrt((variance - misfit) * setup.residuals.pooling)
    residual_sd = np.sqrt(effects.mean_square * effects.level * setup.residuals.pooling)
    related = effects.responses.apart_from(effect.rows, np.atleast_2d(effect.image) / noise_sd, residual_sd)
    fit = Contrast(setup, effect.image, variance - misfit, label, related).fit()
    kept = fit.prior_variance / (fit.prior_variance + noise_sd**2)
    return replace(fit, variance=fit.variance + kept * np.maximum(misfit, 0))


def _add_joint(
    posterior: Posterior, solver: JointSolver, request: JointRequest, fit: SpatialFit, name: str, effects: Effects
) -> None:
    mask, effect = effects.grid.mask, effects.contrasts[name].image
    labels = np.zeros(len(effect), int) if request.labels is None else request.labels[mask]
    present = np.unique(labels[labels != 0]).tolist()
    found = effects.grid.clusters(posterior.maps["ppm"] > CONFIDENT)[:_JOINT_CLUSTERS]
    sets: Sequence[np.ndarray] = [*(np.flatnonzero(labels == label) for label in present), *found]
    draws = request.draws or _DRAWS
    named = len(present) if solver.setup.settings.adaptive else 0
    joint = solver.solve(fit, effect, sets, posterior.summary["gamma"], draws, bool(request.draws), named)
    noise = effects.noise_draws(name)
    for row, voxels in zip(joint.regions[: len(present)], sets, strict=False):
        row["unshrunk_mean"] = effect[voxels].mean()
        row["unshrunk_se"] = np.sqrt(np.mean(noise[:, voxels].mean(axis=1) ** 2))
        row["unshrunk_dof"] = min(len(noise), effects.dof)
    peaks = np.argwhere(mask)[[voxels[posterior.maps["logodds"][voxels].argmax()] for voxels in found]]
    positions = effects.space.positions_mm(peaks)
    regions, rest = joint.regions[: len(present)], joint.regions[len(present) :]
    posterior.summary["joint"] = {
        "log_evidence": joint.log_evidence,
        "log_evidence_compares": "priors",
        "modes": joint.modes,
        "library": joint.library,
        "draws": draws,
        "correlation_with_windows": np.corrcoef(joint.mean, fit.mean)[0, 1],
        "regions": [{"label": label, **row} for label, row in zip(present, regions, strict=True)],
        "clusters": [{"peak_mm": at, **row} for at, row in zip(positions, rest, strict=True)],
    }
    if joint.draws is not None:
        posterior.maps["draws"] = joint.draws


def fit_voxelwise(
    runtime: Runtime, effects: Effects, gamma: float | None, estimate_mean: bool, taylor: bool, notes: list[str]
) -> dict[str, Posterior]:
    """Friston and Penny (2003), one contrast at a time: the other regressors have flat priors."""
    posteriors, check = {}, PriorCheck(effects, _standardised(runtime, effects))
    fit = partial(_shrunk, dof=effects.dof, estimate_mean=estimate_mean, taylor=taylor)
    for name, effect in effects.contrasts.items():
        if effect.turn is not None:
            posteriors[name] = f_posterior(effects, name, lambda rows, _: fit(rows), gamma, notes)
        else:
            posteriors[name] = posterior_maps(fit(effect), gamma, effects.grid, effects.space)
            check(name, posteriors[name], notes)
    return posteriors


def _standardised(runtime: Runtime, effects: Effects) -> Residuals:
    return Residuals.standardise(runtime, effects.grid, effects.noise, centre=False)


def _shrunk(effect: Effect, dof: int, estimate_mean: bool, taylor: bool) -> SpatialFit:
    """The rows of an F contrast count as further voxels."""
    rows, shape, unit = np.atleast_2d(effect.image), effect.image.shape, np.ones((1, 1))
    centres, variance = rows.mean(axis=1, keepdims=True) * estimate_mean, np.tile(effect.variance, len(rows))
    centred = (rows - centres).reshape(1, -1)
    estimate = pooled_prior(centred, unit, variance, dof)
    prior = nonzero_variances(estimate.values[:1], estimate.standard_errors[:1])
    fit = shrink(centred, unit, variance, dof, np.zeros(1), prior)
    parts = Component("flat", triple(0), prior[0]), Component(NOISE, triple(0), estimate.values[1])
    summary = {**describe(parts, estimate, errors=estimate.standard_errors), "prior_mean": centres.squeeze()}
    summary["converged"] &= fit.converged
    mean, spread = fit.mean.reshape(rows.shape) + centres, fit.sd(1, taylor=taylor).reshape(rows.shape) ** 2
    relative_sd = float(estimate.standard_errors[0] / prior[0])
    images = mean.reshape(shape), spread.reshape(shape), spread.mean(axis=0), np.broadcast_to(prior, shape)
    return SpatialFit(*images, summary, relative_sd=relative_sd)


def fit_global(
    runtime: Runtime, effects: Effects, settings: Settings, gamma: float | None, notes: list[str]
) -> dict[str, Posterior]:
    grid = effects.grid
    assert isinstance(grid, Volume)
    grey = np.ones(grid.size) if effects.grey is None else effects.grey[grid.mask]
    (width,) = settings.prior_fwhm_mm or (_PAPER_FWHM_MM,)
    psf = triple(np.array(settings.psf_fwhm_mm) * (np.array(grid.shape) > 1))
    sizes = {"prior_fwhm_mm": width, "psf_fwhm_mm": psf, "count": settings.modes or _PAPER_MODES}
    modes = task(GlobalModes, runtime.put(grid), runtime.put(grey), **sizes)
    tasks = [
        task(GlobalModes.fit, modes, runtime.put(effect.image), runtime.put(effects.noise_draws(name)))
        for name, effect in effects.contrasts.items()
    ]
    fits = runtime.gather(tasks, "Global modes")
    if (kept := fits[0].summary["modes"]["variance_kept"]) < _LEAST_VARIANCE_KEPT:
        warn(
            f"The global modes keep only {kept:.1%} of the prior's variance, so the intervals are too narrow. "
            "Use a smaller --mask, more --modes, or --basis local.",
            notes,
        )
    posteriors, check = {}, PriorCheck(effects, _standardised(runtime, effects), psf)
    for name, fit in zip(effects.contrasts, fits, strict=True):
        posteriors[name] = posterior_maps(fit, gamma, grid, effects.space)
        check(name, posteriors[name], notes)
    return posteriors
