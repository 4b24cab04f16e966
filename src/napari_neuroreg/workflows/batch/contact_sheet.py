"""One page with a picture and the figures of every site. It loads nothing and runs no script."""

import base64
import io
from collections import Counter
from html import escape
from pathlib import Path
from urllib.parse import quote

from PIL import Image as Picture

from ...io.writing.atomic import atomic_write
from ...model import Progress
from ...result.files.storage import CANDIDATE_FILES, OVERLAY_FILE
from .state import SiteResult, Status

_THUMBNAIL_PX = 420
_WORDS: dict[Status, str] = {"failed": "failed", "no_match": "no match", "pending": "not run"}
_STYLE = """
body { font: 14px/1.45 system-ui, sans-serif; color: #1c1c1c; margin: 1.5em; }
main { display: grid; grid-template-columns: repeat(auto-fill, minmax(20em, 1fr)); gap: 1.4em; }
article { border-top: 5px solid #d55e00; overflow-wrap: anywhere; break-inside: avoid; }
article.registered { border-color: #0072b2; }
article.partial, article.doubtful { border-color: #e69f00; }
h2 { font-size: 1.1em; margin: .4em 0; } p { margin: .4em 0; } img { width: 100%; }
.files { color: #555; } .warning { border-left: 3px solid #e69f00; padding-left: .5em; }
"""


def describe(result: SiteResult) -> str:
    """Describe a site's outcome in one line."""
    if result.status != "registered":
        return f"Failed: {result.message}" if result.status == "failed" else result.message
    error = "unknown" if result.error_um is None else f"{result.error_um:.2f} µm"
    line = f"Registered with {result.matches} matches; error {error}."
    if result.grade is None or result.trusted_fraction is None:
        return line
    return f"{line} Grade: {result.grade}; {result.trusted_fraction:.0%} of the field is trusted."


def tally(results: list[SiteResult]) -> str:
    """Count the sites of each status and grade, in a sentence or two."""
    counts = Counter(result.status for result in results)
    others = "".join(
        f", {counts[status]} {word}" for status, word in _WORDS.items() if counts[status]
    )
    grades = Counter(result.grade for result in results)
    lesser = ", ".join(f"{grades[word]} {word}" for word in ("partial", "doubtful") if grades[word])
    line = f"{counts['registered']} of {len(results)} sites registered{others}."
    return f"{line} Of the registered ones: {lesser}." if lesser else line


def write_contact_sheet(
    path: Path, folder: Path, results: list[SiteResult], progress: Progress
) -> None:
    """Write the page. Its links to the full-size overlays start from the batch's `folder`."""
    title = escape(folder.absolute().name)
    parts = [
        f'<!doctype html>\n<html lang="en"><meta charset="utf-8"><title>{title}</title>',
        f'<meta name="viewport" content="width=device-width"><style>{_STYLE}</style>',
        f"<h1>{title}</h1><p>{tally(results)} The worst come first. In vivo is green and ex vivo "
        "magenta, so what agrees is white.</p><main>",
        *(_card(result, folder) for result in progress.each(results)),
        "</main></html>\n",
    ]
    with atomic_write(path) as temporary:
        temporary.write_text("\n".join(parts), encoding="utf-8", errors="replace")


def _card(result: SiteResult, folder: Path) -> str:
    picture = ""
    if result.status == "registered":
        picture = _picture(result.folder / OVERLAY_FILE, folder)
    elif result.status == "no_match":
        files = (result.folder / name for name in CANDIDATE_FILES)
        links = [f'<a href="{_link(f, folder)}">{f.stem}</a>' for f in files if f.exists()]
        picture = f"<p>Unconfirmed places: {', '.join(links)}</p>" * bool(links)
    warnings = "".join(f'<p class="warning">{escape(text)}</p>' for text in result.warnings)
    kind = escape(" ".join(filter(None, (result.status, result.grade))))
    return (
        f'<article class="{kind}"><h2>{escape(result.name)}</h2>{picture}'
        f"<p><b>{escape(describe(result))}</b></p>{warnings}"
        f'<p class="files">{escape(f"{result.moving.name} in {result.fixed.name}")}</p></article>'
    )


def _link(file: Path, folder: Path) -> str:
    return quote(file.relative_to(folder).as_posix())


def _picture(overlay: Path, folder: Path) -> str:
    encoded = io.BytesIO()
    try:
        with Picture.open(overlay, formats=["PNG"]) as picture:
            picture.thumbnail((_THUMBNAIL_PX, _THUMBNAIL_PX))
            picture.convert("RGB").save(encoded, "JPEG", quality=85, subsampling=0)
    except OSError:
        return "<p>Its overlay is missing.</p>"
    source = f"data:image/jpeg;base64,{base64.b64encode(encoded.getvalue()).decode()}"
    return f'<a href="{_link(overlay, folder)}"><img alt="Overlay" src="{source}"></a>'
