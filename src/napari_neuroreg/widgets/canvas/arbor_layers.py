"""Arbors as napari's layers. Vectors draws 50,000 segments at once, where Shapes takes minutes."""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from napari.layers import Layer
from napari.utils.color import ColorArray

from ...model import Array, Progress, Role
from ...tracing.arbor import Arbor
from ...tracing.swc import is_swc, read_swc
from ..controls.colours import ARBOR_COLOURS

#: The key of `Layer.metadata` under which a layer keeps its `ArborFiles`.
_KEY = "napari-neuroreg arbors"
#: How a layer of segments looks, whatever it shows.
LINES = {"vector_style": "line", "opacity": 1.0, "blending": "translucent_no_depth"}
#: In a layer of the user's, lines are this share of the arbors' extent wide.
_WIDTH_SHARE = 1 / 300


@dataclass(eq=False)
class ArborFiles:
    """The tracings that one layer shows, by name, and what the user has said of them."""

    arbors: Mapping[str, Arbor]
    #: The files that they were read from.
    paths: Sequence[Path] = ()
    #: The side that they were traced in.
    role: Role = "fixed"
    in_voxels: bool = False


def files_of(layer: Layer) -> ArborFiles | None:
    files = layer.metadata.get(_KEY)
    return files if isinstance(files, ArborFiles) else None


def palette(count: int) -> Array:
    """(count, 4) RGBA, a colour for each of so many arbors."""
    return np.asarray(ColorArray(ARBOR_COLOURS))[np.arange(count) % len(ARBOR_COLOURS)]


def vectors(segments: Sequence[Array], colours: Array, ndim: int) -> tuple[Array, Array]:
    """Each arbor's (m, 2, ndim) segments as a layer's (start, step) rows, and their colours."""
    rows = np.concatenate([np.empty((0, 2, ndim)), *segments])
    rows[:, 1] -= rows[:, 0]
    return rows, np.repeat(colours, [len(own) for own in segments], axis=0)


def own_look(rows: Array, colours: Array) -> dict[str, Any]:
    """The properties of a layer that the user keeps."""
    extent = float(np.ptp(rows[:, 0], axis=0).max()) if len(rows) else 0.0
    return {
        **LINES,
        "edge_color": colours if len(rows) else ARBOR_COLOURS[0],
        "edge_width": max(extent * _WIDTH_SHARE, 0.2),
    }


def read_layer(paths: Sequence[Path], progress: Progress) -> tuple[Array, dict[str, Any], str]:
    """What a reader gives napari: one layer, in µm, for these files and those in these folders."""
    files = [f for p in paths for f in (filter(is_swc, sorted(p.iterdir())) if p.is_dir() else [p])]
    stems = Counter(file.stem for file in files)
    arbors = {f.stem if stems[f.stem] == 1 else str(f): read_swc(f) for f in progress.each(files)}
    name = paths[0].stem if len(paths) == 1 else f"{len(files)} tracings"
    return arbor_layer(name, arbors, files)


def arbor_layer(
    name: str, arbors: Mapping[str, Arbor], paths: Sequence[Path] = ()
) -> tuple[Array, dict[str, Any], str]:
    """One layer, in µm, for these named arbors."""
    rows, colours = vectors([a.segments for a in arbors.values()], palette(len(arbors)), 3)
    properties = {
        "name": name,
        "metadata": {_KEY: ArborFiles(arbors, paths)},
        **own_look(rows, colours),
    }
    return rows, properties, "vectors"
