"""A 3D U-Net and a spherical 2D U-Net that predict the two velocity fields, and their file.

They run three times, on voxels of about 4 mm. They need only the two volumes, and register surfaces
too if those are given.
"""

import math
from collections.abc import Callable, Sequence
from contextlib import nullcontext
from functools import partial
from itertools import pairwise
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn import functional

from ...methods.deform.flow import along_axes, positions, read
from ...methods.nets.checkpoint import read_checkpoint, write_checkpoint
from ...methods.nets.tensors import reduced_precision
from ...model import Grid, InputError
from ..tissue import Tissue
from . import sphere
from .objective import blurs, displacement, resized
from .subjects import Subject

WEIGHTS_FILE = "brains.safetensors"
#: The voxels around the tissue that the 3D U-Net is given. A human brain has them at 4 mm.
VOXELS = 2**16
SPHERE_ROWS = 64
#: Each network is run so many times, on what its earlier passes have left unaligned.
PASSES = 3
#: A brain may have this many times more or fewer voxels than those the networks were trained on.
_SIZE_RANGE = 8


class UNet(nn.Module):
    """Gives three channels at half the resolution of its input, in a volume or on the sphere."""

    def __init__(self, inputs: int, widths: Sequence[int], spherical: bool) -> None:
        super().__init__()
        self._spherical = spherical
        kind = nn.Conv2d if spherical else nn.Conv3d

        def layer(before: int, after: int, stride: int = 1) -> nn.Conv2d | nn.Conv3d:
            return kind(before, after, 3, stride, padding=0 if spherical else 1)

        self.halve = nn.ModuleList(layer(a, b, 2) for a, b in pairwise((inputs, *widths)))
        self.down = nn.ModuleList(layer(width, width) for width in widths)
        self.up = nn.ModuleList(layer(a + b, a) for a, b in pairwise(widths))
        self.out = layer(widths[0], 3)
        # Training starts from no warp at all.
        for weight in self.out.parameters():
            nn.init.zeros_(weight)

    def forward(self, field: Tensor) -> Tensor:
        layout = torch.channels_last if self._spherical else torch.channels_last_3d
        field, skips = field[None].contiguous(memory_format=layout), []
        with reduced_precision(field.device) if self.training else nullcontext():
            for halve, down in zip(self.halve, self.down, strict=True):
                field = functional.gelu(self._apply_layer(halve, field))
                field = field + functional.gelu(self._apply_layer(down, field))
                skips.append(field)
            for up, skip in reversed(list(zip(self.up, skips, strict=False))):
                wider = torch.cat([skip, functional.interpolate(field, skip.shape[2:])], 1)
                field = skip + functional.gelu(self._apply_layer(up, wider))
            return self._apply_layer(self.out, field)[0].float()

    def _apply_layer(self, layer: nn.Module, field: Tensor) -> Tensor:
        return layer(sphere.padded(field) if self._spherical else field)


class BrainNetworks(nn.Module):
    """Both U-Nets, for working grids with voxels of `voxel_mm`."""

    def __init__(self, voxel_mm: float, widths: Sequence[int] = (16, 32, 32)) -> None:
        super().__init__()
        self.shape: dict[str, Any] = {"voxel_mm": float(voxel_mm), "widths": list(widths)}
        self.volume, self.sphere = UNet(5, widths, False), UNet(8, widths, True)

    def grid_for(self, tissue: Tissue) -> Grid:
        voxel_mm = self.shape["voxel_mm"]
        if not 1 / _SIZE_RANGE < (tissue.voxel_for(VOXELS) / voxel_mm) ** 3 < _SIZE_RANGE:
            raise InputError(
                f"{tissue.name} is far from the size of the brains that --model was trained on. "
                "Train on brains like it, or leave --model out."
            )
        return tissue.grid(voxel_mm)

    def _volume_change(self, moving: Tensor, fixed: Tensor, velocity: Tensor | None) -> Tensor:
        """One pass: what to add to the `velocity` so far. Images are as in `Subject`."""
        with torch.no_grad():
            if velocity is not None:
                moved = resized(displacement(velocity, moving.shape), moving.shape)
                fixed = read(fixed[None], positions(moving.shape, moving.device) + moved)[0]
            pair = torch.stack([moving, fixed])
            wide = blurs(moving, 3.0)
            detail = pair - along_axes(pair, wide)
            detail = detail * (along_axes(detail.square(), wide) + 0.02).rsqrt()
            # The direction in which each voxel would move alone saves much of the training.
            pull = (detail[0] - detail[1]) * torch.stack(torch.gradient(detail.mean(0)))
        change = self.volume(torch.cat([detail, 2 * pull]))
        return along_axes(change, blurs(change[0], 0.7))

    def _sphere_change(self, moving: Tensor, fixed: Tensor, velocity: Tensor | None) -> Tensor:
        """Likewise, for the features of two `Sheet`s."""
        step, device = math.pi / SPHERE_ROWS, moving.device
        with torch.no_grad():
            at = sphere.nodes(SPHERE_ROWS, device)
            there = at if velocity is None else sphere.moved(sphere.integrate(velocity), at)
            source, target = sphere.read(moving, at), sphere.read(fixed, there)
            wide, sines = sphere.padded(source + target), sphere.angles(SPHERE_ROWS, device).sin()
            south = wide[:, 2:, 1:-1] - wide[:, :-2, 1:-1]
            east = (wide[:, 1:-1, 2:] - wide[:, 1:-1, :-2]) / sines[:, None]
            pull = torch.cat([(source - target) * south, (source - target) * east]) / 2
        change = self.sphere(torch.cat([source, target, pull]))
        # The network speaks of south and east, which look the same from every meridian.
        at = sphere.nodes(change.shape[1], device)
        to_east = functional.normalize(torch.stack([-at[1], at[0], 0 * at[2]]), dim=0)
        vectors = change[0] * torch.cross(to_east, at, dim=0) + change[1] * to_east
        return sphere.tangent(sphere.Blur(change.shape[1], 2 * step, device)(vectors * step), at)

    def in_volume(self, moving: Subject, fixed: Subject, passes: int = PASSES) -> Tensor:
        """The volume's velocity, from the two images alone."""
        return _repeated(partial(self._volume_change, moving.image, fixed.image), passes)

    def on_sphere(self, moving: Subject, fixed: Subject, passes: int = PASSES) -> Tensor:
        """The sphere's velocity, from the curvature and depth of the two surfaces."""
        features = moving.cortex.features, fixed.cortex.features
        return _repeated(partial(self._sphere_change, *features), passes)


def _repeated(change: Callable[[Tensor | None], Tensor], passes: int) -> Tensor:
    """The sum of so many passes, of which only the last is trained."""
    if passes == 1:
        return change(None)
    with torch.no_grad():
        velocity = _repeated(change, passes - 1)
    return velocity + change(velocity)


def read_networks(folder: str | Path) -> BrainNetworks:
    """What `neuroreg train --network brains` wrote to `folder`."""
    if not (Path(folder).expanduser() / WEIGHTS_FILE).is_file():
        raise InputError(
            f"{folder} holds no {WEIGHTS_FILE}. Give --model a folder that `neuroreg train "
            "--network brains` has written, or leave it out to fit this pair alone."
        )
    checkpoint = read_checkpoint(folder, WEIGHTS_FILE)
    return checkpoint.network("brains", BrainNetworks, torch.device("cpu"))


def write_networks(folder: Path, networks: BrainNetworks, record: dict[str, Any]) -> None:
    write_checkpoint(
        folder, {"brains": networks}, {"brains": networks.shape}, {}, [record], WEIGHTS_FILE
    )
