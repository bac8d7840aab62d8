"""The classical fit, by blocks of voxels: effect images, their variances, and residual images."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy import ndimage

from stpeb.core.decomposition import Decomposition, studentising
from stpeb.core.diagnostics import residual_checks
from stpeb.core.stacking import stack_variances
from stpeb.design.matrix import Design
from stpeb.design.rows import Turn
from stpeb.geometry.interface import Geometry
from stpeb.temporal.abnormal import copied_runs
from stpeb.temporal.responses import Responses, response_columns, response_directions, time_derivatives
from stpeb.temporal.whitening import Whitener

RESIDUAL_IMAGES = 32  # of a series: enough to measure the noise, and few enough to keep to the task's frequencies
_BLOCK_VALUES = 1_500_000
_POOLED_VOXELS, _POOLED_VALUES = 5_000, 2_000_000
_FOLDS = 4
_BAND_SMOOTHING = 3.0  # sd, in cosine coefficients
_LEAST_BAND_DOF = 16
_BAND_POOLING_VOXELS = (2.0, 6.0)


@dataclass(frozen=True, eq=False)
class ClassicalFit:
    """What the temporal stage leaves. Images are over the mask's voxels.

    A *band* is the frequencies that some rows' estimators use; it is not a spatial band of the adaptive prior.

    Attributes
    ----------
    effect : (rows, voxels), one row for each t contrast, and the turned rows of each F contrast
    rows, turns : for each contrast, the numbers of its rows, and for an F contrast how they were turned
    variance : (bands, voxels), that of a row; first for each contrast as a whole, then for some sets of rows
    row_bands : (rows,), the band that suits each row best, since an F contrast's rows may differ in their frequencies
    misfit : (bands, voxels), the share of that variance that comes from responses being early or late
    mean_square : (voxels,), of all ``dof`` whitened residuals
    residuals : (images, voxels), draws of the noise: at the task's frequencies, or each independent scan's own
    residual_level : (voxels,), their variance over ``mean_square``
    responses : see `Responses`; there are none unless the scans are a series
    whitener : the noise that all voxels share
    checks : see `residual_checks`
    copied_runs : see the function of that name
    """

    effect: np.ndarray
    rows: list[np.ndarray]
    turns: list[Turn | None]
    variance: np.ndarray
    row_bands: np.ndarray
    misfit: np.ndarray
    dof: int
    mean_square: np.ndarray
    residuals: np.ndarray
    residual_level: np.ndarray
    responses: Responses
    whitener: Whitener
    checks: dict[str, Any]
    copied_runs: list[tuple[int, int]]


Reader = Callable[[np.ndarray], np.ndarray]  # gives the series (scans, voxels) at Fortran-order voxel numbers
Each = Callable[[Callable[[Any, Any], Any], Any, Sequence[Any]], Iterable[Any]]  # function(shared, item) for each item


def _in_turn(function: Callable[[Any, Any], Any], shared: Any, items: Sequence[Any]) -> Iterable[Any]:
    return (function(shared, item) for item in items)


def sample_of(read: Reader, voxels: np.ndarray, scans: int) -> np.ndarray:
    """The series of enough of these voxels to pool the noise over."""
    return read(voxels[:: -(-len(voxels) // min(_POOLED_VOXELS, _POOLED_VALUES // scans))])


def block_size(scans: int) -> int:
    """How many voxels to read at a time."""
    return max(256, _BLOCK_VALUES // max(scans, 128))


def _estimators(model: Decomposition, weights: np.ndarray) -> tuple[np.ndarray, Turn | None]:
    """(rows, scans), orthogonal and of one length."""
    if weights.ndim == 1:
        return model.estimators(weights[None]), None
    turn = Turn.of(estimators := model.estimators(weights))
    return turn.apply(estimators), turn


def _sets_of_rows(rows_of: list[np.ndarray], turns: Sequence[Turn | None]) -> tuple[list[np.ndarray], np.ndarray]:
    """Each contrast's rows, then any smaller sets that are alike; and for each row, the number of its smallest set."""
    sets = list(rows_of)
    for rows, turn in zip(rows_of, turns, strict=True):
        sets += [rows[some] for some in (turn.alike() if turn else ()) if len(some) < len(rows)]
    smallest = np.zeros(rows_of[-1][-1] + 1, int)
    for number, rows in enumerate(sets):
        smallest[rows] = number
    return sets, smallest


class _Pooled(NamedTuple):
    whitener: Whitener
    checks: dict[str, Any]
    copied_runs: list[tuple[int, int]]


def _pool_noise(inputs: tuple[Reader, np.ndarray, Design], _: None) -> _Pooled:
    read, voxels, design = inputs
    sample = sample_of(read, voxels, len(design.matrix))
    whiten = Whitener.fit(sample, design)
    model = Decomposition(whiten(design.matrix))
    sample = whiten.in_time(model.residuals(whiten(sample)))
    return _Pooled(whiten, residual_checks(sample, whiten.in_time(model.basis)), copied_runs(sample, design))


class _Measures(NamedTuple):
    """Of some voxels, which are the last axis.

    ``linear`` are weighted sums of the whitened series. ``powers`` are such sums of the lenient model's squared
    residuals, and ``strict_powers`` of the model's own. The lenient model is the design with its responses' time
    derivatives, if there are degrees of freedom to spare, and otherwise the design itself.
    """

    linear: np.ndarray
    square_sum: np.ndarray
    strict_powers: np.ndarray
    powers: np.ndarray


@dataclass(frozen=True, eq=False)
class _Measuring:
    """The weights (any, scans) that give `_Measures`."""

    read: Reader
    voxels: np.ndarray
    whiten: Whitener
    model: Decomposition
    lenient: Decomposition
    linear: np.ndarray
    strict_folds: np.ndarray
    folds: np.ndarray

    def of_block(self, block: slice) -> _Measures:
        white = self.whiten(self.read(self.voxels[block]))
        squares = self.model.residuals(white) ** 2
        powers = self.folds @ (squares if self.lenient is self.model else self.lenient.residuals(white) ** 2)
        return _Measures(self.linear @ white, squares.sum(axis=0), self.strict_folds @ squares, powers)

    def of_all(self, grid: Geometry, each: Each) -> _Measures:
        """In the grid's order."""
        place = (np.cumsum(grid.mask) - 1).reshape(grid.mask.shape).ravel("F")[self.voxels]
        shapes = (len(self.linear),), (), (len(self.strict_folds),), (len(self.folds),)
        whole, size = _Measures(*(np.empty((*shape, grid.size)) for shape in shapes)), block_size(self.linear.shape[1])
        blocks = [slice(start, start + size) for start in range(0, grid.size, size)]
        for block, measures in zip(blocks, each(_Measuring.of_block, self, blocks), strict=True):
            for out, values in zip(whole, measures, strict=True):
                out[..., place[block]] = values
        return whole


def fit_classical(
    read: Reader, grid: Geometry, design: Design, contrasts: Sequence[np.ndarray], each: Each = _in_turn
) -> ClassicalFit:
    """Generalised least squares. A t contrast's weights are (regressors,), and an F contrast's (rows, regressors).

    All that reads the series runs through ``each``.
    """
    voxels = np.flatnonzero(grid.mask.ravel("F"))
    ((whiten, checks, copies),) = each(_pool_noise, (read, voxels, design), [None])
    whitened, columns = whiten(design.matrix), response_columns(design)
    model = Decomposition(whitened)
    by_contrast, turns = zip(*(_estimators(model, weights) for weights in contrasts), strict=True)
    estimators, dof = np.vstack(by_contrast), len(design.matrix) - model.rank
    rows_of = np.split(np.arange(len(estimators)), np.cumsum(list(map(len, by_contrast)))[:-1])
    sets, row_bands = _sets_of_rows(rows_of, turns)
    powers_by_scan = np.array([(estimators[own] ** 2).mean(axis=0) for own in sets])
    directions = response_directions(whitened, columns)
    overlaps = estimators @ directions.T / np.linalg.norm(estimators, axis=1, keepdims=True)
    # A response that comes early or late is no random noise, so the noise is also measured without it.
    lenient = model
    if dof - len(columns) >= max(_LEAST_BAND_DOF, dof / 2):
        lenient = Decomposition(np.hstack([whitened, whiten(time_derivatives(design, columns))]))
    free = 1 - (lenient.basis**2).sum(axis=1)
    bands = np.empty((0, len(free)))
    if whiten.serial and dof >= _LEAST_BAND_DOF:
        # The task's band follows the design alone, so that no contrast's maps depend on which others are asked for.
        task = model.estimators(np.eye(len(design.names))[columns if len(columns) else slice(design.n_task)])
        bands = _bands(design, task, powers_by_scan, free)
    if len(bands):
        sampler = _task_band_sampler(lenient, bands[-1])
        bands[-1] = (sampler**2).sum(axis=0)
    else:
        sampler = _scan_sampler(lenient)
    folds = (bands[:, None] * (np.arange(len(free)) % _FOLDS == np.arange(_FOLDS)[:, None])).reshape(-1, len(free))
    strict_folds = folds[: len(sets) * _FOLDS * (lenient is not model)]

    linear = np.vstack([estimators, sampler, directions])
    found = _Measuring(read, voxels, whiten, model, lenient, linear, strict_folds, folds).of_all(grid, each)
    effect, residuals, responses = np.split(found.linear, np.cumsum([len(estimators), len(sampler)]))
    mean_square = found.square_sum / dof
    levels = np.ones((len(sets) + 1, grid.size))
    if len(bands):
        levels = _band_levels(grid, found.powers / np.maximum(mean_square, 1e-300), folds @ free)
    strict = levels[:-1]
    if len(strict_folds):
        expected = strict_folds @ (1 - (model.basis**2).sum(axis=1))
        strict = _band_levels(grid, found.strict_powers / np.maximum(mean_square, 1e-300), expected)
    return ClassicalFit(
        effect=effect.copy(),
        rows=rows_of,
        row_bands=row_bands,
        turns=list(turns),
        variance=powers_by_scan.sum(axis=1)[:, None] * mean_square * strict,
        misfit=1 - levels[:-1] / strict,
        dof=dof,
        mean_square=mean_square,
        residuals=residuals.copy(),
        residual_level=levels[-1],
        responses=Responses(responses.astype(np.float32), overlaps),
        whitener=whiten,
        checks=checks,
        copied_runs=copies,
    )


def _bands(design: Design, task: np.ndarray, contrasts: np.ndarray, free: np.ndarray) -> np.ndarray:
    """How much each whitened cosine coefficient counts for each contrast and, last, for the task as a whole.

    ``task`` (any, scans) are estimators, and ``contrasts`` (contrasts, scans) their squares.
    """
    shares = task**2 / np.maximum((task**2).sum(axis=1, keepdims=True), 1e-300)
    power = np.vstack([contrasts, shares.sum(axis=0)])
    bands = np.hstack([ndimage.gaussian_filter1d(power[:, run], _BAND_SMOOTHING) for run in design.run_slices])
    return (bands + 1e-6 * bands.max(axis=1, keepdims=True) + 1e-300) * (free > 1e-6)


def _task_band_sampler(model: Decomposition, band: np.ndarray) -> np.ndarray:
    """Orthonormal rows (images, scans) that the design cannot fit, as far within ``band`` as can be."""
    scans = len(model.basis)
    count = min(scans - model.rank, RESIDUAL_IMAGES)
    best = np.argsort(-band, kind="stable")[: 3 * count + model.rank]
    seeds = np.sqrt(band)[:, None] * (np.arange(scans)[:, None] == best)
    return np.linalg.svd(model.residuals(seeds), full_matrices=False)[0][:, :count].T


def _scan_sampler(model: Decomposition) -> np.ndarray:
    """Rows (images, scans) of unit length that give each scan's own residual, so that no order or basis is chosen."""
    scans, factors = studentising(model.basis)
    return model.residuals(np.eye(len(model.basis)))[scans] * factors[:, None]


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
        levels.append(stack_variances(candidates, power.sum(axis=0) / weight.sum(), rests, power / weight))
    return np.array(levels)
