import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from stpeb import InputError
from stpeb.core.decomposition import Decomposition
from stpeb.design.contrasts import contrast_weights, named_expressions

COLUMNS = ["a", "b", "go left", "no-go", "2back", "1", "café", "ab"]


def weights(text, columns=COLUMNS):
    found = contrast_weights("c", text, columns, Decomposition(np.eye(len(columns))))
    return {name: value for name, value in zip(columns, found, strict=True) if value}


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("(a + b)/2 - ab", {"a": 0.5, "b": 0.5, "ab": -1}),
        ("go left-no-go", {"go left": 1, "no-go": -1}),
        ("2*2back - 1", {"2back": 2, "1": -1}),
        ("1*a-1e-1*1", {"a": 1, "1": -0.1}),
        ("-A + `no-go`*3", {"a": -1, "no-go": 3}),
        ("cafe\u0301 − b", {"café": 1, "b": -1}),
    ],
)
def test_expressions(text, expected):
    assert weights(text) == pytest.approx(expected)


@given(st.dictionaries(st.sampled_from(COLUMNS), st.floats(0.01, 100) | st.floats(-100, -0.01), min_size=1))
def test_any_weights_survive_being_written_out(expected):
    assert weights("".join(f"{value:+}*{name}" for name, value in expected.items())) == pytest.approx(expected)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("a*b", "not linear"),
        ("2/a", "not linear"),
        ("a-c", "'c' is not a column"),
        ("a+2", "adds a number"),
        ("a-a", "non-zero"),
        ("a/0", "finite"),
        ("(a", "not closed"),
        ("a b", "expected"),
        ("a-", "missing"),
        ("print('x')", "not a column"),
        ("(" * 200 + "a", "nest"),
        ("a+" * 9000 + "a", "characters"),
    ],
    ids=lambda value: value[:12],
)
def test_bad_expressions_name_their_cause(text, cause):
    with pytest.raises(InputError, match=cause):
        weights(text)


@given(st.text("ab12.e+-*/()` ", max_size=12))
def test_any_text_gives_weights_or_an_input_error(text):
    try:
        assert weights(text)
    except InputError as error:
        assert "Contrast 'c'" in str(error)


def test_a_name_that_is_also_a_difference_must_be_quoted():
    with pytest.raises(InputError, match="backticks"):
        weights("a-b", ["a", "b", "a-b"])
    assert weights("`a`-`b`", ["a", "b", "a-b"]) == {"a": 1, "b": -1}


def test_only_estimable_contrasts_pass_on_a_deficient_design():
    design = Decomposition(np.array([[1, 0, 1e6], [0, 1, 1e6], [1, 0, 1e6]]))
    assert contrast_weights("c", "a-b", ["a", "b", "k"], design).tolist() == [1, -1, 0]
    with pytest.raises(InputError, match="cannot be estimated"):
        contrast_weights("c", "a", ["a", "b", "k"], design)


@pytest.mark.parametrize("texts", [["x=a", "X=b"], ["../x=a"], ["=a"], []])
def test_names_that_cannot_be_files_are_refused(texts):
    with pytest.raises(InputError):
        named_expressions(texts)
