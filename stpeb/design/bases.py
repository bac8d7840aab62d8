"""The canonical haemodynamic response and the cosine drift basis."""

import numpy as np
from scipy import special

_PEAK_SHAPE, _UNDERSHOOT_SHAPE, _UNDERSHOOT_RATIO = 6, 16, 6
_LENGTH_S = 32.0
_AREA = 1 - 1 / _UNDERSHOOT_RATIO


def _gamma_density(t: np.ndarray, shape: float, scale: float = 1.0) -> np.ndarray:
    return np.exp(special.xlogy(shape - 1, t / scale) - t / scale - special.gammaln(shape)) / scale


def hrf(times_s: np.ndarray, dispersion: float = 1.0) -> np.ndarray:
    """Two gamma densities over 32 s, of unit area: the response to an impulse worth one second."""
    t = np.clip(times_s, 0.0, None, dtype=float)
    peak, undershoot = _gamma_density(t, _PEAK_SHAPE / dispersion, dispersion), _gamma_density(t, _UNDERSHOOT_SHAPE)
    return (peak - undershoot / _UNDERSHOOT_RATIO) * (t <= _LENGTH_S) / _AREA


def _step_response(times_s: np.ndarray, dispersion: float) -> np.ndarray:
    t = np.clip(times_s, 0, _LENGTH_S)
    peak, undershoot = (
        special.gammainc(_PEAK_SHAPE / dispersion, t / dispersion),
        special.gammainc(_UNDERSHOOT_SHAPE, t),
    )
    return (peak - undershoot / _UNDERSHOOT_RATIO) / _AREA


def event_response(times_s: np.ndarray, events: np.ndarray, dispersion: float = 1.0) -> np.ndarray:
    """The summed response to rows of onset, duration and, if given, height.

    It is in closed form, so no time grid rounds the onsets.
    """
    response = np.zeros(len(times_s))
    for onset, duration, *height in events:
        near = (times_s > onset) & (times_s <= onset + duration + _LENGTH_S)
        lag = times_s[near] - onset
        block = _step_response(lag, dispersion) - _step_response(lag - duration, dispersion)
        response[near] += np.prod(height) * (block if duration else hrf(lag, dispersion))
    return response


def isolated_peak(duration_s: float) -> float:
    """The peak of the response to one event that lasts this long. A long block levels off at 1."""
    times = np.arange(0, min(duration_s, _LENGTH_S) + _LENGTH_S, 0.05)
    return float(event_response(times, np.array([[0.0, duration_s]])).max())


def response_basis(times_s: np.ndarray, events: np.ndarray, derivatives: int) -> list[np.ndarray]:
    """The canonical response, then its derivatives in time and in dispersion, each orthogonal to those before.

    So adding them leaves the canonical regressor's meaning as it was.
    """
    basis = [event_response(times_s, events)]
    if derivatives > 0:
        basis.append((event_response(times_s + 0.05, events) - event_response(times_s - 0.05, events)) / 0.1)
    if derivatives > 1:
        basis.append((basis[0] - event_response(times_s, events, 1.01)) / 0.01)
    for k in range(1, len(basis)):
        earlier = np.column_stack([np.ones(len(times_s)), *basis[:k]])
        basis[k] = basis[k] - earlier @ np.linalg.lstsq(earlier, basis[k])[0]
    return basis


def cosines(scans: int, count: int) -> np.ndarray:
    """The first ``count`` orthonormal DCT-II vectors, the constant first: (scans, count)."""
    basis = np.sqrt(2 / scans) * np.cos(np.pi * np.outer(np.arange(scans) + 0.5, np.arange(count)) / scans)
    basis[:, :1] /= np.sqrt(2)
    return basis


def drift(times_s: np.ndarray, tr_s: float, cutoff_s: float) -> np.ndarray:
    """The cosines with periods of ``cutoff_s`` or longer, without the constant. ``tr_s`` is the scans' mean spacing."""
    scans = len(times_s)
    orders = np.arange(1, min(scans, int(2 * scans * tr_s / cutoff_s) + 1))
    return np.sqrt(2 / scans) * np.cos(np.pi * np.outer((times_s - times_s[0]) / tr_s + 0.5, orders) / scans)
