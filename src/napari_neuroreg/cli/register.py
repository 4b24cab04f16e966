"""`neuroreg register`."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Argument, Option

from .console import command, option, say, warn
from .options import Overwrite

if TYPE_CHECKING:
    from ..api import Registration

Likewise = Annotated[Path | None, option("PATH", "Likewise for the fixed brain.")]


def register(
    moving: Annotated[Path, Argument(help="The two-photon image, movie, stack or cell file.")],
    fixed: Annotated[Path, Argument(help="The ex-vivo image, volume or cell file.")],
    out: Annotated[Path, option("DIR", "The folder for the result.")],
    moving_spacing: Annotated[
        str | None,
        option(
            "UM",
            "µm per pixel, such as 0.91; y,x if pixels are not square, such as 1.69,1.3; z,y,x for "
            "a stack or several planes. Default: the file's.",
        ),
    ] = None,
    fixed_spacing: Annotated[
        str | None, option("UM", "Likewise; for a volume z,y,x, such as 2,0.65,0.65.")
    ] = None,
    moving_channel: Annotated[int | None, option("N", "From 0. Default: try each.")] = None,
    fixed_channel: Annotated[int | None, option("N", "From 0. Default: try each.")] = None,
    moving_scene: Annotated[
        int | None, option("N", "Which image of a file that holds several, from 0.")
    ] = None,
    fixed_scene: Annotated[int | None, option("N", "Likewise; `neuroreg info` lists them.")] = None,
    moving_cells: Annotated[
        Path | None, option("PATH", "Suite2p folder, _seg.npy, RoiSet.zip, labels or CSV.")
    ] = None,
    fixed_cells: Annotated[
        Path | None, option("PATH", "Likewise, or a folder of RoiSets. Default: detect them.")
    ] = None,
    soma_diameter_um: Annotated[
        float | None,
        option("UM", "Of a soma in the moving image, for search and detector. Default: estimated."),
    ] = None,
    method: Annotated[
        str | None, option("NAME", "auto (default), learned, correlation, cells or rotation-set.")
    ] = None,
    transform: Annotated[
        str | None, option("NAME", "tps (default), affine or diffeomorphic.")
    ] = None,
    moving_plane: Annotated[
        int | None, option("N", "Use only this plane of a recording with several, from 0.")
    ] = None,
    moving_depths: Annotated[
        str | None,
        option("UM,UM,…", "The depth of each recorded plane, where their steps are uneven."),
    ] = None,
    fixed_depths: Annotated[
        str | None, option("UM,UM,…", "Likewise, if FIXED is the planes of another day.")
    ] = None,
    section_um: Annotated[
        float | None,
        option(
            "UM",
            "FIXED is a series of separately mounted sections, this far apart: a table with a "
            "section column, or a folder with a file for each.",
        ),
    ] = None,
    projection: Annotated[
        str | None, option("NAME", "How a movie is reduced: mean (default), max or correlation.")
    ] = None,
    frames: Annotated[str | None, option("A:B", "The movie's frames to use. Default: all.")] = None,
    motion_correction: Annotated[
        bool, Option("--motion-correction", help="Align the movie's frames rigidly first.")
    ] = False,
    region: Annotated[
        str | None, option("BOX", "Search only these fixed pixels: (z0:z1,)y0:y1,x0:x1.")
    ] = None,
    region_um: Annotated[
        str | None, option("BOX", "The same in µm; for a table in µm, in its own coordinates.")
    ] = None,
    search_axis: Annotated[
        str | None, option("AXIS", "The volume's axis across the plane: z (default), y, x or any.")
    ] = None,
    normal: Annotated[
        str | None, option("Z,Y,X", "A rough normal of the plane, in place of --search-axis.")
    ] = None,
    max_tilt_deg: Annotated[
        float | None, option("DEG", "The largest tilt from that direction, up to 45. Default: 20.")
    ] = None,
    slab_thickness_um: Annotated[
        float | None, option("UM", "How much of the volume is projected. Default: what fits best.")
    ] = None,
    place: Annotated[
        int | None, option("N", "Which of several plausible places, from 0 for the best.")
    ] = None,
    candidate: Annotated[
        int | None, option("N", 'After "no match": go on from this unconfirmed placement, from 0.')
    ] = None,
    landmarks: Annotated[
        Path | None, option("FILE", "Start from pairs placed by hand, as BigWarp saves them.")
    ] = None,
    rotation_set_seconds: Annotated[
        float | None,
        option(
            "S",
            "Work for each proof of a stack's rotation set, in seconds of a laptop. It is counted "
            "in steps, so every computer gives the same answer. Default: 5.",
        ),
    ] = None,
    model: Annotated[
        str | None, option("DIR", "A model from `train` or `finetune`. Default: the shipped one.")
    ] = None,
    backbone: Annotated[
        str | None,
        option(
            "NAME",
            "Hub name or folder of the model's DINO, or none. The shipped model uses one only "
            "if you give facebook/dinov2-small.",
        ),
    ] = None,
    superpoint: Annotated[
        str | None,
        option("NAME", "Hub name or folder of the model's published SuperPoint, for transformers."),
    ] = None,
    device: Annotated[
        str | None, option("NAME", "auto (default), cpu, cuda, cuda:1 or mps.")
    ] = None,
    seed: Annotated[int | None, option("N", "Seeds every random choice. Default: 0.")] = None,
    moving_surface: Annotated[
        Path | None, option("PATH", "For a brain: its cortex as a GIFTI or FreeSurfer mesh.")
    ] = None,
    moving_sphere: Annotated[
        Path | None, option("PATH", "That mesh, inflated to a sphere.")
    ] = None,
    fixed_surface: Likewise = None,
    fixed_sphere: Likewise = None,
    moving_curvature: Annotated[
        Path | None, option("PATH", "Such as lh.curv. Default: computed from the mesh.")
    ] = None,
    fixed_curvature: Likewise = None,
    moving_depth: Annotated[
        Path | None, option("PATH", "Such as lh.sulc. Default: computed from the mesh.")
    ] = None,
    fixed_depth: Likewise = None,
    moving_labels: Annotated[
        Path | None, option("PATH", "Labels to align too: .annot, .label.gii or a label volume.")
    ] = None,
    fixed_labels: Likewise = None,
    overwrite: Overwrite = False,
) -> None:
    """Find a two-photon field in an ex-vivo image or volume, and fit the warp.

    By default a plane is matched by the learned method, or by cells if a side has no image, and a
    stack by rotation-set. On the CPU, the same inputs and --seed give the same result.

    Two NIfTI or MGZ volumes are registered as whole brains, with their surfaces if given. Options
    for cells, channels and pixel sizes are then refused.
    """
    options = {
        name: value for name, value in locals().items() if name not in ("moving", "fixed", "out")
    }
    register_files(moving, fixed, out, options)


def register_files(moving: Path, fixed: Path, out: Path, options: dict[str, Any]) -> None:
    """Register, save, and print the summary."""
    with command() as progress:
        from ..api import register_for
        from ..brains.brain import ANATOMY
        from ..model.options import settings_from_text

        keywords = "moving_cells", "fixed_cells", "landmarks", "candidate", *ANATOMY
        files = {name: options.pop(name, None) for name in keywords}
        overwrite = options.pop("overwrite", False)
        settings = settings_from_text(options)
        registration = register_for(moving, fixed, out, settings, progress, overwrite, **files)
    warn(registration.warnings)
    # The answer does not wait for the pictures.
    _summarise(registration)
    with command() as progress:
        registration = registration.save(out, progress, overwrite=overwrite)
    _name_files(registration, out)


def _name_files(registration: "Registration", out: Path) -> None:
    from ..result.files.storage import CELLS_FILE, OVERLAY_FILE

    if registration.cells is not None:
        say(f"  {'Table':8} {out / CELLS_FILE}")
    say(f"  {'Overlay':8} {out / OVERLAY_FILE}")


def _summarise(registration: "Registration") -> None:
    from ..methods.nets.devices import gpu_hint
    from ..model.identities import VERDICTS
    from ..result.core.decisions import decision_count

    matches, pose, slab = registration.matches, registration.pose, registration.slab
    assert pose is not None
    turn = f"{'mirrored, ' * pose.mirrored}turned {pose.rotation_deg:.0f}°, scale {pose.scale:.2f}"
    lines = {
        "Pose": f"{turn}; significance {pose.significance:.0f}",
        "Matches": f"{matches.kept.sum()} kept of {len(matches)} ({registration.method} method)",
    }
    if registration.is_brain:
        lines = {"Method": f"{registration.method}; significance {pose.significance:.0f}"}
    if found := registration.rotation_set:
        proof = "proved the largest" if found.proved else "not proved the largest in the time given"
        lines["Search"] = f"{found.pairs} of {found.candidates} candidate pairs agree; {proof}"
    if slab is not None:
        z, y, x = registration.report()["pose"]["centre_px"]
        lines["Place"] = (
            f"around pixel z {z:.0f}, y {y:.0f}, x {x:.0f}, tilted {pose.tilt_deg:.0f}°; "
            f"slab {slab.thickness_um:g} µm thick"
        )
    if (cells := registration.cells) is not None:
        counts = ", ".join(f"{(cells.verdict == word).sum()} {word}" for word in VERDICTS)
        lines["Cells"] = (
            f"{cells.paired.sum()} of {len(cells)} have a partner, of which "
            f"{cells.expected_false_pairs:.1f} are expected to be false; verdicts: {counts}"
        )
    for role in ("moving", "fixed"):
        by_grade: dict[str, list[str]] = {}
        for graded in registration.part_grades(role):
            by_grade.setdefault(graded.grade, []).append(str(graded.part.number))
        if by_grade:
            label = f"{getattr(registration, role).part_name.capitalize()}s"
            text = "; ".join(f"{grade}: {', '.join(own)}" for grade, own in by_grade.items())
            lines.setdefault(label, text)
    if count := decision_count(registration):
        lines["Review"] = f"{count} decisions of yours are part of this result"
    quality = registration.quality
    lines["Device"] = f"{registration.device}. {gpu_hint()}".strip(". ")
    lines["Grade"] = f"{quality.grade}; {quality.trusted_fraction:.0%} of the field is trusted"
    lines["Verdict"] = quality.verdict
    seconds = sum(registration.seconds.values())
    say(f"Registered {registration.moving.name} to {registration.fixed.name} in {seconds:.1f} s.")
    for label, text in lines.items():
        say(f"  {label:8} {text}")
