"""The pieces of the HTML pages. A page is one file, loads nothing and runs no script."""

import base64
import io
from collections.abc import Iterable, Sequence
from html import escape
from pathlib import Path

import numpy as np
from PIL import Image as Picture

from ...io.writing.atomic import atomic_write
from ...model import Array, Grid
from ..views.cell_crops import VERDICT_COLOURS, Crop
from .figure import bar_length_um

_STYLE = """
body { font: 15px/1.5 system-ui, sans-serif; color: #1c1c1c; max-width: 62em; margin: 2em auto;
  padding: 0 1em; overflow-wrap: anywhere; }
h1 { font-size: 1.5em; } h2 { font-size: 1.15em; margin-top: 1.8em; }
.verdict { font-size: 1.15em; font-weight: 600; }
.warning { border-left: 4px solid #e69f00; padding-left: .6em; }
.figures { display: grid; grid-template-columns: repeat(auto-fill, minmax(18em, 1fr)); gap: 1.2em; }
figure { margin: 0; break-inside: avoid; } figcaption { font-size: .87em; color: #444; }
svg { width: 100%; display: block; }
table { border-collapse: collapse; }
th, td { text-align: left; padding: .15em 1.5em .15em 0; border-bottom: 1px solid #ddd; }
th { font-weight: 500; white-space: nowrap; }
.beside { grid-template-columns: repeat(auto-fit, minmax(18em, 1fr)); }
.beside th { white-space: normal; } h3 { font-size: 1em; margin-top: 1.6em; }
.wide { overflow-x: auto; } .wide td { overflow-wrap: normal; } thead th { font-weight: 600; }
.gallery { display: flex; flex-wrap: wrap; gap: 1em 1.2em; }
.crops { display: flex; flex-wrap: wrap; gap: 4px; }
.crops div { width: 106px; font-size: .75em; line-height: 1.25; }
.gallery figcaption { color: inherit; font-weight: 600; width: 0; min-width: 100%; }
.key { display: inline-block; }
"""


def write_page(path: Path, title: str, parts: Iterable[str]) -> None:
    """`title` is text, and the `parts` are HTML."""
    title = escape(title)
    head = (
        f'<!doctype html>\n<html lang="en"><meta charset="utf-8"><title>{title}</title>\n'
        f'<meta name="viewport" content="width=device-width"><style>{_STYLE}</style>'
        f"<h1>{title}</h1>"
    )
    with atomic_write(path) as temporary:
        temporary.write_text("\n".join([head, *parts, "</html>\n"]), "utf-8", errors="replace")


def warning(text: str) -> str:
    return f'<p class="warning">{escape(text)}</p>'


def key(colour: str, text: str) -> str:
    """A swatch, and what it stands for."""
    return f'<span class="key"><span style="color:{colour}">■</span> {escape(text)}</span>'


def table(rows: Iterable[tuple[str, object]]) -> str:
    cells = (f"<tr><th>{escape(k)}</th><td>{escape(str(v))}</td></tr>" for k, v in rows)
    return f"<table>{''.join(cells)}</table>"


def wide_table(header: Sequence[str], rows: Iterable[Iterable[object]]) -> str:
    def line(tag: str, values: Iterable[object]) -> str:
        return f"<tr>{''.join(f'<{tag}>{escape(str(value))}</{tag}>' for value in values)}</tr>"

    body = "".join(line("td", row) for row in rows)
    return f'<div class="wide"><table><thead>{line("th", header)}</thead>{body}</table></div>'


def gallery(entries: Iterable[tuple[str, Sequence[Crop]]]) -> str:
    """Each entry is a caption, and the crops that go side by side above it."""
    figures = (
        f'<figure><figcaption>{escape(caption)}</figcaption><div class="crops">'
        f"{''.join(map(_crop, crops))}</div></figure>"
        for caption, crops in entries
    )
    return f'<div class="gallery">{"".join(figures)}</div>'


def _crop(crop: Crop) -> str:
    shapes = {
        cell: f'<polygon points="{" ".join(f"{x:.0f},{y:.0f}" for y, x in 400 * outline)}"/>'
        for cell, outline in crop.outlines.items()
    }
    own = shapes.pop(crop.cell, f'<circle cx="200" cy="200" r="{400 * crop.ring:.0f}"/>')
    dashes = "" if crop.found else ' stroke-dasharray="12 12"'
    return (
        f'<div><svg viewBox="0 0 400 400" role="img" fill="none"><image width="400" height="400" '
        f'href="{_encoded(crop.pixels)}"/><g stroke="#bbb" stroke-width="2.5">'
        f'{"".join(shapes.values())}</g><g stroke="{VERDICT_COLOURS[crop.verdict]}" '
        f'stroke-width="6"{dashes}>{own}</g></svg>'
        f"{escape(crop.title)}<br>{escape(crop.note)}</div>"
    )


def _encoded(pixels: Array) -> str:
    encoded = io.BytesIO()
    Picture.fromarray(pixels).save(encoded, "JPEG", quality=90, subsampling=0)
    return f"data:image/jpeg;base64,{base64.b64encode(encoded.getvalue()).decode()}"


def dots(points: Array, radius_um: float, colour: str) -> str:
    circles = "".join(f'<circle cx="{x:.1f}" cy="{y:.1f}" r="{radius_um:.2f}"/>' for y, x in points)
    return f'<g fill="{colour}">{circles}</g>'


def picture(grid: Grid, pixels: Array, caption: str, marks: str = "", sized: bool = True) -> str:
    """A figure in µm, with a scale bar if `sized`. `caption` is HTML, and `marks` are SVG."""
    (top, left), (height, width) = grid.bounds[0] - np.divide(grid.spacing, 2), grid.size_um
    box = f'x="{left:g}" y="{top:g}" width="{width:g}" height="{height:g}"'
    bar_um = bar_length_um(width)
    x, y = left + 0.04 * width, top + height - 0.04 * width
    bar = (
        f'<g fill="#fff"><rect x="{x:g}" y="{y:g}" width="{bar_um:g}" height="{width / 100:g}"/>'
        f'<text x="{x:g}" y="{y - width / 80:g}" font-size="{width / 24:g}">{bar_um:g} µm</text>'
        "</g>"
    )
    return (
        f'<figure><svg viewBox="{left:g} {top:g} {width:g} {height:g}" role="img"><image {box} '
        f'href="{_encoded(pixels)}"/>{marks}{bar * sized}'
        f"</svg><figcaption>{caption}</figcaption></figure>"
    )
