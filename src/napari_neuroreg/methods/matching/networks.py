"""The networks of one trained matcher, checked against the extractors it was trained with."""

import time
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

import torch
from torch import nn

from ...model import InputError, Progress, Settings
from ...model.settings import NO_BACKBONE
from ..nets.checkpoint import Checkpoint, read_checkpoint, write_checkpoint
from ..nets.hub import Unavailable, fingerprint
from .gccm import Gccm
from .lightglue import Glue, GlueShape
from .semantic import Backbone, load_backbone
from .superpoint import SuperPoint, SuperPointShape, load_published

#: A saved model may hold a second LightGlue, for when the backbone is not used.
_LOCAL_GLUE = "local_glue"
#: After a failed download, a batch of registrations should not wait for the hub again each time.
_RETRY_AFTER_S = 300.0
_failed_at: dict[str, float] = {}


@dataclass(frozen=True, eq=False)
class Networks:
    superpoint: SuperPoint
    backbone: Backbone | None
    glue: Glue
    gccm: Gccm
    #: As in `Checkpoint.extractors`, but for those in use, and by the names they were found under.
    extractors: dict[str, dict[str, str]]


def load_networks(settings: Settings, device: torch.device, progress: Progress) -> Networks:
    """The matcher that `settings` name. Files are read once in a process.

    Raises `InputError` for an extractor other than the one that the model was trained with. If
    its own backbone cannot be downloaded, it warns and goes without.
    """
    checkpoint = read_checkpoint(settings.model)
    superpoint = _superpoint(checkpoint, settings.superpoint, device, progress)
    # The shipped model finds no more matches with its backbone, so that has to be asked for.
    chosen = settings.backbone or (None if settings.model else NO_BACKBONE)
    backbone = _backbone(checkpoint, chosen, device, progress)
    extractors = {
        role: extractor_record(getattr(settings, role) or known["name"], known["fingerprint"])
        for role, known in checkpoint.extractors.items()
        if role == "superpoint" or backbone is not None
    }
    glue = _LOCAL_GLUE if backbone is None and _LOCAL_GLUE in checkpoint.shapes else "glue"
    return Networks(
        superpoint,
        backbone,
        checkpoint.network(glue, lambda **shape: Glue(GlueShape(**shape)), device),
        checkpoint.network("gccm", Gccm, device),
        extractors,
    )


def write_networks(folder: Path, networks: Networks, history: list[dict[str, Any]]) -> None:
    """Save a model that `load_networks` reads. Published extractors are named, not copied."""
    shaped: dict[str, Glue | SuperPoint] = {"glue": networks.glue}
    if "superpoint" not in networks.extractors:
        shaped["superpoint"] = networks.superpoint
    shapes = {name: asdict(network.shape) for name, network in shaped.items()}
    parts: dict[str, nn.Module] = {**shaped, "gccm": networks.gccm}
    write_checkpoint(folder, parts, shapes, networks.extractors, history)


def extractor_record(name: str, identity: str) -> dict[str, str]:
    """A folder is recorded in full, so that the model finds it from any working directory."""
    folder = Path(name).expanduser()
    return {"name": str(folder.resolve()) if folder.is_dir() else name, "fingerprint": identity}


def _superpoint(
    checkpoint: Checkpoint, chosen: str | None, device: torch.device, progress: Progress
) -> SuperPoint:
    name = chosen or checkpoint.extractors.get("superpoint", {}).get("name")
    if name is None:
        return checkpoint.network(
            "superpoint", lambda **shape: SuperPoint(SuperPointShape(**shape)), device
        )
    network = load_published(name, device, progress)
    _require_same(checkpoint, "superpoint", name, fingerprint(network))
    return network


def _backbone(
    checkpoint: Checkpoint, chosen: str | None, device: torch.device, progress: Progress
) -> Backbone | None:
    trained = checkpoint.extractors.get("backbone", {}).get("name", NO_BACKBONE)
    name = chosen or trained
    if name == NO_BACKBONE:
        return None
    if time.monotonic() > _failed_at.get(name, -_RETRY_AFTER_S) + _RETRY_AFTER_S:
        try:
            backbone = load_backbone(name, device, progress)
        except Unavailable:
            if name != trained:
                raise
            _failed_at[name] = time.monotonic()
        else:
            _require_same(checkpoint, "backbone", name, backbone.fingerprint)
            return backbone
    progress.warn(
        f"{name} could not be downloaded, so only local descriptors were used. Connect to "
        "huggingface.co once, or give a copy with --backbone FOLDER."
    )
    return None


def _require_same(checkpoint: Checkpoint, role: str, name: str, found: str) -> None:
    trained = checkpoint.extractors.get(role)
    if trained is None or trained["fingerprint"] != found:
        other = f"the {role} {trained['name']}" if trained else f"no published {role}"
        raise InputError(
            f"{checkpoint.path.parent} was trained with {other}, and {name} has other weights. "
            f"Train a model for it with `neuroreg train --{role} {name} --out DIR`, then use "
            "--model DIR."
        )
