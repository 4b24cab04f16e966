"""One HTML file with the pictures, figures and settings that a methods section needs."""

from collections.abc import Iterable
from dataclasses import asdict
from html import escape
from importlib.metadata import version
from pathlib import Path

import numpy as np

from ...geometry.transforms.smoothing import NEIGHBOURHOOD_UM
from ...model import Progress, Side, State
from ...model.parts import lost_sections, named_sections
from ..core.result import Result
from ..views import diagnostics
from ..views.comparison import Comparison, compare
from .html_parts import dots, picture, table, warning, write_page
from .report_cells import cells_section
from .report_parts import parts_section

#: Viridis, at five even steps.
_ERROR_COLOURS = np.array(
    [(68, 1, 84), (59, 82, 139), (33, 145, 140), (94, 201, 98), (253, 231, 37)]
)
_METHODS = {
    "learned": "by a learned feature matcher",
    "correlation": "by local cross-correlation",
    "cells": "from the positions and shapes of cells",
    "rotation-set": "from the Maximum Rotation Set of the cells (Chen et al.), grown to their "
    "neighbours and, between two images, refined by phase correlation",
    "manual": "by hand",
}
_WARPS = {
    "tps": "A thin-plate spline, its stiffness chosen by cross-validation,",
    "affine": "An affine map",
    "diffeomorphic": "A diffeomorphism, the flow of a stationary velocity field,",
}


def write_report(path: Path, registration: Result, progress: Progress) -> None:
    """Raises `FitError` where there is no warp. The page loads nothing and runs no script."""
    quality = registration.quality
    title = f"{registration.moving.name} registered to {registration.fixed.name}"
    warnings = [text for text in registration.warnings if text != quality.verdict]
    settings = {k: v for k, v in asdict(registration.settings).items() if v is not None}
    comparison = compare(registration)
    parts = [
        f'<p class="verdict">{escape(quality.verdict)}</p>',
        *map(warning, warnings),
        f'<div class="figures">{"".join(_figures(registration, comparison, progress))}</div>',
        *parts_section(registration),
        *cells_section(registration, comparison),
        f"<h2>For a methods section</h2><p>{escape(_methods(registration))}</p>",
        f"<h2>Figures</h2>{table(_numbers(registration))}",
        f"<h2>Inputs</h2>{table(_inputs(registration))}",
        f"<h2>Settings</h2>{table(settings.items())}",
    ]
    write_page(path, title, parts)


def _methods(registration: Result) -> str:
    matches, quality, slab = registration.matches, registration.quality, registration.slab
    sentences = [
        "The in-vivo image was registered to the ex-vivo data with napari-neuroreg "
        f"{version('napari-neuroreg')}."
    ]
    if slab is not None:
        sentences.append(
            f"The volume was averaged over {slab.thickness_um:.0f} µm around the surface on which "
            "the imaged plane was found."
        )
    if planes := registration.moving.parts:
        depths = ", ".join(f"{plane.depth_um:g}" for plane in planes)
        sentences.append(f"Its {len(planes)} planes, at depths of {depths} µm, shared one warp.")
    if registration.fixed.part_name == "section":
        sentences.append(_series(registration.fixed))
    how = "by hand" if matches.manual.all() else _METHODS.get(registration.method, "automatically")
    sentences.append(f"Corresponding points were found {how}.")
    if matches.decided.any() and not matches.manual.all():
        accepted = (matches.state == State.ACCEPTED) & ~matches.manual
        sentences.append(
            f"In review, {accepted.sum()} were accepted, {(matches.state == State.REJECTED).sum()} "
            f"were rejected and {(matches.manual & matches.kept).sum()} were placed by hand."
        )
    warp = _WARPS.get(registration.settings.transform, "A smooth map")
    sentences.append(f"{warp} was fitted to {matches.kept.sum()} pairs of points.")
    if quality.error_um is not None:
        spline = "of a spline through them " * (registration.settings.transform == "diffeomorphic")
        sentences.append(
            f"The median error {spline}was {quality.error_um:.2f} µm, measured at matches that "
            f"were held out of the fit together with all others within {NEIGHBOURHOOD_UM:.0f} µm."
        )
    if quality.vouched_fraction:
        sentences.append(
            f"In {quality.vouched_fraction:.0%} of the field, the warp could not be confirmed "
            "automatically, and was accepted after a person had checked it by eye."
        )
    if (cells := registration.cells) is not None:
        sentences.append(
            f"Of {len(cells)} in-vivo cells, {cells.paired.sum()} were paired with an ex-vivo "
            f"cell, and {cells.expected_false_pairs:.1f} of those pairs are expected to be false."
        )
    return " ".join(sentences)


def _series(side: Side) -> str:
    placed, lost = sum(part.found for part in side.parts), lost_sections(side.parts)
    missed = {part.number for part in side.parts if not part.found}
    sentences = [f"Of {len(side.parts)} ex-vivo sections, {placed} were each given their own pose."]
    sentences += [f"No place was found for {named_sections(missed)}."] * bool(missed)
    sentences += [f"The series lacks {named_sections(lost)}."] * bool(lost)
    return " ".join(sentences)


def _numbers(registration: Result) -> Iterable[tuple[str, object]]:
    quality, pose = registration.quality, registration.pose
    if quality.error_um is not None:
        yield "Held-out error, median", f"{quality.error_um:.2f} µm"
        yield "Held-out error, 90th percentile", f"{np.percentile(quality.held_out_um, 90):.2f} µm"
    yield "Residual of the fit, median", f"{np.median(quality.residuals_um):.2f} µm"
    for state in State:
        yield f"Matches {state.value}", (registration.matches.state == state).sum()
    yield "Field near a match", f"{quality.coverage:.0%}"
    yield "Field folded", f"{quality.folded_fraction:.1%}"
    yield "Method", registration.method
    if registration.device:
        yield "Device", registration.device
    if pose is not None:
        yield "Significance of the placement", f"{pose.significance:.1f}"
        yield "Rotation", f"{pose.rotation_deg:.1f}°{', after mirroring' * pose.mirrored}"
        yield "Size ex vivo over size in vivo", f"{pose.scale:.3f}"
        if registration.kind.has_tilt:
            yield "Tilt", f"{pose.tilt_deg:.1f}°"


def _inputs(registration: Result) -> Iterable[tuple[str, object]]:
    def describe(side: Side) -> str:
        grid = side.parts[0].grid if side.part_name == "section" else side.grid
        shape = " × ".join(map(str, grid.shape))
        shape = f"{len(side.parts)} sections in" if side.part_name == "section" else shape
        spacing = " × ".join(f"{size:.4g}" for size in grid.spacing)
        channel = "" if side.channel is None else f", channel {side.channel}"
        if side.part_name == "plane":
            shape = f"{len(side.parts)} planes of {shape.partition(' × ')[2]}"
            spacing = spacing.partition(" × ")[2]
        return f"{side.name}: {shape} pixels of {spacing} µm{channel}"

    yield "In vivo (moving)", describe(registration.moving)
    yield "Ex vivo (fixed)", describe(registration.fixed)


def _figures(registration: Result, comparison: Comparison, progress: Progress) -> Iterable[str]:
    grid, quality = comparison.grid, registration.quality
    progress.update(0.3)
    depth = "" if comparison.depth_um is None else f" at a depth of {comparison.depth_um:.0f} µm"
    yield picture(
        grid,
        comparison.picture("moving"),
        f"In vivo{depth}, with haze removed and brightness evened.",
        sized=registration.sized,
    )
    yield picture(
        grid,
        comparison.picture("fixed"),
        "Ex vivo likewise, warped to the in-vivo frame.",
        sized=registration.sized,
    )
    yield picture(
        grid,
        comparison.picture(),
        "In vivo in green, ex vivo in magenta.",
        sized=registration.sized,
    )
    progress.update(0.6)
    pen = grid.size_um.max() / 400
    lines = "".join(
        f'<polyline points="{" ".join(f"{x:.1f},{y:.1f}" for y, x in line)}"/>'
        for line in diagnostics.deformation_grid(quality, comparison)
    )
    marks = (
        f'<g fill="none" stroke="#fff" stroke-width="{pen:.2f}">{lines}</g>'
        + dots(comparison.on_plane(quality.smoother.source), 1.6 * pen, "#56b4e9")
        + dots(diagnostics.fold_points(quality, comparison), 3 * pen, "#e69f00")
    )
    caption = "The matches (blue), the bend beyond an affine map (grid) and any folds (orange)."
    yield picture(grid, comparison.picture("moving") // 2, caption, marks, sized=registration.sized)
    if quality.error_um is not None:
        yield _error_figure(registration, comparison)
    yield _histogram(diagnostics.residual_histogram(quality))


def _error_figure(registration: Result, comparison: Comparison) -> str:
    errors = diagnostics.error_map(registration.quality, comparison)
    limit_um = diagnostics.error_limit_um(errors)
    steps = np.linspace(0, limit_um, len(_ERROR_COLOURS))
    colours = np.stack([np.interp(errors.data, steps, part) for part in _ERROR_COLOURS.T], axis=-1)
    stops = ",".join(f"rgb({r},{g},{b})" for r, g, b in _ERROR_COLOURS)
    key = f'<span style="padding:0 3em;background:linear-gradient(to right,{stops})"></span>'
    caption = f"Expected error: 0 {key} {limit_um:g} µm."
    return picture(
        errors.grid, np.nan_to_num(colours).astype(np.uint8), caption, sized=registration.sized
    )


def _histogram(histogram: diagnostics.Histogram) -> str:
    width = 300 / len(histogram.counts)
    heights = 250 * histogram.counts / histogram.counts.max()
    bars = "".join(
        f'<rect x="{index * width:g}" y="{275 - height:g}" width="{width - 1:g}" '
        f'height="{height:g}"/>'
        for index, height in enumerate(heights)
    )
    return (
        f'<figure><svg viewBox="0 0 300 300" role="img" font-size="13"><g fill="#0072b2">{bars}</g>'
        f'<path d="M0 275H300" stroke="#444"/><text y="18">tallest bar: {histogram.counts.max()} '
        f'matches</text><text y="293">0</text><text x="300" y="293" text-anchor="end">≥ '
        f"{histogram.edges_um[-1]:g} µm</text></svg><figcaption>How far the warp passes from each "
        f"match; the median is {histogram.median_um:.2f} µm.</figcaption></figure>"
    )
