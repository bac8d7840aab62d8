"""Figures as files for print, and as smaller copies inside a page."""

import base64
import io
from typing import NamedTuple

import numpy as np
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from PIL import Image

from stpeb.report.sheet import PRINT_DPI


class Picture(NamedTuple):
    """A PNG file at print resolution, and a data URI."""

    png: bytes
    uri: str


def _encoded(image: Image.Image, kind: str, **options: object) -> bytes:
    buffer = io.BytesIO()
    image.save(buffer, kind, **options)
    return buffer.getvalue()


def picture(figure: Figure) -> Picture:
    """A figure as a file and for a page, after which it is empty.

    The page gets a JPEG copy where that is smaller, as it is for anatomy.
    """
    figure.set_dpi(PRINT_DPI)
    canvas = FigureCanvasAgg(figure)
    canvas.draw()
    image = Image.fromarray(np.asarray(canvas.buffer_rgba())).convert("RGB")
    figure.clear()  # its parts refer to each other, so would hold their memory until a garbage collection
    canvas.renderer = None  # type: ignore[assignment]
    png = _encoded(image, "PNG", dpi=(PRINT_DPI, PRINT_DPI), compress_level=3)
    jpeg = _encoded(image, "JPEG", quality=80, subsampling=0)
    kind, data = ("png", png) if len(png) < len(jpeg) else ("jpeg", jpeg)
    return Picture(png, f"data:image/{kind};base64,{base64.b64encode(data).decode()}")
