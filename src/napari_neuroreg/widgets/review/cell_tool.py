"""What the mouse does to cells: pick one, and add, move or delete it."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from ...model import Array, Cells, Role
from ...workflows.review.pictures import Picture
from ..canvas.layer_manager import position
from ..canvas.marks import closed
from ..scene.gestures import RIGHT_BUTTON, clicked, dragged
from ..scene.review_scene import ReviewScene

#: A click within this distance of a cell's centre selects it.
PICK_UM = 12.0


@dataclass(frozen=True, eq=False)
class ShownCells:
    """The cells of one side that a picture shows."""

    cells: Cells
    rows: Array
    #: (k, corners, 2): their outlines in the plane's µm, and on the canvas.
    flat: Array
    world: Array

    @classmethod
    def of(cls, picture: Picture, role: Role, cells: Cells) -> "ShownCells":
        from ...inputs.cell_drawing import shown_outlines

        panel = picture.panels[role]
        rows, flat = shown_outlines(cells, picture.planes.slabs.get(role))
        inside = panel.grid.contains(panel.to_world(flat.mean(axis=1)))
        return cls(cells, rows[inside], flat[inside], panel.to_world(flat[inside, ::2]))

    def at(self, point: Array, within: bool = False) -> int | None:
        """Which of those shown is nearest to a world point, and near enough or `within` its rim."""
        if not len(self.rows):
            return None
        centres = self.world.mean(axis=1)
        distance = np.linalg.norm(centres - point, axis=1)
        index = int(distance.argmin())
        radius = np.linalg.norm(self.world[index] - centres[index], axis=1).mean()
        return index if distance[index] <= (radius if within else PICK_UM) else None


def edit_cells(scene: ReviewScene, shown: dict[Role, ShownCells], event: Any) -> Iterator[None]:
    """A click adds a cell, a drag moves one, and a right-click deletes it."""
    picture, state, roles, point = (
        scene.picture,
        scene.state,
        scene.roles_at(event),
        position(event),
    )
    if picture is None or not roles:
        return
    if len(roles) > 1:
        state.announced.emit("Edit cells in the Linked view, where each side has its own.", False)
        return
    role, drawn = roles[0], shown.get(roles[0])
    # Until the outlines have caught up with the last edit, a press may be on a cell that has gone.
    if drawn is None or drawn.cells is not getattr(state.registration, role).cells:
        return
    index, deleting = drawn.at(point, within=True), event.button == RIGHT_BUTTON
    if index is None:
        if (yield from clicked(event)) and not deleting:
            state.edit(lambda review: review.add_cell(role, picture.to_side(role, point)))
        return
    name, centre = drawn.cells.ids[drawn.rows[index]], drawn.cells.centres[drawn.rows[index]]
    if deleting:
        if (yield from clicked(event)):
            state.edit(lambda review: review.delete_cell(role, name))
        return
    outline = closed(drawn.world[index])
    step = yield from dragged(
        scene.stage, event, lambda step: scene.stage.marks.draw(role, outline + step)
    )
    scene.stage.marks.draw(role, [])
    if step is not None and picture.panels[role].grid.contains(point + step):
        target = picture.dragged(role, centre, picture.to_world(role, centre) + step)
        state.edit(lambda review: review.move_cell(role, name, target))
