"""The classical fit, by blocks of voxels: effect images, their variances, and residual images."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import fft, ndimage

from stpeb.core.decomposition import Decomposition
from stpeb.core.diagnostics import residual_checks
from stpeb.core.scoring import Estimate
from stpeb.core.stacking import stack_variances
from stpeb.design.matrix import Design
from stpeb.geometry.interface import Geometry
from stpeb.temporal.abnormal import copied_runs, scan_variances
from stpeb.temporal.responses import Responses, response_columns, response_directions, time_derivatives
from stpeb.temporal.serial import fit_serial_correlation, spectra, to_cosines

RESIDUAL_IMAGES = 32
_BLOCK_VALUES = 2_000_000
_POOLED_VOXELS, _POOLED_VALUES = 5_000, 2_000_000
_FOLDS = 4
_BAND_SMOOTHING = 3.0  # sd, in cosine coefficients
_LEAST_BAND_DOF = 16
_BAND_POOLING_VOXELS = (2.0, 6.0)


@dataclass(frozen=True, eq=False)
class ClassicalFit:
    """What the temporal stage leaves. Images are over the mask's voxels.

    Attributes
    ----------
    effect, variance : (contrasts, voxels)
    misfit : (contrasts, voxels), the share of that variance that comes from responses being early or late
    mean_square : (voxels,), of all ``dof`` whitened residuals
    residuals : (images, voxels), independent draws of the noise, at the task's frequencies
    residual_level : (voxels,), their variance over ``mean_square``
    responses : see `Responses`; there are none unless the scans are a series
    serial : each run's pooled serial correlation
    checks : see `residual_checks`
    scan_variances, copied_runs : see the functions of those names
    """

    effect: np.ndarray
    variance: np.ndarray
    misfit: np.ndarray
    dof: int
    mean_square: np.ndarray
    residuals: np.ndarray
    residual_level: np.ndarray
    responses: Responses
    serial: tuple[Estimate, ...]
    checks: dict[str, Any]
    scan_variances: np.ndarray
    copied_runs: list[tuple[int, int]]


def fit_classical(
    read: Callable[[np.ndarray], np.ndarray], grid: Geometry, design: Design, contrasts: np.ndarray
) -> ClassicalFit:
    """Generalised least squares. ``read`` gives the series (scans, voxels) at Fortran-order voxel numbers."""
    voxels = np.flatnonzero(grid.mask.ravel("F"))
    sample = read(voxels[:: -(-len(voxels) // min(_POOLED_VOXELS, _POOLED_VALUES // len(design.matrix)))])
    variances = scan_variances(sample, design)
    evening = 1 / np.sqrt(variances)[:, None]
    serial = _pooled_serial(sample * evening, replace(design, matrix=design.matrix * evening))

    def whiten(series: np.ndarray) -> np.ndarray:
        series = series * evening if np.ptp(variances) else series
        if not serial:
            return series
        runs = zip(design.run_slices, serial, strict=True)
        return np.vstack(
            [to_cosines(series[s]) / np.sqrt(e.values @ spectra(s.stop - s.start))[:, None] for s, e in runs]
        )

    whitened, columns = whiten(design.matrix), response_columns(design)
    model = Decomposition(whitened)
    estimators, dof = model.estimators(contrasts), len(design.matrix) - model.rank
    directions = response_directions(whitened, columns)
    overlaps = estimators @ directions.T / np.linalg.norm(estimators, axis=1, keepdims=True)
    # A response that comes early or late is no random noise, so the noise is also measured without it.
    lenient = model
    if dof - len(columns) >= max(_LEAST_BAND_DOF, dof / 2):
        lenient = Decomposition(np.hstack([whitened, whiten(time_derivatives(design, columns))]))
    free = 1 - (lenient.basis**2).sum(axis=1)

    def in_time(values: np.ndarray) -> np.ndarray:
        return (
            np.vstack([fft.idct(values[run], norm="ortho", axis=0) for run in design.run_slices]) if serial else values
        )

    sample = in_time(model.residuals(whiten(sample)))
    checks, copies = residual_checks(sample, in_time(model.basis)), copied_runs(sample, design)
    del sample
    bands = np.empty((0, len(free)))
    if serial and dof >= _LEAST_BAND_DOF:
        task = model.estimators(np.eye(len(design.names))[columns]) if len(columns) else estimators
        bands = _bands(design, task, estimators, free)
    count = min(len(free) - lenient.rank, RESIDUAL_IMAGES)
    sampler = _residual_sampler(lenient, bands[-1] if len(bands) else None, count)
    if len(bands):
        bands[-1] = (sampler**2).sum(axis=0)
    folds = (bands[:, None] * (np.arange(len(free)) % _FOLDS == np.arange(_FOLDS)[:, None])).reshape(-1, len(free))
    strict_folds = folds[: len(contrasts) * _FOLDS * (lenient is not model)]

    linear = np.vstack([estimators, sampler, directions])
    out = np.empty((len(linear) + 1 + len(strict_folds) + len(folds), grid.size))
    place = (np.cumsum(grid.mask) - 1).reshape(grid.mask.shape).ravel("F")[voxels]
    size = max(256, _BLOCK_VALUES // len(free))
    for start in range(0, len(voxels), size):
        white = whiten(read(voxels[start : start + size]))
        squares = model.residuals(white) ** 2
        in_bands = folds @ (squares if lenient is model else lenient.residuals(white) ** 2)
        rows = [linear @ white, squares.sum(axis=0) / dof, strict_folds @ squares, in_bands]
        out[:, place[start : start + size]] = np.vstack(rows)

    ends = np.cumsum([len(estimators), len(sampler), len(directions), 1, len(strict_folds)])
    effect, residuals, responses, (mean_square,), strict_powers, powers = np.split(out, ends)
    levels = np.ones((len(contrasts) + 1, grid.size))
    if len(bands):
        levels = _band_levels(grid, powers / np.maximum(mean_square, 1e-300), folds @ free)
    strict = levels[:-1]
    if len(strict_folds):
        expected = strict_folds @ (1 - (model.basis**2).sum(axis=1))
        strict = _band_levels(grid, strict_powers / np.maximum(mean_square, 1e-300), expected)
    return ClassicalFit(
        effect=effect.copy(),
        variance=(estimators**2).sum(axis=1)[:, None] * mean_square * strict,
        misfit=1 - levels[:-1] / strict,
        dof=dof,
        mean_square=mean_square.copy(),
        residuals=residuals.copy(),
        residual_level=levels[-1],
        responses=Responses(responses.astype(np.float32), overlaps),
        serial=serial,
        checks=checks,
        scan_variances=variances,
        copied_runs=copies,
    )


def _pooled_serial(series: np.ndarray, design: Design) -> tuple[Estimate, ...]:
    if not design.is_series:
        return ()
    residuals = Decomposition(design.matrix).residuals(series)
    residuals /= np.maximum(np.sqrt((residuals**2).sum(axis=0) / design.dof), 1e-300)
    return tuple(fit_serial_correlation(residuals[run], design.matrix[run]) for run in design.run_slices)


def _bands(design: Design, task: np.ndarray, estimators: np.ndarray, free: np.ndarray) -> np.ndarray:
    """How much each whitened cosine coefficient counts for each contrast and, last, for the task as a whole."""
    shares = task**2 / np.maximum((task**2).sum(axis=1, keepdims=True), 1e-300)
    power = np.vstack([estimators**2, shares.sum(axis=0)])
    bands = np.hstack([ndimage.gaussian_filter1d(power[:, run], _BAND_SMOOTHING) for run in design.run_slices])
    return (bands + 1e-6 * bands.max(axis=1, keepdims=True) + 1e-300) * (free > 1e-6)


def _residual_sampler(model: Decomposition, band: np.ndarray | None, count: int) -> np.ndarray:
    """Orthonormal rows (count, scans) that the design cannot fit, as far within ``band`` as can be."""
    scans = len(model.basis)
    if band is None:
        seeds = np.random.default_rng(0).standard_normal((scans, count))
    else:
        best = np.argsort(-band, kind="stable")[: 3 * count + model.rank]
        seeds = np.sqrt(band)[:, None] * (np.arange(scans)[:, None] == best)
    return np.linalg.svd(model.residuals(seeds), full_matrices=False)[0][:, :count].T


def _band_levels(grid: Geometry, powers: np.ndarray, expected: np.ndarray) -> np.ndarray:
    """Each voxel's noise power in each band, over what the pooled serial correlation predicts.

    This is how serial correlation that differs between voxels enters an effect's variance. ``powers``
    (bands × folds, voxels) and ``expected`` (bands × folds,) have each band's folds together.
    """
    powers, expected = powers.reshape(-1, _FOLDS, grid.size), expected.reshape(-1, _FOLDS, 1)
    pools = [grid.local_mean(width * grid.spacing_mm) for width in _BAND_POOLING_VOXELS]

    def candidates(level: np.ndarray) -> np.ndarray:
        return np.maximum([level, *(pool(level) for pool in pools), np.full_like(level, level.mean())], 1e-3)

    levels = []
    for power, weight in zip(powers, np.maximum(expected, 1e-300), strict=True):
        rests = (power.sum(axis=0) - power) / (weight.sum() - weight)
        levels.append(stack_variances(candidates, power.sum(axis=0) / weight.sum(), rests, power / weight)[0])
    return np.array(levels)
