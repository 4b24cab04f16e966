"""One direction of a registration, tabulated so that mapping many cells through it is cheap."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.interpolate import RegularGridInterpolator

from ...geometry.transforms import Affine, Surface, Transform
from ...model import Array, Grid
from ..evidence.trust import SOMA_RADIUS_UM

#: Tissue bends over 100 µm and more, so straight lines between these nodes miss by about 0.1 µm.
_NODE_UM = 25.0
_MAX_NODES = {2: 96, 3: 20}
#: A cell this far outside one day's field may still be inside those of the days around it.
_MARGIN_UM = 40.0
#: No warp is taken to be better than this, so that each further step costs something.
_LEAST_ERROR_UM = 0.1
_INVERTING_ROUNDS = 8


@dataclass(frozen=True, eq=False)
class MappedPoints:
    """Points that have been mapped into a dataset, with what is known of each."""

    points: Array  #: (n, d) in the dataset's µm; NaN where no path reaches
    variance: Array  #: (n,) the sum of the squared expected errors on the way, in its µm²
    depth_um: Array  #: (n,) how far the point lay from the planes that it was flattened onto
    scale: Array  #: (n,) the dataset's µm for each µm at the start
    flat: Array  #: (n,) bool: it has been in a plane, which says little about its depth

    @classmethod
    def start(cls, points: Array) -> "MappedPoints":
        count = len(points)
        flat = np.full(count, points.shape[1] == 2)
        return cls(points, np.zeros(count), np.zeros(count), np.ones(count), flat)

    @classmethod
    def nowhere(cls, count: int, ndim: int) -> "MappedPoints":
        return replace(cls.start(np.full((count, ndim), np.nan)), variance=np.full(count, np.inf))

    def __getitem__(self, rows: Array) -> "MappedPoints":
        return MappedPoints(*(column[rows] for column in vars(self).values()))

    def __setitem__(self, rows: Array, other: "MappedPoints") -> None:
        for column, values in zip(vars(self).values(), vars(other).values(), strict=True):
            column[rows] = values

    @property
    def cost(self) -> Array:
        """The (n,) squared error in the µm of the start, by which paths are compared."""
        return np.asarray((self.variance + self.depth_um**2) / self.scale**2)


@dataclass(frozen=True, eq=False)
class TabulatedWarp:
    """A map between two datasets and its expected error, on a lattice over the registered field."""

    #: From the source's µm to those of `grid`. Out of a volume into a plane, a height comes first.
    before: Affine
    grid: Grid
    #: (*grid.shape, k): the position, the expected error and, for a plane in a volume, its height.
    values: Array
    after: Affine
    #: The target's µm for each of the source's.
    scale: float

    @cached_property
    def error_um(self) -> float:
        """The median expected error over the field, in the target's µm."""
        return float(np.median(self.values[..., self.after.dims[0]])) * scale_of(self.after)

    @property
    def flattens(self) -> bool:
        return self.before.dims[1] > self.grid.ndim

    def between(self, source: Affine, target: Affine) -> "TabulatedWarp":
        """With `source` applied first and `target` last; each only changes the pixel size."""
        scale = self.scale * scale_of(source) * scale_of(target)
        before = Affine(self.before.linear @ source.linear, self.before(source.shift))
        return replace(self, before=before, after=target, scale=scale)

    def __call__(self, mapped: MappedPoints) -> MappedPoints:
        local, ndim = self.before(mapped.points), self.after.dims[0]
        values = self._table(local[:, -self.grid.ndim :])
        error_um = values[:, ndim] * scale_of(self.after)
        depth_um = mapped.depth_um
        if self.flattens:
            depth_um = np.fmax(depth_um, np.abs(local[:, 0] - values[:, -1]))
        return MappedPoints(
            self.after(values[:, :ndim]),
            np.where(np.isnan(error_um), np.inf, mapped.variance * self.scale**2 + error_um**2),
            depth_um * self.scale,
            mapped.scale * self.scale,
            mapped.flat | (ndim == 2),
        )

    @cached_property
    def _table(self) -> RegularGridInterpolator:
        return _interpolator(self.grid, self.values)


def tabulate(
    bounds_um: Array,
    planar: Transform,
    surface: Surface | None,
    expected_error_um: Callable[[Array], Array],
) -> tuple[TabulatedWarp, TabulatedWarp]:
    """Tabulate a registration from moving to fixed µm, and back.

    `bounds_um` are the (2, d) corners of the moving field. For a plane in a volume, `planar` maps
    into the slab that lies along `surface`. `expected_error_um` takes (n, d) moving points.
    """
    grid = _lattice(bounds_um + np.array([[-_MARGIN_UM], [_MARGIN_UM]]))
    nodes = grid.points().reshape(-1, grid.ndim)
    landed = planar(nodes)
    straight = Affine.fit(nodes, landed)
    scale = scale_of(straight)
    error_um = expected_error_um(nodes)
    error_um = np.nan_to_num(error_um, nan=SOMA_RADIUS_UM, posinf=1e4).clip(_LEAST_ERROR_UM)
    lifted = landed if surface is None else surface.lift(landed)
    moving, fixed = Affine.identity(grid.ndim), Affine.identity(lifted.shape[1])
    forward = TabulatedWarp(moving, grid, _on(grid, lifted, error_um), fixed, scale)

    table = _interpolator(grid, _on(grid, landed, error_um))
    field, grid = grid.bounds, _lattice(np.array([landed.min(axis=0), landed.max(axis=0)]))
    nodes = grid.points().reshape(-1, grid.ndim)
    # The table is inverted, which takes a tenth of the time that the warp itself would.
    back, unturn = straight.inverse(nodes), straight.inverse.linear
    for _ in range(_INVERTING_ROUNDS):
        within = back.clip(*field)
        values = table(within)
        miss = (nodes - values[:, :-1]) @ unturn.T
        back = within + miss
    # Beyond the field, and in a tear, some miss is left, which counts as error.
    columns = [back, values[:, -1] / scale + np.linalg.norm(miss, axis=1)]
    if surface is not None:
        fixed = surface.frame.inverse
        columns.append(surface.height(nodes))
    return forward, TabulatedWarp(fixed, grid, _on(grid, *columns), moving, 1 / scale)


def scale_of(affine: Affine) -> float:
    """The geometric mean of a map's stretches."""
    return float(np.exp(np.log(np.linalg.svd(affine.linear, compute_uv=False) + 1e-12).mean()))


def _lattice(bounds: Array) -> Grid:
    size = bounds[1] - bounds[0]
    shape = np.clip(np.ceil(size / _NODE_UM) + 1, 2, _MAX_NODES[len(size)]).astype(int)
    return Grid(tuple(shape.tolist()), tuple(size / (shape - 1)), tuple(bounds[0]))


def _interpolator(grid: Grid, values: Array) -> RegularGridInterpolator:
    """A linear interpolator of `values`, which gives NaN outside the grid."""
    axes = [np.linspace(*span) for span in zip(*grid.bounds, grid.shape, strict=True)]
    return RegularGridInterpolator(axes, values, bounds_error=False, fill_value=np.nan)


def _on(grid: Grid, *columns: Array) -> Array:
    return np.column_stack(columns).reshape(*grid.shape, -1)
