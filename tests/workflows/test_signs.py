"""The sign map, in files, tables, summaries and reports."""

import re
from dataclasses import replace
from pathlib import Path

import dense
import gallery
import nibabel as nib
import numpy as np
import pandas as pd
import pytest
import studies
from gallery import values
from scipy import stats

import stpeb
from stpeb import InputError
from stpeb.cli.main import main

FORMATS = Path(__file__).parents[2] / "data" / "formats"
RELEASED_COLUMNS = ["cluster", "voxels", "volume_mm3", "x_mm", "y_mm", "z_mm", "postmean", "postsd", "probability"]
AFFINE = np.diag([3.0, 3, 3, 1])


@pytest.fixture(scope="module")
def inputs():
    """An increase about (9, 15, 9) mm, and a decrease about (27, 15, 9) mm."""
    effect = np.zeros((13, 11, 7))
    effect[2:5, 4:7, 2:5] = 4
    effect[8:11, 4:7, 2:5] = -4
    return nib.Nifti1Image(effect[..., None] + np.random.default_rng(0).standard_normal((13, 11, 7, 16)), AFFINE)


@pytest.fixture(scope="module")
def two_sided(inputs):
    return stpeb.group(inputs, gamma=1, permutations=1, quiet=True)


def check_counts(result, name):
    signlogp, mean = values(result, "signlogp", name), values(result, "postmean", name)
    is_sure = signlogp >= -np.log10(0.05)
    assert result.summary["contrasts"][name]["signs"] == {
        "level": 0.05,
        "positive": np.sum(is_sure & (mean > 0)),
        "negative": np.sum(is_sure & (mean < 0)),
        "expected_wrong_share": pytest.approx(10.0 ** -signlogp[is_sure].min(initial=np.inf), rel=1e-5),
    }


@pytest.mark.parametrize("prior", ["adaptive", "stationary", "voxelwise"])
def test_every_prior_gives_t_contrasts_a_sign_map(study, prior):
    result = stpeb.fit(**study, f_contrasts="any=task-rest", prior=prior, gamma=1)
    check_counts(result, "go")
    assert result.maps["go"]["signlogp"].header.get_intent()[0] == "log10 p value"
    assert result.summary["contrasts"]["go"]["signs"]["positive"]
    assert "signlogp" not in [*result.maps["any"], *result.clusters("any"), *result.peaks("any")]
    with pytest.raises(InputError, match="'any' has no sign map"):
        result.plot("any", "signs")


def test_a_flat_prior_gives_none(inputs):
    flat = stpeb.group(inputs, prior="none", gamma=1, permutations=1, quiet=True)
    for result in (flat, stpeb.ppm(flat, gamma=0)):
        assert "signlogp" not in result.maps["mean"] and "signs" not in result.summary["contrasts"]["mean"]
        assert list(result.clusters()) == RELEASED_COLUMNS


def test_a_surface_has_one(rng):
    data = np.sign(np.arange(144) - 71.5) * 3.0 + rng.standard_normal((12, 144))
    image = nib.GiftiImage(darrays=[nib.gifti.GiftiDataArray(row.astype(np.float32)) for row in data])
    result = stpeb.group(image, mesh=gallery.sheet(12, 12).image(), gamma=1, permutations=1, quiet=True)
    check_counts(result, "mean")
    signs = result.summary["contrasts"]["mean"]["signs"]
    assert min(signs["positive"], signs["negative"]) > 60 and result.plot(kind="signs").axes


def test_the_column_follows_the_released_ones_and_has_the_maps_values(two_sided, tmp_path):
    atlas = nib.Nifti1Image(np.full(two_sided.mask.shape, 7.0), AFFINE)
    result = stpeb.ppm(two_sided, atlas=atlas, out=tmp_path / "out", report=False)
    clusters = pd.read_csv(tmp_path / "out" / "contrast-mean_clusters.tsv", sep="\t")
    peaks = pd.read_csv(tmp_path / "out" / "contrast-mean_peaks.tsv", sep="\t")
    assert list(clusters) == list(result.clusters()) == [*RELEASED_COLUMNS, "label", "signlogp"]
    assert list(peaks) == list(result.peaks()) == ["direction", "cluster", "peak", *list(clusters)[1:]]
    assert set(peaks.direction) == {"increase", "decrease"}
    for table in (clusters, peaks):
        at = np.rint(table[["x_mm", "y_mm", "z_mm"]].to_numpy() / 3).astype(int)
        np.testing.assert_allclose(table.signlogp, values(result, "signlogp")[*at.T], rtol=1e-6)
        assert set(table.label) == {7}


@pytest.mark.parametrize("asked", [{"gamma": -2}, {"gamma": 3, "probability": 0.5, "min_voxels": 30}], ids=str)
def test_ppm_keeps_the_stored_map_and_does_not_work_it_out_again(two_sided, asked):
    other = nib.Nifti1Image(values(two_sided, "signlogp") / 2, AFFINE)
    stored = replace(two_sided, maps={"mean": {**two_sided.maps["mean"], "signlogp": other}})
    result = stpeb.ppm(stored, **asked)
    np.testing.assert_array_equal(values(result, "signlogp"), values(stored, "signlogp"))
    check_counts(result, "mean")


@pytest.mark.parametrize("folder", ["1/fit", "2/group"])
def test_ppm_adds_it_to_a_released_result(folder):
    stored = stpeb.load(FORMATS / folder)
    assert "signlogp" not in [*stored.maps["go"], *stored.clusters(), *stored.peaks()]
    result, inside = stpeb.ppm(stored), studies.array(stored.mask) > 0
    mean, sd = (values(stored, stat)[inside].astype(float) for stat in ("postmean", "postsd"))
    expected = -np.log10(dense.s_values(stats.norm.cdf(-abs(mean) / sd)))
    np.testing.assert_allclose(values(result, "signlogp")[inside], expected, rtol=1e-6)
    check_counts(result, "go")


def test_with_an_empty_ppm_the_summary_and_the_report_still_show_the_signs(two_sided, tmp_path, capsys):
    two_sided.save(tmp_path / "fit", report=False)
    assert main(["ppm", str(tmp_path / "fit"), "--gamma", "100", "--out", str(tmp_path / "out")]) == 0
    signs, said = two_sided.summary["contrasts"]["mean"]["signs"], capsys.readouterr().out
    assert "0 voxels have P(effect > 100)" in said and "of these signs are expected to be wrong" in said
    assert f"positive in {signs['positive']:,} voxels and surely negative in {signs['negative']:,};" in said
    page = (tmp_path / "out" / "report.html").read_text("utf-8")
    assert 'id="figure-contrast-mean_signs"' in page and "Stephens, 2017" in page and "Stephens M (2017)" in page
    assert "<summary>Where the sure signs peak" not in page
    for sign, centre in (("positive", (9, 15, 9)), ("negative", (27, 15, 9))):
        peak = re.search(rf'<td>{sign}</td>.*?data-mm="(.*?)"', page, re.DOTALL)[1]
        assert np.abs(np.array(peak.split(","), float) - centre).max() <= 3
    picture = stpeb.load(tmp_path / "out").plot(kind="signs").axes[0].images[0].get_array().astype(int)
    warmth = picture[..., 0] - picture[..., 2]
    assert warmth.max() > 100 and warmth.min() < -100


def test_without_a_sure_sign_that_is_said(two_sided, tmp_path, capsys):
    unsure = nib.Nifti1Image(np.full(two_sided.mask.shape, 0.4), AFFINE)
    replace(two_sided, maps={"mean": {**two_sided.maps["mean"], "signlogp": unsure}}).save(
        tmp_path / "fit", report=False
    )
    assert main(["ppm", str(tmp_path / "fit"), "--out", str(tmp_path / "out")]) == 0
    assert "no voxel has a sure sign" in capsys.readouterr().out
    assert "Nowhere is the effect's sign sure" in (tmp_path / "out" / "report.html").read_text("utf-8")
