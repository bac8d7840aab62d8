"""Users' names, made fit for a chart."""

from anyascii import anyascii
from matplotlib import font_manager

_LONGEST = 24


def label(name: str) -> str:
    """Letters that the font lacks are spelled in Latin ones, and a long name loses its middle."""
    font = font_manager.get_font(font_manager.findfont(font_manager.FontProperties()))
    name = "".join(letter if font.get_char_index(ord(letter)) else anyascii(letter) for letter in name)
    return name if len(name) <= _LONGEST else f"{name[: _LONGEST // 2 - 1]}…{name[-_LONGEST // 2 :]}"
