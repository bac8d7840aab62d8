"""Files and rows go with the images that they name, in whatever order they come."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from stpeb import InputError
from stpeb.io.identities import in_order_of
from stpeb.io.pairing import CONFOUNDS, EVENTS, VARIANCES, pair
from stpeb.io.tables import read_table

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
orders = st.permutations(range(12))
NUMBERS = range(1, 13)


def named(pattern):
    return [pattern.format(k, (k + 1) // 2, ("post", "pre")[k % 2]) for k in NUMBERS]


@pytest.mark.parametrize(
    ("images", "files", "kind"),
    [
        ("sub-01_run-{}_bold.nii.gz", "/else/sub-01_run-{:02}_events.tsv", EVENTS),
        ("run{}/bold.nii", "onsets/Run_{}.tsv", EVENTS),
        ("sub-{1}/ses-{2}/bold.nii", "sub-{1}_ses-{2}_confounds.tsv", CONFOUNDS),
        ("cope{}.nii.gz", "varcope{}.nii.gz", VARIANCES),
        ("s{1}_{2}.feat/stats/cope1.nii", "s{1}_{2}.feat/stats/varcope1.nii", VARIANCES),
        ("sub-{1}_{2}_con.nii", "sub-{1}_{2}_var.nii", VARIANCES),
        ("a/P{:03}/effect.nii", "b/P{}_variance.nii", VARIANCES),
    ],
)
@given(order=orders)
def test_files_in_any_order_go_with_their_images(images, files, kind, order):
    given_files = [named(files)[k] for k in order]
    assert [given_files[k] for k in pair(named(images), given_files, kind, [])] == named(files)


@pytest.mark.parametrize(
    ("images", "files", "kind"),
    [
        (["run-1.nii", "run-2.nii"], ["run-1.tsv", "run-3.tsv"], EVENTS),
        (["bold1.nii", "bold2.nii"], ["ev2.tsv", "ev1.tsv"], EVENTS),
        (["sub-1_bold.nii"], ["sub-2_confounds.tsv"], CONFOUNDS),
        (["run-1.nii", "run-2.nii"], ["run-1.par", "run-1.par"], CONFOUNDS),
        (["c1.nii", "c2.nii", "c3.nii"], ["v1.nii", "v3.nii", "v4.nii"], VARIANCES),
        (sorted(named("c{}.nii")), [f"v{k + 20}.nii" for k in NUMBERS], VARIANCES),
    ],
)
def test_names_that_disagree_are_refused(images, files, kind):
    with pytest.raises(InputError, match=f"{kind.option} pairs .* but their"):
        pair(images, files, kind, [])


@pytest.mark.parametrize(
    ("files", "warns"),
    [
        (["all.tsv"] * 2, False),
        (["order2.tsv", "order1.tsv"], False),
        (["b.tsv", "a.tsv"], False),
        (["run-1.tsv"] * 2, True),
    ],
)
def test_events_may_be_shared_or_counterbalanced(files, warns):
    assert pair(["run-1_bold.nii", "run-2_bold.nii"], files, EVENTS, notes := []) == [0, 1]
    assert bool(notes) == warns


@pytest.mark.parametrize(
    ("paths", "columns"),
    [
        ("sub{}_con.nii.gz", {"participant_id": "sub{}"}),
        ("sub-{:02}/con.nii", {"Subject": "{}"}),
        ("SUB_{}.nii", {"participant_id": "sub-{:03}"}),
        ("P{:03}_con1.nii", {"ID": "p{}"}),
        ("con_{:04}.img", {"scan": "{}"}),
        ("/new/s{}/con.nii.gz", {"input": "C:\\old\\s{}\\con.nii"}),
        ("s{}.feat/stats/cope1.nii.gz", {"path": "/old/s{}.feat"}),
        ("sub-{1}_ses-{2}_con.nii", {"participant_id": "sub-{1}", "session": "{2}"}),
        ("sub-{1}/ses-{2}/con.nii", {"subject": "{1}", "session_id": "ses-{2}"}),
        ("s{1}_{2}.nii", {"subject": "s{1}", "time": "{2}"}),
        ("image{}.nii", {"file": "image{}", "participant_id": "x{}y"}),
    ],
)
@given(order=orders)
def test_rows_in_any_order_go_with_their_images(paths, columns, order):
    frame = pd.DataFrame({name: named(cell) for name, cell in columns.items()} | {"value": np.arange(12) * 1.5})
    table = in_order_of(read_table(frame.iloc[order], []), named(paths), [])
    assert table.numbers("value").tolist() == frame.value.tolist()


@pytest.mark.parametrize(
    ("paths", "columns", "message"),
    [
        (named("con{}.nii"), {"participant_id": named("10{:02}")}, "matches no image"),
        (named("con{}.nii"), {"file": named("x{}y{}z.nii".replace("{}", "9{0}9"))}, "matches no image"),
        (named("sub-{}.nii"), {"subject": [*range(1, 12), 99]}, "no row for sub-12"),
        (sorted(named("con{}.nii")), {"kind": list("aaaaaabbbbbb")}, "10 before 2"),
        (named("sub-{1}_ses-{0}.nii"), {"subject": [*range(1, 7)] * 2, "when": list("aaaaaabbbbbb")}, "not certain"),
    ],
)
def test_rows_that_cannot_be_matched_are_refused(paths, columns, message):
    with pytest.raises(InputError, match=message):
        in_order_of(read_table(pd.DataFrame(columns), []), paths, [])


@pytest.mark.parametrize("paths", [named("con_{:04}.nii"), ["all.nii"] * 12, [None] * 12])
def test_rows_stay_in_order_where_the_names_say_nothing(paths):
    table = read_table(pd.DataFrame({"subject": np.arange(12) // 2 + 1, "visit": ["x", "y"] * 6}), [])
    assert in_order_of(table, paths, []) is table
