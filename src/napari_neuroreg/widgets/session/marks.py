"""Thin white lines over a scene: rings on the current match, a lasso, a box."""

from collections.abc import Sequence

import numpy as np
from napari.layers import Vectors

from ...model import Array
from ..controls.colours import SELECTED
from .layer_manager import LayerManager

MARKS = "marks"

_RADIUS_UM = 11.0
_WIDTH_PX = 2.0
_TURN = np.linspace(0, 2 * np.pi, 25)


def ring(centre: Array) -> Array:
    return np.asarray(centre + _RADIUS_UM * np.column_stack([np.sin(_TURN), np.cos(_TURN)]))


def cross(centre: Array) -> list[Array]:
    """Four arms that leave the centre itself free."""
    arms = np.array([(0, 1), (0, -1), (1, 0), (-1, 0)])
    return [centre + np.outer((0.4 * _RADIUS_UM, 1.2 * _RADIUS_UM), arm) for arm in arms]


def joined(start: Array, end: Array) -> list[Array]:
    """A ring on each of two points, and a line from one ring to the other."""
    step = (end - start) * _RADIUS_UM / max(float(np.linalg.norm(end - start)), _RADIUS_UM)
    return [ring(start), ring(end), np.array([start + step, end - step])]


def closed(corners: Array) -> Array:
    return np.concatenate([corners, corners[:1]])


def segments(lines: Sequence[Array] | Array) -> Array:
    """Lines of (n, 2) points as the (start, step) rows of a Vectors layer."""
    pieces = [np.stack([line[:-1], np.diff(line, axis=0)], axis=1) for line in lines]
    return np.concatenate([np.empty((0, 2, 2)), *pieces])


def draw_marks(stage: LayerManager, lines: Sequence[Array] = ()) -> None:
    """Show these lines of world points in place of the ones before."""
    stage.draw(
        MARKS, Vectors, data=segments(lines), edge_color=SELECTED, vector_style="line", opacity=1.0
    )
    stage.keep_width(MARKS, _WIDTH_PX)
