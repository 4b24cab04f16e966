"""Pixel data and where it lies. Coordinates are µm, ordered (z,) y, x."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike, NDArray

Array: TypeAlias = NDArray[Any]


@dataclass(frozen=True)
class Grid:
    """A pixel lattice: the centre of pixel `index` lies at `origin + index * spacing`."""

    shape: tuple[int, ...]
    spacing: tuple[float, ...]
    origin: tuple[float, ...]

    @classmethod
    def spanning(cls, low: ArrayLike, high: ArrayLike, spacing_um: float) -> "Grid":
        """The isotropic grid that starts at `low` and reaches at least to `high`."""
        start = np.asarray(low, float)
        shape = np.ceil((np.asarray(high) - start) / spacing_um - 1e-9).astype(int) + 1
        return cls(tuple(shape.tolist()), (float(spacing_um),) * len(start), tuple(start.tolist()))

    @property
    def ndim(self) -> int:
        return len(self.shape)

    @property
    def bounds(self) -> Array:
        """(2, ndim): the centres of the first and the last pixel."""
        return self.to_um([np.zeros(self.ndim), np.subtract(self.shape, 1)])

    @property
    def size_um(self) -> Array:
        return np.multiply(self.shape, self.spacing)

    def scaled(self, factor: float) -> "Grid":
        """The same pixels, `factor` times as large."""
        spacing, origin = (np.multiply(v, factor).tolist() for v in (self.spacing, self.origin))
        return Grid(self.shape, tuple(spacing), tuple(origin))

    def stacked(self, reach_um: float, step_um: float) -> "Grid":
        """Layers of this grid, `step_um` apart, within `reach_um` to either side of depth 0."""
        layers = int(reach_um / step_um + 1e-9)
        shape = (2 * layers + 1, *self.shape)
        return Grid(shape, (step_um, *self.spacing), (-layers * step_um, *self.origin))

    def to_um(self, pixels: ArrayLike) -> Array:
        return np.asarray(pixels, float) * self.spacing + self.origin

    def to_pixels(self, points: ArrayLike) -> Array:
        return (np.asarray(points, float) - self.origin) / self.spacing

    def points(self) -> Array:
        """(*shape, ndim): every pixel's centre."""
        return self.to_um(np.moveaxis(np.indices(self.shape), 0, -1))

    def lattice(self, side: int = 9) -> Array:
        """(n, ndim): points spread evenly from corner to corner, `side` of them along each axis."""
        low, high = self.bounds
        axes = np.linspace(low, high, side).T
        return np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1).reshape(-1, self.ndim)

    def contains(self, points: ArrayLike) -> Array:
        """Which of the (..., ndim) points fall on a pixel."""
        pixels = self.to_pixels(points)
        return np.asarray(np.all((pixels >= -0.5) & (pixels <= np.subtract(self.shape, 0.5)), -1))


@dataclass(frozen=True, eq=False)
class Image:
    """One channel of a plane (y, x) or a volume (z, y, x).

    A plane's `data` is a NumPy array. A volume's may be lazy (dask, zarr): slice it first, then
    call `np.asarray`. `origin` defaults to zero.
    """

    data: Any
    spacing: tuple[float, ...]
    origin: tuple[float, ...] = ()
    name: str = "image"
    #: The same volume at lower resolutions, finest first, where the file has them.
    pyramid: tuple["Image", ...] = ()

    def __post_init__(self) -> None:
        object.__setattr__(self, "spacing", tuple(map(float, self.spacing)))
        origin = self.origin if len(self.origin) else (0.0,) * len(self.spacing)
        object.__setattr__(self, "origin", tuple(map(float, origin)))

    @property
    def ndim(self) -> int:
        return len(self.data.shape)

    @property
    def grid(self) -> Grid:
        return Grid(tuple(map(int, self.data.shape)), self.spacing, self.origin)

    def moved(self, factor: float = 1.0, shift: ArrayLike = 0.0) -> "Image":
        """The same data, with every position multiplied by `factor` and then shifted."""
        grid = self.grid.scaled(factor)
        pyramid = tuple(level.moved(factor, shift) for level in self.pyramid)
        return Image(self.data, grid.spacing, tuple(np.add(grid.origin, shift)), self.name, pyramid)

    def within(self, bounds: ArrayLike) -> "Image":
        """The pixels inside (2, ndim) µm `bounds`, or else the nearest one, by slicing `data`."""
        grid = self.grid
        low, high = np.rint(grid.to_pixels(bounds)).clip(0, np.subtract(grid.shape, 1)).astype(int)
        data = self.data[tuple(map(slice, low.tolist(), (high + 1).tolist()))]
        pyramid = tuple(level.within(bounds) for level in self.pyramid)
        return Image(data, self.spacing, tuple(grid.to_um(low)), self.name, pyramid)


@dataclass(frozen=True, eq=False)
class Recording:
    """All that a file, layer or array holds, before a channel is chosen or a movie reduced."""

    #: (t, c, z, y, x), NumPy or lazy.
    data: Any
    #: µm per pixel along (z, y, x); None for an axis whose size is not stated.
    spacing: tuple[float | None, float | None, float | None]
    name: str
    path: Path | None = None
    #: The channels are the red, green and blue of a colour picture.
    colour: bool = False
    #: The file does not say whether its stack is time or depth; it is held along z.
    unlabelled_stack: bool = False
    #: Lower resolutions of `data`, finest first, each (t, c, z, y, x) over the same extent.
    pyramid: tuple[Any, ...] = ()
    #: What the reader had to assume, in words for the user.
    notes: tuple[str, ...] = ()
    #: A name for each channel; empty where the file gives none.
    channel_names: tuple[str, ...] = ()
    #: A few words on each image of a file that holds several; empty where it holds one.
    scenes: tuple[str, ...] = ()
    #: Which of `scenes` this is, from 0.
    scene: int = 0

    @property
    def channels(self) -> int:
        return int(self.data.shape[1])
