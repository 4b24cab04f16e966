"""Brains as napari's layers, in world mm, and such layers as inputs again."""

from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np
from napari.layers import Layer, Surface

from ...brains.brain import Mesh, Space, Volume
from ...brains.views import in_world_order
from ...model import Array, InputError, Progress
from ..canvas.image_looks import contrast
from .inputs import Input, applied, data_to_world

#: What `Layer.create` takes, and what a reader gives napari.
LayerData: TypeAlias = tuple[Any, dict[str, Any], str]

#: The key of `Layer.metadata` under which a layer keeps its `_Origin`.
_KEY = "napari-neuroreg brain"


@dataclass(frozen=True, eq=False)
class _Origin:
    """The file that a layer was read from, and how it was then."""

    path: Path
    values: Array
    to_world: Array


def volume_layer(volume: Volume, **properties: Any) -> LayerData:
    """napari can only cut sections along an array's axes, so these are put in the world's order."""
    volume = in_world_order(volume)
    frames = volume.data.ndim - 3
    data, matrix = np.moveaxis(volume.data, range(3), range(-3, 0)), np.eye(frames + 4)
    matrix[frames:, frames:] = volume.space.affine
    looks = {"contrast_limits": contrast(data)["contrast_limits"], "rgb": False}
    return data, {"name": volume.name, "affine": matrix, **looks, **properties}, "image"


def mesh_layer(mesh: Mesh, values: Array | None = None, **properties: Any) -> LayerData:
    """Without `values` for its vertices it is light grey, and light and shade show the folds."""
    looks = {"contrast_limits": (0.0, 1.1), "shading": "smooth"}
    data = mesh.vertices, mesh.faces, np.ones(len(mesh.vertices)) if values is None else values
    return data, {"name": mesh.name, **looks, **properties}, "surface"


def read_brain_layer(path: Path) -> LayerData:
    """A NIfTI or MGZ volume, or a mesh."""
    from ...brains.formats.surfaces import read_mesh
    from ...brains.formats.volumes import is_brain_volume, read_volume

    if is_brain_volume(path):
        data, properties, kind = volume_layer(read_volume(path, Progress(), frames=True))
        origin = _Origin(path.absolute(), data, properties["affine"])
    else:
        data, properties, kind = mesh_layer(read_mesh(path))
        origin = _Origin(path.absolute(), data[0], np.eye(4))
    return data, {**properties, "metadata": {_KEY: origin}}, kind


def is_brain_layer(layer: Layer) -> bool:
    return isinstance(layer.metadata.get(_KEY), _Origin)


def path_input(path: Path) -> Input:
    """`register` reads a brain's files itself."""
    return Input(path.name, path.absolute(), path.absolute)


def brain_layer_input(layer: Layer) -> Input:
    """The layer as it lies now; while that is as it was read, its file, which says more."""
    to_world, origin = data_to_world(layer), layer.metadata.get(_KEY)
    values = layer.data[0] if isinstance(layer, Surface) or layer.multiscale else layer.data
    unchanged = (
        isinstance(origin, _Origin)
        and values is origin.values
        and np.allclose(to_world, origin.to_world)
    )
    if unchanged and origin.path.exists():
        return Input(layer.name, layer.data, origin.path.absolute)
    faces = layer.data[1] if isinstance(layer, Surface) else None
    return Input(layer.name, layer.data, partial(_read_layer, layer.name, values, faces, to_world))


def _read_layer(name: str, values: Any, faces: Array | None, to_world: Array) -> Mesh | Volume:
    if len(to_world) != 4:
        raise InputError(f"{name} has {len(to_world) - 1} axes; a brain needs a 3D layer.")
    if faces is not None:
        return Mesh(applied(to_world, np.asarray(values, float)), np.asarray(faces), name)
    return Volume(np.asarray(values), Space(tuple(values.shape), to_world), name)
