import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from stpeb import InputError
from stpeb.io.contrast_files import read_contrasts, read_f_tests
from stpeb.io.tables import read_table


@given(
    header=st.sampled_from(
        ["/NumWaves\t2\n/NumPoints\t3\n/PPheights\t\t1 1\n\n/Matrix\n", "/numwaves 2\n/MATRIX\n", ""]
    ),
    gap=st.sampled_from([" ", "\t", "   ", ", ", ","]),
    end=st.sampled_from(["\n", "\r\n", " \n", "\t\n\n"]),
    number=st.sampled_from(["{:e}", "{:g}", "{:+.3f}"]),
)
def test_matrices_as_feat_writes_them_and_as_people_type_them(tmp_path_factory, header, gap, end, number):
    matrix, path = [[1, -0.5], [1, 0], [0, 20]], tmp_path_factory.mktemp("fsl") / "design.mat"
    path.write_bytes((header + end.join(gap.join(map(number.format, row)) for row in matrix)).encode())
    assert read_table(path, []).matrix().tolist() == matrix


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("/NumPoints 3\n/Matrix\n1\n1\n", "says /NumPoints 3"),
        ("/Matrix\n1 0\n1\n", "line 3 has 1 values"),
        ("/NumWaves 1\n/Matrix\n", "no rows"),
        ("/Matrix\n1 0\n1 O\n", "'O' is not a number"),
    ],
)
def test_damaged_matrices_are_refused(tmp_path, text, message):
    (tmp_path / "design.mat").write_text(text)
    with pytest.raises(InputError, match=rf"design\.mat.*{message}"):
        read_table(tmp_path / "design.mat", []).matrix()


def test_contrast_titles_become_file_names(tmp_path):
    (tmp_path / "d.con").write_text("/ContrastName1 A > B\n/ContrastName2 ../x\n/Matrix\n1 -1\n0 1\n.5 .5\n")
    names = [text.split("=")[0] for text in read_contrasts(tmp_path / "d.con", ["a", "b"], [])]
    assert names == ["A_gt_B", "x", "c3"]


def test_published_files(real_data):
    folder = real_data / "side_files" / "fsl_designs"
    paths = sorted(folder.glob("*/design.*"))
    assert {path.suffix for path in paths} == {".mat", ".con", ".grp", ".fts"}
    for path in paths:
        rows = path.read_text().split("/Matrix")[1].splitlines()
        np.testing.assert_array_equal(read_table(path, []).matrix(), np.loadtxt(rows, ndmin=2))
    fts = folder / "fsl_con_f_multiple" / "design.fts"
    chosen = read_table(fts, []).matrix()
    assert [len(test) for test in read_f_tests(fts, chosen.shape[1], [])] == chosen.sum(axis=1).tolist()
