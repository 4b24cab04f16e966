"""What a user can choose. The fields of `Settings` are the options of `neuroreg register`."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from numbers import Integral
from typing import Any, Literal, TypeAlias, get_args

import numpy as np

from .errors import InputError

Role: TypeAlias = Literal["moving", "fixed"]
Method: TypeAlias = Literal["auto", "learned", "correlation", "cells", "rotation-set"]
TransformKind: TypeAlias = Literal["tps", "affine", "diffeomorphic"]
Projection: TypeAlias = Literal["mean", "max", "correlation"]
Stack: TypeAlias = Literal["auto", "time", "depth"]
SearchAxis: TypeAlias = Literal["z", "y", "x", "any"]
Spacing: TypeAlias = float | Sequence[float]
Region: TypeAlias = tuple[tuple[int, int], ...]

ROLES: tuple[Role, Role] = ("moving", "fixed")
#: Beyond this, tilts about one axis overlap those about the next; search axis "any" instead.
MAX_TILT_DEG = 45.0
#: Pixels that seem longer than this many times their width come from a decimal comma.
_MAX_ASPECT = 4.0


@dataclass(frozen=True)
class Reading:
    """How one side's `Recording` becomes an `Image`."""

    role: Role = "moving"
    #: Overrides the file: one number for y and x, (y, x), or (z, y, x).
    spacing: Spacing | None = None
    channel: int | None = None
    #: Which plane of a recording that has several depths.
    plane: int | None = None
    #: What an unlabelled stack is. "auto" takes it as time when moving, and depth when fixed.
    stack: Stack = "auto"
    projection: Projection = "mean"
    #: [start, stop) of the frames to reduce.
    frames: tuple[int, int] | None = None
    motion_correction: bool = False
    #: [start, stop) in pixels along each of (z,) y, x; only this is read.
    region: Region | None = None
    #: Which image of a file that holds several, from 0.
    scene: int | None = None

    def spacing_over(self, stated: tuple[float | None, ...]) -> tuple[float | None, ...]:
        """The (z, y, x) pixel size that a file has `stated`, with `spacing` in its place."""
        if self.spacing is None:
            return stated
        sizes = np.ravel(np.asarray(self.spacing, float)).tolist()
        return (stated[0], *(sizes * 2 if len(sizes) == 1 else sizes))[-3:]


@dataclass(frozen=True)
class Settings:
    """Everything that steers a registration. Raises `InputError` for a value that cannot work."""

    moving_spacing: Spacing | None = None
    fixed_spacing: Spacing | None = None
    moving_channel: int | None = None
    fixed_channel: int | None = None
    #: Which plane of a moving recording that has several depths, from 0.
    moving_plane: int | None = None
    method: Method = "auto"
    transform: TransformKind = "tps"
    projection: Projection = "mean"
    frames: tuple[int, int] | None = None
    motion_correction: bool = False
    #: The part of the fixed image to search, as in `Reading.region`.
    region: Region | None = None
    #: The volume's axis that the plane's normal is near.
    search_axis: SearchAxis = "z"
    #: A rough normal (z, y, x) to search around instead of `search_axis`.
    normal: tuple[float, float, float] | None = None
    max_tilt_deg: float = 20.0
    #: None chooses the thickness from the data.
    slab_thickness_um: float | None = None
    #: Which of the plausible places in a volume to register, from 0 for the best.
    place: int = 0
    #: How long each search for a Maximum Rotation Set may take, before the best so far is used.
    rotation_set_seconds: float = 5.0
    #: A folder written by `neuroreg train` or `finetune`; None is the shipped model.
    model: str | None = None
    #: Hub name or folder of the DINO model, or "none"; None is the one `model` was trained with.
    backbone: str | None = None
    #: Hub name or folder of published SuperPoint weights; None is the one `model` was trained with.
    superpoint: str | None = None
    device: str = "auto"
    seed: int = 0
    #: Which image of a file that holds several, from 0.
    moving_scene: int | None = None
    fixed_scene: int | None = None

    def __post_init__(self) -> None:
        for name, choices in (
            ("method", Method),
            ("transform", TransformKind),
            ("projection", Projection),
            ("search_axis", SearchAxis),
        ):
            if getattr(self, name) not in get_args(choices):
                self._refuse(name, f"one of {', '.join(get_args(choices))}")
        for name in ("moving_spacing", "fixed_spacing"):
            sizes = self._numbers(name, float)
            if sizes is not None and not (0 < len(sizes) <= 3 and min(sizes) > 0):
                self._refuse(name, "µm per pixel above zero, such as 0.91 or 2,0.65,0.65 (z,y,x)")
            if sizes is not None and max(sizes[-2:]) > _MAX_ASPECT * min(sizes[-2:]):
                self._refuse(name, "about the same in y and x; write 1.31 with a point, not 1,31")
        for name in (
            "moving_channel",
            "fixed_channel",
            "moving_scene",
            "fixed_scene",
            "moving_plane",
            "place",
            "seed",
        ):
            value = getattr(self, name)
            if value is not None:
                if not isinstance(value, Integral) or value < 0:
                    self._refuse(name, "a whole number from 0")
                object.__setattr__(self, name, int(value))
        for name in ("model", "backbone", "superpoint"):
            if getattr(self, name) is not None:
                object.__setattr__(self, name, str(getattr(self, name)))
        frames = self._numbers("frames", int)
        if frames is not None and not (len(frames) == 2 and 0 <= frames[0] < frames[1]):
            self._refuse("frames", "a start and a later stop, such as 0:500")
        normal = self._numbers("normal", float)
        if normal is not None and not (len(normal) == 3 and any(normal)):
            self._refuse("normal", "a direction z,y,x, such as 0,1,0.3")
        if self.region is not None:
            if any(len(span) != 2 or not 0 <= span[0] < span[1] for span in self.region):
                self._refuse("region", "start:stop for each axis, such as 0:400,1000:2000,0:900")
            object.__setattr__(self, "region", tuple((int(a), int(b)) for a, b in self.region))
        if not 0 <= self.max_tilt_deg <= MAX_TILT_DEG:
            self._refuse("max_tilt_deg", f"between 0 and {MAX_TILT_DEG:g}")
        if not 0 <= self.rotation_set_seconds < math.inf:
            self._refuse("rotation_set_seconds", "a time of 0 or more")
        if self.slab_thickness_um is not None and not 0 < self.slab_thickness_um <= 500:
            self._refuse("slab_thickness_um", "above 0 and at most 500")

    def reading(self, role: Role) -> Reading:
        if role == "fixed":
            return Reading(
                role,
                self.fixed_spacing,
                self.fixed_channel,
                region=self.region,
                scene=self.fixed_scene,
            )
        return Reading(
            role,
            self.moving_spacing,
            self.moving_channel,
            self.moving_plane,
            "depth" if self.method == "rotation-set" else "auto",
            projection=self.projection,
            frames=self.frames,
            motion_correction=self.motion_correction,
            scene=self.moving_scene,
        )

    def _numbers(self, name: str, kind: type) -> tuple[Any, ...] | None:
        """Store a field that holds one or several finite numbers as a tuple, and return it."""
        value = getattr(self, name)
        if value is None:
            return None
        several = hasattr(value, "__len__") and not isinstance(value, str)
        try:
            numbers = tuple(map(kind, value if several else [value]))
        except (TypeError, ValueError, OverflowError):
            numbers = (math.nan,)
        if not all(map(math.isfinite, numbers)):
            self._refuse(name, "made of finite numbers")
        object.__setattr__(self, name, numbers)
        return numbers

    def _refuse(self, name: str, expected: str) -> None:
        raise InputError(
            f"--{name.replace('_', '-')} is {getattr(self, name)!r}; it must be {expected}."
        )
