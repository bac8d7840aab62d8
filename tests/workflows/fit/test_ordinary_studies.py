"""Situations that users bring, each with the value that is right."""

import json
from pathlib import Path

import gallery
import nibabel as nib
import numpy as np
import pandas as pd
import pytest
from gallery import values
from scipy import ndimage

import stpeb
from stpeb import InputError
from stpeb.cli.main import main
from stpeb.design.bases import cosines, event_response, isolated_peak
from stpeb.workflows.simulate import mni_anatomy

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
SHAPE = (6, 6, 5)
EVENTS = pd.DataFrame({"onset": [10, 34, 58, 84, 110, 136, 160], "duration": 10.0, "trial_type": list("abababa")})


@pytest.fixture(autouse=True)
def in_a_new_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def signal(events, times=None, heights=(("a", 2), ("b", 1))):
    """In percent, at the peak of one event of 10 s."""
    times = 2.0 * np.arange(100) if times is None else times
    rows = {name: own[["onset", "duration"]].to_numpy(float) for name, own in events.groupby("trial_type")}
    return sum(height * event_response(times, rows[name]) for name, height in heights) / isolated_peak(10)


def series(percent, rng, name=None, baseline=1000.0, voxel_mm=3.0):
    baseline = np.broadcast_to(baseline, np.shape(baseline) or SHAPE)[..., None]
    data = baseline * (1 + percent / 100) + 3 * rng.standard_normal((*baseline.shape[:3], len(percent)))
    image = nib.Nifti1Image(data.astype(np.float32), np.diag([voxel_mm] * 3 + [1]))
    image.header.set_zooms((voxel_mm,) * 3 + (2,))
    image.header.set_xyzt_units("mm", "sec")
    if name:
        Path(name).parent.mkdir(parents=True, exist_ok=True)
        image.to_filename(name)
    return name or image


def fit(images, events=EVENTS, contrasts="c=a-b", **options):
    return stpeb.fit(images, events=events, contrasts=contrasts, **{"prior": "voxelwise", "quiet": True, **options})


def effect(result, contrast=None):
    return values(result, "effect", contrast)[result.mask.get_fdata() > 0].mean()


def warnings(result):
    return " ".join(result.summary["warnings"])


def one(tolerance=0.04):
    return pytest.approx(1, abs=tolerance)


def test_runs_take_the_events_and_confounds_that_name_them(rng):
    swapped = EVENTS.assign(trial_type=list("bababab"))
    for run, events in ((2, EVENTS), (10, swapped)):
        events.to_csv(f"run-{run}_events.tsv", sep="\t", index=False)
        np.savetxt(f"run-{run}_motion.txt", nod := rng.standard_normal(100))
        series(signal(events) + 5 * nod, rng, f"run-{run}_bold.nii")
    files = {kind: sorted(Path().glob(f"*_{kind}.*")) for kind in ("events", "motion")}
    result = fit(["run-2_bold.nii", "run-10_bold.nii"], files["events"], confounds=files["motion"], out="out")
    assert effect(result) == one()
    assert list(result.summary["pairing"][0].values()) == ["run-2_bold.nii", "run-2_events.tsv", "run-2_motion.txt"]
    assert "<td>run-10_events.tsv</td>" in Path("out/report.html").read_text()


def test_scans_in_a_shells_order_are_put_right_or_refused(rng):
    for number, scan in enumerate(nib.four_to_three(series(signal(EVENTS), rng)), 1):
        scan.to_filename(f"scan{number}.nii")
    files, table = sorted(Path().glob("scan*.nii")), pd.DataFrame({"x": signal(EVENTS)})
    assert effect(fit(files, tr=2)) == one()
    assert effect(fit(files, None, "x", design=table.assign(scan=range(1, 101)))) == pytest.approx(10, rel=0.04)
    with pytest.raises(InputError, match="10 before 2"):
        fit(files, None, "x", design=table)


@pytest.mark.parametrize("as_folder", [True, False])
def test_a_con_file_weighs_timing_files_by_their_numbers(rng, as_folder):
    Path("evs").mkdir()
    for k in range(1, 11):
        own = EVENTS[EVENTS.trial_type == "a"].onset if k == 2 else [15 * k + 3]
        np.savetxt(f"evs/ev{k}.txt", [(onset, 10, 1) for onset in own], header="onset duration weight")
    Path("d.con").write_text("/Matrix\n0 1" + " 0" * 8)
    Path("evs/Sync.txt").write_text("12.5\n")
    events = "evs" if as_folder else sorted(Path("evs").glob("ev*"))
    result = fit(series(signal(EVENTS, heights=[("a", 1)]), rng), events, None, contrast_file="d.con")
    assert effect(result) == one() and ("Sync.txt" in warnings(result)) == as_folder


@pytest.mark.parametrize("ending", [".1D", ".txt"])
def test_afni_rows_are_onsets(rng, ending):
    runs = [series(signal(EVENTS[:6]), rng), series(signal(EVENTS[:6:2], heights=[("a", 2)]), rng)]
    Path("a" + ending).write_text("10 58 110\n10 58 110\n")
    Path("b" + ending).write_text("34:10 84*1:10 136:10\n*\n")
    assert effect(fit(runs, ["a" + ending, "b" + ending], duration=10)) == one()
    assert "without a duration" in warnings(fit(runs, ["a" + ending, "b" + ending]))


@pytest.mark.parametrize(
    "sidecar", ["raw/task-x_bold.json", "raw/sub-1/sub-1_bold.json", "raw/derivatives/p/bold.json"]
)
@pytest.mark.parametrize("uneven", [False, True])
def test_timing_is_inherited(rng, sidecar, uneven):
    times = np.arange(100) // 3 * 7 + np.arange(100) % 3 + 4.0 if uneven else 2.5 * np.arange(100)
    name = series(signal(EVENTS, times), rng, "raw/derivatives/p/sub-1/func/sub-1_task-x_desc-preproc_bold.nii")
    Path("raw/sub-1").mkdir()
    Path("raw/task-y_bold.json").write_text('{"RepetitionTime": 1}')
    Path(sidecar).write_text(json.dumps({"VolumeTiming": times.tolist()} if uneven else {"RepetitionTime": 2.5}))
    result = fit(name, drop_scans=2)
    assert effect(result) == one() and ("the header says 2" in warnings(result)) != uneven


def test_corrected_slice_times_without_a_start_time_and_mgh_milliseconds(rng):
    name = series(signal(EVENTS, 2 * np.arange(100) + 0.9), rng, "bold.nii")
    Path("bold.json").write_text('{"SliceTimingCorrected": true, "SliceTiming": [0, 1.8, 0.9]}')
    assert fit(name).summary["options"]["start_time"] == [0.9]
    scans = nib.MGHImage(nib.load(name).get_fdata(dtype=np.float32), np.eye(4))
    scans.header["tr"] = 2000
    assert fit(scans).summary["options"]["tr"] == [2]


@pytest.mark.parametrize(
    ("onset", "counted"), [(197.5, ""), (230, "1 of 8 events start after"), (-40, "1 of 8 events end before")]
)
def test_a_condition_outside_the_run_is_counted_and_never_contrasted(rng, onset, counted):
    events = pd.concat([EVENTS, pd.DataFrame({"onset": [onset], "duration": 1, "trial_type": "z"})])
    result = fit(scans := series(signal(EVENTS), rng), events)
    assert effect(result) == one() and counted in warnings(result) and "no response of z" in warnings(result)
    with pytest.raises(InputError, match="uses z, which has almost no response"):
        fit(scans, events, "c=a-z")


@pytest.mark.parametrize("rho", [0, 0.3])
def test_a_series_fitted_as_independent_scans_is_warned_of(rng, rho):
    scans, _ = gallery.fmri(np.zeros(SHAPE), rng, scans=100, rho=rho)
    assert ("give tr=2" in warnings(fit(scans, None, "x", design=pd.DataFrame({"x": signal(EVENTS)})))) == (rho > 0)


def test_two_versions_of_one_run_are_warned_of(rng):
    first, other = series(signal(EVENTS), rng), series(signal(EVENTS), rng)
    again = nib.Nifti1Image(first.get_fdata() + rng.standard_normal(first.shape), first.affine, first.header)
    assert "nearly the same noise" in warnings(fit([first, again], [EVENTS] * 2))
    assert not warnings(fit([first, other], [EVENTS] * 2, gamma=1))


def test_free_text_is_no_silent_regressor(rng):
    text = ["", "moved", "", "slept"] + [""] * 96
    table = pd.DataFrame({"x": signal(EVENTS), "notes": text, "state": [cell or "fine" for cell in text]})
    result = fit(scans := series(signal(EVENTS), rng), None, "x", design=table)
    assert "'notes' looks like free text" in warnings(result) and "'state' is in no contrast" in warnings(result)
    assert fit(scans, None, "x", design=table, columns="x").summary["regressors"] == ["x"]


def test_the_template_needs_mni_space(rng):
    head = mni_anatomy(8)
    scans = nib.Nifti1Image(100 * head.mask[..., None] + rng.standard_normal((*head.mask.shape, 8)), head.space.affine)
    options = {"design": pd.DataFrame({"x": [0, 1] * 4}), "contrasts": "x", "gm": "mni", "quiet": True}
    assert "MNI" not in warnings(stpeb.fit(scans, **options))
    moved = nib.Nifti1Image(scans.dataobj, scans.affine + 25 * np.eye(4, k=3) + 15 * np.diag([0, 0, 1], 1))
    assert "outside the MNI template" in warnings(stpeb.fit(moved, **options))
    scans.to_filename("sub-1_space-T1w_pet.nii")
    with pytest.raises(InputError, match="in the space T1w"):
        stpeb.fit("sub-1_space-T1w_pet.nii", **options)


def test_maps_keep_the_qform_and_say_what_they_are(rng):
    scans = series(signal(EVENTS), rng)
    scans.set_qform(qform := scans.affine + 7 * np.eye(4, k=3), 1, update_affine=False)
    fit(scans, out="out", report=False)
    maps = stpeb.load("out").maps["c"]
    assert maps["ppm"].header["qform_code"] == 1 and np.allclose(maps["ppm"].get_qform(), qform)
    assert maps["t"].header.get_intent()[:2] == ("t test", (stpeb.load("out").summary["dof"],))
    assert [maps[stat].header.get_intent()[0] for stat in ("z", "effect")] == ["z score", "estimate"]
    scans.set_qform(np.diag([-3, 3, 3, 1]), 1, update_affine=False)
    assert "disagree on left and right" in warnings(fit(scans))


def test_the_automatic_mask_keeps_dim_brain_and_leaves_out_scalp(rng):
    at = np.indices((36, 36, 30))
    radius = np.sqrt(((at - np.reshape([17.5, 17.5, 14.5], (3, 1, 1, 1))) ** 2).sum(axis=0))
    brain, scalp = radius < 11, (radius > 13) & (radius < 14.6)
    head = (1000 * brain + 900 * scalp + 100 * (radius < 13) * ~brain) * np.interp(at[1], (12, 24), (0.3, 1))
    head[17, 29:31, 14] = 900  # a vessel through the skull
    mask = fit(series(signal(EVENTS), rng, baseline=head + 10)).mask.get_fdata() > 0
    assert mask[ndimage.binary_erosion(brain)].all() and mask[brain].mean() > 0.95 and mask[scalp].mean() < 0.01


def test_fmripreps_cosines_are_the_only_high_pass_filter(rng):
    theirs = np.pad(cosines(96, 3)[:, 1:], ((4, 0), (0, 0)))
    table = pd.DataFrame(np.c_[rng.standard_normal(100), theirs], columns=["a_comp_cor_00", "cosine00", "cosine01"])
    options = {"confounds": table, "confound_strategy": "acompcor"}
    for cutoff, kept, gone in ((128, "cosine00", "drift_1"), (60, "drift_1", "cosine00")):
        design = fit(series(signal(EVENTS), rng), high_pass=cutoff, **options).design
        assert kept in design and gone not in design


@pytest.mark.parametrize("kind", ["blank", "unsteady", "spiking"])
def test_abnormal_scans_are_named_and_cost_little(rng, kind):
    scans = series(signal(EVENTS), rng)
    clean, data = fit(scans), scans.get_fdata()
    chosen = [0, 1] if kind == "unsteady" else [30, 61]
    data[..., chosen] *= {"blank": [0, np.nan], "unsteady": [1.5, 1.1], "spiking": rng.normal(1, 0.1, (*SHAPE, 2))}[
        kind
    ]
    result = fit(nib.Nifti1Image(data, scans.affine, scans.header), out="out")
    assert not clean.summary["abnormal_scans"]
    assert [(own["scan"] - 1, own["kind"]) for own in result.summary["abnormal_scans"]] == [(k, kind) for k in chosen]
    assert values(result, "t").mean() == pytest.approx(values(clean, "t").mean(), rel=0.06)
    page = Path("out/report.html").read_text()
    assert page.index(f"2 {kind} scans") < page.index("<img")


@pytest.mark.parametrize("scans", [12, 100])
def test_noise_that_all_voxels_share_makes_no_scan_abnormal(rng, scans):
    design = pd.DataFrame({"x": np.arange(scans) % 2})
    results = [fit(series(3 * rng.standard_normal(scans), rng), None, "x", design=design) for _ in range(20)]
    assert sum(bool(result.summary["abnormal_scans"]) for result in results) <= 1


def test_dropped_scans_keep_the_onsets_origin(rng):
    nod = pd.DataFrame({"nod": rng.standard_normal(100)})
    scans = series(signal(EVENTS) + 4 * nod.nod.to_numpy() + np.r_[60, 20, 8, np.zeros(97)], rng)
    for confounds in (nod, nod[3:]):
        result = fit([scans, scans], [EVENTS] * 2, confounds=[confounds] * 2, drop_scans=3)
        assert effect(result) == one() and result.summary["scans"] == 194 and not result.summary["abnormal_scans"]


@pytest.mark.parametrize(("a", "b"), [("CS+", "CS-"), ("go", "null"), ("лицо", "дом")])
def test_conditions_may_have_any_name(rng, a, b):
    EVENTS.replace({"a": a, "b": b}).to_csv("events.tsv", sep="\t", index=False)
    assert effect(fit(series(signal(EVENTS), rng), "events.tsv", f"c={a} - {b}")) == one()


def test_comments_an_empty_run_and_a_pattern_that_one_run_lacks(rng):
    rows = EVENTS.to_csv(sep="\t", index=False).splitlines()
    Path("one.tsv").write_text("\n".join(["# made by hand, today", *rows[:3], "# a break", *rows[3:]]))
    Path("two.tsv").write_text(rows[0] + "\n")
    tables = [pd.DataFrame({"nod": rng.random(100), "motion_outlier00": np.arange(100) == 5}).astype(float)] * 2
    runs = [series(signal(EVENTS), rng), series(np.zeros(100), rng)]
    options = {"confounds": [tables[0], tables[1][["nod"]]], "confound_strategy": "nod,motion_outlier*"}
    assert effect(fit(runs, ["one.tsv", "two.tsv"], **options)) == one()


def test_in_one_unit_effects_are_linear_in_the_contrast(rng):
    events = EVENTS.assign(duration=np.where(EVENTS.trial_type == "a", 1, 15))
    scans = series(signal(events, heights=[("a", 5), ("b", 2)]), rng)
    result = fit(scans, events, ["a", "b", "c=a-b"], unit_duration=8, out="out")
    a, b, c = (values(result, "effect", name) for name in "abc")
    np.testing.assert_allclose(c, a - b, atol=1e-4)
    assert "response to one\n  event of 8 s" in Path("out/report.html").read_text()


@pytest.mark.parametrize("gap_s", [1.5, 4, 25])
def test_the_unit_does_not_depend_on_how_events_overlap(rng, gap_s):
    onsets = np.cumsum(rng.exponential(gap_s, 200))
    events = pd.DataFrame({"onset": onsets[onsets < 180], "duration": 1.0, "trial_type": "a"})
    scans = series(signal(events, heights=[("a", isolated_peak(10) / isolated_peak(1))]), rng)
    assert effect(fit(scans, events, "a")) == one(0.06)


def test_a_warning_is_printed_once_even_when_quiet_and_small_voxels_keep_their_decimals(rng, capsys):
    series(signal(EVENTS), rng, "bold.nii", voxel_mm=0.1)
    pd.concat([EVENTS, EVENTS[:1].assign(onset=300)]).to_csv("events.tsv", sep="\t", index=False)
    for quiet in (["--quiet"], []):
        command = "fit bold.nii --events events.tsv --contrast a --prior voxelwise --no-report --overwrite --out out"
        assert main(command.split() + quiet) == 0
        printed = capsys.readouterr()
        assert printed.err.count("start after the run's end") == 1
    assert "at (0." in printed.out
