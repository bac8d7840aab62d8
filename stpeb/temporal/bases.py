"""The canonical haemodynamic response and the cosine drift basis."""

import numpy as np
from scipy import special

_PEAK_SHAPE, _UNDERSHOOT_SHAPE, _UNDERSHOOT_RATIO = 6, 16, 6
_LENGTH_S = 32.0
_AREA = 1 - 1 / _UNDERSHOOT_RATIO


def hrf(times_s: np.ndarray) -> np.ndarray:
    """Two gamma densities over 32 s, of unit area: the response to an impulse worth one second."""
    t = np.clip(times_s, 0.0, None, dtype=float)
    peak, undershoot = (t ** (k - 1) * np.exp(-t) / special.gamma(k) for k in (_PEAK_SHAPE, _UNDERSHOOT_SHAPE))
    return (peak - undershoot / _UNDERSHOOT_RATIO) * (t <= _LENGTH_S) / _AREA


def _step_response(times_s: np.ndarray) -> np.ndarray:
    t = np.clip(times_s, 0, _LENGTH_S)
    return (special.gammainc(_PEAK_SHAPE, t) - special.gammainc(_UNDERSHOOT_SHAPE, t) / _UNDERSHOOT_RATIO) / _AREA


def event_response(times_s: np.ndarray, events: np.ndarray) -> np.ndarray:
    """The summed response to (onset, duration) pairs, in closed form, so no time grid rounds the onsets."""
    response = np.zeros(len(times_s))
    for onset, duration in events:
        near = (times_s > onset) & (times_s <= onset + duration + _LENGTH_S)
        lag = times_s[near] - onset
        response[near] += _step_response(lag) - _step_response(lag - duration) if duration else hrf(lag)
    return response


def cosines(scans: int, count: int) -> np.ndarray:
    """The first ``count`` orthonormal DCT-II vectors, the constant first: (scans, count)."""
    basis = np.sqrt(2 / scans) * np.cos(np.pi * np.outer(np.arange(scans) + 0.5, np.arange(count)) / scans)
    basis[:, :1] /= np.sqrt(2)
    return basis


def drift(scans: int, tr_s: float, cutoff_s: float) -> np.ndarray:
    """The cosines with periods of ``cutoff_s`` or longer, without the constant."""
    return cosines(scans, min(scans, int(2 * scans * tr_s / cutoff_s) + 1))[:, 1:]
