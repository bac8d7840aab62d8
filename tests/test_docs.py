"""The docs' `stpeb` commands and Python blocks run, on small files of the names that they use."""

import ast
import json
import re
import shlex
from contextlib import ExitStack
from pathlib import Path

import foreign
import gallery
import nibabel as nib
import numpy as np
import pandas as pd
import pytest

import stpeb
from stpeb.cli.main import main
from stpeb.cluster.connecting import open_runtime
from stpeb.io.meshes import gifti

ROOT = Path(__file__).parents[1]
PAGES = {path.name: path.read_text(encoding="utf-8") for path in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]}
BLOCKS = {name: re.findall(r"```(sh|python)\n(.*?)```", text, re.DOTALL) for name, text in PAGES.items()}
LAYERS = "cli workflows io report spatial hierarchy temporal design flame cluster geometry operators core"


def write_anatomy():
    for name in ("atlas", "T1w"):
        Path(f"{name}.nii.gz").write_bytes(Path("brain.nii.gz").read_bytes())


def write_series(rng):
    for name in ("bold", "run1", "run2"):
        scans, events = gallery.fmri(np.pad(np.full((3, 3, 2), 2.0), 2), rng)
        nib.save(scans, f"{name}.nii.gz")
    faces = events.assign(onset=events.onset + 22, duration=10, trial_type="face", rating=rng.random(len(events)))
    pd.concat([events.assign(trial_type="house"), faces]).to_csv("events.tsv", sep="\t", index=False)
    for name, own in {"house": events, "face": faces}.items():
        np.savetxt(f"{name}.txt", own[["onset", "duration"]].assign(height=1))
    for run in "12":
        np.savetxt(f"confounds{run}.tsv", rng.standard_normal((120, 6)))
    gallery.write_bids(Path("raw"))


def write_surfaces(rng):
    series, models = [], []
    for letter, side in {"L": "CortexLeft", "R": "CortexRight"}.items():
        gallery.sheet(8, 8, side).image().to_filename(f"{letter}.surf.gii")
        scans, events = gallery.fmri(np.ones((8, 8, 1)), rng)
        series.append(scans.get_fdata(dtype=np.float32).reshape(64, -1).T)
        gifti([nib.gifti.GiftiDataArray(scan) for scan in series[-1]], side).to_filename(f"bold.{letter}.func.gii")
        models.append(nib.cifti2.BrainModelAxis.from_surface(np.arange(64), 64, side))
    files = {
        "bold.dtseries.nii": (np.hstack(series), nib.cifti2.SeriesAxis(0, 2, len(series[0]))),
        "maps.dscalar.nii": (rng.normal(1, 1, (8, 128)), nib.cifti2.ScalarAxis([""] * 8)),
    }
    for name, (data, rows) in files.items():
        nib.Cifti2Image(data, (rows, models[0] + models[1])).to_filename(name)
    faces = events.assign(onset=events.onset + 22, duration=10, trial_type="face")
    pd.concat([events.assign(trial_type="house"), faces]).to_csv("events.tsv", sep="\t", index=False)


def write_group(rng):
    for number in range(1, 5):
        scans, events = gallery.fmri(np.ones((6, 6, 4)), rng)
        stpeb.fit(scans, events=events, contrasts="go", prior="voxelwise", report=False, out=f"sub-0{number}")
    for name, data in {"cope": rng.normal(1, 1, (5, 4, 3, 10)), "varcope": rng.uniform(0.2, 1, (5, 4, 3, 10))}.items():
        nib.save(nib.Nifti1Image(data, np.eye(4)), f"{name}.nii.gz")
    for kind, rows in {"mat": "1 0\n0 1\n" * 5, "con": "1 -1\n", "grp": "1\n2\n" * 5}.items():
        Path(f"design.{kind}").write_text(f"/Matrix\n{rows}")
    cells = [f"{kind}{visit}" for kind in ("pat", "con") * 5 for visit in "123"]
    tables = {
        "paired": pd.DataFrame({"subject": np.arange(12) // 2, "visit": ["pre", "post"] * 6}),
        "visits": pd.DataFrame({"subject": np.arange(30) // 3, "cell": cells}).drop(4),
    }
    for name, table in tables.items():
        table.to_csv(f"{name}.tsv", sep="\t", index=False)
        nib.save(nib.Nifti1Image(rng.normal(1, 1, (5, 4, 3, len(table))), np.eye(4)), f"{name}.nii.gz")
    pd.DataFrame({"kind": ["patient", "control"] * 5, "age": rng.normal(size=10)}).to_csv("people.tsv", index=False)


def write_foreign(rng):
    for name in ("run", "s1", "s2", "s3", "s4"):
        foreign.write_feat(Path(f"{name}.feat"), rng)
    foreign.write_spm(Path("study"), rng)
    nib.save(foreign.scans(rng, foreign.write_xmat(Path("X.xmat.1D"))[:, 2:]), "runs.nii.gz")
    nib.save(foreign.scans(rng, foreign.regressors()), "unsmoothed.nii.gz")
    gallery.write_bids(Path("raw"))
    runs = {"X": ["trial_type.go", 1], "HRF": {"Variables": ["trial_type.go"], "Model": "spm"}}
    nodes = [
        {"Level": "Run", "Name": "runs", "GroupBy": ["subject"], "Model": runs, "DummyContrasts": {"Test": "t"}},
        {"Level": "Dataset", "Name": "all", "GroupBy": ["contrast"], "Model": {"X": [1]}, "DummyContrasts": {}},
    ]
    Path("model.json").write_text(json.dumps({"Nodes": nodes}))


WRITERS = {
    "importing.md": write_foreign,
    "fmri.md": write_series,
    "README.md": write_series,
    "group.md": write_group,
    "surfaces.md": write_surfaces,
}


@pytest.mark.parametrize(
    "page", [name for name, blocks in BLOCKS.items() if any("stpeb " in c or "stpeb." in c for _, c in blocks)]
)
def test_the_commands_run(page, study, rng):
    write_anatomy()
    if writer := WRITERS.get(page):
        writer(rng)
    names, ran = {}, 0
    with ExitStack() as stack:
        if "scheduler.json" in PAGES[page]:
            stack.enter_context(open_runtime(1, None, None, False)).client.write_scheduler_file("scheduler.json")
        for language, code in BLOCKS[page]:
            if language == "python":
                exec(code, names)
                ran += 1
            for command in re.findall(r"(?:^|bin/)stpeb (.*)", code, re.MULTILINE) if language == "sh" else ():
                assert main(shlex.split(command) + ["--voxel-mm", "8"] * command.startswith("demo")) == 0, command
                ran += 1
    assert ran


def test_the_examples_of_the_help_run(study, rng, capsys):
    write_series(rng)
    write_group(rng)
    write_anatomy()
    for command in ("fit", "group", "ppm", "bids"):
        with pytest.raises(SystemExit):
            main([command, "--help"])
        examples = re.findall(r"^    stpeb (.*)", capsys.readouterr().out.replace("\\\n", ""), re.MULTILINE)
        assert len(examples) >= 2
        for example in examples:
            assert main([*shlex.split(example), "--no-report", "--quiet"]) == 0, example


@pytest.mark.parametrize("page", PAGES)
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", PAGES[page]):
        path = (ROOT if page == "README.md" else ROOT / "docs") / (target or page)
        assert path.exists(), target
        if anchor:
            assert anchor in [
                h.lower().replace(" ", "-") for h in re.findall(r"^#+ (.*)", PAGES[path.name], re.MULTILINE)
            ]


def test_imports_point_down():
    layers = LAYERS.split()
    for rank, layer in enumerate(layers):
        for path in (ROOT / "stpeb" / layer).rglob("*.py"):
            nodes = ast.walk(ast.parse(path.read_text(encoding="utf-8")))
            used = {node.module.split(".")[1] for node in nodes if getattr(node, "module", "").startswith("stpeb.")}
            assert not used & set(layers[:rank]), path
