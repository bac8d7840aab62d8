"""Messages name options as their reader would type them."""

import ast
import inspect
import re
from pathlib import Path

import gallery
import pytest

import stpeb
from stpeb import InputError
from stpeb.cli.main import main
from stpeb.spelling import in_callers_words, option_of

SOURCE = Path(stpeb.__file__).parent
KEYWORDS = {
    name
    for one in ("fit", "group", "ppm", "bids", "demo")
    for name in inspect.signature(getattr(stpeb, one)).parameters
}


def messages():
    """Every text in the package, but for docstrings and the command line's own."""
    for path in SOURCE.rglob("*.py"):
        if path.parent.name != "cli":
            nodes = list(ast.walk(ast.parse(path.read_text("utf-8"))))
            docstrings = {id(node.value) for node in nodes if isinstance(node, ast.Expr)}
            texts = (node for node in nodes if isinstance(node, ast.Constant) and id(node) not in docstrings)
            yield from (node.value for node in texts if isinstance(node.value, str))


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("Choose another --out, or add --overwrite.", "Choose another `out`, or add overwrite=True."),
        ("(--gm mni needs it), or --gm none.", '(gm="mni" needs it), or gm="none".'),
        ("--psf-fwhm is '--x'. Use --threshold-z 3.1.", "`psf_fwhm` is '--x'. Use threshold_z=3.1."),
        ("such as --contrast move=motor-baseline.", 'such as contrasts="move=motor-baseline".'),
        ("--f-contrasts needs --contrasts FILE.con.", "`f_contrast_file` needs contrast_file=FILE.con."),
        ("or stpeb ppm DIR --contrast go --gamma SIZE.", 'or stpeb.ppm(result, contrast="go", gamma=SIZE).'),
        ("a--b.nii in /data/--mask/x and --old/scan.nii", "a--b.nii in /data/--mask/x and --old/scan.nii"),
    ],
)
def test_options_become_keywords(text, expected):
    assert in_callers_words(text) == expected == in_callers_words(expected)


def test_every_option_in_a_message_becomes_a_keyword_that_exists():
    with_options = [text for text in messages() if re.search(r"(^|[\s(])--[a-z]", text)]
    assert len(with_options) > 200
    for text in with_options:
        translated = in_callers_words(text)
        assert not re.findall(r"--(?!scheduler-file)[a-z]", translated), text
        named = set(re.findall(r"`(\w+)`|(\w+)=", translated)) - set(re.findall(r"`(\w+)`|(\w+)=", text))
        assert {first or second for first, second in named} <= KEYWORDS, text


def test_a_keywords_option_reads_as_that_keyword():
    for keyword in KEYWORDS - {"contrast"}:
        assert re.match(rf"`{keyword}`$|{keyword}=True$", in_callers_words(option_of(keyword)))


def test_no_message_or_page_has_a_plural_in_brackets():
    pages = [path.read_text("utf-8") for path in SOURCE.rglob("*.html")]
    assert not [text for text in [*messages(), *pages] if re.search(r"[a-z]\(s\)", text)]


def test_errors_warnings_and_notes_follow_the_caller(study, capsys):
    with pytest.raises(InputError, match=r"^`psf_fwhm` is -1"):
        stpeb.fit(**study, psf_fwhm=-1)
    result = stpeb.fit(**study | {"quiet": False}, out="out", report=False)
    assert 'try gm="mni"' in capsys.readouterr().err
    with pytest.raises(InputError, match="add overwrite=True"):
        result.save("out")
    with pytest.raises(InputError, match="Give `contrast` one of"):
        stpeb.ppm(result, contrast="stop")
    with pytest.warns(UserWarning, match="Leave out permutations=0"):
        group = stpeb.group("pet.nii.gz", permutations=0, prior="none", quiet=True)
    assert "permutations=0" in group.summary["warnings"][-1]
    assert main(["ppm", "out", "--contrast", "stop"]) == 2
    assert "Give --contrast one of" in capsys.readouterr().err


@pytest.mark.parametrize("jobs", [1, 2])
def test_a_participants_failure_follows_the_caller_from_any_thread(tmp_path, capsys, jobs):
    root = gallery.write_bids(tmp_path / "raw", subjects=2)
    failures = stpeb.bids(root, tmp_path / "out", drop_scans=500, jobs=jobs, quiet=True).failures
    assert failures["sub-01"].startswith("`drop_scans` is 500")
    assert (
        main(["bids", str(root), str(tmp_path / "out"), "participant", "--drop-scans", "500", "--jobs", str(jobs)]) == 2
    )
    assert "sub-01: --drop-scans is 500" in capsys.readouterr().err
