"""Every command and model option gives the same maps on threads, and on workers with and without the files."""

import inspect
import json
import os
from pathlib import Path

import foreign
import gallery
import nibabel as nib
import numpy as np
import pandas as pd
import pytest
from processes import BLIND, LATE, assert_same, running_cluster

import stpeb
from stpeb.io.meshes import gifti
from stpeb.io.scratch import Scratch

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
PET = {"images": "pet.nii.gz", "design": "scans.tsv", "contrasts": "go=task-rest"}
FMRI = {"images": "bold.nii", "events": "events.tsv", "contrasts": "go"}
QUICK = {"prior": "voxelwise"}
COPES = {"effects": "cope.nii", "variances": "varcope.nii.gz"}
FLAT = {"prior": "none", "permutations": 0}
FSL = {"design": "two.mat", "contrast_file": "two.con", "f_contrast_file": "two.fts"}
ON_SHEETS = {"mesh": ["L.surf.gii", "R.surf.gii"]}
CASES = {
    "grey matter": ("fit", PET | {"gm": "gm.nii.gz", "gm_only": True, "psf_fwhm": 5, "mask": "brain.nii.gz"}),
    "joint": ("fit", PET | {"joint": True, "modes": 6, "tile_mm": 12, "gamma": 1}),
    "regions": ("fit", PET | {"regions": "brain.nii.gz", "modes": 6, "prior": "stationary", "prior_fwhm": 8}),
    "draws": ("fit", PET | {"draws": 5, "modes": 6, "psf_fwhm": "auto"}),
    "global": ("fit", PET | {"basis": "global", "scale": "proportional"}),
    "voxelwise": ("fit", PET | QUICK | {"prior_mean": "estimate", "taylor": True, "covariates": "global"}),
    "subjects": ("fit", PET | QUICK | {"design": "people.tsv", "subject_column": "who", "columns": "condition"}),
    "f test": ("fit", FMRI | {"f_contrasts": "any=go,stop", "hrf_derivatives": "time", "drop_scans": 2}),
    "unit": ("fit", FMRI | QUICK | {"unit_duration": 2}),
    "auto": ("fit", FMRI | QUICK | {"hrf": "auto", "tr": 2, "start_time": 1, "high_pass": 100, "modulators": "size"}),
    "fir": ("fit", FMRI | QUICK | {"hrf": "fir", "fir_length": 8, "duration": 1, "event_units": "seconds"}),
    "runs": (
        "fit",
        FMRI | QUICK | {"images": ["bold.nii", "other.nii.gz"], "events": ["events.tsv"] * 2}
        | {"confounds": ["noise.tsv"] * 2, "confound_strategy": "a*", "condition_column": "trial_type"},
    ),
    "feat": ("fit", QUICK | {"feat": "run.feat"}),
    "spm": ("fit", QUICK | {"spm": "study/model/SPM.mat"}),
    "fsl files": ("fit", QUICK | FSL | {"images": "pet.nii.gz"}),
    "gifti": ("fit", FMRI | ON_SHEETS | {"images": ["bold.L.func.gii", "bold.R.func.gii"], "joint": True, "tr": 2}),
    "cifti": ("fit", FMRI | ON_SHEETS | {"images": "bold.dtseries.nii"}),
    "ols": ("group", {"effects": "cope.nii", "method": "ols", "psf_fwhm": 4, "prior_fwhm": 6, "gamma": 1}),
    "fixed": ("group", COPES | {"method": "fixed", "dof": "varcope.nii.gz", "prior": "stationary", "permutations": 20}),
    "robust": ("group", COPES | {"robust": True, "rescale": True, "mask": "brain.nii.gz", "gm": "gm.nii.gz"}),
    "hybrid": ("group", COPES | FLAT | {"method": "flame12", "dof": 20, "samples": 100, "seed": 1, "threshold_z": 3}),
    "mcmc": ("group", COPES | FLAT | {"method": "mcmc", "samples": 100, "mask": "few.nii"}),
    "variance groups": ("group", COPES | FLAT | FSL | {"groups": "two.grp"}),
    "repeated": (
        "group",
        COPES | {"design": "people.tsv", "subject_column": "who", "columns": "condition", "permutations": 20}
        | {"contrasts": "go=task-rest", "f_contrasts": "any=task,rest"},
    ),
    "responses": ("group", FLAT | {"effects": ["s0", "s1", "s2"], "input_contrast": "go", "method": "peb"}),
    "surface group": ("group", ON_SHEETS | {"effects": "bold.dtseries.nii", "permutations": 20}),
    "demo": ("demo", {"out": None, "voxel_mm": 8, "seed": 1}),
}  # fmt: skip
NOT_OF_THE_MODEL = {
    "background",
    "atlas",
    "workers",
    "scheduler",
    "client",
    "memory_limit",
    "checkpoint",
    "out",
    "report",
    "overwrite",
    "quiet",
}


def write_series(rng):
    scans, events = gallery.fmri(np.pad(np.full((4, 4, 2), 2.0), ((2, 2), (2, 2), (0, 0))), rng, scans=140)
    nib.save(scans, "bold.nii")
    nib.save(gallery.fmri(np.ones((8, 8, 2)), rng, scans=140)[0], "other.nii.gz")
    events = pd.concat([events, events.assign(onset=events.onset + 22, duration=8, trial_type="stop")])
    events.assign(size=rng.random(len(events))).to_csv("events.tsv", sep="\t", index=False)
    pd.DataFrame(rng.random((140, 2)), columns=["a", "b"]).to_csv("noise.tsv", sep="\t", index=False)
    series, models = scans.get_fdata(dtype=np.float32).reshape(64, 2, -1).T, []
    for number, (letter, side) in enumerate({"L": "CortexLeft", "R": "CortexRight"}.items()):
        gallery.sheet(8, 8, side).image().to_filename(f"{letter}.surf.gii")
        gifti([nib.gifti.GiftiDataArray(own) for own in series[:, number]], side).to_filename(f"bold.{letter}.func.gii")
        models.append(nib.cifti2.BrainModelAxis.from_surface(np.arange(64), 64, side))
    axes = nib.cifti2.SeriesAxis(0, 2, 140), models[0] + models[1]
    nib.Cifti2Image(series.reshape(140, -1), axes).to_filename("bold.dtseries.nii")
    for number in range(3):
        own = gallery.fmri(np.ones((5, 5, 3)), rng, scans=140)[0]
        options = {"hrf_derivatives": "time", "out": f"s{number}", "report": False, "quiet": True}
        stpeb.fit(**FMRI | {"images": own}, **QUICK, **options)


def write_tables_and_copes(rng):
    brain, conditions = nib.load("brain.nii.gz"), pd.read_csv("scans.tsv", sep="\t").condition
    shape = (*brain.shape, 12)
    nib.save(nib.Nifti1Image(rng.normal(0.5, 1.5, shape), brain.affine), "cope.nii")
    nib.save(nib.Nifti1Image(rng.uniform(1, 2, shape), brain.affine), "varcope.nii.gz")
    nib.save(nib.Nifti1Image(1.0 * (np.indices(brain.shape).max(axis=0) < 3), brain.affine), "few.nii")
    pd.DataFrame({"condition": conditions, "who": np.arange(12) // 2}).to_csv("people.tsv", sep="\t", index=False)
    for kind, rows in {"mat": "1 0\n0 1\n" * 6, "con": "1 -1\n1 0\n", "fts": "1 1\n", "grp": "1\n2\n" * 6}.items():
        Path(f"two.{kind}").write_text(f"/Matrix\n{rows}")


@pytest.fixture(scope="module")
def inputs(tmp_path_factory):
    folder, before, rng = tmp_path_factory.mktemp("inputs"), Path.cwd(), np.random.default_rng(0)
    os.chdir(folder)
    try:
        gallery.write_pet(folder)
        write_series(rng)
        write_tables_and_copes(rng)
        foreign.write_feat(Path("run.feat"), rng)
        foreign.write_spm(Path("study"), rng)
        gallery.write_bids(Path("raw"), 3)
    finally:
        os.chdir(before)
    return folder


@pytest.fixture(autouse=True)
def among_the_inputs(inputs, monkeypatch):
    """Their paths are relative, and the workers have another working folder."""
    monkeypatch.chdir(inputs)


def forbid_files_here(monkeypatch):
    for owner, name in ((Scratch, "append"), (Scratch, "read_into"), (stpeb.Result, "save")):
        monkeypatch.setattr(owner, name, lambda *_, **__: pytest.fail("the client read or wrote images"))


def test_every_option_has_a_case():
    for command in ("fit", "group", "demo"):
        used = {name for own, keywords in CASES.values() if own == command for name in keywords}
        assert set(inspect.signature(getattr(stpeb, command)).parameters) - NOT_OF_THE_MODEL <= used


def test_every_command_and_model_option_on_a_cluster(tmp_path, monkeypatch):
    with running_cluster(tmp_path) as cluster:
        cluster.worker(), cluster.worker()
        expected = {name: getattr(stpeb, command)(**own, quiet=True) for name, (command, own) in CASES.items()}
        with cluster.client(2) as client:
            for name, (command, keywords) in CASES.items():
                with monkeypatch.context() as patch:
                    if name not in ("demo", "responses"):  # those are in memory; these are read at the end, here
                        forbid_files_here(patch)
                    print(name)
                    assert_same(getattr(stpeb, command)(**keywords, client=client, quiet=True), expected[name])


def run_bids(out, **keywords):
    runs = {"X": ["trial_type.go", 1], "HRF": {"Variables": ["trial_type.go"], "Model": "spm"}}
    nodes = [
        {"Level": "Run", "Name": "runs", "GroupBy": ["subject"], "Model": runs, "DummyContrasts": {"Test": "t"}},
        {"Level": "Dataset", "Name": "all", "GroupBy": ["contrast"], "Model": {"X": [1]}, "DummyContrasts": {}},
    ]
    Path("model.json").write_text(json.dumps({"Nodes": nodes}))
    keywords |= {"report": False, "quiet": True}
    done = [
        stpeb.bids("raw", out, **keywords),
        stpeb.bids("raw", out, "group", **keywords),
        stpeb.bids("raw", f"{out}-model", "group", model="model.json", **QUICK, **keywords),
    ]
    assert not any(one.failures for one in done)
    assert not list(Path(out).rglob(".stpeb*"))
    return {name: path for one in done for name, path in one.results.items()}


@pytest.fixture(scope="module")
def bids_on_threads(inputs):
    with pytest.MonkeyPatch.context() as patch:
        patch.chdir(inputs)
        return run_bids("threads")


@pytest.mark.parametrize("blind", ["none", "late", "all"])
def test_workers_that_see_the_files_and_workers_that_do_not(tmp_path, bids_on_threads, blind):
    with running_cluster(tmp_path) as cluster:
        for preload in {"none": ("", ""), "late": ("", LATE), "all": (BLIND, BLIND)}[blind]:
            cluster.worker(preload)
        with cluster.client(2) as client:
            found = run_bids(f"blind{blind}", client=client)
            for command, keywords in (CASES["runs"], CASES["robust"]) if blind != "none" else ():
                assert_same(*(getattr(stpeb, command)(**keywords, client=own, quiet=True) for own in (client, None)))
    assert list(found) == list(bids_on_threads)
    for name, path in found.items():
        assert not path.is_absolute()
        assert_same(stpeb.load(path), stpeb.load(bids_on_threads[name]))


@pytest.mark.parametrize("jobs", [None, 1])
def test_the_client_only_directs_participants(tmp_path, monkeypatch, capsys, bids_on_threads, jobs):
    """One at a time, a participant's own tasks are spread over the cluster."""
    forbid_files_here(monkeypatch)
    with running_cluster(tmp_path) as cluster:
        cluster.worker(), cluster.worker()
        with cluster.client(2) as client:
            done = stpeb.bids("raw", tmp_path / "out", participant_label=["01", "02"], client=client, jobs=jobs)
            tasks = client.run(lambda dask_worker: dask_worker.state.executed_count)
    assert not done.failures and len(list(tmp_path.glob("out/sub-*/func/*report.html"))) == 2
    assert (sum(tasks.values()) > 40) == (jobs == 1)
    assert "sub-02: done" in capsys.readouterr().err
    assert_same(stpeb.load(done.results["sub-02"]), stpeb.load(bids_on_threads["sub-02"]))
