"""`neuroreg train` and `neuroreg finetune`."""

from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Argument

from .console import command, option, refuse_given, say
from .options import Overwrite

if TYPE_CHECKING:
    from ..model import Progress

Out = Annotated[Path, option("DIR", "The folder for the model; use it with --model DIR.")]
Device = Annotated[str, option("NAME", "auto (default), cpu, cuda or mps.")]
Seed = Annotated[int, option("N", "Seeds every random choice. Default: 0.")]


def train(
    out: Out,
    images: Annotated[
        list[Path] | None,
        Argument(
            help="For the matcher, unpaired images, movies or volumes of yours; for arbors, "
            "volumes and their SWC files; for brains, a CSV of subjects; for somata, images, "
            "each with or without a NAME_mask beside it.",
            show_default=False,
        ),
    ] = None,
    spacing: Annotated[
        str | None, option("UM", "µm per pixel of those images. Default: each file's.")
    ] = None,
    channel: Annotated[int | None, option("N", "From 0. Default: all.")] = None,
    pairs: Annotated[
        int | None,
        option("N", "Training pairs, of 0.8 MB of disk each. Default: 1600; for somata, 700."),
    ] = None,
    superpoint_steps: Annotated[
        int | None, option("N", "Steps for SuperPoint. Default: 4000.")
    ] = None,
    lightglue_steps: Annotated[
        int | None, option("N", "Steps for fusion and LightGlue. Default: 2400.")
    ] = None,
    gccm_steps: Annotated[int | None, option("N", "Steps for GCCM. Default: 1500.")] = None,
    backbone: Annotated[
        str | None,
        option("NAME", "Hub name or folder of a DINO ViT, or none; for arbors, a DINOv3 ConvNeXt."),
    ] = None,
    superpoint: Annotated[
        str | None, option("NAME", "Hub name or folder of a published SuperPoint to use as it is.")
    ] = None,
    model: Annotated[
        Path | None, option("DIR", "A trained matcher to go on from, in place of the first stage.")
    ] = None,
    cache: Annotated[
        Path | None, option("DIR", "Keep examples and features here, for later runs to reuse.")
    ] = None,
    device: Device = "auto",
    seed: Seed = 0,
    network: Annotated[
        str, option("NAME", "matcher (default), arbors, brains or somata.")
    ] = "matcher",
    steps: Annotated[
        int | None,
        option("N", "Steps for arbors, brains (default: 2000) or somata (default: 5000)."),
    ] = None,
    tiles: Annotated[
        int | None, option("N", "Training tiles for arbors, of 1.5 MB of disk each.")
    ] = None,
    inflation: Annotated[
        str | None, option("NAME", "Of the ConvNeXt's kernels: centre (default) or average.")
    ] = None,
    skeleton_weight: Annotated[
        float | None, option("W", "Of the skeleton loss for arbors; 0 is none. Default: 0.5.")
    ] = None,
    swc_units: Annotated[
        str | None, option("NAME", "Of your SWC files: um (default) or voxels.")
    ] = None,
    overwrite: Overwrite = False,
) -> None:
    """Train the matcher, the arbor network, the U-Nets for whole brains or the soma detector.

    The defaults are the recipes of the shipped models. Run it again to resume. A folder that
    already holds a finished model is refused.
    """
    options = _given(**locals())
    with command() as progress:
        from ..model import InputError
        from ..workflows.training.model_folder import claim_model_folder

        if network not in _NETWORKS:
            raise InputError(f"--network is {network!r}; it must be one of {', '.join(_NETWORKS)}.")
        run, names = _NETWORKS[network]
        own = {name: options.pop(name) for name in names if name in options}
        others = {name: value for name, value in options.items() if name not in _FOR_EVERY_NETWORK}
        refuse_given(f"--network {network}", **others)
        claim_model_folder(out, images or [], overwrite)
        summary = run(images or [], out, progress, device=device, seed=seed, **own)
    say(summary)


def _matcher(
    files: list[Path],
    out: Path,
    progress: "Progress",
    device: str,
    spacing: str | None = None,
    channel: int | None = None,
    cache: Path | None = None,
    model: Path | None = None,
    **fields: Any,
) -> str:
    from ..workflows.training import Recipe, pretrain
    from ..workflows.training.unpaired import read_unpaired

    recipe = Recipe(**fields)
    planes = read_unpaired(files, spacing, channel, progress)
    scores = pretrain(out, planes, recipe, progress, device=device, cache=cache, model=model)
    lines = [f"  {name + ' descriptors':19} {result}" for name, result in scores.items()]
    return "\n".join([f"Saved the model in {out}. On held-out pairs:", *lines])


def _arbors(
    files: list[Path],
    out: Path,
    progress: "Progress",
    device: str,
    spacing: str | None = None,
    channel: int | None = None,
    cache: Path | None = None,
    swc_units: str = "um",
    **fields: Any,
) -> str:
    from ..tracing.training.examples import read_traced
    from ..tracing.training.train import ArborRecipe, train_arbors

    recipe = ArborRecipe(**fields)
    traced = read_traced(files, spacing, channel, swc_units, progress)
    scores = train_arbors(out, traced, recipe, progress, device=device, cache=cache)
    lines = [f"  {name + ' training':16} {result}" for name, result in scores.items()]
    return "\n".join([f"Saved the model in {out}. On held-out neurites:", *lines])


def _brains(files: list[Path], out: Path, progress: "Progress", **options: Any) -> str:
    from ..brains.training import train_brains
    from ..model import InputError

    if len(files) != 1:
        raise InputError(f"--network brains needs one CSV of subjects, and got {len(files)} files.")
    return train_brains(files[0], out, progress, **options).summary


def _somata(
    files: list[Path],
    out: Path,
    progress: "Progress",
    device: str,
    cache: Path | None = None,
    **fields: Any,
) -> str:
    from ..methods.cells.network import WEIGHTS
    from ..workflows.training.somata import Recipe, train_detector

    refuse_given("--network somata", device=None if device == "auto" else device)
    train_detector(out / WEIGHTS.name, Recipe(**fields), progress, files, cache)
    return f"Saved the soma detector in {out}."


_FOR_EVERY_NETWORK = ("images", "out", "network", "device", "seed", "overwrite")
_WITH_IMAGES = ("spacing", "channel", "cache", "backbone")
_MATCHER_STEPS = ("superpoint_steps", "lightglue_steps", "gccm_steps")
#: What trains each network, and the further options that it takes.
_NETWORKS: dict[str, tuple[Callable[..., str], tuple[str, ...]]] = {
    "matcher": (
        _matcher,
        (*_WITH_IMAGES, *_MATCHER_STEPS, "pairs", "superpoint", "model"),
    ),
    "arbors": (
        _arbors,
        (*_WITH_IMAGES, "steps", "tiles", "inflation", "skeleton_weight", "swc_units"),
    ),
    "brains": (_brains, ("steps",)),
    "somata": (_somata, ("steps", "pairs", "cache")),
}


def finetune(
    registrations: Annotated[
        list[Path], Argument(metavar="DIR...", help="Result folders that you have curated.")
    ],
    out: Out,
    model: Annotated[
        str | None, option("DIR", "The model to start from. Default: the shipped one.")
    ] = None,
    steps: Annotated[int | None, option("N", "Training steps. Default: 400.")] = None,
    backbone: Annotated[
        str | None,
        option(
            "NAME",
            "Hub name or folder of the model's DINO, or none. The shipped model uses one only "
            "if you give facebook/dinov2-small.",
        ),
    ] = None,
    superpoint: Annotated[
        str | None, option("NAME", "Hub name or folder of the model's published SuperPoint.")
    ] = None,
    device: Device = "auto",
    seed: Seed = 0,
    overwrite: Overwrite = False,
) -> None:
    """Adapt the matcher to your curated registrations.

    The new model is saved only if it does better on held-out places. Run it again to resume.
    """
    with command() as progress:
        from ..workflows import training
        from ..workflows.training.model_folder import claim_model_folder

        claim_model_folder(out, [], overwrite)
        options = _given(model=model, steps=steps, backbone=backbone, superpoint=superpoint)
        result = training.finetune(
            registrations, out, progress, device=device, seed=seed, **options
        )
    say(result.summary)


def _given(**options: Any) -> dict[str, Any]:
    return {name: value for name, value in options.items() if value is not None}
