"""`neuroreg trace`."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Argument

from .console import command, option, refuse_given, say, warn
from .options import Overwrite

if TYPE_CHECKING:
    from ..model import Progress


def trace(
    source: Annotated[
        Path, Argument(metavar="VOLUME|DIR", help="A volume, or the folder of a registration.")
    ],
    out: Annotated[Path, option("PATH", "The SWC file; for a registration, a folder.")],
    start: Annotated[
        str | None,
        option("Z,Y,X", "A pixel on the cell, or up to 6 pixels off. Default: the brightest cell."),
    ] = None,
    spacing: Annotated[
        str | None, option("UM", "µm per pixel as z,y,x, such as 1,0.35,0.35. Default: the file's.")
    ] = None,
    channel: Annotated[int | None, option("N", "From 0.")] = None,
    cell: Annotated[
        list[str] | None, option("ID", "Of a registration, only this in-vivo cell; repeatable.")
    ] = None,
    volume: Annotated[
        Path | None,
        option("PATH", "A registration's fixed volume, if it has moved or only cells were given."),
    ] = None,
    reach_um: Annotated[
        float | None, option("UM", "How far from its start an arbor is followed. Default: 2000.")
    ] = None,
    model: Annotated[
        str | None, option("DIR", "A model from `train --network arbors`. Default: shipped.")
    ] = None,
    device: Annotated[str, option("NAME", "auto (default), cpu, cuda or mps.")] = "auto",
    overwrite: Overwrite = False,
) -> None:
    """Trace one neuron in a volume, or every matched cell of a registration, to SWC in µm.

    For a registration, arbors.csv lists each cell's length, branch points and warnings. A cell that
    cannot be traced gets a row with the reason; the exit status is 2 only if none can be.
    """
    shared: dict[str, Any] = {
        "channel": channel,
        "reach_um": reach_um,
        "model": model,
        "device": device,
        "overwrite": overwrite,
    }
    with command() as progress:
        from ..model.markers import REGISTRATION_FILE

        if source.name == REGISTRATION_FILE or (source / REGISTRATION_FILE).is_file():
            refuse_given("a registration", start=start, spacing=spacing)
            summary = _matched(source, out, progress, ids=cell, volume=volume, **shared)
        else:
            refuse_given("a single volume", cell=cell, volume=volume)
            summary = _single(source, out, progress, start=start, spacing=spacing, **shared)
    say(summary)


def _single(volume: Path, out: Path, progress: "Progress", overwrite: bool, **options: Any) -> str:
    from ..io.protection.gate import Gate
    from ..model import InputError
    from ..tracing.matched import is_traced_file
    from ..tracing.swc import is_swc, write_swc

    if not is_swc(out):
        raise InputError(
            f"{volume} is no registration's folder, so one neuron is traced, and --out must be a "
            f"file that ends in .swc, not {out}."
        )
    gate = Gate([volume], overwrite)
    gate.claim(out.parent, [out.name], is_traced_file)
    from ..tracing.single import trace as trace_one

    arbor = trace_one(volume, progress=progress, **options)
    with gate.replacing(out.parent, [out.name], is_traced_file, progress.warn) as new:
        write_swc(new.staging / out.name, arbor, [f"Traced in {volume.name}.", *progress.warnings])
    return f"Traced {arbor.length_um:.0f} µm with {len(arbor.branch_points)} branch points: {out}"


def _matched(result: Path, out: Path, progress: "Progress", **options: Any) -> str:
    from ..api import Registration
    from ..model import InputError
    from ..tracing.matched import trace_matched

    traced = trace_matched(Registration.load(result), out, progress, **options)
    if not traced.count:
        warn(tuple(progress.warnings))
        raise InputError(traced.summary)
    return traced.summary
