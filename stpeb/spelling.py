"""Messages are written with the command line's options. A caller in Python reads them with Python's keywords."""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

_RENAMED = {
    "contrast": "contrasts",
    "contrasts": "contrast_file",
    "f-contrast": "f_contrasts",
    "f-contrasts": "f_contrast_file",
    "modulator": "modulators",
}
_SWITCHES = {"overwrite", "robust", "rescale", "joint", "taylor", "gm-only", "quiet"}
_OF_OTHER_PROGRAMS = {"scheduler-file"}
_OPTION = re.compile(
    r"""
    (?<![^\s(]) -- (?P<name> [a-z]+ (-[a-z]+)* )
    (
        [ ]
        (
            (?P<number> \d+ (\.\d+)? )                                # --threshold-z 3.1
          | (?P<placeholder> [A-Z]{3,} (?![=A-Z]) (\.con | \.mat)? )  # --contrasts FILE.con
          | (?P<word>
                \w+ = [\w-]+                                          # --contrast move=task-rest
              | mni | none | auto | spm | glover | fir | scans        # --gm mni
              | global | local | voxel | grand-mean | proportional
              | adaptive | stationary | voxelwise
              | ols | fixed | flame1 | flame12 | mcmc | peb
            )
        )
        (?![\w=])
    )?
    (?![\w/-])  # it is no part of a path
    """,
    re.VERBOSE,
)
_PPM_COMMAND = re.compile(r"stpeb ppm DIR --contrast (\S+) --gamma SIZE")
_PPM_CALL = r'stpeb.ppm(result, contrast="\1", gamma=SIZE)'

_keeps_options: ContextVar[bool] = ContextVar("keeps_options", default=False)


@contextmanager
def as_options() -> Iterator[None]:
    """Leave this thread's messages as they are: they are for the command line, or will be passed on."""
    token = _keeps_options.set(True)
    try:
        yield
    finally:
        _keeps_options.reset(token)


def _as_keyword(option: re.Match[str]) -> str:
    name = option["name"]
    if name in _OF_OTHER_PROGRAMS:
        return option[0]
    keyword = _RENAMED.get(name, name.replace("-", "_"))
    if name in _SWITCHES:
        return f"{keyword}=True{option[0].removeprefix('--' + name)}"
    if option["word"]:
        return f'{keyword}="{option["word"]}"'
    value = option["number"] or option["placeholder"]
    return f"{keyword}={value}" if value else f"`{keyword}`"


def in_callers_words(text: str) -> str:
    """In Python, ``--gm mni`` becomes ``gm="mni"``, and ``--overwrite`` becomes ``overwrite=True``."""
    if _keeps_options.get():
        return text
    return _OPTION.sub(_as_keyword, _PPM_COMMAND.sub(_PPM_CALL, text))


def spelled(option: str, keyword: str) -> str:
    """For an option whose keyword is not the usual one."""
    return option if _keeps_options.get() else f"`{keyword}`"


def option_of(keyword: str) -> str:
    """The command line's option for a keyword."""
    renamed = {own: option for option, own in _RENAMED.items()}
    return "--" + renamed.get(keyword, keyword.replace("_", "-"))
