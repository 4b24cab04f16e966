"""The part of the HTML report on several planes or sections: a row for each, with its grade."""

from collections.abc import Iterator

from ...model import ROLES
from ..core.part_grades import PartGrade
from ..core.result import Result
from ..views.comparison import compare
from .html_parts import picture, wide_table

_HEADER = ("Depth (µm)", "Grade", "Trusted", "Matches", "In-vivo cells", "Paired")
#: Of more planes than this, an even sample is shown.
_SHOWN = 12


def parts_section(registration: Result) -> Iterator[str]:
    """Yield a table for each side that has parts, and the overlays of the recorded planes."""
    for role in ROLES:
        if name := getattr(registration, role).part_name.capitalize():
            rows = map(_row, registration.part_grades(role))
            yield f"<h2>{name}s of the {role} side</h2>{wide_table((name, *_HEADER), rows)}"
        if role == "moving" and (planes := registration.moving.parts):
            figures = []
            for plane in planes[:: -(-len(planes) // _SHOWN)]:
                shown = compare(registration, depth_um=plane.depth_um)
                figures.append(
                    picture(
                        shown.grid,
                        shown.picture(),
                        f"Plane {plane.number}.",
                        sized=registration.sized,
                    )
                )
            yield f'<div class="figures">{"".join(figures)}</div>'


def _row(graded: PartGrade) -> tuple[object, ...]:
    part, share = graded.part, graded.trusted_fraction
    depth = f"{part.depth_um:.0f}" if part.found else ""
    trusted = "" if share is None else f"{share:.0%}"
    return part.number, depth, graded.grade, trusted, graded.matches, graded.cells, graded.paired
