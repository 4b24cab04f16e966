"""How a result shows itself in a notebook."""

from collections.abc import Iterable
from html import escape
from typing import Any

from ...model import Array, Grid
from ...model.identities import VERDICTS
from ..core.result import Result
from .html_parts import picture, table

_OVERLAY_KEY = "Moving in green, fixed in magenta."


def summary_html(
    title: str, facts: Iterable[tuple[str, object]], warnings: Iterable[str], figure: str
) -> str:
    """Lay out a few facts beside a picture. `figure` is HTML, and the rest is text."""
    notes = "".join(f"<p>⚠ {escape(text)}</p>" for text in warnings)
    return (
        f'<div style="display:flex;flex-wrap:wrap;gap:1em"><div style="width:22em">{figure}</div>'
        f'<div style="flex:1;min-width:20em"><b>{escape(title)}</b>{table(facts)}{notes}</div>'
        "</div>"
    )


def result_html(result: Result, overlay: tuple[Grid, Array] | None) -> str:
    facts: dict[str, object] = {"Grade": "none, as too few matches count for a warp"}
    if result.fitted:
        facts = {"Grade": result.quality.grade, "Verdict": result.quality.verdict}
        if (cells := result.cells) is not None:
            facts["Cells"] = ", ".join(f"{(cells.verdict == v).sum()} {v}" for v in VERDICTS)
    figure = picture(*overlay, _OVERLAY_KEY, sized=result.sized) if overlay else ""
    title = f"{result.moving.name} to {result.fixed.name}"
    return summary_html(title, facts.items(), result.warnings, figure)


def plot_overlay(grid: Grid, pixels: Array, ax: Any) -> Any:
    """Show (y, x, 3) pixels on matplotlib axes in µm, and return the axes."""
    if ax is None:
        from matplotlib import pyplot

        ax = pyplot.subplots()[1]
    half = grid.spacing[0] / 2
    (top, left), (bottom, right) = grid.bounds
    ax.imshow(pixels, extent=(left - half, right + half, bottom + half, top - half))
    ax.set(xlabel="x (µm)", ylabel="y (µm)", title=_OVERLAY_KEY)
    return ax
