"""F contrasts, of a series and of a group."""

import group_studies
import numpy as np
import pandas as pd
import pytest
import series_studies as simulated
from scipy import stats
from series_studies import values

import stpeb
from stpeb import InputError
from stpeb.cli.main import main

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
GRID, SCANS = simulated.box((14, 14, 10)), 160
TABLE = pd.DataFrame({"kind": list("abcd") * 6, "age": np.arange(24.0) ** 2})


def responding(rng, sizes, fwhm_mm=0):
    table, truth = simulated.events(rng, SCANS), np.array([size * simulated.blobs(GRID, rng, 2) for size in sizes])
    series = np.transpose([simulated.response(table, name, SCANS) for name in "abc"]) @ truth
    return series + simulated.noise(GRID, rng, SCANS, fwhm_mm), table, truth


def found_and_false(result, truth):
    found = values(result, "f", "ppm") > 0.95
    return found.sum(), (found & (np.sqrt((truth**2).mean(axis=0)) <= result.summary["contrasts"]["f"]["gamma"])).sum()


def test_f_is_that_of_the_extra_sum_of_squares_however_its_rows_are_written(rng):
    scans = rng.standard_normal((24, GRID.size))
    rows = {"f": "a-b,b-c", "g": "a-b,a-c,1000*b-1000*c", "h": [[1, -1, 0, 0, 0], [1, 1, -2, 0, 0]], "one": "a-b"}
    options = {"design": TABLE, "contrasts": {"t": [1, -1, 0, 0, 0]}, "prior": "voxelwise", "quiet": True}
    result = stpeb.fit(simulated.image(GRID, scans), f_contrasts=rows, **options)
    full = result.design.to_numpy()
    whole, reduced = (np.linalg.lstsq(x, scans)[1] for x in (full, np.c_[full[:, :3].sum(axis=1), full[:, 3:]]))
    f = (reduced - whole) / 2 / (whole / 19)
    for name in "fgh":
        np.testing.assert_allclose(values(result, name, "F"), f, rtol=1e-3, atol=1e-5)
        np.testing.assert_allclose(values(result, name, "z"), stats.norm.isf(stats.f.sf(f, 2, 19)), atol=1e-2)
        assert result.maps[name]["F"].header.get_intent()[:2] == ("f test", (2, 19))
    np.testing.assert_allclose(values(result, "one", "F"), values(result, "t", "t") ** 2, rtol=1e-4, atol=1e-7)
    np.testing.assert_allclose(values(result, "one", "rowmean")[0], values(result, "t", "postmean"), atol=1e-6)
    assert any("were read as 1.0*`a`-1.0*`b`" in note for note in result.summary["repairs"])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"contrasts": [1, -1]}, "2 weights. Give one for each of: a, b, c, d, age"),
        ({"contrasts": {"c": np.ones(9)}}, "9 weights"),
        ({"contrasts": {"c": np.eye(5)}}, "several rows"),
        ({"contrasts": {"c": [1, np.nan, 0, 0, 0]}}, "finite weights"),
        ({"f_contrasts": "f=a-b,x"}, "'x' is not a column"),
        ({"contrasts": "f=a-b", "f_contrasts": "F=a-b,b-c"}, "share file names"),
        ({"f_contrasts": "f=a-b", "basis": "global"}, 'An F contrast needs basis="local"'),
    ],
)
def test_bad_contrasts_are_refused(rng, options, message):
    with pytest.raises(InputError, match=message):
        stpeb.fit(simulated.image(GRID, rng.standard_normal((24, GRID.size))), design=TABLE, **options)


@pytest.mark.parametrize("options", [{"f_contrasts": "f=a,b,c"}, {"f_contrasts": "f=a", "hrf": "fir"}])
@pytest.mark.parametrize("noise", [(0, 0.3), (9, 0.3), (4, np.where(GRID.indices[:, 0] < 7, 0, 0.6))])
def test_under_the_null_f_is_calibrated_and_the_ppm_is_empty(rng, options, noise):
    z = []
    for _ in range(3):
        result = simulated.fit(GRID, simulated.noise(GRID, rng, SCANS, *noise), simulated.events(rng, SCANS), **options)
        assert (values(result, "f", "ppm") > 0.95).mean() < 0.001
        z.append(values(result, "f", "z"))
    assert np.mean(np.array(z) > 1.645) == pytest.approx(0.05, abs=0.03 if noise[0] > 5 else 0.015)


@pytest.mark.parametrize("prior", ["adaptive", "stationary", "voxelwise"])
@pytest.mark.parametrize("sizes", [(2, -2, 2), (3, 0, 0)])
def test_the_ppm_finds_rows_of_either_sign(rng, prior, sizes):
    series, table, truth = responding(rng, sizes)
    result = simulated.fit(GRID, series, table, f_contrasts="f=a,b,c", prior=prior)
    found, false = found_and_false(result, truth)
    assert found > 30 and false <= 0.05 * found
    assert (values(result, "f", "rowmean") * truth > 0)[np.abs(truth) > 1.5].all()


def test_a_well_measured_row_does_not_vouch_for_a_badly_measured_one(rng):
    series, table, truth = responding(rng, (1.5, 0, 0))
    result = simulated.fit(GRID, series, table, f_contrasts="f=a,20*b,20*c", gamma=1.5)
    assert truth.max() / np.sqrt(3) < 1.5
    assert not (values(result, "f", "ppm") > 0.95).any()


def test_a_ppm_that_misses_what_the_f_test_finds_is_warned_of(rng):
    series, table = simulated.noise(GRID, rng, SCANS), simulated.events(rng, SCANS)
    series[:, 500] += 4 * simulated.response(table, "a", SCANS)
    result = simulated.fit(GRID, series, table, f_contrasts="f=a,b,c", prior="voxelwise", gamma=0.5)
    assert values(result, "f", "ppm")[500] < 0.5
    assert "finds 1 voxel well above γ" in result.summary["warnings"][0]


def test_a_stored_f_contrast_takes_a_new_gamma_but_not_zero(rng, tmp_path, capsys):
    series, table, _ = responding(rng, (2, 2, 0))
    first = simulated.fit(GRID, series, table, f_contrasts="f=a,b", gamma=0, out=tmp_path / "fit")
    assert "always exceeds" in first.summary["warnings"][0]
    assert first.summary["contrasts"]["f"]["gamma"] == first.summary["contrasts"]["f"]["prior_sd"]
    direct = simulated.fit(GRID, series, table, f_contrasts="f=a,b", gamma=0.8)
    assert main(["ppm", str(tmp_path / "fit"), "--gamma", "0.8", "--out", str(tmp_path / "ppm")]) == 0
    assert "P(RMS of the rows > 0.8)" in capsys.readouterr().out
    np.testing.assert_allclose(values(stpeb.load(tmp_path / "ppm"), "f", "ppm"), values(direct, "f", "ppm"), atol=1e-4)
    assert "root mean square (RMS) of its 2 rows" in (tmp_path / "ppm" / "report.html").read_text("utf-8")
    with pytest.raises(InputError, match="always exceeds"):
        stpeb.ppm(tmp_path / "fit", gamma=0)


@pytest.mark.parametrize("fwhm_mm", [0, 9])
@pytest.mark.parametrize("options", [{}, {"subject_column": "subject"}, {"variances": True}])
def test_a_groups_f_contrast_has_the_same_ppm(rng, fwhm_mm, options):
    population = group_studies.simulated({fwhm_mm: 1}, GRID.shape)
    design = pd.DataFrame({"arm": list("abc") * 10, "subject": np.arange(30) // 3})
    options = {"design": design if "subject_column" in options else design[["arm"]], "permutations": 0, **options}
    noise, truth = population.draw(30, rng), np.array([3 * simulated.blobs(GRID, rng, 1, 16) for _ in "abc"])
    if "subject_column" in options:
        noise = noise * np.tile([1, 1, 2], 10)[:, None] + np.repeat(population.draw(10, rng), 3, axis=0)
    variances = np.full(noise.shape, 0.5) if options.pop("variances", False) else None
    null = population.analyse(noise, variances, f_contrasts="f=a-b,b-c,a-c", **options)
    assert not (values(null, "f", "ppm") > 0.95).any()
    result = population.analyse(noise + np.tile(truth, (10, 1)), variances, f_contrasts="f=a-b,b-c,c-a", **options)
    rows = truth - np.roll(truth, -1, axis=0)
    found, false = found_and_false(result, rows)
    assert found > 20 and false <= 0.05 * found
    assert np.corrcoef(values(result, "f", "rowmean").ravel(), rows.ravel())[0, 1] > 0.8


def test_a_flat_prior_gives_an_f_contrast_no_ppm(rng):
    image = simulated.image(GRID, rng.standard_normal((24, GRID.size)))
    result = stpeb.group(image, design=TABLE, f_contrasts=np.eye(5)[:2], prior="none", permutations=0, quiet=True)
    assert "ppm" not in result.maps["F1"] and "no PPM" in " ".join(result.summary["repairs"])
