"""Pixel data and where it lies. Coordinates are µm, ordered (z,) y, x."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike, NDArray

from .errors import InputError

Array: TypeAlias = NDArray[Any]


def unwrapped(data: Any) -> Any:
    """The array inside a torch tensor or an xarray; anything else as it is."""
    if hasattr(data, "detach") and hasattr(data, "cpu"):
        tensor = data.detach().cpu()
        # NumPy has no bfloat16.
        return (tensor.float() if "bfloat" in str(tensor.dtype) else tensor).numpy()
    return data.data if has_named_axes(data) else data


def has_named_axes(data: Any) -> bool:
    """Whether this is an xarray, or like one."""
    return all(hasattr(data, name) for name in ("dims", "shape", "data"))


@dataclass(frozen=True)
class Grid:
    """A pixel lattice: the centre of pixel `index` lies at `origin + index * spacing`."""

    shape: tuple[int, ...]
    spacing: tuple[float, ...]
    origin: tuple[float, ...]

    @classmethod
    def spanning(cls, low: ArrayLike, high: ArrayLike, spacing_um: float) -> "Grid":
        """The isotropic grid that starts at `low` and reaches at least to `high`.

        Parameters
        ----------
        low, high : (ndim,) array
            Two opposite corners, in µm.
        spacing_um : float
            The pixel size along every axis, in µm.

        Returns
        -------
        Grid
            Its first pixel's centre is `low`.
        """
        start = np.asarray(low, float)
        shape = np.ceil((np.asarray(high) - start) / spacing_um - 1e-9).astype(int) + 1
        return cls(tuple(shape.tolist()), (float(spacing_um),) * len(start), tuple(start.tolist()))

    @property
    def ndim(self) -> int:
        """The number of axes, which is 2 for a plane and 3 for a volume."""
        return len(self.shape)

    @property
    def bounds(self) -> Array:
        """The centres of the first and the last pixel, as a (2, ndim) array in µm."""
        return self.to_um([np.zeros(self.ndim), np.subtract(self.shape, 1)])

    @property
    def size_um(self) -> Array:
        """The extent from edge to edge, as an (ndim,) array in µm."""
        return np.multiply(self.shape, self.spacing)

    def scaled(self, factor: float) -> "Grid":
        """The same pixels, `factor` times as large.

        Parameters
        ----------
        factor : float
            The spacing and the origin are multiplied by this.

        Returns
        -------
        Grid
            It has the same shape.
        """
        spacing, origin = (np.multiply(v, factor).tolist() for v in (self.spacing, self.origin))
        return Grid(self.shape, tuple(spacing), tuple(origin))

    def stacked(self, reach_um: float, step_um: float) -> "Grid":
        """Layers of this grid, `step_um` apart, within `reach_um` to either side of depth 0.

        Parameters
        ----------
        reach_um, step_um : float
            In µm.

        Returns
        -------
        Grid
            It has depth as a new first axis.
        """
        layers = int(reach_um / step_um + 1e-9)
        shape = (2 * layers + 1, *self.shape)
        return Grid(shape, (step_um, *self.spacing), (-layers * step_um, *self.origin))

    def to_um(self, pixels: ArrayLike) -> Array:
        """Convert pixel indices to positions in µm.

        Parameters
        ----------
        pixels : (..., ndim) array
            Indices along (z,) y, x, which may have fractions.

        Returns
        -------
        (..., ndim) array
            Positions in µm.
        """
        return np.asarray(pixels, float) * self.spacing + self.origin

    def to_pixels(self, points: ArrayLike) -> Array:
        """Convert positions in µm to pixel indices. It is the inverse of `to_um`.

        Parameters
        ----------
        points : (..., ndim) array
            Positions in µm.

        Returns
        -------
        (..., ndim) array
            Indices along (z,) y, x, with fractions.
        """
        return (np.asarray(points, float) - self.origin) / self.spacing

    def points(self) -> Array:
        """The centre of every pixel, as a (*shape, ndim) array in µm."""
        return self.to_um(np.moveaxis(np.indices(self.shape), 0, -1))

    def lattice(self, side: int = 9) -> Array:
        """Points spread evenly from corner to corner.

        Parameters
        ----------
        side : int
            How many points there are along each axis.

        Returns
        -------
        (n, ndim) array
            Positions in µm.
        """
        low, high = self.bounds
        axes = np.linspace(low, high, side).T
        return np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1).reshape(-1, self.ndim)

    def contains(self, points: ArrayLike) -> Array:
        """Which of the (..., ndim) points fall on a pixel.

        Parameters
        ----------
        points : (..., ndim) array
            Positions in µm.

        Returns
        -------
        (...) bool array
            True up to the outer edge of the outermost pixels.
        """
        pixels = self.to_pixels(points)
        return np.asarray(np.all((pixels >= -0.5) & (pixels <= np.subtract(self.shape, 0.5)), -1))


@dataclass(frozen=True, eq=False)
class Image:
    """One channel of a plane or a volume, with its pixel size.

    Parameters
    ----------
    data : array
        (y, x) or (z, y, x). A volume may be lazy (dask, zarr): slice it first, then call
        ``np.asarray``. Of a torch tensor or an xarray, the plain array is kept.
    spacing : float or sequence of float
        µm per pixel along each axis of `data`, or one size for them all.
    origin : sequence of float, optional
        The position of the first pixel's centre, in µm. By default, zero.
    name : str, optional
        What messages and reports call the image.
    pyramid : tuple of Image, optional
        The same volume at lower resolutions, finest first.

    Raises
    ------
    InputError
        If `data` is no array, or `spacing` or `origin` is not made of numbers.
    """

    data: Any
    spacing: tuple[float, ...]
    origin: tuple[float, ...] = ()
    name: str = "image"
    pyramid: tuple["Image", ...] = ()

    def __post_init__(self) -> None:
        object.__setattr__(self, "data", unwrapped(self.data))
        if not hasattr(self.data, "shape"):
            raise InputError(
                f"An Image holds an array, not a {type(self.data).__name__}. Give a file's path "
                "to `register` itself."
            )
        object.__setattr__(self, "spacing", self._per_axis("spacing"))
        object.__setattr__(self, "origin", self._per_axis("origin") or (0.0,) * len(self.spacing))

    def __repr__(self) -> str:
        sizes = " x ".join(f"{size:.4g}" for size in self.spacing)
        return (
            f"<Image {self.name!r}: {' x '.join(map(str, self.data.shape))} pixels of {sizes} µm>"
        )

    def _per_axis(self, field: str) -> tuple[float, ...]:
        given = getattr(self, field)
        try:
            return tuple(map(float, given if np.ndim(given) else [given] * self.ndim))
        except (TypeError, ValueError):
            raise InputError(
                f"The {field} of {self.name} is {given!r}. Give it in µm, as one number or as one "
                "for each of (z,) y, x."
            ) from None

    @property
    def ndim(self) -> int:
        """The number of axes, which is 2 for a plane and 3 for a volume."""
        return len(self.data.shape)

    @property
    def grid(self) -> Grid:
        """The shape, spacing and origin, without the pixels."""
        return Grid(tuple(map(int, self.data.shape)), self.spacing, self.origin)

    def moved(self, factor: float = 1.0, shift: ArrayLike = 0.0) -> "Image":
        """Return the same pixels with their positions scaled and then shifted.

        Parameters
        ----------
        factor : float
            Every position, and so the spacing, is multiplied by this.
        shift : float or sequence of float
            µm that are then added along (z,) y, x.

        Returns
        -------
        Image
            It shares `data` with this one.
        """
        grid = self.grid.scaled(factor)
        pyramid = tuple(level.moved(factor, shift) for level in self.pyramid)
        return Image(self.data, grid.spacing, tuple(np.add(grid.origin, shift)), self.name, pyramid)

    def within(self, bounds: ArrayLike) -> "Image":
        """A crop, made by slicing `data`, so that a lazy volume stays unread.

        Parameters
        ----------
        bounds : (2, ndim) array
            The lowest and the highest corner, in µm.

        Returns
        -------
        Image
            The pixels inside `bounds`, or else the nearest one, each at its old position.
        """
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
    #: The scenes read one array in different orders, and neither the file nor the user has chosen.
    scene_in_doubt: bool = False
    #: For each plane as the file stores them, its index along z. It is empty if the two agree.
    stored_planes: tuple[int, ...] = ()
    #: The depth in µm of each plane as the file stores them, where it states them.
    depths_um: tuple[float, ...] = ()

    @property
    def channels(self) -> int:
        """How many channels there are; a colour picture has three."""
        return int(self.data.shape[1])

    @property
    def channel_labels(self) -> tuple[str, ...]:
        """What to call each channel: its name in the file, its colour, or else its number."""
        names = ("red", "green", "blue") if self.colour else self.channel_names
        if len(names) != self.channels:
            names = ("",) * self.channels
        return tuple(name or f"channel {index}" for index, name in enumerate(names))
