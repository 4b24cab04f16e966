"""`neuroreg map-points` and `neuroreg warp`: using a saved registration."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Argument, Option

from .console import command, refuse_given, say
from .options import OverwriteFile

if TYPE_CHECKING:
    from ..model import Progress
    from ..workflows.study.carrying import Route

Result = Annotated[
    Path, Argument(metavar="DIR", help="A folder written by `neuroreg register` or `link`.")
]
From = Annotated[
    str | None, Option("--from", metavar="NAME", help="In a linked study: the dataset to start in.")
]
To = Annotated[
    str | None, Option("--to", metavar="NAME", help="In a linked study: the dataset to end in.")
]
Inverse = Annotated[bool, Option("--inverse", help="Go from the fixed image to the moving one.")]


def map_points(
    folder: Result,
    points: Annotated[
        Path,
        Argument(help="A CSV table with columns (z,) y, x in pixels, or an SWC tracing in µm."),
    ],
    out: Annotated[Path, Option(help="The CSV or SWC file to write.")],
    inverse: Inverse = False,
    source: From = None,
    target: To = None,
    overwrite: OverwriteFile = False,
) -> None:
    """Map a table of points, or a tracing, from the moving image to the fixed one.

    Rows keep their order, and other columns are kept. Points outside the field are mapped too, with
    a warning. From a volume, --inverse gives the nearest point of the plane.

    A tracing's radii follow the tissue's overall change of size. For a plane in a volume, its z in
    vivo is the signed distance from that plane, so the tree keeps its shape. Between two planes z
    stays as it is, and for a stack it is warped like y and x.

    In a series of sections, a point is a pixel of the section that the column `section` names.

    Between two brains, points are array indices, and z is the array's first axis.

    In a linked study, it maps points between any two datasets, and adds their expected error.
    """
    with command() as progress:
        from ..api import Registration
        from ..io.protection.named import named_output
        from ..model import InputError
        from ..result.apply.warping import map_point_file
        from ..tracing.mapping import map_swc_file
        from ..tracing.swc import is_swc

        if route := _route(folder, source, target, points, out, progress, inverse=inverse or None):
            if is_swc(points):
                raise InputError(f"{points} is a tracing. Map it through one result at a time.")
            with named_output(out, overwrite) as staged:
                count = route.map_file(points, staged, progress)
        else:
            map_file = map_swc_file if is_swc(points) else map_point_file
            registration = Registration.load(folder)
            count = map_file(registration, points, out, inverse, progress, overwrite=overwrite)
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
    crop: Annotated[
        bool, Option("--crop", help="Write only the box around the field, and record its offset.")
    ] = False,
    source: From = None,
    target: To = None,
    overwrite: OverwriteFile = False,
) -> None:
    """Warp an image, movie or label image onto the other side's pixels.

    Every channel and frame is warped, one at a time, so a long movie needs no more memory than a
    short one. Outside the field the result is 0. With --crop, the OME-TIFF records the box's offset
    in µm as the position of each plane.

    Given the fixed volume, this shows it as the two-photon microscope saw it: the mean over the
    slab. The moving image goes onto the slab's pixels. Between a stack and a volume, either goes
    onto the other at full resolution. In a linked study, it warps between any two datasets.

    For a series of sections, give their folder, or one with other images of them. They go onto the
    in-vivo pixels.

    Between two brains, it takes and writes NIfTI or MGZ volumes, GIFTI or FreeSurfer meshes, and
    labels or measures on the vertices of the registered surfaces. A volume may have frames, and
    other voxels than the registered one. A mesh, such as lh.pial, follows the volume's warp. Labels
    and measures (.annot, .gii or .curv) follow the sphere's warp onto the other mesh.
    """
    with command() as progress:
        from ..api import BrainRegistration, Registration
        from ..brains.result.warping import warp_brain_file
        from ..model import InputError
        from ..result.apply.warping import warp_file, write_warped
        from ..tracing.swc import is_swc

        if is_swc(image):
            raise InputError(
                f"{image} is a tracing, not an image. Map it with `neuroreg map-points`."
            )
        unused = {"inverse": inverse or None, "reach_um": reach_um}
        if route := _route(folder, source, target, image, out, progress, **unused):
            with progress.step("warp"):
                warped = route.warp(image, labels, crop, progress)
                offset = write_warped(out, *warped, progress, overwrite)
        elif isinstance(result := Registration.load(folder), BrainRegistration):
            if crop:
                raise InputError("--crop is for a field; a brain is warped whole. Leave it out.")
            warp_brain_file(result, image, out, inverse, labels, reach_um, progress, overwrite)
        else:
            offset = warp_file(
                result, image, out, inverse, labels, reach_um, progress, crop, overwrite=overwrite
            )
    say(f"Wrote {out}.")
    if crop:
        first = ", ".join(
            f"{axis} {at}" for axis, at in zip("zyx"[-len(offset) :], offset, strict=True)
        )
        say(f"It starts at pixel {first} of the whole image.")


def _route(
    folder: Path,
    source: str | None,
    target: str | None,
    reads: Path,
    out: Path,
    progress: "Progress",
    **unused: object,
) -> "Route | None":
    """The chain of registrations between two datasets of a study, or None for a single result.

    `unused` are the options that apply only to a single result.
    """
    from ..model import InputError
    from ..workflows.study.saved import is_study

    if not is_study(folder):
        refuse_given(f"{folder}, which is no linked study", **{"from": source, "to": target})
        return None
    from ..workflows.study.carrying import Route
    from ..workflows.study.folder import allow_output, open_study

    refuse_given("a linked study", **unused)
    study = open_study(folder, progress)
    if source is None or target is None:
        names = ", ".join(dataset.name for dataset in study.network.datasets)
        raise InputError(f"{folder} is a linked study. Give --from and --to, from: {names}.")
    allow_output(study, out, reads)
    for loop in study.gathered.loops:
        progress.warn(loop.message)
    return Route.between(study.network, source, target)
