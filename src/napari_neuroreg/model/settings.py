"""What a user can choose. The fields of `Settings` are the options of `neuroreg register`."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from numbers import Integral, Real
from typing import Any, Literal, TypeAlias, get_args

import numpy as np

from .errors import SettingError

Role: TypeAlias = Literal["moving", "fixed"]
Method: TypeAlias = Literal["auto", "learned", "correlation", "cells", "rotation-set"]
TransformKind: TypeAlias = Literal["tps", "affine", "diffeomorphic"]
Projection: TypeAlias = Literal["mean", "max", "correlation"]
Stack: TypeAlias = Literal["auto", "time", "depth"]
SearchAxis: TypeAlias = Literal["z", "y", "x", "any"]
Spacing: TypeAlias = float | Sequence[float]
Region: TypeAlias = tuple[tuple[int, int], ...]
RegionUm: TypeAlias = tuple[tuple[float, float], ...]

ROLES: tuple[Role, Role] = ("moving", "fixed")
#: Beyond this, tilts about one axis overlap those about the next; search axis "any" instead.
MAX_TILT_DEG = 45.0
#: The DINO of the hybrid matcher, and the word for none.
DEFAULT_BACKBONE, NO_BACKBONE = "facebook/dinov2-small", "none"
#: Pixels that seem longer than this many times their width come from a decimal comma.
_MAX_ASPECT = 4.0
#: No two recorded planes are farther apart than this.
_MAX_DEPTH_UM = 5000.0
#: The stop of a span that runs to the end of its axis.
TO_THE_END = 2**31


def roles(inverse: bool = False) -> tuple[Role, Role]:
    """Return the side that something is mapped from, and the side that it is mapped to."""
    return ROLES[::-1] if inverse else ROLES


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
    #: True for the only input of a command such as `trace`, whose options do not name a role.
    single: bool = False
    #: In place of `region`, [start, stop) in µm. For an image it is turned into `region`.
    region_um: RegionUm | None = None
    #: The depth in µm of each of several recorded planes.
    depths: tuple[float, ...] | None = None
    #: The distance in µm between the sections of a series.
    section_um: float | None = None

    def in_pixels(self, spacing: Sequence[float], origin: Sequence[float] = ()) -> "Reading":
        """Turn `region_um` into the `region` of the pixels whose centres lie in it.

        `spacing` and `origin` are in µm along (z,) y, x.
        """
        if self.region_um is None:
            return self
        sizes, starts = (1.0, 1.0, *spacing)[::-1], (0.0, 0.0, 0.0, *origin)[::-1]
        spans = [
            np.ceil(np.subtract(span, start) / size - 1e-9).clip(0, TO_THE_END).astype(int).tolist()
            for span, size, start in zip(self.region_um[::-1], sizes, starts, strict=False)
        ]
        return replace(self, region=tuple((a, b) for a, b in spans[::-1]), region_um=None)

    def option(self, setting: str) -> str:
        """The option that gives a setting for this input, such as "--fixed-spacing"."""
        return f"--{setting}" if self.single else f"--{self.role}-{setting}"

    def spacing_over(self, stated: tuple[float | None, ...]) -> tuple[float | None, ...]:
        """The (z, y, x) pixel size that a file has `stated`, with `spacing` in its place."""
        if self.spacing is None:
            return stated
        sizes = np.ravel(np.asarray(self.spacing, float)).tolist()
        return (stated[0], *(sizes * 2 if len(sizes) == 1 else sizes))[-3:]


@dataclass(frozen=True)
class Settings:
    """Everything that steers a registration. Each field is also a keyword of `register`.

    Parameters
    ----------
    moving_spacing, fixed_spacing : float or sequence of float, optional
        µm per pixel, in place of what the file states: one number, (y, x) for pixels that are not
        square, or (z, y, x). Three numbers also say that the planes of a stack are depths, and
        that several recorded planes are registered together.
    moving_channel, fixed_channel : int, optional
        The channel to use, from 0. By default each is tried.
    moving_plane : int, optional
        Which plane of a moving recording that has several depths, from 0.
    method : {"auto", "learned", "correlation", "cells", "rotation-set"}
        How matches are found. "auto" chooses by the inputs.
    transform : {"tps", "affine", "diffeomorphic"}
        The kind of map that is fitted to the matches.
    projection : {"mean", "max", "correlation"}
        How a movie is reduced to one image.
    frames : (int, int) or slice, optional
        The first frame of a movie to use, and the one after the last.
    motion_correction : bool
        Whether the frames of a movie are aligned rigidly before they are reduced.
    region : sequence of (int, int) or of slice, optional
        The part of the fixed image to read and search: a start and a stop in pixels along each of
        (z,) y, x, such as ``np.s_[0:400, 1000:2000, :900]``.
    search_axis : {"z", "y", "x", "any"}
        The axis of the fixed volume that the moving plane's normal is near.
    normal : (float, float, float), optional
        A rough normal (z, y, x) to search around instead of `search_axis`.
    max_tilt_deg : float
        How far the plane's normal may be from that axis, in degrees up to 45.
    slab_thickness_um : float, optional
        The thickness of the volume that is projected onto the plane, in µm up to 500. By default
        it is chosen from the data.
    place : int
        Which of the plausible places in a volume to register, from 0 for the best.
    rotation_set_seconds : float
        The work for each proof of a Maximum Rotation Set, in seconds of a laptop. It is counted in
        steps, so every computer gives the same answer.
    model : str or path, optional
        A folder written by ``neuroreg train`` or ``finetune``. By default, the shipped model.
    backbone : str or path, optional
        The hub name or folder of the DINO model, or "none". By default, the shipped model goes
        without, and "facebook/dinov2-small" makes it the hybrid matcher. Another `model` uses the
        one that it was trained with.
    superpoint : str or path, optional
        The hub name or folder of published SuperPoint weights. By default, those that `model` was
        trained with.
    device : str
        Where the networks run: "auto", "cpu", "cuda" or "mps".
    seed : int
        Seeds every random choice, so that a run can be repeated.
    moving_scene, fixed_scene : int, optional
        Which image of a file that holds several, from 0. Left out, a warning names the one used.
    soma_diameter_um : float, optional
        The usual diameter of a soma in the moving image, in µm from 2 to 100, for the search and
        the built-in detector. By default it is estimated from each image.
    region_um : sequence of (float, float) or of slice, optional
        `region` in µm, such as ``np.s_[2000:3000, 4500:5500]``. For a table in µm these are its own
        coordinates. For an image they count from the first pixel, and its result has them as
        `region`.
    section_um : float, optional
        Says that the fixed side is a series of separately mounted sections, this many µm apart.
    moving_depths : sequence of float, optional
        The depth of each recorded plane in µm, where the steps between them are uneven.
    fixed_depths : sequence of float, optional
        Says that the fixed side is several recorded planes too, as of another day, and gives the
        depth of each in µm.

    Raises
    ------
    InputError
        For a value that cannot work.
    """

    moving_spacing: Spacing | None = None
    fixed_spacing: Spacing | None = None
    moving_channel: int | None = None
    fixed_channel: int | None = None
    moving_plane: int | None = None
    method: Method = "auto"
    transform: TransformKind = "tps"
    projection: Projection = "mean"
    frames: tuple[int, int] | None = None
    motion_correction: bool = False
    region: Region | None = None
    search_axis: SearchAxis = "z"
    normal: tuple[float, float, float] | None = None
    max_tilt_deg: float = 20.0
    slab_thickness_um: float | None = None
    place: int = 0
    rotation_set_seconds: float = 5.0
    model: str | None = None
    backbone: str | None = None
    superpoint: str | None = None
    device: str = "auto"
    seed: int = 0
    moving_scene: int | None = None
    fixed_scene: int | None = None
    soma_diameter_um: float | None = None
    region_um: RegionUm | None = None
    section_um: float | None = None
    moving_depths: tuple[float, ...] | None = None
    fixed_depths: tuple[float, ...] | None = None

    def __repr__(self) -> str:
        given = (one.name for one in fields(self) if getattr(self, one.name) != one.default)
        return f"Settings({', '.join(f'{name}={getattr(self, name)!r}' for name in given)})"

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
                self._refuse(
                    name, "µm per pixel above zero: 0.91, or 1.2,0.9 (y,x), or 2,0.65,0.65 (z,y,x)"
                )
            if sizes is not None and max(sizes[-2:]) > _MAX_ASPECT * min(sizes[-2:]):
                self._refuse(
                    name,
                    f"one size, or y,x within {_MAX_ASPECT:g} times each other; write 1.31 with a "
                    "point, not 1,31",
                )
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
        if self.frames is not None:
            example = "a start and a later stop, such as 0:500"
            object.__setattr__(self, "frames", self._span("frames", self.frames, example))
        normal = self._numbers("normal", float)
        if normal is not None and not (len(normal) == 3 and any(normal)):
            self._refuse("normal", "a direction z,y,x, such as 0,1,0.3")
        if self.region is not None:
            example = "start:stop for each axis, such as 0:400,1000:2000,0:900"
            given = self.region if np.iterable(self.region) else [self.region]
            spans = tuple(self._span("region", span, example) for span in given)
            object.__setattr__(self, "region", spans)
        if self.region_um is not None:
            self._store_region_um()
        tilt, seconds, slab = self.max_tilt_deg, self.rotation_set_seconds, self.slab_thickness_um
        if not (isinstance(tilt, Real) and 0 <= tilt <= MAX_TILT_DEG):
            self._refuse("max_tilt_deg", f"between 0 and {MAX_TILT_DEG:g}")
        if not (isinstance(seconds, Real) and 0 <= seconds < math.inf):
            self._refuse("rotation_set_seconds", "a time of 0 or more")
        if slab is not None and not (isinstance(slab, Real) and 0 < slab <= 500):
            self._refuse("slab_thickness_um", "above 0 and at most 500")
        soma = self.soma_diameter_um
        if soma is not None and not (isinstance(soma, Real) and 2 <= soma <= 100):
            self._refuse("soma_diameter_um", "a diameter from 2 to 100 µm, such as 12")
        section = self.section_um
        if section is not None and not (isinstance(section, Real) and 1 <= section <= 2000):
            self._refuse("section_um", "the distance between sections in µm, from 1 to 2000")
        for name in ("moving_depths", "fixed_depths"):
            depths = self._numbers(name, float)
            if depths is not None and not (len(depths) > 1 and np.ptp(depths) <= _MAX_DEPTH_UM):
                self._refuse(name, "a depth in µm for each plane, such as 100,130,170")

    def reading(self, role: Role) -> Reading:
        """The settings that say how one side is read.

        Parameters
        ----------
        role : {"moving", "fixed"}
            The side.

        Returns
        -------
        Reading
            Its pixel size, channel and scene, and the plane, frames or region that apply to it.
        """
        if role == "fixed":
            return Reading(
                role,
                self.fixed_spacing,
                self.fixed_channel,
                region=self.region,
                scene=self.fixed_scene,
                region_um=self.region_um,
                depths=self.fixed_depths,
                section_um=self.section_um,
            )
        return Reading(
            role,
            self.moving_spacing,
            self.moving_channel,
            self.moving_plane,
            "depth" if self.method == "rotation-set" or self.moving_depths else "auto",
            projection=self.projection,
            frames=self.frames,
            motion_correction=self.motion_correction,
            scene=self.moving_scene,
            depths=self.moving_depths,
        )

    def _store_region_um(self) -> None:
        if self.region is not None:
            raise SettingError("region_um", "and --region say the same thing. Give only one.")
        given: Any = self.region_um
        try:
            ends = [(s.start, s.stop) if isinstance(s, slice) and not s.step else s for s in given]
            spans = np.array(
                [(-math.inf if a is None else a, math.inf if b is None else b) for a, b in ends],
                float,
            ).clip(-TO_THE_END, TO_THE_END)
        except (TypeError, ValueError):
            spans = np.empty((0, 2))
        if len(spans) not in (2, 3) or not (spans[:, 0] < spans[:, 1]).all():
            self._refuse("region_um", "start:stop in µm for (z,) y, x, such as 2000:3000,450:1450")
        object.__setattr__(self, "region_um", tuple(map(tuple, spans.tolist())))

    def _span(self, name: str, span: Any, expected: str) -> tuple[int, int]:
        """[start, stop) from a pair, a slice or a range that is (part of) the field `name`."""
        if isinstance(span, slice | range) and span.step in (None, 1):
            span = span.start or 0, TO_THE_END if span.stop is None else span.stop
        try:
            start, stop = map(int, () if isinstance(span, str | range) else span)
        except (TypeError, ValueError, OverflowError):
            start = stop = 0
        if not 0 <= start < stop:
            self._refuse(name, expected)
        return start, stop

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
        raise SettingError(name, f"is {getattr(self, name)!r}; it must be {expected}.")
