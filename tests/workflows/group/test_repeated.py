import warnings
from contextlib import nullcontext
from functools import partial

import group_studies
import nibabel as nib
import numpy as np
import pandas as pd
import pytest
from group_studies import simulated
from numpy.testing import assert_allclose
from scipy import linalg, stats

import stpeb
from stpeb.errors import overheard
from stpeb.hierarchy.visits import visit_covariance
from stpeb.workflows.group.subjects import modelled_subjects

WHITE, FLAT = simulated({0: 1}, (6, 5, 4)), {"prior": "none", "permutations": 20}


def table(subjects, visits):
    return pd.DataFrame({"person": np.repeat(np.arange(subjects), len(visits)), "visit": list(visits) * subjects})


@pytest.mark.parametrize("with_variances", [False, True])
def test_two_visits_give_the_paired_t_test_in_any_order_of_rows(rng, with_variances):
    effects = WHITE.draw(18, rng) * np.tile([[1], [3]], (9, 1)) + np.repeat(WHITE.draw(9, rng), 2, axis=0)
    order, expected = rng.permutation(18), stats.ttest_rel(effects[::2], effects[1::2])
    design = {"design": table(9, "ab").iloc[order], "subject_column": "person", "contrasts": "d=a-b"}
    result = WHITE.analyse(effects[order], np.full(effects.shape, 0.2) if with_variances else None, **design, **FLAT)
    assert_allclose(WHITE.values(result, "t", "d"), expected.statistic, atol=1e-4)
    assert_allclose(WHITE.values(result, "dof", "d"), 8)


def test_f_is_hotellings_test_and_a_between_contrast_is_the_t_test_of_subjects_means(rng):
    effects, options = group_studies.visits(WHITE, (7, 7), 0, rng)
    result, by_subject = WHITE.analyse(effects, **options, **FLAT), effects.reshape(2, 7, 3, -1)
    assert_allclose(WHITE.values(result, "t", "between"), stats.ttest_ind(*by_subject.sum(axis=2)).statistic, atol=1e-4)
    changes = by_subject[0, :, 1:] - by_subject[0, :, :1]
    alone = WHITE.analyse(
        effects[:21], design=table(7, "abc"), subject_column="person", f_contrasts="f=b-a,c-a", **FLAT
    )
    squares = [
        7 * own.mean(axis=0) @ linalg.solve(np.cov(own.T), own.mean(axis=0)) for own in changes.transpose(2, 0, 1)
    ]
    assert_allclose(WHITE.values(alone, "F", "f"), np.multiply(squares, 5 / 12), rtol=1e-3)
    assert_allclose(WHITE.values(alone, "dof", "f"), 5)


@pytest.mark.parametrize(("sizes", "missed"), [((8, 8), 0), ((9, 15), 0.15)])
def test_every_kind_of_contrast_holds_its_level_when_one_visit_is_noisy(rng, sizes, missed):
    population = simulated({0: 1}, (30, 30, 20))
    effects, options = group_studies.visits(population, sizes, missed, rng)
    result = population.analyse(effects, **options, prior="none", permutations=0)
    for name in result.maps:
        assert 0.04 < (population.values(result, "z", name) > 1.645).mean() < 0.06, name


def test_the_level_holds_where_the_covariance_is_not_the_pooled_one(rng):
    population = simulated({0: 1}, (30, 30, 20))
    effects, options = group_studies.visits(population, (10, 10), 0, rng)
    effects[::3, :6000] *= 8
    result = population.analyse(effects, **options, prior="none", permutations=0)
    for name in result.maps:
        assert 0.04 < (population.values(result, "z", name)[:6000] > 1.645).mean() < 0.06, name


def test_an_input_absent_from_a_voxel_is_a_missed_visit_there(rng):
    effects, options = group_studies.visits(WHITE, (6, 6), 0, rng)
    effects[2, :50] = effects[3:6, :50] = effects[3:18, 60] = np.nan
    result = WHITE.analyse(effects, **options, **FLAT)
    assert result.summary["voxels"]["analysed"] == 119
    assert WHITE.values(result, "dof", "mixed")[0] < 9 < WHITE.values(result, "dof", "mixed")[-1]
    assert (WHITE.values(result, "z", "mixed")[:50] != 0).all()


def test_the_pooled_covariance_is_recovered_or_simplified(rng):
    within = np.array([[1, 0.5, 2], [0.5, 1, -0.3], [2, -0.3, 16]])
    subjects, kinds = np.repeat(np.arange(10), 3), np.tile(np.arange(3), 10)
    effects = np.kron(np.eye(10), np.linalg.cholesky(within)) @ rng.standard_normal((30, 3000))
    found = visit_covariance(effects, np.eye(3)[kinds], subjects, kinds, None)
    assert_allclose(found[:3, :3] / found[0, 0], within, atol=0.1, rtol=0.03)
    assert not found[:3, 3:].any()
    kinds[0] = 3  # a kind of one input, which the design fits exactly
    assert np.linalg.eigvalsh(visit_covariance(effects, np.eye(4)[kinds], subjects, kinds, np.ones(30)))[0] > 0


def test_each_contrasts_posterior_has_its_own_noise(rng, tmp_path):
    population = simulated({0: 0.6, 8: 0.4}, (16, 16, 12))
    truth = 0.4 * simulated({12: 1}, (16, 16, 12)).draw(1, rng)[0]
    effects = population.draw(32, rng) + np.repeat(5 * simulated({20: 1}, (16, 16, 12)).draw(16, rng), 2, axis=0)
    effects[::2] += truth
    options = {"design": table(16, "ab"), "subject_column": "person", "contrasts": ["d=a-b", "both=a+b"]}
    result = population.analyse(effects, **options, out=tmp_path / "out")
    error = population.values(result, "postmean", "d") - truth
    assert error.var() < 0.7 * np.var(population.values(result, "effect", "d") - truth)
    assert 0.85 < (np.abs(error) < 1.645 * population.values(result, "postsd", "d")).mean() < 0.96
    assert not result.summary["contrasts"]["both"]["voxels_found"]
    assert "repeated measures of 16 subjects" in (tmp_path / "out" / "report.html").read_text()


def test_repeated_subjects_without_the_option_are_warned_of(rng, tmp_path, recwarn):
    effects, design = WHITE.image(WHITE.draw(12, rng)), table(6, "ab").rename(columns={"person": "subject"})
    with pytest.warns(UserWarning, match="column 'subject' repeats subjects.*`subject_column`"):
        stpeb.group(effects, design=design, contrasts="d=a-b", **FLAT)
    with pytest.raises(stpeb.InputError, match="`subject_column`"):
        stpeb.group(effects, design=design.assign(arm=["x"] * 6 + ["y"] * 6), contrasts="d=x-y")
    names = [tmp_path / f"sub-{k // 2}_ses-{k % 2}.nii" for k in range(12)]
    for name, image in zip(names, nib.four_to_three(effects), strict=True):
        image.to_filename(name)
    with pytest.warns(UserWarning, match="repeat subjects, such as that of .*sub-0"):
        stpeb.group(names, **FLAT)
    recwarn.clear()
    stpeb.group(names[::2], **FLAT), stpeb.group(names[:2], **FLAT)
    stpeb.group(names, design=design, subject_column="subject", contrasts="d=a-b", **FLAT)
    assert not recwarn


def test_subjects_that_a_design_models_are_flipped_together():
    paired = np.c_[np.repeat([1, -1], 5), np.tile(np.eye(5), (2, 1))]
    assert modelled_subjects(paired, [np.eye(6)[:1]]).tolist() == [0, 1, 2, 3, 4] * 2
    sites = np.c_[np.arange(40), np.repeat(np.eye(4), 10, axis=0)]
    arms = np.repeat(np.eye(6), 3, axis=0)
    assert modelled_subjects(sites, [np.eye(5)[:1]]).tolist() == list(range(40))
    assert modelled_subjects(arms, [np.diff(np.eye(6), axis=0)]).tolist() == list(range(18))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"design": None}, "`subject_column` needs `design`"),
        ({"subject_column": "who"}, "no column 'who'.*person, visit"),
        ({"method": "mcmc"}, "cannot fit repeated measures"),
        ({"design": table(1, "ab" * 6)}, "too few subjects \\(1\\)"),
        ({"permutations": -1}, "from 0 to"),
    ],
)
def test_bad_requests(rng, options, message):
    usual = {"design": table(6, "ab"), "subject_column": "person", "contrasts": "d=a-b"}
    with pytest.raises(stpeb.InputError, match=message):
        WHITE.analyse(WHITE.draw(12, rng), np.ones((12, 120)), **usual | options)


@pytest.mark.parametrize("listening", [nullcontext, overheard])
def test_a_covariance_that_does_not_converge_is_passed_over_whoever_listens(rng, monkeypatch, listening):
    """On a cluster's worker, and with several jobs, warnings are collected rather than raised."""
    subjects, kinds = np.arange(12) // 2, np.arange(12) % 2
    effects = rng.standard_normal((12, 200)) * (1 + 5 * kinds[:, None])
    monkeypatch.setattr("stpeb.hierarchy.visits.reml", partial(stpeb.reml, max_iterations=1))
    with listening() as heard, warnings.catch_warnings(action="error"):
        covariance = visit_covariance(effects, np.ones((12, 1)), subjects, kinds, None)
    assert not heard
    np.testing.assert_allclose(covariance.diagonal(), 1)
