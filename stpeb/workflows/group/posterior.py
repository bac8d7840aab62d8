"""A group's posterior: under a spatial prior, or under a flat one."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from stpeb.cluster.runtime import Runtime
from stpeb.design.rows import Turn
from stpeb.errors import InputError, MemoryLimitError, warn
from stpeb.flame.estimates import Estimates, Maps, Noise
from stpeb.geometry.interface import Geometry
from stpeb.io.images import Space
from stpeb.spatial.setup import Settings
from stpeb.workflows import options, spatial_stage
from stpeb.workflows.effects import Effect, Effects
from stpeb.workflows.maps import Posterior, threshold

PRIORS = ("none", "stationary", "adaptive")
_LEAST_DOF = 2
_BORROWING_VOXELS = 6.0  # the FWHM over which a voxel that lacks inputs borrows its variance


@dataclass(frozen=True)
class PriorRequest:
    """Checked options. A prior that is not ``required`` gives way to a flat one where it cannot be fitted."""

    name: str
    required: bool
    settings: Settings
    gamma: float | None

    @classmethod
    def read(cls, name: Any, *, gm: Any, psf_fwhm: Any, prior_fwhm: Any, gamma: Any) -> "PriorRequest":
        chosen = options.choice("--prior", "adaptive" if name is None else name, PRIORS)
        settings = spatial_stage.read_settings(chosen, psf_fwhm, prior_fwhm)
        spatial = {"--gm": not options.is_none(gm), **spatial_stage.given_options(settings)}
        if chosen == "none":
            options.needs("a spatial --prior", **spatial)
        return cls(chosen, name is not None or any(spatial.values()), settings, options.gamma(gamma))

    def require_dof(self, dof: float) -> None:
        if self.name != "none" and self.required and dof < _LEAST_DOF:
            raise InputError(f"{_lack_of_dof(dof)}. Use --prior none.")


def _lack_of_dof(dof: float) -> str:
    return f"A spatial prior needs {_LEAST_DOF} residual degrees of freedom, and has {dof:.2g}"


@dataclass(frozen=True, eq=False)
class GroupPosterior:
    """The ``prior`` that was used, each contrast's posterior, and what ``fit.json`` says of the noise."""

    prior: str
    contrasts: dict[str, Posterior]
    summary: dict[str, Any]


@dataclass(frozen=True, eq=False)
class GroupEffects:
    """``spans`` are those of the design's F contrasts. ``exact_variances`` are those of fixed effects."""

    estimates: Estimates
    spans: dict[str, np.ndarray]
    grid: Geometry
    space: Space
    grey: np.ndarray | None
    exact_variances: bool

    @property
    def names(self) -> list[str]:
        return list(self.estimates.contrasts)

    def posterior(self, runtime: Runtime, request: PriorRequest, notes: list[str]) -> GroupPosterior:
        """A contrast that cannot have the spatial prior gets a flat one, and leaves the others theirs."""
        spatial = GroupPosterior("none", {}, {})
        names = [] if request.name == "none" else self._with_enough_dof(request, notes)
        if names:
            try:
                spatial = self._spatial(runtime, names, request, notes)
            except MemoryLimitError as error:
                if request.required:
                    raise
                warn(f"The PPM has a flat prior, so it is an uncorrected test. {error}", notes)
        others = [name for name in self.names if name not in spatial.contrasts]
        if any(name in self.spans for name in others):
            notes.append("Under a flat prior an F contrast has no PPM: noise alone would make its rows seem large.")
        t_tests = [name for name in others if name not in self.spans]
        flat = {name: self._flat(self.estimates.contrasts[name], request.gamma) for name in t_tests}
        return replace(spatial, contrasts=spatial.contrasts | flat)

    def _with_enough_dof(self, request: PriorRequest, notes: list[str]) -> list[str]:
        """The contrasts that can have a spatial prior. With repeated measures, each has degrees of freedom apart."""
        names = []
        for name in self.names:
            dof = _full_dof(self.estimates.own_noise.get(name, self.estimates.noise))
            cause = _lack_of_dof(dof) + (f" for contrast '{name}'" if self.estimates.own_noise else "")
            if dof >= _LEAST_DOF:
                names.append(name)
            elif request.required:
                raise InputError(f"{cause}. Use --prior none.")
            else:
                warn(f"The PPM has a flat prior, so it is an uncorrected test. {cause}.", notes)
        return names

    def _spatial(self, runtime: Runtime, names: list[str], request: PriorRequest, notes: list[str]) -> GroupPosterior:
        own = self.estimates.own_noise
        problems = [self._effects([name], own[name], f"the noise of {name}") for name in names if name in own]
        fits, summary = dict[str, Posterior](), dict[str, Any]()
        for effects in problems or [self._effects(names, self.estimates.noise, "the noise")]:
            found, noise = spatial_stage.fit_local(runtime, effects, request.settings, request.gamma, notes)
            fits, summary = fits | found, summary or noise
        return GroupPosterior(request.name, fits, summary)

    def _effects(self, names: list[str], noise: Noise, label: str) -> Effects:
        # The residuals' own size replaces the size that the model expects of them, and is then pooled.
        gain = _gain_where_inputs_lack(noise, self.grid)
        ratio = 1 if self.exact_variances else self.estimates.variance_ratio * gain
        effects = {name: _effect(self.estimates.contrasts[name], self.spans.get(name)) for name in names}
        return Effects(
            self.grid,
            self.space,
            contrasts={name: replace(own, variance=own.variance * ratio) for name, own in effects.items()},
            mean_square=noise.mean_square * gain,
            dof=_full_dof(noise),
            residuals=noise.images if (gain == 1).all() else noise.images * np.sqrt(gain, dtype=np.float32),
            level=np.ones(self.grid.size),
            grey=self.grey,
            exact_variances=self.exact_variances,
            noise_label=label,
        )

    def _flat(self, maps: Maps, gamma: float | None) -> Posterior:
        """Student's t. γ defaults to the sd of the true effects, or to its standard error if that is larger."""
        excess = maps["effect"] ** 2 - maps["variance"]
        spread = float(np.sqrt(max(excess.mean(), excess.std() / np.sqrt(len(excess)))))
        chosen = spread if gamma is None else gamma
        dof = maps.get("posterior_dof", maps["dof"])
        posterior = threshold(maps["effect"], np.sqrt(maps["variance"]), chosen, self.grid, self.space, dof)
        return Posterior(posterior.maps, {"prior_sd": spread, **posterior.summary})


def _effect(maps: Maps, span: np.ndarray | None) -> Effect:
    """The rows of an F contrast are turned by the covariance that they have in a typical voxel."""
    if span is None:
        return Effect(maps["effect"], maps["variance"])
    mean, scale = (maps["mean"], maps["scale"]) if "F" in maps else (maps["effect"][None], maps["variance"][None, None])
    typical = (scale / np.einsum("rrv->v", scale)).mean(axis=2, dtype=float)
    turn = Turn.of(span @ np.linalg.cholesky(typical))
    turned = turn.apply(span)
    return Effect(turned @ mean, np.tensordot(turned.T @ turned, scale) / len(turned), turn)


def _full_dof(noise: Noise) -> int:
    return round(float(noise.dof.max()))


def _gain_where_inputs_lack(noise: Noise, grid: Geometry) -> np.ndarray:
    """The factor (voxels,) that makes a variance on few degrees of freedom safe to treat like the others.

    Such a variance is often tiny by chance. It gets the degrees that it lacks from its neighbourhood, and is raised
    as Student's t is wider.
    """
    own, full = np.maximum(noise.dof, 1), noise.dof.max()
    if own.min() >= full:
        return np.ones(grid.size)
    pool, unit = grid.local_mean(_BORROWING_VOXELS * grid.spacing_mm), np.median(noise.mean_square)
    around = unit * pool(own * noise.mean_square / unit) / pool(own)
    return (own + (full - own) * around / noise.mean_square) / full * (1 + 2 / own) / (1 + 2 / full)
