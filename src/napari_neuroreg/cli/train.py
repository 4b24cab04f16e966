"""`neuroreg train` and `neuroreg finetune`."""

from pathlib import Path
from typing import Annotated, Any

from typer import Argument

from .console import command, option, say

Out = Annotated[Path, option("DIR", "The folder for the model; use it with --model DIR.")]
Device = Annotated[str, option("NAME", "auto (default), cpu, cuda or mps.")]
Seed = Annotated[int, option("N", "Seeds every random choice. Default: 0.")]


def train(
    out: Out,
    images: Annotated[
        list[Path] | None,
        Argument(help="Unpaired images, movies or volumes of yours.", show_default=False),
    ] = None,
    spacing: Annotated[
        str | None, option("UM", "µm per pixel of those images. Default: each file's.")
    ] = None,
    channel: Annotated[int | None, option("N", "From 0. Default: all.")] = None,
    pairs: Annotated[int | None, option("N", "Training pairs to make.")] = None,
    superpoint_steps: Annotated[int | None, option("N", "Steps for SuperPoint.")] = None,
    lightglue_steps: Annotated[int | None, option("N", "Steps for fusion and LightGlue.")] = None,
    gccm_steps: Annotated[int | None, option("N", "Steps for GCCM.")] = None,
    backbone: Annotated[
        str | None, option("NAME", "Hub name or folder of a DINOv2 or DINOv3 model, or none.")
    ] = None,
    superpoint: Annotated[
        str | None, option("NAME", "Hub name or folder of a published SuperPoint to use as it is.")
    ] = None,
    cache: Annotated[
        Path | None, option("DIR", "Keep examples and features here, for later runs to reuse.")
    ] = None,
    device: Device = "auto",
    seed: Seed = 0,
) -> None:
    """Train a matcher on simulated tissue and on warped copies of your images.

    The defaults are the recipe of the shipped model. Run it again to resume.
    """
    with command() as progress:
        from ..training import Recipe, pretrain
        from ..training.unpaired import read_unpaired

        recipe = Recipe(
            **_given(
                pairs=pairs,
                superpoint_steps=superpoint_steps,
                lightglue_steps=lightglue_steps,
                gccm_steps=gccm_steps,
                backbone=backbone,
                superpoint=superpoint,
                seed=seed,
            )
        )
        planes = read_unpaired(images or [], spacing, channel, progress)
        scores = pretrain(out, planes, recipe, progress, device=device, cache=cache)
    say(f"Saved the model in {out}. On held-out pairs:")
    for descriptors, result in scores.items():
        say(f"  {descriptors + ' descriptors':19} {result}")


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
        str | None, option("NAME", "Hub name or folder of the model's DINO, or none.")
    ] = None,
    superpoint: Annotated[
        str | None, option("NAME", "Hub name or folder of the model's published SuperPoint.")
    ] = None,
    device: Device = "auto",
    seed: Seed = 0,
) -> None:
    """Adapt the matcher to your curated registrations.

    The new model is saved only if it does better on held-out places. Run it again to resume.
    """
    with command() as progress:
        from .. import training

        options = _given(model=model, steps=steps, backbone=backbone, superpoint=superpoint)
        result = training.finetune(
            registrations, out, progress, device=device, seed=seed, **options
        )
    say(result.summary)


def _given(**options: Any) -> dict[str, Any]:
    return {name: value for name, value in options.items() if value is not None}
