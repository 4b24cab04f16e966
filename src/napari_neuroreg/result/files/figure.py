"""The overlay as a figure for a paper: at a journal's width, with a scale bar and a key.

It is a `.png`, `.tif` or `.pdf` at 600 dpi with 7-point labels, in the in-vivo frame. Of a stack it
shows the middle section.
"""

from importlib.util import find_spec
from pathlib import Path
from typing import Any

import numpy as np
from PIL import Image as Picture
from PIL import ImageDraw, ImageFont

from ...io.writing.atomic import atomic_write
from ...model import InputError
from ..core.result import Result
from ..views.comparison import compare

#: One column of most journals, and the narrowest and widest that can be asked for.
WIDTH_MM, WIDTH_RANGE_MM = 89.0, (30.0, 300.0)
_DPI = 600
_TEXT_PT, _BAR_PT, _MARGIN_PT = 7.0, 2.0, 5.0
_FORMATS = {".png": "PNG", ".tif": "TIFF", ".tiff": "TIFF", ".pdf": "PDF"}


def write_figure(path: Path, registration: Result, width_mm: float | None = None) -> None:
    """The overlay in the moving image's frame, as PNG, TIFF or PDF. Of a stack, its middle."""
    kind = _FORMATS.get(path.suffix.lower())
    if kind is None:
        raise InputError(f"Cannot write {path}: a figure is saved as .png, .tif or .pdf.")
    figure = draw_figure(registration, width_mm)
    options: dict[str, dict[str, Any]] = {
        "TIFF": {"compression": "tiff_lzw"},
        # With no dates, the same figure is the same file.
        "PDF": {
            "quality": 98,
            "subsampling": 0,
            "title": path.stem,
            "creationDate": None,
            "modDate": None,
        },
    }
    with atomic_write(path) as temporary:
        figure.save(temporary, kind, dpi=(_DPI, _DPI), **options.get(kind, {}))


def draw_figure(registration: Result, width_mm: float | None = None) -> Picture.Image:
    """The figure's pixels. It has no scale bar if no pixel size is known."""
    width_mm, (low, high) = WIDTH_MM if width_mm is None else width_mm, WIDTH_RANGE_MM
    if not low <= width_mm <= high:
        raise InputError(f"--width-mm is {width_mm:g}; it must be from {low:g} to {high:g}.")
    comparison = compare(registration)
    height_um, width_um = comparison.grid.size_um
    width = round(width_mm / 25.4 * _DPI)
    height = round(width * height_um / width_um)
    figure = Picture.fromarray(comparison.picture())
    figure = figure.resize((width, height), Picture.Resampling.BICUBIC)

    point = _DPI / 72
    draw, font = ImageDraw.Draw(figure), _font(_TEXT_PT * point)
    margin, edge = round(_MARGIN_PT * point), round(point / 2)
    bar_um = bar_length_um(width_um)
    right, top = margin + round(bar_um / width_um * width), height - margin - round(_BAR_PT * point)
    if registration.sized:
        frame = margin - edge, top - edge, right + edge - 1, height - margin + edge
        draw.rectangle(frame, "black")
        draw.rectangle((margin, top, right - 1, height - margin), "white")
    for place, text, colour, anchor in (
        ((margin, top - 2 * edge), f"{bar_um:g} µm" * registration.sized, "white", "ld"),
        ((margin, margin), "in vivo", "#00ff00", "lt"),
        ((width - margin, margin), "ex vivo", "#ff66ff", "rt"),
    ):
        draw.text(place, text, colour, font, anchor, stroke_width=edge, stroke_fill="black")
    return figure


def bar_length_um(width_um: float) -> float:
    """The longest round length that is at most a quarter of a picture's width."""
    return float(max(size * 10 ** np.floor(np.log10(width_um / 4 / size)) for size in (1, 2, 5)))


def _font(size_px: float) -> ImageFont.FreeTypeFont:
    """Pillow's own font has no µ. vispy, which napari needs, ships one that has."""
    package = find_spec("vispy")
    assert package is not None and package.origin is not None
    file = Path(package.origin).parent / "util" / "fonts" / "data" / "OpenSans-Regular.ttf"
    return ImageFont.truetype(file, size_px)
