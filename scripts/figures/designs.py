"""The fMRI designs and errors of Friston et al. (2002), in the paper's units."""

import numpy as np
import two_level

from stpeb import stats

SCANS = 128
TR_S = 3.0  # of the word study; see the legend of figure 3
LATE_S = 3.0


def serial_components(scans: int) -> list[np.ndarray]:
    """Equation 2, each scaled to a maximum of 1. The hyperparameters are the variance and the lag-one covariance."""
    components = [component.toarray() for component in stats.white_plus_ar1(scans)]
    return [component / component.max() for component in components]


def serial_covariance(scans: int, variance: float, lag_one: float) -> np.ndarray:
    white, serial = serial_components(scans)
    return variance * white + lag_one * serial


def early_and_late(lags_s: np.ndarray) -> np.ndarray:
    """The two responses to one event, each with a peak of 1, along a new last axis."""
    return np.stack([two_level.response(lags_s), two_level.response(lags_s - LATE_S)], axis=-1)


def word_regressors(rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """The early and late regressors (scans, 2) of old and of new words, which come at random 2.5 to 5.5 s apart."""
    enough = int(SCANS * TR_S / 2.5)
    onsets_s = rng.uniform(2.5, 5.5, enough).cumsum()
    is_old = rng.random(enough) < 0.5
    responses = early_and_late(TR_S * np.arange(SCANS)[:, None] - onsets_s)
    return responses[:, is_old].sum(axis=1), responses[:, ~is_old].sum(axis=1)


def difference_design(old: np.ndarray, new: np.ndarray) -> np.ndarray:
    """The design whose parameters are old − new (early, late), the mean of the two (early, late), and a constant."""
    return np.column_stack([(old - new) / 2, old + new, np.ones(len(old))])
