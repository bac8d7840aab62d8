"""BIDS Stats Models."""

import copy
import json
from pathlib import Path

import gallery
import numpy as np
import pandas as pd
import published_models
import pytest
from published_models import ACTIVE

import stpeb
from stpeb import InputError
from stpeb.cli.main import main
from stpeb.design.bases import GLOVER

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
QUICK = {"prior": "voxelwise", "report": False, "quiet": True}
DUMMY = {"DummyContrasts": {"Test": "t"}}
RUN = {
    "Level": "Run",
    "Name": "run",
    "GroupBy": ["run", "subject"],
    "Transformations": {
        "Transformer": "pybids-transforms-v1",
        "Instructions": [
            {"Name": "Factor", "Input": ["trial_type"]},
            {"Name": "Demean", "Input": ["loss"]},
            {"Name": "Convolve", "Input": ["trial_type.*", "loss"], "Model": "spm"},
        ],
    },
    "Model": {"X": ["trial_type.trial", "loss", "trans_*", 1], "Options": {"HighPassFilterCutoffHz": 1 / 128}},
    "DummyContrasts": {"Contrasts": ["trial_type.trial", "loss"], "Test": "t"},
    "Contrasts": [
        {"Name": "any", "ConditionList": ["trial_type.trial", "loss"], "Weights": [[1, 0], [0, "1/2"]], "Test": "F"}
    ],
}
SUBJECT = {
    "Level": "Subject",
    "Name": "subject",
    "GroupBy": ["subject", "contrast"],
    "Model": {"X": [1], "Type": "meta"},
}
DATASET = {"Level": "Dataset", "Name": "all", "GroupBy": ["contrast"], "Model": {"X": [1], "Type": "glm"}}


@pytest.fixture(scope="module")
def root(tmp_path_factory):
    return published_models.write_data_set(tmp_path_factory.mktemp("raw"), "bet", np.random.default_rng(0), 6, 2)


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def model(*nodes, **more):
    Path("model.json").write_text(json.dumps({"Name": "m", "BIDSModelVersion": "1.0.0", "Nodes": nodes, **more}))
    return "model.json"


def with_instructions(*instructions, columns=None):
    node = copy.deepcopy(RUN)
    node["Transformations"]["Instructions"][:0] = instructions
    node["Model"]["X"] += columns or []
    return node


def effect(done, key, contrast):
    return gallery.values(stpeb.load(done.results[key]), "effect", contrast)


def test_a_run_node_is_the_same_model_as_the_options_give(root):
    together = RUN | {"GroupBy": ["subject"]}
    done = stpeb.bids(root, "out", model=model(together, Input={"subject": "01", "task": "bet"}), **QUICK)
    contrasts = {"contrasts": "loss=trial_x_loss", "f_contrasts": "any=trial,trial_x_loss/2"}
    plain = stpeb.bids(
        root, "plain", participant_label="01", modulators="loss", confound_strategy="trans_*", **contrasts, **QUICK
    )
    ours, theirs = stpeb.load(done.results["node-run/sub-01_task-bet"]), stpeb.load(plain.results["sub-01"])
    for name, stat in (("loss", "effect"), ("loss", "variance"), ("any", "F"), ("any", "ppm")):
        np.testing.assert_allclose(
            gallery.values(ours, stat, name), gallery.values(theirs, stat, name), rtol=1e-3, atol=1e-4
        )


def test_three_levels_recover_the_effects_and_are_not_made_twice(root, capsys):
    sexes = DATASET | {"Name": "sexes", "Model": {"X": ["sex"], "Formula": "0 + C(sex) + age"}}
    sexes["Contrasts"] = [
        {"Name": "M > F", "ConditionList": ["C(sex)[T.M]", "C(sex)[T.F]"], "Weights": [1, -1], "Test": "t"}
    ]
    edges = [{"Source": "run", "Destination": "subject"}, {"Source": "subject", "Destination": "all"}]
    edges.append({"Source": "subject", "Destination": "sexes", "Filter": {"contrast": ["loss"]}})
    path = model(sexes, RUN, SUBJECT | DUMMY, DATASET | DUMMY, Edges=edges)
    assert (
        main(
            [
                "bids",
                str(root),
                "out",
                "participant",
                "--model",
                path,
                "--prior",
                "voxelwise",
                "--no-report",
                "--jobs",
                "2",
            ]
        )
        == 0
    )
    assert not Path("out/node-all").exists()
    before = {file: file.stat().st_mtime_ns for file in Path("out").glob("node-*/*/*")}
    done = stpeb.bids(root, "out", "group", model=path, quiet=True)
    assert not done.failures and all(file.stat().st_mtime_ns == then for file, then in before.items())
    for name, size in (("trialtypetrial", 2), ("loss", -0.5)):
        assert effect(done, f"node-all/task-bet_desc-{name}", "intercept")[ACTIVE].mean() == pytest.approx(
            size, rel=0.05
        )
    runs = [stpeb.load(done.results[f"node-run/sub-02_task-bet_run-{run}"]) for run in (1, 2)]
    effects, variances = (
        np.array([gallery.values(own, stat, "loss") for own in runs]) for stat in ("effect", "variance")
    )
    combined = effect(done, "node-subject/sub-02_task-bet_desc-loss", "intercept")
    np.testing.assert_allclose(combined, np.average(effects, axis=0, weights=1 / variances), atol=1e-5)
    people, design = (
        pd.read_csv(root / "participants.tsv", sep="\t"),
        stpeb.load(done.results["node-sexes/task-bet_desc-loss"]).design,
    )
    np.testing.assert_array_equal(design, np.c_[people["sex"] == "F", people["sex"] == "M", people["age"]])
    changed = stpeb.bids(
        root, "out", "group", model=model(with_instructions(columns=["csf"]), DATASET | DUMMY), **QUICK
    )
    assert "overwrite=True" in changed.failures["sub-01"]


def test_several_inputs_of_a_subject_are_repeated_measures(root):
    done = stpeb.bids(root, "out", "group", model=model(RUN, DATASET | DUMMY), **QUICK)
    assert stpeb.load(done.results["node-all/task-bet_desc-loss"]).summary["subjects"] == 6


@pytest.fixture(scope="module")
def uneven_root(tmp_path_factory):
    """One participant, whose accepted trials last 1 s and the others 3 s."""
    root = published_models.write_data_set(tmp_path_factory.mktemp("uneven"), "bet", np.random.default_rng(0), 1, 2)
    for path in root.glob("sub-01/func/*_events.tsv"):
        events = pd.read_csv(path, sep="\t")
        events.loc[events["action"] == "ACCEPT", "duration"] = 1.0
        events.to_csv(path, sep="\t", index=False)
    return root


def fitted_actions(root, out, tested, after=(), columns=("action.*",), **options):
    instructions = [{"Name": "Factor", "Input": "action"}, {"Name": "Convolve", "Input": "action.*"}, *after]
    node = {
        "Level": "Run",
        "Name": "run",
        "GroupBy": ["subject"],
        "Transformations": {"Transformer": "pybids-transforms-v1", "Instructions": instructions},
        "Model": {"X": [*columns, "trans_x", 1], "Options": {"HighPassFilterCutoffHz": 1 / 128}},
        "DummyContrasts": {"Contrasts": tested, "Test": "t"},
    }
    done = stpeb.bids(root, out, model=model(node), **QUICK, **options)
    assert not done.failures
    return stpeb.load(done.results["node-run/sub-01_task-bet"])


@pytest.mark.parametrize(("unit_duration", "durations_s"), [(None, [1, 3]), (8, [8, 8])])
def test_a_models_contrasts_have_the_units_that_the_options_give(uneven_root, unit_duration, durations_s):
    ours = fitted_actions(uneven_root, "out", ["action.*"], unit_duration=unit_duration)
    options = {"condition_column": "action", "confound_strategy": "trans_x", "unit_duration": unit_duration}
    plain = stpeb.load(stpeb.bids(uneven_root, "plain", **options, **QUICK).results["sub-01"])
    for name, duration_s in zip(("ACCEPT", "EXPLODE"), durations_s, strict=True):
        assert ours.summary["contrasts"]["action" + name]["unit_duration_s"] == duration_s
        assert plain.summary["contrasts"][name]["unit_duration_s"] == duration_s
        expected = gallery.values(plain, "effect", name)
        np.testing.assert_allclose(gallery.values(ours, "effect", "action" + name), expected, atol=1e-4)
    for result in (ours, plain):
        assert ("units differ" in " ".join(result.summary["repairs"])) == (unit_duration is None)


def test_a_renamed_response_keeps_its_unit_and_a_computed_one_has_the_models(uneven_root):
    after = [
        {"Name": "Rename", "Input": "action.ACCEPT", "Output": "yes"},
        {"Name": "Sum", "Input": ["yes", "action.EXPLODE"], "Output": "either"},
    ]
    result = fitted_actions(uneven_root, "out", ["yes", "either"], after, columns=["yes", "either"])
    durations_s = {name: about["unit_duration_s"] for name, about in result.summary["contrasts"].items()}
    assert durations_s == {"yes": 1, "either": 2}


def test_testing_a_confound_changes_no_other_contrast(uneven_root):
    alone = fitted_actions(uneven_root, "alone", ["action.ACCEPT"])
    beside = fitted_actions(uneven_root, "beside", ["action.*", "trans_x"])
    for stat in ("effect", "variance", "ppm"):
        expected = gallery.values(alone, stat, "actionACCEPT")
        np.testing.assert_allclose(gallery.values(beside, stat, "actionACCEPT"), expected, atol=1e-6)
    confound = beside.summary["contrasts"]["transx"]
    assert confound["weights"] == {"trans_x_run1": 0.5, "trans_x_run2": 0.5}
    assert confound["unit_duration_s"] is None


def test_a_unit_duration_is_checked_once_and_refused_where_nothing_is_convolved(root):
    with pytest.raises(InputError, match="`unit_duration` is -1"):
        stpeb.bids(root, "out", model=model(RUN), unit_duration=-1)
    node = {"Level": "Run", "Name": "run", "GroupBy": ["subject"], "Model": {"X": ["loss", 1]}} | DUMMY
    done = stpeb.bids(root, "out", model=model(node), participant_label="01", unit_duration=2, **QUICK)
    assert "`unit_duration` does not apply" in done.failures["sub-01"]


def test_filter_product_and_derivatives(root):
    instructions = [
        {"Name": "Copy", "Input": "gain", "Output": "high"},
        {"Name": "Filter", "Input": "high", "Query": "high > 2.5"},
        {"Name": "Product", "Input": ["gain", "action.ACCEPT"], "Output": "taken"},
        {"Name": "Convolve", "Input": ["high", "taken"], "Model": "glover", "Derivative": True},
    ]
    path = model(with_instructions(*instructions, columns=["high*", "taken"]))
    done = stpeb.bids(root, "out", model=path, participant_label="01", bids_filter="run=1", **QUICK)
    design = stpeb.load(done.results["node-run/sub-01_task-bet_run-1"]).design
    events = pd.read_csv(root / "sub-01/func/sub-01_task-bet_run-1_events.tsv", sep="\t")
    for name, rows in (("high", events["gain"] > 2.5), ("taken", events["action"] == "ACCEPT")):
        own = events[rows][["onset", "duration", "gain"]].to_numpy()
        expected = gallery.event_response(2.0 * np.arange(90), own, GLOVER)
        assert np.corrcoef(design[name], expected)[0, 1] == pytest.approx(1)
    assert "high_derivative" in design


ATTACK = "__import__('os').mkdir('hacked')"


@pytest.mark.parametrize(
    ("nodes", "named"),
    [
        ([RUN | {"Model": {"X": ["loss"], "Options": {"LowPassFilterCutoffHz": 0.1}}}], "LowPassFilterCutoffHz"),
        ([RUN | {"Model": {"X": ["loss"], "Formula": "loss"}}], "Formula"),
        ([RUN | {"Model": {"X": ["loss"], "Type": "lmm"}}], "Type lmm"),
        ([RUN | {"Smoothing": 6}], "Smoothing"),
        ([RUN | {"Transformations": {"Transformer": "bidspm", "Instructions": []}}], "bidspm"),
        ([with_instructions({"Name": "Resample", "Input": "loss"})], "Resample"),
        ([with_instructions({"Name": "Demean", "Input": "loss", "Dense": True})], "Demean with Dense"),
        ([with_instructions({"Name": "Demean", "Input": "loss", "Robustly": True})], "robustly"),
        ([with_instructions({"Name": "Convolve", "Input": "gain", "Model": "afni"})], "afni"),
        ([with_instructions({"Name": "Orthogonalize", "Input": "gain", "Other": "loss"})], "Orthogonalize of events"),
        ([with_instructions({"Name": "Filter", "Input": "gain", "Query": f"gain > {ATTACK}"})], "Query"),
        ([with_instructions({"Name": "Filter", "Input": "gain", "Query": "gain.to_csv('hacked')"})], "Query"),
        ([with_instructions({"Name": "Split", "Input": "gain", "By": ATTACK})], "Split"),
        ([with_instructions(columns=["pupil"])], "pupil"),
        ([RUN | {"DummyContrasts": {"Contrasts": ["gain"]}}], "gain"),
        ([RUN, DATASET | DUMMY | {"Model": {"X": [1], "Formula": ATTACK}}], "Formula"),
        ([RUN, DATASET | DUMMY | {"Model": {"X": [1], "Formula": "exit ()"}}], "Formula"),
        ([RUN, DATASET | DUMMY | {"Model": {"X": ["sex"]}}], "'sex' holds text"),
        ([RUN, DATASET | DUMMY | {"GroupBy": ["site"]}], "site"),
        ([RUN, DATASET], "no contrast"),
        ([RUN, RUN], "same name"),
        ([DATASET | DUMMY], "no edge"),
        ([RUN | {"Contrasts": [{"Name": "c", "ConditionList": ["loss"], "Weights": [ATTACK]}]}], "not a valid"),
    ],
)
def test_what_is_not_supported_is_refused_by_name_and_no_text_is_run(root, nodes, named):
    level = "group" if nodes[-1]["Level"] == "Dataset" else "participant"
    try:
        done = stpeb.bids(
            root, "out", level, model=model(*nodes), participant_label=["01", "02"], bids_filter="run=1", **QUICK
        )
        message = " ".join(done.failures.values())
    except InputError as error:
        message = str(error)
    assert named in message and "model.json" in message
    assert not Path("hacked").exists()


@pytest.mark.parametrize(
    "text", ['{"Nodes": [{"Level": "Ru', '{"Name": "raw"}', '{"Nodes": 3}', "[" * 10**5, " " * 2 * 10**6], ids=range(5)
)
def test_a_file_that_is_no_model_is_refused(root, text):
    Path("model.json").write_text(text)
    with pytest.raises(InputError, match=r"model\.json"):
        stpeb.bids(root, "out", model="model.json")
    assert not Path("out").exists()


def test_options_of_the_design_do_not_go_with_a_model(root):
    with pytest.raises(InputError, match="`hrf` does not apply"):
        stpeb.bids(root, "out", model=model(RUN), hrf="auto")


@pytest.mark.parametrize(
    ("cells", "design", "message"),
    [
        (["M", "F", "n/a", "F"], {"X": ["trait.M", "trait.F"]}, "'trait', which sub-03 lack"),
        (["20", "30", "", "40"], {"Formula": "1 + trait"}, "'trait', which sub-03 lack"),
        (["20", "30", "#DIV/0!", "20"], {"Formula": "1 + trait"}, "mixes numbers and text"),
    ],
)
def test_a_gap_in_a_covariate_is_refused(tmp_path, rng, cells, design, message):
    root = published_models.write_data_set(tmp_path / "raw", "bet", rng, 4, 1)
    rows = [f"sub-0{number}\t{cell}\n" for number, cell in enumerate(cells, 1)]
    (root / "participants.tsv").write_text("participant_id\ttrait\n" + "".join(rows))
    done = stpeb.bids(root, "out", "group", model=model(RUN, DATASET | DUMMY | {"Model": design}), **QUICK)
    assert message in done.failures["node-all"]


@pytest.mark.parametrize(
    "name", ["fitlins/ds000117*", "*/ds003*", "*/narps*", "*/*anova_2_by_4*", "*/*paired_difference*", "*/*MoAE_*"]
)
def test_published_models_run(real_data, tmp_path, name):
    (path,) = (real_data / "other_packages" / "bids_stats_models").glob(name)
    assert published_models.run(path, tmp_path).startswith("ran")
