"""The part of the HTML report on cells, and on where the warp can be trusted.

It counts the cells by verdict, gives the expected number of false pairs, and maps the trust. Its
galleries show the eight most doubtful pairs, and eight of the others.
"""

from collections.abc import Iterator

import numpy as np

from ...geometry.transforms import Affine
from ...methods.cells.odds import typical_radius_um
from ...model import Array
from ...model.identities import Identities
from ..core.result import Result
from ..views.cell_crops import VERDICT_COLOURS, WIDTH_RADII, Crop, crop_pixels, crop_points
from ..views.comparison import Comparison
from ..views.planes import THICKNESS_UM
from .html_parts import dots, gallery, key, picture, table

#: Pairs in each of the two galleries.
_SHOWN = 8
_MEANINGS = {
    "paired": "Paired with an ex-vivo cell",
    "unsure": "Unsure",
    "absent": "Absent ex vivo",
    "unknown": "Unknown: outside the trusted or the imaged part",
}
#: The trust is asked for at every so many pixels of the picture, along each side.
_TRUST_SAMPLES = 100
_UNTRUSTED_TINT = (110, 70, 0)


def cells_section(registration: Result, comparison: Comparison) -> Iterator[str]:
    """The map of trust, and where there are cells, their counts and galleries."""
    cells, quality = registration.cells, registration.quality
    rows: list[tuple[str, object]] = [
        ("Grade", quality.grade),
        ("Trusted share of the field", f"{quality.trusted_fraction:.0%}"),
    ]
    if quality.vouched_fraction:
        rows.append(("Trusted only on a check by eye", f"{quality.vouched_fraction:.0%}"))
    if cells is not None:
        rows.append(("In-vivo cells", len(cells)))
        rows += [(text, (cells.verdict == name).sum()) for name, text in _MEANINGS.items()]
        false = f"{cells.expected_false_pairs:.1f} of the {cells.paired.sum()} with a partner"
        rows.append(("Expected false pairs", false))
    title = "Trust" if cells is None else "Cells and trust"
    trust = _trust_map(registration, comparison)
    yield f'<h2>{title}</h2><div class="figures beside">{trust}<div>{table(rows)}</div></div>'
    if cells is None or not cells.paired.any():
        return
    order = np.argsort(cells.probability, kind="stable")
    order = order[cells.paired[order]]
    doubtful, rest = order[:_SHOWN], order[_SHOWN:]
    width_um = WIDTH_RADII * typical_radius_um(cells.moving)
    yield (
        f"<h3>The most doubtful pairs</h3><p>Each crop is {width_um:.0f} µm of the living tissue "
        "wide, and the ex-vivo one is turned to match.</p>"
    )
    yield gallery(_pairs(registration, cells, doubtful))
    if len(rest):
        even = np.unique(np.linspace(0, len(rest) - 1, _SHOWN).astype(int))
        yield "<h3>The other pairs, sampled evenly by probability</h3>"
        yield gallery(_pairs(registration, cells, rest[even]))


def _trust_map(registration: Result, comparison: Comparison) -> str:
    grid, quality, cells = comparison.grid, registration.quality, registration.cells
    step = max(max(grid.shape) // _TRUST_SAMPLES, 1)
    trusted = quality.trusted(comparison.in_moving(grid.points()[::step, ::step]))
    y, x = np.indices(grid.shape, sparse=True)
    grey = comparison.picture("moving") // 2
    pixels = np.where(
        trusted[y // step, x // step, None], grey, grey + np.array(_UNTRUSTED_TINT, np.uint8)
    )
    caption = "The map of trust. " + key(
        f"rgb{_UNTRUSTED_TINT}", f"The expected error is over {quality.trust_limit_um:.0f} µm."
    )
    outlines = [region.corners[:, -2:] for region in quality.trust.checked]
    caption += " A person vouched for what is outlined in white." * bool(outlines)
    marks = "".join(
        f'<polygon fill="none" stroke="#fff" stroke-width="{grid.size_um.max() / 300:.2f}" '
        f'points="{" ".join(f"{x:.1f},{y:.1f}" for y, x in outline)}"/>'
        for outline in outlines
    )
    if cells is not None:
        centres, radius_um = cells.moving.centres, 0.5 * typical_radius_um(cells.moving)
        shown = np.ones(len(cells), bool)
        if comparison.depth_um is not None:
            shown = np.abs(centres[:, 0] - comparison.depth_um) <= THICKNESS_UM
        for name in _MEANINGS:
            marks += dots(
                centres[shown & (cells.verdict == name), -2:], radius_um, VERDICT_COLOURS[name]
            )
        caption += " Cells: " + " ".join(key(VERDICT_COLOURS[name], name) for name in _MEANINGS)
    return picture(grid, pixels, caption, marks, sized=registration.sized)


def _pairs(
    registration: Result, cells: Identities, rows: Array
) -> Iterator[tuple[str, list[Crop]]]:
    source = registration.quality.smoother.source
    turn = Affine.fit(source, registration.planar(source)).linear
    axes, radius_um = np.eye(len(turn))[:, -2:], typical_radius_um(cells.moving)
    others, verdicts = registration.flatten(cells.fixed_centres[rows]), cells.verdict
    for row, other in zip(rows, others, strict=True):
        sides = (
            (registration.moving, cells.moving.centres[row], axes, "in vivo", row),
            (registration.fixed, other, turn @ axes, "ex vivo", cells.partner[row]),
        )
        crops = [
            Crop(
                crop_pixels(side.image, crop_points(centre, along, radius_um)),
                title,
                f"cell {side.cell_name(own)}",
                verdicts[row],
                found=True,
            )
            for side, centre, along, title, own in sides
        ]
        said = (
            "Confirmed by hand"
            if cells.decided[row]
            else f"Probability {cells.probability[row]:.3f}"
        )
        yield said, crops
