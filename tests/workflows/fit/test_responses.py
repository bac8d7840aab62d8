"""Shapes of response, and responses over time from `fit` to `group`."""

import numpy as np
import pandas as pd
import pytest
import series_studies as simulated
from hypothesis import given
from hypothesis import strategies as st
from nilearn.glm.first_level import compute_regressor
from series_studies import values

import stpeb
from stpeb import InputError
from stpeb.design.bases import GLOVER, Shape, event_response, finite_impulse_basis, isolated_peak

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
GRID, SCANS = simulated.box((10, 10, 6)), 200
ACTIVE = (np.abs(GRID.indices - [4, 4, 2]) < 3).all(axis=1)
QUICK = {"contrasts": "a", "prior": "voxelwise"}


def late(rng, late_s, size=2.0, duration_s=1.0, in_shape=False):
    table = simulated.events(rng, SCANS, "ab", duration_s)
    response = simulated.response(table, "a", SCANS, late_s, in_shape)
    return np.outer(response, size * ACTIVE) + simulated.noise(GRID, rng, SCANS), table


def one_event(times_s, late_s):
    return event_response(np.array(times_s), np.array([[0, 1.0]]), Shape(latency_s=late_s)) / isolated_peak(1)


def test_glover_and_the_bins_match_nilearn():
    times, events = np.arange(80) * 2.0, np.array([[-4, 9], [30.3, 20], [45, 1.5], [150, 30]])
    theirs, _ = compute_regressor(np.vstack([events.T, np.ones(4)]), "glover", times, oversampling=400)
    np.testing.assert_allclose(event_response(times, events, GLOVER), theirs[:, 0], atol=0.01)
    scans = np.array([[4.0, 0], [30, 0], [36, 0]])
    theirs, _ = compute_regressor(np.vstack([scans.T, np.ones(3)]), "fir", times, fir_delays=range(5), oversampling=400)
    np.testing.assert_array_equal(finite_impulse_basis(times, scans, 2, 5) > 0, theirs > theirs.max() / 2)
    assert finite_impulse_basis(times, np.array([[3.0, 9]]), 2, 3).argmax(axis=0).tolist() == [2, 3, 4]


@given(st.floats(-4, 4), st.floats(0.55, 1.8))
def test_any_shape_has_unit_area_and_peaks_at_its_latency(latency_s, width):
    shape, times = Shape(latency_s=latency_s, width=width), np.arange(-15, 70, 0.01)
    np.testing.assert_allclose(0.01 * shape.impulse(times).cumsum(), shape.step(times), atol=5e-3)
    assert shape.step(times)[-1] == pytest.approx(1, abs=1e-3)
    assert times[shape.impulse(times).argmax()] == pytest.approx(5 + latency_s, abs=0.02)


@pytest.mark.parametrize("in_shape", [False, True])
@pytest.mark.parametrize("late_s", [-2, 2])
def test_auto_recovers_a_response_that_is_early_or_late(rng, late_s, in_shape):
    series, table = late(rng, late_s, in_shape=in_shape)
    usual, auto = (simulated.fit(GRID, series, table, hrf=hrf, **QUICK) for hrf in ("spm", "auto"))
    assert values(usual, "a", "effect")[ACTIVE].mean() < 0.8 * 2
    assert values(auto, "a", "effect")[ACTIVE].mean() == pytest.approx(2, rel=0.05)
    assert auto.summary["response"]["latency_s"] == pytest.approx(late_s, abs=0.3)
    assert np.mean(values(auto, "a", "z")[~ACTIVE] > 1.645) == pytest.approx(0.05, abs=0.03)
    assert auto.summary["contrasts"]["a"]["response_peak"] == usual.summary["contrasts"]["a"]["response_peak"]


@pytest.mark.parametrize("fwhm_mm", [0, 9])
def test_on_noise_auto_is_the_canonical_response(rng, fwhm_mm):
    series, table = simulated.noise(GRID, rng, SCANS, fwhm_mm), simulated.events(rng, SCANS)
    usual, auto = (simulated.fit(GRID, series, table, hrf=hrf, **QUICK) for hrf in ("spm", "auto"))
    np.testing.assert_array_equal(values(auto, "a", "z"), values(usual, "a", "z"))
    assert "no voxel that responds" in auto.summary["warnings"][0]


def test_onsets_from_another_origin_are_warned_of(rng):
    result = simulated.fit(GRID, *late(rng, 5.5, size=3), hrf="auto", **QUICK)
    assert "check the onsets' origin" in " ".join(result.summary["warnings"])


@pytest.mark.parametrize(
    ("options", "late_s"), [({"hrf": "fir"}, 2), ({"hrf": "fir"}, 0), ({"hrf_derivatives": "dispersion"}, 0.7)]
)
def test_the_stored_response_follows_the_true_one_and_its_intervals_cover(rng, tmp_path, options, late_s):
    result = simulated.fit(GRID, *late(rng, late_s), **options, **QUICK, out=tmp_path / "out")
    basis, coefficients = result.summary["response"], values(result, "a", "response")
    fitted = coefficients[:, ACTIVE].mean(axis=1) @ np.array(basis["curves"])
    np.testing.assert_allclose(fitted, 2 * one_event(basis["times_s"], late_s), atol=0.3)
    z = (coefficients / np.sqrt(values(result, "a", "responsevariance")))[:, ~ACTIVE]
    assert np.mean(np.abs(z) < 1.645) == pytest.approx(0.9, abs=0.03)
    np.testing.assert_allclose(np.corrcoef(z), result.summary["contrasts"]["a"]["response_correlation"], atol=0.2)
    if not late_s:
        assert values(result, "a", "effect")[ACTIVE].mean() == pytest.approx(2, rel=0.06)
    assert "The fitted response to one event" in (tmp_path / "out" / "report.html").read_text("utf-8")


def test_a_condition_in_an_f_contrast_stands_for_each_of_its_bins(rng):
    rows = {"short": "a-b", "long": ",".join(f"a_delay_{k}-b_delay_{k}" for k in range(6))}
    result = simulated.fit(GRID, *late(rng, 0), hrf="fir", fir_length=12, f_contrasts=rows, prior="voxelwise")
    np.testing.assert_allclose(values(result, "short", "F"), values(result, "long", "F"), rtol=1e-5)


@pytest.mark.parametrize("options", [{"hrf": "fir", "fir_length": 16}, {"hrf_derivatives": "time"}])
def test_a_group_shrinks_each_subjects_response_towards_its_own(rng, tmp_path, options):
    lates, sizes = rng.normal(0, 0.25, 10), rng.normal(1, 0.15, 10)
    fits = [simulated.fit(GRID, *late(rng, *own), **options, **QUICK) for own in zip(lates, sizes, strict=True)]
    result = stpeb.group(fits, method="peb", prior="none", permutations=0, quiet=True, out=tmp_path / "out")
    curves, times = np.array(result.summary["response"]["curves"]), result.summary["response"]["times_s"]
    truth = np.array([size * one_event(times, own) for own, size in zip(lates, sizes, strict=True)])[..., None]
    given = curves.T @ np.array([values(fit, "a", "response")[:, ACTIVE] for fit in fits])
    shrunken = values(result, "mean", "subjectsresponse").reshape(10, len(curves), -1)
    assert np.mean((curves.T @ shrunken[..., ACTIVE] - truth) ** 2) < 0.6 * np.mean((given - truth) ** 2)
    group_mean = values(result, "mean", "response")[:, ACTIVE].mean(axis=1) @ curves
    np.testing.assert_allclose(group_mean, truth.mean(axis=0)[:, 0], atol=0.15)

    usual = stpeb.group(fits, prior="none", permutations=0, quiet=True)
    peak = usual.summary["contrasts"]["mean"]["peak_responses"][0]
    (voxel,) = np.flatnonzero((3 * GRID.indices == peak["position_mm"]).all(axis=1))
    np.testing.assert_allclose(peak["subjects_postmean"], shrunken[..., voxel], atol=1e-5)
    assert "shrunk towards the group" in (tmp_path / "out" / "report.html").read_text("utf-8")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"hrf": "gamma"}, "Choose from: spm, glover, fir, auto"),
        ({"hrf": "fir", "hrf_derivatives": "time"}, "`hrf_derivatives` needs"),
        ({"fir_length": 20}, '`fir_length` needs hrf="fir"'),
        ({"hrf": "fir", "fir_length": 500}, "shorter `fir_length`"),
        ({"hrf": "fir", "fir_length": 30}, "too regularly"),
        ({"hrf": "fir", "fir_length": 20}, "too regularly"),
    ],
)
def test_bad_shapes_are_refused(rng, options, message):
    table = pd.DataFrame({"onset": np.arange(-40.0, 400, 20), "duration": 1, "trial_type": "a"})
    with pytest.raises(InputError, match=message):
        simulated.fit(GRID, rng.standard_normal((SCANS, GRID.size)), table, **QUICK, **options)


@pytest.mark.parametrize("options", [{"hrf": "none"}, {"hrf": "fir", "fir_length": 10}])
def test_regressors_that_fill_the_run_never_take_the_baseline_for_an_effect(rng, options):
    table = pd.DataFrame(
        {"onset": np.arange(0.0, 400, 10), "duration": 10, "trial_type": rng.permutation(["a", "b"] * 20)}
    )
    series = rng.standard_normal((SCANS, GRID.size))
    with pytest.raises(InputError, match="cannot be estimated"):
        simulated.fit(GRID, series, table, **QUICK, **options)
    result = simulated.fit(GRID, series, table, **QUICK | {"contrasts": "d=a-b"}, **options)
    assert values(result, "d", "z").std() == pytest.approx(1, abs=0.1)


def test_with_bins_two_conditions_of_like_duration_have_the_same_weights(rng):
    table = simulated.events(rng, SCANS)
    table["duration"] = table["trial_type"].map({"a": 0.9, "b": 1.2, "c": 6.0})
    options = {"hrf": "fir", "contrasts": ["a", "b", "c"], "prior": "voxelwise"}
    result = simulated.fit(GRID, rng.standard_normal((SCANS, GRID.size)), table, **options)
    a, b, c = (list(own["weights"].values()) for own in result.summary["contrasts"].values())
    assert a == b and np.argmax(c) > np.argmax(a)
