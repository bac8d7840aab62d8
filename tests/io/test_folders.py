import errno
import os
import shutil
from pathlib import Path

import pytest

from stpeb import InputError
from stpeb.io.folders import recover, staged

SUMMARY = '{"files": {"maps": {"old": ["t"]}, "images": [], "figures": ["figures/old.png", "../notes.txt"]}}'
MINE = {"notes.txt": "mine", "atlas.nii.gz": "mine", "figures/mine.png": "mine"}
OLD = {"fit.json": SUMMARY, "contrast-old_stat-t_statmap.nii.gz": "old", "figures/old.png": "old"} | MINE
NEW = {"fit.json": "new", "mask.nii.gz": "new", "figures/new.png": "new"} | MINE


def contents(folder):
    paths = [*folder.glob("*"), *folder.glob("figures/*")]
    return {path.relative_to(folder).as_posix(): path.read_text() for path in paths if path.is_file()}


def replace(out, step=lambda: None):
    with staged(out, overwrite=True) as folder:
        (folder / "fit.json").write_text("new")
        (folder / "mask.nii.gz").write_text("new")
        (folder / "figures").mkdir()
        (folder / "figures" / "new.png").write_text("new")
        step()


@pytest.fixture
def earlier(tmp_path):
    (tmp_path / "figures").mkdir()
    for name, text in OLD.items():
        (tmp_path / name).write_text(text)
    return tmp_path


def break_at(failing, monkeypatch, fail):
    rename, steps = Path.rename, iter(range(99))

    def step():
        if next(steps) == failing:
            fail()

    monkeypatch.setattr(Path, "rename", lambda *paths: step() or rename(*paths))
    return step


@pytest.mark.parametrize(
    "name", ["design.tsv", "count.nii.gz", "contrast-x_stat-z_statmap.nii.gz", "figures/new.png", "figures"]
)
def test_a_users_file_that_is_named_like_a_results_is_never_replaced(tmp_path, name):
    (tmp_path / name).parent.mkdir(exist_ok=True)
    (tmp_path / name).write_text("mine")
    if name != "design.tsv":
        (tmp_path / "fit.json").write_text('{"files": {"maps": {"go": ["z"]}, "images": []}}')
    with pytest.raises(InputError, match=f"{name} is no (part of a result|folder)"):
        replace(tmp_path)
    assert (tmp_path / name).read_text() == "mine"


@pytest.mark.parametrize("trouble", ["damaged summary", "dangling link"])
def test_what_cannot_be_replaced_safely_is_refused_whole(earlier, trouble):
    if trouble == "dangling link":
        shutil.rmtree(earlier / "figures")
        (earlier / "figures").symlink_to("nowhere")
    else:
        (earlier / "fit.json").write_text("{")
        (earlier / "figures" / "new.png").write_text("mine")
    before = contents(earlier)
    with pytest.raises(InputError, match="figures"):
        replace(earlier)
    assert contents(earlier) == before


def test_figures_may_lie_on_another_disk(earlier, monkeypatch):
    rename = Path.rename

    def within_a_disk(source, target):
        if earlier / "figures" in (source.parent, target.parent):
            raise OSError(errno.EXDEV, "Invalid cross-device link")
        return rename(source, target)

    monkeypatch.setattr(Path, "rename", within_a_disk)
    replace(earlier)
    assert contents(earlier) == NEW


def test_overwriting_replaces_the_whole_result_and_nothing_else(earlier):
    replace(earlier)
    assert contents(earlier) == NEW
    assert not list(earlier.glob(".*"))


@pytest.mark.parametrize("failing", range(5))
def test_a_full_disk_leaves_the_earlier_result(earlier, monkeypatch, failing):
    def fail():
        raise OSError(28, "No space left on device")

    with pytest.raises(InputError, match="No space left"):
        replace(earlier, break_at(failing, monkeypatch, fail))
    assert contents(earlier) == OLD
    assert not list(earlier.glob(".*"))


@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
@pytest.mark.parametrize("failing", range(8))
def test_a_kill_at_any_step_leaves_one_whole_result(earlier, monkeypatch, failing):
    if not (child := os.fork()):
        try:
            replace(earlier, break_at(failing, monkeypatch, lambda: os._exit(9)))
        finally:
            os._exit(0)
    assert os.waitstatus_to_exitcode(os.waitpid(child, 0)[1]) == 9
    assert "fit.json" not in contents(earlier) or contents(earlier) in (OLD, NEW)
    recover(earlier)
    assert contents(earlier) == (OLD if failing < 5 else NEW)
