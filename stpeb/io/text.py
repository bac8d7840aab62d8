"""Decoding text files as people and spreadsheets save them."""

import codecs
import unicodedata
from pathlib import Path

from stpeb.errors import InputError

MAX_TEXT_BYTES = 32_000_000
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def _is_accented_utf8(line: bytes) -> bool:
    return not line.isascii() and line.decode(errors="ignore").encode() == line


def read_text(path: Path, notes: list[str]) -> str:
    """The file's text, with plain line ends and composed accents."""
    try:
        if path.stat().st_size > MAX_TEXT_BYTES:
            raise InputError(f"{path} is over {MAX_TEXT_BYTES // 10**6} MB, too large for a table. Check the path.")
        raw = path.read_bytes()
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}. Check the path.") from None
    encoding = next((name for mark, name in _MARKS if raw.startswith(mark)), "utf-8")
    if encoding == "utf-8" and raw[:200].count(0) > len(raw[:200]) / 4:
        encoding = "utf-16-le" if raw[1:200:2].count(0) > raw[:200:2].count(0) else "utf-16-be"
    try:
        text = raw.decode(encoding)
    except UnicodeDecodeError as error:
        # One name in two encodings would silently become two conditions.
        if b"\0" not in raw and any(map(_is_accented_utf8, raw.splitlines())):
            line = len(raw[: error.start + 1].splitlines())
            raise InputError(f"{path}, line {line} is not UTF-8, unlike others. Retype it; save as UTF-8.") from None
        text = raw.decode("cp1252", errors="replace")
        notes.append(f"{path} is not UTF-8 and was read as Windows-1252; check any accented names.")
    if "\0" in text:
        raise InputError(f"{path} is not a text file. Save it as tab- or comma-separated text.")
    text = text.replace("\ufeff", "").replace("\r\n", "\n").replace("\r", "\n").rstrip("\x1a")
    return unicodedata.normalize("NFC", text)
