"""`neuroreg map-points` and `neuroreg warp`: using a saved registration."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from .console import command, say

Result = Annotated[Path, Argument(metavar="DIR", help="A folder written by `neuroreg register`.")]
Inverse = Annotated[bool, Option("--inverse", help="Go from the fixed image to the moving one.")]


def map_points(
    folder: Result,
    points: Annotated[Path, Argument(help="A CSV table with columns (z,) y, x in pixels.")],
    out: Annotated[Path, Option(help="The CSV file to write.")],
    inverse: Inverse = False,
) -> None:
    """Carry a table of points from the moving image to the fixed one."""
    with command() as progress:
        from ..storage import load_registration
        from ..warping import map_point_file

        count = map_point_file(load_registration(folder), points, out, inverse, progress)
    say(f"Wrote {count} points to {out}.")


def warp(
    folder: Result,
    image: Annotated[Path, Argument(help="An image with the pixels of the moving one.")],
    out: Annotated[Path, Option(help="The .ome.tif, .tif or .png file to write.")],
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
    """
    with command() as progress:
        from ..storage import load_registration
        from ..warping import warp_file

        warp_file(load_registration(folder), image, out, inverse, labels, reach_um, progress)
    say(f"Wrote {out}.")
