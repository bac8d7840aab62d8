"""What a default group analysis shows when there is nothing to find, and when there is."""

from itertools import product

import group_studies
import numpy as np
import pytest
import validate_group
from group_studies import simulated
from scipy import stats

import stpeb
from stpeb.cli.main import main

NOISES = {"white": {0: 1}, "mixed": {0: 0.5, 8: 0.3, 30: 0.2}, "smooth": {14: 1}}
SMALL = (8, 8, 6)


def is_at_most(errors, rate):
    return stats.binomtest(int(np.sum(errors)), np.size(errors), rate, "greater").pvalue > 0.01


def test_null_studies_seldom_have_a_probable_voxel(rng):
    found = []
    for parts, count in product(NOISES.values(), (6, 8, 16, 16)):
        population = simulated(parts, (14, 14, 10))
        result = population.analyse(population.draw(count, rng), permutations=0)
        found.append(result.summary["contrasts"]["mean"]["voxels_found"] > 0)
    assert result.summary["options"]["prior"] == "adaptive" and is_at_most(found, 0.05)


def test_real_subjects_with_random_signs_seldom_have_one(real_data, rng):
    population = group_studies.battery()
    results = [population.analyse(population.draw(count, rng)) for count in (8, 8, 8, 16, 16, 40)]
    about = [result.summary["contrasts"]["mean"] for result in results]
    assert is_at_most([own["voxels_found"] > 0 for own in about], 0.05)
    assert is_at_most([bool(own["family_wise"]["clusters"]) for own in about], 0.05)


def test_voxels_that_few_inputs_cover_do_not_stand_out(rng):
    population, found = simulated(NOISES["mixed"], (14, 14, 10)), []
    for _ in range(4):
        effects = population.draw(16, rng)
        effects[np.arange(16)[:, None] > 1 + 3 * population.grid.indices[:, 0]] = np.nan
        found.append(population.analyse(effects, permutations=0).summary["contrasts"]["mean"]["voxels_found"] > 0)
    assert is_at_most(found, 0.05)


def test_few_of_the_probable_voxels_are_false(rng):
    population = simulated(NOISES["mixed"])
    truth = group_studies.blobs(population.grid, rng)
    result = population.analyse(truth + population.draw(16, rng))
    about, found = result.summary["contrasts"]["mean"], population.values(result, "ppm") > 0.95
    assert about["gamma"] == pytest.approx(np.sqrt(np.mean(truth**2)), rel=0.35)
    assert found.sum() > 100 and (truth[found] <= about["gamma"]).mean() < 0.05
    assert population.values(result, "clusterlogp")[truth.argmax()] > 2 < population.values(result, "fwelogp").max()


def smallest_p(result):
    return [10 ** -result.maps["mean"][stat].get_fdata().max() for stat in ("clusterlogp", "fwelogp")]


@pytest.mark.parametrize(("kind", "noise"), [*product(["mean"], NOISES), *product(validate_group.DESIGNS, ["mixed"])])
def test_family_wise_p_is_uniform_under_the_null(rng, kind, noise):
    population = simulated(NOISES[noise], SMALL)
    by_cluster, by_voxel = np.transpose(
        [smallest_p(validate_group.null_design(kind, population, 14, rng)) for _ in range(40)]
    )
    assert stats.kstest(by_voxel, "uniform").pvalue > 0.002
    assert stats.kstest(by_cluster, "uniform", alternative="greater").pvalue > 0.002  # sizes tie, so p runs high


def test_flips_are_seeded_and_their_p_is_that_of_all_sign_patterns(rng):
    population = simulated(NOISES["smooth"], SMALL)
    effects = 0.7 + population.draw(12, rng)

    def p(values, **options):
        return 10 ** -population.values(population.analyse(values, prior="none", **options), "fwelogp")

    t = stats.ttest_1samp(np.array(list(product((1, -1), repeat=7)))[:, :, None] * effects[:7], 0, axis=1).statistic
    np.testing.assert_allclose(p(effects[:7]), (t.max(axis=1)[:, None] >= t[0]).mean(axis=0), atol=0.008)
    assert (p(effects) == p(effects)).all() and (p(effects) != p(effects, seed=1)).any()


def test_an_f_contrast_of_one_row_is_tested_on_both_sides(rng):
    population = simulated(NOISES["white"], SMALL)
    result = population.analyse(population.draw(12, rng) - 3, f_contrasts="any=mean")
    assert np.median(population.values(result, "fwelogp", "any")) > 2


@pytest.mark.parametrize(("fwhm_mm", "holds"), [(0, False), (8, False), (17, True)])
def test_random_fields_are_used_only_for_smooth_data(rng, tmp_path, recwarn, fwhm_mm, holds):
    population = simulated({fwhm_mm: 1})
    image = population.image(population.draw(12, rng))
    result = stpeb.group(image, prior="none", permutations=0, threshold_z=3.1, out=tmp_path / "out", quiet=True)
    assert ("clusterlogp" in result.maps["mean"]) == holds
    assert ("random-field theory" in (tmp_path / "out" / "report.html").read_text()) == holds
    assert any("no family-wise p-values" in str(warning.message) for warning in recwarn) != holds
    if fwhm_mm:
        assert result.summary["kernel_fwhm_mm"] == pytest.approx([fwhm_mm / np.sqrt(2)] * 3, rel=0.1)


def test_a_flat_prior_is_called_uncorrected_and_claims_no_false_share(rng, tmp_path, capsys):
    population = simulated(NOISES["white"])
    truth = 0.8 * rng.standard_normal(population.grid.size)
    population.image(truth + population.draw(10, rng)).to_filename(tmp_path / "in.nii")
    assert main(f"group --effects {tmp_path}/in.nii --prior none --out {tmp_path}/out".split()) == 0
    page, about = (tmp_path / "out/report.html").read_text(), stpeb.load(tmp_path / "out").summary["contrasts"]["mean"]
    assert "uncorrected" in capsys.readouterr().out and "uncorrected" in page and "to be false" not in page
    assert "by\n  permutation (1,000 sign flips)" in page
    assert about["expected_fdr"] is None is stpeb.ppm(tmp_path / "out").summary["contrasts"]["mean"]["expected_fdr"]
    assert about["gamma"] == pytest.approx(0.8, rel=0.03)


def test_the_default_prior_gives_way_where_it_cannot_be_fitted(rng, monkeypatch):
    population = simulated(NOISES["white"], SMALL)
    two, ten = (population.image(population.draw(count, rng)) for count in (2, 10))
    with pytest.warns(UserWarning, match="uncorrected.*2 residual degrees"):
        assert stpeb.group(two, quiet=True).summary["options"]["prior"] == "none"
    with pytest.raises(stpeb.InputError, match="2 residual degrees"):
        stpeb.group(two, prior="adaptive")
    monkeypatch.setattr("stpeb.spatial.setup.bytes_needed", lambda *_: 1e12)
    with pytest.warns(UserWarning, match="uncorrected.*`memory_limit`"):
        stpeb.group(ten, memory_limit="100GB", quiet=True)
    with pytest.raises(stpeb.InputError, match="`memory_limit`"):
        stpeb.group(ten, memory_limit="100GB", prior="adaptive", quiet=True)


@pytest.mark.parametrize("shape", [(2, 1, 1), (1, 1, 5), (3, 3, 1), (2, 2, 2)])
@pytest.mark.parametrize("count", [3, 9])
def test_the_default_runs_on_the_smallest_images(rng, shape, count):
    population = simulated(NOISES["white"], shape)
    result = population.analyse(1 + population.draw(count, rng), robust=count > 3)
    assert all(np.isfinite(image.get_fdata()).all() for image in result.maps["mean"].values())


@pytest.mark.parametrize("stated", [0.1, 10])
def test_the_posterior_follows_the_residuals_where_first_level_variances_are_wrong(rng, stated):
    population = simulated(NOISES["white"], (16, 16, 12))
    truth = 2 * simulated({9: 1}, (16, 16, 12)).draw(1, rng)[0]
    effects = truth + population.draw(16, rng)
    right, wrong = (
        population.values(population.analyse(effects, np.full(effects.shape, v), permutations=0), "postsd")
        for v in (0.5, stated)
    )
    np.testing.assert_allclose(wrong, right, rtol=0.02)
