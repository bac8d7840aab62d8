import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from stpeb import InputError
from stpeb.io.confounds import read_confounds
from stpeb.io.events import read_events
from stpeb.io.regressors import read_design
from stpeb.io.tables import read_table

ROWS = [["onset", "duration", "trial_type"], ["1.5", "2", "café au lait"], ["10", "0.25", "go"], ["20", "0", "go"]]


@pytest.fixture
def table(tmp_path):
    def read(text):
        (tmp_path / "t.tsv").write_text(text, encoding="utf-8")
        return read_table(tmp_path / "t.tsv", [])

    return read


@given(
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "cp1252"]),
    delimiter=st.sampled_from(["\t", ",", ";"]),
    newline=st.sampled_from(["\n", "\r\n", "\r", "\n\n"]),
    title=st.sampled_from([[], [["My study"]], [["My study", "", ""], ["", "", ""]]]),
    cell=st.sampled_from(["{}", " {} ", '"{}"']),
    shouted=st.booleans(),
)
def test_events_read_alike_however_they_were_saved(
    tmp_path_factory, encoding, delimiter, newline, title, cell, shouted
):
    rows = [*title, [name.upper() if shouted else name for name in ROWS[0]], *ROWS[1:]]
    text = newline.join(delimiter.join(map(cell.format, row)) for row in rows)
    path = tmp_path_factory.mktemp("tables") / "events.tsv"
    path.write_bytes((text.replace(".", ",") if delimiter == ";" else text).encode(encoding))
    events = read_events(read_table(path, []), []).conditions
    assert {k: v[:, :2].tolist() for k, v in events.items()} == {
        "café au lait": [[1.5, 2]],
        "go": [[10, 0.25], [20, 0]],
    }


@pytest.mark.parametrize("newline", [b"\n", b"\r\n", b"\r"])
def test_two_encodings_in_one_file_do_not_split_a_condition(tmp_path, newline):
    (tmp_path / "t.tsv").write_bytes(newline.join([b"kind", "été".encode(), "été".encode("cp1252"), b"rest"]))
    with pytest.raises(InputError, match=r"t\.tsv, line 3 is not UTF-8"):
        read_table(tmp_path / "t.tsv", [])


@pytest.mark.parametrize("delimiter", "\t,;")
@pytest.mark.parametrize(("words", "rows"), [(['"Come', "on", 'down"'], 3), (['"Come', "on"], 2), (['"a\nb"'], 1)])
def test_a_quotation_mark_swallows_no_rows(table, delimiter, words, rows):
    lines = [["onset", "word", "duration"], *(["1", word, "2"] for word in words)]
    assert table("\n".join(map(delimiter.join, lines))).numbers("duration").tolist() == [2] * rows


def test_design_columns(table):
    notes = []
    columns = read_design(table("scan\tcondition\tdose\n1\ton\t0.5\n2\toff\t2\n3\ton\t1\n"), [], notes)
    assert {k: v.tolist() for k, v in columns.items()} == {"on": [1, 0, 1], "off": [0, 1, 0], "dose": [0.5, 2, 1]}
    assert "'scan'" in notes[0]


def test_a_running_number_stays_if_it_is_a_trend_or_is_asked_for(table):
    assert list(read_design(table("time\tload\tscan\n1\t1\t1\n2\t2\t2\n3\t3\t3\n"), ["2*load"], [])) == ["time", "load"]


def test_levels_shared_by_two_columns_get_their_columns_name():
    frame = pd.DataFrame({"drug": ["yes", "no", "no"], "task": ["no", "no", "yes"]})
    assert set(read_design(read_table(frame, []), [], [])) == {"drug_yes", "drug_no", "task_yes", "task_no"}


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "is empty"),
        ("a\tb\n", "no rows"),
        ("a\ta\n1\t2\n", "two columns named 'a'"),
        ("a\tb\n1\t2\n1\t2\t3\n4\t5\n", "line 3 has 3 cells"),
        ("a\tb\n5\t2\n1O\t3\n4\t4\n", "line 3, column 'a': '1O' is not a number"),
        ("a\tb\n5\t2\nn/a\t3\n", "line 3, column 'a' has no value"),
        ("a\tb\n1,234\t2\n5\t3\n", "decimals or thousands"),
        ("a\tb\nrest\t2\nRest\t3\ngo\t1\n", "letter case"),
        ("a\tb\nrest\t2\nrest.\t3\ngo\t1\n", "line 3.*Spell them alike"),
        ("a\tb\nrest\t2\nｒｅｓｔ\t3\ngo\t1\n", "line 3.*Spell them alike"),
    ],
)
def test_bad_designs_name_the_file_and_the_place(table, text, message):
    with pytest.raises(InputError, match=rf"t\.tsv.*{message}"):
        read_design(table(text), [], [])


def test_confounds_without_a_header_and_with_a_missing_first_row(table):
    assert read_confounds(table("1  -2e-1 \n3  4 \n"), [])["column_2"].tolist() == [-0.2, 4]
    notes = []
    assert read_confounds(table("x\ty\nn/a\t1\n2\t1\n4\t0\n"), notes)["x"].tolist() == [3, 2, 4]
    assert "first row of x" in notes[0]
    with pytest.raises(InputError, match="line 3, column 'x'"):
        read_confounds(table("x\ty\n1\t1\nn/a\t1\n4\t0\n"), [])


def test_published_events_agree_with_pandas(real_data):
    paths = sorted((real_data / "side_files" / "events").glob("*.tsv"))
    assert paths
    for path in paths:
        frame = pd.read_csv(path, sep="\t")
        frame = frame.dropna(subset=frame.columns.intersection(["onset", "trial_type"]))
        onsets = np.vstack(list(read_events(read_table(path, []), []).conditions.values()))[:, 0]
        np.testing.assert_allclose(np.sort(onsets), np.sort(frame["onset"]))
