"""Each contrast has its own unit, and its maps do not depend on which others are asked for."""

from dataclasses import replace
from pathlib import Path

import foreign
import nibabel as nib
import numpy as np
import pandas as pd
import pytest
import series_studies as simulated
from hypothesis import given, settings
from hypothesis import strategies as st
from series_studies import values

import stpeb
from stpeb import InputError
from stpeb.cli.main import main
from stpeb.design.bases import event_response, isolated_peak

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
GRID = simulated.box((6, 6, 4))
SCANS = 200
ACTIVE = GRID.indices[:, 0] < 3
DURATIONS_S = {"tap": 1.0, "cue": 4.0, "block": 20.0}
T_TESTS = {"tap": "tap", "block": "block", "more": "block-tap", "cue": "2*cue"}
F_TESTS = {"brief": "tap,cue", "any": "tap,cue,block"}


def study(durations_s=DURATIONS_S):
    """Every condition has the same activity, whose response to an event of 1 s peaks at 1."""
    rng = np.random.default_rng(0)
    names = rng.permutation(np.resize(list(durations_s), 24))
    onsets = 5 + 15 * np.arange(len(names)) + rng.uniform(0, 10, len(names))
    events = pd.DataFrame({"onset": onsets, "duration": [durations_s[name] for name in names], "trial_type": names})
    response = event_response(simulated.TR_S * np.arange(SCANS), events[["onset", "duration"]].to_numpy())
    return np.outer(response / isolated_peak(1), ACTIVE) + 0.3 * simulated.noise(GRID, rng, SCANS), events


SERIES, EVENTS = study()


def fit(names, series=SERIES, events=EVENTS, **options):
    t_tests = {name: T_TESTS[name] for name in names if name in T_TESTS}
    f_tests = {name: F_TESTS[name] for name in names if name in F_TESTS}
    options = {"prior": "voxelwise"} | options
    return simulated.fit(GRID, series, events, contrasts=t_tests, f_contrasts=f_tests, **options)


def assert_same_contrast(result, expected, name):
    """But for rounding: more rows change the order of sums, and the spatial prior is learned in single precision."""
    share = 1e-4 if expected.summary["options"]["prior"] == "adaptive" else 1e-6
    assert result.maps[name].keys() == expected.maps[name].keys()
    for stat in expected.maps[name]:
        image = values(expected, name, stat)
        np.testing.assert_allclose(values(result, name, stat), image, rtol=0, atol=share * np.abs(image).max())
    for key in ("unit_duration_s", "response_peak", "response"):
        assert result.summary["contrasts"][name].get(key) == expected.summary["contrasts"][name].get(key)


@pytest.mark.parametrize(
    "options",
    [
        {"prior": "adaptive", "draws": 2},
        {"hrf": "auto", "hrf_derivatives": "time", "gamma": 1.5},
        {"hrf": "fir", "fir_length": 12},
        {"hrf": "none"},
    ],
    ids=["adaptive", "auto", "fir", "none"],
)
def test_no_map_depends_on_the_other_contrasts(options):
    together = fit(["block", "tap", "brief"], **options)
    for name in ("tap", "brief"):
        assert_same_contrast(together, fit([name], **options), name)


@settings(max_examples=8)
@given(
    st.lists(st.sampled_from([*T_TESTS, *F_TESTS]), min_size=2, unique=True),
    st.lists(st.sampled_from([0.0, 0.5, 3.0, 12.0]), min_size=3, max_size=3),
)
def test_any_contrast_is_the_same_beside_any_others(names, durations_s):
    series, events = study(dict(zip(DURATIONS_S, durations_s, strict=True)))
    assert_same_contrast(fit(names, series, events), fit(names[:1], series, events), names[0])


def test_each_contrast_is_in_the_unit_that_it_states():
    result = fit([*T_TESTS, *F_TESTS])
    about = result.summary["contrasts"]
    expected_s = {"tap": 1, "block": 20, "more": 10.5, "cue": 4, "brief": 2.5, "any": 4}
    assert {name: about[name]["unit_duration_s"] for name in about} == expected_s
    assert result.summary["unit_duration_s"] is None
    assert any("units differ" in note and "unit_duration=" in note for note in result.summary["repairs"])
    coefficients = pd.DataFrame(np.linalg.lstsq(result.design, SERIES)[0], index=result.design.columns)
    for name, size in {"tap": 1, "block": 1, "more": 0, "cue": 2}.items():
        assert about[name]["response_peak"] == isolated_peak(expected_s[name])
        peak = about[name]["response_peak"] / isolated_peak(1)
        by_weights = sum(weight * coefficients.loc[column] for column, weight in about[name]["weights"].items())
        assert values(result, name, "effect")[ACTIVE].mean() / peak == pytest.approx(size, abs=0.05)
        assert by_weights[ACTIVE].mean() / peak == pytest.approx(size, abs=0.05)


@pytest.mark.parametrize("duration_s", [0, 7])
def test_in_one_unit_effects_are_linear_and_tests_are_unchanged(duration_s):
    names = ["tap", "block", "more", "any"]
    result = fit(names, unit_duration=duration_s)
    usual = fit(names)
    tap, block, more = (values(result, name, "effect") for name in names[:3])
    np.testing.assert_allclose(more, block - tap, atol=1e-5)
    np.testing.assert_allclose(tap, values(usual, "tap", "effect") * isolated_peak(duration_s) / isolated_peak(1), 1e-5)
    for name in names:
        assert result.summary["contrasts"][name]["unit_duration_s"] == duration_s
        for stat in ("z", "ppm"):
            np.testing.assert_allclose(values(result, name, stat), values(usual, name, stat), atol=1e-4)
    assert result.summary["unit_duration_s"] == result.summary["options"]["unit_duration"] == duration_s
    assert "units differ" not in " ".join(result.summary["repairs"])


def test_a_confound_has_no_unit_and_is_not_rescaled():
    confounds = pd.DataFrame({"breath": np.random.default_rng(1).standard_normal(SCANS)})
    contrasts = ["breath", "tap", "block"]
    result = simulated.fit(GRID, SERIES, EVENTS, confounds=confounds, contrasts=contrasts, prior="voxelwise")
    about = result.summary["contrasts"]["breath"]
    assert about["weights"] == {"breath": 1}
    assert about["unit_duration_s"] is None and about["response_peak"] is None


def test_each_stored_response_is_that_to_the_contrasts_own_event():
    result = fit(["tap", "block"], hrf_derivatives="time")
    assert result.summary["response"] == {"hrf": "spm", "times_s": None, "curves": None}
    for name in ("tap", "block"):
        basis = result.summary["contrasts"][name]["response"]
        fitted = values(result, name, "response")[:, ACTIVE].mean(axis=1) @ basis["curves"]
        true = event_response(np.array(basis["times_s"]), np.array([[0, DURATIONS_S[name]]])) / isolated_peak(1)
        np.testing.assert_allclose(fitted, true, atol=0.05 * true.max())


def as_released(result):
    """With a unit and a basis only for the whole fit."""
    new_keys = ("unit_duration_s", "response")
    contrasts = {
        name: {key: value for key, value in about.items() if key not in new_keys}
        for name, about in result.summary["contrasts"].items()
    }
    return replace(result, summary=result.summary | {"contrasts": contrasts})


def test_a_group_brings_new_and_released_results_to_one_unit():
    options = {"input_contrast": "tap", "method": "fixed", "prior": "none", "permutations": 0, "quiet": True}
    mixed = fit(["block", "tap"], hrf_derivatives="time")
    released = as_released(fit(["tap"], hrf_derivatives="time"))
    longer = fit(["tap"], hrf_derivatives="time", unit_duration=20)
    for inputs in ([mixed, longer, mixed], [released, longer, released], [mixed, released]):
        result = stpeb.group(inputs, **options)
        np.testing.assert_allclose(values(result, "mean", "effect"), values(mixed, "tap", "effect"), atol=1e-5)
        assert result.summary["contrasts"]["mean"]["unit_duration_s"] == result.summary["unit_duration_s"] == 1
    assert result.summary["response"]["curves"] == mixed.summary["contrasts"]["tap"]["response"]["curves"]


def test_the_summary_and_the_report_state_each_unit(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    nib.save(simulated.image(GRID, 100 + SERIES), "bold.nii")
    EVENTS.to_csv("events.tsv", sep="\t", index=False)
    command = "fit bold.nii --events events.tsv --tr 2 --prior voxelwise --hrf-derivatives time --contrast tap block"
    assert main([*command.split(), "--out", "out"]) == 0
    said = capsys.readouterr()
    assert "one event of 1 s (tap), one event of 20 s (block). For one unit, give --unit-duration" in said.err
    page = Path("out/report.html").read_text(encoding="utf-8")
    for name, unit in {"tap": "1 s (which peaks at 0.209 ", "block": "20 s (which peaks at 1.14 "}.items():
        unit = f"the peak response to one event of {unit}"
        assert unit in said.out.split(f"{name}: ")[1].splitlines()[1]
        assert unit in page.split(f'<section id="contrast-{name}"')[1].split("</section>")[0]
        assert f"The unit of {name} is {unit}" in page.split('<p id="methods">')[1]


@pytest.mark.parametrize("value", [-1, "long", np.nan, np.inf, 1e-9, [1, 2]])
def test_a_bad_unit_duration_is_refused(value):
    with pytest.raises(InputError, match=r"`unit_duration` is .* or 0 for an impulse"):
        fit(["tap"], unit_duration=value)


def test_a_unit_duration_is_refused_without_a_shape_of_response(tmp_path, rng):
    for hrf in ("fir", "none"):
        with pytest.raises(InputError, match=f'does not apply: .*hrf="{hrf}"'):
            fit(["tap"], hrf=hrf, unit_duration=2)
    with pytest.raises(InputError, match="does not apply: the columns of `design`"):
        fit(["tap"], events=None, design=pd.DataFrame({"tap": rng.random(SCANS)}), unit_duration=0)
    foreign.write_feat(tmp_path / "run.feat", rng)
    with pytest.raises(InputError, match="does not apply: the regressors of"):
        stpeb.fit(feat=tmp_path / "run.feat", unit_duration=2)


@pytest.mark.parametrize(("column", "other"), [("scan", "scan"), ("notes", "moved")])
def test_a_column_that_one_contrast_brings_into_the_model_is_warned_of(rng, column, other):
    cells = {"scan": np.arange(SCANS), "notes": rng.choice(["moved", "still"], SCANS)}
    design = pd.DataFrame({"task": rng.random(SCANS), column: cells[column]})

    def fitted(contrasts, **options):
        return simulated.fit(GRID, SERIES, None, design=design, contrasts=contrasts, prior="voxelwise", **options)

    warning = f"column '{column}' is in the model only because a contrast names it"
    assert warning in " ".join(fitted(["task", other]).summary["warnings"])
    chosen = fitted(["task", other], columns=["task", column])
    assert warning not in " ".join(chosen.summary["warnings"])
    assert_same_contrast(chosen, fitted(["task"], columns=["task", column]), "task")


def test_a_label_is_not_kept_for_a_contrast_that_only_has_its_letters(tmp_path, rng):
    numbers = [101, 102, 104, 107, 108, 111, 112, 115]
    paths = [tmp_path / f"scan-{number}.nii" for number in numbers]
    for path in paths:
        nib.save(nib.Nifti1Image(100 + rng.standard_normal(GRID.shape), np.eye(4)), path)
    design = pd.DataFrame({"scan": numbers, "dose": rng.random(8), "rescanned": [0, 1] * 4})
    result = stpeb.fit(paths, design=design, contrasts=["dose", "rescanned"], prior="voxelwise", quiet=True)
    assert result.summary["regressors"] == ["dose", "rescanned"]


@pytest.mark.parametrize("options", [{"method": "flame1"}, {"method": "ols", "robust": True, "prior": "none"}])
def test_no_map_of_a_group_depends_on_the_other_contrasts(rng, options):
    effects = simulated.image(GRID, ACTIVE + simulated.noise(GRID, rng, 12, rho=0.0))
    variances = simulated.image(GRID, rng.uniform(0.2, 1, (12, GRID.size)))
    design = pd.DataFrame({"kind": ["old", "young"] * 6, "score": rng.standard_normal(12)})
    options = options | {"variances": variances, "design": design, "permutations": 50, "quiet": True}
    alone = stpeb.group(effects, contrasts="old", **options)
    beside = stpeb.group(effects, contrasts=["score", "old"], f_contrasts="any=old,young", **options)
    assert_same_contrast(beside, alone, "old")
