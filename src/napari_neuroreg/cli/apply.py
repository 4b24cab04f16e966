"""`neuroreg map-points` and `neuroreg warp`: using a saved registration."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from .console import command, say

Result = Annotated[Path, Argument(metavar="DIR", help="A folder written by `neuroreg register`.")]
Inverse = Annotated[bool, Option("--inverse", help="Go from the fixed image to the moving one.")]


def map_points(
    folder: Result,
    points: Annotated[
        Path,
        Argument(help="A CSV table with columns (z,) y, x in pixels, or an SWC tracing in µm."),
    ],
    out: Annotated[Path, Option(help="The CSV or SWC file to write.")],
    inverse: Inverse = False,
) -> None:
    """Carry a table of points, or a tracing, from the moving image to the fixed one."""
    with command() as progress:
        from ..io.exchange.swc import is_swc
        from ..result.apply.arbor_mapping import map_swc_file
        from ..result.apply.warping import map_point_file
        from ..result.registration import Registration

        map_file = map_swc_file if is_swc(points) else map_point_file
        count = map_file(Registration.load(folder), points, out, inverse, progress)
    say(f"Wrote {count} points to {out}.")


def warp(
    folder: Result,
    image: Annotated[Path, Argument(help="An image with the pixels of the moving one.")],
    out: Annotated[
        Path, Option(help="The file to write: .ome.tif, .tif or .png; for brains, see above.")
    ],
    inverse: Inverse = False,
    labels: Annotated[bool, Option("--labels", help="Keep values exact; do not blend.")] = False,
    reach_um: Annotated[
        float | None,
        Option(
            help="For a volume: give a stack that reaches this far to either side of the plane."
        ),
    ] = None,
) -> None:
    """Warp an image, movie or label image onto the other side's pixels.

    Given the fixed volume, this shows it as the two-photon microscope saw it.

    Between two brains, it takes and writes NIfTI or MGZ volumes, GIFTI or FreeSurfer meshes, and
    labels or measures on the vertices of the registered surfaces.
    """
    with command() as progress:
        from ..result.apply.warping import warp_file
        from ..result.registration import Registration

        warp_file(Registration.load(folder), image, out, inverse, labels, reach_um, progress)
    say(f"Wrote {out}.")
