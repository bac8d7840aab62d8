"""What a contrast's maps must not depend on: the other contrasts, the inputs' order, and the seed."""

import numpy as np
import pandas as pd
import pytest
from group_studies import simulated
from numpy.testing import assert_allclose

import stpeb

BRAIN, FLAT = simulated({0: 1}, (5, 5, 4)), {"prior": "none", "permutations": 40}
ARMS = pd.DataFrame({"arm": ["a", "b"] * 6})
PAIRED = pd.DataFrame({"x": [1, -1] * 6} | {f"s{k}": np.repeat(np.eye(6)[k], 2) for k in range(6)})
VISITS = {"design": pd.DataFrame({"subject": np.arange(12) // 2, "visit": ["a", "b"] * 6}), "subject_column": "subject"}


def alone_and_together(effects, first, second, **options):
    """Asserts that the ``first`` contrast's maps are the same in both results."""
    alone, together = (BRAIN.analyse(effects, contrasts=asked, **options) for asked in ([first], [second, first]))
    (name,) = alone.maps
    assert alone.maps[name].keys() == together.maps[name].keys()
    for stat in alone.maps[name]:
        assert_allclose(BRAIN.values(together, stat, name), BRAIN.values(alone, stat, name), atol=1e-5, err_msg=stat)
    return alone, together


@pytest.mark.parametrize("options", [{"design": ARMS}, VISITS], ids=["independent", "repeated"])
def test_the_mask_is_the_designs(rng, options):
    effects = BRAIN.draw(12, rng)
    effects[1::2, :30] = np.nan
    effects[1, 30:40] = np.nan
    alone, _ = alone_and_together(effects, "a", "b", **options, **FLAT)
    assert alone.summary["voxels"]["analysed"] == 70


@pytest.mark.parametrize(
    ("options", "absent", "contrasts"),
    [({"design": PAIRED}, [0, 1], ["x", "second=s0"]), (VISITS, [1, 3, 5, 7, 9], ["a", "second=b"])],
    ids=["an absent subject", "one subject in a cell"],
)
def test_a_contrast_that_needs_more_than_the_design_is_named(rng, options, absent, contrasts):
    effects = BRAIN.draw(12, rng)
    effects[absent, :30] = np.nan
    assert BRAIN.analyse(effects, contrasts=contrasts[:1], **options, **FLAT).summary["voxels"]["analysed"] == 100
    warnings = BRAIN.analyse(effects, contrasts=contrasts, **options, **FLAT).summary["warnings"]
    (warning,) = (text for text in warnings if "cannot be tested" in text)
    assert "'second' cannot be tested in 30 voxels" in warning


def test_each_contrast_has_its_own_blocks_of_flips(rng):
    effects = 0.5 + BRAIN.draw(12, rng)
    for first, second in (("x", "all=s0+s1+s2+s3+s4+s5"), ("all=s0+s1+s2+s3+s4+s5", "x")):
        _, together = alone_and_together(effects, first, second, design=PAIRED, prior="none", permutations=100)
    counts = {name: about["family_wise"]["permutations"] for name, about in together.summary["contrasts"].items()}
    assert counts == {"x": 2**6 - 1, "all": 100}


def test_flame12_samples_for_each_contrast_apart(rng):
    variances = rng.uniform(0.2, 1, (12, BRAIN.grid.size))
    options = {"design": ARMS, "variances": variances, "dof": 5, "method": "flame12", "samples": 100, **FLAT}
    alone, together = alone_and_together(1.2 + BRAIN.draw(12, rng), "a", "b", **options)
    assert together.summary["voxels"]["sampled"] > alone.summary["voxels"]["sampled"]


def test_a_contrast_with_few_degrees_of_freedom_leaves_the_others_their_prior(rng, tmp_path):
    design = pd.DataFrame({"subject": np.arange(20) // 2, "cell": ["a1", "a2"] * 8 + ["b1", "b2"] * 2})
    options = {"design": design, "subject_column": "subject", "permutations": 0}
    effects, contrasts = BRAIN.draw(20, rng), ["few=b2-b1", "many=a2-a1"]
    alone = BRAIN.analyse(effects, contrasts=contrasts[1], **options)
    together = BRAIN.analyse(effects, contrasts=contrasts, **options, out=tmp_path / "out")
    assert_allclose(BRAIN.values(together, "postmean", "many"), BRAIN.values(alone, "postmean", "many"), atol=1e-5)
    assert_allclose(BRAIN.values(together, "postmean", "few"), BRAIN.values(together, "effect", "few"))
    (warning,) = (text for text in together.summary["warnings"] if "flat prior" in text)
    assert "contrast 'few'" in warning
    with pytest.raises(stpeb.InputError, match="contrast 'few'"):
        BRAIN.analyse(effects, contrasts=contrasts, **options, prior="stationary")


@pytest.mark.parametrize(
    ("method", "kind"),
    [
        *((method, "robust") for method in ("ols", "fixed", "flame1", "flame12", "mcmc", "peb")),
        ("flame1", "variance groups"),
        ("flame12", "variance groups"),
        ("flame1", "repeated"),
    ],
)
def test_estimates_depend_on_neither_the_order_nor_the_seed(rng, method, kind):
    brain = simulated({0: 1}, (4, 4, 2))
    effects = 0.6 + rng.standard_t(3, (16, brain.grid.size))
    effects[3, :5] = np.nan
    variances = rng.uniform(0.2, 1, effects.shape)
    table = pd.DataFrame({"subject": np.arange(16) // 4, "cell": list("abcd") * 4})
    options = {"method": method, "robust": True, "dof": 6, "contrasts": "mean=a+b+c+d", "prior": "none"}
    options |= {"samples": 100} if method in ("flame12", "mcmc") else {}
    results = []
    for seed, order in enumerate((np.arange(16), np.r_[15, rng.permutation(15)])):
        rows = table.iloc[order]
        design = {"design": rows, "subject_column": "subject"} if kind == "repeated" else {"design": rows[["cell"]]}
        if kind == "variance groups":
            design["groups"] = pd.DataFrame({"group": rows.cell})
        results.append(brain.analyse(effects[order], variances[order], seed=seed, permutations=0, **design, **options))
    for stat in ("effect", "variance", "ppm"):
        assert_allclose(*(brain.values(result, stat) for result in results), rtol=1e-4, atol=1e-5, err_msg=stat)
