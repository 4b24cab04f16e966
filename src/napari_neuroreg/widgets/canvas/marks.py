"""Thin lines over the two images: rings, outlines, hatching, a lasso, a box."""

from collections.abc import Callable, Sequence

import numpy as np
from napari.utils.color import ColorArray

from ...model import ROLES, Array, Role
from ..controls.colours import SELECTED
from ..controls.factories import SIDE_NAMES, timer

MARK_LAYERS = {role: f"{SIDE_NAMES[role]} marks" for role in ROLES}
#: The group that is drawn over the others: what is selected, or follows the mouse.
POINTER = "pointer"

_RADIUS_UM = 11.0
_TURN = np.linspace(0, 2 * np.pi, 25)


class Marks:
    """Each side's lines share one layer, in named groups that are replaced one at a time."""

    def __init__(self, show: Callable[[str, Array, Array], None]) -> None:
        self._show = show
        self._groups: dict[Role, dict[str, tuple[Array, Array]]] = {role: {} for role in ROLES}
        self._stale = set(ROLES)
        self._timer = timer(0, self.flush)

    @property
    def waiting(self) -> bool:
        return self._timer.isActive()

    def draw(
        self,
        role: Role,
        lines: Sequence[Array] | Array,
        colour: str | Array = SELECTED,
        group: str = POINTER,
    ) -> None:
        """Show lines of world points. An (n, k, 2) array of them may have (n, 4) colours."""
        rows = segments(lines)
        if not len(rows) and group not in self._groups[role]:
            return
        colours = np.asarray(ColorArray(colour)) if isinstance(colour, str) else colour
        self._groups[role][group] = rows, colours.repeat(len(rows) // max(len(colours), 1), axis=0)
        self._changed(role)

    def clear(self, *groups: str) -> None:
        """Remove these groups from both sides, or else all."""
        for role, known in self._groups.items():
            for group in known.keys() & (groups or known):
                del known[group]
                self._changed(role)

    def flush(self) -> None:
        self._timer.stop()
        while self._stale:
            known = self._groups[role := self._stale.pop()]
            parts = [known[group] for group in sorted(known, key=lambda group: group == POINTER)]
            nothing = np.empty((0, 2, 2)), np.empty((0, 4))
            self._show(MARK_LAYERS[role], *map(np.concatenate, zip(nothing, *parts, strict=True)))

    def _changed(self, role: Role) -> None:
        self._stale.add(role)
        self._timer.start()


def ring(centre: Array, radius_um: float = _RADIUS_UM) -> Array:
    return np.asarray(centre + radius_um * np.column_stack([np.sin(_TURN), np.cos(_TURN)]))


def cross(centre: Array) -> list[Array]:
    """Four arms that leave the centre itself free."""
    arms = np.array([(0, 1), (0, -1), (1, 0), (-1, 0)])
    return [centre + np.outer((0.4 * _RADIUS_UM, 1.2 * _RADIUS_UM), arm) for arm in arms]


def between_rings(start: Array, end: Array) -> Array:
    """The line from the ring on one point to that on another."""
    step = (end - start) * _RADIUS_UM / max(float(np.linalg.norm(end - start)), _RADIUS_UM)
    return np.array([start + step, end - step])


def closed(corners: Array) -> Array:
    """(..., k, 2) polygons as lines that end where they began."""
    return np.concatenate([corners, corners[..., :1, :]], axis=-2)


def segments(lines: Sequence[Array] | Array) -> Array:
    """Lines of (k, d) points as the (start, step) rows of a Vectors layer."""
    if isinstance(lines, np.ndarray):
        rows = np.stack([lines[..., :-1, :], np.diff(lines, axis=-2)], axis=-2)
        return rows.reshape(-1, 2, lines.shape[-1])
    return np.concatenate([np.empty((0, 2, 2)), *map(segments, lines)])
