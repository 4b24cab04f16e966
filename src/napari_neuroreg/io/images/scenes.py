"""Files that hold several images: choosing one, and laying out the tiles that belong together.

Such images are called scenes, and are numbered from 0. If none is chosen, a warning lists them and
says which was used: the largest in a TIFF or a plain HDF5 file, and otherwise the first.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from ...model import Array, InputError, Recording
from ..arrays.lazy import Box, LazyArray, box_shape, overlap
from .axes import listed

#: How many scenes a message names. `neuroreg info` lists them all.
_NAMED_SCENES = 8
#: Tiles with a gap of under this share of their side still form one picture.
_TILE_GAP = 0.05
#: Tiles that are shifted by under this share of their side are the same place again.
_SAME_PLACE = 0.1


def read_scene(
    source: Path,
    labels: Sequence[str],
    scene: int | None,
    read: Callable[[int], Recording],
    default: int = 0,
) -> Recording:
    """`read` the one of the scenes, described by `labels`, that was asked for.

    If none was, it is the `default`, with a note. Raises `InputError` for one that is not there.
    """
    if not labels:
        raise InputError(f"{source} holds no image. Give another file, or export it again.")
    if len(labels) == 1:
        return read(0)
    menu = listed([f"{index}: {label}" for index, label in enumerate(labels)], "; ", _NAMED_SCENES)
    if scene is not None and not 0 <= scene < len(labels):
        raise InputError(
            f"Scene {scene} was asked for, but {source} has scenes 0 to {len(labels) - 1} ({menu})."
        )
    index = default if scene is None else scene
    recording = read(index)
    note = (
        f"{recording.name} holds {len(labels)} scenes ({menu}). Scene {index} is used; choose "
        "another with --moving-scene or --fixed-scene."
    )
    notes = (note, *recording.notes) if scene is None else recording.notes
    return replace(recording, notes=notes, scenes=tuple(labels), scene=index)


def scene_label(name: str | None, sizes: Mapping[str, int]) -> str:
    """A few words on a scene, from its name and its length along those of T, Z, Y, X it has."""
    extent = " x ".join(str(sizes[axis]) for axis in "ZYX" if sizes.get(axis, 1) > 1)
    frames = f"{sizes['T']} frames" if sizes.get("T", 1) > 1 else ""
    return ", ".join(filter(None, (" ".join((name or "").split()), extent, frames)))


def tile_groups(corners: Array, shapes: Array) -> list[list[int]]:
    """The tiles that touch each other, from their (n, 2) corners and shapes in pixels."""
    centres = corners + shapes / 2
    free, groups = np.ones(len(corners), bool), []
    for first in range(len(corners)):
        if not free[first]:
            continue
        group, free[first] = [first], False
        for tile in group:
            apart = np.abs(centres - centres[tile]) / ((shapes + shapes[tile]) / 2)
            touching = free & (apart.max(axis=1) < 1 + _TILE_GAP)
            for other in np.flatnonzero(touching).tolist():
                shifts = np.abs(centres[group] - centres[other]) / shapes[other]
                if shifts.max(axis=1).min() > _SAME_PLACE:
                    group.append(other)
                    free[other] = False
        groups.append(sorted(group))
    return groups


def mosaic(tiles: Sequence[Any], corners: Array) -> Any:
    """(..., y, x) tiles at their (n, 2) corners in pixels, lazily. Later ones lie on top."""
    if len(tiles) == 1:
        return tiles[0]
    places = np.rint(corners - corners.min(axis=0)).astype(int)
    extent = (places + [tile.shape[-2:] for tile in tiles]).max(axis=0).tolist()
    shape = (*tiles[0].shape[:-2], *extent)
    return LazyArray(partial(_read_tiles, tiles, places.tolist()), shape, tiles[0].dtype)


def _read_tiles(tiles: Sequence[Any], places: list[list[int]], box: Box) -> Array:
    out = np.zeros(box_shape(box), tiles[0].dtype)
    for tile, place in zip(tiles, places, strict=True):
        if meeting := overlap(box[-2:], place, tile.shape[-2:]):
            rows, columns = meeting[0]
            out[..., rows, columns] = np.asarray(tile[*box[:-2], *meeting[1]])
    return out
