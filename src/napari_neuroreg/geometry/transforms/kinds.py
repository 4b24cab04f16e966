"""Reading transforms back from saved files."""

from typing import Any

import numpy as np

from ...model import Grid
from .affine import Affine
from .base import Transform
from .chain import Chain
from .pieces import Pieces
from .spline import ThinPlateSpline
from .surface import Lifted, Surface
from .velocity import Diffeomorphism


def transform_from_dict(saved: dict[str, Any]) -> Transform:
    """Undo `Transform.to_dict`. Raises KeyError, TypeError or ValueError for damaged data."""
    match saved["kind"]:
        case "affine":
            return _affine(saved)
        case "tps":
            affine = _affine(saved["affine"])
            centres = _finite(saved["centres"]).reshape(-1, affine.dims[0])
            weights = _finite(saved["weights"]).reshape(len(centres), affine.dims[1])
            return ThinPlateSpline(affine, centres, weights, float(_finite(saved["unit_um"])))
        case "diffeomorphic":
            return _diffeomorphism(saved)
        case "pieces":
            return _pieces(saved)
        case "surface":
            return _surface(saved)
        case "lifted":
            return Lifted(transform_from_dict(saved["planar"]), _surface(saved["surface"]))
        case "chain":
            return Chain(tuple(map(transform_from_dict, saved["steps"])))
        case "inverse":
            return transform_from_dict(saved["of"]).inverse
    raise ValueError(f"unknown kind of transform {saved['kind']!r}")


def _affine(saved: dict[str, Any]) -> Affine:
    shift = _finite(saved["shift"]).ravel()
    return Affine(_finite(saved["linear"]).reshape(len(shift), -1), shift)


def _diffeomorphism(saved: dict[str, Any]) -> Diffeomorphism:
    affine, shape = _affine(saved["affine"]), tuple(map(int, saved["grid"]["shape"]))
    spacing, origin = (_finite(saved["grid"][k]).reshape(len(shape)) for k in ("spacing", "origin"))
    if affine.dims != (len(shape),) * 2 or min(shape) < 1 or spacing.min() <= 0:
        raise ValueError("a velocity field lies on an impossible grid")
    grid = Grid(shape, tuple(spacing.tolist()), tuple(origin.tolist()))
    return Diffeomorphism(affine, grid, _finite(saved["velocity"]).reshape(len(shape), *shape))


def _pieces(saved: dict[str, Any]) -> Pieces:
    maps, labels = tuple(map(transform_from_dict, saved["maps"])), _finite(saved["labels"]).ravel()
    if set(labels) != set(range(len(maps))) or len({part.dims for part in maps}) != 1:
        raise ValueError("the pieces of a torn field do not fit their maps")
    points = _finite(saved["points"]).reshape(len(labels), maps[0].dims[0])
    return Pieces(maps, points, labels.astype(int))


def _surface(saved: dict[str, Any]) -> Surface:
    return Surface(_affine(saved["frame"]), transform_from_dict(saved["height"]))


def _finite(values: Any) -> np.ndarray:
    array = np.array(values, float)
    if not np.isfinite(array).all():
        raise ValueError("a transform holds a value that is not a finite number")
    return array
