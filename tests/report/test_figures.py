"""Figures show what the tables say, on the right side, in order, and with honest keys."""

import io
import json
import re
from pathlib import Path

import matplotlib as mpl
import nibabel as nib
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from matplotlib.figure import Figure
from PIL import Image
from scipy.spatial.transform import Rotation

import stpeb
from stpeb import InputError
from stpeb.report.colours import COLD_WARM, ColourBar, Scale
from stpeb.report.design import DesignCheck
from stpeb.report.glass import glass_panels
from stpeb.report.sheet import Sheet
from stpeb.report.slices import Anatomy, Slicer

SHAPES = st.tuples(*[st.integers(1, 14)] * 3)
SIZES = st.tuples(*[st.floats(1, 4)] * 3)
TILTS = st.tuples(*[st.floats(-20, 20)] * 3)


def slicer_of(shape, sizes, tilts, scale=1.0):
    turn = Rotation.from_euler("xyz", tilts, degrees=True).as_matrix()
    affine = nib.affines.from_matvec(scale * turn * sizes, [-9 * scale, 4 * scale, 0])
    return Slicer(np.arange(np.prod(shape)).reshape(shape), affine, Anatomy("", np.ones(shape), affine))


def two_sided(rng, affine=None, **options):
    """An increase on the subject's left, and a decrease on the right."""
    affine = np.array([[3.0, 0, 0, -27], [0, 3, 0, 0], [0, 0, 3, 0], [0, 0, 0, 1]]) if affine is None else affine
    x, y, z = nib.affines.apply_affine(affine, np.moveaxis(np.indices((19, 19, 19)), 0, -1)).T.swapaxes(1, 3)
    middle = np.hypot(y - y.mean(), z - z.mean()) < 8
    effect = middle * (4.0 * (abs(x + 15) < 7) - 4.0 * (abs(x - 15) < 4))
    inputs = nib.Nifti1Image(effect[..., None] + rng.standard_normal((19, 19, 19, 10)), affine)
    return stpeb.group(inputs, gamma=1, permutations=1, quiet=True, **options)


@given(SHAPES, SIZES, TILTS, st.sampled_from([0.03, 1]), st.data())
def test_a_slice_through_a_peak_shows_that_voxel_and_slices_are_in_order(shape, sizes, tilts, scale, data):
    slicer = slicer_of(shape, sizes, tilts, scale)
    voxel = data.draw(st.integers(0, np.prod(shape) - 1))
    position = nib.affines.apply_affine(slicer.affine, slicer.voxels[voxel])
    levels = slicer.levels([position])
    assert levels == sorted(set(levels))
    assert any(voxel in panel.sites for panel in slicer.series([position]))
    for axis, panel in enumerate(slicer.through(position)):
        shown = slicer.positions[np.unique(panel.sites[panel.sites >= 0]), axis]
        assert voxel in panel.sites
        assert np.abs(shown - slicer.positions[voxel, axis]).max() <= np.linalg.norm(slicer.voxel_mm) / 2


@given(SHAPES, SIZES, TILTS, st.data())
def test_a_glass_brain_shows_the_strongest_voxel_from_every_side(shape, sizes, tilts, data):
    slicer = slicer_of(shape, sizes, tilts)
    strength = np.random.default_rng(0).random(np.prod(shape)).round()
    strength[strongest := data.draw(st.integers(0, len(strength) - 1))] = 2
    for panel in glass_panels(slicer, strength):
        assert strongest in panel.sites and strength[panel.sites[panel.sites >= 0]].all()


@pytest.mark.parametrize("stored", ["RAS", "LAS", "PIR", "tilted"])
def test_left_is_on_the_left_however_the_image_is_stored(rng, stored):
    turns = {"RAS": np.eye(3), "LAS": np.diag([-1, 1, 1]), "PIR": np.array([[0, 0, 1], [-1, 0, 0], [0, -1, 0]])}
    turn = 3.0 * turns.get(stored, Rotation.from_euler("xz", (15, 10), degrees=True).as_matrix())
    result = two_sided(rng, nib.affines.from_matvec(turn, -turn @ [9, 9, 9]))
    for kind in ("effect", "glass"):
        axes = result.plot(kind=kind).axes[0]
        picture = axes.images[0].get_array().astype(int)
        left, right = (label.get_position()[0] for label in axes.texts[-2:])
        assert [label.get_text() for label in axes.texts[-2:]] == ["L", "R"]
        warmth = (picture[..., 0] - picture[..., 2])[:, int(left) : int(right)]
        assert np.nonzero(warmth > 100)[1].mean() < warmth.shape[1] / 2 < np.nonzero(warmth < -100)[1].mean()


def test_the_outline_encloses_the_tables_clusters_and_no_others(rng):
    result = two_sided(rng)
    sizes = result.peaks().query("peak == 1").voxels
    assert len(sizes) == 2
    outlines = [len(stpeb.ppm(result, min_voxels=n).plot().axes[0].collections) for n in (1, sizes.min() + 1, 10_000)]
    assert outlines == [2, 1, 0]


@given(st.lists(st.floats(-1e4, 1e4), min_size=1, max_size=5), st.floats(1e-3, 1e3))
def test_a_colour_bar_reaches_every_value_or_says_that_it_does_not(extremes, size):
    values = np.r_[size * np.linspace(-1, 1, 2000), extremes]
    scale = Scale.of(values, "effect (%)", COLD_WARM, signed=True)
    (axes,) = Sheet([ColourBar(scale)]).figure.axes
    ticks = " ".join(label.get_text() for label in axes.get_xticklabels())
    assert ("≥" in ticks, "≤" in ticks) == (values.max() > 1.00001 * scale.high, values.min() < 1.00001 * scale.low)
    assert ("reaches" in axes.get_xlabel()) == ("≥" in ticks or "≤" in ticks) and "(%)" in axes.get_xlabel()


def test_each_picture_of_the_report_is_a_file_for_print(study):
    with mpl.style.context("dark_background"):
        stpeb.fit(**study, out="out")
    stems = re.findall(r'id="figure-([^"]*)"', Path("out/report.html").read_text("utf-8"))
    listed = json.loads(Path("out/fit.json").read_text("utf-8"))["files"]["figures"]
    assert (
        {f"figures/{stem}.png" for stem in stems}
        == set(listed)
        == {f"figures/{p.name}" for p in Path("out/figures").iterdir()}
    )
    assert {"check-mask", "contrast-go_effect", "contrast-go_glass", "contrast-go_three-way"} <= set(stems)
    for stem in stems:
        with Image.open(f"out/figures/{stem}.png") as image:
            assert image.info["dpi"] == pytest.approx((300, 300), abs=0.1)
            assert image.getpixel((0, 0)) == (255, 255, 255)
            assert image.width >= 2100 or stem == "check-design"


def test_plot_gives_a_figure_that_saves_and_shows_itself(rng):
    result = two_sided(rng)
    for kind in ("effect", "glass", "three-way", "signs", "uncertainty"):
        figure = result.plot("mean", kind)
        assert isinstance(figure, Figure)
        figure.savefig(buffer := io.BytesIO(), format="pdf")
        assert buffer.getvalue().startswith(b"%PDF")
    assert result.plot()._repr_png_().startswith(b"\x89PNG")
    mine = Figure()
    assert result.plot(figure=mine) is mine and mine.axes
    with pytest.raises(InputError, match="Choose from: effect, glass"):
        result.plot(kind="pie")


def test_the_notebooks_view_has_the_map_and_tables_and_no_script(rng):
    result = two_sided(rng)
    result.summary["warnings"].append("Give <b> --mask.")
    page = result._repr_html_()
    assert all(part in page for part in ("<img", "Increases: 1 cluster<", "Decreases: 1 cluster<", "&lt;b&gt; `mask`"))
    assert not any(part in page for part in ("<script", "<style", "mean = mean"))


def test_a_contrasts_name_is_needed_only_among_several(study):
    one, two = (stpeb.fit(**study | {"contrasts": own}, prior="voxelwise") for own in ("task", ["task", "rest"]))
    assert len(one.clusters()) and one.clusters().equals(one.clusters("task"))
    for method in (two.clusters, two.peaks, two.plot):
        with pytest.raises(InputError, match=r"several contrasts\. Give `contrast` one of: task, rest"):
            method()
        with pytest.raises(KeyError, match=r"^The result has no contrast 'tsak'"):
            method("tsak")


def test_correlated_regressors_are_named_but_the_levels_of_a_factor_are_not(rng):
    task = np.tile([0.0, 1], 20)
    columns = {"task": task, "rest": 1 - task, "age": rng.standard_normal(40)}
    assert not DesignCheck(columns, ["task", "rest"]).correlated_pairs()
    assert DesignCheck(columns, ["task", "rest"]).inflation({"task": 1, "rest": -1}) < 1.2
    columns["motion"] = 1e-4 * (task + 0.2 * rng.standard_normal(40))
    check = DesignCheck(columns, ["task", "rest"])
    assert {pair[:2] for pair in check.correlated_pairs()} == {("task", "motion"), ("rest", "motion")}
    others = np.c_[np.ones(40), columns["age"], columns["motion"]]
    unexplained = np.linalg.lstsq(others, task)[1][0] / (40 * task.var())
    for weights in ({"task": 1, "rest": -1}, [1, -1, 0, 0], [[1, -1, 0, 0]], [{"task": 2, "rest": -2}]):
        assert check.inflation(weights) == pytest.approx(1 / unexplained)


def test_sides_that_the_header_does_not_give_are_marked_as_doubtful(rng):
    with pytest.warns(UserWarning, match="mirrored"):
        result = stpeb.group(nib.AnalyzeImage(rng.normal(2, 1, (6, 6, 6, 8)), np.eye(4)), prior="none", gamma=1)
    for kind in ("effect", "glass"):
        assert [label.get_text() for label in result.plot(kind=kind).axes[0].texts[-2:]] == ["L?", "R?"]


@pytest.mark.filterwarnings("error")
def test_names_that_are_long_or_not_in_the_font_stay_readable(rng):
    names = ["顔", "चेहरा", "Ομιλία", "a_very_long_condition_name_of_the_left"]
    figure = DesignCheck(dict(zip(names, rng.standard_normal((4, 20)), strict=True)), names).figure()
    figure.savefig(io.BytesIO())
    first, _, greek, long = (label.get_text() for label in figure.axes[0].get_xticklabels())
    assert first.isascii() and first and greek == "Ομιλία" and long.endswith("left") and "…" in long


def test_a_small_region_is_shown_with_anatomy_around_it():
    numbers = np.full((40, 40, 40), -1)
    numbers[18:22, 18:22, 18:22] = np.arange(64).reshape(4, 4, 4)
    panel = Slicer(numbers, np.eye(4), Anatomy("", np.ones(numbers.shape), np.eye(4))).cut(2, 20)
    assert 0 < np.mean(panel.sites >= 0) < 0.05
